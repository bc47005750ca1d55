"""The exact Bayesian context tree, after Kontoyiannis et al., "Bayesian Context Trees": the method "bayes".

`choose_prior` settles the prior, by the evidence where there is a choice. `fit_bayes` then builds the part of the
full tree that matters: the nodes that carry weight in the average over all trees, and those of the likeliest trees.

`FullTree` scores the tree of all the `pasts` without building it. Its `NodeScores` are logs of prior times evidence,
with one entry per node. `stop` is the node's score as a leaf. `total` is the log of the sum over the subtrees that
split it, and `best` is the largest of them. `own` is the part of those that the split itself adds. So a node that is
in the tree is split with the posterior probability exp(total) / (exp(stop) + exp(total)). Below, m is the number of
states.
"""

import math
from functools import cache

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.context_tree.fitted import Averaging, ContextModel
from lagwise.models.context_tree.full_tree import FullTree, NodeScores
from lagwise.models.context_tree.node_scores import HIERARCHICAL, TreePrior, bayes_scoring
from lagwise.models.context_tree.sorted_pasts import SortedPasts
from lagwise.models.shared.trees.subtree_passes import TIE, sum_over_subtrees

MOST_TREES = 100  # that `most_probable_trees` can list
SMALL_ALPHABET = 8  # beyond it, the paper's split probability of 2^-(m-1) all but forbids a split

