"""Draw next-state laws as a shaded table, and the comparison of orders."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.display.figures.style import ACCENT, HIGHLIGHT, INK, MUTED, new_figure, plot_label, tidy
from lagwise.display.figures.transition_grid import LONGEST_LINE, LawPicture

_CHARACTER = 0.075  # inches


def _draw_table(axes: Any, picture: LawPicture, lines: list[str], states: list[str], slanted: bool) -> None:
    if lines:
        axes.imshow(picture.laws, cmap="Blues", vmin=0, vmax=picture.laws.max() or 1, aspect="auto")
    for line, column in np.argwhere(picture.laws >= 0.005):
        share = picture.laws[line, column]
        colour = "white" if share > 0.6 * picture.laws.max() else INK
        axes.text(column, line, f"{share:.2f}", ha="center", va="center", fontsize=8, color=colour)
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(range(len(states)), states, **slant)
    axes.set_yticks(range(len(lines)), lines)
    line_title, state_title = picture.line_title, "Next state"
    if picture.n_lines > len(lines):
        line_title += f" ({len(lines)} of {picture.n_lines:,})"
    if picture.n_states > len(states):
        state_title += f" ({len(states)} of {picture.n_states:,})"
    tidy(axes, "Probability of the next state", state_title, line_title)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    if picture.rows is not None:
        side = axes.secondary_yaxis("right")
        side.set_yticks(range(len(lines)), [f"{rows:,.0f}" for rows in picture.rows])
        side.set_ylabel("Rows", color=MUTED)
        side.tick_params(length=0, labelsize=8, labelcolor=MUTED)
        side.spines[:].set_visible(False)


def _draw_orders(axes: Any, orders: pd.DataFrame, chosen: int) -> None:
    loss, measure = orders["left_out_loss"].to_numpy(), "Leave-one-out log loss"
    if "left_out_gain" in orders:  # the loss would show what starts and holes tell, which decides nothing
        loss, measure = (
            orders["left_out_gain"].fillna(0).cumsum().to_numpy(),
            "Leave-one-out gain over order 0",
        )
    axes.plot(orders.index, loss, "o-", color=ACCENT)
    axes.plot(chosen, loss[chosen], "o", color=HIGHLIGHT, markersize=9, label="chosen")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9)
    tidy(axes, "Orders compared", "Order", measure)


def draw_laws(picture: LawPicture, orders: pd.DataFrame | None = None, chosen: int = 0) -> Figure:
    lines = [plot_label(line, LONGEST_LINE + 8) for line in picture.lines]
    states = [plot_label(state) for state in picture.states]
    table_width = max(2.6, 0.42 * len(states))
    longest = _CHARACTER * max(map(len, states))
    slanted = longest > table_width / len(states)
    width = table_width + _CHARACTER * max(map(len, lines), default=0) + 1.3
    height = max(2.8, 0.25 * len(lines) + 1.1) + 0.65 * longest * slanted
    figure = new_figure(width + 3.4 * (orders is not None), height)
    if orders is None:
        _draw_table(figure.subplots(), picture, lines, states, slanted)
        return figure
    left, right = figure.subplots(1, 2, width_ratios=[table_width, 2.6])
    _draw_table(left, picture, lines, states, slanted)
    _draw_orders(right, orders, chosen)
    if height > 4:
        right.set_box_aspect(1)
        right.set_anchor("N")
    return figure
