"""Optimization as feedback, for python-control."""

from ctrlopt.errors import CtrloptError, InfeasibleError, InputError, SolverWarning
from ctrlopt.mpc.controller import SparseMPC
from ctrlopt.mpc.plan import Plan
from ctrlopt.problem.status import Status

__all__ = [
    "CtrloptError",
    "InfeasibleError",
    "InputError",
    "Plan",
    "SolverWarning",
    "SparseMPC",
    "Status",
]
