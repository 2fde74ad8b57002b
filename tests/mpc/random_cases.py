"""Seeded random MPC problems with any mix of features."""

import control as ct
import numpy as np

from tests.mpc.oracle import Case

FEATURES = (
    "l1",
    "l1_du",
    "R_du",
    "u_bounds",
    "du_bounds",
    "x_bounds",
    "y_bounds",
    "soft",
    "x_ref",
    "u_ref",
    "preview",
    "disturbance",
    "time_varying",
    "singular_Q",
    "zero_R",
    "linear_program",
    "duplicated",
    "zero_excluded",
    "equal_bounds",
    "terminal_equality",
    "horizon_1",
    "unstable",
    "sparse_plant",
)


def random_features(rng):
    rare = {"linear_program", "horizon_1", "equal_bounds", "terminal_equality", "zero_excluded"}
    chances = {"l1": 0.8, "u_bounds": 0.7} | dict.fromkeys(rare, 0.12)
    return {name for name in FEATURES if rng.random() < chances.get(name, 0.35)}


def random_case(rng, features, longest=15):
    nx, nu, ny = rng.integers(1, 7), rng.integers(1, 5), rng.integers(1, 4)
    N = 1 if "horizon_1" in features else int(rng.integers(2, longest + 1))
    A, B, C = (rng.normal(size=shape) for shape in ((nx, nx), (nx, nu), (ny, nx)))
    if "sparse_plant" in features:
        A = np.eye(nx) + np.triu(np.round(A), 1) / 2
        B, C = (np.round(M) * (rng.random(M.shape) < 0.6) for M in (B, C))
    else:
        radius = rng.uniform(1.0, 1.3) if "unstable" in features else rng.uniform(0.5, 1.0)
        A *= radius / np.abs(np.linalg.eigvals(A)).max()
    if "duplicated" in features:
        B, nu = np.hstack([B, B[:, :1] * rng.choice([1, -1, 2])]), nu + 1

    def weight(size, rank=None, varying=True):
        if varying and "time_varying" in features:
            return np.stack([weight(size, rank, False) for _ in range(N)], axis=-1)
        if rank is None and rng.random() < 0.5:
            return np.diag(rng.uniform(0.05, 2, size))
        root = rng.normal(size=(size, size + 1 if rank is None else rank))
        return root @ root.T / size

    def entries(size, low, high, missing):
        shape = (size, N) if "time_varying" in features and rng.random() < 0.5 else size
        values = (
            np.full(shape, rng.uniform(low, high))
            if rng.random() < 0.4
            else rng.uniform(low, high, shape)
        )
        return np.where(rng.random(shape) < 0.2, missing, values)

    rank = nx // 2 if "singular_Q" in features else None
    options = {"horizon": N, "Q": weight(nx, rank), "R": weight(nu)}
    options["Qf"] = weight(nx, rank, False) * rng.choice([0, 1, 10])
    if "zero_R" in features:
        options["R"] = 0
    if "linear_program" in features:
        options |= {"Q": 0, "R": 0, "Qf": 0, "l1": 1.0}
    for name in ("l1", "l1_du"):
        if name in features:
            options[name] = entries(nu, 0.1, 3, 0.0)
    if "R_du" in features:
        options["R_du"] = weight(nu)
    if "soft" in features:
        options["soft"] = 10 ** rng.uniform(-1, 3)
        features = features if features & {"x_bounds", "y_bounds"} else features | {"x_bounds"}
    for name, size, top in (("u", nu, 1.5), ("du", nu, 0.8), ("x", nx, 5), ("y", ny, 5)):
        if f"{name}_bounds" in features:
            options[f"{name}_min"] = -entries(size, top / 5, top, np.inf)
            options[f"{name}_max"] = entries(size, top / 5, top, np.inf)
    case = Case(ct.ss(A, B, C, 0, 0.1), options)

    def override(signal, size, index, low, high):
        lower, upper = (side.copy() for side in case.bounds(signal, size))
        lower[index], upper[index] = low, high
        options[f"{signal}_min"], options[f"{signal}_max"] = lower, upper

    if "zero_excluded" in features:
        override("u", nu, 0, *rng.choice([(0.1, 0.9), (-np.inf, -0.2), (0.0, 1.0)]))
    if "equal_bounds" in features:
        signal, size = [("u", nu), ("du", nu), ("y", ny)][rng.integers(3)]
        level = rng.choice([0.0, 0.05])
        override(signal, size, -1, level, level)
    if "terminal_equality" in features:
        override("x", nx, (slice(None), -1), 0.0, 0.0)
    case.signals = random_signals(rng, features, nx, nu, N)
    return case


def random_signals(rng, features, nx, nu, N):
    def signal(size, scale):
        shape = (size, rng.integers(1, N + 4)) if "preview" in features else size
        return scale * rng.normal(size=shape)

    signals = {"x": rng.normal(size=nx) * rng.choice([0.3, 1, 2])}
    signals["u_prev"] = 0.3 * rng.normal(size=nu) * rng.integers(2)
    if features & {"x_ref", "preview"}:
        signals["x_ref"] = signal(nx, 1.0)
    if "u_ref" in features:
        signals["u_ref"] = signal(nu, 0.5)
    if "disturbance" in features:
        signals["disturbance"] = signal(nx, 0.2)
    return signals
