"""The covariates and times along the possible futures of some sequences, for `Walk`.

A **track** holds them for one sequence: first for the last few rows, the **window** that the model reads, and then
for the coming rows. They do not depend on the states drawn, so all the futures of a sequence share one track, and so
do sequences whose tracks are equal. Fewer tracks let more futures be merged.

`distinct_rows` lays tables side by side and groups their equal rows. It returns `firsts`, the first row of each
group, and `groups`, the group of every row. So `firsts[groups]` is the first row that equals each row. `PathTimes`
holds the times of the tracks, and its `keys` has a row per track, which is equal where their times are.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.time.clock import Clock
from lagwise.models.base.paths.distinct import distinct_rows
from lagwise.models.base.paths.times import PathTimes


class Tracks:
    """The distinct tracks of some sequences.

    A track's columns are the `width` rows of the model's window and then the coming rows, of which the last holds
    from then on. So at coming step s, counted from 0, the window covers the columns from s to s + width - 1.

    Parameters
    ----------
    values
        (sequences, columns, covariates), coded.
    times
        One track per sequence, or None if the model reads no times.
    """

    def __init__(self, values: FloatArray, times: PathTimes | None, width: int) -> None:
        time_keys = np.zeros(len(values)) if times is None else times.keys()
        # `of_sequence` is the number of every sequence's track.
        firsts, self.of_sequence = distinct_rows(values, time_keys)
        self._values = values[firsts]
        self._times = None if times is None else times.taken(firsts)
        self.n_covariates = values.shape[2]
        bits = self._values.view(np.int64)  # so that NaN equals NaN
        differs_from_last = (bits != bits[:, -1:]).any(axis=(0, 2))  # per column, in any track or covariate
        changing = np.flatnonzero(differs_from_last)
        self.settled_from = int(changing[-1]) + 1 if len(changing) else 0
        """The first column from which no track's covariates change."""
        self._stand_ins = _stand_ins(self._values, time_keys[firsts], width)

    def values(self, tracks: IntArray, columns: IntArray) -> FloatArray:
        """Return the (tracks, columns, covariates) values. Columns beyond the last repeat it."""
        return self._values[tracks[:, None], np.minimum(columns, self._values.shape[1] - 1)]

    def clock(self, tracks: IntArray, columns: IntArray) -> Clock | None:
        """Return the times of those `columns` of each of `tracks`, joined, or None if there are none."""
        return None if self._times is None else self._times.clock(tracks, columns)

    def after(self, tracks: IntArray, step: int) -> IntArray:
        """Replace each track by the first one that equals it in all that can be read after `step`."""
        return self._stand_ins[min(step, len(self._stand_ins) - 1)][tracks]


def _stand_ins(values: FloatArray, time_keys: FloatArray, width: int) -> list[IntArray]:
    """Return the maps that `Tracks.after` applies, by step. The last one holds from then on.

    Tracks that differ only in their histories become one as those slide out of the window. The last map groups
    tracks by their coming rows and times alone. Each earlier map splits those groups by one more column of the history.
    """
    firsts, groups = distinct_rows(values[:, width:], time_keys)
    maps = [firsts[groups]]
    if len(firsts) < len(values):  # otherwise no two tracks ever become one, and one map serves for all steps
        # After step s the window starts at column s + 1, so column 0 is in no map.
        for column in reversed(range(1, width)):
            firsts, groups = distinct_rows(values[:, column], groups)
            maps.insert(0, firsts[groups])
    return maps
