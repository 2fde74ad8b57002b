"""A smooth term from the user's own functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ctrlopt.errors import InputError
from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import Array, as_count, as_scalar, as_vector
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.smooth import SmoothTerm

# The derivatives are checked at so many random points, within this share of each entry of `inside`.
# They keep its signs, and so stay in a domain such as x > 0.
_TRIALS, _TRIAL_OFFSET = 3, 0.3
_CHECK_STEPS = (1e-3, 1e-5, 1e-7)  # one suits the function's scale, or misses a nearby kink
_MATCH = 1e-4  # of a derivative: above a difference's truncation error, and below any mistake
_VALUE_ROUNDING = 1e-15  # of a function's value
# The allowance for m and L: the rounding error of a difference of gradients, and of the bounds.
_GRADIENT_ROUNDING, _BOUND_ROUNDING = 1e-11, 1e-8
# Of x: about EPS^(1/3), which balances truncation and rounding in a central difference.
_STEP = 1e-6
_EDGE_STEPS = 1e3  # steps that must fit between x and the domain's edge, for six digits
_STEP_CUTS, _CUT = 40, 10  # to find such a step; within 1e-40 of the edge the product is NaN


class Smooth(SmoothTerm):
    """A differentiable function given by callables, whose derivatives are checked at a few points.

    Parameters
    ----------
    value, gradient : callable
        Of a vector x. Outside a restricted domain, `value` returns inf or NaN.
    hessian : callable, optional
        Returns an array, a sparse matrix or a `LinearOperator`. The default is by differences.
    size : int
        The length of x.
    m, L : float, optional
        Bounds on the curvature. A certificate needs both, and is only as true as they are.
    inside : array_like, optional
        A point inside the domain, if that holds neither zero nor small positive vectors.
    check : bool
        Whether to compare the derivatives, m and L with differences.
    """

    def __init__(
        self,
        value: Callable[[Array], Any],
        gradient: Callable[[Array], Any],
        hessian: Callable[[Array], Any] | None = None,
        *,
        size: int,
        m: float | None = None,
        L: float | None = None,
        inside: ArrayLike | None = None,
        check: bool = True,
    ) -> None:
        require_functions(value=value, gradient=gradient, hessian=hessian or value)
        self._value, self._gradient, self._hessian = value, gradient, hessian
        self.size = as_count("size", size)
        self._m, self._L = (None if v is None else as_scalar(n, v) for n, v in (("m", m), ("L", L)))
        if self._m is not None and self._L is not None and self._m > self._L:
            raise InputError(f"m = {self._m:g} exceeds L = {self._L:g}; m is the least curvature")
        self.inside = self._find_inside(inside)
        if check:
            self._check()

    def value(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            value = np.asarray(self._value(np.array(x, dtype=float)), dtype=float)
        if value.size != 1:
            raise InputError(f"value must return one number; got shape {value.shape}")
        return float(value.item())

    def gradient(self, x: Array) -> Array:
        gradient = np.array(self._gradient(np.array(x, dtype=float)), dtype=float)
        if gradient.size != self.size:
            raise InputError(
                f"gradient must return {self.size} numbers; got shape {gradient.shape}"
            )
        return gradient.reshape(self.size)

    def hessian(self, x: Array) -> Matrix:
        if self._hessian is None:
            return difference_operator(self.gradient, x)
        H = self._hessian(np.array(x, dtype=float))
        if scipy.sparse.issparse(H):
            H = scipy.sparse.csr_array(H)
        elif not isinstance(H, LinearOperator):
            H = np.atleast_2d(np.array(H, float))
        if H.shape != (self.size, self.size):
            raise InputError(f"hessian must return shape ({self.size}, {self.size}); got {H.shape}")
        return H

    def _find_curvature(self) -> tuple[float | None, float | None]:
        return self._m, self._L

    def _find_inside(self, inside: ArrayLike | None) -> Array:
        if inside is None:
            candidates = [np.full(self.size, level) for level in (0.0, 0.5 / self.size, 1.0)]
        else:
            candidates = [as_vector("inside", inside, self.size)]
        for x in candidates:
            with np.errstate(all="ignore"):
                if np.isfinite(self.value(x)) and np.isfinite(self.gradient(x)).all():
                    return x
        raise InputError(
            f"value or gradient is not finite at x = {x[:3]}; pass inside=<a point of the domain>"
        )

    def _check(self) -> None:
        rng, step = np.random.default_rng(0), _CHECK_STEPS[0]
        scale = np.where(self.inside != 0, np.abs(self.inside), 1.0)
        for _ in range(_TRIALS):
            x = self.inside + _TRIAL_OFFSET * scale * rng.uniform(-1, 1, self.size)
            d = scale * rng.uniform(-1, 1, self.size)
            if not np.isfinite([self.value(x + t * d) for t in (-step, step)]).all():
                continue
            if not matches_differences(self.value, self.gradient(x) @ d, x, d):
                raise InputError(_mismatch("gradient", "value"))
            if self._hessian and not matches_differences(self.gradient, self.hessian(x) @ d, x, d):
                raise InputError(_mismatch("hessian", "gradient"))
            ahead, behind = self.gradient(x + step * d), self.gradient(x - step * d)
            change, length = (ahead - behind) / (2 * step), np.linalg.norm(d)
            allowance = (
                _GRADIENT_ROUNDING * np.linalg.norm(ahead) / length
                + _BOUND_ROUNDING * np.linalg.norm(change) / length
            )
            seen = np.linalg.norm(change) / length
            if self._L is not None and seen > self._L + allowance:
                raise InputError(
                    f"L = {self._L:g} is too small: the gradient has a slope of {seen:g}"
                )
            if self._m is not None and (seen := change @ d / length**2) < self._m - allowance:
                raise InputError(f"m = {self._m:g} is too large: f has a curvature of {seen:g}")


def require_functions(**functions: Any) -> None:
    """Refuse an argument that cannot be called."""
    for name, function in functions.items():
        if not callable(function):
            raise InputError(f"{name} must be a function of x; got {type(function).__name__}")


def _mismatch(derivative: str, function: str) -> str:
    return (
        f"{derivative} does not match differences of {function}; look for a wrong sign or factor, "
        "or pass check=False"
    )


def matches_differences(function: Callable[[Array], Any], slope: Any, x: Array, d: Array) -> bool:
    """Return whether `slope` is the derivative along d, by central differences at any of some steps."""
    for step in _CHECK_STEPS:
        ahead, behind = function(x + step * d), function(x - step * d)
        estimate = (ahead - behind) / (2 * step)
        rounding = _VALUE_ROUNDING * (np.linalg.norm(ahead) + np.linalg.norm(behind)) / step
        if np.linalg.norm(estimate - slope) <= _MATCH * np.linalg.norm(estimate) + rounding:
            return True
    return False


def difference_operator(function: Callable[[Array], Array], x: Array) -> LinearOperator:
    """Return the symmetric Jacobian of a function at x, by central differences."""
    x = np.array(x, dtype=float)

    def product(d: Array) -> Array:
        if not d.any():
            return np.zeros(len(x))
        step = _STEP * (np.linalg.norm(x) or 1.0) / np.linalg.norm(d)
        with np.errstate(all="ignore"):
            change = function(x + step * d) - function(x - step * d)
            if np.isfinite(change).all():
                return np.asarray(change / (2 * step))
            # x is near the edge of the domain, and a step must be small beside its distance from it.
            for _ in range(_STEP_CUTS):
                step /= _CUT
                wide = _EDGE_STEPS * step * d
                if np.isfinite(function(x + wide) - function(x - wide)).all():
                    break
            return np.asarray((function(x + step * d) - function(x - step * d)) / (2 * step))

    return matrices.operator(len(x), product)
