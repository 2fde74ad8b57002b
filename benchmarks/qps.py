"""Time `ctrlopt.solve` beside PIQP on a folder of Maros–Mészáros problems, set-up included.

    python benchmarks/qps.py FOLDER

The files are the .mat files of qpsolvers/maros_meszaros_qpbenchmark: minimise ½x'Px + q'x subject to
l ≤ Ax ≤ u, where A ends with the identity. PIQP gets the equations, the inequalities and the bounds
apart, which is its fastest form, and its default tolerances.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse
import time
from pathlib import Path

import numpy as np
import piqp
import scipy.io
from scipy.sparse import csc_matrix

import ctrlopt as co

REPEATS, NO_BOUND = 5, 9e19


def read(file):
    data = scipy.io.loadmat(file, spmatrix=False)
    q, *bounds = (data[name].astype(float).ravel() for name in "qlu")
    lower, upper = (np.where(abs(b) > NO_BOUND, np.copysign(np.inf, b), b) for b in bounds)
    return data["P"].astype(float), q, data["A"].astype(float).tocsr(), lower, upper


def ours(P, q, A, lower, upper):
    return co.solve(co.Problem(co.Quadratic(P, q), co.Box(lower, upper), T=A))


def split(P, q, A, lower, upper):
    """Return PIQP's arguments."""
    rows = A.shape[0] - len(q)
    C, low, high = A[:rows], lower[:rows], upper[:rows]
    equal = low == high
    general = csc_matrix(C[equal]), low[equal], csc_matrix(C[~equal]), low[~equal], high[~equal]
    return csc_matrix(P), q, *general, lower[rows:], upper[rows:]


def peer(*arguments):
    solver = piqp.SparseSolver()
    solver.setup(*arguments)
    assert solver.solve() == piqp.PIQP_SOLVED
    return solver.result.info.primal_obj


def timed(solver, arguments):
    start = time.process_time()
    return solver(*arguments), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    files = sorted((folder := parser.parse_args().folder).glob("*.mat"))
    if not files:
        parser.error(f"{folder} holds no .mat file")
    print(
        "problem     variables   rows  status  steps      ms  PIQP, ms  ratio  objectives differ by"
    )
    ratios = []
    for file in files:
        data, own, theirs = read(file), np.inf, np.inf
        arguments = split(*data)
        for _ in range(REPEATS):
            (result, first), (objective, second) = timed(ours, data), timed(peer, arguments)
            own, theirs = min(own, first), min(theirs, second)
        ratios.append(own / theirs if result.status == "solved" else np.inf)
        print(
            f"{file.stem:12}{len(result.x):9}{len(result.z):7}  {result.status}{result.iterations:7}"
            f"{1e3 * own:8.1f}{1e3 * theirs:10.1f}{ratios[-1]:7.1f}"
            f"  {abs(result.objective / objective - 1):.0e}"
        )
    mean = np.exp(np.log(ratios).mean())
    print(f"\n{mean:.1f} times PIQP's time (geometric mean), at most {max(ratios):.1f}")


if __name__ == "__main__":
    main()
