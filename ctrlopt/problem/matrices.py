"""Matrices that may be dense, sparse or only an operator."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ctrlopt.errors import CtrloptError, InputError
from ctrlopt.problem.arrays import EPS, Array, as_array
from ctrlopt.problem.status import NotConverged

Matrix = Any  # an array, a scipy.sparse array or a LinearOperator: all have `@`, `.T` and `.shape`

_MOST_DENSE = 2500  # spectra of larger sparse matrices and operators are found by Lanczos iteration
_CG_AIM = 1e-14  # the relative residual that conjugate gradients aim at: rounding error
CG_PASSES = 20  # times the n steps of exact arithmetic, since rounding spoils conjugacy
_CG_RESIDUAL = 1e-6  # the most that is accepted; a Hessian by differences allows little better
_ADJOINT = 1e-6  # of ‖y‖‖Mx‖, between y'(Mx) and (M'y)'x; an operator may work in single precision
_SPECTRUM_ROUNDING = 4 * EPS  # times the size and the norm: LAPACK's error in an eigenvalue
# A loose tolerance is enough, since the bound is widened by the residual that is left.
_LANCZOS = {"ncv": 40, "tol": 1e-5, "maxiter": 500}
_RITZ_ROUNDING = 1e-12  # of the eigenvalue: the rounding error of that residual


class Orthogonal(LinearOperator):  # type: ignore[misc]
    """A fast transform with T'T = I, which solves the Newton systems that it appears in."""

    def newton_step(
        self, H: Matrix, shift: Array, active: Any, compliance: Array, a: Array, target: Array
    ) -> Any:
        """Solve (H + diag(shift)) dx + T'dy = a for dx and dy.

        On the active rows T dx − compliance·dy = target, and on the others dy = target.
        """
        raise NotImplementedError


def as_matrix(name: str, value: Any) -> Matrix:
    """Return a private copy as a 2-D array or a CSR array. An operator is kept, after a test."""
    if isinstance(value, LinearOperator):
        return _checked_operator(name, value)
    if scipy.sparse.issparse(value):
        matrix = scipy.sparse.csr_array(value, copy=True)
        matrix.data = as_array(f"the stored entries of {name}", matrix.data)
    else:
        matrix = as_array(name, value)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{name} must be a matrix with rows and columns; got shape {matrix.shape}")
    return matrix


def _checked_operator(name: str, operator: LinearOperator) -> LinearOperator:
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal(size) for size in operator.shape)
    try:
        forward, backward = as_array(f"{name} @ x", operator @ x), operator.rmatvec(y)
    except NotImplementedError:
        raise InputError(f"the operator {name} needs an rmatvec, to apply its transpose") from None
    if not abs(y @ forward - backward @ x) <= _ADJOINT * np.linalg.norm(y) * np.linalg.norm(
        forward
    ):
        raise InputError(f"the rmatvec of the operator {name} is not the transpose of its matvec")
    return operator


def dense(M: Matrix) -> Array:
    """Return a matrix as a 2-D array."""
    if isinstance(M, LinearOperator):
        rows, columns = M.shape
        return np.asarray(M @ np.eye(columns) if columns <= rows else (M.T @ np.eye(rows)).T)
    return np.asarray(M.toarray() if scipy.sparse.issparse(M) else M)


def operator(size: int, product: Callable[[Array], Array]) -> LinearOperator:
    """Return the symmetric operator that multiplies a vector by `product`."""

    def apply(v: Array) -> Array:
        return product(np.ravel(v))

    return LinearOperator((size, size), matvec=apply, rmatvec=apply, dtype=float)


def is_identity(M: Matrix) -> bool:
    """Return whether a stored matrix is exactly the identity."""
    if isinstance(M, LinearOperator) or M.shape[0] != M.shape[1]:
        return False
    return bool((M.diagonal() == 1).all() and (M != 0).sum() == M.shape[0])


def add(*parts: Matrix) -> Matrix:
    """Return a sum, as an operator if any part is one, else dense if any part is."""
    if any(isinstance(part, LinearOperator) for part in parts):
        parts = tuple(aslinearoperator(part) for part in parts)
    return sum(parts[1:], start=parts[0])


def stack(parts: list[Matrix]) -> Matrix:
    """Stack rows: as an operator if any part is one, else sparse if any part is."""
    if len(parts) == 1:
        return parts[0]
    if not any(isinstance(part, LinearOperator) for part in parts):
        if any(scipy.sparse.issparse(part) for part in parts):
            return scipy.sparse.vstack(
                [scipy.sparse.csr_array(part) for part in parts], format="csr"
            )
        return np.vstack(parts)
    edges = np.cumsum([part.shape[0] for part in parts])
    return LinearOperator(
        (edges[-1], parts[0].shape[1]),
        matvec=lambda x: np.concatenate([part @ x for part in parts]),
        rmatvec=lambda y: sum(
            part.T @ v for part, v in zip(parts, np.split(y, edges[:-1]), strict=True)
        ),
        dtype=float,
    )


