"""The second-order primal-dual method on a ring: minimise f(x) + Σ weight·|z| with z = Tx.

The steps are the plain ones, (14) of Dhingra, Khong and Jovanović, shortened to stay stabilizing.
A discretized PDE has curvatures that span many decades, and there such steps move the edge of the
support by one node at a time. So they are applied to proximal problems, which add
½·shift·‖x − centre‖²: each is well conditioned beside the last, and the shift falls to nothing. Where
the steps cycle or the objective rises, the shift grows instead, so the objective never does.

A weight of inf holds an entry at zero, so with weights of 0 and inf this is polishing.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.line_search import backtrack
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.separable import L1Box
from ctrlopt.problem.status import Status
from ctrlopt.structured.ring_cost import TINY, RingCost

_TOLERANCE, _ACCEPTABLE = 1e-11, 1e-8  # of `error`; the second if rounding prevents the first
_STAGES = 100  # proximal problems; a dozen take the shift through all its decades
_STEPS, _STEPS_TO_STABILIZE = 15, 75  # in one stage; with more, the signs are taken to cycle
_ROUNDING = 1e-13  # of the objective: a rise that a stage may show and still be kept
_MOST_RISE = 2  # times the cost, so that no step ends next to the stability boundary
_SHORTEST = 1e-6  # a step that must be shorter needs a larger shift
_IDLE_STAGES = 3  # with an acceptable error that no longer halves
_FAST = 10  # an error that falls by less than this factor suggests stale curvatures

# The shift is a `level` times each entry's largest curvature over the wavenumbers.
_FIRST_LEVEL = 0.1  # with a penalty, whose support has yet to be found
# Of the flattest: the start without a penalty, and the floor.
_FIRST_SHARE, _LAST_SHARE = 0.01, 1e-6
_FALL, _RISE = 100.0, 10  # of the level, after a stage that succeeds and one that fails
_MOST_LEVEL = 1e12  # steps are then below rounding error
# A larger shift holds the gain at its start, which is off the pattern.
_MOST_LEVEL_TO_STABILIZE = 10
_LEAST_TOP = 1e-30  # of the largest curvature, for an entry that has none
_FLATTEST = 1e-15  # a smaller share of an entry's largest curvature is rounding error


class RingOutcome(NamedTuple):
    """A sparse z, with the cost f of its gain: inf if no stabilizing one was found."""

    z: Array
    cost: float
    status: Status
    iterations: int


def composite(f: RingCost, weights: Array) -> Problem:
    """Return the problem in the form that `solve` takes."""
    held = weights == np.inf
    reach = np.where(held, 0.0, np.inf)
    return Problem(f, L1Box(np.where(held, 0.0, weights), -reach, reach), f.T)


class _Descent:
    def __init__(self, f: RingCost, weights: Array, start: Array) -> None:
        self.f, self.T, self.weights, self.steps = f, f.T, weights, 0
        self.finite_weights = np.where(weights < np.inf, weights, 0.0)
        self.x, self.z = f.T.backward(start), start
        self.objective = self._objective(start)

    def _objective(self, z: Array) -> float:
        if z[self.weights == np.inf].any():
            return np.inf
        return self.f.value(self.T.backward(z)) + float(self.finite_weights @ np.abs(z))

    def curvatures(self) -> Array:
        """Return the Hessian's diagonal, with a row for each wavenumber."""
        return np.asarray(np.abs(np.einsum("kii->ki", self.f.blocks(self.x))))

    def scales(self) -> tuple[Array, float]:
        """Return each entry's largest curvature over the wavenumbers, and the least share of it."""
        curvatures = self.curvatures()
        top = np.resize(curvatures.reshape(-1, self.T.width).max(axis=0), curvatures.shape[1])
        top = np.maximum(top, _LEAST_TOP * top.max())
        return top, max(float((curvatures / top).min()), _FLATTEST)

    def error(self) -> float:
        """Return the root of the share of the objective that moving one entry of z would gain."""
        if self.objective == np.inf:
            return np.inf
        G, width = self.T.forward(self.f.gradient(self.x)), self.T.width
        slope = np.where(
            self.z != 0, np.abs(G + self.finite_weights * np.sign(self.z)), np.abs(G) - self.weights
        )
        curvature = self.curvatures().reshape(-1, width).mean(axis=0) + TINY
        return float((slope.reshape(-1, width) / np.sqrt(curvature * self.objective)).max())

    def _step(self, H: Array, active: Any, force: Array, target: Array) -> tuple[Array, Array]:
        convex = self.f.convexified(H)
        if convex is not H and self.objective < np.inf:
            with contextlib.suppress(np.linalg.LinAlgError):
                return self.T.free_step(H, active, force, target)
        return self.T.reduced_step(convex, active, force, target)

    def _length(self, x: Array, dx: Array, limit: float) -> float:
        """Return a length at which the cost is below the limit, or 0."""
        found = backtrack(lambda t: self.f.value(x + t * dx) < limit or None, shortest=_SHORTEST)
        return found[0] if found else 0.0

    def stage(self, shift: Array) -> bool:
        """Move to about the minimiser of a proximal problem, if the steps find it and it is no worse."""
        f, T, x, z, free = self.f, self.T, self.x, self.z, self.weights == 0
        signs, matrix = np.sign(z) * (self.weights < np.inf), np.diag(shift)
        diagonal = T.flat(np.broadcast_to(shift, T.exists.shape))
        y = -T.forward(f.gradient(x))
        for _ in range(_STEPS if self.objective < np.inf else _STEPS_TO_STABILIZE):
            self.steps += 1
            active = (signs == 0) & ~free
            # Solving for the change of y lets each step correct the last one's rounding error.
            y = np.where(active, y, signs * self.finite_weights)
            force = diagonal * (self.x - x) - f.gradient(x) - T.backward(y)
            dx, dy = self._step(f.blocks(x) + matrix, active, force, -z * active)
            limit = _MOST_RISE * f.value(x) + self.finite_weights @ np.abs(z)
            if not (length := self._length(x, dx, limit)):
                return False
            x, y = x + length * dx, y + dy
            z = T.forward(x)
            before = signs
            signs = np.where(
                active, np.sign(y) * (np.abs(y) > self.weights), signs * (signs * z > 0)
            )
            if length == 1 and (free | (signs == before)).all():
                z = np.where(active, 0.0, z)
                objective = self._objective(z)
                if objective <= self.objective * (1 + _ROUNDING) and objective < np.inf:
                    self.x, self.z, self.objective = T.backward(z), z, objective
                    return True
        return False


