"""Stacked bars of probabilities, and the legend of the states."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from lagwise.arrays import FloatArray
from lagwise.display.figures.style import plot_label, state_colours

_MOST_STATES = 20
_LETTERS_PER_INCH = 13
_SWATCH_LETTERS = 8  # the room that a legend's entry takes besides its name


def commonest(shares: FloatArray, states: Sequence[object]) -> tuple[FloatArray, list[object], list[Any]]:
    """The (bars, states) shares, their names and their colours, with the rarest of many states joined."""
    colours = state_colours(min(len(states), _MOST_STATES))
    if len(states) <= _MOST_STATES:
        return shares, list(states), colours
    kept = np.sort(np.argsort(-shares.sum(axis=0))[: _MOST_STATES - 1])
    return (
        np.column_stack([shares[:, kept], 1 - shares[:, kept].sum(axis=1)]),
        [*(states[state] for state in kept), "(other)"],
        [*colours[:-1], "#dddddd"],
    )


def draw_stacks(
    axes: Any,
    places: Any,
    shares: FloatArray,
    colours: Sequence[Any],
    thickness: float,
    *,
    lying: bool = False,
) -> None:
    """Draw a bar at each of the `places`, stacked from the (bars, states) `shares`. `lying` makes them horizontal.

    They form one collection, as hundreds of separate rectangles would take longer than the rest of a report.
    """
    bars, states = np.nonzero(shares > 0)
    tops, sides = shares.cumsum(axis=1)[bars, states], np.asarray(places)[bars]
    # Each rectangle has four corners, given by their positions along the bar and across it.
    along = tops[:, None] - shares[bars, states, None] * np.array([1, 0, 0, 1])
    across = sides[:, None] + thickness / 2 * np.array([-1, -1, 1, 1])
    corners = np.stack([along, across] if lying else [across, along], axis=2)
    axes.add_collection(
        PolyCollection(list(corners), facecolors=[colours[one] for one in states.tolist()], linewidths=0)
    )
    axes.autoscale_view()
    if lying:
        axes.set_xlim(0, 1)
    else:
        axes.set_ylim(0, 1)


def add_legend(figure: Figure, states: Sequence[object], colours: Sequence[Any], longest: int = 24) -> None:
    """Put a legend under the figure, in as many columns as fit. The figure grows by the room that it takes.

    A label of more than `longest` characters is shortened.
    """
    names = [plot_label(state, longest) for state in states]
    entry_letters = max(map(len, names)) + _SWATCH_LETTERS
    figure.set_figwidth(max(figure.get_figwidth(), entry_letters / _LETTERS_PER_INCH))
    fitting = int(figure.get_figwidth() * _LETTERS_PER_INCH) // entry_letters
    n_columns = min(max(fitting, 1), len(names))
    figure.set_figheight(figure.get_figheight() + legend_height(math.ceil(len(names) / n_columns)))
    handles = [Patch(color=colour) for colour in colours]
    figure.legend(handles, names, frameon=False, fontsize=9, loc="outside lower center", ncols=n_columns)


def legend_height(n_lines: int) -> float:
    """Return the height, in inches, of a legend with so many lines."""
    return 0.1 + 0.19 * n_lines
