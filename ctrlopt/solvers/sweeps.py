"""Gauss–Seidel sweeps for a LASSO whose Newton system is large but well conditioned."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.problem.least_squares import LeastSquares

_RELAXATION = 1.15
_SLOW = 0.7  # a sweep that leaves more of the error than this is not worth repeating


def sweep(
    columns: Array, squares: Array, weight: Array, order: IntArray, x: Array, residual: Array
) -> float:
    """Update each listed entry of x in turn, and the residual. Return the largest change of a slope.

    The residual's update for one column is folded into the product with the next.
    """
    worst, change, behind = 0.0, 0.0, columns[0]
    for j in order:
        column, slope = columns[j], 0.0
        if change == 0:
            for i in range(len(residual)):
                slope += column[i] * residual[i]
        else:
            for i in range(len(residual)):
                value = residual[i] + change * behind[i]
                residual[i] = value
                slope += column[i] * value
        step = _RELAXATION / squares[j]
        ahead, reach = x[j] - step * slope, step * weight[j]
        new = ahead - min(max(ahead, -reach), reach)
        change, behind, x[j] = new - x[j], column, new
        worst = max(worst, abs(change) / step)
    for i in range(len(residual)):
        residual[i] += change * behind[i]
    return worst


@functools.cache
def _compiled() -> Callable[..., Any]:
    signature = "f8(f8[:, ::1], f8[::1], f8[::1], i8[::1], f8[::1], f8[::1])"
    # An unwritable or damaged cache is no reason to fail.
    with contextlib.suppress(Exception):
        cached: Callable[..., Any] = numba.njit(signature, fastmath=True, cache=True)(sweep)
        return cached
    fresh: Callable[..., Any] = numba.njit(signature, fastmath=True)(sweep)
    return fresh


def sweeps(
    f: LeastSquares, weight: Array, x: Array, gradient: Array, tol: float
) -> Iterator[Array]:
    """Yield x whenever the sweeps seem to have converged. It stops when they are slow."""
    x, squares, run = x.copy(), f.column_squares, _compiled()
    usable, residual = np.flatnonzero(squares), f.residual(x).copy()
    goal = tol * (weight[weight > 0].min() if weight.any() else np.abs(gradient).max())
    for _ in range(5):
        errors: list[float] = []
        while len(errors) < 2 or errors[-1] * min(errors[-1] / errors[-2], 1.0) > goal:
            # Entries at zero are looked at only while the support is still moving.
            order = usable if len(errors) in (0, 1, 3, 6) else np.flatnonzero(x)
            errors.append(run(f.F.T, squares, weight, order, x, residual) + 1e-300)
            if len(errors) > 8 and errors[-1] > _SLOW**4 * errors[-5]:
                yield x.copy()
                return
        yield x.copy()
        goal /= 3
