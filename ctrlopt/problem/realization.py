"""State-space forms of transfer matrices, and of delays that are whole samples."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.linalg

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array

MAX_SIDE = 5000  # states, inputs or outputs: python-control's matrices are dense

# Rank tolerances for finding shared poles, loosest first: rounding splits a repeated pole widely.
_RANK_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
_RESPONSE_TOLERANCE = 1e-8  # of an entry's peak gain: what removing shared poles may change
_FREQUENCIES = 24  # at which that is checked: a few in each decade
_MARGIN = 10.0  # those frequencies reach this factor past the slowest and the fastest pole
_DIRECTION = 0.1 + 1j  # of those points in the s-plane: undamped poles lie on the axis itself
_INTEGRATOR = 1e-10  # of the fastest pole: a slower one is a rounded zero, and sets no frequency
_CONJUGATE = 1e-10  # relative: computed roots of a real polynomial pair up to rounding

Section = tuple[Array, Array]  # a numerator and a denominator, in descending powers


class Realization(NamedTuple):
    """The matrices of x' = Ax + Bu and y = Cx + Du."""

    A: Array
    B: Array
    C: Array
    D: Array

    def dual(self) -> "Realization":
        """Return the system whose transfer matrix is the transpose."""
        return Realization(self.A.T, self.C.T, self.B.T, self.D.T)


def require_order(states: float) -> None:
    """Refuse a number of states before it is allocated."""
    if states > MAX_SIDE:
        raise InputError(f"it needs {states:,.0f} states, past the size limit of {MAX_SIDE:,}")


def series(first: Realization, second: Realization) -> Realization:
    """Feed the first system's outputs to the second. The first's states come first."""
    A = scipy.linalg.block_diag(first.A, second.A)
    A[len(first.A) :, : len(first.A)] = second.B @ first.C
    B, C = np.vstack([first.B, second.B @ first.D]), np.hstack([second.D @ first.C, second.C])
    return Realization(A, B, C, second.D @ first.D)


def parallel(systems: Iterable[Realization]) -> Realization:
    """Give the systems the same inputs, and add their outputs."""
    As, Bs, Cs, Ds = zip(*systems, strict=True)
    return Realization(
        scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), np.sum(Ds, axis=0)
    )


def shift_registers(samples: Array) -> Realization:
    """Return diag(z⁻ᵏ). The states of each signal are its past values, the newest first."""
    registers = [
        (np.eye(k, k=-1), np.eye(k, 1), np.eye(1, k, k - 1), np.eye(1) * (k == 0))
        for k in samples.astype(int)
    ]
    return Realization(*(scipy.linalg.block_diag(*M) for M in zip(*registers, strict=True)))


def with_internal_delays(system: Realization, samples: Array) -> Realization:
    """Close a loop from each of the last outputs to the matching input, through its delay."""
    (outputs, inputs), loops = np.subtract(system.D.shape, len(samples)), len(samples)
    A, B, C, D = series(system, shift_registers(np.r_[np.zeros(outputs), samples]))
    try:
        fed_back = np.linalg.solve(
            np.eye(loops) - D[outputs:, inputs:], np.hstack([C[outputs:], D[outputs:, :inputs]])
        )
    except np.linalg.LinAlgError:
        raise InputError("its internal delays of zero close a singular algebraic loop") from None
    n = len(A)
    closed = np.block([[A, B[:, :inputs]], [C[:outputs], D[:outputs, :inputs]]])
    closed += np.vstack([B[:, inputs:], D[:outputs, inputs:]]) @ fed_back
    return Realization(closed[:n, :n], closed[:n, n:], closed[n:, :n], closed[n:, n:])


def _real_factors(roots: Any) -> list[Array]:
    """Return quadratics, and at most one linear factor after them, that have these roots."""
    upper, real = np.sort(roots[roots.imag > 0]), np.sort(roots[roots.imag == 0].real)
    lower = np.sort(roots[roots.imag < 0].conj())
    if len(upper) != len(lower) or not np.allclose(upper, lower, _CONJUGATE, atol=0):
        raise InputError("its zeros or poles are not in conjugate pairs, so it is not real")
    pairs = [np.array([1.0, -2 * root.real, abs(root) ** 2]) for root in upper]
    return pairs + [np.poly(real[i : i + 2]) for i in range(0, len(real), 2)]


