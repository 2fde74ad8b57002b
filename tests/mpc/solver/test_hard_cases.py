"""Kinds of problem on which MPC tools are known to fail."""

import re
import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import ctrlopt as co
from tests.mpc.oracle import Case, assert_optimal, reference

CART = ct.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]], 0, 0.1)


def unstable(seed):
    """Return a plant with spectral radius 1.3, and a state at the edge of what |u| ≤ 1 recovers."""
    rng = np.random.default_rng(seed)
    A, B, x = rng.normal(size=(8, 8)), rng.normal(size=(8, 2)), rng.normal(size=8)
    A *= 1.3 / np.abs(np.linalg.eigvals(A)).max()
    T, Z, stable = scipy.linalg.schur(A, sort="iuc")
    back, Z = np.linalg.inv(T[stable:, stable:]), Z[:, stable:]
    reach = np.hstack([np.linalg.matrix_power(back, k + 1) @ Z.T @ B for k in range(100)])
    bounds = [(-1, 1)] * 200 + [(0, None)]
    edge = scipy.optimize.linprog(
        -np.eye(201)[-1], A_eq=np.c_[reach, Z.T @ x], b_eq=0 * Z.T @ x, bounds=bounds
    )
    return ct.ss(A, B, np.eye(8), 0, 1), edge.x[-1] * x


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("horizon", [50, 200])
@pytest.mark.parametrize(("l1", "fraction"), [(0, 0.9), (1, 0.3), (1, 0.9), (1, 0.0)])
def test_a_recoverable_unstable_plant_is_solved(seed, horizon, l1, fraction):
    plant, edge = unstable(seed)
    options = {"Q": 1, "R": 0.1, "Qf": 1, "horizon": horizon, "l1": l1, "u_min": -1, "u_max": 1}
    case = Case(plant, options, {"x": fraction * edge})
    assert_optimal(case, case.controller().solve(**case.signals))


