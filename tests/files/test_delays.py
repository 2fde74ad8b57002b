"""Delays in design files, and in the continuous MATLAB objects that those point to."""

import json
import pickle

import control as ct
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import ctrlopt as co
from ctrlopt.files.design import read_design
from tests.files.test_objects import matio, ss, tf
from tests.problem.test_sampling import DELAYS, GAINS, TIMES, steps

WEIGHTS = {"Q": 1, "R": 0.1, "horizon": 12, "x0": 0, "sample_time": 0.5}
CART = {"A": [[0, 1], [0, -1]], "B": [0, 1], "dt": 0, "delays": 0.7, "x0": [1, 0]}
CROSSED = {"B": [[0, 1], [1, 1]], "delays": [[0, 1], [1, 0]]}


@pytest.fixture
def load(tmp_path):
    def write_and_load(G=None, **keys):
        if G is not None:
            matio.save_to_mat(tmp_path / "a.mat", {"G": G}, version="v7")
        table = WEIGHTS | (CART if G is None else {"plant": "a.mat"}) | keys
        (tmp_path / "a.json").write_text(json.dumps(table), "utf-8")
        return co.load_design(tmp_path / "a.json")

    return write_and_load


def test_every_delay_of_a_transfer_matrix_comes_through(load):
    num, den = [[[0, k] for k in row] for row in GAINS], [[[T, 1] for T in row] for row in TIMES]
    design = load(tf(num, den, IO=DELAYS, Input=[0.2, 0, 1], Output=[0, 0.4]))
    delays = DELAYS + np.array([0.2, 0, 1]) + np.array([[0], [0.4]])
    since = np.maximum(0.5 * np.arange(40) - delays[..., None], 0)
    expected = GAINS[..., None] * -np.expm1(-since / TIMES[..., None])
    np.testing.assert_allclose(steps(design.plant, 40), expected, atol=1e-12)
    assert design.plant.nstates - design.delay_states == 6


def test_an_objects_shared_integrator_stays_single(load):
    num, den = [[[0, 0, 1.0], [0, 0, 2]], [[0, 0, 3], [0, 0, 6]]], [[[5, 1, 0], [2, 1, 0]]] * 2
    plant = load(tf(num, den, IO=[[0.5, 2], [3.2, 1]])).plant
    assert np.isclose(plant.poles(), 1).sum() == 1


def test_a_descriptor_object_is_sampled_at_the_designs_dt(load):
    one = np.ones((1, 1))
    G = ss(-one, one, one, 0 * one, 0, E=2 * one, delays={"Input": [0.3], "Output": [0.4]})
    expected = -np.expm1(-np.maximum(0.5 * np.arange(9) - 0.7, 0) / 2)
    np.testing.assert_allclose(steps(load(G, sample_time=None, dt=0.5).plant, 9)[0, 0], expected)


def test_keys_are_written_for_the_plants_own_states(load):
    mixed = {"A": [0, 1, 1], "ub": 0.6}
    design = load(
        Q=[[2, 1], [1, 1]], x_min=[None, -0.3], x_max=1.5, soft={"x": 50}, constraints=[mixed],
        u_prev=0.2, noise=0.01, disturbance=[0, 0.01], steps=15,
    )  # fmt: skip
    plant = co.discretize(ct.ss(CART["A"], [[0], [1]], np.eye(2), 0), 0.5, delays=0.7)
    Q, inf = np.pad([[2, 1], [1, 1]], (0, 2)), np.inf
    by_hand = co.SparseMPC(
        plant, Q, 0.1, 12, x_min=[-inf, -0.3, -inf, -inf], x_max=[1.5, 1.5, inf, inf],
        soft={"x": 50}, constraints=LinearConstraint([0, 1, 0, 0, 1], ub=0.6),
    )  # fmt: skip
    expected = by_hand.simulate(
        [1, 0, 0.2, 0.2], 15, u_prev=0.2, noise=[0.01, 0.01, 0, 0], disturbance=[0, 0.01, 0, 0]
    )
    found = design.controller().simulate(**design.scenario)
    np.testing.assert_allclose(found.states, expected.states, atol=1e-10)


def test_the_controllers_keywords_follow_the_same_rule(load):
    limit = LinearConstraint([0, 1, 1], lb=-0.5)
    changed = pickle.loads(pickle.dumps(load())).controller(Q=3, x_min=-0.2, constraints=limit)
    full = {"Q": [3, 3, 0, 0], "x_min": [-0.2, -0.2, None, None]}
    written = load(**full, constraints=[{"A": [0, 1, 0, 0, 1], "lb": -0.5}]).controller()
    np.testing.assert_allclose(*(mpc.solve([1, 0, 0, 0]).inputs for mpc in (changed, written)))


def test_a_set_point_that_needs_an_input_is_held(load):
    design = load(A=[[-1]], B=[1], x0=[2], x_ref=2, u_ref=2, u_prev=2, horizon=2, steps=8)
    np.testing.assert_allclose(design.controller().simulate(**design.scenario).inputs, 2)
    x_ref = load(u_ref=[[1, 2, 3]]).scenario["x_ref"]
    np.testing.assert_array_equal(x_ref[2:], [[1, 1, 2, 3, 3], [1, 1, 1, 2, 3]])


def test_a_disturbance_matrix_is_not_delayed(load, tmp_path):
    load(A=[[0]], B=[1], x0=[0], B1=[2])
    np.testing.assert_allclose(read_design(tmp_path / "a.json")["B1"], [[1], [0], [0]])


def test_states_that_were_replaced_take_scalars(load):
    design = load(**CROSSED, x0=0, Q=0, y_min=-1, steps=3)
    assert design.plant.state_labels[0] == "z[0]"
    assert not design.controller().simulate(**design.scenario).outputs.any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sample_time": None}, "add a sample_time"),
        ({"dt": 0.5}, "this plant is discrete"),
        ({"delays": [1, 2]}, "one for each input"),
        ({"x0": [1, 2, 3]}, "x0 .* plant's 2 states, or for all 4"),
        ({"Q": [1, 2, 3]}, "Q .* plant's 2 states, or for all 4"),
        (CROSSED, "x0 is written for the plant's 2 states.*replaces them"),
        (CROSSED | {"x0": 0, "constraints": {"A": [1, 0, 0, 0]}}, "constraints is written"),
        ({"G": tf([[[0, 1.0]]], [[[1, 1.0]]], Input=[1]), "delays": 1}, "delays of its own"),
        (
            {"G": tf([[[0, 1.0]]], [[[1, 1.0]]], Input=[1]), "sample_time": None},
            "has a sample_time",
        ),
        ({"G": ss(*[np.eye(2)] * 4, 0, delays={"Internal": [1.5]})}, "internal delay 1.5"),
    ],
)
def test_refusals(load, keys, message):
    with pytest.raises(co.InputError, match=message):
        load(**keys)


def test_load_plant_does_not_drop_a_designs_delays(load, tmp_path):
    load()
    with pytest.raises(co.InputError, match="load_design"):
        co.load_plant(tmp_path / "a.json")
