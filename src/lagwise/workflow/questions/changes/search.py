"""Find the changes of a long series on a coarse grid, then move the grid to where they are.

The recursion costs a sweep of the series for each candidate, so it cannot try every row. The rows are cut into
cells, and one candidate stands for each. The changes that it finds move to their best single rows, the cells around
those are cut finer, and the recursion runs again, until the changes stay where they are.

`SegmentEvidence` numbers the scored rows from 0. One sweep of it gives the log evidence of every segment that starts
at a row (`onwards`), or that ends at one (`backwards`). `recursion.posterior` sums over the ways to cut.
"""

from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.parallel import thread_map
from lagwise.workflow.questions.changes.evidence import SegmentEvidence
from lagwise.workflow.questions.changes.recursion import log_prior, posterior

# Both loops stop as soon as nothing moves. These limits only end one that goes round in circles.
_MOST_ROUNDS, _MOST_PASSES = 5, 10
_FINE_CELLS = 12  # into which the probability of each change is cut, so that its interval is resolved


class Segmentation(NamedTuple):
    """The result of the search. Rows are numbered as in `SegmentEvidence`."""

    points: IntArray
    intervals: IntArray  # (changes, 2): the first and last row of each one's central interval
    counts: FloatArray  # the probability of 0, 1, 2 ... changes
    probabilities: FloatArray  # that a new segment starts at each row
    exact: bool
    log_evidence: float  # as in `ChangePosterior`


def _segments(evidence: SegmentEvidence, candidates: IntArray, n_jobs: int | None) -> FloatArray:
    """Return the matrix `segments` that `recursion.posterior` takes, with one sweep from each edge."""
    edges = np.concatenate([[0], candidates, [evidence.n_rows]])
    segments = np.full((len(edges), len(edges)), -np.inf)

    def fill(index: int) -> None:
        lengths = edges[index + 1 :] - edges[index]
        logs = evidence.onwards(int(edges[index]), evidence.n_rows)
        segments[index, index + 1 :] = logs[lengths] + np.log(lengths)

    thread_map(fill, range(len(edges) - 1), n_jobs)
    return segments


def _splits(evidence: SegmentEvidence, start: int, stop: int) -> FloatArray:
    """Return, for each row inside a segment, the log of the factor that a change there puts on the posterior."""
    before, after = evidence.onwards(start, stop), evidence.backwards(start, stop)
    lengths = np.arange(1, stop - start)
    # This is the evidence of the two parts over that of the whole, times the same ratio of the prior's lengths.
    return (before + after)[1:-1] - before[-1] + np.log(lengths * lengths[::-1] / (stop - start))


def _polished(evidence: SegmentEvidence, points: IntArray) -> tuple[IntArray, FloatArray]:
    """Move each change to its best row between its neighbours, until none moves.

    Also returns, for every row, about how probable a change is there: one of these, or one more.
    """
    n_rows, splits = evidence.n_rows, cache(partial(_splits, evidence))
    edges = [0, *points.tolist(), n_rows]
    for _ in range(_MOST_PASSES):
        earlier = list(edges)
        for index in range(1, len(edges) - 1):
            edges[index] = edges[index - 1] + 1 + int(splits(edges[index - 1], edges[index + 1]).argmax())
        if edges == earlier:
            break
    # `moved` is the probability that one of these changes lies at each row, and `added` the log odds of one more.
    moved, added = np.zeros(n_rows), np.full(n_rows, -np.inf)
    for start, stop in zip(edges, edges[2:], strict=False):
        moved[start + 1 : stop] += softmax(splits(start, stop))
    if len(points) + 1 < n_rows:
        for start, stop in pairwise(edges):
            added[start + 1 : stop] = splits(start, stop)
        added += log_prior(n_rows, len(points) + 1) - log_prior(n_rows, len(points))
    density = moved + np.exp(added - np.logaddexp(0, logsumexp(added)))
    return np.array(edges[1:-1], dtype=np.int64), np.maximum(density, 1e-300)


def _cells(grid: IntArray, density: FloatArray) -> tuple[IntArray, IntArray]:
    """Cut the grid finer where a change is probable. Return the first row of each cell, and its likeliest row."""
    mass = np.cumsum(density)
    cuts = np.searchsorted(mass, np.arange(0.5, _FINE_CELLS * mass[-1]) / _FINE_CELLS)
    starts = np.union1d(grid, cuts.clip(1, len(density) - 1))
    stops = np.append(starts[1:], len(density))
    return starts, starts + [density[start:stop].argmax() for start, stop in zip(starts, stops, strict=True)]


def search(
    evidence: SegmentEvidence, n_cells: int, max_changes: int, level: float, n_jobs: int | None
) -> Segmentation:
    """Search from a grid of `n_cells`, with intervals at `level`. With a cell for each row the result is exact."""
    n_rows, exact = evidence.n_rows, n_cells >= evidence.n_rows - 1
    # `starts` has the first row of each cell, and `candidates` the row that stands for it. `density` says how a
    # cell's probability is spread over its rows, which at first is evenly.
    starts = grid = np.linspace(1, n_rows, min(n_cells, n_rows - 1) + 1).astype(np.int64)[:-1]
    candidates, density = (starts + np.append(starts[1:], n_rows)) // 2, np.ones(n_rows)
    tried: list[list[int]] = []
    while True:
        masses = np.add.reduceat(density, starts)
        segments = _segments(evidence, candidates, n_jobs)
        found = posterior(segments, np.log(masses / density[candidates]), n_rows, max_changes)
        points = candidates[found.best]
        if exact:
            break
        points, finer = _polished(evidence, points)
        if points.tolist() in tried or len(tried) == _MOST_ROUNDS:
            break
        tried.append(points.tolist())
        density = finer
        starts, candidates = _cells(grid, density)

    def by_row(by_cell: FloatArray) -> FloatArray:
        """Spread each cell's probability over its rows, in proportion to `density`."""
        return np.append(0.0, np.repeat(by_cell / masses, np.diff(starts, append=n_rows)) * density[1:])

    tails = [(1 - level) / 2, (1 + level) / 2]
    ends = np.array([np.searchsorted(by_row(one).cumsum(), tails) for one in found.places]).reshape(-1, 2)
    intervals = np.column_stack([np.minimum(ends[:, 0], points), ends[:, 1].clip(points, n_rows - 1)])
    return Segmentation(
        points, intervals.astype(np.int64), found.counts, by_row(found.anywhere), exact, found.log_evidence
    )