_NEGLIGIBLE = 1e-12  # the posterior weight below which a subtree is left out of predictions
# To keep the model small, that bound rises tenfold each time that so many nodes are built, up to `_LOOSEST`.
_NODES_PER_DECADE = 20_000
_LOOSEST = 1e-3
# The grid on which the hierarchical prior is chosen, and the place in it where the search starts.
_DISCOUNTS = (0.02, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9)
_CONCENTRATIONS = (0.02, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_FIRST_GUESS = (2, 3)


def default_split_probability(n_states: int, hierarchical: bool) -> float:
    """Return the paper's 2^-(m-1) for few states, and otherwise 1/m: one child per split is expected to split."""
    if hierarchical or n_states > SMALL_ALPHABET:
        return min(0.5, 1 / n_states)
    return min(0.5, 2.0 ** (1 - n_states))


def _log_base(full: FullTree) -> float:
    """Return the part of the evidence that lies above the root.

    Under the hierarchical prior, the root draws its distinct states uniformly without replacement.

    With K such states, that has the probability (m - K)! / m!.
    """
    if full.scoring.kind != HIERARCHICAL:
        return 0.0
    n_states = full.scoring.n_states
    return math.lgamma(n_states - len(full.root_counts) + 1) - math.lgamma(n_states + 1)


def log_evidence(full: FullTree) -> float:
    """Return the log marginal likelihood, summed over all trees."""
    return float(np.logaddexp(full.root.stop[0], full.root.total[0])) + _log_base(full)


def choose_prior(
    pasts: SortedPasts, n_states: int, name: str, split_probability: float | None, n_jobs: int | None
) -> TreePrior:
    """Return the named prior. The evidence chooses a hierarchy's two parameters, and "auto" for many states."""
    jeffreys = TreePrior(split_probability or default_split_probability(n_states, hierarchical=False))
    if name == "jeffreys" or (name == "auto" and n_states <= SMALL_ALPHABET):
        return jeffreys

    @cache
    def evidence(prior: TreePrior) -> float:
        return log_evidence(FullTree(pasts, bayes_scoring(prior, n_states, pasts.packing.depth), n_jobs))

    split = split_probability or default_split_probability(n_states, hierarchical=True)
    grid = {
        (row, column): TreePrior(split, discount, concentration)
        for row, discount in enumerate(_DISCOUNTS)
        for column, concentration in enumerate(_CONCENTRATIONS)
    }
    place, better = None, _FIRST_GUESS
    while place != better:  # move to the first neighbour with more evidence, until there is none
        place = better
        row, column = place
        for neighbour in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
            if neighbour in grid and evidence(grid[neighbour]) > evidence(grid[place]):
                better = neighbour
                break
    return grid[better] if name == "hierarchical" else max(jeffreys, grid[better], key=evidence)


def _margins(scores: NodeScores) -> FloatArray:
    """Return how much better each node scores as a leaf than at its best split."""
    margin = scores.stop - scores.best
    return np.where(np.abs(margin) <= TIE, 0.0, margin)  # the smaller tree wins a tie


class _Relevance:
    """A `SplitRule` for the nodes that weigh in predictions, and those that a most probable tree may split.

    A node's *regret* is how far the best tree that splits it falls short of the best of all. Each node that is
    better as a leaf gives a different such tree, so only the `MOST_TREES` smallest of their regrets matter.
    """

    def __init__(self, predicts: bool) -> None:
        self.predicts = predicts
        self.onward = np.ones(1)  # the posterior probability that each node of the depth above is split
        self.regret = np.zeros(1)  # of each node of the depth above
        self.smallest = np.empty(0)  # the smallest regrets so far
        self.size = 0  # the nodes built so far
        self.neglected = 0.0  # the largest posterior probability of a split that was not made

    def __call__(self, scores: NodeScores, parents: IntArray) -> BoolArray:
        """Mark the nodes of one depth to split. `parents` holds the places of their parents in the depth above."""
        self.size += len(parents)
        self.onward = self.onward[parents] * np.exp(scores.total - np.logaddexp(scores.stop, scores.total))
        decades = min(self.size // _NODES_PER_DECADE, math.log10(_LOOSEST / _NEGLIGIBLE))
        weighty = self.onward > _NEGLIGIBLE * 10**decades
        margin = _margins(scores)
        # To split a node, a tree must split all its ancestors too, and loses each positive margin on the way.
        self.regret = self.regret[parents] + np.maximum(margin, 0)
        # Rank the new regrets among the smallest so far. One that misses the list becomes infinite, which rules out
        # the node and its descendants. In `beaten`, a negative place belongs to an earlier depth.
        alternatives = np.flatnonzero((margin >= 0) & np.isfinite(self.regret))
        pool = np.append(self.smallest, self.regret[alternatives])
        order = np.argsort(pool, kind="stable")
        beaten = order[MOST_TREES:] - len(self.smallest)
        self.regret[alternatives[beaten[beaten >= 0]]] = np.inf
        self.smallest = pool[order[:MOST_TREES]]
        opened = (weighty & self.predicts) | np.isfinite(self.regret)
        self.neglected = max(self.neglected, float(self.onward[~opened].max(initial=0)))
        return opened


def fit_bayes(
    pasts: SortedPasts, n_states: int, prior: TreePrior, whole_only: bool, n_jobs: int | None
) -> ContextModel:
    """Fit the posterior over trees.

    With `whole_only`, each split is judged on the rows that have its lag. That tree is reported but does not
    predict, so the nodes that matter only to predictions are not built.
    """
    scoring = bayes_scoring(prior, n_states, pasts.packing.depth)._replace(whole_only=whole_only)
    full = FullTree(pasts, scoring, n_jobs)
    relevance = _Relevance(predicts=not whole_only)
    tree, scores, counts = full.build(relevance)
    # A node that was not opened brings the sum over all that lies below it.
    posterior = sum_over_subtrees(tree.parent, scores.stop, np.where(tree.is_leaf, scores.total, scores.own))
    figures = {
        "log_evidence": posterior.log_total + _log_base(full),
        "log_posterior": min(0.0, float(max(scores.stop[0], scores.best[0])) - posterior.log_total),
        "neglected": min(1.0, relevance.neglected),
    }
    # `posterior.stop` is the probability that a node is a leaf, given that it is in the tree.
    averaging = Averaging(posterior.stop, _margins(scores))
    return ContextModel("bayes", pasts.packing.depth, tree, counts, prior, averaging, figures)
