"""Take a plant's matrices from a file's variables, with their shapes checked."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg

from ctrlopt.errors import InputError
from ctrlopt.files.headings import Sheet, SignalOrder, without_index
from ctrlopt.files.roles import Roles
from ctrlopt.files.variables import Variables, with_tidy_names
from ctrlopt.problem.arrays import Array, as_array, as_count

_MOST_REASONS = 3  # more would make a message too long to read
# The signals that the rows and the columns of a matrix stand for, unless both are the states.
_SIGNALS = {
    "B": ("states", "inputs"),
    "B1": ("states", "disturbances"),
    "C": ("outputs", "states"),
    "D": ("outputs", "inputs"),
    "R": ("inputs", "inputs"),
    "R_du": ("inputs", "inputs"),
}


class MatrixFile:
    """The matrices of the plant among a file's variables."""

    def __init__(self, variables: Variables, names: Any = None) -> None:
        self.roles = Roles(with_tidy_names(variables), names)
        self.variables, self._order = self.roles.variables, SignalOrder()
        self._sheets: dict[str, tuple[Sheet | None, bool]] = {}  # and whether each was transposed

    def value(self, name: str) -> Any:
        """Return a variable by its whole name."""
        return self.variables[name].value(name)

    def borrow(self, key: str, name: str) -> Array:
        """Return the variable that a design names for one of its keys."""
        array, sheet = self._numbers("B" if key == "B1" else key, name := self.roles.resolve(name))
        self._check_order(key, name, sheet, transposed=False)
        # MATLAB stores a vector as a row or a column; as a weight, a vector means a diagonal.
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
        B = np.vstack([0 * B, lower[:, 2 * n :]])
        return A, B, None if C is None else np.hstack([C, 0 * C]), None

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
        reasons = []
        for name, variable in self.variables.items():
            if variable.may_hold_plant or name.lower() == role.lower():
                try:
                    variable.value(name)
                except InputError as error:
                    reasons.append(str(error))
        if reasons:
            raise InputError(". ".join(reasons[:_MOST_REASONS]))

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
                # A misfit is skipped if it may be a scalar parameter, or another plant's matrix.
                stray = self.variables[name].size == 1 or name not in roles.spelled(
                    roles.family, role
                )
                if roles.is_own(role, name) or not (stray or len(candidates) > 1):
                    raise
        names = list(found)
        if not names and role not in roles.given:
            self._refuse_lookalikes(role, rows, columns)
        if len(names) > 1 and not np.array_equal(found[names[0]], found[names[1]]):
            raise InputError(
                f'{role} may be {names[0]} or {names[1]}; choose with names={{"{role}": "{names[0]}"}}'
            )
        if names and (role in ("A", "M") or found[names[0]].any()):
            self._refuse_ambiguous(role, names[0])
        # Beside B and C with one input and one output, a scalar d fits as D by chance.
        capitals = roles.find("B") + roles.find("C") == ["B", "C"]
        stray_d = names == ["d"] and capitals and not roles.is_own(role, "d")
        if stray_d and found["d"].shape == (1, 1) and found["d"].any():
            raise InputError('d may be D or a parameter; pass names={"D": "d"} or {"D": None}')
        if not names:
            return None
        sheet, transposed = self._sheets.get(names[0], (None, False))
        self._check_order(role, names[0], sheet, transposed=transposed)
        return found[names[0]]

    def _refuse_table(self, role: str) -> None:
        """A C that is a struct is not an absent C."""
        table = f"{self.roles.family.prefix}{role}{self.roles.family.suffix}"
        if fields := [name for name in self.variables if name.startswith(f"{table}.")]:
            raise InputError(
                f"{table} is a table or a struct, and not a matrix; write it as a list of rows, or "
                f'pick a field with names={{"{role}": "{fields[0]}"}}'
                + ("" if role in ("A", "B") else f' or none with {{"{role}": None}}')
            )

    def _refuse_lookalikes(self, role: str, rows: int | None, columns: int | None) -> None:
        """A matrix that fits, under a name such as Cmat, is not an absent one."""
        for name in self.roles.lookalikes(role):
            try:
                matrix = self._shaped(role, name, rows, columns)
            except InputError:
                continue
            if not np.array_equal(matrix, np.eye(matrix.shape[1]) if role != "D" else 0 * matrix):
                raise InputError(
                    f"there is no {role}, but {name} would fit; pass "
                    f'names={{"{role}": "{name}"}} if it is {role}, or {{"{role}": None}}'
                )

    def _refuse_ambiguous(self, role: str, name: str) -> None:
        if (other := self.roles.other_meaning(role, name)) is None:
            return
        if role in ("A", "M"):
            self._explain(role)
            raise InputError(f'{name} may be only {other}; pass names={{"A": ..., "B": ...}}')
        raise InputError(
            f"{name} may be this plant's {role} or {other}; pass "
            f'names={{"{role}": "{name}"}}, another name or {{"{role}": None}}'
        )

    def _numbers(self, role: str, name: str, columns: int | None = None) -> tuple[Array, Any]:
        """Return a variable's numbers and, if it is a CSV file, its sheet with no index column."""
        array, sheet = as_array(name, self.value(name)), self.variables[name].sheet
        if sheet is None:
            return array, None
        lists = (self.value(found) for found in self.roles.find("inputs") if role == "B")
        inputs = next((names for names in lists if isinstance(names, list)), [])
        squares = (self.variables[A].sheet for A in self.roles.find("A"))
        plain_A = any(A and A.headings and len(A.values) == len(A.values.T) for A in squares)
        sheet = without_index(name, sheet, role, columns, list(map(str, inputs)), plain_A)
        return as_array(name, sheet.values), sheet

    def _check_order(self, role: str, name: str, sheet: Sheet | None, *, transposed: bool) -> None:
        damping = role == "D" and self._is_second_order()
        signals = _SIGNALS[role] if role in _SIGNALS and not damping else ("states", "states")
        if sheet and role != "ABCD":
            self._order.add_sheet(name, sheet, *(signals[::-1] if transposed else signals))

    def _shaped(self, role: str, name: str, rows: int | None, columns: int | None) -> Array:
        """Check a shape. A flat vector is a row or a column, as the sizes demand."""
        array, sheet = self._numbers(role, name, columns)
        matrix = array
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
            self._sheets[name] = sheet, matrix.shape != array.shape
            return matrix
        flipped = array.ndim == 2 and array.T.shape == (rows or len(array.T), columns or len(array))
        advice = "; if it is stored transposed, save it the other way round" if flipped else ""
        if role == "E":
            advice = '; if it is not the matrix of E x\' = Ax + Bu, pass names={"E": None}'
        shape = f"({rows or 'outputs'}, {columns or 'inputs'})" if rows or columns else "(n, n)"
        raise InputError(f"{name} must have shape {shape}, row by row; got {array.shape}{advice}")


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
