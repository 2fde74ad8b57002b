"""A controller as a python-control block."""

import functools
import threading
from typing import Any

import control as ct
import numpy as np

from ctrlopt.errors import InfeasibleError
from ctrlopt.mpc.design.specification import Design
from ctrlopt.mpc.solver.plan import Plan
from ctrlopt.mpc.solver.runner import Runner
from ctrlopt.problem.arrays import Array, as_vector
from ctrlopt.problem.status import Status, warn_status


class _ControllerBlock:
    """The update and output functions of the block.

    In each sample python-control asks for the output several times, first for trial inputs, and
    needs the same answer to the same question. It calls the update only with the true inputs, so
    that is where failures are reported.
    """

    def __init__(self, design: Design, references: bool) -> None:
        self.design, self.references = design, references
        # The trial inputs are zero. A solver of their own keeps them from spoiling the warm start.
        self.runner, self.trial_runner = Runner(design), Runner(design)
        self.lock = threading.Lock()
        self.plan = functools.lru_cache(maxsize=16)(self._solve)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ControllerBlock, (self.design, self.references)

    def _solve(self, inputs: bytes, u_prev: bytes | None) -> Plan:
        nx = self.design.plant.nstates
        x, x_ref, u_ref = np.split(np.frombuffer(inputs), [nx, 2 * nx])
        runner = self.runner if x.any() else self.trial_runner
        if self.design.max_iter is not None:
            runner.reset()  # a capped plan depends on its start, and a block must be pure
        previous = None if u_prev is None else np.frombuffer(u_prev)
        if not self.references:
            return runner.solve(x, None, None, previous, None)
        return runner.solve(x, x_ref, u_ref, previous, None)

    def _plan_for(self, u_prev: Array, inputs: Array) -> Plan:
        nx, nu = self.design.plant.B.shape
        inputs = as_vector("x", inputs, 2 * nx + nu if self.references else nx)
        previous = np.asarray(u_prev, dtype=float).tobytes() if self.design.has_moves else None
        with self.lock:
            return self.plan(inputs.tobytes(), previous)

    def output(self, t: float, u_prev: Array, inputs: Array, params: Any) -> Array:
        if np.isfinite(inputs).all():
            plan = self._plan_for(u_prev, inputs)
            if plan.status != Status.INFEASIBLE:
                return plan.inputs[:, 0].copy()
        return np.array(u_prev, dtype=float)

    def update(self, t: float, u_prev: Array, inputs: Array, params: Any) -> Array:
        plan = self._plan_for(u_prev, inputs)
        if plan.status == Status.INFEASIBLE:
            raise InfeasibleError(f"at time {t:g}, the problem is infeasible: {plan.message}")
        warn_status(plan.status, plan.message)
        return plan.inputs[:, 0].copy()


def as_iosystem(design: Design, references: bool, name: str | None) -> ct.NonlinearIOSystem:
    """Return the block of `SparseMPC.iosystem`."""
    plant, block = design.plant, _ControllerBlock(design, references)
    inputs = list(plant.state_labels)
    if references:
        inputs += [f"x_ref[{i}]" for i in range(plant.nstates)]
        inputs += [f"u_ref[{j}]" for j in range(plant.ninputs)]
    return ct.NonlinearIOSystem(
        block.update,
        block.output,
        inputs=inputs,
        outputs=plant.input_labels,
        states=[f"u_prev[{j}]" for j in range(plant.ninputs)],
        dt=plant.dt,
        name=name,
    )
