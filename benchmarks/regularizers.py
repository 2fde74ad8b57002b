"""Time the default method of `ctrlopt.solve` beside the package's others, on every regularizer.

    python benchmarks/regularizers.py [--size 200] [--all] [--only group nuclear] [--shapes wide]

Each solve starts from a new problem, so none profits from another's cached F'F or spectrum. A rival
is stopped once it has taken as long as the best so far. The ratio is the default's time over the best.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse
import signal
import time
import warnings

import numpy as np
import scipy.signal
import scipy.sparse

import ctrlopt as co
from ctrlopt.solvers.solve import METHODS

RIVALS = ["fista", "admm", "douglas-rachford", "fixed-newton", "multipliers"]
COLUMNS = 10  # of x as a matrix, and so the length of a group
SHORT = 0.03  # seconds; a shorter solve is timed twice
LONGEST = 20.0  # seconds, for the default


class Hinge(co.Regularizer):
    """A user's own, with no Jacobian."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, z):
        return self.weight * (np.maximum(z, 0) + np.maximum(-z, 0) / 2).sum()

    def prox(self, v, step):
        return v - np.clip(v, -step * self.weight / 2, step * self.weight)


def regularizers(truth, weight, share):
    """Return each regularizer on z. A large share makes a set small beside the truth."""
    n, norm = len(truth), np.linalg.norm
    edge, radius = (1 - share) * np.abs(truth).max() / 2, (1 - share) * norm(truth) / 2
    groups = np.arange(n).reshape(-1, COLUMNS).tolist()
    return {
        "l1": co.L1(weight),
        "elastic-net": co.ElasticNet(weight, weight / 10),
        "l1-box": co.L1Box(weight, -edge, edge),
        "soft-box": co.SoftBox(weight, -edge / 10, edge / 10),
        "box": co.Box(0, edge),
        "linf-ball": co.LinfBall(edge),
        "pattern": co.SparsityPattern(np.arange(n) % 10 >= 10 * share),
        "group": co.GroupL1(weight, groups),
        "nuclear": co.NuclearNorm(weight, (n // COLUMNS, COLUMNS)),
        "l2-ball": co.L2Ball(radius),
        "half-space": co.HalfSpace(truth, radius * norm(truth)),
        "intersection": co.Intersection([co.LinfBall(edge), co.L2Ball(radius)]),
        "projection": co.Projection(lambda v: np.clip(v, -edge, edge), convex=True),
        "blocks": co.Blocks(
            [(co.L1(weight), slice(n // 2)), (co.L2Ball(radius), slice(n // 2, n))]
        ),
        "own": Hinge(weight),
    }


def instance(shape, n):
    """Return a maker of f, T, the planted Tx and the largest slope of f at zero."""
    rng = np.random.default_rng(n)
    n *= 5 if shape == "sparse" else 1
    F = rng.normal(size=(n // 2 if shape == "wide" else 2 * n, n))
    if shape == "correlated":
        F = scipy.signal.lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], F, axis=1)
    if shape == "sparse":
        F = scipy.sparse.csr_array(F * (rng.random(F.shape) < 5 / n))
    x = rng.normal(size=n) * np.repeat(np.arange(n // COLUMNS) % 10 == 0, COLUMNS)
    T, z = None, x
    if shape == "differences":
        T, x = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n, n)), np.cumsum(x)
    b = F @ x + 0.01 * rng.normal(size=F.shape[0])
    if shape == "logistic":
        labels = b + rng.normal(size=len(b)) > 0
        return lambda: co.Logistic(F, labels, 0.1), T, z, np.abs(F.T @ (labels - 0.5)).max()
    return lambda: co.LeastSquares(F, b), T, z, np.abs(F.T @ b).max()


def interrupt(*_):
    raise TimeoutError


def timed(make, method, limit):
    """Return the time to solve, which is inf if the method does not fit, fails or is stopped."""
    start = time.process_time()
    try:
        signal.setitimer(signal.ITIMER_REAL, 3 * limit)  # one iteration can be very long
        result = co.solve(make(), method, callback=lambda _: time.process_time() - start > limit)
        signal.setitimer(signal.ITIMER_REAL, 0)
    except (co.InputError, TimeoutError):
        signal.setitimer(signal.ITIMER_REAL, 0)
        return np.inf
    return time.process_time() - start if result.status == "solved" else np.inf


def least_time(make, method, limit):
    seconds = timed(make, method, limit)
    return min(seconds, timed(make, method, limit)) if seconds < SHORT else seconds


def main():
    shapes = ["wide", "tall", "correlated", "sparse", "logistic", "differences"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=200, help="variables, a multiple of 20")
    parser.add_argument("--all", action="store_true", help="race every method, which is slow")
    parser.add_argument("--only", nargs="+", help="these regularizers")
    parser.add_argument("--shapes", nargs="+", choices=shapes, default=shapes)
    options = parser.parse_args()
    rivals = [name for name in METHODS if name != "newton"] if options.all else RIVALS
    signal.signal(signal.SIGALRM, interrupt)
    warnings.simplefilter("ignore")
    make_f, _, _, top = instance("tall", 400)
    co.solve(co.Problem(make_f(), co.L1(1e-4 * top)))  # so that no compilation is timed
    co.solve(co.Problem(make_f(), co.L1(0.5 * top)))
    print(
        f"{'shape':12}{'weight':>7} {'regularizer':13}{'ms':>8}  {'best':17}{'ms':>8}{'ratio':>7}"
    )
    ratios = {}
    for shape in options.shapes:
        make_f, T, truth, top = instance(shape, options.size)
        for share in (1e-5, 0.3):
            for name, g in regularizers(truth, share * top, share).items():
                if options.only and name not in options.only:
                    continue

                def make(make_f=make_f, g=g, T=T):
                    return co.Problem(make_f(), g, T)

                times = {"newton": least_time(make, "newton", LONGEST)}
                for rival in rivals:
                    times[rival] = least_time(make, rival, min(LONGEST, *times.values()))
                best = min(times, key=times.get)
                ratio = ratios[shape, share, name] = times["newton"] / times[best]
                own, least = 1e3 * times["newton"], 1e3 * times[best]
                case = f"{shape:12}{share:7.0e} {name:13}"
                print(f"{case}{own:8.1f}  {best:17}{least:8.1f}{ratio:7.2f}", flush=True)
    worst, mean = max(ratios, key=ratios.get), np.exp(np.log(list(ratios.values())).mean())
    print(f"\n{len(ratios)} cases: geometric mean {mean:.2f}, worst {ratios[worst]:.2f} at {worst}")


if __name__ == "__main__":
    main()
