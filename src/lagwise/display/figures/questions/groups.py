"""Draw the result of `compare_groups`: each group's probability of the transitions that differ most."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lagwise.display.figures.stacks import add_legend
from lagwise.display.figures.style import WIDTH, new_figure, plot_label, state_colours, tidy


def groups_figure(transitions: list[pd.DataFrame], differs: list[bool], groups: list[Any], by: str) -> Figure:
    """Return a dot and an interval for each group and transition.

    Each of `transitions` is a table for one past and next state, with a row per group. `differs` marks the
    discoveries.
    """
    figure = new_figure(WIDTH, max(2.4, 1.3 + len(transitions) * min(0.6, 0.2 + 0.06 * len(groups))))
    axes, places = figure.subplots(), np.arange(len(transitions))
    shifts = np.linspace(-0.3, 0.3, len(groups) + 2)[1:-1]
    for number, colour in enumerate(state_colours(len(groups))):
        shares = np.array([table["probability"].iloc[number] for table in transitions])
        reach = 2 * np.array([table["standard_error"].iloc[number] for table in transitions])
        axes.hlines(
            places + shifts[number], np.maximum(shares - reach, 0), np.minimum(shares + reach, 1), colour
        )
        axes.plot(shares, places + shifts[number], "o", color=colour, markersize=5)
    names = [
        f"{plot_label(table['past'].iloc[0], 40)} \u2192 {plot_label(table['next'].iloc[0])}{' *' if marked else ''}"
        for table, marked in zip(transitions, differs, strict=True)
    ]
    axes.set_yticks(places, names)
    axes.set_ylim(max(len(transitions), 1) - 0.5, -0.5)
    title = "The widest gap after each past" if transitions else "No past was tested"
    if any(differs):
        title += " (* differs)"
    tidy(axes, title, "Probability, with two standard errors")
    figure.set_figwidth(max(WIDTH, 4 + 0.07 * max(map(len, names), default=0)))
    add_legend(figure, [f"{plot_label(by, 10)}: {group}" for group in groups], state_colours(len(groups)))
    return figure
