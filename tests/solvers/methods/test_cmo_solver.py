"""Prox-CMO with automatic gains, and the three case studies."""

import warnings

import control as ct
import cvxpy as cp
import numpy as np
import pytest

import ctrlopt as co
from ctrlopt import algorithms as alg
from tests.problem.catalogue import REGULARIZERS
from tests.solvers import studies

F = co.Quadratic([1, 2, 3], [-2, 1, -0.5])


@pytest.mark.parametrize("method", ["prox-cmo", "pi-pgd"])
@pytest.mark.parametrize("name", REGULARIZERS)
def test_random_problems_in_any_units(name, method):
    rng = np.random.default_rng(list(REGULARIZERS).index(name))
    g, penalty = REGULARIZERS[name]
    M, b, A = rng.normal(size=(9, 6)), 2 * rng.normal(size=9), rng.normal(size=(2, 6))
    x, target, scale = (
        cp.Variable(6),
        A @ g.prox(rng.normal(size=6) / 9, 1.0),
        10 ** rng.uniform(-4, 4, 2),
    )
    cost, rows = penalty(x)
    cp.Problem(cp.Minimize(cp.sum_squares(M @ x - b) / 2 + cost), [*rows, A @ x == target]).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-9
    )
    problem = co.Problem(co.LeastSquares(M, b), g, h=co.Affine(scale[:, None] * A, scale * target))
    np.testing.assert_allclose(co.solve(problem, method).x, x.value, atol=1e-5)


@pytest.mark.parametrize("x0", [None, [1, 1, 1]])
def test_the_nearest_point_of_a_sphere(x0):
    sphere, point = co.Nonlinear(lambda x: x @ x - 1, lambda x: 2 * x), np.array([3.0, -4, 0])
    result = co.solve(co.Problem(co.Quadratic(1, -point), h=sphere), "prox-cmo", x0=x0)
    np.testing.assert_allclose(result.x, point / 5, atol=1e-6)
    assert result.multiplier == pytest.approx([2], abs=1e-5)


@pytest.mark.parametrize(
    ("curvature", "radius", "scale"), [(1, 1, 1e6), (1, 1e4, 1), (1, 1e-4, 1e-6), (0, 1, 1)]
)
def test_a_sphere_in_any_units_from_its_centre(curvature, radius, scale):
    sphere = co.Nonlinear(lambda x: scale * (x @ x - radius**2), lambda x: 2 * scale * x)
    f = co.Quadratic(np.full(3, curvature), radius * np.array([-3, 4, 0]))
    result = co.solve(co.Problem(f, h=sphere), "prox-cmo")
    np.testing.assert_allclose(result.x / radius, [0.6, -0.8, 0], atol=1e-6)


@pytest.mark.parametrize("method", ["prox-cmo", "pi-pgd"])
def test_a_nonconvex_objective_with_two_nonlinear_equations(method):
    def gradient(x):
        return (
            x[0] * x[3] * np.r_[1, 1, 1, 0] + x[:3].sum() * np.r_[x[3], 0, 0, x[0]] + [0, 0, 1, 0]
        )

    f = co.Smooth(lambda x: x[0] * x[3] * x[:3].sum() + x[2], gradient, size=4)
    h = co.Nonlinear(lambda x: [x.prod() - 25, x @ x - 40], lambda x: [x.prod() / x, 2 * x])
    result = co.solve(co.Problem(f, co.Box(1, 5), h=h), method, x0=[1, 5, 5, 1])
    assert result.objective == pytest.approx(17.0140173)  # problem 71 of Hock and Schittkowski


def test_a_variable_whose_only_slope_vanishes_at_the_solution():
    h = co.Nonlinear(lambda x: x[0] + x[1] ** 2 + 1, lambda x: [1, 2 * x[1]])
    result = co.solve(co.Problem(co.Quadratic([1, 0], [-1, 0]), h=h), "prox-cmo", x0=[2, 2])
    np.testing.assert_allclose(result.x, [-1, 0], atol=1e-7)


def test_a_start_at_which_nothing_moves():
    sphere = co.Nonlinear(lambda x: x @ x - 1, lambda x: 2 * x)
    with pytest.warns(co.SolverWarning, match="try another x0"):
        co.solve(co.Problem(co.Quadratic([1, 2, 3]), h=sphere), "prox-cmo")


def test_a_nonconvex_set_of_the_users():
    def two_largest(v):
        return np.where(np.abs(v) >= np.sort(np.abs(v))[-2], v, 0)

    result = co.solve(
        co.Problem(co.Quadratic(1, [-3, 0.5, 2]), co.Projection(two_largest)), "prox-cmo"
    )
    np.testing.assert_allclose(result.x, [3, 0, -2], atol=1e-6)


def failing(x):
    return x[0] - 5 if x[0] < 2 else np.nan


@pytest.mark.parametrize(
    ("h", "method", "statuses"),
    [
        (co.Affine([[1, 1, 1], [1, 1, 1]], [0, 1]), "prox-cmo", ["infeasible"]),
        (
            co.Nonlinear(lambda x: x @ x + 1, lambda x: 2 * x),
            "prox-cmo",
            ["inaccurate", "max_iterations"],
        ),
        (co.Nonlinear(failing, lambda x: [1, 0, 0]), "prox-cmo", ["diverged"]),
        (co.Affine([1, 1, 1], [3]), alg.PICMO(0, -1), ["diverged"]),
    ],
)
def test_a_failure_has_a_status(h, method, statuses):
    with pytest.warns(co.SolverWarning):
        assert co.solve(co.Problem(F, h=h), method, max_iter=200).status in statuses


