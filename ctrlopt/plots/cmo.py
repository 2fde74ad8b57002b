"""The block diagram of a Prox-CMO loop: the plant on top, and each controller on a path back."""

from typing import Any

from ctrlopt.plots.canvas import plain, single_axes
from ctrlopt.plots.diagram import draw_box, draw_wire
from ctrlopt.problem.arrays import Array


def plot_cmo(title: str, mu: float | None, speed: float, laws: dict[str, str], ax: Any) -> Any:
    """Draw the diagram, and return its figure. `laws` has the equation for α, for λ, or both."""
    own, ax = ax is None, single_axes(ax, (8.4, 4.9))
    ax.set(xlim=(-4, 4.2), ylim=(-0.3 - len(laws), 2.05), aspect="equal", title=plain(title))
    ax.set_axis_off()
    room = ax.get_window_extent().size / ax.figure.dpi
    zoom = 1.0 if own else min(room[0] / 8.2, room[1] / (2.35 + len(laws)))
    centred = {"ha": "center", "va": "center"}

    force = "∇f(x) + Jᵀλ" if mu is None else f"∇f(x) + ∇M(x + {mu:.4g} α) + Jᵀλ"
    lines = [f"dx/dt = −{'' if speed == 1 else f'{speed:.4g} '}({force})"]
    lines += [] if mu is None else [f"y₁ = x − prox(x + {mu:.4g} α)"]
    draw_box(ax, 2.4, 0.0, 1.9, "#e3eefa")
    ax.text(0, 1.68, "plant", size=9 * zoom, color="0.35", **centred)
    for i, line in enumerate([*lines, "y₂ = h(x)"]):
        ax.text(-2.2, 1.25 - 0.4 * i, line, va="center", size=11 * zoom)
    draw_wire(ax, (2.4, 1.55), (4.1, 1.55))
    ax.text(3.6, 1.62, "x", size=11 * zoom)

    for j, (name, law) in enumerate(laws.items()):
        port, middle, lane = 0.35 + 0.55 * j, -0.65 - j, 3.2 + 0.45 * j
        draw_box(ax, 2.4, middle - 0.36, 0.72, "#e2f2dc" if name == "α" else "#fdebd3")
        ax.text(0, middle + 0.19, f"controller for {name}", size=9 * zoom, color="0.35", **centred)
        ax.text(0, middle - 0.12, law, size=11 * zoom, **centred)
        draw_wire(ax, (2.4, port), (lane, port), (lane, middle), (2.4, middle))
        draw_wire(ax, (-2.4, middle), (-lane, middle), (-lane, port), (-2.4, port))
        alpha_reads = "y₁" if "K(s)" in law else "x, λ, y₁" if "dt" in law else "x, λ"
        reads = "y₂" if name == "λ" else alpha_reads
        ax.text(2.48, port + 0.08, reads, size=11 * zoom)
        ax.text(-2.85, port + 0.08, name, size=11 * zoom)
    return ax.figure


def plot_intervals(lower: Array, upper: Array, ax: Any) -> Any:
    """Draw each coefficient's interval and its middle."""
    ax, index = single_axes(ax), range(1, len(lower) + 1)
    ax.errorbar(index, (lower + upper) / 2, abs(upper - lower) / 2, fmt="o", capsize=5)
    ax.set(xlabel="Laguerre filter", ylabel="coefficient", xticks=index)
    ax.grid(alpha=0.3)
    return ax
