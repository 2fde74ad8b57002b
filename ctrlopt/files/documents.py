"""Read a file as bytes, as text or as a table, whatever editor saved it."""

import codecs
import contextlib
import json
import locale
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import as_count
from ctrlopt.problem.realization import MAX_SIDE

MAX_BYTES = 256 * 2**20  # a dense matrix of the largest size takes 191 MiB

# Three letters beyond ASCII in a row are a word of another script, and the pair is UTF-8. Such
# letters become UNKNOWN_LETTER, and not the wrong Western ones.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]")
UNKNOWN_LETTER = "\ufffd"

# UTF-32's little-endian mark begins with UTF-16's, so it must come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: Any) -> Path:
    """Return the path that a caller passed."""
    if not isinstance(path, str | os.PathLike) or "\0" in (name := os.fsdecode(path)) or not name:
        raise InputError(f"path must be the name of a file; got {path!r}")
    return Path(os.path.expanduser(name))


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name before the errors that are found in it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unless it is too large."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # which is zero for a pipe
            data = b"" if size > MAX_BYTES else file.read(size or MAX_BYTES + 1)
        if max(len(data), size) > MAX_BYTES:
            raise InputError(f"the file is larger than the size limit of {MAX_BYTES // 2**20} MiB")
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None
    return data


def read_text(path: Path) -> str:
    """Return a file's text with Unix line ends, decoded as its first bytes say."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:  # an ASCII character in UTF-16
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].count(b"\n") + 1
            raise InputError(f"line {line} is not Unicode text; save the file as UTF-8") from None
        text = _from_code_page(data)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _from_code_page(data: bytes) -> str:
    """Decode text that names no encoding. Numbers and keys are ASCII, and so the same in all."""
    own = locale.getencoding()
    if own.startswith("cp") and own != "cp1252":  # on Windows, that of the user's own programs
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode(own)
    return data.decode("utf-8-sig" if _NOT_WESTERN.search(data) else "cp1252", "replace")


def read_table(path: Path, kind: str | None = None) -> dict[str, Any]:
    """Return the top-level table of a ``.toml`` or ``.json`` file, or of one of that `kind`."""
    kind = kind or path.suffix.lower()
    if kind not in (".toml", ".json"):
        raise InputError("the file's name must end in .toml or .json")
    text = read_text(path)
    if text.count(",") > MAX_SIDE**2:
        raise InputError(f"it is past the size limit of {MAX_SIDE**2:,} numbers in one text file")
    try:
        table = (
            tomllib.loads(text) if kind == ".toml" else json.loads(text, object_pairs_hook=_unique)
        )
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        hint = "; save the file as UTF-8" if UNKNOWN_LETTER in text else ""
        if kind == ".toml" and "null" in text:
            hint = "; TOML has no null, so write inf or -inf"
        raise InputError(f"not valid {kind[1:].upper()}: {error}{hint}") from None
    if not isinstance(table, dict):
        raise InputError(
            f"the file must hold one table of keys and values; got {type(table).__name__}"
        )
    return table


def require_format(found: Any, newest: int) -> None:
    """Refuse a file from a later release."""
    if as_count("format", found) > newest:
        raise InputError(
            f"it has format {found}, and this version reads up to {newest}; upgrade ctrlopt"
        )


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {key!r} appears twice; keep one")
        table[key] = value
    return table
