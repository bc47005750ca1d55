"""Draw what covariates do: curves for `CovariateContextTree.plot_effects`, and single moves for the report."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from lagwise.display.figures.style import (
    ACCENT,
    HIGHLIGHT,
    MUTED,
    WIDTH,
    new_figure,
    plot_label,
    state_colours,
    tidy,
)
from lagwise.display.text.effect_curves import EffectView
from lagwise.display.words import counted

_PER_ROW = 3
_MOST_MOVES = 12


def _draw(axes: Any, view: EffectView) -> None:
    """Draw one covariate, with a curve for each past or one for all."""
    places = range(len(view.values)) if view.is_category else view.values
    marker = "o" if view.is_category or len(view.values) < 8 else ""
    for (past, chances), colour in zip(view.lines.items(), state_colours(len(view.lines)), strict=True):
        label = f"after {plot_label(past, 30)}"
        axes.plot(
            places, chances, color=colour, marker=marker, ls="" if view.is_category else "-", label=label
        )
    if view.is_category:
        crowded = len(view.values) > 4
        axes.set_xticks(
            places, [plot_label(value, 12) for value in view.values], rotation=90 if crowded else 0
        )
        axes.set_xlim(-0.5, len(view.values) - 0.5)
    back = f", {counted(view.shift, 'step')} back" if view.shift else ""
    tidy(axes, f"Probability of {plot_label(view.state)}", plot_label(view.covariate) + back)
    axes.set_ylim(0, min(1.02, 1.15 * max(chances.max() for chances in view.lines.values())))
    axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:.3g}%")
    if "" not in view.lines:
        axes.legend(frameon=False, fontsize=8)


def effects_figure(views: Sequence[EffectView]) -> Figure:
    """Return a panel for each covariate."""
    across, down = min(len(views), _PER_ROW), math.ceil(len(views) / _PER_ROW)
    figure = new_figure(max(5.0, 3.4 * across), 3.0 * down)
    for number, view in enumerate(views, 1):
        _draw(figure.add_subplot(down, across, number), view)
    return figure


def moves_figure(table: pd.DataFrame) -> Figure:
    """Return an arrow for each change of a covariate, from the probability of its move `before` to that `after`."""
    rows = table.head(_MOST_MOVES).to_dict("records")
    figure = new_figure(WIDTH, 1.2 + 0.4 * len(rows))
    axes, names = figure.subplots(), []
    for place, row in enumerate(rows):
        colour, head = (ACCENT, ">") if row["after"] > row["before"] else (HIGHLIGHT, "<")
        axes.hlines(place, row["before"], row["after"], color=colour)
        axes.plot(row["before"], place, "o", color=MUTED, markersize=5)
        axes.plot(row["after"], place, head, color=colour)
        change = f"{plot_label(row['covariate'], 16)}: {plot_label(row['change'], 22)}"
        names.append(f"{change}\n{plot_label(row['from'], 18)} \u2192 {plot_label(row['to'], 18)}")
    axes.set_yticks(range(len(rows)), names)
    axes.set(xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(lambda chance, _: f"{100 * chance:.3g}%")
    tidy(axes, "The move that each changes most", "Probability in one step")
    return figure
