"""A primal-dual interior-point method, which finds a working set with no warm start.

Each kink of each term is a *hinge*, max{y·(sign·v − offset) : 0 ≤ y ≤ cap}. A hard bound has no
cap, and an ℓ1 cost is a hinge with twice its weight as cap, less a constant slope. At an optimum

    sign·v − offset = s₁ − s₀,    s₀·y = 0,    s₁·(cap − y) = 0.

So a hinge has the pair (s₀, y) of a slack and a dual and, if capped, the pair (s₁, cap − y). The
steps are Mehrotra's predictor and corrector. No variable is added to the Newton system.
"""

from math import inf

from ctrlopt.mpc.kernels.dense import clear, clip, set_scaled
from ctrlopt.mpc.kernels.hints import inlined
from ctrlopt.mpc.kernels.judge.optimality import measure_cost, measure_inputs
from ctrlopt.mpc.kernels.judge.tolerances import AIM, BOUND_TOLERANCE, EPS, SOLVE_ROUNDING
from ctrlopt.mpc.kernels.layout import Hinges, Workspace
from ctrlopt.mpc.kernels.stagewise.homotopy import PROXIMAL_SHARE
from ctrlopt.mpc.kernels.stagewise.riccati import factor, factor_squared, solve_newton
from ctrlopt.mpc.kernels.staircase import piece_at, set_piece
from ctrlopt.mpc.kernels.sweeps import add_point, clear_point, find_residuals
from ctrlopt.problem.arrays import Array

_TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may take
_ROOM = AIM * BOUND_TOLERANCE  # of a hard row's bound: a plan that rides it leaves no interior
_SHORT_PREDICTOR = 1 / 3  # below this length, its second-order term is scaled down with it
_GAP_RATIO = 30  # a hinge's weight is compared with that at a gap at least this many times larger
_SQUARED_CONVEXITY = 4.5e7 * EPS  # the least that the squared recursion resolves
_PAIRS = 2


@inlined
def _pairs(hinges: Hinges, h: int) -> int:
    return _PAIRS if hinges.cap[h] < inf else 1


@inlined
def _excess(work: Workspace, h: int) -> float:
    hinges = work.hinges
    return float(hinges.sign[h] * work.point.value[hinges.term[h]] - hinges.offset[h])


def _add_hinge(work: Workspace, i: int, sign: float, kink: float, cap: float) -> None:
    hinges, h = work.hinges, work.interior.hinges
    room = _ROOM * abs(kink) if i >= work.model.n and cap == inf else 0.0
    hinges.term[h], hinges.sign[h], hinges.offset[h], hinges.cap[h] = (
        i,
        sign,
        sign * kink + room,
        cap,
    )
    work.interior.hinges = h + 1


def publish(work: Workspace) -> None:
    """Write the hinges' duals into the point, and compute its residuals and cost."""
    hinges, dual = work.hinges, work.point.dual
    set_scaled(-1.0, work.terms.weight, dual, len(dual))
    for h in range(work.interior.hinges):
        dual[hinges.term[h]] += hinges.sign[h] * hinges.dual[h, 0]
    work.measures.quadratic_cost = find_residuals(
        work.model, work.signals, work.point, work.residuals
    )


def _factor(work: Workspace) -> None:
    may_be_singular = work.progress.proximal > 0
    if work.interior.is_careful or may_be_singular or work.measures.convexity < _SQUARED_CONVEXITY:
        factor(work.model, work.riccati, work.model.N)
    else:
        factor_squared(work.model, work.riccati)


def _minimise_with_springs(work: Workspace) -> None:
    """Move to the minimiser of the problem with a unit spring in place of each φ."""
    terms, point, riccati = work.terms, work.point, work.riccati
    clear_point(point)
    find_residuals(work.model, work.signals, point, work.residuals)
    for i in range(len(point.value)):
        riccati.curvature[i] = 1 / terms.unit[i] ** 2
        rest = clip(terms.center[i], terms.lower[i], terms.upper[i])
        riccati.force[i] = riccati.curvature[i] * (point.value[i] - rest)
    _factor(work)
    solve_newton(work, riccati, work.residuals, work.step, True)
    clear(work.step.dual, len(point.dual))
    add_point(1.0, work.step, point)


def start_interior(work: Workspace, least_gap: float) -> None:
    """Make a first iterate whose pairs all have one product, and whose gap is at least `least_gap`."""
    terms, hinges, state, count = work.terms, work.hinges, work.interior, len(work.terms.unit)
    _minimise_with_springs(work)
    state.hinges, slope = 0, 0.0
    for i in range(count):
        if terms.weight[i] > 0:
            _add_hinge(work, i, 1.0, terms.center[i], 2 * terms.weight[i])
            slope += terms.weight[i] * terms.unit[i] / count
        if terms.upper[i] < inf:
            _add_hinge(work, i, 1.0, terms.upper[i], terms.penalty[i])
        if terms.lower[i] > -inf:
            _add_hinge(work, i, -1.0, terms.lower[i], terms.penalty[i])
    measure_inputs(work)
    size = work.measures.signal_size
    for h in range(state.hinges):
        size = max(size, _excess(work, h) / terms.unit[hinges.term[h]])
    product = max(size * size, size * slope, least_gap / max(state.hinges, 1))
    state.pairs = 0
    for h in range(state.hinges):
        i, cap = hinges.term[h], hinges.cap[h]
        y = min(product / (max(-_excess(work, h), 0.0) + size * terms.unit[i]), cap / 2)
        if terms.weight[i] > 0 and cap < inf:
            y = cap / 2  # an ℓ1 hinge starts with no net slope
        hinges.dual[h, 0], hinges.dual[h, 1] = y, cap - y
        hinges.slack[h, 0], hinges.slack[h, 1] = product / y, product / (cap - y)
        hinges.earlier_weight[0, h] = hinges.earlier_weight[1, h] = 0.0
        state.pairs += _pairs(hinges, h)
    state.gap, state.recorded_gap = product * state.pairs, inf
    state.residual_share, state.first_size = 1.0, size
    publish(work)


