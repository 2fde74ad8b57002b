"""The Newton system that the stagewise methods share."""

import numpy as np

from ctrlopt.mpc.horizon import Horizon
from ctrlopt.mpc.kernels import riccati
from ctrlopt.mpc.kernels.jit import bind
from ctrlopt.mpc.kernels.layout import Riccati
from ctrlopt.problem.arrays import Array


class NewtonSystem:
    """Steps that minimise a horizon's quadratic cost plus a weight and a force on each term."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        model, N, nx, nu = horizon.model, horizon.N, horizon.nx, horizon.nu
        width, count = nu + nx + model.moves, len(horizon.point.value)
        F = np.zeros((nx + model.moves, width))
        F[:nx, : nu + nx] = np.hstack([model.B, model.A])
        F[nx:, :nu] = np.eye(nu)[: model.moves]
        self._arrays = arrays = Riccati(
            F=F,
            Q_root=_roots(model.Q),
            R_root=_roots(model.R),
            R_du_root=_roots(model.R_du),
            weight=np.zeros(count),
            force=np.zeros(count),
            U=np.zeros((N + 1, width, width)),
            feedforward=np.zeros((N + 1, width)),
            stack=np.zeros((width + horizon.width + model.moves, width)),
            work=np.zeros((3, width)),
            value_step=np.zeros(count),
            state_step=np.zeros((N + 1, nx)),
            costate_step=np.zeros((N + 1, nx)),
        )
        self._factor = bind(riccati.factor, model, arrays)
        self._solve = bind(riccati.solve, model, horizon.point, horizon.residuals, arrays)
        self._input_curvature = horizon.terms.unit[: horizon.n] ** -2

    def factor(self, weight: Array, proximal: float) -> None:
        """Factor for the given weights, with `proximal` natural units more on each input."""
        self._arrays.weight[:] = weight
        self._arrays.weight[: self.horizon.n] += proximal * self._input_curvature
        self._factor()

    def solve(self, force: Array) -> Array:
        """Return the terms' step from the horizon's residuals. The next call overwrites it."""
        self._arrays.force[:] = force
        self._solve()
        return self._arrays.value_step

    def advance(self, length: float = 1.0) -> None:
        """Move the values, states and costates along the last step."""
        point, arrays = self.horizon.point, self._arrays
        point.value[:] += length * arrays.value_step
        point.states[:] += length * arrays.state_step
        point.costates[:] += length * arrays.costate_step


def _roots(stack: Array) -> Array:
    """Return an upper-triangular M with M'M = 2W for each semidefinite W of a stack."""
    scale = np.sqrt(np.abs(np.diagonal(stack, axis1=1, axis2=2)))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(stack / safe[:, :, np.newaxis] / safe[:, np.newaxis, :])
    root = np.sqrt(2 * np.maximum(values, 0.0))[:, :, np.newaxis] * vectors.transpose(0, 2, 1)
    return np.ascontiguousarray(np.linalg.qr(root * scale[:, np.newaxis, :], mode="r"))
