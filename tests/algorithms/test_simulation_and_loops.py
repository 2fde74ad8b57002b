import control as ct
import numpy as np
import pytest

import ctrlopt as co
from ctrlopt import algorithms as alg
from tests.algorithms.test_catalogue import Q, T, q

SMOOTH = co.Problem(co.Quadratic(Q, q))
LASSO = co.Problem(SMOOTH.f, co.L1(0.7))


def test_noise_has_the_stationary_variance_and_is_seeded():
    runs = [
        co.simulate(
            alg.GradientDescent(0.5), co.Problem(co.Quadratic(np.ones(200))), 100, noise=0.1
        )
        for _ in "ab"
    ]
    np.testing.assert_array_equal(runs[0].y, runs[1].y)
    assert runs[0].y[:, 20:].var() == pytest.approx(0.25 * 0.01 / 0.75, rel=0.05)


@pytest.mark.parametrize(("step", "steps"), [(0.22, 100), (0.201, 2000), (1e3, 200), (1e150, 5)])
def test_divergence_is_reported(step, steps):
    with pytest.warns(co.SolverWarning, match="diverged"):
        response = co.simulate(alg.GradientDescent(step), SMOOTH, steps)
    assert not response.success
    assert np.isfinite(response.states).all()


@pytest.mark.parametrize("timepts", [[0, 300], [0, 150, 300], [5, 6, 7, 300]])
@pytest.mark.parametrize("noise", [None, 0.1])
def test_divergence_is_reported_between_few_time_points(timepts, noise):
    ascent = alg.Loop(ct.ss(0, 0.01, 1, 0), [alg.Gradient()])
    for algorithm in (alg.GradientDescent(0.22), ascent):
        with pytest.warns(co.SolverWarning, match="diverged"):
            response = co.simulate(algorithm, SMOOTH, timepts, noise=noise)
        assert response.time.tolist() == timepts
        assert response.states.shape == response.outputs.shape == (6, len(timepts))


@pytest.mark.parametrize("start", [50, 98])
@pytest.mark.parametrize("algorithm", [alg.GradientDescent(0.1), alg.ProximalGradientFlow(0.1)])
def test_a_late_disturbance_is_not_divergence(algorithm, start):
    pushes = [np.where(np.arange(100) < start, 0, np.sin(np.arange(100)))]
    response = co.simulate(algorithm, co.Problem(co.Quadratic([1])), np.arange(101), noise=pushes)
    assert response.success
    assert response.y.any()


def test_a_flow_holds_each_sample_until_the_next_time_point():
    flow, problem = alg.ProximalGradientFlow(1), co.Problem(co.Quadratic([1]))
    first = 2 * np.expm1(-1)
    np.testing.assert_allclose(
        co.simulate(flow, problem, [0, 1, 3], noise=[[2, -1]]).y,
        [[0, first, 1 + (first - 1) * np.exp(-2)]],
        atol=1e-10,
    )


def test_a_slow_start_or_a_start_at_the_optimum_is_not_divergence():
    assert co.simulate(alg.HeavyBall(1e-9, 0.9999), SMOOTH, 1000).success
    assert co.simulate(alg.Nesterov(0.1, 0.5), SMOOTH, 100, np.linalg.solve(Q, -q)).success


def test_a_flow_that_escapes_or_meets_nan_ends():
    hill = co.Smooth(lambda x: -x @ x, lambda x: -2 * x, size=1)
    hole = co.Smooth(lambda x: -x[0], lambda x: np.where(x > 5, np.nan, -1.0), size=1)
    for f in (hill, hole):
        with pytest.warns(co.SolverWarning, match="diverged"):
            assert len(co.simulate(alg.PrimalDualFlow(1), co.Problem(f), 1000.0, [1, 0]).time) < 201


