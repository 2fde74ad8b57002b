"""Choose between the two solver paths, and turn their outcome into a status."""

from collections.abc import Callable

import numpy as np

from ctrlopt.mpc.condensed import FreeSet, suits_free_set
from ctrlopt.mpc.conflict import Conflict
from ctrlopt.mpc.design import Design
from ctrlopt.mpc.horizon import lay_out
from ctrlopt.mpc.kernels.layout import COST, ITERATIONS
from ctrlopt.mpc.kernels.pivoting import CAPPED, CONFLICT, DONE, FAILED, NOT_FINITE, UNCONFIRMED
from ctrlopt.mpc.plan import Plan
from ctrlopt.mpc.stagewise import Stagewise
from ctrlopt.problem.status import Status


class Solver:
    """Solves a design's problem for whatever is in its horizon's signals.

    A solve is `attempt()` and, unless that returns zero for solved, `finish` with its outcome.
    The split keeps the common case to one compiled call.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.horizon = horizon = lay_out(design)
        self._stagewise = Stagewise(horizon, design.max_iter)
        self._free_set = FreeSet(horizon, design.max_iter) if suits_free_set(horizon) else None
        self.attempt: Callable[[], int] = self._free_set.solve if self._free_set else self._decline

    def _decline(self) -> int:
        signals = self.horizon.signals
        if not all(np.isfinite(array).all() for array in (signals.x, signals.x_ref)):
            return NOT_FINITE
        self.horizon.point.totals[ITERATIONS] = 0
        return FAILED

    def forget(self) -> None:
        """Drop the warm start."""
        self.horizon.forget()
        if self._free_set:
            self._free_set.forget()

    def finish(self, outcome: int) -> Plan:
        """Carry on from the outcome of `attempt` to a plan."""
        horizon, point = self.horizon, self.horizon.point
        status, conflict, method = Status.SOLVED, None, "free-set"
        with np.errstate(all="ignore"):
            if outcome == CAPPED:
                status = Status.MAX_ITERATIONS
            elif outcome == UNCONFIRMED and self._stagewise.confirm():
                method = "stagewise"
            elif outcome != DONE:
                method = "stagewise"
                if self._free_set:
                    self._free_set.forget()
                # The last plan is still there only if the free-set path took no step.
                warm = point.totals[ITERATIONS] == 0 and bool(point.piece.any())
                status, conflict = self._stagewise.solve(warm=warm, suspect=outcome == CONFLICT)
            if status in (Status.MAX_ITERATIONS, Status.INACCURATE):
                horizon.make_admissible()
        inputs, states, cost = horizon.inputs.T.copy(), point.states.T.copy(), point.totals[COST]
        if conflict:
            inputs[:], states[:, 0], states[:, 1:], cost = np.nan, horizon.signals.x, np.nan, np.inf
        plan = Plan(
            inputs=inputs,
            states=states,
            cost=float(cost),
            status=status,
            iterations=int(point.totals[ITERATIONS]),
            method=method,
            message=self._describe(conflict) if conflict else self._explain(status),
            _plant=self.design.plant,
            _u_ref=horizon.u_ref.T.copy(),
        )
        if status in (Status.INFEASIBLE, Status.INACCURATE) or not np.isfinite(point.dual).all():
            self.forget()
        return plan

    def _explain(self, status: Status) -> str:
        caveat = "The plan meets the input and rate bounds, but may not be optimal or meet others"
        if status == Status.MAX_ITERATIONS:
            return f"stopped at max_iter = {self.design.max_iter}. {caveat}; raise max_iter"
        if status == Status.INACCURATE:
            return (
                f"the optimality conditions could not be met to full accuracy. {caveat}. This "
                "happens when bounded inputs cannot recover an unstable plant over a long horizon, "
                "or when hard bounds leave almost no room; try a shorter horizon or soft bounds"
            )
        return ""

    def _describe(self, conflict: Conflict) -> str:
        moves, step = self.horizon.model.moves, conflict.step
        if conflict.column < moves:
            j = conflict.column
            return (
                f"{self._name('u', j, conflict.upper, step)} cannot be met at step {step}: from "
                f"u_prev[{j}] = {self.horizon.signals.u_prev[j]:g}, du_min and du_max keep the "
                "input away from it; pass the actual u_prev, or widen these bounds"
            )
        rows = [(signal, int(i)) for signal in "xy" for i in self.design.bounded(signal)]
        blamed, *others = (
            self._name(*rows[column - moves], upper, step - 1 if named == 0 else None)
            for named, (column, upper) in enumerate([conflict[1:3], *conflict.others])
        )
        together = f" together with {', '.join(others[:4])}" if others else ""
        return (
            f"{blamed} cannot be met at step {step}{together}, whatever the allowed inputs; "
            "pass soft=<weight> to make the state and output bounds soft"
        )

    def _name(self, signal: str, i: int, upper: bool, stage: int | None) -> str:
        name = f"{signal}_{'max' if upper else 'min'}[{i}]"
        bounds = self.design.bounds[signal][upper]
        return name if stage is None else f"{name} = {bounds[min(stage, len(bounds) - 1), i]:g}"
