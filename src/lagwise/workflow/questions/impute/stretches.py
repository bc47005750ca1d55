"""Cut the timeline into stretches whose holes are independent of all others, given the rows between."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lagwise.arrays import IntArray, offsets_of
from lagwise.data.coding.coded import Coded

LONGEST_WHOLE = 200
"""A model with a running state is followed to the end of sequences up to this long,"""
HORIZON = 32
"""and in longer ones for this many rows after a hole."""


class Stretches(NamedTuple):
    """Longest first. Each runs from a hole to the last row that can tell anything about its holes."""

    starts: IntArray
    lengths: IntArray

    def in_chunks(self, most_rows: float) -> Iterator["Stretches"]:
        chunks = offsets_of(self.lengths)[:-1] // max(most_rows, 1)
        for part in np.split(np.arange(len(chunks)), np.flatnonzero(np.diff(chunks)) + 1):
            yield Stretches(self.starts[part], self.lengths[part])


def stretches_of(data: Coded, holes: IntArray, memory: int, *, carries: bool) -> tuple[Stretches, bool]:
    """Also whether they are independent exactly."""
    owners = data.sequence_of(holes)
    ends, reach = data.offsets[owners + 1], np.full(len(holes), memory)
    if carries:
        is_short = np.diff(data.offsets)[owners] <= LONGEST_WHOLE
        reach = np.maximum(memory, np.where(is_short, LONGEST_WHOLE, HORIZON))
    stops = np.minimum(holes + reach + 1, ends)
    firsts = np.flatnonzero(np.append(True, holes[1:] >= stops[:-1]))
    lasts = np.append(firsts[1:], len(holes)) - 1
    lengths = stops[lasts] - holes[firsts]
    order = np.argsort(-lengths, kind="stable")
    return Stretches(holes[firsts][order], lengths[order]), not carries or bool((stops == ends)[lasts].all())
