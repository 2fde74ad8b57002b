import pickle
import re

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import ctrlopt as co
from ctrlopt.problem import matrices

RNG = np.random.default_rng(0)
F, B, X = RNG.normal(size=(9, 4)), RNG.normal(size=9), RNG.normal(size=4)
FORMS = pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_matrix, aslinearoperator])


@FORMS
def test_values_derivatives_and_curvature(form):
    low, *_, high = np.linalg.eigvalsh(F.T @ F)
    signs = np.sign(B)
    for f, value, m, L in (
        (
            co.Quadratic(form(F.T @ F), -F.T @ B, constant=B @ B / 2),
            np.sum((F @ X - B) ** 2) / 2,
            low,
            high,
        ),
        (co.LeastSquares(form(F), B), np.sum((F @ X - B) ** 2) / 2, low, high),
        (
            co.Logistic(form(F), B > 0, 0.3),
            np.log1p(np.exp(-signs * (F @ X))).sum() + 0.15 * X @ X,
            0.3,
            high / 4 + 0.3,
        ),
    ):
        assert f.value(X) == pytest.approx(value)
        steps = 1e-6 * np.eye(4)
        np.testing.assert_allclose(
            f.gradient(X), [(f.value(X + d) - f.value(X - d)) / 2e-6 for d in steps], rtol=1e-6
        )
        columns = [(f.gradient(X + d) - f.gradient(X - d)) / 2e-6 for d in steps]
        np.testing.assert_allclose(matrices.dense(f.hessian(X)), columns, atol=1e-6)
        assert m * (1 - 1e-11) < f.m <= m
        assert L <= f.L < L * (1 + 1e-11)


def test_special_shapes():
    assert (co.Quadratic([3, 1, 2]).m, co.Quadratic(2, [1, 1]).size) == (1, 2)
    assert co.LeastSquares(F.T, X).m == 0
    assert co.Logistic([[1.0]], [1]).value(np.array([-1e4])) == 1e4


def test_a_large_sparse_spectrum_is_bounded_from_outside():
    n = 3000
    Q = scipy.sparse.diags_array(
        [np.r_[0.5, np.linspace(2, 3, n - 2), 9], np.full(n - 1, 0.1), np.full(n - 1, 0.1)],
        offsets=[0, 1, -1],
    )
    values = scipy.linalg.eigvalsh_tridiagonal(Q.diagonal(), Q.diagonal(1))
    f = co.Quadratic(Q)
    assert values[0] * 0.999 < f.m <= values[0]
    assert values[-1] <= f.L < values[-1] * 1.001


def test_a_restricted_domain_passes_the_check():
    entropy = co.Smooth(
        lambda x: x @ np.log(x), lambda x: np.log(x) + 1, lambda x: np.diag(1 / x), size=3
    )
    assert entropy.inside.min() > 0
    assert entropy.m is None


def test_a_problem_is_picklable_and_keeps_no_array():
    T, weight = np.ones((2, 4)), np.ones(2)
    problem = co.Problem(co.LeastSquares(F, B), co.L1(weight), T)
    T[:] = weight[:] = 0
    expected = np.sum((F @ X - B) ** 2) / 2 + 2 * abs(X.sum())
    assert pickle.loads(pickle.dumps(problem)).objective(X) == pytest.approx(expected)


def square(x):
    return x @ x


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: co.Quadratic([[1, 2], [2, 1]]), "indefinite"),
        (lambda: co.Quadratic(scipy.sparse.csr_array([[1, 2], [2, 1]])), "indefinite"),
        (lambda: co.Quadratic(scipy.sparse.csr_array([[1, 1], [0, 1]])), "one triangle"),
        (lambda: co.Quadratic(np.eye(2), [1]), "q must be a vector of length 2"),
        (lambda: co.LeastSquares(F, X), "b must be a vector of length 9"),
        (lambda: co.Logistic(F, B), "labels must be"),
        (lambda: co.Smooth(square, lambda x: x, size=3), "gradient does not match"),
        (
            lambda: co.Smooth(square, lambda x: 2 * x, lambda x: np.eye(3), size=3),
            "hessian does not match",
        ),
        (lambda: co.Smooth(square, lambda x: 2 * x[:2], size=3), "must return 3 numbers"),
        (lambda: co.Smooth(square, lambda x: 2 * x, size=3, m=0.5, L=1), "L = 1 is too small"),
        (lambda: co.Smooth(square, lambda x: 2 * x, size=3, m=3, L=4), "m = 3 is too large"),
        (lambda: co.Smooth(square, lambda x: 2 * x, size=3, m=3, L=2), "exceeds"),
        (lambda: co.Smooth(lambda x: np.nan, lambda x: x, size=3), "inside="),
        (lambda: co.Problem(co.L1(1)), "f must be a smooth term"),
        (lambda: co.Problem(co.Quadratic(1, X), co.L1(1), F.T), "T must have 4 columns"),
        (lambda: co.Problem(co.Quadratic(1, X), co.L1([1, 2])), "g needs 2 entries, but x has 4"),
        (lambda: co.Problem(co.Quadratic(1, X), co.GroupL1(1, [[7]])), "g needs 8 entries"),
        (lambda: co.Problem(co.Quadratic(1, X), T=F), "g is not"),
        (lambda: co.Problem(co.Quadratic(1, X), co.L1(), LinearOperator((9, 4), F.dot)), "rmatvec"),
        (
            lambda: co.Problem(
                co.Quadratic(1, X), co.L1(), LinearOperator((9, 4), F.dot, (-F.T).dot)
            ),
            "not the transpose",
        ),
    ],
)
def test_bad_arguments_name_the_cause(build, message):
    with pytest.raises(co.InputError, match=message):
        build()


@pytest.mark.parametrize("least", [1e-6, 0])
def test_the_least_curvature_of_a_large_sparse_matrix(least):
    Q = scipy.sparse.diags_array(np.linspace(np.sqrt(least), 1, 5000) ** 2)
    assert 0.999 * least <= co.Quadratic(Q, np.zeros(5000)).m <= least


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("angle", [0, 0.7])
@pytest.mark.parametrize("least", [-2.5e-7, -0.125])
def test_an_indefinite_matrix_is_refused_with_its_eigenvalue_and_a_cure(form, angle, least):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    Q = turn @ np.diag([1, least]) @ turn.T
    with pytest.raises(co.InputError, match=f"eigenvalue {least:.3g}") as refusal:
        co.Quadratic(form(Q))
    shift = float(re.search(r"(\S+) times the identity", str(refusal.value))[1])
    assert 0 < co.Quadratic(form(Q + shift * np.eye(2))).m < -0.2 * least
