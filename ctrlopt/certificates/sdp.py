"""A small dense solver for semidefinite programs.

    minimise c'x  subject to  F₀ + Σ x_i F_i ⪰ 0        maximise −⟨F₀, Z⟩  subject to  ⟨F_i, Z⟩ = c_i, Z ⪰ 0

It is a primal-dual interior-point method on the homogeneous self-dual embedding, with
Nesterov–Todd scaling and Mehrotra's corrector, as set out by Vandenberghe in "The CVXOPT linear and
quadratic cone program solvers". Steps come from a QR factorization, not from normal equations,
because the margins that decide a rate can be as small as 1e-12.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.status import Status

_ITERATIONS = 60
_CERTIFICATE = 1e-9


class Solution(NamedTuple):
    """The best iterate. If infeasible, Z shows it; if unbounded, x is a direction of descent."""

    status: Status
    x: Array
    Z: Array


def solve_sdp(c: Array, F0: Array, F: Array, *, relative: float = 1e-8, absolute: float = 1e-9) -> Solution:
    """Solve to a gap and residuals within `absolute` or `relative` times the objective."""
    size = len(F0)
    # Orthonormal variables remove both their scale and any dependence among them.
    flat = F.reshape(len(F), -1)
    norms = np.linalg.norm(flat, axis=1)
    norms[norms == 0] = 1.0
    U, values, Vt = np.linalg.svd(flat / norms[:, None], full_matrices=False)
    rank = int((values > 1e-14 * values[0]).sum())
    back = U[:, :rank] / values[:rank] / norms[:, None]
    status, x, Z = _embedding(c @ back, F0, Vt[:rank].reshape(rank, size, size), relative, absolute)
    unseen = c / norms - U[:, :rank] @ (U[:, :rank].T @ (c / norms))
    if status == Status.SOLVED and np.linalg.norm(unseen) > 1e-6 * np.linalg.norm(c / norms):
        return Solution(Status.UNBOUNDED, -unseen / norms, Z)
    return Solution(status, back @ x, Z)


def _embedding(c: Array, F0: Array, F: Array, relative: float, absolute: float) -> Solution:
    size, flat = len(F0), F.reshape(len(F), -1)
    data = np.concatenate([F, F0[np.newaxis]])
    scales = max(float(np.linalg.norm(F0)), 1.0), max(float(np.linalg.norm(c)), 1.0)
    # W maps the slack S to W S W' = diag(scaled) and Z to its inverse congruence, the same diagonal.
    x, tau, kappa, scaled, W, S = np.zeros(len(c)), 1.0, 1.0, np.ones(size), np.eye(size), np.eye(size)
    inverse = np.eye(size)
    best, least = Solution(Status.INACCURATE, x, S), np.inf
    for _ in range(_ITERATIONS):
        Z, S = (W.T * scaled) @ W, (inverse * scaled) @ inverse.T
        moved, pulled = (x @ flat).reshape(size, size), flat @ Z.ravel()
        cost, bound = float(c @ x), -float(np.vdot(F0, Z))
        dual_residual = c * tau - pulled
        residual = max(np.linalg.norm(S - moved - tau * F0) / scales[0], np.linalg.norm(dual_residual) / scales[1])
        objective, gap = abs(cost) / tau, max(scaled @ scaled / tau, abs(cost - bound)) / tau
        error = max(residual / tau / max(absolute, relative * min(objective, 1.0)), gap / max(absolute, relative * objective))
        if error <= 1:
            return Solution(Status.SOLVED, x / tau, Z / tau)
        if np.linalg.norm(pulled) * scales[0] < _CERTIFICATE * bound:
            return Solution(Status.INFEASIBLE, x, Z / bound)
        if np.linalg.norm(S - moved) * scales[1] < -_CERTIFICATE * cost:
            return Solution(Status.UNBOUNDED, x / -cost, Z)
        if max(residual / tau, gap) < least:
            best, least = Solution(Status.INACCURATE, x / tau, Z / tau), max(residual / tau, gap)
        try:
            newton = _Newton(c, (W @ data @ W.T).reshape(len(data), -1), x, tau, kappa, scaled)
            dx, dtau, dkappa, steps, length = newton.step(dual_residual, kappa + cost - bound)
            roots = np.linalg.cholesky(np.diag(scaled) + length * steps)
            U, scaled, Vt = np.linalg.svd(roots[1].T @ roots[0])
        except np.linalg.LinAlgError:
            break
        if not length > 1e-4:
            break
        x, tau, kappa = x + length * dx, tau + length * dtau, kappa + length * dkappa
        W = (roots[1] @ U / np.sqrt(scaled)).T @ W
        inverse = inverse @ (roots[0] @ Vt.T / np.sqrt(scaled))
    return best


class _Newton:
    """One iteration's linear system, in the scaled space where S and Z are one diagonal matrix."""

    def __init__(self, c: Array, data: Array, x: Array, tau: float, kappa: float, scaled: Array) -> None:
        self.tau, self.kappa, self.scaled, self.h = tau, kappa, scaled, data[-1]
        self.Q, self.R = np.linalg.qr(data[:-1].T)
        self.residual = np.diag(scaled).ravel() - x @ data[:-1] - tau * self.h
        self.c = dtrtrs(self.R, c, trans=1)[0]
        # How R·dx and dZ change with dτ.
        self.u_slope = -self.c - self.h @ self.Q
        self.z_slope = -self.Q @ self.u_slope - self.h

    def step(self, dual_residual: Array, gap_residual: float) -> tuple[Array, float, float, Array, float]:
        """Return dx, dτ, dκ, the stacked dS and dZ, and the length to go."""
        tau, kappa, scaled, size = self.tau, self.kappa, self.scaled, len(self.scaled)
        dual = dtrtrs(self.R, dual_residual, trans=1)[0]
        root = scaled**-0.5

        def direction(share: float, target: Array, product: float) -> tuple[Array, float, float, Array, float]:
            right = target.ravel() + share * self.residual
            u = right @ self.Q - share * dual
            dZ = right - self.Q @ u
            top = share * gap_residual + self.c @ u + self.h @ dZ + product / tau
            dtau = float(top / (kappa / tau - self.c @ self.u_slope - self.h @ self.z_slope))
            dkappa = (product - kappa * dtau) / tau
            dZ = (dZ + dtau * self.z_slope).reshape(size, size)
            dZ = (dZ + dZ.T) / 2
            steps = np.array([target - dZ, dZ])
            shrink = -min(np.linalg.eigvalsh(steps * root * root[:, None]).min(), dtau / tau, dkappa / kappa)
            return u + dtau * self.u_slope, dtau, dkappa, steps, float(shrink)

        _, dtau, dkappa, steps, shrink = direction(1.0, -np.diag(scaled), -tau * kappa)
        centring = (1 - 1 / max(shrink, 1.0)) ** 3
        aim = centring * (scaled @ scaled + tau * kappa) / (size + 1)
        cross = steps[0] @ steps[1]
        target = np.diag(aim / scaled - scaled) - (cross + cross.T) / (scaled + scaled[:, None])
        u, dtau, dkappa, steps, shrink = direction(1 - centring, target, aim - tau * kappa - dtau * dkappa)
        return dtrtrs(self.R, u)[0], dtau, dkappa, steps, 1 / max(shrink / 0.98, 1.0)
