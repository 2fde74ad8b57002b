"""Statuses where the size of an iterate, or of the start, could hide an error."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import ctrlopt as co
from ctrlopt.problem import matrices
from ctrlopt.solvers.form import Iterate
from ctrlopt.solvers.methods.method import Method

RNG = np.random.default_rng(0)
F, B, T = RNG.normal(size=(30, 10)), RNG.normal(size=30), RNG.normal(size=(14, 10))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tilt", [1, 1e-3])
@pytest.mark.parametrize("rows", [0, 2])
def test_a_ray_across_the_axes_is_unbounded(seed, tilt, rows):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(3, 8))
    f = co.Quadratic(G.T @ G, G.T @ rng.normal(size=3) + tilt * rng.normal(size=8))
    problem = co.Problem(f, co.Box(-1, 1), rng.normal(size=(rows, 8))) if rows else co.Problem(f)
    with pytest.warns(Warning, match="without limit"):
        assert co.solve(problem).status == "unbounded"
    for method in ("fixed-newton", "proximal-newton"):
        with pytest.warns(Warning, match="."):
            assert co.solve(problem, method, max_iter=5).status != "solved"


@pytest.mark.parametrize("seed", range(4))
def test_a_ray_does_not_hide_bounds_that_clash(seed):
    rng = np.random.default_rng(seed)
    G, row = rng.normal(size=(2, 6)), rng.normal(size=6)
    g = co.Box([1, -np.inf], [np.inf, 0.999])
    with pytest.warns(Warning, match="no x meets"):
        co.solve(co.Problem(co.Quadratic(G.T @ G, rng.normal(size=6)), g, [row, row]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("wall", [1e12, 1e16])
def test_a_distant_wall_is_not_unbounded(wall):
    result = co.solve(co.Problem(co.Quadratic(0, [1, 1]), co.Box([-1, -wall])))
    assert result.status != "unbounded"
    assert result.status != "solved" or result.x[1] == -wall


@pytest.mark.parametrize("method", ["newton", "admm"])
@pytest.mark.parametrize("distance", [1e8, 1e16])
def test_a_distant_start_does_not_loosen_the_check(method, distance):
    problem = co.Problem(co.LeastSquares(F, B), co.Box(-0.1, 0.1), T)
    far = co.solve(problem, method, x0=np.full(10, distance))
    np.testing.assert_allclose(far.x, co.solve(problem).x, atol=1e-7)


@functools.cache
def least_norms():
    x, w = cp.Variable(30), cp.Variable(10)
    return (
        cp.Problem(cp.Minimize(cp.norm1(x)), [F.T @ x == B[:10]]).solve(cp.CLARABEL),
        cp.Problem(cp.Minimize(cp.norm1(F @ w - B))).solve(cp.CLARABEL),
    )


@pytest.mark.parametrize("weight", [1e-8, 1e8])
@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_with_no_f_the_penalty_sets_the_units(weight, size):
    h = co.Affine(F.T, size * B[:10])
    pursuit = co.Problem(co.Quadratic(0, np.zeros(30)), co.L1(weight), h=h)
    deviations = co.Problem(co.Quadratic(0, np.zeros(10)), co.L1(weight, center=size * B), F)
    for problem, least in zip((pursuit, deviations), least_norms(), strict=True):
        assert co.solve(problem).objective / (weight * size) == pytest.approx(least)


def test_any_feasible_point_solves_a_problem_with_no_objective():
    problem = co.Problem(co.Quadratic(0, np.zeros(30)), h=co.Affine(F.T, B[:10]))
    result = co.solve(problem, x0=np.full(30, 1e3))
    np.testing.assert_allclose(F.T @ result.x, B[:10])
    assert not result.multiplier.any()


@pytest.mark.parametrize(("centre", "weight"), [(30, 0), (60, 1)])
def test_the_units_follow_a_curvature_that_collapses(centre, weight):
    f = co.Smooth(lambda x: np.cosh(x - centre).sum(), lambda x: np.sinh(x - centre), size=2)
    result = co.solve(co.Problem(f, co.L1(weight) if weight else None))
    np.testing.assert_allclose(result.x, centre - np.arcsinh(weight), rtol=1e-7)


def test_an_infimum_that_is_not_attained_is_not_solved():
    f = co.Smooth(lambda x: np.exp(x).sum(), np.exp, lambda x: np.diag(np.exp(x)), size=1)
    with pytest.warns(Warning, match="no minimiser"):
        assert co.solve(co.Problem(f)).status == "inaccurate"


def test_a_hessian_that_cannot_be_factored_is_a_status():
    f = co.Smooth(lambda x: -x @ x / 2, lambda x: -x, size=4)
    with pytest.warns(Warning, match="not be convex"):
        co.solve(co.Problem(f, h=co.Affine(np.ones((1, 4)), [1])), "dual-newton")


def test_a_large_misfit_is_refused_without_eigenvalues(monkeypatch):
    eye = scipy.sparse.eye_array(3000, format="csr")
    problem = co.Problem(co.LeastSquares(eye, np.ones(3000)), co.L1(), eye[1:] - eye[:-1])
    monkeypatch.delattr(matrices, "singular_range")
    with pytest.raises(co.InputError, match=r"These methods do: newton.*admm"):
        co.solve(problem, "fista")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_a_variable_in_tiny_units_is_solved_or_says_that_it_is_not(seed):
    rng, units = np.random.default_rng(seed), np.array([1e-8, 1e3, 1e5, 1e7])
    G, q = rng.normal(size=(8, 4)), rng.normal(size=4)
    result = co.solve(co.Problem(co.Quadratic((G * units).T @ (G * units), q * units)))
    assert result.status != "solved" or np.allclose(G.T @ G @ (units * result.x), -q)


def test_a_zero_row_of_T_keeps_the_units_of_its_own_bounds():
    g, h = co.Box([1e-11, -1e-8], None), co.Affine([[1, 1]], [1])
    with pytest.warns(co.SolverWarning):
        result = co.solve(co.Problem(co.Quadratic(1, [0, 0]), g, [[0, 0], [1e-8, 0]], h))
    assert result.status == "infeasible"


@pytest.mark.parametrize("seed", range(5))
def test_each_group_has_its_own_units(seed):
    rng, groups = np.random.default_rng(seed), np.arange(12).reshape(4, 3)
    F, b, units = rng.normal(size=(20, 12)), rng.normal(size=20), np.array([1e-6, 1, 1e6, 1e3])
    plain, scaled = (
        co.solve(co.Problem(co.LeastSquares(F * s.repeat(3), b), co.GroupL1(6 * s, groups)))
        for s in (np.ones(4), units)
    )
    np.testing.assert_allclose(scaled.x * units.repeat(3), plain.x, rtol=1e-6, atol=0)


def test_one_full_row_does_not_make_a_sparse_problem_dense():
    n = 20_000
    F = scipy.sparse.vstack([scipy.sparse.eye_array(n), np.ones((1, n))])
    f = co.LeastSquares(F, np.r_[np.random.default_rng(0).normal(size=n), 0])
    x = co.solve(co.Problem(f, co.L1(1))).x
    np.testing.assert_allclose(f.gradient(x)[x != 0], -np.sign(x[x != 0]), atol=1e-6)
    assert not hasattr(f.hessian(x), "nnz")


def test_differences_for_a_hessian_stay_inside_the_domain():
    c = np.array([0.0, 10, 20, 30])
    f = co.Smooth(lambda x: x @ np.log(x) + c @ x, lambda x: np.log(x) + 1 + c, size=4)
    x = co.solve(co.Problem(f, h=co.Affine([[1, 1, 1, 1]], [1]))).x
    np.testing.assert_allclose(x, np.exp(-c) / np.exp(-c).sum(), rtol=1e-4)


@pytest.mark.parametrize("large", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("curvature", [0, 1])
def test_a_slight_linear_cost_is_not_hidden_by_a_large_one(large, curvature):
    f = co.Quadratic([curvature, 0], [large, 1])
    assert co.solve(co.Problem(f, co.Box(-1, 1))).x.tolist() == [-1, -1]
    with pytest.warns(co.SolverWarning, match="without limit"):
        co.solve(co.Problem(f, co.Box([-1, -np.inf], 1)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("large", [1e13, 1e15])
def test_a_distant_minimum_is_not_unbounded(large):
    problem = co.Problem(co.Quadratic([1, 0], [large, 1]), co.Box([-np.inf, -1], [np.inf, 1]))
    assert co.solve(problem).objective == pytest.approx(-(large**2) / 2)


class Offer(Method):
    """Yields one candidate, so that the status is the judge's opinion of it."""

    def __init__(self, x, z, y, claim=None, **flags):
        self.candidate = Iterate(*(np.array(v, dtype=float) for v in (x, z, y)), **flags)
        self.claim = claim

    def iterates(self, run):
        yield self.candidate
        return self.claim


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("claim", [co.Status.SOLVED, co.Status.INFEASIBLE, co.Status.UNBOUNDED])
@pytest.mark.parametrize("quick", [False, True])
def test_a_method_cannot_talk_the_judge_into_a_status(claim, quick):
    problem = co.Problem(co.LeastSquares(np.eye(1), [3]), co.L1(1))
    assert co.solve(problem, Offer([2], [2], [1], claim, quick=quick)).status == "solved"
    # ∇f + y = 0 holds here too, but y is no subgradient.
    assert co.solve(problem, Offer([1], [1], [2], claim, quick=quick)).status == "inaccurate"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("size", [0, 1e3, 1e8, 1e12, 1e15])
