"""Draw the result of `occupancy`: a curve for each state over time, inside the band of its interval.

A few states share one panel. Many states, or several scenarios, get a panel for each state.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.display.figures.stacks import add_legend
from lagwise.display.figures.style import INK, WIDTH, new_figure, plot_label, state_colours, tidy

_MOST_TOGETHER = 6  # more bands in one panel hide each other
_MOST_PANELS = 16
_FEW_TIMES = 8  # which are marked, as the curve between them is not known
_KINDS = {
    "probability": ("Probability of each state", ["probability", "lower", "upper"]),
    "time_spent": ("Expected time spent in each state", ["time_spent", "time_lower", "time_upper"]),
}


def _draw_band(axes: Any, rows: pd.DataFrame, kind: str, colour: Any) -> None:
    """Draw the rows of one state in one scenario."""
    rows = rows.sort_values("time")
    times, (middle, lower, upper) = rows["time"].to_numpy(), rows[_KINDS[kind][1]].to_numpy().T
    axes.plot(times, middle, color=colour, marker="o" if len(times) <= _FEW_TIMES else "", markersize=4)
    if len(times) == 1:
        axes.vlines(times, lower, upper, color=colour)
    else:
        axes.fill_between(times, lower, upper, color=colour, alpha=0.2, linewidth=0)


def _finish(axes: Any, times: pd.Series, kind: str, title: str = "") -> None:
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=times.dtype.kind in "iu"))
    if kind == "probability":
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    tidy(axes, title)


def _states_together(table: pd.DataFrame, states: list[Any], kind: str) -> Figure:
    figure, colours = new_figure(WIDTH, 3.4), state_colours(len(states))
    axes = figure.subplots()
    for state, colour in zip(states, colours, strict=True):
        _draw_band(axes, table[table["state"] == state], kind, colour)
    _finish(axes, table["time"], kind)
    return figure


def _states_apart(table: pd.DataFrame, states: list[Any], scenarios: list[Any], kind: str) -> Figure:
    n_columns = min(len(states), 3 if len(states) in (3, 5, 6, 9) else 4)
    n_rows = math.ceil(len(states) / n_columns)
    figure = new_figure(max(WIDTH, 2.5 * n_columns), 2.0 * n_rows + 0.8)
    for place, state in enumerate(states, 1):
        axes, own = figure.add_subplot(n_rows, n_columns, place), table[table["state"] == state]
        for scenario, colour in zip(scenarios, state_colours(len(scenarios)), strict=True):
            _draw_band(axes, own[own["scenario"] == scenario], kind, colour)
        _finish(axes, table["time"], kind, plot_label(state))
    return figure


def occupancy_figure(result: pd.DataFrame, kind: str) -> Figure:
    """Return the figure of the column `kind`, "probability" or "time_spent", and its limits."""
    table, (title, columns), axis = result.reset_index(), _KINDS[kind], "Time ahead"
    if "scenario" not in table:
        table["scenario"] = ""
    if table["time"].dtype.kind == "m":  # durations
        table["time"], axis = table["time"] / pd.Timedelta(days=1), "Days ahead"
    sizes, scenarios = table.groupby("state", sort=False)[kind].mean(), table["scenario"].unique().tolist()
    states = sizes.index[np.sort(np.argsort(-sizes.to_numpy(), kind="stable")[:_MOST_PANELS])].tolist()
    is_together = len(scenarios) == 1 and len(states) <= _MOST_TOGETHER
    figure = (
        _states_together(table, states, kind)
        if is_together
        else _states_apart(table, states, scenarios, kind)
    )

    _, lower, upper = columns
    if (table[lower] < table[upper]).any():
        title += (
            f", with {100 * result.attrs['level']:g}% intervals"
            if "level" in result.attrs
            else ", with intervals"
        )
    if len(states) < len(sizes):
        title += f" (the {len(states)} likeliest of {len(sizes):,})"
    figure.suptitle(title, x=0.01, ha="left", fontsize=11, color=INK)
    for axes in figure.axes[-figure.axes[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
        axes.set_xlabel(axis, color=INK)
    names = states if is_together else scenarios
    if is_together or len(scenarios) > 1:
        add_legend(figure, names, state_colours(len(names)))
    return figure
