"""Actuator selection, against the same problem in CVXPY."""

import control as ct
import cvxpy as cp
import numpy as np
import pytest

import ctrlopt as co

RNG = np.random.default_rng(3)
A, B = 0.9 * np.linalg.qr(RNG.normal(size=(3, 3)))[0], RNG.normal(size=(3, 5))
PLANT, X0, N = ct.ss(A, B, np.eye(3), 0, 1), np.array([2.0, -1, 1]), 8


@pytest.mark.parametrize("l1", [0, 0.3])
@pytest.mark.parametrize("limit", [np.inf, 0.4])
@pytest.mark.parametrize("weight", [4, [0, 9, 9, 9, 2]])
def test_the_plan_is_optimal_and_the_rest_are_never_used(l1, limit, weight):
    bounds = {"u_min": -limit, "u_max": limit, "x_max": 5 * limit}
    mpc = co.SparseMPC(PLANT, 1, 0.1, N, Qf=1, l1=l1, **bounds)
    chosen = mpc.select_actuators(X0, weight)

    u, x = cp.Variable((5, N)), cp.Variable((3, N + 1))
    cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u) + l1 * cp.sum(cp.abs(u))
    cost += np.broadcast_to(weight, 5) @ cp.norm(u, axis=1)
    rows = [x[:, 0] == X0, x[:, 1:] == A @ x[:, :-1] + B @ u]
    rows += [cp.abs(u) <= limit, x[:, 1:] <= 5 * limit] if limit < np.inf else []
    assert chosen.cost == pytest.approx(cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL))
    assert list(chosen.used) == list(np.abs(u.value).max(axis=1) > 1e-5)
    assert 0 < chosen.used.sum() < 5
    assert not chosen.inputs[~chosen.used].any()
    assert not chosen.controller.simulate(X0, 10).inputs[~chosen.used].any()
    assert len(chosen.plot().patches) == 5


def test_an_infeasible_state_and_a_bad_weight():
    mpc = co.SparseMPC(PLANT, 1, 0.1, N, u_min=-0.01, u_max=0.01, x_min=-0.1, x_max=0.1)
    with pytest.warns(Warning, match="constraints"):
        chosen = mpc.select_actuators(X0, 1)
    assert (chosen.status, chosen.controller) == ("infeasible", None)
    with pytest.raises(co.InputError, match="weight"):
        mpc.select_actuators(X0, -1)


@pytest.mark.parametrize("unit", [1e-9, 1e5])
def test_the_choice_does_not_depend_on_an_actuators_unit(unit):
    weights, units = np.array([0.5, 9, 9, 9, 2]), np.array([unit, 1, 1, 1, 1])
    plain = co.SparseMPC(PLANT, 1, 0.1, N, Qf=1).select_actuators(X0, weights)
    mpc = co.SparseMPC(ct.ss(A, B / units, np.eye(3), 0, 1), 1, 0.1 / units**2, N, Qf=1)
    scaled = mpc.select_actuators(X0, weights / units)
    assert plain.used[0]
    np.testing.assert_allclose(scaled.inputs / units[:, None], plain.inputs, atol=1e-6)


def test_actuators_that_a_cost_on_moves_holds_at_zero_are_unused():
    assert not co.SparseMPC(PLANT, 1, 0.1, N, Qf=1, l1_du=500).select_actuators(X0, 0).used.any()