def minimise(f: RingCost, weights: Array, start: Array) -> RingOutcome:
    """Return a stationary point or, failing that, one with the barrier, as inaccurate.

    The scheme is that of `barrier.minimise`. The start is a stabilizing z,
    which need not be zero where the weights are inf.
    """
    direct = _descend(f, weights, start)
    if direct.status == Status.SOLVED:
        return direct
    guarded = _descend(f.with_barrier, weights, start)
    if guarded.cost == np.inf:
        return direct
    again = _descend(f, weights, guarded.z)
    steps = direct.iterations + guarded.iterations + again.iterations
    if again.status == Status.SOLVED:
        return again._replace(iterations=steps)
    return RingOutcome(guarded.z, f.value(f.T.backward(guarded.z)), Status.INACCURATE, steps)


def _descend(f: RingCost, weights: Array, start: Array) -> RingOutcome:
    descent = _Descent(f, weights, start)
    top, flattest = descent.scales()
    level = _FIRST_LEVEL if descent.finite_weights.any() else _FIRST_SHARE * flattest
    error = np.inf
    idle = 0
    for _ in range(_STAGES):
        before = descent.x
        try:
            moved = descent.stage(level * top)
        except np.linalg.LinAlgError:
            moved = False
        if moved and not f.clear(descent.x) and f.clear(before):
            break  # the cost falls toward the stability boundary
        if not moved:
            level, idle = _RISE * level, idle + (error <= _ACCEPTABLE)
        elif level > flattest:
            level /= _FALL
        else:
            previous, error = error, descent.error()
            if error > previous / _FAST:  # near the boundary the curvature changes by many decades
                top, flattest = descent.scales()
            level = max(level / _FALL, _LAST_SHARE * flattest)
            idle += previous / 2 < error <= _ACCEPTABLE
        if (
            error <= _TOLERANCE
            or idle > _IDLE_STAGES
            or level > _MOST_LEVEL
            or (descent.objective == np.inf and level > _MOST_LEVEL_TO_STABILIZE)
        ):
            break
    error = descent.error()
    status = Status.SOLVED if error <= _ACCEPTABLE and f.clear(descent.x) else Status.INACCURATE
    cost = f.value(descent.x) if descent.objective < np.inf else np.inf
    return RingOutcome(descent.z, cost, status, descent.steps)
