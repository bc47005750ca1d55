"""Draw a context tree: the past on the left, and what follows it as a bar on the right. Both kinds of tree use it.

A `LeafView` has a context's `words`, one per step back and newest first, its `probabilities`, and its rows (`weight`).
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lagwise.arrays import FloatArray
from lagwise.display.figures.stacks import add_legend, commonest, draw_stacks
from lagwise.display.figures.style import INK, MUTED, WIDTH, new_figure, plot_label
from lagwise.display.text.tree import LeafView, largest_leaves
from lagwise.display.words import counted

_MOST_LEAVES = 16
_MOST_LEVELS = 8
_LABEL_WIDTH = 14


def _shortened(words: tuple[str, ...]) -> tuple[str, ...]:
    """Cut a deep context to the levels that fit, ending with its oldest state and its length."""
    if len(words) <= _MOST_LEVELS:
        return words
    return (*words[: _MOST_LEVELS - 1], f"\u2026{words[-1]} ({len(words)})")


def _draw_branches(axes: Any, paths: list[tuple[str, ...]]) -> None:
    """Draw the tree of `paths`, one leaf to a row, with each node midway between its first and last leaf."""
    heights = defaultdict(list)
    for height, path in enumerate(paths):
        for depth in range(len(path) + 1):
            heights[path[:depth]].append(height)
    place = {node: (min(found) + max(found)) / 2 for node, found in heights.items()}
    deepest, branches = max(map(len, paths)), []
    for node, y in place.items():
        if node:
            x, parent = len(node), place[node[:-1]]
            branches.append([(x - 1, parent), (x - 0.55, parent), (x - 0.55, y), (x, y)])
        text = plot_label(node[-1], _LABEL_WIDTH) if node else "now"
        box = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": MUTED}
        label = axes.text(len(node), y, text, ha="center", va="center", fontsize=8.5, color=INK, bbox=box)
        label.set_in_layout(False)  # it lies inside the axes, and measuring it is slow
    leaders = [[(len(path), place[path]), (deepest + 0.5, height)] for height, path in enumerate(paths)]
    axes.add_collection(LineCollection(branches, colors=MUTED, linewidths=1))
    axes.add_collection(LineCollection(leaders, colors=MUTED, linewidths=0.7, linestyles=":"))
    axes.set_xlim(-0.35, deepest + 0.5)
    ticks = range(1, deepest + 1)
    axes.set_xticks(ticks, [f"{tick}+" if tick == _MOST_LEVELS else str(tick) for tick in ticks])
    axes.set_xlabel("steps back", color=INK)


def _draw_next_states(axes: Any, leaves: list[LeafView], shares: FloatArray, colours: list[Any]) -> None:
    """Draw a stacked bar of the (leaves, states) `shares` for each leaf, with its rows and remark."""
    draw_stacks(axes, np.arange(len(leaves)), shares, colours, thickness=0.62, lying=True)
    for height, leaf in enumerate(leaves):
        size = counted(round(leaf.weight), "row") if leaf.weight else ""
        text = "\n".join(part for part in (size, plot_label(leaf.remark, 36) if leaf.remark else "") if part)
        axes.text(1.03, height, text, va="center", fontsize=8, color=INK)
    axes.set_xticks([0, 0.5, 1], ["0", "50%", "100%"])
    axes.set_xlabel("next state", color=INK)


def tree_figure(
    leaves: Sequence[LeafView], states: Sequence[object], title: str, n_leaves: int | None = None
) -> Figure:
    """Return the tree of the largest `leaves`. `n_leaves` counts them all, if only some are passed."""
    shown, n_leaves = largest_leaves(leaves, _MOST_LEAVES), n_leaves or len(leaves)
    paths = [_shortened(leaf.words) for leaf in shown]
    longest = max((len(word) for path in paths for word in path), default=3)
    tree_width = (max(map(len, paths)) + 0.85) * (0.55 + 0.075 * min(longest, _LABEL_WIDTH))
    shares, names, colours = commonest(np.array([leaf.probabilities for leaf in shown]), states)
    margin = 0.4 + 0.065 * min(max(10, *(len(leaf.remark or "") for leaf in shown)), 36)
    figure = new_figure(max(WIDTH, tree_width + 1.9 + margin), 1.1 + 0.36 * len(shown))
    branches, bars = figure.subplots(1, 2, sharey=True, width_ratios=[tree_width, 1.9])
    branches.set_yticks([])
    _draw_branches(branches, paths)
    _draw_next_states(bars, shown, shares, colours)
    for axes in (branches, bars):
        axes.spines[:].set_visible(False)
        axes.tick_params(left=False, labelleft=False, color=MUTED, labelcolor=INK, labelsize=9)
    bars.set_ylim(len(shown) - 0.5, -0.5)
    if len(shown) < n_leaves:
        title += f": the {len(shown)} largest of {n_leaves:,} contexts seen"
    figure.suptitle(title, x=0.01, ha="left", fontsize=11, color=INK)
    add_legend(figure, names, colours)
    return figure
