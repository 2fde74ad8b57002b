"""The stagewise path: Newton steps on a working set, each by a Riccati recursion.

From a warm start a few semismooth Newton steps usually finish. They can cycle, so an interior-point
method stands behind them, and its result gets the same steps to make the zeros exact.
"""

import numpy as np

from ctrlopt.mpc.conflict import Conflict, find_conflict
from ctrlopt.mpc.horizon import Horizon
from ctrlopt.mpc.interior import InteriorPoint
from ctrlopt.mpc.kernels.layout import DUAL_FLOOR, ITERATIONS
from ctrlopt.mpc.kernels.optimality import AIM
from ctrlopt.mpc.newton import NewtonSystem
from ctrlopt.problem.status import Status

_STIFFNESS = 1e9  # of the spring that holds a pinned term, in natural units
_PROXIMAL = 1e-10
_INTERIOR_STEPS = 200


class Stagewise:
    """Solves one horizon in time and memory linear in its length."""

    def __init__(self, horizon: Horizon, max_iter: int | None) -> None:
        self.horizon, self.newton = horizon, NewtonSystem(horizon)
        self.max_iter = max_iter or np.inf

    def _spend(self) -> bool:
        """Count an iteration, unless the cap is reached."""
        totals = self.horizon.point.totals
        if totals[ITERATIONS] >= self.max_iter:
            return False
        totals[ITERATIONS] += 1
        return True

    def solve(self, *, warm: bool, suspect: bool = False) -> tuple[Status, Conflict | None]:
        """Return the status and, if infeasible, the conflict.

        With `warm`, start from the last plan. With `suspect`, look for a conflict first.
        """
        horizon, point = self.horizon, self.horizon.point
        if suspect and (conflict := find_conflict(horizon)):
            return Status.INFEASIBLE, conflict
        if warm:
            horizon.warm_start()
            if self._settle(8):
                return Status.SOLVED, None
        if point.totals[ITERATIONS] >= self.max_iter:
            return Status.MAX_ITERATIONS, None

        interior = InteriorPoint(self.newton)
        next_attempt, progress = 1e-7, [1.0]
        best = point.value.copy()
        for _ in range(_INTERIOR_STEPS):
            if not self._spend():
                interior.guess_pieces()
                return Status.MAX_ITERATIONS, None
            interior.step()
            if not np.isfinite(interior.relative_gap):
                break
            best = point.value.copy()
            progress.append(interior.progress)
            if not suspect and len(progress) > 5 and progress[-1] > 0.7 * progress[-5] > 1e-12:
                suspect = True
                if conflict := find_conflict(horizon):
                    return Status.INFEASIBLE, conflict
            distance = max(interior.relative_gap, interior.progress)
            if distance < next_attempt:
                saved = [array.copy() for array in point[:5]]
                interior.guess_pieces()
                if self._settle(12):
                    return Status.SOLVED, None
                for array, copy in zip(point[:5], saved, strict=True):
                    array[:] = copy
                horizon.find_residuals()
                next_attempt = distance / 30
                if distance < 1e-20:
                    break
        if not suspect and (conflict := find_conflict(horizon)):
            return Status.INFEASIBLE, conflict
        point.value[:] = best
        return Status.INACCURATE, None

    def _settle(self, changes: int) -> bool:
        """Take Newton steps from the point's pieces, changing them at most so many times.

        A pinned term is held by a stiff spring whose force goes into its dual, which is the
        method of multipliers. It copes with dependent rows, and each repeat refines the last.
        """
        horizon, newton = self.horizon, self.newton
        point, terms = horizon.point, horizon.terms
        origin = 9 * np.arange(len(point.piece))
        stiffness, previous, refinements, stale = _STIFFNESS, np.inf, 0, True
        while changes >= 0 and refinements < 12 and self._spend():
            if stale:
                low, fixed, high = (terms.stairs.take(origin + point.piece + i) for i in (-1, 0, 1))
                pinned = point.piece % 2 == 0
                spring = pinned * stiffness / terms.unit**2
                point.dual[:] = np.where(pinned, np.clip(point.dual, low, high), fixed)
                newton.factor(spring, _PROXIMAL)
            for _ in range(2):
                horizon.find_residuals()
                force = spring * (point.value - fixed)
                point.dual[:] += force + spring * newton.solve(force)
                newton.advance()
            horizon.find_residuals()

            moving = np.where(pinned, point.dual, point.value)
            play = AIM * np.where(pinned, point.totals[DUAL_FLOOR] / terms.unit, point.allowance)
            move = (moving > high + play).astype(np.int64) - (moving < low - play)
            stale = bool(move.any())
            if stale:
                point.piece[:] += move
                changes -= 1
                continue
            error = horizon.check()
            if error <= 3 * AIM or 0.5 * previous < error <= 1:
                return True
            if error > 0.01 * previous and stiffness < 1e16:
                stiffness, stale = 100 * stiffness, True
            previous, refinements = error, refinements + 1
        return False
