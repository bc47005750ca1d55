"""A context tree as a figure: the past on the left, and what follows it as a bar on the right."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lagwise.display.figures.style import INK, MUTED, new_figure, plot_label, state_colours
from lagwise.display.text.tree import LeafView, largest_leaves
from lagwise.display.words import counted

_MOST_LEAVES = 24
_MOST_LEVELS = 8
_MOST_STATES = 20
_LABEL_WIDTH = 14


def _shortened(words: tuple[str, ...]) -> tuple[str, ...]:
    if len(words) <= _MOST_LEVELS:
        return words
    return (*words[: _MOST_LEVELS - 1], f"\u2026{words[-1]} ({len(words)})")


def _draw_branches(axes: Any, paths: list[tuple[str, ...]]) -> None:
    heights = defaultdict(list)
    for height, path in enumerate(paths):
        for depth in range(len(path) + 1):
            heights[path[:depth]].append(height)
    place = {node: (min(found) + max(found)) / 2 for node, found in heights.items()}
    deepest = max(map(len, paths))
    for node, y in place.items():
        if node:
            x = len(node)
            axes.plot(
                [x - 1, x - 0.55, x - 0.55, x], [place[node[:-1]], place[node[:-1]], y, y], color=MUTED, lw=1
            )
        text = plot_label(node[-1], _LABEL_WIDTH) if node else "now"
        box = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": MUTED}
        axes.text(len(node), y, text, ha="center", va="center", fontsize=8.5, color=INK, bbox=box)
    for height, path in enumerate(paths):
        axes.plot([len(path), deepest + 0.5], [place[path], height], color=MUTED, lw=0.7, ls=":")
    axes.set_xlim(-0.35, deepest + 0.5)
    ticks = range(1, deepest + 1)
    axes.set_xticks(ticks, [f"{tick}+" if tick == _MOST_LEVELS else str(tick) for tick in ticks])
    axes.set_xlabel("steps back", color=INK)


def _draw_laws(axes: Any, leaves: list[LeafView], states: Sequence[object]) -> None:
    laws = np.array([leaf.law for leaf in leaves])
    names, colours = [plot_label(state) for state in states], state_colours(min(len(states), _MOST_STATES))
    if len(states) > _MOST_STATES:
        common = np.sort(np.argsort(-laws.sum(axis=0))[: _MOST_STATES - 1])
        laws = np.column_stack([laws[:, common], 1 - laws[:, common].sum(axis=1)])
        names, colours = [*(names[state] for state in common), "(other)"], [*colours[:-1], "#dddddd"]
    for shares, left, name, colour in zip(
        laws.T, (laws.cumsum(axis=1) - laws).T, names, colours, strict=True
    ):
        axes.barh(range(len(leaves)), shares, left=left, height=0.62, color=colour, label=name)
    for height, leaf in enumerate(leaves):
        size = counted(round(leaf.weight), "row") if leaf.weight else ""
        text = "\n".join(part for part in (size, plot_label(leaf.remark, 36) if leaf.remark else "") if part)
        axes.text(1.03, height, text, va="center", fontsize=8, color=INK)
    axes.set_xlim(0, 1)
    axes.set_xticks([0, 0.5, 1], ["0", "50%", "100%"])
    axes.set_xlabel("next state", color=INK)


def tree_figure(
    leaves: Sequence[LeafView], states: Sequence[object], title: str, n_leaves: int | None = None
) -> Figure:
    shown, n_leaves = largest_leaves(leaves, _MOST_LEAVES), n_leaves or len(leaves)
    paths = [_shortened(leaf.words) for leaf in shown]
    longest = max((len(word) for path in paths for word in path), default=3)
    tree_width = (max(map(len, paths)) + 0.85) * (0.55 + 0.075 * min(longest, _LABEL_WIDTH))
    legend_columns = min(len(states), 6 if max(len(str(state)) for state in states) < 10 else 3)
    legend_rows = -(-min(len(states), _MOST_STATES) // legend_columns)
    figure = new_figure(max(7.0, tree_width + 4.6), 1.1 + 0.4 * len(shown) + 0.22 * legend_rows)
    branches, bars = figure.subplots(1, 2, sharey=True, width_ratios=[tree_width, 2.6])
    _draw_branches(branches, paths)
    _draw_laws(bars, shown, states)
    for axes in (branches, bars):
        axes.spines[:].set_visible(False)
        axes.tick_params(left=False, labelleft=False, color=MUTED, labelcolor=INK, labelsize=9)
    bars.set_ylim(len(shown) - 0.5, -0.5)
    if len(shown) < n_leaves:
        title += f": the {len(shown)} largest of {n_leaves:,} contexts"
    figure.suptitle(title, x=0.01, ha="left", fontsize=11, color=INK)
    figure.legend(loc="outside lower center", ncols=legend_columns, frameon=False, fontsize=9)
    return figure
