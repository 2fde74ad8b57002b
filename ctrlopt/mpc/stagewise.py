"""The stagewise path: Newton steps on a working set, each by a Riccati recursion.

From a warm start a few semismooth Newton steps usually finish. They can cycle, so an interior-point
method stands behind them, and its result gets the same steps to make the zeros exact.
"""

import numpy as np

from ctrlopt.mpc.conflict import Conflict, find_conflict
from ctrlopt.mpc.horizon import Horizon
from ctrlopt.mpc.interior import InteriorPoint
from ctrlopt.mpc.kernels.layout import COST, DUAL_FLOOR, INPUT_SIZE, ITERATIONS
from ctrlopt.mpc.kernels.optimality import AIM, finished
from ctrlopt.mpc.newton import NewtonSystem
from ctrlopt.problem.status import Status

_STIFFNESS = 1e9  # of the spring that holds a pinned term, in natural units
_PROXIMAL = 1e-10
_INTERIOR_STEPS = 150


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
            if self._settle(8, _STIFFNESS):
                return Status.SOLVED, None
        if point.totals[ITERATIONS] >= self.max_iter:
            return Status.MAX_ITERATIONS, None

        # Relative tests cannot see iterates converge to a plan of all zeros, so try it outright.
        horizon.forget()
        horizon.warm_start()
        horizon.recurse()
        if horizon.check() <= 1:
            return Status.SOLVED, None
        resting_cost = min(point.totals[COST], 1e150)

        interior = InteriorPoint(self.newton)
        status = self._descend(interior, patient=False)
        if status == Status.INACCURATE and not suspect and (conflict := find_conflict(horizon)):
            return Status.INFEASIBLE, conflict
        if status == Status.INACCURATE and point.totals[ITERATIONS] >= self.max_iter:
            return Status.MAX_ITERATIONS, None
        if status == Status.INACCURATE:
            # The iterates crawl when they start with duals far smaller than the solution's.
            gap = max(1e6 * interior.first_gap, resting_cost)
            status = self._descend(InteriorPoint(self.newton, gap), patient=True)
        return status, None

    def _descend(self, interior: InteriorPoint, *, patient: bool) -> Status:
        """Run the interior-point method, and try to finish from ever more accurate iterates."""
        point, unit = self.horizon.point, self.horizon.terms.unit
        next_attempt, progress = 1e-7, [1.0]
        for _ in range(_INTERIOR_STEPS):
            if not self._spend():
                interior.guess_pieces()
                return Status.MAX_ITERATIONS
            before = point.value.copy()
            interior.step()
            if not np.isfinite(interior.relative_gap):
                point.value[:] = before
                break
            progress.append(interior.progress)
            if not patient and len(progress) > 5 and progress[-1] > 0.5 * progress[-6] > 1e-12:
                break
            distance = max(interior.relative_gap, interior.progress)
            if distance < next_attempt:
                iterate = (point.value, point.dual, point.states, point.costates)
                saved = [array.copy() for array in iterate]
                # A spring must be stiff beside the duals, which are huge if the plant runs away.
                force = np.abs(point.dual * unit).max() / (point.totals[INPUT_SIZE] or np.inf)
                interior.guess_pieces()
                if self._settle(12, max(_STIFFNESS, 1e4 * force)):
                    return Status.SOLVED
                for array, copy in zip(iterate, saved, strict=True):
                    array[:] = copy
                self.horizon.find_residuals()
                next_attempt = distance / 30
                if distance < 1e-16:
                    break
        return Status.INACCURATE

    def _settle(self, changes: int, stiffness: float) -> bool:
        """Take Newton steps from the point's pieces, changing them at most so many times.

        A pinned term is held by a stiff spring whose force goes into its dual, which is the
        method of multipliers. It copes with dependent rows, and each repeat refines the last.
        """
        horizon, newton = self.horizon, self.newton
        point, terms = horizon.point, horizon.terms
        origin = 9 * np.arange(len(point.piece))
        stiffest, proximal, refinements, stale = 1e7 * stiffness, _PROXIMAL, 0, True
        previous_error = previous_cost = np.inf
        while changes >= 0 and refinements < 12 and self._spend():
            if stale:
                low, fixed, high = (terms.stairs.take(origin + point.piece + i) for i in (-1, 0, 1))
                pinned = point.piece % 2 == 0
                spring = pinned * stiffness / terms.unit**2
                point.dual[:] = np.where(pinned, np.clip(point.dual, low, high), fixed)
                newton.factor(spring, proximal)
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
            if finished(point, error, previous_cost):
                return True
            # Slow progress means that the springs are too soft, or the proximal term too stiff.
            if error >= 0.01 * previous_error:
                if error > 1:
                    stiffness = min(100 * stiffness, stiffest)
                proximal, stale = max(proximal / 1000, 1e-19), True
            previous_error, previous_cost = error, point.totals[COST]
            refinements += 1
        return False
