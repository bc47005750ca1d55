"""Smooth the law of each past towards that of the past one lag shorter.

With n(a) the count of state a after a past, N their sum, t(a) = min(n(a), 1) and T their sum:

    p(a | past) = (n(a) - d t(a) + (s + d T) p(a | shorter past)) / (N + s)

The strength s suits a few states that all occur. The discount d suits many states of which few occur. Each
depth gets the pair under which the rows, left out one at a time, are predicted best.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, joined_ranges
from lagwise.models.shared.chains.counts import KINDS, WHOLE, CountTree

# A weak normal prior on (log s, logit d) decides where the data cannot. Pasts that run out are often a
# handful, such as the one start of one series, so they begin closer to the shorter past.
_CENTER_OF_WHOLE = np.array([1.0, -1.5])
_CENTER_OF_SHORT = np.array([4.0, -1.5])
_PRECISION = np.array([2.5, 1.5]) ** -2
_LONGEST_STEP = 2.0
_MOST_STEPS = 60
_CELLS_TUNED_ON = 25_000
_SMALLEST = 1e-300
_MOST_DENSE_CELLS = 1 << 21


class LeftOut(NamedTuple):
    """Cells as they are when one of their rows is left out: p = (rest + s shorter + d slope) / (total + s)."""

    weights: FloatArray
    rest: FloatArray
    shorter: FloatArray
    slope: FloatArray
    total: FloatArray

    def probabilities(self, strength: float, discount: float) -> FloatArray:
        mass = self.rest + strength * self.shorter + discount * self.slope
        return np.maximum(mass / (self.total + strength), _SMALLEST)


def _natural(point: FloatArray) -> tuple[float, float]:
    return float(np.exp(point[0])), float(expit(point[1]))


def _best_pair(cells: LeftOut, center: FloatArray) -> tuple[float, float]:
    """The strength and discount of highest posterior, by Newton's method on (log s, logit d)."""

    def evaluate(point: FloatArray) -> tuple[float, FloatArray]:
        laws = cells.probabilities(*_natural(point))
        return cells.weights @ np.log(laws) - _PRECISION @ (point - center) ** 2 / 2, laws

    point = center
    value, laws = evaluate(point)
    for _ in range(_MOST_STEPS):
        strength, discount = _natural(point)
        share = 1 / (cells.total + strength)
        by_strength = strength * share * cells.shorter / laws
        by_discount = discount * (1 - discount) * share * cells.slope / laws
        lost = strength * share
        slopes = np.array([cells.weights @ (by_strength - lost), cells.weights @ by_discount])
        cross = cells.weights @ (by_strength * by_discount)
        curvature = np.diag(_PRECISION - slopes * [1, 1 - 2 * discount]) + np.array(
            [[cells.weights @ (by_strength**2 - lost**2), cross], [cross, cells.weights @ by_discount**2]]
        )
        sizes, axes = np.linalg.eigh(curvature)
        gradient = slopes - _PRECISION * (point - center)
        step = axes @ (gradient @ axes / np.maximum(np.abs(sizes), _PRECISION.min() / 4))
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        if np.abs(step).max() < 1e-3:  # the next step would be about its square
            return _natural(point + step)
        while (trial := evaluate(point + step))[0] < value:
            step /= 2
            if np.abs(step).max() < 1e-4:
                return _natural(point)
        point, (value, laws) = point + step, trial
    return _natural(point)


def _only_children(tree: CountTree) -> BoolArray:
    """Nodes that hold the same rows as their parent. Smoothing them again would count those rows twice."""
    only = np.bincount(tree.parents[1:], minlength=1)[tree.parents] == 1
    only[0] = False
    return only


def _less_one_row(
    tree: CountTree, counts: FloatArray, unit: FloatArray, cells: slice, shorter: FloatArray
) -> LeftOut:
    """The `cells` of one depth, with these counts, when a row of weight `unit` is taken out."""
    nodes, counts = tree.cell_nodes[cells], counts[cells]
    gone, present = np.minimum(unit[cells], counts), np.minimum(counts, 1)
    rest = counts - gone
    stays = np.minimum(rest, 1)
    slope = (np.bincount(nodes, present)[nodes] - present + stays) * shorter - stays
    return LeftOut(counts, rest, shorter, slope, np.bincount(nodes, counts).astype(np.float64)[nodes] - gone)


def _sample(cells: LeftOut, chosen: IntArray) -> LeftOut:
    """Two numbers need no more than some thousands of cells, which then stand for the rest."""
    if len(chosen) <= 2 * _CELLS_TUNED_ON:
        return LeftOut(*(column[chosen] for column in cells))
    drawn = chosen[np.random.default_rng(0).integers(len(chosen), size=_CELLS_TUNED_ON)]
    sample = LeftOut(*(column[drawn] for column in cells))
    return sample._replace(weights=sample.weights * (len(chosen) / len(drawn)))


def tune(tree: CountTree, unit: FloatArray | None = None) -> tuple[FloatArray, FloatArray]:
    """(depths, kinds of past, 2) strengths and discounts, and each cell's leave-one-out probability.

    `unit` is the weight of one row of each cell.
    """
    unit = np.minimum(tree.counts, 1) if unit is None else unit
    kinds = np.where(_only_children(tree), -1, tree.kinds()).astype(np.int8)[tree.cell_nodes]
    pairs = np.empty((tree.depth + 1, len(KINDS), 2))
    left_out = np.full(len(unit), 1 / tree.n_states)
    for depth in range(tree.depth + 1):
        level = tree.cells_at(depth)
        left_out[level] = shorter = left_out[tree.cell_parents[level]]
        cells = _less_one_row(tree, tree.counts, unit, level, shorter)
        for kind in KINDS:
            center = _CENTER_OF_WHOLE if kind == WHOLE else _CENTER_OF_SHORT
            pairs[depth, kind] = _natural(center)
            if (chosen := kinds[level] == kind).any():
                pairs[depth, kind] = pair = _best_pair(_sample(cells, np.flatnonzero(chosen)), center)
                np.copyto(left_out[level], cells.probabilities(*pair), where=chosen)
    return pairs, left_out


