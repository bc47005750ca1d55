"""The time axis along which `describe` lines up its sequences, for the shares over time and the index plot.

It is the user's own: the dates or numbers of the time column, or the column names of a wide panel. A panel whose
sequences hardly overlap in time, or whose times are uneven, is lined up by the step since each sequence began instead.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.time.clock import MS_PER_DAY
from lagwise.data.time.timeline import Timeline

# The mean share of a panel that is present at a time, below which its index plot is mostly blank.
_LEAST_OVERLAP = 0.25
_EVEN_ENOUGH = 1.5  # the longest gap over the shortest. Months, at 31 / 28, count as even


class TimeAxis(NamedTuple):
    """The distinct times of the rows, in order."""

    place: IntArray  # for each row, the position of its time among them
    times: FloatArray  # steps from 0, the user's numbers, or days since 1970
    kind: str  # "step", "number" or "date"
    step_names: tuple[str, ...] | None = None  # of a wide panel

    def labels(self, times: FloatArray) -> Any:
        """Some of the times, as the user knows them."""
        if self.kind == "date":
            return pd.to_datetime(np.round(times * MS_PER_DAY), unit="ms")
        if self.step_names is not None:
            return [self.step_names[int(step)] for step in times]
        return times if (times % 1).any() or np.abs(times).max() > 2**53 else times.astype(np.int64)

    def merged(self, most: int) -> tuple[IntArray, FloatArray]:
        """Merge neighbouring times into at most `most` intervals. Returns each row's, and their first times."""
        size = int(np.ceil(len(self.times) / most))
        return self.place // size, self.times[::size]

    def columns(self, most: int, n_times: int) -> tuple[IntArray, FloatArray]:
        """Divide the span of the first `n_times` times into at most `most` columns of equal width, for a picture.

        Returns each row's column, which for a later time is past the last, and the edges of the columns.
        """
        times = self.times[:n_times]
        gaps = np.diff(times) if len(times) > 1 else np.ones(1)
        is_even = gaps.max() <= _EVEN_ENOUGH * gaps.min()
        step = gaps.mean() if is_even else np.median(gaps)
        edges = times[0] - step / 2, times[-1] + step / 2
        if is_even:  # by position, so that no column gets two months and its neighbour none
            count = min(most, len(times))
            column_of_time = np.arange(len(self.times)) * count // len(times)
        else:
            count = min(most, round((edges[1] - edges[0]) / step))
            column_of_time = ((self.times - edges[0]) / (edges[1] - edges[0]) * count).astype(np.int64)
        return column_of_time[self.place], np.linspace(*edges, count + 1)


def time_axis_of(timeline: Timeline) -> TimeAxis:
    """The clock of a single series, or of a panel that shares a grid of times. Otherwise the steps."""
    clock, lengths = timeline.clock, np.diff(timeline.offsets)
    if clock is not None and (len(lengths) == 1 or clock.kind == "step"):
        place, times = pd.factorize(clock.values, sort=True)
        if lengths.mean() >= _LEAST_OVERLAP * len(times):
            return TimeAxis(place.astype(np.int64), times, "date" if clock.is_dates else "number")
    steps = np.arange(timeline.offsets[-1]) - np.repeat(timeline.offsets[:-1], lengths)
    return TimeAxis(steps, np.arange(float(lengths.max())), "step", timeline.step_names)
