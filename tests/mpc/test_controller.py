import copy
import dataclasses
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
import scipy.sparse

import ctrlopt as co

PLANT = co.plants.mass_spring(2, dt=0.5)
X = np.array([1.0, -0.5, 0.2, 0.0])


def build(**changes):
    options = {
        "plant": PLANT,
        "Q": 1,
        "R": 0.1,
        "horizon": 12,
        "l1": 1,
        "u_min": -0.5,
        "u_max": 0.5,
    }
    return co.SparseMPC(**(options | changes))


def test_without_l1_or_bounds_it_is_lqr(path):
    K, P, _ = ct.dlqr(PLANT, np.eye(4), 0.1 * np.eye(2))
    mpc = co.SparseMPC(PLANT, 1, 0.1, 3)
    np.testing.assert_allclose(mpc(X), -K @ X, atol=1e-10)
    assert mpc.solve(X).cost == pytest.approx(X @ P @ X, rel=1e-10)


def test_a_scalar_problem_is_soft_thresholding(path):
    # x² + u² + 2|u| + (x + u)² is least at u = −(x − 1)/2 for x ≥ 1, and at zero below that.
    mpc = co.SparseMPC(ct.ss(1, 1, 1, 0, True), 1, 1, 1, Qf=1, l1=2)
    assert mpc(3.0) == pytest.approx([-1.0], rel=1e-12)
    assert mpc(0.9) == [0.0]
    assert mpc.l1_max(3.0) == pytest.approx(6.0)


def test_a_plan_is_frozen_and_its_own():
    mpc = build()
    plan = mpc.solve(X)
    inputs = plan.inputs.copy()
    mpc(-X)[:] = 7
    assert (plan.inputs.shape, plan.states.shape) == ((2, 12), (4, 13))
    np.testing.assert_array_equal(plan.inputs, inputs)
    assert "solved" in repr(plan)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.cost = 0


def test_a_warm_start_saves_iterations_and_reset_drops_it(path):
    mpc = build()
    cold = mpc.solve(X)
    assert mpc.solve(cold.states[:, 1]).iterations < cold.iterations
    mpc.reset()
    again = mpc.solve(X)
    assert again.iterations == cold.iterations
    np.testing.assert_array_equal(again.inputs, cold.inputs)


def test_only_calls_change_the_previous_input():
    mpc, far = build(du_min=-0.1, du_max=0.1), 10 * X
    first = mpc(far)
    np.testing.assert_allclose(np.abs(first), 0.1)
    mpc.solve(far)
    mpc.solve(far, u_prev=[0.5, -0.5])
    np.testing.assert_allclose(mpc(far), 2 * first)
    mpc.reset()
    np.testing.assert_allclose(mpc(far), first)


def test_signals_do_not_outlast_their_call():
    mpc, expected = build(), build().solve(X).inputs
    x_ref = np.ones(4)
    with_reference = mpc.solve(X, x_ref).inputs
    mpc.solve(X, np.ones((4, 3)) * [1, 2, 3], [0.1, 0.2], disturbance=0.1)
    np.testing.assert_allclose(mpc.solve(X, x_ref).inputs, with_reference, atol=1e-12)
    x_ref[:] = 0
    np.testing.assert_allclose(mpc.solve(X, x_ref).inputs, expected, atol=1e-12)
    np.testing.assert_allclose(mpc.solve(X).inputs, expected, atol=1e-12)


def test_a_capped_solve_returns_an_admissible_plan(path):
    options = {"du_min": -0.2, "du_max": 0.2}
    with pytest.warns(co.SolverWarning, match="max_iter = 2"):
        plan = build(max_iter=2, **options).solve(X)
    assert (plan.status, plan.iterations) == ("max_iterations", 2)
    assert np.abs(plan.inputs).max() <= 0.5
    assert np.abs(np.diff(plan.inputs, prepend=0)).max() <= 0.2 + 1e-15
    following = PLANT.A @ plan.states[:, :-1] + PLANT.B @ plan.inputs
    np.testing.assert_allclose(plan.states[:, 1:], following, atol=1e-12)
    assert build(**options).solve(X).cost < plan.cost < np.inf


@pytest.mark.filterwarnings("ignore::ctrlopt.SolverWarning")
def test_capped_solves_carry_on_from_each_other():
    mpc = build(max_iter=5)
    plans = [mpc.solve(X) for _ in range(15)]
    assert plans[0].status == "max_iterations"
    assert plans[-1].cost == pytest.approx(build().solve(X).cost, rel=1e-10)


@pytest.mark.parametrize(
    ("options", "signals"),
    [
        ({}, {}),
        ({"u_min": 0}, {}),
        ({"R_du": 2}, {"u_prev": [0.3, -0.1], "u_ref": [0.1, 0], "x_ref": 0.3}),
        ({"l1_du": 3}, {}),
        ({"x_max": 0.3, "soft": 5}, {"disturbance": 0.01}),
        ({"du_min": 0}, {}),
    ],
)
def test_l1_max_is_the_threshold(options, signals):
    weight = build(**options).l1_max(X, **signals)
    u_ref = np.reshape(signals.get("u_ref", 0), (-1, 1))
    assert (build(l1=weight, **options).solve(X, **signals).inputs == u_ref).all()
    assert (build(l1=(1 - 1e-5) * weight, **options).solve(X, **signals).inputs != u_ref).any()


def test_l1_max_at_its_extremes():
    assert build().l1_max(0 * X) == 0
    assert build(l1_du=1e6).l1_max(X) == 0
    assert build(u_min=0.1).l1_max(X) == np.inf
    assert build(x_max=0.3).l1_max(X) == np.inf