def test_x_alone_starts_the_loop_at_rest():
    x = np.arange(6.0)
    problem = co.Problem(SMOOTH.f, co.L1(1), T)
    assert co.simulate(alg.HeavyBall(0.1, 0.3), SMOOTH, 1, x).x[:, 0].tolist() == [*x, *x]
    assert co.simulate(alg.PrimalDual(0.1, 9), problem, 1, x).x[:, 0].tolist() == [*x, 0, 0, 0, 0]
    np.testing.assert_allclose(co.simulate(alg.ADMM(1), problem, 1, x).x[:4, 0], T @ x)


def test_a_response_plots_and_keeps_its_shape():
    response = co.simulate(alg.GradientDescent(0.1), co.Problem(co.Quadratic(1, [1])), 5)
    assert response.outputs.shape == response.states.shape == (1, 6)
    assert len(response.plot().lines[0, 0][0].get_xdata()) >= 6


def two_steps(step):
    return [[0, 0, 0, 0], [-step, 0, 0, 0], [0, 1, 0, 0], [0, 1, -step, 0]]


def own_primal_dual(step=0.12, mu=9.0, **options):
    """The paper's form, with the prox block's complement as the second input."""
    system = ct.ss(
        [[1, 0], [0, 1 - step * mu]], [[-step, -step], [0, step * mu]], [[1, 0], [1, mu]], 0, True
    )
    return alg.Loop(system, [alg.Gradient(), alg.EnvelopeGradient(mu)], dual_states=[1], **options)


def test_a_users_loop_is_run_exported_and_certified_like_ours():
    problem, own, ours = (
        co.Problem(SMOOTH.f, co.L1(0.7), T),
        own_primal_dual(),
        alg.PrimalDual(0.12, 9),
    )
    response = co.simulate(own, problem, 20)
    np.testing.assert_allclose(response.x, co.simulate(ours, problem, 20).x, atol=1e-12)
    np.testing.assert_allclose(
        ct.input_output_response(own.interconnect(problem), response.time).y, response.y, atol=1e-10
    )
    assert co.certify(own, problem).rate == pytest.approx(co.certify(ours, problem).rate, abs=1e-7)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("system", "blocks"),
    [
        pytest.param(
            lambda a: ct.ss(1, [[0, -a]], [[1], [1]], [[0, 0], [-a, 0]], True),
            lambda a: [alg.Gradient()] * 2,
            id="extragradient",
        ),
        pytest.param(
            lambda a: ct.ss(1, [[-a / 2, -a / 2]], [[1], [1]], [[0, 0], [-a, 0]], True),
            lambda a: [alg.Gradient()] * 2,
            id="Heun",
        ),
        pytest.param(
            lambda a: ct.ss(0, [[0, 0, 0, 1]], [[1], [1], [0], [0]], two_steps(a), True),
            lambda a: [alg.Gradient(), alg.Prox(a)] * 2,
            id="two proximal gradient steps",
        ),
        pytest.param(
            lambda a: ct.ss(0, 1, 1, 0, True), lambda a: [alg.Prox(a, "f")], id="proximal point"
        ),
        pytest.param(
            lambda a: ct.ss([[0, 1], [0, -2]], [[0], [-a]], [[1, 0]], 0),
            lambda a: [alg.Gradient()],
            id="ball with friction",
        ),
        pytest.param(
            lambda a: ct.ss(
                [[0, 0], [1, 0]], [[0, 1], [0, 0]], [[1.3, -0.3]] * 2, [[0, 0], [-a, 0]], True
            ),
            lambda a: [alg.Gradient(), alg.Prox(a)],
            id="inertial proximal gradient",
        ),
    ],
)
def test_other_loops_converge_and_are_certified_in_any_units(system, blocks, scale):
    loop = alg.Loop(system(0.07 / scale), blocks(0.07 / scale))
    problem = co.Problem(
        co.Quadratic(scale * Q, scale * q), co.L1(0.7 * scale) if loop.structure.takes_g else None
    )
    expected = co.simulate(alg.ProximalGradient(0.15), LASSO if problem.g else SMOOTH, 500).y[:, -1]
    np.testing.assert_allclose(co.simulate(loop, problem, [0, 900]).y[:, -1], expected, atol=1e-8)
    assert co.certify(loop, problem).certified


