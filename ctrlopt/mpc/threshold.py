"""The ℓ1 weight at which a controller stops acting."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctrlopt.mpc.design import Design
from ctrlopt.mpc.runner import Runner
from ctrlopt.problem.arrays import as_signal, as_vector
from ctrlopt.problem.status import Status


def l1_max(design: Design, x: Any, x_ref: Any, u_ref: Any, u_prev: Any, disturbance: Any) -> float:
    """Return the least scalar weight for which u = u_ref is optimal.

    That is the largest slope of the rest of the cost at u_ref, in a direction that the input bounds
    allow. If a row sits on a kink there, its dual is open and this is only an upper bound, which
    bisection with the solver then tightens.
    """
    nx, nu = design.plant.B.shape
    x = as_vector("x", x, nx)
    signals = (
        x,
        None if x_ref is None else as_signal("x_ref", x_ref, nx),
        u_ref,
        u_prev,
        disturbance,
    )

    def runner_for(weight: float) -> Runner:
        return Runner(replace(design, l1=np.full((1, nu), weight), max_iter=None))

    runner = runner_for(1.0)
    runner.load(*signals)
    horizon = runner.horizon
    point, terms, n = horizon.point, horizon.terms, horizon.n
    horizon.inputs[:] = horizon.u_ref
    horizon.recurse()
    value, play = point.value, 0.01 * point.allowance
    above, below = value > terms.upper + play, value < terms.lower - play
    if ((above | below) & (terms.penalty == np.inf)).any():
        return np.inf
    slope = terms.weight * np.sign(value - terms.center)
    slope[above] += terms.penalty[above]
    slope[below] -= terms.penalty[below]
    point.dual[n:] = slope[n:]
    horizon.recurse()

    at_lower, at_upper = value <= terms.lower + play, value >= terms.upper - play
    pulls = np.r_[point.gradient[~at_lower[:n]], -point.gradient[~at_upper[:n]]]
    high = abs(float(pulls.max(initial=0.0))) * (1 + 1e-12)  # rounding must not leave it too small
    if not np.isfinite(high):
        return np.inf
    kinked = ((at_lower | at_upper) & ~above & ~below) | ((terms.weight > 0) & (value == 0))
    if high == 0 or not kinked[n:].any():
        return high

    def rests(weight: float) -> bool:
        plan = runner_for(weight).solve(*signals)
        return plan.status == Status.SOLVED and np.array_equal(plan.inputs, horizon.u_ref.T)

    low = 1e-12 * high
    if rests(low):
        return 0.0
    while high - low > 1e-9 * high:
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if rests(middle) else (middle, high)
    return high
