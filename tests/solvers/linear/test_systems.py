"""Newton systems against dense solves, and their failures."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import ctrlopt as co
from ctrlopt.problem import matrices
from ctrlopt.problem.status import NotConverged
from ctrlopt.solvers.form import Form
from ctrlopt.solvers.linear.saddle import Saddle
from ctrlopt.solvers.linear.scaling import natural_units
from ctrlopt.solvers.linear.systems import KKTSystem
from ctrlopt.solvers.linear.work import Meter
from tests.problem.catalogue import REGULARIZERS
from tests.solvers.problems import build


@pytest.mark.parametrize("g", REGULARIZERS)
@pytest.mark.parametrize("T", ["identity", "wide", "sparse"])
@pytest.mark.parametrize("kappa", [1, 0, -0.999])
@pytest.mark.parametrize("operator", [False, True])
def test_a_newton_step_solves_the_unreduced_system(g, T, kappa, operator):
    form, rng = Form(build("quadratic", g, T, 2)[0]), np.random.default_rng(0)
    x, (v, b) = rng.normal(size=form.n), 2 * rng.normal(size=(2, form.rows))
    H, K, mu = form.f.hessian(x), matrices.dense(form.K), np.full(form.rows, 0.7)
    W = np.eye(form.rows)
    W[:6, :6] -= matrices.dense(form.problem.g.jacobian(v[:6], 0.7))
    whole = np.block([[H + np.eye(form.n), K.T], [W @ K, -0.7 * (np.eye(form.rows) + kappa * W)]])
    system = KKTSystem(form, natural_units(form, x))
    H = matrices.operator(form.n, H.__matmul__) if operator else H
    step = system.solve(H, np.ones(form.n), form.envelope_hessian(v, mu), mu, kappa, x, b)
    exact = np.linalg.solve(whole, np.r_[x, b])
    np.testing.assert_allclose(np.concatenate(step), exact, atol=1e-5 * np.abs(exact).max())


def test_a_zero_pivot_in_a_repeated_factorization_is_noticed():
    A = scipy.sparse.csr_array([[1.0, 2.0], [3.0, 1.0]])
    saddle = Saddle(scipy.sparse.csr_array((2, 2)), A, np.ones(4), Meter(), repeated=True)
    right = np.arange(4.0)
    for d in (1.0, 0.0):
        whole = np.block([[d * np.eye(2), A.toarray().T], [A.toarray(), -d * np.eye(2)]])
        solution = saddle.solver(np.full(2, d), np.full(2, d))(right)
        np.testing.assert_allclose(solution, np.linalg.solve(whole, right), atol=1e-12)


def test_conjugate_gradients_do_not_fail_in_silence():
    singular = LinearOperator((3, 3), matvec=lambda v: np.array([1.0, 2.0, 0.0]) * v, dtype=float)
    solve = matrices.definite_solver(singular)
    np.testing.assert_allclose(solve(np.array([1.0, 1.0, 0.0])), [1, 0.5, 0])
    with pytest.raises(NotConverged, match="conjugate gradients"):
        solve(np.ones(3))


@pytest.mark.parametrize("decades", [1, 14])
def test_a_newton_flow_is_exact_or_says_that_conjugate_gradients_failed(decades):
    d = np.logspace(0, decades, 600)  # too many variables for the operator to be stored
    H = matrices.operator(600, lambda v: d * v)
    f = co.Smooth(lambda x: d @ x**2 / 2, lambda x: d * x, size=600, hessian=lambda x: H)
    start = 1 / d
    if decades == 1:
        flow = co.simulate(co.solvers.NewtonFlow(), co.Problem(f), 0.1, initial_state=start)
        np.testing.assert_allclose(flow.x[:, -1], np.exp(-0.1) * start, rtol=1e-6)
    else:
        with pytest.warns(co.SolverWarning, match="conjugate gradients"):
            co.simulate(co.solvers.NewtonFlow(), co.Problem(f), 0.1, initial_state=start)
