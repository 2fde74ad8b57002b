"""Sampled models against closed forms, and against a simulation on a finer grid."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import ctrlopt as co

GAINS = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]])  # the column of Wood and Berry
TIMES = np.array([[16.7, 21, 14.9], [10.9, 14.4, 13.2]])
DELAYS = np.array([[1, 3, 8.1], [7, 3, 3.4]])
FINE = 8  # steps of the fine grid in a sample
LAG = ct.tf(1, [1, 1])


def column(inputs=3):
    den = [[[T, 1] for T in row[:inputs]] for row in TIMES]
    names = {"inputs": ["reflux", "steam", "feed"][:inputs], "outputs": ["top", "bottom"]}
    return ct.tf(GAINS[:, :inputs, None].tolist(), den, **names)


def steps(plant, count):
    """Return the (outputs, inputs, time) step response."""
    x, response = np.zeros(plant.B.shape), []
    for _ in range(count):
        response.append(plant.C @ x + plant.D)
        x = plant.A @ x + plant.B
    return np.stack(response, axis=-1)


def fine_response(entry, dt, ticks, u):
    """Delay the held input by whole steps of the fine grid, and simulate each entry alone."""
    held = np.repeat(u, FINE, axis=1)
    y, time = np.zeros((len(ticks), held.shape[1])), np.arange(held.shape[1]) * dt / FINE
    for (i, j), tick in np.ndenumerate(ticks):
        delayed = np.r_[np.zeros(tick), held[j]][: len(time)]
        y[i] += scipy.signal.lsim(entry(i, j), delayed, time, interp=False)[1]
    return y[:, ::FINE]


def assert_matches_fine(system, entry, ticks, rng):
    dt, u = rng.uniform(0.05, 0.6), rng.normal(size=(system.ninputs, 16))
    plant = co.discretize(system, dt, delays=ticks * dt / FINE)
    expected = fine_response(entry, dt, np.broadcast_to(ticks, plant.D.shape), u)
    found = ct.forced_response(plant, U=u, squeeze=False).outputs
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max(), rtol=0)
    return plant


@pytest.mark.parametrize("dt", [1, 0.7, 2.5, 0.1, 30])
def test_the_column_has_its_step_response(dt):
    since = np.maximum(dt * np.arange(120) - DELAYS[..., None], 0)
    expected = GAINS[..., None] * -np.expm1(-since / TIMES[..., None])
    found = steps(co.discretize(column(), dt, delays=DELAYS), 120)
    np.testing.assert_allclose(found, expected, atol=1e-12, rtol=1e-12)


def test_the_column_is_small_and_keeps_its_labels():
    plant = co.discretize(column(2), 1, delays=DELAYS[:, :2])
    lines = [f"lag{k}_reflux" for k in range(1, 8)] + [f"lag{k}_steam" for k in range(1, 4)]
    assert plant.state_labels == ["x[0]", "x[1]", "x[2]", "x[3]", *lines]
    assert (plant.input_labels, plant.output_labels) == (["reflux", "steam"], ["top", "bottom"])
    assert plant.minreal().nstates == 14
    assert plant.dt == 1


@pytest.mark.parametrize("delay", [0, 0.2, 0.5, 1.3])
@pytest.mark.parametrize(
    ("num", "den", "response"),
    [
        ([3], [1], lambda t: 3 + 0 * t),
        ([1], [1, 0, 0], lambda t: t**2 / 2),
        ([1], [1, 3, 3, 1], lambda t: 1 - np.exp(-t) * (1 + t + t**2 / 2)),
        ([2, 1], [1, 1], lambda t: 1 + np.exp(-t)),
        ([4], [1, 0, 4], lambda t: 1 - np.cos(2 * t)),
        ([1], [1, -1], np.expm1),
        ([1e-20], [1e-6, 1], lambda t: -1e-20 * np.expm1(-1e6 * t)),
    ],
)
def test_closed_forms(num, den, response, delay):
    plant, since = co.discretize(ct.tf(num, den), 0.5, delays=delay), np.arange(12) / 2 - delay
    expected = np.where(since >= 0, response(np.maximum(since, 0)), 0)
    np.testing.assert_allclose(steps(plant, 12)[0, 0], expected, rtol=1e-11)
    assert plant.nstates == len(den) - 1 + np.ceil(delay / 0.5)


@pytest.mark.parametrize("seed", range(60))
def test_random_state_space_models(seed):
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, [6, 4, 4])
    shapes, density = [(n, n), (n, m), (p, n), (p, m)], rng.choice([0.4, 1])
    A, B, C, D = (rng.normal(size=shape) * (rng.random(shape) < density) for shape in shapes)
    on_input, on_output = rng.integers(30, size=m), rng.integers(30, size=(p, 1))
    ticks = [on_input[0], on_input, on_input + on_output, rng.integers(40, size=(p, m))][seed % 4]
    system = ct.ss(A, B, C, D, states=[f"s{i}" for i in range(n)])
    plant = assert_matches_fine(system, lambda i, j: (A, B[:, [j]], C[[i]], D[i, j]), ticks, rng)
    if seed % 4 < 2 or (seed % 4 == 2 and density == 1):
        assert plant.state_labels[:n] == system.state_labels
        longest = np.broadcast_to(ticks, (p, m)).max(axis=0)
        assert plant.nstates <= n + np.ceil(longest / FINE).sum()


@pytest.mark.parametrize("seed", range(60))
def test_random_transfer_matrices_with_shared_and_repeated_poles(seed):
    rng = np.random.default_rng(seed)
    p, m = rng.integers(1, 4, size=2)
    poles = [0, -1, -1.001, -0.3, 0.4, -20]
    den = [[np.poly(rng.choice(poles, rng.integers(1, 4))) for _ in range(m)] for _ in range(p)]
    num = [[rng.normal(size=rng.integers(1, len(d) + 1)) for d in row] for row in den]
    ticks = rng.integers(40, size=(p, m))
    assert_matches_fine(ct.tf(num, den), lambda i, j: (num[i][j], den[i][j]), ticks, rng)


def test_the_states_are_the_plants_and_then_the_past_inputs():
    A, B = np.array([[-1.0, 0, 1], [0, -2, 0], [0, 0, 0]]), np.array([[0, 1], [1, 1], [2, 0]])
    plant = co.discretize(ct.ss(A, B, [[1, 0, 0]], 0), 0.4, delays=[0.5, 0.8])
    u = np.random.default_rng(0).normal(size=(2, 9))
    x = ct.forced_response(plant, U=u).states
    ticks = np.tile([10, 16], (3, 1))
    expected = fine_response(lambda i, j: (A, B[:, [j]], np.eye(3)[[i]], 0), 0.4, ticks, u)
    np.testing.assert_allclose(x[:3], expected, atol=1e-12)
    np.testing.assert_array_equal(x[plant.find_state("lag2_u[1]"), 2:], u[1, :-2])


@pytest.mark.parametrize(
    "system",
    [
        ct.tf([[[1], [2]], [[3], [6]]], [[[1, 0], [1, 0]], [[1, 0], [1, 0]]]),
        ct.tf([[[1], [2]], [[3], [6]]], [[[5, 1, 0], [1, 0]], [[1, 0], [0.01, 1, 0]]]),
        ct.ss([[0, 1], [0, -1]], [[0, 1], [1, 1]], [[1, 0], [3, 1]], 0),
    ],
)
def test_a_shared_integrator_stays_single(system):
    plant = co.discretize(system, 1, delays=[[0.5, 2], [3.2, 1]])
    assert np.isclose(plant.poles(), 1).sum() == 1


@pytest.mark.parametrize("unit", [1e-6, 1, 3600])
def test_the_unit_of_time_changes_nothing(unit):
    den = [[[T * unit**2, unit, 0] for T in row] for row in TIMES]
    plant = co.discretize(ct.tf(GAINS[..., None].tolist(), den), unit, delays=DELAYS * unit)
    since, T = np.maximum(np.arange(60) - DELAYS[..., None], 0), TIMES[..., None]
    expected = GAINS[..., None] * (since + T * np.expm1(-since / T))
    np.testing.assert_allclose(steps(plant, 60), expected, atol=1e-8)
    assert np.isclose(plant.poles(), 1).sum() == 2


@pytest.mark.parametrize("seed", range(40))
def test_integrators_are_merged_among_fast_and_slow_poles_in_any_units(seed):
    rng = np.random.default_rng(seed)
    K = rng.normal(size=(2, 3)) * 10.0 ** rng.integers(-3, 4, 3) * [[1], [1e3]]
    T, L = 10 ** rng.uniform(-1.5, 1.5, (2, 3)), rng.uniform(0, 10, (2, 3))
    system = ct.tf(K[..., None].tolist(), [[[each, 1, 0] for each in row] for row in T])
    plant, since = co.discretize(system, 1, delays=L), np.arange(60)[:, None, None] - L
    expected = np.maximum(since, 0) + T * np.expm1(-np.maximum(since, 0) / T)
    np.testing.assert_allclose(np.moveaxis(steps(plant, 60), -1, 0) / K, expected, atol=1e-9)
    assert np.isclose(plant.poles(), 1).sum() == 2


def test_rounding_and_unused_entries_add_no_state():
    assert 0.3 / 0.1 < 3 < (0.1 + 0.2) / 0.1
    for delay in (0.3, 0.1 + 0.2):
        plant = co.discretize(LAG, 0.1, delays=delay)
        assert (plant.nstates, np.count_nonzero(plant.A[0])) == (4, 2)
    system = ct.tf([[[1]], [[0]]], [[[1, 1]], [[1, 2]]])
    assert co.discretize(system, 1, delays=[[1], [9]]).nstates == 2


def test_an_added_label_is_never_a_given_one():
    system = ct.ss(-1, 1, 1, 0, states=["lag1_u"], inputs=["u"])
    assert co.discretize(system, 1, delays=1).state_labels == ["lag1_u", "_lag1_u"]


@pytest.mark.parametrize(
    ("system", "dt", "delays", "message"),
    [
        (np.eye(2), 1, None, "StateSpace or .*got ndarray"),
        (ct.tf(1, [1, 1], 0.1), 1, None, "discrete already"),
        (ct.tf([1, 0], 1), 1, None, r"system\[0, 0\]: .*more zeros than poles"),
        (ct.ss(np.nan, 1, 1, 0), 1, None, r"system.A\[0, 0\] is nan"),
        (LAG, 0, None, "dt must be positive"),
        (LAG, True, None, "dt must be one number"),
        (LAG, 1, -1, "zero or more"),
        (LAG, 1, np.inf, "finite"),
        (LAG, 1, "long", "real numbers"),
        (column(), 1, [1, 2], r"length 3 .*got shape \(2,\)"),
        (column(), 1, DELAYS.T, r"shape \(2, 3\); got shape \(3, 2\)"),
        (LAG, 1e-6, 60, "size limit"),
        (LAG, 1e-300, 1e300, "size limit"),
        (ct.tf(1, [1, -1]), 1e4, None, "overflows"),
        (ct.ss(1, 1, [[1], [1]], 0), 1, [[0], [900]], "overflows"),
    ],
)
def test_bad_input(system, dt, delays, message):
    with pytest.raises(co.InputError, match=message):
        co.discretize(system, dt, delays=delays)
