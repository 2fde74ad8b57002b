"""The Shidoku and the identification experiment of the Prox-CMO paper."""

import control as ct
import cvxpy as cp
import numpy as np

import ctrlopt as co
from ctrlopt import algorithms as alg

SOLUTION = np.array([3, 1, 2, 4, 4, 2, 3, 1, 2, 4, 1, 3, 1, 3, 4, 2])
GIVEN, CELLS = [1, 3, 8, 11], np.arange(16).reshape(4, 4)
GROUPS = np.vstack([CELLS, CELLS.T, CELLS.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)])
OTHERS = [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]
MEMBER, DIGITS = np.eye(16)[GROUPS], np.poly1d([1, 2, 3, 4], r=True)
SUMS, CLUES, SLOPES = MEMBER.sum(axis=1), np.eye(16)[GIVEN], DIGITS.deriv()


def rules(x):
    return np.concatenate([SUMS @ x - 10, x[GROUPS].prod(axis=1) - 24, (x - SOLUTION)[GIVEN]])


def jacobian(x):
    products = np.einsum("gi,gij->gj", x[GROUPS][:, OTHERS].prod(axis=2), MEMBER)
    return np.concatenate([SUMS, products, CLUES])


NOTHING = co.Quadratic(np.zeros(16))
ON_DIGITS = co.Problem(NOTHING, co.FiniteSet([1, 2, 3, 4]), h=co.Nonlinear(rules, jacobian))
SMOOTH = co.Nonlinear(
    lambda x: np.concatenate([rules(x), DIGITS(x)]),
    lambda x: np.concatenate([jacobian(x), np.diag(SLOPES(x))]),
)
SHIDOKU = {
    "static": (ON_DIGITS, alg.StaticProxCMO(mu=4, kp=2, ki=1)),
    "dynamic": (ON_DIGITS, alg.DynamicProxCMO(mu=10, k3=0.01, kp=0.3, ki=1)),
    "dynamic, published gains": (
        ON_DIGITS,
        alg.DynamicProxCMO(mu=1, k1=-0.1, k3=0.9, kp=0.1, ki=1),
    ),
    "PI-CMO": (co.Problem(NOTHING, h=SMOOTH), alg.PICMO(kp=0.1, ki=1)),
    "PI-CMO, automatic gains": (co.Problem(NOTHING, h=SMOOTH), "prox-cmo"),
    "default": (ON_DIGITS, "prox-cmo"),
}


def experiment(count, noise=0.25, seed=0):
    rng = np.random.default_rng(seed)
    u, error = rng.uniform(-1, 1, count), noise * rng.normal(size=count)
    y = ct.forced_response(ct.zpk([], [0.56, 0.78], 1, dt=1), inputs=u).outputs + error
    bounds = {"noise_peak": 1.5 * np.abs(error).max(), "noise_norm": 1.7 * np.linalg.norm(error)}
    return u, y, {"pole": 0.75, "order": 5, **bounds}


def reference_bounds(u, y, pole, order, noise_peak=None, noise_norm=None):
    z, columns = ct.tf("z"), []
    for i in range(order):
        source = columns[-1] if i else u
        stage = (1 - pole * z if i else np.sqrt(1 - pole**2) * z) / (z - pole)
        columns.append(ct.forced_response(stage, inputs=source).outputs)
    theta, direction = cp.Variable(order), cp.Parameter(order)
    noise = y - np.column_stack(columns) @ theta
    rows = [cp.norm(noise, p) <= size for p, size in (("inf", noise_peak), (2, noise_norm)) if size]
    problem, ends = cp.Problem(cp.Minimize(direction @ theta), rows), []
    for sign, i in np.ndindex(2, order):
        direction.value = (-1) ** sign * np.eye(order)[i]
        ends.append((-1) ** sign * problem.solve(cp.CLARABEL))
    return np.reshape(ends, (2, order))
