"""Prox-CMO as a solver: the one method for a nonlinear h or a nonconvex g."""

import copy
from dataclasses import dataclass
from itertools import islice

import control as ct
import numpy as np

from ctrlopt.algorithms.cmo.closed_loop import ProxCMO
from ctrlopt.algorithms.cmo.controllers import PI
from ctrlopt.algorithms.cmo.laws import PICMO, PIPGD, DynamicProxCMO
from ctrlopt.algorithms.integration import Escape, quiet, steps
from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array
from ctrlopt.problem.constraints import Affine, Nonlinear
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.sets import Set
from ctrlopt.problem.status import Status
from ctrlopt.solvers.form import Form, Iterate
from ctrlopt.solvers.method import Iterates, Method, Run
from ctrlopt.solvers.scaling import curvatures, squares
from ctrlopt.solvers.verdicts import Judge, Residuals

_RTOL = 1e-4, 1e-3  # of the integrator, on convex problems and on others
_STRIDE = 25  # steps of the integrator in one iteration
_SLOW = 0.1  # the multipliers' speed, as a share of that of x


def _tangent(problem: Problem, x: Array) -> Problem | None:
    """Return the problem with h linearised at x, or None if h is not finite there."""
    if not isinstance(h := problem.h, Nonlinear):
        return problem
    value, J = h.value(x), h.jacobian(x)
    if not (np.isfinite(value).all() and np.isfinite(J).all() and np.abs(x).max() < 1e100):
        return None
    linear = copy.copy(problem)
    linear.h = Affine(J, J @ x - value)
    return linear


class _LocalJudge(Judge):
    """Checks stationarity alone. Without convexity, no drift shows that there is no solution."""

    def __init__(self, problem: Problem, form: Form, start: Array, tol: float) -> None:
        super().__init__(form, start, tol)
        self.problem = problem

    def confirm(self, iterate: Iterate) -> Residuals:
        if (linear := _tangent(self.problem, iterate.x)) is None:
            return Residuals(np.inf, np.inf, np.inf, np.inf)
        judge = Judge(Form(linear), iterate.x, self.tol)
        if isinstance(linear.h, Affine):
            iterate = iterate._replace(z=np.r_[iterate.z[: self.form.split], linear.h.b])
        convex = linear.g is None or linear.g.convex
        return judge.confirm(iterate) if convex else judge.measure(iterate)

    def hopeless(self, earlier: Iterate, later: Iterate, feasible: bool) -> Status | None:
        return None


def _automatic(run: Run, kind: type[ProxCMO]) -> ProxCMO:
    """Return consistent gains, scaled to the problem.

    With k1 = 0 the dynamic law is descent and ascent on an augmented Lagrangian, which converges on
    a convex problem for any positive gains. Slow multipliers keep it from oscillating.
    """
    form = run.form
    stiffness = float(curvatures(form.f, run.x).mean() or np.mean(run.judge.units.x**-2))
    slope = float(squares(form.rest, np.ones(form.n)).mean()) if form.rest.shape[0] else 1.0
    kp = stiffness / (slope or 1.0)
    ki = _SLOW * stiffness * kp
    if kind is PIPGD:
        return PIPGD(step := 1 / (form.f.L or stiffness), kp, ki * step)
    if not form.split:
        return PICMO(kp, ki)
    if not (form.problem.g is None or form.problem.g.convex or form.f.gradient(run.x).any()):
        stiffness /= 30  # in a search for a feasible point, a strong pull to the set traps x
    return DynamicProxCMO(1 / stiffness, k3=_SLOW * stiffness, kp=kp, ki=ki)


@dataclass(frozen=True)
class ControlledMultipliers(Method):
    """A Prox-CMO loop, or its class for automatic gains. An iteration is 25 steps of the integrator."""

    loop: ProxCMO | type[ProxCMO]
    max_iter, needs_convexity = 2000, False

    def misfit(self, problem: Problem) -> str | None:
        loop = DynamicProxCMO(1.0) if isinstance(self.loop, type) else self.loop
        return loop.misfit(problem)

    def begin(self, problem: Problem, x: Array, y: Array, tol: float) -> Run:
        if not problem.nonconvexity:
            return super().begin(problem, x, y, tol)
        if (linear := _tangent(problem, x)) is None:
            raise InputError("h or its jacobian is NaN or infinite at the start; pass another x0")
        return Run(form := Form(linear), _LocalJudge(problem, form, x, tol), x, y)

    def iterates(self, run: Run) -> Iterates:
        form, n, split = run.form, run.form.n, run.form.split
        problem = getattr(run.judge, "problem", form.problem)
        loop = _automatic(run, self.loop) if isinstance(self.loop, type) else self.loop
        run.hint, multiplier = loop.warn_of_bias(problem), run.y[split:]
        if isinstance(pi := loop.multiplier, PI) and pi.ki and problem.h is not None:
            # With λ − kp·h(x) as the state, the jumps of dx/dt do not reach the controller.
            loop = ProxCMO(loop.plant, loop.alpha, ct.ss(0, pi.ki, 1, pi.kp))
            multiplier = multiplier - pi.kp * problem.h.value(run.x)
        state = loop.rest(run.x, run.y[:split] if split else np.zeros(n), multiplier)
        # Only the end of the path matters, and implicit steps settle on it at any tolerance.
        dynamics = loop.equation(problem, state)._replace(rtol=_RTOL[bool(problem.nonconvexity)])
        read = loop.reader(problem)
        b = form.prox(np.zeros(form.rows), np.ones(form.rows))[split:]

        def candidate(w: Array) -> Iterate:
            signals, x, mu = read(w), w[:n], loop.plant.mu or 1.0
            if problem.g is None:
                return Iterate(x, b, signals.multiplier, milestone=True)
            z = problem.g.prox(v := x + mu * signals.alpha, mu)
            y = np.r_[(v - z) / mu, signals.multiplier]
            # Where f is level at a point of a set, feasibility alone makes that point stationary.
            level = isinstance(problem.g, Set) and not problem.f.gradient(z).any()
            return Iterate(x, np.r_[z, b], 0 * y if level else y, milestone=not level)

        brief = 1e-3 * float(run.judge.units.x.min() ** 2)
        course = steps(dynamics, state, (0.0, 1e20 * brief), brief, None)
        while True:
            try:
                with quiet():
                    taken = [solver.y for solver in islice(course, _STRIDE)]
            except Escape as escape:
                return None if escape.args else Status.DIVERGED
            if not taken:
                return None
            yield candidate(taken[-1])
