"""Minimise the H2 cost plus a weighted sum of block norms, over stabilizing gains.

Two steps alternate. A proximal step on the convex model decides which blocks are zero, and a
Newton step, by preconditioned conjugate gradients, moves the others. A weight of inf holds a block
at zero, so with weights of 0 and inf this is Newton-CG on a pattern. The cost is inf unless the
gain is stabilizing, and each step lowers it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.status import Status
from ctrlopt.structured.h2 import ClosedLoop
from ctrlopt.structured.model import Model
from ctrlopt.structured.penalty import Groups

TOLERANCE = 1e-9
_ACCEPTABLE = 1e-7  # if rounding error ends the descent first
_ROUNDING = 1e-12  # of the objective


class Outcome(NamedTuple):
    """Where a descent ended."""

    loop: ClosedLoop
    status: Status


class _Point:
    """A stabilizing gain under one penalty."""

    def __init__(self, loop: ClosedLoop, groups: Groups, weights: Array) -> None:
        self.loop, self.K, self.groups, self.weights = loop, loop.K, groups, weights
        self.norms = groups.norms(loop.K)
        self.objective = loop.cost + self.penalty(loop.K)
        kept = self.norms > 0
        self.free = (kept | (weights == 0))[groups.labels]
        inverse = np.divide(1.0, self.norms, out=np.zeros(groups.count), where=kept)
        self.unit = self.K * inverse[groups.labels]
        self.bend = (np.where(kept, weights, 0.0) * inverse)[groups.labels]

    def penalty(self, K: Array) -> float:
        norms = self.groups.norms(K)
        return float(self.weights[norms > 0] @ norms[norms > 0])

    def at(self, K: Array) -> "_Point | None":
        loop = self.loop.problem.close(K)
        return None if loop is None else _Point(loop, self.groups, self.weights)

    @cached_property
    def model(self) -> Model:
        return Model(self.loop)

    @cached_property
    def slope(self) -> Array:
        """The objective's subgradient of least norm."""
        G, norms = self.loop.gradient, self.groups.norms(self.loop.gradient)
        excess = np.divide(
            np.maximum(norms - self.weights, 0), norms, out=0 * norms, where=norms > 0
        )
        return np.where(self.free, G + self.bend * self.K, G * excess[self.groups.labels])

    @cached_property
    def errors(self) -> tuple[float, float]:
        """On the free and on the zero entries: the root of the share of the objective that moving
        one entry would gain. No choice of units changes it."""
        relative = np.abs(self.slope) / np.sqrt(self.model.diagonal * self.objective)
        return float((relative * self.free).max()), float((relative * ~self.free).max())

    def hessian_product(self, D: Array) -> Array:
        along = self.groups.sums(self.unit * D)[self.groups.labels]
        return np.asarray(self.loop.hessian_product(D) + self.bend * (D - along * self.unit))

    def improves(self, trial: "_Point", promise: float) -> bool:
        """Judge a step by the objective or, where rounding hides its change, by the error."""
        change, noise = trial.objective - self.objective, _ROUNDING * self.objective
        if promise < -100 * noise:
            return change <= 1e-3 * promise
        return change <= 100 * noise and (change < -noise or max(trial.errors) < max(self.errors))


def _proximal_step(point: _Point, stiffness: float) -> tuple[_Point, float]:
    """Return the next point, and the model's stiffness to try next time."""
    for attempt in range(25):
        Z = point.model.proximal_point(point.groups, point.weights, stiffness)
        D = Z - point.K
        if not D.any():
            break
        promise = np.vdot(point.loop.gradient, D) + point.penalty(Z) - point.penalty(point.K)
        if (trial := point.at(Z)) is not None and point.improves(trial, promise):
            return trial, stiffness if attempt else max(stiffness / 2, 1.0)
        if promise > -_ROUNDING * point.objective and attempt > 3:
            break
        stiffness *= 3
    return point, 1.0


