"""Choose the tree and its covariate lengths from the table of fits, by BIC or by posterior probability."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.shared.trees.shape import Tree
from lagwise.models.shared.trees.subtree_passes import best_subtree, sum_over_subtrees
from lagwise.numerics.logit_ranges.nested import NestedFits


class Choice(NamedTuple):
    kept: BoolArray  # the nodes of the chosen tree
    leaves: BoolArray
    step: IntArray  # of each node, were it a leaf


class TreePosterior(NamedTuple):
    choice: Choice
    log_evidence: float
    probability: float  # of the chosen tree
    stop: FloatArray  # see `passes.Posterior`
    reach: FloatArray
    step_probabilities: FloatArray  # (nodes, steps), given that the node is a leaf


def distinct_scores(fits: NestedFits) -> FloatArray:
    """The scores, less the steps whose new columns were all dropped: they repeat the step before."""
    repeats = np.diff(fits.n_params, axis=1, prepend=-1) <= 0
    return np.where(repeats, -np.inf, fits.score)


def bic_scores(fits: NestedFits, n_obs: float) -> FloatArray:
    """Minus half of each fit's share of the BIC."""
    return distinct_scores(fits) - 0.5 * np.log(max(n_obs, 1)) * fits.n_params


def best_by_bic(tree: Tree, fits: NestedFits, n_obs: float) -> Choice:
    """The exact minimum, as the BIC is a sum over contexts."""
    scores = bic_scores(fits, n_obs)
    best = best_subtree(tree.parent, scores.max(axis=1), np.where(tree.is_leaf, -np.inf, 0.0))
    return Choice(best.kept, best.leaves, scores.argmax(axis=1))


def split_chances(tree: Tree, split_probability: float) -> FloatArray:
    """Beyond depth 1 the prior chance of a split falls as 2 / (1 + depth), as in the tree prior of Chipman,
    George and McCulloch: with a constant chance, the many small deep contexts yield false splits.
    """
    return split_probability * 2 / (1 + np.maximum(tree.depth, 1))


def posterior_over_trees(tree: Tree, fits: NestedFits, split_probability: float) -> TreePosterior:
    """A leaf picks its step uniformly.

    The chosen tree is the most probable one with the steps summed out. Each leaf then takes its likeliest step.
    """
    scores = distinct_scores(fits)
    peak = scores.max(axis=1)
    shares = np.exp(scores - peak[:, None])
    evidence = peak + np.log(shares.sum(axis=1) / np.isfinite(scores).sum(axis=1))
    is_leaf = tree.is_leaf
    chance = split_chances(tree, split_probability)
    stop = evidence + np.where(is_leaf, 0.0, np.log1p(-chance))
    split = np.where(is_leaf, -np.inf, np.log(chance))
    best, posterior = best_subtree(tree.parent, stop, split), sum_over_subtrees(tree.parent, stop, split)
    return TreePosterior(
        Choice(best.kept, best.leaves, scores.argmax(axis=1)),
        posterior.log_total,
        min(float(np.exp(best.score - posterior.log_total)), 1.0),
        posterior.stop,
        posterior.reach,
        shares / shares.sum(axis=1, keepdims=True),
    )