def left_out_gains(tree: CountTree, unit: FloatArray, pairs: FloatArray, left_out: FloatArray) -> FloatArray:
    """What each lag adds to the leave-one-out log-likelihood of the rows that have it.

    The order below may learn from those rows alone. So a lag earns nothing by setting short pasts apart.
    """
    kept, whole = tree.counts_with_next_lag(), (tree.kinds() == WHOLE)[tree.cell_nodes]
    logs, gains = np.log(left_out), np.zeros(tree.depth + 1)
    for depth in range(tree.depth):
        level, below = tree.cells_at(depth), tree.cells_at(depth + 1)
        shorter = left_out[tree.cell_parents[level]] if depth else np.full(level.stop, 1 / tree.n_states)
        alone = _less_one_row(tree, kept, unit, level, shorter).probabilities(*pairs[depth, WHOLE])
        baseline = max(kept[level] @ np.log(alone), kept[level] @ logs[level])
        gains[depth + 1] = (tree.counts[below] * whole[below]) @ logs[below] - baseline
    return gains


class SmoothedTree:
    """The laws of a tree of counts. With strengths and discounts of 0, they are the frequencies."""

    def __init__(self, tree: CountTree, pairs: FloatArray) -> None:
        self.tree, self.pairs = tree, pairs
        depths = tree.depths()
        strength, discount = pairs[depths, tree.kinds()].T
        taken = discount[tree.cell_nodes] * np.minimum(tree.counts, 1)
        mass, only = tree.totals + strength, _only_children(tree)
        self._own = np.where(only[tree.cell_nodes], 0, (tree.counts - taken) / mass[tree.cell_nodes])
        self._borrowed = np.where(only, 1, (strength + np.bincount(tree.cell_nodes, taken)) / mass)
        self._floor = _SMALLEST if pairs.any() else 0.0
        self._keys = (tree.parents * (tree.n_states + 2) + tree.symbols)[1:]
        self._children: IntArray | None = None
        self._table: FloatArray | None = None
        if len(depths) * tree.n_states <= _MOST_DENSE_CELLS:
            self._children = np.zeros(len(depths) * (tree.n_states + 2), dtype=np.int64)
            self._children[self._keys] = np.arange(1, len(depths))
            self._table = self._tabulate()

    def _tabulate(self) -> FloatArray:
        tree = self.tree
        table = np.full((len(tree.parents), tree.n_states), 1 / tree.n_states)
        for depth in range(tree.depth + 1):
            nodes, cells = tree.nodes_at(depth), tree.cells_at(depth)
            table[nodes] = table[tree.parents[nodes]] * self._borrowed[nodes, None]
            table[tree.cell_nodes[cells], tree.cell_states[cells]] += self._own[cells]
        return np.maximum(table, self._floor)

    def _child(self, keys: IntArray) -> IntArray:
        """0 where there is none."""
        if self._children is not None:
            return self._children[keys]
        place = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[place] == keys, place + 1, 0)

    def locate(self, pasts: CodeArray) -> IntArray:
        """The node of the longest part of each past that occurred."""
        width = self.tree.n_states + 2
        nodes, going = np.zeros(len(pasts), dtype=np.int64), np.ones(len(pasts), dtype=bool)
        for symbols in pasts.T:
            child = self._child(nodes * width + np.where(symbols == HOLE, width - 1, symbols))
            going &= child > 0
            nodes = np.where(going, child, nodes)
        return nodes

    def laws(self, nodes: IntArray) -> FloatArray:
        """(nodes, states)."""
        if self._table is not None:
            return self._table.take(nodes, axis=0)
        tree = self.tree
        laws = np.zeros((len(nodes), tree.n_states))
        lines, scale = np.arange(len(nodes)), np.ones(len(nodes))
        while len(lines := lines[nodes > 0]):
            nodes = nodes[nodes > 0]
            starts, stops = tree.cell_edges[nodes], tree.cell_edges[nodes + 1]
            cells, owners = joined_ranges(starts, stops), np.repeat(lines, stops - starts)
            laws[owners, tree.cell_states[cells]] += scale[owners] * self._own[cells]
            scale[lines] *= self._borrowed[nodes]
            nodes = tree.parents[nodes]
        root = np.full(tree.n_states, self._borrowed[0] / tree.n_states)
        root[tree.cell_states[tree.cells_at(0)]] += self._own[tree.cells_at(0)]
        laws += scale[:, None] * root
        return np.maximum(laws, self._floor, out=laws)

    def probabilities(self, nodes: IntArray, states: CodeArray) -> FloatArray:
        """Of one state at each node, without the whole law."""
        if self._table is not None:
            return self._table[nodes, states]
        tree = self.tree
        cell_keys = tree.cell_nodes * tree.n_states + tree.cell_states
        found, scale, lines = np.zeros(len(nodes)), np.ones(len(nodes)), np.arange(len(nodes))
        while len(lines):
            keys = nodes * tree.n_states + states[lines]
            place = np.minimum(np.searchsorted(cell_keys, keys), len(cell_keys) - 1)
            found[lines] += scale[lines] * np.where(cell_keys[place] == keys, self._own[place], 0)
            scale[lines] *= self._borrowed[nodes]
            lines, nodes = lines[nodes > 0], tree.parents[nodes[nodes > 0]]
        return np.maximum(found + scale / tree.n_states, self._floor)
