"""The optimality check, which decides that a plan is solved. It asks two questions.

1. Does the point meet the optimality conditions? `optimality_error` and `recursion_error` divide
   each residual by its allowance, so at most 1 passes.
2. Is it near the optimum? Small residuals do not imply that where one weight dwarfs another, since
   the heavy weight sets the allowances. `near_optimum` bounds the distance by convexity, and where
   that bound is too weak, `confirms` compares a measured distance.
"""

from math import inf, sqrt

from ctrlopt.mpc.kernels.dense import absolute_dot, clip
from ctrlopt.mpc.kernels.hints import inlined
from ctrlopt.mpc.kernels.judge.tolerances import (
    AIM,
    BOUND_TOLERANCE,
    COST_TOLERANCE,
    DISTANCE_TOLERANCE,
    DYNAMICS_TOLERANCE,
    EPS,
    LEAST_GAIN,
    LEAST_INPUT_SHARE,
    ROW_ROUNDING,
    SLOPE_TOLERANCE,
    SOLVE_ROUNDING,
    SWEEP_ROUNDING,
    TINY,
)
from ctrlopt.mpc.kernels.layout import Workspace
from ctrlopt.problem.arrays import Array


def measure_data(work: Workspace) -> None:
    """Set the size of the problem's data, in natural units."""
    model, initial = work.model, work.signals.initial
    size = max(work.measures.reference_size, work.measures.least_size, TINY)
    for i in range(model.nx):
        size = max(size, abs(initial[i]) * model.state_scale[i])
    for j in range(model.moves):
        size = max(size, abs(initial[model.nx + j]) / work.terms.unit[j])
    work.measures.data_size = size


def measure_inputs(work: Workspace) -> None:
    """Set the size of each input, and of all signals together."""
    model, size = work.model, work.measures.data_size
    for j in range(model.nu):
        own = abs(work.signals.initial[model.nx + j]) if model.moves else 0.0
        for i in range(j, model.n, model.nu):
            own = max(own, abs(work.point.value[i]))
        work.input_size[j] = own
        size = max(size, own / work.terms.unit[j])
    work.measures.signal_size = size


def input_allowance(work: Workspace, j: int) -> float:
    """Return the change of input j that is too small to matter.

    A change moves the slopes, whose allowance is relative to √cost, so that limits it too.
    """
    measures, unit = work.measures, work.terms.unit[j]
    own = min(work.input_size[j], sqrt(abs(measures.cost)) * unit)
    return float(BOUND_TOLERANCE * own + SOLVE_ROUNDING * measures.signal_size * unit)


def allowance(work: Workspace, i: int) -> float:
    """Return how far term i may be from its piece."""
    model, terms, measures = work.model, work.terms, work.measures
    if i < model.n:
        return input_allowance(work, i % model.nu)
    k = terms.stage[i]
    j = i - model.n - k * model.stage_rows
    own = abs(work.point.value[i])
    if j < model.moves:
        own = max(own, work.input_size[j])
    else:
        row, z = model.G[j - model.moves], work.point.z
        own = max(own, absolute_dot(row, z[k]), absolute_dot(row, z[0]))
    distance = BOUND_TOLERANCE * own
    # Off its kink, a row with an ℓ1 weight or a soft bound adds slope·distance to the cost.
    slope = terms.weight[i] + (terms.penalty[i] if terms.penalty[i] < inf else 0.0)
    if slope * distance > measures.cost_allowance:
        distance = measures.cost_allowance / slope + ROW_ROUNDING * own
    return float(distance + SOLVE_ROUNDING * measures.signal_size * terms.unit[i])


