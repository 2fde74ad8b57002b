"""Prox-CMO as a solver: the one method for a nonlinear h or a nonconvex g."""

import copy
from dataclasses import dataclass
from itertools import islice

import control as ct
import numpy as np

from ctrlopt.algorithms.cmo.closed_loop import ProxCMO
from ctrlopt.algorithms.cmo.controllers import PI, DynamicAlpha, StaticAlpha
from ctrlopt.algorithms.cmo.laws import PIPGD, DynamicProxCMO
from ctrlopt.algorithms.cmo.plant import MultiplierPlant
from ctrlopt.algorithms.integration import Escape, quiet, steps
from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array
from ctrlopt.problem.constraints import Affine, Nonlinear
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.sets import Set
from ctrlopt.problem.status import Status
from ctrlopt.solvers.form import Form, Iterate, stored
from ctrlopt.solvers.method import Iterates, Method, Run
from ctrlopt.solvers.scaling import curvatures, squares
from ctrlopt.solvers.verdicts import Judge, Residuals

_RTOL = 1e-4, 1e-3  # of the integrator, on convex problems and on others
_STRIDE = 25  # steps of the integrator in one iteration
_MOST_RESTS = 3  # short of a solution, before automatic gains give up
_WOUND = 1e10  # the multipliers' curvature, as a multiple of that of f
_SLOW = 0.1  # the multipliers' speed, as a share of that of x


def _direction(size: int) -> Array:
    return np.asarray(np.random.default_rng(0).choice([-1.0, 1.0], size) / np.sqrt(size))


def _tangent(problem: Problem, x: Array) -> Problem | None:
    """Return the problem with h linearised at x, or None if h is not finite there."""
    if not isinstance(h := problem.h, Nonlinear):
        return problem
    value, J = h.value(x), h.jacobian(x)
    if not (np.isfinite(value).all() and np.isfinite(J).all() and np.abs(x).max() < 1e100):
        return None
    if (faint := (J != 0) & (np.abs(J) < 1e-12 * np.abs(J).max(axis=1, keepdims=True))).any():
        # A slope that vanishes within rounding of x is zero. It must not set its variable's unit.
        blur = np.abs(h.jacobian(x + 1e-12 * np.abs(x).max() * _direction(len(x))) - J)
        J = np.where(faint & (np.abs(J) <= blur), 0.0, J)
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
        # A ray of the linearised problem says nothing about the problem itself.
        return judge.measure_twice(iterate) if convex else judge.measure(iterate)

    def hopeless(self, earlier: Iterate, later: Iterate, feasible: bool) -> Status | None:
        return None


def _bends(h: Nonlinear, x: Array, length: float) -> Array:
    """Estimate the norm of each equation's Hessian, from one difference."""
    d, step = _direction(len(x)), 1e-4 * (np.abs(x).max() or length or 1.0)
    change = np.linalg.norm(h.jacobian(x + step * d) - h.jacobian(x), axis=1) / step
    return np.asarray(np.nan_to_num(change, posinf=0.0))


def _unwound(run: Run, problem: Problem, at: Iterate) -> Iterate:
    """Drop multipliers that have wound up, as they do where h cannot be lessened locally."""
    if not isinstance(h := problem.h, Nonlinear):
        return at
    bend = np.abs(at.y[run.form.split :]) @ _bends(h, at.x, 1.0)
    return at._replace(y=0 * at.y) if bend > _WOUND * _stiffness(run, problem, at.x) else at


def _stiffness(run: Run, problem: Problem, x: Array) -> float:
    return float(curvatures(problem.f, x).mean() or np.mean(run.judge.units.x**-2))


