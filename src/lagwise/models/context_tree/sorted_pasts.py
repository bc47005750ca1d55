"""Sort the rows by their past, newest state first, so that every context is a run of neighbouring entries.

This is a suffix array of the reversed data, cut off at `max_depth`. `subtree_sweep` scores all contexts in one pass
over it. Unlike `numerics.windows`, it serves pasts of thousands of steps, and never holds rows times lags.

An *entry* is a row, or all the rows that have the same past and next state. Pasts are packed into 63-bit *words*:
`per_word` states from the top bits down, and the row's own state in the lowest field. Sorting the words therefore
sorts the pasts. A deeper past goes on in the word of the row `per_word` steps earlier. Where pasts may run out,
states are stored plus one and the rest of such a past is zeros.

For example, with 2 bits per state and 3 states per word, a word is the binary number

    [lag 1] [lag 2] [lag 3] [own state]

and `word >> bits` is its past. In the code, `field` is the mask of the lowest `bits` bits, so `word & field` is the
own state, and `past & field` is the oldest state. A past *runs out* where it meets a start or a hole.

`sort_pasts` takes the cheapest of four routes to the same order.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of, spread_rows
from lagwise.data.coding.coded import Coded, FittingRows
from lagwise.data.limits import check_memory
from lagwise.display.progress import progress
from lagwise.numerics.jit import helper, lean_kernel
from lagwise.numerics.parallel import thread_map, worker_count

DepthArray = NDArray[np.int16]

_WORD = 63  # the bits of an int64, without its sign
_CHUNK = 1 << 17  # rows per task
_LEADING = 16  # the bits of a word that decide which block it is sorted in
_SAMPLE = 128  # words per block, from which the blocks' limits are found
_LARGEST_TABLE = 1 << 24  # possible words; their 4-byte counts take 64 MB per thread
_MOST_SLOTS = 1 << 20  # of a hash table; they take 16 MB
# What the checks of memory allow per row, with the working copies, for sorting row numbers and for sorting words.
_BYTES_TO_SORT_ROWS, _BYTES_TO_SORT_WORDS = 50.0, 24.0
_GOLDEN = 0x9E3779B97F4A7C15 - (1 << 64)  # Knuth's multiplier, as a signed word
_REMEDY = "Lower max_depth, or fit fewer rows."


class Packing(NamedTuple):
    """How pasts are packed into words."""

    bits: int  # per state
    per_word: int  # states of the past
    depth: int  # of the whole past
    spare: int  # 1 if the code 0 is kept for a past that has run out


@dataclass(frozen=True, eq=False)
class SortedPasts:
    """The entries in order. Every array but `words` has one value per entry, unless it is empty."""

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
        """Split runs that share `depth` steps of past by the next step back.

        Returns four arrays with one value per part: the place of its run, its state, its start and its stop.
        """
        # A run has at most one part per entry, and at most one per possible code.
        parts = np.empty((4, np.minimum(stops - starts, 1 << self.packing.bits).sum()), dtype=np.int64)
        n_parts = _cut(self.words, self.rows, starts, stops, depth, self.packing, parts)
        return tuple(parts[:, :n_parts])


def _spans(size: int) -> list[tuple[int, int]]:
    """Cut `size` rows into tasks."""
    return list(pairwise([*range(0, size, _CHUNK), size]))


@lean_kernel
def _pack(
    y: CodeArray, offsets: IntArray, mask: BoolArray, low: int, high: int, packing: Packing, out: IntArray
) -> int:
    """Write to `out` the words of the rows from `low` to `high` that are in `mask`, and return their number.

    `y` holds the state of every row, with a negative code at a hole, and `offsets` the first row of each sequence.
    """
    bits, per_word, depth, spare = packing
    sequence, count = 0, 0
    step = len(offsets)
    while step > 1:  # a binary search for the last sequence that starts at or before `low`
        step = (step + 1) // 2
        if sequence + step < len(offsets) and offsets[sequence + step] <= low:
            sequence += step
    newest, field = bits * (per_word - 1), (1 << bits) - 1
    while low < high:
        past, end = 0, min(high, offsets[sequence + 1])
        # Begin up to `per_word` rows early, within the sequence, to fill the past of the row `low`.
        for row in range(max(offsets[sequence], low - per_word), end):
            state = int(y[row])
            if row >= low and mask[row]:
                out[count] = (past << bits) | (state & field)
                count += 1
            # The state becomes the newest of the next row's past. A hole ends that past.
            past = (past >> bits) | ((state + spare) << newest) if state >= 0 and depth else 0
        low, sequence = end, sequence + 1
    return count


@lean_kernel
def _add_to_table(words: IntArray, table: NDArray[np.uint32]) -> None:
    """Count the words, each at its own place in `table`. An unsigned index spares Numba's test for a negative one."""
    for word in words:
        table[np.uint64(word)] += 1


