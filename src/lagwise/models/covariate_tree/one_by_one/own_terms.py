"""Given the shared terms, fit every node with its best own terms, and score the trees that the nodes can form.

The search within each node is `numerics.logit_ranges.subsets`. A node's intercept has its prior about its
parent's, so the nodes are fitted from the root down.

`SubsetFits` is the table of the nodes' best own terms. For each node, `kept` lists its columns (then -1), and
`score` is their log evidence plus log prior odds. For each covariate, `present` and `absent` are the log weights,
against that best set, of the nearby sets with and without it; `present` is `NEVER` where it cannot enter.
`occam` is the Occam penalty of the intercept alone: half the log of its posterior precision over its prior's, summed
over its states - 1 dimensions.

A `Subtree` marks the nodes that are `kept` and those that are `leaves`. In the posterior over subtrees, `reach` is
the probability that a node is in the tree, and `stop` that it is then a leaf.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.models.covariate_tree.blocks.selection import tree_prior
from lagwise.models.covariate_tree.pasts.growth import GrownTree
from lagwise.models.covariate_tree.pasts.routing import runs_out
from lagwise.models.shared.trees.subtree_passes import (
    Subtree,
    SubtreePosterior,
    best_subtree,
    log_total_of,
    sum_over_subtrees,
)
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.logit_ranges.rows import SMALLER_TABLE, state_totals
from lagwise.numerics.logit_ranges.subsets import SubsetFits, SubsetPrior, search_subsets
from lagwise.numerics.parallel import thread_map

_MOST_OWN_TERMS = 24  # in one node; the table of fits has room for this many in every node
_RARE_SHARE = 0.02  # of a node's rows, below which a state counts as all but impossible there
_LEAST_GAIN = 2.0  # in log-likelihood, beyond what chance gives on average, for a split of such a node
_THREADED_WORK = 2e6  # numbers read per pass, below which threads cost more than they save
_BATCHES = 8  # into which the nodes of one depth are divided for the threads


def multinomial_loglik(counts: FloatArray) -> FloatArray:
    """Return the log-likelihood of each row of (n, states) counts, at its own shares."""
    return xlogy(counts, counts / (counts.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=1)


class StopOrSplit(NamedTuple):
    """What each node adds to the log posterior of a tree: as a leaf, and as an inner node."""

    stop: FloatArray
    split: FloatArray


class CandidateNodes:
    """The maximal tree, with the rows that each node is fitted on.

    Attributes
    ----------
    runs_out
        Marks the nodes for rows whose past runs out.
    no_last_state
        Those of them just below the root. Their rows differ whatever the memory, so they must not argue for a
        split. The root is fitted without them, and they are leaves of every tree.
    spans, weight, counts
        Each node's range of the sorted rows, their weight, and their weight by state.
    """

    def __init__(self, grown: GrownTree, design: RangeDesign, split_probability: float) -> None:
        self.tree = tree = grown.tree
        self.runs_out, self.spans, self.weight = runs_out(tree), grown.spans.copy(), grown.weight.copy()
        self.no_last_state = np.flatnonzero(self.runs_out & (tree.depth == 1))
        self.spans[0, 1] = self.spans[self.no_last_state, 0].min(initial=self.spans[0, 1])
        self.weight[0] -= self.weight[self.no_last_state].sum()
        self.log_prior = StopOrSplit(*tree_prior(tree, split_probability))
        self.counts = state_totals(design, self.spans, tree.n_states)

    def grouped(self) -> tuple[RangeDesign, IntArray]:
        """Return a design with one row per node and state, which is all that intercepts need, and the nodes' spans."""
        node, state = np.nonzero(self.counts > 0)
        design = RangeDesign.complete(
            np.ones((1, len(node))), state.astype(np.int32), self.counts[node, state]
        )
        edges = np.searchsorted(node, np.arange(len(self.tree) + 1))
        return design, np.column_stack([edges[:-1], edges[1:]])

    def _blank_table(self, prior: SubsetPrior) -> SubsetFits:
        """Make an empty table. The prior's `group` is each column's covariate, and only `admitted` ones may enter."""
        n_nodes, n_states, n_groups = len(self.tree), self.tree.n_states, len(prior.admitted)
        n_slots = 1
        if (
            len(prior.group) > 1
        ):  # the intercept, and one spare so that terms that may not enter are still scored
            n_slots = 2 + min(int(prior.admitted[prior.group[1:]].sum()), _MOST_OWN_TERMS - 1)
        check_memory(8.0 * n_nodes * (n_slots * n_states + 6 * n_groups), "The table of fits", SMALLER_TABLE)
        return SubsetFits.blank(n_nodes, n_states, n_slots, n_groups)

    def fit(
        self, design: RangeDesign, spans: IntArray, prior: SubsetPrior, n_jobs: int | None,
        only: BoolArray | None = None, begun: SubsetFits | None = None,
    ) -> SubsetFits:  # fmt: skip
        """Search all nodes, or `only` some. The results go into a new table, or into one that is `begun`."""
        tree = self.tree
        fits = self._blank_table(prior) if begun is None else begun
        nodes = np.arange(len(tree)) if only is None else np.flatnonzero(only)
        ranges = np.column_stack([spans, tree.depth, tree.parent])
        search = partial(search_subsets, design, ranges, self.weight, prior=prior, fits=fits)
        if design.columns.size * (tree.n_states - 1) < _THREADED_WORK:
            search(nodes)
            return fits
        for depth in np.unique(tree.depth[nodes]):
            layer = nodes[tree.depth[nodes] == depth]
            thread_map(
                search, [layer[first::_BATCHES].copy() for first in range(min(_BATCHES, len(layer)))], n_jobs
            )
        return fits

    def scores(self, fits: SubsetFits, evidence: FloatArray, intercept_precision: FloatArray) -> StopOrSplit:
        """Score each node as a leaf by its log `evidence`, and as an inner node by what its intercept costs.

        An inner node's intercept is a parameter too: the centre of its children's. By Laplace's approximation it
        costs its prior density, times the width that those children leave it. With prior precision P, and C the
        precision that its children add, that is log density - (states - 1) / 2 * log(1 + C / P).
        """
        tree, n_free = self.tree, self.tree.n_states - 1
        intercepts, precision = fits.coefficients[:, :, 0], intercept_precision[tree.depth]
        change = intercepts - np.where(tree.parent[:, None] >= 0, intercepts[tree.parent], 0.0)
        # The normal prior acts on the changes of all states about their mean; state 0 has the change 0.
        log_density = -precision * ((change**2).sum(axis=1) - change.sum(axis=1) ** 2 / tree.n_states)
        # A child tells of its parent with its prior's precision, times the share of its own that came from data.
        from_data = -np.expm1(-2 * np.maximum(fits.occam, 0) / max(n_free, 1))
        from_children = np.bincount(tree.parent[1:], (from_data * precision)[1:], len(tree))
        stop = evidence + self.log_prior.stop
        stop[0] += stop[self.no_last_state].sum()
        return StopOrSplit(
            stop, self.log_prior.split + log_density - n_free / 2 * np.log1p(from_children / precision)
        )

    def idle_splits(self, best: Subtree, fits: SubsetFits) -> BoolArray:
        """Mark the last splits of `best` that fit no better than chance would have it.

        Where a state is all but impossible, a child's intercept may go further than its parent's towards
        that. The evidence rewards it, but it is not memory.
        """
        tree, counts = self.tree, self.counts
        idle = best.kept & ~best.leaves & (counts.min(axis=1) < _RARE_SHARE * counts.sum(axis=1))
        if not idle.any():
            return idle
        children = np.flatnonzero(best.kept & ~self.runs_out)[1:]
        parents = tree.parent[children]
        # A split stays if one of its children is split again, or has terms of its own.
        idle[parents[~best.leaves[children] | (fits.kept[children, 1:] > 0).any(axis=1)]] = False
        pooled = np.zeros_like(counts)
        np.add.at(pooled, parents, counts[children])
        last = np.flatnonzero(idle)
        apart = np.bincount(parents, multinomial_loglik(counts[children]), len(tree))[last]
        df = (np.bincount(parents, minlength=len(tree))[last] - 1) * ((pooled[last] > 0).sum(axis=1) - 1)
        # Twice the gain is chi-square by chance, so the gain has the mean df / 2.
        idle[last] = apart - multinomial_loglik(pooled[last]) < df / 2 + _LEAST_GAIN
        return idle

    def posterior(self, scores: StopOrSplit) -> SubtreePosterior:
        return sum_over_subtrees(self.tree.parent, *scores)

    def log_total(self, scores: StopOrSplit) -> float:
        return log_total_of(self.tree.parent, *scores)

    def best_tree(self, scores: StopOrSplit) -> Subtree:
        return best_subtree(self.tree.parent, *scores)
