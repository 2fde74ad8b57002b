"""The inner minimisation of f is right, or says that it is not."""

import control as ct
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import aslinearoperator

import ctrlopt as co
from ctrlopt import algorithms as alg
from ctrlopt.problem.line_search import backtrack, exact_length

# For a residual r and a width d: the loss, its two derivatives, and the loss for CVXPY.
LOSSES = {
    "huber": (
        lambda r, d: scipy.special.huber(d, r) / d,
        lambda r, d: np.clip(r / d, -1, 1),
        lambda r, d: (abs(r) < d) / d,
        lambda r, d: cp.huber(r, d) / (2 * d),
    ),
    "squared hinge": (
        lambda r, d: np.maximum(r, 0) ** 2 / (2 * d),
        lambda r, d: np.maximum(r, 0) / d,
        lambda r, d: (r > 0) / d,
        lambda r, d: cp.square(cp.pos(r)) / (2 * d),
    ),
    "dead zone": (
        lambda r, d: (r - np.clip(r, -1, 1)) ** 2 / (2 * d),
        lambda r, d: (r - np.clip(r, -1, 1)) / d,
        lambda r, d: (abs(r) > 1) / d,
        lambda r, d: cp.square(cp.pos(cp.abs(r) - 1)) / (2 * d),
    ),
}
SPLITTINGS = [alg.DouglasRachford(1), alg.ADMM(1), alg.ChambollePock(1, 0.9)]


def fit(loss, A, b, d, hessian=True):
    value, slope, bend, _ = LOSSES[loss]
    return co.Smooth(
        lambda x: x @ x / 2 + value(A @ x - b, d).sum(),
        lambda x: x + A.T @ slope(A @ x - b, d),
        (lambda x: np.eye(len(x)) + A.T * bend(A @ x - b, d) @ A) if hessian else None,
        size=A.shape[1],
        check=False,
    )


def prox(f, v, step):
    return alg.Prox(step, "f").bind(co.Problem(f))(np.asarray(v, dtype=float), None)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("hessian", [True, False])
@pytest.mark.parametrize("width", [1e-1, 1e-4])
def test_the_prox_of_a_loss_with_kinks_is_stationary(loss, hessian, width):
    rng = np.random.default_rng(0)
    for _ in range(30):
        n, step = rng.integers(1, 8), 10.0 ** rng.integers(-2, 3)
        A, b = rng.integers(-4, 5, (2 * n + 1, n)), rng.integers(-4, 5, 2 * n + 1)
        f, v = fit(loss, A, b, width, hessian), rng.normal(size=n) * rng.choice([0, 1, 30])
        x = prox(f, v, step)
        # The problem is 1-strongly convex, so its gradient bounds the distance from the prox.
        assert np.abs(f.gradient(x) + (x - v) / step).max() < 1e-7


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("algorithm", SPLITTINGS, ids=lambda algorithm: algorithm.title)
def test_splitting_methods_reach_the_optimum_of_such_a_loss(loss, algorithm):
    A, b, x = np.array([[0, -4], [-4, -4], [-4, -3.0]]), np.array([-3, -2, 0.0]), cp.Variable(2)
    cost = cp.sum_squares(x) / 2 + cp.sum(LOSSES[loss][3](A @ x - b, 0.1)) + cp.norm1(x)
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    run = co.simulate(algorithm, co.Problem(fit(loss, A, b, 0.1), co.L1(1)), 100)
    assert run.success
    np.testing.assert_allclose(run.outputs[:, -1], x.value, atol=1e-6)


def test_the_prox_of_entropy_stays_in_its_domain():
    v = np.array([-40.0, -3, 0, 50])
    f = co.Smooth(
        lambda x: x @ np.log(x), lambda x: np.log(x) + 1, lambda x: np.diag(1 / x), size=4
    )
    np.testing.assert_allclose(prox(f, v, 1.0), scipy.special.wrightomega(v - 1), rtol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_a_prox_at_zero_is_found_through_the_noise_of_the_gradient(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(20, 4)), 1e3 * rng.normal(size=20)
    b -= A @ np.linalg.lstsq(A, b)[0]
    f = co.LeastSquares(A, b)
    assert (
        np.abs(prox(co.Smooth(f.value, f.gradient, f.hessian, size=4), [0] * 4, 1.0)).max() < 1e-10
    )


def test_an_ill_conditioned_operator_is_solved_to_rounding_error():
    curvature, v = np.geomspace(1e-4, 1e4, 60), np.ones(60)
    f = co.Quadratic(aslinearoperator(scipy.sparse.diags_array(curvature)))
    np.testing.assert_allclose(prox(f, v, 1e4), v / (1 + 1e4 * curvature), rtol=1e-9)


def test_a_flat_variable_does_not_bias_one_in_small_units():
    F = np.array([[1e8, 0, 0], [0, 1, 1]])
    problem = co.Problem(co.LeastSquares(F, [0, 2]), co.L1(1), [[1, 0, 0]])
    assert co.simulate(alg.ADMM(1), problem, 5).outputs[1:, -1].sum() == pytest.approx(2)


def walled():
    """(x − 3)²/2 on x < 2, whose prox soon lies on the edge of the domain."""
    return co.Smooth(
        lambda x: (x - 3) ** 2 / 2 if x < 2 else np.inf, lambda x: x - 3, lambda x: 1, size=1
    )


FLOW = alg.Loop(ct.ss(-1, 1, 1, 0), [alg.Prox(1, "f")])


@pytest.mark.parametrize("algorithm", [*SPLITTINGS, FLOW], ids=lambda algorithm: algorithm.title)
@pytest.mark.parametrize("start", [0, 5])
def test_a_failed_minimisation_ends_a_simulation(algorithm, start):
    with pytest.warns(co.SolverWarning, match="inaccurate.*edge of its domain"):
        run = co.simulate(algorithm, co.Problem(walled()), 50, [start])
    assert not run.success
    assert 0 < len(run.time) == run.outputs.shape[1] < 50


def test_a_failed_minimisation_ends_a_solve():
    with pytest.warns(co.SolverWarning):
        assert co.solve(co.Problem(walled()), alg.DouglasRachford(1)).status == "inaccurate"


def test_a_minimisation_without_a_solution_is_reported():
    problem = co.Problem(co.Quadratic([1, 0], [0, 1]), co.L1(1), [[1, 0]])
    with pytest.warns(co.SolverWarning, match="has no solution"):
        assert not co.simulate(alg.ADMM(1), problem, 10).success


def test_sets_that_do_not_meet_end_a_simulation():
    g = co.Intersection([co.HalfSpace([1, 1], -1), co.Box(0, 1)])
    with pytest.warns(co.SolverWarning, match="barely meet"):
        run = co.simulate(alg.ProximalGradient(1), co.Problem(co.Quadratic(1, [1, 1]), g), 3)
    assert not run.success


def test_backtracking_returns_the_first_accepted_length():
    assert backtrack(lambda t: -t if t < 0.3 else None) == (0.25, -0.25)
    assert backtrack(lambda t: 0.0, first=3, shrink=0.1) == (3, 0.0)
    assert backtrack(lambda t: t if t < 1e-3 else None, shortest=1e-2) is None


@pytest.mark.parametrize("root", [1e-9, 0.3, 40])
def test_an_exact_length_is_a_zero_of_the_slope(root):
    def slope(t):
        return np.clip((t / root - 1) * 1e6, -1, 1) if t < 2 * root else np.nan

    assert exact_length(slope, -1.0) == pytest.approx(root, rel=1e-9)
    assert exact_length(slope, 0.0) == 0
