"""Seeded random MPC problems with any mix of features."""

import control as ct
import numpy as np
from scipy.optimize import LinearConstraint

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


RANKINGS = ("state", "terminal", "output", "input", "moves", "l1", "soft", "tie")


def ranked_case(rng, ranking, ratio):
    """Return a problem with |u| ≤ 1 and one optimum, in which one goal outranks the rest."""
    nx, nu, N = rng.integers(2, 5), rng.integers(1, 4), int(rng.integers(4, 11))
    A, B = rng.normal(size=(nx, nx)), rng.normal(size=(nx, nu))
    A *= rng.uniform(0.6, 1.3) / np.abs(np.linalg.eigvals(A)).max()
    if (
        rng.random() < 0.25
    ):  # a chain of integrators, on which some states are out of reach at first
        A, B = np.eye(nx) + np.eye(nx, k=1) / 2, B * (np.arange(nx) >= nx - nu)[:, None]
    options = {"horizon": N, "Q": 1.0, "Qf": 1.0, "R": 10 ** rng.uniform(-3, 0)}
    options |= {"u_min": -1, "u_max": 1}
    extras = {"l1": 0.3, "l1_du": 0.1, "R_du": 0.1, "du_max": 0.7, "x_max": 1.5}
    options |= {name: value for name, value in extras.items() if rng.random() < 0.2}

    def first_of(size):
        return np.r_[ratio, np.ones(size - 1)]

    if ranking == "state":
        options["Q"] = options["Qf"] = first_of(nx)
    elif ranking == "terminal":
        options["Qf"] = ratio
    elif ranking == "output":
        output = rng.choice([-1.0, 1.0, 2.0], size=nx)
        options["Q"] = options["Qf"] = ratio * np.outer(output, output) + np.eye(nx)
    elif ranking == "soft":
        options |= {"soft": ratio, "x_min": -0.3, "x_max": 0.3}
    elif ranking == "tie":  # two equal actuators, whose shares only the lightest weight decides
        B = np.hstack([B, B[:, :1]])
        options |= {"R": rng.uniform(1, 3, nu + 1) / ratio, "R_du": 0.0}
    else:
        options[{"input": "R", "moves": "R_du", "l1": "l1"}[ranking]] = first_of(nu) / 10
    signals = {"x": rng.normal(size=nx) * rng.choice([0.3, 1])}
    if rng.random() < 0.3:
        signals["x_ref"] = rng.normal(size=nx) / 2
    if rng.random() < 0.3:
        signals["u_prev"] = rng.uniform(-0.5, 0.5, B.shape[1])
    return Case(ct.ss(A, B, np.eye(nx), 0, 1), options, signals)


HABITS = ("cruise", "wall", "terminal", "soft set-point", "hard set-point", "rail")


