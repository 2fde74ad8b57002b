"""A loop's block diagram: the linear system on top, and each block on a path back to it."""

from typing import Any, NamedTuple

from matplotlib.patches import FancyBboxPatch

from ctrlopt.plots.canvas import plain, single_axes

_LINE, _LANE, _BLOCK, _CHARACTER = 0.3, 0.42, 0.62, 0.098  # inches


class BlockLabels(NamedTuple):
    """What is written on a block and on its wires. `of` is "f" or "g", and sets its colour."""

    name: str
    detail: str
    of: str
    input: str
    output: str


def draw_box(ax: Any, half_width: float, bottom: float, size: float, color: str) -> None:
    """Draw a block, centred from side to side."""
    style: dict[str, Any] = {
        "boxstyle": "round,pad=0,rounding_size=0.08",
        "fc": color,
        "ec": "0.2",
        "lw": 1.3,
    }
    ax.add_patch(FancyBboxPatch((-half_width, bottom), 2 * half_width, size, **style))


def draw_wire(ax: Any, *points: tuple[float, float]) -> None:
    """Draw an arrow through some points."""
    ax.plot(*zip(*points[:-1], strict=True), color="0.2", lw=1.3)
    arrow = {"arrowstyle": "-|>", "color": "0.2", "lw": 1.3, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", points[-1], points[-2], arrowprops=arrow)


def plot_diagram(
    title: str, lines: list[str], discrete: bool, blocks: list[BlockLabels], ax: Any
) -> Any:
    """Draw the linear system's equations above the blocks, and return the figure."""
    count = len(blocks)
    half = max(_CHARACTER * max(map(len, lines)) + 0.4, 3.0) / 2
    height = max(_LINE * len(lines) + 0.6, _LANE * (count + 2))
    reach, depth = half + 0.45 + _LANE * count, count * (_BLOCK + 0.25) + 0.35
    own = ax is None
    ax = single_axes(ax, (2 * reach + 1.3, height + depth + 0.6))
    ax.set(xlim=(-reach - 0.3, reach + 0.9), ylim=(-depth, height + 0.15), aspect="equal")
    ax.set_axis_off()
    # Lengths are in inches, so on axes of the caller's the text must shrink with them.
    room = ax.get_window_extent().size / ax.figure.dpi
    zoom = 1.0 if own else min(room[0] / (2 * reach + 1.2), room[1] / (height + depth + 0.15))
    ax.set_title(plain(title))

    draw_box(ax, half, 0.0, height, "#e3eefa")
    heading = f"linear system, {'discrete' if discrete else 'continuous'} time"
    ax.text(0, height - 0.22, heading, ha="center", va="center", size=9 * zoom, color="0.35")
    for i, line in enumerate(lines):
        ax.text(0.2 - half, height - 0.58 - _LINE * i, plain(line), va="center", size=11 * zoom)
    draw_wire(ax, (half, height - 0.35), (reach + 0.8, height - 0.35))
    ax.text(reach + 0.1, height - 0.28, "iterate", size=10 * zoom)

    for j, block in enumerate(blocks):
        port = _LANE * (j + 0.7)
        middle = -0.3 - _BLOCK / 2 - j * (_BLOCK + 0.25)
        lane = half + 0.45 + _LANE * (j + 0.5)
        draw_box(ax, 1.2, middle - _BLOCK / 2, _BLOCK, "#fdebd3" if block.of == "f" else "#e2f2dc")
        ax.text(0, middle + 0.11, block.name, ha="center", va="center", size=12 * zoom)
        ax.text(
            0, middle - 0.16, block.detail, ha="center", va="center", size=9 * zoom, color="0.35"
        )
        draw_wire(ax, (half, port), (lane, port), (lane, middle), (1.2, middle))
        draw_wire(ax, (-1.2, middle), (-lane, middle), (-lane, port), (-half, port))
        ax.text(half + 0.12, port + 0.07, block.input, size=11 * zoom)
        ax.text(-half - 0.42, port + 0.07, block.output, size=11 * zoom)
    return ax.figure
