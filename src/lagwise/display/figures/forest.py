"""Draw a forest plot of a `coefficients()` table: a panel for each term, with a row for each move.

The table has a row for each `term` and each move `from` one state `to` another, with its `ratio` and that one's limits.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from lagwise.display.figures.style import ACCENT, CHARACTER_WIDTH, INK, MUTED, new_figure, plot_label, tidy

# As much as one page can show.
_MOST_TERMS, _PER_ROW, _MOST_MOVES = 6, 3, 30
_WIDEST = 100.0  # times beyond the furthest estimate; an interval that reaches further is cut off


def _draw(axes: Any, rows: pd.DataFrame, title: str) -> None:
    """Draw one term's rows, each at its `place`. An interval that leaves out 1 is coloured."""
    ratio, lower, upper = np.clip(rows[["ratio", "ratio_lower", "ratio_upper"]].to_numpy().T, 1e-100, 1e100)
    colours = np.where((lower > 1) | (upper < 1), ACCENT, MUTED)
    axes.axvline(1, color=INK, linewidth=0.8)
    axes.hlines(rows["place"], lower, upper, color=colours)
    faces = np.where(rows["separated"], "white", colours)
    axes.scatter(ratio, rows["place"], s=22, facecolors=faces, edgecolors=colours, zorder=3)
    # The axis always includes 1, the ratio of no effect.
    low = min(max(lower.min(), ratio.min() / _WIDEST), 1)
    high = max(min(upper.max(), ratio.max() * _WIDEST), 1)
    margin = max(high / low, 1.001) ** 0.06
    if high / low > 3:  # over a narrower range, a log scale looks the same and has no round ticks
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1.0, 2.0, 5.0) if high / low < 50 else (1.0,), numticks=6)
        )
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.set_xlim(low / margin, high * margin)
    tidy(axes, plot_label(title, 26))


def forest_figure(table: pd.DataFrame, measure: str) -> Figure:
    """Return the figure, with `measure` under its axes.

    Of a large table it shows the clearest terms and the commonest moves. Besides the usual columns, the table
    needs each move's number of `events`, and `separated`.
    """
    if table.empty:
        figure = new_figure(5.0, 1.0)
        figure.text(0.5, 0.5, "There is no coefficient to draw.", ha="center", va="center", color=INK)
        return figure
    table = table.assign(move=table.groupby(["from", "to"], sort=False).ngroup())
    all_moves, least_p = table.drop_duplicates("move"), table.groupby("term", sort=False)["p_value"].min()
    moves = (
        all_moves.sort_values("events", ascending=False, kind="stable").head(_MOST_MOVES).sort_values("move")
    )
    table = table.merge(pd.DataFrame({"move": moves["move"], "place": np.arange(len(moves))}))
    clearest = least_p[table["term"].unique()].sort_values(kind="stable").index[:_MOST_TERMS]
    terms = [term for term in least_p.index if term in clearest]
    names = [
        f"{plot_label(one, 18)} \u2192 {plot_label(other, 18)}"
        for one, other in moves[["from", "to"]].to_numpy()
    ]

    across, down = min(len(terms), _PER_ROW), math.ceil(len(terms) / _PER_ROW)
    width = max(CHARACTER_WIDTH * max(map(len, names)) + 0.4 + 2.3 * across, 5.6)
    figure = new_figure(width, 0.5 + down * (0.8 + 0.19 * len(moves)))
    new_origin = np.flatnonzero(~moves["from"].duplicated().to_numpy())[1:]
    for number, term in enumerate(terms):
        axes = figure.add_subplot(down, across, number + 1)
        _draw(axes, table[table["term"] == term], term)
        for place in new_origin:
            axes.axhline(place - 0.5, color=MUTED, linewidth=0.4, alpha=0.5)
        axes.set_yticks(range(len(names)), names if number % across == 0 else [""] * len(names))
        axes.set_ylim(len(names) - 0.5, -0.5)

    remarks = []
    if len(moves) < len(all_moves):
        remarks.append(f"The {len(moves)} commonest of {len(all_moves):,} moves.")
    if len(terms) < len(least_p):
        remarks.append(f"The {len(terms)} clearest of {len(least_p):,} terms.")
    if table.loc[table["term"].isin(terms), "separated"].any():
        remarks.append("Hollow: no finite estimate exists.")
    figure.supxlabel(f"{measure}, with 95% intervals\n{' '.join(remarks)}".strip(), color=INK, fontsize=9)
    return figure
