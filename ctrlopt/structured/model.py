"""The convex model ⟨G, D⟩ + ⟨D, SDL⟩ of the cost, whose Hessian is a Kronecker product.

It is exact to second order at the centralized gain, and takes no Lyapunov solve to apply. It picks
the entries that enter and leave a sparse gain, and preconditions conjugate gradients.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ctrlopt.compiling import compile_cached
from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.structured.h2 import ClosedLoop
from ctrlopt.structured.penalty import Groups

_RIDGE = 1e-10  # L is singular if the disturbance does not reach every state
_MOST_JOINT = 250  # entries whose model is factored whole; more are taken row by row
_RIDGE_FLOOR = 1e-14  # of the largest variance, for a state whose own is zero
# Of the largest sweep's change; only the pattern must be right.
_SWEEPS, _SWEEP_TOLERANCE = 100, 1e-5
_RECHECK = 10  # sweeps between looks at the groups that are zero, which seldom move


def sweeps(
    S: Array, L: Array, G: Array, Z: Array, entries: IntArray, starts: IntArray, weights: Array
) -> None:
    """Minimise ⟨G, D⟩ + ½⟨D, SDL⟩ + Σ weight·‖group of Z + D‖ roughly, and add D to Z.

    Each group in turn takes a proximal gradient step, which for a single entry is exact.
    """
    m, n = Z.shape
    DL, ahead, bound = np.zeros((m, n)), np.empty(len(entries)), np.zeros(len(weights))
    for g in range(len(weights)):
        for a in entries[starts[g] : starts[g + 1]]:
            total = 0.0
            for b in entries[starts[g] : starts[g + 1]]:
                total += abs(S[a // n, b // n] * L[a % n, b % n])
            bound[g] = max(bound[g], total)
    first, zeroed = 0.0, np.zeros(len(weights), np.bool_)
    for count in range(_SWEEPS):
        moved = 0.0
        for g in range(len(weights)):
            if zeroed[g] and count % _RECHECK:
                continue
            norm = 0.0
            for e in range(starts[g], starts[g + 1]):
                i, j = divmod(entries[e], n)
                slope = G[i, j]
                for k in range(m):
                    slope += S[i, k] * DL[k, j]
                ahead[e] = Z[i, j] - slope / bound[g]
                norm += ahead[e] ** 2
            norm, threshold = np.sqrt(norm), weights[g] / bound[g]
            zeroed[g] = norm <= threshold
            for e in range(starts[g], starts[g + 1]):
                i, j = divmod(entries[e], n)
                new = 0.0 if zeroed[g] else ahead[e] * (1 - threshold / norm)
                change, Z[i, j] = new - Z[i, j], new
                if change != 0:
                    moved += bound[g] * change**2
                    for k in range(n):
                        DL[i, k] += change * L[j, k]
        first = max(first, moved)
        if moved <= _SWEEP_TOLERANCE * first:
            break


@functools.cache
def _compiled() -> Any:
    matrix, indices = "f8[:, ::1], ", "i8[::1], "
    return compile_cached(sweeps, f"({4 * matrix}{2 * indices}f8[::1])")


class KroneckerModel:
    """The model at one closed loop.

    Attributes
    ----------
    diagonal : array
        Its curvature along each entry of the gain.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.S = loop, np.ascontiguousarray(2 * loop.input_curvature)
        variances = np.maximum(loop.L.diagonal(), 0.0)
        squares = loop.schur.units**2
        ridge = _RIDGE * variances + _RIDGE_FLOOR * (variances / squares).max() * squares
        self.L = np.ascontiguousarray(loop.L + np.diag(ridge))
        self.diagonal = np.outer(self.S.diagonal(), self.L.diagonal())

    def product(self, D: Array) -> Array:
        """Return the Hessian's product with D."""
        return np.asarray(self.S @ D @ self.L)

    def proximal_point(self, groups: Groups, weights: Array, scale: float) -> Array:
        """Return the gain that minimises the penalty plus the model, its Hessian times `scale`."""
        Z, G = np.array(self.loop.K, order="C"), np.ascontiguousarray(self.loop.gradient)
        _compiled()(scale * self.S, self.L, G, Z, *groups.members, weights)
        return Z

    def preconditioner(self, free: Any, extra: Array) -> Callable[[Array], Array]:
        """Return about the inverse, on the free entries, of the Hessian plus a diagonal."""
        rows, columns = np.nonzero(free)
        edges = np.flatnonzero(np.diff(rows * (len(rows) > _MOST_JOINT), prepend=-1, append=-1))
        factors = []
        for begin, end in itertools.pairwise(edges):
            i, j = rows[begin:end], columns[begin:end]
            M = self.S[i[:, None], i] * self.L[j[:, None], j] + np.diag(extra[i, j])
            factor, fault = scipy.linalg.lapack.dpotrf(M)
            factors.append((begin, end, np.diag(np.sqrt(M.diagonal())) if fault else factor))

        def solve(residual: Array) -> Array:
            flat, D = residual[rows, columns], np.zeros(free.shape)
            for begin, end, factor in factors:
                flat[begin:end] = scipy.linalg.lapack.dpotrs(factor, flat[begin:end])[0]
            D[rows, columns] = flat
            return D

        return solve
