"""The default method has no speed cliffs. Steps and products are counted, since times vary."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import ctrlopt as co
from ctrlopt.solvers.linear.work import Meter
from ctrlopt.solvers.methods.default import Newton
from ctrlopt.solvers.methods.first_order import admm_steps
from ctrlopt.solvers.methods.interior import interior_iterates
from ctrlopt.solvers.methods.method import Method
from tests.problem.catalogue import REGULARIZERS
from tests.solvers.problems import build

PIECEWISE = [
    "weighted l1",
    "box",
    "one-sided",
    "l1 and box",
    "soft box",
    "elastic net",
    "linf ball",
]


class InteriorAlone(Method):
    def iterates(self, run):
        yield from interior_iterates(run.form, run.units, run.x, Meter())


class ADMMAlone(Method):
    def iterates(self, run):
        yield from admm_steps(run.form, run.units, run.x, run.y, Meter())


@pytest.mark.parametrize("g", PIECEWISE)
@pytest.mark.parametrize(("T", "equations"), [("identity", 0), ("wide", 2), ("sparse", 0)])
def test_the_interior_point_phase_needs_no_other(g, T, equations):
    problem, _, minimum = build("least squares", g, T, equations)
    result = co.solve(problem, InteriorAlone(), max_iter=25)
    assert result.objective == pytest.approx(minimum, rel=1e-6)


@pytest.mark.parametrize("g", REGULARIZERS)
@pytest.mark.parametrize(("T", "equations"), [("identity", 0), ("wide", 2)])
def test_admm_in_natural_units_needs_no_other(g, T, equations):
    problem, _, minimum = build("least squares", g, T, equations)
    result = co.solve(problem, ADMMAlone(), max_iter=2000)
    assert result.objective == pytest.approx(minimum, rel=1e-6)


def test_a_group_lasso_with_a_tiny_weight_takes_few_newton_steps():
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(256, 512)), np.zeros((512, 2))
    W[rng.choice(512, 25, replace=False)] = rng.normal(size=(25, 2))
    f = co.LeastSquares(np.kron(X, np.eye(2)), (X @ W).ravel())
    problem = co.Problem(f, co.GroupL1(0.01, np.arange(1024).reshape(512, 2).tolist()))
    result = co.solve(problem, max_iter=70)
    assert result.objective == pytest.approx(0.3011038389, rel=1e-8)  # by MultiTaskLasso
    assert np.array_equal(result.x != 0, W.ravel() != 0)


def test_a_well_conditioned_problem_is_solved_before_its_hessian_is_formed(monkeypatch):
    rng = np.random.default_rng(0)
    F, b = rng.normal(size=(3000, 1500)), rng.normal(size=3000)
    monkeypatch.setattr(co.LeastSquares, "hessian", None)
    x = co.solve(co.Problem(co.LeastSquares(F, b), co.L2Ball(0.1))).x
    slope = F.T @ (F @ x - b)
    np.testing.assert_allclose(x, -0.1 * slope / np.linalg.norm(slope), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_degenerate_linear_program_takes_few_steps_and_has_exact_zeros(seed):
    rng = np.random.default_rng(seed)
    A = scipy.sparse.random_array((150, 400), density=0.02, rng=rng, format="csr")
    A = scipy.sparse.vstack([A, A[:10]], format="csr")
    optimum = rng.random(400) * (rng.random(400) < 0.15)
    cost = A.T @ rng.normal(size=160) + (optimum == 0) * (0.01 + rng.random(400))
    problem = co.Problem(co.Quadratic(0, cost), co.Box(0), h=co.Affine(A, A @ optimum))
    result = co.solve(problem, max_iter=50)
    assert result.objective == pytest.approx(cost @ optimum, rel=1e-9)
    assert not result.x[optimum == 0].any()


@pytest.mark.parametrize("weight", [0.05, 1, 30])
def test_an_image_takes_few_steps_and_its_flat_regions_are_exactly_flat(weight):
    rng, eye = np.random.default_rng(0), scipy.sparse.eye_array(40)
    b = np.kron(rng.normal(size=(4, 4)), np.ones((10, 10))).ravel() + 0.3 * rng.normal(size=1600)
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(39, 40))
    T = scipy.sparse.vstack([scipy.sparse.kron(D, eye), scipy.sparse.kron(eye, D)], format="csr")
    result = co.solve(co.Problem(co.Quadratic(1, -b), co.L1(weight), T), max_iter=50)
    x = cp.Variable(1600)
    cp.Problem(cp.Minimize(cp.sum_squares(x - b) / 2 + weight * cp.norm1(T @ x))).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    np.testing.assert_allclose(result.x, x.value, atol=1e-6)
    assert np.array_equal(result.z == 0, np.abs(T @ x.value) < 1e-6)


def test_the_race_gives_the_same_answer_each_time():
    rng = np.random.default_rng(0)
    F, b = rng.normal(size=(60, 120)), rng.normal(size=60)
    first, second = (
        co.solve(co.Problem(co.LeastSquares(F, b), co.NuclearNorm(3, (12, 10))), Newton())
        for _ in range(2)
    )
    assert np.array_equal(first.history.error, second.history.error)
    assert np.array_equal(first.x, second.x)
