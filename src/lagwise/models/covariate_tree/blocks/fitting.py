"""Fit the paper's model: grow the maximal tree, fill the table of fits, choose from it, and fit the choice.

The table has one entry for each node and step (see `terms`). The three entry points differ in how they choose:
`fit_by_tests` by the beta-context algorithm, `fit_by_score` by BIC or posterior probability, and `fit_given`
not at all.

"The paper" is Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous Covariates".

The table of fits, `NestedFits`, has a row for each node of the maximal tree and a column for each *step*: the
intercept alone, then one more lag of all covariates at a time. Each entry has a `score`, its `n_params`, and the
`weight` of its rows.
A `BlockChoice` marks the nodes that are `kept` and those that are `leaves`, and gives each its `step`. The `pasts`
on which the tree is grown are the data themselves, or for partitions their distinct windows of states with counts.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.models.covariate_tree.blocks.beta_context_pruning import LEVELS, ROWS_PER_PARAMETER, prune
from lagwise.models.covariate_tree.blocks.mixture import LogitMixture
from lagwise.models.covariate_tree.blocks.selection import (
    BlockChoice,
    BlockPosterior,
    best_by_bic,
    posterior_over_trees,
)
from lagwise.models.covariate_tree.blocks.terms import LagBlocks, design_of
from lagwise.models.covariate_tree.fitted import (
    FEWEST_ROWS,
    CovariateTree,
    CovariateTreeFit,
    CovariateTreeSettings,
)
from lagwise.models.covariate_tree.joint.columns import CovariateColumns
from lagwise.models.covariate_tree.joint.regression import JointLogit
from lagwise.models.covariate_tree.joint.report import ChosenTerms, OverPartitions, report_on
from lagwise.models.covariate_tree.leaf_fits import LeafFit
from lagwise.models.covariate_tree.pasts.growth import GrownTree, grow_maximal_tree
from lagwise.models.shared.trees.shape import Path, Tree
from lagwise.models.shared.trees.subtree_passes import reach_of
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.logit_ranges.nested import NestedFits, fit_nested
from lagwise.numerics.logit_ranges.regular import LogitFit, fit_blocks
from lagwise.numerics.logit_ranges.rows import LogitRows, RowsInMemory

_NEGLIGIBLE = 1e-6  # a node or step less probable than this is left out of the average

SortedRows = Callable[[GrownTree, LagBlocks, int], LogitRows]
"""Gives the rows of a grown tree, in its order, with so many of the terms' columns."""


class BlockData(NamedTuple):
    """The rows to fit, wherever they lie."""

    sorted_rows: SortedRows
    optional: BoolArray  # the covariates whose gaps count as their means
    sample: Coded  # all the data, or a part that fits in memory
    leaf_rows: Callable[[Tree], tuple[IntArray, IntArray]]  # the sample's rows by leaf, and each leaf's span
    over_partitions: OverPartitions | None = None


def sorted_in_memory(data: Coded, optional: BoolArray, n_jobs: int | None) -> SortedRows:
    return lambda grown, terms, width: RowsInMemory(
        design_of(data, grown.rows, terms, width, optional, n_jobs), data.n_states[0], n_jobs
    )


def _leaf_design(
    terms: LagBlocks, widths: IntArray, optional: BoolArray, data: Coded, rows: IntArray, spans: IntArray
) -> RangeDesign:
    """The design of the final fit, in which a row that lacks one of its leaf's `widths` columns has no weight."""
    design = design_of(data, rows, terms, int(widths.max()), optional)
    for (start, stop), width in zip(spans.tolist(), widths.tolist(), strict=True):
        design.weights[start:stop] *= design.n_complete[start:stop] >= width
    return design


