"""Problems of every shape on six variables, with Clarabel's minimum."""

import functools

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import ctrlopt as co
from tests.problem.catalogue import REGULARIZERS

SMOOTH = ("quadratic", "least squares", "logistic", "singular", "entropy")
MAPS = ("identity", "square", "wide", "tall", "deficient", "sparse", "operator")


def smooth(name, size, rng):
    F, b = rng.normal(size=(2 * size, size)), 2 * rng.normal(size=2 * size)
    match name:
        case "quadratic":
            return co.Quadratic(
                F.T @ F + np.eye(size), -F.T @ b
            ), lambda x: cp.sum_squares(F @ x) / 2 + cp.sum_squares(x) / 2 - b @ F @ x
        case "logistic":
            return (
                co.Logistic(F, b > 0, 0.5),
                lambda x: (
                    cp.sum(cp.logistic(-cp.multiply(np.sign(b), F @ x))) + cp.sum_squares(x) / 4
                ),
            )
        case "entropy":
            shift = 3 + b[:size] / 4  # its domain is x > −shift
            f = co.Smooth(
                lambda x: (x + shift) @ np.log(x + shift) - 2 * x.sum(),
                lambda x: np.log(x + shift) - 1,
                lambda x: np.diag(1 / (x + shift)),
                size=size,
            )
            return f, lambda x: -cp.sum(cp.entr(x + shift)) - 2 * cp.sum(x)
    rows = size // 2 if name == "singular" else 2 * size
    return co.LeastSquares(
        F[:rows], b[:rows]
    ), lambda x: cp.sum_squares(F[:rows] @ x - b[:rows]) / 2


@functools.cache
def build(f_name, g_name=None, T_name="identity", equations=0, seed=0):
    """Return a problem, and Clarabel's status and minimum."""
    rng = np.random.default_rng(seed)
    size = {"wide": 9, "tall": 4}.get(T_name, 6)
    f, cost = smooth(f_name, size, rng)
    T = np.eye(6) if T_name == "identity" else np.eye(6, size) + rng.normal(size=(6, size)) / 4
    if T_name == "deficient":
        T[5] = T[0] - T[2]
    x, A, b = cp.Variable(size), rng.normal(size=(equations, size)), rng.normal(size=equations) / 3
    penalty, constraints = REGULARIZERS[g_name][1](T @ x) if g_name else (0, [])
    reference = cp.Problem(
        cp.Minimize(cost(x) + penalty), constraints + [A @ x == b] * bool(equations)
    )
    reference.solve(cp.CLARABEL)
    form = {"sparse": scipy.sparse.csr_array, "operator": aslinearoperator}.get(T_name, np.array)
    g = REGULARIZERS[g_name][0] if g_name else None
    return (
        co.Problem(f, g, g and form(T), co.Affine(form(A), b) if equations else None),
        reference.status,
        reference.value,
    )
