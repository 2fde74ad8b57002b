"""Newton's method on the primal-dual merit function, with a proximal term on x:

    V(x, y) = f(x) + M(Kx + mu·(2λ − y)) + ½ y'·mu·y + ½ (x − centre)'·shift·(x − centre),

where M is the Moreau envelope of G. It is convex in (x, y) jointly, so a line search is safe. Its
minimiser is one step of the proximal method of multipliers from (centre, λ).
"""

from collections.abc import Iterator

import numpy as np

from ctrlopt.problem.arrays import EPS, Array
from ctrlopt.problem.line_search import exact_length
from ctrlopt.solvers.form import Form, KKTErrors, stored
from ctrlopt.solvers.linear.systems import KKTSystem

_FIRST_MU, _FIRST_SHIFT = 1.0, 1e-3  # in natural units, so that the first minimisation is easy
_LEAST_MU, _LEAST_SHIFT = 1e-10, 1e-13  # relative to ‖x‖/‖y‖; less would leave y or x few digits
_MU_RANGE = 1e3  # within this factor of its least, mu has little more to give
_MOST_RATIO = 1e12  # beyond this ratio, the smaller of x and y is rounding error
_INNER_STEPS, _INNER_TOLERANCE = 150, 1e-3  # of ‖∇V‖ at the start; the next round does the rest
_LAST_DIGITS = 1e-14  # of x: a nearly full step that moves it less has converged
_AFTER_SINGULAR = 1e3  # the factor on the shift after a system that could not be factored
_EASY, _HARD = 8, 30  # Newton steps in a minimisation; the count shows whether mu is too small
_SHRINK, _SHRINK_IF_HARD, _GROW = 10, 3, 30  # factors on mu; _GROW undoes more than one _SHRINK
_FAST = 0.01  # if a round leaves this share of the primal error, mu is small enough
_GAIN, _IDLE_ROUNDS = 0.8, 12  # so many rounds that leave more of the least error are a stall


class Merit:
    """V, and a point that descends it."""

    def __init__(self, system: KKTSystem, x: Array, y: Array, mu: Array, shift: Array) -> None:
        self.system, self.mu, self.shift = system, mu, shift
        self.form: Form = system.form
        self.centre, self.estimate = x, y
        self._move_to(x, y)

    def _move_to(self, x: Array, y: Array) -> None:
        self.x, self.y = x, y
        self.f_gradient = self.form.f.gradient(x)
        self.v = self.form.forward(x) + self.mu * (2 * self.estimate - y)
        self.z = self.form.prox(self.v, self.mu)
        self.envelope = (self.v - self.z) / self.mu
        self.smooth = self.f_gradient + self.shift * (x - self.centre)

    def gradient_size(self) -> float:
        """Return the gradient's size, in natural units."""
        units = self.system.units
        in_x = np.linalg.norm((self.smooth + self.form.backward(self.y)) * units.x)
        return float(in_x + np.linalg.norm((self.y - self.envelope) * units.z))

    def step(self) -> float:
        """Take a Newton step with an exact line search, and return its length."""
        form, mu, f = self.form, self.mu, self.form.f
        H, W = stored(f.hessian(self.x)), form.envelope_hessian(self.v, mu)
        a, b = -(self.smooth + form.backward(self.y)), mu * (self.y - self.envelope)
        dx, dy = self.system.solve(H, self.shift, W, mu, 1.0, a, b)
        dv = form.forward(dx) - mu * dy
        start = self.smooth @ dx + (mu * self.y) @ dy
        curvature = (
            (self.shift * dx) @ dx + (mu * dy) @ dy + (dx @ (H @ dx) if f.constant_hessian else 0.0)
        )

        def slope(t: float) -> float:
            v = self.v + t * dv
            total = start + t * curvature + ((v - form.prox(v, mu)) / mu) @ dv
            if f.constant_hessian:
                return float(total)
            x = self.x + t * dx
            if not np.isfinite(f.value(x)):
                return np.inf
            return float(total + (f.gradient(x) - self.f_gradient) @ dx)

        length = exact_length(slope, float(start + self.envelope @ dv))
        if length > 0:
            self._move_to(self.x + length * dx, self.y + length * dy)
        return length


class MeritRounds:
    """The proximal method of multipliers: V is minimised again and again, with mu adapted between."""

    def __init__(self, system: KKTSystem, x: Array, y: Array) -> None:
        self.system, self.units, self.x, self.y = system, system.units, x, y
        self.mu, self.shift, self.steps, self.idle = _FIRST_MU, _FIRST_SHIFT, 0, 0
        self.least_error = self.last_primal = np.inf

    @property
    def stalled(self) -> bool:
        """Whether more rounds are of no use."""
        return self.idle >= _IDLE_ROUNDS

    def minimise(self) -> Iterator[tuple[Merit, bool]]:
        """Yield V after each Newton step of one round, and whether that step was the last."""
        x, unit = self.x, self.units.x
        merit = Merit(self.system, x, self.y, self.mu * self.units.z**2, self.shift / unit**2)
        goal, done, self.steps = _INNER_TOLERANCE * merit.gradient_size(), False, 0
        while not done:
            try:
                length = merit.step()
            except np.linalg.LinAlgError:
                length, self.shift = 0.0, _AFTER_SINGULAR * self.shift
            self.steps, moved = self.steps + 1, np.abs((merit.x - x) / unit).max()
            done = self.steps == _INNER_STEPS or length == 0 or merit.gradient_size() <= goal
            done |= length > 0.5 and moved <= _LAST_DIGITS * np.abs(x / unit).max()
            yield merit, done
        self.x, self.y = merit.x, merit.y

    def adapt(self, errors: KKTErrors) -> None:
        """Choose mu and the shift for the next round, from the errors at the end of the last.

        A smaller mu speeds the multipliers up, but makes each minimisation harder. It also gives
        y = (v − z)/mu a relative rounding error of EPS·ratio/mu, so it grows once that is all the error.
        """
        mu, ratio, error = self.mu, self._ratio(), errors.largest
        if self.steps > _EASY and error < EPS * ratio / mu:
            mu *= _GROW
        elif errors.primal > _FAST * self.last_primal or errors.primal > errors.dual:
            smaller = mu / (_SHRINK if self.steps < _HARD else _SHRINK_IF_HARD)
            mu = max(smaller, min(mu, _LEAST_MU * min(ratio, _MU_RANGE)))
        self.shift = max(self.shift / _SHRINK, min(self.shift, _LEAST_SHIFT / max(ratio, 1.0)))
        promising = error < _GAIN * self.least_error or mu > _MU_RANGE * _LEAST_MU * ratio
        self.mu, self.idle = mu, 0 if promising else self.idle + 1
        self.least_error, self.last_primal = min(self.least_error, error), errors.primal

    def _ratio(self) -> float:
        """Return ‖x‖ over the larger of ‖y‖ and ‖∇f‖, in natural units."""
        units, gradient = self.units, self.system.form.f.gradient(self.x)
        slope = max(np.abs(self.y * units.z).max(initial=0.0), np.abs(gradient * units.x).max())
        distance = np.abs(self.x / units.x).max()
        if not (slope > 0 and distance > 0):
            return 1.0
        return float(np.clip(distance / slope, 1 / _MOST_RATIO, _MOST_RATIO))
