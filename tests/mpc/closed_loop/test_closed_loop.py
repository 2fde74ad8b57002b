import pickle

import control as ct
import numpy as np
import pytest

import ctrlopt as co
from tests.mpc.test_controller import PLANT, X, build


def test_a_simulation_is_the_loop_written_by_hand():
    rng = np.random.default_rng(0)
    x_ref, u_ref, known, noise, error = (0.1 * rng.normal(size=(n, 15)) for n in (4, 2, 4, 4, 4))
    true = ct.ss(0.95 * PLANT.A, 1.2 * PLANT.B, PLANT.C[:1], [[1, 2]], PLANT.dt)
    mpc = build(R_du=0.3, l1_du=0.1)
    response = mpc.simulate(
        X,
        15,
        x_ref,
        u_ref,
        0.2,
        disturbance=known,
        noise=noise,
        measurement_noise=error,
        plant=true,
    )
    assert isinstance(response, ct.TimeResponseData)
    np.testing.assert_allclose(response.time, 0.5 * np.arange(16))
    x, previous, cost = X, np.full(2, 0.2), 0.0
    for k in range(15):
        u = mpc(x + error[:, k], x_ref[:, k:], u_ref[:, k:], previous, disturbance=known[:, k:])
        np.testing.assert_allclose(response.inputs[:, k], u, atol=1e-10)
        np.testing.assert_allclose(response.outputs[:, k], true.C @ x + true.D @ u, atol=1e-10)
        e, v, du = x - x_ref[:, k], u - u_ref[:, k], u - previous
        cost += e @ e + 0.1 * v @ v + 0.3 * du @ du + np.abs(v).sum() + 0.1 * np.abs(du).sum()
        x, previous = true.A @ x + true.B @ u + known[:, k] + noise[:, k], u
    np.testing.assert_allclose(response.states[:, -1], x, atol=1e-10)
    assert response.cost == pytest.approx(cost)
    assert response.actuator_use == np.mean(response.inputs[:, :15] != u_ref)


def test_noise_is_seeded_and_has_the_given_size():
    mpc = build()
    first, again, other = (
        mpc.simulate(X, 400, noise=[0, 0, 0.1, 0.1], seed=seed) for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.states, again.states)
    assert not np.array_equal(first.states, other.states)
    noise = first.x[:, 1:] - PLANT.A @ first.x[:, :-1] - PLANT.B @ first.u[:, :-1]
    np.testing.assert_allclose(noise.std(axis=1), [0, 0, 0.1, 0.1], atol=0.01)


def test_simulating_leaves_the_controller_alone():
    mpc, twin = build(du_min=-0.1, du_max=0.1), build(du_min=-0.1, du_max=0.1)
    mpc(X), twin(X)
    mpc.simulate(-X, 5), mpc.l1_max(X), mpc.sweep_l1(X, 2, [1])
    np.testing.assert_array_equal(mpc(X), twin(X))


def test_shapes_do_not_depend_on_size():
    response = co.SparseMPC(ct.ss(1, 1, 1, 0, True), 1, 1, 2).simulate(1, 3)
    assert response.states.shape == response.inputs.shape == response.outputs.shape == (1, 4)
    assert pickle.loads(pickle.dumps(response)).cost == response.cost


def test_a_nonlinear_true_plant():
    true = ct.nlsys(
        lambda t, x, u, _: PLANT.A @ np.sin(x) + PLANT.B @ u, None, states=4, inputs=2, dt=PLANT.dt
    )
    response = build().simulate(X, 3, plant=true)
    np.testing.assert_allclose(
        response.x[:, 1:], PLANT.A @ np.sin(response.x[:, :-1]) + PLANT.B @ response.u[:, :-1]
    )


def test_an_infeasible_step_raises_and_keeps_the_run_so_far():
    kick = np.zeros((4, 10))
    kick[0, 3] = 50
    with pytest.raises(co.InfeasibleError, match="sample 4") as error:
        build(x_min=-2, x_max=2).simulate(X, 10, noise=kick)
    assert error.value.response.states.shape == (4, 4)


