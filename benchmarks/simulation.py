"""Time `ctrlopt.simulate` beside the same iteration written by hand in NumPy, at n = 1,000.

    python benchmarks/simulation.py

Both record every state. A diagonal f makes the arithmetic cheap, which is the hard case.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import time

import numpy as np

import ctrlopt as co
from ctrlopt import algorithms as alg

N, STEPS, STEP, MU, MOMENTUM = 1000, 1000, 0.05, 9.0, 0.5


def shrink(v, reach):
    return v - np.minimum(np.maximum(v, -reach), reach)


def gradient_descent(gradient):
    history, x = np.empty((STEPS + 1, N)), np.zeros(N)
    for k in range(STEPS + 1):
        history[k] = x
        x = x - STEP * gradient(x)
    return history


def nesterov(gradient):
    history, x, previous = np.empty((STEPS + 1, 2 * N)), np.zeros(N), np.zeros(N)
    for k in range(STEPS + 1):
        history[k, :N], history[k, N:] = x, previous
        v = x + MOMENTUM * (x - previous)
        x, previous = v - STEP * gradient(v), x
    return history


def proximal_gradient(gradient):
    history, x = np.empty((STEPS + 1, N)), np.zeros(N)
    for k in range(STEPS + 1):
        history[k] = x
        x = shrink(x - STEP * gradient(x), STEP)
    return history


def primal_dual(gradient):
    history, x, y = np.empty((STEPS + 1, 2 * N)), np.zeros(N), np.zeros(N)
    for k in range(STEPS + 1):
        history[k, :N], history[k, N:] = x, y
        v = x + MU * y
        envelope = (v - shrink(v, MU)) / MU
        x, y = x - STEP * (gradient(x) + envelope), y + STEP * MU * (envelope - y)
    return history


def main():
    rng = np.random.default_rng(0)
    d, q = rng.uniform(1, 10, N), 3 * rng.normal(size=N)
    rotation = np.linalg.qr(rng.normal(size=(N, N)))[0]
    Q = rotation * d @ rotation.T
    for kind, f, gradient in (
        ("diagonal", co.Quadratic(d, q), lambda x: d * x + q),
        ("dense", co.Quadratic(Q, q), lambda x: Q @ x + q),
    ):
        for algorithm, g, by_hand in (
            (alg.GradientDescent(STEP), None, gradient_descent),
            (alg.Nesterov(STEP, MOMENTUM), None, nesterov),
            (alg.ProximalGradient(STEP), co.L1(1), proximal_gradient),
            (alg.PrimalDual(STEP, MU), co.L1(1), primal_dual),
        ):
            ours = theirs = np.inf
            for _ in range(7):
                start = time.perf_counter()
                response = co.simulate(algorithm, co.Problem(f, g), STEPS)
                middle = time.perf_counter()
                history = by_hand(gradient)
                ours, theirs = min(ours, middle - start), min(theirs, time.perf_counter() - middle)
            np.testing.assert_allclose(response.x.T, history, atol=1e-10)
            name = f"{type(algorithm).__name__}, {kind} f"
            print(
                f"{name:<30}{1e6 * ours / STEPS:7.1f} us a step, "
                f"{ours / theirs:.2f} times the hand-written loop"
            )


if __name__ == "__main__":
    main()
