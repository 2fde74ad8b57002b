"""A file's named values, each read only when it is asked for."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ctrlopt.errors import InputError
from ctrlopt.files.headings import Sheet
from ctrlopt.problem.arrays import as_array
from ctrlopt.problem.realization import MAX_SIDE

MAX_VARIABLE_BYTES = 2**30  # of one variable, uncompressed: room for a struct of A to E

# The names that each list of signal names goes by.
LABEL_SPELLINGS = {
    "states": ("states", "StateName"),
    "inputs": ("inputs", "InputName"),
    "outputs": ("outputs", "OutputName"),
}
_LABEL_KEY = re.compile("|".join(w for words in LABEL_SPELLINGS.values() for w in words), re.I)
_QUOTED_NUMBER = re.compile(
    r"[-+]?(([0-9]++\.?[0-9]*+|\.[0-9]++)(e[-+]?[0-9]++)?|inf(inity)?)", re.I
)
_QUOTED_INTEGER = re.compile(r"[-+]?[0-9]{1,40}")  # a seed has up to 128 bits
_MAX_AXES = 3  # of a list in a file
# Cyrillic and Greek letters that are drawn as A to E are.
_LOOKALIKES = dict(zip("АВСЕасеΑΒΕ", "ABCEaceABE", strict=True))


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
    may_hold_plant : bool
        Whether it is not a matrix, but may well hold the plant.
    model : callable or None
        For a MATLAB object that can be decoded, returns its `MatlabModel`.
    sheet : Sheet or None
        For a CSV file, its headings and labels.
    """

    shape: tuple[int, ...] | None
    read: Callable[[], Any]
    flat: tuple[int, ...] = ()
    may_hold_plant: bool = False
    model: Callable[[], Any] | None = None
    sheet: Sheet | None = None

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


def unreadable(message: str, **attributes: Any) -> Variable:
    """Return a variable that is an error only if it is needed."""

    def refuse() -> None:
        raise InputError(message)

    return Variable(None, refuse, **attributes)


def as_sample_time(name: str, value: Any) -> float:
    """Return 0, a sample time, or True for one that is not known, which MATLAB writes as −1."""
    array = as_array(name, value)
    if array.size != 1 or (array.item() < 0 and array.item() != -1):
        raise InputError(
            f"{name} must be a sample time, 0 for continuous time, or -1 if the plant is discrete "
            f"and its sample time unknown; got {array.ravel()[:3].tolist()}"
        )
    unknown = array.item() == -1 or (np.asarray(value).dtype == bool and array.item() == 1)
    return True if unknown else float(array.item())


def held(value: Any, flat: tuple[int, ...] = (), sheet: Sheet | None = None) -> Variable:
    """Return the variable of a value that is in memory."""
    shape, inner = [], value
    while isinstance(inner, list):
        shape.append(len(inner))
        inner = inner[0] if inner else 0
    numeric = scipy.sparse.issparse(inner) or np.asarray(inner).dtype.kind in "biufc"
    whole_shape = (*shape, *np.shape(inner)) if numeric else None
    return Variable(whole_shape, lambda: value, flat, sheet=sheet)


def unquoted(value: Any, depth: int = 0) -> Any:
    """Return a value with numbers in place of texts such as "0.5" and "-Inf"."""
    if isinstance(value, list) and depth < _MAX_AXES:
        return [unquoted(e, depth + 1) if isinstance(e, str | list) else e for e in value]
    if not isinstance(value, str):
        return value
    text = value.strip().replace("\u2212", "-")
    if _QUOTED_INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _QUOTED_NUMBER.fullmatch(text) else value


def tidy_name(name: str) -> str:
    """Return a name as it looks: with no spaces around it, and no invisible characters."""
    visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
    parts = (part.strip() for part in unicodedata.normalize("NFKC", visible).split("."))
    return ".".join(_LOOKALIKES.get(part, part) for part in parts)


def with_tidy_names(variables: Variables) -> Variables:
    """Return variables under their tidy names. Two that look the same are an error if needed."""
    written: dict[str, str] = {}
    tidy = Variables()
    for name, variable in variables.items():
        first = written.setdefault(key := tidy_name(name), name)
        twice = f"it has both {first!a} and {name!a}; keep one"
        tidy[key] = variable if first == name else unreadable(twice)
    return tidy


def from_table(table: Mapping[str, Any]) -> Variables:
    """Return the entries of a table, and those of the tables directly inside it."""
    variables = {}
    for name, value in table.items():
        inner = value.items() if isinstance(value, dict) else [("", value)]
        for field, entry in inner:
            if entry is not None:
                labels = _LABEL_KEY.search(field or name)  # a signal may be named "1"
                key = f"{name}.{field}" if field else name
                variables[key] = held(entry if labels else unquoted(entry))
    return variables
