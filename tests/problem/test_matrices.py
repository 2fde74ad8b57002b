"""Conjugate gradients return a solution or raise."""

import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.linalg import aslinearoperator

from ctrlopt.problem.matrices import definite_solver
from ctrlopt.problem.status import NotConverged


@pytest.mark.parametrize("condition", [1.0, 1e3, 1e6])
def test_an_operator_is_solved_as_its_matrix_is(condition):
    rng = np.random.default_rng(0)
    U, b = np.linalg.qr(rng.normal(size=(30, 30)))[0], rng.normal(size=30)
    M = U * np.geomspace(1, condition, 30) @ U.T
    np.testing.assert_allclose(definite_solver(aslinearoperator(M))(b), np.linalg.solve(M, b), 1e-6)


@pytest.mark.parametrize(
    "M",
    [scipy.linalg.hilbert(30), np.diag([1.0, 0.0]), np.zeros((2, 2)), np.full((2, 2), np.nan)],
    ids=["ill conditioned", "singular", "zero", "NaN"],
)
def test_a_solve_that_does_not_converge_raises(M):
    b = np.random.default_rng(0).normal(size=len(M))
    with pytest.raises(NotConverged, match="relative residual"):
        definite_solver(aslinearoperator(M))(b)
