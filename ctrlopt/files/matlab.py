"""Read MATLAB files of versions 4 to 7, with SciPy.

SciPy trusts a version 5 file's tags, and a damaged one can end the process. So the tags are walked
here first, which also gives each variable's shape before anything is allocated for it.
"""

import functools
import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ctrlopt.errors import InputError
from ctrlopt.files.documents import read_bytes
from ctrlopt.files.hdf5 import read_hdf5
from ctrlopt.files.objects import matlab_object
from ctrlopt.files.variables import (
    MAX_VARIABLE_BYTES,
    Variable,
    Variables,
    held,
    unreadable,
)

# Offsets and codes from MathWorks, "MAT-File Format".
_HEADER, _SUBSYSTEM_OFFSET, _VERSION = 128, slice(116, 124), slice(124, 128)
_HDF5_SIGNATURE = slice(512, 516)  # a version 7.3 file has MATLAB's header before it
_TAG = 8  # bytes: an element's type and size. Elements are padded to a multiple of this too.
_UINT32, _MATRIX, _COMPRESSED = 6, 14, 15  # types of element
_DATA = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types that hold numbers or text
_STRUCT, _OBJECT, _TEXT, _SPARSE, _NUMBERS, _OPAQUE = 2, 3, 4, 5, range(6, 16), 17  # array classes
_CLASS_MASK, _COMPLEX_FLAG = 0xFF, 0x800  # of an array's flags

_ARRAY_HEADER_BYTES = 4096  # ample for an array's flags, shape, name and class
_MAX_NESTING = 50  # of cells and structs; SciPy's reader recurses in C, with no limit
_ROW = (1,)  # scipy.io.savemat writes a flat vector as a row


def read_matlab(path: Path) -> Variables:
    """Return the variables of a ``.mat`` file of any version."""
    data = read_bytes(path)
    if data[_HDF5_SIGNATURE] == b"\x89HDF":
        return read_hdf5(data)
    if 0 in data[:4]:  # only version 4 starts with a number, and not with text
        return {name: held(_plain(value), _ROW) for name, value in _load(data).items()}
    if data[_VERSION] not in (b"\x00\x01IM", b"\x01\x00MI"):
        hint = "; in Octave, save it with -v7" if data[:1] == b"#" or data[:4] == b"\x89HDF" else ""
        raise InputError(f"it is not a MATLAB file, or it is cut short{hint}")
    order = "<" if data[_VERSION].endswith(b"IM") else ">"
    stored = [
        _Stored(data[:_HEADER], order, kind, body)
        for kind, body in _elements(memoryview(data)[_HEADER:], order, padded=False)
    ]
    # The one array with no name is the subsystem, which holds the properties of all objects.
    subsystem = next((array for array in stored if not array.name), None)
    variables: Variables = {}
    for array in stored:
        variables |= array.variables(subsystem) if array.name else {}
    return variables


def _damaged(cause: object) -> InputError:
    return InputError(f"the file is damaged or cut short: {cause}")


def _load(data: bytes) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            table = scipy.io.loadmat(io.BytesIO(data), spmatrix=False)
    except Exception as error:  # SciPy raises a dozen kinds
        raise _damaged(str(error).partition(";")[0]) from None
    return {name: value for name, value in table.items() if not name.startswith("__")}


