"""Success rates and times of Prox-CMO on the Shidoku, and of set-membership bounds beside CVXPY."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import ctrlopt as co

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.solvers import studies


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=50)
    starts = parser.parse_args().starts
    warnings.simplefilter("ignore")
    for name, (problem, law) in studies.SHIDOKU.items():
        solved, times = 0, []
        for start in np.abs(np.random.default_rng(0).normal(size=(starts, 16))):
            result = co.solve(problem, law, x0=start, max_iter=400)
            solved += result.status == "solved" and np.allclose(result.x, studies.SOLUTION)
            times.append(result.history.time[-1])
        print(
            f"{name:25} {solved} of {starts}, mean {np.mean(times):.2f} s, worst {max(times):.2f} s"
        )

    u, y, options = studies.experiment(50)
    began = time.perf_counter()
    reference = studies.reference_bounds(u, y, **options)
    print(f"CVXPY with Clarabel {time.perf_counter() - began:.2f} s")
    for method in ("prox-cmo", "newton"):
        began = time.perf_counter()
        bounds = co.identify_bounds(u, y, **options, method=method)
        seconds, error = (
            time.perf_counter() - began,
            np.abs(reference - [bounds.lower, bounds.upper]),
        )
        fit = bounds.fit(*studies.experiment(1000, noise=0, seed=1)[:2])
        print(f"{method:8} {seconds:.2f} s, off by {error.max():.0e}, fit {fit:.1f} %")


if __name__ == "__main__":
    main()
