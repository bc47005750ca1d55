"""The exact evidence of a Bayesian context tree for any run of rows, by context-tree weighting.

Kontoyiannis et al., "Bayesian Context Trees". The evidence does not depend on the order of the rows, so one
sweep from a row gives that of every segment that starts there, and a sweep backwards that of every segment
that ends there. The search for change points asks for both.
"""

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.models.context_tree.bayes import default_split_probability
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.jit import kernel

# The odds that a node is a leaf can grow beyond any float and come back, so whole factors are counted apart.
_FACTOR = 1e50
_ODDS, _TOTAL, _FACTORS = range(3)  # the columns of `nodes`


@kernel
def _sweep(
    paths: CodeArray, depths: CodeArray, first: int, step: int, half_states: float, prior_odds: float,
    nodes: FloatArray, counts: FloatArray, logs: FloatArray,
) -> None:  # fmt: skip
    """Set logs[i] to the log evidence of the i rows first, first + step, and so on.

    `paths` and `depths` are those of `SegmentEvidence`, and `nodes` and `counts` are scratch space. Each row is
    predicted from those before it, from its deepest node up to the root. A node mixes its own estimate, the counts
    plus one half, with that from below, by the posterior odds that it is a leaf. The row then updates those odds.
    """
    for node in range(len(nodes)):
        nodes[node, _ODDS], nodes[node, _TOTAL], nodes[node, _FACTORS] = prior_odds, half_states, 0.0
    for cell in range(len(counts)):
        counts[cell] = 0.5
    logs[0] = 0.0
    for taken in range(len(logs) - 1):
        row = first + step * taken
        deepest, weighted = depths[row], 0.0
        for depth in range(deepest, -1, -1):
            node, cell = paths[row, depth, 0], paths[row, depth, 1]
            own = counts[cell] / nodes[node, _TOTAL]
            counts[cell] += 1.0
            nodes[node, _TOTAL] += 1.0
            if depth == deepest:
                weighted = own
                continue
            odds = nodes[node, _ODDS]
            stop = odds / (1.0 + odds)
            odds *= own / weighted
            weighted += stop * (own - weighted)
            if odds > _FACTOR**2 or (odds > 1 / _FACTOR and nodes[node, _FACTORS] < 0):
                odds /= _FACTOR
                nodes[node, _FACTORS] += 1.0
            elif odds < 1 / _FACTOR**2 or (odds < _FACTOR and nodes[node, _FACTORS] > 0):
                odds *= _FACTOR
                nodes[node, _FACTORS] -= 1.0
            nodes[node, _ODDS] = odds
        logs[taken + 1] = logs[taken] + np.log(weighted)


class SegmentEvidence:
    """The evidence of any segment of `rows`, which are numbered from 0 here.

    A node is a past, and a cell is a node with a next state. `paths` is (rows, depths, 2): each row's node and
    cell at each depth, down to its entry in `depths`. A hole in a past is a symbol like any other. If `roots`
    gives each row a number from 0, such as its part of the year, the rows of each number get a tree of their own.
    """

    def __init__(self, data: Coded, rows: IntArray, max_depth: int, roots: IntArray | None = None) -> None:
        check_memory(32.0 * len(rows) * (max_depth + 1), "The search for changes", "Lower max_depth.")
        self.n_rows, self.states = len(rows), data.y[rows]
        self.n_states = len(np.unique(self.states))
        split = default_split_probability(self.n_states, hierarchical=False)
        self._prior_odds = (1 - split) / split
        self.paths = np.zeros((len(rows), max_depth + 1, 2), dtype=np.int32)
        self.depths = np.zeros(len(rows), dtype=np.int32)
        active = np.arange(len(rows))  # the rows whose path goes on
        nodes = np.zeros(len(rows), dtype=np.int64) if roots is None else roots
        self._n_nodes = self._n_cells = 0
        for depth in range(max_depth + 1):
            if depth:  # `group_patterns` numbers the distinct pairs of a node and the next older state
                nodes = group_patterns(np.column_stack([nodes, data.pasts(rows[active], [depth])])).index
            cells = group_patterns(np.column_stack([nodes, self.states[active]])).index
            self.paths[active, depth] = np.column_stack([nodes + self._n_nodes, cells + self._n_cells])
            self.depths[active] = depth
            self._n_nodes += int(nodes.max()) + 1
            self._n_cells += int(cells.max()) + 1
            shared = np.bincount(nodes)[nodes] > 1  # below a node with one row, every tree is as good
            active, nodes = active[shared], nodes[shared]
            if not len(active):
                break

    @property
    def sweep_cost(self) -> int:
        """The node visits of a sweep over every row."""
        return int(self.depths.sum()) + self.n_rows

    def _swept(self, first: int, step: int, count: int) -> FloatArray:
        nodes, counts, logs = np.empty((self._n_nodes, 3)), np.empty(self._n_cells), np.empty(count + 1)
        _sweep(self.paths, self.depths, first, step, self.n_states / 2, self._prior_odds, nodes, counts, logs)
        return logs

    def onwards(self, start: int, stop: int) -> FloatArray:
        """Return the log evidence of rows `start` to t, for t from `start` to `stop`."""
        return self._swept(first=start, step=1, count=stop - start)

    def backwards(self, start: int, stop: int) -> FloatArray:
        """Return the log evidence of rows t to `stop`, for t from `start` to `stop`."""
        return self._swept(first=stop - 1, step=-1, count=stop - start)[::-1]

    def of(self, *segments: tuple[int, int]) -> float:
        """Return the log evidence of several (start, stop) segments under one tree."""
        rows = np.concatenate([np.arange(*segment) for segment in segments])
        nodes, counts, logs = np.empty((self._n_nodes, 3)), np.empty(self._n_cells), np.empty(len(rows) + 1)
        paths, depths = self.paths[rows], self.depths[rows]
        _sweep(paths, depths, 0, 1, self.n_states / 2, self._prior_odds, nodes, counts, logs)
        return float(logs[-1])
