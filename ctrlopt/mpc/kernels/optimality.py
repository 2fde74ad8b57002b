"""The optimality check, which decides that a plan is solved.

It reads the problem's own data and nothing that a solver factored. It asks two questions.

1. Does the point meet the optimality conditions? `optimality_error` and `recursion_error` divide
   each residual by its allowance, so at most 1 passes.
2. Is it near the optimum? Small residuals do not imply that where one weight dwarfs another, since
   the heavy weight sets the allowances. `near_optimum` bounds the distance by convexity.
"""

from math import inf, sqrt

from ctrlopt.mpc.kernels.layout import (
    COST,
    DATA_SIZE,
    DUAL_FLOOR,
    LAST_FAULT,
    QUADRATIC_COST,
    RESOLUTION,
    SIGNAL_SIZE,
    SLOPE_ERROR,
    SLOPE_SIZE,
    Model,
    Point,
    Residuals,
    Signals,
    Terms,
)
from ctrlopt.mpc.kernels.linking import inlined, kernel
from ctrlopt.mpc.kernels.staircase import clip
from ctrlopt.mpc.kernels.tolerances import (
    AIM,
    BOUND_TOLERANCE,
    COST_TOLERANCE,
    DISTANCE_TOLERANCE,
    DYNAMICS_TOLERANCE,
    EPS,
    LEAST_INPUT_SHARE,
    SLOPE_ROUNDING,
    SLOPE_TOLERANCE,
    SOLVE_ROUNDING,
    TINY,
)
from ctrlopt.problem.arrays import Array


@kernel
def measure_inputs(model: Model, terms: Terms, signals: Signals, point: Point) -> None:
    """Set the size of the data and of all signals, and how far an input may be moved to a kink."""
    nu, N = len(signals.u_prev), len(point.states) - 1
    value, allowance = point.value, point.allowance
    data = 0.0
    for i in range(len(signals.x)):
        size = abs(signals.x[i])
        for k in range(N):
            size = max(size, abs(signals.x_ref[k + 1, i]), abs(signals.disturbance[k, i]))
        data = max(data, size * model.state_scale[i])
    inputs = 0.0
    # Moving an input changes the slopes, whose allowance is relative to √cost and not to the input.
    root_cost = sqrt(point.totals[COST]) if point.totals[COST] > 0 else inf
    for j in range(nu):
        # A signal's size is its largest so far, since an unstable plant's later stages may be huge.
        size = abs(signals.u_prev[j]) if model.moves else 0.0
        data = max(data, size / terms.unit[j])
        for k in range(N):
            size = max(size, abs(value[k * nu + j]) + abs(terms.center[k * nu + j]))
            allowance[k * nu + j] = BOUND_TOLERANCE * min(size, root_cost * terms.unit[j])
        inputs = max(inputs, size / terms.unit[j])
    point.totals[DATA_SIZE] = data
    size = point.totals[SIGNAL_SIZE] = max(data, inputs, TINY)
    for i in range(N * nu):
        allowance[i] += SOLVE_ROUNDING * size * terms.unit[i]


@kernel
def measure(model: Model, terms: Terms, signals: Signals, point: Point) -> None:
    """Set the cost and the allowances, after `measure_inputs` and the sweeps."""
    nu, N, n = len(signals.u_prev), len(point.states) - 1, len(point.gradient)
    width, picked = model.moves + len(model.C), len(model.picks)
    value, allowance = point.value, point.allowance

    cost, data, duals = point.totals[QUADRATIC_COST], point.totals[DATA_SIZE], 0.0
    for i in range(n):
        cost += terms.weight[i] * abs(value[i] - terms.center[i])
        rest = abs(clip(terms.center[i], terms.lower[i], terms.upper[i]))
        if rest > data * terms.unit[i]:
            data = rest / terms.unit[i]
    for i in range(n, len(value)):
        cost += terms.weight[i] * abs(value[i])
        if terms.penalty[i] < inf:
            violation = abs(value[i] - clip(value[i], terms.lower[i], terms.upper[i]))
            cost += terms.penalty[i] * violation
        duals = max(duals, abs(point.dual[i]) * terms.unit[i])
    point.totals[COST] = cost

    # Optimal inputs are at most about (data + √cost) / √convexity. A larger plan has drifted along
    # a direction that costs nothing, and its size may not widen the allowances.
    largest = TINY + (data + sqrt(abs(cost))) / sqrt(min(model.convexity[0], 1e-4))
    size = point.totals[SIGNAL_SIZE] = min(point.totals[SIGNAL_SIZE], largest)
    root_cost = sqrt(abs(point.totals[QUADRATIC_COST]))
    point.totals[DUAL_FLOOR] = SLOPE_TOLERANCE * root_cost + SOLVE_ROUNDING * (size + duals)

    for j in range(nu):
        duals = max(duals, terms.weight[j] * terms.unit[j])
    point.totals[SLOPE_SIZE] = duals + root_cost
    smallest = inf
    for j in range(nu):
        own = LEAST_INPUT_SHARE * (size + duals) * terms.unit[j]
        for k in range(N):
            own = max(own, abs(value[k * nu + j]))
        if model.span[j] > 0:
            smallest = min(smallest, min(own, model.span[j]) / terms.unit[j])
    point.totals[RESOLUTION] = DISTANCE_TOLERANCE * smallest

    # A row may be off its kink by a fraction of its size, if that adds next to nothing to the cost.
    cost_allowance = COST_TOLERANCE * abs(cost) + SOLVE_ROUNDING * size * size
    for j in range(width):
        c = j - model.moves
        own = abs(signals.u_prev[j]) if c < 0 else 0.0
        for k in range(N + 1):
            if c < 0:
                own = max(own, abs(value[max(k - 1, 0) * nu + j]))
            elif c < picked:
                own = max(own, abs(point.states[k, model.picks[c]]))
            else:
                own = max(own, _absolute_dot(model.C[c], point.states[k]))
            if k:
                row = n + (k - 1) * width + j
                slope = terms.weight[row] + (
                    terms.penalty[row] if terms.penalty[row] < inf else 0.0
                )
                distance = BOUND_TOLERANCE * own
                if slope * distance > cost_allowance:
                    distance = cost_allowance / slope + 10 * EPS * own
                allowance[row] = distance + SOLVE_ROUNDING * size * terms.unit[row]


