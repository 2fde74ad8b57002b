"""The Newton systems of the second-order methods.

With P the Jacobian of the prox and W = I − P, all of them have the form

    (H + diag(shift)) dx + K'dy = a,        W K dx − diag(mu)·(I + kappa·W) dy = b.

kappa = −1 is the generalized Hessian of the proximal augmented Lagrangian, and kappa = 1 that of the
merit function. A row with W = 0 drops out, and a row of the identity with P = 0 fixes its variable.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import Array
from ctrlopt.problem.matrices import Matrix
from ctrlopt.solvers import work
from ctrlopt.solvers.form import Form, Stiffness, has_dense_data, is_small, stored
from ctrlopt.solvers.saddle import Saddle, pivoted_solver
from ctrlopt.solvers.scaling import Units
from ctrlopt.solvers.work import Meter

_NO_STIFFNESS = 1e-14  # an eigenvalue of W below this is rounding error
_RIGID = 1e-9  # a compliance below this share of mu fixes its variable
_SLACK_ROW = 1e-30  # the stiffness of a row that has none, whose inverse must be finite
_CG_TOLERANCE, _MOST_CG_STEPS = 1e-9, 3000  # enough for a Newton step to converge superlinearly
_INNER_TOLERANCE, _MOST_INNER_STEPS = 1e-13, 200  # so that the outer CG sees a linear map


def is_operator(*parts: Matrix) -> bool:
    """Return whether any part can only be multiplied by."""
    return any(
        isinstance(part, LinearOperator) and not isinstance(part, matrices.Orthogonal)
        for part in parts
    )


def can_factor(form: Form, x: Array) -> bool:
    """Return whether K and the Hessian at x are stored matrices, or small enough to be made so."""
    if isinstance(form.rest, LinearOperator):
        return False
    if has_dense_data(form.f):
        return True
    H = form.f.hessian(x)
    return not isinstance(H, LinearOperator) or is_small(*H.shape)


class NewtonSystem:
    """Solves the systems of one problem, by whichever structure it has."""

    def __init__(self, form: Form, units: Units) -> None:
        self.form, self.units, self.meter = form, units, Meter()

    def solve(
        self, H: Matrix, shift: Array, W: Matrix, mu: Array, kappa: float, a: Array, b: Array
    ) -> tuple[Array, Array]:
        """Return dx and dy, or raise `numpy.linalg.LinAlgError`.

        Conjugate gradients may stop short, and a singular system is solved roughly. So the result is
        only a direction: callers test it by a line search or by the residual at its end.
        """
        if is_operator(H, W, self.form.rest):
            dx, dy = self._iterative(H, shift, W, mu, kappa, a, b)
        elif isinstance(T := self.form.rest, matrices.Orthogonal):
            active = W.diagonal > 0
            dx, dy = T.newton_step(
                H, shift, active, mu * (1 + kappa), a, np.where(active, b, -b / mu)
            )
        else:
            dx, dy = (self._reduced if isinstance(W, Stiffness) else self._whole)(
                H, shift, W, mu, kappa, a, b
            )
        if not (np.isfinite(dx).all() and np.isfinite(dy).all()):
            raise np.linalg.LinAlgError("the Newton system is singular")
        return dx, dy

    def _reduced(
        self,
        H: Matrix,
        shift: Array,
        stiffness: Stiffness,
        mu: Array,
        kappa: float,
        a: Array,
        b: Array,
    ) -> tuple[Array, Array]:
        """Solve only for the free variables and the active rows. Each normal is one more row."""
        form, n, (W, normals, across, along) = self.form, self.form.n, stiffness
        first, active = n * form.direct, W > _NO_STIFFNESS
        safe = np.where(active, W, 1.0)
        compliance, target = mu * (1 + kappa * W) / safe, b / safe
        dy = np.where(active, 0.0, -b / mu)
        right, dx, diagonal, free = (
            a - form.backward(dy),
            np.zeros(n),
            shift.copy(),
            np.ones(n, bool),
        )
        if form.direct:
            free = ~(active[:n] & (compliance[:n] <= _RIGID * mu[:n]))
            spring = np.divide(1.0, compliance[:n], out=np.zeros(n), where=active[:n] & free)
            dx[~free] = target[:n][~free]
            diagonal += spring
            right += spring * target[:n] - H @ dx
        rows, columns = np.flatnonzero(active[first:]), np.flatnonzero(free)
        A, unit = form.rest[rows], self.units.z[first:][rows]
        compliance, target = compliance[first:][rows], target[first:][rows]
        if len(along):
            # mu and the unit are the same on all the entries of a normal.
            mean, bent = normals.power(2), normals @ form.K
            A, unit = (
                matrices.stack([A, bent]) if len(rows) else bent,
                np.r_[unit, mean @ self.units.z],
            )
            extra = (mean @ mu) * (1 + kappa * along) * (1 + kappa * across) / (along - across)
            compliance, target = np.r_[compliance, extra], np.r_[target, -kappa * (normals @ b)]
        part = _submatrix(H, columns) if len(columns) < n else H
        scale = np.concatenate([self.units.x[columns], 1 / unit])
        saddle = Saddle(part, A[:, columns] if len(columns) < n else A, scale, self.meter)
        solve = saddle.solver(diagonal[columns], compliance)
        solution = solve(np.concatenate([right[columns], target - A @ dx]))
        dx[columns], dy[first + rows], pull = np.split(
            solution, np.cumsum([len(columns), len(rows)])
        )
        if len(along):
            dy += pull @ normals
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
        solution = pivoted_solver([[H + diags(shift), K.T], [W @ K, corner]], left, self.meter)(
            right
        )
        return solution[: len(a)], solution[len(a) :]

    def _iterative(
        self, H: Matrix, shift: Array, W: Matrix, mu: Array, kappa: float, a: Array, b: Array
    ) -> tuple[Array, Array]:
        """Eliminate dy, and solve for dx by conjugate gradients."""
        form, units = self.form, self.units

        stiffening, passes = work.prox(form), work.product(H) + 2 * work.product(form.rest)

        def stiffen(v: Array) -> Array:
            self.meter.spent += stiffening
            return np.asarray(W.apply(lambda w: w, v) if isinstance(W, Stiffness) else W @ v)

        def relax(v: Array) -> Array:
            """Return (I + kappa·W)⁻¹v / mu."""
            if isinstance(W, Stiffness):
                return np.asarray(W.apply(lambda w: 1 / (1 + kappa * w), v) / mu)
            system = matrices.operator(len(v), lambda d: d + kappa * stiffen(d))
            return np.asarray(
                cg(system, v, rtol=_INNER_TOLERANCE, maxiter=_MOST_INNER_STEPS)[0] / mu
            )

        def product(scaled: Array) -> Array:
            d = units.x * scaled
            self.meter.spent += passes + 3 * work.CALL
            return np.asarray(
                units.x * (H @ d + shift * d + form.backward(relax(stiffen(form.forward(d)))))
            )

        # Springs on the variables themselves are the part of the diagonal that is known.
        diagonal = np.ones(form.n)
        if form.direct and isinstance(W, Stiffness):
            diagonal += units.x**2 * (W.diagonal / (1 + kappa * W.diagonal) / mu)[: form.n]
        right = units.x * (a + form.backward(relax(b)))
        preconditioner = matrices.operator(form.n, lambda r: r / diagonal)
        scaled = cg(
            matrices.operator(form.n, product),
            right,
            rtol=_CG_TOLERANCE,
            maxiter=min(10 * form.n, _MOST_CG_STEPS),
            M=preconditioner,
        )[0]
        dx = units.x * scaled
        return dx, relax(stiffen(form.forward(dx)) - b)


class SpringSystem:
    """(H + shift) dx + K'dy = a with dy = stiffness·K dx + offset, on all rows, for a quadratic f.

    The pattern never changes, so a sparse one is ordered once. The shift, and everything on the
    rows, is in natural units.
    """

    def __init__(self, form: Form, units: Units, x: Array, meter: Meter) -> None:
        self.form, self.units, self.first = form, units, form.n * form.direct
        scale = np.concatenate([units.x, 1 / units.z[self.first :]])
        self.saddle = Saddle(stored(form.f.hessian(x)), form.rest, scale, meter, repeated=True)

    def solver(
        self, shift: float, stiffness: Array, *, refined: bool = True
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Return the map from a and the offset to dx and K dx."""
        form, first, unit = self.form, self.first, self.units.z
        diagonal, stiffness = shift / self.units.x**2, np.maximum(stiffness, _SLACK_ROW)
        if first:
            diagonal += (stiffness / unit**2)[:first]
        solve = self.saddle.solver(diagonal, (unit**2 / stiffness)[first:], refined=refined)
        # A stiff row's offset is large, and a slack row's offset / stiffness is. Each goes to the
        # side of the system on which it is small.
        stiff = stiffness > 1
        stiff[:first] = False

        def apply(a: Array, offset: Array) -> tuple[Array, Array]:
            target = np.where(stiff, -offset / stiffness, 0.0)
            top = a - form.backward(np.where(stiff, 0.0, offset) / unit)
            v = solve(np.concatenate([top, (target * unit)[first:]]))
            dz = form.forward(dx := v[: form.n]) / unit
            # On a stiff row, the product's rounding error would be magnified in dy.
            dz[stiff] = (target[first:] + v[form.n :] * (unit / stiffness)[first:])[stiff[first:]]
            return dx, dz

        return apply


def _submatrix(H: Matrix, columns: Any) -> Matrix:
    return H[columns][:, columns] if scipy.sparse.issparse(H) else H[np.ix_(columns, columns)]
