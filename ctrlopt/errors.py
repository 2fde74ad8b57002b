"""The package's exceptions and its warning."""

from typing import Any


class CtrloptError(Exception):
    """Base class of every exception that ctrlopt raises."""


class InputError(CtrloptError, ValueError):
    """An argument or a file is not what it should be. Nothing was changed."""


class InfeasibleError(CtrloptError):
    """No input sequence meets the hard bounds.

    Attributes
    ----------
    response : control.TimeResponseData or None
        When a simulation raised the error, the samples before the infeasible one, if any.
    """

    response: Any = None


class SolverWarning(UserWarning):
    """A result was returned whose status is not ``"solved"``."""