def test_failures_give_one_warning():
    with pytest.warns(co.SolverWarning, match="steps were not solved") as caught:
        assert build(max_iter=1).simulate(X, 5).status == "max_iterations"
    assert len(caught) == 1
    with pytest.warns(co.SolverWarning, match="diverged"):
        response = build().simulate(X, 50, plant=ct.ss(1e30 * PLANT.A, PLANT.B, PLANT.C, 0, 0.5))
    assert np.isfinite(response.states).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"steps": 10**12}, "memory"),
        ({"x0": [1]}, "x0"),
        ({"noise": -1}, "noise"),
        ({"noise": np.ones((4, 3))}, r"\(4, 5\)"),
        ({"plant": co.plants.mass_spring(3, dt=0.5)}, "4 states"),
        ({"plant": co.plants.mass_spring(2, dt=0.1)}, "sample time"),
        ({"seed": "a"}, "seed"),
    ],
)
def test_a_bad_scenario_names_the_cause(changes, message):
    with pytest.raises(co.InputError, match=message):
        build().simulate(**{"x0": X, "steps": 5} | changes)


def closed_loop(block, **options):
    return ct.interconnect(
        [PLANT, block], outlist=PLANT.output_labels + PLANT.input_labels, **options
    )


# With x_min = 0.3 the zero input that python-control tries first is infeasible.
@pytest.mark.parametrize(
    "options", [{}, {"du_min": -0.1, "du_max": 0.1}, {"x_min": [0.3, -9, -9, -9], "u_max": 2}]
)
def test_the_block_works_inside_interconnect(options):
    mpc = build(**options)
    expected = mpc.simulate(X, 12)
    loop = closed_loop(mpc.iosystem(), inplist=[])
    for _ in range(2):
        response = ct.input_output_response(loop, expected.time, 0, [X, 0, 0])
        np.testing.assert_allclose(response.outputs, np.vstack([expected.x, expected.u]), atol=1e-9)


def test_the_block_takes_references_on_request():
    mpc, references = build(), np.array([0.3, 0, 0, 0, 0.1, -0.1])
    block = pickle.loads(pickle.dumps(mpc)).iosystem(references=True)
    expected = mpc.simulate(X, 6, references[:4], references[4:])
    loop = closed_loop(block, inplist=block.input_labels[4:])
    response = ct.input_output_response(
        loop, expected.time, np.tile(references, (7, 1)).T, [X, 0, 0]
    )
    np.testing.assert_allclose(response.outputs[4:], expected.u, atol=1e-9)


def test_the_block_raises_on_a_true_infeasible_state():
    loop = closed_loop(build(x_max=0.1).iosystem(), inplist=[])
    with pytest.raises(co.InfeasibleError, match="x_max"):
        ct.input_output_response(loop, 0.5 * np.arange(3), 0, [X, 0, 0])


def test_a_sweep_runs_from_full_use_to_rest():
    mpc = build()
    sweep = mpc.sweep_l1(X, 10)
    assert (sweep.weights[0], sweep.weights[-1]) == (0, mpc.l1_max(X))
    assert sweep.actuator_use[0] == 1 > 0.25 > sweep.actuator_use[-1]
    assert sweep.quadratic_cost[5] == build(l1=sweep.weights[5]).simulate(X, 10).quadratic_cost
    assert len(repr(pickle.loads(pickle.dumps(sweep))).splitlines()) == 14


def test_a_sweep_keeps_proportions_and_survives_failed_runs():
    sweep = build(l1=[1, 4]).sweep_l1(X, 10, [2], noise=0.1)
    assert sweep.responses[0].cost == build(l1=[0.5, 2]).simulate(X, 10, noise=0.1).cost
    with pytest.warns(co.SolverWarning, match="infeasible"):
        sweep = build(x_max=0.1).sweep_l1(X, 10, [0, 1])
    assert np.isnan(sweep.quadratic_cost).all()


def test_a_plant_that_returns_nan_is_named_as_the_cause():
    mpc = co.SparseMPC(co.plants.mass_spring(1, dt=0.5), Q=1, R=1, horizon=3)
    plant = ct.nlsys(lambda t, x, u, params: np.nan * x, states=2, inputs=1, outputs=2, dt=0.5)
    with pytest.warns(co.SolverWarning, match="became NaN after sample 0"):
        mpc.simulate([1, 0], 5, plant=plant)
