"""The default terminal weight."""

import contextlib
import warnings

import numpy as np
import scipy.linalg

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array

_MAX_STEPS = 20_000  # of the recursion; enough for a closed-loop pole at 0.999
_SEMIDEFINITE = 1e-9  # of the largest entry: a negative eigenvalue that is only rounding error
_DIVERGED = 1e30  # times Q: the recursion has no limit
_RANK = 1e-13  # of the largest eigenvalue of R + B'PB: a smaller one is a useless input
_SETTLED = 1e-12  # of the equation's terms: its residual at a solution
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
        for P in (_stabilizing(A, B, Q, R), Q):
            if P is not None and (limit := _settle(A, B, Q, R, P)) is not None:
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