def _automatic(run: Run, problem: Problem, kind: type[ProxCMO], at: Iterate) -> ProxCMO:
    """Return consistent gains, scaled to the problem near a point and to each of its equations.

    With k1 = 0 the dynamic law is descent and ascent on an augmented Lagrangian, which converges on
    a convex problem for any positive gains. Slow multipliers keep it from oscillating.
    """
    f, g, h, x = problem.f, problem.g, problem.h, at.x
    stiffness = _stiffness(run, problem, x)
    # The curvature of each h_i²/2, which kp multiplies.
    slopes = np.zeros(0) if h is None else squares(stored(h.jacobian(x)), np.ones(len(x)))
    if isinstance(h, Nonlinear):
        bends = _bends(h, x, float(np.abs(f.gradient(x)).max()) / stiffness)
        slopes = slopes + np.abs(h.value(x)) * bends
        # The penalty must outweigh the Lagrangian's negative curvature.
        stiffness += float(np.abs(at.y[run.form.split :]) @ bends)
    kp = stiffness / np.where(slopes > 0, slopes, 1.0)
    speed = _SLOW * stiffness
    if kind is PIPGD:
        step = 1 / max(f.L or 0.0, stiffness)
        return ProxCMO(MultiplierPlant(step, step), StaticAlpha(), _pi(kp, speed * step * kp))
    if g is None:
        return ProxCMO(MultiplierPlant(), None, _pi(kp, speed * kp))
    if not (g.convex or f.gradient(x).any()):
        stiffness /= 300  # in a search for a feasible point, a strong pull to the set traps x
    alpha = DynamicAlpha(0.0, None, _SLOW * stiffness)
    return ProxCMO(MultiplierPlant(1 / stiffness), alpha, _pi(kp, speed * kp))


def _pi(kp: Array, ki: Array) -> ct.StateSpace | None:
    """Return PI control of each equation, with a state in units that do not depend on its scale."""
    if not len(kp):
        return None
    root = np.sqrt(kp)
    return ct.ss(np.zeros((len(kp), len(kp))), np.diag(ki / root), np.diag(root), np.diag(kp))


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
        problem = getattr(run.judge, "problem", run.form.problem)
        at = Iterate(run.x, run.y, run.y)
        if not isinstance(loop := self.loop, type):
            run.hint = loop.warn_of_bias(problem)
            if isinstance(pi := loop.multiplier, PI) and pi.ki and problem.h is not None:
                # With λ − kp·h(x) as the state, the jumps of dx/dt do not reach the controller.
                loop = ProxCMO(loop.plant, loop.alpha, ct.ss(0, pi.ki, 1, pi.kp))
            return (yield from _follow(run, problem, loop, at))
        # Gains that suit one point of a nonlinear h do not suit the next, so they are chosen anew,
        # ever more rarely. A fresh integrator also finishes what a stalled one could not.
        span, rests = 4 if isinstance(problem.h, Nonlinear) else np.inf, 0
        while rests < _MOST_RESTS:
            at = _unwound(run, problem, at)
            course, count = _follow(run, problem, _automatic(run, problem, loop, at), at), 0
            try:
                while (count := count + 1) <= span:
                    yield (at := next(course))
                span *= 2
            except StopIteration as end:
                if end.value:
                    return Status.DIVERGED
                rests += 1
        if problem.nonconvexity:
            run.hint = f"{problem.nonconvexity}: try another x0, if there is a feasible point"
        return None


def _follow(run: Run, problem: Problem, loop: ProxCMO, start: Iterate) -> Iterates:
    """Integrate a loop from an iterate."""
    form, n, split = run.form, run.form.n, run.form.split
    multiplier, read = start.y[split:], loop.reader(problem)
    state = loop.rest(start.x, alpha := start.y[:split] if split else np.zeros(n), multiplier)
    # A proportional term must not make λ jump.
    state = loop.rest(start.x, alpha, 2 * multiplier - read(state).multiplier)
    # Only the end of the path matters, and implicit steps settle on it at any tolerance.
    dynamics = loop.equation(problem, state)._replace(rtol=_RTOL[bool(problem.nonconvexity)])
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
