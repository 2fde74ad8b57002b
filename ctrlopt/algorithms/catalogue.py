"""Well-known algorithms, each written once as a loop. Below, ∇M is the Moreau envelope's gradient.

A `Named` class that is entered in `CATALOGUE` is known to `solve`, the command and stored
certificates by that name.
"""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from math import sqrt
from typing import ClassVar, Self

from ctrlopt.algorithms.algorithm import Algorithm
from ctrlopt.algorithms.blocks import AugmentedMinimum, EnvelopeGradient, Gradient, Prox
from ctrlopt.algorithms.ranges import Axis, Extremes
from ctrlopt.algorithms.structure import Structure, signals
from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import as_scalar

_SINGULAR_SHARE = 0.3  # of L, in place of √(mL) if m = 0: as if the condition number were ten
_LONGEST_IMPLICIT = 1e3  # times the best step 1/√(mL); the rate is then nearly one
_STEP_PRODUCT = 0.95  # step·dual_step·σ², which must be below one for Chambolle–Pock to converge


@dataclass(frozen=True)
class Named(Algorithm):
    """An algorithm whose fields are its numerical parameters."""

    needs_strong_convexity: ClassVar[bool] = False  # whether `candidates` needs m > 0

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            positive = name not in self.may_be_zero
            object.__setattr__(self, name, as_scalar(name, value, positive=positive))

    @classmethod
    @abstractmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        """Return a few choices of parameters for curvatures from m to L and ‖T‖ = sigma.

        `solve` takes the one with the best certificate or, if none has one, the first.
        """

    def _exact(self) -> list[Fraction]:
        return [Fraction(getattr(self, field.name)) for field in dataclasses.fields(self)]


@dataclass(frozen=True)
class GradientDescent(Named):
    """x⁺ = x − step·∇f(x)."""

    step: float

    def _define(self) -> Structure:
        (step,) = self._exact()
        x, gradient = signals(2)
        return Structure.build({"x": x - step * gradient}, [(Gradient(), x)], x)

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        return [cls(1 / L), cls(2 / (m + L))]


def _nesterov_momentum(m: float, L: float) -> float:
    root = sqrt(m / L)
    return (1 - root) / (1 + root)


def _momentum(step: Fraction, momentum: Fraction, lookahead: Fraction, lead: Fraction) -> Structure:
    x, previous, gradient = signals(3)
    velocity = x - previous
    updates = {"x": x + momentum * velocity - step * gradient, "x_previous": x}
    return Structure.build(updates, [(Gradient(), x + lookahead * velocity)], x + lead * velocity)


@dataclass(frozen=True)
class HeavyBall(Named):
    """x⁺ = x + momentum·(x − x⁻) − step·∇f(x). The state is (x, x⁻)."""

    step: float
    momentum: float
    needs_strong_convexity = True

    def _define(self) -> Structure:
        step, momentum = self._exact()
        return _momentum(step, momentum, Fraction(0), Fraction(0))

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        # Polyak's parameters can cycle unless f is quadratic, so these have less momentum.
        steps, shares = (1, 1.8, 0.5), (0.3, 0.5, 0.7, 0.85)
        return [cls(s / L, share * _nesterov_momentum(m, L)) for s in steps for share in shares]


@dataclass(frozen=True)
class Nesterov(Named):
    """x⁺ = v − step·∇f(v), where v = x + momentum·(x − x⁻). The state is (x, x⁻)."""

    step: float
    momentum: float
    needs_strong_convexity = True

    def _define(self) -> Structure:
        step, momentum = self._exact()
        return _momentum(step, momentum, momentum, Fraction(0))

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        return [cls(1 / L, _nesterov_momentum(m, L))]


