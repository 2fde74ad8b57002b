"""A primal-dual interior-point method that finds the stagewise path's working set.

Each kink of each term is a *hinge*, max{y·(sign·v − offset) : 0 ≤ y ≤ cap}. A hard bound has no
cap, and an ℓ1 cost is a hinge with twice its weight as cap, less a constant slope. At an optimum

    sign·v − offset = beyond − short,    short·y = 0,    beyond·(cap − y) = 0.

`slack` stacks `short` on `beyond`, and `dual` stacks y on cap − y; the capped hinges come first.
The steps are Mehrotra's predictor and corrector. No variable is added to the Newton system.
"""

from collections import deque

import numpy as np

from ctrlopt.mpc.kernels.layout import COST, SIGNAL_SIZE
from ctrlopt.mpc.newton import NewtonSystem
from ctrlopt.problem.arrays import Array

_PROXIMAL = 1e-12
_TO_BOUNDARY = 0.995


class InteriorPoint:
    """Iterates on the horizon's own point, from a cold start with at least the given gap.

    Attributes
    ----------
    progress : float
        The fraction of the first residuals that is left.
    """

    def __init__(self, newton: NewtonSystem, gap: float = 0.0) -> None:
        self.newton, self.horizon = newton, newton.horizon
        terms = self.horizon.terms
        kinds = [
            (terms.weight > 0, 1.0, terms.center, 2 * terms.weight),
            (terms.upper < np.inf, 1.0, terms.upper, terms.penalty),
            (terms.lower > -np.inf, -1.0, -terms.lower, terms.penalty),
        ]
        cap = np.concatenate([cap[has] for has, _, _, cap in kinds])
        order = np.argsort(cap == np.inf, kind="stable")
        self.term = np.concatenate([np.flatnonzero(has) for has, *_ in kinds])[order]
        self.sign = np.concatenate([np.full(has.sum(), sign) for has, sign, *_ in kinds])[order]
        self.offset = np.concatenate([offset[has] for has, _, offset, _ in kinds])[order]
        self.hinges, self.capped = len(cap), int((cap < np.inf).sum())
        self.room = (
            1e-11 * np.abs(self.offset) * (self.term >= self.horizon.n) * (cap[order] == np.inf)
        )
        self.progress = 1.0
        self._history: deque[tuple[float, Array]] = deque(maxlen=8)
        self._start(cap[order][: self.capped], gap)
        self.first_gap = self.gap

    def _start(self, cap: Array, gap: float) -> None:
        """Start near the minimiser of a problem with a spring in place of each φ."""
        horizon, point, terms = self.horizon, self.horizon.point, self.horizon.terms
        horizon.forget()
        horizon.find_residuals()
        spring = terms.unit**-2
        rest = np.clip(terms.center, terms.lower, terms.upper)
        self.newton.factor(spring, 0.0)
        self.newton.solve(spring * (point.value - rest))
        self.newton.advance()
        horizon.find_residuals()

        excess, unit = self._excess(), terms.unit[self.term]
        size = max(point.totals[SIGNAL_SIZE], (excess / unit).max(initial=0.0)) or 1.0
        target = max(size**2, size * (terms.weight * terms.unit).mean(), gap / (self.hinges or 1))
        short = np.maximum(-excess, 0.0) + size * unit
        y = target / short
        y[: self.capped] = np.minimum(y[: self.capped], cap / 2)
        # An ℓ1 hinge starts with no net slope.
        centred = terms.weight[self.term[: self.capped]] > 0
        y[: self.capped][centred] = cap[centred] / 2
        self.dual = np.concatenate([y, cap - y[: self.capped]])
        self.slack = target / self.dual
        self._least_cost = 1e-6 * size**2
        self._publish()

    def _excess(self) -> Array:
        return np.asarray(self.sign * self.horizon.point.value[self.term] - self.offset - self.room)

    def _gather(self, values: Array) -> Array:
        total = np.bincount(self.term, values, len(self.horizon.point.value))
        return total.astype(float, copy=False)

    def _publish(self) -> None:
        horizon = self.horizon
        net = self._gather(self.sign * self.dual[: self.hinges])
        horizon.point.dual[:] = net - horizon.terms.weight
        horizon.find_residuals()

    def _fold(self, stacked: Array, sign: float) -> Array:
        """Add `sign` times the second part of a stacked array to its first."""
        folded = stacked[: self.hinges].copy()
        folded[: self.capped] += sign * stacked[self.hinges :]
        return folded

    @property
    def gap(self) -> float:
        """The sum of the complementary products."""
        return float(self.slack @ self.dual)

    @property
    def relative_gap(self) -> float:
        """The gap as a fraction of the cost, with a floor for costs that go to zero."""
        return float(self.gap / (abs(self.horizon.point.totals[COST]) + self._least_cost))

    def step(self) -> None:
        """Take one iteration."""
        slack, dual = self.slack, self.dual
        residual = self._excess() + self._fold(slack, -1.0)
        weight = 1 / self._fold(slack / dual, 1.0)
        self._history.append((self.gap, weight))
        self.newton.factor(
            self._gather(weight), min(_PROXIMAL, 1e-3 * self.horizon.model.convexity[0])
        )

        def direction(shortfall: Array) -> tuple[Array, Array, float]:
            pull = weight * (residual + self._fold(shortfall / dual, -1.0))
            value_step = self.newton.solve(self._gather(self.sign * pull))
            y_step = pull + weight * self.sign * value_step[self.term]
            dual_step = np.concatenate([y_step, -y_step[: self.capped]])
            slack_step = (shortfall - slack * dual_step) / dual
            shrink = -min((slack_step / slack).min(initial=0), (dual_step / dual).min(initial=0))
            return slack_step, dual_step, shrink

        products = slack * dual
        slack_step, dual_step, shrink = direction(-products)
        if self.hinges:
            length = 1 / max(shrink, 1.0)
            predicted = (slack + length * slack_step) @ (dual + length * dual_step)
            target = (predicted / products.sum()) ** 3 * products.mean()
            # After a short predictor, its second-order term at full length would mislead.
            second_order = min(1.0, 3 * length) * slack_step * dual_step
            slack_step, dual_step, shrink = direction(target - products - second_order)
        length = 1 / max(shrink / _TO_BOUNDARY, 1.0)
        self.newton.advance(length)
        self.slack, self.dual = slack + length * slack_step, dual + length * dual_step
        self.progress *= 1 - length
        self._publish()

    def guess_pieces(self) -> None:
        """Put each term on the piece that the iterates point to.

        A hinge's weight grows without limit if its term is pinned there and vanishes otherwise.
        Comparing it with its own past needs no scale.
        """
        point, stairs = self.horizon.point, self.horizon.terms.stairs
        weight, gap = 1 / self._fold(self.slack / self.dual, 1.0), self.gap
        earlier = [past for past_gap, past in self._history if past_gap > 30 * gap]
        pinned = weight > (earlier[-1] if earlier else self._history[0][1])
        # Where two kinks of a term compete, the nearer is written last.
        order = np.flatnonzero(pinned)[np.argsort(weight[pinned], kind="stable")]
        value = point.value.copy()
        value[self.term[order]] = (self.sign * self.offset)[order]
        terms = self.horizon.terms
        hard = terms.penalty == np.inf
        value[hard] = np.clip(value, terms.lower, terms.upper)[hard]
        kinks, slopes = stairs[:, 2:7:2], stairs[:, 3:8:2]
        at = np.isclose(kinks, value[:, np.newaxis], rtol=1e-14, atol=0)
        # Equal bounds are two kinks at one place, told apart by the dual.
        second = (at[:, 0] & at[:, 1]) & (point.dual > slopes[:, 0])
        passed = ((kinks < value[:, np.newaxis]) & ~at).sum(axis=1) + second
        point.piece[:] = 1 + 2 * passed + at.any(axis=1)
