"""Time the public call mpc(x) beside DAQP, PIQP and OSQP on the same disturbed closed loops.

    python benchmarks/mpc.py [published] [chains] [long] [compile] [--only TEXT]

Each solver replays one recorded sequence of states, several times from a fresh set-up. A step's
time is its least over the replays, which removes the machine's noise but no solver's own spikes.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse
import gc
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpc_peers import DAQP, OSQP, PIQP, SplitProblem

import ctrlopt as co

MODELS = Path(__file__).parents[1] / "models"
NOT_PUBLISHED = ("admire", "mass_spring", "rendezvous")  # their weights are ours
REPLAYS, EPISODES, EPISODE_STEPS = 5, 5, 20
FAR_BEHIND = 3  # a peer this many times slower than the fastest gets one replay only
PATIENCE = 3.0  # seconds; a peer that is far behind after that long is stopped
AGREEMENT = 1e-3  # of each input's range


class Loop(NamedTuple):
    name: str
    plant: object
    options: dict
    x_ref: object
    states: list


class Timing(NamedTuple):
    setup: float
    steps: np.ndarray
    inputs: np.ndarray


def record(name, plant, options, x_ref, draw_start, noise, episodes=EPISODES):
    """Run a noisy closed loop with restarts. Starts and noise are shrunk until feasible."""
    rng, mpc, states = np.random.default_rng(0), co.SparseMPC(plant, **options), []
    for _ in range(episodes):
        base, kick = 0.0, draw_start(rng)
        for _ in range(EPISODE_STEPS):
            with warnings.catch_warnings(action="ignore", category=co.SolverWarning):
                shrunk = (base + scale * kick for scale in [*0.8 ** np.arange(30), 0.0])
                x = next((x for x in shrunk if mpc.solve(x, x_ref).status == "solved"), None)
            if x is None:
                break
            states.append(x)
            base, kick = plant.A @ x + plant.B @ mpc(x, x_ref), noise * rng.normal(size=len(x))
    return Loop(name, plant, options, x_ref, states)


def published(path):
    """Start within 20 % of the file's state, with noise of 1 % of each state's swing."""
    design = co.load_design(path)
    x0, x_ref = np.array(design.scenario["x0"]), design.scenario.get("x_ref")
    x_ref = None if x_ref is None else np.array(x_ref)
    swing = np.ptp(design.controller().simulate(x0, EPISODE_STEPS, x_ref).x, axis=1)

    def start(rng):
        return x0 * rng.uniform(0.8, 1.2, len(x0))

    return record(path.stem, design.plant, design.options, x_ref, start, 0.01 * swing)


def chain(masses, horizon, bounded, episodes=EPISODES):
    """Start at rest positions with velocities uniform in ±1.1, with noise of 0.02 on those."""
    options = {"Q": 1, "R": 0.1, "horizon": horizon, "l1": 2, "u_min": -0.5, "u_max": 0.5}
    velocities = np.repeat([0.0, 1.0], masses)
    if bounded:
        limit = np.repeat([0.6, np.inf], masses)
        options |= {"x_min": -limit, "x_max": limit}

    def start(rng):
        return velocities * rng.uniform(-1.1, 1.1, 2 * masses)

    name = f"{masses} masses, N = {horizon}{', state bounds' if bounded else ''}"
    plant = co.plants.mass_spring(masses, dt=0.5)
    return record(name, plant, options, None, start, 0.02 * velocities, episodes)


def replay(build, states, extras, limit=np.inf):
    """Set a solver up and call it on each state and extra argument. Give up past `limit` seconds."""
    clock, times, inputs = time.perf_counter, [], []
    start = clock()
    step = build()
    setup = clock() - start
    deadline = clock() + limit
    gc.disable()
    for x, extra in zip(states, extras, strict=True):
        start = clock()
        u = step(x, extra)
        times.append(clock() - start)
        inputs.append(u)
        if start > deadline:
            break
    gc.enable()
    return Timing(setup, np.array(times), np.array(inputs)) if len(times) == len(states) else None


def least(timings):
    steps = np.min([timing.steps for timing in timings], axis=0)
    return Timing(min(timing.setup for timing in timings), steps, timings[0].inputs)


def replay_ours(loop):
    x_refs = [loop.x_ref] * len(loop.states)
    return replay(lambda: co.SparseMPC(loop.plant, **loop.options), loop.states, x_refs)


def compare(loop):
    """Print each solver's row. Return the fastest peer's mean and worst step over ours."""
    ours = [replay_ours(loop)]
    previous = [np.zeros(loop.plant.ninputs), *ours[0].inputs[:-1]]
    problem = SplitProblem(loop.plant, loop.options, loop.x_ref)
    peers, fastest = {PIQP: [], DAQP: [], OSQP: []}, np.inf
    # The solvers take turns, so that a slow spell of the machine falls on all of them.
    for turn in range(REPLAYS):
        for peer, timings in peers.items():
            if turn == 0 or (timings and timings[0].steps.sum() < FAR_BEHIND * fastest):
                limit = max(PATIENCE, FAR_BEHIND * fastest)
                if timing := replay(partial(peer, problem), loop.states, previous, limit):
                    timings.append(timing)
                    fastest = min(fastest, timing.steps.sum())
        ours.append(replay_ours(loop))

    ours = least(ours[1:])
    print(f"\n{loop.name} ({len(loop.states)} steps, {np.mean(ours.inputs != 0):.0%} in use)")
    show("ctrlopt", ours, "")
    span = np.subtract(loop.options["u_max"], loop.options["u_min"])
    finished, agreed = [], False
    for peer, timings in peers.items():
        if not timings:
            print(f"  {peer.__name__:<8} stopped, over {FAR_BEHIND} times behind the fastest peer")
            continue
        finished.append(least(timings))
        difference = np.abs((finished[-1].inputs - ours.inputs) / span).max()
        agreed |= difference <= AGREEMENT
        verdict = "" if difference <= AGREEMENT else " (DISAGREES)"
        show(peer.__name__, finished[-1], f"differs by {difference:.0e}{verdict}")
    if not agreed:
        sys.exit(f"no peer agrees with ctrlopt on {loop.name}")
    best = min(finished, key=lambda timing: timing.steps.mean())
    ratios = best.steps.mean() / ours.steps.mean(), best.steps.max() / ours.steps.max()
    print(f"  fastest peer / ctrlopt: mean step {ratios[0]:.1f}, worst step {ratios[1]:.1f}")
    return ratios


def show(solver, timing, remark):
    mean, worst = 1e6 * timing.steps.mean(), 1e6 * timing.steps.max()
    print(
        f"  {solver:<8} set-up {1e3 * timing.setup:7.1f} ms   mean {mean:9.1f} us   "
        f"worst {worst:9.0f} us   {remark}",
        flush=True,
    )


def summarise(title, loops):
    if ratios := [compare(loop) for loop in loops]:
        mean, worst = np.transpose(ratios)
        print(
            f"\n== {title}: mean step {np.exp(np.log(mean).mean()):.1f} times faster (geometric "
            f"mean), least {mean.min():.1f}; worst step at least {worst.min():.1f}"
        )


def long_horizons():
    """Show time and memory against N. Without ℓ1 every input is free, so the path is stagewise."""
    print("\n6 masses with state bounds, long horizons")
    for l1 in (2, 0):
        for horizon in (500, 1000, 2000, 4000):
            loop = chain(6, horizon, bounded=True, episodes=2)
            loop = loop._replace(options=loop.options | {"l1": l1})
            tracemalloc.start()  # the kernels allocate nothing, so NumPy's arrays are all there is
            mpc = co.SparseMPC(loop.plant, **loop.options)
            methods = {mpc.solve(x).method for x in loop.states}
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            remark = f"peak {peak / 1e6:4.0f} MB   {' and '.join(sorted(methods))}"
            show(
                f"l1 = {l1}, N = {horizon:<4}", least([replay_ours(loop) for _ in range(3)]), remark
            )


def compilation():
    """Time the first controller in a new process, with an empty cache and then a full one."""
    code = (
        "import time, ctrlopt as co; plant = co.plants.mass_spring(1, dt=1); start = time.time(); "
        "co.SparseMPC(plant, 1, 1, 5); print(f'{time.time() - start:.1f} s')"
    )
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "full"):
            print(f"first controller, {state} cache: ", end="", flush=True)
            subprocess.run(
                [sys.executable, "-c", code],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                stderr=subprocess.DEVNULL,
                check=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", default=["published", "chains", "long", "compile"])
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    options = parser.parse_args()
    if "published" in options.groups:
        paths = [path for path in sorted(MODELS.glob("*.toml")) if path.stem not in NOT_PUBLISHED]
        summarise(
            "published plants", (published(path) for path in paths if options.only in path.stem)
        )
    if "chains" in options.groups:
        loops = (
            chain(*size, bounded)
            for size in ((6, 20), (6, 200), (15, 30))
            for bounded in (False, True)
        )
        summarise("mass chains", (loop for loop in loops if options.only in loop.name))
    if "long" in options.groups:
        long_horizons()
    if "compile" in options.groups:
        compilation()


if __name__ == "__main__":
    main()
