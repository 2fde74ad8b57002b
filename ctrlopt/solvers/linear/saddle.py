"""Factors of the quasi-definite matrix [H + diag(diagonal), A'; A, −diag(dual_shift)].

A row's dual shift is the inverse of its penalty: near zero for an equation, large if it is inactive.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import Array
from ctrlopt.problem.matrices import Matrix
from ctrlopt.solvers.linear import work
from ctrlopt.solvers.linear.work import Meter

Solve = Callable[[Array], Array]

_MOST_PIVOTED = 200  # unknowns; a larger dense system is worth reducing to a definite one first
_LEAST_PIVOT = 1e-6  # in natural units: eliminating a flatter variable magnifies rounding error
_EXACT = 1e-13  # a relative residual that refinement cannot lower
_USABLE = 1e-6  # a relative residual above this calls for a more stable factorization
_REFINEMENTS = 2  # factors that need more are too inexact to be worth keeping
_MOST_FILL = 20  # times the entries of A: beyond it, AA' costs more to factor than the whole system
_PIVOT_THRESHOLD = 0.1  # the usual compromise between sparse factors and stable ones


class Saddle:
    """The matrices of one H and one A. `scale` holds the natural unit of each unknown.

    With `repeated`, a sparse matrix is ordered once for all its factorizations.
    """

    def __init__(
        self, H: Matrix, A: Matrix, scale: Array, meter: Meter, *, repeated: bool = False
    ) -> None:
        self.H, self.A, self.scale, self.repeated = H, A, scale, repeated
        self.n, self._transpose = A.shape[1], A.T
        self.meter, self._ldl_work = meter, (0.0, 0.0)
        self._ldl: Any = None

    def solver(self, diagonal: Array, dual_shift: Array, *, refined: bool = True) -> Solve:
        """Return the solver, which holds until the next call and may raise `LinAlgError`.

        It tries the cheapest factorization first, and a more stable one if the residual is large.
        The last one pivots, so its residual is as small as the conditioning allows. Unless `refined`,
        the cheapest is returned as it is, which is for systems that are well conditioned.
        """
        if self.n == 0:
            return lambda right: np.asarray(-right / dual_shift)
        untried = [partial(way, diagonal, dual_shift) for way in self._factorizations(diagonal)]
        if not refined:
            return untried[0]()
        solve: Solve | None = None

        def residual(v: Array, right: Array) -> Array:
            dx, dy = v[: self.n], v[self.n :]
            self.meter.spent += work.product(self.H) + 2 * work.product(self.A)
            top = self.H @ dx + diagonal * dx + self._transpose @ dy
            return np.asarray(right - np.concatenate([top, self.A @ dx - dual_shift * dy]))

        def checked(right: Array) -> Array:
            nonlocal solve
            size = np.abs(right * self.scale).max()
            while True:
                try:
                    solve = solve or untried.pop(0)()
                except np.linalg.LinAlgError:
                    if not untried:
                        raise
                    continue
                v = solve(right)
                for _ in range(_REFINEMENTS):
                    left = residual(v, right)
                    if np.abs(left * self.scale).max() <= _EXACT * size:
                        return v
                    v = v + solve(left)
                if not untried or np.abs(residual(v, right) * self.scale).max() <= _USABLE * size:
                    return v
                solve = None

        return checked

    def _factorizations(self, diagonal: Array) -> list[Callable[[Array, Array], Solve]]:
        H, A, (rows, n) = self.H, self.A, self.A.shape
        sparse = scipy.sparse.issparse(H) and (scipy.sparse.issparse(A) or rows == 0)
        if sparse and self.repeated:
            return [self._unpivoted, self._pivoted]
        if rows == 0 or (sparse and rows > n and _stays_small(scipy.sparse.csr_array(A.T))):
            return [self._on_variables, self._pivoted]
        pivots = (H.diagonal() + diagonal) * self.scale[:n] ** 2
        if _is_diagonal(H) and (self.repeated or pivots.min() > _LEAST_PIVOT) and _stays_small(A):
            return [self._on_rows, self._pivoted]
        if sparse:
            return [self._unpivoted, self._pivoted]
        if n + rows <= _MOST_PIVOTED:
            return [self._pivoted]
        return [self._on_variables, self._pivoted]

    def _definite(self, eliminated: Matrix, M: Matrix) -> Solve:
        self.meter.spent += work.ASSEMBLY + work.gram(eliminated)
        if not scipy.sparse.issparse(M):
            # The transpose is the same matrix in LAPACK's order, which spares a slow copy.
            solve = matrices.definite_solver(M.T if M.flags.c_contiguous else M)
            return _metered(solve, work.dense_factors(len(M)), self.meter)
        factor = matrices.symmetric_factors(M)
        return _metered(factor.solve, work.sparse_factors(M.shape[0], factor.nnz // 2), self.meter)

    def _on_variables(self, diagonal: Array, dual_shift: Array) -> Solve:
        """Eliminate the rows, and factor H + diag(diagonal) + A'·diag(1/dual_shift)·A."""
        A, n, diags = self.A, self.n, scipy.sparse.diags_array
        penalty = diags(diagonal)
        if len(dual_shift):
            penalty = penalty + matrices.gram(A, diags(1 / dual_shift))
        solve = self._definite(A, self.H + penalty)

        def apply(r: Array) -> Array:
            dx = solve(r[:n] + self._transpose @ (r[n:] / dual_shift))
            return np.concatenate([dx, (A @ dx - r[n:]) / dual_shift])

        return apply

    def _on_rows(self, diagonal: Array, dual_shift: Array) -> Solve:
        """Eliminate the variables, for a diagonal H."""
        A, n, pivots = self.A, self.n, self.H.diagonal() + diagonal
        M = matrices.gram(self._transpose, scipy.sparse.diags_array(1 / pivots))
        solve = self._definite(self._transpose, _plus_diagonal(M, dual_shift))

        def apply(r: Array) -> Array:
            dy = solve(A @ (r[:n] / pivots) - r[n:])
            return np.concatenate([(r[:n] - self._transpose @ dy) / pivots, dy])

        return apply

    def _pivoted(self, diagonal: Array, dual_shift: Array) -> Solve:
        corner = scipy.sparse.diags_array(-dual_shift)
        top = [_plus_diagonal(self.H, diagonal), self._transpose]
        return pivoted_solver([top, [self.A, corner]], self.scale, self.meter)

    @cached_property
    def _upper(self) -> Matrix:
        """The upper triangle, in which each column ends with its diagonal entry."""
        A, eye = scipy.sparse.csr_array(self.A), scipy.sparse.eye_array
        top = scipy.sparse.triu(self.H, 1) + eye(self.n)
        upper = scipy.sparse.block_array([[top, A.T], [None, eye(A.shape[0])]], format="csc")
        upper.sum_duplicates()
        return upper

    def _unpivoted(self, diagonal: Array, dual_shift: Array) -> Solve:
        """LDL' in a fixed order. qdldl does not report a zero pivot in an update: the residual does."""
        import qdldl

        upper = self._upper
        upper.data[upper.indptr[1:] - 1] = np.concatenate(
            [self.H.diagonal() + diagonal, -dual_shift]
        )
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(upper, upper=True)
                self._ldl_work = work.sparse_factors(len(self.scale), self._ldl.factors()[0].nnz)
                self.meter.spent += 2 * work.ASSEMBLY + self._ldl_work[0]  # for the ordering
            else:
                self._ldl.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from None
        return _metered(self._ldl.solve, self._ldl_work, self.meter)


