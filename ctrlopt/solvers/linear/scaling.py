"""Natural units for the variables and the rows, which make a solver blind to the user's."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.coupled import GroupL1
from ctrlopt.problem.least_squares import LeastSquares
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.separable import Separable
from ctrlopt.problem.smooth import SmoothTerm
from ctrlopt.solvers.form import Form, stored

_PROBES = 8  # random vectors for the mean of an operator's diagonal, needed only roughly
_FLAT = 1e-12  # of the median curvature; a smaller one may be the rounding error of a zero
_EQUILIBRATIONS = 10  # passes of Ruiz's scaling, each of which halves the logarithm of the spread
_VANISHING_STEP = 1e-100  # with this step, the prox of G projects on its domain
_NO_BOUND = 1e12  # in natural units: a bound beyond half of this says nothing of the size


class NaturalUnits(NamedTuple):
    """In units of `x` and `z`, the Hessian's diagonal and the rows of K have a size near one."""

    x: Array
    z: Array
    size: float  # of a solution in those units, as far as the data show it


def _probes(size: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES))


def random_direction(size: int) -> Array:
    """Return a unit vector in no special direction, the same each time."""
    return np.asarray(np.random.default_rng(0).choice([-1.0, 1.0], size) / np.sqrt(size))


def squares(M: Matrix, weights: Array) -> Array:
    """Return Σ_j M_ij² weights_j, or for an operator an estimate of its mean."""
    if isinstance(M, LinearOperator):
        return np.full(
            M.shape[0], np.mean((M @ (_probes(len(weights)) * np.sqrt(weights)[:, None])) ** 2)
        )
    if scipy.sparse.issparse(M):
        return np.asarray(M.power(2) @ weights)
    return np.asarray(np.einsum("ij,ij,j->i", M, M, weights))


def curvatures(f: SmoothTerm, x: Array) -> Array:
    """Return the Hessian's diagonal, or for a large operator an estimate of its mean."""
    if isinstance(f, LeastSquares):
        dense = isinstance(f.F, np.ndarray)
        return f.column_squares if dense else squares(stored(f.F).T, np.ones(len(f.b)))
    H = stored(f.hessian(x))
    if isinstance(H, LinearOperator):
        probes = _probes(f.size)
        return np.full(f.size, abs(np.mean(probes * (H @ probes))))
    return np.asarray(np.abs(np.nan_to_num(H.diagonal(), posinf=0.0)))


def natural_units(form: Form, x: Array) -> NaturalUnits:
    """Choose units at a starting point."""
    H, K, gradient = curvatures(form.f, x), form.K, form.f.gradient(x)
    curved = _FLAT * np.median(H[H > 0]) < H if H.any() else H > 0
    # In least squares |∇f_i| ≤ √H_ii·‖Fx − b‖, so without rows even a tiny H_ii gives a sound unit.
    if curved.all() or (isinstance(form.f, LeastSquares) and H.all() and not form.rest.shape[0]):
        columns = H**-0.5
    else:
        # Where f is flat, only the rows can give a variable its unit.
        columns = np.ones(form.n)
        for _ in range(_EQUILIBRATIONS):
            rows = squares(K, columns**2)
            sizes = squares(K.T, 1 / np.where(rows > 0, rows, 1.0)) * columns**2
            columns /= np.where(sizes > 0, sizes, 1.0) ** 0.25
        # A slope over a distance is a curvature too, and all that a linear program has.
        distance = _extent(form, x, _row_units(form, columns)) or 1.0
        median = np.median((H * columns**2)[curved]) if curved.any() else 0.0
        typical = max(
            float(np.linalg.norm(gradient * columns) / np.sqrt(form.n) / distance),
            median * curved.mean(),
        )
        # H_ii gives the unit of a variable in no row, and of all if none is flat after equilibration.
        scaled, alone = H * columns**2, squares(K.T, np.ones(form.rows)) == 0
        own = (H > 0) & (alone | (scaled > _FLAT * np.median(scaled)).all())
        columns = np.where(own, H, np.maximum(H, (typical or 1.0) / columns**2)) ** -0.5
    rows = _row_units(form, columns)
    size = max(
        float(np.abs(gradient * columns).max()),
        float(np.abs(x / columns).max()),
        _extent(form, x, rows, near=True),
    )
    return NaturalUnits(columns, rows, size)


def _row_units(form: Form, columns: Array) -> Array:
    rows = np.sqrt(squares(form.K, columns**2))
    largest = rows.max(initial=0.0) or 1.0
    for g, entries in form.parts:
        own = rows[entries]
        rows[entries] = np.where(own > 0, own, own.max() or largest)
        if type(g) is GroupL1:
            rows[entries] = g.shared(rows[entries])
        elif not isinstance(g, Separable):
            rows[entries] = np.exp(np.log(rows[entries]).mean())
    return np.asarray(rows)


def project(form: Form, v: Array, rows: Array) -> Array:
    """Return the nearest point of G's domain, which is its prox with a vanishing step."""
    return form.prox(v, _VANISHING_STEP * rows**2)


def _extent(form: Form, x: Array, rows: Array, *, near: bool = False) -> float:
    """Return how far G's domain is from Kx or, unless `near`, how far its bounds typically are."""
    start = form.forward(x)
    if near or not form.rows:
        return float(np.abs((project(form, start, rows) - start) / rows).max(initial=0.0))
    bounds = np.abs(
        [(project(form, start + side * _NO_BOUND * rows, rows) - start) / rows for side in (-1, 1)]
    )
    bounds = bounds[(bounds > 0) & (bounds < _NO_BOUND / 2)]
    return float(np.exp(np.log(bounds).mean())) if bounds.size else 0.0
