"""Well-known algorithms, each written once as a loop. Below, ∇M is the Moreau envelope's gradient."""

import dataclasses
from dataclasses import dataclass
from fractions import Fraction
from math import sqrt

from ctrlopt.algorithms.algorithm import Algorithm
from ctrlopt.algorithms.blocks import AugmentedMinimum, EnvelopeGradient, Gradient, Prox
from ctrlopt.algorithms.structure import Structure, signals
from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import as_scalar

MAY_BE_ZERO = ("momentum", "extrapolation")


@dataclass(frozen=True)
class Named(Algorithm):
    """An algorithm whose fields are its numerical parameters."""

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            object.__setattr__(self, name, as_scalar(name, value, positive=name not in MAY_BE_ZERO))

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

    def _define(self) -> Structure:
        step, momentum = self._exact()
        return _momentum(step, momentum, Fraction(0), Fraction(0))


@dataclass(frozen=True)
class Nesterov(Named):
    """x⁺ = v − step·∇f(v), where v = x + momentum·(x − x⁻). The state is (x, x⁻)."""

    step: float
    momentum: float

    def _define(self) -> Structure:
        step, momentum = self._exact()
        return _momentum(step, momentum, momentum, Fraction(0))


@dataclass(frozen=True)
class TripleMomentum(Named):
    """The momentum method with rate 1 − √(m/L) on curvatures from m to L.

    From Van Scoy, Freeman and Lynch, "The fastest known globally convergent first-order method for
    minimizing strongly convex functions". The state is their (ξ, ξ⁻), and the iterate leads it.
    """

    m: float
    L: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_ordered(self.m, self.L)

    def _define(self) -> Structure:
        rate = 1 - Fraction(sqrt(self.m / self.L))
        momentum = rate**2 / (2 - rate)
        values = (1 + rate) / self.L, momentum, momentum / (1 + rate), rate**2 / (1 - rate**2)
        return _momentum(*(Fraction(float(value)) for value in values))


@dataclass(frozen=True)
class ProximalGradient(Named):
    """x⁺ = prox_{step·g}(x − step·∇f(x))."""

    step: float

    def _define(self) -> Structure:
        (step,) = self._exact()
        x, gradient, z = signals(3)
        return Structure.build({"x": z}, [(Gradient(), x), (Prox(step), x - step * gradient)], x)


@dataclass(frozen=True)
class ProximalGradientFlow(Named):
    """dx/dt = prox_{mu·g}(x − mu·∇f(x)) − x."""

    mu: float

    def _define(self) -> Structure:
        (mu,) = self._exact()
        x, gradient, z = signals(3)
        blocks = [(Gradient(), x), (Prox(mu), x - mu * gradient)]
        return Structure.build({"x": z - x}, blocks, x, discrete=False)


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


@dataclass(frozen=True)
class PrimalDual(Named):
    """Forward Euler steps of `PrimalDualFlow`: iteration (5) of the same paper. The state is (x, y)."""

    step: float
    mu: float

    def _define(self) -> Structure:
        return _primal_dual(Fraction(self.mu), Fraction(self.step))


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
