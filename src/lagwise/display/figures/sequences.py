"""Draw the data themselves: the index plot, shares over time, the survival of spells, and the transition diagram.

Each figure has a panel for each group. `workflow.questions.describe.pictures` prepares what they show. Labels are drawn
whole, and a figure grows to make room for them.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from lagwise.arrays import FloatArray, IntArray
from lagwise.display.figures.network import BEND, draw_graph, ring
from lagwise.display.figures.stacks import add_legend
from lagwise.display.figures.style import (
    CHARACTER_WIDTH,
    INK,
    PANEL_WIDTH,
    WIDTH,
    new_figure,
    plot_label,
    state_colours,
    tidy,
)

_WHOLE = 200  # characters. A longer label is a paragraph, and is shortened after all
_MOST_ARROWS = 12  # in one diagram, which can then label them all
_LONG_SPELLS = 100  # steps. Beyond this the axis is logarithmic, or the short spells would vanish
_LETTERS_PER_INCH = 11  # of a title


class PanelTitles(NamedTuple):
    """The title of each group's panel, and a remark on any groups that have none."""

    titles: list[str]  # one empty title if the data have no groups
    remark: str


class TimeColumns(NamedTuple):
    """Columns of equal width along a time axis."""

    edges: FloatArray
    kind: str  # "step", "number", or "date" for days since 1970
    step_names: tuple[str, ...] | None


class StatesShown(NamedTuple):
    """The commonest of `n_states` states."""

    labels: list[Any]
    colours: list[Any]
    n_states: int

    @property
    def remark(self) -> str:
        if len(self.labels) == self.n_states:
            return ""
        return f"the {len(self.labels)} commonest of {self.n_states:,} states"


def _wrapped(text: object, width: int) -> str:
    return textwrap.fill(plot_label(text, _WHOLE), width, break_on_hyphens=False)


def _panels(
    title: str, panels: PanelTitles, height: float, x: str = "", remark: str = "", least_width: float = 0.0
) -> tuple[Figure, list[Any]]:
    """A figure with a titled panel for each group, all on the same scales, and their axes."""
    count, remarks = len(panels.titles), "; ".join(filter(None, [remark, panels.remark]))
    n_columns = 2 if count in (2, 4) else min(count, 3)
    n_rows, width = math.ceil(count / n_columns), max(WIDTH if count == 1 else PANEL_WIDTH, least_width)
    figure = new_figure(width * n_columns, height * n_rows + 0.3)
    title = _wrapped(f"{title} ({remarks})" if remarks else title, int(_LETTERS_PER_INCH * width * n_columns))
    if panels.titles[0]:
        figure.suptitle(title, x=0.01, ha="left", fontsize=12, color=INK)
    every: list[Any] = []
    for place, own in enumerate(panels.titles):
        first = every[0] if every else None
        every.append(figure.add_subplot(n_rows, n_columns, place + 1, sharex=first, sharey=first))
        tidy(
            every[-1],
            _wrapped(own, int(_LETTERS_PER_INCH * width)) or title,
            x if place >= count - n_columns else "",
        )
    return figure, every


def _time_title(axis: TimeColumns) -> str:
    if axis.kind == "date" or axis.step_names is not None:
        return ""
    return "Step" if axis.kind == "step" else "Time"


def _mark_times(axes: Any, axis: TimeColumns) -> None:
    """Label the horizontal axis with dates, numbers or the names of a wide panel's columns."""
    axes.set_xlim(axis.edges[0], axis.edges[-1])
    names = axis.step_names
    if axis.kind == "date":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif names is not None:
        n_fitting = int((PANEL_WIDTH - 0.8) / (CHARACTER_WIDTH * (max(map(len, names)) + 2)))
        n_steps = round(axis.edges[-1] + 0.5)
        axes.set_xticks(range(0, n_steps, math.ceil(n_steps / min(max(n_fitting, 1), 12))))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda step, _: plot_label(names[int(step)], _WHOLE)))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def index_figure(
    images: list[IntArray], labels: Sequence[Any], axis: TimeColumns, panels: PanelTitles, most_sequences: int
) -> Figure:
    """Each image is (lines, columns) of states, in which -1 is left white. `most_sequences` is that of any panel."""
    title = "The states in order" if most_sequences == 1 else "The sequences, one to a line"
    remark = "a sample" if most_sequences > len(images[0]) else ""
    figure, every = _panels(title, panels, 1.2 if most_sequences == 1 else 3.0, _time_title(axis), remark)
    colours = state_colours(len(labels))
    palette = np.vstack([to_rgba_array(colours), np.ones(4)])  # -1 reads the last row, which is white
    for axes, image in zip(every, images, strict=True):
        axes.imshow(
            palette[image], aspect="auto", interpolation="nearest", extent=(*axis.edges[[0, -1]], 1, 0)
        )
        axes.set_yticks([])
        _mark_times(axes, axis)
    add_legend(figure, labels, colours, _WHOLE)
    return figure


