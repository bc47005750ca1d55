"""The pictures of a continuous-time chain: curves over time, with one panel for each state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from lagwise.arrays import FloatArray
from lagwise.display.figures.style import INK, new_figure, plot_label, state_colours, tidy

_MOST_PANELS = 12


def _panels(titles: Sequence[str], x_label: str) -> tuple[Figure, list[Any]]:
    """Make a grid of axes from 0 to 100%, one for each title."""
    n_columns = min(len(titles), 2 if len(titles) <= 4 else 3)
    n_rows = math.ceil(len(titles) / n_columns)
    figure, panels = new_figure(1.2 + 2.4 * n_columns, 1.0 + 1.9 * n_rows), []
    for place, title in enumerate(titles):
        axes = figure.add_subplot(n_rows, n_columns, place + 1)
        tidy(axes, title, x_label if place >= len(titles) - n_columns else "")
        axes.set_ylim(-0.02, 1.02)
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        panels.append(axes)
    return figure, panels


def shares_figure(
    labels: Sequence[Any], times: FloatArray, observed: FloatArray, expected: FloatArray, unit: str
) -> Figure:
    """Draw the (times, states) observed and expected shares of a panel. Of many states, the commonest are shown."""
    shown = np.sort(np.argsort(-observed.mean(axis=0), kind="stable")[:_MOST_PANELS])
    titles = [f"In state {plot_label(labels[state], 30)}" for state in shown]
    figure, panels = _panels(titles, f"{unit.capitalize()}s since the first visit")
    for axes, state in zip(panels, shown, strict=True):
        colour = state_colours(len(labels))[state]
        axes.plot(times, observed[:, state], "o", color=colour, markersize=3)
        axes.plot(times, expected[:, state], color=INK, linewidth=1.2)
    handles = [Line2D([], [], color=INK, marker="o", markersize=3, linestyle=""), Line2D([], [], color=INK)]
    figure.legend(
        handles,
        ["Dots: observed", "Line: expected by the model"],
        loc="outside upper left",
        ncols=2,
        frameon=False,
    )
    return figure


def from_each_state_figure(labels: Sequence[Any], times: FloatArray, tables: FloatArray, unit: str) -> Figure:
    """Draw the (times, from, to) transition probabilities, for each state that can be left."""
    can_leave = np.flatnonzero(tables[-1].diagonal() < 1)[:_MOST_PANELS].tolist() or [0]
    figure, panels = _panels(
        [f"From state {plot_label(labels[state], 30)}" for state in can_leave], f"{unit.capitalize()}s"
    )
    for axes, origin in zip(panels, can_leave, strict=True):
        axes.set_prop_cycle(color=state_colours(len(labels)))
        curves = axes.plot(times, tables[:, origin])
    figure.legend(
        curves, [plot_label(label) for label in labels], loc="outside upper left", ncols=4, frameon=False
    )
    return figure
