"""Set up the free-set path: eliminate the states, and allocate the kernel's workspace."""

import numpy as np

from ctrlopt.mpc.horizon import Horizon
from ctrlopt.mpc.kernels.free_set import solve_free_set
from ctrlopt.mpc.kernels.jit import bind
from ctrlopt.mpc.kernels.layout import Basis, Condensed, Pivoting
from ctrlopt.problem.arrays import Array

_MAX_ENTRIES = 6_000_000  # of H, G and G' together; longer horizons condense their start only
_MAX_FREE = 600
_MAX_GROWTH = 3e3  # of an unstable mode over the horizon; the Hessian's condition is its square
_PROXIMAL = 1e-10


def covered_stages(horizon: Horizon) -> int:
    """Return how many leading stages to condense. Zero means that this path does not suit."""
    N, nu = horizon.N, horizon.nu
    radius = np.abs(np.linalg.eigvals(horizon.model.A)).max()
    if N * np.log(max(radius, 1.0)) > np.log(_MAX_GROWTH):
        return 0
    stages = min(N, int(np.sqrt(_MAX_ENTRIES / (nu * (nu + 2 * horizon.width)))))
    unweighted = horizon.inputs_of(horizon.terms.weight) == 0
    if unweighted[stages:].any() or unweighted.sum() > _MAX_FREE:
        return 0
    return stages


def condense(horizon: Horizon, stages: int) -> Condensed:
    """Return the Hessian and the rows' derivatives in the inputs of the first `stages` stages."""
    model, N, nu, width = horizon.model, horizon.N, horizon.nu, horizon.width
    A, B, n = model.A, model.B, stages * nu

    # Block j of the last (k + 1) blocks of `response` is the effect of u_j on x_{k+1}.
    response = np.empty((horizon.nx, n))
    response[:, n - nu :] = B
    for start in range(n - 2 * nu, -1, -nu):
        response[:, start : start + nu] = A @ response[:, start + nu : start + 2 * nu]
    bounded = model.C @ response

    H, G = np.zeros((n, n)), np.zeros((stages, width, n))
    P = 2 * model.Q[-1]
    for k in range(N - 1, -1, -1):
        if k < stages:
            here, upto = slice(k * nu, (k + 1) * nu), (k + 1) * nu
            H[here, :upto] = B.T @ P @ response[:, n - upto :]
            H[:upto, here] = H[here, :upto].T
            G[k, model.moves :, :upto] = bounded[:, n - upto :]
        P = 2 * _stage(model.Q[:-1], k) + A.T @ P @ A
    for k in range(min(N, stages + 1)):
        here, before = slice(k * nu, (k + 1) * nu), slice((k - 1) * nu, k * nu)
        R_du = 2 * _stage(model.R_du, k)
        if k < stages:
            H[here, here] += 2 * _stage(model.R, k) + R_du
            G[k, : model.moves, here] = np.eye(nu)[: model.moves]
        if k > 0 and model.moves:
            H[before, before] += R_du
            if k < stages:
                H[here, before] -= R_du
                H[before, here] -= R_du
                G[k, :nu, before] = -np.eye(nu)

    proximal = _proximal_weights(horizon, np.diag(H))
    H[np.diag_indices(n)] += proximal
    rows = G.reshape(stages * width, n)
    return Condensed(H=H, G=rows, Gt=rows.T.copy(), proximal=proximal)


def _stage(stack: Array, k: int) -> Array:
    return np.asarray(stack[min(k, len(stack) - 1)])


def _proximal_weights(horizon: Horizon, diagonal: Array) -> Array:
    """Return a small diagonal that makes H definite, or zero if the input weights already do."""
    model, nu = horizon.model, horizon.nu
    weights = _PROXIMAL * np.maximum(diagonal, horizon.terms.unit[: len(diagonal)] ** -2)
    root = np.sqrt(weights.reshape(-1, nu).max(axis=0))
    R, R_du = (np.linalg.eigvalsh(W / np.outer(root, root)).min() for W in (model.R, model.R_du))
    # The least eigenvalue of the sum of squared differences is above 1 / N².
    return np.zeros_like(weights) if R + R_du / horizon.N**2 > 0.01 else weights


class FreeSet:
    """The free-set path of one horizon. `solve()` returns an outcome of `kernels.pivoting`."""

    def __init__(self, horizon: Horizon, stages: int, max_iter: int | None) -> None:
        n, count = horizon.n, len(horizon.point.value)
        size = min(stages * horizon.nu, _MAX_FREE)
        self.basis = Basis(
            J=np.zeros((size, size)),
            T=np.zeros((size, size)),
            free=np.zeros(size, dtype=np.int64),
            active=np.zeros(size, dtype=np.int64),
            slot=np.full(count, -1, dtype=np.int64),
            count=np.zeros(2, dtype=np.int64),
            coordinates=np.zeros(size),
            work=np.zeros(size),
        )
        pivoting = Pivoting(
            np.zeros(size), np.zeros(size), np.zeros(n), np.zeros(count), np.zeros((4, count))
        )
        # Give up after about the work of two cold solves on the stagewise path. This also ends
        # any cycle among degenerate working sets.
        order = horizon.nx + horizon.nu + horizon.model.moves
        work = 4e7 + horizon.N * (2e5 + 100.0 * order**2 * (order + horizon.width))
        self.solve = bind(
            solve_free_set,
            horizon.model,
            horizon.terms,
            horizon.signals,
            horizon.point,
            condense(horizon, stages),
            self.basis,
            pivoting,
            min(max_iter or 2**31, 2**31),
            work,
        )

    def forget(self) -> None:
        """Drop the factor, and with it the rounding error of its updates."""
        self.basis.slot.fill(-1)
        self.basis.count.fill(0)
