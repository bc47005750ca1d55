"""Draw the data themselves: states over time, and for a panel its sequences and the shares by step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lagwise.arrays import FloatArray, IntArray
from lagwise.display.figures.stacks import add_legend
from lagwise.display.figures.style import PANEL_WIDTH, WIDTH, new_figure, plot_label, state_colours, tidy


def _draw_codes(axes: Any, codes: IntArray, n_states: int, **options: Any) -> None:
    """-1 is left white."""
    colours = np.vstack([to_rgba_array(state_colours(n_states)), np.ones(4)])
    axes.imshow(colours[codes], aspect="auto", interpolation="nearest", **options)


def _draw_shares(axes: Any, edges: Any, shares: FloatArray) -> None:
    """`shares` is (intervals, states), and each interval runs from one edge to the next."""
    axes.stackplot(
        edges,
        np.vstack([shares, shares[-1]]).T,
        colors=state_colours(shares.shape[1]),
        step="post",
        linewidth=0,
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1))


def series_figure(
    name: str, labels: Sequence[Any], latest: IntArray, edges: Any, shares: FloatArray, unit: str
) -> Figure:
    figure = new_figure(WIDTH, 3.6)
    above, below = figure.subplots(2, 1, height_ratios=[3.2, 1])
    _draw_shares(above, edges, shares)
    if not unit:
        above.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        above.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    tidy(above, f"{plot_label(name)}: shares over time", unit)
    _draw_codes(below, latest[None], len(labels), extent=(-len(latest), 0, 0, 1))
    below.set_yticks([])
    tidy(below, f"The last {len(latest):,} steps")
    add_legend(figure, labels, state_colours(len(labels)))
    return figure


def panel_figures(
    labels: Sequence[Any], codes: IntArray, n_sequences: int, shares: FloatArray
) -> list[Figure]:
    """`codes` is (sequences shown, steps), and `shares` is (steps, states) among all sequences."""
    figures = [new_figure(PANEL_WIDTH, 3.3) for _ in range(2)]
    left, right = (figure.subplots() for figure in figures)
    _draw_codes(left, codes, len(labels), extent=(0.5, codes.shape[1] + 0.5, len(codes), 0))
    left.set_yticks([])
    shown = f"{len(codes):,} of {n_sequences:,}" if len(codes) < n_sequences else f"All {n_sequences:,}"
    tidy(left, f"{shown} sequences, one a line", "Step")
    _draw_shares(right, np.arange(len(shares) + 1) + 0.5, shares)
    blank = "; white has stopped or is missing" * bool((shares.sum(axis=1) < 0.98).any())
    tidy(right, "Share of the sequences in each state", f"Step{blank}")
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    add_legend(figures[1], labels, state_colours(len(labels)))
    return figures
