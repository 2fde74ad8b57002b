"""Natural units for a design's signals, which make the solver blind to the user's."""

from typing import NamedTuple

import numpy as np

from ctrlopt.mpc.design import Design
from ctrlopt.problem.arrays import Array


class Units(NamedTuple):
    """Changes that go with a cost of about one."""

    inputs: Array
    outputs: Array  # of the bounded signals
    reach: Array  # of each state, under inputs of one unit; zero where they cannot move it
    lightest: Array  # the curvature that the lightest goal would give each input, in its unit


def natural_units(design: Design, C: Array, lower: Array, upper: Array) -> Units:
    """Derive units from the start of the impulse response. C x has the given bounds.

    An input's unit is the inverse root of its curvature. The response is cut short and kept from
    growing, because feedback makes the curvature that matters far less than the open loop's.
    """
    A, B = design.plant.A, design.plant.B
    damped = A / max(1.0, np.abs(np.linalg.eigvals(A)).max())
    responses = [B]
    for _ in range(min(design.horizon, max(len(A), 20)) - 1):
        responses.append(damped @ responses[-1])
    response = np.array(responses)
    gain = np.sqrt(((C @ response) ** 2).sum(axis=0))

    def quadratic(W: Array) -> Array:
        return np.asarray(np.abs((response * (W @ response)).sum(axis=1)))

    curvature = (
        np.diag(design.R.mean(axis=0) + 2 * design.R_du.mean(axis=0))
        + quadratic(design.Q.mean(axis=0))[:-1].sum(axis=0)
        + quadratic(design.Qf).max(axis=0)
    )

    # A slope w over a range U counts as the curvature w / U, which is all a linear program has.
    span = _extent(*design.bounds["u"])
    span = np.where(span > 0, span, _extent(*design.bounds["du"]))
    slope = design.l1.mean(axis=0) + design.l1_du.mean(axis=0)
    curvature += np.divide(slope, span, out=np.zeros_like(slope), where=span > 0)
    extent = _extent(lower, upper)
    pull = (gain / np.where(extent > 0, extent, 1.0)[:, np.newaxis]).max(axis=0, initial=0.0)
    span = np.where(span > 0, span, 1 / np.where(pull > 0, pull, 1.0))
    if design.soft < np.inf:
        slope = np.where(slope > 0, slope, design.soft * gain.sum(axis=0))
    # Curvature that is lost in rounding beside the slope is no guide either.
    curvature = np.maximum(curvature, np.where(curvature > 0, 1e-6, 1.0) * slope / span)
    typical_cost = (curvature * span**2).max() or 1.0
    inputs = 1 / np.sqrt(np.where(curvature > 0, curvature, typical_cost / span**2))

    outputs = np.linalg.norm(gain * inputs, axis=1)
    unmoved = np.where(extent > 0, extent, 1.0) / np.sqrt(typical_cost)
    reach = np.sqrt(((response * inputs) ** 2).sum(axis=(0, 2)))
    # Cancellation in C can leave a gain that is only rounding error.
    outputs = np.maximum(outputs, 1e-3 * np.abs(C) @ reach)
    lightest = _lightest_goal(design, response, gain, span) * (inputs / span) ** 2
    return Units(
        inputs, np.where(outputs > 0, outputs, unmoved), reach, np.clip(lightest, 1e-24, 1)
    )


def _lightest_goal(design: Design, response: Array, gain: Array, span: Array) -> float:
    """Return the least cost that any one weight puts on inputs of the size `span`."""
    states = np.sqrt(((response * span) ** 2).sum(axis=0).max(axis=1))
    costs = [design.l1 * span, design.l1_du * span]
    if design.soft < np.inf:
        costs.append(design.soft * (gain * span).max(axis=1))
    weights = (design.Q, design.Qf[np.newaxis], design.R, design.R_du)
    for W, size in zip(weights, (states, states, span, span), strict=True):
        root = np.sqrt(np.abs(np.diagonal(W, axis1=1, axis2=2)))
        safe = np.where(root > 0, root, 1.0)
        values = np.linalg.eigvalsh(W / safe[:, :, np.newaxis] / safe[:, np.newaxis, :])
        costs.append(values[values > 1e-14].min(initial=1.0) * (root * size) ** 2)
    return float(min(cost[cost > 0].min(initial=np.inf) for cost in costs))


def _extent(lower: Array, upper: Array) -> Array:
    """Return each signal's largest bound, or zero. People write 1e20 and the like for none."""
    sizes = np.abs(np.concatenate([lower, upper]))
    return np.asarray(np.where(sizes < 1e15, sizes, 0.0).max(axis=0))
