"""Context trees chosen by BIC or by likelihood-ratio tests."""

import math

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.context_tree.fitted import ContextModel, count_leaves, log_likelihood
from lagwise.models.context_tree.full_tree import FullTree
from lagwise.models.context_tree.node_counts import (
    Counts,
    missing_children,
    pruned,
    runs_out,
    with_descendants,
)
from lagwise.models.context_tree.node_scores import DIVERGENCE, Prior, Scoring, bic_scoring
from lagwise.models.context_tree.sorted_pasts import SortedPasts
from lagwise.models.shared.trees.shape import Tree
from lagwise.models.shared.trees.subtree_passes import best_subtree

_ROUNDING = 1e-9
_TIE = 1e-6
_MOST_CUTOFFS = 200


def fit_bic(
    pasts: SortedPasts, n_states: int, n_obs: float, prior: Prior, whole_only: bool, n_jobs: int | None
) -> ContextModel:
    """The exact best tree, after Csiszar and Talata."""
    scoring = bic_scoring(n_states, pasts.packing.depth, n_obs)._replace(whole_only=whole_only)
    tree, scores, counts = FullTree(pasts, scoring, n_jobs).unfold(lambda level, _: level.best > level.stop)
    split = np.where(tree.is_leaf, -np.inf, scores.own + scoring.leaf * missing_children(tree))
    kept = best_subtree(tree.parent, scores.stop, split).kept
    return ContextModel("bic", scoring.depth, *pruned(tree, counts, kept), prior)


def divergences(tree: Tree, counts: Counts, min_count: float, whole_only: bool) -> FloatArray:
    """Buhlmann and Wyner's statistic: a node's count times the divergence of its law from its parent's."""
    sizes = counts.by_node(len(tree))
    shares, above = counts.shares(), counts.places_in_parent(tree.parent)
    judged = counts.values * (counts.nodes > 0) * ~(runs_out(tree) & whole_only)[counts.nodes]
    pooled = np.bincount(above, judged, len(judged)).astype(np.float64)
    expected = pooled[above] / np.maximum(counts.by_node(len(tree), pooled)[counts.nodes[above]], 1e-300)
    statistics = counts.by_node(len(tree), judged * np.log(shares / np.where(judged > 0, expected, 1)))
    return np.where(sizes >= min_count, statistics, 0.0)


def _tune(
    tree: Tree, counts: Counts, through: Counts, strength: FloatArray, lowest: float, n_obs: float
) -> float:
    """The cutoff whose tree has the best BIC. Each lies midway between two at which the tree changes."""
    steps = np.unique(np.append(strength[1:][strength[1:] > lowest], lowest))
    cutoffs = np.append((steps[1:] + steps[:-1]) / 2, steps[-1] + 1)
    if len(cutoffs) > _MOST_CUTOFFS:  # thinned most among the many large trees
        cutoffs = np.unique(cutoffs[-np.geomspace(1, len(cutoffs), _MOST_CUTOFFS).round().astype(np.int64)])
    penalty, best = (tree.n_states - 1) / 2 * math.log(max(n_obs, 1)), (-math.inf, lowest)
    for cutoff in cutoffs.tolist():
        kept = strength > cutoff
        (tree, counts), through, strength = pruned(tree, counts, kept), through.within(kept), strength[kept]
        score = log_likelihood(tree, counts, through) - penalty * count_leaves(tree, proper=False)
        if score > best[0] + _TIE:  # pruning a single child only renames it
            best = score, cutoff
    return best[1]


def fit_lrt(
    pasts: SortedPasts,
    n_states: int,
    n_obs: float,
    prior: Prior,
    cutoff: float | None,
    min_count: float,
    whole_only: bool,
    n_jobs: int | None,
) -> ContextModel:
    """The context algorithm. Pruning leaf by leaf spares a node if it or a descendant passes the cutoff."""
    lowest = max(1, n_states - 1) / 4 * math.log(max(n_obs, 2)) if cutoff is None else cutoff
    full = FullTree(
        pasts,
        Scoring(DIVERGENCE, n_states, pasts.packing.depth, min_count=min_count, whole_only=whole_only),
        n_jobs,
    )
    tree, scores, counts = full.unfold(lambda level, _: level.best > lowest + _ROUNDING)
    through = with_descendants(tree, counts)
    strength = np.maximum(divergences(tree, through, min_count, whole_only), scores.best) - _ROUNDING
    # The sweep rounds differently from `divergences`, and no child may outlast its parent.
    strength[1:] = np.minimum(strength[1:], scores.best[tree.parent[1:]] - _ROUNDING)
    strength[0] = np.inf
    if cutoff is None:
        cutoff = _tune(tree, counts, through, strength, lowest, n_obs)
    tree, counts = pruned(tree, counts, strength > cutoff)
    return ContextModel("lrt", pasts.packing.depth, tree, counts, prior, figures={"cutoff": cutoff})
