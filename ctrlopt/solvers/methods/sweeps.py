"""Gauss–Seidel sweeps for a LASSO whose Newton system is large but well conditioned."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ctrlopt.compiling import compile_cached
from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.problem.least_squares import LeastSquares

_RELAXATION = 1.15  # mild over-relaxation, which suits nearly orthogonal columns
_MEMORY = 6  # sweeps that Anderson's method mixes; older ones have another free set
_RIDGE = 1e-12  # of the diagonal of its normal equations, which are nearly singular
_ATTEMPTS, _TIGHTENING = 5, 3  # the goal is only an estimate, so it is divided if x does not pass
_SINGLE_RANGE, _SINGLE_ROUNDING = 1e40, 3e-8  # of float32: squares well within it, and its error
_PERIOD, _DENSE = 4, 0.8  # zeros are swept once in a period, unless this share of x is nonzero
_TINY = 1e-300  # keeps the ratio of two errors defined
_CACHED = 500_000  # entries of F that fit in a processor's cache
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


def gram_sweeps(G: Array, weight: Array, x: Array, gradient: Array, count: int) -> None:
    """Sweep `count` times over ½x'Gx + weight'|x| plus a linear term, keeping its gradient current."""
    for _ in range(count):
        for j in range(len(x)):
            if G[j, j] > 0:
                ahead, reach = x[j] - gradient[j] / G[j, j], weight[j] / G[j, j]
                new = ahead - min(max(ahead, -reach), reach)
                change, x[j] = new - x[j], new
                if change != 0:
                    for i in range(len(x)):
                        gradient[i] += change * G[j, i]


_SIGNATURES: dict[Callable[..., Any], str] = {
    sweep: "f8({}[:, ::1], f8[::1], f8[::1], i8[::1], f8[::1], f8[::1])",
    gram_sweeps: "void({}[:, ::1], f8[::1], f8[::1], f8[::1], i8)",
}


@functools.cache
def compiled(kernel: Callable[..., Any], entries: str = "f8") -> Any:
    """Return a kernel of this module for a matrix with these entries, compiled on first use."""
    return compile_cached(kernel, _SIGNATURES[kernel].format(entries), fastmath=True)


def sweeps(
    f: LeastSquares, weight: Array, x: Array, gradient: Array, tol: float
) -> Iterator[Array]:
    """Yield x whenever the sweeps seem to have converged. It stops when they are slow."""
    x, squares = x.copy(), f.column_squares
    goal = tol * (weight[weight > 0].min() if weight.any() else np.abs(gradient).max())
    # Beyond the cache a sweep waits on memory, so the first ones read F in single precision.
    rough = (
        f.F.size > _CACHED and 1 / _SINGLE_RANGE < squares.min() <= squares.max() < _SINGLE_RANGE
    )
    for attempt in range(_ATTEMPTS):
        columns, aim, residual = f.F.T, goal / _TIGHTENING**attempt, f.residual(x).copy()
        if rough and attempt == 0:
            columns = columns.astype(np.float32)
            aim = max(aim, _SINGLE_ROUNDING * np.sqrt(squares.mean() * np.mean(residual**2)))
        converged = _converge(columns, squares, weight, x, residual, aim)
        yield x.copy()
        if not converged:
            return


def _converge(
    columns: Array, squares: Array, weight: Array, x: Array, residual: Array, goal: float
) -> bool:
    """Sweep until the next change is expected to be within the goal. Return False if that is slow."""
    run, usable, n = compiled(sweep, f"f{columns.itemsize}"), np.flatnonzero(squares), len(x)
    changes, results = np.empty((_MEMORY, n)), np.empty((_MEMORY, n + len(residual)))
    errors: list[float] = []
    while len(errors) < 2 or errors[-1] * min(errors[-1] / errors[-2], 1.0) > goal:
        everything = len(errors) % _PERIOD == 1 or not errors or np.count_nonzero(x) > _DENSE * n
        order, row = usable if everything else x.nonzero()[0], len(errors) % _MEMORY
        changes[row] = x
        errors.append(run(columns, squares, weight, order, x, residual) + _TINY)
        if len(errors) > 2 * _PERIOD and errors[-1] > _SLOW**_PERIOD * errors[-1 - _PERIOD]:
            return False
        changes[row] -= x
        results[row, :n], results[row, n:] = x, residual
        if len(errors) > 1:
            _extrapolate(changes[: len(errors)], results[: len(errors)], weight, x, residual)
    return True


def _extrapolate(changes: Array, results: Array, weight: Array, x: Array, residual: Array) -> None:
    """Anderson's method: mix the last sweeps' results so that their changes cancel, if that helps."""
    products = changes.dot(changes.T)
    products.flat[:: len(products) + 1] *= 1 + _RIDGE
    _, shares, fault = lapack.dposv(products, np.ones(len(products)))
    if not fault:
        mixed = (shares / shares.sum()).dot(results)
        new_x, new_residual = mixed[: len(x)], mixed[len(x) :]
        gain = (residual - new_residual).dot(residual + new_residual) / 2
        if gain + weight.dot(np.abs(x) - np.abs(new_x)) > 0:
            x[:], residual[:] = new_x, new_residual
