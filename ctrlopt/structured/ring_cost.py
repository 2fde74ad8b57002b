"""The squared H2 norm on a ring, which is a sum over wavenumbers."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.smooth import SmoothTerm
from ctrlopt.structured.barrier import CLEARANCE, MARGIN, SHARE
from ctrlopt.structured.circulant import Symbol
from ctrlopt.structured.fourier import Fourier
from ctrlopt.structured.stabilizing import riccati_gain

_GAIN_ROUNDING = 1e-15  # of a gain's largest symbol: the error of its first row after an FFT
_POLE_ROUNDING = 1e-13  # of a block's fastest pole: the error of its other poles
TINY = 1e-300  # added to a curvature that may be zero, before a division by it


class Symbols(NamedTuple):
    """A ring's matrices."""

    A: Symbol
    B: Symbol
    B1: Symbol
    Q: Symbol
    R: Symbol


def adjoint(M: Symbol) -> Symbol:
    """Return the conjugate transpose of each block."""
    return M.conj().swapaxes(-1, -2)


def centralized_symbol(ring: Symbols) -> Symbol:
    """Return the symbol of the best gain with no pattern: a Riccati equation at each wavenumber."""
    A, B, _, Q, R = ring
    if B[0].size == 1:
        a, reach, q = A.real, np.abs(B) ** 2 / R.real, np.maximum(Q.real, 0.0)
        root = np.sqrt(a * a + reach * q)
        with np.errstate(all="ignore"):
            # Two forms of one root: the first has no cancellation for a < 0, the second for a ≥ 0.
            K = B.conj() / R.real * np.where(a < 0, q / (root - a), (root + a) / reach)
    else:
        K = np.array([riccati_gain(*blocks, False) for blocks in zip(A, B, Q, R, strict=True)])
    if not (stable := _decay(A - B @ K) > _rounding(B, K)).all():
        k = int(stable.argmin())
        raise InputError(
            f"at wavenumber {k} there is no stabilizing optimal gain: the ring is not stabilizable "
            "there, or Q does not weigh a mode on the imaginary axis; in that case add a small "
            "multiple of I to Q"
        )
    if not _Loops(ring, K, A - B @ K).costs.max() > 0:
        raise InputError(
            "the centralized cost is zero: Q weighs nothing that the disturbance moves"
        )
    return np.asarray(K)


def _rounding(B: Symbol, K: Symbol) -> Array:
    """Return how far the rounding error of a gain's first row may move each wavenumber's poles."""
    reach = np.abs(B) * np.abs(np.nan_to_num(K, posinf=0, neginf=0)).max(axis=0).T
    return np.asarray(_GAIN_ROUNDING * reach.sum(axis=(1, 2)))


def _decay(F: Symbol) -> Array:
    """Return how far each block's poles are on the stable side, less their rounding error."""
    finite: Any = np.isfinite(F).all(axis=(1, 2))
    poles = F[:, 0] if F.shape[1] == 1 else np.linalg.eigvals(np.where(finite[:, None, None], F, 0))
    return np.where(
        finite, -poles.real.max(axis=1) - _POLE_ROUNDING * np.abs(poles).max(axis=1), -np.inf
    )


class _Loops:
    """The stable closed loops of all wavenumbers. The names are those of `h2`."""

    def __init__(self, ring: Symbols, K: Symbol, F: Symbol) -> None:
        count, size = len(F), F.shape[1]
        identity = np.eye(size)
        # X ↦ FX + XF*, on X read row by row. Its adjoint gives the other Lyapunov equation.
        operator = np.einsum("kij,ab->kiajb", F, identity) + np.einsum(
            "ij,kab->kiajb", identity, F.conj()
        )
        self.ring, self._inverse = ring, -np.linalg.inv(operator.reshape(count, size**2, size**2))
        weight = ring.Q + adjoint(K) @ ring.R @ K
        self.P = (adjoint(self._inverse) @ weight.reshape(count, -1, 1)).reshape(F.shape)
        self.L = self._covariance(ring.B1 @ adjoint(ring.B1))
        self.E = ring.R @ K - adjoint(ring.B) @ self.P
        self.costs = np.einsum("kij,kji->k", weight, self.L).real

    def _covariance(self, C: Symbol) -> Symbol:
        return np.asarray(self._inverse @ C.reshape(*C.shape[:-2], -1, 1)).reshape(C.shape)

    def gradients(self) -> Symbol:
        return np.asarray(2 * self.E @ self.L)

    def hessians(self, T: Fourier) -> Array:
        units: Symbol = np.eye(T.width) if T.even else np.kron([[1], [1j]], np.eye(T.width))
        D = units.reshape(len(units), 1, *self.E.shape[1:])
        push = self.ring.B @ D @ self.L
        # Half of the Hessian's product with D. The transpose adds the term with P's change.
        half = self.ring.R @ D @ self.L - 2 * self.E @ self._covariance(push + adjoint(push))
        M = T.parts(half.reshape(len(D), len(self.E), -1)).swapaxes(0, 1)
        return np.asarray(M + M.swapaxes(1, 2))


