"""The outcome of a numerical computation."""

from enum import StrEnum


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
