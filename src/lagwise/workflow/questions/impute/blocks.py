"""Find the blocks of rows that `impute` can treat one at a time.

A model that reads the last m rows forgets a hole once m rows with states have followed it. So a block runs from a
hole until that has happened, and the holes of different blocks are independent given the data. A model with a running
summary never quite forgets, so its blocks run to the end of the sequence, or are cut off where that is far away.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lagwise.arrays import IntArray, offsets_of
from lagwise.data.coding.coded import Coded

# For a model with a running summary. Each row of a block costs a prediction per path, so these bound the time.
LONGEST_FOLLOWED = 200  # a sequence of up to this many rows is followed to its end
_HORIZON = 32  # in a longer one, this many rows after a hole inform it


class HoleBlocks(NamedTuple):
    """Runs of rows, longest first. Each goes from a hole to the last row that tells anything about its holes."""

    starts: IntArray
    lengths: IntArray

    def in_chunks(self, most_rows: float) -> Iterator["HoleBlocks"]:
        """Yield the blocks in groups of about `most_rows` rows. No block is divided."""
        chunk_of_block = offsets_of(self.lengths)[:-1] // max(most_rows, 1)
        for chunk in np.split(np.arange(len(self.starts)), np.flatnonzero(np.diff(chunk_of_block)) + 1):
            yield HoleBlocks(self.starts[chunk], self.lengths[chunk])


def blocks_of(data: Coded, holes: IntArray, memory: int, *, has_summaries: bool) -> tuple[HoleBlocks, bool]:
    """Return the blocks around the sorted rows `holes`, and whether none was cut off early.

    `memory` is how many rows back the model reads, and `has_summaries` whether it has a running summary too.
    """
    sequences = data.sequence_of(holes)
    sequence_stops, n_informative = data.offsets[sequences + 1], np.full(len(holes), memory)
    if has_summaries:
        is_short = np.diff(data.offsets)[sequences] <= LONGEST_FOLLOWED
        n_informative = np.maximum(memory, np.where(is_short, LONGEST_FOLLOWED, _HORIZON))
    stops = np.minimum(holes + n_informative + 1, sequence_stops)
    # A hole opens a new block if it lies beyond the rows that inform the hole before.
    firsts = np.flatnonzero(np.append(True, holes[1:] >= stops[:-1]))
    lasts = np.append(firsts[1:], len(holes)) - 1
    lengths = stops[lasts] - holes[firsts]
    order = np.argsort(-lengths, kind="stable")
    are_whole = not has_summaries or bool((stops == sequence_stops)[lasts].all())
    return HoleBlocks(holes[firsts][order], lengths[order]), are_whole
