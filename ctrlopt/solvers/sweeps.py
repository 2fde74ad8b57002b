"""Gauss–Seidel sweeps for a LASSO whose Newton system is large but well conditioned."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ctrlopt.compiling import compile_cached
from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.problem.least_squares import LeastSquares

_RELAXATION, _MEMORY = 1.15, 6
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
    sweep: "f8(f8[:, ::1], f8[::1], f8[::1], i8[::1], f8[::1], f8[::1])",
    gram_sweeps: "void(f8[:, ::1], f8[::1], f8[::1], f8[::1], i8)",
}


@functools.cache
def compiled(kernel: Callable[..., Any]) -> Any:
    """Return a kernel of this module, compiled on first use."""
    return compile_cached(kernel, _SIGNATURES[kernel], fastmath=True)


def sweeps(
    f: LeastSquares, weight: Array, x: Array, gradient: Array, tol: float
) -> Iterator[Array]:
    """Yield x whenever the sweeps seem to have converged. It stops when they are slow."""
    x, squares, run = x.copy(), f.column_squares, compiled(sweep)
    usable, residual = np.flatnonzero(squares), f.residual(x).copy()
    goal = tol * (weight[weight > 0].min() if weight.any() else np.abs(gradient).max())
    for _ in range(5):
        errors: list[float] = []
        recent: list[Array] = []
        while len(errors) < 2 or errors[-1] * min(errors[-1] / errors[-2], 1.0) > goal:
            # Entries at zero are looked at less often, unless they are few.
            everything = len(errors) % 4 == 1 or not errors or 5 * np.count_nonzero(x) > 4 * len(x)
            before = x.copy()
            errors.append(
                run(
                    f.F.T, squares, weight, usable if everything else np.flatnonzero(x), x, residual
                )
                + 1e-300
            )
            if len(errors) > 8 and errors[-1] > _SLOW**4 * errors[-5]:
                yield x.copy()
                return
            recent = [*recent[1 - _MEMORY :], np.concatenate([x - before, x, residual])]
            _extrapolate(np.array(recent), weight, x, residual)
        yield x.copy()
        goal /= 3


def _extrapolate(recent: Array, weight: Array, x: Array, residual: Array) -> None:
    """Anderson's method: mix the last sweeps' results so that their changes cancel, if that helps."""
    n = len(x)
    changes = recent[:, :n]
    products = changes @ changes.T
    _, shares, fault = lapack.dposv(
        products + np.diag(1e-12 * products.diagonal()), np.ones(len(recent))
    )
    if not fault and len(recent) > 1:
        mixed = (shares / shares.sum()) @ recent[:, n:]
        new_x, new_residual = mixed[:n], mixed[n:]
        gain = (residual - new_residual) @ (residual + new_residual) / 2 + weight @ (
            np.abs(x) - np.abs(new_x)
        )
        if gain > 0:
            x[:], residual[:] = new_x, new_residual
