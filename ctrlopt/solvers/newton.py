"""The second-order primal-dual method of Dhingra, Khong and Jovanović.

From "A second order primal-dual method for nonsmooth convex composite optimization". Its plain
Newton step (14) is very fast but can cycle, so it is tried first and kept only while it gains. An
interior-point phase follows where it suits. The merit function then takes over, as in Algorithm 1: it
alone shows that a problem has no solution. After each of its minimisations plain steps get another
chance to finish.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ctrlopt.problem.arrays import EPS, Array, as_scalar
from ctrlopt.solvers.form import Iterate, stored
from ctrlopt.solvers.interior import interior_iterates, suits_interior_point
from ctrlopt.solvers.linear import NewtonSystem, is_operator
from ctrlopt.solvers.merit import Merit
from ctrlopt.solvers.method import Iterates, Method, Run
from ctrlopt.solvers.work import Meter

_FIRST_MU, _FIRST_SHIFT = 1.0, 1e-3  # in natural units
_LEAST = 1e-10  # of both, relative to the balance of x and y
_INNER_STEPS, _IDLE_ROUNDS = 150, 12
_MOST_HALVINGS = 40  # a shorter step changes ‖∇L‖ by little more than rounding
_LAST_DIGITS = 64 * EPS  # a y that is not unique may end on the edge of ∂G, give or take this share
_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
_HALVINGS = 20  # in the default method: a very short step may cross the kinks that pin the start
_SHORT, _SHORT_FAILURES = (
    1 / 16,
    3,
)  # a shorter step gains so little that it counts as several failures
# The failures to halve ‖∇L‖ after which the next phase is likely to be quicker. The merit function is
# slower than the interior-point phase, so it waits longer.
_BEFORE_INTERIOR, _BEFORE_MERIT = 6, 12


class Plain:
    """Newton's method on the gradient of the proximal augmented Lagrangian, for a fixed mu."""

    def __init__(self, run: Run, mu: float | None = None, regularization: float = 1e-12) -> None:
        self.form, self.units = run.form, run.judge.units
        self.mu = self.units.z**2 if mu is None else np.full(run.form.rows, mu)
        self.system, self.regularization = NewtonSystem(run.form, self.units), regularization

    def iterate(self, x: Array, y: Array, gradient: Array | None = None) -> Iterate:
        """Return the candidate that (x, y) stands for."""
        return Iterate(x, *self.form.pair(self.form.forward(x), y, self.mu), gradient)

    def rounded(self, x: Array, y: Array) -> Iterate:
        """Return the candidate, with zero for each z that only the last digits of y keep from it."""
        iterate = self.iterate(x, y)
        inside = self.iterate(x, (1 - _LAST_DIGITS) * y).z
        return iterate._replace(z=np.where(inside == 0, 0.0, iterate.z))

    def lagrangian_gradient(self, x: Array, y: Array) -> Array:
        """Return ∇L, in natural units; inf outside the domain of f."""
        if not np.isfinite(self.form.f.value(x)):
            return np.array([np.inf])
        envelope = self.iterate(x, y).y
        in_x = self.form.f.gradient(x) + self.form.backward(envelope)
        return np.concatenate([in_x * self.units.x, self.mu * (envelope - y) / self.units.z])

    def direction(self, x: Array, y: Array, noise: Array | None = None) -> tuple[Array, Array]:
        """Solve (14). A little regularization admits dependent rows and a singular Hessian."""
        form, mu, Kx = self.form, self.mu, self.form.forward(x)
        H, v = stored(form.f.hessian(x)), Kx + mu * y
        W = form.stiffness(v, mu)
        # Conjugate gradients cannot cope with a pinned row that has no compliance at all.
        compliance = 1e-4 if is_operator(H, W, form.rest) else self.regularization
        a, b = -(form.f.gradient(x) + form.backward(y)), form.prox(v, mu) - Kx
        a = a if noise is None else a - noise
        return self.system.solve(
            H, self.regularization / self.units.x**2, W, mu, compliance - 1, a, b
        )


def _plain_steps(
    plain: Plain, x: Array, y: Array, halvings: int, patience: float
) -> Iterator[Iterate]:
    """Yield steps that are halved until ‖∇L‖ falls. The shortest is taken even if it does not.

    They stop at that one, or once more than `patience` in a row have failed to halve ‖∇L‖.
    """
    best = size = np.linalg.norm(plain.lagrangian_gradient(x, y))
    failures = 0
    while failures <= patience:
        try:
            dx, dy = plain.direction(x, y)
        except np.linalg.LinAlgError:
            return
        for length in 0.5 ** np.arange(halvings + 1):
            trial = np.linalg.norm(plain.lagrangian_gradient(x + length * dx, y + length * dy))
            if falls := trial < (1 - _SUFFICIENT * length) * size:
                break
        if not trial < np.inf:
            return
        x, y, size = x + length * dx, y + length * dy, trial
        yield plain.rounded(x, y)
        if not falls:
            return
        failures += _SHORT_FAILURES if length < _SHORT else 1
        if size < best / 2:
            best, failures = size, 0


