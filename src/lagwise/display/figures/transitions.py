"""Draw the transition probabilities of a full or sparse chain as a shaded table, and its comparison of orders."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.display.figures.style import (
    ACCENT,
    CHARACTER_WIDTH,
    HIGHLIGHT,
    MUTED,
    new_figure,
    plot_label,
    tidy,
    write_cells,
)
from lagwise.display.figures.transition_grid import LONGEST_LINE, TransitionPicture


def _draw_table(
    axes: Any, picture: TransitionPicture, pasts: list[str], states: list[str], slanted: bool
) -> None:
    """Draw the table, with the rows behind each past on its right."""
    if pasts:
        axes.imshow(
            picture.probabilities, cmap="Blues", vmin=0, vmax=picture.probabilities.max() or 1, aspect="auto"
        )
    write_cells(axes, picture.probabilities, 0.6 * picture.probabilities.max(initial=0))
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(range(len(states)), states, **slant)
    axes.set_yticks(range(len(pasts)), pasts)
    past_title, state_title = picture.past_title, "Next state"
    if picture.n_pasts > len(pasts):
        past_title += f" ({len(pasts)} of {picture.n_pasts:,})"
    if picture.n_states > len(states):
        state_title += f" ({len(states)} of {picture.n_states:,})"
    tidy(axes, "Probability of the next state", state_title, past_title)
    if picture.rows is not None:
        side = axes.secondary_yaxis("right")
        side.set_yticks(range(len(pasts)), [f"{rows:,.0f}" for rows in picture.rows])
        side.set_ylabel("Rows", color=MUTED)
        side.tick_params(length=0, labelsize=8, labelcolor=MUTED)
        side.spines[:].set_visible(False)


def _draw_orders(axes: Any, orders: pd.DataFrame, chosen: int) -> None:
    """Draw the leave-one-out figure of each order, and mark the `chosen` one."""
    loss, measure = orders["left_out_loss"].to_numpy(), "Leave-one-out log loss"
    if "left_out_gain" in orders:  # the loss would show what starts and holes tell, which decides nothing
        loss = orders["left_out_gain"].fillna(0).cumsum().to_numpy()
        measure = "Leave-one-out gain over order 0"
    axes.plot(orders.index, loss, "o-", color=ACCENT)
    axes.plot(chosen, loss[chosen], "o", color=HIGHLIGHT, markersize=9, label="chosen")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9)
    tidy(axes, "Orders compared", "Order", measure)


def draw_transitions(
    picture: TransitionPicture, orders: pd.DataFrame | None = None, chosen: int = 0
) -> Figure:
    """Return the table and, beside it, the comparison of `orders` if there was one."""
    pasts = [plot_label(past, LONGEST_LINE + 8) for past in picture.pasts]
    states = [plot_label(state) for state in picture.states]
    table_width = max(2.6, 0.42 * len(states))
    longest = CHARACTER_WIDTH * max(map(len, states))
    slanted = longest > table_width / len(states)
    width = table_width + CHARACTER_WIDTH * max(map(len, pasts), default=0) + 1.3
    height = max(2.8, 0.25 * len(pasts) + 1.1)
    if slanted:
        height += 0.65 * longest
    figure = new_figure(width if orders is None else width + 3.4, height)
    if orders is None:
        _draw_table(figure.subplots(), picture, pasts, states, slanted)
        return figure
    left, right = figure.subplots(1, 2, width_ratios=[table_width, 2.6])
    _draw_table(left, picture, pasts, states, slanted)
    _draw_orders(right, orders, chosen)
    if height > 4:
        right.set_box_aspect(1)
        right.set_anchor("N")
    return figure
