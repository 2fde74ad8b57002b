"""Decide whether an iterate is a solution, or shows that there is none.

These checks alone set a status, whatever the method, and they read only the user's problem.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.status import Status
from ctrlopt.solvers.form import Form, Iterate
from ctrlopt.solvers.scaling import Units, curvatures, natural_units, project

_SHARE = 0.01  # of the largest entry's size, which every entry may count as its own
_FAR = 1e8  # times the problem's size: no feasible point, or no optimum, lies nearer


class Residuals(NamedTuple):
    """The relative errors of an iterate."""

    objective: float
    primal: float  # of Kx = z
    dual: float  # of ∇f + K'y = 0
    gap: float  # their first-order effect on the objective

    @property
    def error(self) -> float:
        """The largest, which must be within the tolerance. NaN counts as inf."""
        return max(self[1:]) if np.isfinite(self).all() else np.inf


def _ratio(residual: Array, size: Array) -> float:
    return float(
        np.divide(residual, size, out=np.zeros(len(size)), where=residual != 0).max(initial=0.0)
    )


class Judge:
    """Measures iterates of one problem.

    Attributes
    ----------
    strict : bool
        Whether to leave out the sizes that cancellation hides. That is quicker, and only harsher.
    """

    def __init__(self, form: Form, start: Array, tol: float) -> None:
        self.form, self.start, self.tol, self.strict = form, start, tol, False
        self._curvature: tuple[Array, Array] | None = None

    @cached_property
    def units(self) -> Units:
        """The natural units at the start."""
        return natural_units(self.form, self.start)

    @cached_property
    def _absolute(self) -> Matrix | None:
        return None if isinstance(self.form.K, LinearOperator) else abs(self.form.K)

    def _root_curvature(self, x: Array) -> Array:
        """Return the root of the Hessian's diagonal, from a point near x."""
        known = self._curvature
        if known is None or not (
            self.form.f.constant_hessian
            or np.allclose(x, known[0], rtol=0.01, atol=0.01 * np.abs(x).max())
        ):
            known = self._curvature = x.copy(), np.sqrt(curvatures(self.form.f, x))
        return known[1]

    def present(self, iterate: Iterate) -> Iterate:
        """Return the iterate as it would be handed out: where g acts on x itself, x is z."""
        if self.form.direct and not np.array_equal(x := iterate.z[: self.form.n], iterate.x):
            return iterate._replace(x=x, gradient=None)
        return iterate

    def confirm(self, iterate: Iterate) -> Residuals:
        """Measure an iterate and, if it passes, do so again with a y that is surely a subgradient.

        A method gets y from a difference, which is all rounding error if its step is tiny beside z.
        """
        residuals, (_, z, y, *_) = self.measure(iterate), iterate
        if residuals.error > self.tol or self.strict or not z.any():
            return residuals
        rows = self.units.z
        force = np.abs(y * rows).max() or self.units.size or 1.0
        exact = self.form.pair(z, y, rows**2 * np.abs(z / rows).max() / force)[1]
        return max(residuals, self.measure(iterate._replace(y=exact)), key=lambda r: r.error)

    def measure(self, iterate: Iterate) -> Residuals:
        """Compare each residual with the size of the terms that it is the sum of."""
        form, (x, z, y, gradient, _) = self.form, iterate
        smooth, rough = form.f.value(x), form.value(z)
        if not np.isfinite(smooth):
            return Residuals(np.inf, np.inf, np.inf, np.inf)
        gradient = form.f.gradient(x) if gradient is None else gradient
        Kx, pull = form.forward(x), form.backward(y)
        primal, dual = np.abs(Kx - z), np.abs(gradient + pull)
        primal_size, dual_size = np.abs(Kx) + np.abs(z), np.abs(gradient) + np.abs(pull)
        gap = np.array([dual @ np.abs(x) + primal @ np.abs(y)])
        cost = 10 * (abs(smooth) + abs(rough) + abs(gradient @ x))

        def residuals() -> Residuals:
            return Residuals(
                smooth + rough,
                _ratio(primal, primal_size),
                _ratio(dual, dual_size),
                _ratio(gap, np.array([cost])),
            )

        if self.strict:
            return residuals()
        units, root = self.units, self._root_curvature(x)
        if self._absolute is not None:
            primal_size = self._absolute @ np.abs(x) + np.abs(z)
            dual_size = np.abs(gradient) + self._absolute.T @ np.abs(y)
        dual_size = dual_size + root * np.abs(root * x).max()
        # A solution at zero has no size of its own, so the data lend it a little of theirs.
        floor = 1e-6 * units.size
        primal_size = np.maximum(
            primal_size, units.z * (_SHARE * (primal_size / units.z).max(initial=0.0) + floor)
        )
        dual_size = np.maximum(dual_size, (_SHARE * (dual_size * units.x).max() + floor) / units.x)
        # A penalty that is tiny beside f must still be minimised, so it gets no such allowance.
        if rough == 0:
            cost += _SHARE * (dual_size @ np.abs(x) + primal_size @ np.abs(y)) + floor**2
        return residuals()

    def hopeless(self, earlier: Iterate, later: Iterate, feasible: bool) -> Status | None:
        """Return the status if the change between two iterates shows that there is no solution."""
        if self._separates(later, later.y - earlier.y):
            return Status.INFEASIBLE
        return Status.UNBOUNDED if feasible and self._descends(later, later.x - earlier.x) else None

    def _separates(self, iterate: Iterate, direction: Array) -> bool:
        """Check for a plane that has every nearby Kx on one side, and G's domain on the other."""
        form, units = self.form, self.units
        if not 0 < (length := np.abs(direction * units.z).max(initial=0.0)) < np.inf:
            return False
        size = max(np.abs(iterate.z / units.z).max(), np.abs(iterate.x / units.x).max())
        direction = np.where(np.abs(direction * units.z) > 1e-9 * length, direction / length, 0.0)
        extreme = project(form, iterate.z + _FAR * size * direction * units.z**2, units.z)
        margin = -(direction @ extreme)
        slack = _FAR * size * np.abs(form.backward(direction) * units.x).max()
        # Where rounding hides that plane's tilt, the margin must at least be far above rounding.
        return bool(
            margin > 10 * self.tol * size
            and margin > min(slack, 1e-3 * size if slack < 1e-4 * size else slack)
        )

    def _descends(self, iterate: Iterate, direction: Array) -> bool:
        """Check that the objective still falls, and the rows still fit, very far along a ray."""
        form, units = self.form, self.units
        if not 0 < (length := np.abs(direction / units.x).max()) < np.inf:
            return False
        far = max(100 * _FAR * (units.size or 1.0), 10 * np.abs(iterate.x / units.x).max())
        direction = np.where(np.abs(direction / units.x) > 1e-12 * length, direction / length, 0.0)
        x, v = iterate.x + far * direction, iterate.z + far * form.forward(direction)
        z = project(form, v, units.z)
        if (
            not np.isfinite(form.f.value(x))
            or np.abs((z - v) / units.z).max(initial=0.0) > 1e-9 * far
        ):
            return False
        slopes = form.f.gradient(x) @ direction, (form.value(z) - form.value(iterate.z)) / far
        size = np.abs(form.f.gradient(iterate.x)) @ np.abs(direction) + abs(slopes[1])
        return bool(slopes[0] + slopes[1] < -max(100 * self.tol * size, 1e-9 * units.size))
