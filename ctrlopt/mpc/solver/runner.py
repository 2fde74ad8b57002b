"""One running controller: a design's workspace, its warm start and its previous input."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ctrlopt.errors import InfeasibleError, InputError
from ctrlopt.mpc.design.specification import Design
from ctrlopt.mpc.kernels.layout import INFEASIBLE, NOT_FINITE, SOLVED
from ctrlopt.mpc.kernels.tasks import NEW_BOUNDS, SOLVE, STEP
from ctrlopt.mpc.solver.conflict import Conflict
from ctrlopt.mpc.solver.plan import Plan, make_plan
from ctrlopt.mpc.solver.strategy import set_up
from ctrlopt.mpc.solver.workspace import write_bounds
from ctrlopt.problem.arrays import Array, as_signal, as_vector

_REHEARSAL = 4  # iterations
_REHEARSED_SIZE = 1e3  # natural units; enough to take most inputs to a bound
_NOT_A_VECTOR = (TypeError, ValueError, BufferError, NotImplementedError)  # from a memoryview


def preview(name: str, value: Any, size: int, steps: int) -> Array:
    """Return a signal as a ``(steps, size)`` array. A short preview holds its last column."""
    if value is None:
        return np.zeros((steps, size))
    signal = as_signal(name, value, size)
    return signal.T.take(np.arange(steps), axis=0, mode="clip")


def as_input(name: str, value: Any, size: int) -> Array:
    """Return a vector; a scalar stands for every entry."""
    return as_vector(name, np.full(size, value) if np.isscalar(value) else value, size)


class Runner:
    """Feeds the kernels their signals, and turns their outcome into an input or a plan.

    Every solve works in the same arrays, so callers from several threads must take turns.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.work, self.run, self.labels = set_up(design)
        signals, nx = self.work.signals, design.plant.nstates
        self._x, self.last_input = signals.initial[:nx], signals.initial[nx:]
        # Assignment to a memoryview checks type and shape in C, many times faster than NumPy.
        self._x_view, self._x_ref_view, self._zeros = (
            self._x.data,
            signals.x_ref.data,
            np.zeros(nx).data,
        )
        # What the workspace still holds from an earlier call.
        self._has_x_ref = self._has_preview = self._has_u_ref = self._has_disturbance = False
        self._has_any = False  # of the last three
        self._unblocked: Runner | None = None
        self._rehearse()

    def _rehearse(self) -> None:
        """Take a few iterations, so that the first real step waits for neither memory nor code."""
        progress = self.work.progress
        max_iter, progress.max_iter = progress.max_iter, _REHEARSAL
        self._x[:] = _REHEARSED_SIZE * self.work.model.reach
        self.run(STEP)
        progress.max_iter = max_iter
        self.reset()

    def load(self, x: Any, x_ref: Any, u_ref: Any, u_prev: Any, disturbance: Any) -> None:
        """Check the signals of one solve, and then copy them into the workspace."""
        model, signals, progress = self.work.model, self.work.signals, self.work.progress
        nx, nu, N = model.nx, model.nu, model.N
        x = as_vector("x", x, nx)
        x_refs = np.zeros((nx, 1)) if x_ref is None else as_signal("x_ref", x_ref, nx)
        u_prev = None if u_prev is None else as_input("u_prev", u_prev, nu)
        u_ref = None if u_ref is None else preview("u_ref", u_ref, nu, N)
        disturbance = None if disturbance is None else preview("disturbance", disturbance, nx, N)

        self._x[:], signals.x_ref[:] = x, x_refs[:, 0]
        if u_prev is not None:
            self.last_input[:] = u_prev
        had_any, had_preview = self._has_any, self._has_preview
        self._has_x_ref, self._has_preview = x_ref is not None, x_refs.shape[1] > 1
        self._has_u_ref, self._has_disturbance = u_ref is not None, disturbance is not None
        self._has_any = self._has_preview or self._has_u_ref or self._has_disturbance
        if had_any or self._has_any:
            if had_preview or self._has_preview:
                signals.reference[:, nu:] = x_refs.T.take(np.arange(N + 1), axis=0, mode="clip")
            signals.reference[:N, :nu] = 0.0 if u_ref is None else u_ref
            signals.disturbance[:] = 0.0 if disturbance is None else disturbance
            progress.previewed, progress.references_changed = self._has_preview, 1

    def _kinks_differ_within_a_block(self) -> bool:
        """Return whether u_ref changes while an input with an ℓ1 cost is held.

        Such an input has several kinks, which one term cannot hold.
        """
        model, u_ref = self.work.model, self.work.signals.reference[:-1, : self.work.model.nu]
        if not self._has_u_ref or len(self.design.blocks) == model.N:
            return False
        return bool((self.design.l1 * (u_ref != u_ref[model.block_start[model.block]])).any())

    def _run(self, task: int, *signals: Any) -> tuple["Runner", int]:
        """Load the signals and do a task. Return the runner that holds the result, and its outcome."""
        self.load(*signals)
        if not self._kinks_differ_within_a_block():
            return self, self.run(task)
        runner = self._unblocked = self._unblocked or Runner(without_blocks(self.design))
        x, x_ref, u_ref, _, disturbance = signals
        runner.load(x, x_ref, u_ref, self.last_input, disturbance)
        outcome = runner.run(task)
        self.last_input[:] = runner.last_input
        return runner, outcome

    def _refuse(self) -> NoReturn:
        """Raise the error for signals in which the kernel found a number that is not finite."""
        as_vector("x", self._x, len(self._x))
        as_vector("x_ref", self.work.signals.x_ref, len(self._x))
        raise InputError("x or x_ref is too large: the sum of their entries overflows")

    def _conflict(self) -> Conflict:
        signals = self.work.signals
        disturbance = signals.disturbance.copy() if self._has_disturbance else 0.0
        return Conflict(
            self.design, self.labels, signals.initial.copy(), disturbance, self.work.ray.copy()
        )

    def _plan(self, outcome: int) -> Plan:
        if outcome == NOT_FINITE:
            self._refuse()
        conflict = self._conflict().describe if outcome == INFEASIBLE else None
        return make_plan(self.design, self.work, outcome, conflict)

    def solve(self, x: Any, x_ref: Any, u_ref: Any, u_prev: Any, disturbance: Any) -> Plan:
        """Return the plan, without a warning."""
        kept = self.last_input.copy()
        try:
            runner, outcome = self._run(SOLVE, x, x_ref, u_ref, u_prev, disturbance)
            return runner._plan(outcome)
        finally:
            self.last_input[:] = kept

    def step(self, x: Any, x_ref: Any, u_ref: Any, u_prev: Any, disturbance: Any) -> Array | Plan:
        """Return the first input or, if that is not optimal, the plan. Remember the input.

        Checking an array in NumPy takes longer than a small solve. So float vectors are copied
        unchecked, and the kernel looks for NaN in them before it changes anything.
        """
        if self._has_any or u_ref is not None or u_prev is not None or disturbance is not None:
            return self._checked_step(x, x_ref, u_ref, u_prev, disturbance)
        try:
            self._x_view[:] = x
            if x_ref is not None or self._has_x_ref:
                self._x_ref_view[:] = self._zeros if x_ref is None else x_ref
                self._has_x_ref = x_ref is not None
        except _NOT_A_VECTOR:
            return self._checked_step(x, x_ref, u_ref, u_prev, disturbance)
        outcome = self.run(STEP)
        return self._unsolved(outcome) if outcome else self.last_input.copy()

    def _checked_step(self, *signals: Any) -> Array | Plan:
        kept = self.last_input.copy()
        try:
            runner, outcome = self._run(STEP, *signals)
            return self.last_input.copy() if outcome == SOLVED else runner._unsolved(outcome)
        except (InputError, InfeasibleError):
            self.last_input[:] = kept
            raise

    def _unsolved(self, outcome: int) -> Plan:
        if outcome == INFEASIBLE:
            raise InfeasibleError(self._conflict().error_message)
        return self._plan(outcome)

    def reset(self) -> None:
        """Forget the warm start and the previous input."""
        self.work.progress.is_warm = self.work.progress.has_ray = 0
        self.last_input[:], self._unblocked = 0.0, None

    def take_bounds(self, design: Design, signals: set[str]) -> bool:
        """Go over to a design that differs in some signals' bounds, if they need no new rows."""
        for signal in signals - {"u"}:
            bounded = design.bounded(signal).tolist()
            if signal == "du" and bounded and not self.work.model.moves:
                return False
            if signal != "du" and not {(signal, i) for i in bounded} <= set(self.labels):
                return False
        for signal in signals:
            write_bounds(self.work, design, self.labels, signal)
        self.run(NEW_BOUNDS)
        self.design, self._unblocked = design, None
        return True


def without_blocks(design: Design) -> Design:
    """Return the same problem with each held input kept still by rate bounds of zero."""
    if len(design.blocks) == design.horizon:
        return design
    is_start = np.isin(np.arange(design.horizon), np.cumsum([0, *design.blocks]))[:, np.newaxis]
    lower, upper = (np.where(is_start, side, 0.0) for side in design.bounds["du"])
    return replace(
        design, blocks=(1,) * design.horizon, bounds=design.bounds | {"du": (lower, upper)}
    )
