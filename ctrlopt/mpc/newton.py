"""The Newton system that the stagewise methods share."""

import numpy as np

from ctrlopt.mpc.horizon import Horizon
from ctrlopt.mpc.kernels import riccati
from ctrlopt.mpc.kernels.compensated import compensated_residuals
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
        self._solve = bind(riccati.solve, model, horizon.residuals, arrays)
        self._step = step = horizon.point._replace(
            value=arrays.value_step,
            dual=np.zeros(count),
            states=arrays.state_step,
            costates=arrays.costate_step,
        )
        zero = horizon.signals._replace(x_ref=np.zeros((N + 1, nx)))
        self._step_residuals = bind(
            compensated_residuals,
            model,
            zero,
            horizon.terms._replace(center=np.zeros(count)),
            step,
            horizon.residuals,
        )
        self._input_curvature = horizon.terms.unit[: horizon.n] ** -2

    def factor(self, weight: Array, proximal: float) -> None:
        """Factor for the given weights, with `proximal` natural units more on each input."""
        self._arrays.weight[:], self._proximal = weight, proximal
        self._arrays.weight[: self.horizon.n] += proximal * self._input_curvature
        self._factor()

    def solve(self, force: Array) -> Array:
        """Return the terms' step from the horizon's residuals. The next call overwrites it."""
        self._arrays.force[:] = force
        self._solve()
        return self._arrays.value_step

    def pinned_step(self, spring: Array, miss: Array, *, refine: bool) -> tuple[Array, Array]:
        """Return the steps of the values and duals, where springs pull terms back by `miss`."""
        arrays, step, residuals = self._arrays, self._step, self.horizon.residuals
        step.dual[:] = spring * (miss + self.solve(spring * miss))
        if refine:
            parts = (arrays.value_step, arrays.state_step, arrays.costate_step)
            saved = [array.copy() for array in residuals]
            for _ in range(2):
                first = [part.copy() for part in parts]
                self._step_residuals()
                residuals.defect.fill(0)
                residuals.mismatch[:] += saved[1]
                n = self.horizon.n
                residuals.stationarity[:] += (
                    saved[2] + self._proximal * self._input_curvature * first[0][:n]
                )
                step.dual[:] += spring * self.solve(0 * miss)
                for part, earlier in zip(parts, first, strict=True):
                    part += earlier
            for array, copy in zip(residuals, saved, strict=True):
                array[:] = copy
        return arrays.value_step, step.dual

    def least_curvature(self, floor: Array) -> float:
        """Estimate the least eigenvalue of the Hessian plus a diagonal, in natural units.

        This is inverse iteration, and needs a horizon whose residuals are zero.
        """
        horizon = self.horizon
        unit, force = horizon.terms.unit[: horizon.n], np.zeros(len(horizon.point.value))
        horizon.inputs_of(force)[:] = floor / horizon.inputs_of(unit) ** 2
        self.factor(force, 0.0)
        vector = np.cos(np.arange(horizon.n) ** 2.0)  # has a part along every eigenvector
        for _ in range(3):
            force[: horizon.n] = vector / np.linalg.norm(vector) / unit
            vector = self.solve(force)[: horizon.n] / unit
        return float(1 / np.linalg.norm(vector))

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
