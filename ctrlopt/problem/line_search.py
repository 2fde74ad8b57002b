"""Step lengths along a descent direction: by backtracking, or exactly for a convex function."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.optimize

Trial = TypeVar("Trial")

_SHORTEST = 1e-12  # of the first length; a direction that needs less is not worth following
_STATIONARY = 1e-6  # of the first slope; a smaller one is not worth a root search
_FULL_STEP = 0.1  # of the first slope; Newton's full step is kept if it leaves less than this
_LENGTH_RTOL = 1e-12  # fine enough to land between two kinks that nearly coincide
_NEAR_EDGE = 0.9  # of the way to the domain's edge; nearer points make poor starts
_LONGEST = 1e3  # full steps; beyond them a new direction is worth more
_EXPANSION, _MOST_TRIALS = 4.0, 60  # enough to halve a length to rounding error


def backtrack(
    attempt: Callable[[float], Trial | None],
    *,
    first: float = 1.0,
    shrink: float = 0.5,
    shortest: float = _SHORTEST,
) -> tuple[float, Trial] | None:
    """Shrink a length until `attempt` accepts it, and return it with what `attempt` gave.

    `attempt` rejects a length by returning None. The result is None if it rejects every length
    down to `shortest` times the first.
    """
    length = first
    while length > 0 and length >= shortest * first:
        if (trial := attempt(length)) is not None:
            return length, trial
        length *= shrink
    return None


def exact_length(slope: Callable[[float], float], first: float) -> float:
    """Return the length at which a convex function's slope is zero, or 0 if it does not descend.

    `first` is the slope at 0. Outside the function's domain `slope` returns inf or NaN.
    """
    if not first < 0:
        return 0.0
    falling, length, edge = 0.0, 1.0, np.inf
    for _ in range(_MOST_TRIALS):
        value = slope(length)
        if abs(value) <= -_STATIONARY * first or (length == 1 and _FULL_STEP * first < value < 0):
            return length
        if 0 < value < np.inf:
            tolerances = {"xtol": np.finfo(float).tiny, "rtol": _LENGTH_RTOL}
            return float(scipy.optimize.brentq(slope, falling, length, disp=False, **tolerances))
        falling, edge = (length, edge) if value < 0 else (falling, length)
        if falling > min(_NEAR_EDGE * edge, _LONGEST):
            break
        length = _EXPANSION * length if edge == np.inf else (falling + edge) / 2
    return falling
