"""Choose a context tree by BIC or by likelihood-ratio tests: the methods "bic" and "lrt" of `ContextTree`.

`fit_bic` finds the exact best tree (Csiszar and Talata, "Context tree estimation for not necessarily finite memory
processes, via BIC and MDL"). `fit_lrt` is the context algorithm (Buhlmann and Wyner, "Variable length Markov
chains"). Both build only those nodes of the tree of all pasts that could be kept, and then prune them.

A node is a past, and its children extend that past by one older state. Node 0 is the root, which is the empty past,
and `tree.parent` holds each node's parent. Rows whose past *runs out* at a node, because a start or a hole comes
next, go to a leaf of their own below it.

The two fits share these arguments:

- `pasts` holds the rows sorted by their pasts, and `pasts.packing.depth` is the longest context allowed.
- `n_obs` is the total weight of those rows.
- `prior` only smooths the predictions of the chosen tree.
- With `whole_only`, a split is judged without the rows whose past runs out at the node.

`FullTree(...).build(rule)` works down from the root, and splits the nodes of each depth that the rule marks. It
returns the tree, the scores of its nodes, and the counts of the next states at its leaves. `pruned` cuts a tree back
to the marked nodes, and moves the counts of the others up to them.
"""

import math

import numpy as np
from scipy.special import xlogy

from lagwise.arrays import BoolArray, FloatArray
from lagwise.models.context_tree.fitted import ContextModel, count_leaves
from lagwise.models.context_tree.full_tree import FullTree
from lagwise.models.context_tree.node_counts import (
    NodeCounts,
    missing_children,
    pruned,
    runs_out,
    with_descendants,
)
from lagwise.models.context_tree.node_scores import DIVERGENCE, NodeScoring, TreePrior, bic_scoring
from lagwise.models.context_tree.sorted_pasts import SortedPasts
from lagwise.models.shared.trees.shape import Tree
from lagwise.models.shared.trees.subtree_passes import TIE, best_subtree

_TINY = 1e-300  # the least divisor, so that 0 / 0 gives 0
_SAME_BIC = 1e-6  # a smaller difference is rounding error
_MOST_CUTOFFS = 200  # that are tried, as each costs a pass over the tree


def fit_bic(
    pasts: SortedPasts, n_states: int, n_obs: float, prior: TreePrior, whole_only: bool, n_jobs: int | None
) -> ContextModel:
    """Return the tree of the best BIC. The `prior` only smooths its predictions.

    A tree scores minus half its BIC, which is a sum over its nodes. For each node, `stop` is its score as a leaf
    (its log-likelihood less the penalty), and `best` is the score of the best subtree that splits it. `own` is what
    the split itself adds, apart from the children; it is 0 unless `whole_only` takes back a gain.
    """
    scoring = bic_scoring(n_states, pasts.packing.depth, n_obs)._replace(whole_only=whole_only)
    full = FullTree(pasts, scoring, n_jobs)
    tree, scores, counts = full.build(lambda candidates, _parents: candidates.best > candidates.stop)
    # BIC counts a leaf for every state below a split. A state that never occurred there has no node in `tree`, so
    # the split pays for it. `scoring.leaf` is minus the penalty of one leaf.
    unseen_leaves_score = scoring.leaf * missing_children(tree)
    split_scores = np.where(tree.is_leaf, -np.inf, scores.own + unseen_leaves_score)
    kept = best_subtree(tree.parent, stop=scores.stop, split=split_scores).kept
    tree, counts = pruned(tree, counts, kept)
    return ContextModel("bic", max_depth=scoring.depth, tree=tree, counts=counts, prior=prior)


class _Splits:
    """Compares the frequencies of the next state at each node u with those at its parent.

    Buhlmann and Wyner's statistic is half the likelihood-ratio statistic. With n(u, a) the count of the next state a
    among the rows that pass through u, and p(a | u) its share of them, it is

        divergence(u) = sum over a of n(u, a) log(p(a | u) / p(a | parent of u)).

    `counts` is sparse. It has one *cell* for each pair of a node and a next state that occurs: `counts.nodes` holds
    each cell's node, and `counts.values` its n(u, a). `counts.by_node` sums an array over the cells of each node.
    `divergences` has one entry per node, and the other arrays have one per cell.
    """

    def __init__(self, tree: Tree, counts: NodeCounts, whole_only: bool) -> None:
        self.tree, self.counts = tree, counts
        self.parent_cells = counts.places_in_parent(tree.parent)  # the same state's cell at the parent
        left_out = counts.nodes == 0  # the root has no parent to be compared with
        if whole_only:
            left_out |= runs_out(tree)[counts.nodes]
        self.compared_counts = np.where(left_out, 0.0, counts.values)
        # A node's p(a | u) in its role as a parent comes from those of its children that are compared.
        self.shares_as_parent = self._shares(self._summed_in_parent(self.compared_counts))
        self.divergences = self._divergences(self.compared_counts, self.shares_as_parent[self.parent_cells])

    def _summed_in_parent(self, values: FloatArray) -> FloatArray:
        """Return for each cell the sum of `values` over the same state's cells at the node's children."""
        return np.bincount(self.parent_cells, weights=values, minlength=len(values)).astype(np.float64)

    def _shares(self, values: FloatArray) -> FloatArray:
        """Return each cell's value over the total of its node."""
        node_totals = self.counts.by_node(len(self.tree), values)
        return values / np.maximum(node_totals, _TINY)[self.counts.nodes]

    def _divergences(self, values: FloatArray, expected: FloatArray) -> FloatArray:
        """Return each node's statistic, for the counts `values` against the probabilities `expected`."""
        ratios = self._shares(values) / np.maximum(expected, _TINY)
        return self.counts.by_node(len(self.tree), xlogy(values, ratios))

    def gain(self, kept: BoolArray) -> float:
        """Return the log-likelihood of the tree of the `kept` nodes, less that of the root alone.

        Each kept node adds its divergence from its parent. The pruned children of a kept node together form one more
        context, which adds its own divergence from that node.
        """
        pruned_counts = np.where(kept[self.counts.nodes], 0.0, self.compared_counts)
        of_pruned_children = self._divergences(self._summed_in_parent(pruned_counts), self.shares_as_parent)
        return float((self.divergences + of_pruned_children)[kept].sum())