def _weigh_hinges(work: Workspace) -> None:
    """Eliminate the pairs, which leaves a curvature on each term, and factor the Newton system."""
    hinges, state, curvature = work.hinges, work.interior, work.riccati.curvature
    proximal = min(SOLVE_ROUNDING, PROXIMAL_SHARE * work.measures.convexity)
    clear(curvature, len(curvature))
    for i in range(work.model.n):
        curvature[i] = proximal / work.terms.unit[i] ** 2
    for h in range(state.hinges):
        slack, dual = hinges.slack[h], hinges.dual[h]
        if _pairs(hinges, h) == 1:
            hinges.weight[h] = dual[0] / slack[0]
        else:
            hinges.weight[h] = dual[0] * dual[1] / (slack[0] * dual[1] + slack[1] * dual[0])
        curvature[hinges.term[h]] += hinges.weight[h]
        hinges.target[h, 0], hinges.target[h, 1] = -slack[0], -slack[1]
    if _GAP_RATIO * state.gap < state.recorded_gap:
        older = hinges.weight if state.recorded_gap == inf else hinges.earlier_weight[0]
        set_scaled(1.0, older, hinges.earlier_weight[1], state.hinges)
        set_scaled(1.0, hinges.weight, hinges.earlier_weight[0], state.hinges)
        state.recorded_gap = state.gap
    _factor(work)


def _direction(work: Workspace, with_states: bool) -> tuple[float, float]:
    """Solve for the step towards the pairs' targets.

    Returns the largest share of a slack or a dual that it removes, and Σ (slack step)·(dual step).
    """
    hinges, force, count = work.hinges, work.riccati.force, work.interior.hinges
    slack, dual, target = hinges.slack, hinges.dual, hinges.target
    clear(force, len(force))
    for h in range(count):
        residual = _excess(work, h) + (slack[h, 0] + target[h, 0]) - (slack[h, 1] + target[h, 1])
        hinges.dual_step[h] = hinges.weight[h] * residual
        force[hinges.term[h]] += hinges.sign[h] * hinges.dual_step[h]
    solve_newton(work, work.riccati, work.residuals, work.step, with_states)
    shrink, products = 0.0, 0.0
    for h in range(count):
        y_step = (
            hinges.dual_step[h]
            + hinges.weight[h] * hinges.sign[h] * work.step.value[hinges.term[h]]
        )
        hinges.dual_step[h] = y_step
        for pair in range(_pairs(hinges, h)):
            relative = y_step / dual[h, pair]
            slack_step = hinges.slack_step[h, pair] = target[h, pair] - slack[h, pair] * relative
            shrink = max(shrink, -relative)
            if -slack_step > shrink * slack[h, pair]:
                shrink = -slack_step / slack[h, pair]
            products += slack_step * y_step
            y_step = -y_step
    return shrink, products


def interior_step(work: Workspace) -> None:
    """Take one iteration."""
    hinges, state = work.hinges, work.interior
    _weigh_hinges(work)
    shrink, products = _direction(work, False)
    length = 1 / max(shrink, 1.0)
    predicted = (1 - length) + length * length * products / state.gap
    product = predicted * predicted * predicted * state.gap / state.pairs
    second_order = min(1.0, length / _SHORT_PREDICTOR)
    for h in range(state.hinges):
        y_step = second_order * hinges.dual_step[h]
        for pair in range(_pairs(hinges, h)):
            hinges.target[h, pair] += (product - hinges.slack_step[h, pair] * y_step) / hinges.dual[
                h, pair
            ]
            y_step = -y_step
    shrink, _ = _direction(work, True)
    length, gap = 1 / max(shrink / _TO_BOUNDARY, 1.0), 0.0
    for h in range(state.hinges):
        y_step = length * hinges.dual_step[h]
        for pair in range(_pairs(hinges, h)):
            hinges.slack[h, pair] += length * hinges.slack_step[h, pair]
            hinges.dual[h, pair] += y_step
            gap += hinges.slack[h, pair] * hinges.dual[h, pair]
            y_step = -y_step
    add_point(length, work.step, work.point)
    state.gap, state.residual_share = gap, state.residual_share * (1 - length)
    publish(work)
    measure_cost(work)


def step_of_duals(work: Workspace, out: Array) -> None:
    """Set `out` to the last full step of each term's dual."""
    hinges = work.hinges
    clear(out, len(out))
    for h in range(work.interior.hinges):
        out[hinges.term[h]] += hinges.sign[h] * hinges.dual_step[h]


def guess_working_set(work: Workspace) -> None:
    """Put each term on the piece that the iterates point to.

    A hinge's weight grows without limit if its term is pinned there and vanishes otherwise.
    Comparing it with its own past needs no scale. Of two such hinges, the heavier wins.
    """
    hinges, heaviest, place = work.hinges, work.miss, work.position
    clear(heaviest, len(heaviest))
    set_scaled(1.0, work.point.value, place, len(place))
    for h in range(work.interior.hinges):
        i = hinges.term[h]
        if hinges.weight[h] > max(hinges.earlier_weight[1, h], heaviest[i]):
            heaviest[i], place[i] = hinges.weight[h], hinges.sign[h] * hinges.offset[h]
    for i in range(len(place)):
        set_piece(
            work, i, piece_at(work.terms.stairs[i], place[i], work.point.dual[i], heaviest[i] > 0)
        )
    work.progress.edges = 0
