"""Each term's subdifferential as a staircase, and a point's place on it.

The graph of ∂φ alternates between flat pieces, where the dual is a slope of φ and the value moves,
and upright pieces, where the value is *pinned* at a kink and the dual moves. A row of `stairs` is

    −inf, slope, kink, slope, kink, slope, kink, slope, +inf

cut short and padded with +inf where there are fewer kinks. On piece q, stairs[q] is the fixed
quantity and the moving one lies between stairs[q − 1] and stairs[q + 1]. Even pieces are pinned.
"""

from math import inf

from ctrlopt.mpc.kernels.layout import Point, Terms
from ctrlopt.mpc.kernels.linking import inlined, kernel
from ctrlopt.problem.arrays import Array

_INSIDE = 4e-15


@inlined
def clip(v: float, low: float, high: float) -> float:
    """Return the point of [low, high] that is nearest to v."""
    return low if v < low else high if v > high else v


@kernel
def build_stairs(terms: Terms, count: int) -> None:
    """Tabulate the staircases of the first `count` terms."""
    for i in range(count):
        stairs = terms.stairs[i]
        lower, upper, center = terms.lower[i], terms.upper[i], terms.center[i]
        if terms.penalty[i] < inf and upper - lower > 1e-9 * min(abs(lower), abs(upper)):
            # Aim just inside a soft bound, so that a steep penalty does not charge for rounding.
            lower *= 1 + _INSIDE if lower > 0 else 1 - _INSIDE
            upper *= 1 - _INSIDE if upper > 0 else 1 + _INSIDE
        slope = terms.weight[i] if center <= lower else -terms.weight[i]
        stairs[0] = -inf
        q = 1
        if lower > -inf:
            stairs[1], stairs[2] = slope - terms.penalty[i], lower
            q = 3
        stairs[q] = slope
        if terms.weight[i] > 0 and lower < center < upper:
            slope = terms.weight[i]
            stairs[q + 1], stairs[q + 2] = center, slope
            q += 2
        if upper < inf:
            stairs[q + 1], stairs[q + 2] = upper, slope + terms.penalty[i]
            q += 2
        for rest in range(q + 1, 9):
            stairs[rest] = inf


@kernel
def resting_piece(stairs: Array) -> int:
    """Return the piece on which the dual can be zero, which is where φ is least."""
    q = 1
    while stairs[q] < 0:
        q += 2
    return q if stairs[q] == 0 else q - 1


@kernel
def place(terms: Terms, point: Point) -> None:
    """Move each value and dual onto its piece. A term with no valid piece comes to rest."""
    value, dual, piece, stairs = point.value, point.dual, point.piece, terms.stairs
    for i in range(len(value)):
        q = piece[i]
        if not -inf < stairs[i, q] < inf:
            q = piece[i] = resting_piece(stairs[i])
            value[i], dual[i] = terms.center[i], 0.0
        if q % 2 == 0:
            value[i], dual[i] = stairs[i, q], clip(dual[i], stairs[i, q - 1], stairs[i, q + 1])
        else:
            value[i], dual[i] = clip(value[i], stairs[i, q - 1], stairs[i, q + 1]), stairs[i, q]


@kernel
def snap(terms: Terms, point: Point, moves: int, u_prev: Array, fraction: float) -> None:
    """Make the zeros exact: put inputs and moves that are all but at a kink onto it.

    `fraction` of a term's allowance counts as all but. Call `place` first.
    """
    u, allowance = point.value, point.allowance
    N, n, nu = len(point.states) - 1, len(point.gradient), len(u_prev)
    width = (len(u) - n) // N
    for i in range(n):
        q = point.piece[i]
        if q % 2 == 1:
            near = fraction * allowance[i]
            if u[i] - terms.stairs[i, q - 1] <= near:
                u[i] = terms.stairs[i, q - 1]
            elif terms.stairs[i, q + 1] - u[i] <= near:
                u[i] = terms.stairs[i, q + 1]
    for j in range(moves):
        # A run of zero moves shares one value: u_prev, else that of a member at a kink.
        start, level, anchored = 0, u_prev[j], True
        for k in range(N + 1):
            i, row = k * nu + j, n + k * width + j
            if k == N or not _holds_still(terms, point, row, fraction * allowance[min(i, n - 1)]):
                for member in range(start, k):
                    i_member = member * nu + j
                    u[i_member] = clip(level, terms.lower[i_member], terms.upper[i_member])
                start, anchored = k, False
            if k < N and not anchored:
                level = u[i]
                anchored = level == terms.center[i] or not terms.lower[i] < level < terms.upper[i]


@inlined
def _holds_still(terms: Terms, point: Point, row: int, near: float) -> bool:
    kinked = terms.weight[row] > 0 or terms.lower[row] == 0 or terms.upper[row] == 0
    return bool(kinked and abs(point.value[row]) <= near)
