"""Draw what each source does to the next state, and what each gains on held-out rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lagwise.display.figures.curve_record import Curves
from lagwise.display.figures.style import ACCENT, INK, MUTED, new_figure, plot_label, state_colours, tidy

_MOST_BARS = 14
_CYCLES = ("year", "week")


def _draw_panel(axes: Any, panel: Curves, labels: Sequence[Any]) -> None:
    below = np.zeros(len(panel.x))
    for line, label, colour in zip(panel.y.T, labels, state_colours(len(labels)), strict=True):
        if panel.ticks and panel.title not in _CYCLES:
            axes.bar(panel.x, line, 0.7, bottom=below, color=colour, label=plot_label(label))
            below += line
        else:
            axes.plot(panel.x, line, color=colour, marker="." * (len(line) < 25), label=plot_label(label))
    if panel.ticks:
        ticks = [plot_label(tick, 14) for tick in panel.ticks]
        crowded = sum(map(len, ticks)) > 36
        axes.set_xticks(panel.x, ticks, rotation=60 * crowded, ha="right" if crowded else "center")
    elif (np.asarray(panel.x) % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    tidy(
        axes,
        plot_label(panel.title, 36),
        plot_label(panel.x_label, 40),
        panel.y_label,
    )
    axes.yaxis.label.set_fontsize(8)
    axes.xaxis.label.set_fontsize(9)


def draw_curves(panels: Sequence[Curves], labels: Sequence[Any]) -> Figure:
    n_columns = min(len(panels), 2)
    n_lines = math.ceil(len(panels) / n_columns)
    figure = new_figure(max(3.9 * n_columns, 6), 3.1 * n_lines + 0.6)
    for place, panel in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(n_lines, n_columns, place), panel, labels)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        *handles,
        frameon=False,
        fontsize=9,
        loc="outside lower center",
        ncols=len(labels) if len(labels) < 7 and n_columns > 1 else min(len(labels), 4),
    )
    return figure


def draw_gains(table: pd.DataFrame) -> Figure:
    """From the table of `explain`."""
    visible = table["found"] | (table["gain"] > 0.002 * table["gain"].max())
    shown = (table[visible] if visible.any() else table).iloc[:_MOST_BARS]
    figure = new_figure(7, 0.36 * len(shown) + 1.3)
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
    axes.margins(x=0.15)
    tidy(
        axes,
        "What decides the next state",
        "Held-out gain in log loss given the others, with two standard errors",
    )
    return figure
