"""A problem as: minimise f(x) + G(Kx), where K stacks T on the constraint's A."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.problem.constraints import Affine
from ctrlopt.problem.coupled import GroupL1
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.regularizer import Blocks, Regularizer
from ctrlopt.problem.separable import Box, Separable
from ctrlopt.problem.smooth import SmoothTerm

_SMALL = 250_000  # entries; an operator this small is cheaper as a matrix


class Iterate(NamedTuple):
    """A candidate. y is always a subgradient of G at z, so only two residuals are left to check."""

    x: Array
    z: Array
    y: Array
    gradient: Array | None = None  # ∇f(x), if the method has it
    milestone: bool = (
        False  # whether the change since the last one may show that there is no solution
    )


class Part(NamedTuple):
    """One regularizer of G. Rows that it does not tie together may have their own steps."""

    g: Regularizer
    rows: Any

    def step(self, steps: Array) -> Any:
        each = isinstance(self.g, Separable) or type(self.g) is GroupL1
        return steps[self.rows] if each else float(steps[self.rows][0])


def _parts(g: Regularizer, rows: IntArray) -> Iterator[Part]:
    if type(g) is Blocks:
        for inner, entries in g.parts:
            yield from _parts(inner, rows[entries])
    else:
        contiguous = (np.diff(rows) == 1).all()
        yield Part(g, slice(int(rows[0]), int(rows[-1]) + 1) if contiguous else rows)


def stored(M: Matrix) -> Matrix:
    """Return a small operator as a matrix, and anything else as it is."""
    small = isinstance(M, LinearOperator) and M.shape[0] * M.shape[1] <= _SMALL
    return matrices.dense(M) if small and not isinstance(M, matrices.Orthogonal) else M


class Form:
    """The stacked problem.

    Attributes
    ----------
    direct : bool
        Whether K begins with the identity, because g acts on x itself.
    rest : matrix
        The other rows of K.
    split : int
        The number of rows that belong to g.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.size
        self.f: SmoothTerm = problem.f
        self.direct = problem.g is not None and problem.T is None
        self.split = 0 if problem.g is None else problem.dual_size
        self.parts = [] if problem.g is None else list(_parts(problem.g, np.arange(self.split)))
        blocks = [] if problem.T is None else [stored(problem.T)]
        self.rows = self.split
        if (h := problem.h) is not None:
            assert isinstance(h, Affine)
            blocks.append(stored(h.A))
            self.rows += len(h.b)
            self.parts.append(Part(Box(h.b, h.b), slice(self.split, self.rows)))
        self.rest = matrices.stack(blocks) if blocks else np.zeros((0, self.n))
        self._transpose = self.rest.T

    @cached_property
    def K(self) -> Matrix:
        """All the rows."""
        identity = scipy.sparse.eye_array(self.n, format="csr")
        if not self.direct:
            return self.rest
        return matrices.stack([identity, self.rest]) if self.rest.shape[0] else identity

    def forward(self, x: Array) -> Array:
        """Return Kx."""
        return np.concatenate([x, self.rest @ x]) if self.direct else np.asarray(self.rest @ x)

    def backward(self, y: Array) -> Array:
        """Return K'y."""
        return np.asarray(
            y[: self.n] + self._transpose @ y[self.n :] if self.direct else self._transpose @ y
        )

    def value(self, z: Array) -> float:
        """Return G(z)."""
        return float(sum(part.g.value(z[part.rows]) for part in self.parts))

    def prox(self, v: Array, steps: Array) -> Array:
        """Return the prox of G with a step for each row."""
        z = v.copy()
        for part in self.parts:
            z[part.rows] = part.g.prox(v[part.rows], part.step(steps))
        return z

    def pair(self, Kx: Array, y: Array, steps: Array) -> tuple[Array, Array]:
        """Return the point and subgradient of G that the prox makes of an estimate of them."""
        v = Kx + steps * y
        z = self.prox(v, steps)
        return z, (v - z) / steps

    def stiffness(self, v: Array, steps: Array) -> Matrix:
        """Return I − P, with P the Jacobian of `prox`: as its diagonal if G is separable."""
        diagonal, coupled = np.zeros(self.rows), []
        for g, rows in self.parts:
            step = Part(g, rows).step(steps)
            if isinstance(g, Separable):
                diagonal[rows] = 1 - g.slopes(v[rows], step)
            else:
                diagonal[rows], P = 1.0, stored(g.jacobian(v[rows], step))
                P = P if isinstance(P, LinearOperator) else scipy.sparse.csr_array(P)
                coupled.append(
                    -matrices.gram(scipy.sparse.eye_array(self.rows, format="csr")[rows], P)
                )
        return matrices.add(scipy.sparse.diags_array(diagonal), *coupled) if coupled else diagonal

    def stacked(self) -> Problem:
        """Return the problem with its constraint moved into g and T."""
        if self.problem.h is None:
            return self.problem
        return Problem(
            self.f, Blocks((g, np.arange(self.rows)[rows]) for g, rows in self.parts), self.K
        )