def zpk_sections(zeros: Any, poles: Any, gain: float) -> list[Section]:
    """Return second-order sections: one polynomial of high order would lose clustered poles."""
    numerators, denominators, one = _real_factors(zeros), _real_factors(poles), np.ones(1)
    count = max(len(numerators), len(denominators))
    numerators += [one] * (count - len(numerators))
    denominators += [one] * (count - len(denominators))
    return [*zip(numerators, denominators, strict=True), (gain * one, one)]


def companion(section: Section) -> Realization:
    """Return the controllable canonical form. Only exact zeros count as missing coefficients."""
    numerator, denominator = (np.trim_zeros(coefficients, "f") for coefficients in section)
    n = len(denominator) - 1
    if len(numerator) > n + 1 or n < 0:
        raise InputError("it has more zeros than poles, so it has no state-space form")
    b = np.pad(numerator, (n + 1 - len(numerator), 0)) / denominator[0]
    a = denominator[1:] / denominator[0]
    A = np.eye(n, k=-1)
    A[:1] = -a
    return Realization(A, np.eye(n, 1), b[None, 1:] - b[0] * a, b[None, :1])


def balanced(system: Realization) -> Realization:
    """Scale the states by powers of two, which is exact, so that A's rows and columns match."""
    if not system.A.size:
        return system
    A, (scale, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
    return Realization(A, system.B / scale[:, None], system.C * scale, system.D)


def realize(entries: list[list[list[Section]]], samples: Array, discrete: bool) -> Realization:
    """Return a transfer matrix, each of whose entries is a product of sections and a delay."""
    outputs, inputs = samples.shape
    if outputs < inputs:  # fewer columns, and so fewer copies of a common denominator
        return realize(
            [list(column) for column in zip(*entries, strict=True)], samples.T, discrete
        ).dual()
    orders = (len(den) - 1 for row in entries for sections in row for _, den in sections)
    require_order(samples.sum() + sum(orders))
    # The entries of a column that have the same A and B share their states.
    blocks: dict[tuple[int, bytes, bytes], Realization] = {}
    for i, j in np.ndindex(outputs, inputs):
        entry = functools.reduce(series, map(companion, entries[i][j]))
        A, B, C, D = balanced(series(entry, shift_registers(samples[i, j : j + 1])))
        spread = B @ np.eye(1, inputs, j)
        empty = Realization(A, spread, np.zeros((outputs, len(A))), np.zeros((outputs, inputs)))
        block = blocks.setdefault((j, A.tobytes(), B.tobytes()), empty)
        block.C[i], block.D[i, j] = C[0], D.item()
    system = parallel(blocks.values())
    several = sum(len(block.A) > 0 for block in blocks.values()) > 1
    return without_shared_poles(system, discrete) if several else system


def _test_points(A: Array, discrete: bool) -> Any:
    poles = np.linalg.eigvals(A).astype(complex)
    rates = np.abs(np.log(poles[poles != 0]) if discrete else poles)
    rates = rates[rates > _INTEGRATOR * rates.max(initial=0.0)]
    rates = rates if rates.size else np.ones(1)
    low, high = rates.min() / _MARGIN, rates.max() * _MARGIN
    if not discrete:
        return _DIRECTION * np.geomspace(low, high, _FREQUENCIES)
    return np.exp(_DIRECTION * np.geomspace(min(low, 1 / _MARGIN), np.pi, _FREQUENCIES))


def _response(system: Realization, points: Any) -> Any:
    A, B, C, D = system
    return np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D for s in points])


def without_shared_poles(system: Realization, discrete: bool) -> Realization:
    """Return the smallest realization found that has the same response.

    A pole that several entries share is in `system` once for each. If it is unstable, the copies
    cannot all be stabilized.
    """
    points = _test_points(system.A, discrete)
    response = _response(system, points)
    # Each output and input is scaled to a peak gain of one, so that units do not decide a rank.
    peaks = np.abs(response).max(axis=0)
    rows = np.where(peaks.any(axis=1), peaks.max(axis=1), 1.0)[:, None]
    columns = np.where(peaks.any(axis=0), (peaks / rows).max(axis=0), 1.0)
    allowed = _RESPONSE_TOLERANCE * np.where(peaks > 0, peaks, rows * columns)
    scaled = ct.ss(system.A, system.B / columns, system.C / rows, 0, remove_useless_states=False)
    for tolerance in _RANK_TOLERANCES:
        small = scaled.minreal(tolerance)
        if small.nstates == len(system.A):
            break
        candidate = Realization(small.A, small.B * columns, small.C * rows, system.D)
        if (np.abs(_response(candidate, points) - response) <= allowed).all():
            return candidate
    return system
