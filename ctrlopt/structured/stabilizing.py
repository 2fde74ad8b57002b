"""Stabilizing gains to start from: the centralized one, and ones on a pattern."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array
from ctrlopt.structured.barrier import MARGIN, with_barrier
from ctrlopt.structured.descent import ROUGH_TOLERANCE, descend
from ctrlopt.structured.h2 import ClosedLoop, H2Problem
from ctrlopt.structured.model import KroneckerModel
from ctrlopt.structured.penalty import make_groups
from ctrlopt.structured.schur import Schur

_NEAR_BOUNDARY = 1e-6  # of the fastest pole: rounding error in Q moves a marginal mode by less
_UNSEEN = 1e-15  # of the terms of a mode's weight v'Qv: their rounding error
_SAME_MODE = 1e-7  # of the fastest mode: about √EPS, the error of a double pole
_NOT_STABLE = 10  # rounding errors from the boundary, within which a pole may be unstable
# One almost surely moves each mode that can move; the others guard against chance.
_RANDOM_GAINS = 3
_PENALTIES = np.geomspace(1e-3, 1e5, 13)  # in the cost's own units: from slight to overwhelming
_PENALTY_STEPS, _DISCOUNT_STEPS = 40, 20  # of each descent, which only starts the next
_DISCOUNTS = 40  # by then the discount's lead over the growth has shrunk to rounding error
_FIRST_LEAD, _LEAD_KEPT = 0.2, 0.3  # of the growth, and of the last lead: stable, but only just
_LEAST_GROWTH = 0.01  # of the fastest pole, so that a marginal loop gets a lead too
_START_SCALES = (0.0, 1.0, 1.0, 0.3, 3.0)  # of random gains: none, then about the plant's size


def riccati_gain(A: Any, B: Any, Q: Any, R: Any, discrete: bool) -> Any:
    """Return the LQR gain, which the caller must check, or NaN. The matrices may be complex."""
    # Scale R to a unit diagonal, and Q and BB' to one size, which keeps the equation well conditioned.
    inputs = 1 / np.sqrt(R.diagonal().real)
    B, R = B * inputs, R * np.outer(inputs, inputs)
    size = np.sqrt(np.abs(Q).max()) / np.abs(B).max() if Q.any() and B.any() else 1.0
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.suppress(np.linalg.LinAlgError, ValueError),
    ):
        BtP = size * B.conj().T @ solve(A, B * np.sqrt(size), Q / size, R)
        K = np.linalg.solve(R + BtP @ B, BtP @ A) if discrete else np.linalg.solve(R, BtP)
        return inputs[:, None] * K
    return np.full(B.T.shape, np.nan)


def centralized(problem: H2Problem) -> ClosedLoop:
    """Return the optimal loop with no pattern. Its problem keeps poles off the boundary."""
    loop = problem.close(riccati_gain(problem.A, problem.B, problem.Q, problem.R, problem.discrete))
    if loop is None or _hides_marginal_mode(problem, loop):
        if (mode := _fixed_mode(problem, np.ones(problem.B.T.shape, bool))) is not None:
            raise InputError(
                f"the plant is not stabilizable: no input moves its mode at {mode:.4g}; add an "
                "actuator, or remove that mode from the model"
            )
        raise InputError(
            "the Riccati equation has no stabilizing solution that can be computed: Q does not "
            "weigh a mode on the stability boundary, or the inputs hardly reach one; add a small "
            "multiple of I to Q"
        )
    if loop.cost <= 0:
        raise InputError(
            "the centralized cost is zero: Q weighs nothing that the disturbance moves"
        )
    margin = -MARGIN * problem.growth(loop.schur.poles).max()
    return ClosedLoop(replace(problem, margin=margin), loop.K, loop.F, loop.schur)


def _hides_marginal_mode(problem: H2Problem, loop: ClosedLoop) -> bool:
    """Return whether only rounding error in Q moved one of the plant's modes off the boundary."""
    poles, units = loop.schur.poles, loop.schur.units
    if problem.growth(poles).max() < -_NEAR_BOUNDARY * max(np.abs(poles).max(), problem.discrete):
        return False
    modes, vectors = np.linalg.eig(problem.A * units / units[:, None])
    V = units[:, None] * vectors[:, np.abs(problem.growth(modes)) <= loop.schur.rounding]
    seen = np.abs(np.sum(V.conj() * (problem.Q @ V), axis=0))
    return bool(
        (seen <= _UNSEEN * np.sum(np.abs(V) * (np.abs(problem.Q) @ np.abs(V)), axis=0)).any()
    )


