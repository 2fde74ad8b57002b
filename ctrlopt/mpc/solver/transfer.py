"""Carry a warm start from one workspace to another, or through a pickle.

Outside a workspace, a warm start is a dict. Under "terms" it has, for the inputs and for each kind of
row, the values, the duals and whether each is pinned, over the horizon. Under "states" it has the plan.
"""

from typing import Any

import numpy as np

from ctrlopt.mpc.kernels.tasks import NEW_BOUNDS
from ctrlopt.mpc.solver.runner import Runner
from ctrlopt.mpc.solver.workspace import inputs_of, rows_of

_FREE, _PINNED = 1, 2  # pieces of either kind; the kernels find the right one from the value


def _by_signal(runner: Runner, array: Any) -> dict[tuple[str, int], Any]:
    """Return views of an array over the terms, one for each input, move and bounded signal."""
    model = runner.work.model
    labels = [("u", j) for j in range(model.nu)] + [("du", j) for j in range(model.moves)]
    columns = [*inputs_of(model, array).T, *rows_of(model, array).T]
    return dict(zip(labels + runner.labels, columns, strict=True))


def _warm_start(runner: Runner, value: Any, dual: Any, piece: Any, states: Any) -> dict[str, Any]:
    parts = [_by_signal(runner, array) for array in (value, dual, piece % 2 == 0)]
    terms = {label: np.array([part[label] for part in parts]) for label in parts[0]}
    return {"terms": terms, "states": states.copy()}


def get_warm_start(runner: Runner) -> dict[str, Any] | None:
    """Return a runner's warm start, if it has one."""
    work = runner.work
    if not work.progress.is_warm:
        return None
    states = work.point.z[:, work.model.nu :]
    return _warm_start(runner, work.point.value, work.point.dual, work.working.piece, states)


def released_warm_start(runner: Runner, point: dict[str, Any]) -> dict[str, Any] | None:
    """Return the warm start in a pickle of the first release, which stored the solver's point."""
    if not point["piece"].any():
        return None
    return _warm_start(runner, point["value"], point["dual"], point["piece"], point["states"])


def set_warm_start(runner: Runner, warm_start: dict[str, Any] | None) -> None:
    """Give a new runner a warm start. Over another horizon, its last stage is cut or repeated."""
    if warm_start is None:
        return
    work = runner.work
    work.point.value[:], work.point.dual[:], work.working.piece[:] = 0.0, 0.0, _FREE
    value, dual, piece = (
        _by_signal(runner, array)
        for array in (work.point.value, work.point.dual, work.working.piece)
    )
    for label in value.keys() & warm_start["terms"].keys():
        stored = warm_start["terms"][label].take(np.arange(len(value[label])), axis=1, mode="clip")
        value[label][:], dual[label][:] = stored[:2]
        piece[label][:] = np.where(stored[2], _PINNED, _FREE)
    stages = np.arange(work.model.N + 1)
    work.point.z[:, work.model.nu :] = warm_start["states"].take(stages, axis=0, mode="clip")
    runner.run(NEW_BOUNDS)
    work.progress.is_warm, work.progress.last_data_size = 1, 0.0