class _ScalarLoops:
    """The same in closed form, for nodes with one state and one input."""

    def __init__(self, ring: Symbols, K: Symbol, F: Symbol) -> None:
        self.b, self.r, self.decay = ring.B[:, 0], ring.R[:, 0].real, -2 * F[:, 0].real
        P = (ring.Q[:, 0].real + self.r * np.abs(K[:, 0]) ** 2) / self.decay
        noise = (np.abs(ring.B1) ** 2).sum(axis=2)
        self.L, self.E = noise / self.decay, self.r * K[:, 0] - self.b.conj() * P
        self.costs = (P * noise)[:, 0]

    def gradients(self) -> Symbol:
        return np.asarray(2 * self.E * self.L)

    def hessians(self, T: Fourier) -> Array:
        cross = T.parts(self.E)[:, :, None] * T.parts(self.b.conj() / self.decay)[:, None, :]
        plain = self.r[:, :, None] * np.eye(cross.shape[1])
        return np.asarray(2 * self.L[:, :, None] * (plain - 2 * (cross + cross.swapaxes(1, 2))))


class RingCost(SmoothTerm):
    """The cost as a function of the coordinates x of `Fourier`. It is inf unless the loop is stable.

    With one state at each node it is convex. Otherwise it need not be, and `hessian` is
    convexified.

    Attributes
    ----------
    inside : array
        The x of the centralized gain.
    margin : float
        A closed loop counts as stable if its poles are at least this far inside the boundary.
    """

    def __init__(self, ring: Symbols, T: Fourier, inside: Array) -> None:
        self.ring, self.T, self.inside, self.size = ring, T, inside, len(inside)
        self._scalar = T.width == 1
        self._last: tuple[bytes, Any] = b"", None
        self.margin = MARGIN * self._slowest(self._closed(inside)[1])

    def _closed(self, x: Array) -> tuple[Symbol, Symbol]:
        """Return the symbols of the gain and of the closed loop."""
        A, B = self.ring.A, self.ring.B
        K = self.T.symbol(x).reshape(B.swapaxes(1, 2).shape)
        return K, A - (B * K if self._scalar else B @ K)

    def _slowest(self, F: Symbol) -> float:
        return float(-F.real.max() if self._scalar else _decay(F).min())

    def clear(self, x: Array) -> bool:
        """Return whether the poles are well away from the margin."""
        return self._slowest(self._closed(x)[1]) > CLEARANCE * self.margin

    @cached_property
    def with_barrier(self) -> "RingCost":
        """The cost with a little noise and weight on every state, as in `barrier`."""
        ring, (K, F) = self.ring, self._closed(self.inside)
        count, states = F.shape[:2]
        each = SHARE * self.value(self.inside) / states

        def spread(M: Symbol) -> Array:
            """Return the diagonal whose product with M adds `each` for each state."""
            totals = self.T.counts @ np.einsum("kii->ki", M).real
            return np.diag(each / np.where(totals > 0, totals, totals.max()))

        noise = np.broadcast_to(np.sqrt(spread(_Loops(ring, K, F).P)), (count, states, states))
        noisy = ring._replace(B1=np.concatenate([ring.B1, noise], axis=2))
        return RingCost(
            noisy._replace(Q=ring.Q + spread(_Loops(noisy, K, F).L)), self.T, self.inside
        )

    def _loops(self, x: Array) -> _Loops | _ScalarLoops | None:
        key, loops = x.tobytes(), self._last[1]
        if key != self._last[0]:
            (K, F), kind = self._closed(x), _ScalarLoops if self._scalar else _Loops
            loops = kind(self.ring, K, F) if self._slowest(F) > self.margin else None
            self._last = key, loops
        return loops  # type: ignore[no-any-return]

    def value(self, x: Array) -> float:
        loops = self._loops(x)
        return np.inf if loops is None else float(self.T.counts @ loops.costs)

    def gradient(self, x: Array) -> Array:
        if (loops := self._loops(x)) is None:
            return np.full(self.size, np.nan)
        return self.T.n * self.T.coordinates(loops.gradients())

    def blocks(self, x: Array) -> Array:
        """Return the Hessian's block for each wavenumber."""
        T, loops = self.T, self._loops(x)
        if loops is None:
            raise np.linalg.LinAlgError("the closed loop is not stable")
        H = T.n * loops.hessians(T)
        if not T.even:
            H = np.where(T.pairs, H, H[:, :1, :1] * np.eye(H.shape[1]))
        return H

    def convexified(self, H: Array) -> Array:
        """Return the blocks with negative curvature turned positive; H itself if it has none."""
        if self._scalar:
            return H
        # Eigenvalues are taken with a unit diagonal, so that the states' units do not matter.
        root = np.sqrt(np.abs(np.einsum("kii->ki", H)) + TINY)
        scale = root[:, :, None] * root[:, None, :]
        values, vectors = np.linalg.eigh(H / scale)
        if values.min() > 0:
            return H
        return np.asarray(scale * (vectors * np.abs(values)[:, None, :] @ adjoint(vectors)))

    def hessian(self, x: Array) -> Matrix:
        return self.T.block_diagonal(self.convexified(self.blocks(x)))

    def _find_curvature(self) -> tuple[None, None]:
        return None, None
