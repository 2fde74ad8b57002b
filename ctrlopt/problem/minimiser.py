"""Minimise f plus a quadratic: the inner problem of the prox of f, of ADMM and of dual methods.

The result is the minimiser to rounding error, or `NotConverged` is raised.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from ctrlopt.errors import InputError
from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import EPS, Array
from ctrlopt.problem.line_search import exact_length
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.status import NotConverged

SmoothTerm = Any  # that of `smooth`, which imports this module
Solve = Callable[[Array], Array]

_CONVERGED = 8 * EPS  # of the residual's terms: the rounding error of their sum
_ACCEPTABLE = 1e-11  # of the same, once it stops falling: ∇f has rounding error of its own
_LAST_DIGITS = 100 * EPS  # of x; a residual that so small a change explains is acceptable too
_PATIENCE = 3  # steps that fail to halve an acceptable residual
# If the terms of ∇f cancel, no relative residual is small. Newton's decrement is then tested.
_DECREMENT = 1e-12  # of √|f|: the decrease that is left is far below the rounding error of f
_STEPS, _STEPS_EACH = 200, 10  # the limit is 200 + 10n, since a step may settle only one kink
_RIDGE = 1e-12  # of each diagonal entry: just above the rounding error of a Cholesky factor
_CONSISTENT = 1e-3  # of the right side; a larger residual means that there is no solution
_CG_EXACT, _CG_INEXACT = 1e-14, 1e-6  # one step is to finish a quadratic; others need several
_MOST_STORED = 300  # variables; above this, 2n gradients for a Hessian cost more than they save
_DIFFERENCE_SHARE = 1e-3  # of the last move: the step of a difference
_DIFFERENCES = (1e-11, 1e-8)  # of x: the least step that leaves five digits, and the first


def minimiser(f: SmoothTerm, curvature: Matrix) -> Solve:
    """Return the map from c to the minimiser of f(x) + ½ x'·curvature·x − c'x."""
    zero = np.zeros(f.size)
    if f.constant_hessian:
        M, slope = matrices.add(f.hessian(zero), curvature), f.gradient(zero)
        if not isinstance(M, LinearOperator):
            solve = _factor(M)
            # Mx = c − slope has a solution iff Mx = slope has, since c is in the range of M.
            weights = _weights(M)
            if _size(M @ solve(slope) - slope, weights) > _CONSISTENT * _size(slope, weights):
                return _no_minimiser
            return lambda c: solve(c - slope)
    return lambda c: _newton(f, curvature, c)


def _no_minimiser(c: Array) -> Array:
    raise NotConverged(
        "the minimisation of f within a step has no solution: f falls without limit along a "
        "direction that T does not see"
    )


def _newton(f: SmoothTerm, curvature: Matrix, c: Array) -> Array:
    """Newton's method with an exact line search, which converges even if ∇f has kinks."""
    if not np.isfinite(c).all():
        return np.full(f.size, np.nan)
    # Always from the same start, so that the map is a pure function.
    x = best = np.array(getattr(f, "inside", np.zeros(f.size)))
    least, stalls, moved = np.inf, 0, np.inf
    last_digits = _LAST_DIGITS * np.random.default_rng(0).uniform(-1, 1, (2, f.size))
    for _ in range(_STEPS + _STEPS_EACH * f.size):
        gradient, quadratic = f.gradient(x), curvature @ x
        residual, M = gradient + quadratic - c, matrices.add(_hessian(f, x, moved), curvature)
        weights = _weights(M)
        error = _size(residual, weights)
        terms = _size(np.abs(gradient) + np.abs(quadratic) + np.abs(c), weights)
        if error <= _CONVERGED * terms:
            return x
        resolution = _size(_resolution(f, curvature, x, gradient, last_digits), weights)
        if error <= _ACCEPTABLE * terms + resolution:
            stalls = 0 if error < least / 2 else stalls + 1
            best, least = (x, error) if error < least else (best, least)
            if stalls == _PATIENCE:
                break
        step = _direction(M, residual, _CG_EXACT if f.constant_hessian else _CG_INEXACT)
        following = x + _length(f, curvature, x, gradient, residual, step) * step
        if np.array_equal(following, x):
            break
        x, moved = following, float(np.abs(following - x).max())
    if least < np.inf:
        return best
    if abs(residual @ step) <= _DECREMENT**2 * abs(f.value(x)):
        return x
    raise NotConverged(
        f"the minimisation of f within a step stopped with a relative residual of "
        f"{error / terms:.1e}; check that f is convex, that its gradient is continuous, and that "
        "the minimum is not on the edge of its domain (put such a bound in g); if f has sharp bends, "
        "give its hessian as a matrix"
    )


