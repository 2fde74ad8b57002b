import numpy as np
import pytest

import ctrlopt as co
from ctrlopt import algorithms as alg
from tests.mpc.solver.test_against_clarabel import problems
from tests.mpc.test_controller import X, build


@pytest.mark.parametrize("seed", range(40))
def test_the_objective_is_the_plans_cost_and_nothing_nearby_is_better(seed):
    case, status, _ = problems(seed)[0]
    mpc = case.controller()
    problem = mpc.problem(**case.signals)
    if status == "infeasible":
        assert problem.objective(np.zeros(problem.size)) == np.inf
        return
    plan = mpc.solve(**case.signals)
    u = plan.inputs.T.ravel()
    assert problem.objective(u) == pytest.approx(plan.cost, rel=1e-8, abs=1e-9)
    for step in 1e-3 * np.eye(len(u)):
        assert (
            min(problem.objective(u + step), problem.objective(u - step))
            >= plan.cost * (1 - 1e-8) - 1e-9
        )


def test_an_algorithm_is_tuned_and_run_on_an_mpc_problem():
    mpc = build()
    problem = mpc.problem(X)
    tuned = co.tune(alg.DouglasRachford, problem)
    response = co.simulate(tuned.algorithm, problem, tuned.certificate.iterations(1e-9))
    np.testing.assert_allclose(response.outputs[:, -1], mpc.solve(X).inputs.T.ravel(), atol=1e-7)


def test_bounds_on_states_become_rows_of_T():
    options = {"x_min": [-0.2, -np.inf, -np.inf, -np.inf], "soft": 5}
    assert co.tune(
        alg.ADMM, build(l1=0, u_min=None, u_max=None, **options).problem(X)
    ).certificate.certified
    mpc = build(**options)
    response = co.simulate(alg.ADMM(3), mpc.problem(X), 3000)
    np.testing.assert_allclose(response.outputs[:, -1], mpc.solve(X).inputs.T.ravel(), atol=1e-6)
    with pytest.raises(co.InputError, match="full row rank"):
        co.certify(alg.ADMM(3), mpc.problem(X))
