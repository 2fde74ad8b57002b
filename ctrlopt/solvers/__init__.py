"""Methods for `ctrlopt.solve` whose parameters can be set by hand.

Inside, `solve`, `result`, `path` and `flows` are the public side, and `form` is the problem as every
room sees it. `driver` runs the `methods` and asks the `judge`, and both use `linear`.
"""

from ctrlopt.solvers.flows import EulerLagrangeFlow, NewtonFlow
from ctrlopt.solvers.methods.dual_newton import DualNewton
from ctrlopt.solvers.methods.multipliers import (
    AcceleratedMultipliers,
    MomentumMultipliers,
    Multipliers,
)
from ctrlopt.solvers.methods.newton import FixedNewton

__all__ = [
    "AcceleratedMultipliers",
    "DualNewton",
    "EulerLagrangeFlow",
    "FixedNewton",
    "MomentumMultipliers",
    "Multipliers",
    "NewtonFlow",
]