def _hessian(f: SmoothTerm, x: Array, moved: float) -> Matrix:
    """Return the Hessian. A small one that is only an operator is stored, from differences.

    Differences across a kink of ∇f are not linear in the direction, which defeats conjugate
    gradients. Their step shrinks with the last move, so that in the end they cross no kink.
    """
    H = f.hessian(x)
    if f.constant_hessian or not isinstance(H, LinearOperator) or f.size > _MOST_STORED:
        return H
    size = np.abs(x).max() or 1.0
    step = size * np.clip(_DIFFERENCE_SHARE * moved / size, _DIFFERENCES[0], _DIFFERENCES[1])
    moves = step * np.eye(f.size)
    with np.errstate(all="ignore"):
        columns = np.array([f.gradient(x + d) - f.gradient(x - d) for d in moves]) / (2 * step)
    if not np.isfinite(columns).all():
        return H
    root = np.sqrt(_diagonal(columns))
    values, vectors = np.linalg.eigh((columns + columns.T) / (2 * np.outer(root, root)))
    vectors *= root[:, None]
    return (vectors * np.abs(values)) @ vectors.T


def _length(
    f: SmoothTerm, curvature: Matrix, x: Array, gradient: Array, residual: Array, step: Array
) -> float:
    first, second = float(residual @ step), float(step @ (curvature @ step))

    def slope(length: float) -> float:
        if not np.isfinite(f.value(trial := x + length * step)):
            return np.inf
        return first + length * second + float((f.gradient(trial) - gradient) @ step)

    return exact_length(slope, first)


def _direction(M: Matrix, residual: Array, rtol: float) -> Array:
    """Return Newton's step or, if that does not descend, the steepest descent.

    Conjugate gradients may stop short of `rtol`: `_newton` tests the residual at the next point.
    """
    if isinstance(M, LinearOperator):
        with np.errstate(all="ignore"):
            step = cg(M, -residual, rtol=rtol, maxiter=matrices.CG_PASSES * len(residual))[0]
    else:
        step = _factor(M)(-residual)
    return np.asarray(step) if -np.inf < residual @ step < 0 else -residual


def _diagonal(M: Matrix) -> Array:
    """Return the size of each diagonal entry, with the largest in place of a zero."""
    diagonal = np.abs(M.diagonal())
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)


def _weights(M: Matrix) -> Array | float:
    """Return the factors that make a residual independent of the variables' units."""
    return 1.0 if isinstance(M, LinearOperator) else _diagonal(M) ** -0.5


def _size(v: Array, weights: Array | float) -> float:
    return float(np.abs(v * weights).max())


def _resolution(f: SmoothTerm, curvature: Matrix, x: Array, gradient: Array, moves: Array) -> Array:
    """Return how far the residual moves when x changes in its last digits.

    It is measured, since the Hessian overstates it without limit where ∇f is not Lipschitz.
    """
    with np.errstate(all="ignore"):
        changes = [f.gradient(x + d) - gradient + curvature @ d for d in moves * x]
    return np.asarray(np.nan_to_num(np.abs(changes), posinf=0.0).max(axis=0))


def _factor(M: Matrix) -> Solve:
    with contextlib.suppress(np.linalg.LinAlgError):
        return matrices.definite_solver(M)
    # Where f is flat along a direction that T does not see, any of the minimisers will do.
    try:
        return matrices.definite_solver(M + scipy.sparse.diags_array(_RIDGE * _diagonal(M)))
    except np.linalg.LinAlgError:
        raise InputError("this algorithm minimises f at each step, but f is not convex") from None
