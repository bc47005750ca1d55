"""The times along paths that run on from a history, for forecasts and simulations.

A **track** is the list of times of one sequence: first its last few rows, the model's **window**, and then any
coming rows whose times the user gave. Later rows follow at the `Cadence`, the usual step by the calendar. The times
of coming events are only guesses, and are marked so, which keeps a model from reading them as real waits.

A **history** is a sequence that the user wants continued. In `Coded` histories, sequence i takes the rows from
`offsets[i]` up to `offsets[i + 1]`, and `clock.values` holds the time of each row: days since 1970 if `is_dates`, and
else the user's numbers. The `kind` of the times is "step" on a regular grid, and else "event" or "visit".
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.time.cadence import Cadence
from lagwise.data.time.clock import Clock, TimeKind
from lagwise.models.base.protocol import FittedModel


class PathTimes(NamedTuple):
    """The known times of some tracks. Later rows follow them at the usual step.

    Columns count rows from the oldest one in the window that the model reads.
    """

    known: FloatArray  # (tracks, columns)
    starts: FloatArray  # (tracks,): when each sequence began
    cadence: Cadence | None  # None if no two rows ever had different times
    is_dates: bool
    kind: TimeKind

    @classmethod
    def of(
        cls, model: FittedModel, history: Coded, width: int, coming: FloatArray, cadence: Cadence | None
    ) -> "PathTimes | None":
        """Make a track per sequence: the times of its last `width` rows, and then its row of known `coming` times.

        `coming` is (sequences, k), where k may be 0.
        The result is None if there are no times, or if the model reads none, so that times keep no paths apart.
        """
        if (
            model.summary_width is None
        ):  # the model has no running summary, and only those that have one need times
            return None
        if (clock := history.clock) is not None:
            firsts = history.offsets[:-1]
            # A sequence that is shorter than the window is padded with its first row.
            rows = np.maximum(history.offsets[1:, None] + np.arange(-width, 0), firsts[:, None])
            known = np.hstack([clock.values[rows], coming])
            return cls(known, clock.values[firsts], cadence, clock.is_dates, clock.kind)
        if cadence is None or not coming.size:
            return None
        # A sequence that has yet to start. Its window is empty, so the times in it are never read.
        known = np.hstack([np.repeat(coming[:, :1], width, axis=1), coming])
        kind: TimeKind = "step" if model.schema.time_kind is None else model.schema.time_kind
        return cls(known, starts=coming[:, 0], cadence=cadence, is_dates=cadence.is_of_dates, kind=kind)

    def keys(self) -> FloatArray:
        """Return a row of numbers per track, such that tracks with equal rows have equal times throughout."""
        return np.column_stack([self.starts, self.known])

    def taken(self, tracks: IntArray) -> "PathTimes":
        """Return the times of some of the tracks."""
        return self._replace(known=self.known[tracks], starts=self.starts[tracks])

    def clock(self, tracks: IntArray, columns: IntArray) -> Clock:
        """The clock of the given `columns` of each of `tracks`, joined end to end."""
        ahead = columns - (self.known.shape[1] - 1)  # steps past the last known time
        is_later = ahead > 0
        times = self.known.take(
            columns, axis=1, mode="clip"
        )  # later columns repeat the last known time for now
        if (
            self.cadence is not None
        ):  # `after` moves each time on by each number of steps, giving (tracks, steps)
            times[:, is_later] = self.cadence.after(self.known[:, -1], ahead[is_later])
        starts = np.repeat(self.starts[tracks], len(columns))  # a clock keeps these row by row
        clock = Clock(times[tracks].ravel(), self.is_dates, kind=self.kind, starts=starts)
        return replace(clock, guessed=np.tile(is_later, len(tracks))) if self.kind == "event" else clock