def _random_gains(problem: H2Problem, pattern: Any) -> Iterator[Array]:
    """Yield gains on the pattern that change the plant by about its own size."""
    rng, schur = np.random.default_rng(0), Schur(problem.A, problem.discrete)
    reach = np.linalg.norm(problem.B / schur.units[:, None], axis=0)
    size = (np.abs(schur.poles).max() or 1.0) / np.sqrt(pattern.sum(axis=1) + 1)
    scale = (size / np.where(reach > 0, reach, 1.0))[:, None] / schur.units
    while True:
        yield pattern * scale * rng.standard_normal(pattern.shape)


def _fixed_mode(problem: H2Problem, pattern: Any) -> complex | float | None:
    """Return an unstable mode that random gains leave in place, as then almost surely all do."""
    modes = Schur(problem.A, problem.discrete).poles
    tolerance = _SAME_MODE * (np.abs(modes).max() or 1.0)
    modes, gains = modes[problem.growth(modes) > -tolerance], _random_gains(problem, pattern)
    for _ in range(_RANDOM_GAINS):
        schur = Schur(problem.A - problem.B @ next(gains), problem.discrete)
        # Leave out stable poles, since a slow one could be taken for a mode that did not move.
        poles = schur.poles[problem.growth(schur.poles) >= -_NOT_STABLE * schur.rounding]
        modes = modes[np.abs(modes[:, None] - poles).min(axis=1, initial=np.inf) <= tolerance]
    if not modes.size:
        return None
    mode = complex(modes[problem.growth(modes).argmax()])
    return mode if mode.imag else mode.real


def _by_penalty(central: ClosedLoop, pattern: Any) -> ClosedLoop | None:
    """Raise a penalty on the entries outside the pattern until they vanish."""
    loop = ClosedLoop(with_barrier(central), central.K, central.F, central.schur)
    groups = make_groups(None, pattern.shape)
    weights = (~pattern * np.sqrt(KroneckerModel(central).diagonal * central.cost)).ravel()
    for gamma in _PENALTIES:
        loop = descend(loop, groups, gamma * weights, ROUGH_TOLERANCE, _PENALTY_STEPS).loop
        if not loop.K[~pattern].any():
            return central.problem.close(loop.K)
    return None


def _by_discounting(central: ClosedLoop, pattern: Any, K: Array) -> ClosedLoop | None:
    """Discount the cost until K is stabilizing, descend, and discount less."""
    groups, weights = make_groups(None, pattern.shape), np.where(pattern, 0.0, np.inf).ravel()
    problem, guarded, discount = central.problem, with_barrier(central), None
    A, B, identity = problem.A, problem.B, np.eye(len(problem.A))
    for _ in range(_DISCOUNTS):
        if (found := problem.close(K)) is not None:
            return found
        poles = Schur(A - B @ K, problem.discrete).poles
        growth = problem.growth(poles).max()
        gap = _FIRST_LEAD * (abs(growth) + _LEAST_GROWTH * np.abs(poles).max() or 1.0)
        discount = growth + (gap if discount is None else _LEAD_KEPT * (discount - growth))
        if problem.discrete:
            discounted = replace(guarded, A=A / (1 + discount), B=B / (1 + discount))
        else:
            discounted = replace(guarded, A=A - discount * identity)
        if (loop := discounted.close(K)) is None:
            break
        K = descend(loop, groups, weights, ROUGH_TOLERANCE, _DISCOUNT_STEPS).loop.K
    return None


def starts(central: ClosedLoop, pattern: Any) -> list[ClosedLoop]:
    """Return one or more stable loops whose gains have the pattern."""
    problem, cut = central.problem, np.where(pattern, central.K, 0.0)
    truncated = problem.close(cut)
    if truncated is None and (mode := _fixed_mode(problem, pattern)) is not None:
        raise InputError(
            f"no gain with this pattern is stabilizing: none moves the plant's mode at {mode:.4g}; "
            "allow more entries"
        )
    found = [truncated, _by_penalty(central, pattern)]
    if truncated is None:
        found.append(_by_discounting(central, pattern, cut))
    gains = _random_gains(problem, pattern)
    for scale in _START_SCALES:
        if not any(found):
            found.append(_by_discounting(central, pattern, scale * next(gains)))
    if not any(found):
        raise InputError(
            "no stabilizing gain with this pattern was found, though one may exist; allow more "
            "entries, or pass one that you know as initial=K"
        )
    return [loop for loop in found if loop is not None]
