"""Draw a backtest: the log loss by horizon beside its baseline, and the gain over that."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.display.figures.style import ACCENT, HIGHLIGHT, MUTED, WIDTH, new_figure, tidy
from lagwise.display.text.comparison import CLEAR_GAP


def backtest_figure(table: pd.DataFrame, baseline: str, useful_horizon: int) -> Figure:
    """`table` is that of a `Backtest`. The horizons up to `useful_horizon` are marked as clear gains."""
    figure = new_figure(WIDTH, 4.8)
    above, below = figure.subplots(2, 1, sharex=True)
    steps, gain, margin = table.index, table["gain"], CLEAR_GAP * table["gain_error"]
    above.plot(steps, table["log_loss"], ".-", color=ACCENT, label="the model")
    above.plot(steps, table["baseline"], ".--", color=MUTED, label=baseline)
    above.legend(frameon=False, fontsize=9)
    tidy(above, "Log loss of the forecasts")
    below.axhline(0, color=MUTED, linewidth=0.8)
    below.fill_between(steps, gain - margin, gain + margin, color=ACCENT, alpha=0.2, linewidth=0)
    below.plot(steps, gain, ".-", color=ACCENT)
    if useful_horizon > 0:
        below.plot(
            steps[:useful_horizon],
            gain.iloc[:useful_horizon],
            "o",
            color=HIGHLIGHT,
            markersize=4,
            label="clear",
        )
        below.legend(frameon=False, fontsize=9)
    below.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    tidy(below, "Gain, with two standard errors", "Steps ahead")
    return figure
