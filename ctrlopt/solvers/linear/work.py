"""Estimates of work, in seconds of a nominal processor.

They share the effort between methods. A clock would do that better, but then the same input would
not always give the same answer. An estimate that is off costs time, and never accuracy.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.coupled import NuclearNorm
from ctrlopt.problem.least_squares import LeastSquares
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.separable import Separable
from ctrlopt.problem.smooth import Logistic, SmoothTerm
from ctrlopt.solvers.form import Form, has_dense_data

CALL = 1e-5  # a dozen NumPy calls on short vectors
VECTOR = 1e-8  # the same, for each entry of long vectors
ASSEMBLY = 5e-4  # the sparse-matrix objects of one linear system
FLOP = 2.5e-11  # in a dense factorization or a product of dense matrices
_SPARSE_FLOP = 5e-10  # in a sparse factorization
_ENVELOPE_SHARE = 0.3  # of the envelope's flops that a minimum-degree order typically needs
_DENSE_ENTRY, _SPARSE_ENTRY = 2.5e-10, 1e-9  # in a product with a vector
_COPY = 8e-9  # for each entry of a dense matrix that is sliced, scaled and copied
_FILL = 3e-8  # for each entry of a sparse factor


@dataclass
class Meter:
    """The work that one method has done, and the most that it may do."""

    spent: float = 0.0
    limit: float = np.inf

    @property
    def exhausted(self) -> bool:
        """Whether the limit is passed."""
        return self.spent > self.limit


def product(M: Matrix) -> float:
    """Return the work of multiplying a vector. An operator is taken to be a fast transform."""
    if isinstance(M, np.ndarray):
        return _DENSE_ENTRY * M.size
    if scipy.sparse.issparse(M):
        return float(CALL / 2 + _SPARSE_ENTRY * M.nnz)
    return float(2 * CALL + VECTOR * sum(M.shape))


def gram(M: Matrix) -> float:
    """Return the work of forming M'DM."""
    if isinstance(M, np.ndarray):
        return float(M.size * (2 * FLOP * M.shape[1] + _COPY / 2))
    if scipy.sparse.issparse(M):
        return float(VECTOR * np.sum(np.diff(M.tocsr().indptr).astype(float) ** 2))
    return 0.0


def dense_factors(size: int) -> tuple[float, float]:
    """Return the work of a dense Cholesky factorization, and of a solve with it."""
    return FLOP * size**3 / 3 + _COPY * size**2, CALL + 2 * _DENSE_ENTRY * size**2


def sparse_factors(size: int, entries: int) -> tuple[float, float]:
    """Return the work of a sparse triangular factor with so many entries, and of a solve with it."""
    return _SPARSE_FLOP * entries**2 / size + _FILL * entries, CALL + 2 * _SPARSE_ENTRY * entries


def gradient(f: SmoothTerm, x: Array) -> float:
    """Return the work of a gradient, which for an unknown f is that of a product with its Hessian."""
    if isinstance(f, LeastSquares | Logistic):
        return CALL + 2 * product(f.F)
    return CALL + product(f.hessian(x))


def hessian(f: SmoothTerm) -> float:
    """Return the work of forming the Hessian, where that is known to exceed a gradient's."""
    if isinstance(f, LeastSquares):
        return gram(f.F) / 2  # F'F is symmetric
    return gram(f.F) if isinstance(f, Logistic) else 0.0


def prox(form: Form) -> float:
    """Return the work of the prox of G."""
    total = CALL + VECTOR * form.rows
    for g, _ in form.parts:
        if isinstance(g, NuclearNorm):
            total += 4 * CALL + g.shape[0] * g.shape[1] * (100 * FLOP * min(g.shape) + 5 * VECTOR)
        elif not isinstance(g, Separable):
            total += 2 * CALL
    return total


def factorization(form: Form, x: Array, most: float) -> float:
    """Return the work of factoring a Newton system, before one is formed.

    A sparse one's fill is taken from its envelope. That can be far too high, so `most` limits it.
    """
    A, H = form.rest, None if has_dense_data(form.f) else form.f.hessian(x)
    if not (scipy.sparse.issparse(H) and (scipy.sparse.issparse(A) or not A.shape[0])):
        if scipy.sparse.issparse(H) and A.shape[0] < form.n:
            return gram(A.T) + dense_factors(A.shape[0])[0]
        return gram(A) + dense_factors(form.n)[0]
    A = scipy.sparse.csr_array(A)
    pattern = scipy.sparse.block_array([[H, A.T], [A, None]], format="csr")
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    rows, columns = pattern.tocoo().coords
    widths = np.zeros(len(place))
    np.maximum.at(widths, rows, (place[rows] - place[columns]).astype(float))
    return min(
        float(_ENVELOPE_SHARE * _SPARSE_FLOP * (widths @ widths) + _FILL * pattern.nnz), most
    )
