"""Find a ray along which the objective falls too slowly for the residuals to show it.

A residual is measured against its terms, so a slope of 1 along a direction without curvature passes
beside gradients of 1e8 across it. Here the residual is projected on the directions that have no
curvature and meet no bound. What is left is a ray only if f and G themselves then confirm it.
"""

import contextlib
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.least_squares import LeastSquares
from ctrlopt.problem.line_search import exact_length
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.smooth import Logistic, Quadratic, SmoothTerm, has_positive_pivots
from ctrlopt.solvers.form import Form, Iterate, stored
from ctrlopt.solvers.judge.tolerances import (
    FILTER_SHIFT,
    FLAT,
    FLAT_FLOOR,
    HORIZON,
    NEGLIGIBLE_SLOPE,
    RAY_LENGTH,
    REMAINING_SLOPE,
    ROWS_FIT,
    SEARCH_SHIFT,
    SLOPE_ROUNDING,
)
from ctrlopt.solvers.linear.scaling import NaturalUnits, project
from ctrlopt.solvers.linear.systems import KKTSystem

_STEPS, _FILTERS = 60, 3  # each step may settle only one row


def has_hidden_ray(form: Form, units: NaturalUnits, iterate: Iterate) -> bool:
    """Return whether the objective falls without limit from a nearly stationary iterate."""
    f, x, y = form.f, iterate.x, iterate.y
    if isinstance(f, LeastSquares | Logistic) or (not f.constant_hessian and f.m):
        return False  # f is bounded below
    gradient = f.gradient(x)
    residual = gradient + form.backward(y)
    terms = np.abs(gradient) + (_magnitude(form.K.T, y) if form.rows else 0.0)
    terms += np.abs(f.q) if isinstance(f, Quadratic) else 0.0
    if (np.abs(residual) <= SLOPE_ROUNDING * terms).all():
        return False  # y is dual feasible, which bounds the objective
    H = stored(f.hessian(x))
    try:
        if _is_definite(form, units, H):
            return False
        ray = _Recession(form, units, H, y, residual).ray(SLOPE_ROUNDING * (terms * units.x).max())
    except np.linalg.LinAlgError:
        return False
    return ray is not None and _falls(form, units, H, iterate, terms, ray)


def _magnitude(M: Matrix, v: Array) -> Array:
    """Return |M||v|, or for an operator an estimate from random signs."""
    if isinstance(M, LinearOperator):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(v), 4))
        return np.asarray(np.abs(M @ (signs * v[:, None])).sum(axis=1) + np.abs(M @ v))
    return np.asarray(abs(M) @ np.abs(v))


class _Recession:
    """Minimise residual'd + ½d'(H + shift)d + M(Kd) over directions d.

    M is the Moreau envelope of u ↦ G∞(u) − y'u, with G∞ the slope of G at infinity. M is not
    negative, so shift·d vanishes with the shift unless the objective falls along a ray.
    """

    def __init__(
        self, form: Form, units: NaturalUnits, H: Matrix, y: Array, residual: Array
    ) -> None:
        self.form, self.units, self.H, self.y, self.residual = form, units, H, y, residual
        self.system, self.steps = KKTSystem(form, units), units.z**2
        self.horizon = HORIZON

    def _solve(self, W: Matrix, shift: float, right: Array) -> Array:
        diagonal = shift / self.units.x**2
        return self.system.solve(self.H, diagonal, W, self.steps, 0.0, right, 0 * self.y)[0]

    def _envelope_gradient(self, rows: Array) -> Array:
        return self.form.pair(self.horizon * rows, self.y, self.horizon * self.steps)[1] - self.y

    def _envelope_hessian(self, rows: Array) -> Matrix:
        steps = self.horizon * self.steps
        return self.form.envelope_hessian(self.horizon * rows + steps * self.y, steps)

    def _length(self, d: Array, step: Array, first: float) -> float:
        rows, change = self.form.forward(d), self.form.forward(step)
        curvature = step @ (self.H @ step + SEARCH_SHIFT * step / self.units.x**2)
        start = self._envelope_gradient(rows)
        return exact_length(
            lambda t: (
                first
                + t * curvature
                + (self._envelope_gradient(rows + t * change) - start) @ change
            ),
            first,
        )

    def ray(self, noise: float) -> Array | None:
        """Return a candidate of unit length, or None if no slope above the noise is left."""
        unit = self.units.x
        # A search resolves only a share of the residual, so each starts from what the last left.
        while (size := float(np.abs(self.residual * unit).max())) > noise:
            self.horizon = HORIZON * max(self.units.size / size, 1.0)
            d, remainder = self._search(max(noise, NEGLIGIBLE_SLOPE * size))
            if not np.abs(remainder * unit).max() <= max(noise, REMAINING_SLOPE * size):
                return self._filtered(d)
            self.y = self.y + self._envelope_gradient(self.form.forward(d))
            self.residual = remainder
        return None  # these multipliers are dual feasible

    def _search(self, tolerance: float) -> tuple[Array, Array]:
        """Return the minimiser, by Newton's method, and the gradient there without the shift."""
        form, unit = self.form, self.units.x
        d, remainder = np.zeros(form.n), self.residual
        for _ in range(_STEPS):
            gradient = remainder + SEARCH_SHIFT * d / unit**2
            if min(np.abs(v * unit).max() for v in (gradient, remainder)) <= tolerance:
                break
            step = self._solve(self._envelope_hessian(form.forward(d)), SEARCH_SHIFT, -gradient)
            if not (length := self._length(d, step, float(gradient @ step))):
                break
            d = d + length * step
            Kty = form.backward(self._envelope_gradient(form.forward(d)))
            remainder = self.residual + self.H @ d + Kty
        return d, remainder

    def _filtered(self, d: Array) -> Array | None:
        """Remove what the shift has left of the curved parts of d, by inverse iteration."""
        form, unit, clean = self.form, self.units.x, 0
        rows, length = form.forward(d), np.abs(d / unit).max()
        with contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(_STEPS):
                filtered = self._solve(self._envelope_hessian(rows), FILTER_SHIFT, d / unit**2)
                d = filtered * np.sign(filtered @ (d / unit**2))
                d *= length / np.abs(d / unit).max()
                # The change may carry d across a bound that it only touched, which then becomes active.
                crossed = outside_domain(form, self.units, d / length, self.horizon)[1]
                rows = np.where(crossed, form.forward(d), rows)
                clean = 0 if crossed.any() else clean + 1
                if clean == _FILTERS:
                    break
        return d / length if np.isfinite(d / length).all() else None


