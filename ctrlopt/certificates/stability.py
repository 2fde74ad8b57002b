"""Decide exactly whether a loop converges on a scalar linear instance."""

from fractions import Fraction
from math import inf

import numpy as np

from ctrlopt.algorithms.blocks import AugmentedMinimum
from ctrlopt.algorithms.structure import Exact, Structure, signals


def converges(structure: Structure, f_curvature: float, g_curvature: float, sigma: float) -> bool:
    """Return whether the closed loop is asymptotically stable. σ = 0 is the null space of T."""
    A = _state_matrix(structure, f_curvature, g_curvature, Fraction(sigma))
    # The characteristic polynomial, highest power first, by Faddeev and LeVerrier's recursion.
    polynomial, M = [Fraction(1)], 0 * A
    for k in range(1, len(A) + 1):
        M = A @ (M + polynomial[-1] * signals(len(A)))
        polynomial.append(-Fraction(M.trace()) / k)
    # Each pass of the Schur–Cohn or the Routh test lowers the degree and keeps the verdict.
    p = np.array(polynomial, dtype=object)
    while len(p) > 1:
        if abs(p[-1]) >= p[0] if structure.discrete else p[1] <= 0:
            return False
        if structure.discrete:
            p = (p - p[-1] / p[0] * p[::-1])[:-1]
        else:
            p[:-1:2] -= p[0] / p[1] * p[1::2]
            p = p[1:]
    return True


def _state_matrix(structure: Structure, f: float, g: float, sigma: Fraction) -> Exact:
    rows, states = structure.exactly_along(sigma), structure.states
    values = signals(rows.shape[1])[:, :states]
    for j in structure.order:
        block = structure.blocks[j]
        step, curvature = Fraction(block.step), f if block.of == "f" else g
        point, slope = (0, Fraction(1)) if curvature == inf else (1, Fraction(curvature))
        if isinstance(block, AugmentedMinimum):
            gain = sigma / (sigma**2 + step * slope)
        else:
            gain = (point if block.gives_point else slope) / (point + step * slope)
        values[states + j] = gain * (rows[states + j] @ values)
    kept = [i for i in range(states) if sigma or not structure.dual_states[i]]
    return np.asarray((rows[:states] @ values)[np.ix_(kept, kept)])
