"""Read a folder of CSV files, as spreadsheets and programs in any country write them."""

import csv
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.files.documents import read_text
from ctrlopt.files.variables import MAX_SIDE, Variable, Variables, held, unreadable
from ctrlopt.problem.arrays import Array

_NUMBER = re.compile(r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?|inf(inity)?)", re.I)
# A cell like these is a number gone wrong, and never a heading.
_BROKEN = re.compile(
    r"[-+(]?[0-9.,][^a-zA-Z]*.?[^a-zA-Z]*|-?nan|n/?a|null|none|#[A-Z/0]+[!?]?|#+", re.I
)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u200b": None, "\ufeff": None})
_NAMES = ("states", "inputs", "outputs")

Row = tuple[int, list[str]]  # a line's number, and its cells


def _is_word(cell: str) -> bool:
    return not (_NUMBER.fullmatch(cell) or _BROKEN.fullmatch(cell))


class _Sheet:
    """One file's lines, and what they show of its dialect."""

    def __init__(self, path: Path) -> None:
        # Only headings can hold other letters than ASCII, and they are dropped.
        text = read_text(path, legacy=True).translate(_TYPOGRAPHY)
        if text.count("\n") > 4 * MAX_SIDE or max(map(text.count, ",;\t")) > MAX_SIDE**2:
            raise InputError(f"it is past the size limit of {MAX_SIDE:,} rows and columns")
        self.lines = [
            (number, line)
            for number, line in enumerate(text.rstrip("\x1a").split("\n"), 1)
            if line.strip(' \t,;"') and not re.match(r'\s*(# |%|"?sep=)', line)
        ]
        if not self.lines:
            raise InputError("it is empty")
        last = self.lines[-1][1].strip(" ")
        self.delimiter = next((mark for mark in ";\t|" if mark in last), None)
        pairs = all(
            re.fullmatch(r"[-+]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?", line.strip())
            for line in self._data()
        )
        # "0,5" is one number or two, and only the other files can tell which.
        self.doubtful = pairs and any("," in line for line in self._data())
        if self.delimiter is None and not self.doubtful:
            spaced = re.search(r"[0-9] +[-+.0-9]", last)
            self.delimiter = " " if spaced else "," if "," in last else None

    def _data(self) -> list[str]:
        return [line for _, line in self.lines if re.match(r"\s*[-+]?[0-9.]", line)]

    def rows(self, delimiter: str) -> list[Row]:
        """Return the cells, with no headings, row labels or empty margins."""
        rows = []
        for number, line in self.lines:
            if line.count(delimiter) > 20 * MAX_SIDE:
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
                # An empty corner, as pandas writes it, puts a label before every row.
                counted = [row[1][:1] for row in rows[1:]] == [
                    [str(i)] for i in range(len(rows) - 1)
                ]
                if not (labelled or counted or all(map(_is_word, cells))):
                    break
                indexed = counted or labelled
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


def _numbers(rows: list[Row], delimiter: str) -> Array:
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
            if "," in cell:
                marks.setdefault(",", (number, cell))
                grouped = grouped and bool(_GROUPED.fullmatch(cell))
            elif "." in cell:
                marks.setdefault(".", (number, cell))
        values[i] = [float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells]
    if len(marks) == 2 or ("," in marks and grouped and delimiter != ";"):
        number, cell = marks[","]
        raise InputError(
            f"in line {number}, the comma of {cell!r} may mark decimals or thousands; use one "
            "decimal mark throughout, and no separator of thousands"
        )
    return values


class _Folder:
    """The files of one plant, which were most likely written by one program."""

    def __init__(self, paths: list[Path]) -> None:
        self.first = next((path for path in paths if path.stem in "Aa"), None)
        self.sheet = functools.cache(_Sheet)

    def _cells(self, path: Path) -> Array:
        sheet = self.sheet(path)
        delimiter = sheet.delimiter or ";"
        if sheet.doubtful and path == self.first:
            delimiter = "," if len(sheet.lines) > 1 and len(sheet.rows(";")) > 1 else ";"
        elif sheet.doubtful and path.stem.lower() not in ("dt", "ts"):
            other = self.sheet(self.first) if self.first else sheet
            text = " ".join(other._data())
            if other.delimiter == "," or (other.doubtful and len(other._data()) > 1):
                delimiter = ","
            elif "." in text or not ("," in text or other.delimiter == ";"):
                raise InputError(
                    "its commas may mark decimals or columns; write decimal points, or put "
                    "semicolons between columns"
                )
        return _numbers(sheet.rows(delimiter), delimiter)

    @functools.cached_property
    def _numbered(self) -> bool:
        """Whether the columns have the headings 0, 1, …, which only the square A can show."""
        try:
            A = self._cells(self.first) if self.first else np.zeros((1, 1))
        except InputError:
            return False
        return len(A) == A.shape[1] + 1 and _counts(A)

    def matrix(self, path: Path) -> Array:
        values = self._cells(path)
        return values[1:] if len(values) > 1 and _counts(values) and self._numbered else values


def _counts(values: Array) -> bool:
    return bool((values[0] == np.arange(values.shape[1])).all())


def _labels(path: Path) -> list[str]:
    lines = [line for line in read_text(path).split("\n") if line.strip()]
    delimiter = next((mark for mark in ";\t" if mark in "".join(lines[:1])), ",")
    return [
        cell.strip()
        for row in csv.reader(lines, delimiter=delimiter)
        for cell in row
        if cell.strip()
    ]


def read_folder(folder: Path) -> Variables:
    """Return a variable for each ``.csv`` file. A fault in one matters only if it is needed."""
    try:
        paths = sorted(
            p for p in folder.iterdir() if p.suffix.lower() == ".csv" and p.stem[0] != "."
        )
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    files, variables = _Folder(paths), {}
    for path in paths:
        if path.stem in variables:
            raise InputError(f"two files are named {path.stem}; keep one")
        named = path.stem.lower() in _NAMES
        variables[path.stem] = _variable(path, _labels if named else files.matrix)
    return variables


def _variable(path: Path, parse: Callable[[Path], Any]) -> Variable:
    try:
        value = parse(path)
    except (InputError, csv.Error) as error:
        return unreadable(f"{path.name}: {error}")
    return held(value, (0, 1))
