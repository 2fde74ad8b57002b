"""A dual active-set iteration whose linear algebra sees only the free inputs.

The duals always lie on their staircases' pieces, so any working set is a valid start. A step goes
towards the working set's minimiser until a dual reaches the end of its piece, and that term is
freed. At the minimiser, the term that is furthest off its piece is pinned. The dual cost only
rises. Only the first `inputs` inputs and `rows` rows, the *window*, are looked at.
"""

from math import inf

from ctrlopt.mpc.kernels.basis import expand, free_input, free_row, pin
from ctrlopt.mpc.kernels.dense import (
    add_product,
    add_rows,
    add_scaled,
    clear,
    eliminate,
    solve_upper,
)
from ctrlopt.mpc.kernels.lanes import WIDTH, load, outside
from ctrlopt.mpc.kernels.layout import (
    DUAL_FLOOR,
    ITERATIONS,
    Basis,
    Condensed,
    Pivoting,
    Point,
    Terms,
)
from ctrlopt.mpc.kernels.linking import inlined, kernel
from ctrlopt.mpc.kernels.tolerances import AIM
from ctrlopt.problem.arrays import Array

DONE, CAPPED, CONFLICT, FAILED, NOT_FINITE, UNCONFIRMED = range(6)


@kernel
def set_limits(terms: Terms, point: Point, limits: Array, start: int, stop: int) -> None:
    """Note how far the values and duals of some terms may go before they change piece."""
    floor = AIM * point.totals[DUAL_FLOOR]
    for i in range(start, stop):
        q = point.piece[i]
        low, high = terms.stairs[i, q - 1], terms.stairs[i, q + 1]
        if q % 2 == 1:
            play = AIM * point.allowance[i]
            limits[0, i], limits[1, i], limits[2, i], limits[3, i] = (
                low - play,
                high + play,
                -inf,
                inf,
            )
        else:
            play = floor / terms.unit[i]
            limits[0, i], limits[1, i], limits[2, i], limits[3, i] = (
                -inf,
                inf,
                low - play,
                high + play,
            )


@kernel
def _newton_direction(terms: Terms, point: Point, basis: Basis, pivoting: Pivoting) -> None:
    """Solve for the step to the working set's minimiser."""
    f, a, n = basis.sizes[0], basis.sizes[1], len(point.gradient)
    t, miss, dual_step = basis.coordinates, basis.work, pivoting.row_dual_step
    for p in range(f):
        miss[p], t[p] = -(point.gradient[basis.free[p]] + point.dual[basis.free[p]]), 0.0
    add_product(basis.J, miss, t, f, f)
    for r in range(a):
        i = n + basis.active[r]
        miss[r] = terms.stairs[i, point.piece[i]] - point.value[i]
    eliminate(basis.T, miss, a, a)
    for r in range(a):
        dual_step[r], t[r] = t[r] - miss[r], miss[r]
    solve_upper(basis.T, dual_step, a)
    expand(basis, 0, pivoting.input_step)


@kernel
def _ratio_test(
    terms: Terms, point: Point, basis: Basis, pivoting: Pivoting, inputs: int, longest: float
) -> tuple[float, int]:
    """Return how far, up to `longest`, the duals can go, and the term that stops them or −1."""
    dual, step, low, high = point.dual, pivoting.dual_step, pivoting.limits[2], pivoting.limits[3]
    n, length, blocker = len(point.gradient), longest, -1
    for p in range(inputs + basis.sizes[1]):
        i = p if p < inputs else n + basis.active[p - inputs]
        end = dual[i] + length * step[i]
        if end > high[i] or end < low[i]:
            edge = terms.stairs[i, point.piece[i] + (1 if step[i] > 0 else -1)]
            ratio = max((edge - dual[i]) / step[i], 0.0)
            if ratio < length:
                length, blocker = ratio, i
    return length, blocker


@inlined
def _move_duals(point: Point, basis: Basis, pivoting: Pivoting, inputs: int, length: float) -> None:
    add_scaled(length, pivoting.gradient_step, point.gradient, inputs)
    add_scaled(length, pivoting.dual_step, point.dual, inputs)
    for r in range(basis.sizes[1]):
        point.dual[len(point.gradient) + basis.active[r]] += length * pivoting.row_dual_step[r]


@kernel
def _worst_violation(terms: Terms, point: Point, limits: Array, inputs: int, rows: int) -> int:
    """Return the term that is furthest off its piece, in its own units, or −1."""
    value, n, worst, found = point.value, len(point.gradient), 0.0, -1
    low, high = limits[0], limits[1]
    for start, stop in ((0, inputs), (n, n + rows)):
        for block in range(start, stop, WIDTH):
            left = stop - block
            if outside(load(value, block, left), load(low, block, left), load(high, block, left)):
                for i in range(block, min(block + WIDTH, stop)):
                    excess = max(low[i] - value[i], value[i] - high[i])
                    if excess > worst * terms.unit[i]:
                        worst, found = excess / terms.unit[i], i
    return found


