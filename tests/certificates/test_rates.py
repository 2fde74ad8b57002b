"""Certified rates against known values, and against trajectories."""

import control as ct
import numpy as np
import pytest

import ctrlopt as co
from ctrlopt import algorithms as alg
from ctrlopt.certificates.samples import random_instance


def nesterov(L):
    return alg.Nesterov(1 / L, (L**0.5 - 1) / (L**0.5 + 1))


def polyak(L):
    return alg.HeavyBall(4 / (L**0.5 + 1) ** 2, ((L**0.5 - 1) / (L**0.5 + 1)) ** 2)


def splitting(step, relaxation, L):
    """Giselsson and Boyd's rate."""
    contraction = max((step * L - 1) / (step * L + 1), (1 - step) / (1 + step))
    return abs(1 - relaxation / 2) + relaxation / 2 * contraction


@pytest.mark.parametrize(
    ("algorithm", "L", "T", "rate"),
    [
        (alg.PrimalDual(0.15, 9), 10, None, 0.985017),
        (alg.PrimalDual(0.1, 9), 10, np.diag([0.5, 2]), 0.997501),
        (alg.PrimalDual(0.6, 1), 2, None, 0.770820),
        (alg.PrimalDual(0.15, 3), 10, None, 0.985345),
        (alg.PrimalDualFlow(9), 10, None, 0.099888),
        (alg.GradientDescent(2 / 11), 10, None, 9 / 11),
        (alg.GradientDescent(1), 1, None, 0),
        (alg.ProximalGradient(0.1), 10, None, 0.9),
        (alg.ProximalGradientFlow(0.1), 10, None, 0.1),
        (alg.ADMM(2), 10, [0.5, 2], splitting(0.5 / 4, 1, 160)),
        *(
            (alg.DouglasRachford(s, r), 10, None, splitting(s, r, 10))
            for s in (0.1, 1)
            for r in (0.5, 1, 2)
        ),
    ],
    ids=str,
)
def test_tight_rates(algorithm, L, T, rate):
    certificate = co.certify(algorithm, m=1, L=L, T=T)
    assert (certificate.certified, certificate.outcome) == (True, "proved")
    assert certificate.rate == pytest.approx(rate, abs=5e-6)
    gap = certificate.rate - certificate.lower_bound
    assert 0 < (gap if algorithm.structure.discrete else -gap) < 5e-6
    assert certificate.frequency_test().passed
    if rate:
        assert not certificate.frequency_test(
            rate + (-1e-4 if algorithm.structure.discrete else 1e-4)
        ).passed


@pytest.mark.parametrize(
    ("algorithm", "L", "rate"),
    [(nesterov(10), 10, 0.75182), (nesterov(100), 100, 0.92797), (polyak(10), 10, 0.86041)],
    ids=str,
)
def test_momentum_needs_zames_falb_multipliers(algorithm, L, rate):
    certificate = co.certify(algorithm, m=1, L=L)
    assert certificate.lower_bound < certificate.rate < rate + 5e-6
    assert certificate.frequency_test().passed
    assert (co.certify(algorithm, m=1, L=L, multipliers="sector").rate or 1) > rate + 0.01


@pytest.mark.parametrize("ratio", [1, 2, 100, 10_000])
@pytest.mark.parametrize("m", [1e-8, 1, 3e7])
def test_triple_momentum_in_any_units(ratio, m):
    rate = co.certify(alg.TripleMomentum(m, ratio * m), m=m, L=ratio * m).rate
    assert 0 < rate - (1 - ratio**-0.5) < 1e-4


@pytest.mark.parametrize(("c", "t"), [(1e-8, 1e-8), (1e8, 1), (1, 1e5), (1e-6, 1e4)])
def test_the_units_of_f_and_T_do_not_matter(c, t):
    T = np.array([[0.5, 0.1, 0], [0, 2, 1]])
    for build in (
        lambda c, t: alg.ADMM(3 * c / t**2),
        lambda c, t: alg.ChambollePock(0.2 / c, 0.5 * c / t**2),
        *([lambda c, t: alg.PrimalDual(0.1 / c, 9 * c)] if c == t else []),
    ):
        expected = co.certify(build(1, 1), m=1, L=10, T=T).rate
        assert co.certify(build(c, t), m=c, L=10 * c, T=t * T).rate == pytest.approx(
            expected, abs=1e-6
        )