@pytest.mark.parametrize(
    "duplicate", [lambda mpc: pickle.loads(pickle.dumps(mpc)), copy.copy, copy.deepcopy]
)
def test_a_copy_carries_on_by_itself(duplicate):
    mpc = build(du_min=-0.1, du_max=0.1)
    mpc(X)
    twin = duplicate(mpc)
    np.testing.assert_allclose(twin(X), mpc(X), atol=1e-12)
    plan = mpc.solve(X)
    np.testing.assert_array_equal(duplicate(plan).inputs, plan.inputs)


def test_every_kind_of_array_is_accepted_and_none_is_kept():
    expected = build(Q=2 * np.eye(4)).solve(X).inputs
    with pytest.warns(PendingDeprecationWarning):
        matrix = np.matrix(2 * np.eye(4))
    lopsided = 2 * np.eye(4) + 1e-14 * np.eye(4, k=1)
    for Q in (2, [2] * 4, 2 * np.eye(4, dtype=int), scipy.sparse.eye(4) * 2, matrix, lopsided):
        np.testing.assert_allclose(build(Q=Q).solve(X[:, None]).inputs, expected, atol=1e-10)
    Q, limit, plant = np.asfortranarray(2 * np.eye(4)), np.full(2, 0.5), copy.deepcopy(PLANT)
    mpc = build(plant=plant, Q=Q, u_max=limit)
    Q[:], limit[:], plant.A[:] = 0, 0, 0
    np.testing.assert_allclose(mpc.solve(np.repeat(X, 2)[::2]).inputs, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("A", "B", "Q", "R"),
    [
        ([[1, 1], [0, 1]], [[0, 0], [1, 1]], np.eye(2), np.zeros((2, 2))),
        ([[1, 1], [0, 1]], [[0], [1]], np.diag([0.0, 1]), np.eye(1)),
        ([[1, 1], [0, 1]], [[0], [1]], np.zeros((2, 2)), np.zeros((1, 1))),
        ([[1, 0], [0, 2]], [[0], [1]], np.diag([0.0, 1e-8]), 1e-8 * np.eye(1)),
    ],
)
def test_the_default_terminal_weight_copes_with_singular_weights(A, B, Q, R):
    # With the Riccati solution as terminal weight, the horizon does not change the cost.
    plant = ct.ss(A, B, np.eye(2), 0, 1)
    long = co.SparseMPC(plant, Q, R, 60, Qf=0).solve([1, 2]).cost
    assert co.SparseMPC(plant, Q, R, 1).solve([1, 2]).cost == pytest.approx(long, rel=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": co.plants.mass_spring(2)}, "continuous.*c2d"),
        ({"plant": ct.tf(1, [1, 1], 0.1)}, "StateSpace.*TransferFunction"),
        ({"plant": ct.ss(np.nan, 1, 1, 0, 1)}, r"plant.A\[0, 0\] is nan"),
        ({"plant": ct.ss(2, 0, 1, 0, 1)}, "Riccati.*pass Qf"),
        ({"Q": np.diag([1, 1, 1, -1])}, "Q is indefinite.*positive semidefinite"),
        ({"Q": np.diag([1e6, 1, 1, -1e-6])}, "Q is indefinite"),
        ({"R": [[0, 1e-12], [1e-12, 0]]}, "R is indefinite"),
        ({"R": [[1, 0.5], [0, 1]]}, "R must be symmetric"),
        ({"R": np.eye(3)}, r"R must be.*\(2, 2\).*\(3, 3\)"),
        ({"Q": np.ones((12, 4, 4))}, r"\(4, 4, 12\), with time last"),
        ({"Qf": -1}, "Qf is indefinite"),
        ({"u_min": [0, 1]}, r"cross.*u_min\[1\] = 1.*u_max\[1\] = 0.5"),
        ({"x_min": np.inf}, "cross"),
        ({"x_max": [1, np.nan, 1, 1]}, r"x_max\[1\] is nan"),
        ({"u_max": np.ones((2, 5))}, r"u_max must have shape \(2, 12\)"),
        ({"l1": [1, -1]}, "l1 must be zero or more"),
        ({"soft": True}, "soft must be one number"),
        ({"max_iter": 0}, "max_iter must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**10}, "GiB.*keep horizon below"),
    ],
)
def test_bad_arguments_name_the_cause(changes, message):
    with pytest.raises(co.InputError, match=message):
        build(**changes)


@pytest.mark.parametrize("call", [lambda mpc, x: mpc(x), lambda mpc, x: mpc.solve(x).inputs[:, 0]])
def test_threads_that_share_a_controller_each_get_their_own_input(call):
    mpc, starts = build(), [np.array(X), -0.7 * np.array(X)]
    expected = [call(build(), x) for x in starts]

    def worst_error(x, u):
        return max(np.abs(call(mpc, x) - u).max() for _ in range(3000))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert max(pool.map(worst_error, starts, expected)) < 1e-9
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("bad", [np.array([np.nan, 0]), np.zeros(3), "ab"])
def test_a_bad_previous_input_changes_nothing(bad):
    mpc, twin = build(du_min=-0.1, du_max=0.1), build(du_min=-0.1, du_max=0.1)
    mpc(X), twin(X)
    for call in (mpc, mpc.solve):
        with pytest.raises(co.InputError, match="u_prev"):
            call(X, u_prev=bad)
    np.testing.assert_array_equal(mpc(X), twin(X))
