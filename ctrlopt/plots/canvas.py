"""What the figures share: axes, text and files."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ctrlopt.errors import InputError
from ctrlopt.output import require_destination, write_whole


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics, or drawing a control character."""
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")


def named_legend(ax: Any, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """Draw a legend of a user's names."""
    # Before version 3.10, matplotlib drops an entry whose label starts with an underscore.
    legend = ax.legend(handles, ["entry"] * len(handles), **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(plain(name))


def single_axes(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """Return `ax`, or the axes of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def stacked_axes(
    ax: Any, heights: list[float], size: tuple[float, float], shared: bool = True
) -> Any:
    """Return a column of axes: those given, or new ones in a new figure or in the place of `ax`."""
    if ax is None:
        figure = plt.figure(figsize=size, layout="constrained")
        return figure.subplots(len(heights), sharex=shared, height_ratios=heights)
    axes = np.ravel(ax)
    if len(axes) == len(heights):
        return axes
    if len(axes) != 1 or axes[0].get_subplotspec() is None:
        raise InputError(f"ax must be {len(heights)} axes or one subplot; got {len(axes)}")
    grid = axes[0].get_subplotspec().subgridspec(len(heights), 1, height_ratios=heights)
    axes[0].set_axis_off()
    return grid.subplots(sharex=shared)


def offscreen_figure(size: tuple[float, float]) -> Figure:
    """Return a figure that needs no display and that pyplot does not keep."""
    return Figure(figsize=size, layout="constrained")


def check_destination(path: Path) -> None:
    """Refuse, before any work is done, a path that a figure cannot be saved to."""
    kinds = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}  # that one needs TeX
    require_destination(path, kinds, ".png, .pdf or .svg")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure whole or not at all."""
    check_destination(path)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=130)
    write_whole(path, image.getvalue())
