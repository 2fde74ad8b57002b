"""Read MATLAB files of version 7.3, which are HDF5 with every array transposed."""

import contextlib
import functools
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ctrlopt.errors import InputError
from ctrlopt.files.objects import matlab_object
from ctrlopt.files.variables import MAX_VARIABLE_BYTES, Variable, Variables
from ctrlopt.problem.realization import MAX_SIDE


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # h5py raises a dozen kinds
        raise InputError(f"the file is damaged or cut short: {error}") from None


def read_hdf5(data: bytes) -> Variables:
    """Return the variables of a file's content."""
    import h5py  # few users need it, and it is slow to import

    @functools.cache
    def checked() -> bytes:
        """Return the file for mat-io, which may read any part of it."""
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        for name, link in links.items():
            if not isinstance(link, h5py.HardLink):
                raise InputError(f"{name} is a link, which is not followed")
            if isinstance(file[name], h5py.Dataset):
                _check_storage(file[name])
        return data

    def members(group: Any, prefix: str) -> Variables:
        found = {}
        for key in group:
            # Links and external storage would read other files than the one that was named.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            node, name = group[key], prefix + key
            kind = node.attrs.get("MATLAB_class", b"double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            if "MATLAB_object_decode" in node.attrs:
                found[name] = matlab_object(name, kind, checked)
            elif isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs:
                found[name] = _variable(node, kind)
            elif not prefix:
                found |= members(node, f"{name}.")
        return found

    with _reading():
        file = h5py.File(io.BytesIO(data), "r")
        return members(file, "")


def _check_storage(node: Any) -> None:
    if node.external or node.is_virtual:
        raise InputError(f"{node.name} is stored in another file")
    if (
        max(node.size, np.prod(node.chunks or 1, dtype=float)) * node.dtype.itemsize
        > MAX_VARIABLE_BYTES
    ):
        raise InputError(f"{node.name} is larger than the size limit")


def _numbers(node: Any) -> Any:
    _check_storage(node)
    array = np.asarray(node[()]).T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _text(node: Any) -> list[str]:
    if "MATLAB_empty" in node.attrs:
        return [""]
    rows = np.atleast_2d(_numbers(node)).astype("<u2")
    return [row.tobytes().decode("utf-16-le").rstrip() for row in rows]


def _variable(node: Any, kind: str) -> Variable:
    shape: tuple[int, ...] | None
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    elif "MATLAB_empty" in node.attrs:
        shape = (0, 0)
    else:
        shape = None if kind in ("char", "cell") else node.shape[::-1]

    @_reading()
    def read() -> Any:
        if "MATLAB_sparse" in node.attrs:
            if "data" not in node:
                return np.zeros(shape or ())
            data, rows, starts = (_numbers(node[part]).ravel() for part in ("data", "ir", "jc"))
            return scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape)
        if shape is not None:
            return np.zeros(shape) if 0 in shape else _numbers(node)
        if kind == "char":
            return _text(node)
        if node.size > MAX_SIDE:
            raise InputError(f"{node.name} is larger than the size limit")
        return ["".join(_text(node.file[link])) for link in _numbers(node).flat]

    return Variable(shape, read, (1,))
