"""Turn the last plan into the start of the next solve.

A transient moves towards the present, one stage for each step, so its part of the plan is shifted.
What the end of the horizon causes stays where it is. The border between the two parts is put where
it would have predicted the last few plans best.
"""

from ctrlopt.mpc.kernels.layout import Point, Terms
from ctrlopt.mpc.kernels.linking import kernel
from ctrlopt.mpc.kernels.staircase import place
from ctrlopt.problem.arrays import Array

_MEMORY = 0.75  # what is left of a stage's score after one more step


@kernel
def _stages_to_shift(point: Point, nu: int, width: int) -> int:
    """Score each stage by how much better shifting predicted the last plan; return the best prefix."""
    n, piece, earlier = len(point.gradient), point.piece, point.earlier_piece
    total, best, stages = 0.0, 0.0, 0
    for k in range(len(point.shift_score) - 1):
        gain = 0
        for j in range(nu + width):
            i, step = (k * nu + j, nu) if j < nu else (n + k * width + j - nu, width)
            gain += int(piece[i] == earlier[i + step]) - int(piece[i] == earlier[i])
            earlier[i] = piece[i]
        point.shift_score[k] = _MEMORY * point.shift_score[k] + gain + 1e-3
        total += point.shift_score[k]
        if total > best:
            best, stages = total, k + 1
    for j in range(nu + width):
        i = n - 1 - j if j < nu else len(piece) - 1 - j + nu
        earlier[i] = piece[i]
    return stages


@kernel
def _shift(point: Point, start: int, stages: int, width: int) -> None:
    value, dual, piece = point.value[start:], point.dual[start:], point.piece[start:]
    for i in range(stages * width):
        value[i], dual[i], piece[i] = value[i + width], dual[i + width], piece[i + width]


@kernel
def warm_start(terms: Terms, point: Point, x: Array) -> None:
    """Start from the last plan. Time has moved on if x is nearer its second state than its first."""
    states = point.states
    N, n = len(states) - 1, len(point.gradient)
    nu, width = n // N, (len(point.value) - n) // N
    lead = 0.0
    for i in range(len(x)):
        lead += (states[1, i] - states[0, i]) * (2 * x[i] - states[0, i] - states[1, i])
    if lead > 0:
        stages = _stages_to_shift(point, nu, width)
        _shift(point, 0, stages, nu)
        _shift(point, n, stages, width)
    place(terms, point)
