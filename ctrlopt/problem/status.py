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


def warnings_are_ignored() -> bool:
    """Return whether a `SolverWarning` would be dropped, whatever its text and place."""
    for action, text, category, module, line in warnings.filters:
        if issubclass(SolverWarning, category):
            return action == "ignore" and text is None and module is None and not line
    return False
