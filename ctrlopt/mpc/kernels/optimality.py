"""The optimality check, which alone decides that a plan is solved.

It reads the problem's own data, in the user's units, and nothing that a solver factored. Every
allowance is relative to the size of what it compares, so no choice of units changes the verdict.
An error is a residual divided by its allowance: at most 1 passes.
"""

from math import inf, sqrt

from ctrlopt.mpc.kernels.layout import (
    COST,
    DATA_SIZE,
    DUAL_FLOOR,
    INPUT_SIZE,
    LAST_FAULT,
    QUADRATIC_COST,
    SLOPE_ERROR,
    Model,
    Point,
    Residuals,
    Signals,
    Terms,
)
from ctrlopt.mpc.kernels.linking import inlined, kernel
from ctrlopt.mpc.kernels.staircase import clip
from ctrlopt.problem.arrays import Array

TOLERANCE = 1e-9  # of bounds and slopes
DYNAMICS_TOLERANCE = 1e-10
GAP_TOLERANCE = 1e-8
ROUNDING = 1e-14
_LEAST_SIZE = 1e-137  # in natural units; below it, squared residuals would underflow
AIM = 1e-2  # the solvers work to this fraction of each allowance


@kernel
def measure_inputs(model: Model, terms: Terms, signals: Signals, point: Point, cap: float) -> None:
    """Set the inputs' size in natural units, at most `cap`, and their and the moves' allowances."""
    nu, N, n = len(signals.u_prev), len(point.states) - 1, len(point.gradient)
    value, allowance, width = point.value, point.allowance, model.moves + len(model.C)
    inputs = _LEAST_SIZE
    # Near a set-point, the slopes must be met on the scale of the errors and not of the signals,
    # so the inputs may not be rounded to their kinks on any larger scale.
    errors = sqrt(point.totals[COST]) if point.totals[COST] > 0 else inf
    for j in range(nu):
        # A signal's size is its largest so far: an unstable tail must not excuse the early steps.
        size = abs(signals.u_prev[j]) if model.moves else 0.0
        for k in range(N):
            size = max(size, abs(value[k * nu + j]) + abs(terms.center[k * nu + j]))
            allowance[k * nu + j] = TOLERANCE * min(size, errors * terms.unit[j])
        inputs = min(max(inputs, size / terms.unit[j]), cap)
    for i in range(n):
        allowance[i] += 100 * ROUNDING * inputs * terms.unit[i]
    for j in range(model.moves):
        for k in range(N):
            allowance[n + k * width + j] = allowance[k * nu + j]
    point.totals[INPUT_SIZE] = inputs


@kernel
def measure(model: Model, terms: Terms, signals: Signals, point: Point) -> None:
    """Set the cost and the allowances from the sizes of the point. Call `measure_inputs` first."""
    nx, N, n = len(model.A), len(point.states) - 1, len(point.gradient)
    width, picked = model.moves + len(model.C), len(model.picks)
    value, allowance = point.value, point.allowance

    cost, demand, duals = point.totals[QUADRATIC_COST], 0.0, 0.0
    for i in range(n):
        cost += terms.weight[i] * abs(value[i] - terms.center[i])
        rest = abs(clip(terms.center[i], terms.lower[i], terms.upper[i]))
        if rest > demand * terms.unit[i]:
            demand = rest / terms.unit[i]
    for j in range(model.moves):
        demand = max(demand, abs(signals.u_prev[j]) / terms.unit[j])
    for i in range(n, len(value)):
        cost += terms.weight[i] * abs(value[i])
        if terms.penalty[i] < inf:
            cost += terms.penalty[i] * abs(
                value[i] - clip(value[i], terms.lower[i], terms.upper[i])
            )
        duals = max(duals, abs(point.dual[i]) * terms.unit[i])
    first, states = 0.0, 0.0
    for i in range(nx):
        first += (abs(model.Q[0, i, i]) + abs(model.Q[len(model.Q) - 1, i, i])) * signals.x[i] ** 2
    for k in range(1, N + 1):
        Q = model.Q[len(model.Q) - 1 if k == N else min(k, len(model.Q) - 2)]
        for i in range(nx):
            sizes = point.states[k, i] ** 2 + signals.x_ref[k, i] ** 2
            states += abs(Q[i, i]) * (sizes + signals.disturbance[k - 1, i] ** 2)
    data = point.totals[DATA_SIZE] = _LEAST_SIZE + demand + sqrt(states + first)

    # An input that ran away, in a direction that costs nothing, must not excuse the others.
    cap = 1e4 * (data + sqrt(abs(cost)))
    if point.totals[INPUT_SIZE] > cap:
        measure_inputs(model, terms, signals, point, cap)
    inputs = point.totals[INPUT_SIZE]

    # Huge duals bring rounding error into the gradient, but must not excuse everything.
    point.totals[DUAL_FLOOR] = (
        0.1 * TOLERANCE * sqrt(abs(point.totals[QUADRATIC_COST]))
        + 10 * ROUNDING * (sqrt(states) + inputs)
        + min(100 * ROUNDING * duals, 1e-6 * sqrt(abs(cost)))
    )
    point.totals[COST] = cost

    noise = 100 * ROUNDING * inputs
    for j in range(len(model.C)):
        size = 0.0
        for k in range(N + 1):
            if j < picked:
                size = max(size, abs(point.states[k, model.picks[j]]))
            else:
                size = max(size, _absolute_dot(model.C[j], point.states[k]))
            if k:
                row = n + (k - 1) * width + model.moves + j
                allowance[row] = TOLERANCE * size + noise * terms.unit[row]