@dataclass(frozen=True)
class TripleMomentum(Named):
    """The momentum method with rate 1 − √(m/L) on curvatures from m to L.

    From Van Scoy, Freeman and Lynch, "The fastest known globally convergent first-order method for
    minimizing strongly convex functions". The state is their (ξ, ξ⁻), and the iterate leads it.
    """

    m: float
    L: float
    needs_strong_convexity = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_ordered(self.m, self.L)

    def _define(self) -> Structure:
        rate = 1 - Fraction(sqrt(self.m / self.L))
        momentum = rate**2 / (2 - rate)
        values = (1 + rate) / self.L, momentum, momentum / (1 + rate), rate**2 / (1 - rate**2)
        return _momentum(*(Fraction(float(value)) for value in values))

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        return [cls(m, L)]


@dataclass(frozen=True)
class ProximalGradient(Named):
    """x⁺ = prox_{step·g}(x − step·∇f(x))."""

    step: float

    def _define(self) -> Structure:
        (step,) = self._exact()
        x, gradient, z = signals(3)
        return Structure.build({"x": z}, [(Gradient(), x), (Prox(step), x - step * gradient)], x)

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        return [cls(1 / L), cls(2 / (m + L))]


@dataclass(frozen=True)
class ProximalGradientFlow(Named):
    """dx/dt = prox_{mu·g}(x − mu·∇f(x)) − x."""

    mu: float

    def _define(self) -> Structure:
        (mu,) = self._exact()
        x, gradient, z = signals(3)
        blocks = [(Gradient(), x), (Prox(mu), x - mu * gradient)]
        return Structure.build({"x": z - x}, blocks, x, discrete=False)

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        return [cls(1 / L), cls(2 / (m + L))]

    @classmethod
    def ranges(cls, extremes: Extremes, usual: dict[str, Axis]) -> dict[str, Axis]:
        return {"mu": usual["step"]}


def _mean_curvature(m: float, L: float) -> float:
    """Return √(mL), whose inverse is the best step of a splitting; if m = 0, a share of L."""
    return sqrt(m * L) or _SINGULAR_SHARE * L


def _implicit_steps(extremes: Extremes, usual: Axis) -> Axis:
    """Widen the range of steps, since a prox of f is stable however long its step."""
    return Axis(usual.low, _LONGEST_IMPLICIT / sqrt(extremes.m * extremes.L))


@dataclass(frozen=True)
class DouglasRachford(Named):
    """x = prox_{step·f}(w), z = prox_{step·g}(2x − w), w⁺ = w + relaxation·(z − x).

    A relaxation of 2 is Peaceman–Rachford.
    """

    step: float
    relaxation: float = 1.0

    def _define(self) -> Structure:
        step, relaxation = self._exact()
        w, x, z = signals(3)
        blocks = [(Prox(step, "f"), w), (Prox(step), 2 * x - w)]
        return Structure.build({"w": w + relaxation * (z - x)}, blocks, x)

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        step = 1 / _mean_curvature(m, L)
        return [cls(step), cls(step, 1.8)]

    @classmethod
    def ranges(cls, extremes: Extremes, usual: dict[str, Axis]) -> dict[str, Axis]:
        return {"step": _implicit_steps(extremes, usual["step"])}


@dataclass(frozen=True)
class ADMM(Named):
    """The alternating direction method of multipliers for f(x) + g(z) with Tx = z.

    With ρ the penalty, the state is (z, y):

        x = argmin f(x) + (ρ/2)‖Tx − z + y/ρ‖²,    v = z + relaxation·(Tx − z) + y/ρ,
        z⁺ = prox_{g/ρ}(v),    y⁺ = ρ(v − z⁺).
    """

    penalty: float
    relaxation: float = 1.0

    def _define(self) -> Structure:
        penalty, relaxation = self._exact()
        z, y, x, prox = signals(4)
        v = z + relaxation * (x - z) + y / penalty
        blocks = [(AugmentedMinimum(1 / penalty), z - y / penalty), (Prox(1 / penalty), v)]
        return Structure.build({"z": prox, "y": penalty * (v - prox)}, blocks, x, dual=("z", "y"))

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        # The name "admm" adapts the penalty as it runs, and does not ask for these.
        return [cls(_mean_curvature(m, L) / sigma**2)]


