"""Read a folder of CSV files, as spreadsheets and programs in any country write them."""

import contextlib
import csv
import functools
import re
from pathlib import Path

import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.files.documents import read_text
from ctrlopt.files.variables import MAX_SIDE, Variables, held, unreadable
from ctrlopt.problem.arrays import Array

_NUMBER = re.compile(
    r"[-+]?(([0-9]++[.,]?[0-9]*+|[.,][0-9]++)([eEdD][-+]?[0-9]++)?|inf(inity)?)", re.I
)
# A cell like these is a number gone wrong, and never a heading.
_BROKEN = re.compile(
    r"[-+(]?[0-9.,][^a-z]*+[a-z]?[^a-z]*+|\W*+\d[^a-z]*+(e[^a-z]++)?|=.+"
    r"|-?nan|n/?a|null|none|#[A-Z/0]+[!?]?|#+",
    re.I,
)
_NUMBERS_ONLY = re.compile(r'[-+.,;|"\s]*+[0-9][-+.,;|"\s0-9eEdD]*+')
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[,.][0-9]{3}")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u200b": None, "\ufeff": None}
)
_NAMES = ("states", "inputs", "outputs")
_MOST_CELLS = MAX_SIDE + 100  # of a row or a column, with its titles and margins

Row = tuple[int, list[str]]  # a line's number, and its cells


def _is_word(cell: str) -> bool:
    return not (_NUMBER.fullmatch(cell) or _BROKEN.fullmatch(cell))


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Return whether cells are written as programs number rows and columns."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in starts)


def _may_be_numbering(first: list[str], rest: list[str]) -> bool:
    """Return whether 0, 1, … stand beside numbers from a program that would write 0.0 and 1.0."""
    return (
        _counts(first, (0,))
        and not any(cell.lstrip("-").isdigit() for cell in rest)
        and any(cell.endswith((".0", ",0")) for cell in rest)
    )


class _Sheet:
    """One file's lines, and what they show of its dialect."""

    def __init__(self, path: Path) -> None:
        # Only headings can hold other letters than ASCII, and they are dropped.
        text = read_text(path, legacy=True).translate(_TYPOGRAPHY)
        too_large = InputError(f"it is past the size limit of {MAX_SIDE:,} rows and columns")
        if text.count("\n") > 4 * MAX_SIDE or max(map(text.count, ",;\t")) > MAX_SIDE**2:
            raise too_large
        self.lines = [
            (number, line.rstrip("; \t"))  # a last semicolon may end a row, as it does in MATLAB
            for number, line in enumerate(text.rstrip("\x1a").split("\n"), 1)
            if line.strip(' \t,;"') and not re.match(r'\s*(# |%|"?sep=)', line)
        ]
        if len(self.lines) > _MOST_CELLS:
            raise too_large
        if not self.lines:
            raise InputError("it is empty")
        last = self.lines[-1][1].strip(" ")
        self.delimiter = next((mark for mark in ";\t|" if mark in last), None)
        self.data = [line for _, line in self.lines if _NUMBERS_ONLY.fullmatch(line)]
        pairs = all(_NUMBER.fullmatch(line.strip()) and "." not in line for line in self.data)
        # "0,5" is one number or two, and only the other files can tell which.
        self.doubtful = pairs and not self.delimiter and any("," in line for line in self.data)
        if self.delimiter is None and not self.doubtful:
            spaced = re.search(r"[0-9]\.? +[-+.0-9]", last)
            self.delimiter = " " if spaced else "," if "," in last else None

    def rows(self, delimiter: str) -> list[Row]:
        """Return the cells, with no headings, row labels or empty margins."""
        rows = []
        for number, line in self.lines:
            if line.strip(delimiter).count(delimiter) > _MOST_CELLS * (
                20 if delimiter == " " else 1
            ):
                raise InputError(f"line {number} is past the size limit of {MAX_SIDE:,} columns")
            try:
                reader = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
                cells = [cell.strip() for cell in next(reader)]
            except csv.Error as error:
                raise InputError(f"line {number} is not CSV: {error}") from None
            while cells and not cells[-1]:
                cells.pop()
            rows.append((number, cells))
        while all(cells and not cells[0] for _, cells in rows):
            rows = [(number, cells[1:]) for number, cells in rows]
        width, indexed = len(rows[-1][1]), False
        labelled = width > 1 and _is_word(rows[-1][1][0])
        while rows:
            cells = rows[0][1]
            if len(cells) == width > 1 and not cells[0] and len(rows) > 1:
                # An empty corner, as pandas and R write it, puts a label before every row.
                counted = _counts([row[1][0] for row in rows[1:] if row[1]])
                if not (
                    labelled or (counted and (_counts(cells[1:]) or all(map(_is_word, cells))))
                ):
                    break
                indexed = True
            elif not (
                all(map(_is_word, cells))
                or (_is_word(cells[0]) and len(cells) != width and not labelled)
            ):
                break
            rows.pop(0)
        if not rows:
            raise InputError("it holds no numbers")
        if indexed or (labelled and all(_is_word(cells[0]) and cells[0] for _, cells in rows)):
            rows = [(number, cells[1:]) for number, cells in rows]
        return rows


