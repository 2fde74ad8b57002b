import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctrlopt as co
from tests.problem.catalogue import REGULARIZERS, optimum

EACH = pytest.mark.parametrize("name", REGULARIZERS)


@EACH
@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), step=st.floats(1e-3, 1e2), size=st.floats(0, 10))
def test_the_prox_meets_its_optimality_condition(name, seed, step, size):
    # (v − z) / step is a subgradient at z: the function lies above that plane, near and far.
    g, rng = REGULARIZERS[name][0], np.random.default_rng(seed)
    v = size * rng.normal(size=6)
    z = g.prox(v, step)
    for reach in (1e-3, 0.1, 10):
        for other in (g.prox(point + reach * rng.normal(size=6), step) for point in (v, z, v, z)):
            assert g.value(other) >= g.value(z) + (v - z) @ (other - z) / step - 1e-9 * (
                1 + 100 / step
            )
    assert g.value(z) < np.inf


@EACH
def test_the_prox_and_the_envelope_match_cvxpy(name):
    g, v = pickle.loads(pickle.dumps(REGULARIZERS[name][0])), np.array([1.5, -2, 0.1, 0.9, -0.4, 2])
    z, envelope = optimum(lambda z: cp.sum_squares(z - v) / 1.6, name)
    np.testing.assert_allclose(g.prox(v, 0.8), z, atol=1e-4)
    assert g.envelope(v, 0.8) == pytest.approx(envelope, rel=1e-7)


@EACH
@pytest.mark.parametrize("seed", range(6))
def test_the_jacobian_and_the_envelope_gradient_match_differences(name, seed):
    g, (v, d) = (
        REGULARIZERS[name][0],
        np.random.default_rng(seed).normal(size=(2, 6)) * (0.5 + seed / 3),
    )
    ahead, behind = v + 1e-7 * d, v - 1e-7 * d
    np.testing.assert_allclose(
        g.jacobian(v, 0.8) @ d, (g.prox(ahead, 0.8) - g.prox(behind, 0.8)) / 2e-7, atol=1e-6
    )
    slope = (g.envelope(ahead, 0.8) - g.envelope(behind, 0.8)) / 2e-7
    assert g.envelope_gradient(v, 0.8) @ d == pytest.approx(slope, abs=1e-5)


@EACH
def test_nothing_breaks_at_zero(name):
    g = REGULARIZERS[name][0]
    assert np.isfinite(g.jacobian(np.zeros(6), 1.0) @ g.prox(np.zeros(6), 1.0)).all()


def test_a_constraint_is_infinite_outside():
    for name in ("box", "half-space", "l2 ball", "pattern", "blocks", "l1 and box"):
        assert REGULARIZERS[name][0].value(np.full(6, 3.0)) == np.inf


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: co.L1(-1), "weight must be zero or more"),
        (lambda: co.L1(np.eye(2)), "scalar or a vector"),
        (lambda: co.Box([0, 2], 1), "cross at entry 1"),
        (lambda: co.Box([0, 0], [1, 1, 1]), "upper has 3 entries"),
        (lambda: co.Box(np.nan, 1), "lower is nan"),
        (lambda: co.GroupL1(1, [[0, 1], [1]]), "index 1 appears twice"),
        (lambda: co.GroupL1(1, [0, 0, 1]), r"groups\[0\] must be"),
        (lambda: co.HalfSpace([0, 0], 1), "must not be zero"),
        (lambda: co.NuclearNorm(1, 4), "shape must be"),
        (lambda: co.Blocks([(co.L1([1, 2]), [0])]), "gives 1 entries"),
        (lambda: co.Blocks([co.L1(1)]), "must be a pair"),
    ],
)
def test_bad_arguments_name_the_cause(build, message):
    with pytest.raises(co.InputError, match=message):
        build()
