"""Count the distinct windows of states, which is all that chains and MTD models need of the data.

A window is a row's state together with its past, the states at some lags. `distinct_windows` counts those of
data in memory: in a table of all possible windows where the rows outnumber them, and otherwise by sorting.

`count_windows` counts those of the partitions of `lagwise.scan`. It returns them as a small data set in which
each distinct window occurs once, so that a family fits it as it would any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.data.partitions.scan import Partitions
from lagwise.numerics.counting import group_patterns

_CELLS_PER_CHUNK = 1 << 21  # rows times lags that are sorted at once
_ROWS_PER_PASS = 1 << 16  # rows that are added to a table at once, so that their keys stay in the cache
_LARGEST_TABLE = 1 << 24
_BYTES_PER_CELL = 48  # of the distinct windows, while they are merged


class Windows(NamedTuple):
    """The distinct pairs of a past and the state after it, in lexical order, with the weight of each."""

    pasts: CodeArray  # (windows, lags), newest first
    states: CodeArray  # (windows,)
    weights: FloatArray  # (windows,)

    @classmethod
    def of(cls, pasts: CodeArray, states: CodeArray, weights: FloatArray | None) -> "Windows":
        """Merge the equal windows among these."""
        patterns, _, totals = group_patterns(np.vstack([pasts.T, states]).T, weights)
        return cls(patterns[:, :-1], patterns[:, -1], totals)

    @classmethod
    def merged(cls, parts: Sequence["Windows"]) -> "Windows":
        """Add up several counts on the same lags."""
        return cls.of(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @property
    def starts_past(self) -> BoolArray:
        """Whether each window is the first that has its past."""
        first = np.ones(len(self.weights), dtype=bool)
        first[1:] = (self.pasts[1:] != self.pasts[:-1]).any(axis=1)
        return first

    @property
    def past_ids(self) -> IntArray:
        """The number of each window's past among the distinct pasts."""
        return np.cumsum(self.starts_past) - 1

    def where(self, kept: BoolArray) -> "Windows":
        """Keep the windows that `kept` marks."""
        return Windows(self.pasts[kept], self.states[kept], self.weights[kept])

    def complete(self) -> "Windows":
        """Keep the windows that have no negative code, such as HOLE, at any lag."""
        return self.where(self.pasts.min(axis=1, initial=0) >= 0)

    def first_lags(self, count: int) -> "Windows":
        """Return the counts on the nearest `count` lags alone."""
        return Windows.of(self.pasts[:, :count], self.states, self.weights)

    def by_past(self, n_states: int) -> tuple[CodeArray, FloatArray]:
        """Return the distinct pasts, and the (pasts, states) table of what followed each."""
        pasts = self.pasts[self.starts_past]
        check_memory(48.0 * len(pasts) * n_states, "The table of transitions", "Use fewer lags.")
        counts = np.zeros((len(pasts), n_states))
        counts[self.past_ids, self.states] = self.weights
        return pasts, counts