@pytest.mark.parametrize(
    ("system", "blocks", "message"),
    [
        (ct.ss(0.99, -0.1, 1, 0, True), [alg.Gradient()], "integrator"),
        (
            ct.ss(0, [[0, 1]], [[1], [1]], [[0, 0], [-0.1, 0]], True),
            [alg.Gradient(), alg.Prox(0.2)],
            "step of a prox",
        ),
        (ct.ss(1, 0, 1, 0, True), [alg.Gradient()], "fixed points that are not optimal"),
        (ct.ss(1, [[1, -1]], [[1], [1]], 0, True), [alg.Gradient()] * 2, "not optimal"),
        (ct.ss(np.eye(2), [[-1, 2], [0, 0]], np.eye(2), 0, 1), [alg.Gradient()] * 2, "not optimal"),
        (ct.ss(1, -0.1, 1, -0.1, True), [alg.Gradient()], "algebraic loop"),
        (ct.ss(1, -0.1, 1, 0, True), [alg.Gradient(), alg.Prox(1)], "must have 2 inputs"),
        (ct.ss(1, -0.1, 1, 0, True), [alg.Gradient], "blocks must be"),
        (ct.ss(1, -0.1, 1, 0, True), [alg.Prox(1)], "f would be ignored"),
        (ct.ss(np.nan, -0.1, 1, 0, True), [alg.Gradient()], "nan"),
        (ct.tf(1, [1, -1], True), [alg.Gradient()], "StateSpace"),
    ],
)
def test_a_faulty_loop_is_refused_with_the_cause(system, blocks, message):
    with pytest.raises(co.InputError, match=message):
        alg.Loop(system, blocks)


def test_a_loop_confined_to_the_row_space_refuses_a_wide_T():
    system = ct.ss(1, -0.1, 1, 0, True)  # x = T'w
    loop = alg.Loop(system, [alg.Gradient()], dual_states=[0])
    assert co.certify(loop, m=1, L=2, T=[1, 2]).certified
    with pytest.raises(co.InputError, match="null space"):
        co.certify(loop, m=1, L=2, T=T)
    with pytest.raises(co.InputError, match="must list indices"):
        alg.Loop(system, [alg.Gradient()], dual_states=[False])


def test_a_biased_loop_can_be_studied_and_its_certificate_says_so():
    leaky = alg.Loop(ct.ss(0.99, -0.1, 1, 0, True), [alg.Gradient()], check=False)
    certificate = co.certify(leaky, m=1, L=10)
    assert certificate.rate == pytest.approx(0.89, abs=1e-6)
    assert "not the optimum" in repr(certificate)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alg.GradientDescent(-1), "step must be positive"),
        (lambda: alg.PrimalDual(0.1, np.nan), "mu is nan"),
        (lambda: alg.TripleMomentum(2, 1), "m = 2 exceeds L = 1"),
        (lambda: co.simulate(alg.GradientDescent, SMOOTH, 5), "with its parameters"),
        (lambda: co.simulate(alg.GradientDescent(0.1), LASSO, 5), "no block for g"),
        (
            lambda: co.simulate(alg.ProximalGradient(0.1), co.Problem(SMOOTH.f, LASSO.g, T), 5),
            "only with T = I",
        ),
        (
            lambda: co.simulate(alg.ADMM(1), co.Problem(SMOOTH.f, h=co.Affine(q, 1)), 5),
            "constraint h",
        ),
        (lambda: co.simulate(alg.GradientDescent(0.1), SMOOTH, [0, 0.5]), "whole numbers"),
        (lambda: co.simulate(alg.GradientDescent(0.1), SMOOTH, [3, 1]), "increase"),
        (lambda: co.simulate(alg.GradientDescent(0.1), SMOOTH, 10**12), "memory"),
        (lambda: co.simulate(alg.Nesterov(0.1, 0.1), SMOOTH, 5, [1, 2]), "length 12"),
    ],
)
def test_bad_arguments_name_the_cause(call, message):
    with pytest.raises(co.InputError, match=message):
        call()
