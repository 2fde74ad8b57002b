"""The steps of proximal gradient descent and of ADMM, with no checks between them."""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.line_search import backtrack
from ctrlopt.solvers.form import Form, Iterate
from ctrlopt.solvers.linear.scaling import NaturalUnits
from ctrlopt.solvers.linear.systems import PenaltySystem
from ctrlopt.solvers.linear.work import Meter

_SHORTEST = 2.0**-199  # of the last step; if that is too long, f is not smooth, or not finite
_GROWTH = 1.2  # of a step, where f may have flattened
RELAXATION = 1.6  # of ADMM, within the range 1.5 to 1.8 that is usually best
_SHIFT = 1e-6  # on x, in natural units, so that ADMM's system is definite
FIRST_REVIEW, REVIEW_GROWTH = 10, 1.3  # of the penalty: ever rarer, so that ADMM converges
WORTH_FACTORING = 2.5  # the least change of the penalty that repays a new factorization
_MOST_CHANGE, PENALTY_RANGE = 30.0, 1e6  # at one review, and in all, since the estimate is noisy


def gradient_steps(form: Form, metric: Array, x: Array, accelerated: bool) -> Iterator[Iterate]:
    """Yield ISTA's or FISTA's iterates. The steps are `metric` times a factor found by backtracking.

    FISTA (Beck and Teboulle) drops its momentum when that points uphill, as O'Donoghue and Candès
    propose in "Adaptive restart for accelerated gradient schemes".
    """
    f, v, t, steps = form.f, x, 1.0, metric
    gradient = behind = f.gradient(x)

    def attempt(length: float) -> tuple[Array, Array, Array, Array, Array] | None:
        """Accept a step from v to z if the curvature of f between them is at most 1/step."""
        trial = steps if length == 1 else length * steps
        z = form.prox(ahead := v - trial * gradient, trial)
        if not (f.constant_hessian or np.isfinite(f.value(z))):
            return None
        there, scaled = f.gradient(z), (move := z - v) / trial
        return (
            (trial, ahead, z, there, scaled) if (there - gradient) @ move <= scaled @ move else None
        )

    while found := backtrack(attempt, shortest=_SHORTEST):
        steps, ahead, z, there, scaled = found[1]
        yield Iterate(z, z[: form.rows], ((ahead - z) / steps)[: form.rows], there)

        change = z - x
        following = (1 + sqrt(1 + 4 * t * t)) / 2 if accelerated and scaled @ change > 0 else 1.0
        momentum = (t - 1) / following * (following > 1)
        x, v, t = z, z + momentum * change, following
        if t == 1 or not (f.constant_hessian or np.isfinite(f.value(v))):
            v, t, gradient = z, 1.0, there
            steps = steps if f.constant_hessian else _GROWTH * steps
        else:
            gradient = there + momentum * (there - behind) if f.constant_hessian else f.gradient(v)
        behind = there


def admm_steps(
    form: Form, units: NaturalUnits, x: Array, y: Array, meter: Meter
) -> Iterator[Iterate]:
    """Yield ADMM's iterates for a quadratic f, in natural units.

    The penalty moves towards ‖Δy‖/‖Δz‖ since its last review, which estimates the curvature of G
    along the way that is left. On tiny weights that does far better than balancing the residuals.
    """
    system, norm = PenaltySystem(form, units, x, meter), np.linalg.norm
    slope, penalty, span = form.f.gradient(np.zeros(form.n)), 1.0, float(FIRST_REVIEW)
    z, y = form.pair(form.forward(x), y, units.z**2)
    while True:
        solve = system.solver(_SHIFT * penalty, np.full(form.rows, penalty), refined=False)
        steps, shift, change = units.z**2 / penalty, _SHIFT * penalty / units.x**2, 1.0
        while 1 / WORTH_FACTORING < change < WORTH_FACTORING:
            last_y, last_z = y, z
            for _ in range(int(span)):
                x, Kx = solve(shift * x - slope, (y - z / steps) * units.z)
                Kx = Kx * units.z
                z, y = form.pair(z + RELAXATION * (Kx - z), y, steps)
                yield Iterate(x, z, y)
            dy, dz = norm((y - last_y) * units.z), norm((z - last_z) / units.z)
            change = sqrt(dy / dz / penalty) if dz else np.inf if dy else 1.0
            change = np.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
            change = np.clip(penalty * change, 1 / PENALTY_RANGE, PENALTY_RANGE) / penalty
        penalty, span = penalty * change, REVIEW_GROWTH * span
