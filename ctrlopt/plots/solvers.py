"""Figures of solves."""

from typing import Any

import numpy as np

from ctrlopt.plots.canvas import named_legend, single_axes
from ctrlopt.problem.arrays import Array

_LEAST_ERROR = 1e-17  # an error of zero is drawn here, just below rounding error
_MOST_MARKERS = 60  # on a curve; more would merge
_WIDE = 20  # times the shortest run; on a linear axis, it would vanish beside a longer one


def plot_errors(curves: list[tuple[str, Array, Array]], label: str, ax: Any) -> Any:
    """Draw named errors. The horizontal scale is logarithmic if their lengths differ widely."""
    ax = single_axes(ax)
    lines = [
        ax.semilogy(at, np.maximum(error, _LEAST_ERROR), ".-" if len(at) < _MOST_MARKERS else "-")[
            0
        ]
        for _, at, error in curves
    ]
    ends = [at[-1] for _, at, _ in curves if at[-1] > 0]
    if ends and max(ends) > _WIDE * min(ends):
        if label == "seconds":
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(left=None if label == "seconds" else 0)
    ax.set(xlabel=label, ylabel="relative optimality error")
    ax.grid(alpha=0.3)
    named_legend(ax, lines, [name for name, _, _ in curves])
    return ax


def plot_path(gammas: Array, z: Array, ax: Any) -> Any:
    """Draw each entry that is ever nonzero against γ."""
    ax, order = single_axes(ax), np.argsort(gammas)
    ax.plot(gammas[order], z[order][:, z.any(axis=0)], lw=1)
    ax.set(xlabel="γ", ylabel="entries of z", xscale="log" if gammas.min() > 0 else "linear")
    ax.grid(alpha=0.3)
    return ax
