"""Integrate a flow, whether it is a loop or a general differential equation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.integrate

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.problem import Problem

HUGE = 1e200  # of the state's squared norm


class Dynamics(NamedTuple):
    """A flow on one problem. `derivative` takes the time, the state, and noise on ∇f or None."""

    derivative: Callable[[float, Array, Array | None], Array]
    start: Array
    labels: list[str]
    integrator: Any = scipy.integrate.LSODA
    rtol: float = 1e-12


class Flow(ABC):
    """A differential equation that is not a linear system with blocks. Its first states are x."""

    @abstractmethod
    def dynamics(self, problem: Problem, initial_state: Any) -> Dynamics:
        """Return the equation, or refuse a problem that it does not fit."""


class Escape(Exception):
    """The flow overflowed, or has no derivative."""


def steps(
    dynamics: Dynamics, state: Array, span: tuple[float, float], brief: float, noise: Array | None
) -> Iterator[Any]:
    """Yield the integrator after each of its steps. `brief` is a time in which little happens."""

    def derivative(t: float, w: Array) -> Array:
        if w.dot(w) < HUGE and np.isfinite(out := dynamics.derivative(t, w, noise)).all():
            return out
        raise Escape

    # From zero, the distance of a few small Euler steps sets the absolute tolerance.
    speed = np.abs(derivative(span[0], state)).max()
    size = np.abs(state).max() or speed * brief or 1.0
    solver = dynamics.integrator(
        derivative, span[0], state, span[1], rtol=dynamics.rtol, atol=0.01 * dynamics.rtol * size
    )
    while solver.status == "running":
        solver.step()
        if solver.status == "failed":
            raise Escape
        yield solver


def integrate(dynamics: Dynamics, time: Array, holds: Array, noise: Array | None) -> Array:
    """Return the states at `time`, as far as they exist.

    Each sample of the noise starts at one of `holds`, which are among those times.
    """
    states, brief = [dynamics.start], 1e-3 * (time[1] - time[0])
    try:
        for k in range(1 if noise is None else len(holds) - 1):
            end, sample = (holds[-1], None) if noise is None else (holds[k + 1], noise[k])
            for solver in steps(dynamics, states[-1], (holds[k], end), brief, sample):
                passed = time[len(states) : np.searchsorted(time, solver.t, side="right")]
                states += list(solver.dense_output()(passed).T) if len(passed) else []
    except Escape:
        pass
    return np.array(states)
