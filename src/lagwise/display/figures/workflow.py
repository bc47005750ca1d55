"""Figures for comparisons, covariate effects, forecasts and the bootstrap."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lagwise.display.figures.stacks import add_legend, commonest, draw_stacks
from lagwise.display.figures.style import (
    ACCENT,
    HIGHLIGHT,
    INK,
    MUTED,
    WIDTH,
    new_figure,
    plot_label,
    tidy,
)
from lagwise.display.text.comparison import clearly_behind

_MOST_BARS = 12


def name_rows(axes: Any, names: list[str]) -> None:
    """Label the rows of a chart, with the first at the top."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)


def flag_colours(flagged: Any) -> list[str]:
    """Return the colour of each mark, with the flagged ones highlighted."""
    return [HIGHLIGHT if flag else ACCENT for flag in flagged]


def comparison_figure(table: pd.DataFrame) -> Figure:
    """Draw each model's gap to the best. The axis is cut where a few poor models would squeeze the rest."""
    scored = table[np.isfinite(table["log_loss"])]
    gap, margin = scored["difference"].to_numpy(), 2 * scored["difference_error"].fillna(0).to_numpy()
    reach = (gap + margin)[gap > 1e-9]  # where the bars of the models behind the best end
    if not gap.max() > 1e-9:  # all models tie, but the axis still needs a width
        reach = np.append(reach, 1e-3)
    edge = 1.08 * min(reach.max(), 6 * np.median(reach))
    figure = new_figure(WIDTH, 1.1 + 0.25 * len(scored))
    axes = figure.subplots()
    axes.axvline(0, color=MUTED, lw=0.8)
    for row, (value, width, behind) in enumerate(zip(gap, margin, clearly_behind(scored), strict=True)):
        if value > edge:
            axes.text(edge, row, f"{value:.3g} \u2192", ha="right", va="center", fontsize=9, color=INK)
        else:
            axes.errorbar(value, row, xerr=width, fmt="o", color=MUTED if behind else ACCENT)
    axes.set_xlim(min((gap - margin).min(), 0) - 0.04 * edge, edge)
    name_rows(axes, [plot_label(name) for name in scored.index])
    tidy(
        axes,
        "Held-out log loss above the best",
        "Bars are two standard errors; grey is clearly behind",
    )
    return figure


def effects_figure(table: pd.DataFrame) -> Figure:
    """Draw the largest effects. With two states, only those on the second: the first's mirror them."""
    outcome = table["series"] + " = " + table["state"].astype(str) if "series" in table else table["state"]
    table = table.assign(outcome=outcome).dropna(subset="effect")
    if outcome.nunique() == 2:
        table = table[table["outcome"] == outcome.iloc[-1]]
    table = table.loc[table["mean_size"].nlargest(_MOST_BARS).index]
    figure = new_figure(WIDTH, 1.2 + 0.36 * len(table))
    axes = figure.subplots()
    sizes = 100 * table["mean_size"]
    axes.barh(range(len(table)), 2 * sizes, left=-sizes, color="#e8ecef", height=0.6)
    axes.barh(range(len(table)), 100 * table["effect"], color=flag_colours(table["effect"] < 0), height=0.6)
    axes.axvline(0, color=MUTED, lw=0.8)
    names = [
        f"{plot_label(row.covariate, 16)}: {plot_label(row.change, 22)}\non {plot_label(row.outcome)}"
        for row in table.itertuples()
    ]
    name_rows(axes, names)
    tidy(axes, "Covariate effects", "Percentage points; grey is the mean size")
    return figure


def forecast_figure(forecast: pd.DataFrame, title: str) -> Figure:
    """Draw a (steps, states) forecast as one stacked bar for each step."""
    probabilities, states, colours = commonest(forecast.to_numpy(), list(forecast.columns))
    figure = new_figure(WIDTH, 2.7)
    axes = figure.subplots()
    draw_stacks(axes, np.arange(1, len(probabilities) + 1), probabilities, colours, thickness=0.85)
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(0.4, len(probabilities) + 0.6), ylim=(0, 1))
    tidy(axes, plot_label(title, 60), "Steps ahead")
    add_legend(figure, states, colours)
    return figure


def lag_shares_figure(shares: pd.Series, refits: str) -> Figure:
    """Draw the share of the bootstrap's refits that chose each lag."""
    figure = new_figure(6.4, 3.0)
    axes = figure.subplots()
    axes.vlines(shares.index, 0, shares, color=ACCENT)
    axes.scatter(shares.index, shares, color=ACCENT, s=22)
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(0, 1.03 * max(shares.index, default=1) + 0.5), ylim=(0, 1.05))
    tidy(axes, f"How often each lag was chosen, in {refits}", "lag")
    return figure
