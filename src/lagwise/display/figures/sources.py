"""The figures of `explain` and `AdditiveChain`: what each source does to the next state, and what each gains.

A panel is a `Curves` record. Its `y` has a row for each value of one input and a column for each state, with NaN for a
state that is not drawn. The values are the numbers `x`, or have the names `ticks`. Its title is a source or a season.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.display.figures.curve_record import MOST_LINES, Curves
from lagwise.display.figures.stacks import add_legend, draw_stacks
from lagwise.display.figures.style import (
    ACCENT,
    INK,
    MUTED,
    PANEL_WIDTH,
    WIDTH,
    new_figure,
    plot_label,
    state_colours,
    tidy,
)

_MOST_BARS = 14
_MOST_TICKS = 10
_CYCLES = ("year", "week")
_MEMORY = "longer memory"


def _is_stacked(panel: Curves) -> bool:
    """Whole distributions over unordered values are drawn as stacked bars, and all else as lines."""
    return bool(panel.ticks) and panel.title not in _CYCLES and not np.isnan(panel.y).any()


def _states_shown(panel: Curves) -> list[int]:
    """Return the states to draw: all that are known, or of many lines those that move most."""
    known = np.flatnonzero(~np.isnan(panel.y).all(axis=0))
    if not _is_stacked(panel):
        lines = np.nan_to_num(panel.y[:, known])
        sizes = np.abs(lines).max(axis=0) if panel.title == _MEMORY else np.ptp(lines, axis=0)
        known = np.sort(known[np.argsort(-sizes, kind="stable")[:MOST_LINES]])
    return [int(state) for state in known]


def _draw_lags(axes: Any, panel: Curves, states: list[int], colours: list[Any]) -> None:
    """Draw bars side by side, as the lags may lie far apart, with nothing known between them."""
    places, width = np.arange(len(panel.x)), 0.8 / len(states)
    for number, state in enumerate(states):
        axes.bar(places - 0.4 + width * (number + 0.5), panel.y[:, state], width, color=colours[state])
    every = math.ceil(len(places) / _MOST_TICKS)
    axes.set_xticks(places[::every], [f"{lag:.0f}" for lag in panel.x[::every]])
    axes.set_xlim(-0.8, len(places) - 0.2)
    axes.axhline(0, color=MUTED, lw=0.8)


def _draw_panel(axes: Any, panel: Curves, labels: Sequence[Any]) -> None:
    """Draw one panel, as bars or lines, on a scale of percentages."""
    states, colours = _states_shown(panel), state_colours(len(labels))
    if panel.title == _MEMORY and not panel.ticks:
        _draw_lags(axes, panel, states, colours)
    elif _is_stacked(panel):
        draw_stacks(axes, panel.x, panel.y, colours, thickness=0.7)
    else:
        marker = "." if len(panel.x) < 25 else ""
        for state in states:
            axes.plot(panel.x, panel.y[:, state], color=colours[state], marker=marker)
        if not panel.ticks and (np.asarray(panel.x) % 1 == 0).all():
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if panel.ticks:
        ticks = [plot_label(tick, 14) for tick in panel.ticks]
        crowded = len(ticks) * max(map(len, ticks)) > 32
        slant = {"rotation": 55, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axes.set_xticks(panel.x, ticks, **slant)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    # Adding 0 turns -0 into 0.
    axes.yaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 6) + 0:g}%")
    some = f" ({len(states)} states)" if len(states) == MOST_LINES < len(labels) else ""
    tidy(
        axes, plot_label(panel.title, 28) + some, plot_label(panel.x_label, 40), plot_label(panel.y_label, 44)
    )


def draw_curves(panels: Sequence[Curves], labels: Sequence[Any], keyed: Sequence[Curves] = ()) -> Figure:
    """Draw `panels` in two columns. The legend names the states that they show, or else those of `keyed`."""
    n_columns = min(len(panels), 2)
    n_rows = math.ceil(len(panels) / n_columns)
    figure = new_figure(PANEL_WIDTH * n_columns, 2.9 * n_rows)
    for place, panel in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(n_rows, n_columns, place), panel, labels)
    states = sorted({state for panel in keyed or panels for state in _states_shown(panel)})
    colours = state_colours(len(labels))
    add_legend(figure, [labels[state] for state in states], [colours[state] for state in states])
    return figure


def draw_gains(table: pd.DataFrame) -> Figure:
    """Draw a bar for each source in the table of `explain`, but for those whose bar would be too short to see."""
    visible = table["found"] | (table["gain"] > 0.002 * table["gain"].max())
    shown = (table[visible] if visible.any() else table).iloc[:_MOST_BARS]
    figure = new_figure(WIDTH, 0.32 * len(shown) + 1.2)
    axes, places = figure.subplots(), np.arange(len(shown))
    axes.barh(places, shown["gain"], 0.65, color=[ACCENT if found else MUTED for found in shown["found"]])
    errors = 2 * shown["standard_error"].fillna(0)
    axes.errorbar(shown["gain"], places, xerr=errors, fmt="none", ecolor=INK, elinewidth=1)
    for place, (_, row), error in zip(places, shown.iterrows(), errors, strict=True):
        text = f"{row['gain']:.2g}" if row["found"] else "not found"
        corner = (max(row["gain"] + error, 0), place)
        axes.annotate(text, corner, (5, 0), textcoords="offset points", va="center", fontsize=8, color=INK)
    axes.set_yticks(places, [plot_label(name, 28) for name in shown.index])
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.margins(x=0.22)
    axes.locator_params(axis="x", nbins=5)
    tidy(
        axes,
        "What decides the next state",
        "Held-out gain in log loss, with two standard errors",
    )
    return figure
