"""Draw nodes joined by arrows, for the diagrams of transitions and of which series drives which."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Circle, FancyArrowPatch

from lagwise.arrays import FloatArray
from lagwise.display.figures.style import INK

MOST_ARROWS = 40
BEND = 0.18  # of an arrow in a ring, so that it clears the one that comes back
# Up to the first number of arrows all show their figure, and up to the second only the wide ones do.
_ALL_LABELLED, _MOST_LABELLED_ARROWS = 12, 25


def ring(count: int) -> FloatArray:
    """Return (count, 2) places on the unit circle, clockwise from the top; two lie side by side."""
    angles = np.pi / 2 - 2 * np.pi * np.arange(count) / count if count != 2 else np.array([np.pi, 0.0])
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _write(axes: Any, place: FloatArray, text: str) -> None:
    box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    axes.text(*place, text, ha="center", va="center", fontsize=8, color=INK, bbox=box, zorder=4)


def draw_graph(
    axes: Any, places: FloatArray, outward: FloatArray, names: Sequence[str], colours: Sequence[Any],
    links: FloatArray, top: float, bend: float,
) -> None:  # fmt: skip
    """Draw nodes at `places`, and the strongest of the arrows `links[from, to]`.

    An arrow of size `top` is the widest, and `bend` curves them all. Each node's name and loop lie in its direction
    `outward`. The `names` have been through `plot_label`.
    """
    radius = min(0.11, 1.0 / len(places))
    strongest = np.argsort(-links, axis=None, kind="stable")[: min(MOST_ARROWS, np.count_nonzero(links))]
    for start, end in zip(*np.unravel_index(strongest, links.shape), strict=True):
        share, one, other = links[start, end] / top, places[start], places[end]
        style = {"linewidth": 0.5 + 4 * share, "color": colours[start], "alpha": 0.45 + 0.4 * share}
        if start == end:
            axes.add_patch(Circle(one + 1.7 * radius * outward[start], 1.15 * radius, fill=False, **style))
            middle = one + 2.85 * radius * outward[start]
        else:
            control = (one + other) / 2 + bend * np.array([other[1] - one[1], one[0] - other[0]])
            ends = [
                node + 1.25 * radius * (control - node) / np.hypot(*(control - node)) for node in (one, other)
            ]
            axes.add_patch(
                FancyArrowPatch(
                    *ends, connectionstyle=f"arc3,rad={bend}", arrowstyle="-|>", mutation_scale=11, **style
                )
            )
            along = 0.3 if bend else 0.17  # near the start, so that crossings stay clear
            middle = (1 - along) ** 2 * one + 2 * along * (1 - along) * control + along**2 * other
        if len(strongest) <= _MOST_LABELLED_ARROWS and (len(strongest) <= _ALL_LABELLED or share >= 0.1):
            _write(axes, middle, f"{links[start, end]:.2f}" if top > 0.1 else f"{links[start, end]:.3f}")
    for node, (place, way) in enumerate(zip(places, outward, strict=True)):
        axes.add_patch(Circle(place, radius, color=colours[node], zorder=3))
        across = "left" if way[0] > 0.15 else "right" if way[0] < -0.15 else "center"
        upright = "center"
        if across == "center" and "\n" in names[node]:  # several lines would reach back over the node
            upright = "bottom" if way[1] > 0 else "top"
        # A loop's figure is wider than it is tall.
        gap = 2.85 * radius + 0.17 + 0.12 * abs(way[0]) if links[node, node] else radius + 0.12
        axes.text(*(place + gap * way), names[node], ha=across, va=upright, fontsize=9, color=INK)
    reach = 1.8 + 0.07 * max(len(part) for name in names for part in name.splitlines() or [name])
    axes.set(
        xlim=(-reach, reach), ylim=(min(places[:, 1].min() - 0.7, -0.9), max(places[:, 1].max() + 0.7, 0.9))
    )
    axes.set_aspect("equal")
    axes.set_axis_off()
