"""The result of one MPC solve."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.status import Status
from ctrlopt.problem.systems import Plant


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The inputs over one horizon, and the states that they lead to.

    Attributes
    ----------
    inputs : (nu, N) array
        NaN if the problem is infeasible.
    states : (nx, N + 1) array
        The first column is the current state.
    cost : float
        The cost of this plan, with any charge for soft bounds; inf if infeasible.
    status : Status
    iterations : int
        Changes of the working set plus Newton steps.
    method : str
        The path that finished: ``"free-set"`` or ``"stagewise"``.
    message : str
        Unless solved, the cause and what to try.
    """

    inputs: Array
    states: Array
    cost: float
    status: Status
    iterations: int
    method: str
    message: str
    _plant: Plant = field(kw_only=True)
    _u_ref: Array = field(kw_only=True)

    def __repr__(self) -> str:
        if self.status == Status.INFEASIBLE:
            return f"<Plan: infeasible: {self.message}>"
        used = np.count_nonzero(self.inputs != self._u_ref)
        return (
            f"<Plan: {self.status}, cost {self.cost:.6g}, {used} of {self.inputs.size} inputs in "
            f"use, {self.iterations} iterations>"
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the states, the inputs and when each actuator is in use; return the three axes.

        `ax` is three axes to draw on, or one whose place they take.
        """
        from ctrlopt.plots.mpc import plot_trajectory

        time = np.arange(self.states.shape[1], dtype=np.float64) * float(self._plant.dt)
        return plot_trajectory(
            time,
            self.states,
            self.inputs,
            self.inputs != self._u_ref,
            self._plant.state_labels,
            self._plant.input_labels,
            timed=self._plant.dt is not True,
            ax=ax,
        )
