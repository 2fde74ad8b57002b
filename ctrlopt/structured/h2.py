"""The squared H2 norm of a state feedback u = −Kx, with its first two derivatives.

With F = A − BK, the cost is trace(B1'P B1), where P and the state's covariance L solve

    F'P + PF + Q + K'RK = 0,      FL + LF' + B1 B1' = 0           in continuous time,
    F'PF − P + Q + K'RK = 0,      FLF' − L + B1 B1' = 0           in discrete time.

The gradient is 2EL, with E = RK − B'P, or RK − B'PF in discrete time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.structured.schur import Schur


@dataclass(frozen=True, eq=False)
class H2Problem:
    """A plant with its disturbance input B1 and its weights.

    A closed loop counts as stable if its poles are at least `margin` inside the boundary.
    """

    A: Array
    B: Array
    B1: Array
    Q: Array
    R: Array
    discrete: bool
    margin: float = 0.0

    def growth(self, poles: Any) -> Array:
        """Return how far each pole is on the unstable side."""
        return np.asarray(np.abs(poles) - 1 if self.discrete else poles.real)

    @cached_property
    def links(self) -> Array:
        """The size of the path from each state, through the cost and the inputs, to each other."""
        reach = np.linalg.norm(self.B / np.sqrt(self.R.diagonal()), axis=1)
        return np.outer(reach, np.sqrt(np.abs(self.Q.diagonal())))

    def close(self, K: Array) -> "ClosedLoop | None":
        """Return the closed loop, or None unless it is stable."""
        F = self.A - self.B @ K
        if not np.isfinite(F).all():
            return None
        try:
            schur = Schur(F, self.discrete, self.links)
            if self.growth(schur.poles).max() >= -max(self.margin, schur.rounding):
                return None
            loop = ClosedLoop(self, K, F, schur)
        except np.linalg.LinAlgError:
            return None
        return loop if 0 <= loop.cost < np.inf else None


class ClosedLoop:
    """A stable closed loop. All its Lyapunov equations share one Schur form."""

    def __init__(self, problem: H2Problem, K: Array, F: Array, schur: Schur) -> None:
        self.problem, self.K, self.F, self.schur = problem, K, F, schur
        self.P = schur.cost_to_go(problem.Q + K.T @ problem.R @ K)
        self.cost = float(np.vdot(problem.B1, self.P @ problem.B1))

    @cached_property
    def L(self) -> Array:
        """The state's covariance."""
        return self.schur.covariance(self.problem.B1 @ self.problem.B1.T)

    @cached_property
    def input_curvature(self) -> Array:
        """S = R, or R + B'PB in discrete time. Where E = 0 the Hessian is D ↦ 2SDL."""
        B, R = self.problem.B, self.problem.R
        return R + B.T @ self.P @ B if self.problem.discrete else R

    @cached_property
    def _E(self) -> Array:
        BtP = self.problem.B.T @ self.P
        return self.problem.R @ self.K - (BtP @ self.F if self.problem.discrete else BtP)

    @cached_property
    def _FL(self) -> Array:
        return self.F @ self.L if self.problem.discrete else self.L

    @cached_property
    def gradient(self) -> Array:
        """The cost's gradient in K."""
        return 2 * self._E @ self.L

    def hessian_product(self, D: Array) -> Array:
        """Return the change of the gradient along D."""
        B, E = self.problem.B, self._E
        half_P, half_L = D.T @ E, -B @ (D @ self._FL.T)
        dP, dL = self.schur.cost_to_go(half_P + half_P.T), self.schur.covariance(half_L + half_L.T)
        return 2 * (self.input_curvature @ D @ self.L - B.T @ dP @ self._FL + E @ dL)