@pytest.mark.parametrize("repeated", ["bound", "equation"])
def test_multipliers_that_cancel_excuse_no_error(size, repeated):
    f = co.Quadratic(np.eye(2), [-2, -2])  # least at (1, 2) if x₀ = 1, and at (1, 1) if x₀ + x₁ = 2

    def status(miss):
        if repeated == "bound":
            problem = co.Problem(f, co.Box(upper=[1, np.inf]), h=co.Affine([[1, 0]], [1]))
            offer = Offer([1, 2 + miss], [1, 2 + miss, 1], [1 + size, 0, -size])
        else:
            problem = co.Problem(f, h=co.Affine([[1, 1], [1, 1]], [2, 2]))
            offer = Offer([1 + miss, 1 - miss], [2, 2], [1 + size, -size])
        return co.solve(problem, offer).status

    assert status(0.0) == "solved" or size > 1e8  # beyond that, rounding in y hides the optimum
    assert status(2**-10) == "inaccurate"


@pytest.mark.parametrize("seed", range(8))
def test_an_equation_may_repeat_an_active_bound(seed):
    rng = np.random.default_rng(seed)
    G, q, upper = rng.normal(size=(12, 6)), 10 * rng.normal(size=6), rng.random(6)
    f, h = co.Quadratic(G.T @ G, q), co.Affine(0.3 * np.eye(6)[:2], 0.3 * upper[:2])
    x = cp.Variable(6)
    least = cp.Problem(
        cp.Minimize(cp.sum_squares(G @ x) / 2 + q @ x), [x[2:] <= upper[2:], x[:2] == upper[:2]]
    ).solve(cp.CLARABEL)
    seen = []
    co.solve(co.Problem(f, co.Box(upper=upper), h=h), callback=seen.append)
    passed = [step.objective for step in seen if step.error <= 1e-8]
    assert passed
    assert passed == pytest.approx([least] * len(passed), rel=1e-6)


def test_the_hilbert_matrix_is_not_taken_for_a_singular_one():
    result = co.solve(co.Problem(co.Quadratic(scipy.linalg.hilbert(10), np.ones(10))))
    # The entries of its inverse sum to n². Rounding the matrix moves that in the fifth digit.
    assert result.objective == pytest.approx(-50, rel=1e-4)
