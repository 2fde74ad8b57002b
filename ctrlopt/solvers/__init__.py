"""Methods for `ctrlopt.solve` whose parameters can be set by hand."""

from ctrlopt.solvers.dual_newton import DualNewton
from ctrlopt.solvers.flows import EulerLagrangeFlow, NewtonFlow
from ctrlopt.solvers.multipliers import AcceleratedMultipliers, MomentumMultipliers, Multipliers
from ctrlopt.solvers.newton import FixedNewton

__all__ = [
    "AcceleratedMultipliers",
    "DualNewton",
    "EulerLagrangeFlow",
    "FixedNewton",
    "MomentumMultipliers",
    "Multipliers",
    "NewtonFlow",
]
