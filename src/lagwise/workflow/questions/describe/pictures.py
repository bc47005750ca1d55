"""Gather what each plot of `describe` shows, and pass it to `display.figures.sequences` to draw.

Each plot has a panel for each group. `PLOTS` holds them by the name that `Description.plot` takes.

A `GroupedSeries` holds one series' `codes` along the timeline, and each sequence's weight and group. Its `totals`
adds up weighted items into a (groups, cells) array.
"""

import numpy as np
from matplotlib.figure import Figure

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.display.figures import sequences as drawing
from lagwise.display.figures.style import state_colours
from lagwise.display.words import counted
from lagwise.workflow.questions.describe.grouped import GroupedSeries, ratio
from lagwise.workflow.questions.describe.spells import spells_of, survival_of

# Beyond these, a figure cannot be read.
_MOST_PANELS = 12
_MOST_COLOURS = 20
_MOST_CURVES = 8
_MOST_NODES = 10
# About the pixels of a panel.
_MOST_COLUMNS, _INDEX_LINES = 500, 400
_ROWS_PER_SHARE = 20  # with fewer in a column, the shares would mostly be noise, so columns are made wider
_MOST_WIDE_COLUMNS = 60  # for a few long series, whose shares are easier to read when smooth
# By step, the axis ends at this quantile of the lengths, so that a few long ones do not fill it.
_LENGTHS_SHOWN = 0.95


def _largest_groups(series: GroupedSeries) -> tuple[GroupedSeries, drawing.PanelTitles]:
    """The data of the groups that get a panel, and their titles."""
    remark = ""
    if series.n_groups > _MOST_PANELS:
        remark = f"the {_MOST_PANELS} largest of {series.n_groups:,} groups"
        n_rows = np.bincount(series.groups.codes, series.weights * series.lengths)
        largest = np.argsort(-n_rows, kind="stable")[:_MOST_PANELS]
        series = series.among(np.flatnonzero(np.isin(series.groups.codes, largest)))
    name, titles = series.groups.name, []
    for label, size in zip(series.groups.labels, np.bincount(series.groups.codes).tolist(), strict=True):
        titles.append(f"{name} = {label}" if size == 1 else f"{name} = {label} ({counted(size, 'sequence')})")
    return series, drawing.PanelTitles(titles if name else [""], remark)


def _columns(series: GroupedSeries, most: int) -> tuple[IntArray, drawing.TimeColumns]:
    """Each row's column, and where the columns lie."""
    axis = series.time_axis
    n_times = len(axis.times)
    if axis.kind == "step" and axis.step_names is None:
        n_times = max(int(np.quantile(series.lengths, _LENGTHS_SHOWN, method="higher")), 1)
    columns, edges = axis.columns(most, n_times)
    return columns, drawing.TimeColumns(edges, axis.kind, axis.step_names)