def test_a_rate_very_near_one():
    certificate = co.certify(alg.PrimalDual(1e-4, 1e4), m=1, L=1e4, T=[0.1, 3])
    assert 1 - certificate.rate == pytest.approx(1e-10, rel=1e-3)


def test_the_published_lmi_is_weaker():
    assert (
        co.certify(alg.PrimalDual(0.15, 3), m=1, L=10, multipliers="fixed").outcome
        == "no proof found"
    )
    certificate = co.certify(alg.PrimalDual(0.15, 9), m=1, L=10, multipliers="fixed")
    # LMI (14), written out as printed, holds with the certificate's P.
    A, B, C = (
        np.diag([0.85, -0.35]),
        np.array([[-0.15, -0.15 / 9], [0, 0.15]]),
        np.array([[1, 0], [1, 9]]),
    )
    Pi = np.block([[np.zeros((2, 2)), np.diag([9, 1])], [np.diag([9, 1]), -2 * np.eye(2)]])
    P, AB = 2 * certificate.P[0][0] / certificate.multipliers[0, 0], np.hstack([A, B])
    outer = np.block([[C, np.zeros((2, 2))], [np.zeros((2, 2)), np.eye(2)]])
    lmi = AB.T @ P @ AB - certificate.rate**2 * np.pad(P, (0, 2)) + outer.T @ Pi @ outer
    assert np.linalg.eigvalsh(lmi).max() < 0


@pytest.mark.parametrize(
    ("algorithm", "L", "T"),
    [
        (alg.GradientDescent(0.2001), 10, None),
        (alg.PrimalDual(0.21, 9), 10, [[1, 1]]),
        (alg.ChambollePock(1, 9), 10, 2),
    ],
    ids=str,
)
def test_a_divergent_method_comes_with_its_instance(algorithm, L, T):
    certificate = co.certify(algorithm, m=1, L=L, T=T)
    assert (certificate.certified, certificate.rate) == (False, None)
    assert certificate.outcome == "diverges on this instance"
    with pytest.warns(co.SolverWarning, match="diverged"):
        states = co.simulate(algorithm, certificate.worst_instance, 20_000).x
    moves = np.linalg.norm(np.diff(states), axis=0)
    assert (moves[-1] / moves[-41]) ** (1 / 40) == pytest.approx(certificate.lower_bound, rel=1e-2)


def test_polyaks_method_has_no_proof_because_it_can_cycle():
    certificate = co.certify(polyak(25), m=1, L=25)
    assert (certificate.outcome, certificate.rate) == ("no proof found", None)
    assert certificate.lower_bound == pytest.approx(2 / 3, abs=1e-6)
    with pytest.raises(co.CtrloptError, match="no proof found"):
        certificate.iterations(1e-6)
    # The function of Lessard, Recht and Packard.
    f = co.Smooth(lambda x: 0, lambda x: 25 * x - 24 * (np.clip(x, 1, 2) - 1), size=1, check=False)
    assert np.abs(co.simulate(polyak(25), co.Problem(f), 500, [3.3]).y[0, -3:]).min() > 0.5


