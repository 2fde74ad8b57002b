"""Plants from users' files."""

import os
import re
import reprlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import control as ct
import numpy as np
import scipy.linalg

from ctrlopt.errors import InputError
from ctrlopt.files.documents import as_path, naming, read_table
from ctrlopt.files.matlab import read_matlab
from ctrlopt.files.npz import read_npz
from ctrlopt.files.roles import Roles
from ctrlopt.files.tables import read_folder
from ctrlopt.files.variables import Variables, from_table
from ctrlopt.problem.arrays import Array, as_array, as_count

_LETTERS = {"states": "x", "inputs": "u", "outputs": "y"}
_HEADING = re.compile(r"0|(state|input|output|signal)?s?[ _]?(name|label)?s?", re.I)
_DELAYS = ("InputDelay", "OutputDelay", "InternalDelay", "ioDelay")


def load_plant(
    path: str | os.PathLike[str],
    *,
    dt: float | None = None,
    names: Mapping[str, str | None] | None = None,
) -> ct.StateSpace:
    """Read a state-space plant. Whatever is ambiguous is an `InputError` that names the cause.

    Parameters
    ----------
    path : path-like
        A ``.mat``, ``.npz``, ``.json`` or ``.toml`` file, or a folder of ``A.csv``, ``B.csv`` and so on.
    dt : float or True, optional
        The sample time that the matrices have, or 0 for continuous time. It overrides the file's
        ``dt`` or ``Ts``, and is needed if the file has none. Nothing is discretized.
    names : dict, optional
        The file's names for A, B, C, D, E, dt, states, inputs and outputs, such as
        ``{"A": "Abare", "B": "Bbare"}``. None leaves a part out.
    """
    path = as_path(path)
    with naming(path):
        return PlantFile(read_variables(path), names).plant(dt)


def read_variables(path: Path) -> Variables:
    """Return the variables of a file of any kind."""
    kind = path.suffix.lower()
    if path.is_dir():
        return read_folder(path)
    if kind in (".json", ".toml"):
        return from_table(read_table(path))
    if kind in (".mat", ".npz"):
        return read_matlab(path) if kind == ".mat" else read_npz(path)
    raise InputError(
        "a plant is a .mat, .npz, .json or .toml file, or a folder that holds A.csv and B.csv"
        if path.exists() or kind
        else "there is no such file or folder"
    )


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