def measure_cost(work: Workspace) -> None:
    """Add the piecewise-linear costs to the quadratic one."""
    terms, value, cost = work.terms, work.point.value, 0.0
    for i in range(work.model.n):
        cost += terms.weight[i] * abs(value[i] - terms.center[i])
    for i in range(work.model.n, len(value) if terms.rows_have_cost else 0):
        cost += terms.weight[i] * abs(value[i])
        if terms.penalty[i] < inf:
            cost += terms.penalty[i] * abs(
                value[i] - clip(value[i], terms.lower[i], terms.upper[i])
            )
    work.measures.cost = work.measures.quadratic_cost + cost


def _row_error(work: Workspace) -> tuple[float, float]:
    """Return the rows' worst error, and their largest dual in natural units.

    A row's dual must be a slope of φ exactly, and its value near a place with that slope.
    """
    terms, point, worst, duals = work.terms, work.point, 0.0, 0.0
    work.measures.charged_miss = 0.0
    negligible = AIM * SOLVE_ROUNDING * work.measures.signal_size
    for i in range(work.model.n, len(point.value)):
        v, y, weight = point.value[i], point.dual[i], terms.weight[i]
        lower, upper = terms.lower[i], terms.upper[i]
        if y == 0 and weight == 0 and lower <= v <= upper:
            continue
        duals = max(duals, abs(y) * terms.unit[i])
        steepest, rest = weight + terms.penalty[i], clip(0.0, lower, upper)
        least = (
            -inf if y == -steepest else lower if y <= -weight else rest if y <= weight else upper
        )
        most = inf if y == steepest else upper if y >= weight else rest if y >= -weight else lower
        miss = max(least - v, v - most)
        if not (abs(y) <= steepest and abs(v) < inf and miss < inf):
            return inf, duals
        if miss > 0 and terms.penalty[i] < inf and not lower <= v <= upper:
            work.measures.charged_miss += terms.penalty[i] * miss
        if miss > negligible * terms.unit[i]:
            worst = max(worst, miss / allowance(work, i))
    return worst, duals


def _slope_error(work: Workspace) -> float:
    """Return the inputs' worst error of slope in natural units, and set the errors' norm.

    An input must meet its bounds exactly, and minus its gradient be a slope of φ there.
    """
    terms, point, worst, squares = work.terms, work.point, 0.0, 0.0
    for i in range(work.model.n):
        v, y, weight = point.value[i], -point.gradient[i], terms.weight[i]
        if not (terms.lower[i] <= v <= terms.upper[i] and abs(y) < inf):
            return inf
        least = -inf if v == terms.lower[i] else weight if v > terms.center[i] else -weight
        most = inf if v == terms.upper[i] else weight if v >= terms.center[i] else -weight
        miss = max(least - y, y - most, 0.0) * terms.unit[i]
        squares += miss * miss
        worst = max(worst, miss - SOLVE_ROUNDING * weight * terms.unit[i])
    work.measures.slope_error = sqrt(squares)
    return worst


def _without_drift(work: Workspace) -> float:
    """Return the signals' size, but no more than an optimal plan's.

    The cost allows inputs of about (data + √cost) / √convexity, and the bounds may demand more. A
    larger plan has drifted along a direction that costs nothing, and may not widen the allowances.
    """
    model, terms, measures = work.model, work.terms, work.measures
    gain = max(1 / sqrt(measures.convexity), LEAST_GAIN)
    largest = gain * (measures.data_size + sqrt(abs(measures.cost)))
    if measures.signal_size > largest:
        for i in range(model.nx):
            if model.reach[i] > 0:
                largest = max(largest, abs(work.signals.initial[i]) / model.reach[i])
        for i in range(model.n, len(terms.unit)):
            largest = max(largest, abs(clip(0.0, terms.lower[i], terms.upper[i])) / terms.unit[i])
    return float(min(measures.signal_size, largest))


