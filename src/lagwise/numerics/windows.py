"""Reduce partitions to their distinct windows of states, which is all that a counting model needs."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.data.partitions.scan import Partitions
from lagwise.numerics.counting import group_patterns

Counts = tuple[CodeArray, FloatArray]
"""Distinct lines (steps of past, whether a hole lies among them, the state, the state at each lag), and weights."""

_BATCH_CELLS = 1 << 21


class CountedWindows(Coded):
    """Its sequences are distinct windows, so it no longer tells which rows belong together."""


def _merge(*parts: Counts) -> Counts:
    merged = group_patterns(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    return merged.patterns, merged.weights


def _count(lags: Sequence[int], data: Coded) -> Counts:
    depth, rows = max(lags, default=0), np.flatnonzero(data.y != HOLE)
    rows, holes = rows[data.weights_of(rows) > 0], data.holes()
    counts = []
    for batch in np.array_split(rows, 1 + len(rows) * (len(lags) + 3) // _BATCH_CELLS):
        reach = np.minimum(data.steps_before(batch), depth)
        broken = np.searchsorted(holes, batch) > np.searchsorted(holes, batch - reach)
        lines = np.vstack([reach.astype(np.int32), broken, data.pasts(batch, [0, *lags]).T]).T
        found = group_patterns(lines, data.weights_of(batch))
        counts.append((found.patterns, found.weights))
    return _merge(*counts)


def count_windows(parts: Partitions, lags: Sequence[int]) -> Coded:
    """One short sequence per distinct window, whose last row carries the window's count and the others none."""
    lines, counts = parts.reduce(partial(_count, lags), _merge)
    reach, broken = lines[:, 0].astype(np.int64), lines[:, 1] > 0
    offsets = offsets_of(reach + 1)
    check_memory(40.0 * offsets[-1], "The distinct pasts", "Look less far back.")
    ends, codes, repeats = offsets[1:] - 1, np.zeros(offsets[-1], dtype=np.int32), np.zeros(offsets[-1])
    repeats[ends] = counts
    unread = next((lag for lag in range(1, max(lags, default=0)) if lag not in lags), 0)
    codes[ends[broken & (reach >= unread)] - unread] = HOLE  # a hole between the lags still breaks the past
    for column, lag in enumerate([0, *lags], 2):
        codes[ends[reach >= lag] - lag] = lines[reach >= lag, column]
    codings = parts.schema.covariates
    return CountedWindows(
        codes[None], parts.schema.n_states, offsets, None, np.empty((len(codings), 0)), codings, repeats
    )