def test_nan_at_the_start_is_refused():
    problem = co.Problem(F, h=co.Nonlinear(failing, lambda x: [1, 0, 0]))
    with pytest.raises(co.InputError, match="NaN or infinite at the start"):
        co.solve(problem, "prox-cmo", x0=[3, 0, 0])


def test_the_unbiased_lasso():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(110, 100)) / np.sqrt(110), np.zeros(100)
    truth[rng.choice(100, 20, replace=False)] = rng.uniform(0.5, 1, 20) * rng.choice([-1, 1], 20)
    problem = co.Problem(
        co.LeastSquares(A, A @ truth), co.L1(1), h=co.Affine(A.T @ A, A.T @ A @ truth)
    )
    x = co.solve(problem, "prox-cmo", tol=1e-11).x
    assert np.linalg.norm(A @ (x - truth)) < 1e-8
    assert ((np.abs(x) > 1e-8) == (truth != 0)).all()


@pytest.mark.parametrize("name", ["static", "dynamic", "PI-CMO", "default"])
def test_the_shidoku(name):
    problem, law = studies.SHIDOKU[name]
    for start in np.abs(np.random.default_rng(0).normal(size=(2, 16))):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the equilibrium")
            np.testing.assert_allclose(
                co.solve(problem, law, x0=start).x, studies.SOLUTION, atol=1e-6
            )


@pytest.mark.parametrize(
    ("method", "count", "dropped"),
    [
        ("prox-cmo", 50, None),
        ("newton", 50, "noise_peak"),
        ("newton", 200, "noise_norm"),
        ("newton", 1000, None),
    ],
)
def test_parameter_bounds(method, count, dropped):
    u, y, options = studies.experiment(count)
    options.pop(dropped, None)
    bounds = co.identify_bounds(u, y, **options, method=method)
    expected = studies.reference_bounds(u, y, **options)
    np.testing.assert_allclose([bounds.lower, bounds.upper], expected, atol=1e-5)
    error = y - ct.forced_response(bounds.model(), inputs=u).outputs
    assert bounds.fit(u, y) == pytest.approx(
        100 - 100 * np.linalg.norm(error) / np.std(y) / count**0.5
    )


def test_data_that_no_model_fits():
    u, y, options = studies.experiment(50)
    with pytest.warns(co.SolverWarning, match="no model fits"):
        bounds = co.identify_bounds(u, y, **options | {"noise_peak": 0.01})
    assert bounds.status == "infeasible"
    with pytest.raises(co.CtrloptError, match="no nominal model"):
        bounds.model()
    with pytest.raises(co.InputError, match="y must vary"):
        bounds.fit([1, 2], [1, 1])
    with pytest.warns(co.SolverWarning, match="no model fits"):  # only by the peaks
        co.identify_bounds(u, y, **options | {"noise_peak": 0.35})
    with pytest.raises(co.InputError, match="does not excite"):
        co.identify_bounds(0 * u, y, **options)
    with pytest.raises(co.InputError, match="y must"):
        co.identify_bounds(u, y[1:], **options)


@pytest.mark.parametrize("center", [0.2, 1.3])  # outside the box, it takes Dykstra's method
@pytest.mark.parametrize("seed", range(4))
def test_the_projection_on_a_box_and_a_ball(center, seed):
    g = co.Intersection([co.LinfBall(1), co.L2Ball(1.9, center=center)])
    rng, z = np.random.default_rng(seed), cp.Variable(6)
    v, d = (1 + seed) * rng.normal(size=6), rng.normal(size=6)
    rows = [cp.abs(z) <= 1, cp.norm(z - center) <= 1.9]
    least = cp.Problem(cp.Minimize(cp.sum_squares(z - v)), rows).solve(cp.CLARABEL)
    nearest = g.prox(v, 1)
    assert np.sum((nearest - v) ** 2) == pytest.approx(least, rel=1e-6, abs=1e-8)
    assert [part.value(nearest) for part in g.sets] == [0, 0]
    slope = (g.prox(v + 1e-6 * d, 1) - g.prox(v - 1e-6 * d, 1)) / 2e-6
    np.testing.assert_allclose(g.jacobian(v, 1) @ d, slope, atol=1e-5)


@pytest.mark.parametrize("distance", [1e2, 1e6, 1e12])
def test_the_projection_of_a_far_point(distance):
    rng, z = np.random.default_rng(0), cp.Variable(5)
    A, v = rng.normal(size=(3, 5)), distance * rng.normal(size=5)
    b = 0.3 * A.sum(axis=1) + 0.1
    g = co.Intersection([co.Box(0, 1), co.L2Ball(1.9, center=1.1), *map(co.HalfSpace, A, b)])
    rows = [z >= 0, z <= 1, cp.norm(z - 1.1) <= 1.9, A @ z <= b]
    cp.Problem(cp.Minimize((cp.sum_squares(z) / 2 - v @ z) / distance), rows).solve(cp.CLARABEL)
    np.testing.assert_allclose(g.prox(v, 1), z.value, atol=1e-4)


def test_a_linear_program_on_an_intersection():
    g = co.Intersection([co.Box(0, 1), co.HalfSpace([1, 2, 3], 0.7)])
    x = co.solve(co.Problem(co.Quadratic(np.zeros(3), [-1, -3, 1]), g)).x
    assert list(x) == [0, pytest.approx(0.35), 0]
