"""The figure of the model checks. What a check flags is highlighted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lagwise.display.figures.style import MUTED, PANEL_WIDTH, new_figure, plot_label, tidy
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
    strongest = strongest[strongest["df"] > 0]
    heights = -np.log10(strongest["p_value"].clip(lower=1e-30))
    axes.bar(strongest["lag"], heights, color=flag_colours(strongest["flagged"]), width=0.7)
    axes.axhline(-np.log10(checks.threshold(table)), color=MUTED, lw=0.8, ls="--")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_xlim(0.3, strongest["lag"].max() + 0.7)
    tidy(axes, "Dependence left on the past", "lag; a bar above the line fails", "evidence (-log10 p)")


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


def _keys(runs: pd.DataFrame) -> list[str]:
    return [key for key in ("series", "state") if key in runs]


def _draw_endings(axes: Any, runs: pd.DataFrame, shown: pd.Series, endings: pd.DataFrame) -> None:
    """For the state whose runs fit worst, of those that may be `shown`."""
    worst, keys = runs[shown].sort_values("p_value").index[0], _keys(runs)
    table = endings[(endings[keys] == runs.loc[worst, keys]).all(axis=1)]
    places = np.arange(len(table))
    axes.plot(places, table["predicted"], color=MUTED, marker="_", ms=11)
    axes.scatter(places, table["observed"], c=flag_colours([checks.wrong_runs(runs)[worst]]), s=22, zorder=3)
    axes.set_xticks(places, [*map(str, table["shortest"].iloc[:-1]), f"{table['shortest'].iloc[-1]}+"])
    axes.yaxis.set_major_formatter(
        PercentFormatter(1, decimals=None if table["predicted"].max() < 0.1 else 0)
    )
    top = max(table[["predicted", "observed"]].to_numpy().max(), 1e-3)
    axes.set_ylim(-0.05 * top, 1.08 * top)
    name = plot_label(": ".join(map(str, runs.loc[worst, keys])), 16)
    tidy(axes, f"When runs of {name} end", "length so far; the line is predicted")


def _draw_others(axes: Any, table: pd.DataFrame) -> None:
    strongest = table.assign(flagged=checks.dependent(table)).dropna(subset="p_value").sort_values("p_value")
    strongest = strongest.drop_duplicates("source").head(_MOST_LINES)
    heights = -np.log10(strongest["p_value"].clip(lower=1e-30))
    axes.barh(range(len(strongest)), heights, color=flag_colours(strongest["flagged"]), height=0.6)
    axes.axvline(-np.log10(checks.threshold(table)), color=MUTED, lw=0.8, ls="--")
    name_rows(axes, [plot_label(name) for name in strongest["source"]])
    tidy(axes, "Dependence left on other columns", "evidence (-log10 p), at the strongest lag")


def _panels(
    calibration: pd.DataFrame, dependence: pd.DataFrame, others: pd.DataFrame, runs: pd.DataFrame,
    endings: pd.DataFrame,
) -> list[Callable[[Any], None]]:  # fmt: skip
    panels = [partial(_draw_calibration, table=calibration)]
    if (dependence["df"] > 0).any():
        panels.append(partial(_draw_dependence, table=dependence))
    if len(runs) and runs["simulated_mean"].notna().any():
        panels.append(partial(_draw_runs, table=runs))
    if len(runs):
        # A state whose runs all have one length would be a single point.
        varied = pd.MultiIndex.from_frame(endings.loc[endings.duplicated(_keys(runs)), _keys(runs)])
        shown = pd.MultiIndex.from_frame(runs[_keys(runs)]).isin(varied) | checks.wrong_runs(runs)
        panels += [partial(_draw_endings, runs=runs, shown=shown, endings=endings)] * bool(shown.any())
    if len(others) and (others["df"] > 0).any():
        panels.append(partial(_draw_others, table=others))
    return list(panels)


def checks_figure(*tables: pd.DataFrame) -> Figure:
    """From the tables of `_panels`."""
    panels = _panels(*tables)
    n_lines, n_columns = -(-len(panels) // 2), min(len(panels), 2)
    figure = new_figure(n_columns * PANEL_WIDTH, 2.6 * n_lines)
    for place, draw in enumerate(panels, 1):
        draw(figure.add_subplot(n_lines, n_columns, place))
    return figure


def checks_figures(*tables: pd.DataFrame) -> list[Figure]:
    """A figure for each panel, so that a page can put them one under another."""
    figures = []
    for draw in _panels(*tables):
        figures.append(new_figure(PANEL_WIDTH, 2.5))
        draw(figures[-1].subplots())
    return figures
