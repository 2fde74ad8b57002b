"""Find a leak: an error in a loop's coefficients that is tiny, yet moves its fixed point.

A leak of 1e-9 beside a step of 1e-9 halves the fixed point, and no floating-point test of rank can
see it. So the fixed point on a scalar quadratic is found in exact arithmetic. Its shift from the
optimum is compared with the shift that rounding each coefficient could cause.
"""

from fractions import Fraction

import numpy as np

from ctrlopt.algorithms.fixed_points import resting_state
from ctrlopt.algorithms.structure import Exact, Structure, exact
from ctrlopt.problem.arrays import EPS

_ROUNDING = 16 * EPS  # of each coefficient: what realizing a transfer function leaves
_COMPUTED = 1e-12  # allowed instead, as after a change of coordinates, if the shift is _HARMLESS
_HARMLESS = 1e-9  # of the optimum, at unit curvature: below the default tolerance of `solve`
_LARGEST_SHIFT = 2**1000  # a larger fraction would overflow a float
# A leak in the states shows where the curvature is slight, and one in the outputs where it is steep.
_CURVATURES = (Fraction(1), Fraction(1, 2**200), Fraction(2**200))
# Arbitrary, so that no terms cancel by chance.
_G_SHARE, _SIGMA = Fraction(37, 64), Fraction(79, 128)


def leak_fault(structure: Structure) -> str | None:
    """Describe the leak of a loop that passes `fixed_point_fault`, or return None if it has none."""
    sigma = _SIGMA if structure.takes_T else Fraction(1)
    for x, y in [(1, 0), (0, 1)][: 1 + structure.takes_g]:
        if (rest := resting_state(structure, float(sigma), x, y)) is None:
            continue
        shifts = [_shift(structure, sigma, c, x, y, exact(rest)) for c in _CURVATURES]
        error = max(error for _, error in shifts)
        if error > (_COMPUTED if shifts[0][0] <= _HARMLESS else _ROUNDING):
            return (
                f"it leaks: its coefficients miss the conditions for rest at an optimum by "
                f"{error:.1e} of their size, which is more than rounding error, and at curvature 1 "
                f"that moves the fixed point by {shifts[0][0]:.2g} (compute a coefficient such as "
                "1 + momentum from the others, and do not round it)"
            )
    return None


def _shift(
    structure: Structure, sigma: Fraction, curvature: Fraction, x: int, y: int, rest: Exact
) -> tuple[float, float]:
    """Return the iterate's distance at rest from the optimum x with multiplier y.

    Also return the least relative error of the coefficients that would explain it.
    """
    n, rows = structure.states, structure.exactly_along(sigma)
    # At rest, feedback @ signals + offset = held * signals, where the signals are the states and
    # the blocks' outputs. `ideal` is their value if there is no leak.
    feedback, offset, ideal = rows[:-1].copy(), [Fraction(0)] * n, list(rest)
    for j, block in enumerate(structure.blocks):
        step, of_f = Fraction(block.step), block.of == "f"
        point, slope = (x, -sigma * y) if of_f else (sigma * x, y)
        own_curvature = curvature if of_f else _G_SHARE * curvature
        gain = (1 if block.gives_point else own_curvature) / (1 + step * own_curvature)
        feedback[n + j] *= gain
        ideal.append(point if block.gives_point else slope)
        offset.append(ideal[-1] - gain * (point + step * slope))
    held = np.diag([int(structure.discrete)] * n + [1] * len(structure.blocks)).astype(object)
    if (adjoint := _solve((held - feedback).T, rows[-1])) is None:
        return 0.0, 0.0
    shift = abs(adjoint @ offset - x)
    sizes = np.abs(feedback)
    if not structure.discrete:
        # A pole at zero is known only to the rounding error of the fastest pole.
        fastest = np.abs(np.linalg.eigvals(rows[:n, :n].astype(float))).max()
        for i in range(n):
            sizes[i, i] = max(sizes[i, i], Fraction(fastest))
    sensitivity = (np.abs(adjoint) @ sizes + np.abs(rows[-1])) @ np.abs(ideal)
    return float(min(shift, _LARGEST_SHIFT)), float(
        shift / max(sensitivity, shift)
    ) if shift else 0.0


def _solve(M: Exact, target: Exact) -> Exact | None:
    """Return a solution of Mv = target by Gauss–Jordan elimination, or None if there is none."""
    waiting: list[list[Fraction]] = np.column_stack([M, target]).tolist()
    pivots: dict[int, list[Fraction]] = {}
    for k in range(len(M)):
        if (pivot := next((row for row in waiting if row[k]), None)) is None:
            continue
        waiting.remove(pivot)
        for row in (*waiting, *pivots.values()):
            if row[k]:
                factor = Fraction(row[k]) / pivot[k]
                row[:] = [a - factor * b if b else a for a, b in zip(row, pivot, strict=True)]
        pivots[k] = pivot
    if any(row[-1] for row in waiting):
        return None
    solution = np.zeros(len(M), dtype=object)
    for k, row in pivots.items():
        solution[k] = Fraction(row[-1]) / row[k]
    return solution