def _chosen_terms(tree: Tree, terms: LagBlocks, fits: list[LogitFit], optional: BoolArray) -> ChosenTerms:
    """The leaves' separate fits, as the start of one joint regression without shared terms."""
    widths, n_own = np.array([fit.coefficients.shape[1] for fit in fits]), max(len(fit.kept) for fit in fits)
    slots, theta = np.full((len(fits), n_own), -1), np.zeros((len(fits), n_own, tree.n_states - 1))
    for leaf, fit in enumerate(fits):
        slots[leaf, : len(fit.kept)], theta[leaf, : len(fit.kept)] = fit.kept, fit.coefficients.T[fit.kept]
    start, design = JointLogit.of(slots, n_own, theta), partial(_leaf_design, terms, widths, optional)
    return ChosenTerms(tree, CovariateColumns.of_blocks(terms), np.arange(widths.max()), start, design)


def _in_users_units(fit: LogitFit, terms: LagBlocks) -> tuple[FloatArray, FloatArray]:
    """The (states - 1, columns) estimates and standard errors, with the standardisation undone."""
    n_free, width = fit.coefficients.shape
    features = [terms.features[index] for index in terms.feature[: width - 1]]
    scale = np.array([1.0] + [feature.scale for feature in features])
    uncentre = np.eye(width)  # moves the intercept from the covariates' means to their zeros
    uncentre[0, 1:] = [-feature.center / feature.scale for feature in features]
    by_state = np.einsum("kakb->kab", fit.covariance.reshape(n_free, width, n_free, width))
    variances = ((uncentre @ by_state) * uncentre).sum(axis=2)
    nan_if_dropped = np.full(width, np.nan)
    nan_if_dropped[fit.kept] = 1.0
    with np.errstate(over="ignore"):  # a covariate measured in units of 1e-310
        estimates = fit.coefficients @ uncentre.T * nan_if_dropped / scale
        return estimates, np.sqrt(np.abs(variances)) * nan_if_dropped / scale


def _large_enough_to_predict(grown: GrownTree, nodes: BoolArray) -> BoolArray:
    used = nodes & (grown.weight >= FEWEST_ROWS)
    used[0] = True
    return used