def gram(M: Matrix, middle: Matrix | None = None) -> Matrix:
    """Return M'M, or M'·middle·M."""
    if isinstance(M, Orthogonal) and middle is None:
        return scipy.sparse.eye_array(M.shape[1])
    if isinstance(M, LinearOperator) or isinstance(middle, LinearOperator):
        M, middle = aslinearoperator(M), None if middle is None else aslinearoperator(middle)
    return M.T @ (M if middle is None else middle @ M)


def definite_solver(M: Matrix) -> Callable[[Array], Array]:
    """Factor a symmetric positive definite matrix, or raise `numpy.linalg.LinAlgError`.

    An operator is solved with by conjugate gradients, which raise `NotConverged` if they fail.
    """
    if isinstance(M, LinearOperator):
        return lambda b: _conjugate_gradients(M, b)
    if not scipy.sparse.issparse(M):
        factor = scipy.linalg.cho_factor(M, check_finite=False)
        return lambda b: np.asarray(scipy.linalg.cho_solve(factor, b, check_finite=False))
    diagonal = M.diagonal()
    if (M != 0).sum() == np.count_nonzero(diagonal) == len(diagonal):
        return lambda b: np.asarray(b / diagonal)
    solve: Callable[[Array], Array] = symmetric_factors(M).solve
    return solve


def _conjugate_gradients(M: LinearOperator, b: Array) -> Array:
    """Judge by the true residual. SciPy's flag follows a recurrence, which drifts from it."""
    with np.errstate(all="ignore"):
        x = scipy.sparse.linalg.cg(M, b, rtol=_CG_AIM, maxiter=CG_PASSES * len(b))[0]
        residual, size = np.linalg.norm(M @ x - b), np.linalg.norm(b)
    if np.isfinite(size) and not residual <= _CG_RESIDUAL * size:
        raise NotConverged(
            f"conjugate gradients on the Hessian of f stopped with a relative residual of "
            f"{residual / size:.1e}; give the Hessian as a matrix"
        )
    return np.asarray(x)


def symmetric_factors(M: Matrix) -> Any:
    """Return SuperLU's factors of a sparse symmetric matrix, or raise `numpy.linalg.LinAlgError`."""
    try:
        # Out of symmetric mode, SuperLU can take a hundred times longer on an irregular grid.
        return scipy.sparse.linalg.splu(
            M.tocsc(), "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def eigenvalue_range(M: Matrix) -> tuple[float, float]:
    """Return bounds on a semidefinite matrix's eigenvalues, widened for their rounding error."""
    size = M.shape[0]
    if isinstance(M, np.ndarray) or size <= _MOST_DENSE:
        values = np.linalg.eigvalsh(dense(M))
        low, high, error = values[0], values[-1], size * _SPECTRUM_ROUNDING * abs(values[-1])
        return max(float(low - error), 0.0), float(high + error)
    low, high = _lanczos_bound(M, "SA"), _lanczos_bound(M, "LA")
    if low == 0 and scipy.sparse.issparse(M):
        # Lanczos cannot separate a crowd of small eigenvalues, but it can their inverses.
        with contextlib.suppress(np.linalg.LinAlgError, CtrloptError), np.errstate(all="ignore"):
            error = size * _SPECTRUM_ROUNDING * high
            solve = definite_solver(M + error * scipy.sparse.eye_array(size))
            low = max(1 / _lanczos_bound(operator(size, solve), "LA") - 2 * error, 0.0)
    return low, high


def _lanczos_bound(M: Matrix, which: str) -> float:
    start = np.random.default_rng(0).standard_normal(M.shape[0])
    try:
        values, vectors = scipy.sparse.linalg.eigsh(M, 1, which=which, v0=start, **_LANCZOS)
    except scipy.sparse.linalg.ArpackError:
        if which == "SA":
            return 0.0
        raise CtrloptError("the largest eigenvalue of a large matrix was not found") from None
    error = np.linalg.norm(M @ vectors - values * vectors) + _RITZ_ROUNDING * abs(values[0])
    return float(max(values[0] - error, 0.0) if which == "SA" else values[0] + error)


def singular_range(M: Matrix) -> tuple[float, float]:
    """Return bounds on the min(rows, columns) singular values, widened for their rounding error."""
    rows, columns = M.shape
    if isinstance(M, np.ndarray) or rows * columns <= _MOST_DENSE**2:
        values = scipy.linalg.svdvals(dense(M))
        error = max(rows, columns) * _SPECTRUM_ROUNDING * values[0]
        return max(float(values[-1] - error), 0.0), float(values[0] + error)
    low, high = eigenvalue_range(gram(M if columns <= rows else M.T))
    return float(np.sqrt(low)), float(np.sqrt(high))
