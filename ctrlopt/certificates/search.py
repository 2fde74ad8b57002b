"""Find the best rate for which an LMI is feasible, and then the least constant.

The search is over the *decay*: 1 − rate for an iteration, and the rate for a flow. Near the best
rate the solutions are nearly singular, and a fixed scaling would lose digits. So each solve works
in coordinates in which the last solution found makes every block the identity.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ctrlopt.certificates.lmi import LMI
from ctrlopt.certificates.sdp import solve_sdp
from ctrlopt.problem.arrays import Array

_LARGEST = 1e3  # of the blocks' mean eigenvalue, with the multipliers' at one
_HOPELESS = 1e12  # a squared constant that no tightening would make useful
_SMALL = 1e-6
_UNDECIDED = 1e-8  # a margin so small may be an effect of the scaling


class Proof(NamedTuple):
    """Numbers that `verification.verify` may accept."""

    rate: float
    constant: float
    P: tuple[Array, ...]
    multipliers: Array


class Search:
    """The solutions found so far for one LMI, in order of increasing decay."""

    def __init__(self, lmi: LMI) -> None:
        self.lmi, self.discrete = lmi, lmi.structure.discrete
        self.whitening = [np.diag(block.scale) for block in lmi.blocks]
        self.found: list[tuple[float, Array]] = []

    def rate(self, decay: float) -> float:
        """Convert a decay to a rate, or back."""
        return 1 - decay if self.discrete else decay

    def _blocks(self, decay: float) -> list[Array]:
        delta = decay * (2 - decay) if self.discrete else 2 * decay
        return [block.fixed + delta * block.slope for block in self.lmi.blocks]

    def attempt(self, decay: float, *, last_chance: bool = False) -> tuple[bool, float]:
        """Return whether a solution was found at this decay, and an estimate of the best decay."""
        decay, whitening = self.rate(self.rate(decay)), self.whitening
        blocks = self._blocks(decay)
        # Under a poor scaling a solution may lie far out, where its pull on the margin is faint.
        radius, faint = (1e3 * _LARGEST, 1e-3) if last_chance else (1.0, 0.05)
        for _ in range(6):
            F = _join(whitening, blocks)
            x, Z, cramped = _widest_margin(F, self.lmi.free, radius)
            values = [
                W @ np.tensordot(x, block, 1) @ W.T
                for W, block in zip(whitening, blocks, strict=True)
            ]
            margin = min(np.linalg.eigvalsh(value)[0] for value in values)
            pull = np.vdot(
                Z, np.tensordot(x, _join(whitening, [b.slope for b in self.lmi.blocks]), 1)
            )
            pull *= 2 * (1 - decay if self.discrete else 1)
            estimate = decay - margin / pull if pull < 0 else np.nan
            if (margin < -_UNDECIDED and cramped < -faint * margin) or not np.isfinite(margin):
                break
            shift = 0.0 if margin > 1e-12 else 2 * abs(margin) + 1e-11
            try:
                whitening = [
                    _whiten(V + shift * np.eye(len(V))) @ W
                    for W, V in zip(whitening, values, strict=True)
                ]
            except np.linalg.LinAlgError:
                break
            if shift == 0:
                # Newton's method on the decay does best if the scaling seldom changes.
                if margin < _SMALL or not self.found:
                    self.whitening = whitening
                self.found.append((decay, x))
                return True, float(estimate)
        return False, float(estimate)

    def tolerance(self, decay: float) -> float:
        """Return how near to the best decay the search goes."""
        return min(5e-7, 1e-4 * decay) + 2e-16 if self.discrete else 1e-6 * decay

    def pursue(self, ceiling: float, rate: float | None, *, climb: bool) -> bool:
        """Return whether this rate is reached, or with None a decay just below the ceiling.

        If not, and with `climb`, `found` ends with the best decay that is.
        """
        goal = ceiling - self.tolerance(ceiling) if rate is None else self.rate(float(rate))
        if not 0 < goal < ceiling:
            return False
        feasible, estimate = self.attempt(goal)
        if feasible or not climb:
            return feasible
        self.climb(ceiling, estimate)
        if rate is None or not self.found or self.found[-1][0] < goal:
            return False
        self.found = [(goal, self.found[-1][1])]
        return True

    def climb(self, ceiling: float, estimate: float) -> None:
        """Search up to a decay that cannot be exceeded, by Newton's method within a bracket."""
        first = 1.5 * estimate - 0.5 * ceiling if ceiling / 2 < estimate < ceiling else 0.0
        starts = [first] if first > ceiling / 2 else []
        starts += [
            start for start in (ceiling / 2, 1e-6 * ceiling) if self.rate(self.rate(start)) > 0
        ]
        high = ceiling
        for low in starts:
            feasible, estimate = self.attempt(low, last_chance=low == starts[-1])
            if feasible:
                break
            # A failure without an estimate comes from the first scaling, and bounds nothing.
            high = high if np.isnan(estimate) else low
        else:
            return
        widths = [np.inf] * 3
        while high - low > 1.01 * (tolerance := self.tolerance(high)) and len(widths) < 60:
            if feasible and estimate - low < tolerance:
                break
            # Aim a little short of the estimate, so that the last trial succeeds.
            trial = min(max(estimate - 0.5 * tolerance, low + tolerance), high - tolerance)
            stalled = high - low > 0.5 * widths[-3] and not (
                feasible and estimate - low < 0.3 * widths[-1]
            )
            if (
                not low < trial < high
                or estimate < low - tolerance
                or stalled
                or (estimate > high and high < ceiling)
            ):
                trial = (low + high) / 2
            widths.append(high - low)
            feasible, estimate = self.attempt(trial)
            low, high = (trial, high) if feasible else (low, trial)

    def proofs(self, tighten: bool) -> Iterator[Proof]:
        """Yield candidates for the exact check, the best first."""
        for decay, x in self._solutions():
            for candidate in [*(self._tightened(decay, x) if tighten else []), x]:
                least, most = self._extremes(candidate)
                for play in (1 + 1e-7, 1.05) if least > 0 and most < np.inf else ():
                    scaled = candidate * (play / least)
                    P = tuple(np.tensordot(scaled, P, 1) for P in self.lmi.P)
                    constant = float(play * np.sqrt(most / least))
                    yield Proof(
                        self.rate(decay), constant, P, np.tensordot(scaled, self.lmi.multipliers, 1)
                    )

    def _solutions(self) -> Iterator[tuple[float, Array]]:
        """Yield the best solution, then ones with more room, in case rounding spoils it."""
        if not (earlier := self.found[::-1]):
            return
        yield earlier[0]
        # Solutions inherit their scaling's condition, so approach the best decay afresh.
        self.whitening, self.found = [np.diag(block.scale) for block in self.lmi.blocks], []
        for room in (3e3, 300.0, 60.0, 20.0, 5.0):
            self.attempt(earlier[0][0] - room * self.tolerance(earlier[0][0]))
        yield from sorted(self.found + earlier[1:], key=lambda solution: -solution[0])

    def _ends(self) -> Iterator[tuple[Array, Array]]:
        """Yield each end's P, for each variable, and its W."""
        for case, P in zip(self.lmi.cases, self.lmi.P, strict=True):
            yield from zip(P.swapaxes(0, 1), case.norm.astype(float), strict=True)

    def _extremes(self, x: Array) -> tuple[float, float]:
        """Return the greatest c₁ and the least c₂ with c₁W ⪯ P, and P ⪯ c₂W on the true states."""
        least, most = np.inf, 0.0
        for P, norm in self._ends():
            matrix, true, root = np.tensordot(x, P, 1), len(norm), np.sqrt(norm)
            try:
                inverse_root = _whiten(matrix)[:, :true] * root
            except np.linalg.LinAlgError:
                return 0.0, np.inf
            least = min(least, np.linalg.norm(inverse_root, 2) ** -2)
            most = max(most, np.linalg.eigvalsh(matrix[:true, :true] / np.outer(root, root))[-1])
        return float(least), float(most)

    def _tightened(self, decay: float, x: Array) -> list[Array]:
        """Return solutions with nearly the least constant, if that is worth another solve."""
        least, most = self._extremes(x)
        if not 0 < 1.2 * least < most < _HOPELESS * least:
            return []
        start = np.r_[2 * x / least, 4 * most / least]
        linear = [np.concatenate([block, 0 * block[:1]]) for block in self._blocks(decay)]
        constants = [0 * block[0] for block in linear]
        for P, norm in self._ends():
            true, n = len(norm), P.shape[1]
            linear += [
                np.concatenate([P, 0 * P[:1]]),
                np.concatenate([-P[:, :true, :true], [np.diag(norm)]]),
            ]
            constants += [-np.diag(np.pad(norm, (0, n - true))), np.zeros((true, true))]
        try:
            whitening = [
                _whiten(F0 + np.tensordot(start, F, 1))
                for F0, F in zip(constants, linear, strict=True)
            ]
        except np.linalg.LinAlgError:
            return []
        F0, F = _join(whitening, [F0[np.newaxis] for F0 in constants])[0], _join(whitening, linear)
        best = solve_sdp(np.eye(len(start))[-1] / start[-1], F0, F, relative=0.05, absolute=1e-13).x
        # The optimum is on the boundary. A little of the start brings it strictly inside.
        outside = max(-np.linalg.eigvalsh(F0 + np.tensordot(best, F, 1))[0], 0.0)
        shares = [2 * outside + share * best[-1] / start[-1] for share in (0.01, 1.0)]
        return [((1 - share) * best + share * start)[:-1] for share in shares if 0 < share < 1]


