"""What Python can ask of the kernels. One entry for all tasks keeps compilation short."""

from math import inf, sqrt

from ctrlopt.mpc.kernels.condensed.columns import make_columns
from ctrlopt.mpc.kernels.dense import dot, set_scaled
from ctrlopt.mpc.kernels.judge.optimality import measure_data
from ctrlopt.mpc.kernels.judge.tolerances import AIM, FAR_BOUND
from ctrlopt.mpc.kernels.layout import INFEASIBLE, NOT_FINITE, RANGE_SPACE, Workspace
from ctrlopt.mpc.kernels.stagewise.riccati import factor, solve_newton
from ctrlopt.mpc.kernels.staircase import build_stairs
from ctrlopt.mpc.kernels.step import evaluate, load_references, solve
from ctrlopt.mpc.kernels.warm_start import relocate

STEP, SOLVE, EVALUATE, NEW_BOUNDS, ESTIMATE_CONVEXITY, CONDENSE = range(6)
_INVERSE_ITERATIONS = 3  # enough to find the least eigenvalue within a small factor


def _estimate_convexity(work: Workspace) -> None:
    """Find the least eigenvalue of the Hessian plus `riccati.curvature`, in natural units.

    This is inverse iteration from the vector in `work.scratch`. The residuals must be zero.
    """
    n, vector, unit = work.model.n, work.scratch, work.terms.unit
    factor(work.model, work.riccati, work.model.N)
    for _ in range(_INVERSE_ITERATIONS):
        set_scaled(1 / sqrt(dot(vector, vector, n)), vector, vector, n)
        for i in range(n):
            work.riccati.force[i] = vector[i] / unit[i]
        solve_newton(work, work.riccati, work.residuals, work.step, False)
        for i in range(n):
            vector[i] = work.step.value[i] / unit[i]
    work.measures.convexity = 1 / sqrt(dot(vector, vector, n))


def _new_bounds(work: Workspace) -> None:
    """Bring up to date what depends on the terms' bounds and weights."""
    model, terms = work.model, work.terms
    for i in range(len(terms.unit)):
        build_stairs(terms, i, i < model.n)
    for j in range(model.nu):
        terms.span[j] = -inf
        for i in range(j, model.n, model.nu):
            terms.span[j] = max(terms.span[j], terms.upper[i] - terms.lower[i])
    # An ℓ1 slope has a rounding error, which moves the inputs as a signal of that size would. So a
    # loop that has settled far below the range of its inputs is at rest to rounding.
    work.measures.least_size = 0.0
    for j in range(model.nu):
        slope = (
            terms.weight[j] + (terms.weight[model.n + j] if model.moves else 0.0)
        ) * terms.unit[j]
        span = terms.span[j] / terms.unit[j]
        if span < FAR_BOUND * slope:
            work.measures.least_size = max(work.measures.least_size, AIM * min(slope, span))
    relocate(work)
    work.progress.references_changed = 1


def run(work: Workspace, task: int) -> int:
    """Do a task. SOLVE returns an outcome. So does STEP, which makes the first input the next u_prev."""
    if task == STEP or task == SOLVE:
        outcome = solve(work)
        if task == STEP and outcome != INFEASIBLE and outcome != NOT_FINITE:
            set_scaled(1.0, work.point.value, work.signals.initial[work.model.nx :], work.model.nu)
        return outcome
    if task == EVALUATE:
        load_references(work)
        measure_data(work)
        evaluate(work)
    elif task == NEW_BOUNDS:
        _new_bounds(work)
    elif task == ESTIMATE_CONVEXITY:
        _estimate_convexity(work)
    else:
        if work.progress.first_method == RANGE_SPACE:
            factor(work.model, work.unconstrained, work.model.N)
        make_columns(work, work.progress.early_columns)
    return 0