class _BlockFitter:
    """The rows sorted by their past, with the columns of every step up to `last_step`, ready to be fitted."""

    def __init__(
        self,
        data: BlockData,
        grown: GrownTree,
        terms: LagBlocks,
        settings: CovariateTreeSettings,
        last_step: int = 0,
    ) -> None:
        self.data, self.terms, self.settings = data, terms, settings
        last_step = max(last_step, int(terms.top_step(grown.tree.depth.max())))
        self.rows = data.sorted_rows(grown, terms, int(terms.widths[last_step]))

    def blocks(self, grown: GrownTree, steps: IntArray | None = None) -> IntArray:
        """(nodes, 3): each node's span, and the width of its step, by default the last that it may use."""
        steps = self.terms.top_step(grown.tree.depth) if steps is None else steps
        return np.column_stack([grown.spans, self.terms.widths[steps]])

    def table(self, blocks: IntArray, min_per_param: float, *, bayes: bool) -> NestedFits:
        """Fit every step of each block, under the prior if `bayes`, and else by maximum likelihood."""
        widths = self.terms.widths[self.terms.widths <= blocks[:, 2].max()]
        scale = self.settings.prior_scale if bayes else None
        with progress("Fitting contexts", 1.0) as advance:
            return fit_nested(
                self.rows, blocks, widths, prior_scale=scale, min_per_param=min_per_param, progress=advance
            )

    def finish(
        self, method: str, grown: GrownTree, choice: BlockChoice, figures: dict[str, float],
        averaged: tuple[BlockPosterior, NestedFits] | None = None,
    ) -> CovariateTreeFit:  # fmt: skip
        """Fit each chosen context by maximum likelihood, on the rows that have its covariates, and build the model.

        It predicts from that tree, unless the posterior and its table are given as `averaged`.
        """
        data, settings, nodes = self.data, self.settings, np.flatnonzero(choice.leaves)
        fits = fit_blocks(self.rows, self.blocks(grown, choice.step)[nodes], settings.prior_scale)
        if averaged is None:
            used = choice.kept if method == "given" else _large_enough_to_predict(grown, choice.kept)
            mixture = self._single_tree(grown, choice, used, fits)
            is_context, context_probabilities = np.full(len(grown.tree), np.nan), None
        else:
            mixture, used = self._average(grown, *averaged)
            # A node is a context if it is in the tree (`reach`), and is then a leaf (`stop`).
            is_context = np.minimum(averaged[0].trees.reach * averaged[0].trees.stop, 1.0)
            context_probabilities = is_context[used]
        tree, numbers, leaves = grown.tree.subtree(choice.kept), np.cumsum(choice.kept) - 1, []
        for node, fit in zip(nodes.tolist(), fits, strict=True):
            weight, (estimates, errors) = float(fit.totals.sum()), _in_users_units(fit, self.terms)
            leaves.append(
                LeafFit(
                    node=int(numbers[node]),
                    step=int(choice.step[node]),
                    weight=weight,
                    shares=fit.totals / weight,
                    estimates=estimates,
                    errors=errors,
                    separated=fit.separated,
                    probability=float(is_context[node]),
                )
            )
        chosen = _chosen_terms(tree, self.terms, fits, data.optional)
        report, _ = report_on(
            chosen, data.sample, *data.leaf_rows(tree), data.over_partitions,
            depth=settings.max_depth, prior_scale=settings.prior_scale, errors=settings.errors,
        )  # fmt: skip
        return CovariateTreeFit(
            CovariateTree(
                method, settings.max_depth, tree, leaves, mixture, figures, context_probabilities, report
            ),
            loglik=sum(fit.loglik for fit in fits),
            n_params=(tree.n_states - 1) * sum(len(fit.kept) for fit in fits),
            n_obs=sum(leaf.weight for leaf in leaves),
        )

    def _average(
        self, grown: GrownTree, posterior: BlockPosterior, fits: NestedFits
    ) -> tuple[LogitMixture, BoolArray]:
        """The posterior average, and which of the grown nodes it has."""
        used = _large_enough_to_predict(grown, posterior.trees.reach >= _NEGLIGIBLE)
        shares, stop = posterior.step_probabilities[used], np.minimum(posterior.trees.stop[used], 1.0)
        shares[shares < _NEGLIGIBLE] = 0
        stop[stop < _NEGLIGIBLE] = 0
        return LogitMixture.trimmed(
            grown.tree.subtree(used), self.terms, stop, shares, fits.coefficients[used]
        ), used

    def _single_tree(
        self, grown: GrownTree, choice: BlockChoice, used: BoolArray, fits: list[LogitFit]
    ) -> LogitMixture:
        """The chosen tree alone, with the leaves' `fits`.

        Smaller steps stand by for rows with a missing covariate, and inner nodes for pasts that run out.
        """
        steps, kept = np.where(choice.leaves, choice.step, 0), choice.kept
        smaller = self.table(self.blocks(grown, np.maximum(steps - 1, 0))[kept], 0.0, bayes=True).coefficients
        offsets = offsets_of(self.terms.widths)
        coefficients = np.zeros((len(grown.tree), smaller.shape[1], offsets[steps.max() + 1]))
        coefficients[kept, :, : smaller.shape[2]] = smaller
        for node, fit in zip(np.flatnonzero(choice.leaves), fits, strict=True):
            coefficients[node, :, offsets[steps[node]] : offsets[steps[node] + 1]] = fit.coefficients
        shares, stop = np.eye(steps.max() + 1)[steps[used]], choice.leaves[used].astype(np.float64)
        return LogitMixture.trimmed(grown.tree.subtree(used), self.terms, stop, shares, coefficients[used])


