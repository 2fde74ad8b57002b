"""Everything that defines a controller, in one form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrlopt.mpc.design.terminal import is_riccati_weight
from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.problem.systems import Plant

SOFTENABLE = ("x", "y", "constraints")  # the signals whose bounds can be soft


class Rows(NamedTuple):
    """The bounded signals of one stage, as G (u_k, x_k) + G_disturbance' d_k."""

    labels: list[tuple[str, int]]  # the signal and the entry of each
    G: Array
    G_disturbance: Array
    lower: Array  # (horizon, rows)
    upper: Array
    penalty: Array  # inf for a hard bound


@dataclass(frozen=True)
class Design:
    """A controller's checked arguments. Time is the first axis, of length 1 or `horizon`."""

    plant: Plant
    horizon: int
    Q: Array
    R: Array
    R_du: Array
    Qf: Array
    Qf_is_default: bool
    l1: Array
    l1_du: Array
    blocks: tuple[int, ...]  # the lengths of the move blocks, which add up to the horizon
    constraints: Array  # the mixed constraints' matrix, on (x_k, u_k)
    bounds: dict[str, tuple[Array, Array]]  # lower and upper, for "u", "du" and `SOFTENABLE`
    soft: dict[str, Array]  # for `SOFTENABLE`, a weight for each entry; inf is hard
    max_iter: int | None
    as_given: dict[
        str, Any
    ]  # `soft` and `control_horizon`, whose meaning depends on other arguments

    @property
    def has_moves(self) -> bool:
        """Whether the previous input matters."""
        return bool(self.R_du.any() or self.l1_du.any() or self.bounded("du").size)

    @property
    def block_starts(self) -> IntArray:
        """The first step of each move block."""
        return np.cumsum([0, *self.blocks[:-1]], dtype=np.int64)

    def bounded(self, signal: str) -> Any:
        """Return the indices of a signal's entries that have a bound at some step."""
        lower, upper = self.bounds[signal]
        return np.flatnonzero(np.isfinite(lower).any(axis=0) | np.isfinite(upper).any(axis=0))

    def first_step(self, signal: str, i: int) -> int:
        """Return the step at which the bounds of an entry start: 1 if they are on the next state."""
        return int(signal == "x" or (signal == "y" and not self.plant.D[i].any()))

    def rows(self) -> Rows:
        """Return the states, outputs and mixed constraints that have bounds."""
        plant, (nx, nu) = self.plant, self.plant.B.shape
        maps = {"x": np.eye(nx, nx + nu), "y": np.hstack([plant.C, plant.D])}
        maps["constraints"] = self.constraints
        chosen = {signal: self.bounded(signal) for signal in SOFTENABLE}
        labels = [(signal, int(i)) for signal in SOFTENABLE for i in chosen[signal]]
        on_state, on_input = np.split(np.vstack([maps[s][chosen[s]] for s in SOFTENABLE]), [nx], 1)
        late = np.array([self.first_step(*label) for label in labels], bool)[:, np.newaxis]
        G = np.where(
            late, on_state @ np.hstack([plant.B, plant.A]), np.hstack([on_input, on_state])
        )
        lower, upper = np.empty((2, self.horizon, len(labels)))
        for column, (signal, i) in enumerate(labels):
            lower[:, column], upper[:, column] = (side[:, i] for side in self.bounds[signal])
        penalty = np.concatenate([self.soft[signal][chosen[signal]] for signal in SOFTENABLE])
        return Rows(labels, G, (late * on_state).T, lower, upper, penalty)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "blocks" not in state:  # from the first release, which had one `soft` for all bounds
            plant, (nx, nu) = state["plant"], state["plant"].B.shape
            sizes = {"x": nx, "y": plant.noutputs, "constraints": 0}
            weights = (state["Q"][-1], state["R"][-1], state["Qf"])
            state = state | {
                "Qf_is_default": is_riccati_weight(plant.A, plant.B, *weights),
                "as_given": {"soft": state["soft"], "control_horizon": None},
                "blocks": (1,) * state["horizon"],
                "constraints": np.zeros((0, nx + nu)),
                "bounds": state["bounds"] | {"constraints": (np.zeros((1, 0)), np.zeros((1, 0)))},
                "soft": {signal: np.full(size, state["soft"]) for signal, size in sizes.items()},
            }
        vars(self).update(state)
