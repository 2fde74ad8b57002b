"""Weights that rank goals many orders apart, against 150-digit arithmetic."""

import control as ct
import numpy as np
import pytest

import ctrlopt as co
from tests.mpc.exact import exact_inputs, exact_riccati
from tests.mpc.oracle import reference
from tests.mpc.random_cases import RANKINGS, ranked_case

SERVO = ct.ss([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], [[1 / 6], [0.5], [1]], np.eye(3), 0, 1)


@pytest.mark.parametrize("ranking", RANKINGS)
def test_the_exact_oracle_agrees_with_clarabel_on_mild_weights(ranking):
    for seed in range(4):
        case = ranked_case(np.random.default_rng(seed), ranking, 10.0)
        inputs = reference(case)[2]
        np.testing.assert_allclose(exact_inputs(case, 0 * inputs), inputs, atol=1e-5)


@pytest.mark.parametrize("ratio", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("ranking", RANKINGS)
def test_every_input_is_right(ranking, ratio, path):
    for seed in range(12):
        case = ranked_case(np.random.default_rng(seed), ranking, ratio)
        plan = case.controller().solve(**case.signals)
        assert plan.status == "solved"
        np.testing.assert_allclose(plan.inputs, exact_inputs(case, plan.inputs), atol=1e-4)


@pytest.mark.parametrize("weight", [1e6, 1e8, 1e9, 1e10, 1e12])
def test_a_heavy_state_weight_leaves_the_light_goal_its_input(weight):
    plant = ct.ss([[1.3, -0.2], [0.3, 0.9]], [[0.6, -1.3], [-0.6, 1.0]], np.eye(2), 0, 1)
    mpc = co.SparseMPC(plant, [weight, 1], 1e-3, 8, Qf=[weight, 1], u_min=-1, u_max=1)
    plan = mpc.solve([0.5, -0.2])
    np.testing.assert_allclose(plan.inputs[:, 0], [1, 0.9923], atol=1e-4)
    assert plan.cost - weight / 4 == pytest.approx(0.1924, abs=1e-4)


@pytest.mark.parametrize(
    ("Qf", "horizon", "x", "first", "cost"),
    [
        (1e10, 10, [1, 0, 0], -0.760353, 1.868859),
        (1e11, 8, [0.5, 0, 0], -0.530572, 0.426862),
        (1e12, 10, [0.5, -1, 0], 1.0, 0.538911),
    ],
)
def test_a_heavy_terminal_weight(Qf, horizon, x, first, cost):
    plan = co.SparseMPC(SERVO, [1, 0, 0], 1e-3, horizon, Qf=Qf, u_min=-1, u_max=1).solve(x)
    assert (plan.inputs[0, 0], plan.cost) == pytest.approx((first, cost), abs=1e-6)


def test_tiny_stage_weights():
    limit, x_ref = np.array([np.inf, 1, 1]), np.zeros((3, 11))
    x_ref[0, 10] = 5
    bounds = {"u_min": -1, "u_max": 1, "x_min": -limit, "x_max": limit}
    plan = co.SparseMPC(SERVO, [1e-5, 1e-9, 1e-13], 1e-9, 10, Qf=1e6, **bounds).solve(
        [0] * 3, x_ref
    )
    assert plan.inputs[0, 0] == pytest.approx(0.030807, abs=1e-6)
    assert plan.cost == pytest.approx(5.338778e-4, rel=1e-6)


@pytest.mark.parametrize("limit", [np.inf, 1e6])
def test_a_heavy_weight_does_not_make_a_step_infeasible(limit, path):
    plant = ct.ss(1, [[1, 1e-3]], 1, 0, 1)
    mpc = co.SparseMPC(plant, 1, [1, 1e12], 5, Qf=1, u_min=[-1, -limit], u_max=[1, limit], x_max=1)
    np.testing.assert_allclose(mpc([3]), [-1, -1000])


@pytest.mark.parametrize(("heavy_state", "limit"), [(1e4, np.inf), (1e6, 1.0), (1e6, 0.3)])
def test_a_light_loop_beside_a_heavy_one_is_as_if_alone(heavy_state, limit, path):
    options = {"R": 1, "horizon": 6, "l1": 0.3}
    bounds = {"u_min": [-np.inf, -limit], "u_max": [np.inf, limit]}
    both = ct.ss(0.9 * np.eye(2), np.eye(2), np.eye(2), 0, 1)
    plan = co.SparseMPC(both, [1e12, 1], Qf=[1e12, 1], **options, **bounds).solve([heavy_state, 1])
    alone = co.SparseMPC(ct.ss(0.9, 1, 1, 0, 1), 1, Qf=1, **options, u_min=-limit, u_max=limit)
    np.testing.assert_allclose(plan.inputs[1], alone.solve([1]).inputs[0], atol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_a_steep_soft_bound_with_unbounded_inputs_from_a_warm_start(seed):
    rng = np.random.default_rng(seed)
    case = ranked_case(rng, "soft", 1e12)
    case.options |= {"u_min": None, "u_max": None, "l1": 0.3}
    mpc = case.controller()
    for _ in range(3):
        plan = mpc.solve(**case.signals)
        expected = exact_inputs(case, plan.inputs)
        np.testing.assert_allclose(plan.inputs, expected, atol=2e-4 * np.abs(expected).max() + 1e-9)
        case.signals["x"] = plan.states[:, 1] + 0.3 * rng.normal(size=len(plan.states))


@pytest.mark.parametrize(("ranking", "ratio"), [("state", 1e12), ("output", 1e10)])
def test_the_default_terminal_weight_keeps_the_light_goals(ranking, ratio):
    for seed in range(40):
        case = ranked_case(np.random.default_rng(seed), ranking, ratio)
        (nx, nu), plant = case.plant.B.shape, case.plant
        weights = case.weight("Q", nx, 0), case.weight("R", nu, 0)
        case.options["Qf"] = exact_riccati(plant.A, plant.B, *weights)
        plan = case.controller(Qf=None).solve(**case.signals)
        np.testing.assert_allclose(plan.inputs, exact_inputs(case, plan.inputs), atol=1e-4)
