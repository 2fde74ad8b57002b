"""The speed-up of a study, a sweep and a rate map on two worker processes."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from dask.distributed import Client, LocalCluster

import ctrlopt as co


def main() -> None:
    warnings.simplefilter("ignore")
    design = co.load_design(Path(__file__).parents[1] / "models" / "admire.toml")
    mpc, scenario = design.controller(), design.scenario | {"noise": 1e-3}
    grid = {"step": np.linspace(0.01, 0.15, 15), "momentum": np.linspace(0, 0.8, 15)}
    jobs = {
        "study": lambda pool: (
            mpc.monte_carlo(**scenario, runs=200, plant_spread=0.05, executor=pool).cost
        ),
        "sweep": lambda pool: (
            mpc.sweep_l1(
                **scenario | {"steps": 2000}, weights=np.geomspace(0.01, 1, 24), executor=pool
            ).quadratic_cost
        ),
        "rate map": lambda pool: (
            co.rate_map(co.algorithms.Nesterov, m=1, L=10, executor=pool, **grid).rates
        ),
    }
    local = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        ProcessPoolExecutor(2) as processes,
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **local) as cluster,
        Client(cluster) as client,
    ):
        pools = {"in process": None, "process pool": processes, "Dask": client.get_executor()}
        for name, job in jobs.items():
            least, results = dict.fromkeys(pools, np.inf), []
            for _ in range(3):  # the first round also starts the workers
                for where, pool in pools.items():
                    began = time.perf_counter()
                    results.append(job(pool))
                    least[where] = min(least[where], time.perf_counter() - began)
            same = all(np.array_equal(result, results[0], equal_nan=True) for result in results)
            cells = [
                f"{where} {t:.2f} s ({least['in process'] / t:.2f}×)" for where, t in least.items()
            ]
            print(name, *cells, f"identical: {same}", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
