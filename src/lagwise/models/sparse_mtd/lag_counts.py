"""Sum values over rows by the state at every candidate lag at once. This is the cost of selecting lags.

Such a sum is the cross-correlation of the rows' values with the indicator series of a state. Done directly, it
costs rows times lags. By the fast Fourier transform (FFT) it costs n log d, for n rows on the timeline and a
furthest lag d, however many of the rows take part. `LagCounter` takes whichever is cheaper, and never stores rows
times lags. `fs_step` gets the influence of every lag from it, and `deviance_tests` the sums of residuals.

Here a row's *target* is its own state, and its *reach* is the number of candidate lags that fall within its sequence.
"""

import math
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.numerics.jit import kernel
from lagwise.numerics.parallel import thread_map, worker_count

# These constants choose between routes that give the same result.
_PADDING = 8  # a sequence joins the FFT only if the gap that sets it apart is at most this times its length
_SMALLEST_BLOCK = 1024  # of the timeline, in rows
_TRANSFORM_COST = 0.6  # of one point and one doubling of an FFT, in direct additions
_PRODUCT_COST = 1.0  # of multiplying two spectra at one point, in the same unit
_CACHED_SUMS = 1 << 16  # counts that the direct route keeps at once
_BATCH_WORK = 2e8  # direct additions between chances for Ctrl-C
_WORTH_THREADS = 2e6  # direct additions
_WORTH_A_KERNEL = 1 << 19  # counts; NumPy does fewer in milliseconds, and a first fit need not compile
_POINTS_IN_FLIGHT = 1 << 20  # of the transforms that all threads hold at once
_PIECES_PER_BATCH = 8  # pasts that are counted by FFT before their results are added up
_EXACT_BELOW = 2.0**42  # for sums below this, the FFT's error stays under a hundredth


@kernel
def _add_influence(counts: FloatArray, n_targets: int, n_lags: int, influence: FloatArray) -> None:
    """Add one past's term of equation 66, times the number of rows, to the `influence` of each lag.

    With N(a, b) the (target, state at the lag, lag) `counts`, and N(b) and N their sums, the term is the sum over
    targets a and pairs of states b > c of |N(a, b) N(c) - N(a, c) N(b)| / N.
    """
    m = counts.shape[1]
    margins, totals, sums, occurs = np.zeros((m, n_lags)), np.zeros(n_lags), np.zeros(n_lags), np.zeros(m)
    for b in range(m):
        for a in range(n_targets):
            for k in range(n_lags):
                margins[b, k] += counts[a, b, k]
        for k in range(n_lags):
            totals[k] += margins[b, k]
            occurs[b] += margins[b, k]
    for b in range(m):
        for c in range(b):
            if not (occurs[b] and occurs[c]):
                continue
            for a in range(n_targets):
                for k in range(n_lags):
                    sums[k] += abs(counts[a, b, k] * margins[c, k] - counts[a, c, k] * margins[b, k])
    for k in range(n_lags):
        if totals[k] > 0:
            influence[k] += sums[k] / totals[k]


@kernel
def _direct_influence(
    y: CodeArray,
    rows: IntArray,
    reach: IntArray,
    weights: FloatArray,
    edges: IntArray,
    lags: IntArray,
    counts: FloatArray,
    influence: FloatArray,
) -> None:
    """Count directly, and add every past's term to `influence`. Rows edges[x] to edges[x + 1] have past x.

    `counts` is working space for one block of lags. Each target that occurs after a past gets a slot in it.
    """
    m, block = counts.shape[1], counts.shape[2]
    slots = np.empty(m, np.int64)
    for x in range(len(edges) - 1):
        n_targets = most = edges[x] * 0  # a literal 0 would compile the callee twice
        for b in range(m):
            slots[b] = -1
        for i in range(edges[x], edges[x + 1]):
            most = max(most, reach[i])
            if slots[y[rows[i]]] < 0:
                slots[y[rows[i]]] = n_targets
                n_targets += 1
        if n_targets < 2:  # the next state never varies, so no lag has influence
            continue
        for start in range(0, most, block):
            size = min(block, most - start)
            for a in range(n_targets):
                for b in range(m):
                    for k in range(size):
                        counts[a, b, k] = 0.0
            for i in range(edges[x], edges[x + 1]):
                row, weight, own = rows[i], weights[i], counts[slots[y[rows[i]]]]
                for k in range(min(size, reach[i] - start)):
                    b = y[np.uint64(row - lags[np.uint64(start + k)])]
                    if b >= 0:
                        own[b, k] += weight
            _add_influence(counts, n_targets, size, influence[start:])


