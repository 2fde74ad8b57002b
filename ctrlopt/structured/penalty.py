"""The blocks of a gain that are kept or dropped together, and the penalty on their norms."""

import numbers
from functools import cached_property
from typing import Any

import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array, IntArray, as_array, as_count


class Groups:
    """A partition of a gain's entries.

    Attributes
    ----------
    labels : array
        Each entry's group, counted from zero.
    penalised : array of bool
        For each group.
    """

    def __init__(self, labels: IntArray) -> None:
        # Entries that are not penalised need not move together.
        apart = np.where(labels < 0, -1 - np.arange(labels.size).reshape(labels.shape), labels)
        names, inverse = np.unique(apart, return_inverse=True)
        self.labels, self.penalised = inverse.reshape(labels.shape), names >= 0
        self.count = len(names)

    @cached_property
    def members(self) -> tuple[IntArray, IntArray]:
        """The flat indices of the entries, group after group, and where each group starts."""
        flat = self.labels.ravel()
        return np.argsort(flat, kind="stable"), np.r_[0, np.cumsum(np.bincount(flat))]

    def sums(self, entries: Array) -> Array:
        """Return the sum over each group."""
        return np.asarray(np.bincount(self.labels.ravel(), entries.ravel(), self.count))

    def norms(self, K: Array) -> Array:
        """Return each group's Frobenius norm."""
        return np.sqrt(self.sums(K * K))


def make_groups(blocks: Any, shape: tuple[int, int]) -> Groups:
    """Read the `blocks` argument of `sparse_lqr`."""
    rows, columns = np.indices(shape)
    if blocks is None:
        return Groups(rows * shape[1] + columns)
    if isinstance(blocks, str) and blocks in ("actuators", "sensors"):
        return Groups(rows if blocks == "actuators" else columns)
    sizes = isinstance(blocks, list) and all(isinstance(b, numbers.Real) for b in blocks)
    if (isinstance(blocks, tuple) or sizes) and len(blocks) == 2:
        inputs = _owners("inputs", blocks[0], shape[0])
        states = _owners("states", blocks[1], shape[1])
        return Groups(inputs[:, None] * shape[1] + states)
    labels = np.zeros(0) if isinstance(blocks, str) else as_array("blocks", blocks)
    if labels.shape != shape or (labels != np.round(labels)).any():
        raise InputError(
            "blocks must be 'sensors', 'actuators', a tuple (inputs, states) of block sizes, or a "
            f"{shape} matrix of whole numbers that label the gain's entries; got "
            + (repr(blocks) if isinstance(blocks, str) else f"shape {labels.shape}")
        )
    if labels.max() < 0:
        raise InputError("every label in blocks is negative, so nothing would be penalised")
    return Groups(labels.astype(np.int64))


def _owners(name: str, split: Any, size: int) -> IntArray:
    """Return each signal's subsystem, from one size, a list of sizes, or lists of indices."""
    what = f"a block size of the {name}"
    if not np.iterable(split):
        if size % (each := as_count(what, split)):
            raise InputError(f"blocks of {each} do not divide the {size} {name}; list the sizes")
        return np.arange(size) // each
    parts = list(split)
    if not any(np.iterable(part) for part in parts):
        counts = [as_count(what, part) for part in parts]
        if sum(counts) != size:
            raise InputError(f"the block sizes {counts} must add up to the {size} {name}")
        return np.repeat(np.arange(len(counts)), counts)
    indices = [as_array(f"the indices of the {name}", part).ravel() for part in parts]
    if not np.array_equal(np.sort(flat := np.concatenate(indices)), np.arange(size)):
        raise InputError(f"blocks must list each of the {name} 0 to {size - 1} exactly once")
    return np.repeat(np.arange(len(indices)), [len(part) for part in indices])[np.argsort(flat)]
