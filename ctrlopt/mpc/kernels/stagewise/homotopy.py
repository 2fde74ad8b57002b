"""Correct a working set one term at a time, by Newton steps on the Riccati recursion.

A pinned term is held by a stiff spring whose force goes into its dual, which is the method of
multipliers and copes with dependent rows. A *round* shrinks all residuals of the point to zero, in
proportion. Along the way the point moves on straight lines, and where a value or a dual reaches the
end of its piece, that term changes piece. The judge looks at the end of each round, and the next
round starts from fresh residuals, so it refines the last.

Within a round, `position` is each term's place on its piece and `miss` is its value less that.
"""

from math import inf

from ctrlopt.mpc.kernels.dense import add_scaled, clear, clip, scale_matrix, set_scaled
from ctrlopt.mpc.kernels.judge.optimality import (
    allowance,
    confirms,
    measure_inputs,
    near_optimum,
    optimality_error,
    recursion_error,
)
from ctrlopt.mpc.kernels.judge.tolerances import AIM, EPS, FIRST_ERROR
from ctrlopt.mpc.kernels.layout import GAVE_UP, MAX_ITERATIONS, SOLVED, Workspace
from ctrlopt.mpc.kernels.stagewise.compensated import compensated_residuals
from ctrlopt.mpc.kernels.stagewise.riccati import factor, solve_newton
from ctrlopt.mpc.kernels.staircase import is_free, kink, make_zeros_exact, set_piece
from ctrlopt.mpc.kernels.sweeps import add_point, find_residuals

# In natural units, in which the cost's curvature is about one.
_STIFFNESS = 2e-7 / EPS  # of a spring; its force has a rounding error of 2e-7 of the step
_LEAST_FORCE_RATIO = 1e4  # a spring stretched by the signals' size outpulls the duals this much
_STIFFENING, _MOST_STIFFENING = 1e2, 1e7  # after a slow round, and over all rounds
_ADDED_CURVATURE = 1e-10  # the curvature that is added to the inputs, which makes each step unique
PROXIMAL_SHARE = 1e-3  # the most that it may be of the convexity, or it would shorten the steps
_SLOW = 1e-2  # a round is slow if it leaves more than this share of the error
_ROUNDS = 16
_STEP_REFINEMENTS = 2  # one is too few at a ratio of 1e12 with a full matrix as weight


def check_in_stages(work: Workspace) -> float:
    """Return the judge's error of a point whose states and costates are variables."""
    work.measures.quadratic_cost = find_residuals(
        work.model, work.signals, work.point, work.residuals
    )
    error = optimality_error(work)
    return max(error, recursion_error(work)) if error < inf else inf


def _set_spring(work: Workspace, i: int, stiffness: float, proximal: float) -> None:
    own = 0.0 if is_free(work.working.piece[i]) else stiffness
    own += proximal if i < work.model.n else 0.0
    work.riccati.curvature[i] = own / work.terms.unit[i] ** 2


def _newton_step(work: Workspace, precise: bool) -> None:
    """Set `work.step` to the step that would end the round if no term changed piece."""
    model, riccati, step, piece = work.model, work.riccati, work.step, work.working.piece
    correction, rest = work.spare, work.spare_residuals
    for i in range(len(piece)):
        riccati.force[i] = 0.0 if is_free(piece[i]) else riccati.curvature[i] * work.miss[i]
    solve_newton(work, riccati, work.residuals, step, True)
    for i in range(len(piece)):
        step.dual[i] = (
            0.0 if is_free(piece[i]) else riccati.force[i] + riccati.curvature[i] * step.value[i]
        )
    # A dual's step is a stiffness times a difference that nearly cancels. Its error shows in the
    # residual of the linear system, and iterative refinement removes it.
    for _ in range(_STEP_REFINEMENTS if precise else 0):
        compensated_residuals(model, work.zero, step, rest)
        for k in range(1, model.N + 1):
            add_scaled(1.0, work.residuals.mismatch[k], rest.mismatch[k], len(model.Ft))
        for i in range(model.n):
            proximal = riccati.curvature[i] * step.value[i] if is_free(piece[i]) else 0.0
            rest.stationarity[i] += work.residuals.stationarity[i] + proximal
        clear(riccati.force, len(piece))
        solve_newton(work, riccati, rest, correction, True)
        for i in range(len(piece)):
            correction.dual[i] = (
                0.0 if is_free(piece[i]) else riccati.curvature[i] * correction.value[i]
            )
        add_point(1.0, correction, step)


