"""Prox-CMO as a solver: the one method for a nonlinear h or a nonconvex g."""

from dataclasses import dataclass
from itertools import islice

import control as ct
import numpy as np

from ctrlopt.algorithms.cmo.closed_loop import ProxCMO
from ctrlopt.algorithms.cmo.controllers import PI, DynamicAlpha, StaticAlpha
from ctrlopt.algorithms.cmo.laws import PIPGD, DynamicProxCMO
from ctrlopt.algorithms.cmo.plant import MultiplierPlant
from ctrlopt.algorithms.integration import Escape, quiet, steps
from ctrlopt.problem.arrays import Array
from ctrlopt.problem.constraints import Nonlinear
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.sets import Set
from ctrlopt.problem.status import Status
from ctrlopt.solvers.form import Iterate, stored
from ctrlopt.solvers.linear.scaling import curvatures, random_direction, squares
from ctrlopt.solvers.methods.method import Iterates, Method, Run

_RTOL = 1e-4, 1e-3  # of the integrator, on convex problems and on others
_STRIDE = 25  # steps of the integrator in one iteration
_MOST_RESTS = 3  # short of a solution, before automatic gains give up
_WINDUP = 1e10  # Σ|λ_i|·‖∇²h_i‖ over the curvature of f; beyond it, f no longer steers x
_SLOW = 0.1  # the multipliers' speed, as a share of that of x
_DIFFERENCE = 1e-4  # of x: the step for the Hessians of h, whose norms are needed only roughly
_FEASIBILITY_GAIN = (
    300  # divides the gain on a nonconvex set, since a high one traps x far from h = 0
)
_FIRST_SPAN = 4  # iterations before the gains for a nonlinear h are chosen anew; it then doubles
_BRIEF, _ENDLESS = 1e-3, 1e20  # of the fastest time constant, and of that: the start and the end


def _hessian_norms(h: Nonlinear, x: Array, length: float) -> Array:
    """Estimate the norm of each equation's Hessian, from one difference."""
    d, step = random_direction(len(x)), _DIFFERENCE * (np.abs(x).max() or length or 1.0)
    change = np.linalg.norm(h.jacobian(x + step * d) - h.jacobian(x), axis=1) / step
    return np.asarray(np.nan_to_num(change, posinf=0.0))


def _anti_windup(run: Run, problem: Problem, at: Iterate) -> Iterate:
    """Drop multipliers that have wound up, as they do where h cannot be lessened locally."""
    if not isinstance(h := problem.h, Nonlinear):
        return at
    weighted = np.abs(at.y[run.form.split :]) @ _hessian_norms(h, at.x, 1.0)
    return at._replace(y=0 * at.y) if weighted > _WINDUP * _curvature(run, problem, at.x) else at


def _curvature(run: Run, problem: Problem, x: Array) -> float:
    return float(curvatures(problem.f, x).mean() or np.mean(run.units.x**-2))


def _automatic(run: Run, problem: Problem, kind: type[ProxCMO], at: Iterate) -> ProxCMO:
    """Return consistent gains, scaled to the problem near a point and to each of its equations.

    With k1 = 0 the dynamic law is descent and ascent on an augmented Lagrangian, which converges on
    a convex problem for any positive gains. Slow multipliers keep it from oscillating.
    """
    f, g, h, x = problem.f, problem.g, problem.h, at.x
    curvature = _curvature(run, problem, x)
    # The curvature of each h_i²/2, which kp multiplies.
    slopes = np.zeros(0) if h is None else squares(stored(h.jacobian(x)), np.ones(len(x)))
    if isinstance(h, Nonlinear):
        norms = _hessian_norms(h, x, float(np.abs(f.gradient(x)).max()) / curvature)
        slopes = slopes + np.abs(h.value(x)) * norms
        # The penalty must outweigh the Lagrangian's negative curvature.
        curvature += float(np.abs(at.y[run.form.split :]) @ norms)
    kp = curvature / np.where(slopes > 0, slopes, 1.0)
    speed = _SLOW * curvature
    if kind is PIPGD:
        step = 1 / max(f.L or 0.0, curvature)
        return ProxCMO(MultiplierPlant(step, step), StaticAlpha(), _pi(kp, speed * step * kp))
    if g is None:
        return ProxCMO(MultiplierPlant(), None, _pi(kp, speed * kp))
    if not (g.convex or f.gradient(x).any()):
        curvature /= _FEASIBILITY_GAIN
    alpha = DynamicAlpha(0.0, None, _SLOW * curvature)
    return ProxCMO(MultiplierPlant(1 / curvature), alpha, _pi(kp, speed * kp))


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

    def iterates(self, run: Run) -> Iterates:
        problem = run.problem
        at = Iterate(run.x, run.y, run.y)
        if not isinstance(loop := self.loop, type):
            run.hint = loop.warn_of_bias(problem)
            if isinstance(pi := loop.multiplier, PI) and pi.ki and problem.h is not None:
                # With λ − kp·h(x) as the state, the jumps of dx/dt do not reach the controller.
                loop = ProxCMO(loop.plant, loop.alpha, ct.ss(0, pi.ki, 1, pi.kp))
            return (yield from _follow(run, problem, loop, at))
        # Gains that suit one point of a nonlinear h do not suit the next, so they are chosen anew,
        # ever more rarely. A fresh integrator also finishes what a stalled one could not.
        span, rests = _FIRST_SPAN if isinstance(problem.h, Nonlinear) else np.inf, 0
        while rests < _MOST_RESTS:
            at = _anti_windup(run, problem, at)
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

    def candidate(w: Array) -> Iterate:
        signals, x, mu = read(w), w[:n], loop.plant.mu or 1.0
        if problem.g is None:
            return Iterate(x, form.b, signals.multiplier, milestone=True)
        z = problem.g.prox(v := x + mu * signals.alpha, mu)
        y = np.r_[(v - z) / mu, signals.multiplier]
        # Where f is level at a point of a set, feasibility alone makes that point stationary.
        level = isinstance(problem.g, Set) and not problem.f.gradient(z).any()
        return Iterate(x, np.r_[z, form.b], 0 * y if level else y, milestone=not level)

    brief = _BRIEF * float(run.units.x.min() ** 2)
    course = steps(dynamics, state, (0.0, _ENDLESS * brief), brief, None)
    while True:
        try:
            with quiet():
                taken = [solver.y for solver in islice(course, _STRIDE)]
        except Escape as escape:
            return None if escape.args else Status.DIVERGED
        if not taken:
            return None
        yield candidate(taken[-1])
