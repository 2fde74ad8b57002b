"""Methods that minimise a model of f plus g itself: ISTA, FISTA and proximal Newton."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import Array
from ctrlopt.problem.matrices import Matrix
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.smooth import SmoothTerm
from ctrlopt.problem.status import Status
from ctrlopt.solvers.default import Newton
from ctrlopt.solvers.driver import drive
from ctrlopt.solvers.first_order import gradient_steps
from ctrlopt.solvers.form import Iterate, stored
from ctrlopt.solvers.method import Iterates, Method, Run


@dataclass(frozen=True)
class ProximalGradient(Method):
    """ISTA or FISTA, with a step found by backtracking, so that no L is needed."""

    accelerated: bool

    def misfit(self, problem: Problem) -> str | None:
        return (
            "it needs T = I and no constraint h"
            if problem.T is not None or problem.h is not None
            else None
        )

    def iterates(self, run: Run) -> Iterates:
        metric = np.full(run.form.n, run.units.x.min() ** 2)
        yield from gradient_steps(run.form, metric, run.x, self.accelerated)
        return None


class _Model(SmoothTerm):
    """A second-order expansion about x."""

    constant_hessian = True

    def __init__(self, f: SmoothTerm, x: Array, H: Matrix) -> None:
        self.size, self.x, self.H = f.size, x, H
        self.level, self.slope = f.value(x), f.gradient(x)

    def value(self, x: Array) -> float:
        return float(self.level + (x - self.x) @ (self.gradient(x) + self.slope) / 2)

    def gradient(self, x: Array) -> Array:
        return np.asarray(self.slope + self.H @ (x - self.x))

    def hessian(self, x: Array) -> Matrix:
        return self.H

    def _find_curvature(self) -> tuple[None, None]:
        return None, None


@dataclass(frozen=True)
class ProximalNewton(Method):
    """Minimise f's second-order model plus g, then backtrack.

    From Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions".
    Each model is minimised by the second-order primal-dual method.
    """

    max_iter = 200

    def iterates(self, run: Run) -> Iterates:
        form, problem, f = run.form, run.form.problem, run.form.f
        # A little curvature keeps the model bounded where f is flat.
        floor = scipy.sparse.diags_array(1e-10 / run.judge.units.x**2)
        x, y, z = run.x, run.y, None  # z is known once x meets the rows
        while True:
            model = _Model(f, x, matrices.add(stored(f.hessian(x)), floor))
            inner = drive(
                Problem(model, problem.g, problem.T, problem.h),
                Newton(),
                "",
                (x, y),
                0.01 * run.judge.tol,
                inner=True,
            )
            if inner.status == Status.INFEASIBLE:
                return inner.status
            b = form.prox(y, np.ones(form.rows))[form.split :]
            goal, y = (
                np.r_[inner.z[: form.split], b],
                np.r_[inner.y[: form.split], inner.multiplier],
            )
            step, now = inner.x - x, np.inf if z is None else model.level + form.value(z)
            promise = 0.0 if z is None else model.slope @ step + form.value(goal) - form.value(z)
            for length in 0.5 ** np.arange(60):
                rows = goal if z is None else z + length * (goal - z)
                if f.value(x + length * step) + form.value(
                    rows
                ) < now + 1e-4 * length * promise + 1e-13 * abs(now):
                    break
            else:
                return None
            if not step.any() and z is not None:
                return None
            x, z = x + length * step, rows if z is not None or length == 1 else None
            yield Iterate(x, goal, y, milestone=True)
