"""Read NumPy archives, never with pickle."""

import io
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.files.documents import read_bytes
from ctrlopt.files.variables import MAX_VARIABLE_BYTES, Variable, Variables, unreadable


def read_npz(path: Path) -> Variables:
    """Return the arrays of a ``.npz`` file."""
    data = read_bytes(path)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        return {
            member.filename.removesuffix(".npy"): _variable(archive, member)
            for member in archive.infolist()
        }
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds
        raise InputError(
            f"it is not an .npz file, or it is damaged or cut short: {error}"
        ) from None


def _variable(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    name, formats = member.filename.removesuffix(".npy"), np.lib.format
    with archive.open(member) as file:
        if name == member.filename:
            return unreadable(f"{name} is not an array")
        old = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            file
        )
    if dtype.hasobject:
        return unreadable(
            f"{name} is a pickled object, which could run code and is never read; save it as a "
            "plain array, such as M.toarray() for a sparse matrix"
        )

    def read() -> Any:
        if max(math.prod(shape) * dtype.itemsize, member.file_size) > MAX_VARIABLE_BYTES:
            raise InputError(f"{name} is larger than the size limit")
        try:
            # Reading to the end is what makes zipfile compare its checksum.
            array = formats.read_array(io.BytesIO(archive.read(member)), allow_pickle=False)
            return array.astype(str).ravel().tolist() if dtype.kind in "US" else array
        except Exception as error:
            raise InputError(f"{name} is damaged or cut short: {error}") from None

    return Variable(shape if dtype.kind in "biufc" else None, read)