def fit_by_score(
    pasts: Coded, rows: IntArray, method: str, settings: CovariateTreeSettings, data: BlockData
) -> CovariateTreeFit:
    """Search exactly, for the method "bic" or "bayes". The tree is grown on these `rows` of `pasts`."""
    terms = LagBlocks.of(pasts.columns, settings.max_depth)
    grown = grow_maximal_tree(pasts, rows, settings.least_rows(pasts.n_states[0]))
    fitter = _BlockFitter(data, grown, terms, settings)
    fits = fitter.table(fitter.blocks(grown), settings.min_per_param or 1.0, bayes=method == "bayes")
    if method == "bic":
        return fitter.finish(method, grown, best_by_bic(grown.tree, fits, float(grown.weight[0])), {})
    posterior = posterior_over_trees(grown.tree, fits, settings.split_probability)
    figures = {"log_evidence": posterior.trees.log_total, "posterior": posterior.probability}
    return fitter.finish(method, grown, posterior.choice, figures, (posterior, fits))


def fit_by_tests(
    pasts: Coded, rows: IntArray, settings: CovariateTreeSettings, data: BlockData
) -> CovariateTreeFit:
    """Run the beta-context algorithm for every tuning value, on one table of fits, and keep the least BIC."""
    terms = LagBlocks.of(pasts.columns, settings.max_depth)
    sizes = ROWS_PER_PARAMETER if settings.min_per_param is None else (settings.min_per_param,)
    levels = LEVELS if settings.alpha is None else np.array([settings.alpha])
    # The paper asks for s (1 + d k) rows whatever the number of states. Fits that need more are not made.
    n_params = np.maximum(
        terms.widths[terms.top_step(np.arange(settings.max_depth + 1))], pasts.n_states[0] - 1
    )
    candidates = [grow_maximal_tree(pasts, rows, size * n_params.astype(float), n_needed=2) for size in sizes]
    fitter = _BlockFitter(data, candidates[0], terms, settings)  # the largest tree's order of rows serves all
    # A node that several trees share is fitted once. `entries` gives each tree's rows of the table.
    distinct: dict[tuple[int, ...], int] = {}
    entries = [
        [distinct.setdefault(tuple(block), len(distinct)) for block in fitter.blocks(grown).tolist()]
        for grown in candidates
    ]
    table = fitter.table(np.array(list(distinct)), sizes[0], bayes=False)
    results = [
        prune(grown.tree, NestedFits(*(part[own] for part in table)), terms, size, levels)
        for grown, own, size in zip(candidates, entries, sizes, strict=True)
    ]
    best = int(np.argmin([round(result.bic, 6) for result in results]))  # in a tie, the smallest s
    figures = {"alpha": results[best].level, "min_per_param": sizes[best]}
    return fitter.finish("lrt", candidates[best], results[best].choice, figures)


def fit_given(
    pasts: Coded, rows: IntArray, lags: Mapping[Path, int], settings: CovariateTreeSettings, data: BlockData
) -> CovariateTreeFit:
    """Fit given contexts, each with its number of `lags`. Any other past becomes a context without covariates."""
    terms = LagBlocks.of(pasts.columns, max(settings.max_depth, 1))
    grown = grow_maximal_tree(pasts, rows, np.full(max(map(len, lags)) + 1, np.finfo(float).tiny))
    paths = [tuple(states[0] for states in branch) for branch in grown.tree.branches(range(len(grown.tree)))]
    inner = {path[:length] for path in lags for length in range(len(path))}
    splits = np.array([path in inner and HOLE not in path for path in paths]) & ~grown.tree.is_leaf
    kept = reach_of(grown.tree.parent, splits.astype(np.float64)) > 0
    steps = np.array([terms.step_of(lags.get(path, 0), len(path)) for path in paths])
    fitter = _BlockFitter(data, grown, terms, settings, int(steps.max()))
    # Perhaps no row has every covariate that was asked for.
    has_rows = fitter.rows.state_totals(grown.spans, terms.widths[: steps.max() + 1]).sum(axis=2) > 0
    steps = np.minimum(steps, has_rows[:, 1:].sum(axis=1))
    return fitter.finish("given", grown, BlockChoice(kept, kept & ~splits, steps), {})
