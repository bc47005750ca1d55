"""Draw a hidden chain: its transitions, what each hidden state emits, and a decoded path under the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.display.figures.stacks import add_legend, draw_stacks
from lagwise.display.figures.style import INK, new_figure, plot_label, state_colours, tidy

_WIDTH = 7.6  # inches
_MOST_ROWS = 20  # of a table or of bars; more could not be read
_MOST_SERIES = 3
_MOST_WRITTEN_COLUMNS = 8  # with more, the cells of the table are only shaded
_MOST_COLOURS = 20  # labels that get an entry in the legend


def _row_names(index: pd.Index, joint: str) -> list[str]:
    """Name the first entries of an index, with `joint` between the parts of a tuple."""
    keys = (key if isinstance(key, tuple) else (key,) for key in index[:_MOST_ROWS])
    return [joint.join(plot_label(part, 26 if len(key) < 3 else 14) for part in key) for key in keys]


def _draw_transitions(axes: Any, transitions: pd.DataFrame) -> None:
    table = transitions.to_numpy()[:_MOST_ROWS, :_MOST_ROWS]
    # On a square-root scale, the rare moves of a persistent chain still show.
    axes.imshow(np.sqrt(table), cmap="Blues", vmin=0, vmax=1, aspect="auto")
    if table.shape[1] <= _MOST_WRITTEN_COLUMNS:
        for row, column in np.argwhere(table >= 0.005):  # a smaller one would print as 0.00
            colour = "white" if table[row, column] > 0.4 else INK
            axes.text(
                column, row, f"{table[row, column]:.2f}", ha="center", va="center", fontsize=8, color=colour
            )
    columns = _row_names(transitions.columns, "")
    axes.set_xticks(range(len(columns)), columns, rotation=30, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(table)), _row_names(transitions.index, " > "))
    tidy(axes, "Hidden transitions", "To", "From")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _draw_emissions(axes: Any, names: list[str], shares: FloatArray, colours: list[Any]) -> None:
    draw_stacks(axes, np.arange(len(names)), shares[: len(names)], colours, thickness=0.75, lying=True)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    tidy(axes, "Labels emitted")


def _draw_path(
    axes: Any,
    series: list[str],
    colours: list[list[Any]],
    labels: IntArray,
    hidden: IntArray,
    names: list[str],
) -> None:
    """Draw a strip of colour for each series, and under them a lane for each hidden state. Holes are white."""
    strips = [
        np.vstack([to_rgba_array(own), np.ones(4)])[codes]
        for own, codes in zip(colours, labels, strict=False)
    ]
    lanes = np.where(
        (hidden == np.arange(len(names))[:, None])[:, :, None], to_rgba_array(INK), colormaps["Greys"](0.08)
    )
    lanes[:, hidden == HOLE] = 1.0
    axes.imshow(np.concatenate([strips, lanes]), aspect="auto", interpolation="nearest")
    axes.hlines(np.arange(len(strips) + len(names)) + 0.5, -0.5, len(hidden) - 0.5, color="white", lw=3)
    axes.set_yticks(range(len(strips) + len(names)), [*series, *names])
    n_sequences = 1 + np.count_nonzero(hidden == HOLE)  # a hole in the path parts two sequences
    tidy(
        axes,
        "The data, and the decoded path",
        "Step" if n_sequences == 1 else f"{n_sequences} sequences, side by side",
    )
    if n_sequences > 1:
        axes.set_xticks([])
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def hidden_chain_figure(
    transitions: pd.DataFrame,
    series: Mapping[str, Sequence[Any]],
    label_shares: list[FloatArray],
    excerpt: tuple[IntArray, IntArray] | None,
    regimes: pd.DataFrame | None,
) -> Figure:
    """Draw the first few `series`, which are given as their labels by name.

    `label_shares` are their (hidden states, labels) shares. `regimes`, if given, takes their place: it is the first
    series' emissions by hidden state and past. `excerpt` holds the codes of (series, rows) labels and of the path.
    """
    shown = dict(list(series.items())[:_MOST_SERIES])
    known = list(dict.fromkeys(str(label) for labels in shown.values() for label in labels))
    colour_of = dict(zip(known, state_colours(len(known)), strict=True))
    hidden, series_names = _row_names(transitions.columns, ""), [plot_label(name) for name in shown]
    colours = [[colour_of[str(label)] for label in labels] for labels in shown.values()]
    if regimes is not None and len(regimes) <= _MOST_ROWS:
        bars, shares, bar_colours = _row_names(regimes.index, ", after "), regimes.to_numpy(), colours[0]
    else:
        suffixes = [f": {name}" for name in series_names] if len(shown) > 1 else [""]
        bars = [name + suffix for name in hidden for suffix in suffixes][:_MOST_ROWS]
        # The series may have different labels, so their shares are laid out over all the `known` ones.
        shares = np.zeros((len(label_shares[0]), len(shown), len(known)))
        bar_colours = list(colour_of.values())
        for place, labels in enumerate(shown.values()):
            np.add.at(
                shares[:, place].T, [known.index(str(label)) for label in labels], label_shares[place].T
            )
        shares = shares.reshape(-1, len(known))
    heights = [1.5 + 0.22 * max(len(bars), min(len(transitions), _MOST_ROWS), 3)]
    if excerpt is not None:
        heights.append(0.7 + 0.22 * (len(shown) + len(hidden)))
    figure = new_figure(_WIDTH, sum(heights))
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    left, right = parts[0].subplots(1, 2)
    _draw_transitions(left, transitions)
    _draw_emissions(right, bars, shares, bar_colours)
    if excerpt is not None:
        _draw_path(parts[1].subplots(), series_names, colours, *excerpt, hidden)
    if len(known) <= _MOST_COLOURS:
        add_legend(figure, known, list(colour_of.values()))
    return figure