def _first_breakpoint(work: Workspace) -> tuple[float, int, int]:
    """Return the part of the step at which a term first leaves its piece; the term or −1; its side."""
    working, measures = work.working, work.measures
    negligible = AIM * min(measures.slope_allowance, measures.convexity * measures.resolution)
    length, found, side = 1.0, -1, 0
    for i in range(len(working.piece)):
        free = is_free(working.piece[i])
        start = work.position[i] if free else work.point.dual[i]
        rate = work.step.value[i] + work.miss[i] if free else work.step.dual[i]
        low = working.value_low[i] if free else working.dual_low[i]
        high = working.value_high[i] if free else working.dual_high[i]
        excess = start + rate - high if rate > 0 else low - start - rate
        if excess > 0 and rate != 0:
            ratio = max(((high if rate > 0 else low) - start) / rate, 0.0)
            if (ratio < length or found < 0) and excess > (
                AIM * allowance(work, i) if free else negligible / work.terms.unit[i]
            ):
                length, found, side = min(ratio, 1.0), i, 1 if rate > 0 else -1
    return length, found, side


def _advance(work: Workspace, length: float) -> None:
    """Take a part of the step, which leaves the rest of the residuals."""
    residuals, count = work.residuals, len(work.miss)
    add_point(length, work.step, work.point)
    for i in range(count if length < 1 else 0):
        if is_free(work.working.piece[i]):
            work.position[i] += length * (work.step.value[i] + work.miss[i])
    if length < 1:
        set_scaled(1 - length, work.miss, work.miss, count)
        set_scaled(1 - length, residuals.stationarity, residuals.stationarity, work.model.n)
        scale_matrix(1 - length, residuals.defect)
        scale_matrix(1 - length, residuals.mismatch)


def _start_round(work: Workspace, precise: bool) -> None:
    """Take the residuals of the point that was just checked."""
    working, value = work.working, work.point.value
    if precise:
        compensated_residuals(work.model, work.signals, work.point, work.residuals)
    for i in range(len(value)):
        if is_free(working.piece[i]):
            work.position[i] = clip(value[i], working.value_low[i], working.value_high[i])
        else:
            work.position[i] = kink(work, i)
        work.miss[i] = value[i] - work.position[i]
    set_scaled(1.0, value, work.earlier_inputs, work.model.n)


def _settle_on_pieces(work: Workspace, failures: int) -> float:
    """Move the duals and the inputs onto their pieces, and return the judge's error."""
    working, dual = work.working, work.point.dual
    for i in range(len(dual)):
        dual[i] = clip(dual[i], working.dual_low[i], working.dual_high[i])
    measure_inputs(work)
    make_zeros_exact(work, failures)
    return check_in_stages(work)


def passes_as_it_is(work: Workspace) -> bool:
    """Return whether the judge passes the point, once it is on its pieces, with room to spare."""
    return _settle_on_pieces(work, 0) <= FIRST_ERROR and near_optimum(work)


def follow_homotopy(work: Workspace, pivots: int, precise: bool) -> int:
    """Finish from the point and its working set, with at most so many changes of piece.

    With `precise`, or once that proves necessary, the residuals have twice the precision.
    """
    model, measures, progress, count = work.model, work.measures, work.progress, len(work.miss)
    progress.is_swept = progress.is_factored = 0
    if passes_as_it_is(work):
        return SOLVED
    stiffness = max(_STIFFNESS, _LEAST_FORCE_RATIO * measures.slope_size / measures.signal_size)
    stiffest, proximal = (
        _MOST_STIFFENING * stiffness,
        min(_ADDED_CURVATURE, PROXIMAL_SHARE * measures.convexity),
    )
    changed, previous_error = model.N, inf  # the last stage whose factor is out of date, or −1
    for round_ in range(_ROUNDS if abs(measures.cost) < inf else 0):
        for i in range(count if changed == model.N else 0):
            _set_spring(work, i, stiffness, proximal)
        _start_round(work, precise)
        term, measures_distance = -1, precise
        while True:
            if progress.iterations >= progress.max_iter:
                return MAX_ITERATIONS
            progress.iterations += 1
            factor(model, work.riccati, changed)
            _newton_step(work, precise)
            last_term = term
            length, term, side = _first_breakpoint(work)
            changed = -1
            if term >= 0 and term == last_term and length == 0 and not precise:
                precise = True  # only rounding error sends a term straight back
                continue
            _advance(work, length)
            if term < 0:
                break
            pivots -= 1
            if pivots < 0:
                return GAVE_UP
            set_piece(work, term, work.working.piece[term] + side)
            if not is_free(work.working.piece[term]):
                work.position[term] = kink(work, term)
            _set_spring(work, term, stiffness, proximal)
            changed = work.terms.stage[term]

        error = _settle_on_pieces(work, max(round_ - 1, 0))
        if error <= (1 if round_ else FIRST_ERROR):
            if near_optimum(work) or (measures_distance and confirms(work, work.earlier_inputs)):
                return SOLVED
            precise = True
        elif error > 1 and error >= _SLOW * previous_error:
            stiffness, changed = min(_STIFFENING * stiffness, stiffest), model.N
            proximal, precise = (
                max(proximal / _STIFFENING, min(proximal, EPS * PROXIMAL_SHARE)),
                True,
            )
        previous_error = error
    return GAVE_UP
