"""The Newton systems of the second-order methods.

With P the Jacobian of the prox and W = I − P, all of them have the form

    (H + diag(shift)) dx + K'dy = a,        W K dx − diag(mu)·(I + kappa·W) dy = b.

kappa = −1 is the generalized Hessian of the proximal augmented Lagrangian, and kappa = 1 that of the
merit function. A row with W = 0 drops out, and a row of the identity with P = 0 fixes its variable.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import Array
from ctrlopt.problem.matrices import Matrix
from ctrlopt.solvers.form import Form
from ctrlopt.solvers.scaling import Units

Solve = Callable[[Array], Array]
_MOST_DENSE = 1200  # unknowns of a dense indefinite system; larger ones are reduced first


def is_operator(*parts: Matrix) -> bool:
    """Return whether any part can only be multiplied by."""
    return any(
        isinstance(part, LinearOperator) and not isinstance(part, matrices.Orthogonal)
        for part in parts
    )


class NewtonSystem:
    """Solves the systems of one problem, by whichever structure it has."""

    def __init__(self, form: Form, units: Units) -> None:
        self.form, self.units = form, units

    def solve(
        self, H: Matrix, shift: Array, W: Matrix, mu: Array, kappa: float, a: Array, b: Array
    ) -> tuple[Array, Array]:
        """Return dx and dy, or raise `numpy.linalg.LinAlgError`."""
        if is_operator(H, W, self.form.rest):
            dx, dy = self._iterative(H, shift, W, mu, kappa, a, b)
        elif isinstance(T := self.form.rest, matrices.Orthogonal):
            active = W > 0
            dx, dy = T.newton_step(
                H, shift, active, mu * (1 + kappa), a, np.where(active, b, -b / mu)
            )
        else:
            dx, dy = (self._reduced if W.ndim == 1 else self._whole)(H, shift, W, mu, kappa, a, b)
        if not (np.isfinite(dx).all() and np.isfinite(dy).all()):
            raise np.linalg.LinAlgError("the Newton system is singular")
        return dx, dy

    def _reduced(
        self, H: Matrix, shift: Array, W: Array, mu: Array, kappa: float, a: Array, b: Array
    ) -> tuple[Array, Array]:
        """For a diagonal W: solve only for the free variables and the active rows."""
        form, n = self.form, self.form.n
        first, active = n * form.direct, W > 1e-14
        safe = np.where(active, W, 1.0)
        give, target = mu * (1 + kappa * W) / safe, b / safe
        dy = np.where(active, 0.0, -b / mu)
        right, dx, diagonal, free = (
            a - form.backward(dy),
            np.zeros(n),
            shift.copy(),
            np.ones(n, bool),
        )
        if form.direct:
            free = ~(active[:n] & (give[:n] <= 1e-9 * mu[:n]))
            spring = np.divide(1.0, give[:n], out=np.zeros(n), where=active[:n] & free)
            dx[~free] = target[:n][~free]
            diagonal += spring
            right += spring * target[:n] - H @ dx
        rows, columns = np.flatnonzero(active[first:]), np.flatnonzero(free)
        A = form.rest[rows]
        part = _submatrix(H, columns) if len(columns) < n else H
        solution = _saddle(
            part,
            diagonal[columns],
            A[:, columns] if len(columns) < n else A,
            give[first:][rows],
            np.concatenate([self.units.x[columns], 1 / self.units.z[first:][rows]]),
            np.concatenate([right[columns], target[first:][rows] - A @ dx]),
        )
        dx[columns], dy[first + rows] = np.split(solution, [len(columns)])
        if form.direct:
            dy[:n] += active[:n] * (a - H @ dx - shift * dx - form.backward(dy))
        return dx, dy

    def _whole(
        self, H: Matrix, shift: Array, W: Matrix, mu: Array, kappa: float, a: Array, b: Array
    ) -> tuple[Array, Array]:
        """For a W that couples entries: factor the system as it stands."""
        K, diags = self.form.K, scipy.sparse.diags_array
        corner = -diags(mu) @ (scipy.sparse.eye_array(len(mu)) + kappa * W)
        left, right = np.r_[self.units.x, 1 / self.units.z], np.r_[a, b]
        solution = _factor([[H + diags(shift), K.T], [W @ K, corner]], left)(right)
        return solution[: len(a)], solution[len(a) :]

    def _iterative(
        self, H: Matrix, shift: Array, W: Matrix, mu: Array, kappa: float, a: Array, b: Array
    ) -> tuple[Array, Array]:
        """Eliminate dy, and solve for dx by conjugate gradients."""
        form, units = self.form, self.units

        def relax(v: Array) -> Array:
            """Return (I + kappa·W)⁻¹v / mu."""
            if W.ndim == 1:
                return np.asarray(v / (1 + kappa * W) / mu)
            system = matrices.operator(len(v), lambda d: d + kappa * (W @ d))
            return np.asarray(cg(system, v, rtol=1e-13, maxiter=200)[0] / mu)

        def stiffen(v: Array) -> Array:
            return np.asarray(W * v if W.ndim == 1 else W @ v)

        def product(scaled: Array) -> Array:
            d = units.x * scaled
            return np.asarray(
                units.x * (H @ d + shift * d + form.backward(relax(stiffen(form.forward(d)))))
            )

        # Springs on the variables themselves are the part of the diagonal that is known.
        diagonal = np.ones(form.n)
        if form.direct and W.ndim == 1:
            diagonal += units.x**2 * relax(W)[: form.n]
        right = units.x * (a + form.backward(relax(b)))
        preconditioner = matrices.operator(form.n, lambda r: r / diagonal)
        scaled = cg(
            matrices.operator(form.n, product),
            right,
            rtol=1e-9,
            maxiter=min(10 * form.n, 3000),
            M=preconditioner,
        )[0]
        dx = units.x * scaled
        return dx, relax(stiffen(form.forward(dx)) - b)


def _submatrix(H: Matrix, columns: Any) -> Matrix:
    return H[columns][:, columns] if scipy.sparse.issparse(H) else H[np.ix_(columns, columns)]


def _saddle(
    H: Matrix, diagonal: Array, A: Matrix, give: Array, scale: Array, right: Array
) -> Array:
    """Solve [H + diag(diagonal), A'; A, −diag(give)] v = right, and refine v once or twice."""
    (rows, n), diags = A.shape, scipy.sparse.diags_array
    if n == 0:
        return np.asarray(-right / give)
    own = H.diagonal() + diagonal

    def on_variables() -> Solve:
        M = H + diags(diagonal) + (matrices.gram(A, diags(1 / give)) if rows else diags(0 * own))
        solve = matrices.definite_solver(M)

        def apply(r: Array) -> Array:
            dx = solve(r[:n] + A.T @ (r[n:] / give))
            return np.concatenate([dx, (A @ dx - r[n:]) / give])

        return apply

    def on_rows() -> Solve:
        solve = matrices.definite_solver(matrices.gram(A.T, diags(1 / own)) + diags(give))

        def apply(r: Array) -> Array:
            dy = solve(A @ (r[:n] / own) - r[n:])
            return np.concatenate([(r[:n] - A.T @ dy) / own, dy])

        return apply

    def on_both() -> Solve:
        return _factor([[H + diags(diagonal), A.T], [A, diags(-give)]], scale)

    def residual(v: Array) -> Array:
        dx, dy = v[:n], v[n:]
        return np.asarray(
            right - np.concatenate([H @ dx + diagonal * dx + A.T @ dy, A @ dx - give * dy])
        )

    sparse = scipy.sparse.issparse(H) and scipy.sparse.issparse(A)
    if rows == 0 or (sparse and rows > n and _stays_small(scipy.sparse.csr_array(A.T))):
        order = [on_variables, on_both]
    elif _is_diagonal(H) and (own * scale[:n] ** 2).min() > 1e-6 and _stays_small(A):
        order = [on_rows, on_both]
    else:
        order = [on_both] if sparse or n + rows <= _MOST_DENSE else [on_variables, on_both]
    for method in order:
        try:
            solve = method()
        except np.linalg.LinAlgError:
            if method is order[-1]:
                raise
            continue
        v = solve(right)
        for _ in range(2):
            left = residual(v)
            if np.abs(left * scale).max() <= 1e-13 * np.abs(right * scale).max():
                return v
            v = v + solve(left)
        if np.abs(residual(v) * scale).max() <= 1e-6 * np.abs(right * scale).max():
            break
    return v


def _is_diagonal(H: Matrix) -> bool:
    stored = H.count_nonzero() if scipy.sparse.issparse(H) else np.count_nonzero(H)
    return bool(stored == np.count_nonzero(H.diagonal()))


def _stays_small(A: Matrix) -> bool:
    """Return whether AA' is no larger than the system that it replaces."""
    if not scipy.sparse.issparse(A):
        return bool(A.shape[0] <= A.shape[1])
    counts = np.bincount(A.indices).astype(float)
    return bool(counts @ counts <= 20 * A.nnz)


def _factor(blocks: list[list[Matrix]], scale: Array) -> Solve:
    """Factor a block matrix with pivoting, scaled on both sides. It stays sparse if its top row is."""
    if not all(scipy.sparse.issparse(block) for block in blocks[0]):
        M = (
            np.block([[matrices.dense(block) for block in row] for row in blocks])
            * scale
            * scale[:, None]
        )
        factors, pivots, fault = scipy.linalg.lapack.dgetrf(M, overwrite_a=True)
        if fault:
            raise np.linalg.LinAlgError("the Newton system is singular")
        return lambda r: np.asarray(
            scale * scipy.linalg.lapack.dgetrs(factors, pivots, scale * r)[0]
        )
    M = scipy.sparse.block_array(blocks, format="coo")
    M.data *= scale[M.row] * scale[M.col]
    try:
        factor = splu(M.tocsc(), diag_pivot_thresh=0.1)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    return lambda r: np.asarray(scale * factor.solve(scale * r))
