"""Predict from a chain's counts, by smoothing the frequencies after each past towards the past one lag shorter.

With n(a) the count of state a after a past, N their sum, t(a) = min(n(a), 1) and T their sum:

    p(a | past) = (n(a) - d t(a) + (s + d T) p(a | shorter past)) / (N + s)

This is absolute discounting (Chen and Goodman, "An empirical study of smoothing techniques for language modeling")
with a Dirichlet prior added. The strength s suits a few states that all occur. The discount d suits many states of
which few occur. `tune` gives each depth the pair under which the rows, left out one at a time, are predicted best.
`SmoothedTree` then predicts for `fitted.Chain`.

In a `CountTree`, a node is a past, and its parent is that past less its oldest lag. A *cell* is a node together with
a state that followed it. `parents` and `totals` have one entry per node. `counts`, `cell_nodes`, `cell_states` and
`cell_parents` (the same state's cell in the parent) have one per cell. `nodes_at` and `cells_at` give the slices of
one depth. A past is of one of three `KINDS`: it is `WHOLE`, or it runs out at a start, or at a hole. Each kind has
its own (s, d) at each depth, and these are the `pairs`.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray, spread_rows
from lagwise.models.shared.chains.counts import KINDS, WHOLE, CountTree, tree_symbols
from lagwise.models.shared.trees.shape import Tree, edge_keys
from lagwise.numerics.newton import DeferredQuadratic, maximise

# A weak normal prior on (log s, logit d) decides where the data cannot. Pasts that run out are often a
# handful, such as the one start of one series, so they begin closer to the shorter past.
_CENTER_OF_WHOLE = np.array([1.0, -1.5])
_CENTER_OF_SHORT = np.array([4.0, -1.5])
_PRECISION = np.array([2.5, 1.5]) ** -2  # from the prior's two standard deviations
_CELLS_TUNED_ON = 25_000  # two numbers need no more; a sample is taken from twice as many
_SMALLEST = 1e-300  # the least smoothed probability, so that its log is finite
_NOT_TUNED = -1  # in place of a kind of past
_MOST_DENSE_CELLS = 1 << 21  # nodes times states, up to which all probabilities are kept in a table


class _LeftOutCells(NamedTuple):
    """Cells as they are when one of their rows is left out: p = (rest + s shorter + d slope) / (total + s)."""

    weights: FloatArray  # of all the cell's rows
    rest: FloatArray  # its count without the row
    shorter: FloatArray  # the left-out probability after the shorter past
    slope: FloatArray  # T shorter - t, without the row
    total: FloatArray  # the count of its past without the row

    def probabilities(self, strength: float, discount: float) -> FloatArray:
        mass = self.rest + strength * self.shorter + discount * self.slope
        return np.maximum(mass / (self.total + strength), _SMALLEST)


def _natural(point: FloatArray) -> tuple[float, float]:
    """Turn (log s, logit d) into (s, d)."""
    return float(np.exp(point[0])), float(expit(point[1]))


def _log_posterior(cells: _LeftOutCells, center: FloatArray, point: FloatArray) -> DeferredQuadratic:
    """Return the leave-one-out log-likelihood plus the log prior, at a `point` (log s, logit d).

    The likelihood is the weighted sum of log(mass) - log(total + s), where mass = rest + s shorter + d slope. The
    result also holds a function for the gradient and the information (minus the Hessian), which the optimiser calls
    only if it needs them.
    """
    (strength, discount), weights = _natural(point), cells.weights
    probabilities = cells.probabilities(strength, discount)

    def derivatives() -> tuple[FloatArray, FloatArray]:
        # `by_strength` and `by_discount` are the derivatives of log(mass) by log s and by logit d. `of_total` is
        # that of log(total + s) by log s.
        inverse_total = 1 / (cells.total + strength)
        inverse_mass = inverse_total / probabilities
        by_strength = strength * cells.shorter * inverse_mass
        by_discount = discount * (1 - discount) * cells.slope * inverse_mass
        of_total = strength * inverse_total
        slopes = np.array([weights @ (by_strength - of_total), weights @ by_discount])
        cross = weights @ (by_strength * by_discount)
        squares = [[weights @ (by_strength**2 - of_total**2), cross], [cross, weights @ by_discount**2]]
        # The second derivative of log f is f''/f - (f'/f)^2. Here f'' is f' for log s, and (1 - 2d) f' for logit d.
        information = np.diag(_PRECISION - slopes * [1, 1 - 2 * discount]) + squares
        return slopes - _PRECISION * (point - center), information

    value = weights @ np.log(probabilities) - _PRECISION @ (point - center) ** 2 / 2
    return DeferredQuadratic(float(value), derivatives)


def _best_pair(cells: _LeftOutCells, center: FloatArray) -> tuple[float, float]:
    """Return the strength and discount of highest posterior."""
    objective = partial(_log_posterior, cells, center)
    optimum = maximise(objective, center, tolerance=1e-5, max_change=2.0, take_last_step=False)
    # Newton's last step is added without evaluating the objective there, since only the point is needed.
    return _natural(optimum.extrapolated()[0])


def _only_children(tree: CountTree) -> BoolArray:
    """Mark the nodes that hold the same rows as their parent. Smoothing them again would count those twice."""
    only = np.bincount(tree.parents[1:], minlength=1)[tree.parents] == 1
    only[0] = False
    return only


def _less_one_row(
    tree: CountTree, counts: FloatArray, unit: FloatArray, cells: slice, shorter: FloatArray
) -> _LeftOutCells:
    """Take a row of weight `unit` out of each of the `cells` of one depth, which hold these `counts`."""
    nodes, counts = tree.cell_nodes[cells], counts[cells]
    gone, present = np.minimum(unit[cells], counts), np.minimum(counts, 1)
    rest = counts - gone
    still_present = np.minimum(rest, 1)
    # The bracket is T without the row: the past's sum of t, with this cell's t replaced by what is left of it.
    slope = (np.bincount(nodes, present)[nodes] - present + still_present) * shorter - still_present
    totals = np.bincount(nodes, counts).astype(np.float64)[nodes]
    return _LeftOutCells(counts, rest, shorter, slope, totals - gone)


def _sample(cells: _LeftOutCells, chosen: IntArray) -> _LeftOutCells:
    """Return the `chosen` cells, or if they are many a sample of them, weighted to stand for all."""
    drawn = chosen
    if len(chosen) > 2 * _CELLS_TUNED_ON:
        drawn = chosen[spread_rows(len(chosen), _CELLS_TUNED_ON)]
    sample = _LeftOutCells(*(column[drawn] for column in cells))
    return sample._replace(weights=sample.weights * (len(chosen) / len(drawn)))


def tune(tree: CountTree, unit: FloatArray | None = None) -> tuple[FloatArray, FloatArray]:
    """Return the (depths, kinds of past, 2) strengths and discounts, and each cell's leave-one-out probability.

    `unit` is the weight of one row of each cell, from `counts.row_weights`.
    """
    unit = np.minimum(tree.counts, 1) if unit is None else unit
    kinds = np.where(_only_children(tree), _NOT_TUNED, tree.kinds()).astype(np.int8)[tree.cell_nodes]
    pairs = np.empty((tree.depth + 1, len(KINDS), 2))
    left_out = np.full(len(unit), 1 / tree.n_states)
    for depth in range(tree.depth + 1):
        level = tree.cells_at(depth)
        # Each cell starts from its parent's probability, which an only child keeps. The root starts from the
        # uniform.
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
    """Return what each lag adds to the leave-one-out log-likelihood of the rows that have it.

    The order below may learn from those rows alone. So a lag earns nothing by setting short pasts apart.

    `pairs` and `left_out` are the results of `tune`. The baseline for a lag is the better of two predictions of its
    rows by the order below: one learnt from all rows, and one from those rows `alone`. `kept` is the part of each
    cell's count that has the next lag.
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
    """The probabilities after every past of a tree. With all `pairs` at 0, they are the frequencies.

    The formula is kept as p(a | node) = own[cell of a] + borrowed[node] * p(a | parent).
    """

    def __init__(self, tree: CountTree, pairs: FloatArray) -> None:
        self.tree, self.pairs = tree, pairs
        strength, discount = pairs[tree.depths(), tree.kinds()].T
        taken = discount[tree.cell_nodes] * np.minimum(tree.counts, 1)
        mass, only = tree.totals + strength, _only_children(tree)
        self._own = np.where(only[tree.cell_nodes], 0, (tree.counts - taken) / mass[tree.cell_nodes])
        self._borrowed = np.where(only, 1, (strength + np.bincount(tree.cell_nodes, taken)) / mass)
        self._floor = _SMALLEST if pairs.any() else 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format 1 hold other working arrays, so all are computed anew."""
        SmoothedTree.__init__(self, state["tree"], state["pairs"])

    @cached_property
    def _shape(self) -> Tree:
        """The tree to walk. The start and a hole are two more states to it."""
        tree, n_symbols = self.tree, self.tree.n_states + 2
        keys = edge_keys(tree.parents[1:], tree.symbols[1:], n_symbols)
        return Tree(
            n_symbols, np.append(-1, tree.parents[1:]), tree.depths(), keys, np.arange(1, len(keys) + 1)
        )

    @cached_property
    def _table(self) -> FloatArray | None:
        """All (nodes, states) probabilities, or None if they are too many."""
        tree = self.tree
        if len(tree.parents) * tree.n_states > _MOST_DENSE_CELLS:
            return None
        table = np.full((len(tree.parents), tree.n_states), 1 / tree.n_states)
        for depth in range(tree.depth + 1):
            nodes, cells = tree.nodes_at(depth), tree.cells_at(depth)
            table[nodes] = table[tree.parents[nodes]] * self._borrowed[nodes, None]
            table[tree.cell_nodes[cells], tree.cell_states[cells]] += self._own[cells]
        return np.maximum(table, self._floor)

    def locate(self, pasts: CodeArray) -> IntArray:
        """Return the node of the longest recent part of each past that occurred."""
        return self._shape.locate(tree_symbols(pasts, self.tree.n_states))

    def probabilities(self, nodes: IntArray) -> FloatArray:
        """Return the (nodes, states) probabilities."""
        if self._table is not None:
            return self._table.take(nodes, axis=0)
        tree = self.tree
        found, scale, rows = np.zeros((len(nodes), tree.n_states)), np.ones(len(nodes)), np.arange(len(nodes))
        while nodes.any():  # add each node's own part, and go up to its parent
            rows, nodes = rows[nodes > 0], nodes[nodes > 0]
            cells, places = tree.cells_of(nodes)
            found[rows[places], tree.cell_states[cells]] += scale[rows[places]] * self._own[cells]
            scale[rows] *= self._borrowed[nodes]
            nodes = tree.parents[nodes]
        # Every walk ends at the root, so its distribution is worked out once.
        root = np.full(tree.n_states, self._borrowed[0] / tree.n_states)
        root[tree.cell_states[tree.cells_at(0)]] += self._own[tree.cells_at(0)]
        found += scale[:, None] * root
        return np.maximum(found, self._floor, out=found)

    def probabilities_of(self, nodes: IntArray, states: CodeArray) -> FloatArray:
        """Return the probability of one given state at each node, which is cheap with many states."""
        if self._table is not None:
            return self._table[nodes, states]
        tree = self.tree
        found, scale, rows = np.zeros(len(nodes)), np.ones(len(nodes)), np.arange(len(nodes))
        # Walk up to the root. `scale` is the product of the borrowed shares so far, and the last of it goes to the
        # uniform.
        while len(rows):
            cells = tree.find_cells(nodes, states[rows])
            found[rows] += scale[rows] * np.where(cells >= 0, self._own[cells], 0)
            scale[rows] *= self._borrowed[nodes]
            rows, nodes = rows[nodes > 0], tree.parents[nodes[nodes > 0]]
        return np.maximum(found + scale / tree.n_states, self._floor)
