"""The default method on problems that are large, degenerate or badly scaled."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso

import ctrlopt as co
from tests.solvers.problems import build


def lasso(rows, n, correlation=0.0, seed=0):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(rows, n))
    for j in range(1, n):
        F[:, j] = correlation * F[:, j - 1] + np.sqrt(1 - correlation**2) * F[:, j]
    b = rng.normal(size=rows)
    return F, b, np.abs(F.T @ b).max()


def violation(F, b, weight, x):
    slope = F.T @ (F @ x - b)
    return np.where(x != 0, abs(slope + weight * np.sign(x)), abs(slope) - weight).max() / weight


@pytest.mark.parametrize("shape", [(90, 30), (40, 120), (600, 200), (200, 400)])
@pytest.mark.parametrize("correlation", [0, 0.99])
@pytest.mark.parametrize("share", [0.85, 0.02, 1e-4])
def test_a_lasso_meets_its_optimality_conditions(shape, correlation, share):
    F, b, top = lasso(*shape, correlation)
    result = co.solve(co.Problem(co.LeastSquares(F, b), co.L1(share * top)))
    assert result.status == "solved"
    assert violation(F, b, share * top, result.x) < 1e-6


@pytest.mark.parametrize("scale", [1, 1e-45, 1e45])
def test_single_precision_sweeps_leave_no_trace(scale):
    F, b, top = lasso(2600, 800)
    result = co.solve(
        co.Problem(co.LeastSquares(scale * F, b), co.L1(0.05 * scale * top)), tol=1e-11
    )
    assert violation(F, b, 0.05 * top, scale * result.x) < 1e-9


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("share", [1e-7, 1e-10, 1e-13])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_tiny_weight_is_solved_or_says_that_it_is_not(share, form):
    F, b, top = lasso(20, 60)
    result = co.solve(co.Problem(co.LeastSquares(form(F), b), co.L1(share * top)))
    x = cp.Variable(60)
    least = cp.Problem(cp.Minimize(cp.norm1(x)), [F @ x == b]).solve(cp.CLARABEL)
    assert result.status != "solved" or np.abs(result.x).sum() == pytest.approx(least, rel=1e-4)
    assert result.status == "solved" or share < 1e-7


def test_the_weight_is_alpha_times_the_number_of_samples():
    F, b, top = lasso(60, 20)
    theirs = Lasso(alpha=0.2 * top / len(b), fit_intercept=False, tol=1e-14).fit(F, b).coef_
    ours = co.solve(co.Problem(co.LeastSquares(F, b), co.L1(0.2 * top))).x
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert ((ours == 0) == (theirs == 0)).all()


@pytest.mark.parametrize("x0", [None, np.linspace(-1, 1, 6)])
def test_a_stiff_homogeneous_problem_gives_zero(x0):
    f = co.Quadratic(np.diag([61, 2e9, 61, 2e9, 1000, 100]), np.zeros(6))
    h = co.Affine([[1, 1e4, -1, 0, 0.1, 0], [0, 1, 0, -1, 0, 1e-3]], [0, 0])
    result = co.solve(co.Problem(f, co.LinfBall(5), h=h), x0=x0)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, 0, atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_units_do_not_change_the_answer(seed):
    rng = np.random.default_rng(seed)
    F, T, q = rng.normal(size=(9, 12)), rng.normal(size=(20, 12)), 3 * rng.normal(size=12)
    plain = co.solve(co.Problem(co.Quadratic(F.T @ F, q), co.Box(-1, 1), T))
    x, z, cost = (10 ** rng.uniform(-5, 5, size) for size in (12, 20, None))
    f = co.Quadratic(cost * (F * x).T @ (F * x), cost * q * x)
    scaled = co.solve(co.Problem(f, co.Box(-z, z), z[:, None] * T * x))
    np.testing.assert_allclose(scaled.x * x, plain.x, atol=1e-6)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_total_variation_by_sparse_factors_and_by_conjugate_gradients(form):
    n, rng = 800, np.random.default_rng(0)
    b = np.repeat(rng.normal(size=n // 20), 20) + 0.2 * rng.normal(size=n)
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    f = co.LeastSquares(form(scipy.sparse.eye_array(n, format="csr")), b)
    result, x = co.solve(co.Problem(f, co.L1(0.5), form(D))), cp.Variable(n)
    cost = cp.sum_squares(x - b) / 2 + 0.5 * cp.norm1(D @ x)
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL))


def test_an_image_is_denoised_to_full_accuracy():
    """Its multipliers are not unique, and too small a mu buries them in rounding error."""
    rng, eye = np.random.default_rng(0), scipy.sparse.eye_array(100)
    b = np.kron(rng.normal(size=(8, 8)), np.ones((40, 40)))[:100, :100].ravel()
    b += 0.3 * rng.normal(size=len(b))
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(99, 100))
    T = scipy.sparse.vstack([scipy.sparse.kron(D, eye), scipy.sparse.kron(eye, D)], format="csr")
    f = co.LeastSquares(scipy.sparse.eye_array(len(b), format="csr"), b)
    result = co.solve(co.Problem(f, co.L1(1), T))
    pull = T.T @ np.clip(result.y, -1, 1)
    assert f.value(result.x) + np.abs(T @ result.x).sum() == pytest.approx(
        b @ pull - pull @ pull / 2
    )


def test_a_solution_restarts_at_once_and_can_be_pickled():
    problem = build("logistic", "l1 and box", "wide", 2)[0]
    first = pickle.loads(pickle.dumps(co.solve(problem)))
    again = co.solve(problem, x0=first)
    assert again.iterations <= 1 < first.iterations
    assert len(first.history) == first.iterations + 1


def test_a_callback_sees_each_iteration_and_can_stop():
    problem, seen = build("least squares", "l1")[0], []
    with pytest.warns(Warning, match="callback stopped it after 3"):
        result = co.solve(problem, "ista", callback=lambda p: seen.append(p) or p.iteration == 3)
    assert [p.objective for p in seen] == list(result.history.objective[1:])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "simplex"}, "one of newton"),
        ({"method": co.algorithms.ADMM}, "with its parameters"),
        ({"tol": 0}, "tol"),
        ({"tol": 2}, "below 1"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"x0": [1, 2]}, "x0"),
        ({"x0": np.full(6, np.nan)}, "x0"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(co.InputError, match=cause):
        co.solve(build("quadratic")[0], **options)


def test_results_are_plotted_together():
    problem = build("least squares", "l1")[0]
    results = [co.solve(problem, name) for name in ("newton", "fista")]
    ax = co.plot_convergence(results, against="time")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["newton", "fista"]
    assert len(results[1].plot().lines[0].get_xdata()) == results[1].iterations + 1
    assert len(co.plot_convergence(results[0]).lines) == 1
    with pytest.raises(co.InputError, match="results must be"):
        co.plot_convergence([problem])