@inlined
def _absolute_dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += abs(a[i] * b[i])
    return total


@kernel
def optimality_error(terms: Terms, point: Point) -> float:
    """Return the worst error of bounds, slopes and complementarity. Call `measure` first.

    Also records the last stage with an error above `AIM`, and the norm of the slopes' errors.
    """
    N, n = len(point.states) - 1, len(point.gradient)
    worst, last, total = 0.0, 0, point.totals[COST] + point.totals[DUAL_FLOOR]
    squares = 0.0

    # An input meets its bounds exactly, and minus its gradient is a slope of φ there.
    for i in range(n):
        v, y, weight = point.value[i], -point.gradient[i], terms.weight[i]
        total += abs(y)
        least = -inf if v == terms.lower[i] else weight if v > terms.center[i] else -weight
        most = inf if v == terms.upper[i] else weight if v >= terms.center[i] else -weight
        miss = max(least - y, y - most) if terms.lower[i] <= v <= terms.upper[i] else inf
        if miss > 0:
            squares += (miss * terms.unit[i]) ** 2
            allowance = BOUND_TOLERANCE * abs(y) + point.totals[DUAL_FLOOR] / terms.unit[i]
            if miss > AIM * allowance:
                worst, last = max(worst, miss / allowance), i // (n // N)

    # A row's dual is a slope of φ exactly, and its value is near a place with that slope.
    for i in range(n, len(point.value)):
        v, y, weight = point.value[i], point.dual[i], terms.weight[i]
        lower, upper, steepest = terms.lower[i], terms.upper[i], weight + terms.penalty[i]
        kink = clip(0.0, lower, upper)
        least = (
            -inf if y == -steepest else lower if y <= -weight else kink if y <= weight else upper
        )
        most = inf if y == steepest else upper if y >= weight else kink if y >= -weight else lower
        miss = max(least - v, v - most) if abs(y) <= steepest else inf
        total += abs(v)
        if miss > AIM * point.allowance[i]:
            worst = max(worst, miss / point.allowance[i])
            last = max(last, (i - n) // ((len(point.value) - n) // N))

    point.totals[LAST_FAULT], point.totals[SLOPE_ERROR] = last, sqrt(squares)
    return worst if total < inf else inf


@inlined
def near_optimum(model: Model, point: Point) -> bool:
    """Return whether the slopes' error r and the convexity μ put the plan near the optimum.

    They give ‖u − u*‖ ≤ ‖r‖/μ and cost − cost* ≤ ‖r‖²/2μ.
    """
    convexity, error, slopes = (
        model.convexity[0],
        point.totals[SLOPE_ERROR],
        point.totals[SLOPE_SIZE],
    )
    rounding = SLOPE_ROUNDING * (point.totals[SIGNAL_SIZE] + slopes)
    return bool(
        error + EPS * slopes <= convexity * point.totals[RESOLUTION]
        and error <= sqrt(2 * convexity * COST_TOLERANCE * abs(point.totals[COST])) + rounding
    )


@kernel
def recursion_error(model: Model, point: Point, residuals: Residuals) -> float:
    """Return the worst error of the state and costate recursions. Call `measure` first."""
    nx, nu = model.B.shape
    N = len(point.states) - 1
    worst, total = 0.0, 0.0
    for i in range(nx):
        size = 0.0
        noise = SOLVE_ROUNDING * point.totals[SIGNAL_SIZE] * model.reach[i]
        for k in range(N):
            parts = _absolute_dot(model.A[i], point.states[k]) + abs(point.states[k + 1, i])
            size = max(size, parts + _absolute_dot(model.B[i], point.value[k * nu :]))
            defect, mismatch = abs(residuals.defect[k, i]), abs(residuals.mismatch[k + 1, i])
            total += defect + mismatch
            if defect > 0:
                # Making a zero exact moves an input by up to AIM of its allowance.
                floor = noise + 10 * AIM * _absolute_dot(model.B[i], point.allowance[k * nu :])
                worst = max(worst, defect / (DYNAMICS_TOLERANCE * size + floor))
            parts = abs(point.costates[k + 1, i])
            if k + 1 < N:
                parts += _absolute_dot(model.At[i], point.costates[k + 2])
            if model.reach[i] > 0:
                allowance = DYNAMICS_TOLERANCE * parts + point.totals[DUAL_FLOOR] / model.reach[i]
                worst = max(worst, mismatch / allowance)
                slope_error = mismatch * model.reach[i]
                point.totals[SLOPE_ERROR] = max(point.totals[SLOPE_ERROR], slope_error)
    return worst if total < inf else inf