@kernel
def _dependent_direction(
    terms: Terms, basis: Basis, pivoting: Pivoting, entering: int, side: int
) -> float:
    """Find how the pinned rows' duals make up for a unit step of a dependent term's dual.

    Returns the size below which an entry of that direction, times its unit, is rounding error.
    """
    a, n = basis.sizes[1], len(pivoting.gradient_step)
    for r in range(a):
        pivoting.row_dual_step[r] = -side * basis.coordinates[r]
    solve_upper(basis.T, pivoting.row_dual_step, a)
    size = terms.unit[entering]
    for r in range(a):
        size = max(size, abs(pivoting.row_dual_step[r]) * terms.unit[n + basis.active[r]])
    noise = 1e-12 * size
    for r in range(a):
        if abs(pivoting.row_dual_step[r]) * terms.unit[n + basis.active[r]] <= noise:
            pivoting.row_dual_step[r] = 0.0
    return float(noise)


@kernel
def iterate(
    terms: Terms,
    point: Point,
    condensed: Condensed,
    basis: Basis,
    pivoting: Pivoting,
    inputs: int,
    rows: int,
    max_iter: int,
    work: float,
) -> tuple[int, float]:
    """Minimise within the window. Return the outcome, and what is left of `work` multiplications."""
    n, value, dual, piece = len(point.gradient), point.value, point.dual, point.piece
    gradient_step, dual_step, place = pivoting.gradient_step, pivoting.dual_step, condensed.place
    entering, side = -1, 0  # a term that waits to be pinned, and the way its dual moves
    while point.totals[ITERATIONS] < max_iter:
        point.totals[ITERATIONS] += 1
        f, a = basis.sizes[0], basis.sizes[1]
        work -= (f + a + 16) * (inputs + rows + 4 * f + 64)
        if work < 0:
            return FAILED, work

        clear(gradient_step, inputs)
        if entering < 0:
            _newton_direction(terms, point, basis, pivoting)
            add_rows(condensed.H, place, basis.free, pivoting.input_step, f, gradient_step, inputs)
            longest, noise = 1.0, 0.0
        else:
            noise = _dependent_direction(terms, basis, pivoting, entering, side)
            if entering >= n:
                add_scaled(float(side), condensed.G[place[entering]], gradient_step, inputs)
            longest = abs(terms.stairs[entering, piece[entering] + side] - dual[entering])
        add_rows(
            condensed.G, place[n:], basis.active, pivoting.row_dual_step, a, gradient_step, inputs
        )
        if entering < 0:
            for i in range(inputs):
                dual_step[i] = -(point.gradient[i] + gradient_step[i] + dual[i])
        else:
            for i in range(inputs):
                real = abs(gradient_step[i]) * terms.unit[i] > noise
                dual_step[i] = -gradient_step[i] if real else 0.0
        for p in range(f):
            dual_step[basis.free[p]] = 0.0
        for r in range(a):
            dual_step[n + basis.active[r]] = pivoting.row_dual_step[r]

        length, leaving = _ratio_test(terms, point, basis, pivoting, inputs, longest)
        if length == inf:
            return CONFLICT, work
        _move_duals(point, basis, pivoting, inputs, length)
        if entering < 0:
            for p in range(f):
                pivoting.input_step[p] *= length
                value[basis.free[p]] += pivoting.input_step[p]
            add_rows(condensed.Gt, place, basis.free, pivoting.input_step, f, value[n:], rows)
        else:
            dual[entering] += side * length

        if leaving >= 0:
            _leave(terms, point, pivoting, leaving, 1 if dual_step[leaving] > 0 else -1)
            if leaving >= n:
                free_row(basis, n, leaving - n)
            elif not free_input(basis, condensed, leaving):
                return FAILED, work
        elif entering >= 0:
            # The waiting term's dual crossed its whole piece, so the term need not be pinned.
            _leave(terms, point, pivoting, entering, side)
            entering = -1
            continue

        while True:
            fresh = entering < 0 and leaving < 0
            if fresh:
                entering = _worst_violation(terms, point, pivoting.limits, inputs, rows)
                if entering < 0:
                    return DONE, work
                side = 1 if value[entering] > pivoting.limits[1, entering] else -1
                piece[entering] += side
            if entering < 0:
                break
            miss = terms.stairs[entering, piece[entering]] - value[entering]
            if pin(basis, condensed, n, entering, terms.unit[entering]):
                set_limits(terms, point, pivoting.limits, entering, entering + 1)
                if entering < n:
                    value[entering] = terms.stairs[entering, piece[entering]]
                    add_scaled(miss, condensed.H[place[entering]], point.gradient, inputs)
                    add_scaled(miss, condensed.Gt[place[entering]], value[n:], rows)
                entering = -1
            elif fresh and abs(miss) <= 0.5 * point.allowance[entering]:
                # The working set holds the term where it is, and that is near enough.
                piece[entering] -= side
                pivoting.limits[(1 + side) // 2, entering] += 0.5 * side * point.allowance[entering]
                entering = -1
                continue
            break
    return CAPPED, work


@inlined
def _leave(terms: Terms, point: Point, pivoting: Pivoting, i: int, side: int) -> None:
    """Move a term from its pinned piece to the flat one on the given side."""
    point.piece[i] += side
    point.dual[i] = terms.stairs[i, point.piece[i]]
    set_limits(terms, point, pivoting.limits, i, i + 1)
