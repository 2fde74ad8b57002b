import pickle

import control as ct
import numpy as np
import pytest

import ctrlopt as co

PLANT = ct.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, 0.1)


def controller(**options):
    return co.SparseMPC(PLANT, 1, 0.1, 15, l1=0.3, u_min=-1, u_max=1, **options)


def test_each_run_is_the_simulation_of_its_state_and_plant():
    mpc, starts = controller(), np.array([[1, -2, 0.5], [0, 0.3, 1]])
    plants = [ct.ss(PLANT.A, gain * PLANT.B, PLANT.C, 0, 0.1) for gain in (0.8, 1, 1.2)]
    study = pickle.loads(pickle.dumps(mpc.monte_carlo(starts, 20, plant=plants, x_ref=[0.2, 0])))
    for i, plant in enumerate(plants):
        response = mpc.simulate(starts[:, i], 20, [0.2, 0], plant=plant)
        assert (study.cost[i], study.actuator_use[i]) == (response.cost, response.actuator_use)
    assert len(study.step_times) == 3 * 21
    assert "3 runs: 3 solved" in repr(study)


def test_the_spreads_are_standard_deviations_and_more_runs_keep_the_first():
    mpc, options = controller(), {"x0_spread": [0.5, 0], "plant_spread": 0.1, "seed": 4}
    study, fewer = (mpc.monte_carlo([9, 0], 1, runs, **options) for runs in (300, 5))
    x = np.array([response.states for response in study.responses])
    assert x[:, 0, 0].std() == pytest.approx(0.5, rel=0.15)
    assert x[:, 1, 1].mean() == pytest.approx(-0.1, rel=0.02)  # the input is at its bound
    assert x[:, 1, 1].std() == pytest.approx(0.01, rel=0.15)
    np.testing.assert_array_equal(fewer.cost, study.cost[:5])


def test_infeasible_steps_are_counted_and_the_run_recovers():
    mpc = controller(x_max=[np.inf, 0.5])
    with pytest.warns(co.SolverWarning, match="1 of 2 runs"):
        study = mpc.monte_carlo([[-5, -5], [0.95, 0]], 30)
    # Full braking takes 0.1 off the speed at each step.
    assert study.infeasible_steps.tolist() == study.violated_steps.tolist() == [4, 0]
    assert study.violation == pytest.approx([0.35, 0])
    assert study.statuses == ("infeasible", "solved")
    assert len(study.plot()) == 3


def test_a_failed_run_does_not_lose_the_others():
    def update(t, x, u, params):
        raise ZeroDivisionError("a fault in the model")

    broken = ct.nlsys(update, states=2, inputs=1, outputs=2, dt=0.1)
    wild = ct.ss(1e30 * PLANT.A, PLANT.B, PLANT.C, 0, 0.1)
    with pytest.warns(co.SolverWarning, match="a fault in the model"):
        study = controller().monte_carlo([1, 0], 10, plant=[broken, PLANT, wild, "none"])
    assert list(study.failures) == [0, 2, 3]
    assert np.isfinite(study.cost).tolist() == [False, True, False, False]
    assert "run 0 failed: ZeroDivisionError" in repr(study)
    study.plot()[0].figure.canvas.draw()


def test_functions_draw_the_state_and_the_plant():
    study = controller().monte_carlo(
        lambda rng: rng.uniform(1, 2, 2), 3, 4, plant=lambda rng: PLANT * rng.uniform(0.9, 1.1)
    )
    assert len(set(study.cost)) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1, 2, 3]}, "x0 must be"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**12}, "memory"),
        ({"x0_spread": -1}, "x0_spread"),
        ({"plant": [PLANT], "runs": 2}, "each of 2 runs"),
        ({"noise": [1, 2, 3]}, "noise"),
        ({"nois": 1}, "'nois' is not one"),
        ({"executor": 4}, "concurrent.futures.Executor"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(co.InputError, match=message):
        controller().monte_carlo(**{"x0": [1, 0], "steps": 5} | options)


def test_a_state_that_is_held_at_a_bound_of_zero_does_not_violate_it():
    plant = ct.ss([[0.9, 0.3], [0.1, 0.7]], [[0.3, 0.1], [0.2, 0.7]], np.eye(2), 0, 1)
    mpc = co.SparseMPC(plant, 1, 0.1, 5, x_min=[0, -np.inf])
    assert not mpc.monte_carlo(lambda rng: [0, -rng.random()], 20, 20).violated_steps.any()
    pushed = ct.ss(plant.A, plant.B * (1 - 1e-8), plant.C, 0, 1)
    assert mpc.monte_carlo([0, -1], 1, plant=[pushed]).violated_steps == 1


def test_a_step_that_is_never_applied_does_not_make_a_run_infeasible():
    strong = ct.ss(PLANT.A, 20 * PLANT.B, PLANT.C, 0, 0.1)
    study = controller(x_max=[np.inf, 0.5]).monte_carlo([-5, 0], 1, plant=[strong])
    assert study.responses[0].statuses == ("solved", "infeasible")
    assert (study.statuses, study.infeasible_steps, study.violated_steps) == (("solved",), 0, 1)
