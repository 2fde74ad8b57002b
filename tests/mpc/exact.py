"""The optimal plan in 150-digit arithmetic, for weights too far apart for Clarabel.

Every kink and bound is rounded off over a width of 1e-50 of its slope. That makes the gradient
piecewise linear and one-to-one, and its zero is found by following Newton steps from one
breakpoint to the next. The Hessian must be definite.
"""

import decimal
from decimal import Decimal

import numpy as np

STEEP, INF = Decimal(10) ** 50, Decimal("Infinity")
exact = np.vectorize(lambda number: Decimal(float(number)), otypes=[object])


def _condense(case):
    """Return H, g and the hinges (a, b, low, high), each adding a·clip(STEEP·(a'u + b), low, high)."""
    A, B, C = (exact(M) for M in (case.plant.A, case.plant.B, case.plant.C))
    (nx, nu), N = B.shape, case.options["horizon"]
    n = N * nu
    # A signal is an affine map of the inputs, with the constant in its last column.
    identity, H, hinges = exact(np.eye(n + 1)), exact(np.zeros((n + 1, n + 1))), []

    def constant(name, size, k):
        return np.outer(exact(case.columns(name, size, N + 1)[:, k]), identity[n])

    soft = INF if case.options.get("soft") is None else Decimal(float(case.options["soft"]))
    x, previous = constant("x", nx, 0), constant("u_prev", nu, 0)
    for k in range(N):
        u = identity[k * nu : (k + 1) * nu]
        x = A @ x + B @ u + constant("disturbance", nx, k)
        v, du, e = u - constant("u_ref", nu, k), u - previous, x - constant("x_ref", nx, k + 1)
        Q = case.weight("Q", nx, k + 1) if k + 1 < N else case.weight("Qf", nx, 0)
        for W, signal in ((Q, e), (case.weight("R", nu, k), v), (case.weight("R_du", nu, k), du)):
            if W.any():
                H += signal.T @ (exact(W) + exact(W.T)) @ signal
        for name, signal in (("l1", v), ("l1_du", du)):
            for row, weight in zip(signal, exact(case.columns(name, nu, N)[:, k]), strict=True):
                if weight:
                    hinges.append((row, -weight, weight))
        for name, signal in (("u", u), ("du", du), ("x", x), ("y", C @ x)):
            for sign, bounds in zip((-1, 1), case.bounds(name, len(signal)), strict=True):
                for row, bound in zip(signal, exact(bounds[:, k]), strict=True):
                    if bound.is_finite():
                        excess = sign * (row - bound * identity[n])
                        hinges.append((excess, Decimal(0), soft if name in "xy" else INF))
        previous = u
    rows, low, high = (np.array([hinge[i] for hinge in hinges], dtype=object) for i in range(3))
    rows = rows.reshape(-1, n + 1)
    return H[:n, :n], H[:n, n], rows[:, :n], rows[:, n], low, high


def _solve(M, b):
    M = np.column_stack([M, b])
    for i in range(len(b)):
        M[i + 1 :, i:] -= np.outer(M[i + 1 :, i] / M[i, i], M[i, i:])
    for i in reversed(range(len(b))):
        M[i, -1] = (M[i, -1] - M[i, i + 1 : -1] @ M[i + 1 :, -1]) / M[i, i]
    return M[:, -1]


def exact_inputs(case, guess):
    """Return the optimal inputs, or None if there are none. The guess only shortens the path."""
    with decimal.localcontext(prec=150):
        H, g, G, b, low, high = _condense(case)
        # The offset keeps two breakpoints from coinciding.
        offset = exact(np.random.default_rng(0).normal(size=len(g))) / STEEP / 10**20
        u = exact(np.nan_to_num(guess).T.ravel()) + offset
        force = STEEP * (G @ u + b)
        side = (force > high).astype(int) - (force < low)
        M = H + STEEP * G[side == 0].T @ G[side == 0]
        while True:
            step = -_solve(M, H @ u + g + G.T @ np.minimum(np.maximum(force, low), high))
            rate = STEEP * (G @ step)
            length, first = Decimal(1), None
            for i in np.flatnonzero(rate):
                way = 1 if rate[i] > 0 else -1
                edge = high[i] if side[i] + side[i] + way > 0 else low[i]
                if way != side[i] and (edge - force[i]) / rate[i] < length:
                    length, first = (edge - force[i]) / rate[i], (i, way)
            u, force = u + length * step, force + length * rate
            if first is None:
                feasible = not (force[high == INF] > STEEP / 10**20).any()
                return u.astype(float).reshape(guess.T.shape).T if feasible else None
            i, way = first
            M += (1 if side[i] else -1) * STEEP * np.outer(G[i], G[i])
            side[i] += way


def exact_riccati(A, B, Q, R):
    """Return the limit of the Riccati recursion, which needs R definite."""
    with decimal.localcontext(prec=80):
        A, B, Q, R = map(exact, (A, B, Q, R))
        P, previous = Q, 0 * Q
        while np.abs(P - previous).max() > 1e-12:
            coupling = B.T @ P @ A
            K = np.column_stack([_solve(R + B.T @ P @ B, column) for column in coupling.T])
            P, previous = Q + A.T @ P @ A - coupling.T @ K, P
            P = (P + P.T) / 2
        return P.astype(float)
