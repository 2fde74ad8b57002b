"""A small dense solver for semidefinite programs.

    minimise c'x  subject to  F₀ + Σ x_i F_i ⪰ 0
    maximise −⟨F₀, Z⟩  subject to  ⟨F_i, Z⟩ = c_i, Z ⪰ 0

It is a primal-dual interior-point method on the homogeneous self-dual embedding, with
Nesterov–Todd scaling and Mehrotra's corrector, as set out by Vandenberghe in "The CVXOPT linear and
quadratic cone program solvers". Steps come from a QR factorization, not from normal equations,
because the margins that decide a rate can be as small as 1e-12.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.status import Status

_ITERATIONS = 60  # several times what a well-posed problem takes
_RELATIVE, _ABSOLUTE = 1e-8, 1e-9  # the default tolerances, about √EPS
_CERTIFICATE = 1e-9  # the relative residual of a proof of infeasibility or unboundedness
_RANK = 1e-14  # of the largest singular value; a smaller one is a dependence among the F_i
_UNSEEN = 1e-6  # of c; a larger part along such a dependence makes the problem unbounded
_STALLED = 1e-4  # a step so short means that rounding error has taken over
_TO_BOUNDARY = 0.98  # of the longest step, which keeps the next iterate well inside the cone


class Solution(NamedTuple):
    """The best iterate. If infeasible, Z shows it; if unbounded, x is a direction of descent."""

    status: Status
    x: Array
    Z: Array


def solve_sdp(
    c: Array,
    F0: Array,
    F: Array,
    *,
    relative: float = _RELATIVE,
    absolute: float = _ABSOLUTE,
    radius: float = 1.0,
) -> Solution:
    """Solve to a gap and residuals within `absolute` or `relative` times the objective.

    A positive minimum is trusted only if the dual residual could not undo it at an x whose
    Σ x_i F_i has the norm `radius`.
    """
    size = len(F0)
    # Orthonormal variables remove both their scale and any dependence among them.
    flat = F.reshape(len(F), -1)
    norms = np.linalg.norm(flat, axis=1)
    norms[norms == 0] = 1.0
    U, values, Vt = np.linalg.svd(flat / norms[:, None], full_matrices=False)
    rank = int((values > _RANK * values[0]).sum())
    back = U[:, :rank] / values[:rank] / norms[:, None]
    status, x, Z = _embedding(
        c @ back, F0, Vt[:rank].reshape(rank, size, size), relative, absolute, radius
    )
    unseen = c / norms - U[:, :rank] @ (U[:, :rank].T @ (c / norms))
    if status == Status.SOLVED and np.linalg.norm(unseen) > _UNSEEN * np.linalg.norm(c / norms):
        return Solution(Status.UNBOUNDED, -unseen / norms, Z)
    return Solution(status, back @ x, Z)


def _embedding(
    c: Array, F0: Array, F: Array, relative: float, absolute: float, radius: float
) -> Solution:
    size, flat, h = len(F0), F.reshape(len(F), -1), F0.ravel()
    data = np.concatenate([F, [F0, F0]])  # the last is overwritten with the residual
    h_size, c_size = max(_norm(h), 1.0), max(_norm(c), 1.0)
    # The slack is S = V·diag(scaled)·V' and the dual Z = W'·diag(scaled)·W, with W the inverse of V.
    x, tau, kappa = np.zeros(len(c)), 1.0, 1.0
    scaled, V, W = np.ones(size), np.eye(size), np.eye(size)
    best, least = (x, W, tau), np.inf
    for _ in range(_ITERATIONS):
        Z = (W.T * scaled).dot(W)
        excess, products = (V * scaled).dot(V.T).ravel() - x.dot(flat), flat.dot(Z.ravel())
        cost, bound = float(c.dot(x)), -float(h.dot(Z.ravel()))
        dual_residual = c * tau - products
        residual = max(_norm(excess - tau * h) / h_size, _norm(dual_residual) / c_size) / tau
        objective = abs(cost) / tau
        gap = max(float(scaled.dot(scaled)) / tau, abs(cost - bound)) / tau
        allowed = relative * min(objective, 1.0) / (radius if cost > 0 else 1.0)
        if residual <= max(absolute, allowed) and gap <= max(absolute, relative * objective):
            return Solution(Status.SOLVED, x / tau, Z / tau)
        if tau < kappa and _norm(products) * h_size < _CERTIFICATE * bound:
            return Solution(Status.INFEASIBLE, x, Z / bound)
        if tau < kappa and _norm(excess) * c_size < -_CERTIFICATE * cost:
            return Solution(Status.UNBOUNDED, x / -cost, Z)
        if max(residual, gap) < least:
            best, least = (x, Z, tau), max(residual, gap)

        data[-1] = (excess - tau * h).reshape(size, size)
        newton = _ScaledSystem(c, (W @ data @ W.T).reshape(len(data), -1), x, tau, kappa, scaled)
        dx, dtau, dkappa, dS, dZ, length = newton.step(dual_residual, kappa + cost - bound)
        (S_root, S_fault), (Z_root, Z_fault) = (
            lapack.dpotrf(newton.point + length * d, lower=1) for d in (dS, dZ)
        )
        if S_fault or Z_fault or not length > _STALLED:
            break
        U, scaled, Vt, fault = lapack.dgesdd(Z_root.T.dot(S_root))
        if fault or not scaled[-1] > 0:
            break
        x = x + length * dx
        tau = tau + length * dtau
        kappa = kappa + length * dkappa
        root = scaled**-0.5
        V, W = V.dot(S_root.dot(Vt.T) * root), (Z_root.dot(U) * root).T.dot(W)
    return Solution(Status.INACCURATE, best[0] / best[2], best[1] / best[2])


def _norm(v: Array) -> float:
    return sqrt(v.dot(v))


class _ScaledSystem:
    """One iteration's linear system, in the scaled space where S and Z are one diagonal matrix.

    It calls LAPACK directly, because at these sizes NumPy's checks cost more than the arithmetic.
    """

    def __init__(
        self, c: Array, data: Array, x: Array, tau: float, kappa: float, scaled: Array
    ) -> None:
        self.tau, self.kappa, self.scaled, self.h = tau, kappa, scaled, data[-2]
        self.point, self.relative = np.diag(scaled), (scaled * scaled[:, np.newaxis]) ** -0.5
        packed, reflections = lapack.dgeqrf(data[:-2].T)[:2]
        self.Q, self.R = lapack.dorgqr(packed, reflections)[0], np.asfortranarray(packed[: len(c)])
        self.residual = data[-1]
        # Near a solution the scaled F₀ is huge and cancels against x. Measuring dx from x·dτ/τ
        # replaces it with the slack, which is small.
        self.centre = x / tau if tau > kappa else 0 * x
        self.h = (self.point.ravel() - self.residual) / tau if tau > kappa else self.h
        self.c = lapack.dtrtrs(self.R, c, trans=1)[0]
        # How R·dx, dZ and the gap change with dτ.
        self.u_slope = -self.c - self.h.dot(self.Q)
        self.z_slope = -self.Q.dot(self.u_slope) - self.h
        self.gap_slope = kappa / tau + self.z_slope.dot(self.z_slope)

    def step(
        self, dual_residual: Array, gap_residual: float
    ) -> tuple[Array, float, float, Array, Array, float]:
        """Return dx, dτ, dκ, dS, dZ and the length to go."""
        tau, kappa, scaled, size = self.tau, self.kappa, self.scaled, len(self.scaled)
        dual = lapack.dtrtrs(self.R, dual_residual, trans=1)[0]
        gap_residual -= self.centre.dot(dual_residual)

        def direction(
            share: float, target: Array, product: float
        ) -> tuple[Array, float, float, Array]:
            right = target.ravel() + share * self.residual
            u = right.dot(self.Q) - share * dual
            dZ = right - self.Q.dot(u)
            dtau = float(
                (share * gap_residual + self.c.dot(u) + self.h.dot(dZ) + product / tau)
                / self.gap_slope
            )
            dZ = (dZ + dtau * self.z_slope).reshape(size, size)
            return u + dtau * self.u_slope, dtau, (product - kappa * dtau) / tau, (dZ + dZ.T) / 2

        # Along the predictor dS + dZ = −diag(scaled), so one spectrum limits both.
        _, dtau, dkappa, dZ = direction(1.0, -self.point, -tau * kappa)
        values = self._spectrum(dZ)
        centring = (1 - 1 / max(-values[0], 1 + values[-1], -dtau / tau, -dkappa / kappa, 1.0)) ** 3
        aim = centring * (scaled.dot(scaled) + tau * kappa) / (size + 1)
        cross = (self.point + dZ).dot(dZ)
        target = np.diag(aim / scaled - scaled) + (cross + cross.T) / (
            scaled + scaled[:, np.newaxis]
        )
        u, dtau, dkappa, dZ = direction(1 - centring, target, aim - tau * kappa - dtau * dkappa)
        dS = target - dZ
        shrink = -min(self._spectrum(dS)[0], self._spectrum(dZ)[0], dtau / tau, dkappa / kappa)
        dx = lapack.dtrtrs(self.R, u)[0] + dtau * self.centre
        return dx, dtau, dkappa, dS, dZ, 1 / max(shrink / _TO_BOUNDARY, 1.0)

    def _spectrum(self, step: Array) -> Array:
        """Return the eigenvalues of a step, relative to the point."""
        return np.asarray(lapack.dsyev(step * self.relative, compute_v=0)[0])