@inlined
def _absolute_dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += abs(a[i] * b[i])
    return total


@kernel
def optimality_error(terms: Terms, point: Point) -> float:
    """Return the worst error of bounds, slopes and complementarity. Call `measure` first.

    Also records the last stage with an error above `AIM`, and the largest slope that is left.
    """
    N, n = len(point.states) - 1, len(point.gradient)
    worst, last, gap, total = 0.0, 0, 0.0, point.totals[COST] + point.totals[DUAL_FLOOR]
    slope, gain = 0.0, 0.0

    # An input meets its bounds exactly, and minus its gradient is a slope of φ there.
    for i in range(n):
        v, y, weight = point.value[i], -point.gradient[i], terms.weight[i]
        total += abs(y)
        least = -inf if v == terms.lower[i] else weight if v > terms.center[i] else -weight
        most = inf if v == terms.upper[i] else weight if v >= terms.center[i] else -weight
        miss = max(least - y, y - most) if terms.lower[i] <= v <= terms.upper[i] else inf
        if miss > 0:
            slope = max(slope, miss * terms.unit[i])
            gain += miss * abs(v - clip(terms.center[i], terms.lower[i], terms.upper[i]))
            allowance = TOLERANCE * abs(y) + point.totals[DUAL_FLOOR] / terms.unit[i]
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
        if miss > ROUNDING / TOLERANCE * point.allowance[i]:
            charged = steepest < inf and not lower <= v <= upper
            gap += miss * (abs(y) + (steepest if charged else weight))
            if miss > AIM * point.allowance[i]:
                worst = max(worst, miss / point.allowance[i])
                last = max(last, (i - n) // ((len(point.value) - n) // N))

    point.totals[LAST_FAULT], point.totals[SLOPE_ERROR] = last, slope
    # Large inputs raise the floor under the slopes. If they are larger than any optimum's, the
    # slopes that they hide show here, as a large gain from bringing them back.
    if gain > 1e-5 * point.totals[COST] + 1e3 * ROUNDING * point.totals[DATA_SIZE] ** 2:
        worst = max(worst, 2.0)
    return max(worst, _gap_error(gap, point)) if total < inf else inf


@inlined
def finished(point: Point, error: float, previous_cost: float) -> bool:
    """Decide whether a checked point is the answer, given the cost at the check before.

    Where weights differ by many orders, a slope at the rounding level of the largest can still
    hide a real gain along the smallest. Unless the slope is too small even for that, one more
    refinement must have left the cost where it was.
    """
    cost = point.totals[COST]
    root = sqrt(abs(cost))
    if error <= 3 * AIM and point.totals[SLOPE_ERROR] <= 3e-11 * root:
        return True
    noise = point.totals[DUAL_FLOOR] * (AIM * root + point.totals[DUAL_FLOOR])
    return bool(error <= 1 and abs(cost - previous_cost) <= 1e-11 * cost + noise)


@inlined
def _gap_error(gap: float, point: Point) -> float:
    """Weigh a first-order estimate of the cost's error against the cost."""
    if gap == 0:
        return 0.0
    return float(gap / (GAP_TOLERANCE * abs(point.totals[COST]) + point.totals[DUAL_FLOOR] ** 2))


@kernel
def recursion_error(model: Model, point: Point, residuals: Residuals) -> float:
    """Return the worst error of the state and costate recursions. Call `measure` first."""
    nx, nu = model.B.shape
    N = len(point.states) - 1
    worst, gap, total = 0.0, 0.0, 0.0
    for i in range(nx):
        size = 0.0
        for k in range(N):
            parts = _absolute_dot(model.A[i], point.states[k]) + abs(point.states[k + 1, i])
            size = max(size, parts + _absolute_dot(model.B[i], point.value[k * nu :]))
            floor = 100 * ROUNDING * point.totals[INPUT_SIZE] * model.reach[i]
            defect, mismatch = abs(residuals.defect[k, i]), abs(residuals.mismatch[k + 1, i])
            total += defect + mismatch
            if defect > ROUNDING * size:
                worst = max(worst, defect / (DYNAMICS_TOLERANCE * size + floor))
                gap += defect * abs(point.costates[k + 1, i])
            parts = abs(point.costates[k + 1, i])
            if k + 1 < N:
                parts += _absolute_dot(model.At[i], point.costates[k + 2])
            if mismatch > ROUNDING * parts and model.reach[i] > 0:
                allowance = DYNAMICS_TOLERANCE * parts + point.totals[DUAL_FLOOR] / model.reach[i]
                worst = max(worst, mismatch / allowance)
    return max(worst, _gap_error(gap, point)) if total < inf else inf
