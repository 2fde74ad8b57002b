"""Figures of sparse feedback gains."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ctrlopt.plots.canvas import offscreen_figure, plain, single_axes
from ctrlopt.problem.arrays import Array

_LEAST_SHARE = 1e-6  # of the largest entry; more decades would leave the colours alike
_MOST_TICKS, _MOST_LEGEND = 16, 9  # names that fit on an axis, and in a legend
_LINEAR_LOSS = 1e-3  # percent; below it the axis is linear, so that a loss of zero shows


def plot_pattern(gain: Array, inputs: list[str], states: list[str], title: str, ax: Any) -> Any:
    """Draw the size of each entry, with zeros left white."""
    ax, sizes = single_axes(ax), np.ma.masked_equal(np.abs(gain), 0.0)
    top = sizes.max() if gain.any() else 1.0
    low = min(max(sizes.min(), _LEAST_SHARE * top), top / 10) if gain.any() else 0.1
    image = ax.imshow(
        sizes, cmap="viridis_r", norm=LogNorm(low, top), aspect="auto", interpolation="none"
    )
    ax.figure.colorbar(image, ax=ax, label="|K|")
    ax.set(xlabel="state", ylabel="input", title=title)
    for axis, names, turn in (ax.xaxis, states, 90), (ax.yaxis, inputs, 0):
        if len(names) <= _MOST_TICKS:
            axis.set_ticks(range(len(names)), [plain(name) for name in names], rotation=turn)
        else:
            axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_profile(row: Array, raw: Array, title: str, ax: Any) -> Any:
    """Draw a first row against the offset along the ring, with a marker on each nonzero entry."""
    ax, n = single_axes(ax), len(row)
    offsets = np.arange(n) - (n - 1) // 2
    blocks = row.reshape(n, 1, 1)[offsets] if row.ndim == 1 else row[offsets]
    compared = row.ndim == 1 and not np.array_equal(row, raw)
    if compared:
        ax.plot(offsets, raw[offsets], "--", color="C1", lw=1.2, label="unpolished", zorder=3)
    for i, j in np.ndindex(blocks.shape[1:]):
        entries = blocks[:, i, j]
        label = "polished" if compared else f"state {j} to input {i}"
        ax.plot(offsets, entries, "o-", ms=3.5, lw=1, markevery=entries != 0, label=label)
    if compared or 1 < blocks[0].size <= _MOST_LEGEND:
        ax.legend()
    ax.set(xlabel="offset along the ring", ylabel="gain", title=title)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    return ax


def plot_sparsity(gammas: Array, shares: Array, ax: Any) -> Any:
    """Draw the share of nonzero entries against γ."""
    ax, order = single_axes(ax), np.argsort(gammas)
    ax.plot(gammas[order], 100 * shares[order], "o-", ms=4)
    if (gammas > 0).all():
        ax.set_xscale("log")
    elif (gammas > 0).any():
        ax.set_xscale("symlog", linthresh=gammas[gammas > 0].min())
    ax.set(xlabel="γ", ylabel="nonzero entries, %", ylim=(0, None))
    ax.grid(alpha=0.3)
    return ax


def plot_summary(title: str, path: Any, design: Any) -> Figure:
    """Draw a path's trade-off beside one design's pattern."""
    figure = offscreen_figure((11, 4.6))
    left, right = figure.subplots(1, 2)
    path.plot(left).plot(design.nnz, 100 * design.loss, "*", color="C3", ms=12)
    design.plot(right)
    figure.suptitle(plain(title))
    return figure


def plot_losses(curves: dict[str, list[tuple[int, float]]], ax: Any) -> Any:
    """Draw up to three named curves of loss against the number of nonzeros."""
    ax = single_axes(ax)
    for (name, points), style in zip(curves.items(), ("o-", "x--", "+:"), strict=True):
        if points:
            counts, losses = np.array(points).T
            ax.plot(counts, 100 * np.maximum(losses, 0.0), style, ms=5, mfc="none", label=name)
    ax.set_yscale("symlog", linthresh=_LINEAR_LOSS, linscale=0.5)
    ax.set(xlabel="nonzero entries", ylabel="loss, %", ylim=(-_LINEAR_LOSS / 10, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if any(curves.values()):
        ax.legend()
    return ax
