"""Fit every node given the shared terms, with its best own terms, and sum over the trees."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.models.covariate_tree.pasts.growth import Grown
from lagwise.models.covariate_tree.pasts.routing import runs_out
from lagwise.models.covariate_tree.selection import split_chances
from lagwise.models.shared.trees.subtree_passes import Posterior, Subtree, best_subtree, sum_over_subtrees
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.logit_ranges.rows import SMALLER_TABLE
from lagwise.numerics.logit_ranges.subsets import SubsetFits, SubsetPrior, search_subsets
from lagwise.numerics.parallel import thread_map

_MOST_OWN_TERMS = 24
_EXTREME = 0.02
_LEAST_GAIN = 2.0
_THREADED_WORK = 2e6
_BATCHES = 8  # per level


def loglik_of(counts: FloatArray) -> FloatArray:
    """Of each line of counts, at its own shares."""
    return xlogy(counts, counts / (counts.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=1)


class Weighing(NamedTuple):
    """Each node's log score as a leaf, and as a parent before its children."""

    stop: FloatArray
    split: FloatArray


class Nodes:
    """The grown tree, with the rows that each node is fitted on."""

    def __init__(self, grown: Grown, y: CodeArray, weights: FloatArray, split_probability: float) -> None:
        self.tree = tree = grown.tree
        self.short, self.spans, self.weight = runs_out(tree), grown.spans.copy(), grown.weight.copy()
        # Rows without a last state differ whatever the memory, so they must not argue for a split.
        self.pastless = np.flatnonzero(self.short & (tree.depth == 1))
        self.spans[0, 1] = self.spans[self.pastless, 0].min(initial=self.spans[0, 1])
        self.weight[0] -= self.weight[self.pastless].sum()
        self.is_leaf, chance = tree.is_leaf, split_chances(tree, split_probability)
        self.log_stop = np.where(self.is_leaf, 0.0, np.log1p(-chance))
        self.log_split = np.where(self.is_leaf, -np.inf, np.log(chance))
        edges = np.unique(self.spans)
        cells = np.repeat(np.arange(1, len(edges)) * tree.n_states, np.diff(edges)) + y
        running = (
            np.bincount(cells, weights, len(edges) * tree.n_states).reshape(len(edges), -1).cumsum(axis=0)
        )
        first, last = np.searchsorted(edges, self.spans.T)
        self.counts = running[last] - running[first]

    def grouped(self) -> tuple[RangeDesign, IntArray]:
        """A row per node and state, which is all that intercepts need, and each node's span."""
        node, state = np.nonzero(self.counts > 0)
        design = RangeDesign(
            np.ones((1, len(node))),
            state.astype(np.int32),
            self.counts[node, state],
            np.ones(len(node), np.int32),
        )
        edges = np.searchsorted(node, np.arange(len(self.tree) + 1))
        return design, np.column_stack([edges[:-1], edges[1:]])

    def _blank(self, prior: SubsetPrior) -> SubsetFits:
        tree, n_free, n_groups = self.tree, self.tree.n_states - 1, len(prior.admitted)
        n_slots = 1
        if len(prior.group) > 1:  # one spare, so that terms that may not enter are still scored
            n_slots = 2 + min(int(prior.admitted[prior.group[1:]].sum()), _MOST_OWN_TERMS - 1)
        check_memory(
            8.0 * len(tree) * (n_slots * (n_free + 1) + 6 * n_groups), "The table of fits", SMALLER_TABLE
        )
        return SubsetFits.blank(len(tree), tree.n_states, n_slots, n_groups)

    def fit(
        self, design: RangeDesign, spans: IntArray, offsets: FloatArray, prior: SubsetPrior, n_jobs: int | None,
        only: BoolArray | None = None, begun: SubsetFits | None = None,
    ) -> SubsetFits:  # fmt: skip
        """Fit all nodes, or `only` some. They go into a new table, or into one that is `begun`."""
        tree, n_free, fits = self.tree, self.tree.n_states - 1, begun or self._blank(prior)
        nodes = np.arange(len(tree)) if only is None else np.flatnonzero(only)
        ranges = np.column_stack([spans, tree.depth, tree.parent])
        search = partial(
            search_subsets, design._replace(offsets=offsets), ranges, self.weight, prior=prior, fits=fits
        )
        if design.columns.size * n_free < _THREADED_WORK:
            search(nodes)
            return fits
        for depth in np.unique(tree.depth[nodes]):
            level = nodes[tree.depth[nodes] == depth]
            thread_map(
                search, [level[first::_BATCHES].copy() for first in range(min(_BATCHES, len(level)))], n_jobs
            )
        return fits

    def weigh(self, fits: SubsetFits, evidence: FloatArray, precision: FloatArray) -> Weighing:
        """A node that splits still pays for its intercept, as the centre of its children's.

        It pays its prior density, times the width that those children leave it.
        """
        tree, n_free = self.tree, self.tree.n_states - 1
        intercepts = fits.coefficients[:, :, 0]
        away = intercepts - np.where(tree.parent[:, None] >= 0, intercepts[tree.parent], 0.0)
        own = precision[tree.depth]
        distance = own * ((away**2).sum(axis=1) - away.sum(axis=1) ** 2 / tree.n_states)
        hold = -np.expm1(-2 * np.maximum(fits.occam, 0) / max(n_free, 1)) * own
        held = np.bincount(tree.parent[1:], hold[1:], len(tree))
        stop = evidence + self.log_stop
        stop[0] += stop[self.pastless].sum()
        return Weighing(stop, self.log_split - distance - n_free / 2 * np.log1p(held / own))

    def idle_splits(self, best: Subtree, fits: SubsetFits) -> BoolArray:
        """The last splits of `best` that fit no better than chance would have it.

        Where a state is all but impossible, a child's intercept may go further than its parent's towards
        that. The evidence rewards it, but it is no memory.
        """
        tree, counts = self.tree, self.counts
        idle = best.kept & ~best.leaves & (counts.min(axis=1) < _EXTREME * counts.sum(axis=1))
        if not idle.any():
            return idle
        children = np.flatnonzero(best.kept & ~self.short)[1:]
        parents = tree.parent[children]
        idle[parents[~best.leaves[children] | (fits.kept[children, 1:] > 0).any(axis=1)]] = False
        pooled = np.zeros_like(counts)
        np.add.at(pooled, parents, counts[children])
        last = np.flatnonzero(idle)
        gain = np.bincount(parents, loglik_of(counts[children]), len(tree))[last] - loglik_of(pooled[last])
        freedom = (np.bincount(parents, minlength=len(tree))[last] - 1) * ((pooled[last] > 0).sum(axis=1) - 1)
        idle[last] = gain < freedom / 2 + _LEAST_GAIN
        return idle

    def total(self, weighing: Weighing) -> Posterior:
        return sum_over_subtrees(self.tree.parent, *weighing)

    def best(self, weighing: Weighing) -> Subtree:
        return best_subtree(self.tree.parent, *weighing)
