"""Draw the tables of `check`, one panel per check, for `Checks.plot` and the report. What fails is highlighted."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lagwise.display.figures.style import MUTED, PANEL_WIDTH, new_figure, plot_label, tidy
from lagwise.display.figures.workflow import flag_colours, name_rows
from lagwise.display.text.checks import ALL_ROWS, SEQUENCE, CheckTables, is_flagged, threshold

_MOST_ROWS = 8  # that one panel can label


def _evidence(p_values: Any) -> Any:
    """Return -log10 of the p-values, capped so that one overwhelming test does not flatten the others."""
    return -np.log10(np.maximum(p_values, 1e-30))


def _strongest(table: pd.DataFrame, key: str) -> pd.DataFrame:
    """Return the test with the smallest p-value for each value of `key`, with a column `flagged`."""
    tested = table.assign(flagged=is_flagged(table)).dropna(subset="p_value")
    return tested.sort_values(["flagged", "p_value"], ascending=[False, True]).drop_duplicates(key)


def _draw_calibration(axes: Any, table: pd.DataFrame) -> None:
    axes.plot([0, 1], [0, 1], color=MUTED, lw=0.8)
    axes.errorbar(table["predicted"], table["observed"], yerr=2 * table["std_error"], fmt="none", color=MUTED)
    axes.scatter(table["predicted"], table["observed"], c=flag_colours(is_flagged(table)), s=22, zorder=3)
    axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    tidy(axes, "Calibration", "predicted", "observed")


def _draw_lags(axes: Any, table: pd.DataFrame) -> None:
    shown = _strongest(table, "lag")
    axes.bar(shown["lag"], _evidence(shown["p_value"]), color=flag_colours(shown["flagged"]), width=0.7)
    axes.axhline(_evidence(threshold(table)), color=MUTED, lw=0.8, ls="--")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_xlim(0.3, shown["lag"].max() + 0.7)
    tidy(axes, "Dependence left on the past", "lag; a bar above the line fails", "evidence (-log10 p)")


def _draw_named_tests(axes: Any, table: pd.DataFrame, names: Any, title: str) -> None:
    """Draw a bar for each of the `names`, of which there is one per row of the table, at its strongest test."""
    shown = _strongest(table.assign(name=names), "name").head(_MOST_ROWS)
    axes.barh(
        range(len(shown)), _evidence(shown["p_value"]), color=flag_colours(shown["flagged"]), height=0.6
    )
    axes.axvline(_evidence(threshold(table)), color=MUTED, lw=0.8, ls="--")
    name_rows(axes, [plot_label(name) for name in shown["name"]])
    tidy(axes, title, "evidence (-log10 p)")


def _subgroup_names(table: pd.DataFrame) -> list[str]:
    """Return a name for each row of `seasons` or `shares`, such as "year, station: north"."""
    names = []
    for row in table.to_dict("records"):
        special = {ALL_ROWS: "all rows", SEQUENCE: f"sequence {row['level']}"}
        name = special.get(row["by"], f"{row['by']}: {row['level']}")
        names.append(f"{row['season']}, {name}" if "season" in row else name)
    return names


def _draw_runs(axes: Any, table: pd.DataFrame) -> None:
    table = table.assign(flagged=is_flagged(table)).nlargest(_MOST_ROWS, "runs").sort_index()
    rows = np.arange(len(table))
    axes.errorbar(table["simulated_mean"], rows, xerr=2 * table["std_error"], fmt="|", ms=11, color=MUTED)
    axes.scatter(table["observed_mean"], rows, c=flag_colours(table["flagged"]), s=22, zorder=3)
    names = table["series"] + ": " + table["state"].astype(str) if "series" in table else table["state"]
    name_rows(axes, [plot_label(name) for name in names])
    tidy(axes, "Mean run length", "steps; the bar is simulated")


def _draw_endings(axes: Any, endings: pd.DataFrame, name: str, flagged: bool) -> None:
    """Draw how often the runs of one state ended, by their length so far."""
    places, shortest = np.arange(len(endings)), endings["shortest"]
    axes.plot(places, endings["predicted"], color=MUTED, marker="_", ms=11)
    axes.scatter(places, endings["observed"], c=flag_colours([flagged]), s=22, zorder=3)
    axes.set_xticks(places, [*map(str, shortest.iloc[:-1]), f"{shortest.iloc[-1]}+"])
    axes.yaxis.set_major_formatter(
        PercentFormatter(1, decimals=None if endings["predicted"].max() < 0.1 else 0)
    )
    top = max(endings[["predicted", "observed"]].to_numpy().max(), 1e-3)
    axes.set_ylim(-0.05 * top, 1.08 * top)
    tidy(axes, f"When runs of {plot_label(name, 16)} end", "length so far; the line is predicted")


def _endings_panel(runs: pd.DataFrame, endings: pd.DataFrame) -> Callable[[Any], None] | None:
    """Choose the state whose runs fit worst. One that passes, and has a single bin of lengths, shows nothing."""
    keys, flagged = [key for key in ("series", "state") if key in runs], is_flagged(runs)
    for index, state in runs.sort_values("p_value")[keys].iterrows():
        own = endings[(endings[keys] == state).all(axis=1)]
        if len(own) > 1 or flagged[index]:
            return partial(
                _draw_endings, endings=own, name=": ".join(map(str, state)), flagged=flagged[index]
            )
    return None


def _panels(tables: CheckTables) -> list[Callable[[Any], None]]:
    """Return a function that draws on given axes, for each check that has something to show."""

    def has_tests(table: pd.DataFrame) -> bool:
        return len(table) > 0 and bool(table["p_value"].notna().any())

    panels: list[Callable[[Any], None]] = [partial(_draw_calibration, table=tables.calibration)]
    if has_tests(tables.residual_dependence):
        panels.append(partial(_draw_lags, table=tables.residual_dependence))
    if tables.run_lengths["simulated_mean"].notna().any():
        panels.append(partial(_draw_runs, table=tables.run_lengths))
    if has_tests(markov := tables.markov):
        panels.append(
            partial(_draw_named_tests, table=markov, names=markov["source"], title="The Markov assumption")
        )
    elif endings := _endings_panel(tables.run_lengths, tables.run_endings):
        panels.append(endings)
    if has_tests(others := tables.other_dependence):
        panels.append(partial(_draw_named_tests, table=others, names=others["source"], title="Other columns"))
    for title, table in (("Seasons", tables.seasons), ("Shares of the states", tables.shares)):
        if has_tests(table):
            panels.append(partial(_draw_named_tests, table=table, names=_subgroup_names(table), title=title))
    return panels


def checks_figure(tables: CheckTables) -> Figure:
    """Return all the panels in one figure, two abreast."""
    panels = _panels(tables)
    n_rows, n_columns = math.ceil(len(panels) / 2), min(len(panels), 2)
    figure = new_figure(n_columns * PANEL_WIDTH, 2.6 * n_rows)
    for place, draw in enumerate(panels, 1):
        draw(figure.add_subplot(n_rows, n_columns, place))
    return figure


def checks_figures(tables: CheckTables) -> list[Figure]:
    """Return a figure for each panel, so that a narrow page can put them one under another."""
    figures = []
    for draw in _panels(tables):
        figures.append(new_figure(PANEL_WIDTH, 2.5))
        draw(figures[-1].subplots())
    return figures
