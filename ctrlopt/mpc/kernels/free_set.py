"""The free-set path: warm start, pivot within a window of stages, check, and widen or refine."""

from math import inf

from ctrlopt.mpc.kernels.basis import empty, free_input, free_row, pin
from ctrlopt.mpc.kernels.layout import (
    DUAL_FLOOR,
    ITERATIONS,
    LAST_FAULT,
    Basis,
    Condensed,
    Model,
    Pivoting,
    Point,
    Signals,
    Terms,
)
from ctrlopt.mpc.kernels.linking import inlined, kernel
from ctrlopt.mpc.kernels.optimality import measure, measure_inputs, near_optimum, optimality_error
from ctrlopt.mpc.kernels.pivoting import DONE, FAILED, NOT_FINITE, UNCONFIRMED, iterate, set_limits
from ctrlopt.mpc.kernels.staircase import place, snap
from ctrlopt.mpc.kernels.sweeps import read_rows, sweep_backward, sweep_forward
from ctrlopt.mpc.kernels.tolerances import AIM
from ctrlopt.mpc.kernels.warm_start import warm_start

# Below this many terms, a window saves less than one more check would cost.
_WINDOWLESS = 512
_REFINEMENTS = 8


@inlined
def _finite(signals: Signals) -> bool:
    total = 0.0
    for i in range(len(signals.x)):
        total += abs(signals.x[i]) + abs(signals.x_ref[0, i])
    return total < inf


@kernel
def _busy_stages(point: Point) -> int:
    """Return the number of leading stages that hold all free inputs and pinned rows."""
    N, n, count = len(point.states) - 1, len(point.gradient), len(point.piece)
    i, row = n, count
    while i > 0 and point.piece[i - 1] % 2 == 0:
        i -= 1
    while row > n and point.piece[row - 1] % 2 == 1:
        row -= 1
    return max((i * N + n - 1) // n, ((row - n) * N + count - n - 1) // max(count - n, 1))


@kernel
def _match_basis(
    terms: Terms, point: Point, condensed: Condensed, basis: Basis, inputs: int, rows: int
) -> bool:
    """Update the basis to the point's working set, freeing the rows that depend on the others."""
    n, piece = len(point.gradient), point.piece
    wanted, stale = 0, 0
    for i in range(inputs):
        wanted += piece[i] % 2
    if wanted > len(basis.J):
        return False
    for p in range(basis.sizes[0]):
        stale += piece[basis.free[p]] % 2 == 0
    if 3 * stale > basis.sizes[0]:
        empty(basis, n)
    for r in range(basis.sizes[1] - 1, -1, -1):
        if piece[n + basis.active[r]] % 2 == 1:
            free_row(basis, n, basis.active[r])
    p = basis.sizes[0] - 1
    while p >= 0:
        i = basis.free[p]
        if piece[i] % 2 == 1 or pin(basis, condensed, n, i, terms.unit[i]):
            p -= 1
        elif basis.sizes[1]:
            free_row(basis, n, basis.active[basis.sizes[1] - 1])
        else:
            return False
    for i in range(inputs):
        if piece[i] % 2 == 1 and basis.slot[i] < 0 and not free_input(basis, condensed, i):
            return False
    for i in range(n, n + rows):
        q = piece[i]
        if q % 2 == 0 and basis.slot[i] < 0 and not pin(basis, condensed, n, i, terms.unit[i]):
            below, above = terms.stairs[i, q - 1], terms.stairs[i, q + 1]
            piece[i] += 1 if above - point.dual[i] < point.dual[i] - below else -1
            point.dual[i] = terms.stairs[i, piece[i]]
    return True


@kernel
def solve_free_set(
    model: Model,
    terms: Terms,
    signals: Signals,
    point: Point,
    condensed: Condensed,
    basis: Basis,
    pivoting: Pivoting,
    max_iter: int,
    work: float,
) -> int:
    """Solve from the last plan, and return the outcome. `DONE` means that the check passed."""
    if not _finite(signals):
        return NOT_FINITE
    N, n, nu = len(point.states) - 1, len(point.gradient), len(signals.u_prev)
    width = model.moves + len(model.C)
    point.totals[ITERATIONS] = 0
    warm_start(terms, point, signals.x)
    window = N
    if len(point.value) > _WINDOWLESS:
        busy = _busy_stages(point)
        window = min(busy + busy // 2 + 10, N)

    # Each round starts from residuals that were computed afresh, so it refines the round before.
    first, refinements = True, 0
    while True:
        if first and not _match_basis(terms, point, condensed, basis, window * nu, window * width):
            return FAILED
        # The last solve's allowances serve a first round, in which they only steer.
        remeasure = not first or point.totals[DUAL_FLOOR] == 0
        if remeasure:
            measure_inputs(model, terms, signals, point)
        if not first:
            snap(terms, point, model.moves, signals.u_prev, AIM)
        sweep_forward(model, signals, point, point.states[1:])
        read_rows(model, signals.u_prev, point.states, point.value)
        sweep_backward(model, signals, terms.center, point, point.costates)
        if remeasure:
            measure(model, terms, signals, point)
        if first:
            # The proximal term pulls towards u_ref, not the warm start, so that a problem with
            # many solutions gives the same one every time. Later rounds centre it on their start.
            for i in range(window * nu):
                point.gradient[i] += condensed.proximal[i] * (point.value[i] - terms.center[i])
            first = False
        else:
            error = optimality_error(terms, point)
            if error <= (1 if refinements else 3 * AIM):
                if near_optimum(model, point):
                    return DONE
                if refinements >= 2:
                    return UNCONFIRMED
            if point.totals[LAST_FAULT] >= window:
                window = min(2 * window, N)
            else:
                refinements += 1
                if refinements > _REFINEMENTS:
                    return FAILED
                if refinements == 3:
                    empty(basis, n)
                    first = True
                    continue

        set_limits(terms, point, pivoting.limits, 0, window * nu)
        set_limits(terms, point, pivoting.limits, n, n + window * width)
        outcome, work = iterate(
            terms, point, condensed, basis, pivoting, window * nu, window * width, max_iter, work
        )
        if outcome != DONE:
            return outcome
        place(terms, point)
