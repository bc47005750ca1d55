"""The tree of every past in the data, scored but never built, and the part of it that is worth building."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.limits import check_memory
from lagwise.display.progress import progress
from lagwise.models.context_tree.node_counts import Counts
from lagwise.models.context_tree.node_scores import Scoring
from lagwise.models.context_tree.sorted_pasts import SortedPasts
from lagwise.models.context_tree.subtree_sweep import DEPTH, RECORD, Entries, scores_at, sweep
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.jit import kernel
from lagwise.numerics.parallel import thread_map

_BLOCK = 1 << 16  # entries per task
_SMALLEST_NOTED = 128  # a smaller node is swept again if it is ever needed
_BYTES_PER_NODE = 400
_NO_RECORDS = np.empty((0, RECORD))


class Scores(NamedTuple):
    stop: FloatArray  # of a node as a leaf
    own: FloatArray  # of its split, before its children
    total: FloatArray  # the log of the sum over the subtrees that split it; -inf if it cannot be split
    best: FloatArray  # the best of those


class Swept(NamedTuple):
    records: FloatArray
    sizes: IntArray  # of each run's sparse counts
    states: CodeArray
    counts: FloatArray
    noted_runs: IntArray
    noted: FloatArray


class Unfolded(NamedTuple):
    tree: Tree
    scores: Scores
    counts: Counts  # of the rows that end at each node, so at the leaves


Opener = Callable[[Scores, IntArray], BoolArray]
"""Given a level's scores and the place of each node's parent in the level before: which nodes to split."""


def _batches(starts: IntArray, stops: IntArray) -> list[slice]:
    """Neighbouring runs, in tasks of about equal work."""
    filled = np.cumsum(stops - starts) // _BLOCK
    return [slice(*pair) for pair in pairwise([0, *(np.flatnonzero(np.diff(filled)) + 1), len(starts)])]


@kernel
def _tally(
    entries: Entries,
    starts: IntArray,
    stops: IntArray,
    summed: FloatArray,
    keys: IntArray,
    counts: FloatArray,
) -> int:
    """`summed` is scratch space: a zero for each state."""
    n_states, found = len(summed), 0
    for run in range(len(starts)):
        first = found
        for entry in range(starts[run], stops[run]):
            state = entries.following[entry]
            if not summed[state]:
                keys[found] = state
                found += 1
            summed[state] += entries.weights[entry] if len(entries.weights) else 1.0
        for item in range(first, found):
            counts[item], summed[keys[item]] = summed[keys[item]], 0.0
            keys[item] += run * n_states
    return found


def _blocks(pasts: SortedPasts) -> tuple[IntArray, IntArray]:
    """Whole subtrees that are small enough to be tasks. They do not depend on the number of threads."""
    starts, stops, edges = np.array([0]), np.array([len(pasts)]), [np.array([0, len(pasts)])]
    for depth in range(pasts.packing.depth):
        large = stops - starts > _BLOCK
        if not large.any():
            break
        _, states, starts, stops = pasts.children(starts[large], stops[large], depth)
        edges.append(starts)
        starts, stops = starts[states != HOLE], stops[states != HOLE]
    found = np.unique(np.concatenate(edges))
    return found[:-1], found[1:]


class FullTree:
    def __init__(self, pasts: SortedPasts, scoring: Scoring, n_jobs: int | None) -> None:
        """Sweep the blocks on threads, and then the top of the tree with each block as one group."""
        self.pasts, self.scoring, self.n_jobs, self._tables = pasts, scoring, n_jobs, scoring.tables()
        self._entries = Entries(pasts.following, pasts.weights, pasts.shared, pasts.lengths)
        starts, stops = _blocks(pasts)
        blocks = self._sweep_runs(starts, stops, _SMALLEST_NOTED)
        places = offsets_of(blocks.sizes)
        shared = np.full(places[-1], self.scoring.depth, dtype=np.int16)
        shared[places[:-1]] = pasts.shared[starts]
        groups = Entries(blocks.states, blocks.counts, shared, pasts.lengths[:0])
        top = self._sweep(groups, places[:1], places[-1:], 1, blocks.records)
        top_runs = np.append(starts, len(pasts))[np.searchsorted(places, top.noted_runs)]
        keys = self._key(*np.concatenate([blocks.noted_runs, top_runs]).T)
        self._order = np.argsort(keys, kind="stable")
        self._keys, self._noted = keys[self._order], np.concatenate([blocks.noted, top.noted])
        self.root, self.root_counts = self._scores(top.records, 0), top.counts

    def _key(self, starts: IntArray, stops: IntArray) -> IntArray:
        return stops * (len(self.pasts) + 1) - starts

    def _sweep(
        self, entries: Entries, starts: IntArray, stops: IntArray, smallest: int, given: FloatArray
    ) -> Swept:
        size, scoring = int((stops - starts).sum()), self.scoring
        room = min(size, (len(starts) + (scoring.depth + 1) * (scoring.n_states + 1)) * scoring.n_states)
        records, ends = np.empty((len(starts), RECORD)), np.empty(len(starts), dtype=np.int64)
        states, counts = np.empty(room, dtype=np.int32), np.empty(room)
        n_noted = 2 * (len(given) or min(size, 2 * _BLOCK)) if smallest <= size else 0
        runs, noted = np.empty((n_noted, 2), dtype=np.int64), np.empty((n_noted, RECORD))
        outputs = (records, ends, states, counts, runs, noted)
        n_noted = sweep(entries, starts, stops, given, scoring, self._tables, smallest, *outputs)
        states, counts = states[: ends[-1]].copy(), counts[: ends[-1]].copy()
        return Swept(
            records, np.diff(ends, prepend=0), states, counts, runs[:n_noted].copy(), noted[:n_noted].copy()
        )

    def _sweep_runs(self, starts: IntArray, stops: IntArray, smallest: int) -> Swept:
        batches = _batches(starts, stops)
        with progress("Scoring contexts", len(batches)) as advance:
            parts = thread_map(
                lambda batch: self._sweep(self._entries, starts[batch], stops[batch], smallest, _NO_RECORDS),
                batches,
                self.n_jobs,
                advance,
            )
        return Swept(*map(np.concatenate, zip(*parts, strict=True)))

    def _scores(self, records: FloatArray, depth: int) -> Scores:
        scores = np.empty((4, len(records)))
        scores_at(records, depth, self.scoring, scores)
        return Scores(*scores)

    def _records(self, starts: IntArray, stops: IntArray) -> FloatArray:
        keys = self._key(starts, stops)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        records, lacking = self._noted[self._order[places]], self._keys[places] != keys
        if lacking.any():
            records[lacking] = self._sweep_runs(starts[lacking], stops[lacking], 2**62).records
        return records

    def _counts(self, nodes: IntArray, starts: IntArray, stops: IntArray) -> Counts:
        n_states, pieces = self.scoring.n_states, -((starts - stops) // _BLOCK)
        starts = np.repeat(starts, pieces) + _BLOCK * joined_ranges(0 * pieces, pieces)
        nodes, stops = np.repeat(nodes, pieces), np.minimum(starts + _BLOCK, np.repeat(stops, pieces))

        def count(batch: slice) -> tuple[IntArray, FloatArray]:
            room = np.minimum(stops[batch] - starts[batch], n_states).sum()
            keys, counts = np.empty(room, dtype=np.int64), np.empty(room)
            found = _tally(self._entries, starts[batch], stops[batch], np.zeros(n_states), keys, counts)
            run, state = np.divmod(keys[:found], n_states)
            return nodes[batch][run] * n_states + state, counts[:found]

        parts = thread_map(count, _batches(starts, stops), self.n_jobs)
        return Counts.summed(n_states, *map(np.concatenate, zip(*parts, strict=True)))

    def unfold(self, opener: Opener) -> Unfolded:
        """Build the tree from the root down, a level at a time, splitting the nodes that `opener` picks."""
        starts, stops = np.array([0]), np.array([len(self.pasts)])
        owners, states, records = np.array([0]), np.array([HOLE]), self._records(starts, stops)
        levels, before, first = [], -1, 0
        for depth in range(self.scoring.depth + 1):
            scores = self._scores(records, depth)
            levels.append((before + owners, np.full(len(starts), depth), states, starts, stops, *scores))
            opened = np.flatnonzero(opener(scores, owners))
            if not len(opened):
                break
            before, first = first, first + len(starts)
            owners, states, starts, stops = self.pasts.children(starts[opened], stops[opened], depth)
            check_memory(
                _BYTES_PER_NODE * (first + len(owners)), "The tree", "Lower max_depth, or raise cutoff."
            )
            owners = opened[owners]
            records = records[owners]
            parted = records[:, DEPTH] == depth  # an only child has its parent's record
            records[parted] = self._records(starts[parted], stops[parted])
        parent, depths, states, starts, stops, *columns = map(np.concatenate, zip(*levels, strict=True))
        tree = Tree.of(self.scoring.n_states, parent, depths, np.arange(1, len(parent)), states[1:])
        leaves = np.flatnonzero(tree.is_leaf)
        return Unfolded(tree, Scores(*columns), self._counts(leaves, starts[leaves], stops[leaves]))
