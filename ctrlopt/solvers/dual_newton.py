"""The accelerated cubic-regularized Newton method on the dual of: minimise f(x) with Ax = b.

This is Algorithm 2 of Fazlyab, Koppel, Preciado and Ribeiro, "A variational approach to dual methods
for constrained convex optimization", with two corrections. The model (32c) needs −∇²d. And the mirror
map must be uniformly convex of order three: here it is (2/3)‖λ − λ₀‖³.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np
import scipy.optimize
import scipy.sparse

from ctrlopt.problem import matrices
from ctrlopt.problem.arrays import Array, as_scalar
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.smooth import minimiser
from ctrlopt.solvers.form import Iterate, stored
from ctrlopt.solvers.method import Iterates, Method, Run

_N = 2.0
_C = sqrt(_N**2 - 1) / (108 * _N**2)
_MOST_EQUATIONS = 3000


def cubic_step(values: Array, vectors: Array, slope: Array, weight: float) -> Array:
    """Minimise −slope's + ½s'Ms + weight·‖s‖³/6, for M = vectors·diag(values)·vectors' ⪰ 0."""
    rotated = vectors.T @ slope
    if not rotated.any():
        return np.zeros(len(slope))

    def step(length: float) -> Array:
        return rotated / (values + weight * length / 2)

    longest = sqrt(2 * np.linalg.norm(slope) / weight)
    shortest = float(np.linalg.norm(step(longest)))
    length = scipy.optimize.brentq(
        lambda r: np.linalg.norm(step(r)) - r, shortest / 2, 2 * longest, xtol=1e-300, disp=False
    )
    return np.asarray(vectors @ step(length))


@dataclass(frozen=True)
class DualNewton(Method):
    """Accelerated cubic Newton steps on the dual function d.

    Without restarts and with a valid `lipschitz`, the dual gap after k iterations is at most
    84·lipschitz·‖λ* − λ₀‖³ / (k(k + 1)(k + 2)).

    Parameters
    ----------
    lipschitz : float, optional
        Of the Hessian of d. By default it is estimated as the method goes.
    restart : bool
        Whether to drop the momentum when it points downhill, or when plain steps are doing well.
    """

    lipschitz: float | None = None
    restart: bool = True
    max_iter, needs_spectrum = 1000, True

    def __post_init__(self) -> None:
        if self.lipschitz is not None:
            as_scalar("lipschitz", self.lipschitz, positive=True)

    def misfit(self, problem: Problem) -> str | None:
        if problem.g is not None or problem.h is None or problem.f.m == 0:
            return "a twice differentiable dual needs a constraint h, no g, and a strongly convex f"
        many = problem.equations > _MOST_EQUATIONS
        return (
            f"its dual Hessian is dense, which limits it to {_MOST_EQUATIONS} equations"
            if many
            else None
        )

    def iterates(self, run: Run) -> Iterates:
        form, f = run.form, run.form.f
        minimise, b = (
            minimiser(f, scipy.sparse.csr_array((form.n, form.n))),
            form.prox(run.y, np.ones(form.rows)),
        )
        columns = np.array([form.backward(row) for row in np.eye(form.rows)])

        def evaluate(multiplier: Array) -> tuple[Array, Array]:
            x = minimise(-form.backward(multiplier))
            return x, form.forward(x) - b

        mixed = origin = last = run.y
        pull, k, lipschitz = np.zeros(form.rows), 1, self.lipschitz or 0.0
        while True:
            x, slope = evaluate(mixed)
            solve = matrices.definite_solver(stored(f.hessian(x)))
            curvature = columns @ np.array([solve(column) for column in columns]).T
            values, vectors = np.linalg.eigh(curvature)
            values, size = np.maximum(values, 1e-15 * values[-1]), float(np.linalg.norm(slope))
            lipschitz = lipschitz or 1e-3 * values[-1] ** 2 / (size or 1.0) or 1.0
            for _ in range(100):
                step = cubic_step(values, vectors, slope, _N * lipschitz)
                x, there = evaluate(ascent := mixed + step)
                miss = np.linalg.norm(there - slope + curvature @ step)
                if self.lipschitz or miss <= lipschitz * (step @ step) / 2 + 0.01 * size:
                    break
                lipschitz *= 4
            else:
                return None
            yield Iterate(x, b, ascent, milestone=True)

            if self.restart and (
                there @ (ascent - last) < 0 or np.linalg.norm(there) < 0.9 * size or k >= 5
            ):
                mixed = origin = last = ascent
                pull, k, lipschitz = 0 * pull, 1, self.lipschitz or lipschitz / 10
                continue
            # `pull` is the mirror map's gradient, 2‖μ − λ₀‖(μ − λ₀).
            pull = pull + 6 * _C * k * (k + 1) / lipschitz * there
            mirror = origin + pull / sqrt(2 * np.linalg.norm(pull) or 1.0)
            mixed, last, k = (3 * mirror + k * ascent) / (k + 3), ascent, k + 1
