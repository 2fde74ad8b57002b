"""Set up the free-set path: eliminate the states, and allocate the kernel's workspace."""

import numpy as np

from ctrlopt.mpc.horizon import Horizon
from ctrlopt.mpc.kernels.free_set import solve_free_set
from ctrlopt.mpc.kernels.jit import bind
from ctrlopt.mpc.kernels.layout import Basis, Condensed, Pivoting
from ctrlopt.problem.arrays import Array

_CACHE_ENTRIES = 6_000_000
_LEAST_FREE, _MOST_FREE = 100, 600  # the room for free inputs, where the cache's size sets it
_MAX_GROWTH = 3e3  # of an unstable mode over the horizon; the Hessian's condition is its square
_PROXIMAL = 1e-10


def _places(horizon: Horizon) -> int:
    """Return the size of each cache. One place must stay open for a term that is being tried."""
    return min(horizon.n, max(_CACHE_ENTRIES // len(horizon.point.value), _LEAST_FREE)) + 1


def suits_free_set(horizon: Horizon) -> bool:
    """Return whether the Hessian stays well conditioned and the free set can stay small."""
    radius = np.abs(np.linalg.eigvals(horizon.model.A)).max()
    unweighted = np.count_nonzero(horizon.terms.weight[: horizon.n] == 0)
    tame = horizon.N * np.log(max(radius, 1.0)) <= np.log(_MAX_GROWTH)
    return bool(tame and unweighted <= min(_places(horizon) - 1, _MOST_FREE))


def condense(horizon: Horizon) -> Condensed:
    """Return what the kernels need to make any column of the condensed problem."""
    model, N, n, count = horizon.model, horizon.N, horizon.n, len(horizon.point.value)
    A, B, places = model.A, model.B, _places(horizon)
    response, PB = np.empty((N, *B.shape)), np.empty((N, *B.shape))
    power, P = B, 2 * model.Q[-1]
    for lag, k in enumerate(reversed(range(N))):
        response[lag], PB[k] = power, P @ B
        power, P = A @ power, 2 * model.Q[min(k, len(model.Q) - 2)] + A.T @ P @ A
    input_weights = 2 * np.diagonal(model.R + 2 * model.R_du, axis1=1, axis2=2)
    diagonal = ((PB * B).sum(axis=1) + input_weights).ravel()
    # Filled now, so that no step waits for the system to hand over the memory.
    H, Gt = np.full((places, n), 0.0), np.full((places, count - n), 0.0)
    return Condensed(
        response=response,
        bounded=model.C @ response,
        PB=PB,
        R=model.R,
        R_du=model.R_du,
        moves=model.moves,
        proximal=_proximal_weights(horizon, diagonal),
        H=H,
        Gt=Gt,
        G=np.zeros((places, n if count > n else 0)),
        place=np.full(count, -1, dtype=np.int64),
        holder=np.full((2, places), -1, dtype=np.int64),
        cursor=np.zeros(2, dtype=np.int64),
    )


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

    def __init__(self, horizon: Horizon, max_iter: int | None) -> None:
        n, count = horizon.n, len(horizon.point.value)
        size = min(_places(horizon) - 1, _MOST_FREE)
        self.basis = Basis(
            J=np.zeros((size, size)),
            T=np.zeros((size, size)),
            free=np.zeros(size, dtype=np.int64),
            active=np.zeros(size, dtype=np.int64),
            slot=np.full(count, -1, dtype=np.int64),
            sizes=np.zeros(2, dtype=np.int64),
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
            condense(horizon),
            self.basis,
            pivoting,
            min(max_iter or 2**31, 2**31),
            work,
        )

    def forget(self) -> None:
        """Drop the factor, and with it the rounding error of its updates."""
        self.basis.slot.fill(-1)
        self.basis.sizes.fill(0)
