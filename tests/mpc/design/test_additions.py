"""Move blocks, mixed constraints, feedthrough and softness by bound, against CVXPY."""

import functools

import control as ct
import control.optimal
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import ctrlopt as co
from tests.mpc.oracle import Case, assert_optimal, reference
from tests.mpc.random_cases import ADDITIONS, case_with, random_signals
from tests.mpc.solver.test_against_clarabel import check
from tests.mpc.solver.test_hard_cases import CART


@functools.cache
def problems(seed, addition=None):
    rng = np.random.default_rng(seed)
    first, features = case_with(
        rng, {addition} if addition else {a for a in ADDITIONS if rng.random() < 0.6}
    )
    signals = random_signals(rng, features, *first.plant.B.shape, first.options["horizon"])
    return [
        (case, *reference(case)[:2]) for case in (first, Case(first.plant, first.options, signals))
    ]


@pytest.mark.parametrize("addition", ADDITIONS)
@pytest.mark.parametrize("seed", range(8))
def test_each_addition_alone(addition, seed, path):
    check(problems(seed, addition))


@pytest.mark.parametrize("seed", range(100, 150))
def test_additions_combined(seed, path):
    check(problems(seed))


def test_a_held_input_is_exactly_held_and_has_no_variable():
    mpc = co.SparseMPC(CART, 1, 0.1, 12, l1=0.05, control_horizon=[1, 2, 4])
    plan = mpc.solve([1, 0])
    assert np.flatnonzero(np.diff(plan.inputs[0])).tolist() == [0, 2, 6]
    assert mpc._runner.work.model.n == 4


@pytest.mark.parametrize("call", ["solve", "step"])
def test_a_reference_may_change_while_an_input_with_an_l1_cost_is_held(call):
    options = {
        "Q": 1,
        "R": 0.1,
        "Qf": 1,
        "horizon": 8,
        "l1": 2,
        "R_du": 1,
        "control_horizon": [3, 5],
    }
    case = Case(CART, options, {"x": [0.1, 0], "u_ref": [np.linspace(-1, 1, 8)], "u_prev": 0.3})
    mpc = case.controller()
    if call == "solve":
        assert_optimal(case, mpc.solve(**case.signals))
    else:
        u = mpc(**case.signals)
        assert u == pytest.approx(reference(case)[2][:, 0], abs=1e-6)
        assert mpc([0, 0]) == pytest.approx(case.controller()([0, 0], u_prev=u))


def test_the_dead_zone_and_the_problem_of_a_design_with_blocks():
    def build(l1):
        return co.SparseMPC(CART, 1, 0.1, 9, l1=l1, u_min=-1, u_max=1, control_horizon=[2, 3, 4])

    edge = build(1).l1_max([1, 0])
    assert not build(1.001 * edge).solve([1, 0]).inputs.any()
    assert build(0.999 * edge).solve([1, 0]).inputs.any()
    result = co.solve(build(1).problem([1, 0]))
    np.testing.assert_allclose(result.x, build(1).solve([1, 0]).inputs[0], atol=1e-6)


def test_the_constraints_of_control_optimal_are_accepted():
    limits = control.optimal.input_range_constraint(CART, [-0.3], [0.3])
    expected = co.SparseMPC(CART, 1, 0.1, 6, u_min=-0.3, u_max=0.3)([1, 0])
    for given in (limits, [limits], LinearConstraint([0, 0, 1], -0.3, 0.3)):
        assert co.SparseMPC(CART, 1, 0.1, 6, constraints=given)([1, 0]) == pytest.approx(expected)


def test_conflicts_name_a_mixed_constraint_and_an_output_at_their_own_step():
    mpc = co.SparseMPC(CART, 1, 1, 5, u_min=-1, constraints=LinearConstraint([0, 1, 1], ub=0.5))
    with pytest.raises(
        co.InfeasibleError, match=r"ub\[0\] of the constraints = 0.5 cannot be met at step 0"
    ):
        mpc([0, 2])
    mpc = co.SparseMPC(ct.ss(CART.A, CART.B, CART.C, 1, 0.1), 1, 1, 5, u_min=-1, y_max=0.5)
    with pytest.raises(co.InfeasibleError, match=r"y_max\[0\] = 0.5 cannot be met at step 0"):
        mpc([2, 0])


