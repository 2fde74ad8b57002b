"""Check a certificate in exact rational arithmetic. No floating-point operation enters the verdict.

With δ = 1 − rate² (or 2·rate for a flow) and V = ξ'Pξ, the conditions are, in every case,

    (the change of V in one step, or its derivative) + δV + Σ multiplier · constraint < 0,
    W ≺ P,    P ≺ constant² · W on the states that are not filters,    multipliers ≥ 0.

Each constraint's discounted sum is not negative, so V falls at the rate from its first value.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ctrlopt.algorithms.structure import Exact, Structure, exact, signals
from ctrlopt.certificates.normal_form import Case, normal_form
from ctrlopt.certificates.problem_class import ProblemClass


def is_definite(M: Exact) -> bool:
    """Return whether the quadratic form of a matrix is positive definite, by Gaussian elimination."""
    rows = (M + M.T).tolist()
    for k, pivot_row in enumerate(rows):
        if pivot_row[k] <= 0:
            return False
        for i in range(k + 1, len(rows)):
            factor = Fraction(pivot_row[i]) / pivot_row[k]
            for j in range(i, len(rows)):
                rows[i][j] -= factor * pivot_row[j]
    return True


def _product(left: Exact, right: Exact) -> Exact:
    """Multiply two matrix polynomials."""
    total = np.zeros((len(left) + len(right) - 1, left.shape[1], right.shape[2]), dtype=object)
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            total[i + j] += a @ b
    return total


def _sum(parts: Sequence[Exact]) -> Exact:
    """Add polynomials, multiplying those of lower degree by (1 − t) + t."""
    total: Any = 0
    for part in parts:
        while len(part) < max(len(other) for other in parts):
            part = np.concatenate([part, part[:1] * 0]) + np.concatenate([part[:1] * 0, part])
        total = total + part
    return np.asarray(total)


def _holds(
    case: Case,
    discrete: bool,
    delta: Fraction,
    decay: Fraction,
    P: Exact,
    multipliers: Exact,
    constant: Fraction,
) -> bool:
    _, size, width = case.change.shape
    if P.shape != (len(case.r), size, size) or (P.transpose(0, 2, 1) != P).any():
        return False
    true = len(case.kept)
    for matrix, norm in zip(P, case.norm, strict=True):
        floor = np.diag(np.r_[norm, np.zeros(size - true, dtype=object)])
        if not (
            is_definite(matrix - floor)
            and is_definite(constant**2 * np.diag(norm) - matrix[:true, :true])
        ):
            return False

    variables = signals(width)
    state, weighted = variables[np.newaxis, :size], _product(P, case.change)
    parts = [np.zeros((len(M), width, width), dtype=object) for M in (weighted, P)]
    parts[0][:, :size], parts[1][:, :size, :size] = 2 * weighted, delta * P
    if discrete:
        parts.append(_product(case.change.transpose(0, 2, 1), weighted))
    for pair in case.pairs:
        sector, filtered = multipliers[pair.block]
        terms = [(sector + filtered) * pair.a]
        if pair.filtered is not None:
            terms.append(-filtered * decay * state[:, pair.filtered])
        elif filtered:
            return False
        parts.append(_product(pair.b[:, :, np.newaxis], _sum(terms)[:, np.newaxis]))
    return all(is_definite(-coefficient) for coefficient in _sum(parts))


def verify(
    structure: Structure,
    problems: ProblemClass,
    rate: float,
    constant: float,
    P: Sequence[Any],
    multipliers: Any,
    pole: float | None,
) -> bool:
    """Return whether these numbers prove the rate and the constant."""
    numbers = (rate, constant, multipliers, pole or 1, *P)
    if not all(np.isfinite(np.asarray(part, dtype=float)).all() for part in numbers):
        return False
    multipliers = np.asarray(multipliers, dtype=float)
    if multipliers.shape != (len(structure.blocks), 2) or multipliers.min() < 0:
        return False
    if not (0 < rate < (1 if structure.discrete else np.inf) and constant > 0):
        return False
    delta = 1 - Fraction(rate) ** 2 if structure.discrete else 2 * Fraction(rate)
    if pole is not None and not (pole == 1 if structure.discrete else Fraction(pole) >= delta):
        return False
    decay = 1 - delta / Fraction(pole or 1)
    cases = normal_form(structure, problems, pole)
    weights, bound = exact(multipliers), Fraction(constant)
    return len(P) == len(cases) and all(
        _holds(case, structure.discrete, delta, decay, exact(matrices), weights, bound)
        for case, matrices in zip(cases, P, strict=True)
    )
