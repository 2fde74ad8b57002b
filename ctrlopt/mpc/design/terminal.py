"""The default terminal weight."""

import contextlib
import itertools
import warnings

import numpy as np
import scipy.linalg

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import EPS, Array

_MAX_STEPS = 20_000  # of the recursion; enough for a closed-loop pole at 0.999
_SEMIDEFINITE = 1e-9  # of the largest entry: a negative eigenvalue that is only rounding error
_DIVERGED = 1e30  # times Q: the recursion has no limit
_RANK = 1e-13  # of the largest eigenvalue of R + B'PB: a smaller one is a useless input
_SETTLED = 1e-12  # of the equation's terms: its residual at a solution
_FAR_APART = 1e-6  # of the heaviest weight: the recursion on P itself blurs a lighter one
_ZERO_WEIGHT = 4 * EPS  # of the heaviest weight: an eigenvalue that is only rounding error
_MAX_ROOT_STEPS = 3000  # enough for a pole at 0.997, and for any pole from a good start
_ROOT_SETTLED = 1e-10  # of the root's size along each eigenvector of P: its change at a solution
_ROOT_ROUNDING = 20 * EPS  # of the whole matrix that is factored
_LEAST_INPUT_ROOT = 1e-12  # of an input's column: keeps one that is useless from absorbing a row
_SAME_WEIGHT = 1e-9  # of the largest entry: two solutions of one equation on different machines


def riccati_weight(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Solve P = Q + A'PA − A'PB (R + B'PB)⁺ B'PA.

    Returns the stabilizing solution. Where singular weights leave none, it returns the limit of
    the Riccati recursion from P = Q, which is the least cost over an infinite horizon.
    """
    scale = np.abs(Q).max() or np.abs(R).max() or 1.0
    Q, R = Q / scale, R / scale
    curvature = np.diag(R) + (B * B).sum(axis=0)
    unit = 1 / np.sqrt(np.where(curvature > 0, curvature, 1.0))
    B, R = B * unit, R * np.outer(unit, unit)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        recursions = (_settle_root, _settle) if _are_far_apart(Q, R) else (_settle,)
        for P, settle in itertools.product((_stabilizing(A, B, Q, R), Q), recursions):
            if P is not None and (limit := settle(A, B, Q, R, P)) is not None:
                return np.asarray(scale * limit)
    raise InputError(
        "Qf=None asks for the Riccati solution, but there is none: Q weighs a mode that does not "
        "decay and that the inputs cannot move; pass Qf yourself, such as Qf=Q or Qf=0"
    )


def is_riccati_weight(A: Array, B: Array, Q: Array, R: Array, Qf: Array) -> bool:
    """Return whether Qf is what `riccati_weight` gives."""
    with contextlib.suppress(InputError):
        return bool(
            np.abs(riccati_weight(A, B, Q, R) - Qf).max() <= _SAME_WEIGHT * np.abs(Qf).max()
        )
    return False


def _stabilizing(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    # Inputs that neither move the state nor cost anything make the pencil singular.
    useful = scipy.linalg.orth(np.vstack([B, R]).T)
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        R = useful.T @ R @ useful
        P: Array = scipy.linalg.solve_discrete_are(A, B @ useful, Q, (R + R.T) / 2)
        if np.linalg.eigvalsh(P)[0] >= -_SEMIDEFINITE * np.abs(P).max():
            return P
    return None


def _settle(A: Array, B: Array, Q: Array, R: Array, P: Array) -> Array | None:
    """Run the recursion until P solves the equation, which also checks a given solution."""
    for _ in range(_MAX_STEPS):
        if not np.abs(P).max() < _DIVERGED:
            break
        K = np.linalg.pinv(R + B.T @ P @ B, rcond=_RANK, hermitian=True) @ B.T @ P @ A
        closed = A - B @ K
        following = Q + K.T @ R @ K + closed.T @ P @ closed
        following = (following + following.T) / 2
        if (
            np.abs(following - P).max()
            <= _SETTLED * (np.abs(A.T) @ np.abs(P) @ np.abs(A) + Q).max()
        ):
            return np.asarray(following)
        P = following
    return None


def _are_far_apart(Q: Array, R: Array) -> bool:
    weights = np.concatenate([np.linalg.eigvalsh(Q), np.linalg.eigvalsh(R)])
    weights = np.r_[weights[weights > _ZERO_WEIGHT * weights.max()], np.diag(Q), np.diag(R)]
    return bool(weights[weights > 0].min(initial=np.inf) < _FAR_APART * weights.max())


def _root(W: Array) -> Array:
    """Return S with S'S = W. Each pivot is the largest left, so light rows keep their digits."""
    size = np.sqrt(np.abs(np.diag(W)))
    size[size == 0] = 1.0
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(W / np.outer(size, size))
    return np.asarray(np.triu(factor)[:rank, np.argsort(order)] * size)


def _settle_root(A: Array, B: Array, Q: Array, R: Array, P: Array) -> Array | None:
    """Like `_settle`, but on a root S of P = S'S, which spans half as many orders of magnitude."""
    nx, nu = B.shape
    fixed, S = scipy.linalg.block_diag(_root(R), _root(Q)), _root(P)
    for _ in range(_MAX_ROOT_STEPS):
        rows = np.vstack([fixed, S @ np.hstack([B, A])])
        norms = np.linalg.norm(rows[:, :nu], axis=0)
        rows = np.vstack(
            [rows, np.eye(nu, nu + nx) * np.r_[_LEAST_INPUT_ROOT * norms, np.zeros(nx)]]
        )
        rows[-nu:, :nu] += np.diag(norms == 0)
        # With the heavy rows first, reflections keep their rounding error out of the light ones.
        rows = rows[np.argsort(-np.abs(rows).max(axis=1))]
        following = np.asarray(np.linalg.qr(rows, mode="r"))[nu:, nu:]
        P = following.T @ following
        if not np.abs(P).max() < _DIVERGED:
            break
        directions = np.linalg.eigh(P)[1]
        old, new = (np.linalg.norm(root @ directions, axis=0) for root in (S, following))
        rounding = _ROOT_ROUNDING * np.linalg.norm(rows)
        if (np.abs(new - old) <= _ROOT_SETTLED * new + rounding).all():
            return np.asarray(P)
        S = following
    return None