def _conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    accuracy: float,
    radius: float,
) -> Array:
    """Solve product(D) = right by Steihaug's method: stop at the radius, in the preconditioner's
    norm, and follow negative curvature to it."""
    D, residual = np.zeros_like(right), right
    direction = precondition(residual)
    first = size = float(np.vdot(residual, direction))
    length, cross, span = 0.0, 0.0, size  # D·D, D·direction and direction·direction
    for _ in range(300):
        if not size > accuracy**2 * first:
            break
        image = product(direction)
        curvature = float(np.vdot(direction, image))
        room = (np.sqrt(cross**2 + span * max(radius**2 - length, 0.0)) - cross) / span
        if curvature * room <= size:
            return np.asarray(D + room * direction)
        step = size / curvature
        D, residual = D + step * direction, residual - step * image
        following = precondition(residual)
        previous, size = size, float(np.vdot(residual, following))
        ratio = size / previous
        length += 2 * step * cross + step**2 * span
        cross, span = ratio * (cross + step * span), size + ratio**2 * span
        direction = following + ratio * direction
    return D


def _newton_step(point: _Point, radius: float) -> tuple[_Point, float]:
    """Return the next point, and the radius to use next time, relative to the root of the cost."""
    groups, K, free = point.groups, point.K, point.free
    accuracy = float(
        np.clip(max(point.errors[0] ** 0.5, 0.3 * TOLERANCE / point.errors[0]), 1e-4, 0.1)
    )
    root = np.sqrt(point.objective)

    def direction(free: Any, right: Array) -> Array:
        solve = point.model.preconditioner(free, point.bend * (1 - point.unit**2))
        return _conjugate_gradients(
            lambda D: free * point.hessian_product(D), solve, free * right, accuracy, radius * root
        )

    def crossed(D: Array) -> Any:
        """Mark the penalised blocks that a step carries through zero."""
        return ((groups.sums(K * (K + D)) <= 0) & (point.weights > 0))[groups.labels] & point.free

    plain = direction(free, -point.slope)
    candidates, D, dropped = [], plain, np.zeros(K.shape, bool)
    for _ in range(3):
        if not (crossed(D) & ~dropped).any():
            break
        # Send them to zero instead, and let the others make up for that.
        dropped |= crossed(D)
        D = np.where(dropped, -K, D)
        if (free & ~dropped).any():
            D = D + direction(free & ~dropped, -point.slope - point.hessian_product(D))
    if dropped.any() and np.vdot(point.slope, D) < 0:
        candidates.append((1.0, D))
    candidates += [(length, length * plain) for length in 0.4 ** np.arange(25)]
    for length, D in candidates:
        Z = np.where(crossed(D), 0.0, K + D)
        promise = float(np.vdot(point.slope, Z - K))
        if promise < 0 and (trial := point.at(Z)) is not None and point.improves(trial, promise):
            taken = np.sqrt(abs(np.vdot(D, point.model.product(D)))) / root
            return trial, min(2 * radius, 10.0) if length == 1 else max(2 * taken, 0.1 * radius)
        if length < 0.1 and -_ROUNDING * point.objective < promise <= 0:
            break
    return point, radius


def descend(
    loop: ClosedLoop, groups: Groups, weights: Array, tol: float = TOLERANCE, max_iter: int = 200
) -> Outcome:
    """Descend from a closed loop to a stationary point of cost + Σ weight·‖block‖."""
    point, stiffness, radius = _Point(loop, groups, weights), 1.0, 0.5
    sparse = bool(((weights > 0) & (weights < np.inf)).any())
    status, settled = Status.MAX_ITERATIONS, not sparse
    for _ in range(max_iter):
        if max(point.errors) <= tol:
            return Outcome(point.loop, Status.SOLVED)
        before = point
        if not settled or point.errors[1] > max(0.3 * point.errors[0], tol):
            point, stiffness = _proximal_step(point, stiffness)
        if point.errors[0] > tol:
            middle, (point, radius) = point, _newton_step(point, radius)
            if point is before and not settled:
                status = Status.INACCURATE
                break
            settled = point.errors[0] < 0.5 * middle.errors[0] or (
                not sparse and point is not middle
            )
        elif point is before:
            status = Status.INACCURATE
            break
    return Outcome(
        point.loop, Status.SOLVED if max(point.errors) <= max(tol, _ACCEPTABLE) else status
    )