@lean_kernel
def _add_to_hash(words: IntArray, slots: IntArray, room: int) -> int:
    """Count words in the (size, 2) hash table `slots`. Return the room left for new words, or -1 if it ran out.

    A slot holds a word and its count, and is empty while that count is 0. The size is a power of two. A word's first
    place comes from the high bits of its product with `_GOLDEN`, and it moves on while another word is there.
    """
    last = len(slots) - 1
    for word in words:
        place = ((word * _GOLDEN) >> 40) & last
        while slots[place, 1] and slots[place, 0] != word:
            place = (place + 1) & last
        if not slots[place, 1]:
            slots[place, 0], room = word, room - 1
            if room < 0:
                break
        slots[place, 1] += 1
    return room


@helper
def _top_bit(value: int) -> int:
    """Return the place of the highest set bit of a positive integer, which is floor(log2(value)).

    That is the exponent of the value as a float64, which is stored above 52 bits of fraction with 1023 added. The
    bit below the highest is cleared first, so that the conversion cannot round up to the next power of two.
    """
    return int(np.float64(value & ~(value >> 1)).view(np.int64) >> 52) - 1023


@lean_kernel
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
    """Fill in `following`, `shared` and `lengths` of `SortedPasts` for the entries from `low` to `high`.

    Two pasts part at the highest bit in which their words differ, and a past runs out below its lowest set bit.
    `field_of[bit]` is the number of steps that are newer than the one to which that bit belongs.
    """
    bits, per_word, depth, spare = packing
    field = (1 << bits) - 1
    for entry in range(low, high):
        own, other = entry, max(entry - 1, 0)
        if len(rows):
            own, other = rows[own], rows[other]
        following[entry] = words[own] & field
        # `done` counts the steps already compared. Go on to older words while the two pasts agree and have not run
        # out.
        done, past, previous = 0, words[own] >> bits, words[other] >> bits
        while done + per_word < depth and past == previous and (past & field or not spare):
            done += per_word
            past, previous = words[own - done] >> bits, words[other - done] >> bits
        # XOR leaves the bits that differ. The `| 1` only keeps the argument positive.
        common = done + field_of[_top_bit((past ^ previous) | 1)]
        shared[entry] = depth if past == previous else min(depth, common)
        if spare:
            while done + per_word < depth and past & field:
                done += per_word
                past = words[own - done] >> bits
            # `past & -past` keeps only the lowest set bit, which lies in the oldest state that is there.
            lengths[entry] = min(depth, done + field_of[_top_bit(past & -past)] + 1 if past else done)


