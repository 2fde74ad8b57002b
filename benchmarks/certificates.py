"""Time `ctrlopt.certify`, exact check included, beside AutoLyap with Clarabel.

    python benchmarks/certificates.py

Both find the best linear rate of the distance to the solution, to 1e-6. AutoLyap reports the
squared rate, and has no operator T, so the primal-dual iteration is not compared.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import time
import warnings

import numpy as np
from autolyap import IterationIndependent, SolverOptions
from autolyap import algorithms as peer
from autolyap.problemclass import Convex, InclusionProblem, SmoothStronglyConvex

import ctrlopt as co
from ctrlopt import algorithms as alg

REPEATS = 5


def questions():
    """Yield a name, L, a function that builds our algorithm, and AutoLyap's. Always m = 1."""
    yield "gradient descent", 10, lambda: alg.GradientDescent(2 / 11), peer.GradientMethod(2 / 11)
    for L in (10, 100):
        momentum = (L**0.5 - 1) / (L**0.5 + 1)
        yield (
            "Nesterov",
            L,
            lambda L=L, b=momentum: alg.Nesterov(1 / L, b),
            peer.NesterovConstant(1, L),
        )
    polyak = 4 / (10**0.5 + 1) ** 2, ((10**0.5 - 1) / (10**0.5 + 1)) ** 2
    yield "heavy ball", 10, lambda: alg.HeavyBall(*polyak), peer.HeavyBallMethod(*polyak)
    for L in (10, 100, 10_000):
        yield "triple momentum", L, lambda L=L: alg.TripleMomentum(1, L), peer.TripleMomentum(1, L)
    for relaxation in (1, 2):
        splitting = peer.DouglasRachford(0.3, relaxation, type="function")
        yield (
            f"Douglas–Rachford, λ = {relaxation}",
            10,
            lambda r=relaxation: alg.DouglasRachford(0.3, r),
            splitting,
        )


def autolyap(algorithm, L):
    functions = [SmoothStronglyConvex(1, L), Convex()][: algorithm.m]
    search = IterationIndependent.LinearConvergence
    P, p, T, t = search.get_parameters_distance_to_solution(algorithm)
    options = SolverOptions(backend="cvxpy", cvxpy_solver="CLARABEL")
    settings = {
        "S_equals_T": True,
        "s_equals_t": True,
        "remove_C3": True,
        "tol": 1e-6,
        "verbosity": 0,
    }
    with warnings.catch_warnings(action="ignore"):
        result = search.bisection_search_rho(
            InclusionProblem(functions),
            algorithm,
            P,
            T,
            p=p,
            t=t,
            solver_options=options,
            **settings,
        )
    return np.sqrt(result["rho"]) if result["status"] == "feasible" else np.nan


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def main():
    print(f"{'':<26}{'L':>6}{'rate':>11}{'AutoLyap':>11}{'ms':>7}{'AutoLyap':>10}{'ratio':>7}")
    ratios = []
    for name, L, build, theirs in questions():
        ours, others = [], []
        for _ in range(REPEATS):
            ours.append(timed(co.certify, build(), m=1, L=L))
            others.append(timed(autolyap, theirs, L))
        rate, other_rate = ours[0][0].rate, others[0][0]
        fast, other_fast = (min(seconds for _, seconds in runs) for runs in (ours, others))
        # A peer that gives up early has not answered the question.
        answered = np.isfinite(other_rate)
        ratios += [other_fast / fast] if answered else []
        ratio = f"{ratios[-1]:7.1f}" if answered else "      -"
        print(
            f"{name:<26}{L:>6}{rate:11.6f}{other_rate:11.6f}"
            f"{1e3 * fast:7.1f}{1e3 * other_fast:10.0f}{ratio}"
        )
    print(
        f"\n{np.exp(np.log(ratios).mean()):.1f} times faster (geometric mean), least {min(ratios):.1f}"
    )


if __name__ == "__main__":
    main()
