"""The second-order primal-dual method of Dhingra, Khong and Jovanović.

From "A second order primal-dual method for nonsmooth convex composite optimization". Its plain
Newton step (14) is very fast but can cycle, so it is tried first and kept only while it gains. The
merit function then takes over, as in Algorithm 1, and after each of its minimisations plain steps
get another chance to finish.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ctrlopt.problem.arrays import Array, as_scalar
from ctrlopt.solvers.form import Iterate, stored
from ctrlopt.solvers.lasso import is_lasso, working_set_iterates
from ctrlopt.solvers.linear import NewtonSystem, is_operator
from ctrlopt.solvers.merit import Merit
from ctrlopt.solvers.method import Iterates, Method, Run

_FIRST_MU, _FIRST_SHIFT = 1.0, 1e-3  # in natural units
_LEAST = 1e-10  # of both, relative to the balance of x and y
_EPS = float(np.finfo(float).eps)
_INNER_STEPS, _IDLE_ROUNDS = 150, 12


class Plain:
    """Newton's method on the gradient of the proximal augmented Lagrangian, for a fixed mu."""

    def __init__(self, run: Run, mu: float | None = None, regularization: float = 1e-12) -> None:
        self.form, self.units = run.form, run.judge.units
        self.mu = self.units.z**2 if mu is None else np.full(run.form.rows, mu)
        self.system, self.regularization = NewtonSystem(run.form, self.units), regularization

    def iterate(self, x: Array, y: Array, gradient: Array | None = None) -> Iterate:
        """Return the candidate that (x, y) stands for."""
        return Iterate(x, *self.form.pair(self.form.forward(x), y, self.mu), gradient)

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
        # Conjugate gradients cannot cope with a pinned row that has no give at all.
        give = 1e-4 if is_operator(H, W, form.rest) else self.regularization
        a, b = -(form.f.gradient(x) + form.backward(y)), form.prox(v, mu) - Kx
        a = a if noise is None else a - noise
        return self.system.solve(H, self.regularization / self.units.x**2, W, mu, give - 1, a, b)


def _plain_steps(
    run: Run, plain: Plain, x: Array, y: Array, patience: int
) -> Iterator[tuple[Iterate, Array]]:
    """Yield full steps with their y, until `patience` of them in a row fail to halve ‖∇L‖."""
    best, failures = np.linalg.norm(plain.lagrangian_gradient(x, y)), 0
    while failures <= patience:
        try:
            dx, dy = plain.direction(x, y)
        except np.linalg.LinAlgError:
            return
        x, y = x + dx, y + dy
        size = np.linalg.norm(plain.lagrangian_gradient(x, y))
        if not size < np.inf:
            return
        yield plain.iterate(x, y), y
        best, failures = (size, 0) if size < best / 2 else (best, failures + 1)


def _balance(run: Run, x: Array, y: Array) -> float:
    """Return the ratio of a displacement to a force at this point, in natural units."""
    units = run.judge.units
    force = max(
        np.abs(y * units.z).max(initial=0.0), np.abs(run.form.f.gradient(x) * units.x).max()
    )
    distance = np.abs(x / units.x).max()
    return float(np.clip(distance / force, 1e-12, 1e12)) if force > 0 and distance > 0 else 1.0


@dataclass(frozen=True)
class Newton(Method):
    """The second-order primal-dual method, with an adaptive mu. It fits every convex problem."""

    max_iter, finishes = 3000, True

    def prepare(self, run: Run) -> None:
        run.judge.strict = is_lasso(run.form)

    def iterates(self, run: Run) -> Iterates:
        x, y = run.x, run.y
        if is_lasso(run.form):
            for iterate in working_set_iterates(run):
                x, y = iterate.x, iterate.y
                yield iterate
            run.judge.strict = False
            yield Iterate(x, x, y)
        judge, units = run.judge, run.judge.units
        plain = Plain(run)
        for iterate, _ in _plain_steps(run, plain, x, y, patience=1):
            yield iterate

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
            for finish, _ in _plain_steps(run, plain, x, y, patience=0):
                yield finish

            # A stiffer penalty speeds the multipliers up, but makes each minimisation harder.
            # It also magnifies rounding error in y, and gives way once that is all that is left.
            if steps > 8 and residuals.error < _EPS * balance / mu:
                mu *= 30
            elif residuals.primal > 0.01 * previous or residuals.primal > residuals.dual:
                mu = max(mu / (10 if steps < 30 else 3), min(mu, _LEAST * min(balance, 1e3)))
            shift = max(shift / 10, min(shift, 1e-3 * _LEAST / max(balance, 1.0)))
            previous = residuals.primal
            idle = 0 if residuals.error < 0.8 * least or mu > 1e3 * _LEAST * balance else idle + 1
            least = min(least, residuals.error)
        return None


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
        plain, x, y = Plain(run, self.mu), run.x, run.y
        size = np.linalg.norm(plain.lagrangian_gradient(x, y))
        while True:
            try:
                dx, dy = plain.direction(x, y)
            except np.linalg.LinAlgError:
                return None
            for length in 0.5 ** np.arange(40):
                trial = np.linalg.norm(plain.lagrangian_gradient(x + length * dx, y + length * dy))
                if trial < (1 - 1e-4 * length) * size:
                    break
            else:
                return None
            x, y, size = x + length * dx, y + length * dy, trial
            yield plain.iterate(x, y)
