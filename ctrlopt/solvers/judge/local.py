"""The judge of a problem that is not convex: stationarity, with h linearised at each candidate."""

import copy
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.constraints import Affine, Nonlinear
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.status import Status
from ctrlopt.solvers.form import NOT_FINITE, Form, Iterate, KKTErrors
from ctrlopt.solvers.judge.optimality import Optimality
from ctrlopt.solvers.judge.tolerances import JACOBIAN_ROUNDING, OVERFLOW
from ctrlopt.solvers.judge.verdicts import Judge
from ctrlopt.solvers.linear.scaling import NaturalUnits, random_direction
from ctrlopt.solvers.linear.units import choose_units


def linearised(problem: Problem, x: Array) -> Problem | None:
    """Return the problem with h linearised at x, or None if h is not finite there."""
    if not isinstance(h := problem.h, Nonlinear):
        return problem
    value, J = h.value(x), h.jacobian(x)
    if not (np.isfinite(value).all() and np.isfinite(J).all() and np.abs(x).max() < OVERFLOW):
        return None
    tiny = (J != 0) & (np.abs(J) < JACOBIAN_ROUNDING * np.abs(J).max(axis=1, keepdims=True))
    if tiny.any():
        # An entry that vanishes within rounding of x is zero. It must not set its variable's unit.
        nearby = x + JACOBIAN_ROUNDING * np.abs(x).max() * random_direction(len(x))
        J = np.where(tiny & (np.abs(J) <= np.abs(h.jacobian(nearby) - J)), 0.0, J)
    linear = copy.copy(problem)
    linear.h = Affine(J, J @ x - value)
    return linear


class LocalJudge(Judge):
    """It looks for no ray or separating plane: those of a linearisation prove nothing."""

    def __init__(
        self, problem: Problem, form: Form, tol: float, units: Callable[[], NaturalUnits]
    ) -> None:
        super().__init__(form, tol, units)
        self.problem = problem

    def errors(self, iterate: Iterate) -> KKTErrors:
        if (linear := linearised(self.problem, iterate.x)) is None:
            return NOT_FINITE
        form = Form(linear)
        optimality = Optimality(form, self.tol, cache(partial(choose_units, form, iterate.x, None)))
        if isinstance(linear.h, Affine):
            iterate = iterate._replace(z=np.r_[iterate.z[: form.split], linear.h.b])
        convex = linear.g is None or linear.g.convex
        return optimality.check(iterate) if convex else optimality.measure(iterate)

    def no_solution(self, earlier: Iterate, later: Iterate, primal_error: float) -> Status | None:
        return None
