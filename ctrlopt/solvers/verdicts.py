"""Decide whether an iterate is a solution, or shows that there is none.

These checks alone set a status, whatever the method, and they read only the user's problem.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.status import Status
from ctrlopt.solvers.form import Form, Iterate
from ctrlopt.solvers.rays import HORIZON, ROWS_FIT, has_hidden_ray, is_strongly_convex
from ctrlopt.solvers.scaling import Units, curvatures, project
from ctrlopt.solvers.units import choose_units

_SHARE = 0.01  # of the largest entry's size, which every entry may count as its own
_FAR = 1e8  # times the problem's size: no feasible point, or no optimum, lies nearer
_NEARLY_STATIONARY = 1e-4  # a dual residual that stalls below this may be the slope of a ray
_NOISE = 1e-14  # of the largest cost
_MOST_RESIDUAL, _MOST_GAP = 1e-4, 1e-6  # of the data's size: all that cancellation can excuse


class Residuals(NamedTuple):
    """The relative errors of an iterate."""

    objective: float
    primal: float  # of Kx = z
    dual: float  # of ∇f + K'y = 0
    gap: float  # their first-order effect on the objective

    @property
    def error(self) -> float:
        """The largest, which must be within the tolerance. NaN counts as inf."""
        return max(self[1:]) if all(map(math.isfinite, self)) else np.inf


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
    home : array or None
        A second point at which to take units, in case the start is far from everything.
    """

    def __init__(self, form: Form, start: Array, tol: float, home: Array | None = None) -> None:
        self.form, self.start, self.tol, self.strict = form, start, tol, False
        self.home = home
        self._curvature: tuple[Array, Array] | None = None
        self._ray: bool | None = None  # whether there is a hidden one, once that was looked into
        self._last_dual: float | None = np.inf  # None once a stall has been looked into

    @cached_property
    def units(self) -> Units:
        """The natural units."""
        return choose_units(self.form, self.start, self.home)

    @cached_property
    def _absolute(self) -> Matrix | None:
        return None if isinstance(self.form.K, LinearOperator) else abs(self.form.K)

    @cached_property
    def _linear_costs(self) -> NDArray[np.bool_]:
        """Which variables of a quadratic f have no curvature, and a cost above rounding error."""
        costs = np.abs(self.form.f.gradient(origin := np.zeros(self.form.n)))
        return np.asarray((self._root_curvature(origin) == 0) & (costs > _NOISE * costs.max()))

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
        form, z = self.form, iterate.z
        if form.direct and not np.array_equal(x := z[: form.n], iterate.x):
            iterate = iterate._replace(x=x, gradient=None)
        if not (form.f.constant_hessian and form.rest.shape[0]):
            return iterate
        # In a search for a feasible point, y is all rounding error, and zero is its exact value.
        gradient = form.f.gradient(iterate.x) if iterate.gradient is None else iterate.gradient
        level = not gradient.any() and np.array_equal(form.prox(z, np.full(len(z), 1e100)), z)
        return iterate._replace(y=np.zeros(len(z)) if level else iterate.y, gradient=gradient)

    def confirm(self, iterate: Iterate) -> Residuals:
        """Measure an iterate. One that passes fails after all if the objective falls along a ray."""
        residuals = self.measure_twice(iterate)
        if residuals.error <= self.tol and self._ray is None:
            self._ray = has_hidden_ray(self.form, self.units, iterate) if not self.strict else None
        # Along the ray, the slope has no terms to cancel against.
        return residuals._replace(dual=1.0) if self._ray else residuals

    def measure_twice(self, iterate: Iterate) -> Residuals:
        """Measure an iterate and, if it passes, do so again with a y that is surely a subgradient.

        A method gets y from a difference, which is all rounding error if its step is tiny beside z.
        """
        residuals, (_, z, y, *_) = self.measure(iterate), iterate
        if residuals.error > self.tol or self.strict or not z.any():
            return residuals
        rows = self.units.z
        distance = np.abs(z / rows).max()
        force = np.abs(y * rows).max() or abs(self.form.value(z)) / distance or self.units.size
        exact = self.form.pair(z, y, rows**2 * distance / (force or 1.0))[1]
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

        def residuals(gaps: Array, costs: Array) -> Residuals:
            return Residuals(
                smooth + rough,
                _ratio(primal, primal_size),
                _ratio(dual, dual_size),
                _ratio(gaps, costs),
            )

        if self.strict:
            return residuals(gap, np.array([cost]))
        units, root = self.units, self._root_curvature(x)
        most = max(_MOST_RESIDUAL / self.tol, 1.0)
        # Multipliers of dependent rows can grow without limit and cancel, so they count only up to
        # a multiple of the slopes of f and G.
        slope = abs(rough) / (np.abs(z / units.z).max(initial=0.0) + units.size or 1.0)
        slope = max(slope, units.size, np.abs(gradient * units.x).max())
        y_size = np.minimum(np.abs(y), most * slope / units.z)
        if self._absolute is not None:
            primal_size = self._absolute @ np.abs(x) + np.abs(z)
            dual_size = np.abs(gradient) + self._absolute.T @ y_size
        # Far enough along a ray, the terms that cancel dwarf any residual. So they count only up to
        # a multiple of the sizes that do not grow along it.
        force = max(units.size, (dual_size * units.x).max())
        dual_size = dual_size + np.minimum(root * np.abs(root * x).max(), most * force / units.x)
        # A solution at zero has no size of its own, so the data lend it a little of theirs.
        floor = 1e-6 * units.size
        primal_size = np.maximum(
            primal_size, units.z * (_SHARE * (primal_size / units.z).max(initial=0.0) + floor)
        )
        lent = (_SHARE * (dual_size * units.x).max() + floor) / units.x
        if form.f.constant_hessian:
            # A variable whose curvature was taken for none may have far too small a unit.
            lent = np.minimum(lent, most * force * root, out=lent, where=root > 0)
            # Without curvature even a slight cost drives a variable to its bound, or without end.
            lent = np.minimum(lent, most * np.abs(gradient), out=lent, where=self._linear_costs)
        dual_size = np.maximum(dual_size, lent)
        # A penalty that is tiny beside f must still be minimised, so it gets no such allowance.
        if rough == 0:
            cost += _SHARE * (dual_size @ np.abs(x) + primal_size @ y_size) + floor**2
        reach = max(units.size, np.abs(z / units.z).max(where=y != 0, initial=0.0))
        primal_size = np.minimum(primal_size, 2 * np.abs(z) + most * reach * units.z)
        duality = abs((gradient + pull) @ x + (z - Kx) @ y)
        terms = abs(smooth) + abs(rough) + np.abs(gradient) @ np.abs(x) + y_size @ np.abs(z)
        ample = (terms + units.size**2) * max(_MOST_GAP / self.tol, 1.0)
        return residuals(np.append(gap, duality), np.array([cost, ample]))

    def hopeless(self, earlier: Iterate, later: Iterate, feasible: bool) -> Status | None:
        """Return the status if the change between two iterates shows that there is no solution.

        Far along a ray the rows seem to fit even if they cannot, so unbounded needs a second opinion.
        """
        if self._separates(later, later.y - earlier.y):
            return Status.INFEASIBLE
        if feasible and self._last_dual is not None:
            previous, self._last_dual = self._last_dual, (dual := self.measure(later).dual)
            if max(previous / 2, self.tol) < dual <= _NEARLY_STATIONARY:
                self._last_dual = None
                self._ray = self._ray or has_hidden_ray(self.form, self.units, later) or None
        falls = feasible and (self._ray or self._descends(later, later.x - earlier.x))
        return Status.UNBOUNDED if falls else None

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
        direction = np.where(np.abs(direction / units.x) > 1e-12 * length, direction / length, 0.0)
        f, far, noise = form.f, 100 * _FAR * (units.size or 1.0), 1e-9 * units.size
        # G's final slope and domain are read beyond all its kinks and walls.
        horizon = HORIZON * max(far, np.abs(iterate.x / units.x).max())
        z = project(form, v := horizon * form.forward(direction), units.z)
        if np.abs((z - v) / units.z).max(initial=0.0) > ROWS_FIT * horizon:
            return False
        if f.constant_hessian:
            # From the origin, since a distant iterate's gradient is mostly rounding error.
            near = f.gradient(0 * direction)
            bend = abs((f.gradient(far * direction) - near) @ direction)
            slope = near @ direction + bend
            # A curved variable may have its least far out. The ray must fall well below that.
            root = self._root_curvature(0 * direction)
            depth = np.abs(near / root).max(where=root * direction != 0, initial=0.0)
            if (near @ direction) ** 2 * far < 1e4 * depth**2 * bend:
                return False
            if self._linear_costs[near * direction != 0].all():
                noise = 0.0
        else:
            x = iterate.x + max(far, 10 * np.abs(iterate.x / units.x).max()) * direction
            if not np.isfinite(f.value(x)):
                return False
            near, slope = f.gradient(iterate.x), f.gradient(x) @ direction
        rise = form.value(z) / horizon
        size = np.abs(near) @ np.abs(direction) + abs(rise)
        falls = slope + rise < -max(100 * self.tol * size, 1e-6 * size, noise)
        return bool(falls) and not is_strongly_convex(f)
