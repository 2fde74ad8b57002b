"""The map from a gain's symbol to its first row, as a real orthogonal operator."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.problem.matrices import Matrix, Orthogonal
from ctrlopt.structured.circulant import Symbol

_RIDGES = (1e-14, 1e-11, 1e-8)  # of the diagonal, tried in turn, from the FFT's rounding error up


class Fourier(Orthogonal):
    """z = Tx, for a gain with `width` entries at each of n nodes.

    x holds the real parts of the symbol and, unless the gain is `even`, the imaginary parts, in
    one block for each wavenumber. z holds the first row: all of it, or offsets 0 to n // 2 if the
    gain is even. Both are scaled to have the norm of the whole first row.

    Attributes
    ----------
    x_scale, z_scale : array
        For each wavenumber and each offset: the factor from the symbol to x and from the row to z.
    """

    def __init__(self, n: int, width: int, even: bool) -> None:
        self.n, self.width, self.even = n, width, even
        k = np.arange(n // 2 + 1)
        # How often each wavenumber occurs on the ring.
        self.counts = np.where((k == 0) | (2 * k == n), 1.0, 2.0)
        self.x_scale = np.sqrt(self.counts / n)
        self.z_scale = np.sqrt(self.counts) if even else np.ones(n)
        # Wavenumbers 0 and n/2 have no imaginary part.
        self.exists = np.ones((len(k), width if even else 2 * width), bool)
        self.exists[self.counts == 1, width:] = False
        self.pairs = self.exists[:, :, None] & self.exists[:, None, :]
        index = (np.cumsum(self.exists) - 1).reshape(self.exists.shape)
        self._columns = np.broadcast_to(index[:, None, :], self.pairs.shape)[self.pairs]
        self._starts = np.r_[0, np.cumsum(self.pairs.sum(axis=2)[self.exists])]
        self._rows = np.repeat(np.arange(len(self._starts) - 1), np.diff(self._starts))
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

    def forward(self, x: Array) -> Array:
        """Return Tx."""
        row = np.fft.irfft(self.symbol(x), self.n, axis=0)
        return np.asarray(row[: len(self.z_scale)] * self.z_scale[:, None]).ravel()

    def backward(self, z: Array) -> Array:
        """Return T'z."""
        return self.coordinates(np.fft.rfft(self.row(z), axis=0))

    _matvec, _rmatvec = forward, backward

    def submatrix(self, blocks: Array, entries: IntArray) -> Array:
        """Return some rows, and the same columns, of T·blockdiag(blocks)·T'.

        It is a Toeplitz plus a Hankel matrix, so two FFTs compliance all its entries.
        """
        n, p = self.n, self.width
        if self.even:
            toeplitz = hankel = np.fft.irfft(blocks / 2, n, axis=0)
        else:
            M = blocks * self.pairs
            rr, ri, ir, ii = M[:, :p, :p], M[:, :p, p:], M[:, p:, :p], M[:, p:, p:]
            toeplitz = np.fft.irfft(rr + ii + 1j * (ir - ri), n, axis=0) / 2
            hankel = np.fft.irfft(rr - ii + 1j * (ir + ri), n, axis=0) / 2
        node, entry = np.divmod(entries, p)
        down, across = node * p * p + entry * p, node * p * p
        matrix: Any = toeplitz.take(down[:, None] - (across - entry), mode="wrap")
        matrix += hankel.take(down[:, None] + (across + entry), mode="wrap")
        scale = self.z_scale[node]
        matrix *= scale[:, None] * scale
        return np.asarray(matrix)

    def block_diagonal(self, blocks: Array) -> Matrix:
        """Return the sparse matrix that acts on x with one block for each wavenumber."""
        return scipy.sparse.csr_array((blocks[self.pairs], self._columns, self._starts), self.shape)

    def newton_step(
        self, H: Matrix, shift: Array, active: Any, compliance: Array, a: Array, target: Array
    ) -> tuple[Array, Array]:
        """H is as from `block_diagonal`. The `compliance` is the same at every node."""
        identity = np.eye(self.exists.shape[1])
        M = np.array(np.broadcast_to(identity, self.pairs.shape))
        M[self.pairs] = H.data if H.nnz == len(self._rows) else H[self._rows, self._columns]
        M += self.blocks(shift)[:, :, None] * identity
        # In terms of v = dx − compliance·T'dy, the active rows are exact equations.
        slack = np.resize(compliance[: self.width], len(identity))
        damping = _inverse(identity + M * slack)
        v, dy = self.reduced_step(damping @ M, active, self.times(damping, a), target)
        return v + self.backward(compliance * dy), dy

    def times(self, blocks: Array, x: Array) -> Array:
        """Return the product of a block diagonal matrix with x."""
        if blocks.shape[1] == 1:
            return blocks.ravel() * x
        return self.flat((blocks @ self.blocks(x)[:, :, None])[:, :, 0])

    def reduced_step(self, H: Array, active: Any, a: Array, target: Array) -> tuple[Array, Array]:
        """Solve H dx + T'dy = a, where `target` is T dx on the active rows and dy on the others.

        H is given by its blocks. Only one matrix is factored: THT' on the free rows or TH⁻¹T' on the
        active ones, whichever is smaller.
        """
        if 2 * np.count_nonzero(active) < len(active):
            inverse, unknown = _inverse(H), np.flatnonzero(active)
            dy = np.where(active, 0.0, target)
            left = self.forward(self.times(inverse, a - self.backward(dy))) - target
            dy[unknown] = _solve(self.submatrix(inverse, unknown), left[unknown])
            return self.times(inverse, a - self.backward(dy)), dy
        return self.free_step(H, active, a, target)

    def free_step(self, H: Array, active: Any, a: Array, target: Array) -> tuple[Array, Array]:
        """`reduced_step` on the free rows, for which H need only be positive definite there."""
        dz, unknown = np.where(active, target, 0.0), np.flatnonzero(~active)
        left = self.forward(a - self.times(H, self.backward(dz))) - target
        dz[unknown] = _solve(self.submatrix(H, unknown), left[unknown])
        dx = self.backward(dz)
        return dx, self.forward(a - self.times(H, dx))


def _inverse(blocks: Array) -> Array:
    return np.asarray(1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks))


def _solve(M: Array, b: Array) -> Array:
    """Solve with a matrix that is positive definite but for the FFT's rounding error."""
    if not len(M):
        return b
    diagonal = M.diagonal().copy()
    for ridge in _RIDGES:
        _, x, fault = scipy.linalg.lapack.dposv(M.T, b)
        if not fault:
            return np.asarray(x)
        np.fill_diagonal(M, diagonal * (1 + ridge))
    raise np.linalg.LinAlgError("the Newton system is singular")
