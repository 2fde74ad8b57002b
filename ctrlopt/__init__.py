"""Optimization as feedback, for python-control."""

from ctrlopt import plants
from ctrlopt.errors import CtrloptError, InfeasibleError, InputError, SolverWarning
from ctrlopt.files.design import DesignFile, load_design
from ctrlopt.mpc.controller import SparseMPC
from ctrlopt.mpc.plan import Plan
from ctrlopt.mpc.response import MPCResponse
from ctrlopt.mpc.sweep import L1Sweep
from ctrlopt.problem.status import Status

__all__ = [
    "CtrloptError",
    "DesignFile",
    "InfeasibleError",
    "InputError",
    "L1Sweep",
    "MPCResponse",
    "Plan",
    "SolverWarning",
    "SparseMPC",
    "Status",
    "load_design",
    "plants",
]
