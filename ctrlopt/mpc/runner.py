"""Feed a solver its signals, and keep the previous input: one running controller."""

import threading
from typing import Any, NoReturn

import numpy as np

from ctrlopt.errors import InfeasibleError, InputError
from ctrlopt.mpc.design import Design
from ctrlopt.mpc.kernels.pivoting import NOT_FINITE
from ctrlopt.mpc.plan import Plan
from ctrlopt.mpc.solver import Solver
from ctrlopt.problem.arrays import Array, as_signal, as_vector
from ctrlopt.problem.status import Status

_FLOAT = np.dtype(float)


def preview(name: str, value: Any, size: int, steps: int) -> Array:
    """Return a signal as a ``(steps, size)`` array. A short preview holds its last column."""
    if value is None:
        return np.zeros((steps, size))
    signal = as_signal(name, value, size)
    return signal.T.take(np.arange(steps), axis=0, mode="clip")


class Runner:
    """A solver with its warm start and the input that it last gave.

    Every solve works in the same arrays, so `solve`, `step` and `reset` take turns under `lock`.
    """

    def __init__(self, design: Design) -> None:
        self.lock = threading.Lock()
        self.solver = Solver(design)
        self.horizon = horizon = self.solver.horizon
        self.last_input = np.zeros(horizon.nu)
        self._x, self._x_ref, self._u_prev, self._disturbance = horizon.signals
        self._first_input = horizon.inputs[0]
        self._shape = self._x.shape
        self._x_ref_bytes: bytes | None = None  # of the vector that fills x_ref, if one does
        self._has_moves = design.has_moves
        # Whether the solver's arrays still hold what an earlier call passed.
        self._has_x_ref = self._has_u_ref = self._has_disturbance = False

    def load(self, x: Any, x_ref: Any, u_ref: Any, u_prev: Any, disturbance: Any) -> None:
        """Copy the signals of one solve into the horizon.

        Checking an array in NumPy takes longer than a small solve, so float vectors are copied
        unchecked and the kernel looks for NaN in them before it changes anything.
        """
        shape = self._shape
        if not isinstance(x, np.ndarray) or x.dtype != _FLOAT or x.shape != shape:
            x = as_vector("x", x, len(self._x))
        self._x[...] = x
        if x_ref is not None or self._has_x_ref:
            self._has_x_ref = True
            if isinstance(x_ref, np.ndarray) and x_ref.dtype == _FLOAT and x_ref.shape == shape:
                if (content := x_ref.tobytes()) != self._x_ref_bytes:
                    self._x_ref[...], self._x_ref_bytes = x_ref, content
            else:
                self._x_ref[...] = preview("x_ref", x_ref, *self._x_ref.shape[::-1])
                self._has_x_ref, self._x_ref_bytes = x_ref is not None, None
        if u_prev is not None:
            self._u_prev[...] = as_input("u_prev", u_prev, len(self._u_prev))
        elif self._has_moves:
            self._u_prev[...] = self.last_input
        if u_ref is not None or self._has_u_ref:
            self.horizon.u_ref[...] = preview("u_ref", u_ref, self.horizon.nu, self.horizon.N)
            self.horizon.move_references()
            self._has_u_ref = u_ref is not None
        if disturbance is not None or self._has_disturbance:
            size, steps = self.horizon.nx, self.horizon.N
            self._disturbance[...] = preview("disturbance", disturbance, size, steps)
            self._has_disturbance = disturbance is not None

    def _refuse(self, x: Any, x_ref: Any) -> NoReturn:
        """Raise the error for signals in which the kernel found a number that is not finite."""
        as_vector("x", x, len(self._x))
        preview("x_ref", x_ref, len(self._x), 1)
        raise InputError("x or x_ref is too large: the sum of their entries overflows")

    def solve(self, x: Any, x_ref: Any, u_ref: Any, u_prev: Any, disturbance: Any) -> Plan:
        """Return the plan, without a warning."""
        with self.lock:
            self.load(x, x_ref, u_ref, u_prev, disturbance)
            if (outcome := self.solver.attempt()) == NOT_FINITE:
                self._refuse(x, x_ref)
            return self.solver.finish(outcome)

    def step(
        self, x: Any, x_ref: Any, u_ref: Any, u_prev: Any, disturbance: Any
    ) -> tuple[Array, Plan | None]:
        """Return the first input and remember it. The plan comes too if it is not solved."""
        with self.lock:
            self.load(x, x_ref, u_ref, u_prev, disturbance)
            if outcome := self.solver.attempt():
                if outcome == NOT_FINITE:
                    self._refuse(x, x_ref)
                plan = self.solver.finish(outcome)
                if plan.status == Status.INFEASIBLE:
                    raise InfeasibleError(f"infeasible: {plan.message}")
                if plan.status != Status.SOLVED:
                    self.last_input[...] = u = plan.inputs[:, 0].copy()
                    return u, plan
            u = self._first_input.copy()
            if self._has_moves:
                self.last_input[...] = u
            return u, None

    def reset(self) -> None:
        """Forget the warm start and the previous input."""
        with self.lock:
            self.solver.forget()
            self.last_input.fill(0.0)


def as_input(name: str, value: Any, size: int) -> Array:
    """Return a vector; a scalar stands for every entry."""
    return as_vector(name, np.full(size, value) if np.isscalar(value) else value, size)
