"""The ranges in which an algorithm's parameters are searched."""

from math import sqrt
from typing import NamedTuple


class Axis(NamedTuple):
    """A parameter's range. A `fraction` is searched by its distance from one."""

    low: float
    high: float
    fraction: bool = False

    def at(self, t: float) -> float:
        """Return the value at t in [0, 1], on a logarithmic scale where there is one."""
        t = min(max(t, 0.0), 1.0)
        if self.fraction:
            return float(1 - (1 - self.low) * ((1 - self.high) / (1 - self.low)) ** t)
        return float(
            self.low * (self.high / self.low) ** t
            if self.low > 0
            else self.low + t * (self.high - self.low)
        )


class Extremes(NamedTuple):
    """The least and greatest curvature of f, and the least and greatest singular value of T."""

    m: float
    L: float
    low: float
    high: float


def usual_ranges(extremes: Extremes, mu: float) -> dict[str, Axis]:
    """Return ranges for the field's usual names, each a few decades past the classical choices."""
    m, L, low, high = extremes
    safe_step = 1 / max(L, mu, high**2 / mu)
    return {
        "step": Axis(1e-3 * safe_step, 10 / sqrt(m * L)),
        "mu": Axis(1e-2 * min(m, low), 1e2 * max(L, high)),
        "momentum": Axis(0.0, 1 - 0.1 * sqrt(m / L), fraction=True),
        "relaxation": Axis(0.1, 2.0),
        "extrapolation": Axis(0.0, 1.0),
        "penalty": Axis(1e-2 * m / high**2, 1e2 * L / low**2),
        "dual_step": Axis(1e-3 * m / high**2, 1e2 * L / low**2),
        "kp": Axis(0.01 * m / high**2, 100 * L / low**2),
        "ki": Axis(0.01 * m**2 / high**2, 100 * L**2 / low**2),
    }
