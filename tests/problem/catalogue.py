"""Every regularizer on six entries, beside the same function in CVXPY."""

import cvxpy as cp
import numpy as np

import ctrlopt as co

W, C = np.array([1, 0, 2, 0.5, 1, 3]), np.array([0.3, -0.2, 0, 0.1, 0, -1])
LOW, HIGH = np.array([-1, -9, 0.2, 0.5, -0.3, -2]), np.array([1, 0.4, 9, 0.5, 0.3, -0.5])


class Hinge(co.Regularizer):
    """A user's own, with no Jacobian."""

    def value(self, z):
        return np.maximum(z, 0).sum()

    def prox(self, v, step):
        return v - np.clip(v, 0, step)


def nuclear(shape):
    return co.NuclearNorm(0.9, shape), lambda z: (
        0.9 * cp.normNuc(cp.reshape(z, shape, order="C")),
        [],
    )


# Each maps a CVXPY variable to a cost and constraints.
REGULARIZERS = {
    "l1": (co.L1(0.7), lambda z: (0.7 * cp.norm1(z), [])),
    "weighted l1": (co.L1(W, center=C), lambda z: (W @ cp.abs(z - C), [])),
    "box": (co.Box(LOW, HIGH), lambda z: (0, [z >= LOW, z <= HIGH])),
    "one-sided": (co.Box(upper=C), lambda z: (0, [z <= C])),
    "l1 and box": (
        co.L1Box(W, LOW, HIGH, center=C),
        lambda z: (W @ cp.abs(z - C), [z >= LOW, z <= HIGH]),
    ),
    "soft box": (
        co.SoftBox(W, LOW, HIGH),
        lambda z: (W @ (cp.pos(LOW - z) + cp.pos(z - HIGH)), []),
    ),
    "half-space": (co.HalfSpace(W, -1), lambda z: (0, [W @ z <= -1])),
    "groups": (
        co.GroupL1([1, 2.5], [[0, 3], slice(1, 3)]),
        lambda z: (cp.norm(z[[0, 3]]) + 2.5 * cp.norm(z[1:3]), []),
    ),
    "elastic net": (co.ElasticNet(W, 0.5), lambda z: (W @ cp.abs(z) + cp.sum_squares(z) / 4, [])),
    "wide nuclear": nuclear((2, 3)),
    "tall nuclear": nuclear((3, 2)),
    "l2 ball": (co.L2Ball(2, center=C), lambda z: (0, [cp.norm(z - C) <= 2])),
    "linf ball": (co.LinfBall(0.8, center=C), lambda z: (0, [cp.abs(z - C) <= 0.8])),
    "pattern": (co.SparsityPattern([[1, 0, 1], [0, 1, 1]]), lambda z: (0, [z[[1, 3]] == 0])),
    "blocks": (
        co.Blocks([(co.L1(1), slice(2)), (co.L2Ball(1), [5, 3]), (co.Box(0, 1), range(2, 3))]),
        lambda z: (cp.norm1(z[:2]), [cp.norm(z[[5, 3]]) <= 1, z[2] >= 0, z[2] <= 1]),
    ),
    "own": (Hinge(), lambda z: (cp.sum(cp.pos(z)), [])),
}


def optimum(smooth, name=None, T=None, size=6):
    """Return Clarabel's minimiser and minimum of smooth(x) + g(Tx)."""
    x = cp.Variable(size)
    cost, constraints = REGULARIZERS[name][1](x if T is None else T @ x) if name else (0, [])
    problem = cp.Problem(cp.Minimize(smooth(x) + cost), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return x.value, problem.value
