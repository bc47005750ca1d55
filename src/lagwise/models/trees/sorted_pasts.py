"""Rows sorted by their past, newest state first. Every node of the full tree is then a run of entries.

Pasts are packed into 63-bit words: `per_word` states from the top down, and the row's own state in the
lowest field. Where pasts may run out, states are stored plus one and a past is filled up with zeros.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coded import Coded, FittingRows
from lagwise.data.limits import check_memory
from lagwise.numerics.jit import helper, kernel
from lagwise.numerics.parallel import thread_map, worker_count

DepthArray = NDArray[np.int16]

_WORD = 63
_CHUNK = 1 << 17
_LARGEST_TABLE = 1 << 24
_REMEDY = "Lower max_depth, or fit fewer rows."


class Packing(NamedTuple):
    bits: int  # per state
    per_word: int
    depth: int
    spare: int  # 1 if the code 0 is kept for a past that has run out


@dataclass(frozen=True, eq=False)
class SortedPasts:
    packing: Packing
    words: IntArray  # per entry; or per row of the timeline, if there are `rows`
    rows: IntArray  # of each entry; empty if `words` is itself sorted
    weights: FloatArray  # empty if all are 1
    following: CodeArray  # the state that came next
    shared: DepthArray  # steps of past in common with the entry before; the full depth if it is the same past
    lengths: DepthArray  # steps before the past runs out; empty if none does

    def __len__(self) -> int:
        return len(self.following)

    def children(self, starts: IntArray, stops: IntArray, depth: int) -> tuple[IntArray, ...]:
        """Cut runs of that depth by one more step back: the owner, state, start and stop of each part."""
        parts = np.empty((4, np.minimum(stops - starts, 1 << self.packing.bits).sum()), dtype=np.int64)
        return tuple(parts[:, : _cut(self.words, self.rows, starts, stops, depth, self.packing, parts)])


def spans(size: int, step: int = _CHUNK) -> list[tuple[int, int]]:
    return list(pairwise([*range(0, size, step), size]))


@kernel
def _pack(
    y: CodeArray, offsets: IntArray, mask: BoolArray, low: int, high: int, packing: Packing, out: IntArray
) -> int:
    """Write the words of the rows in `mask` one after another."""
    bits, per_word, _, spare = packing
    sequence, count = 0, 0
    step = len(offsets)
    while step > 1:  # the last sequence that starts at or before `low`
        step = (step + 1) // 2
        if sequence + step < len(offsets) and offsets[sequence + step] <= low:
            sequence += step
    newest, field = bits * (per_word - 1), (1 << bits) - 1
    while low < high:
        past, end = 0, min(high, offsets[sequence + 1])
        for row in range(max(offsets[sequence], low - per_word), end):
            state = np.int64(y[row])
            if row >= low and mask[row]:
                out[count] = (past << bits) | (state & field)
                count += 1
            past = (past >> bits) | ((state + spare) << newest) if state >= 0 else 0
        low, sequence = end, sequence + 1
    return count


@kernel
def _add_to_table(words: IntArray, table: NDArray[np.uint32]) -> None:
    for word in words:
        table[np.uint64(word)] += 1


@helper
def _top_bit(value: int) -> int:
    """Read from the exponent of a float. Clearing the next bit keeps it from rounding up."""
    return (np.float64(value & ~(value >> 1)).view(np.int64) >> 52) - 1023


@kernel
def _compare(
    words: IntArray,
    rows: IntArray,
    low: int,
    high: int,
    packing: Packing,
    field_of: IntArray,
    following: CodeArray,
    shared: DepthArray,
    lengths: DepthArray,
) -> None:
    """Describe each entry. `field_of[bit]` is the step back that a bit of a packed past belongs to."""
    bits, per_word, depth, spare = packing
    field = (1 << bits) - 1
    for entry in range(max(low, 0), high):
        own, other = entry, max(entry - 1, 0)
        if len(rows):
            own, other = rows[own], rows[other]
        following[entry] = words[own] & field
        done, past, previous = 0, words[own] >> bits, words[other] >> bits
        while done + per_word < depth and past == previous and (past & field or not spare):
            done += per_word
            past, previous = words[own - done] >> bits, words[other - done] >> bits
        common = done + field_of[_top_bit((past ^ previous) | 1)]
        shared[entry] = min(depth, common + depth * (past == previous))
        if spare:
            while done + per_word < depth and past & field:
                done += per_word
                past = words[own - done] >> bits
            lengths[entry] = min(depth, done + field_of[_top_bit(past & -past)] + 1 if past else done)


@kernel
def _cut(
    words: IntArray,
    rows: IntArray,
    starts: IntArray,
    stops: IntArray,
    depth: int,
    packing: Packing,
    parts: IntArray,
) -> int:
    bits, per_word, _, spare = packing
    back, shift, field = depth - depth % per_word, bits * (per_word - depth % per_word), (1 << bits) - 1
    count = 0
    for run in range(len(starts)):
        start = starts[run]
        while start < stops[run]:
            state = (words[rows[start] - back if len(rows) else start] >> shift) & field
            low, high = start + 1, stops[run]
            while low < high:
                middle = (low + high) // 2
                if (words[rows[middle] - back if len(rows) else middle] >> shift) & field == state:
                    low = middle + 1
                else:
                    high = middle
            parts[0, count], parts[1, count] = run, state - spare
            parts[2, count], parts[3, count] = start, low
            start, count = low, count + 1
    return count


def _words(data: Coded, mask: BoolArray, packing: Packing, n_jobs: int | None) -> IntArray:
    chunks = spans(data.n_rows)
    places = offsets_of([int(np.count_nonzero(mask[low:high])) for low, high in chunks])
    words = np.empty(places[-1], dtype=np.int64)
    thread_map(
        lambda i: _pack(data.y, data.offsets, mask, *chunks[i], packing, words[places[i] :]),
        range(len(chunks)),
        n_jobs,
    )
    return words


def _by_table(
    data: Coded, mask: BoolArray, packing: Packing, cells: int, n_jobs: int | None
) -> tuple[IntArray, FloatArray]:
    """More rows than possible words: count them, in memory that does not grow with the data."""
    chunks = spans(data.n_rows)
    workers = min(worker_count(n_jobs), len(chunks), max(1, data.n_rows // cells))

    def count(worker: int) -> NDArray[np.uint32]:
        table, words = np.zeros(cells, dtype=np.uint32), np.empty(min(_CHUNK, data.n_rows), dtype=np.int64)
        for low, high in chunks[worker::workers]:
            _add_to_table(words[: _pack(data.y, data.offsets, mask, low, high, packing, words)], table)
        return table

    table, *others = thread_map(count, range(workers), n_jobs)
    for other in others:
        table += other
    words = np.flatnonzero(table > 0)
    return words, table[words].astype(np.float64)


def _sort_in_place(words: IntArray, width: int, n_jobs: int | None) -> None:
    """Halve at the median until each thread has a part. Narrow words sort twice as fast."""
    keys = words.astype(np.uint32) if width <= 32 else words

    def halves(part: NDArray[np.integer]) -> list[NDArray[np.integer]]:
        part.partition(len(part) // 2)
        return [part[: len(part) // 2], part[len(part) // 2 :]]

    parts: list[NDArray[np.integer]] = [keys]
    while len(parts) < worker_count(n_jobs) and len(parts[0]) > 2 * _CHUNK:
        parts = [half for pair in thread_map(halves, parts, n_jobs) for half in pair]
    thread_map(lambda part: part.sort(), parts, n_jobs)
    if keys is not words:
        words[:] = keys


def _sort_rows(words: IntArray, rows: IntArray, packing: Packing) -> None:
    """Sort in place by as many states as fit in a key, and then again among the rows still tied."""
    bits, per_word, depth, spare = packing
    field = (1 << bits) - 1
    tied, groups, done = np.arange(len(rows)), np.zeros(len(rows), dtype=np.int64), 0
    while len(tied):
        steps = min(depth - done, per_word, (_WORD - int(groups[-1]).bit_length()) // bits - 1)
        chosen = rows[tied]
        pasts = (groups << bits * steps) | (words[chosen - done] >> bits * (per_word + 1 - steps))
        order = np.argsort((pasts << bits) | (words[chosen] & field), kind="stable" if done else None)
        rows[tied], pasts, done = chosen[order], pasts[order], done + steps
        if done == depth:
            return
        same = pasts[1:] == pasts[:-1]
        if spare:
            same &= pasts[1:] & field > 0
        after, before = np.append(False, same), np.append(same, False)
        tied, groups = tied[after | before], np.cumsum(before & ~after)[after | before]


def _by_rows(words: IntArray, mask: BoolArray, packing: Packing, n_jobs: int | None) -> IntArray:
    """The sorted rows. Their leading bits deal them into blocks that threads sort apart."""
    rows, edges = np.flatnonzero(mask), np.array([0, np.count_nonzero(mask)])
    if len(rows) > _CHUNK:
        leading = (words[rows] >> max(packing.bits * (packing.per_word + 1) - 16, 0)).astype(np.uint16)
        rows, ends = rows[np.argsort(leading, kind="stable")], np.cumsum(np.bincount(leading))
        edges = np.unique([0, *ends[np.searchsorted(ends, range(_CHUNK, len(rows), _CHUNK))], len(rows)])
    thread_map(lambda block: _sort_rows(words, block, packing), np.split(rows, edges[1:-1]), n_jobs)
    return rows


def sort_pasts(data: Coded, fitting: FittingRows, depth: int, n_jobs: int | None) -> SortedPasts:
    spare = int(not fitting.conditioned)
    bits = max(1, (data.n_states[0] - 1 + spare).bit_length())
    packing = Packing(bits, max(1, min(depth, _WORD // bits - 1)), depth, spare)
    width = bits * (packing.per_word + 1)
    rows, weights = np.empty(0, dtype=np.int64), np.empty(0)
    if data.is_weighted or depth > packing.per_word:
        check_memory(50.0 * data.n_rows, "Sorting the pasts", _REMEDY)
        words = _words(data, np.ones(data.n_rows, dtype=bool), packing, n_jobs)
        rows = _by_rows(words, fitting.mask, packing, n_jobs)
        weights = data.weights_of(rows) if data.is_weighted else weights
    elif 1 << width <= min(_LARGEST_TABLE, data.n_rows) and data.n_rows < 2**32:
        words, weights = _by_table(data, fitting.mask, packing, 1 << width, n_jobs)
    else:
        check_memory(24.0 * data.n_rows, "Sorting the pasts", _REMEDY)
        words = _words(data, fitting.mask, packing, n_jobs)
        _sort_in_place(words, width, n_jobs)
    size = len(rows) or len(words)
    described = np.empty(size, np.int32), np.empty(size, np.int16), np.empty(size * spare, np.int16)
    field_of = packing.per_word - 1 - np.arange(_WORD) // bits
    thread_map(lambda span: _compare(words, rows, *span, packing, field_of, *described), spans(size), n_jobs)
    return SortedPasts(packing, words, rows, weights, *described)