def _cutoffs(strength: FloatArray, lowest: float) -> list[float]:
    """Return the cutoffs above `lowest` that are worth trying, in increasing order.

    The tree changes only where the cutoff passes a node's `strength`. So one cutoff lies midway between each two
    neighbouring strengths, and a last one above them all leaves only the root.
    """
    below_root = strength[1:]
    changes = np.unique(np.append(below_root[below_root > lowest], lowest))
    cutoffs = np.append((changes[1:] + changes[:-1]) / 2, changes[-1] + 1)
    if len(cutoffs) > _MOST_CUTOFFS:
        # Rank 1 is the highest cutoff. Ranks in geometric steps try every small tree, but few of the large ones.
        ranks = np.geomspace(1, len(cutoffs), _MOST_CUTOFFS).round().astype(np.int64)
        cutoffs = np.unique(cutoffs[len(cutoffs) - ranks])
    return cutoffs.tolist()


def _tune(splits: _Splits, strength: FloatArray, lowest: float, n_obs: float, whole_only: bool) -> float:
    """Return the cutoff whose tree has the best BIC. A cutoff keeps the nodes of greater `strength`."""
    penalty = (splits.tree.n_states - 1) / 2 * math.log(max(n_obs, 1))  # per context, in log-likelihood
    best_score, best_cutoff = -math.inf, lowest
    for cutoff in _cutoffs(strength, lowest):
        kept = strength > cutoff
        # `proper=False` counts all the absent children of a node as one context, as `gain` does.
        n_contexts = count_leaves(splits.tree.subtree(kept), proper=False)
        score = splits.gain(kept) - penalty * n_contexts
        # If a node has every child and just one is pruned, that child's rows still form a context by themselves,
        # and the score is the same. In a tie the lower cutoff wins, which keeps the child under its own name.
        if score > best_score + _SAME_BIC:
            best_score, best_cutoff = score, cutoff
        # Higher cutoffs need only the root and the children of kept nodes. Dropping the others saves time and
        # changes no result. It costs a pass too, so it waits until it would halve the tree.
        needed = np.append(True, kept[splits.tree.parent[1:]])
        if 2 * needed.sum() < len(needed):
            splits = _Splits(splits.tree.subtree(needed), splits.counts.within(needed), whole_only)
            strength = strength[needed]
    return best_cutoff


def fit_lrt(
    pasts: SortedPasts,
    n_states: int,
    n_obs: float,
    prior: TreePrior,
    cutoff: float | None,
    min_count: float,
    whole_only: bool,
    n_jobs: int | None,
) -> ContextModel:
    """Prune by the context algorithm, at `cutoff` or else at the cutoff of the best BIC.

    The algorithm removes a leaf while its statistic (see `_Splits`) is at most the cutoff. A node with fewer than
    `min_count` rows has the statistic 0. A node survives if it or a descendant passes the cutoff, so its *strength*
    is the largest statistic at or below it.

    Under the scoring `DIVERGENCE`, a node's score `best` is the largest statistic among its descendants, built or
    not. `TIE` is an allowance for rounding, by which a statistic that equals the cutoff does not pass it.
    """
    # The search starts from half of what BIC charges for a context.
    lowest = max(1, n_states - 1) / 4 * math.log(max(n_obs, 2)) if cutoff is None else cutoff
    scoring = NodeScoring(
        DIVERGENCE, n_states, pasts.packing.depth, min_count=min_count, whole_only=whole_only
    )
    full = FullTree(pasts, scoring, n_jobs)
    tree, scores, counts = full.build(lambda candidates, _parents: candidates.best > lowest + TIE)
    through = with_descendants(tree, counts)  # the counts of the rows that pass through each node
    splits = _Splits(tree, through, whole_only)
    statistics = np.where(through.by_node(len(tree)) >= min_count, splits.divergences, 0.0)
    strength = np.maximum(statistics, scores.best) - TIE
    # `FullTree` and `_Splits` compute the same statistics with different rounding. That must not make a child
    # stronger than its parent.
    strength[1:] = np.minimum(strength[1:], scores.best[tree.parent[1:]] - TIE)
    strength[0] = np.inf  # the root is always kept
    if cutoff is None:
        cutoff = _tune(splits, strength, lowest, n_obs, whole_only)
    tree, counts = pruned(tree, counts, strength > cutoff)
    return ContextModel("lrt", pasts.packing.depth, tree, counts, prior, figures={"cutoff": cutoff})
