"""Set-membership identification: all the models that explain the data with a bounded noise."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse
from numpy.typing import ArrayLike

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array, as_array, as_count, as_scalar, as_vector
from ctrlopt.problem.constraints import Affine
from ctrlopt.problem.coupled import L2Ball
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.regularizer import Blocks, Regularizer
from ctrlopt.problem.separable import LinfBall
from ctrlopt.problem.sets import Intersection
from ctrlopt.problem.smooth import Quadratic
from ctrlopt.problem.status import Status, warn_status
from ctrlopt.solvers.solve import solve_quietly


def _regressors(u: Array, pole: float, order: int) -> Array:
    """Return the Laguerre filters' responses from rest, one column each."""
    columns = [scipy.signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], u)]
    while len(columns) < order:
        columns.append(scipy.signal.lfilter([-pole, 1], [1, -pole], columns[-1]))
    return np.column_stack(columns)


def _record(u: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    inputs = as_vector("u", u, as_array("u", u).size)
    return inputs, as_vector("y", y, len(inputs))


@dataclass(frozen=True, eq=False, repr=False)
class ParameterBounds:
    """The least and the greatest value that the data allow for each Laguerre coefficient.

    Attributes
    ----------
    lower, upper : array
        NaN unless solved.
    pole : float
    status : Status
    message : str
    """

    lower: Array
    upper: Array
    pole: float
    status: Status
    message: str

    @property
    def center(self) -> Array:
        """The middle of the bounds, which is the nominal model."""
        return (self.lower + self.upper) / 2

    def model(self, dt: Any = True) -> ct.StateSpace:
        """Return the nominal model."""
        a = self.pole
        stage = ct.ss(a, 1, a * np.sqrt(1 - a * a), np.sqrt(1 - a * a), dt)
        total = ct.ss([], [], [], self.center[-1], dt)
        for coefficient in self.center[-2::-1]:
            total = total * ct.ss(a, 1, 1 - a * a, -a, dt) + float(coefficient)
        return total * stage

    def fit(self, u: ArrayLike, y: ArrayLike) -> float:
        """Return 100·(1 − ‖y − ŷ‖ / ‖y − mean y‖) for the nominal model, on data that start at rest."""
        inputs, outputs = _record(u, y)
        error = outputs - _regressors(inputs, self.pole, len(self.lower)) @ self.center
        return float(100 * (1 - np.linalg.norm(error) / np.linalg.norm(outputs - outputs.mean())))

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient's interval; return the axes."""
        from ctrlopt.plots.cmo import plot_intervals

        return plot_intervals(self.lower, self.upper, ax)

    def __repr__(self) -> str:
        rows = enumerate(zip(self.lower, self.upper, strict=True), start=1)
        lines = [f"theta {i:<3}{low:12.6g} to {high:.6g}" for i, (low, high) in rows]
        return "\n".join([f"ParameterBounds: {self.status}", *lines])


def identify_bounds(
    u: ArrayLike,
    y: ArrayLike,
    *,
    pole: float,
    order: int,
    noise_peak: float | None = None,
    noise_norm: float | None = None,
    method: Any = "newton",
) -> ParameterBounds:
    """Bound θ in y = Σ θ_i B_i(z) u + noise, where B_i are the Laguerre filters with one pole.

    B_1 = √(1 − pole²) / (1 − pole/z), and each next one has the factor (1/z − pole) / (1 − pole/z).

    Parameters
    ----------
    u, y : array_like
        One input and one output, from rest.
    pole : float
        Between −1 and 1, near the system's slowest.
    order : int
        The number of filters.
    noise_peak, noise_norm : float
        Bounds on the largest entry and on the 2-norm of the noise, which includes what the filters
        cannot model. Give at least one.
    method : optional
        For `solve`. "prox-cmo" is slower, and suits short records only.
    """
    inputs, outputs = _record(u, y)
    count, order, a = len(inputs), as_count("order", order), float(as_vector("pole", pole, 1)[0])
    if not abs(a) < 1:
        raise InputError(f"pole must lie between -1 and 1; got {a:g}")
    given = ("noise_peak", noise_peak, LinfBall), ("noise_norm", noise_norm, L2Ball)
    sizes = {kind: as_scalar(name, v, positive=True) for name, v, kind in given if v is not None}
    if not sizes:
        raise InputError("pass noise_peak, noise_norm or both; without a bound every model fits")
    if order > count or np.linalg.matrix_rank(regressors := _regressors(inputs, a, order)) < order:
        raise InputError(f"u does not excite {order} filters; use a richer input, or a lower order")

    # In orthonormal coordinates about the least-squares model, and units of the noise, all is near one.
    basis, triangle = np.linalg.qr(regressors)
    unit = min(sizes.get(LinfBall, np.inf), sizes.get(L2Ball, np.inf) / np.sqrt(count))
    to_theta = scipy.linalg.solve_triangular(triangle, np.eye(order))
    residual = (outputs - basis @ (nominal := basis.T @ outputs)) / unit
    balls: list[Regularizer] = [kind(size / unit) for kind, size in sizes.items()]
    noise = Blocks(
        [(Intersection(balls) if len(balls) > 1 else balls[0], range(order, order + count))]
    )
    h = Affine(scipy.sparse.hstack([basis, scipy.sparse.eye_array(count)]), residual)

    ends, flat = np.empty((2, order)), scipy.sparse.csr_array((order + count, order + count))
    for side, i in np.ndindex(ends.shape):
        slope = np.r_[(-1) ** side * to_theta[i] / np.linalg.norm(to_theta[i]), np.zeros(count)]
        result = solve_quietly(Problem(Quadratic(flat, slope), noise, h=h), method)
        if result.status != Status.SOLVED:
            hint = "no model fits; raise the noise bounds or the order, or move the pole"
            message = hint if result.status == Status.INFEASIBLE else result.message
            warn_status(result.status, message)
            ends[:] = np.nan
            return ParameterBounds(ends[0], ends[1], a, result.status, message)
        ends[side, i] = to_theta[i] @ (nominal + unit * result.x[:order])
    return ParameterBounds(ends[0], ends[1], a, Status.SOLVED, "")
