"""Turn the last plan's working set into the start of the next solve.

A transient moves towards the present, one stage for each step, so its part of the plan is shifted.
What the end of the horizon causes stays where it is. The border between the two parts is put where
it would have predicted the last few plans best.
"""

from ctrlopt.mpc.kernels.dense import clear, clip, set_scaled
from ctrlopt.mpc.kernels.judge.tolerances import BOUND_TOLERANCE
from ctrlopt.mpc.kernels.layout import Workspace
from ctrlopt.mpc.kernels.staircase import is_free, piece_at, resting_piece, set_piece
from ctrlopt.mpc.kernels.sweeps import clear_point

_MEMORY = 0.75  # what is left of a stage's score after one more step
_JUMP = 0.3  # of the data: a warm start from further away takes longer than a cold one
_PREFERENCE = 1e-3  # for shifting, where the scores are equal


def come_to_rest(work: Workspace) -> None:
    """Put each term where its φ is least, which is the cold start."""
    terms, progress = work.terms, work.progress
    clear_point(work.point)
    for i in range(len(terms.unit)):
        set_piece(work, i, resting_piece(terms.stairs[i]))
    for i in range(work.model.n):
        work.point.value[i] = clip(terms.center[i], terms.lower[i], terms.upper[i])
    clear(work.history.shift_score, work.model.N)
    progress.is_warm = progress.is_swept = progress.is_factored = progress.edges = 0


def relocate(work: Workspace) -> None:
    """Find each term's piece again from its value, after the staircases changed.

    A pinned term follows its kink, unless that moved by more than the term's own size.
    """
    for i in range(len(work.terms.unit)):
        stairs, v, dual = work.terms.stairs[i], work.point.value[i], work.point.dual[i]
        piece = piece_at(stairs, v, dual, not is_free(work.working.piece[i]))
        rounding = BOUND_TOLERANCE * work.measures.signal_size * work.terms.unit[i]
        if not is_free(piece) and abs(stairs[piece] - v) > max(abs(v), rounding):
            piece = piece_at(stairs, v, dual, False)
        set_piece(work, i, piece)
    work.progress.is_swept = work.progress.is_factored = work.progress.edges = 0


def time_has_passed(work: Workspace) -> bool:
    """Return whether x_0 is nearer to the last plan's second state than to its first."""
    nu, z, lead = work.model.nu, work.point.z, 0.0
    for i in range(work.model.nx):
        first, second = z[0, nu + i], z[1, nu + i]
        lead += (second - first) * (2 * work.signals.initial[i] - first - second)
    return lead > 0


def is_far_from_plan(work: Workspace) -> bool:
    """Return whether x_0 jumped away from the last plan, by about the size of the data."""
    model, z, distance = work.model, work.point.z, 0.0
    for i in range(model.nx):
        x = work.signals.initial[i]
        nearer = min(abs(x - z[0, model.nu + i]), abs(x - z[1, model.nu + i]))
        distance = max(distance, nearer * model.state_scale[i])
    return bool(distance > _JUMP * work.measures.data_size)


def _stages_to_shift(work: Workspace) -> int:
    """Score each stage by how much better shifting predicted the last plan; return the best prefix."""
    history, score = work.history, work.history.shift_score
    for e in range(work.progress.edges):
        i = history.term[e]
        piece = work.working.piece[i]
        score[work.terms.stage[i]] += int(piece == history.shifted_piece[e])
        score[work.terms.stage[i]] -= int(piece == history.kept_piece[e])
    total, best, stages = 0.0, 0.0, 0
    # Only stages whose input is a block of its own can take the next stage's place.
    for k in range(work.model.N - 1):
        if work.model.block[k + 1] != k + 1:
            break
        total += score[k] + _PREFERENCE
        score[k] *= _MEMORY
        if total > best:
            best, stages = total, k + 1
    return stages


def _list_edges(work: Workspace, start: int, stop: int, stride: int) -> None:
    """Append the terms whose piece differs from that of the same signal one stage later."""
    history, piece, edges = work.history, work.working.piece, work.progress.edges
    for i in range(start, stop - stride):
        if piece[i] != piece[i + stride]:
            history.term[edges] = i
            history.kept_piece[edges], history.shifted_piece[edges] = piece[i], piece[i + stride]
            edges += 1
    work.progress.edges = edges


def shift_working_set(work: Workspace) -> None:
    """Move the pieces and duals of the leading stages one stage towards the present."""
    model, history, progress, dual = work.model, work.history, work.progress, work.point.dual
    n, count = model.n, len(dual)
    stages = progress.shifted_stages = _stages_to_shift(work)
    progress.edges = 0
    _list_edges(work, 0, n, model.nu)
    _list_edges(work, n, count, model.stage_rows)
    set_scaled(1.0, dual[model.nu :], dual, stages * model.nu)
    set_scaled(1.0, dual[n + model.stage_rows :], dual[n:], stages * model.stage_rows)
    for e in range(progress.edges):
        if work.terms.stage[history.term[e]] < stages:
            set_piece(work, history.term[e], history.shifted_piece[e])
            progress.is_factored = 0
    # Where φ varies over the horizon, a shifted dual need not lie on its piece.
    for i in range(count if progress.terms_vary else 0):
        set_piece(work, i, work.working.piece[i])


def shift_trajectory(work: Workspace) -> None:
    """Move the inputs, states and costates as the working set was moved."""
    model, point, stages = work.model, work.point, work.progress.shifted_stages
    set_scaled(1.0, point.value[model.nu :], point.value, stages * model.nu)
    for k in range(stages):
        set_scaled(1.0, point.z[k + 1], point.z[k], len(model.Ft))
        set_scaled(1.0, point.costates[k + 1], point.costates[k], len(model.Ft))
