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
from ctrlopt.structured.descent import descend
from ctrlopt.structured.h2 import ClosedLoop, H2Problem
from ctrlopt.structured.model import Model
from ctrlopt.structured.penalty import make_groups
from ctrlopt.structured.schur import Schur


def riccati_gain(A: Any, B: Any, Q: Any, R: Any, discrete: bool) -> Any:
    """Return the LQR gain, which the caller must check, or NaN. The matrices may be complex."""
    # With R = I in the inputs' units, and P's two terms of one size.
    inputs = 1 / np.sqrt(R.diagonal().real)
    B, R = B * inputs, R * np.outer(inputs, inputs)
    size = np.sqrt(np.abs(Q).max()) / np.abs(B).max() if Q.any() and B.any() else 1.0
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.suppress(np.linalg.LinAlgError, ValueError),
    ):
        pull = size * B.conj().T @ solve(A, B * np.sqrt(size), Q / size, R)
        K = np.linalg.solve(R + pull @ B, pull @ A) if discrete else np.linalg.solve(R, pull)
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
    if problem.growth(poles).max() < -1e-6 * max(np.abs(poles).max(), problem.discrete):
        return False
    modes, vectors = np.linalg.eig(problem.A * units / units[:, None])
    V = units[:, None] * vectors[:, np.abs(problem.growth(modes)) <= loop.schur.rounding]
    seen = np.abs(np.sum(V.conj() * (problem.Q @ V), axis=0))
    return bool((seen <= 1e-15 * np.sum(np.abs(V) * (np.abs(problem.Q) @ np.abs(V)), axis=0)).any())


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
    play = 1e-7 * (np.abs(modes).max() or 1.0)
    modes, gains = modes[problem.growth(modes) > -play], _random_gains(problem, pattern)
    for _ in range(3):
        schur = Schur(problem.A - problem.B @ next(gains), problem.discrete)
        # A slow stable pole can be within the play of the boundary, or of an unstable mode.
        poles = schur.poles[problem.growth(schur.poles) >= -10 * schur.rounding]
        modes = modes[np.abs(modes[:, None] - poles).min(axis=1, initial=np.inf) <= play]
    if not modes.size:
        return None
    mode = complex(modes[problem.growth(modes).argmax()])
    return mode if mode.imag else mode.real


def _by_penalty(central: ClosedLoop, pattern: Any) -> ClosedLoop | None:
    """Raise a penalty on the entries outside the pattern until they vanish."""
    loop = ClosedLoop(with_barrier(central), central.K, central.F, central.schur)
    groups = make_groups(None, pattern.shape)
    weights = (~pattern * np.sqrt(Model(central).diagonal * central.cost)).ravel()
    for gamma in np.geomspace(1e-3, 1e5, 13):
        loop = descend(loop, groups, gamma * weights, 1e-4, 40).loop
        if not loop.K[~pattern].any():
            return central.problem.close(loop.K)
    return None


def _by_discounting(central: ClosedLoop, pattern: Any, K: Array) -> ClosedLoop | None:
    """Discount the cost until K is stabilizing, descend, and discount less."""
    groups, weights = make_groups(None, pattern.shape), np.where(pattern, 0.0, np.inf).ravel()
    problem, watched, discount = central.problem, with_barrier(central), None
    A, B, identity = problem.A, problem.B, np.eye(len(problem.A))
    for _ in range(40):
        if (found := problem.close(K)) is not None:
            return found
        poles = Schur(A - B @ K, problem.discrete).poles
        growth = problem.growth(poles).max()
        gap = 0.2 * (abs(growth) + 0.01 * np.abs(poles).max() or 1.0)
        discount = growth + (gap if discount is None else 0.3 * (discount - growth))
        if problem.discrete:
            eased = replace(watched, A=A / (1 + discount), B=B / (1 + discount))
        else:
            eased = replace(watched, A=A - discount * identity)
        if (loop := eased.close(K)) is None:
            break
        K = descend(loop, groups, weights, 1e-4, 20).loop.K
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
    for scale in (0.0, 1.0, 1.0, 0.3, 3.0):
        if not any(found):
            found.append(_by_discounting(central, pattern, scale * next(gains)))
    if not any(found):
        raise InputError(
            "no stabilizing gain with this pattern was found, though one may exist; allow more "
            "entries, or pass one that you know as initial=K"
        )
    return [loop for loop in found if loop is not None]
