"""``ctrlopt mpc`` and ``ctrlopt demo``."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ctrlopt import plants
from ctrlopt.cli.printing import add_output_flags, checked_outputs, complain, show_with_files
from ctrlopt.errors import InfeasibleError, InputError
from ctrlopt.files import saving
from ctrlopt.files.design import DEFAULT_STEPS, DesignFile, load_design
from ctrlopt.mpc.closed_loop.response import MPCResponse
from ctrlopt.plots.canvas import save_figure
from ctrlopt.plots.mpc import plot_comparison
from ctrlopt.problem.status import Status

_ROWS: dict[str, Callable[[MPCResponse], str]] = {
    "quadratic cost": lambda response: f"{response.quadratic_cost:.6g}",
    "actuator use": lambda response: f"{response.actuator_use:.1%}",
    "mean step": lambda response: f"{1e6 * response.step_times.mean():,.0f} us",
    "worst step": lambda response: f"{1e6 * response.step_times.max():,.0f} us",
    "status": lambda response: str(response.status),
}


def add_commands(commands: Any) -> None:
    """Add both commands to an argument parser's subcommands."""
    summary = "simulate a design file's controller beside the same one with l1 = 0"
    from_file = commands.add_parser("mpc", help=summary, description=summary)
    from_file.add_argument("file", type=Path, help="a TOML or JSON design file")
    from_file.set_defaults(run=_run_file)
    summary = "the same for a built-in spacecraft rendezvous"
    demo = commands.add_parser("demo", help=summary, description=summary)
    demo.set_defaults(run=lambda options: _compare(demo_design(), "rendezvous", options))
    for parser in (from_file, demo):
        parser.add_argument(
            "--steps",
            type=int,
            help=f"steps to simulate (default: the design's, or {DEFAULT_STEPS})",
        )
        add_output_flags(parser, "the closed-loop response")


def demo_design() -> DesignFile:
    """Return a chaser that closes on its target from 1 km behind, in metres and seconds."""
    options = {"Q": [1e-4] * 3 + [0.1] * 3, "Qf": [1.0] * 3 + [1e4] * 3, "R": 100.0}
    options |= {"horizon": 100, "l1": 500.0, "u_min": -0.02, "u_max": 0.02}
    scenario = {"x0": [100.0, -1000.0, 200.0, 0.0, 0.0, 0.0], "steps": 80}
    return DesignFile("Spacecraft rendezvous", plants.rendezvous(dt=20.0), options, scenario)


def _run_file(options: argparse.Namespace) -> int:
    return _compare(load_design(options.file), options.file.stem, options)


def _compare(design: DesignFile, stem: str, options: argparse.Namespace) -> int:
    path = checked_outputs(options, stem)
    scenario = design.scenario | ({} if options.steps is None else {"steps": options.steps})
    try:
        sparse = design.controller().simulate(**scenario)
    except InputError as error:
        raise InputError(f"{getattr(options, 'file', stem)}: {error}") from None
    weight = np.unique(np.asarray(design.options.get("l1", 0.0), dtype=float))
    name = f"l1 = {weight[0]:g}" if len(weight) == 1 and weight[0] else "as designed"
    responses = {name: sparse}
    try:
        responses["l1 = 0"] = design.controller(l1=0.0).simulate(**scenario)
    except InfeasibleError as error:
        complain(f"no comparison with l1 = 0: {error}")

    save_figure(plot_comparison(design.name, responses), path)
    if options.save:
        saving.save(options.save, sparse)

    plant, runs = design.plant, responses.values()
    sizes = {"states": plant.nstates, "inputs": plant.ninputs, "dt": plant.dt}
    sizes |= {"horizon": design.options["horizon"], "steps": scenario["steps"]}
    report = {"name": design.name, **sizes, **_figures(sparse)}
    report["without_l1"] = _figures(responses["l1 = 0"]) if len(runs) > 1 else None
    heading = "{states} states, {inputs} inputs, horizon {horizon}, {steps} steps".format(**sizes)
    lines = [f"{design.name}: {heading}", "", " " * 14 + "".join(f"{n:>16}" for n in responses)]
    lines += [
        f"{label:<14}" + "".join(f"{cell(r):>16}" for r in runs) for label, cell in _ROWS.items()
    ]
    show_with_files(options, report, lines, path)
    if sparse.status != Status.SOLVED:
        complain(f"{sparse.status}: {sparse.message}")
    return int(sparse.status != Status.SOLVED)


def _figures(response: MPCResponse) -> dict[str, Any]:
    names, times = ("status", "cost", "quadratic_cost", "actuator_use"), response.step_times
    seconds = {"mean_step_time": times.mean(), "worst_step_time": times.max()}
    return {name: getattr(response, name) for name in names} | seconds
