"""Draw a `MultivariateMarkovChain`: which series drives which, networks of transitions, and curves of probabilities."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from lagwise.arrays import BoolArray, FloatArray
from lagwise.display.figures.network import BEND, MOST_ARROWS, draw_graph, ring
from lagwise.display.figures.style import (
    ACCENT,
    CHARACTER_WIDTH,
    INK,
    MUTED,
    new_figure,
    plot_label,
    state_colours,
    tidy,
    write_cells,
)
from lagwise.display.words import counted

MOST_PANELS = 20
_MOST_SERIES = 40
_MOST_NODES = 20
_MOST_LABELLED = 12  # series whose cells show their figure
_FAINTEST = 0.02  # a less likely move gets no arrow


class Panel(NamedTuple):
    """What one panel of a figure shows."""

    title: str
    probabilities: FloatArray  # (source states or points, target states)


def _draw_influence(axes: Any, names: list[str], influence: FloatArray, title: str) -> None:
    """Draw the (targets, sources) influences as a shaded table."""
    top = float(influence.max()) or 1.0
    image = axes.imshow(influence, cmap="Blues", vmin=0, vmax=top, aspect="auto")
    if len(names) > _MOST_LABELLED:
        axes.figure.colorbar(image, ax=axes, shrink=0.6)
    else:
        write_cells(axes, influence, dark_from=0.6 * top, least=0, decimals=3)
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if max(map(len, names)) > 2 else {}
    axes.set_xticks(range(len(names)), names, **slant)
    axes.set_yticks(range(len(names)), names)
    tidy(axes, title, "Source", "Target")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def draw_drives(names: Sequence[str], influence: FloatArray, found: BoolArray, remark: str) -> Figure:
    """Return the links that were `found` as a network, beside every `influence`. Both are (targets, sources)."""
    influence = np.nan_to_num(influence)
    shown = np.sort(np.argsort(-(influence + influence.T).sum(axis=0), kind="stable")[:_MOST_SERIES])
    labels, pairs = [names[one] for one in shown], np.ix_(shown, shown)
    side = min(max(3.6, 0.55 * len(shown)), max(6.6, 0.2 * len(shown)))
    longest = CHARACTER_WIDTH * max(len(plot_label(label, 16)) for label in labels)
    figure = new_figure(2.1 * side + 3 * longest + 0.6, side + 0.7 * longest + 0.3)
    left, right = figure.subplots(1, 2, width_ratios=[1.15 * side + 2 * longest, side])
    places, top = ring(len(shown)), float(influence.max()) or 1.0
    draw_graph(
        left,
        places=places,
        outward=places,
        names=[plot_label(label, 16) for label in labels],
        colours=[ACCENT] * len(shown),
        links=(influence * found)[pairs].T,
        top=top,
        bend=BEND,
    )
    left.set_anchor("N")
    tidy(left, f"Who drives whom ({remark})")
    part = f" ({len(shown)} of {len(names):,} series)" if len(shown) < len(names) else ""
    _draw_influence(right, [plot_label(label, 16) for label in labels], influence[pairs], f"Influence{part}")
    return figure


def _grid(
    count: int, most_columns: int, width: float, height: float, sharey: bool = False
) -> tuple[Figure, list[Any]]:
    """Return a figure with `count` panels, each of this width and height, and their axes."""
    columns = min(count, most_columns)
    n_rows = math.ceil(count / columns)
    figure = new_figure(width * columns + 1.2, height * n_rows + 0.7)
    cells = list(figure.subplots(n_rows, columns, squeeze=False, sharey=sharey).ravel())
    for unused in cells[count:]:
        unused.remove()
    return figure, cells[:count]


def draw_networks(
    panels: Sequence[Panel],
    source: str,
    starts: Sequence[object],
    target: str,
    ends: Sequence[object],
    lag: int,
) -> Figure:
    """Return a network for each panel, from the states `starts` of one series to the states `ends` of another.

    If the two have the same states, they form one ring. Otherwise each gets a column of nodes.
    """
    cut = max(len(starts), len(ends)) > _MOST_NODES
    starts, ends = list(starts[:_MOST_NODES]), list(ends[:_MOST_NODES])
    same = repr(starts) == repr(ends)
    labels, skip = (starts, 0) if same else (starts + ends, len(starts))
    if same:
        places = outward = ring(len(starts))
        colours = state_colours(len(starts))
    else:
        heights = [np.linspace(1, -1, len(side)) if len(side) > 1 else np.zeros(1) for side in (starts, ends)]
        places = np.column_stack([np.repeat([-1.2, 1.2], [len(starts), len(ends)]), np.concatenate(heights)])
        outward, colours = places * [1 / 1.2, 0], state_colours(len(starts)) + [MUTED] * len(ends)
    side = 3.8 if len(labels) <= 8 else 5.5
    longest = CHARACTER_WIDTH * max(len(plot_label(label, 16)) for label in labels)
    figure, cells = _grid(len(panels), most_columns=2, width=side + 2 * longest, height=side)
    for axes, panel in zip(cells, panels, strict=True):
        probabilities = panel.probabilities[: len(starts), : len(ends)]
        links = np.zeros((len(labels), len(labels)))
        links[: len(starts), skip:] = np.where(probabilities >= _FAINTEST, probabilities, 0.0)
        draw_graph(
            axes,
            places=places,
            outward=outward,
            names=[plot_label(label, 16) for label in labels],
            colours=colours,
            links=links,
            top=1.0,
            bend=BEND if same else 0.0,
        )
        axes.set_title(plot_label(panel.title, 60), fontsize=10, color=INK)
    title = f"From {plot_label(source, 32)} to {plot_label(target)}, {counted(lag, 'step')} later"
    if cut or len(starts) * len(ends) > MOST_ARROWS:
        title += f"\nthe likeliest {MOST_ARROWS} moves"
    if cut:
        title += f" among the first {_MOST_NODES} states"
    figure.suptitle(title, fontsize=11, color=INK)
    return figure


def draw_curves(
    panels: Sequence[Panel], points: Sequence[Any], axis: str, target: str, states: Sequence[object],
    categories: bool = False, *, stacked: bool = False,
) -> Figure:  # fmt: skip
    """Return one curve per state in each panel, over `points`. `stacked` puts wide panels above each other."""
    shown = np.sort(
        np.argsort(-sum(one.probabilities.sum(axis=0) for one in panels), kind="stable")[:_MOST_NODES]
    )
    count, colours = min(len(panels), MOST_PANELS), state_colours(len(states))
    longest = CHARACTER_WIDTH * max(len(plot_label(one)) for one in (target, *states))
    columns = 1 if stacked else min(count, 3 if count <= 9 else 5)
    height = max(1.7 if stacked else 2.5, 0.21 * len(shown) / math.ceil(count / columns))
    figure, cells = _grid(count, columns, (7.5 if stacked else 2.7) + longest / columns, height, sharey=True)
    places = range(len(points)) if categories else points
    for axes, panel in zip(cells, panels, strict=False):
        for state in shown:
            style = {"marker": "o" if categories else "", "linewidth": 0.8 if stacked else 1.8}
            axes.plot(
                places,
                panel.probabilities[:, state],
                color=colours[state],
                label=plot_label(states[state]),
                **style,
            )
        if categories:
            axes.set_xticks(places, [plot_label(one, 12) for one in points], rotation=40, ha="right")
        tidy(axes)
        axes.set_title(plot_label(panel.title, 80 if stacked else 32), loc="left", fontsize=10, color=INK)
    cells[0].set_ylim(bottom=0)
    part = f" (the first {count} of {len(panels):,} source states)" if count < len(panels) else ""
    figure.supxlabel(plot_label(axis, 60) + part, fontsize=10, color=INK)
    figure.supylabel("Probability", fontsize=10, color=INK)
    handles = cells[0].get_lines()
    figure.legend(
        handles=handles, title=plot_label(target), loc="outside right center", frameon=False, fontsize=9
    )
    return figure
