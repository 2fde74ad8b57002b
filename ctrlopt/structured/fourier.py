"""The map from a gain's symbol to its first row, as a real orthogonal operator."""

from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.structured.circulant import Symbol


class Fourier(LinearOperator):  # type: ignore[misc]
    """z = Tx, for a gain with `width` entries at each of n nodes.

    x holds the real parts of the symbol and, unless the gain is `even`, the imaginary parts, in
    one block for each wavenumber. z holds the first row: all of it, or offsets 0 to n // 2 if the
    gain is even. Both are scaled to have the norm of the whole first row.

    Attributes
    ----------
    x_scale, z_scale : array
        For each wavenumber and each offset: the factor from the symbol to x and from the row to z.
    """

    orthogonal = True

    def __init__(self, n: int, width: int, even: bool) -> None:
        self.n, self.width, self.even = n, width, even
        k = np.arange(n // 2 + 1)
        self.counts = np.where((k == 0) | (2 * k == n), 1.0, 2.0)  # how often each occurs on the ring
        self.x_scale = np.sqrt(self.counts / n)
        self.z_scale = np.sqrt(self.counts) if even else np.ones(n)
        # Wavenumbers 0 and n/2 have no imaginary part.
        self.exists = np.ones((len(k), width if even else 2 * width), bool)
        self.exists[self.counts == 1, width:] = False
        super().__init__(float, (len(self.z_scale) * width,) * 2)

    def blocks(self, x: Array) -> Array:
        """Return x with one row for each wavenumber."""
        if self.even:
            return x.reshape(self.exists.shape)
        blocks = np.zeros(self.exists.shape)
        blocks[self.exists] = x.ravel()
        return blocks

    def flat(self, blocks: Array) -> Array:
        """Undo `blocks`."""
        return blocks.ravel() if self.even else blocks[self.exists]

    def symbol(self, x: Array) -> Symbol:
        """Return the symbol, with one row for each wavenumber."""
        parts = self.blocks(x) / self.x_scale[:, None]
        return parts if self.even else parts[:, : self.width] + 1j * parts[:, self.width :]

    def parts(self, symbol: Symbol) -> Array:
        """Return real and imaginary parts side by side, as `blocks` has them."""
        return symbol.real if self.even else np.concatenate([symbol.real, symbol.imag], axis=-1)

    def coordinates(self, symbol: Symbol) -> Array:
        """Undo `symbol`."""
        return self.flat(self.parts(symbol.reshape(len(symbol), -1)) * self.x_scale[:, None])

    def row(self, z: Array) -> Array:
        """Return the whole first row, with shape (n, width)."""
        row = z.reshape(-1, self.width) / self.z_scale[:, None]
        return np.concatenate([row, row[(self.n - 1) // 2 : 0 : -1]]) if self.even else row

    def _matvec(self, x: Array) -> Array:
        row = scipy.fft.irfft(self.symbol(x), self.n, axis=0)
        return np.asarray(row[: len(self.z_scale)] * self.z_scale[:, None]).ravel()

    def _rmatvec(self, z: Array) -> Array:
        return self.coordinates(scipy.fft.rfft(self.row(z), axis=0))

    def submatrix(self, blocks: Array, entries: IntArray) -> Array:
        """Return some rows, and the same columns, of T·blockdiag(blocks)·T'.

        It is a Toeplitz plus a Hankel matrix, so two FFTs give all its entries.
        """
        n, p = self.n, self.width
        if self.even:
            toeplitz = hankel = scipy.fft.irfft(blocks / 2, n, axis=0)
        else:
            M = blocks * (self.exists[:, :, None] & self.exists[:, None, :])
            rr, ri, ir, ii = M[:, :p, :p], M[:, :p, p:], M[:, p:, :p], M[:, p:, p:]
            toeplitz = scipy.fft.irfft(rr + ii + 1j * (ir - ri), n, axis=0) / 2
            hankel = scipy.fft.irfft(rr - ii + 1j * (ir + ri), n, axis=0) / 2
        node, entry = np.divmod(entries, p)
        down, across = node * p * p + entry * p, node * p * p
        matrix: Any = toeplitz.take(down[:, None] - (across - entry), mode="wrap")
        matrix += hankel.take(down[:, None] + (across + entry), mode="wrap")
        scale = self.z_scale[node]
        matrix *= scale[:, None] * scale
        return np.asarray(matrix)