def is_strongly_convex(f: SmoothTerm) -> bool:
    """Return whether f is a quadratic whose least curvature is surely more than rounding error."""
    H = stored(f.hessian(np.zeros(f.size))) if f.constant_hessian else None
    if H is None or isinstance(H, LinearOperator) or not H.diagonal().min() > 0:
        return False
    scale = scipy.sparse.diags_array(H.diagonal() ** -0.5)
    scaled = scale @ H @ scale
    rounding = SLOPE_ROUNDING * float(abs(scaled).sum(axis=1).max())
    if scipy.sparse.issparse(scaled):
        return has_positive_pivots(scaled, -rounding)
    return bool(np.linalg.eigvalsh(scaled)[0] > rounding)


def _is_definite(form: Form, units: NaturalUnits, H: Matrix) -> bool:
    """Return whether H leaves no direction flat, from one solve with a random right side."""
    bare, none = Form(Problem(form.f)), np.zeros(0)
    probe = np.random.default_rng(0).standard_normal(form.n) / units.x
    response = KKTSystem(bare, units._replace(z=none)).solve(
        H, SEARCH_SHIFT / units.x**2, bare.envelope_hessian(none, none), none, 0.0, probe, none
    )[0]
    return bool(SEARCH_SHIFT * np.abs(response / units.x).max() <= NEGLIGIBLE_SLOPE)


def outside_domain(
    form: Form, units: NaturalUnits, ray: Array, horizon: float
) -> tuple[Array, Any]:
    """Return the point of G's domain nearest to horizon·K·ray, and which rows are outside it."""
    z = project(form, v := horizon * form.forward(ray), units.z)
    return z, np.abs((z - v) / units.z) > ROWS_FIT * horizon


def _falls(
    form: Form, units: NaturalUnits, H: Matrix, iterate: Iterate, terms: Array, ray: Array
) -> bool:
    """Check that a ray of unit length is feasible and flat, and falls by more than rounding error."""
    f, x, y = form.f, iterate.x, iterate.y
    size = max(units.size, float(np.abs(x / units.x).max()))
    horizon = HORIZON * size
    z, outside = outside_domain(form, units, ray, horizon)
    if outside.any():
        return False
    if f.constant_hessian:  # an iterate far along the ray has a gradient that is all rounding error
        along = ray / units.x**2
        x = x - ray * (along @ x) / (along @ ray)
    # The slope is ∇f'ray + G(z)/horizon. Adding y'(K·ray − z/horizon), which is zero on an exact ray,
    # cancels the large terms that multiply the ray's own error.
    slope = (f.gradient(x) + form.backward(y)) @ ray + (form.value(z) - y @ z) / horizon
    if not slope < -SLOPE_ROUNDING * (terms + _magnitude(H, x)) @ np.abs(ray):
        return False
    flat = FLAT * _magnitude(H, ray) @ np.abs(ray)
    if f.constant_hessian:
        return bool(ray @ (H @ ray) <= flat + FLAT_FLOOR)
    far = x + RAY_LENGTH * size * ray
    if not np.isfinite(f.value(far)):
        return False
    return bool((f.gradient(far) - f.gradient(x)) @ ray <= RAY_LENGTH * size * flat - slope / 2)
