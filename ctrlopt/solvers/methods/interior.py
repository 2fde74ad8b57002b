"""An interior-point phase for a quadratic f and a piecewise linear-quadratic G, with a Newton finish.

Newton's method on the merit function crosses only a few kinks in a step, so on a problem that is
nearly a linear program it takes hundreds. Mehrotra's predictor and corrector ("On the implementation
of a primal-dual interior point method") take about twenty, whatever the number of kinks.

Each hinge has  sign·(z − knot) = excess − slack  and a multiplier in [0, weight]. The complementary
pairs are (slack, multiplier) and, if the weight is finite, (excess, weight − multiplier).
All vectors but x are in natural units.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.solvers.form import Form, Iterate
from ctrlopt.solvers.linear.scaling import NaturalUnits
from ctrlopt.solvers.linear.systems import PenaltySystem, can_factor
from ctrlopt.solvers.linear.work import Meter
from ctrlopt.solvers.methods.hinges import as_hinges, is_piecewise

_REGULARIZATION = 1e-9  # of the variables and the rows, so that LDL' needs no pivoting
_LEAST_SHIFT = 1e-14  # a shift below the rounding error of H leaves it singular
_TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
_NEAR = 1e-8  # a relative gap at which the active rows are usually plain
_RETRY = 1e-2  # the fall of the gap after which a finish that failed is tried again
_JAMMED = 1e-6  # a step this short shows that the iterates are leaving for infinity
_CONVERGED = 1e-17  # a relative gap that rounding error hides
_STEPS, _PATIENCE = 100, 8  # in all, and in a row without halving the gap or the infeasibility
_FINISHING_STEPS = 6  # two find the active rows' solution, and the rest mend a few wrong rows
_FIRST_SHIFT = 1e-6  # keeps the start near x along directions that neither f nor K sees
_MOST_BALANCE = 1e12  # beyond this ratio, the smaller of x and y is rounding error


class _Variables(NamedTuple):
    """An iterate, or a step from one."""

    x: Array
    primal: Array  # the slacks, then the excesses
    dual: Array  # the multipliers, then their distances from the weights
    equality: Array  # the multipliers of the fixed rows


def suits_interior_point(form: Form) -> bool:
    """Return whether f is quadratic, G is made of hinges, and their matrices can be factored."""
    return form.f.constant_hessian and is_piecewise(form) and can_factor(form, np.zeros(form.n))


class _CentralPath:
    """The central path of one problem."""

    def __init__(self, form: Form, units: NaturalUnits, x: Array, meter: Meter) -> None:
        self.form, self.units, self.system = form, units, PenaltySystem(form, units, x, meter)
        self.hinges = as_hinges(form, units.z)
        self.count, self.finite = len(self.hinges.row), len(self.hinges.weight)

    def _rows(self, x: Array) -> Array:
        return self.form.forward(x) / self.units.z

    def _per_row(self, hinges: Array, fixed: Array | float) -> Array:
        total = np.bincount(self.hinges.row, hinges, self.form.rows).astype(float, copy=False)
        total[self.hinges.fixed] += fixed
        return total

    def _stationarity(self, x: Array, y: Array) -> Array:
        return self.form.f.gradient(x) + self.form.backward(y / self.units.z)

    def multipliers(self, point: _Variables) -> Array:
        """Return y."""
        G = self.hinges
        y = G.slope + self._per_row(G.sign * point.dual[: self.count], point.equality)
        return y + G.curvature * self._rows(point.x) if G.curvature.any() else y

    def balance(self, x: Array, y: Array) -> float:
        """Return the ratio of the size of x to that of y."""
        x_size, y_size = np.linalg.norm(x / self.units.x), np.linalg.norm(y)
        ratio = x_size / y_size if x_size and y_size else 1.0
        return float(np.clip(ratio, 1 / _MOST_BALANCE, _MOST_BALANCE))

    def _regularization(self, balance: float) -> tuple[float, float]:
        """Return shifts of x and y with shift·‖x‖ ≪ ‖y‖ and dual_shift·‖y‖ ≪ ‖x‖."""
        shift = max(_REGULARIZATION / max(balance, 1.0), _LEAST_SHIFT)
        return shift, _REGULARIZATION * min(balance, 1.0)

    def start(self, x: Array) -> _Variables:
        """Minimise f plus ½‖z − prox(z₀)‖², and move every pair well inside."""
        form, units, G = self.form, self.units, self.hinges
        z = self._rows(x)
        offset = z - form.prox(z * units.z, units.z**2) / units.z
        solve = self.system.solver(_FIRST_SHIFT, np.ones(form.rows))
        dx, dz = solve(-form.f.gradient(x), offset)
        x, z, y = x + dx, z + dz, offset + dz
        beyond = G.sign * (z[G.row] - G.knot)
        margin = max(np.abs(y).max(), beyond[self.finite :].max(initial=0.0)) or units.size or 1.0
        slack, excess = np.maximum(-beyond, 0) + margin, np.maximum(beyond, 0) + margin
        multiplier = margin**2 / slack
        multiplier[: self.finite] = G.weight / 2
        primal = np.concatenate([slack, excess[: self.finite]])
        return _Variables(x, primal, np.concatenate([multiplier, G.weight / 2]), y[G.fixed])

    def step(self, point: _Variables, y: Array) -> tuple[_Variables, float]:
        """Return the next point, and the share of the Newton step that led to it."""
        G, count, finite = self.hinges, self.count, self.finite
        x, primal, dual, _ = point
        z, (shift, least) = self._rows(x), self._regularization(self.balance(x, y))

        def per_hinge(pairs: Array, sign: float) -> Array:
            total = pairs[:count].copy()
            total[:finite] += sign * pairs[count:]
            return total

        dual_shift = per_hinge(primal / dual, 1) + least
        solve = self.system.solver(shift, G.curvature + self._per_row(1 / dual_shift, 1 / least))
        right, violation = -self._stationarity(x, y), z[G.fixed] - G.level
        beyond = G.sign * (z[G.row] - G.knot)

        def direction(products: Array) -> _Variables:
            """Return the Newton step towards primal·dual = products."""
            aim = beyond + per_hinge(products / dual, -1)
            dx, dz = solve(right, self._per_row(G.sign * aim / dual_shift, violation / least))
            change = (G.sign * dz[G.row] + aim) / dual_shift
            change = np.concatenate([change, -change[:finite]])
            slacks = (products - primal * change) / dual - primal
            return _Variables(dx, slacks, change, (dz[G.fixed] + violation) / least)

        def longest_step(step: _Variables) -> float:
            fastest = -min((step.primal / primal).min(), (step.dual / dual).min())
            return float(_TO_BOUNDARY / max(fastest, _TO_BOUNDARY))

        predictor, gap = direction(np.zeros(len(dual))), float(primal @ dual)
        length = longest_step(predictor)
        predicted = (primal + length * predictor.primal) @ (dual + length * predictor.dual)
        centre = min(float(predicted / gap), 1.0) ** 3 * gap / len(dual)
        corrector = direction(centre - length * predictor.primal * predictor.dual)
        length = longest_step(corrector)
        return _Variables(*(a + length * b for a, b in zip(point, corrector, strict=True))), length

    def candidate(self, x: Array, y: Array) -> Iterate:
        """Return the candidate that (x, y) stands for, whose z has exact zeros and bounds."""
        form, unit = self.form, self.units.z
        return Iterate(x, *form.pair(form.forward(x), y / unit, unit**2))

    def finish(self, x: Array, y: Array) -> Iterator[Iterate]:
        """Yield Newton steps on the rows that (x, y) shows to be active, while they gain.

        The regularization keeps y near its start where it is not unique, and so inside ∂G.
        """
        form, unit, balance = self.form, self.units.z, self.balance(x, y)
        shift, least = self._regularization(balance)
        steps, factored, previous = balance * unit**2, np.zeros(0), np.inf
        for step in range(_FINISHING_STEPS):
            v = (Kx := form.forward(x)) + steps * y / unit
            violation, right = (Kx - form.prox(v, steps)) / unit, -self._stationarity(x, y)
            error = max(np.abs(violation).max() / balance, np.abs(right * self.units.x).max())
            if step > 1 and not error < previous / 2:
                return
            W, previous = form.envelope_hessian(v, steps).diagonal, error
            dual_shift = balance * (1 - W) + least * W
            if not np.array_equal(W, factored):
                solve, factored = self.system.solver(shift, W / dual_shift), W
            dx, dz = solve(right, violation / dual_shift)
            x, y = x + dx, y + (W * dz + violation) / dual_shift
            yield self.candidate(x, y)


def interior_iterates(form: Form, units: NaturalUnits, x: Array, meter: Meter) -> Iterator[Iterate]:
    """Yield candidates until progress stops, as it does if the problem has no solution."""
    path = _CentralPath(form, units, x, meter)
    if not path.count:
        return
    point = path.start(x)
    y, near = path.multipliers(point), _NEAR
    least, infeasibility, idle = np.inf, 1.0, 0  # since the last sign of progress
    for _ in range(_STEPS):
        point, length = path.step(point, y)
        x, y, gap = point.x, path.multipliers(point), float(point.primal @ point.dual)
        if not (length > _JAMMED and np.isfinite(gap)):
            return
        yield path.candidate(x, y)
        size = np.abs(y) @ np.abs(form.forward(x) / units.z) + abs(form.f.gradient(x) @ x)
        if gap <= near * size:
            yield from path.finish(x, y)
            near = _RETRY * gap / size
        # A step removes its share of the residuals. A nearly full one leaves only the gap to fall.
        infeasibility *= 1 - length
        if gap < least / 2 or (infeasibility < 0.5 and length < _TO_BOUNDARY):
            least, infeasibility, idle = min(gap, least), 1.0, 0
        if (idle := idle + 1) > _PATIENCE or gap <= _CONVERGED * size:
            return
