"""Design files: a plant, a controller and a scenario to run it in."""

import difflib
import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.files.documents import read_table, require_format
from ctrlopt.mpc.controller import SparseMPC
from ctrlopt.problem.arrays import Array, as_array, as_scalar

FORMAT = 1
DEFAULT_STEPS = 100

_REQUIRED = ("A", "B", "dt", "Q", "R", "horizon", "x0")
_PLANT = ("A", "B", "C", "D", "dt", "states", "inputs", "outputs")
_CONTROLLER = tuple(inspect.signature(SparseMPC).parameters)[1:]
_SCENARIO = (
    "x0",
    "steps",
    "x_ref",
    "u_ref",
    "u_prev",
    "disturbance",
    "noise",
    "measurement_noise",
    "seed",
)
_DESCRIPTION = ("format", "name", "source", "licence", "notes", "expected")
_KEYS = _PLANT + _CONTROLLER + _SCENARIO + _DESCRIPTION


@dataclass(frozen=True, eq=False, repr=False)
class DesignFile:
    """The contents of a design file.

    Attributes
    ----------
    name : str
    plant : control.StateSpace
    options : dict
        The other arguments of `SparseMPC`.
    scenario : dict
        The arguments of `SparseMPC.simulate`.
    """

    name: str
    plant: ct.StateSpace
    options: dict[str, Any]
    scenario: dict[str, Any]

    def controller(self, **changes: Any) -> SparseMPC:
        """Build the controller, with `changes` in place of the file's arguments."""
        return SparseMPC(self.plant, **(self.options | changes))

    def __repr__(self) -> str:
        return f"<DesignFile {self.name}: {self.plant.nstates} states, {self.plant.ninputs} inputs>"


def load_design(path: str | os.PathLike[str]) -> DesignFile:
    """Read a TOML or JSON design file. The manual lists its keys.

    Parameters
    ----------
    path : path-like
    """
    path = Path(path)
    try:
        table = read_table(path)
        _check_keys(table)
        table = {key: value for key, value in table.items() if value is not None}
        return DesignFile(
            name=str(table.get("name", path.stem)),
            plant=_plant(table),
            options={key: table[key] for key in _CONTROLLER if key in table},
            scenario={"steps": DEFAULT_STEPS}
            | {key: table[key] for key in _SCENARIO if key in table},
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_keys(table: dict[str, Any]) -> None:
    require_format(table.get("format", FORMAT), FORMAT)
    by_lower = {key.lower(): key for key in _KEYS} | {"n": "horizon", "ts": "dt"}
    for key in table:
        if key not in _KEYS:
            close = difflib.get_close_matches(key.lower(), by_lower, n=1)
            cure = (
                f"did you mean {by_lower[close[0]]!r}?"
                if close
                else f"the keys are {', '.join(_KEYS)}"
            )
            raise InputError(f"unknown key {key!r}; {cure}")
    # In TOML, every key after an [expected] line lands inside that table.
    expected = table.get("expected")
    if isinstance(expected, dict) and (strays := [key for key in expected if key in _KEYS]):
        raise InputError(f"{strays[0]!r} is inside the table 'expected'; move it above that table")
    if missing := [key for key in _REQUIRED if table.get(key) is None]:
        raise InputError(f"missing {', '.join(missing)}; a design needs {', '.join(_REQUIRED)}")


def _plant(table: dict[str, Any]) -> ct.StateSpace:
    A = np.atleast_2d(as_array("A", table["A"]))
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.size == 0:
        raise InputError(f"A must be a square matrix; got shape {A.shape}")
    nx = len(A)
    B = _matrix("B", table["B"], nx, None)
    C = _matrix("C", table["C"], None, nx) if "C" in table else np.eye(nx)
    D = _matrix("D", table["D"], len(C), B.shape[1]) if table.get("D", 0) != 0 else 0
    dt = table["dt"]
    if dt is not True and as_scalar("dt", dt) == 0:
        raise InputError(
            "dt = 0 makes the plant continuous, and MPC needs a discrete one; discretize it with "
            "control.c2d and give that A, B and sample time"
        )
    labels = {
        key: _labels(key, table[key], size)
        for key, size in (("states", nx), ("inputs", B.shape[1]), ("outputs", len(C)))
        if key in table
    }
    if "C" not in table:
        labels.setdefault("outputs", labels.get("states", [f"x[{i}]" for i in range(nx)]))
    return ct.ss(A, B, C, D, dt if dt is True else as_scalar("dt", dt), **labels)


def _matrix(name: str, value: Any, rows: int | None, columns: int | None) -> Array:
    """Return a matrix of the given sizes. A flat list is a row or a column, as those sizes demand."""
    array = as_array(name, value)
    matrix = array
    if array.ndim < 2:
        matrix = array.reshape(-1, 1) if array.size == rows else array.reshape(1, -1)
    fits = matrix.ndim == 2 and matrix.shape == (
        rows or matrix.shape[0],
        columns or matrix.shape[1],
    )
    if not fits or matrix.size == 0:
        wanted = f"({rows or 'outputs'}, {columns or 'inputs'})"
        raise InputError(f"{name} must have shape {wanted}, written row by row; got {array.shape}")
    return matrix


def _labels(key: str, value: Any, size: int) -> list[str]:
    names = value if isinstance(value, list) else []
    if (
        not all(isinstance(name, str) and name for name in names)
        or not len(set(names)) == len(names) == size
    ):
        raise InputError(f"{key} must list {size} different names; got {value!r}")
    if dotted := [name for name in names if "." in name]:
        raise InputError(
            f"python-control allows no '.' in a signal's name; rename {dotted[0]!r} in {key}"
        )
    return names