@lean_kernel
def _cut(
    words: IntArray,
    rows: IntArray,
    starts: IntArray,
    stops: IntArray,
    depth: int,
    packing: Packing,
    parts: IntArray,
) -> int:
    """Write the parts of `SortedPasts.children`, each found by binary search, and return their number."""
    bits, per_word, _, spare = packing
    # The state at lag `depth` + 1 lies in the word of the row `back` steps earlier, `shift` bits from the bottom.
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
    """Return the words of the rows in `mask`, in the order of the rows."""
    chunks = _spans(data.n_rows)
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
    """Return the distinct words and their counts, from a table of all possible words."""
    chunks = _spans(data.n_rows)
    if len(chunks) == 1:  # NumPy is quick enough, and spares a first fit one kernel to compile
        counts = np.bincount(_words(data, mask, packing, n_jobs=1))
        return np.flatnonzero(counts), counts[counts > 0].astype(np.float64)
    # Each worker fills a table of its own, so it should have at least as many rows as the table has `cells`.
    workers = min(worker_count(n_jobs), len(chunks), max(1, data.n_rows // cells))

    def count(worker: int) -> NDArray[np.uint32]:
        table, words = np.zeros(cells, dtype=np.uint32), np.empty(_CHUNK, dtype=np.int64)
        for low, high in chunks[worker::workers]:
            n_words = _pack(data.y, data.offsets, mask, low, high, packing, words)
            _add_to_table(words[:n_words], table)
        return table

    table, *others = thread_map(count, range(workers), n_jobs)
    for other in others:
        table += other
    words = np.flatnonzero(table > 0)
    return words, table[words].astype(np.float64)


def _by_hash(
    data: Coded, mask: BoolArray, packing: Packing, n_jobs: int | None
) -> tuple[IntArray, FloatArray] | None:
    """Return the distinct words and their counts, from a hash table, or None as soon as they prove to be many.

    This is quicker than a sort where few pasts occur, as when transitions are nearly certain.
    """
    if data.n_rows < _CHUNK:
        return None
    # The size is a power of two, with a slot for every 8 to 16 rows. Only half may fill, so that searches stay
    # short.
    size = min(1 << (data.n_rows // 16).bit_length(), _MOST_SLOTS)

    def count(chunks: list[tuple[int, int]]) -> IntArray | None:
        slots, words, room = np.zeros((size, 2), dtype=np.int64), np.empty(_CHUNK, dtype=np.int64), size // 2
        for low, high in chunks:
            n_words = _pack(data.y, data.offsets, mask, low, high, packing, words)
            room = _add_to_hash(words[:n_words], slots, room)
            if room < 0:
                return None
        return slots.take(np.flatnonzero(slots[:, 1] > 0), axis=0)

    chunks = _spans(data.n_rows)  # in two halves on any number of threads, so that the route is the same
    one, other = thread_map(count, [chunks[::2], chunks[1::2]], n_jobs)
    if one is None or other is None:
        return None
    words, index = np.unique(np.append(one[:, 0], other[:, 0]), return_inverse=True)
    return words, np.bincount(index, np.append(one[:, 1], other[:, 1])).astype(np.float64)


def _sort_in_place(words: IntArray, width: int, n_jobs: int | None) -> None:
    """Sort words of `width` bits. They are halved at the median until each thread has a part."""
    keys = words.astype(np.uint32) if width <= 32 else words  # narrow words sort twice as fast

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
    """Sort `rows` in place by as many states as fit in one key, and then by further ones among the rows still tied.

    `tied` holds the places of the rows whose order is still open, and `groups` numbers their runs of equal pasts.
    `done` is the number of steps sorted so far. A round's key is [group] [the next `steps` states] [own state], and
    `steps` is as large as `_WORD` bits allow.
    """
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
            same &= (pasts[1:] & field) > 0  # pasts that have run out have no more states to compare
        equals_previous, equals_next = np.append(False, same), np.append(same, False)
        still_tied, starts_group = equals_previous | equals_next, equals_next & ~equals_previous
        tied, groups = tied[still_tied], np.cumsum(starts_group)[still_tied]


def _by_rows(words: IntArray, mask: BoolArray, packing: Packing, n_jobs: int | None) -> IntArray:
    """Return the rows in `mask`, sorted by their pasts, given the words of all rows.

    The leading bits of their words put the rows into blocks of about equal size, which threads sort apart.
    """
    chunks, shift = _spans(len(words)), max(packing.bits * (packing.per_word + 1) - _LEADING, 0)
    sample = np.sort(words[spread_rows(len(words), len(words) * _SAMPLE // _CHUNK)] >> shift)
    # Quantiles of an evenly spread sample divide the blocks. `block_of` gives the block for each value of the
    # leading bits.
    limits = np.unique(sample[_SAMPLE::_SAMPLE])
    block_of = np.searchsorted(limits, np.arange(1 << _LEADING if len(limits) else 0)).astype(np.uint16)
    by_chunk = np.empty(len(words), dtype=np.int64)

    def group_chunk(chunk: tuple[int, int]) -> IntArray:
        """Order one chunk's rows by block, and return where each block starts among them."""
        own = chunk[0] + np.flatnonzero(mask[slice(*chunk)])
        blocks = block_of[words[own] >> shift] if len(limits) else np.zeros(len(own), dtype=np.uint16)
        by_chunk[chunk[0] : chunk[0] + len(own)] = own[np.argsort(blocks, kind="stable")]
        return chunk[0] + offsets_of(np.bincount(blocks, minlength=len(limits) + 1))

    edges = np.array(thread_map(group_chunk, chunks, n_jobs)).T  # (blocks + 1, chunks)
    places = offsets_of(np.diff(edges, axis=0).sum(axis=1))
    rows = np.empty(places[-1], dtype=np.int64)

    def sort(block: int) -> None:
        own = rows[places[block] : places[block + 1]]
        own[:] = by_chunk[joined_ranges(edges[block], edges[block + 1])]
        _sort_rows(words, own, packing)

    with progress("Sorting pasts", len(limits) + 1) as advance:
        thread_map(sort, range(len(limits) + 1), n_jobs, advance)
    return rows


def sort_pasts(data: Coded, fitting: FittingRows, depth: int, n_jobs: int | None) -> SortedPasts:
    """Sort the fitting rows by their pasts of `depth` steps.

    `fitting.mask` marks those rows. `fitting.conditioned` says that each has a whole past, so that none runs out.
    The routes are to sort the row numbers, to count the words in a table of all possible ones (whose counts must fit
    in 32 bits), to count them in a hash table, and to sort the words themselves.
    """
    spare = 0 if fitting.conditioned else 1
    bits = max(1, (data.n_states[0] - 1 + spare).bit_length())
    per_word = max(1, min(depth, _WORD // bits - 1))  # one field is kept for the row's own state
    packing = Packing(bits, per_word, depth, spare)
    width = bits * (per_word + 1)  # the bits of a word that are used
    n_possible_words = 1 << width
    rows, weights = np.empty(0, dtype=np.int64), np.empty(0)
    if data.is_weighted or depth > packing.per_word:  # a word alone does not tell all, so rows are sorted
        check_memory(_BYTES_TO_SORT_ROWS * data.n_rows, "Sorting the pasts", _REMEDY)
        words = _words(data, np.ones(data.n_rows, dtype=bool), packing, n_jobs)
        rows = _by_rows(words, fitting.mask, packing, n_jobs)
        weights = data.weights_of(rows) if data.is_weighted else weights
    elif n_possible_words <= min(_LARGEST_TABLE, data.n_rows) and data.n_rows < 2**32:
        words, weights = _by_table(data, fitting.mask, packing, n_possible_words, n_jobs)
    elif counted := _by_hash(data, fitting.mask, packing, n_jobs):
        words, weights = counted
    else:
        check_memory(_BYTES_TO_SORT_WORDS * data.n_rows, "Sorting the pasts", _REMEDY)
        words = _words(data, fitting.mask, packing, n_jobs)
        _sort_in_place(words, width, n_jobs)
    size = len(rows) or len(words)
    following, shared = np.empty(size, np.int32), np.empty(size, np.int16)
    lengths = np.empty(size if spare else 0, np.int16)
    field_of = packing.per_word - 1 - np.arange(_WORD) // bits
    thread_map(
        lambda span: _compare(words, rows, *span, packing, field_of, following, shared, lengths),
        _spans(size),
        n_jobs,
    )
    return SortedPasts(packing, words, rows, weights, following, shared, lengths)
