"""Seeded results do not depend on where they are computed."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import control as ct
import numpy as np
import pytest

import ctrlopt as co
from ctrlopt import algorithms as alg
from ctrlopt.parallel import attempt_all

SPAWN = multiprocessing.get_context("spawn")


def results(executor):
    mpc = co.SparseMPC(
        co.plants.mass_spring(3, dt=0.5), 1, 0.1, 12, l1=1, u_max=0.5, u_min=-0.5, x_max=1
    )
    x0 = [0, 0, 0, 0.8, -0.5, 0.3]
    with warnings.catch_warnings(action="ignore", category=co.SolverWarning):
        study = mpc.monte_carlo(
            x0, 10, 140, x0_spread=0.4, plant_spread=0.05, noise=0.02, executor=executor
        )
    assert study.infeasible_steps.any()
    sweep = mpc.sweep_l1(x0, 10, noise=0.01, seed=3, executor=executor)
    rates = co.rate_map(
        alg.Nesterov, m=1, L=10, step=[0.05, 0.1, 0.3], momentum=[0.1, 0.5], executor=executor
    )
    own = co.rate_map(
        lambda step: alg.Loop(ct.ss(1, -step, 1, 0, True), [alg.Gradient()]),
        m=1,
        L=10,
        step=[0.05, 0.1],
        executor=executor,
    )
    states = [response.states for response in study.responses]
    return [study.cost, study.violation, states, sweep.quadratic_cost, rates.rates, own.rates]


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param != "dask":
        with (
            ThreadPoolExecutor(2)
            if request.param == "threads"
            else ProcessPoolExecutor(2, SPAWN) as pool
        ):
            yield pool
        return
    from dask.distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


@pytest.mark.filterwarnings("ignore:::distributed", "ignore::ResourceWarning")
def test_results_are_identical(executor):
    for there, here in zip(results(executor), results(None), strict=True):
        np.testing.assert_array_equal(there, here)


def _square_or_die(number):
    return os._exit(1) if number == 3 else number * number


def test_a_task_that_cannot_be_sent_or_kills_its_worker_spares_those_before_it():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        outcomes = attempt_all(abs, [lambda: 0, *range(200)], pool, "")
        assert "could not run it" in str(outcomes[0])
        assert outcomes[1:] == list(range(200))
        outcomes = attempt_all(_square_or_die, [1, 2, 3], pool, "")
    assert outcomes[:2] == [1, 4]
    assert "BrokenProcessPool" in str(outcomes[2])
