"""Draw nodes joined by arrows, for the diagrams of transitions and of which series drives which."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Circle, FancyArrowPatch

from lagwise.arrays import FloatArray
from lagwise.display.figures.style import INK

MOST_ARROWS = 40  # more would hide each other
BEND = 0.18  # of an arrow in a ring, so that it clears the one that comes back
# Up to the first number of arrows all show their figure, and up to the second only the wide ones do.
_ALL_LABELLED, _MOST_LABELLED_ARROWS = 12, 25
_WIDE = 0.1  # of the widest arrow
_SIDEWAYS = 0.15  # a node that faces further left or right than this has its name beside it
# These sizes only affect the look. The first three are in units of the ring's radius, and the rest of a node's.
_NODE_RADIUS, _TEXT_GAP, _LETTER_WIDTH = 0.11, 0.12, 0.07
_LOOP_CENTRE, _LOOP_RADIUS, _ARROW_GAP = 1.7, 1.15, 1.25


def ring(count: int) -> FloatArray:
    """Return (count, 2) places on the unit circle, clockwise from the top; two lie side by side."""
    angles = np.pi / 2 - 2 * np.pi * np.arange(count) / count if count != 2 else np.array([np.pi, 0.0])
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _write(axes: Any, place: FloatArray, text: str) -> None:
    """Write an arrow's figure on a white patch."""
    box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    axes.text(*place, text, ha="center", va="center", fontsize=8, color=INK, bbox=box, zorder=4)


def _draw_arrow(
    axes: Any, start: FloatArray, end: FloatArray, radius: float, bend: float, style: Any
) -> FloatArray:
    """Draw an arrow between two nodes of this radius, and return the place for its figure.

    It is a quadratic Bezier curve, whose control point lies `bend` times its length to the right of its middle.
    """
    control = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]])
    tips = [
        node + _ARROW_GAP * radius * (control - node) / np.hypot(*(control - node)) for node in (start, end)
    ]
    axes.add_patch(
        FancyArrowPatch(
            *tips, connectionstyle=f"arc3,rad={bend}", arrowstyle="-|>", mutation_scale=11, **style
        )
    )
    along = 0.3 if bend else 0.17  # the share of the way: near the start, so that crossings stay clear
    return (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end


def _draw_name(axes: Any, name: str, place: FloatArray, way: FloatArray) -> None:
    """Write a node's name so that it runs away from the node, which is in the direction `way`."""
    across, upright = "center", "center"
    if abs(way[0]) > _SIDEWAYS:
        across = "left" if way[0] > 0 else "right"
    elif "\n" in name:  # several lines would reach back over the node
        upright = "bottom" if way[1] > 0 else "top"
    axes.text(*place, name, ha=across, va=upright, fontsize=9, color=INK)


def draw_graph(
    axes: Any, places: FloatArray, outward: FloatArray, names: Sequence[str], colours: Sequence[Any],
    links: FloatArray, top: float, bend: float,
) -> None:  # fmt: skip
    """Draw nodes at `places`, and the strongest of the arrows `links[from, to]`.

    An arrow of size `top` is the widest and darkest, and `bend` curves them all. Each node's name and its loop to
    itself lie in its direction `outward`. The `names` must be safe to draw, as `plot_label` makes them.
    """
    radius = min(_NODE_RADIUS, 1.0 / len(places))
    strongest = np.argsort(-links, axis=None, kind="stable")[: min(MOST_ARROWS, np.count_nonzero(links))]
    for start, end in zip(*np.unravel_index(strongest, links.shape), strict=True):
        share = links[start, end] / top
        style = {"linewidth": 0.5 + 4 * share, "color": colours[start], "alpha": 0.45 + 0.4 * share}
        if start == end:
            centre = places[start] + _LOOP_CENTRE * radius * outward[start]
            axes.add_patch(Circle(centre, _LOOP_RADIUS * radius, fill=False, **style))
            figure_at = centre + _LOOP_RADIUS * radius * outward[start]
        else:
            figure_at = _draw_arrow(axes, places[start], places[end], radius, bend, style)
        if len(strongest) <= _ALL_LABELLED or (len(strongest) <= _MOST_LABELLED_ARROWS and share >= _WIDE):
            _write(axes, figure_at, f"{links[start, end]:.2f}" if top > 0.1 else f"{links[start, end]:.3f}")
    for node, (place, way) in enumerate(zip(places, outward, strict=True)):
        axes.add_patch(Circle(place, radius, color=colours[node], zorder=3))
        gap = radius + _TEXT_GAP
        if links[node, node] > 0:  # clear the loop and its figure, which is wider than it is tall
            gap = (_LOOP_CENTRE + _LOOP_RADIUS) * radius + _TEXT_GAP * (1.4 + abs(way[0]))
        _draw_name(axes, names[node], place + gap * way, way)
    # Leave room for the loops and the names on every side.
    reach = 1.8 + _LETTER_WIDTH * max(len(part) for name in names for part in name.split("\n"))
    lowest, highest = min(places[:, 1].min() - 0.7, -0.9), max(places[:, 1].max() + 0.7, 0.9)
    axes.set(xlim=(-reach, reach), ylim=(lowest, highest))
    axes.set_aspect("equal")
    axes.set_axis_off()
