"""The tree of every past in the data, which is scored but never built, and the part of it that is worth building.

`FullTree` runs `subtree_sweep` over the sorted pasts on threads, and keeps the records of the large nodes. `build`
then goes down from the root and makes only the nodes that a method asks for, sweeping a small node again when it
needs its record. `bayes` and `pruning` supply the scoring and the rule for which nodes to split.

`SortedPasts` holds *entries*, which are rows or groups of equal rows, in the order of their pasts. So a node, which
is a past, is a *run* of entries from a start to a stop. `pasts.children` splits runs by the next older state, which
is `HOLE` for a past that runs out. A *record* is a row of `RECORD` numbers from which the scores of a run's node
follow. It describes the deepest node that holds the whole run, whose depth is in the column `DEPTH`, and it serves
every ancestor with the same run too.

`sweep` fills a `SweptRuns`. That has the `records` of the runs, their next `states` and `counts` joined end to end,
and the `ends` of each run's part of those. It also has the records that were `noted` for large nodes inside the
runs, with their starts and stops in `noted_runs`.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, joined_ranges
from lagwise.data.limits import check_memory
from lagwise.display.progress import progress
from lagwise.models.context_tree.node_counts import NodeCounts
from lagwise.models.context_tree.node_scores import DIVERGENCE, NodeScoring
from lagwise.models.context_tree.sorted_pasts import SortedPasts
from lagwise.models.context_tree.subtree_sweep import (
    DEPTH,
    RECORD,
    OpenNodes,
    SortedEntries,
    StateSums,
    SweptRuns,
    scores_at,
    sweep,
)
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.jit import lean_kernel
from lagwise.numerics.parallel import thread_map

_BLOCK = 1 << 16  # entries per task
_SMALLEST_NOTED = 128  # a smaller node is swept again if it is ever needed
_NOTE_NONE = 2**62  # a size that no node reaches
_BYTES_PER_NODE = 400  # allowed for in the check of memory, with the working copies
_NO_RECORDS = np.empty((0, RECORD))


class NodeScores(NamedTuple):
    """The scores of some nodes, on the log scale."""

    stop: FloatArray  # of a node as a leaf
    own: FloatArray  # of its split, before its children
    total: FloatArray  # the log of the sum over the subtrees that split it; -inf if it cannot be split
    best: FloatArray  # the best of those


class BuiltTree(NamedTuple):
    """The part of the full tree that was built."""

    tree: Tree
    scores: NodeScores
    counts: NodeCounts  # of the rows that end at each node, so at the leaves


SplitRule = Callable[[NodeScores, IntArray], BoolArray]
"""Marks the nodes of one depth to split, given their scores and the places of their parents in the depth above."""


def _batches(starts: IntArray, stops: IntArray) -> list[slice]:
    """Group neighbouring runs into tasks of about equal work."""
    # A new task starts wherever the running total of entries passes a multiple of `_BLOCK`.
    filled = np.cumsum(stops - starts) // _BLOCK
    return [slice(*pair) for pair in pairwise([0, *(np.flatnonzero(np.diff(filled)) + 1), len(starts)])]


@lean_kernel
def _count_runs(
    entries: SortedEntries,
    starts: IntArray,
    stops: IntArray,
    summed: FloatArray,
    keys: IntArray,
    counts: FloatArray,
) -> int:
    """Write the keys (run * states + state) and the counts of the runs' next states, and return their number.

    `summed` is working space, with a zero for each state.
    """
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
    """Cut the entries into whole subtrees that are small enough to be tasks, whatever the number of threads."""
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
    """The scores of all subtrees under one `scoring`. `root` holds those of the root."""

    def __init__(self, pasts: SortedPasts, scoring: NodeScoring, n_jobs: int | None) -> None:
        """Sweep the blocks on threads, and then the top of the tree with each block as one group."""
        self.pasts, self.scoring, self.n_jobs, self._tables = pasts, scoring, n_jobs, scoring.tables()
        self._entries = SortedEntries(pasts.following, pasts.weights, pasts.shared, pasts.lengths)
        starts, stops = _blocks(pasts)
        blocks = self._sweep_runs(starts, stops, _SMALLEST_NOTED)
        # Each block's counts become a group of entries with equal pasts, which parts from the group before it
        # where the block did. The group of block i starts at places[i].
        places = np.append(0, blocks.ends)
        shared = np.full(places[-1], self.scoring.depth, dtype=np.int16)
        shared[places[:-1]] = pasts.shared[starts]
        groups = SortedEntries(blocks.states, blocks.counts, shared, pasts.lengths[:0])
        top = self._sweep(groups, starts=places[:1], stops=places[-1:], smallest=1, given=blocks.records)
        # Turn the runs of groups back into runs of entries, and index all the noted records by their runs.
        top_runs = np.append(starts, len(pasts))[np.searchsorted(places, top.noted_runs)]
        keys = self._key(*np.concatenate([blocks.noted_runs, top_runs]).T)
        self._order = np.argsort(keys, kind="stable")
        self._keys, self._noted = keys[self._order], np.concatenate([blocks.noted, top.noted])
        self.root, self.root_counts = self._scores(top.records, depth=0), top.counts

    def _key(self, starts: IntArray, stops: IntArray) -> IntArray:
        """Return one integer that identifies each run."""
        return stops * (len(self.pasts) + 1) - starts

    def _sweep(
        self, entries: SortedEntries, starts: IntArray, stops: IntArray, smallest: int, given: FloatArray
    ) -> SweptRuns:
        """Make room for one call of `sweep`, and return the part of it that was filled.

        Nodes of at least `smallest` entries are noted. `given` is empty, or has a record for each group of entries
        that stands for a subtree which was swept before.
        """
        size, scoring = int((stops - starts).sum()), self.scoring
        # The stack holds at most one count per state for each finished run, and for each child of the one open node
        # per depth.
        room = min(size, (len(starts) + (scoring.depth + 1) * (scoring.n_states + 1)) * scoring.n_states)
        # A tree in which every inner node branches has fewer than twice as many nodes as leaves.
        most_noted = 2 * (len(given) or min(size, 2 * _BLOCK)) if smallest <= size else 0
        out = SweptRuns(
            records=np.empty((len(starts), RECORD)),
            ends=np.empty(len(starts), dtype=np.int64),
            states=np.empty(room, dtype=np.int32),
            counts=np.empty(room),
            noted_runs=np.empty((most_noted, 2), dtype=np.int64),
            noted=np.empty((most_noted, RECORD)),
        )
        child_end = np.empty(room if scoring.kind == DIVERGENCE else 0, dtype=np.int64)
        working = OpenNodes.empty(scoring.depth), StateSums.empty(scoring.n_states), child_end
        n_noted = sweep(entries, starts, stops, given, scoring, self._tables, smallest, out, *working)
        return out._replace(
            states=out.states[: out.ends[-1]].copy(),
            counts=out.counts[: out.ends[-1]].copy(),
            noted_runs=out.noted_runs[:n_noted].copy(),
            noted=out.noted[:n_noted].copy(),
        )

    def _sweep_runs(self, starts: IntArray, stops: IntArray, smallest: int) -> SweptRuns:
        """Sweep runs of the sorted pasts on threads."""
        batches = _batches(starts, stops)
        with progress("Scoring contexts", len(batches)) as advance:
            parts = thread_map(
                lambda batch: self._sweep(self._entries, starts[batch], stops[batch], smallest, _NO_RECORDS),
                batches,
                self.n_jobs,
                advance,
            )
        sizes = np.concatenate([np.diff(part.ends, prepend=0) for part in parts])
        joined = SweptRuns(*map(np.concatenate, zip(*parts, strict=True)))  # field by field
        return joined._replace(ends=sizes.cumsum())  # as each batch counted its ends from 0

    def _scores(self, records: FloatArray, depth: int) -> NodeScores:
        """Return the scores of the nodes at `depth` that have these records."""
        scores = np.empty((4, len(records)))
        scores_at(records, depth, self.scoring, scores)
        return NodeScores(*scores)

    def _records(self, starts: IntArray, stops: IntArray) -> FloatArray:
        """Return the records of these runs: as noted, or else by sweeping them again."""
        keys = self._key(starts, stops)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        records, lacking = self._noted[self._order[places]], self._keys[places] != keys
        if lacking.any():
            records[lacking] = self._sweep_runs(starts[lacking], stops[lacking], smallest=_NOTE_NONE).records
        return records

    def _counts(self, nodes: IntArray, starts: IntArray, stops: IntArray) -> NodeCounts:
        """Count the next states in each node's run. A long run is cut into pieces, so that threads share it."""
        n_states, pieces = self.scoring.n_states, (stops - starts + _BLOCK - 1) // _BLOCK
        # `joined_ranges` numbers the pieces of each run from 0.
        starts = np.repeat(starts, pieces) + _BLOCK * joined_ranges(np.zeros_like(pieces), pieces)
        nodes, stops = np.repeat(nodes, pieces), np.minimum(starts + _BLOCK, np.repeat(stops, pieces))

        def count(batch: slice) -> tuple[IntArray, FloatArray]:
            room = np.minimum(stops[batch] - starts[batch], n_states).sum()
            keys, counts = np.empty(room, dtype=np.int64), np.empty(room)
            found = _count_runs(self._entries, starts[batch], stops[batch], np.zeros(n_states), keys, counts)
            run, state = np.divmod(keys[:found], n_states)
            return nodes[batch][run] * n_states + state, counts[:found]

        parts = thread_map(count, _batches(starts, stops), self.n_jobs)
        return NodeCounts.summed(n_states, *map(np.concatenate, zip(*parts, strict=True)))

    def build(self, split_rule: SplitRule) -> BuiltTree:
        """Build the tree from the root down, a depth at a time, splitting the nodes that `split_rule` picks."""
        starts, stops = np.array([0]), np.array([len(self.pasts)])
        parents, states, records = np.array([0]), np.array([HOLE]), self._records(starts, stops)
        levels = []
        # `parents` are places within the depth above, whose first node has the number `first_above`. That of
        # this depth is `first`. The root gets the parent -1.
        first_above, first = -1, 0
        for depth in range(self.scoring.depth + 1):
            scores = self._scores(records, depth)
            # For each node: its parent, its depth, the state that leads to it, its run, and its four scores.
            levels.append(
                (first_above + parents, np.full(len(starts), depth), states, starts, stops, *scores)
            )
            opened = np.flatnonzero(split_rule(scores, parents))
            if not len(opened):
                break
            first_above, first = first, first + len(starts)
            parents, states, starts, stops = self.pasts.children(starts[opened], stops[opened], depth)
            check_memory(
                _BYTES_PER_NODE * (first + len(parents)), "The tree", "Lower max_depth, or raise cutoff."
            )
            # `children` gave places among the split nodes. Turn them into places among all the nodes of this depth.
            parents = opened[parents]
            records = records[parents]
            parted = records[:, DEPTH] == depth  # an only child has its parent's record
            records[parted] = self._records(starts[parted], stops[parted])
        parent, depths, states, starts, stops, *columns = map(np.concatenate, zip(*levels, strict=True))
        tree = Tree.of(
            self.scoring.n_states, parent, depths, targets=np.arange(1, len(parent)), symbols=states[1:]
        )
        leaves = np.flatnonzero(tree.is_leaf)
        return BuiltTree(tree, NodeScores(*columns), self._counts(leaves, starts[leaves], stops[leaves]))