def random_algorithm(rng, L, high):
    u, v = rng.uniform(0.05, 1, 2)
    mu, step = L * 10 ** rng.uniform(-1, 0.5), 1.9 * u / L
    friction = ct.ss([[0, 1], [0, -(1 + v) * L**0.5]], [[0], [-1]], [[1, 0]], 0)
    # Its dual state feeds back through T', so its LMI is not affine in σ².
    augmented = ct.ss(
        [[1, 0], [0, 1]], [[-step / 9, -step / 9], [0, 0]], [[1, 0], [1, mu]], 0, True
    )
    augmented.A[1, 1], augmented.B[1, 1] = 1 - v / 2, v / 2
    return [
        alg.PrimalDual(1.9 * u / (max(L, mu) + high**2 / mu), mu),
        alg.PrimalDualFlow(mu),
        alg.ChambollePock(u / high, v / high),
        alg.ADMM(L * u, 2 * v),
        alg.Loop(augmented, [alg.Gradient(), alg.EnvelopeGradient(mu)], dual_states=[1]),
        alg.GradientDescent(step),
        alg.HeavyBall(step / 2, v / 2),
        alg.Nesterov(step / 2, v / 1.5),
        alg.TripleMomentum(1, L),
        alg.ProximalGradient(step),
        alg.ProximalGradientFlow(step),
        alg.DouglasRachford(5 * step, 2 * v),
        alg.Loop(friction, [alg.Gradient()]),
    ]


@pytest.mark.parametrize("seed", range(52))
def test_no_trajectory_leaves_its_envelope(seed):
    rng = np.random.default_rng(seed)
    L, T = 10 ** rng.uniform(0.1, 1.5), rng.normal(size=(2, 2 + seed % 2))
    algorithm = random_algorithm(rng, L, np.linalg.norm(T, 2))[seed % 13]
    structure = algorithm.structure
    certificate = co.certify(algorithm, m=1, L=L, T=T if structure.takes_T else None)
    assert certificate.certified
    assert certificate.frequency_test().passed
    time = np.arange(120) if structure.discrete else np.linspace(0, 8, 40)
    kinked = [random_instance(structure, certificate.problems, rng) for _ in range(3)]
    curved = [co.Problem(co.Quadratic(rng.uniform(1, L, p.size)), p.g, p.T) for p in kinked]
    for problem in kinked + curved:
        start = rng.normal(
            size=np.where(structure.dual_states, problem.dual_size, problem.size).sum()
        )
        distance = np.linalg.norm(co.simulate(algorithm, problem, time, start).x, axis=0)
        assert (distance <= certificate.envelope(time) * distance[0] + 1e-10).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_constant_covers_every_singular_value_in_the_range(seed):
    rng = np.random.default_rng(seed)
    algorithm = random_algorithm(rng, 5, 3)[[0, 2, 4][seed % 3]]
    certificate = co.certify(algorithm, m=1, L=5, T=[0.3, 3])
    for sigma in np.geomspace(0.3, 3, 7):
        for f, g in ((1, co.Box(0, 0)), (5, co.Box(0, 0)), (1, co.Box()), (5, co.ElasticNet(0, 1))):
            problem = co.Problem(co.Quadratic([f]), g, [[sigma]])
            powers = np.array([co.simulate(algorithm, problem, 60, start).x for start in np.eye(2)])
            assert (
                np.linalg.norm(powers, 2, axis=(0, 1)) <= certificate.envelope(np.arange(61))
            ).all()


def test_a_loop_that_is_not_affine_in_the_singular_values():
    # Linearized ADMM applies T'T to its state. Its LMI has a higher degree, and is still sound.
    step, mu = 0.03, 1.0
    system = ct.ss(
        [[1, 0, 0], [0, 0.5, 0], [0, 0, 0.5]],
        [[-step, 0], [0, 0.5], [0, 0]],
        [[1, 0, 0], [1, mu, 0]],
        0,
        True,
    )
    system.A[0, 2], system.B[2, 1] = -step, 0.5
    loop = alg.Loop(system, [alg.Gradient(), alg.EnvelopeGradient(mu)], dual_states=[1])
    certificate = co.certify(loop, m=1, L=3, T=[0.8, 1.2])
    assert certificate.lower_bound < certificate.rate < 1
    assert certificate.frequency_test().passed


