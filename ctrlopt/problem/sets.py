"""Sets that are known by their projection: a user's own, a finite one, and intersections."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.typing import ArrayLike

from ctrlopt.errors import InputError
from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import Array, as_array
from ctrlopt.problem.constraints import as_returned
from ctrlopt.problem.coupled import HalfSpace, L2Ball
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.regularizer import ROUNDING, Regularizer
from ctrlopt.problem.separable import Box
from ctrlopt.problem.status import NotConverged

_DYKSTRA_SWEEPS = 100  # enough for sets that meet at a wide angle, near v
_ADMM_SWEEPS = 20_000  # beyond this, the sets are taken not to meet
_MOST_STORED = 500  # entries of z; a larger Jacobian is dense, and stays an operator
_SETTLED = 1e-14  # of z: the change in a sweep that is only rounding error
_ROUNDING = 1e-15  # of v, or of ADMM's multipliers: what subtracting them leaves in z
_MOST_CANCELLED = 100  # times ‖z‖: a cap on ‖v‖ in that allowance, so that z keeps 13 digits
_LOG_TOLERANCE = 1e-15  # of the logarithm of the factor t, and so relative to t
# ADMM balances its two residuals by changing its penalty, ever more rarely so that it cannot cycle.
# The ratio of residuals that causes a change, and the change.
_IMBALANCE, _PENALTY_FACTOR = 100, 4.0
_REVIEW, _REVIEW_GROWTH = 20.0, 1.05  # sweeps between changes, and their growth
_MOST_PENALTY = 1e3  # times v's distance over the sets' first gap; more would freeze z


class Set(Regularizer):
    """The constraint that z is its own projection."""

    def value(self, z: Array) -> float:
        inside = np.abs(self.prox(z, 1.0) - z).max() <= ROUNDING * np.abs(z).max()
        return 0.0 if inside else np.inf


class Projection(Set):
    """The constraint that z lies in a closed set.

    Parameters
    ----------
    project : callable
        Returns the point of the set that is nearest to a vector.
    convex : bool
        Whether the set is convex. Only Prox-CMO solves problems in which it is not.
    """

    def __init__(self, project: Callable[[Array], ArrayLike], *, convex: bool = False) -> None:
        if not callable(project):
            raise InputError(f"project must be a function of z; got {type(project).__name__}")
        self._project, self.convex = project, bool(convex)

    def prox(self, v: Array, step: float) -> Array:
        z = as_returned("project", self._project(np.array(v, dtype=float)))
        if z.size != len(v):
            raise InputError(f"project must return {len(v)} numbers; got shape {z.shape}")
        return z.ravel()


class FiniteSet(Set):
    """The nonconvex constraint that each entry of z is one of some values.

    Parameters
    ----------
    values : array_like
    """

    convex = False

    def __init__(self, values: ArrayLike) -> None:
        self.values = np.unique(as_array("values", values))
        if not self.values.size:
            raise InputError("values is empty")
        self._middles = (self.values[1:] + self.values[:-1]) / 2

    def prox(self, v: Array, step: float) -> Array:
        return np.asarray(self.values[self._middles.searchsorted(v)])

    def jacobian(self, v: Array, step: float) -> Matrix:
        return scipy.sparse.csr_array((len(v), len(v)))


class Intersection(Set):
    """The constraint that z lies in all of some convex sets.

    A box with a 2-norm ball about a point in it is projected on exactly. Other sets go to Dykstra's
    method, and to ADMM if that has not settled after 100 sweeps. Both are slow where the sets barely
    meet, and an error is raised where they do not.

    Parameters
    ----------
    sets : iterable of Box, LinfBall, L2Ball, HalfSpace or convex Projection
    """

    def __init__(self, sets: Iterable[Regularizer]) -> None:
        self.sets = list(sets) if isinstance(sets, Iterable) else []
        kinds = (Box, L2Ball, HalfSpace, Set)
        if not self.sets or not all(isinstance(g, kinds) and g.convex for g in self.sets):
            raise InputError(
                f"sets must list convex sets, such as [LinfBall(1), L2Ball(2)]; got {sets!r}"
            )
        if len(sizes := {g.size for g in self.sets} - {None}) > 1:
            raise InputError(f"the sets have different sizes: {sizes}")
        self.size = sizes.pop() if sizes else None
        self.sets.sort(key=lambda g: isinstance(g, Box))  # the last set's bounds are met exactly
        self._pair: tuple[Box, L2Ball] | None = None
        for box, ball in (self.sets, self.sets[::-1]) if len(self.sets) == 2 else ():
            if isinstance(box, Box) and isinstance(ball, L2Ball):
                inside = (box.lower <= ball.center) & (ball.center <= box.upper)
                self._pair = (box, ball) if inside.all() else None

    def _shrunk(self, box: Box, ball: L2Ball, v: Array) -> tuple[float, Array]:
        """Return t and center + t·(v − center), whose clipping to the box is the projection."""

        def excess(t: float) -> float:
            z = box.prox(ball.center + t * (v - ball.center), 1.0) - ball.center
            return float(scipy.linalg.norm(z, check_finite=False) - ball.radius)

        if not (np.isfinite(v).all() and excess(1.0) > 0):
            return 1.0, v
        least = ball.radius / float(scipy.linalg.norm(v - ball.center))
        if excess(least) < 0:
            least = np.exp(
                scipy.optimize.brentq(
                    lambda s: excess(np.exp(s)), np.log(least / 2), 0, xtol=_LOG_TOLERANCE
                )
            )
        return least, ball.center + least * (v - ball.center)

    def prox(self, v: Array, step: float) -> Array:
        z = np.array(v, dtype=float)
        if self._pair:
            return self._pair[0].prox(self._shrunk(*self._pair, z)[1], step)
        corrections, size = np.zeros((len(self.sets), len(z))), np.abs(z).max()
        for _ in range(_DYKSTRA_SWEEPS):
            moved = 0.0
            for g, correction in zip(self.sets, corrections, strict=True):
                nearest = g.prox(z + correction, step)
                correction += z - nearest
                moved, z = max(moved, np.abs(z - nearest).max()), nearest
            largest = np.abs(z).max()
            if not moved > _SETTLED * largest + _ROUNDING * min(size, _MOST_CANCELLED * largest):
                return z
        return self._consensus(np.asarray(v, dtype=float), z, moved)

    def _consensus(self, v: Array, z: Array, spread: float) -> Array:
        """Project by ADMM from z. Dykstra's sweeps grow with the distance of v, and these do not."""
        count, far = len(self.sets), float(np.abs(v - z).max())
        penalty = max(far / (np.abs(z).max() + spread), 1.0)
        multipliers, review = np.zeros((count, len(z))), _REVIEW
        for sweep in range(1, _ADMM_SWEEPS):
            points = np.array(
                [g.prox(z + u, 1.0) for g, u in zip(self.sets, multipliers, strict=True)]
            )
            last, z = z, (v + penalty * (points - multipliers).sum(axis=0)) / (1 + count * penalty)
            multipliers += z - points
            primal, moved = np.abs(z - points).max(), np.abs(z - last).max()
            rounding = _SETTLED * np.abs(z).max() + 2 * _ROUNDING * np.abs(multipliers).max()
            if not max(primal, moved) > rounding:
                return np.asarray(points[-1])
            if sweep >= review:
                review = _REVIEW_GROWTH * sweep + _REVIEW
                factor = _PENALTY_FACTOR ** (
                    int(primal > _IMBALANCE * moved) - int(moved > _IMBALANCE * primal)
                )
                if 1 <= penalty * factor <= _MOST_PENALTY * max(far / spread, 1.0):
                    penalty, multipliers = penalty * factor, multipliers / factor
        raise NotConverged("the projection did not settle: the sets barely meet, or not at all")

    def jacobian(self, v: Array, step: float) -> Matrix:
        if not self._pair:
            return super().jacobian(v, step)
        box, ball = self._pair
        t, point = self._shrunk(box, ball, np.asarray(v, dtype=float))
        free = box.slopes(point, step)
        if t == 1 or not (normal := free * (point - ball.center)).any():
            return scipy.sparse.diags_array(t * free)
        normal /= np.linalg.norm(normal)
        if len(v) <= _MOST_STORED:
            return scipy.sparse.csr_array(t * (np.diag(free) - np.outer(normal, normal)))
        return matrices.operator(len(v), lambda d: t * (free * d - normal * (normal @ d)))
