"""Integrate a flow, whether it is a loop or a general differential equation."""

import contextlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.integrate

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.status import NotConverged, Status

HUGE = 1e200  # of the state's squared norm

Integrator = Literal["LSODA", "RK45", "DOP853"]


class Dynamics(NamedTuple):
    """A flow on one problem. `derivative` takes the time, the state, and noise on ∇f or None."""

    derivative: Callable[[float, Array, Array | None], Array]
    start: Array
    labels: list[str]
    integrator: Integrator = "LSODA"
    rtol: float = 1e-12
    jacobian: Callable[[float, Array, Array | None], Array] | None = None
    budget: float = np.inf  # of steps in one simulation, which chattering would make endless


class Flow(ABC):
    """A differential equation that is not a linear system with blocks. Its first states are x."""

    @abstractmethod
    def dynamics(self, problem: Problem, initial_state: Any) -> Dynamics:
        """Return the equation, or refuse a problem that it does not fit."""


class Escape(Exception):
    """The flow overflowed, or has no derivative. With an argument, only the integrator gave up."""


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence LSODA's own warning on a failure, which its caller reports."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")
        yield


def advance(
    integrator: Integrator,
    derivative: Callable[[float, Array], Array],
    state: Array,
    span: tuple[float, float],
    **options: Any,
) -> Iterator[Any]:
    """Yield SciPy's integrator after each step, the last of which may have failed."""
    solver = getattr(scipy.integrate, integrator)(derivative, span[0], state, span[1], **options)
    while solver.status == "running":
        solver.step()
        yield solver


def steps(
    dynamics: Dynamics, state: Array, span: tuple[float, float], brief: float, noise: Array | None
) -> Iterator[Any]:
    """`advance` with a tolerance scaled to the flow, and `Escape` on a failure.

    `brief` is a time in which little happens.
    """

    def derivative(t: float, w: Array) -> Array:
        if w.dot(w) < HUGE and np.isfinite(out := dynamics.derivative(t, w, noise)).all():
            return out
        raise Escape

    # From zero, the distance of a few small Euler steps sets the absolute tolerance.
    speed = np.abs(derivative(span[0], state)).max()
    size = np.abs(state).max() or speed * brief or 1.0
    jacobian = dynamics.jacobian
    if jacobian is not None:  # the distance of one stable step is a better measure
        size = max(size, speed / max(np.abs(jacobian(span[0], state, noise)).max(), 1e-4 / brief))
    options: dict[str, Any] = {"rtol": dynamics.rtol, "atol": 0.01 * dynamics.rtol * size}
    if jacobian is not None:
        options["jac"] = lambda t, w: jacobian(t, w, noise)
    for solver in advance(dynamics.integrator, derivative, state, span, **options):
        if solver.status == "failed":
            raise Escape("the integrator failed")
        yield solver


def integrate(
    dynamics: Dynamics, time: Array, holds: Array, noise: Array | None
) -> tuple[Array, Status, str]:
    """Return the states at `time` as far as they exist, and the status and cause of an early end.

    Each sample of the noise starts at one of `holds`, which are among those times.
    """
    states, brief = [dynamics.start], 1e-3 * (time[1] - time[0])
    left = dynamics.budget
    try:
        with quiet():
            for k in range(1 if noise is None else len(holds) - 1):
                end, sample = (holds[-1], None) if noise is None else (holds[k + 1], noise[k])
                for solver in steps(dynamics, states[-1], (holds[k], end), brief, sample):
                    passed = time[len(states) : np.searchsorted(time, solver.t, side="right")]
                    states += list(solver.dense_output()(passed).T) if len(passed) else []
                    if (left := left - 1) <= 0:
                        cause = "the flow chattered or oscillated too fast to follow"
                        return np.array(states), Status.MAX_ITERATIONS, cause
    except NotConverged as error:
        return np.array(states), Status.INACCURATE, str(error)
    except Escape:
        pass
    return np.array(states), Status.DIVERGED, "the flow overflowed or became NaN"
