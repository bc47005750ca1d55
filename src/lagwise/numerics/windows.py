"""Reduce data that do not fit in memory to their distinct windows of states, with a count for each.

A window is a row's state together with the states at some lags. Chains, MTD models and context trees depend on
the data only through these counts. So to fit one from `lagwise.scan`, `models.base` counts the windows of each
partition, adds them up, and gives the family a small data set in which each distinct window occurs once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.data.partitions.scan import Partitions
from lagwise.numerics.counting import group_patterns

_BATCH_CELLS = 1 << 21


@dataclass(frozen=True, eq=False)
class CountedWindows(Coded):
    """Data whose sequences are distinct windows. They no longer tell which rows belong to one cluster."""

    squared_repeats: FloatArray | None = None  # as `repeats`, but summing squares; only for sampling weights


class _WindowCounts(NamedTuple):
    # The columns are: the steps of past that the row has, whether a hole lies among them, the row's state, and
    # the state at each lag.
    patterns: CodeArray
    weights: FloatArray
    squared_weights: FloatArray


def _merge(*parts: _WindowCounts) -> _WindowCounts:
    patterns, weights, squares = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return _grouped(patterns, weights, squares)


def _grouped(patterns: CodeArray, weights: FloatArray, squares: FloatArray) -> _WindowCounts:
    found = group_patterns(patterns, weights)
    return _WindowCounts(found.patterns, found.weights, np.bincount(found.index, squares).astype(np.float64))


def _count_partition(lags: Sequence[int], data: Coded) -> _WindowCounts:
    depth, rows = max(lags, default=0), np.flatnonzero(data.y != HOLE)
    rows, holes = rows[data.weights_of(rows) > 0], data.holes()
    counts = []
    for batch in np.array_split(rows, 1 + len(rows) * (len(lags) + 3) // _BATCH_CELLS):
        steps, weights = np.minimum(data.steps_before(batch), depth), data.weights_of(batch)
        has_hole = np.searchsorted(holes, batch) > np.searchsorted(holes, batch - steps)
        patterns = np.vstack([steps.astype(np.int32), has_hole, data.pasts(batch, [0, *lags]).T]).T
        counts.append(_grouped(patterns, weights, weights**2))
    return _merge(*counts)


def count_windows(parts: Partitions, lags: Sequence[int]) -> Coded:
    """Return one short sequence per distinct window. Its last row has the window's count, and the others 0."""
    patterns, counts, squares = parts.reduce(partial(_count_partition, lags), _merge)
    steps, has_hole = patterns[:, 0].astype(np.int64), patterns[:, 1] > 0
    offsets = offsets_of(steps + 1)
    check_memory(48.0 * offsets[-1], "The distinct pasts", "Look less far back.")
    ends, codes = offsets[1:] - 1, np.zeros(offsets[-1], dtype=np.int32)
    repeats, squared_repeats = np.zeros((2, offsets[-1]))
    repeats[ends], squared_repeats[ends] = counts, squares
    # A hole between the lags still keeps a row from having a whole past, so it goes to a lag that is not read.
    unread = next((lag for lag in range(1, max(lags, default=0)) if lag not in lags), 0)
    codes[ends[has_hole & (steps >= unread)] - unread] = HOLE
    for column, lag in enumerate([0, *lags], 2):
        codes[ends[steps >= lag] - lag] = patterns[steps >= lag, column]
    codings, has_sampling_weights = parts.schema.covariates, parts.pieces.scale is not None
    return CountedWindows(
        codes[None],
        parts.schema.n_states,
        offsets,
        None,
        np.empty((len(codings), 0)),
        codings,
        repeats,
        squared_repeats=squared_repeats if has_sampling_weights else None,
    )
