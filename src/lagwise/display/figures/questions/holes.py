"""Draw the result of `impute`: sequences as coloured strips, with each hole shared out among the states."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.display.figures.style import INK, new_figure, plot_label, state_colours, tidy

_MOST_STATES = 12
_HEIGHT = 0.7

Strip = tuple[object, IntArray, FloatArray, BoolArray]
"""A sequence's id, some of its steps, their (steps, states) of probabilities, and which are holes."""


def holes_figure(strips: list[Strip], labels: Sequence[object]) -> Figure:
    """Return one strip under another, with their holes underlined."""
    figure = new_figure(8.5, max(2.4, 1.1 + 0.42 * len(strips)))
    axes, colours = figure.subplots(), state_colours(len(labels))
    totals = np.sum([shares.sum(axis=0) for _, _, shares, _ in strips], axis=0)
    shown = np.sort(np.argsort(-totals, kind="stable")[:_MOST_STATES])
    for row, (_, steps, shares, holed) in enumerate(strips):
        edges, top = np.append(steps, steps[-1] + 1) - 0.5, np.full(len(steps), row - _HEIGHT / 2)
        for state in shown:
            label = None if row else plot_label(labels[state])
            bottom = top + _HEIGHT * shares[:, state]
            axes.stairs(
                bottom, edges, baseline=top, fill=True, color=colours[state], linewidth=0, label=label
            )
            top = bottom
        under = np.full(np.count_nonzero(holed), row + _HEIGHT / 2 + 0.08)
        axes.hlines(under, steps[holed] - 0.5, steps[holed] + 0.5, INK, linewidth=2.5)
    axes.set_yticks(range(len(strips)), [plot_label(strip[0]) for strip in strips])
    axes.set_ylim(len(strips) - 0.4, -0.5)
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    tidy(axes, "Holes (underlined), shared out by probability", "Step", "Sequence")
    return figure
