"""Draw the results of `outcomes` and `attribution`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lagwise.arrays import FloatArray
from lagwise.display.figures.style import ACCENT, INK, WIDTH, new_figure, plot_label, state_colours, tidy

_MOST_ENDS = 8
_MOST_BARS = 25


def outcomes_figure(
    labels: Sequence[Any], reached: FloatArray, eventually: Any, times: Any = None, unit: str = "step"
) -> Figure:
    """Return a rising curve for each end, under a dotted line at the probability of ending there `eventually`.

    `reached` is (steps from 0, ends): the probability of having ended there by then. In continuous time its rows
    are at the `times`, which are in the given `unit`.
    """
    figure = new_figure(WIDTH, 3.6)
    axes, eventually = figure.subplots(), np.asarray(eventually)
    shown = np.argsort(-eventually, kind="stable")[:_MOST_ENDS]
    places, style = (np.arange(len(reached)), "steps-post") if times is None else (times, "default")
    for end, colour in zip(shown, state_colours(len(shown)), strict=True):
        name = f"{plot_label(labels[end])}: {eventually[end]:.1%} in the end"
        axes.plot(places, reached[:, end], drawstyle=style, color=colour, label=name)
        axes.axhline(eventually[end], color=colour, linewidth=0.8, linestyle=":")
    axes.set(xlim=(0, places[-1]), ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=times is None))
    axes.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9, labelcolor=INK)
    some = f" (the {len(shown)} likeliest of {len(labels)} ends)" if len(shown) < len(labels) else ""
    tidy(axes, f"How it ends, and how soon{some}", f"{unit.capitalize()}s", "Probability of having ended")
    return figure


def attribution_figure(table: pd.DataFrame) -> Figure:
    """Return a bar for each of the largest removal effects in a result of `attribution`."""
    shown = table[table["removal_effect"] > 0].nlargest(_MOST_BARS, "removal_effect")
    figure = new_figure(height=1.3 + 0.28 * len(shown))
    axes, places = figure.subplots(), np.arange(len(shown))
    errors = 2 * shown["removal_effect_se"] if "removal_effect_se" in shown else None
    bars = axes.barh(places, shown["removal_effect"], xerr=errors, color=ACCENT, ecolor=INK)
    axes.bar_label(
        bars, [f"{100 * effect:.3g}%" for effect in shown["removal_effect"]], padding=4, fontsize=9, color=INK
    )
    axes.set_yticks(places, [plot_label(state) for state in shown.index])
    axes.invert_yaxis()
    axes.margins(x=0.12, y=0.02)
    axes.xaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    some = f" ({len(shown)} of {len(table)} states)" if len(shown) < len(table) else ""
    spread = "" if errors is None else ", with two standard errors of simulation"
    tidy(axes, f"Successes lost without each state{some}", f"Removal effect{spread}")
    return figure
