"""Paths over the weight, their top, and polishing."""

import numpy as np
import pytest

import ctrlopt as co
from tests.problem.catalogue import REGULARIZERS
from tests.solvers.problems import build

RNG = np.random.default_rng(0)
F, B = RNG.normal(size=(20, 6)), RNG.normal(size=20)
FIT, SLOPE = co.LeastSquares(F, B), F.T @ B
GROUPS = [[0, 1], [2, 3, 4], [5]]


@pytest.mark.parametrize(
    ("g", "expected"),
    [
        (co.L1(), np.abs(SLOPE).max()),
        (co.L1(np.arange(1, 7)), np.abs(SLOPE / np.arange(1, 7)).max()),
        (co.ElasticNet(2, 5), np.abs(SLOPE).max() / 2),
        (co.GroupL1(1, GROUPS), max(np.linalg.norm(SLOPE[group]) for group in GROUPS)),
        (co.NuclearNorm(1, (2, 3)), np.linalg.norm(SLOPE.reshape(2, 3), 2)),
    ],
)
def test_gamma_max_is_the_dual_norm(g, expected):
    assert co.gamma_max(co.Problem(FIT, g)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("T", ["identity", "square", "wide"])
@pytest.mark.parametrize("f", ["least squares", "logistic"])
def test_zero_is_the_solution_from_gamma_max_up(f, T):
    problem = build(f, "l1", T)[0]
    top = co.gamma_max(problem)
    below, above = co.solve_path(problem, [0.999 * top, 1.001 * top])
    assert below.z.any()
    assert not above.z.any()


def test_a_path_agrees_with_separate_solves():
    path = co.solve_path(co.Problem(FIT, co.L1()))
    assert not path[0].x.any()
    for gamma, x in zip(path.gammas, path.x.T, strict=True):
        np.testing.assert_allclose(x, co.solve(co.Problem(FIT, co.L1(gamma))).x, atol=1e-8)
    assert len(repr(path).splitlines()) == 31
    assert len(path.plot().lines) == 6


@pytest.mark.parametrize("name", REGULARIZERS)
def test_a_path_scales_any_regularizer(name):
    problem = build("least squares", name)[0]
    f = co.LeastSquares(problem.f.F / 2, problem.f.b / 2)
    expected = co.solve(co.Problem(f, problem.g)).x
    np.testing.assert_allclose(co.solve_path(problem, [4])[0].x, expected, atol=1e-6)


def test_polishing_is_least_squares_on_the_support():
    problem = co.Problem(FIT, co.L1(0.4 * np.abs(SLOPE).max()))
    kept = (sparse := co.solve(problem)).x != 0
    x = co.polish(problem, sparse).x
    assert 0 < kept.sum() < 6
    assert not x[~kept].any()
    np.testing.assert_allclose(x[kept], np.linalg.lstsq(F[:, kept], B, rcond=None)[0])


def test_what_has_no_path_is_refused():
    with pytest.raises(co.InputError, match="with a g"):
        co.solve_path(co.Problem(FIT))
    with pytest.raises(co.InputError, match="gamma_max is inf"):
        co.solve_path(co.Problem(FIT, co.L1(), h=co.Affine(np.ones((1, 6)), [1])))
    with pytest.raises(co.InputError, match="zero or more"):
        co.solve_path(co.Problem(FIT, co.L1()), [1, -1])