def test_a_slower_rate_has_a_smaller_constant():
    best, slower = (
        co.certify(alg.TripleMomentum(1, 100), m=1, L=100, rate=rate) for rate in (None, 0.91)
    )
    assert slower.rate == 0.91
    assert slower.constant < best.constant / 100
    assert not co.certify(nesterov(10), m=1, L=10, rate=0.74).certified
    k = slower.iterations(1e-6)
    assert slower.envelope(k) <= 1e-6 < slower.envelope(k - 1)


def test_the_lmi_does_not_grow_with_the_problem():
    shapes = []
    for n in (3, 300):
        T = np.eye(n - 1, n) * np.linspace(0.5, 2, n - 1)[:, None]
        certificate = co.certify(
            alg.PrimalDual(0.1, 9), co.Problem(co.Quadratic(np.linspace(1, 10, n)), co.L1(), T)
        )
        assert certificate.rate == pytest.approx(0.997501, abs=2e-6)
        shapes.append([P.shape for P in certificate.P])
    assert shapes == [[(2, 2, 2), (1, 1, 1)]] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"m": 2, "L": 1}, "m = 2 exceeds L = 1"),
        ({"m": 0}, "strongly convex"),
        ({"L": np.nan}, "L is nan"),
        ({"L": None}, "pass m=... and L=..."),
        ({"T": [[1, 2], [2, 4]]}, "full row rank.*least singular value"),
        ({"T": [[1], [2]]}, "full row rank.*2 rows but 1 col"),
        ({"algorithm": alg.DouglasRachford(1), "T": 2}, "only with T = I"),
        ({"algorithm": alg.ADMM(1), "multipliers": "fixed"}, "PrimalDual"),
        ({"multipliers": "popov"}, "one of auto"),
        ({"rate": 1}, "below 1"),
        ({"problem": co.Problem(co.Quadratic(1))}, "not both"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, message):
    with pytest.raises(co.InputError, match=message):
        co.certify(**{"algorithm": alg.PrimalDual(0.1, 9), "m": 1, "L": 10} | arguments)


def test_a_poor_first_scaling_does_not_cap_the_search():
    certificate = co.certify(alg.HeavyBall(4e-9, 0.999), m=1, L=1e6)
    assert 1 - certificate.rate == pytest.approx(1 - certificate.lower_bound, rel=2e-4)


def test_of_many_singular_values_only_the_extremes_count():
    many, two = (
        co.certify(alg.ADMM(1), m=1, L=10, T=np.geomspace(1e-3, 1, count)) for count in (5000, 2)
    )
    assert many.certified
    assert many.rate == two.rate


@pytest.mark.parametrize(("L", "right"), [(10, 0.716), (100, 0.681), (1000, 0.671), (1e6, 0.66)])
@pytest.mark.parametrize(("speed", "m"), [(1, 1), (1e-7, 1), (1e7, 1e-5), (1e3, 1e8)])
@pytest.mark.parametrize("velocity_unit", [True, False])
def test_a_damped_flow_has_its_rate_on_any_time_scale(L, right, speed, m, velocity_unit):
    # x'' + 2x' + ∇f = 0 at m = 1. On quadratics the rate is 1, which no proof can beat.
    unit = speed if velocity_unit else 1.0
    A, B = [[0, unit], [0, -2 * speed]], [[0], [-(speed**2) / (m * unit)]]
    flow = alg.Loop(ct.ss(A, B, [[1, 0]], 0), [alg.Gradient()])
    certificate = co.certify(flow, m=m, L=L * m)
    assert certificate.verify()
    assert right <= certificate.rate / speed <= 1


def test_a_damped_flow_has_a_slower_rate_on_request():
    flow = alg.Loop(ct.ss([[0, 1], [0, -2]], [[0], [-1]], [[1, 0]], 0), [alg.Gradient()])
    certificate = co.certify(flow, m=1, L=100, rate=0.5)
    assert certificate.rate == 0.5
    assert certificate.constant < 30
    assert certificate.frequency_test().passed
    assert co.certify(flow, m=1, L=100).frequency_test().passed
    assert co.certify(flow, m=1, L=100, rate=0.9).outcome == "no proof found"
