"""Draw the result of `change_points`: the series with its changes, above the probability of a change."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.time.clock import Clock
from lagwise.display.figures.stacks import add_legend
from lagwise.display.figures.style import HIGHLIGHT, INK, WIDTH, new_figure, state_colours, tidy

_MOST_STATES = 12


def _block_starts(n_rows: int, count: int) -> IntArray:
    """Return the first row of each of up to `count` equal blocks."""
    return np.unique(np.linspace(0, n_rows, count + 1).astype(np.int64)[:-1])


def changes_figure(
    codes: CodeArray,
    labels: Sequence[object],
    clock: Clock | None,
    points: IntArray,
    probabilities: FloatArray,
) -> Figure:
    """Return the shares of the states over time, cut at the rows `points`, above the `probabilities` of a change."""
    times: Any = np.arange(len(codes)) if clock is None else clock.values
    if clock is not None and clock.is_dates:
        times = (times * 86_400_000).astype("datetime64[ms]")  # dates are days since 1970
    figure = new_figure(WIDTH, 3.9)
    upper, lower = figure.subplots(2, 1, sharex=True, height_ratios=[2, 1])

    starts = np.union1d(_block_starts(len(codes), min(100, len(codes) // 25 + 1)), points)
    edges = times[np.append(starts, len(codes) - 1)]
    seen = np.add.reduceat((codes >= 0).astype(float), starts)  # the rows of each block that are no holes
    shown = np.sort(np.argsort(-np.bincount(codes[codes >= 0], minlength=len(labels)))[:_MOST_STATES])
    colours, below = state_colours(len(labels)), np.zeros(len(starts))
    for state in shown:
        above = below + np.add.reduceat((codes == state).astype(float), starts) / np.maximum(seen, 1)
        upper.stairs(above, edges, baseline=below, fill=True, color=colours[state])
        below = above
    upper.vlines(times[points], 0, 1, INK, linewidth=2)
    upper.margins(0)
    add_legend(figure, [labels[state] for state in shown], [colours[state] for state in shown])
    tidy(
        upper,
        "States over time, and changes" if len(points) else "States over time: no change found",
        y="Share",
    )

    starts = _block_starts(len(codes), 200)
    masses = np.minimum(np.add.reduceat(probabilities, starts), 1)
    lower.stairs(masses, times[np.append(starts, len(codes) - 1)], fill=True, color=HIGHLIGHT)
    lower.set_ylim(0, 1)
    within = "at each row" if len(starts) == len(codes) else f"per {len(codes) / len(starts):,.0f} rows"
    tidy(lower, f"Probability of a change, {within}", "Row" if clock is None else "Time")
    if clock is not None and clock.is_dates:
        lower.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        lower.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return figure
