"""The ℓ1 weight at which a controller stops acting."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctrlopt.mpc.design.specification import Design
from ctrlopt.mpc.kernels.judge.tolerances import AIM, BOUND_TOLERANCE, SOLVE_ROUNDING
from ctrlopt.mpc.kernels.tasks import EVALUATE
from ctrlopt.mpc.solver.runner import Runner
from ctrlopt.problem.status import Status, warn_status


def l1_max(design: Design, x: Any, x_ref: Any, u_ref: Any, u_prev: Any, disturbance: Any) -> float:
    """Return the least scalar weight for which u = u_ref is optimal.

    That is the largest slope of the rest of the cost at u_ref, in a direction that the input bounds
    allow. If a row sits on a kink there, its dual is open and this is only an upper bound, which
    bisection with the solver then tightens.
    """
    signals = (x, x_ref, u_ref, u_prev, disturbance)

    def runner_for(weight: float) -> Runner:
        return Runner(replace(design, l1=np.full((1, design.plant.ninputs), weight), max_iter=None))

    runner = runner_for(1.0)
    runner.load(*signals)
    model, point, terms, n = (
        runner.work.model,
        runner.work.point,
        runner.work.terms,
        runner.work.model.n,
    )
    resting = runner.work.signals.reference[:-1, : model.nu]
    if (resting != resting[model.block_start[model.block]]).any():
        return np.inf  # a held input cannot follow its reference
    point.value[:n] = resting[model.block_start[:-1]].ravel()
    runner.run(EVALUATE)
    value = point.value
    margin = AIM * BOUND_TOLERANCE * np.abs(value)
    margin += AIM * SOLVE_ROUNDING * runner.work.measures.data_size * terms.unit
    above, below = value > terms.upper + margin, value < terms.lower - margin
    if ((above | below) & (terms.penalty == np.inf)).any():
        return np.inf
    slope = terms.weight * np.sign(value - terms.center)
    slope[above] += terms.penalty[above]
    slope[below] -= terms.penalty[below]
    point.dual[n:] = slope[n:]
    runner.run(EVALUATE)

    at_lower, at_upper = value <= terms.lower + margin, value >= terms.upper - margin
    gains = point.gradient / terms.weight[:n]  # a block pays the weight once for each of its steps
    gains = np.r_[gains[~at_lower[:n]], -gains[~at_upper[:n]]]
    high = abs(float(gains.max(initial=0.0))) * (1 + SOLVE_ROUNDING)  # rounded up
    if not np.isfinite(high):
        return np.inf
    kinked = ((at_lower | at_upper) & ~above & ~below) | ((terms.weight > 0) & (value == 0))
    if high == 0 or not kinked[n:].any():
        return high

    statuses: set[Status] = set()

    def rests(weight: float) -> bool:
        plan = runner_for(weight).solve(*signals)
        statuses.add(plan.status)
        return plan.status == Status.SOLVED and np.array_equal(plan.inputs, resting.T)

    low = SOLVE_ROUNDING * high
    if rests(low):
        return 0.0
    while high - low > BOUND_TOLERANCE * high:
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if rests(middle) else (middle, high)
    if statuses != {Status.SOLVED}:
        warn_status(Status.INACCURATE, "a solve failed in the search, so l1_max may be too large")
    return high