@pytest.mark.filterwarnings("ignore::ctrlopt.SolverWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("horizon", [50, 200])
def test_an_unrecoverable_plant_is_neither_infeasible_nor_wrongly_solved(seed, horizon):
    plant, edge = unstable(seed)
    plan = co.SparseMPC(plant, 1, 0.1, horizon, Qf=1, l1=1, u_min=-1, u_max=1).solve(3 * edge)
    assert plan.status in ("solved", "inaccurate")
    assert np.abs(plan.inputs).max() <= 1
    if plan.status == "solved":
        # By convexity, the cost is within this gap of the optimum.
        costate, gap = np.zeros(8), 0.0
        for k in reversed(range(horizon)):
            costate = 2 * plan.states[:, k + 1] + plant.A.T @ costate
            u = plan.inputs[:, k]
            slope = plant.B.T @ costate + 0.2 * u
            gap += (slope * u + np.abs(u) - np.minimum(1 - np.abs(slope), 0)).sum()
        assert gap <= 1e-4 * plan.cost


def test_infeasible_every_time_and_then_as_new(path):
    def build():
        return co.SparseMPC(CART, 1, 1, 5, l1=0.1, y_max=0.5, u_min=-1, u_max=1)

    mpc = build()
    for _ in range(4):
        with pytest.warns(co.SolverWarning, match=r"y_max\[0\] = 0.5 cannot be met at step 1"):
            plan = mpc.solve([2, 0])
        assert plan.status == "infeasible"
        assert np.isnan(plan.inputs).all()
        with pytest.raises(co.InfeasibleError, match=r"y_max\[0\].*step 1"):
            mpc([2, 0])
    np.testing.assert_array_equal(mpc.solve([0.3, 0.4]).inputs, build().solve([0.3, 0.4]).inputs)


@pytest.mark.parametrize("speed", [0.5, 1e-3, 1e-7])
def test_infeasible_in_a_row_that_no_input_enters(speed, path):
    plant = ct.ss([[1, 1], [0, 1]], [[0], [1]], np.eye(2), 0, 1)
    mpc = co.SparseMPC(plant, 1, 1, 10, x_max=[1, np.inf])
    with pytest.raises(co.InfeasibleError, match=r"x_max\[0\] = 1 cannot be met at step 1"):
        mpc([1, speed])
    assert mpc.solve([1, 1e-15]).status == "solved"


def test_the_first_impossible_step_is_named(path):
    # Under full braking from speed 1 the position is t − t²/2, which passes 0.4 at the sixth step.
    mpc = co.SparseMPC(CART, 1, 1, 30, y_max=0.4, u_min=-1, u_max=1)
    with pytest.raises(co.InfeasibleError, match=r"y_max\[0\] = 0.4 cannot be met at step 6"):
        mpc([0, 1])


def test_a_conflict_between_two_bounds_names_both(path):
    mpc = co.SparseMPC(CART, 1, 1, 10, x_min=[-np.inf, 1], y_max=0.45)
    with pytest.raises(co.InfeasibleError) as error:
        mpc([0, 1])
    assert all(part in str(error.value) for part in ("x_min[1]", "y_max[0]", "step 5"))


def test_an_input_bound_beyond_the_rate_limit_is_named(path):
    mpc = co.SparseMPC(CART, 1, 1, 5, u_max=1, du_min=-0.1)
    with pytest.raises(co.InfeasibleError, match=r"u_max\[0\] = 1 cannot be met at step 0.*du_min"):
        mpc([0, 0], u_prev=2)


def test_riding_a_bound_in_closed_loop_stays_feasible(path):
    plant = ct.ss([[1, 1], [0, 1]], [[0], [1]], np.eye(2), 0, 1)
    mpc = co.SparseMPC(plant, 1, 0.1, 15, l1=0.1, x_max=[1 / 3, np.inf], u_min=-0.3, u_max=0.3)
    response = mpc.simulate([-4, 0], 60, x_ref=[5, 0])
    assert response.status == "solved"
    assert response.states[0, -1] == pytest.approx(1 / 3, abs=1e-9)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_input_unit_does_not_change_the_plan(unit, path):
    def plan(unit):
        plant = ct.ss(CART.A, CART.B * unit, CART.C, 0, 0.1)
        bounds = {"u_min": -1 / unit, "u_max": 1 / unit, "du_max": 0.4 / unit, "x_min": [-9, -0.5]}
        return co.SparseMPC(plant, 1, 0.1 * unit**2, 30, l1=2 * unit, **bounds).solve([1, 0])

    np.testing.assert_allclose(plan(unit).inputs * unit, plan(1).inputs, atol=1e-10)
    np.testing.assert_array_equal(plan(unit).inputs == 0, plan(1).inputs == 0)


def test_widely_spread_input_weights_match_the_closed_form(path):
    plant = co.plants.mass_spring(2, dt=0.5)
    R, x = np.diag([0.5, 5e-7]), np.array([1, -1, 0.5, 0])
    K, P, _ = ct.dlqr(plant, np.eye(4), R)
    plan = co.SparseMPC(plant, 1, R, 20).solve(x)
    np.testing.assert_allclose(plan.inputs, -K @ plan.states[:, :-1], atol=1e-9)
    assert plan.cost == pytest.approx(x @ P @ x, rel=1e-10)


@pytest.mark.parametrize(
    "bad",
    [
        np.array([np.nan, 0]),
        np.array([0, np.inf]),
        [1, 2, 3],
        np.zeros(1),
        1.0,
        "ab",
        None,
        [1j, 0],
        np.eye(2),
    ],
)
@pytest.mark.parametrize("argument", ["x", "x_ref"])
def test_a_bad_signal_leaves_the_controller_usable(bad, argument, path):
    if (
        argument == "x_ref"
        and (bad is None or np.shape(bad) in ((), (2, 2)))
        and not isinstance(bad, str)
    ):
        bad = np.ones((3, 2))  # the others are valid references
    mpc, twin = (co.SparseMPC(CART, 1, 1, 8, l1=0.2, du_min=-0.1) for _ in range(2))
    mpc([1, 0]), twin([1, 0])
    for call in (mpc, mpc.solve):
        with pytest.raises(co.InputError, match=argument):
            call(**{"x": np.ones(2), "u_prev": 5.0} | {argument: bad})
    np.testing.assert_array_equal(mpc([1, -0.01]), twin([1, -0.01]))


def test_an_overflowing_state_is_not_solved(path):
    mpc = co.SparseMPC(CART, 1, 1, 8, l1=0.2, u_min=-1, u_max=1)
    with pytest.warns(co.SolverWarning, match="inaccurate"):
        assert np.abs(mpc([1e200, 0])) <= 1
    assert mpc.solve([1, 0]).status == "solved"


def test_a_state_that_decays_to_nothing_stays_solved(path):
    mpc = co.SparseMPC(CART, 1, 1, 8, u_min=-1, u_max=1, x_max=5)
    for size in (1, 1e-8, 1e-30, 1e-170, 1e-310, 0, 1):
        assert mpc.solve([size, 0]).status == "solved"


@pytest.mark.parametrize(("l1", "method"), [(2, "free-set"), (0, "range-space")])
def test_a_long_horizon_needs_little_memory(l1, method):
    plant, x = co.plants.mass_spring(6, dt=0.5), np.r_[np.zeros(6), np.linspace(-0.8, 0.6, 6)]
    options = {"Q": 1, "R": 0.1, "Qf": 1, "l1": l1, "u_min": -0.5, "u_max": 0.5}
    co.SparseMPC(plant, horizon=1, **options)
    tracemalloc.start()
    plan = co.SparseMPC(plant, horizon=2000, **options).solve(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (plan.status, plan.method) == ("solved", method)
    assert peak < 100e6


@pytest.mark.parametrize("l1", [2, 0])
def test_a_small_column_cache_changes_nothing(l1, monkeypatch):
    plant, x = co.plants.mass_spring(3, dt=0.5), [0, 0, 0, 0.8, -0.5, 0.3]
    options = {"l1": l1, "u_min": -0.5, "u_max": 0.5, "x_max": [0.45] * 3 + [9] * 3, "soft": 50}
    expected = co.SparseMPC(plant, 1, 0.1, 120, **options).simulate(x, 40, noise=0.03)
    monkeypatch.setattr("ctrlopt.mpc.solver.workspace._CACHE_ENTRIES", 0)
    monkeypatch.setattr("ctrlopt.mpc.solver.workspace._LEAST_PLACES", 60)
    response = co.SparseMPC(plant, 1, 0.1, 120, **options).simulate(x, 40, noise=0.03)
    np.testing.assert_allclose(response.inputs, expected.inputs, atol=1e-9)


@pytest.mark.filterwarnings("ignore::ctrlopt.SolverWarning")
@pytest.mark.parametrize("seed", [0, 1, 8, 13])
@pytest.mark.parametrize("no_bound", [np.inf, 1e20])
def test_a_late_conflict_of_a_runaway_plant_is_proved_at_its_first_step(seed, no_bound):
    rng = np.random.default_rng(seed)
    A, B, x = rng.normal(size=(3, 3)), 0.03 * rng.normal(size=(3, 1)), rng.uniform(-0.6, 0.6, 3)
    plant = ct.ss(1.2 * A / np.abs(np.linalg.eigvals(A)).max(), B, np.eye(3), 0, 1)

    def case(horizon, far):
        options = {"Q": 1, "R": 1, "Qf": 1, "horizon": horizon, "u_min": -1, "u_max": 1}
        bounds = {"x_min": [-100, -far, -far], "x_max": [100, far, far]}
        return Case(plant, options | bounds, {"x": x})

    plan = case(60, no_bound).controller().solve(x)
    assert plan.status == "infeasible"
    step = int(re.search(r"at step (\d+)", plan.message)[1])
    assert reference(case(step - 1, np.inf))[0] == "optimal"
    assert reference(case(step, np.inf))[0] == "infeasible"


@pytest.mark.filterwarnings("ignore::ctrlopt.SolverWarning")
def test_the_cap_may_fall_on_any_iteration():
    plant, edge = unstable(0)
    for cap in range(1, 40):
        mpc = co.SparseMPC(plant, 1, 0.1, 50, Qf=1, l1=1, u_min=-1, u_max=1, max_iter=cap)
        plan = mpc.solve(3 * edge)
        assert plan.status in ("max_iterations", "solved")
        assert plan.iterations <= cap
        assert np.abs(plan.inputs).max() <= 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("R", [0, 0.1])
def test_a_loop_settles_where_an_input_is_at_its_bound(seed, R):
    rng = np.random.default_rng(seed)
    A, B, u_ref = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), np.array([1.0, 0.5])
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    x_ref = np.linalg.solve(np.eye(3) - A, B @ u_ref)
    mpc = co.SparseMPC(ct.ss(A, B, np.eye(3), 0, 1), 1, R, 10, u_min=0, u_max=1)
    response = mpc.simulate(x_ref + rng.normal(size=3), 170, x_ref, u_ref)
    assert response.status == "solved"
    np.testing.assert_allclose(response.states[:, -1], x_ref, atol=1e-10)
