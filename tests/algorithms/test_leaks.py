"""A loop whose fixed point a slight leak moves is refused, and one with rounding error is not."""

import control as ct
import numpy as np
import pytest

from ctrlopt import algorithms as alg


def heavy_ball(step, leak):
    system = ct.ss([[1.3 - leak, -0.3], [1, 0]], [[-step], [0]], [[1, 0]], 0, True)
    return system, [alg.Gradient()]


def flow(step, leak):
    return ct.ss([[-1 - leak, 1], [1, -1]], [[0], [-step]], [[1, 0]], 0), [alg.Gradient()]


def inertial(step, leak):
    A, B, C = [[0, 0], [1, 0]], [[0, 1 - leak], [0, 0]], [[1.3, -0.3]] * 2
    return ct.ss(A, B, C, [[0, 0], [-step, 0]], True), [alg.Gradient(), alg.Prox(step)]


LOOPS = pytest.mark.parametrize("loop", [heavy_ball, flow, inertial])


@LOOPS
@pytest.mark.parametrize(
    ("step", "leak"), [(1e-9, 1e-9), (1e-9, -1e-13), (1e-13, 1e-13), (0.1, 1e-10), (1e9, 1e-10)]
)
def test_a_leak_is_refused(loop, step, leak):
    with pytest.raises(ValueError, match="not the optimal points"):
        alg.Loop(*loop(step, leak))
    assert alg.Loop(*loop(step, leak), check=False).fault


@pytest.mark.parametrize("step", [1e-9, 3e-9, 1e-6])
def test_the_refusal_gives_the_shift(step):
    # At rest on (x − 1)²/2, leak·x = step·(1 − x).
    with pytest.raises(ValueError, match=f"moves the fixed point by {1e-9 / (1e-9 + step):.2g} "):
        alg.Loop(*heavy_ball(step, 1e-9))


def test_a_leak_in_the_multiplier_is_refused():
    def loop(leak, step=1e-4, mu=3.3):
        A, B = np.diag([1, 1 - step * mu - leak]), [[-step, -step], [0, step * mu]]
        blocks = [alg.Gradient(), alg.EnvelopeGradient(mu)]
        return alg.Loop(
            ct.ss(A, B, [[1, 0], [1, mu]], 0, True), blocks, dual_states=[1], check=False
        )

    assert loop(0).fault is None
    assert "leaks" in loop(1e-12).fault


def test_a_state_that_does_nothing_hides_no_leak():
    A = [[1.5 - 1e-10, -0.5, 0], [1, 0, 0], [0, 0, 1]]
    with pytest.raises(ValueError, match="leaks"):
        alg.Loop(ct.ss(A, [[-1e-9], [0], [0]], [[1, 0, 0]], 0, True), [alg.Gradient()])


@LOOPS
@pytest.mark.parametrize("step", [1e-14, 1e-6, 0.1, 1e9])
def test_rounding_from_a_change_of_coordinates_is_no_leak(loop, step):
    rng, (system, blocks) = np.random.default_rng(0), loop(step, 0.0)
    for _ in range(10):
        changed = ct.similarity_transform(system, rng.normal(size=(2, 2)))
        assert alg.Loop(changed, blocks).fault is None


@pytest.mark.parametrize("step", [1e-12, 0.1])
def test_rounding_in_a_transfer_function_is_no_leak(step):
    rng = np.random.default_rng(0)
    for order in (1, 2, 3, 4) * 10:
        poles = np.poly(np.r_[1, rng.uniform(-0.9, 0.9, order)])
        assert alg.Loop(ct.ss(ct.tf([-step, 0], poles, True)), [alg.Gradient()]).fault is None
