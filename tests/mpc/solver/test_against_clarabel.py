"""Seeded random problems, with each feature alone and with random mixes, on both paths."""

import contextlib
import functools

import control as ct
import numpy as np
import pytest

import ctrlopt as co
from tests.mpc.exact import exact_inputs
from tests.mpc.oracle import Case, assert_optimal, audit, reference
from tests.mpc.random_cases import FEATURES, random_case, random_features, random_signals


@functools.cache
def problems(seed, feature=None, longest=15):
    """Two problems for one controller, so that the second is warm-started, and their answers."""
    rng = np.random.default_rng(seed)
    features = random_features(rng) if feature is None else {feature}
    first = random_case(rng, features, longest)
    signals = random_signals(rng, features, *first.plant.B.shape, first.options["horizon"])
    return [
        (case, *reference(case)[:2]) for case in (first, Case(first.plant, first.options, signals))
    ]


def assert_matches(case, plan, status, cost):
    if status == "infeasible":
        assert plan.status == "infeasible"
        assert "cannot be met at step" in plan.message
    else:
        assert status == "optimal"
        assert_optimal(case, plan, cost)


def check(pairs):
    mpc = pairs[0][0].controller()
    for case, status, cost in pairs:
        with pytest.warns(co.SolverWarning) if status == "infeasible" else contextlib.nullcontext():
            plan = mpc.solve(**case.signals)
        assert_matches(case, plan, status, cost)


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_alone(feature, path):
    for seed in range(3):
        check(problems(seed, feature))


@pytest.mark.parametrize("seed", range(120))
def test_features_combined(seed, path):
    check(problems(seed))


# In 10033 the certificate of infeasibility is weak; 10079 and 10086 have an optimal cost of zero.
@pytest.mark.parametrize("seed", [*range(10000, 10012), 10033, 10079, 10086])
def test_longer_horizons(seed, path):
    check(problems(seed, longest=60))


def test_a_singular_hessian_with_unbounded_inputs(path):
    check(problems(1802, longest=30))


def test_zeros_are_exact_after_a_cold_start():
    check(problems(687))


def test_the_mixes_hold_feasible_and_infeasible_problems():
    assert {status for seed in range(40) for _, status, _ in problems(seed)} == {
        "optimal",
        "infeasible",
    }


def in_other_units(case, rng):
    """Return the same problem with each signal and the cost rescaled, and the cost's factor."""
    plant, N = case.plant, case.options["horizon"]
    nx, nu = plant.B.shape
    sx, su, factor = (
        10 ** rng.uniform(-4, 4, nx),
        10 ** rng.uniform(-4, 4, nu),
        10 ** rng.uniform(-8, 8),
    )
    options = {"horizon": N}
    if case.options.get("soft") is not None:
        sx[:] = sx[0]
        options["soft"] = case.options["soft"] * factor / sx[0]
    sy = np.full(plant.noutputs, sx[0])
    for name, s in (("Q", sx), ("R", su), ("R_du", su)):
        options[name] = np.stack(
            [factor * case.weight(name, len(s), k) / np.outer(s, s) for k in range(N)], -1
        )
    options["Qf"] = factor * case.weight("Qf", nx, 0) / np.outer(sx, sx)
    for name in ("l1", "l1_du"):
        options[name] = factor * case.columns(name, nu, N) / su[:, None]
    for name, s in (("u", su), ("du", su), ("x", sx), ("y", sy)):
        options[f"{name}_min"], options[f"{name}_max"] = (
            b * s[:, None] for b in case.bounds(name, len(s))
        )
    signals = {name: (v.T * (su if name[0] == "u" else sx)).T for name, v in case.signals.items()}
    scaled = ct.ss(
        sx[:, None] * plant.A / sx, sx[:, None] * plant.B / su, sy[:, None] * plant.C / sx, 0, 1
    )
    return Case(scaled, options, signals), factor


@pytest.mark.filterwarnings("ignore::ctrlopt.SolverWarning")
@pytest.mark.parametrize("seed", range(60))
def test_units_do_not_matter(seed, path):
    case, status, cost = problems(seed)[0]
    scaled, factor = in_other_units(case, np.random.default_rng(seed))
    plan = scaled.controller().solve(**scaled.signals)
    assert plan.status == {"optimal": "solved"}.get(status, status)
    assert plan.cost / factor == pytest.approx(cost, rel=1e-6, abs=1e-9)


def with_wild_weights(seed):
    rng = np.random.default_rng(seed)
    features = random_features(rng)
    case = random_case(rng, features, 30 if seed % 4 else 120)
    for name in ("Q", "R", "Qf", "l1", "l1_du", "R_du", "soft"):
        if name in case.options and rng.random() < 0.5:
            case.options[name] = np.asarray(case.options[name]) * 10 ** rng.uniform(-7, 7)
    if rng.random() < 0.3:
        case.signals["x"] = case.signals["x"] * 10 ** rng.uniform(-6, 2)
    if rng.random() < 0.3 and "sparse_plant" not in features:
        plant, step = case.plant, 10 ** rng.uniform(-3, -1)
        A = np.eye(plant.nstates) * (1 - step) + step * plant.A
        case.plant = ct.ss(A, step * plant.B, plant.C, 0, 0.1)
    return case


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(30431, id="a gain along a weight 1e11 below the largest"),
        pytest.param(20208, id="a cost far below the inputs' size"),
        pytest.param(31970, id="inputs that run away along a flat direction"),
    ],
)
def test_weights_many_orders_apart(seed, path):
    case = with_wild_weights(seed)
    plan = case.controller().solve(**case.signals)
    assert plan.status == "solved"
    assert plan.cost == pytest.approx(reference(case)[1], rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", [540, 604])
def test_a_conflict_that_unbounded_inputs_cannot_reach_is_proved(seed, path):
    case = with_wild_weights(seed)
    check([(case, reference(case)[0], np.inf)])


def test_a_soft_penalty_of_1e9_charges_nothing_for_rounding(path):
    # Clarabel's own plan is charged 1e-6 of the cost here, so the exact optimum stands in for it.
    case = with_wild_weights(21438)
    plan = case.controller().solve(**case.signals)
    np.testing.assert_allclose(plan.inputs, exact_inputs(case, plan.inputs), rtol=0, atol=1e-9)
    unpriced = Case(case.plant, case.options | {"soft": 0.0}, case.signals)
    assert plan.cost == pytest.approx(audit(unpriced, plan)[0], rel=1e-6)
