"""Choose the tree and each context's step from the table of fits, by BIC or by posterior probability.

Both scores are sums over the contexts, so one pass from the leaves up finds the exact best tree.

The table of fits, `NestedFits`, has a row for each node of the maximal tree and a column for each *step*: the
intercept alone, then one more lag of all covariates at a time. Each entry has a `score`, its `n_params`, and the
`weight` of its rows.

A `Subtree` marks the nodes that are `kept` and those that are `leaves`. In the posterior over subtrees, `reach` is
the probability that a node is in the tree, and `stop` that it is then a leaf.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.shared.trees.shape import Tree
from lagwise.models.shared.trees.subtree_passes import SubtreePosterior, best_subtree, sum_over_subtrees
from lagwise.numerics.logit_ranges.nested import NestedFits


class BlockChoice(NamedTuple):
    """A pruned tree with its covariate lags, as marks on the nodes of the maximal tree."""

    kept: BoolArray
    leaves: BoolArray
    step: IntArray  # of each node, were it a leaf


class BlockPosterior(NamedTuple):
    """The posterior over trees and steps."""

    choice: BlockChoice
    probability: float  # of the chosen tree
    trees: SubtreePosterior
    step_probabilities: FloatArray  # (nodes, steps), given that the node is a leaf


def _distinct_scores(fits: NestedFits) -> FloatArray:
    """The scores, with minus infinity for a step whose new columns were all dropped: it repeats the one before."""
    repeats = np.diff(fits.n_params, axis=1, prepend=-1) <= 0
    return np.where(repeats, -np.inf, fits.score)


def best_by_bic(tree: Tree, fits: NestedFits, n_obs: float) -> BlockChoice:
    """Return the tree and steps of least BIC, from a table of log-likelihoods."""
    scores = _distinct_scores(fits) - 0.5 * np.log(max(n_obs, 1)) * fits.n_params
    as_leaf = scores.max(axis=1)
    as_split = np.where(tree.is_leaf, -np.inf, 0.0)  # a split costs nothing itself, where one is possible
    best = best_subtree(tree.parent, as_leaf, as_split)
    return BlockChoice(best.kept, best.leaves, scores.argmax(axis=1))


def tree_prior(tree: Tree, split_probability: float) -> tuple[FloatArray, FloatArray]:
    """Return the log prior probabilities that each node, once in the tree, is a leaf and that it is split.

    Beyond depth 1 the chance of a split falls as 2 / (1 + depth), as in Chipman, George and McCulloch, "Bayesian
    CART model search". With a constant chance, the many small deep contexts would yield false splits.
    """
    chance, is_leaf = split_probability * 2 / (1 + np.maximum(tree.depth, 1)), tree.is_leaf
    return np.where(is_leaf, 0.0, np.log1p(-chance)), np.where(is_leaf, -np.inf, np.log(chance))


def posterior_over_trees(tree: Tree, fits: NestedFits, split_probability: float) -> BlockPosterior:
    """Return the posterior, from a table of log evidences. All steps of a leaf are equally likely beforehand.

    The chosen tree is the most probable one with the steps summed out. Each leaf then takes its likeliest step.
    """
    scores = _distinct_scores(fits)
    peak = scores.max(axis=1)
    shares = np.exp(scores - peak[:, None])
    # A leaf's evidence is the mean over the steps that it may use, here on the log scale.
    evidence = peak + np.log(shares.sum(axis=1) / np.isfinite(scores).sum(axis=1))
    stop, split = tree_prior(tree, split_probability)
    best = best_subtree(tree.parent, evidence + stop, split)
    trees = sum_over_subtrees(tree.parent, evidence + stop, split)
    return BlockPosterior(
        choice=BlockChoice(best.kept, best.leaves, scores.argmax(axis=1)),
        probability=min(float(np.exp(best.score - trees.log_total)), 1.0),
        trees=trees,
        step_probabilities=shares / shares.sum(axis=1, keepdims=True),
    )