class PlantFile:
    """The plant among a file's variables."""

    def __init__(self, variables: Variables, names: Any = None) -> None:
        self.variables, self.roles = variables, Roles(variables, names)

    def value(self, name: str) -> Any:
        """Return a variable by its whole name."""
        return self.variables[name].value(name)

    def find(self, word: str) -> str | None:
        """Return the name of the variable beside the plant that is spelled exactly so, if any."""
        return next((name for name in self.roles.find(word) if name.endswith(word)), None)

    def borrow(self, key: str, name: str) -> Array:
        """Return the variable that a design names for one of its keys."""
        array = as_array(name, self.value(self.roles.resolve(name)))
        # MATLAB has no flat vectors, and a flat weight is a diagonal.
        return array.squeeze() if key != "B1" and array.size in array.shape else array

    def disturbance(self, value: Any, states: int) -> Array:
        """Return B1 for the plant's states. Like B, it is written before E or M is inverted."""
        B1, second = as_array("B1", value), self._is_second_order()
        n = states // 2 if second else states
        if B1.size == 1 and n > 1:
            B1 = B1.item() * np.eye(n)
        B1 = B1.reshape(n, 1) if B1.shape in ((), (n,), (1, n)) and B1.size == n else B1
        if B1.ndim != 2 or len(B1) != n or not B1.size:
            raise InputError(f"B1 must have {n} rows, as B has; got shape {B1.shape}")
        if second:
            return np.vstack([0 * B1, _divide("M", self._square("M"), B1)])
        E = self._matrix("E", n, n)
        return B1 if E is None else _divide("E", E, B1)

    def timebase(self) -> float | None:
        """Return the file's own sample time, if it has one."""
        found = {name: as_sample_time(name, self.value(name)) for name in self.roles.find("dt")}
        if len({repr(dt) for dt in found.values()}) > 1:
            both = " and ".join(f"{name} = {dt}" for name, dt in found.items())
            raise InputError(
                f"it has two sample times, {both}; say which is the plant's with "
                f'names={{"dt": "{next(iter(found))}"}}'
            )
        for name, dt in found.items():
            if dt and "dt" not in self.roles.given and self.roles.looks_continuous():
                raise InputError(
                    f"{self.roles.find('A')[0]} is named like a continuous plant's, so {name} = {dt} "
                    "may be only the time to sample it at; pass dt=0 if it is continuous, or "
                    f'names={{"dt": "{name}"}} if it is discrete'
                )
        return next(iter(found.values()), None)

    def plant(self, dt: Any = None) -> ct.StateSpace:
        """Return the plant, with `dt` in place of the file's."""
        A, B, C, D = self._matrices()
        for name in (name for word in _DELAYS for name in self.roles.find(word)):
            if as_array(name, self.value(name)).any():
                raise InputError(f"{name} is not zero; absorb the delay into the states first")
        dt = self.timebase() if dt is None else as_sample_time("dt", dt)
        if dt is None:
            raise InputError(
                "it gives no sample time (dt or Ts), and none is assumed: pass dt=0 for continuous "
                "time, or the sample time of these matrices"
            )
        outputs = len(A) if C is None else len(C)
        sizes = {"states": len(A), "inputs": B.shape[1], "outputs": outputs}
        labels = {
            role: found for role, size in sizes.items() if (found := self._labels(role, size))
        }
        if C is None:
            labels.setdefault("outputs", labels.get("states", [f"x[{i}]" for i in range(len(A))]))
        C = np.eye(len(A)) if C is None else C
        return ct.ss(A, B, C, 0 if D is None else D, dt, remove_useless_states=False, **labels)

    def _is_second_order(self) -> bool:
        find = self.roles.find
        return bool(find("M") and find("K") and not find("A") and not find("ABCD"))

    def _matrices(self) -> tuple[Array, Array, Array | None, Array | None]:
        find = self.roles.find
        if self._is_second_order():
            return self._second_order()
        C: Array | None
        D: Array | None
        if not find("A") and find("ABCD"):
            A, B, C, D = self._packed()
        else:
            A = self._square("A")
            B = self._required("B", len(A), None)
            C = self._matrix("C", None, len(A))
            D = self._matrix("D", len(A if C is None else C), B.shape[1])
        if (E := self._matrix("E", len(A), len(A))) is not None:
            A, B = np.hsplit(_divide("E", E, np.hstack([A, B])), [len(A)])
        return A, B, C, D

    def _packed(self) -> tuple[Array, Array, Array, Array]:
        ABCD, sizes = self._required("ABCD", None, None), self.roles.find("nx")
        n = as_count("nx", as_array("nx", self.value(sizes[0])).max()) if sizes else 0
        if not 0 < n < min(ABCD.shape):
            raise InputError(f"ABCD has shape {ABCD.shape}, and needs a smaller nx, the size of A")
        return ABCD[:n, :n], ABCD[:n, n:], ABCD[n:, :n], ABCD[n:, n:]

    def _second_order(self) -> tuple[Array, Array, Array | None, None]:
        """Convert M q'' + D q' + K q = Bu, y = Cq to the states (q, q')."""
        M = self._square("M")
        n, find = len(M), self.roles.find
        split = "C" not in self.roles.given and (find("Cp") or find("Cv"))
        if not find("D") or find("E") or split:
            raise InputError(
                "it is a second-order model, which is read only as M q'' + D q' + K q = B u with "
                'y = C q; say which matrix is the damping with names={"D": ..., "C": ..., "E": None}'
            )
        K, D, B = self._required("K", n, n), self._required("D", n, n), self._required("B", n, None)
        C, lower = self._matrix("C", None, n), _divide("M", M, np.hstack([-K, -D, B]))
        A = np.vstack([np.eye(n, 2 * n, n), lower[:, : 2 * n]])
        return (
            A,
            np.vstack([0 * B, lower[:, 2 * n :]]),
            None if C is None else np.hstack([C, 0 * C]),
            None,
        )

    def _square(self, role: str) -> Array:
        M = self._required(role, None, None)
        if M.shape[0] != M.shape[1]:
            raise InputError(f"{role} must be a square matrix; got shape {M.shape}")
        return M

    def _required(self, role: str, rows: int | None, columns: int | None) -> Array:
        if (M := self._matrix(role, rows, columns)) is not None:
            return M
        self._explain(role)
        raise InputError(
            f"there is no matrix {role}; {self.roles.contents()}. If it has another name, pass "
            f'names={{"{role}": ...}}'
        )

    def _explain(self, role: str) -> None:
        """Raise the reason why a variable that may hold the plant is of no use, if there is one."""
        for name, variable in self.variables.items():
            if variable.suspect or name.lower() == role.lower():
                variable.value(name)

    def _matrix(self, role: str, rows: int | None, columns: int | None) -> Array | None:
        """Return the one matrix that can play a part, or None if there is none."""
        roles, found = self.roles, {}
        candidates = roles.find(role)
        if not candidates and role not in roles.given:
            self._refuse_table(role)
        large = [name for name in candidates if self.variables[name].size != 1]
        for name in large if rows is columns is None and large else candidates:
            try:
                found[name] = self._shaped(role, name, rows, columns)
            except InputError:
                # It may be a parameter with a small letter, or belong to another plant.
                stray = self.variables[name].size == 1 or name not in roles.spelled(
                    roles.family, role
                )
                if roles.is_own(role, name) or not (stray or len(candidates) > 1):
                    raise
        names = list(found)
        if len(names) > 1 and not np.array_equal(found[names[0]], found[names[1]]):
            raise InputError(
                f'{role} may be {names[0]} or {names[1]}; choose with names={{"{role}": "{names[0]}"}}'
            )
        if names and (role in ("A", "M") or found[names[0]].any()):
            self._refuse_doubt(role, names[0])
        capitals = roles.find("B") + roles.find("C") == ["B", "C"]
        if (
            names == ["d"]
            and capitals
            and not roles.is_own(role, "d")
            and found["d"].shape == (1, 1)
            and found["d"].any()
        ):
            raise InputError('d may be D or a parameter; pass names={"D": "d"} or {"D": None}')
        return found[names[0]] if names else None

    def _refuse_table(self, role: str) -> None:
        """A C that is a struct is not an absent C."""
        table = f"{self.roles.family.prefix}{role}{self.roles.family.suffix}"
        if fields := [name for name in self.variables if name.startswith(f"{table}.")]:
            raise InputError(
                f"{table} is a table or a struct, and not a matrix; write it as a list of rows, or "
                f'pick a field with names={{"{role}": "{fields[0]}"}}'
                + ("" if role in ("A", "B") else f' or none with {{"{role}": None}}')
            )

    def _refuse_doubt(self, role: str, name: str) -> None:
        if (other := self.roles.doubt(role, name)) is None:
            return
        if role in ("A", "M"):
            self._explain(role)
            raise InputError(f'{name} may be only {other}; pass names={{"A": ..., "B": ...}}')
        raise InputError(
            f"{name} may be this plant's {role} or {other}; pass "
            f'names={{"{role}": "{name}"}}, another name or {{"{role}": None}}'
        )

    def _shaped(self, role: str, name: str, rows: int | None, columns: int | None) -> Array:
        """Check a shape. A flat vector is a row or a column, as the sizes demand."""
        array = matrix = as_array(name, self.value(name))
        if array.ndim == 2 and any(
            array.shape[axis] == array.size for axis in self.variables[name].flat
        ):
            matrix = array.ravel()
        if role == "D" and array.size == 1 and not array.any() and rows and columns:
            return np.zeros((rows, columns))
        if matrix.ndim < 2:
            column = matrix.size == rows or (columns == 1 and rows is None)
            matrix = matrix.reshape(-1, 1) if column else matrix.reshape(1, -1)
        wanted = (rows or len(matrix), columns or matrix.shape[1])
        if matrix.shape == wanted and matrix.size:
            return matrix
        flipped = array.ndim == 2 and array.T.shape == (rows or len(array.T), columns or len(array))
        advice = "; if it is stored transposed, save it the other way round" if flipped else ""
        if role == "E":
            advice = '; if it is not the matrix of E x\' = Ax + Bu, pass names={"E": None}'
        shape = f"({rows or 'outputs'}, {columns or 'inputs'})" if rows or columns else "(n, n)"
        raise InputError(f"{name} must have shape {shape}, row by row; got {array.shape}{advice}")

    def _labels(self, role: str, size: int) -> list[str] | None:
        for name in self.roles.find(role):
            if self.variables[name].shape is not None and role not in self.roles.given:
                continue  # numbers, such as a recorded trajectory
            names = self.value(name)
            names = [names] if isinstance(names, str) else names
            if not isinstance(names, list) or not all(isinstance(entry, str) for entry in names):
                raise InputError(f"{name} must list {size} different names")
            if len(names) == size + 1 and _HEADING.fullmatch(names[0]):
                names = names[1:]
            if not any(names):
                continue
            names = [entry or f"{_LETTERS[role]}[{i}]" for i, entry in enumerate(names)]
            if not len(set(names)) == len(names) == size:
                raise InputError(
                    f"{name} must list {size} different names; got {reprlib.repr(names)}"
                )
            if re.search("[\ud800-\udfff]", "".join(names)):
                raise InputError(f"{name} holds half of a Unicode character; write it again")
            if dotted := [entry for entry in names if "." in entry]:
                raise InputError(
                    f"python-control allows no '.' in a signal's name; rename {dotted[0]!r} in "
                    f'{name}, or pass names={{"{role}": None}}'
                )
            return names
        return None


def _divide(name: str, E: Array, M: Array) -> Array:
    """Return E⁻¹M. The rows and columns of E may have any units."""
    rows = np.abs(E).max(axis=1, keepdims=True)
    try:
        with warnings.catch_warnings(action="error"):
            columns = np.abs(E / rows).max(axis=0)
            return np.asarray(scipy.linalg.solve(E / rows / columns, M / rows) / columns[:, None])
    except (np.linalg.LinAlgError, RuntimeWarning):
        raise InputError(
            f"{name} is singular, so this is a descriptor system with no state-space form; "
            "eliminate its algebraic equations first"
        ) from None
