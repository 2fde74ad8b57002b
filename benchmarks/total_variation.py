"""Time and peak memory of total-variation denoising, of a signal or an image, with a sparse T."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import resource
import time

import numpy as np
import scipy.sparse

import ctrlopt as co


def differences(n: int) -> scipy.sparse.csr_array:
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--image", type=int, nargs="?", const=256, metavar="SIDE", help="not 100,000 samples"
    )
    rng, eye = np.random.default_rng(0), scipy.sparse.eye_array
    if side := parser.parse_args().image:
        patch = np.ones((-(-side // 8),) * 2)
        clean = np.kron(rng.normal(size=(8, 8)), patch)[:side, :side].ravel()
        D, kron = differences(side), scipy.sparse.kron
        T = scipy.sparse.vstack([kron(D, eye(side)), kron(eye(side), D)], format="csr")
    else:
        clean, T = np.repeat(rng.normal(size=200), 500), differences(100_000)
    b, weight = clean + 0.3 * rng.normal(size=len(clean)), 1.0

    began = time.process_time()
    result = co.solve(co.Problem(co.LeastSquares(eye(len(b), format="csr"), b), co.L1(weight), T))
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    primal = np.sum((result.x - b) ** 2) / 2 + weight * np.abs(T @ result.x).sum()
    pull = T.T @ np.clip(result.y, -weight, weight)
    gap = 1 - (b @ pull - pull @ pull / 2) / primal
    print(f"{result}\n{seconds:.1f} s, process peak {peak:.0f} MB, relative duality gap {gap:.0e}")


if __name__ == "__main__":
    main()