@kernel
def _direct_sums(
    y: CodeArray, rows: IntArray, reach: IntArray, values: FloatArray, lags: IntArray, sums: FloatArray
) -> None:
    """Add each row's `values` to `sums`, which is (lag, state at that lag, value)."""
    for i in range(len(rows)):
        for k in range(reach[i]):
            b = y[np.uint64(rows[i] - lags[k])]
            if b >= 0:
                for a in range(values.shape[1]):
                    sums[k, b, a] += values[i, a]


class LagCounter:
    """Counts over `rows`, or any of them, at the sorted `lags`. `route` can force "direct" or "fft".

    For the FFT, the long sequences are laid on a padded timeline, which is cut into overlapping blocks. Short
    sequences are always counted directly.
    """

    def __init__(
        self, data: Coded, rows: IntArray, lags: IntArray, n_jobs: int | None = 1, route: str = "auto"
    ) -> None:
        self.data, self.rows, self.lags, self.n_jobs, self.route = data, rows, lags, n_jobs, route
        self.n_states, self.depth = data.n_states[0], int(lags.max(initial=0))
        self._y = np.require(data.y, np.int32, ["C", "W"])
        self._has_holes = bool((self._y == HOLE).any())
        # Without holes, the sums of the last state follow from the others.
        self._n_transformed = self.n_states if self._has_holes else self.n_states - 1
        self._lags_within = np.cumsum(
            np.bincount(lags, minlength=1)
        )  # the number of candidates up to each distance
        lengths = np.diff(data.offsets)
        self._long = lengths * _PADDING >= self.depth
        # Each long sequence follows a gap of `depth` holes, so that no lag reaches into the one before.
        self._starts = offsets_of(np.where(self._long, lengths + self.depth, 0))[:-1]
        places = self._places(rows[self._in_long(rows)])
        self._first = int(places[0]) if len(places) else 0
        span = int(places[-1]) + 1 - self._first if len(places) else 1
        # A block repeats `depth` rows of the one before. With up to 7 times as many new ones, little is wasted.
        self._n_blocks = math.ceil(span / max(7 * self.depth, _SMALLEST_BLOCK))
        self._size = fft.next_fast_len(math.ceil(span / self._n_blocks) + self.depth, real=True)
        self._step = self._size - self.depth

    def _in_long(self, rows: IntArray) -> BoolArray:
        """Say whether each row is in a sequence that is long enough for the FFT."""
        if len(self._long) == 1:
            return self._long.repeat(len(rows))
        return self._long[self.data.sequence_of(rows)]

    def _places(self, rows: IntArray) -> IntArray:
        """Return positions on the padded timeline, counted from the end of its first gap."""
        if len(self._long) == 1:
            return rows
        return self._starts[self.data.sequence_of(rows)] + self.data.steps_before(rows)

    def _reach(self, rows: IntArray) -> IntArray:
        return self._lags_within.take(self.data.steps_before(rows), mode="clip")

    def _fft_cost(self, n_values: int) -> float:
        """Estimate the cost of summing `n_values` columns by FFT, in direct additions."""
        if self.route != "auto":
            return 0.0 if self.route == "fft" else math.inf
        pairs = n_values * self._n_transformed
        transforms = (n_values * self._n_blocks + pairs) * _TRANSFORM_COST * math.log2(self._size + 1)
        return 5e4 * n_values + self._size * (transforms + pairs * self._n_blocks * _PRODUCT_COST)

    @cached_property
    def _state_spectra(self) -> NDArray[np.complex128]:
        """The (states, blocks, frequencies) spectra of each state's indicator. Blocks overlap by `depth`."""
        n_points = self._n_blocks * self._size
        check_memory(8.0 * n_points * (self.n_states + 8), "Counting by FFT", "Lower max_lag.")
        offsets = self.data.offsets
        rows = joined_ranges(offsets[:-1][self._long], offsets[1:][self._long])
        padded = np.full(self._n_blocks * self._step + self.depth, HOLE, dtype=np.int32)
        places = self._places(rows) + (self.depth - self._first)
        inside = (places >= 0) & (places < len(padded))
        padded[places[inside]] = self._y[rows[inside]]
        blocks = sliding_window_view(padded, self._size)[:: self._step]
        spectra = np.empty((self._n_transformed, self._n_blocks, self._size // 2 + 1), dtype=np.complex128)
        for state in range(self._n_transformed):
            np.conj(fft.rfft((blocks == state).astype(np.float64)), out=spectra[state])
        return spectra

    def _correlate(self, rows: IntArray, values: FloatArray) -> FloatArray:
        """Return the (states, lags) sums of one value per row, by the overlap-save method."""
        places = self._places(rows) - self._first
        signal = np.zeros((self._n_blocks, self._size))
        # Each block has `_step` values, after `depth` zeros that lie beside the rows which it repeats.
        signal.ravel()[places + self.depth * (1 + places // self._step)] = values
        spectrum, sums = fft.rfft(signal), np.empty((self.n_states, len(self.lags)))
        del signal, places
        for total, state in zip(sums, self._state_spectra, strict=False):
            product = spectrum[0] * state[0] if len(state) == 1 else np.einsum("bf,bf->f", spectrum, state)
            total[:] = fft.irfft(product, self._size, overwrite_x=True)[self.lags]
        if not self._has_holes:  # the last state is what the others leave of the rows that have the lag
            short = np.bincount(self._reach(rows), values, len(self.lags) + 1)
            sums[-1] = np.cumsum(short[:0:-1])[::-1] - sums[:-1].sum(axis=0)
        return sums

    def _new_sums(self, n_values: int) -> FloatArray:
        check_memory(40.0 * n_values * self.n_states * len(self.lags), "Counting the lags", "Lower max_lag.")
        return np.zeros((n_values, self.n_states, len(self.lags)))

    def _fft_threads(self, work: float) -> int:
        """Compute the spectra that threads share, and return how many threads their long buffers allow."""
        most = max(2, _POINTS_IN_FLIGHT // (self._n_blocks * self._size)) if work > _WORTH_THREADS else 1
        _ = self._state_spectra
        return min(worker_count(self.n_jobs), most)

    def _direct(self, rows: IntArray, values: FloatArray, sums: FloatArray) -> None:
        """Add to the (columns of `values`, states, lags) `sums` without the FFT."""
        if not len(rows):
            return
        by_lag, reach = np.zeros(sums.shape[::-1]), self._reach(rows)
        size = max(1, int(_BATCH_WORK / max(1, len(self.lags) * len(sums))))
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            _direct_sums(
                self._y, rows[part], reach[part], np.ascontiguousarray(values[part]), self.lags, by_lag
            )
        sums += by_lag.T

    def sums(self, rows: IntArray, values: FloatArray) -> FloatArray:
        """Sum each column of `values` over the rows with each state at each lag: (columns, states, lags)."""
        n_values, long = values.shape[1], self._in_long(rows)
        sums, cost = self._new_sums(n_values), self._fft_cost(n_values)
        if self._reach(rows[long]).sum() * (1 + n_values / 2) <= cost:
            long[:] = False
        self._direct(rows[~long], values[~long], sums)
        if long.any():
            rows = rows[long]

            def add(column: int) -> None:
                sums[column] += self._correlate(rows, values[long, column])

            thread_map(add, range(n_values), self._fft_threads(cost))
        return sums

    def _counts_by_fft(self, rows: IntArray, slots: IntArray, counts: FloatArray) -> None:
        """Add to the (slots, states, lags) `counts`, where `slots` numbers each row's target.

        Whole counts are rounded to be exact. Several targets then share one transform, as the digits of a number.
        """
        weights = self.data.weights_of(rows)
        size = math.sqrt(weights @ weights * self._n_blocks * self._size)  # bounds every sum, and its error
        whole = size < _EXACT_BELOW and (weights == np.rint(weights)).all()
        bits = int(np.bincount(slots, weights).max()).bit_length()
        digits = 1 + int(math.log2(_EXACT_BELOW / size) // bits) if whole else 1
        for first in range(0, len(counts), digits):
            own = (slots >= first) & (slots < first + digits)
            sums = self._correlate(rows[own], np.ldexp(weights[own], bits * (slots[own] - first)))
            if not whole:
                counts[first] += np.where(sums > 1e-13 * size, sums, 0)
                continue
            packed = np.rint(sums).astype(np.int64)
            for digit, total in enumerate(counts[first : first + digits]):
                total += (packed >> (bits * digit)) & ((1 << bits) - 1)

    def counts(self, rows: IntArray) -> FloatArray:
        """Return the (targets that occur, states, lags) counts, by FFT for long sequences."""
        occurs, long = np.bincount(self._y[rows]) > 0, self._in_long(rows)
        slots, counts = (np.cumsum(occurs) - 1)[self._y[rows]], self._new_sums(int(occurs.sum()))
        if not long.all():
            for slot in range(len(counts)):
                short = rows[(slots == slot) & ~long]
                self._direct(short, self.data.weights_of(short)[:, None], counts[slot, None])
        if long.any():
            self._counts_by_fft(rows[long], slots[long], counts)
        return counts

    def _influence_by_fft(self, rows: IntArray) -> FloatArray:
        """Return the term of one past, which all of `rows` have."""
        counts, influence = self.counts(rows), np.zeros(len(self.lags))
        _add_influence(counts, len(counts), len(self.lags), influence)
        return influence

    def _influence_directly(self, rows: IntArray, sizes: IntArray) -> FloatArray:
        """Return the sum of many pasts' terms. `rows` are sorted by past, and `sizes` are the rows of each."""
        reach, weights, edges = self._reach(rows), self.data.weights_of(rows), offsets_of(sizes)
        m, influence = self.n_states, np.zeros(len(self.lags))

        def count(part: slice) -> None:
            lags = self.lags[part]
            counts = np.empty((m, m, min(len(lags), max(8, _CACHED_SUMS // (m * m)))))
            own = np.clip(reach - part.start, 0, len(lags))
            _direct_influence(self._y, rows, own, weights, edges, lags, counts, influence[part])

        if len(rows):
            work = float(reach.sum()) + len(sizes) * m * m * len(self.lags)
            n_batches = math.ceil(work / _BATCH_WORK) + (1 if work > _WORTH_THREADS else 0)
            size = math.ceil(len(self.lags) / n_batches)
            thread_map(
                count, [slice(start, start + size) for start in range(0, len(self.lags), size)], self.n_jobs
            )
        return influence

    def _influence_in_one_table(self, rows: IntArray, past_ids: IntArray, n_pasts: int) -> FloatArray:
        """Do as `_add_influence` for all pasts at once, in NumPy. Holes go to a column that is then dropped."""
        m, n_lags = self.n_states, len(self.lags)
        keys = self._y.take(rows[:, None] - self.lags, mode="clip") + np.int64(1)
        keys[self.data.steps_before(rows)[:, None] < self.lags] = 0
        keys += (m + 1) * ((past_ids * m + self._y[rows])[:, None] * n_lags + np.arange(n_lags))
        counts = np.bincount(
            keys.ravel(), self.data.weights_of(rows).repeat(n_lags), n_pasts * m * n_lags * (m + 1)
        )
        counts = counts.reshape(n_pasts, m, n_lags, m + 1)[..., 1:]
        margins, sums = counts.sum(axis=1, keepdims=True), np.zeros((n_pasts, n_lags))
        for b in range(1, m):
            crossed = counts[..., b, None] * margins[..., :b] - counts[..., :b] * margins[..., b, None]
            sums += np.abs(crossed).sum(axis=(1, 3))
        totals = margins.sum(axis=(1, 3))
        return (sums / np.where(totals > 0, totals, 1)).sum(axis=0)

    def influence(self, rows: IntArray, past_ids: IntArray) -> FloatArray:
        """Return equation 66 for every lag, given each row's past. Each past takes the cheaper route.

        A row counts toward the lags that it has. All lags share one denominator, so that a lag with few rows
        cannot win by its noise.
        """
        if not len(rows):
            return np.zeros(len(self.lags))
        n_pasts, total = int(past_ids.max()) + 1, self.data.weights_of(rows).sum()
        if (
            self.route == "auto"
            and len(self.lags) * (len(rows) + n_pasts * self.n_states**3) < _WORTH_A_KERNEL
        ):
            return self._influence_in_one_table(rows, past_ids, n_pasts) / total
        cost = self._fft_cost(math.ceil(self.n_states / 2))  # as a rule, two targets share a transform
        by_fft = np.bincount(past_ids, self._reach(rows) * self._in_long(rows)) > cost
        sizes = np.bincount(past_ids)
        # NumPy's stable sort of 16-bit integers is a radix sort, which takes linear time.
        keys = past_ids.astype(np.uint16) if len(sizes) <= 2**16 else past_ids
        rows = rows[np.argsort(keys, kind="stable")]
        influence = self._influence_directly(rows[np.repeat(~by_fft, sizes)], sizes[~by_fft])
        edges = offsets_of(sizes)
        pieces = [rows[edges[x] : edges[x + 1]] for x in np.flatnonzero(by_fft)]
        for start in range(0, len(pieces), _PIECES_PER_BATCH):
            batch = pieces[start : start + _PIECES_PER_BATCH]
            influence += sum(thread_map(self._influence_by_fft, batch, self._fft_threads(cost)))
        return influence / total
