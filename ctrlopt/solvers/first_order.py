"""The steps of proximal gradient descent and of ADMM, with no checks between them."""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.solvers.form import Form, Iterate
from ctrlopt.solvers.linear import SpringSystem
from ctrlopt.solvers.scaling import Units
from ctrlopt.solvers.work import Meter

_HALVINGS = 200  # of a step; beyond them f is not smooth, or not finite
_GROWTH = 1.2  # of a step, where f may have flattened
_RELAXATION = 1.6  # of ADMM, within the range 1.5 to 1.8 that is usually best
_SHIFT = 1e-6  # on x, in natural units, so that ADMM's system is definite
_FIRST_REVIEW, _REVIEW_GROWTH = 10, 1.3  # of the penalty: ever rarer, so that ADMM converges
_WORTH_FACTORING = 2.5  # the least change of the penalty
_MOST_CHANGE, _PENALTY_RANGE = 30.0, 1e6  # at one review, and in all


def gradient_steps(form: Form, metric: Array, x: Array, accelerated: bool) -> Iterator[Iterate]:
    """Yield ISTA's or FISTA's iterates. The steps are `metric` times a factor found by backtracking.

    FISTA (Beck and Teboulle) drops its momentum when that points uphill, as O'Donoghue and Candès
    propose in "Adaptive restart for accelerated gradient schemes".
    """
    f, v, t, steps = form.f, x, 1.0, metric
    gradient = behind = f.gradient(x)
    while True:
        for _ in range(_HALVINGS):
            z = form.prox(ahead := v - steps * gradient, steps)
            if f.constant_hessian or np.isfinite(f.value(z)):
                there, move = f.gradient(z), z - v
                if (there - gradient) @ move <= (scaled := move / steps) @ move:
                    break
            steps = steps / 2
        else:
            return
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


def admm_steps(form: Form, units: Units, x: Array, y: Array, meter: Meter) -> Iterator[Iterate]:
    """Yield ADMM's iterates for a quadratic f, in natural units.

    The penalty moves towards ‖Δy‖/‖Δz‖ since its last review, which estimates the curvature of G
    along the way that is left. On tiny weights that does far better than balancing the residuals.
    """
    system, norm = SpringSystem(form, units, x, meter), np.linalg.norm
    slope, penalty, span = form.f.gradient(np.zeros(form.n)), 1.0, float(_FIRST_REVIEW)
    z, y = form.pair(form.forward(x), y, units.z**2)
    while True:
        solve = system.solver(_SHIFT * penalty, np.full(form.rows, penalty), refined=False)
        steps, shift, change = units.z**2 / penalty, _SHIFT * penalty / units.x**2, 1.0
        while 1 / _WORTH_FACTORING < change < _WORTH_FACTORING:
            last_y, last_z = y, z
            for _ in range(int(span)):
                x, Kx = solve(shift * x - slope, (y - z / steps) * units.z)
                Kx = Kx * units.z
                z, y = form.pair(z + _RELAXATION * (Kx - z), y, steps)
                yield Iterate(x, z, y)
            force, distance = norm((y - last_y) * units.z), norm((z - last_z) / units.z)
            change = sqrt(force / distance / penalty) if distance else np.inf if force else 1.0
            change = np.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
            change = np.clip(penalty * change, 1 / _PENALTY_RANGE, _PENALTY_RANGE) / penalty
        penalty, span = penalty * change, _REVIEW_GROWTH * span
