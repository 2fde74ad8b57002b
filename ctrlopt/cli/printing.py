"""What the commands share: their output flags, and text or JSON on the terminal."""

import argparse
import json
import math
import os
import sys
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.files import saving
from ctrlopt.files.design import files_read
from ctrlopt.plots.canvas import check_destination


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    """Add ``--json``."""
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")


def add_output_flags(parser: argparse.ArgumentParser, result: str) -> None:
    """Add ``--figure``, ``--save`` and ``--json``."""
    parser.add_argument(
        "--figure",
        type=Path,
        metavar="FILE",
        help="where to save the figure (default: NAME.png in this folder)",
    )
    parser.add_argument(
        "--save", type=Path, metavar="FILE", help=f"write {result} as .mat, .npz or .csv"
    )
    add_json_flag(parser)


def checked_outputs(options: argparse.Namespace, stem: str) -> Path:
    """Refuse files that could not be written, before any work is done. Return the figure's path."""
    check_destination(figure := options.figure or Path(f"{stem}.png"))
    if options.save:
        saving.check_destination(options.save)
        inputs = files_read(options.file) if hasattr(options, "file") else []
        if os.path.realpath(options.save) in map(os.path.realpath, inputs):
            raise InputError(
                f"--save {options.save} would overwrite the input; choose another name"
            )
    return figure


def _write(line: str, stream: TextIO) -> None:
    """Print a line, with no control character from a user's names."""
    print("".join(c if c.isprintable() else " " for c in line), file=stream, flush=True)


def complain(message: str) -> None:
    """Print one line on standard error."""
    _write(f"ctrlopt: {message}", sys.stderr)


def _strict(value: Any) -> Any:
    """Return a value that every JSON parser reads, with null for NaN and ±inf."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(options: argparse.Namespace, report: dict[str, Any], lines: list[str]) -> None:
    """Print the report with ``--json``, and else the lines."""
    for line in [json.dumps(_strict(report), default=str)] if options.json else lines:
        _write(line, sys.stdout)


def show_with_files(
    options: argparse.Namespace, report: dict[str, Any], lines: list[str], figure: Path
) -> None:
    """`show`, and say which files were written."""
    files = [f"figure saved as {figure}", *[f"result saved as {options.save}"] * bool(options.save)]
    show(options, report | {"figure": figure, "saved": options.save}, [*lines, "", *files])
