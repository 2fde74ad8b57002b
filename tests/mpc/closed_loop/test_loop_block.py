"""`iosystem(plant=...)` against `simulate`."""

import control as ct
import numpy as np
import pytest

import ctrlopt as co
from tests.mpc.test_controller import PLANT, X, build

A, B, DT = PLANT.A, PLANT.B, PLANT.dt
NONLINEAR = ct.nlsys(
    lambda t, x, u, params: A @ x + params["gain"] * B @ np.tanh(u),
    lambda t, x, u, params: x[0] * x[1] + u[0],
    params={"gain": 0.9},
    states=4,
    inputs=2,
    outputs=1,
    dt=DT,
)


@pytest.mark.parametrize(
    "plant",
    [
        ct.ss(A, B, np.eye(4), 0, DT),
        ct.ss(A, B, 2 * np.eye(4)[::-1], 0, DT, inputs=["left", "right"]),
        ct.ss(0.9 * A, 1.2 * B, [[1, 2, 0, 0]], [[1, -1]], DT),
        ct.nlsys(lambda t, x, u, params: A @ np.sin(x) + B @ u, states=4, inputs=2, dt=DT),
        NONLINEAR,
    ],
    ids=["default labels", "permuted", "feedthrough", "no output function", "nonlinear"],
)
@pytest.mark.parametrize("references", [False, True])
def test_the_loop_is_the_simulation(plant, references):
    mpc, given = build(R_du=0.3), references * np.array([0.3, 0, 0, 0, 0.1, -0.1])
    expected = mpc.simulate(X, 10, given[:4], given[4:], 0.2, plant=plant)
    loop = mpc.iosystem(plant=plant, references=references)
    signals = np.tile(given, (11, 1)).T if references else 0
    response = ct.input_output_response(loop, expected.time, signals, [X, 0.2, 0.2])
    assert loop.output_labels == plant.output_labels + plant.input_labels
    assert expected.u.any()
    np.testing.assert_allclose(response.states[:4], expected.x, atol=1e-9)
    np.testing.assert_allclose(response.outputs, np.vstack([expected.y, expected.u]), atol=1e-9)


def test_the_loop_raises_on_an_infeasible_state():
    loop = build(x_max=0.1).iosystem(plant=PLANT)
    with pytest.raises(co.InfeasibleError, match="x_max"):
        ct.input_output_response(loop, DT * np.arange(3), 0, [X, 0, 0])


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (ct.ss(1, 1, 1, 0, DT), "4 states and 2 inputs"),
        (ct.ss(A, B, np.eye(4), 0, 2 * DT), "sample time"),
        (ct.ss(A, B, np.eye(1, 4), 0, DT, outputs=["u[0]"]), "rename"),
    ],
)
def test_a_plant_that_does_not_fit(plant, message):
    with pytest.raises(co.InputError, match=message):
        build().iosystem(plant=plant)