def _plain(value: Any) -> Any:
    """Return text as a list of strings, whether it is a character array or a cell array."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "UO":
        cells = [np.asarray(cell) for cell in value.flat]
        if all(cell.dtype.kind == "U" or not cell.size for cell in cells):
            return ["".join(cell.flat).rstrip() for cell in cells]
    return value


def _elements(
    data: memoryview, order: str, *, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each element."""
    at = 0
    while at < len(data):
        if len(data) - at < _TAG:
            raise _damaged("it ends inside a tag")
        kind, size = struct.unpack_from(order + "II", data, at)
        # A small element has its size in the upper half of its type, and up to 4 bytes in its tag.
        start, kind, size = (
            (at + 4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (at + _TAG, kind, size)
        )
        if start + size > len(data) or (start == at + 4 and (size > 4 or kind not in _DATA)):
            raise _damaged("an element is longer than the rest of the file")
        yield kind, data[start : start + size]
        at = start + size + (-(start + size - at) % _TAG if padded else 0)


def _array_header(parts: Iterator[tuple[int, memoryview]], order: str) -> tuple[int, Any, str]:
    """Return an array's flags, shape and name. An object's class takes the place of its shape."""
    try:
        (kind, word), (_, second), (_, third) = next(parts), next(parts), next(parts)
        flags = struct.unpack(order + "II", word)[0]
        if flags & _CLASS_MASK == _OPAQUE:
            return flags, bytes(next(parts)[1]).decode("latin-1"), bytes(second).decode("latin-1")
        shape = struct.unpack(f"{order}{len(second) // 4}i", second)
    except (StopIteration, struct.error):
        raise _damaged("an array has no header") from None
    if kind != _UINT32 or len(shape) < 2 or min(shape) < 0:
        raise _damaged("an array has an impossible header")
    return flags, shape, bytes(third).decode("latin-1")


def _check(body: memoryview, order: str, depth: int = 0) -> None:
    """Check that an array holds the elements that its header promises."""
    if not len(body):
        return
    parts = _elements(body, order)
    flags, shape, _ = _array_header(parts, order)
    rest, kind, imaginary = list(parts), flags & _CLASS_MASK, bool(flags & _COMPLEX_FLAG)
    count = 1 if kind == _OPAQUE else int(np.prod(shape, dtype=float))
    # `plain` elements of data come first, and then `nested` arrays. A struct's data are its class,
    # if it has one, the length of a field's name, and those names.
    if kind in (_STRUCT, _OBJECT):
        plain = 2 + (kind == _OBJECT)
        if len(rest) < plain or len(length := rest[plain - 2][1]) != 4:
            raise _damaged("a struct has no field names")
        fields = len(rest[plain - 1][1]) // max(struct.unpack(order + "i", length)[0], 1)
        # An array of structs with no fields could claim any size at no cost in the file.
        nested = count * fields if fields or count < 2 else -1
    elif kind in (_TEXT, _SPARSE, *_NUMBERS):
        # A sparse matrix has row indices and column starts before its values.
        plain, nested = (3 if kind == _SPARSE else 1) + (imaginary and kind != _TEXT), 0
    else:
        plain, nested = 0, count
    kinds = [kind for kind, _ in rest]
    whole = len(kinds) == plain + nested >= plain and _DATA.issuperset(kinds[:plain])
    if not whole or set(kinds[plain:]) - {_MATRIX} or depth > _MAX_NESTING:
        raise _damaged("an array does not hold what its header says")
    if kind == _TEXT and count > max(len(rest[0][1]), 1):
        raise _damaged("a text is shorter than its header says")
    for _, inner in rest[plain:]:
        _check(inner, order, depth + 1)


def _object_class(body: memoryview, order: str) -> str | None:
    """Return the name of an array's class, if it is an object."""
    if not len(body):
        return None
    parts = _elements(body, order)
    flags, shape, _ = _array_header(parts, order)
    if flags & _CLASS_MASK == _OBJECT:
        return bytes(next(parts, (0, b"class"))[1]).decode("latin-1")
    return shape if flags & _CLASS_MASK == _OPAQUE else None


class _Stored:
    """One variable of a version 5 file."""

    def __init__(self, header: bytes, order: str, kind: int, body: memoryview) -> None:
        if kind not in (_MATRIX, _COMPRESSED):
            raise _damaged("it holds something that is not a variable")
        self.header, self.order, self.body, self.packed = header, order, body, kind == _COMPRESSED
        self.flags, self.shape, self.name = _array_header(
            _elements(self._content(_ARRAY_HEADER_BYTES), order), order
        )

    def _content(self, most: int) -> memoryview:
        """Return the start of the array, or all of it if it fits."""
        if not self.packed:
            return self.body
        try:
            stream = zlib.decompressobj()
            data = stream.decompress(self.body, most)
        except zlib.error as error:
            raise _damaged(error) from None
        if len(data) < most and not stream.eof:
            raise _damaged("a compressed variable has no end")
        if len(data) < _TAG or struct.unpack_from(self.order + "I", data)[0] != _MATRIX:
            raise _damaged("it holds something that is not a variable")
        self.size = struct.unpack_from(self.order + "I", data, 4)[0]
        return memoryview(data)[_TAG:]

    @functools.cached_property
    def element(self) -> bytes:
        """The array with its tag, uncompressed and checked."""
        if self.packed and self.size > MAX_VARIABLE_BYTES:
            raise InputError(
                f"{self.name or 'the data of its objects'} is larger than the size limit of "
                f"{MAX_VARIABLE_BYTES // 2**20} MiB"
            )
        # Asking for more than the array's size makes zlib reach its checksum.
        body = self._content(self.size + _ARRAY_HEADER_BYTES) if self.packed else self.body
        _check(body, self.order)
        return struct.pack(self.order + "II", _MATRIX, len(body)) + body

    @functools.cached_property
    def value(self) -> Any:
        return _load(self.header + self.element).get(self.name)

    def _parts(self) -> list[memoryview]:
        """Return the contents of the array's elements, from its flags on."""
        return [part for _, part in _elements(memoryview(self.element)[_TAG:], self.order)]

    def _with_subsystem(self, subsystem: "_Stored | None") -> bytes:
        """Return a checked file that holds this variable and the properties of its objects."""
        if subsystem is None:
            raise _damaged("the data of its objects is missing")
        # The subsystem's bytes are themselves a file, whose header is as long as a tag.
        inner = subsystem._parts()[-1]
        if inner[:4] != self.header[_VERSION]:
            raise _damaged("the data of its objects has no header")
        kind, body = next(_elements(inner[_TAG:], self.order), (None, inner))
        if kind != _MATRIX:
            raise _damaged("the data of its objects is not an array")
        _check(body, self.order)
        header = bytearray(self.header)
        header[_SUBSYSTEM_OFFSET] = struct.pack(self.order + "Q", _HEADER + len(self.element))
        return b"".join([header, self.element, subsystem.element])

    def variables(self, subsystem: "_Stored | None") -> Variables:
        kind, name = self.flags & _CLASS_MASK, self.name
        content = functools.partial(self._with_subsystem, subsystem)
        if what := _object_class(self._content(_ARRAY_HEADER_BYTES), self.order):
            return {name: matlab_object(name, what, content)}
        if kind != _STRUCT or self.shape != (1, 1):
            numeric = kind == _SPARSE or kind in _NUMBERS
            return {
                name: Variable(self.shape if numeric else None, lambda: _plain(self.value), _ROW)
            }
        try:
            record = self.value
        except InputError as error:
            return {name: unreadable(str(error), may_hold_plant=True)}
        variables, fields = Variables(), record.dtype.names or ()
        # A struct's last elements are its fields, in order.
        for field, body in zip(fields, self._parts()[-len(fields) :], strict=False):
            whole, what = f"{name}.{field}", _object_class(body, self.order)
            variables[whole] = (
                matlab_object(whole, what, content)
                if what
                else held(_plain(record[field].item()), _ROW)
            )
        return variables