def _balance(run: Run, x: Array, y: Array) -> float:
    """Return the ratio of a displacement to a force at this point, in natural units."""
    units = run.judge.units
    force = max(
        np.abs(y * units.z).max(initial=0.0), np.abs(run.form.f.gradient(x) * units.x).max()
    )
    distance = np.abs(x / units.x).max()
    return float(np.clip(distance / force, 1e-12, 1e12)) if force > 0 and distance > 0 else 1.0


def second_order_iterates(run: Run, x: Array, y: Array, meter: Meter) -> Iterator[Iterate]:
    """Yield plain steps, then interior-point steps if they suit, then the merit function's."""
    plain = Plain(run)
    plain.system.meter = meter
    interior = suits_interior_point(run.form)
    yield from _plain_steps(plain, x, y, _HALVINGS, _BEFORE_INTERIOR if interior else _BEFORE_MERIT)
    if interior and not np.array_equal(x, run.x):
        # Another method's iterate may free far more variables than the solution does. From the
        # run's own start the free set grows instead, and its factors cost less than the next phase's.
        yield from _plain_steps(plain, run.x, run.y, _HALVINGS, _BEFORE_INTERIOR)
    if interior:
        with contextlib.suppress(np.linalg.LinAlgError):
            yield from interior_iterates(run.form, run.units, x, meter)
    yield from _merit_rounds(run, plain, x, y)


def _merit_rounds(run: Run, plain: Plain, x: Array, y: Array) -> Iterator[Iterate]:
    """Minimise the merit function again and again, with mu adapted between, until that is idle."""
    judge, units = run.judge, run.units
    mu, shift, idle = _FIRST_MU, _FIRST_SHIFT, 0
    least = previous = np.inf
    while idle < _IDLE_ROUNDS:
        merit = Merit(plain.system, x, y, mu * units.z**2, shift / units.x**2)
        first = merit.gradient_size()
        for steps in range(1, _INNER_STEPS + 1):
            try:
                length = merit.step()
            except np.linalg.LinAlgError:
                length, shift = 0.0, 1e3 * shift
            moved = np.abs((merit.x - x) / units.x).max()
            done = steps == _INNER_STEPS or length == 0 or merit.gradient_size() <= 1e-3 * first
            done |= length > 0.5 and moved <= 1e-14 * np.abs(x / units.x).max()
            iterate = plain.iterate(merit.x, merit.y, merit.f_gradient)._replace(milestone=done)
            yield iterate
            if done:
                break
        x, y = merit.x, merit.y
        residuals, balance = judge.measure(iterate), _balance(run, x, y)
        yield from _plain_steps(plain, x, y, halvings=0, patience=0)

        # A stiffer penalty speeds the multipliers up, but makes each minimisation harder.
        # It also magnifies rounding error in y, and gives way once that is all that is left.
        if steps > 8 and residuals.error < EPS * balance / mu:
            mu *= 30
        elif residuals.primal > 0.01 * previous or residuals.primal > residuals.dual:
            mu = max(mu / (10 if steps < 30 else 3), min(mu, _LEAST * min(balance, 1e3)))
        shift = max(shift / 10, min(shift, 1e-3 * _LEAST / max(balance, 1.0)))
        previous = residuals.primal
        idle = 0 if residuals.error < 0.8 * least or mu > 1e3 * _LEAST * balance else idle + 1
        least = min(least, residuals.error)


@dataclass(frozen=True)
class FixedNewton(Method):
    """Algorithm 2 of the same paper: steps (14) for one mu, shortened until ‖∇L‖ falls.

    That norm is not convex, so this can stall; it is here to be compared with.

    Parameters
    ----------
    mu : float, optional
        The default is one natural unit for each row.
    """

    mu: float | None = None
    max_iter = 500

    def __post_init__(self) -> None:
        if self.mu is not None:
            as_scalar("mu", self.mu, positive=True)

    def iterates(self, run: Run) -> Iterates:
        yield from _plain_steps(Plain(run, self.mu), run.x, run.y, _MOST_HALVINGS, np.inf)
        return None