def _by_weight(weights: FloatArray, count: int) -> IntArray:
    """`count` positions in order, each taken in proportion to its weight: a systematic sample."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count * weights.sum())


def index_plot(series: GroupedSeries) -> Figure:
    """The sequences as coloured lines, sorted by their states from the start. A line is as thick as its weight."""
    series, titles = _largest_groups(series.pooled(_MOST_COLOURS))
    columns, axis = _columns(series, _MOST_COLUMNS)
    n_columns, offsets, images = len(axis.edges) - 1, series.timeline.offsets, []
    for group in range(series.n_groups):
        members = np.flatnonzero(series.groups.codes == group)
        # Paint each sampled sequence once, and then repeat it for as many lines as it was drawn.
        image = np.full((_INDEX_LINES, n_columns), HOLE)
        shown, lines = np.unique(
            members[_by_weight(series.weights[members], _INDEX_LINES)], return_inverse=True
        )
        for line, sequence in zip(image, shown, strict=False):
            rows = np.arange(offsets[sequence], offsets[sequence + 1])
            rows = rows[columns[rows] < n_columns]
            line[columns[rows]] = series.codes[rows]  # a column of several times shows the last
        image = image[lines]
        images.append(image[np.lexsort(image.T[::-1])])
    return drawing.index_figure(
        images, series.labels, axis, titles, int(np.bincount(series.groups.codes).max())
    )


def share_plot(series: GroupedSeries) -> Figure:
    """The share of each state at each time. A sequence that has reached an absorbing state counts as staying there."""
    series, titles = _largest_groups(series.pooled(_MOST_COLOURS))
    most = _MOST_COLUMNS
    if len(series.lengths) < _ROWS_PER_SHARE * series.n_groups:
        most = int(np.clip(len(series.codes) // (_ROWS_PER_SHARE * series.n_groups), 1, _MOST_WIDE_COLUMNS))
    columns, axis = _columns(series, most)
    n_columns, n_states = len(axis.edges) - 1, len(series.labels)
    counts = series.counts_by_column(columns, n_columns)
    lasts = series.timeline.offsets[1:] - 1
    ended = np.flatnonzero(np.isin(series.codes[lasts], series.ends) & (series.lengths > 0))
    if len(ended):
        # Each counts from the next column on, once for every time that a column covers.
        after = np.minimum(columns[lasts[ended]] + 1, n_columns) * n_states + series.codes[lasts[ended]]
        arrivals = series.totals(ended, after, (n_columns + 1) * n_states).reshape(
            -1, n_columns + 1, n_states
        )
        column_of_time = np.zeros(len(series.time_axis.times), dtype=np.int64)
        column_of_time[series.time_axis.place] = columns
        counts += (
            arrivals.cumsum(axis=1)[:, :-1]
            * np.bincount(column_of_time, minlength=n_columns)[:n_columns, None]
        )
    shares = np.nan_to_num(ratio(counts, counts.sum(axis=2, keepdims=True)))
    return drawing.shares_figure(shares, series.labels, axis, titles, with_ended=len(ended) > 0)


def spell_plot(series: GroupedSeries) -> Figure:
    """The survival curves of the spells in the commonest states."""
    series, titles = _largest_groups(series)
    survival, states = survival_of(series, spells_of(series)), series.commonest(_MOST_CURVES)
    curves: list[dict[int, FloatArray]] = [{} for _ in range(series.n_groups)]
    for (group, state), curve in survival[survival["state"].isin(states)].groupby(["group", "state"]):
        curves[group][int(np.searchsorted(states, state))] = curve[["length", "survival"]].to_numpy()
    return drawing.survival_figure(curves, _shown(series, states), titles)


def transition_plot(series: GroupedSeries) -> Figure:
    """The moves between the commonest states, as a diagram. The probabilities allow for moves to all other states."""
    series, titles = _largest_groups(series)
    states, (sequences, pairs) = series.commonest(_MOST_NODES), series.transitions()
    node_of = np.full(len(series.labels), len(states))  # one more node gathers the other states
    node_of[states], size = np.arange(len(states)), len(states) + 1
    origins, targets = np.divmod(pairs, len(series.labels))
    counts = series.totals(sequences, node_of[origins] * size + node_of[targets], size**2).reshape(
        -1, size, size
    )
    probabilities = ratio(counts, counts.sum(axis=2, keepdims=True))[:, :-1, :-1]
    return drawing.diagram_figure(probabilities, _shown(series, states), titles)


def _shown(series: GroupedSeries, states: IntArray) -> drawing.StatesShown:
    """Some of the states, each with the colour that it has in the other plots."""
    coloured = series.commonest(_MOST_COLOURS if len(series.labels) <= _MOST_COLOURS else _MOST_COLOURS - 1)
    colours = state_colours(min(len(series.labels), _MOST_COLOURS))
    return drawing.StatesShown(
        [series.labels[state] for state in states],
        [colours[place] for place in np.searchsorted(coloured, states)],
        len(series.labels),
    )


PLOTS = {"shares": share_plot, "index": index_plot, "spells": spell_plot, "transitions": transition_plot}
