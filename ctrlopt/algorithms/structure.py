"""The one description of an algorithm: a linear system in feedback with blocks.

A *signal* is a state or a block's output. It is a vector like x or, if *dual*, like z = Tx. Every
update and every block's input is a row of scalar coefficients on the signals. A coefficient between
signals of different kinds stands for that multiple of T or of T'.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctrlopt.algorithms.blocks import AugmentedMinimum, Block
from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array

Exact = NDArray[Any]  # of integers and Fractions


def signals(count: int) -> Exact:
    """Return one row for each signal, to combine with exact arithmetic."""
    return np.eye(count, dtype=int).astype(object)


def exact(array: Any) -> Exact:
    """Return floats as the fractions that they are."""
    return np.asarray(np.frompyfunc(Fraction, 1, 1)(np.asarray(array, dtype=float)), dtype=object)


@dataclass(frozen=True, eq=False)
class Structure:
    """A loop's coefficients, as exact fractions.

    Attributes
    ----------
    rows : (states + blocks + 1, states + blocks) array
        The next states (or their derivatives), the blocks' inputs, and the primal iterate.
    names : tuple of str
        Of the states.
    dual_states : tuple of bool
    gram : array like `rows`, or None
        Given if the loop controls the multiplier of a constraint. T is then the constraint's matrix,
        g acts on x, and these are further coefficients, which stand for multiples of T'T or TT'.
    """

    rows: Exact
    names: tuple[str, ...]
    dual_states: tuple[bool, ...]
    blocks: tuple[Block, ...]
    discrete: bool
    gram: Exact | None = None

    @classmethod
    def build(
        cls,
        updates: dict[str, Exact],
        blocks: Sequence[tuple[Block, Exact]],
        primal: Exact,
        *,
        dual: Collection[str] = (),
        discrete: bool = True,
    ) -> "Structure":
        """Assemble a loop from each state's update and each block's input."""
        rows = np.array([*updates.values(), *(row for _, row in blocks), primal], dtype=object)
        flags = tuple(name in dual for name in updates)
        return cls(rows, tuple(updates), flags, tuple(block for block, _ in blocks), discrete)

    @property
    def states(self) -> int:
        """The number of states, each of which is a vector."""
        return len(self.names)

    @property
    def takes_T(self) -> bool:
        """Whether the loop allows a T other than the identity."""
        return any(self.dual_states) and not self.constrained

    @property
    def constrained(self) -> bool:
        """Whether T stands for the matrix of a constraint."""
        return self.gram is not None

    @property
    def takes_g(self) -> bool:
        """Whether any block looks at g."""
        return any(block.of == "g" for block in self.blocks)

    @property
    def is_split(self) -> bool:
        """Whether the loop sees f only through z ↦ min{f(x) : Tx = z}, as ADMM does."""
        return any(isinstance(block, AugmentedMinimum) for block in self.blocks)

    @cached_property
    def dual_signals(self) -> NDArray[np.bool_]:
        """Which states and block outputs are like z."""
        return np.array([*self.dual_states, *(self.takes_T and b.of == "g" for b in self.blocks)])

    @cached_property
    def dual_rows(self) -> NDArray[np.bool_]:
        """Which of `rows` are like z."""
        inputs = [
            self.takes_T and (b.of == "g" or isinstance(b, AugmentedMinimum)) for b in self.blocks
        ]
        return np.array([*self.dual_states, *inputs, False])

    @cached_property
    def coefficients(self) -> Array:
        """`rows` in floating point, which is what runs."""
        try:
            return self.rows.astype(float)
        except OverflowError:
            raise InputError(
                "the parameters are so extreme that the loop's coefficients overflow"
            ) from None

    @cached_property
    def order(self) -> tuple[int, ...]:
        """An order of the blocks in which each needs only those before it."""
        needs = self.rows[self.states : -1, self.states :] != 0
        order: list[int] = []
        while waiting := [j for j in range(len(self.blocks)) if j not in order]:
            if not (ready := [j for j in waiting if not needs[j, waiting].any()]):
                raise InputError(
                    f"algebraic loop: through D, each of the blocks {waiting} needs the output of one "
                    "of them in the same step; delay a signal with a state, or write an implicit "
                    "gradient step as Prox(step, of='f')"
                )
            order += ready
        return tuple(order)

    def exactly_along(self, sigma: Fraction) -> Exact:
        """`along` for one singular value, in exact arithmetic."""
        crossing = self.dual_rows[:, np.newaxis] != self.dual_signals
        rows = np.where(crossing, self.rows * sigma, self.rows)
        return rows if self.gram is None else np.asarray(rows + self.gram * sigma**2)

    def along(self, sigma: Any) -> Array:
        """Return the coefficients along singular directions of T: ``sigma.shape + rows.shape``."""
        crossing = self.dual_rows[:, np.newaxis] != self.dual_signals
        sigma = np.asarray(sigma)[..., None, None]
        rows = self.coefficients * np.where(crossing, sigma, 1.0)
        return rows if self.gram is None else rows + self.gram.astype(float) * sigma**2
