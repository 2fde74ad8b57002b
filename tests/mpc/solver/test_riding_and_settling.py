"""Loops that ride a bound or settle. A step that is not solved warns, which fails the test."""

import control as ct
import numpy as np
import pytest

import ctrlopt as co
from tests.mpc.random_cases import HABITS, settling_loop
from tests.mpc.solver.test_ranked_weights import SERVO


def costs(mpc, plant, x, steps, x_ref=lambda k: None, u_ref=None):
    """Return the cost of each step's plan, and the last state and input."""
    u, found = np.zeros(plant.ninputs), []
    for k in range(steps):
        plan = mpc.solve(x, x_ref(k), u_ref, u)
        assert plan.status == "solved"
        u = plan.inputs[:, 0]
        x = plant.A @ x + plant.B @ u
        found.append(plan.cost)
    return found, x, u


ONCE_INACCURATE = {
    "cruise": [72],
    "wall": [13, 37, 114, 173, 203, 209],
    "terminal": [7, 11, 193],
    "soft set-point": [55, 155, 185, 210],
    "hard set-point": [37, 43, 173],
    "rail": [12],
}


@pytest.mark.parametrize(
    ("habit", "seed"), [(h, seed) for h in HABITS for seed in [*range(4), *ONCE_INACCURATE[h]]]
)
def test_every_step_is_solved(habit, seed):
    plant, options, x, x_ref = settling_loop(np.random.default_rng(seed), habit)
    u_ref = None
    if "set-point" in habit and seed % 2:
        u_ref = np.linalg.lstsq(plant.B, x_ref - plant.A @ x_ref)[0]
    mpc = co.SparseMPC(plant, **options)
    costs(mpc, plant, x, 50 if habit == "rail" else 180, lambda k: x_ref, u_ref)


def test_a_servo_cruises_on_its_speed_limit(path):
    limit, x_ref = np.array([np.inf, 1, 1]), np.zeros((3, 60))
    x_ref[0, 10:], x_ref[0, 35:] = 5, -3
    bounds = {"u_min": -1, "u_max": 1, "x_min": -limit, "x_max": limit}
    mpc = co.SparseMPC(SERVO, [1e4, 0, 0], 1e-6, 10, R_du=1e-4, Qf=[1e8, 1e-2, 1e-3], **bounds)
    found, *_ = costs(mpc, SERVO, np.zeros(3), 50, lambda k: x_ref[:, k:])
    assert (found[34], found[36]) == pytest.approx((329329.25, 90127.85), abs=0.01)  # Clarabel's


def test_a_loop_with_a_terminal_equality_settles(path):
    plant = ct.ss([[0.65, -0.25], [-0.36, 0.75]], [[-0.8], [1]], np.eye(2), 0, 1)
    limit = np.full((2, 10), 3.0)
    limit[:, -1] = 0
    mpc = co.SparseMPC(
        plant, 1, 1, 10, Qf=1, l1_du=0.1, u_min=-1, u_max=1, x_min=-limit, x_max=limit
    )
    _, x, u = costs(mpc, plant, np.array([-0.8, -0.3]), 300)
    assert np.abs(np.r_[x, u]).max() < 1e-15


def test_a_cart_pole_rests_against_its_rail():
    A = [[0, 1, 0, 0], [0, -0.2, -2.7, 0], [0, 0, 0, 1], [0, 0.45, 31, 0]]
    plant = ct.ss(A, [[0], [1.8], [0], [-4.5]], np.eye(4), 0).sample(0.1)
    limit = np.array([1, np.inf, 0.2, np.inf])
    mpc = co.SparseMPC(plant, [10, 0, 10, 0], 0.1, 50, u_min=-5, u_max=5, x_min=-limit, x_max=limit)
    found, x, _ = costs(mpc, plant, np.array([0, 0, 0.1, 0]), 100, lambda k: [1.5, 0, 0, 0])
    assert found[17] == pytest.approx(135.273, abs=1e-3)  # Clarabel's
    assert x[0] == pytest.approx(1, abs=1e-9)
