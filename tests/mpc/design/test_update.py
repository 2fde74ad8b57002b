"""An updated controller is the one that its new arguments would build, with the old one's memory."""

import pickle

import control as ct
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import ctrlopt as co
from tests.mpc.oracle import Case, reference
from tests.mpc.random_cases import ADDITIONS, case_with
from tests.mpc.solver.test_against_clarabel import assert_matches

PLANT = co.plants.mass_spring(3, dt=0.5)
X = np.array([0, 0, 0, 0.8, -0.5, 0.3])
BASE = {"Q": 1, "R": 0.1, "horizon": 15, "l1": 0.5, "u_min": -0.5, "u_max": 0.5}


@pytest.mark.filterwarnings("ignore::ctrlopt.SolverWarning")
@pytest.mark.parametrize("seed", range(40))
def test_random_updates_against_cvxpy(seed, path):
    rng = np.random.default_rng(seed)
    case, _ = case_with(rng, {a for a in ADDITIONS if rng.random() < 0.3})
    mpc, (nx, nu) = case.controller(), case.plant.B.shape
    mpc.solve(**case.signals)
    for kind in rng.permutation(4):
        plant, limit = case.plant, rng.uniform(0.2, 2, nu) * (rng.random(nu) < 0.7)
        changes = [
            {"u_min": -limit, "u_max": limit},
            {"x_max": rng.choice([np.inf, 2.0], nx), "du_min": rng.choice([-np.inf, -0.7])},
            {"Q": rng.uniform(0, 2, nx), "l1": rng.choice([0, 1.0]), "R_du": rng.choice([0, 1.0])},
            {},
        ][kind]
        if not changes:
            plant = ct.ss(0.9 * plant.A, plant.B * rng.uniform(0.5, 1.5, nu), plant.C, plant.D, 0.1)
        mpc.update(None if changes else plant, **changes)
        case = Case(plant, case.options | changes, case.signals)
        assert_matches(case, mpc.solve(**case.signals), *reference(case)[:2])


@pytest.mark.parametrize(
    "changes",
    [
        {"Q": 5},
        {"R": [1, 2, 3], "l1": 0},
        {"horizon": 8},
        {"horizon": 25, "control_horizon": 4},
        {"du_min": -0.05, "du_max": 0.05},
        {"constraints": [LinearConstraint([0] * 6 + [1, 1, 1], -0.1, 0.1)]},
        {"x_max": 0.1, "soft": 3},
        {"u_min": None},
    ],
    ids=lambda given: "-".join(given) if isinstance(given, dict) else "",
)
def test_an_update_keeps_the_previous_input_and_a_default_terminal_weight(changes):
    mpc = co.SparseMPC(PLANT, **BASE)
    u = mpc(X)
    mpc.update(**changes)
    expected = co.SparseMPC(PLANT, **BASE | changes).solve(X / 2, u_prev=u)
    for controller in (pickle.loads(pickle.dumps(mpc)), mpc):
        np.testing.assert_allclose(controller.solve(X / 2).inputs, expected.inputs, atol=1e-9)


@pytest.mark.parametrize("changes", [{"Q": 1.01}, {"u_max": 0.501}, {"x_max": 10}], ids=str)
def test_an_update_keeps_the_warm_start(changes):
    mpc = co.SparseMPC(PLANT, **BASE)
    cold = mpc.solve(X)
    mpc.update(**changes)
    assert mpc.solve(X).iterations <= 2 < cold.iterations / 5


def test_an_actuator_fails_and_returns_with_no_new_set_up():
    mpc = co.SparseMPC(PLANT, **BASE)
    healthy, work = mpc.solve(X), mpc._runner.work
    mpc.update(u_min=[0, -0.5, -0.5], u_max=[0, 0.5, 0.5])
    failed = mpc.solve(X)
    assert healthy.inputs[0].any()
    assert not failed.inputs[0].any()
    mpc.update(u_min=-0.5, u_max=0.5)
    np.testing.assert_allclose(mpc.solve(X).inputs, healthy.inputs, atol=1e-10)
    assert mpc._runner.work is work


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u_min": 1}, "cross"),
        ({"u_max": 0.1, "x_min": [1, 2]}, "x_min must be"),
        ({"l1": 3, "Q": -1}, "indefinite"),
        ({"umax": 1}, "did you mean 'u_max'"),
        ({"plant": co.plants.mass_spring(2, dt=0.5)}, "6 states and 3 inputs"),
        ({"plant": co.plants.mass_spring(3)}, "continuous"),
    ],
    ids=lambda given: "-".join(given) if isinstance(given, dict) else "",
)
def test_a_refused_update_changes_nothing(changes, message):
    mpc, twin = (co.SparseMPC(PLANT, **BASE, R_du=1) for _ in range(2))
    mpc(X), twin(X)
    with pytest.raises(co.InputError, match=message):
        mpc.update(**changes)
    np.testing.assert_array_equal(mpc.solve(X / 2).inputs, twin.solve(X / 2).inputs)
    np.testing.assert_array_equal(mpc.simulate(X, 3).inputs, twin.simulate(X, 3).inputs)


@pytest.mark.parametrize(
    ("first", "changes"),
    [
        ({"soft": {"x": 1, "y": 1}}, {"constraints": LinearConstraint(np.eye(9)[6], -0.1, 0.1)}),
        ({"soft": {"constraints": 1}}, {"constraints": LinearConstraint(np.eye(9)[6], -0.1, 0.1)}),
        ({"soft": 1}, {"constraints": LinearConstraint(np.eye(9)[6], -0.1, 0.1)}),
        ({"control_horizon": 5, "horizon": 5}, {"horizon": 10}),
        ({"control_horizon": [2], "horizon": 5}, {"horizon": 10}),
        ({"control_horizon": [2], "horizon": 5}, {"horizon": 4}),
    ],
    ids=range(6),
)
def test_softness_and_blocks_keep_the_meaning_that_they_were_given_with(first, changes):
    mpc = co.SparseMPC(PLANT, **BASE | first)
    mpc.update(**changes)
    expected = co.SparseMPC(PLANT, **BASE | first | changes).solve(X)
    np.testing.assert_allclose(mpc.solve(X).inputs, expected.inputs, atol=1e-9)


def test_saturated_inputs_do_not_follow_their_bounds_to_1e20():
    twins = ct.ss(1, [[1, 1]], 1, 0, 1)
    mpc = co.SparseMPC(twins, 1, 0, 4, Qf=1, l1=0.5, u_min=-0.2, u_max=0.2)
    mpc([3])
    mpc.update(u_min=-1e20, u_max=1e20)
    expected = co.SparseMPC(twins, 1, 0, 4, Qf=1, l1=0.5).solve([3])
    assert mpc.solve([3]).cost == pytest.approx(expected.cost)
