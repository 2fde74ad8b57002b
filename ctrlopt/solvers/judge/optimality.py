"""Measure how far a candidate (x, z, y) is from Kx = z, ∇f(x) + K'y = 0 and y ∈ ∂G(z).

Each residual is divided by a scale: the sum of the sizes of its terms. Terms that cancel bring
rounding error, so they count. But they grow without limit along a ray, and where multipliers are not
unique, so they count only up to a multiple of terms that do not.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.matrices import Matrix
from ctrlopt.solvers.form import NOT_FINITE, Form, Iterate, KKTErrors
from ctrlopt.solvers.judge import tolerances
from ctrlopt.solvers.judge.tolerances import FLOOR, SHARE
from ctrlopt.solvers.linear.scaling import NaturalUnits, curvatures


def _ratio(residual: Array, scale: Array) -> float:
    ratios = np.divide(residual, scale, out=np.zeros(len(scale)), where=residual != 0)
    return float(ratios.max(initial=0.0))


class Optimality:
    """Measures candidates of one problem. `units` is called only if they are needed."""

    def __init__(self, form: Form, tol: float, units: Callable[[], NaturalUnits]) -> None:
        self.form, self.tol, self.units = form, tol, units
        # Terms that cancel count up to this many times the others, so they excuse at most MOST_RESIDUAL.
        self._cancellation_cap = max(tolerances.MOST_RESIDUAL / tol, 1.0)
        self._curvature: tuple[Array, Array] | None = None

    @cached_property
    def _absolute(self) -> Matrix | None:
        return None if isinstance(self.form.K, LinearOperator) else abs(self.form.K)

    @cached_property
    def linear_costs(self) -> NDArray[np.bool_]:
        """Which variables of a quadratic f have no curvature, and a cost above rounding error."""
        costs = np.abs(self.form.f.gradient(origin := np.zeros(self.form.n)))
        costly = costs > tolerances.COST_ROUNDING * costs.max()
        return np.asarray((self.root_curvature(origin) == 0) & costly)

    def root_curvature(self, x: Array) -> Array:
        """Return the root of the Hessian's diagonal, from a point near x."""
        known, near = self._curvature, tolerances.SAME_CURVATURE
        if known is None or not (
            self.form.f.constant_hessian
            or np.allclose(x, known[0], rtol=near, atol=near * np.abs(x).max())
        ):
            known = self._curvature = x.copy(), np.sqrt(curvatures(self.form.f, x))
        return known[1]

    def check(self, iterate: Iterate) -> KKTErrors:
        """Measure a candidate and, if it passes, do so again with a y that is surely in ∂G(z).

        A method gets y from a difference, which is all rounding error if its step is tiny beside z.
        """
        errors, z, y = self.measure(iterate), iterate.z, iterate.y
        if errors.largest > self.tol or not z.any():
            return errors
        units = self.units()
        distance = np.abs(z / units.z).max()
        slope = np.abs(y * units.z).max() or abs(self.form.value(z)) / distance or units.size
        exact = self.form.pair(z, y, units.z**2 * distance / (slope or 1.0))[1]
        return max(errors, self.measure(iterate._replace(y=exact)), key=lambda e: e.largest)

    def measure(self, iterate: Iterate, *, quick: bool = False) -> KKTErrors:
        """Return the errors, given that y ∈ ∂G(z). A `quick` scale has no terms that cancel."""
        form, (x, z, y, gradient, *_) = self.form, iterate
        f, G = form.f.value(x), form.value(z)
        if not np.isfinite(f):
            return NOT_FINITE
        gradient = form.f.gradient(x) if gradient is None else gradient
        Kx, Kty = form.forward(x), form.backward(y)
        primal, dual = np.abs(Kx - z), np.abs(gradient + Kty)
        primal_scale, dual_scale = np.abs(Kx) + np.abs(z), np.abs(gradient) + np.abs(Kty)
        # The first gap is Σ |residual|·|variable|, a bound on the objective's error.
        gaps = [dual @ np.abs(x) + primal @ np.abs(y)]
        gap_scales = [tolerances.GAP_TERMS * (abs(f) + abs(G) + abs(gradient @ x))]
        if not quick:
            units, y_size = self.units(), self._multiplier_sizes(iterate, gradient, G)
            if self._absolute is not None:
                primal_scale = self._absolute @ np.abs(x) + np.abs(z)
                dual_scale = np.abs(gradient) + self._absolute.T @ y_size
            dual_scale = self._dual_scale(dual_scale, x, gradient)
            least = SHARE * (primal_scale / units.z).max(initial=0.0) + FLOOR * units.size
            primal_scale = np.maximum(primal_scale, units.z * least)
            # Only if G(z) = 0: a penalty that is tiny beside these terms must still be minimised.
            if G == 0:
                terms = dual_scale @ np.abs(x) + primal_scale @ y_size
                gap_scales[0] += SHARE * terms + (FLOOR * units.size) ** 2
            # |K||x| grows along a ray, but the active rows of z do not.
            active = max(units.size, np.abs(z / units.z).max(where=y != 0, initial=0.0))
            primal_scale = np.minimum(
                primal_scale, 2 * np.abs(z) + self._cancellation_cap * active * units.z
            )
            terms = abs(f) + abs(G) + np.abs(gradient) @ np.abs(x) + y_size @ np.abs(z)
            # The second is the signed duality gap, against a scale with no terms that cancel.
            gaps.append(abs((gradient + Kty) @ x + (z - Kx) @ y))
            gap_scales.append((terms + units.size**2) * max(tolerances.MOST_GAP / self.tol, 1.0))
        gap = _ratio(np.array(gaps), np.array(gap_scales))
        return KKTErrors(f + G, _ratio(primal, primal_scale), _ratio(dual, dual_scale), gap)

    def _multiplier_sizes(self, iterate: Iterate, gradient: Array, G: float) -> Array:
        """Return |y|, up to a multiple of the slopes of f and G.

        If active rows are dependent, y can grow along the null space of K' and change nothing.
        """
        units = self.units()
        distance = np.abs(iterate.z / units.z).max(initial=0.0) + units.size
        slope = max(abs(G) / (distance or 1.0), units.size, np.abs(gradient * units.x).max())
        return np.asarray(np.minimum(np.abs(iterate.y), self._cancellation_cap * slope / units.z))

    def _dual_scale(self, terms: Array, x: Array, gradient: Array) -> Array:
        """Add to |∇f| + |K'||y| the terms |H_ij·x_j| ≤ √H_ii·√H_jj·|x_j| that cancel within ∇f."""
        units, root = self.units(), self.root_curvature(x)
        most = self._cancellation_cap * max(units.size, (terms * units.x).max())
        scale = terms + np.minimum(root * np.abs(root * x).max(), most / units.x)
        least = (SHARE * (scale * units.x).max() + FLOOR * units.size) / units.x
        if self.form.f.constant_hessian:
            # 1/√H_ii is the unit of a curved variable, even if `units` took that curvature for none.
            np.minimum(least, most * root, out=least, where=root > 0)
            # Without curvature any cost drives a variable to its bound, so none is negligible.
            np.minimum(
                least, self._cancellation_cap * np.abs(gradient), out=least, where=self.linear_costs
            )
        return np.asarray(np.maximum(scale, least))
