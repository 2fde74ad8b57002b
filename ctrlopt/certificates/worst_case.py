"""The slowest linear instance of a class: f and g quadratic, or g the constraint z = 0."""

from typing import NamedTuple

import numpy as np

from ctrlopt.algorithms.structure import Structure
from ctrlopt.certificates.problem_class import ProblemClass
from ctrlopt.certificates.stability import converges
from ctrlopt.problem.arrays import EPS, Array
from ctrlopt.problem.constraints import Affine
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.regularizer import Regularizer
from ctrlopt.problem.separable import Box, ElasticNet
from ctrlopt.problem.smooth import Quadratic, SmoothTerm

_POINTS, _COARSE_POINTS = 7, 3  # on an axis; the worst instance is nearly always at a corner
_ZOOMS, _MOST_ZOOM = 5, 100  # each triples the resolution, within this factor of the worst point
_BEYOND = 10  # the curvatures of g reach this factor past those that the steps and f suggest
_ONE_SIGMA = 1.001  # singular values within this ratio are taken as one
_OVERFLOW = 1e100  # stands for an entry that overflowed, so that the instance counts as unstable
# Of the fastest mode. Between these a decay's sign is decided exactly: a multiple eigenvalue can
# appear unstable by a root of EPS, and a marginal one stable by a few EPS.
_DOUBTFUL_GROWTH, _DOUBTFUL_DECAY = 1e-6, 1e-14


class Instance(NamedTuple):
    """A scalar problem, and the decay on it: 1 − the spectral radius, or minus the abscissa."""

    decay: float
    f_curvature: float
    g_curvature: float
    sigma: float  # zero for a direction in the null space of T
    fastest: float  # the largest modulus of an eigenvalue among the instances tried

    def as_problem(self, structure: Structure, problems: ProblemClass) -> Problem:
        """Return the instance, with f least at one so that a start from zero moves."""
        size = 2 if self.sigma == 0 else 1
        f = Quadratic(self.f_curvature, np.full(size, -self.f_curvature))
        g = Box(0.0, 0.0) if self.g_curvature == np.inf else ElasticNet(0.0, self.g_curvature)
        return assemble(
            structure, problems, f, g, np.eye(1, size) * (self.sigma or problems.sigma[0])
        )


def assemble(
    structure: Structure, problems: ProblemClass, f: SmoothTerm, g: Regularizer, T: Array
) -> Problem:
    """Return the problem with those of these parts that the loop and the class have."""
    given = problems.singular_values is not None
    if structure.constrained:
        return Problem(f, g if structure.takes_g else None, h=Affine(T, 0.0) if given else None)
    return Problem(f, g, T if given else None) if structure.takes_g else Problem(f)


def closed_loop(
    structure: Structure, f_curvature: Array, g_curvature: Array, sigma: Array
) -> Array:
    """Return the state matrix of each linear instance."""
    rows, states = structure.along(sigma), structure.states
    signals = np.zeros((*sigma.shape, rows.shape[-1], states))
    signals[..., :states, :] = np.eye(states)
    for j in structure.order:
        block = structure.blocks[j]
        gain = block.gain(f_curvature if block.of == "f" else g_curvature, sigma)
        signals[..., states + j, :] = (
            gain[..., None] * (rows[..., states + j, None, :] @ signals)[..., 0, :]
        )
    return np.asarray(rows[..., :states, :] @ signals)


def _slowest(structure: Structure, axes: list[Array]) -> tuple[Instance, tuple[int, ...]]:
    grid = np.meshgrid(*axes, indexing="ij")
    with np.errstate(all="ignore"):
        A = np.nan_to_num(
            closed_loop(structure, *grid), nan=_OVERFLOW, posinf=_OVERFLOW, neginf=-_OVERFLOW
        )
    if axes[2][0] == 0:
        primal = np.flatnonzero(np.logical_not(structure.dual_states))
        A = A[..., primal[:, None], primal]
    values = np.linalg.eigvals(A)
    decay = 1 - np.abs(values).max(axis=-1) if structure.discrete else -values.real.max(axis=-1)
    where = tuple(int(i) for i in np.unravel_index(decay.argmin(), decay.shape))
    f, g, sigma = (float(axis[where]) for axis in grid)
    return Instance(float(decay[where]), f, g, sigma, float(np.abs(values).max())), where


def worst_instance(
    structure: Structure, problems: ProblemClass, *, refine: bool = True
) -> Instance:
    """Search a grid that holds the corners of the class, and then zoom in on its worst point."""
    (low, high), points = problems.sigma, _POINTS if refine else _COARSE_POINTS
    f_axis, g_axis = np.geomspace(problems.m, problems.L, points), np.zeros(1)
    if structure.takes_g:
        natural = [1 / float(b.step) for b in structure.blocks if b.of == "g"]
        natural += [problems.m / high**2, problems.L / low**2]
        g_axis = np.r_[
            0.0, np.geomspace(min(natural) / _BEYOND, max(natural) * _BEYOND, points), np.inf
        ]
    searches = [
        [f_axis, g_axis, np.geomspace(low, high, 1 if high < _ONE_SIGMA * low else _COARSE_POINTS)]
    ]
    null = [f_axis, g_axis if structure.constrained else np.zeros(1), np.zeros(1)]
    if structure.constrained and problems.singular_values is None:
        searches = [null]
    elif problems.wide and not structure.is_split and not all(structure.dual_states):
        searches.append(null)
    found = []
    for axes in searches:
        instance, where = _slowest(structure, axes)
        found.append(instance)
        for _ in range(_ZOOMS if refine else 0):
            if all(i in (0, len(axis) - 1) for i, axis in zip(where, axes, strict=True)):
                break
            axes = [_around(axis, i) for i, axis in zip(where, axes, strict=True)]
            instance, where = _slowest(structure, axes)
            found.append(instance)
    worst = min(found)._replace(fastest=max(instance.fastest for instance in found))
    # Rounding can hide a very slow decay, which must not be reported as divergence. It can also
    # show a decay where there is none, and a search for its proof would be long and in vain.
    growth = _DOUBTFUL_GROWTH * worst.fastest * refine
    if not -growth <= worst.decay <= _DOUBTFUL_DECAY * worst.fastest:
        return worst
    if not converges(structure, worst.f_curvature, worst.g_curvature, worst.sigma):
        return worst._replace(decay=min(worst.decay, 0.0))
    if worst.decay > 0 or not refine:
        return worst
    least = EPS / 2 * max(worst.fastest, 1.0 if structure.discrete else 0.0)
    return worst._replace(decay=max(-worst.decay, least))


def _around(axis: Array, i: int) -> Array:
    if i in (0, len(axis) - 1):
        return axis[i : i + 1]
    return np.geomspace(
        max(axis[i - 1], axis[i] / _MOST_ZOOM), min(axis[i + 1], axis[i] * _MOST_ZOOM), _POINTS
    )
