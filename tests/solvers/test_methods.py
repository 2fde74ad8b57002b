"""Every method on every kind of problem that it fits, against Clarabel."""

import warnings

import numpy as np
import pytest

import ctrlopt as co
from ctrlopt.solvers.solve import METHODS
from tests.problem.catalogue import REGULARIZERS
from tests.solvers.problems import MAPS, SMOOTH, build

KINDS = [
    ("quadratic", None, "identity", 0),
    ("quadratic", None, "identity", 2),
    ("logistic", None, "identity", 0),
    ("logistic", None, "identity", 2),
    ("least squares", "l1", "identity", 0),
    ("logistic", "box", "identity", 0),
    ("quadratic", "l1 and box", "wide", 0),
    ("quadratic", "l1", "sparse", 2),
]


def assert_optimal(result, problem, minimum):
    assert result.status == "solved"
    assert result.objective == pytest.approx(minimum, rel=1e-6, abs=1e-6)
    T = np.eye(problem.size) if problem.T is None else problem.T
    force = problem.f.gradient(result.x) + T.T @ result.y
    if problem.h is not None:
        force += problem.h.A.T @ result.multiplier
        np.testing.assert_allclose(problem.h.A @ result.x, problem.h.b, atol=1e-6)
    np.testing.assert_allclose(force, 0, atol=1e-5)
    np.testing.assert_allclose(T @ result.x, result.z, atol=1e-6)


def check_newton(*kind):
    problem, status, minimum = build(*kind)
    if status == "optimal":
        return assert_optimal(co.solve(problem), problem, minimum)
    with pytest.warns(Warning, match="constraints|without limit"):
        assert co.solve(problem).status == status


@pytest.mark.parametrize("g", REGULARIZERS)
@pytest.mark.parametrize("T", MAPS)
def test_newton_with_every_regularizer_and_map(g, T):
    seed = list(REGULARIZERS).index(g) + MAPS.index(T)
    check_newton(SMOOTH[seed % len(SMOOTH)], g, T, 2 * (seed % 3 == 0), seed)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_solves_the_kinds_that_it_fits(name):
    fitting = [build(*kind) for kind in KINDS if not METHODS[name].misfit(build(*kind)[0])]
    assert fitting
    for problem, _, minimum in fitting:
        assert_optimal(co.solve(problem, name), problem, minimum)


@pytest.mark.parametrize("name", METHODS)
def test_a_run_cut_short_is_not_called_solved(name):
    problem = next(p for p, *_ in (build(*kind) for kind in KINDS) if not METHODS[name].misfit(p))
    with pytest.warns(Warning, match="max_iter"):
        assert co.solve(problem, name, max_iter=0).status == "max_iterations"


@pytest.mark.parametrize("name", METHODS)
def test_nothing_without_a_solution_is_solved(name):
    f, twice = co.Quadratic(np.eye(3), np.ones(3)), [[1, 1, 0], [1, 1, 0]]
    cases = [
        (co.Problem(f, h=co.Affine(twice, [0, 1])), "infeasible"),
        (co.Problem(f, co.Box(-1, 1), h=co.Affine([[1, 1, 1]], [4])), "infeasible"),
        (co.Problem(co.Quadratic(np.diag([1, 0]), [0, 1])), "unbounded"),
        (co.Problem(co.Quadratic(np.diag([1, 0]), [0, 2]), co.L1(1)), "unbounded"),
    ]
    for problem, truth in cases:
        if METHODS[name].misfit(problem):
            with pytest.raises(
                co.InputError, match=f"{name} does not fit.*These methods do: newton"
            ):
                co.solve(problem, name)
            continue
        with warnings.catch_warnings(action="ignore"):
            status = co.solve(problem, name, max_iter=300).status
        assert status in ([truth] if name == "newton" else [truth, "max_iterations", "inaccurate"])


def test_a_named_loop_comes_with_the_proof_of_its_step():
    result = co.solve(build("least squares", "l1")[0], "primal-dual")
    assert result.certificate.verify()


def test_an_algorithm_is_used_as_given():
    problem = build("quadratic")[0]
    with pytest.warns(Warning, match="smaller step"):
        result = co.solve(problem, co.algorithms.GradientDescent(3 / problem.f.L))
    assert result.status == "diverged"