def windows_of_rows(data: Coded, rows: IntArray, lags: Sequence[int], outside: int = HOLE) -> Windows:
    """Count the windows of `rows` by sorting. A lag before the start of a sequence gets the code `outside`.

    The rows are taken in chunks, which keeps the memory near that of the distinct windows.
    """
    size = max(1024, _CELLS_PER_CHUNK // (len(lags) + 1))
    found: list[Windows] = []
    for start in range(0, max(len(rows), 1), size):
        chunk = rows[start : start + size]
        weights = data.weights_of(chunk) if data.is_weighted else None
        patterns, _, totals = group_patterns(data.pasts(chunk, [*lags, 0], outside=outside), weights)
        found.append(Windows(patterns[:, :-1], patterns[:, -1], totals))
        # found[0] is the running total. The later chunks are merged into it once they outgrow it, and so not often.
        n_waiting = sum(len(part.weights) for part in found[1:])
        if n_waiting > max(len(found[0].weights), size):
            found = [Windows.merged(found)]
        n_cells = len(found[0].weights) * (len(lags) + 1.0)
        check_memory(_BYTES_PER_CELL * n_cells, "Counting the pasts", "Use fewer lags, or a lower order.")
    return found[0] if len(found) == 1 else Windows.merged(found)


def fits_a_table(n_states: int, n_lags: int, n_rows: int) -> bool:
    """Say whether the rows are many and outnumber the possible windows, so that `window_table` is quickest."""
    return n_rows >= _ROWS_PER_PASS and n_states ** (n_lags + 1) <= min(n_rows, _LARGEST_TABLE)


def _past_keys(y: CodeArray, lags: Sequence[int], low: int, size: int, n_states: int) -> CodeArray:
    """Return the states at `lags` as the digits of one number, for each of `size` rows from row `low`.

    Where the older half of the lags is the newer half shifted, as for 1 to k, that half is computed only once.
    """
    # The first lag is the most significant digit, and `rest` are those still to be appended.
    half = len(lags) // 2
    gap = lags[half] - lags[0] if half else 0
    if gap > 0 and all(later == lag + gap for lag, later in zip(lags[:half], lags[half:], strict=False)):
        newer = _past_keys(y, lags[:half], low - gap, size + gap, n_states)
        keys, rest = newer[gap:] * np.int32(n_states**half) + newer[:size], lags[2 * half :]
    elif len(lags) == 1:
        return y[low - lags[0] :][:size]
    else:
        keys, rest = np.zeros(size, dtype=np.int32), lags
    for lag in rest:
        keys *= n_states
        keys += y[low - lag :][:size]
    return keys


def window_table(data: Coded, mask: BoolArray, lags: Sequence[int], first: int = 0) -> FloatArray:
    """Return the count of every possible window, flattened from (state at each lag, ..., next state).

    `mask` marks the rows to count among those from row `first` on. They must all have a whole past.
    """
    n_states, y = data.n_states[0], data.y
    n_cells, skipped = n_states ** (len(lags) + 1), max(max(lags, default=0) - first, 0)
    narrow = not data.is_weighted and len(mask) < 2**32  # 32-bit counts halve what the cache must hold
    table = np.zeros(n_cells + 1, np.uint32 if narrow else np.float64)
    for start in range(skipped, len(mask), _ROWS_PER_PASS):
        counted, low = mask[start : start + _ROWS_PER_PASS], first + start
        keys = _past_keys(y, lags, low, len(counted), n_states) * np.int32(n_states)
        keys += y[low : low + len(counted)]
        if not counted.all():
            keys[~counted] = n_cells  # a spare cell, which is dropped
        weights = np.uint32(1) if narrow else data.weights_of(low + np.arange(len(keys)))
        np.add.at(table, keys.astype(np.intp), weights)
    return table[:-1].astype(np.float64, copy=False)


def _has_past(data: Coded, depth: int, first: int, size: int) -> BoolArray:
    """Return `Coded.has_past` for `size` rows from row `first`, at a cost that follows `size`."""
    low, high = max(first - depth, 0), first + size
    inner = data.offsets[np.searchsorted(data.offsets, low, "right") : np.searchsorted(data.offsets, high)]
    offsets = np.concatenate([[low], inner, [high]]) - low
    block = Coded(data.codes[:1, low:high], data.n_states, offsets, weights=None, values=data.values)
    return block.has_past(depth)[first - low :]


def distinct_windows(
    data: Coded, mask: BoolArray, lags: Sequence[int], outside: int = HOLE, first: int = 0
) -> Windows:
    """Count the windows of the rows that `mask` marks among those from row `first` on.

    A lag before the start of a sequence gets the code `outside`.
    """
    n_states = data.n_states[0]
    if not fits_a_table(n_states, len(lags), len(mask)):
        return windows_of_rows(data, first + np.flatnonzero(mask), lags, outside)
    whole = mask & _has_past(data, max(lags, default=0), first, len(mask))
    table = window_table(data, whole, lags, first)
    cells = np.flatnonzero(table)
    patterns = np.array(np.unravel_index(cells, [n_states] * (len(lags) + 1)), dtype=np.int32).T
    windows, short = Windows(patterns[:, :-1], patterns[:, -1], table[cells]), np.flatnonzero(mask & ~whole)
    if len(short):
        return Windows.merged([windows, windows_of_rows(data, first + short, lags, outside)])
    return windows


@dataclass(frozen=True, eq=False)
class CountedWindows(Coded):
    """Data whose sequences are distinct windows. They no longer tell which rows belong to one cluster."""

    squared_repeats: FloatArray | None = None  # as `repeats`, but summing squares; only for sampling weights


class _PartitionCounts(NamedTuple):
    """The distinct windows of one or more partitions, with the sums of their rows' weights and squared weights."""

    # The columns are: the steps of past that the row has, whether a hole lies among them, the row's state, and
    # the state at each lag.
    patterns: CodeArray
    weights: FloatArray
    squared_weights: FloatArray


def _merge(*parts: _PartitionCounts) -> _PartitionCounts:
    """Add up the counts of several partitions or batches."""
    patterns, weights, squares = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return _grouped(patterns, weights, squares)


def _grouped(patterns: CodeArray, weights: FloatArray, squares: FloatArray) -> _PartitionCounts:
    """Merge the equal rows of `patterns`, adding up their weights and squares."""
    found = group_patterns(patterns, weights)
    return _PartitionCounts(
        found.patterns, found.weights, np.bincount(found.index, squares).astype(np.float64)
    )


def _count_partition(lags: Sequence[int], data: Coded) -> _PartitionCounts:
    """Count the windows of one partition's rows that have a state and a positive weight."""
    depth, rows = max(lags, default=0), np.flatnonzero(data.y != HOLE)
    rows, holes = rows[data.weights_of(rows) > 0], data.holes()
    counts = []
    for batch in np.array_split(rows, 1 + len(rows) * (len(lags) + 3) // _CELLS_PER_CHUNK):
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
    for column, lag in enumerate([0, *lags], start=2):  # the states follow the steps and the flag of a hole
        codes[ends[steps >= lag] - lag] = patterns[steps >= lag, column]
    codings, has_sampling_weights = parts.schema.covariates, parts.pieces.scale is not None
    return CountedWindows(
        codes[None],
        parts.schema.n_states,
        offsets,
        weights=None,
        values=np.empty((len(codings), 0)),
        codings=codings,
        repeats=repeats,
        squared_repeats=squared_repeats if has_sampling_weights else None,
    )
