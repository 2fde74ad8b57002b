"""Merge the copies of a pole that uncoupled parts of a model share. Time is in samples.

Each cluster of poles is split off and reduced alone. One rank decision over all poles at once can
miss the copy of an integrator, or drop a fast pole that an output barely sees.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ctrlopt.problem.arrays import IntArray
from ctrlopt.problem.realization import Realization, parallel, without_shared_poles

_NEAR = 1e-2  # relative: rounding splits a pole of multiplicity seven about this far
_NEAR_ZERO = 1e-3  # per sample: the partial fractions of closer poles are large, and cancel
_MOST_COUPLING = 1e6  # of a split, which multiplies rounding errors by about this much


def components(links: Any) -> list[IntArray]:
    """Return the indices in each connected component of a graph, whose edges go both ways."""
    count, labels = connected_components(scipy.sparse.csr_array(links), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def near(poles: Any) -> Any:
    """Return whether each two poles may be one, or a conjugate pair."""
    upper = poles.real + 1j * np.abs(poles.imag)
    return np.abs(upper[:, None] - upper) <= _NEAR * np.abs(upper) + _NEAR_ZERO


def restricted(system: Realization, states: Any) -> Realization:
    """Return the part that has these states, and no feedthrough."""
    A, B, C, D = system
    return Realization(A[np.ix_(states, states)], B[states], C[:, states], np.zeros_like(D))


def merged(system: Realization) -> Realization:
    """Return a system that has no feedthrough with fewer states, if its parts share poles."""
    parts = [restricted(system, states) for states in components(system.A != 0)]
    if len(parts) < 2:
        return system
    spectra = [np.linalg.eigvals(part.A) for part in parts]
    poles = np.concatenate(spectra)
    owners = np.repeat(np.arange(len(parts)), [len(spectrum) for spectrum in spectra])
    reduced = []
    for cluster in components(near(poles)):
        if len(sharing := np.unique(owners[cluster])) < 2:
            continue
        splits = [_split_off(parts[owner], poles, cluster) for owner in sharing]
        copies = parallel(inside for inside, _ in splits)
        if len(copies.A) != len(cluster):
            return without_shared_poles(system, discrete=False)
        if len((fewer := without_shared_poles(copies, discrete=False)).A) < len(cluster):
            reduced.append(fewer)
            for owner, (_, rest) in zip(sharing, splits, strict=True):
                parts[owner] = rest
    return parallel(reduced + parts)


def _split_off(part: Realization, poles: Any, cluster: IntArray) -> tuple[Realization, Realization]:
    """Return two systems whose sum is the part. The first has the cluster's poles, or none."""
    A, B, C, D = part
    refused = restricted(part, np.arange(0)), part
    try:
        T, Z, k = scipy.linalg.schur(
            A, sort=lambda real, imag: np.abs(poles - complex(real, imag)).argmin() in cluster
        )
    except np.linalg.LinAlgError:
        return refused
    if k in (0, len(A)):
        return refused[::-1] if k else refused
    X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    if not np.abs(X).max() <= _MOST_COUPLING:
        return refused
    B, C = Z.T @ B, C @ Z
    return (
        Realization(T[:k, :k], B[:k] - X @ B[k:], C[:, :k], D),
        Realization(T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:], D),
    )
