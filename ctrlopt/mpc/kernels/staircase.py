"""Each term's subdifferential as a staircase, and a point's place on it.

The graph of ∂φ alternates between flat pieces, where the dual is a slope of φ and the value is
*free*, and upright pieces, where the value is *pinned* at a kink and the dual moves. The pinned terms
are the working set. A row of `stairs` is

    −inf, slope, kink, slope, kink, slope, kink, slope, +inf

cut short and padded with +inf where there are fewer kinks. On piece q, stairs[q] is the fixed
quantity and the moving one lies between stairs[q − 1] and stairs[q + 1].
"""

from math import inf

from ctrlopt.mpc.kernels.dense import clip
from ctrlopt.mpc.kernels.hints import inlined
from ctrlopt.mpc.kernels.judge.optimality import input_allowance
from ctrlopt.mpc.kernels.judge.tolerances import AIM, BOUND_TOLERANCE, EPS
from ctrlopt.mpc.kernels.layout import Terms, Workspace
from ctrlopt.problem.arrays import Array

STAIRS = 9  # the length of a row of `stairs`
_STRICTER = 0.1  # see `make_zeros_exact`
_INSIDE = 90 * EPS  # how far inside a soft bound to aim, so that rounding error is not charged for


@inlined
def is_free(piece: int) -> bool:
    """Return whether a piece is flat."""
    return piece & 1 == 1


@inlined
def exists(stairs: Array, piece: int) -> bool:
    """Return whether a staircase has this piece. A slope beyond a hard bound does not count."""
    return bool(-inf < stairs[piece] < inf)


def build_stairs(terms: Terms, i: int, is_input: bool) -> None:
    """Tabulate the staircase of term i."""
    stairs, weight, penalty = terms.stairs[i], terms.weight[i], terms.penalty[i]
    lower, upper, center = terms.lower[i], terms.upper[i], terms.center[i]
    if penalty < inf and upper - lower > BOUND_TOLERANCE * min(abs(lower), abs(upper)):
        lower *= 1 + _INSIDE if lower > 0 else 1 - _INSIDE
        upper *= 1 - _INSIDE if upper > 0 else 1 + _INSIDE
    slope = weight if center <= lower else -weight
    stairs[0] = -inf
    q = 1
    if lower > -inf:
        stairs[1], stairs[2] = slope - penalty, lower
        q = 3
    stairs[q] = slope
    if weight > 0 and lower < center < upper:
        slope = weight
        stairs[q + 1], stairs[q + 2] = center, slope
        q += 2
    if upper < inf:
        # A fixed input has one kink. A row keeps two, so that it can be freed if it is dependent.
        q += 0 if is_input and lower == upper else 2
        stairs[q - 1], stairs[q] = upper, slope + penalty
    for rest in range(q + 1, STAIRS):
        stairs[rest] = inf


def resting_piece(stairs: Array) -> int:
    """Return the piece on which the dual can be zero, which is where φ is least."""
    q = 1
    while stairs[q] < 0:
        q += 2
    return q if stairs[q] == 0 else q - 1


def piece_at(stairs: Array, v: float, dual: float, pinned: bool) -> int:
    """Return the flat piece that holds v or, if `pinned` or there is none, the nearest kink."""
    q = 1
    while stairs[q + 1] < v:
        q += 2
    if (not pinned and exists(stairs, q)) or not exists(stairs, 2):
        return q
    q = q + 1 if stairs[q + 1] - v < v - stairs[q - 1] else max(q - 1, 2)
    if stairs[2] == stairs[4]:  # equal bounds, told apart by the dual
        return 4 if dual > stairs[3] else 2
    return q


def set_piece(work: Workspace, i: int, piece: int) -> None:
    """Put term i and its dual on a piece, or at rest if it has no such piece."""
    stairs, working, dual = work.terms.stairs[i], work.working, work.point.dual
    if not exists(stairs, piece):
        piece, dual[i] = resting_piece(stairs), 0.0
    working.piece[i] = piece
    low, high = stairs[piece - 1], stairs[piece + 1]
    if is_free(piece):
        working.value_low[i], working.value_high[i] = low, high
        working.dual_low[i], working.dual_high[i], dual[i] = -inf, inf, stairs[piece]
    else:
        working.value_low[i], working.value_high[i] = -inf, inf
        working.dual_low[i], working.dual_high[i], dual[i] = low, high, clip(dual[i], low, high)


@inlined
def kink(work: Workspace, i: int) -> float:
    """Return the value at which a pinned term is held."""
    return float(work.terms.stairs[i, work.working.piece[i]])


def make_zeros_exact(work: Workspace, failures: int) -> None:
    """Put the inputs on their pieces, and on a kink if they or their moves are all but there.

    That may itself be what fails the check, so each failure makes "all but" ten times stricter.
    """
    model, terms, working, u = work.model, work.terms, work.working, work.point.value
    nu, n, share = model.nu, model.n, AIM
    for _ in range(failures):
        share *= _STRICTER
    for j in range(nu):
        near = share * input_allowance(work, j)
        for i in range(j, n, nu):
            if not is_free(working.piece[i]):
                u[i] = kink(work, i)
            elif u[i] - working.value_low[i] <= near:
                u[i] = working.value_low[i]
            elif working.value_high[i] - u[i] <= near:
                u[i] = working.value_high[i]
        # A run of zero moves shares one level: u_prev, or else that of a member on a kink.
        start, level, anchored = j, work.signals.initial[model.nx + j], True
        for i in range(j, n + nu if model.moves else 0, nu):
            if i >= n or not _holds_still(work, n + terms.stage[i] * model.stage_rows + j, near):
                for member in range(start, i, nu):
                    u[member] = clip(level, terms.lower[member], terms.upper[member])
                start, anchored = i, False
            if i < n and not anchored:
                level = u[i]
                anchored = level == terms.center[i] or not terms.lower[i] < level < terms.upper[i]


@inlined
def _holds_still(work: Workspace, move: int, near: float) -> bool:
    """Return whether a move has a kink at zero, and is pinned there or within `near` of it."""
    terms = work.terms
    if not is_free(work.working.piece[move]):
        return kink(work, move) == 0
    kinked = terms.weight[move] > 0 or terms.lower[move] == 0 or terms.upper[move] == 0
    return bool(kinked and abs(work.point.value[move]) <= near)