def _metered(solve: Solve, costs: tuple[float, float], meter: Meter) -> Solve:
    """Charge the meter for a factorization, and for each solve with it."""
    meter.spent += costs[0]

    def apply(right: Array) -> Array:
        meter.spent += costs[1]
        return solve(right)

    return apply


def _plus_diagonal(M: Matrix, diagonal: Array) -> Matrix:
    if scipy.sparse.issparse(M):
        return M + scipy.sparse.diags_array(diagonal)
    M = M.copy()
    M.flat[:: len(M) + 1] += diagonal
    return M


def _is_diagonal(H: Matrix) -> bool:
    stored = H.count_nonzero() if scipy.sparse.issparse(H) else np.count_nonzero(H)
    return bool(stored == np.count_nonzero(H.diagonal()))


def _stays_small(A: Matrix) -> bool:
    """Return whether AA' is no larger than the system that it replaces."""
    if not scipy.sparse.issparse(A):
        return bool(A.shape[0] <= A.shape[1])
    counts = np.bincount(A.indices).astype(float)
    return bool(counts @ counts <= _MOST_FILL * A.nnz)


def pivoted_solver(blocks: list[list[Matrix]], scale: Array, meter: Meter) -> Solve:
    """Factor a block matrix with pivoting, scaled on both sides. It stays sparse if its top row is."""
    meter.spent += 2 * work.ASSEMBLY
    if not all(scipy.sparse.issparse(block) for block in blocks[0]):
        meter.spent += 3 * work.dense_factors(len(scale))[0]
        M = np.block([[matrices.dense(block) for block in row] for row in blocks])
        M = M * scale * scale[:, None]
        factors, pivots, fault = scipy.linalg.lapack.dgetrf(M, overwrite_a=True)
        if fault:
            raise np.linalg.LinAlgError("the Newton system is singular")
        return lambda r: np.asarray(
            scale * scipy.linalg.lapack.dgetrs(factors, pivots, scale * r)[0]
        )
    M = scipy.sparse.block_array(blocks, format="coo")
    M.data *= scale[M.row] * scale[M.col]
    try:
        factor = splu(M.tocsc(), diag_pivot_thresh=_PIVOT_THRESHOLD)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    meter.spent += 2 * work.sparse_factors(len(scale), factor.nnz // 2)[0]
    return lambda r: np.asarray(scale * factor.solve(scale * r))
