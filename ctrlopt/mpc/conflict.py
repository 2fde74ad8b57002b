"""Prove that the hard bounds cannot be met, and find the first step at which they fail."""

from typing import NamedTuple

import numpy as np

from ctrlopt.mpc.horizon import Horizon
from ctrlopt.mpc.interior import InteriorPoint
from ctrlopt.mpc.kernels.layout import SIGNAL_SIZE, Signals, Terms
from ctrlopt.mpc.kernels.tolerances import BOUND_TOLERANCE, ROUNDING
from ctrlopt.mpc.newton import NewtonSystem

_FAR = 1e9  # times the problem's size


class Conflict(NamedTuple):
    """A bound that no inputs meet at a step, given the bounds of the steps before it."""

    step: int
    column: int  # of that stage's rows; a move's column stands for the bound on its input
    upper: bool
    others: tuple[tuple[int, bool], ...] = ()  # the other state and output bounds involved


def find_conflict(horizon: Horizon) -> Conflict | None:
    """Return the earliest conflict that can be proved, or None."""
    if conflict := _rate_conflict(horizon):
        return conflict
    hard = horizon.rows_of(horizon.terms.penalty)[0, horizon.model.moves :] == np.inf
    if not hard.any():
        return None
    clear, steps = 0, 1
    while not (conflict := _prove(_relax(horizon, steps))):
        if steps == horizon.N:
            return None
        clear, steps = steps, min(2 * steps, horizon.N)
    while steps - clear > 1:
        middle = (clear + steps) // 2
        if earlier := _prove(_relax(horizon, middle)):
            conflict, steps = earlier, middle
        else:
            clear = middle
    return conflict


def _rate_conflict(horizon: Horizon) -> Conflict | None:
    """Find an input bound that is out of reach from u_prev at the allowed rate."""
    least, most = horizon.input_range()
    crossed = least - most > 0.5 * BOUND_TOLERANCE * np.maximum(np.abs(least), np.abs(most))
    if not crossed.any():
        return None
    k, j = np.argwhere(crossed)[0]
    return Conflict(
        int(k), int(j), bool(least[k, j] > horizon.inputs_of(horizon.terms.upper)[k, j])
    )


def _relax(horizon: Horizon, steps: int) -> Horizon:
    """Return the problem of least violation over the first steps. It is always feasible."""
    model, signals = horizon.model, horizon.signals
    n = steps * horizon.nu
    keep = np.r_[:n, horizon.n : horizon.n + steps * horizon.width]
    terms = Terms(*(array[keep] for array in horizon.terms))
    terms.weight[:] = terms.center[:] = 0.0
    # Rounding error in a dual, times a bound such as 1e20, would swamp the certificate. A proof
    # that does without a bound also holds with it.
    far = _FAR * _size(horizon) * terms.unit
    terms.lower[terms.lower < -far], terms.upper[terms.upper > far] = -np.inf, np.inf
    outputs = (slice(None), slice(model.moves, None))
    penalty, unit = (array[n:].reshape(steps, -1) for array in (terms.penalty, terms.unit))
    penalty[outputs] = max(_size(horizon), 1e-100) / unit[outputs]
    return Horizon(
        model._replace(
            Q=0 * model.Q[-2:],
            R=0 * model.R[:1],
            R_du=0 * model.R_du[:1],
            convexity=np.ones(1),
            state_scale=0 * model.state_scale,
        ),
        terms,
        Signals(signals.x, signals.x_ref[: steps + 1], signals.u_prev, signals.disturbance[:steps]),
    )


def _size(horizon: Horizon) -> float:
    """Return the size of the first state and of what the bounds demand, in natural units."""
    terms, model = horizon.terms, horizon.model
    demand = np.abs(np.clip(0.0, terms.lower, terms.upper) / terms.unit).max()
    drift = np.abs(model.A) @ np.abs(horizon.signals.x) + np.abs(horizon.signals.disturbance).max(0)
    units = horizon.rows_of(terms.unit)[0, model.moves :]
    return float(max(demand, (np.abs(model.C) @ drift / units).max()) or 1.0)


def _prove(relaxed: Horizon) -> Conflict | None:
    """Return a conflict within a relaxed problem's steps, or None."""
    newton, gap = NewtonSystem(relaxed), 0.0
    # The iterates crawl when they start with duals far smaller than the solution's, and those of
    # a plant that runs away grow with it.
    for _ in range(4):
        interior = InteriorPoint(newton, gap)
        if (conflict := _minimise_violation(relaxed, interior)) or not interior.progress > 1e-6:
            return conflict
        gap = 1e6 * interior.first_gap
    return None


def _minimise_violation(relaxed: Horizon, interior: InteriorPoint) -> Conflict | None:
    """Iterate until no violation is left or the duals prove that some must be."""
    point, terms, moves = relaxed.point, relaxed.terms, relaxed.model.moves
    for _ in range(80):
        interior.step()
        if _separates(relaxed):
            share = relaxed.rows_of(point.dual * terms.unit)[:, moves:]
            column = int(np.abs(share[-1]).argmax())
            blamed = (column + moves, bool(share[-1, column] > 0))
            large = np.abs(share) > 0.05 * np.abs(share).max()
            others = {(int(j) + moves, bool(share[k, j] > 0)) for k, j in np.argwhere(large)}
            found = Conflict(relaxed.N, *blamed, tuple(sorted(others - {blamed})))
            if interior.relative_gap < 1e-3:
                return found
        violation = np.abs(point.value - np.clip(point.value, terms.lower, terms.upper))
        if interior.progress < 1e-10 and (violation <= 0.1 * point.allowance).all():
            return None
        if not interior.gap > 1e-20 * interior.first_gap:
            break
    return None


def _separates(relaxed: Horizon) -> bool:
    """Check the point's duals as a Farkas certificate, allowing for their residuals.

    For any inputs, the duals' weighted sum of all terms equals a constant that the first state and
    the disturbance fix. If it exceeds the most that the bounds allow, no inputs meet them.
    """
    point, terms, signals, n = relaxed.point, relaxed.terms, relaxed.signals, relaxed.n
    y = np.concatenate([-point.gradient, point.dual[n:]])
    bound = np.where(y > 0, terms.upper, terms.lower)
    bounded = np.isfinite(bound)
    parts = np.concatenate(
        [
            (point.costates[1][:, np.newaxis] * relaxed.model.A * signals.x).ravel(),
            (point.costates[1:] * signals.disturbance).ravel(),
            -y[n : n + relaxed.model.moves] * signals.u_prev[: relaxed.model.moves],
            -y[bounded] * bound[bounded],
        ]
    )
    margin, magnitude = parts.sum(), np.abs(parts).sum()
    # What is left over would close the margin only at a point this many times the usual size.
    size = max(_size(relaxed), min(point.totals[SIGNAL_SIZE], 1e3 * _size(relaxed)))
    states = (
        np.minimum(np.abs(point.states[1:]), 1e3 * np.abs(signals.x).max())
        + size * relaxed.model.reach
    )
    leftover = size * (np.abs(y) * terms.unit)[~bounded].sum()
    leftover += (np.abs(relaxed.residuals.mismatch[1:]) * states).sum()
    return bool(
        margin > 0.1 * BOUND_TOLERANCE * magnitude
        and leftover <= max(1e-8 * margin, min(10 * ROUNDING * magnitude, 1e-3 * margin))
    )