def settling_loop(rng, habit):
    """Return a design that stays feasible while it rides a bound or settles, with x0 and x_ref."""
    dt = rng.choice([0.1, 0.25, 0.5, 1.0])
    options = {"horizon": int(rng.integers(8, 25)), "u_min": -1, "u_max": 1}
    options |= {"R": 10 ** rng.uniform(-6, 0)}
    for name in ("l1", "l1_du", "R_du"):
        if rng.random() < 0.4:
            options[name] = 10 ** rng.uniform(-3, 0)
    if habit in ("cruise", "wall"):
        nx = int(rng.integers(2, 4))
        plant = ct.ss(np.eye(nx, k=1), np.eye(nx)[:, -1:], np.eye(nx), 0).sample(dt)
        limit = np.r_[np.inf if habit == "cruise" else 3.0, rng.choice([0.5, 1.0, 0.7], nx - 1)]
        Q = np.r_[10 ** rng.uniform(0, 4), rng.choice([0, 1], nx - 1)]
        options |= {"Q": Q, "Qf": Q * 10 ** rng.uniform(0, 4), "x_min": -limit, "x_max": limit}
        options["horizon"] += int(3 / dt)
        return plant, options, np.zeros(nx), np.eye(nx)[0] * rng.choice([5, -3, 4.3])
    if habit == "rail":
        gravity = rng.uniform(28, 35)
        A = [[0, 1, 0, 0], [0, -0.2, -2.7, 0], [0, 0, 0, 1], [0, 0.45, gravity, 0]]
        plant = ct.ss(A, [[0], [1.8], [0], [-4.5]], np.eye(4), 0).sample(0.1)
        limit = np.array([rng.uniform(0.5, 1.2), np.inf, 0.2, np.inf])
        options = {"Q": [10, 0, 10, 0], "R": 10 ** rng.uniform(-2, 0), "u_min": -5, "u_max": 5}
        options |= {"horizon": int(rng.integers(55, 70)), "x_min": -limit, "x_max": limit}
        return plant, options, np.array([0, 0, 0.05, 0]), np.array([1.5, 0, 0, 0])
    nx, nu = rng.integers(2, 5), rng.integers(1, 3)
    A, B = rng.normal(size=(nx, nx)), rng.normal(size=(nx, nu))
    A *= rng.uniform(0.3, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    plant, options = ct.ss(A, B, np.eye(nx), 0, dt), options | {"Q": 1, "Qf": 1}
    if habit == "terminal":
        limit = np.full((nx, options["horizon"]), 30.0)
        limit[:, -1] = 0
        return plant, options | {"x_min": -limit, "x_max": limit}, B @ rng.normal(size=nu) / 9, None
    x_ref = np.linalg.solve(np.eye(nx) - A, B @ rng.uniform(-0.5, 0.5, nu)) * rng.integers(2)
    options["x_max"] = np.r_[x_ref[0], np.full(nx - 1, np.inf)]
    if habit == "soft set-point":
        return (
            plant,
            options | {"soft": 10 ** rng.uniform(0, 6)},
            x_ref + rng.normal(size=nx),
            x_ref,
        )
    return plant, options, x_ref - B @ rng.normal(size=nu) / 20, x_ref


ADDITIONS = ("control_horizon", "blocks", "constraints", "feedthrough", "soft_dict")


def case_with(rng, additions):
    """Return a random problem with move blocks, mixed constraints, feedthrough or softness by bound."""
    features = random_features(rng) - {"equal_bounds"}
    features |= {"y_bounds"} if "feedthrough" in additions else set()
    features |= {"x_bounds", "y_bounds"} if "soft_dict" in additions else set()
    case = random_case(rng, features)
    plant, options, N = case.plant, case.options, case.options["horizon"]
    (nx, nu), ny, mixed = plant.B.shape, plant.noutputs, 0
    if "control_horizon" in additions:
        options["control_horizon"] = int(rng.integers(1, N + 1))
    if "blocks" in additions:
        ends = np.flatnonzero(np.r_[rng.random(N - 1) < 0.4, True]) + 1
        options["control_horizon"] = np.diff(ends, prepend=0).tolist()
    if "constraints" in additions:
        sizes = rng.integers(1, 3, rng.integers(1, 3))
        options["constraints"], mixed = [_mixed(rng, size, nx, nu) for size in sizes], sizes.sum()
    if "feedthrough" in additions:
        D = rng.normal(size=(ny, nu)) * (rng.random((ny, 1)) < 0.7)
        case.plant = ct.ss(plant.A, plant.B, plant.C, D, plant.dt)
    if "soft_dict" in additions:
        options["soft"] = {
            name: rng.choice([np.inf, 0.0, 0.5, 30.0], size if rng.random() < 0.7 else None)
            for name, size in (("x", nx), ("y", ny), ("constraints", mixed))
            if rng.random() < 0.8
        }
    return case, features


def _mixed(rng, rows, nx, nu):
    lower = np.where(rng.random(rows) < 0.3, -np.inf, -rng.uniform(0.2, 2, rows))
    matrix = np.hstack(
        [rng.normal(size=(rows, nx)) * rng.choice([0, 0.3]), rng.normal(size=(rows, nu))]
    )
    return LinearConstraint(matrix, lower, rng.uniform(0.2, 2, rows))
