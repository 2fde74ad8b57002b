"""The stagewise path: Newton steps on a working set, each by a Riccati recursion.

From a warm start a few semismooth Newton steps usually finish. They can cycle, so an interior-point
method stands behind them, and its result gets the same steps to make the zeros exact.
"""

import numpy as np

from ctrlopt.mpc.conflict import Conflict, find_conflict
from ctrlopt.mpc.horizon import Horizon
from ctrlopt.mpc.interior import InteriorPoint
from ctrlopt.mpc.kernels.layout import COST, DUAL_FLOOR, ITERATIONS, RESOLUTION, SIGNAL_SIZE
from ctrlopt.mpc.kernels.optimality import near_optimum
from ctrlopt.mpc.kernels.tolerances import AIM
from ctrlopt.mpc.newton import NewtonSystem
from ctrlopt.problem.status import Status

_STIFFNESS = 1e9  # of the spring that holds a pinned term, in natural units
_PROXIMAL = 1e-10
_INTERIOR_STEPS = 150
_PIVOTS = 100


class Stagewise:
    """Solves one horizon in time and memory linear in its length."""

    def __init__(self, horizon: Horizon, max_iter: int | None) -> None:
        self.horizon, self.newton = horizon, NewtonSystem(horizon)
        self.max_iter = max_iter or np.inf
        convexity = horizon.model.convexity
        convexity[0] = self.newton.least_curvature(1e-4 * convexity[1:])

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

        # Relative tests cannot see iterates converge to a plan of all zeros, so try it outright.
        horizon.forget()
        horizon.warm_start()
        horizon.recurse()
        if horizon.check() <= 1 and (near_optimum(horizon.model, point) or self.confirm()):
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
        point = self.horizon.point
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
                for changes, single in ((8, False), (_PIVOTS, True)):
                    interior.guess_pieces()
                    if self._settle(changes, single):
                        return Status.SOLVED
                    for array, copy in zip(iterate, saved, strict=True):
                        array[:] = copy
                    self.horizon.find_residuals()
                next_attempt = distance / 30
                if distance < 1e-16:
                    break
        return Status.INACCURATE

    def confirm(self) -> bool:
        """Refine a plan that meets the optimality conditions, until it is also near the optimum."""
        return self._settle(_PIVOTS, True)

    def _settle(self, changes: int, single: bool = False) -> bool:
        """Take Newton steps from the point's pieces, changing them at most so many times.

        A pinned term is held by a stiff spring whose force goes into its dual, which is the
        method of multipliers. With `single`, a step stops where the first term leaves its piece.
        """
        horizon, newton = self.horizon, self.newton
        point, terms, n = horizon.point, horizon.terms, horizon.n
        origin, unit = 9 * np.arange(len(point.piece)), terms.unit
        convexity = horizon.model.convexity[0]
        # A spring must be stiff beside the duals, which are huge if the plant runs away.
        force = np.abs(point.dual * unit).max() / (point.totals[SIGNAL_SIZE] or np.inf)
        stiffness = max(_STIFFNESS, 1e4 * force)
        stiffest, proximal, stale = 1e7 * stiffness, min(_PROXIMAL, 1e-3 * convexity), True
        previous_error = np.inf
        precise = single or convexity < 1e-8
        refinements, fresh = 0, True
        while changes >= 0 and refinements < 16 and self._spend():
            if stale:
                low, fixed, high = (terms.stairs.take(origin + point.piece + i) for i in (-1, 0, 1))
                pinned = point.piece % 2 == 0
                spring = pinned * stiffness / unit**2
                newton.factor(spring, proximal)
            if fresh:
                point.dual[:] = np.where(pinned, np.clip(point.dual, low, high), fixed)
                if not single:
                    horizon.find_residuals()
                    force = spring * (point.value - fixed)
                    point.dual[:] += force + spring * newton.solve(force)
                    newton.advance()
                horizon.compensate() if precise else horizon.find_residuals()
                position = np.where(pinned, fixed, np.clip(point.value, low, high))
                miss, start = point.value - position, point.value[:n].copy()
                floor = AIM * min(point.totals[DUAL_FLOOR], convexity * point.totals[RESOLUTION])
                value_play = AIM * point.allowance
            step, dual_step = newton.pinned_step(spring, miss, refine=single)
            before, rate = (
                np.where(pinned, point.dual, position),
                np.where(pinned, dual_step, step + miss),
            )
            play = np.where(pinned, floor / unit, value_play)
            move = (before + rate > high + play).astype(np.int64) - (before + rate < low - play)
            stale, length = bool(move.any()), 1.0
            if stale and single:
                edge = np.where(move > 0, high, low)
                ratio = np.where(move, np.maximum(move * (edge - before), 0) / np.abs(rate), np.inf)
                first = int(np.argmin(ratio))
                length = min(ratio[first], 1.0)
                move = move * (np.arange(len(move)) == first)
            point.dual[:] += length * dual_step
            newton.advance(length)
            fresh = not (stale and single)
            if stale:
                point.piece[:] += move
                changes -= 1
                if single:
                    miss *= 1 - length
                    position += np.where(pinned, 0.0, length * rate)
                    if not pinned[first]:
                        position[first] = edge[first]
                    for residual in horizon.residuals:
                        residual *= 1 - length
                continue
            distance = np.abs((point.value[:n] - start) / unit[:n]).max() / point.totals[RESOLUTION]
            horizon.find_residuals()
            error = horizon.check()
            if error <= (1 if refinements else 3 * AIM):
                if near_optimum(horizon.model, point) or (precise and distance < 0.1):
                    return True
                precise = True
            # Slow progress means that the springs are too soft, or the proximal term too stiff.
            if error >= 0.01 * previous_error and error > 1:
                stiffness = min(100 * stiffness, stiffest)
                proximal, stale = min(proximal, max(proximal / 1000, 1e-19)), True
            previous_error = error
            refinements += 1
        return False