def _numbers(rows: list[Row], delimiter: str, decimal_commas: bool) -> Array:
    """Convert the cells. `decimal_commas` says whether the folder's other files have them."""
    marks: dict[str, tuple[int, str]] = {}
    values, grouped = np.empty((len(rows), len(rows[0][1]))), True
    for i, (number, cells) in enumerate(rows):
        if len(cells) != values.shape[1]:
            raise InputError(
                f"line {number} has {len(cells)} numbers, but line {rows[0][0]} has "
                f"{values.shape[1]}; fill every cell, and use semicolons with decimal commas"
            )
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell) or (delimiter == "," and re.fullmatch("0[0-9]+", cell)):
                raise InputError(
                    f"line {number}, column {column} is {cell[:40]!r}; write a plain number, with "
                    "no separator of thousands, and use semicolons with decimal commas"
                )
            if mark := "," if "," in cell else "." if "." in cell else "":
                marks.setdefault(mark, (number, cell))
                grouped = grouped and bool(_GROUPED.fullmatch(cell))
        values[i] = [float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells]
    doubts = {",": delimiter != ";", ".": decimal_commas}
    if len(marks) == 2 or (grouped and any(doubts[mark] for mark in marks)):
        number, cell = marks[min(marks)]
        raise InputError(
            f"in line {number}, the mark in {cell!r} may be for decimals or thousands; use one "
            "decimal mark throughout, and no separator of thousands"
        )
    return values


class _Folder:
    """The files of one plant, which were most likely written by one program."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths, self.sheet = paths, functools.cache(_Sheet)

    @functools.cached_property
    def _model(self) -> Path | None:
        """The file whose form decides for the others: A, Ad and the like, or any clear table."""
        named = [
            path
            for pattern in ("a", "(.*_)?a(_.*|.?)")
            for path in self.paths
            if re.fullmatch(pattern, path.stem, re.I)
        ]
        for path in named + self.paths:
            with contextlib.suppress(InputError):
                sheet = self.sheet(path)
                if path in named or (sheet.delimiter and sheet.data):
                    return path
        return None

    def _cells(self, path: Path) -> tuple[list[Row], str]:
        """Return a file's rows and the delimiter that they have."""
        sheet = self.sheet(path)
        delimiter = sheet.delimiter or ";"
        if sheet.doubtful and path.stem.lower() not in ("dt", "ts"):
            model = self.sheet(self._model or path)
            text = " ".join(model.data)
            # A square matrix with several rows has several columns too.
            if model.delimiter == "," or (model.doubtful and len(model.data) > 1):
                delimiter = ","
            elif "." in text or not ("," in text or model.delimiter == ";"):
                raise InputError(
                    "its commas may mark decimals or columns; write decimal points, or put "
                    "semicolons between columns"
                )
        return sheet.rows(delimiter), delimiter

    @functools.cached_property
    def _form(self) -> tuple[bool, bool]:
        """Whether there are headings 0, 1, …, which only a square shows, and decimal commas."""
        with contextlib.suppress(InputError):
            if self._model:
                rows = [cells for _, cells in self._cells(self._model)[0]]
                numbered = len(rows) == len(rows[0]) + 1 and _counts(rows[0], (0,))
                return numbered, any("," in cell for cells in rows for cell in cells)
        return False, False

    def matrix(self, path: Path) -> Array:
        (rows, delimiter), (numbered, decimal_commas) = self._cells(path), self._form
        if numbered and len(rows) > 1 and _counts(rows[0][1], (0,)):
            return _numbers(rows[1:], delimiter, decimal_commas)
        values, letter = _numbers(rows, delimiter, decimal_commas), path.stem[0].upper()
        # The size of A checks every other row and column, but not the outputs and the inputs.
        table = [cells for _, cells in rows]
        if letter == "B" and len(table) > 1:
            table = [list(column) for column in zip(*table, strict=True)]
        elif letter != "C" or len(table[0]) == 1:
            return values
        if _may_be_numbering(table[0], [cell for cells in table[1:] for cell in cells]):
            raise InputError(
                f"its first {'column' if letter == 'B' else 'row'} may be numbers or only a "
                "numbering; remove it, or write it as 0.0, 1.0 and so on"
            )
        return values


def _labels(path: Path) -> list[str] | None:
    """Return the names in a file, or None if it holds numbers, such as a recorded trajectory."""
    lines = [line for line in read_text(path).split("\n", _MOST_CELLS) if line.strip()]
    delimiter = next((mark for mark in ";\t" if mark in "".join(lines[:1])), ",")
    rows = list(csv.reader(lines[:_MOST_CELLS], delimiter=delimiter))
    if {len(row) for row in rows} == {2} and any(
        rows[skip:] and _counts([row[0] for row in rows[skip:]]) for skip in (0, 1)
    ):
        rows = [row[1:] for row in rows]
    cells = [cell.strip() for row in rows for cell in row if cell.strip()]
    return None if 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells) else cells


def read_folder(folder: Path) -> Variables:
    """Return a variable for each ``.csv`` file. A fault in one matters only if it is needed."""
    try:
        paths = sorted(
            p for p in folder.iterdir() if p.suffix.lower() == ".csv" and p.stem[0] != "."
        )
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    files, variables = _Folder(paths), Variables()
    for path in paths:
        if path.stem in variables:
            raise InputError(f"two files are named {path.stem}; keep one")
        try:
            value = _labels(path) if path.stem.lower() in _NAMES else files.matrix(path)
        except (InputError, csv.Error) as error:
            variables[path.stem] = unreadable(f"{path.name}: {error}")
            continue
        if value is not None:
            variables[path.stem] = held(value, (0, 1))
    return variables
