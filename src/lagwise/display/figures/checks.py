"""The figure of the model checks. What a check flags is highlighted."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lagwise.display.figures.style import MUTED, new_figure, plot_label, tidy
from lagwise.display.figures.workflow import flag_colours, name_rows
from lagwise.display.text import checks

_MOST_LINES = 8


def _draw_calibration(axes: Any, table: pd.DataFrame) -> None:
    axes.plot([0, 1], [0, 1], color=MUTED, lw=0.8)
    axes.errorbar(table["predicted"], table["observed"], yerr=2 * table["std_error"], fmt="none", color=MUTED)
    axes.scatter(
        table["predicted"], table["observed"], c=flag_colours(checks.miscalibrated(table)), s=22, zorder=3
    )
    axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    tidy(axes, "Calibration", "predicted", "observed")


def _draw_dependence(axes: Any, table: pd.DataFrame) -> None:
    strongest = table.assign(flagged=checks.dependent(table)).sort_values("p_value").drop_duplicates("lag")
    heights = -np.log10(strongest["p_value"].clip(lower=1e-30))
    axes.bar(strongest["lag"], heights, color=flag_colours(strongest["flagged"]), width=0.7)
    axes.axhline(-np.log10(checks.threshold(table)), color=MUTED, lw=0.8, ls="--")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_xlim(0.3, table["lag"].max() + 0.7)
    tidy(axes, "Dependence left", "lag", "-log10 p")


def _draw_runs(axes: Any, table: pd.DataFrame) -> None:
    table = (
        table.assign(flagged=checks.wrong_runs(table))
        .sort_values("runs", ascending=False)
        .head(_MOST_LINES)
        .sort_index()
    )
    rows = np.arange(len(table))
    axes.errorbar(table["simulated_mean"], rows, xerr=2 * table["std_error"], fmt="|", ms=11, color=MUTED)
    axes.scatter(table["observed_mean"], rows, c=flag_colours(table["flagged"]), s=22, zorder=3)
    names = table["series"] + ": " + table["state"].astype(str) if "series" in table else table["state"]
    name_rows(axes, [plot_label(name) for name in names])
    tidy(axes, "Mean run length", "steps; the bar is simulated")


def _draw_endings(axes: Any, runs: pd.DataFrame, endings: pd.DataFrame) -> None:
    """For the state whose runs fit worst."""
    worst = runs.sort_values("p_value").index[0]
    keys = [key for key in ("series", "state") if key in runs]
    table = endings[(endings[keys] == runs.loc[worst, keys]).all(axis=1)]
    places = np.arange(len(table))
    axes.plot(places, table["predicted"], color=MUTED, marker="_", ms=11)
    axes.scatter(places, table["observed"], c=flag_colours([checks.wrong_runs(runs)[worst]]), s=22, zorder=3)
    axes.set_xticks(places, [*map(str, table["shortest"].iloc[:-1]), f"{table['shortest'].iloc[-1]}+"])
    axes.yaxis.set_major_formatter(
        PercentFormatter(1, decimals=None if table["predicted"].max() < 0.1 else 0)
    )
    axes.set_ylim(bottom=-0.04 * axes.get_ylim()[1])
    name = plot_label(": ".join(map(str, runs.loc[worst, keys])), 14)
    tidy(axes, f"When runs of {name} end", "length so far; the line is predicted")


def _draw_others(axes: Any, table: pd.DataFrame) -> None:
    strongest = table.assign(flagged=checks.dependent(table)).dropna(subset="p_value").sort_values("p_value")
    strongest = strongest.drop_duplicates("source").head(_MOST_LINES)
    heights = -np.log10(strongest["p_value"].clip(lower=1e-30))
    axes.barh(range(len(strongest)), heights, color=flag_colours(strongest["flagged"]), height=0.6)
    axes.axvline(-np.log10(checks.threshold(table)), color=MUTED, lw=0.8, ls="--")
    name_rows(axes, [plot_label(name) for name in strongest["source"]])
    tidy(axes, "Dependence left on covariates and other series", "-log10 p, at the strongest lag")


def checks_figure(
    calibration: pd.DataFrame, dependence: pd.DataFrame, others: pd.DataFrame, runs: pd.DataFrame,
    endings: pd.DataFrame,
) -> Figure:  # fmt: skip
    n_others = others.loc[others["df"] > 0, "source"].nunique() if len(others) else 0
    heights = [2.7] + [2.4] * bool(len(runs)) + [1.0 + 0.22 * min(n_others, _MOST_LINES)] * bool(n_others)
    figure = new_figure(6.4, sum(heights))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    bands = [figure.add_subfigure(grid[place]) for place in range(len(heights))]
    left, right = bands[0].subplots(1, 2)
    _draw_calibration(left, calibration)
    _draw_dependence(right, dependence)
    if len(runs):
        left, right = bands[1].subplots(1, 2)
        _draw_runs(left, runs)
        _draw_endings(right, runs, endings)
    if n_others:
        _draw_others(bands[-1].subplots(), others)
    return figure
