"""One state series whose sequences are divided into groups. Every table and picture of `describe` is made from it.

`groups.codes` has the number of each sequence's group, and `groups.labels` their names. A timeline's `offsets` are
the rows at which the sequences start.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.data.time.timeline import Timeline
from lagwise.workflow.questions.describe.time_axis import TimeAxis, time_axis_of
from lagwise.workflow.questions.groups.factors import Grouping

_BYTES_PER_CELL = 80  # of a table with a row for each: its labels and its figures


def everyone(timeline: Timeline) -> Grouping:
    """One group, "all", of every sequence."""
    return Grouping("", np.zeros(len(timeline.offsets) - 1, dtype=np.int64), ["all"])


def labelled(labels: Any, codes: IntArray) -> Any:
    """A column of a table: the label of each code, in the type that pandas infers for the labels."""
    return pd.Index(list(labels), tupleize_cols=False).take(codes)


def ratio(part: FloatArray, whole: FloatArray) -> FloatArray:
    """`part / whole`, and NaN where the whole is 0."""
    return part / np.where(whole > 0, whole, np.nan)


@dataclass(frozen=True, eq=False)
class GroupedSeries:
    """The states of one series, and the group and the weight of each sequence. Every sequence has a group."""

    codes: CodeArray  # along the timeline
    labels: tuple[Any, ...]
    timeline: Timeline
    weights: FloatArray  # of each sequence, as the user gave them
    groups: Grouping
    ends: tuple[int, ...] = ()  # the codes of the absorbing states

    @property
    def n_groups(self) -> int:
        return len(self.groups.labels)

    @cached_property
    def lengths(self) -> IntArray:
        """Of each sequence, with its holes."""
        return np.diff(self.timeline.offsets)

    @cached_property
    def sequence_of(self) -> IntArray:
        """The sequence of each row."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def group_weights(self) -> FloatArray:
        """The total weight of the sequences in each group."""
        return np.bincount(self.groups.codes, self.weights, self.n_groups).astype(np.float64)

    @cached_property
    def time_axis(self) -> TimeAxis:
        return time_axis_of(self.timeline)

    def totals(self, sequences: IntArray, cells: Any, n_cells: int, values: Any = 1.0) -> FloatArray:
        """(groups, cells): the weighted total of the `values` of some items, each in a sequence and in a cell."""
        check_memory(
            _BYTES_PER_CELL * float(self.n_groups) * n_cells, "The table", "Use fewer groups or states."
        )
        keys = self.groups.codes[sequences] * n_cells + cells
        totals = np.bincount(keys, self.weights[sequences] * values, self.n_groups * n_cells)
        return totals.astype(np.float64).reshape(self.n_groups, n_cells)

    def counts_by_column(self, columns: IntArray, n_columns: int) -> FloatArray:
        """(groups, columns, states): the weight of the rows, given each row's column. Later columns are left out."""
        rows, n_states = np.flatnonzero((self.codes != HOLE) & (columns < n_columns)), len(self.labels)
        cells = columns[rows] * n_states + self.codes[rows]
        return self.totals(self.sequence_of[rows], cells, n_columns * n_states).reshape(
            -1, n_columns, n_states
        )

    def transitions(self) -> tuple[IntArray, IntArray]:
        """For each transition, its sequence and its pair of states as `from * states + to`. None spans a hole."""
        observed = self.codes != HOLE
        rows = 1 + np.flatnonzero(observed[1:] & observed[:-1] & (np.diff(self.sequence_of) == 0))
        return self.sequence_of[rows], self.codes[rows - 1].astype(np.int64) * len(self.labels) + self.codes[
            rows
        ]

    def commonest(self, count: int) -> IntArray:
        """The codes of the `count` states with the most rows by weight, in their own order."""
        totals = np.bincount(self.codes + 1, self.weights[self.sequence_of], len(self.labels) + 1)[1:]
        return np.sort(np.argsort(-totals, kind="stable")[:count])

    def pooled(self, most: int) -> "GroupedSeries":
        """The same data in at most `most` states, of which the last then stands for all the rarer ones."""
        if len(self.labels) <= most:
            return self
        kept = self.commonest(most - 1)
        new_codes = np.append(np.full(len(self.labels), len(kept)), HOLE).astype(np.int32)
        new_codes[kept] = np.arange(len(kept))
        labels = (*(self.labels[state] for state in kept), f"({len(self.labels) - len(kept):,} others)")
        ends = tuple(int(new_codes[end]) for end in self.ends if end in kept)
        return replace(self, codes=new_codes[self.codes], labels=labels, ends=ends)

    def among(self, sequences: IntArray) -> "GroupedSeries":
        """Only these sequences, which are in ascending order, and only the groups that they have."""
        rows = np.isin(self.sequence_of, sequences)
        old = self.timeline
        timeline = Timeline(
            offsets=np.append(0, self.lengths[sequences].cumsum()),
            positions=None,
            clock=None if old.clock is None else old.clock.taken(np.flatnonzero(rows)),
            step_names=old.step_names,
        )
        groups = self.groups.among(sequences)
        return replace(
            self, codes=self.codes[rows], timeline=timeline, weights=self.weights[sequences], groups=groups
        )
