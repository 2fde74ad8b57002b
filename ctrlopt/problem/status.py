"""The outcome of a numerical computation."""

import warnings
from enum import StrEnum

import numpy as np

from ctrlopt.errors import CtrloptError, SolverWarning


class NotConverged(CtrloptError, np.linalg.LinAlgError):
    """An inner solve failed. `solve` and `simulate` end there, and report it as a status."""


class Status(StrEnum):
    """How a solve ended. Members compare equal to their strings.

    ``SOLVED`` is set only after the optimality conditions were checked on the returned point.
    """

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    MAX_ITERATIONS = "max_iterations"
    DIVERGED = "diverged"
    INACCURATE = "inaccurate"


def warn_status(status: Status, message: str) -> None:
    """Warn the caller of a public function, unless the status is solved."""
    if status != Status.SOLVED:
        warnings.warn(f"{status}: {message}", SolverWarning, stacklevel=3)
