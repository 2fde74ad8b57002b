"""Block-circulant matrices, held as their symbols.

Block (i, j) of such a matrix is row[(j − i) mod n]. Its symbol is the unnormalised DFT of that first
row. A real matrix needs only the wavenumbers 0 to n // 2, so a symbol here has the shape
(n // 2 + 1, rows, columns).
"""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import EPS, Array, as_array

Symbol = NDArray[Any]  # real if the matrix looks the same in both directions along the ring

_ROUNDING = 1e-10  # of the largest entry: the error that a user's computed matrix may have
_FFT_ROUNDING = 1e-14  # of the largest entry: the error of a transform, or of a mirrored formula


def expand(row: Array) -> Array:
    """Return the matrix with this first row, of numbers or of blocks."""
    blocks = row.reshape(len(row), 1, 1) if row.ndim == 1 else row
    (n, rows, columns), nodes = blocks.shape, np.arange(len(row))
    return np.asarray(
        blocks[nodes - nodes[:, None]].transpose(0, 2, 1, 3).reshape(n * rows, n * columns)
    )


def first_row(name: str, M: Array, n: int) -> Array:
    """Return the first row of blocks of a matrix, after a check that it is block circulant."""
    if M.shape[0] % n or M.shape[1] % n:
        raise InputError(f"{name} has shape {M.shape}, which does not split into {n} nodes")
    row = M[: len(M) // n].reshape(len(M) // n, n, -1).transpose(1, 0, 2)
    difference = np.abs(M - (circulant := expand(row)))
    if difference.max() > _ROUNDING * np.abs(M).max():
        i, j = np.unravel_index(difference.argmax(), M.shape)
        raise InputError(
            f"{name} is not circulant over {n} nodes: {name}[{i}, {j}] is {M[i, j]:g}, but the first "
            f"node's rows make it {circulant[i, j]:g}. If a node has several states, order them node "
            "by node and pass nodes=; for any other plant use sparse_lqr"
        )
    return row


def row_symbol(row: Array) -> Symbol:
    """Return the symbol of a first row of blocks."""
    symbol, mirrored = np.fft.rfft(row, axis=0), np.roll(row[::-1], 1, axis=0)
    # A row such as (−0.9, 0.3, 0.3, 0.3) sums to zero, and its rounding error must not stabilize it.
    noise = 2 * EPS * np.abs(row).sum(axis=0)
    for part in symbol.real, symbol.imag:
        part[np.abs(part) <= noise] = 0.0
    even = (np.abs(row - mirrored) <= _FFT_ROUNDING * np.abs(row).max(axis=0)).all()
    return symbol.real if even else symbol


def local_symbol(name: str, value: Array, n: int, size: int) -> Symbol:
    """Return the symbol of one block at every node. A scalar or a vector gives a diagonal block."""
    if value.shape in ((), (size,)):
        value = np.diag(np.broadcast_to(value, size))
    if value.ndim != 2:
        raise InputError(
            f"{name} must be a scalar, one node's block, or {n} numbers or blocks for the {n} nodes; "
            f"got shape {value.shape}"
        )
    return np.array(np.broadcast_to(value, (n // 2 + 1, *value.shape)))


def read_matrix(name: str, value: Any, n: int, size: int | None) -> Symbol:
    """Return the symbol of a first row, a whole matrix, or a node's block with `size` rows."""
    array = as_array(name, value)
    if array.shape == (n,) and size in (None, 1):
        array = array[:, None, None]
    elif array.ndim == 2 and (size is None or len(array) == n * size):
        array = first_row(name, array, n)
    if array.ndim == 3 and len(array) == n:
        return row_symbol(array)
    return local_symbol(name, array, n, size or 0)


def as_complex(name: str, value: Any) -> Symbol:
    """Return a new array of finite numbers, which may be complex."""
    with contextlib.suppress(ValueError):
        if np.iscomplexobj(value):
            return as_array(name, np.real(value)) + 1j * as_array(name, np.imag(value))
    return as_array(name, value)


def read_symbol(name: str, value: Any, n: int, size: int | None) -> Symbol:
    """Return the kept half of a symbol that is given at all n wavenumbers, or of a node's block."""
    array = as_complex(name, value)
    if array.shape == (n,) and size in (None, 1):
        array = array[:, None, None]
    if array.ndim != 3 or len(array) != n:
        return local_symbol(name, as_array(name, value), n, size or 0)
    mirrored = np.roll(array[::-1], 1, axis=0).conj()
    tolerance = _ROUNDING * np.abs(array) + _FFT_ROUNDING * np.abs(array).max(axis=0)
    if (wrong := (np.abs(array - mirrored) > tolerance).any(axis=(1, 2))).any():
        k = int(wrong.argmax())
        raise InputError(
            f"{name} is not the symbol of a real matrix: entry {k} must be the conjugate of entry "
            f"{-k % n}. Order the wavenumbers as numpy.fft.fftfreq does; for an even n, the entry "
            "n/2 is real"
        )
    half = ((array + mirrored) / 2)[: n // 2 + 1]
    return np.asarray(
        half if (np.abs(half.imag) > _FFT_ROUNDING * np.abs(half)).any() else half.real
    )


def checked_weight(name: str, symbol: Symbol, *, definite: bool) -> Symbol:
    """Return a weight's symbol, after a check that the matrix is symmetric and not indefinite."""
    adjoint, size = symbol.conj().swapaxes(1, 2), np.abs(symbol).max()
    if np.abs(symbol - adjoint).max() > _ROUNDING * size:
        raise InputError(f"{name} must be symmetric; a first row needs row[j] = row[-j].T")
    symbol = (symbol + adjoint) / 2
    least = np.linalg.eigvalsh(symbol)[:, 0]
    if least.min() <= _FFT_ROUNDING * size if definite else least.min() < -_ROUNDING * size:
        raise InputError(
            f"{name} must be positive {'' if definite else 'semi'}definite, but has the eigenvalue "
            f"{least.min():.3g} at wavenumber {least.argmin()}"
        )
    return np.asarray(symbol if symbol.imag.any() else symbol.real)