def shares_figure(
    shares: FloatArray, labels: Sequence[Any], axis: TimeColumns, panels: PanelTitles, *, with_ended: bool
) -> Figure:
    """`shares` is (groups, columns, states). `with_ended` says that sequences which have ended are still counted."""
    remark = "those that ended stay so" if with_ended else ""
    figure, every = _panels("Share of each state over time", panels, 2.8, _time_title(axis), remark)
    colours = state_colours(len(labels))
    for axes, own in zip(every, shares, strict=True):
        axes.stackplot(axis.edges, np.vstack([own, own[-1]]).T, colors=colours, step="post", linewidth=0)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylim(0, 1)
        _mark_times(axes, axis)
    add_legend(figure, labels, colours, _WHOLE)
    return figure


def survival_figure(curves: list[dict[int, FloatArray]], states: StatesShown, panels: PanelTitles) -> Figure:
    """Each group has a curve for some positions in `states`: rows of a length, and the share that last beyond it."""
    figure, every = _panels("Spells that last longer", panels, 2.8, "Steps", states.remark)
    longest = max((curve[-1, 0] for own in curves for curve in own.values()), default=1)
    for axes, own in zip(every, curves, strict=True):
        for state, curve in own.items():
            # A curve holds its last value for one more step, as no spell can end between two steps.
            lengths, shares = np.vstack([[0, 1], curve, curve[-1] + [1, 0]]).T
            axes.step(lengths, shares, where="post", color=states.colours[state], linewidth=1.6)
        if longest > _LONG_SPELLS:
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            axes.xaxis.set_major_formatter(FuncFormatter(lambda length, _: f"{length:,.0f}"))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlim=(0, longest + 1), ylim=(0, 1.02))
    add_legend(figure, states.labels, states.colours, _WHOLE)
    return figure


def diagram_figure(probabilities: FloatArray, states: StatesShown, panels: PanelTitles) -> Figure:
    """`probabilities` is (groups, from, to), with NaN after a state that a group never leaves or stays in.

    The chance of staying is written under a state's name. As an arrow it would dwarf the moves of a sticky state.
    """
    count = len(states.labels)
    moves = np.where(np.eye(count, dtype=bool), 0.0, np.nan_to_num(probabilities))
    remarks = [states.remark]
    if np.count_nonzero(moves, axis=(1, 2)).max() > _MOST_ARROWS:
        remarks.append(f"the {_MOST_ARROWS} likeliest")
    names = [textwrap.fill(plot_label(label, _WHOLE), 18) for label in states.labels]
    height = 2.0 if count <= 2 else 5.2
    width = WIDTH + 2 * CHARACTER_WIDTH * max(len(part) for name in names for part in name.split("\n"))
    figure, every = _panels(
        "Probability of each move", panels, height, remark="; ".join(filter(None, remarks)), least_width=width
    )
    for axes, own, staying in zip(every, moves, probabilities.diagonal(axis1=1, axis2=2), strict=True):
        own.flat[np.argsort(-own, axis=None, kind="stable")[_MOST_ARROWS:]] = 0
        texts = [
            name if np.isnan(stay) else f"{name}\nstays {stay:.3g}"
            for name, stay in zip(names, staying, strict=True)
        ]
        draw_graph(
            axes,
            places=ring(count),
            outward=ring(count),
            names=texts,
            colours=states.colours,
            links=own,
            top=float(moves.max()) or 1.0,
            bend=BEND,
        )
        axes.set_aspect("equal", adjustable="box")
    return figure
