"""What a method is: something that yields iterates, for the one loop that stops and records."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.status import Status
from ctrlopt.solvers.form import Form, Iterate
from ctrlopt.solvers.scaling import Units
from ctrlopt.solvers.verdicts import Judge

# A method that can go no further returns why, or None if it has merely stalled.
Iterates = Generator[Iterate, None, Status | None]


def default_start(problem: Problem) -> Array:
    """Return zero, or a point inside the domain of f if it names one."""
    return np.array(getattr(problem.f, "inside", np.zeros(problem.size)))


@dataclass
class Run:
    """One solve: the problem, its judge, the start, and what the method adds to the result."""

    form: Form
    judge: Judge
    x: Array
    y: Array
    hint: str | None = None  # why the method may not reach the optimum
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def units(self) -> Units:
        """The natural units."""
        return self.judge.units


class Method(ABC):
    """A solver with its parameters."""

    max_iter: ClassVar[int] = 100_000
    finishes: ClassVar[bool] = False  # whether it converges superlinearly
    needs_convexity: ClassVar[bool] = True
    needs_spectrum: ClassVar[bool] = False  # whether `misfit` asks for eigenvalues, which are dear

    def begin(self, problem: Problem, x: Array, y: Array, tol: float) -> Run:
        """Return the run."""
        return Run(form := Form(problem), Judge(form, x, tol, default_start(problem)), x, y)

    def misfit(self, problem: Problem) -> str | None:
        """Return why the method cannot solve this problem, or None if it can."""
        return None

    def prepare(self, run: Run) -> None:  # noqa: B027
        """Adjust the run before its start is measured."""

    @abstractmethod
    def iterates(self, run: Run) -> Iterates:
        """Yield one iterate for each iteration."""