def _whiten(M: Array) -> Array:
    """Return W with W M W' = I."""
    return np.asarray(scipy.linalg.lapack.dtrtri(np.linalg.cholesky(M), lower=1)[0])


def _join(whitening: list[Array], blocks: list[Array]) -> Array:
    """Return the block-diagonal matrix of the whitened blocks, for each variable."""
    size = sum(len(W) for W in whitening)
    joined, start = np.zeros((len(blocks[0]), size, size)), 0
    for W, block in zip(whitening, blocks, strict=True):
        stop = start + len(W)
        joined[:, start:stop, start:stop], start = W @ block @ W.T, stop
    return (joined + joined.swapaxes(1, 2)) / 2


def _widest_margin(F: Array, multipliers: int, radius: float) -> tuple[Array, Array, float]:
    """Maximise t with Σ x_k F_k ⪰ tI.

    The LMI is homogeneous, so the multipliers, the last diagonal entries, get a mean of one, and
    the trace gets a limit. Returns x, the dual matrix, and what t would gain without that limit.
    """
    count, size = F.shape[:2]
    weights = np.einsum("kii->k", F[:, -multipliers:, -multipliers:]) / multipliers
    bordered = np.zeros((count + 1, size + 1, size + 1))
    bordered[:count, :size, :size] = F
    bordered[:count, size, size] = weights - np.einsum("kii->k", F) / (size * _LARGEST)
    bordered[count, :size, :size] = -np.eye(size)
    # The first multiplier follows from the mean.
    F0 = bordered[0] / weights[0]
    rest = bordered[1:] - np.r_[weights[1:], 0.0][:, None, None] * F0
    _, y, Z = solve_sdp(-np.eye(count)[-1], F0, rest, relative=0.05, absolute=1e-13, radius=radius)
    return (
        np.r_[(1 - weights[1:] @ y[:-1]) / weights[0], y[:-1]],
        Z[:size, :size],
        float(Z[size, size]),
    )
