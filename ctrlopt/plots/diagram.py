"""A loop's block diagram: the linear system on top, and each block on a path back to it."""

from typing import Any

from matplotlib.patches import FancyBboxPatch

from ctrlopt.algorithms.blocks import AugmentedMinimum, Block, Gradient, Prox
from ctrlopt.algorithms.structure import Structure
from ctrlopt.plots.canvas import plain, single_axes

_LINE, _LANE, _BLOCK, _CHARACTER = 0.3, 0.42, 0.62, 0.098  # inches
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _indexed(letter: str, j: int, count: int) -> str:
    return letter + (str(j + 1).translate(_SUBSCRIPTS) if count > 1 else "")


def equations(structure: Structure) -> list[str]:
    """Return the linear system's equations, with v the blocks' inputs and u their outputs."""
    count = len(structure.blocks)
    states = list(structure.names)
    names = states + [_indexed("u", j, count) for j in range(count)]
    sides = [f"{name}⁺" if structure.discrete else f"d{name}/dt" for name in states]
    sides += [*(_indexed("v", j, count) for j in range(count)), "iterate"]
    lines = []
    for side, row, dual in zip(sides, structure.coefficients, structure.dual_rows, strict=True):
        text = ""
        for name, coefficient, source in zip(names, row, structure.dual_signals, strict=True):
            if coefficient:
                number = "" if abs(coefficient) == 1 else f"{abs(coefficient):.4g} "
                sign = (" + " if text else "") if coefficient > 0 else (" − " if text else "−")
                text += f"{sign}{number}{'' if dual == source else 'T' if dual else 'Tᵀ'}{name}"
        lines.append(f"{side} = {text or 0}")
    return lines


def _caption(block: Block) -> tuple[str, str]:
    step = f"{float(block.step):.4g}"
    if isinstance(block, Gradient):
        return "∇f", "gradient"
    if isinstance(block, Prox):
        return f"prox of {block.of}", f"step {step}"
    if isinstance(block, AugmentedMinimum):
        return "argmin over x", f"f(x) + ‖Tx − v‖² / (2·{step})"
    return "∇M", f"envelope of g, step {step}"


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


def plot_diagram(structure: Structure, title: str, ax: Any) -> Any:
    """Draw the diagram, and return its figure."""
    lines, count = equations(structure), len(structure.blocks)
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
    kind = "discrete" if structure.discrete else "continuous"
    ax.text(
        0,
        height - 0.22,
        f"linear system, {kind} time",
        ha="center",
        va="center",
        size=9 * zoom,
        color="0.35",
    )
    for i, line in enumerate(lines):
        ax.text(0.2 - half, height - 0.58 - _LINE * i, plain(line), va="center", size=11 * zoom)
    draw_wire(ax, (half, height - 0.35), (reach + 0.8, height - 0.35))
    ax.text(reach + 0.1, height - 0.28, "iterate", size=10 * zoom)

    for j, block in enumerate(structure.blocks):
        port, middle, lane = (
            _LANE * (j + 0.7),
            -0.3 - _BLOCK / 2 - j * (_BLOCK + 0.25),
            half + 0.45 + _LANE * (j + 0.5),
        )
        draw_box(ax, 1.2, middle - _BLOCK / 2, _BLOCK, "#fdebd3" if block.of == "f" else "#e2f2dc")
        name, detail = _caption(block)
        ax.text(0, middle + 0.11, name, ha="center", va="center", size=12 * zoom)
        ax.text(0, middle - 0.16, detail, ha="center", va="center", size=9 * zoom, color="0.35")
        draw_wire(ax, (half, port), (lane, port), (lane, middle), (1.2, middle))
        draw_wire(ax, (-1.2, middle), (-lane, middle), (-lane, port), (-half, port))
        ax.text(half + 0.12, port + 0.07, _indexed("v", j, count), size=11 * zoom)
        ax.text(-half - 0.42, port + 0.07, _indexed("u", j, count), size=11 * zoom)
    return ax.figure