@dataclass(frozen=True)
class ChambollePock(Named):
    """The primal-dual hybrid gradient method, with state (x, y):

    x⁺ = prox_{step·f}(x − step·T'y),
    y⁺ = prox_{dual_step·g*}(y + dual_step·T(x⁺ + extrapolation·(x⁺ − x))).
    """

    step: float
    dual_step: float
    extrapolation: float = 1.0

    def _define(self) -> Structure:
        step, dual_step, extrapolation = self._exact()
        x, y, x_next, y_next = signals(4)
        # By Moreau's identity, the prox of the conjugate g* is the envelope's gradient.
        ahead = y / dual_step + x_next + extrapolation * (x_next - x)
        blocks = [(Prox(step, "f"), x - step * y), (EnvelopeGradient(1 / dual_step), ahead)]
        return Structure.build({"x": x_next, "y": y_next}, blocks, x, dual=("y",))

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        mean = _mean_curvature(m, L)
        return [cls(s / mean, _STEP_PRODUCT * mean / (s * sigma**2)) for s in (1, 0.2, 5)]

    @classmethod
    def ranges(cls, extremes: Extremes, usual: dict[str, Axis]) -> dict[str, Axis]:
        return {"step": _implicit_steps(extremes, usual["step"])}


def _primal_dual(mu: Fraction, step: Fraction | None) -> Structure:
    x, y, gradient, envelope = signals(4)
    flow = {"x": -(gradient + envelope), "y": mu * (envelope - y)}
    updates = flow if step is None else {"x": x + step * flow["x"], "y": y + step * flow["y"]}
    blocks = [(Gradient(), x), (EnvelopeGradient(mu), x + mu * y)]
    return Structure.build(updates, blocks, x, dual=("y",), discrete=step is not None)


@dataclass(frozen=True)
class PrimalDualFlow(Named):
    """Gradient descent and ascent on the proximal augmented Lagrangian, with state (x, y):

        dx/dt = −∇f(x) − T'∇M(Tx + mu·y),    dy/dt = mu·(∇M(Tx + mu·y) − y).

    This is (4) of Ding, Hu, Dhingra and Jovanović, "An exponentially convergent primal-dual
    algorithm for nonsmooth composite minimization".
    """

    mu: float

    def _define(self) -> Structure:
        return _primal_dual(Fraction(self.mu), None)

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        return [cls(max(L, sigma))]


@dataclass(frozen=True)
class PrimalDual(Named):
    """Forward Euler steps of `PrimalDualFlow`: iteration (5) of the same paper. The state is (x, y)."""

    step: float
    mu: float

    def _define(self) -> Structure:
        return _primal_dual(Fraction(self.mu), Fraction(self.step))

    @classmethod
    def candidates(cls, m: float, L: float, sigma: float) -> list[Self]:
        # The linearised loop needs step·(mu + σ²/mu) below about 2.
        mu = max(L, sigma)
        return [cls(s / (mu + sigma**2 / mu), mu) for s in (1, 1.5, 1.9)]


def require_ordered(m: float, L: float) -> None:
    """Refuse curvature bounds in the wrong order."""
    if m > L:
        raise InputError(
            f"m = {m:g} exceeds L = {L:g}; m is the least curvature of f and L the greatest"
        )


CATALOGUE: dict[str, type[Named]] = {
    "gradient-descent": GradientDescent,
    "heavy-ball": HeavyBall,
    "nesterov": Nesterov,
    "triple-momentum": TripleMomentum,
    "proximal-gradient": ProximalGradient,
    "douglas-rachford": DouglasRachford,
    "admm": ADMM,
    "chambolle-pock": ChambollePock,
    "primal-dual": PrimalDual,
    "primal-dual-flow": PrimalDualFlow,
    "proximal-gradient-flow": ProximalGradientFlow,
}
