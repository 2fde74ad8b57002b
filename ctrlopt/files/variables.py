"""A file's named values, each read only when it is asked for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ctrlopt.errors import InputError

MAX_SIDE = 5000  # states, inputs or outputs
MAX_VARIABLE_BYTES = 2**30  # of one variable, uncompressed


@dataclass(frozen=True)
class Variable:
    """One value. The fields of a struct or a table are variables named ``struct.field``.

    Attributes
    ----------
    shape : tuple
        Known before the value is read; None if it is not an array of numbers.
    read : callable
        Returns the value, or raises `InputError`.
    flat : tuple of int
        The axes along which this format stores a vector that has no orientation.
    suspect : bool
        Whether it cannot be read, but may well hold the plant.
    """

    shape: tuple[int, ...] | None
    read: Callable[[], Any]
    flat: tuple[int, ...] = ()
    suspect: bool = False

    @cached_property
    def size(self) -> int | None:
        return None if self.shape is None else math.prod(self.shape)

    def value(self, name: str) -> Any:
        """Return the value, unless it is too large to hold as a dense array."""
        if self.shape and (max(self.shape) > MAX_SIDE or math.prod(self.shape) > MAX_SIDE**2):
            raise InputError(
                f"{name} has shape {self.shape}, past the size limit of {MAX_SIDE:,} states, inputs "
                "or outputs; reduce the model first"
            )
        value = self.read()
        if not scipy.sparse.issparse(value):
            return value
        if value.format == "csc":
            # SciPy would follow a bad index out of its arrays, and its own check misses some.
            starts, rows = value.indptr, value.indices
            ordered = (
                starts[0] == 0 and (starts[1:] >= starts[:-1]).all() and starts[-1] <= len(rows)
            )
            if not ordered or ((rows < 0) | (rows >= value.shape[0])).any():
                raise InputError(f"the sparse matrix {name} is damaged: its indices are impossible")
        return value.toarray()


Variables = dict[str, Variable]


def unreadable(message: str, *, suspect: bool = False) -> Variable:
    """Return a variable that is an error only if it is needed."""

    def refuse() -> None:
        raise InputError(message)

    return Variable(None, refuse, suspect=suspect)


def matlab_object(name: str, kind: str) -> Variable:
    """Return the variable of an object that only MATLAB can read."""
    advice = (
        f"Export it there with: [A, B, C, D, Ts] = ssdata({name}); "
        "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts')"
    )
    system = kind in ("ss", "tf", "zpk", "idss", "uss", "genss", "class")
    message = f"{name} is a MATLAB {kind} object, which only MATLAB reads"
    return unreadable(f"{message}. {advice}" if system else message, suspect=system)


def held(value: Any, flat: tuple[int, ...] = ()) -> Variable:
    """Return the variable of a value that is in memory."""
    shape, inner = [], value
    while isinstance(inner, list):
        shape.append(len(inner))
        inner = inner[0] if inner else 0
    numeric = scipy.sparse.issparse(inner) or np.asarray(inner).dtype.kind in "biufc"
    return Variable((*shape, *np.shape(inner)) if numeric else None, lambda: value, flat)


def from_table(table: Mapping[str, Any]) -> Variables:
    """Return the entries of a table, and those of the tables directly inside it."""
    variables = {}
    for name, value in table.items():
        inner = value.items() if isinstance(value, dict) else [("", value)]
        for field, entry in inner:
            if entry is not None:
                variables[f"{name}.{field}" if field else name] = held(entry)
    return variables