def test_one_bound_gives_way_and_the_other_does_not():
    mpc = co.SparseMPC(CART, 1, 1, 5, u_min=-1, u_max=1, x_max=[1, 0.5], soft={"x": [10, np.inf]})
    response = mpc.simulate([2, 0], 3)
    paid = 10 * (response.states[0, 1:] - 1).sum()
    assert response.cost == pytest.approx(response.quadratic_cost + paid)
    with pytest.raises(co.InfeasibleError, match=r"x_max\[1\]"):
        mpc([2, 1])


def test_a_study_counts_a_broken_mixed_constraint():
    limit = LinearConstraint([0, 1, 1], ub=0.5)
    mpc = co.SparseMPC(CART, 1, 1, 5, u_min=-1, constraints=limit, soft={"constraints": 100})
    assert mpc.monte_carlo([0, 2], 3, 2).violation == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control_horizon": 0}, "control_horizon must be a whole number"),
        ({"control_horizon": 7}, "at most horizon = 6"),
        ({"control_horizon": [3, 4]}, "add up to 7"),
        ({"control_horizon": []}, "add up to 0"),
        ({"control_horizon": [2, 1.5]}, r"control_horizon\[1\] must be a whole number"),
        ({"control_horizon": 2, "du_min": 0.1}, "holds input 0 at step 2"),
        (
            {"control_horizon": 1, "u_min": [[0] * 5 + [2]], "u_max": [[1] * 5 + [3]]},
            "no one value",
        ),
        (
            {"constraints": [LinearConstraint([1, 1], 0, 1)]},
            r"constraints\[0\].A must have 3 columns",
        ),
        ({"constraints": [LinearConstraint([1, 1, 1], 1, 0)]}, r"cross.*constraints\[0\].lb"),
        ({"constraints": [[1, 1, 1]]}, "must be a scipy.optimize.LinearConstraint"),
        ({"constraints": {"A": [1, 1, 1], "max": 1}}, "may have lb and ub"),
        ({"soft": {"u": 1}}, "always hard"),
        ({"soft": {"x": [1, 2, 3]}}, "vector of length 2"),
        ({"soft": {"y": -1}}, "zero or more"),
        ({"soft": [1, 2]}, "or a dict"),
    ],
)
def test_bad_arguments_name_the_cause(changes, message):
    with pytest.raises(co.InputError, match=message):
        co.SparseMPC(CART, 1, 1, 6, **changes)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "design.toml",
            """dt = 0.1\nA = [[1, 0.1], [0, 1]]\nB = [0.005, 0.1]\nC = [[1, 0]]\nD = [[0.1]]
            Q = 1\nR = 0.1
            horizon = 8\nx0 = [1, 0]\ncontrol_horizon = [1, 3, 4]\nx_min = [-inf, -0.1]\ny_min = 0.95
            [soft]\nx = [inf, 5]\n[[constraints]]\nA = [0, 1, 1]\nlb = -0.6""",
        ),
        (
            "design.json",
            """{"dt": 0.1, "A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1], "C": [[1, 0]], "D": [[0.1]],
            "Q": 1, "R": 0.1, "horizon": 8, "x0": [1, 0], "control_horizon": [1, "3", 4],
            "x_min": [null, -0.1], "y_min": 0.95, "soft": {"X": [null, "5"]},
            "constraints": [{"a": [[0, 1, 1]], "LB ": "-0.6", "ub": null}]}""",
        ),
    ],
)
def test_the_additions_in_a_design_file(name, text, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-8")
    design = co.load_design(tmp_path / name)
    options = {"Q": 1, "R": 0.1, "Qf": 1, "horizon": 8, "control_horizon": [1, 3, 4], "y_min": 0.95}
    options |= {"x_min": [-np.inf, -0.1], "soft": {"x": [np.inf, 5]}}
    options["constraints"] = [LinearConstraint([0, 1, 1], -0.6)]
    assert_optimal(
        Case(design.plant, options, {"x": [1, 0]}), design.controller(Qf=1).solve([1, 0])
    )
