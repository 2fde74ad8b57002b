"""Keep a descent away from the stability boundary when the cost does not.

A mode that the disturbance does not excite, or that the weights do not see, costs nothing however
slow it is. The infimum may then lie on the boundary, where a gain is of no use. A little noise and a
little weight on every state make the cost rise there.
"""

from dataclasses import replace

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.status import Status
from ctrlopt.structured.descent import TOLERANCE, Outcome, descend
from ctrlopt.structured.h2 import ClosedLoop, H2Problem
from ctrlopt.structured.penalty import Groups

SHARE = 1e-3  # of the centralized cost, that the noise and the weight each add to it
MARGIN = 1e-6  # of the centralized loop's slowest decay: the least that counts as stable
CLEARANCE = 10  # margins, within which a pole is taken to be heading for the boundary
_FLOOR = 1e-6  # of the largest diagonal entry, so that an unseen state gets a finite weight


def _floored(values: Array, squares: Array) -> Array:
    """Raise the small entries of a diagonal, compared in the units whose squares are given."""
    return np.asarray(np.maximum(values, _FLOOR * (values / squares).max() * squares))


def with_barrier(central: ClosedLoop) -> H2Problem:
    """Return the problem with that noise and weight."""
    problem, squares = central.problem, central.schur.units**2
    each = SHARE * central.cost / len(squares)
    noise = each / _floored(central.P.diagonal(), 1 / squares)
    variances = central.L + central.schur.covariance(np.diag(noise))
    return replace(
        problem,
        B1=np.hstack([problem.B1, np.diag(np.sqrt(noise))]),
        Q=problem.Q + np.diag(each / _floored(variances.diagonal(), squares)),
    )


def minimise(
    loop: ClosedLoop, barrier: H2Problem, groups: Groups, weights: Array, tol: float = TOLERANCE
) -> Outcome:
    """Return a stationary point or, failing that, one with the barrier, as inaccurate."""
    direct = descend(loop, groups, weights, tol)
    if direct.status == Status.SOLVED and _clear(direct.loop):
        return direct
    guarded = descend(ClosedLoop(barrier, loop.K, loop.F, loop.schur), groups, weights, tol).loop
    loop = ClosedLoop(loop.problem, guarded.K, guarded.F, guarded.schur)
    again = descend(loop, groups, weights, tol)
    if again.status == Status.SOLVED and _clear(again.loop):
        return again
    return Outcome(loop, Status.INACCURATE)


def _clear(loop: ClosedLoop) -> bool:
    """Return whether the poles are well inside the stability margin."""
    return bool(loop.problem.growth(loop.schur.poles).max() < -CLEARANCE * loop.problem.margin)
