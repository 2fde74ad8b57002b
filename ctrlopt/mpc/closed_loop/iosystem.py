"""A controller, or its closed loop, as a python-control block."""

import functools
import threading
from typing import Any

import control as ct
import numpy as np

from ctrlopt.errors import InfeasibleError, InputError
from ctrlopt.mpc.closed_loop.simulation import as_true_plant
from ctrlopt.mpc.design.specification import Design
from ctrlopt.mpc.solver.plan import Plan
from ctrlopt.mpc.solver.runner import Runner
from ctrlopt.problem.arrays import Array, as_vector
from ctrlopt.problem.status import Status, warn_status
from ctrlopt.problem.systems import Plant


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


class _LoopBlock:
    """The update and output functions of the loop. Its state is (x, u_prev).

    `control.interconnect` could not close it: that sees only a plant's outputs, and not its state.
    """

    def __init__(self, controller: _ControllerBlock, plant: Plant | ct.NonlinearIOSystem) -> None:
        self.controller, self.plant = controller, plant

    def output(self, t: float, state: Array, references: Array, params: Any) -> Array:
        plant, (x, u_prev) = self.plant, np.split(state, [self.plant.nstates])
        u = self.controller.output(t, u_prev, np.r_[x, references], params)
        y = plant.C @ x + plant.D @ u if isinstance(plant, Plant) else plant.output(t, x, u, params)
        return np.append(y, u)

    def update(self, t: float, state: Array, references: Array, params: Any) -> Array:
        plant, (x, u_prev) = self.plant, np.split(state, [self.plant.nstates])
        u = self.controller.update(t, u_prev, np.r_[x, references], params)
        if isinstance(plant, Plant):
            return np.append(plant.A @ x + plant.B @ u, u)
        return np.append(plant.dynamics(t, x, u, params), u)


def as_iosystem(
    design: Design, references: bool, name: str | None, plant: Any
) -> ct.NonlinearIOSystem:
    """Return the block of `SparseMPC.iosystem`."""
    model, block = design.plant, _ControllerBlock(design, references)
    previous, signals = [f"u_prev[{j}]" for j in range(model.ninputs)], []
    if references:
        signals += [f"x_ref[{i}]" for i in range(model.nstates)]
        signals += [f"u_ref[{j}]" for j in range(model.ninputs)]
    if plant is None:
        return ct.NonlinearIOSystem(
            block.update,
            block.output,
            inputs=model.state_labels + signals,
            outputs=model.input_labels,
            states=previous,
            dt=model.dt,
            name=name,
        )
    loop = _LoopBlock(block, as_true_plant(plant, model))
    if plant.noutputs is None:
        raise InputError("plant must say how many outputs it has; build it with outputs=...")
    if both := sorted(set(plant.output_labels) & set(plant.input_labels)):
        raise InputError(f"plant has an input and an output named {both[0]!r}; rename one")
    return ct.NonlinearIOSystem(
        loop.update,
        loop.output,
        inputs=signals,
        outputs=plant.output_labels + plant.input_labels,
        states=plant.state_labels + previous,
        params=plant.params,
        dt=plant.dt if model.dt is True else model.dt,
        name=name,
    )
