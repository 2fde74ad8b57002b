"""The MPC problem written out again, in CVXPY and in NumPy, sharing no code with the package."""

import warnings
from dataclasses import dataclass, field

import control as ct
import cvxpy as cp
import numpy as np

import ctrlopt as co


@dataclass
class Case:
    """A controller's arguments (`options`, with Qf given) and those of one solve (`signals`)."""

    plant: ct.StateSpace
    options: dict
    signals: dict = field(default_factory=dict)

    def controller(self, **changes):
        return co.SparseMPC(self.plant, **(self.options | changes))

    def weight(self, name, size, k):
        W = np.asarray(self.options.get(name, 0.0), dtype=float)
        return W[..., k] if W.ndim == 3 else W if W.ndim == 2 else np.eye(size) * W

    def columns(self, name, size, count, default=0.0):
        value = (self.options | self.signals).get(name)
        array = np.asarray(default if value is None else value, dtype=float)
        if array.ndim < 2:
            array = np.broadcast_to(array, size)[:, None]
        return array[:, np.minimum(np.arange(count), array.shape[1] - 1)]

    def held_steps(self):
        N, given = self.options["horizon"], self.options.get("control_horizon")
        free = range(given or N) if np.ndim(given) == 0 else np.cumsum([0, *given])
        return [k for k in range(N) if k not in free]

    def bounds(self, signal, size):
        N = self.options["horizon"]
        return (
            self.columns(f"{signal}_min", size, N, -np.inf),
            self.columns(f"{signal}_max", size, N, np.inf),
        )


def _root(W):
    values, vectors = np.linalg.eigh(W)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def _formulate(case, x, u):
    """Return the cost, the dynamics' defect and the excesses over hard bounds, as expressions."""
    A, B, C = case.plant.A, case.plant.B, case.plant.C
    (nx, nu), N = B.shape, case.options["horizon"]
    e = x - case.columns("x_ref", nx, N + 1)
    v = u - case.columns("u_ref", nu, N)
    previous = case.columns("u_prev", nu, 1)
    du = u - (cp.hstack([previous, u[:, :-1]]) if N > 1 else previous)
    cost = cp.sum_squares(_root(case.weight("Qf", nx, 0)) @ e[:, N])
    for name, signal, size in (("Q", e[:, :N], nx), ("R", v, nu), ("R_du", du, nu)):
        if np.ndim(case.options.get(name, 0)) == 3:
            for k in range(N):
                cost += cp.sum_squares(_root(case.weight(name, size, k)) @ signal[:, k])
        elif case.weight(name, size, 0).any():
            cost += cp.sum_squares(_root(case.weight(name, size, 0)) @ signal)
    for name, signal in (("l1", v), ("l1_du", du)):
        if case.columns(name, nu, N).any():
            cost += cp.sum(cp.abs(cp.multiply(case.columns(name, nu, N), signal)))
    # An output with feedthrough is bounded at steps 0 … N−1, and any other at 1 … N.
    direct = np.diag(case.plant.D.any(axis=1)).astype(float)
    y = direct @ (C @ x[:, :N] + case.plant.D @ u) + (np.eye(len(C)) - direct) @ C @ x[:, 1:]
    bounded = [
        (name, signal, case.bounds(name, signal.shape[0]))
        for name, signal in (("u", u), ("du", du), ("x", x[:, 1:]), ("y", y))
    ]
    if mixed := case.options.get("constraints"):
        E, lower, upper = (
            np.concatenate([getattr(c, part) for c in mixed]) for part in ("A", "lb", "ub")
        )
        sides = [np.tile(side[:, None], N) for side in (lower, upper)]
        bounded.append(("constraints", E @ cp.vstack([x[:, :N], u]), sides))
    excesses, soft = [], case.options.get("soft")
    for name, signal, sides in bounded:
        weight = soft.get(name) if isinstance(soft, dict) else None if name[-1] == "u" else soft
        weight = np.broadcast_to(np.inf if weight is None else weight, signal.shape[::-1]).T
        for sign, bound in zip((-1, 1), sides, strict=True):
            if (hard := np.isfinite(bound) & (weight == np.inf)).any():
                excesses.append(sign * (signal[hard] - bound[hard]))
            if (priced := np.isfinite(bound) & (weight < np.inf)).any():
                cost += weight[priced] @ cp.pos(sign * (signal[priced] - bound[priced]))
    for k in case.held_steps():
        excesses += [du[:, k], -du[:, k]]
    defect = x[:, 1:] - A @ x[:, :N] - B @ u - case.columns("disturbance", nx, N)
    return cost, defect, excesses


def reference(case):
    """Return Clarabel's status, cost and inputs."""
    (nx, nu), N = case.plant.B.shape, case.options["horizon"]
    x, u = cp.Variable((nx, N + 1)), cp.Variable((nu, N))
    cost, defect, excesses = _formulate(case, x, u)
    constraints = [x[:, 0] == case.signals["x"], defect == 0, *(e <= 0 for e in excesses)]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cp.SolverError:
            return "failed", np.nan, None
    return problem.status, problem.value, u.value


def audit(case, plan):
    """Return a plan's cost, and its worst violation of the dynamics and the hard bounds."""
    cost, defect, excesses = _formulate(case, cp.Constant(plan.states), cp.Constant(plan.inputs))
    start = np.abs(plan.states[:, 0] - case.signals["x"]).max()
    worst = max(start, np.abs(defect.value).max(), *(e.value.max() for e in excesses))
    return float(cost.value), worst


def assert_optimal(case, plan, expected=None):
    """Check a plan against the optimal cost, by default Clarabel's."""
    if expected is None:
        status, expected, _ = reference(case)
        assert status == "optimal"
    assert plan.status == "solved", plan.message
    cost, violation = audit(case, plan)
    assert violation <= 1e-7
    assert abs(plan.cost - cost) <= 1e-9 * cost + 1e-13
    assert abs(cost - expected) <= 1e-6 * abs(expected) + 1e-9
    assert_exact_zeros(case, plan)


def assert_exact_zeros(case, plan):
    """Whatever an ℓ1 cost weighs is zero or clear of rounding error."""
    nu, N = plan.inputs.shape
    v = plan.inputs - case.columns("u_ref", nu, N)
    du = np.diff(plan.inputs, prepend=case.columns("u_prev", nu, 1))
    for name, signal in (("l1", v), ("l1_du", du)):
        weighed = np.abs(signal[case.columns(name, nu, N) > 0])
        assert not ((weighed > 0) & (weighed < 1e-13 * np.abs(plan.inputs).max())).any()
