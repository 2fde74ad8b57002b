"""Decide whether a candidate is a solution, or shows that there is none."""

from collections.abc import Callable

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.separable import L1
from ctrlopt.problem.status import Status
from ctrlopt.solvers.form import ENDLESS_STEP, Form, Iterate, KKTErrors, is_lasso
from ctrlopt.solvers.judge import tolerances
from ctrlopt.solvers.judge.optimality import Optimality
from ctrlopt.solvers.judge.rays import has_hidden_ray, is_strongly_convex, outside_domain
from ctrlopt.solvers.linear.scaling import NaturalUnits, project


class Judge:
    """Gives the verdicts on one convex problem."""

    def __init__(self, form: Form, tol: float, units: Callable[[], NaturalUnits]) -> None:
        self.form, self.tol, self.units = form, tol, units
        self.optimality = Optimality(form, tol, units)
        # A hidden ray has so small a slope that candidates look stationary. The search for one is
        # costly, so it runs at most twice: when the dual error stalls, and when a candidate passes.
        self._has_ray = self._searched_at_stall = self._searched_at_pass = False
        self._last_dual_error = np.inf

    def present(self, iterate: Iterate) -> Iterate:
        """Return the candidate as it would be handed out: where g acts on x itself, x is z."""
        form, z = self.form, iterate.z
        if form.direct and not np.array_equal(x := z[: form.n], iterate.x):
            iterate = iterate._replace(x=x, gradient=None)
        if not (form.f.constant_hessian and form.rest.shape[0]):
            return iterate
        # If ∇f(x) = 0 and z minimises G, then y = 0 is exact, and any other y is rounding error.
        gradient = form.f.gradient(iterate.x) if iterate.gradient is None else iterate.gradient
        if not gradient.any() and np.array_equal(form.prox(z, np.full(len(z), ENDLESS_STEP)), z):
            iterate = iterate._replace(y=np.zeros(len(z)))
        return iterate._replace(gradient=gradient)

    def errors(self, iterate: Iterate) -> KKTErrors:
        """Return the errors of a candidate. It is a solution if they are within tol."""
        if iterate.quick and is_lasso(self.form):
            errors = self.optimality.measure(iterate, quick=True)
            if errors.largest > self.tol or self._is_l1_subgradient(iterate):
                return errors
        errors = self.optimality.check(iterate)
        if errors.largest <= self.tol and not (self._has_ray or self._searched_at_pass):
            self._searched_at_pass = True
            self._has_ray = has_hidden_ray(self.form, self.units(), iterate)
        # The slope along a ray is its own only term, so its relative error is 1.
        return errors._replace(dual=1.0) if self._has_ray else errors

    def _is_l1_subgradient(self, iterate: Iterate) -> bool:
        g, z, y = self.form.problem.g, iterate.z, iterate.y
        assert isinstance(g, L1)
        return bool(np.where(z == 0, np.abs(y) <= g.weight, y == g.weight * np.sign(z)).all())

    def no_solution(self, earlier: Iterate, later: Iterate, primal_error: float) -> Status | None:
        """Return the status if the change between two candidates shows that there is no solution.

        Far along a ray the rows seem to fit even if they cannot. So the driver accepts UNBOUNDED
        only once it has found a feasible point.
        """
        if self._separates(later, later.y - earlier.y):
            return Status.INFEASIBLE
        if not primal_error <= tolerances.NEARLY_FEASIBLE * self.tol:
            return None
        if not (self._has_ray or self._searched_at_stall):
            dual, previous = self.optimality.measure(later).dual, self._last_dual_error
            self._last_dual_error = dual
            if max(previous / 2, self.tol) < dual <= tolerances.NEARLY_STATIONARY:
                self._searched_at_stall = True
                self._has_ray = has_hidden_ray(self.form, self.units(), later)
        is_unbounded = self._has_ray or self._descends(later, later.x - earlier.x)
        return Status.UNBOUNDED if is_unbounded else None

    def _separates(self, iterate: Iterate, normal: Array) -> bool:
        """Check that normal'z ≤ −margin on the domain of G, and |normal'Kx| < margin for x up to FAR."""
        form, units = self.form, self.units()
        entries = np.abs(normal * units.z)
        if not 0 < (length := entries.max(initial=0.0)) < np.inf:
            return False
        normal = np.where(entries > tolerances.NORMAL_NOISE * length, normal / length, 0.0)
        size = max(np.abs(iterate.z / units.z).max(), np.abs(iterate.x / units.x).max())
        far = tolerances.FAR * size
        margin = -(normal @ project(form, iterate.z + far * normal * units.z**2, units.z))
        tilt = far * np.abs(form.backward(normal) * units.x).max()
        return bool(margin > tolerances.LEAST_SEPARATION * self.tol * size and margin > tilt)

    def _descends(self, iterate: Iterate, ray: Array) -> bool:
        """Check that the objective still falls, and the rows still fit, very far along a ray.

        The rows K·ray must stay in the domain of G. Then the slope of f at RAY_LENGTH, plus the
        slope of G beyond its kinks, must be negative by more than the error of the ray explains.
        """
        form, f, units = self.form, self.form.f, self.units()
        entries, size = np.abs(ray / units.x), np.abs(iterate.x / units.x).max()
        if not 0 < (length := entries.max()) < np.inf:
            return False
        ray = np.where(entries > tolerances.RAY_NOISE * length, ray / length, 0.0)
        far = tolerances.RAY_LENGTH * (units.size or 1.0)
        horizon, noise = tolerances.HORIZON * max(far, size), tolerances.SLOPE_NOISE * units.size
        z, outside = outside_domain(form, units, ray, horizon)
        if outside.any():
            return False
        if f.constant_hessian:
            # From the origin, since a distant iterate's gradient is mostly rounding error.
            gradient = f.gradient(0 * ray)
            increase = abs((f.gradient(far * ray) - gradient) @ ray)
            slope = gradient @ ray + increase
            # With ray'H·ray = increase/far, f falls by (∇f'ray)²/(2·ray'H·ray) along the ray, and by
            # ∇f_i²/(2·H_ii) along one curved variable.
            root = self.optimality.root_curvature(0 * ray)
            alone = np.abs(gradient / root).max(where=root * ray != 0, initial=0.0) ** 2
            if (gradient @ ray) ** 2 * far < tolerances.LEAST_FALL * alone * increase:
                return False
            if self.optimality.linear_costs[gradient * ray != 0].all():
                noise = 0.0
        else:
            x = iterate.x + max(far, tolerances.BEYOND_ITERATE * size) * ray
            if not np.isfinite(f.value(x)):
                return False
            gradient, slope = f.gradient(iterate.x), f.gradient(x) @ ray
        G_slope = form.value(z) / horizon
        terms = np.abs(gradient) @ np.abs(ray) + abs(G_slope)
        share = max(tolerances.SLOPE_OVER_TOL * self.tol, tolerances.LEAST_SLOPE)
        return bool(slope + G_slope < -max(share * terms, noise)) and not is_strongly_convex(f)
