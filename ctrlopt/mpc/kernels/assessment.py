"""Evaluate a point for the stagewise path. One entry for all uses keeps compilation short."""

from ctrlopt.mpc.kernels.compensated import compensated_residuals
from ctrlopt.mpc.kernels.dense import add_scaled
from ctrlopt.mpc.kernels.layout import Model, Point, Residuals, Signals, Terms
from ctrlopt.mpc.kernels.linking import kernel
from ctrlopt.mpc.kernels.optimality import (
    measure,
    measure_inputs,
    optimality_error,
    recursion_error,
)
from ctrlopt.mpc.kernels.staircase import place, snap
from ctrlopt.mpc.kernels.sweeps import read_rows, sweep_backward, sweep_forward
from ctrlopt.mpc.kernels.tolerances import AIM
from ctrlopt.mpc.kernels.warm_start import warm_start

RECURSIONS, RESIDUALS, CHECK, WARM_START, COMPENSATED = range(5)


@kernel
def assess(
    model: Model,
    terms: Terms,
    signals: Signals,
    point: Point,
    residuals: Residuals,
    mode: int,
) -> float:
    """Bring the rows, the gradient and the totals up to date.

    `RECURSIONS` recomputes the states and costates from the inputs and duals. `RESIDUALS` keeps
    them and computes their residuals. `CHECK` puts the point on its pieces first, and returns
    its error. `WARM_START` first moves the last plan on.
    """
    if mode == WARM_START:
        warm_start(terms, point, signals.x)
    if mode == CHECK:
        place(terms, point)
    measure_inputs(model, terms, signals, point)
    if mode == CHECK:
        snap(terms, point, model.moves, signals.u_prev, AIM)
    recurse = mode == RECURSIONS
    sweep_forward(model, signals, point, point.states[1:] if recurse else residuals.defect)
    read_rows(model, signals.u_prev, point.states, point.value)
    out = point.costates if recurse else residuals.mismatch
    sweep_backward(model, signals, terms.center, point, out)
    measure(model, terms, signals, point)
    if not recurse:
        for k in range(len(residuals.defect)):
            add_scaled(-1.0, point.states[k + 1], residuals.defect[k], len(model.A))
            add_scaled(-1.0, point.costates[k + 1], residuals.mismatch[k + 1], len(model.A))
        for i in range(len(point.gradient)):
            residuals.stationarity[i] = point.gradient[i] + point.dual[i]
    if mode == COMPENSATED:
        compensated_residuals(model, signals, terms, point, residuals)
    if mode != CHECK:
        return 0.0
    return max(optimality_error(terms, point), recursion_error(model, point, residuals))
