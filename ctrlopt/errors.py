"""The package's exceptions and its warning."""

from typing import Any

_ARGS = vars(BaseException)["args"]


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

    # The message may be given as a function, since finding it takes far longer than a step.
    def _explain(self) -> None:
        given = _ARGS.__get__(self)
        if given and callable(given[0]):
            _ARGS.__set__(self, (given[0](),))

    @property
    def args(self) -> tuple[Any, ...]:
        self._explain()
        return tuple(_ARGS.__get__(self))

    @args.setter
    def args(self, given: tuple[Any, ...]) -> None:
        _ARGS.__set__(self, given)

    def __str__(self) -> str:
        self._explain()
        return super().__str__()

    def __repr__(self) -> str:
        self._explain()
        return super().__repr__()

    def __reduce__(self) -> Any:
        self._explain()
        return super().__reduce__()


class SolverWarning(UserWarning):
    """A result was returned whose status is not ``"solved"``."""