def optimality_error(work: Workspace) -> float:
    """Return the worst error of bounds, slopes and complementarity, and set the allowances.

    The point must have been swept, and its inputs measured.
    """
    terms, measures = work.terms, work.measures
    measure_cost(work)
    if not abs(measures.cost) < inf:
        return inf
    size = measures.signal_size = _without_drift(work)
    measures.cost_allowance = COST_TOLERANCE * abs(measures.cost) + SOLVE_ROUNDING * size * size
    row_error, duals = _row_error(work)

    root_cost = sqrt(abs(measures.quadratic_cost))
    measures.slope_allowance = SLOPE_TOLERANCE * root_cost + SOLVE_ROUNDING * (size + duals)
    for j in range(work.model.nu):
        duals = max(duals, terms.weight[j] * terms.unit[j])
    measures.slope_size, smallest = duals + root_cost, inf
    for j in range(work.model.nu):
        own = max(work.input_size[j], LEAST_INPUT_SHARE * (size + duals) * terms.unit[j])
        if terms.span[j] > 0:
            smallest = min(smallest, min(own, terms.span[j]) / terms.unit[j])
    measures.resolution = DISTANCE_TOLERANCE * smallest
    return max(row_error, _slope_error(work) / measures.slope_allowance)


def recursion_error(work: Workspace) -> float:
    """Return the worst error of the state and costate equations. Call `optimality_error` first."""
    model, point, measures, worst = work.model, work.point, work.measures, 0.0
    nu = model.nu
    for i in range(model.nx):
        floor, size = SOLVE_ROUNDING * measures.signal_size * model.reach[i], 0.0
        for j in range(nu):
            # Making a zero exact moves an input by AIM of its allowance; a run of them, by more.
            floor += sqrt(AIM) * abs(model.F[i, j]) * input_allowance(work, j)
        for k in range(model.N):
            # A state's size is its largest so far, since an unstable plant's later ones may be huge.
            size = max(size, abs(point.z[k + 1, nu + i]))
            defect = abs(work.residuals.defect[k, i])
            mismatch = abs(work.residuals.mismatch[k + 1, nu + i]) * model.reach[i]
            if not defect + mismatch < inf:
                return inf
            if defect > AIM * (floor + DYNAMICS_TOLERANCE * size):
                terms = size + absolute_dot(model.F[i], point.z[k])
                worst = max(worst, defect / (floor + DYNAMICS_TOLERANCE * terms))
            if mismatch > AIM * measures.slope_allowance:
                terms = abs(point.costates[k + 1, nu + i])
                if k + 1 < model.N:
                    terms += absolute_dot(model.Ft[nu + i], point.costates[k + 2, nu:])
                relative = DYNAMICS_TOLERANCE * terms * model.reach[i]
                worst = max(worst, mismatch / (measures.slope_allowance + relative))
            measures.slope_error = max(measures.slope_error, mismatch)
    return worst


@inlined
def near_optimum(work: Workspace) -> bool:
    """Return whether the slopes' error r and the convexity μ put the plan near the optimum.

    They give ‖u − u*‖ ≤ ‖r‖/μ and cost − cost* ≤ ‖r‖²/2μ, plus what soft bounds charge for misses.
    """
    measures = work.measures
    rounding = SWEEP_ROUNDING * (measures.signal_size + measures.slope_size)
    excess = max(measures.slope_error - rounding, 0.0)
    return bool(
        measures.slope_error + EPS * measures.slope_size <= measures.convexity * measures.resolution
        and excess * excess <= 2 * measures.convexity * COST_TOLERANCE * abs(measures.cost)
        and measures.charged_miss <= measures.cost_allowance
    )


def confirms(work: Workspace, earlier: Array) -> bool:
    """Return whether a Newton step from the `earlier` inputs to the point's was short.

    If that step was taken on residuals in twice the precision, its length is the distance from the
    earlier inputs to the optimum, and the point's inputs are nearer still.
    """
    limit = sqrt(AIM) * work.measures.resolution
    for i in range(work.model.n):
        if not abs(work.point.value[i] - earlier[i]) <= limit * work.terms.unit[i]:
            return False
    return True
