"""Choose a context tree by BIC or by likelihood-ratio tests: the methods "bic" and "lrt".

`fit_bic` finds the exact best tree (Csiszar and Talata, "Context tree estimation for not necessarily finite memory
processes, via BIC and MDL"). `fit_lrt` is the context algorithm (Buhlmann and Wyner, "Variable length Markov
chains"). In both, `whole_only` judges each split only on the rows that have its lag.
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

_SAME_BIC = 1e-6  # a smaller difference is rounding error
_MOST_CUTOFFS = 200  # that are tried, as each costs a pass over the tree


def fit_bic(
    pasts: SortedPasts, n_states: int, n_obs: float, prior: TreePrior, whole_only: bool, n_jobs: int | None
) -> ContextModel:
    """Return the tree of the best BIC. The `prior` only smooths its predictions."""
    scoring = bic_scoring(n_states, pasts.packing.depth, n_obs)._replace(whole_only=whole_only)
    tree, scores, counts = FullTree(pasts, scoring, n_jobs).build(lambda level, _: level.best > level.stop)
    split = np.where(tree.is_leaf, -np.inf, scores.own + scoring.leaf * missing_children(tree))
    kept = best_subtree(tree.parent, scores.stop, split).kept
    return ContextModel("bic", scoring.depth, *pruned(tree, counts, kept), prior)


class _Splits:
    """Compares each node with its parent. With `whole_only`, a parent is only those rows that have the next lag."""

    def __init__(self, tree: Tree, counts: NodeCounts, whole_only: bool) -> None:
        """`counts` are those of the rows through each node."""
        self.tree, self.counts, self.above = tree, counts, counts.places_in_parent(tree.parent)
        left_out = (counts.nodes == 0) | (runs_out(tree) & whole_only)[counts.nodes]
        self.judged = np.where(left_out, 0.0, counts.values)
        self.pooled = self._shares(self._summed_in_parent(self.judged))
        self.divergences = self._divergences(self.judged, self.pooled[self.above])

    def _summed_in_parent(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.above, values, len(values)).astype(np.float64)

    def _shares(self, values: FloatArray) -> FloatArray:
        return values / np.maximum(self.counts.by_node(len(self.tree), values), 1e-300)[self.counts.nodes]

    def _divergences(self, values: FloatArray, expected: FloatArray) -> FloatArray:
        """Return Buhlmann and Wyner's statistic: each node's count times its divergence from `expected`."""
        return self.counts.by_node(
            len(self.tree), xlogy(values, self._shares(values) / np.maximum(expected, 1e-300))
        )

    def gain(self, kept: BoolArray) -> float:
        """Return the log-likelihood that the kept nodes add to the root's. A node's pruned children are pooled."""
        rest = self._summed_in_parent(np.where(kept[self.counts.nodes], 0.0, self.judged))
        return float((self.divergences + self._divergences(rest, self.pooled))[kept].sum())


def _cutoffs(strength: FloatArray, lowest: float) -> list[float]:
    """Return the cutoffs worth trying. Each lies midway between two at which the tree changes."""
    steps = np.unique(np.append(strength[1:][strength[1:] > lowest], lowest))
    cutoffs = np.append((steps[1:] + steps[:-1]) / 2, steps[-1] + 1)
    if len(cutoffs) > _MOST_CUTOFFS:  # thinned most among the many large trees
        cutoffs = np.unique(cutoffs[-np.geomspace(1, len(cutoffs), _MOST_CUTOFFS).round().astype(np.int64)])
    return cutoffs.tolist()


def _tune(splits: _Splits, strength: FloatArray, lowest: float, n_obs: float, whole_only: bool) -> float:
    """Return the cutoff whose tree has the best BIC. A cutoff keeps the nodes of greater `strength`."""
    penalty, best = (splits.tree.n_states - 1) / 2 * math.log(max(n_obs, 1)), (-math.inf, lowest)
    for cutoff in _cutoffs(strength, lowest):
        kept = strength > cutoff
        score = splits.gain(kept) - penalty * count_leaves(splits.tree.subtree(kept), proper=False)
        if score > best[0] + _SAME_BIC:  # pruning a single child only renames it
            best = score, cutoff
        needed = np.append(True, kept[splits.tree.parent[1:]])
        if 2 * needed.sum() < len(needed):  # higher cutoffs keep fewer nodes still
            splits = _Splits(splits.tree.subtree(needed), splits.counts.within(needed), whole_only)
            strength = strength[needed]
    return best[1]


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

    Pruning leaf by leaf spares a node if it or a descendant passes the cutoff. So a node's *strength* is the largest
    statistic at or below it.
    """
    # The search starts from half of what BIC charges for a context.
    lowest = max(1, n_states - 1) / 4 * math.log(max(n_obs, 2)) if cutoff is None else cutoff
    scoring = NodeScoring(
        DIVERGENCE, n_states, pasts.packing.depth, min_count=min_count, whole_only=whole_only
    )
    full = FullTree(pasts, scoring, n_jobs)
    tree, scores, counts = full.build(lambda level, _: level.best > lowest + TIE)
    through = with_descendants(tree, counts)
    splits = _Splits(tree, through, whole_only)
    statistics = np.where(through.by_node(len(tree)) >= min_count, splits.divergences, 0.0)
    strength = np.maximum(statistics, scores.best) - TIE
    # The sweep rounds differently from `_Splits`, and no child may outlast its parent.
    strength[1:] = np.minimum(strength[1:], scores.best[tree.parent[1:]] - TIE)
    strength[0] = np.inf
    if cutoff is None:
        cutoff = _tune(splits, strength, lowest, n_obs, whole_only)
    tree, counts = pruned(tree, counts, strength > cutoff)
    return ContextModel("lrt", pasts.packing.depth, tree, counts, prior, figures={"cutoff": cutoff})
