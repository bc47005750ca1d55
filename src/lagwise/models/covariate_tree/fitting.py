"""Fit the paper's model, where covariates enter a lag at a time: grow, fill the table of fits, choose, refit."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.models.covariate_tree import beta_context_pruning
from lagwise.models.covariate_tree.fitted import FEWEST_ROWS, CovariateTree, Fitted, Settings
from lagwise.models.covariate_tree.joint.columns import Columns
from lagwise.models.covariate_tree.joint.regression import Joint
from lagwise.models.covariate_tree.joint.report import Chosen, Everywhere, report_on
from lagwise.models.covariate_tree.leaf_fits import LeafFit, in_user_units
from lagwise.models.covariate_tree.logit_mixture import LogitMixture
from lagwise.models.covariate_tree.pasts.growth import Grown, grow
from lagwise.models.covariate_tree.selection import Choice, TreePosterior, best_by_bic, posterior_over_trees
from lagwise.models.covariate_tree.terms import Terms, design_of
from lagwise.models.shared.trees.shape import Path, Tree
from lagwise.models.shared.trees.subtree_passes import reach_of
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.logit_ranges.nested import NestedFits, fit_nested
from lagwise.numerics.logit_ranges.regular import LogitFit, fit_blocks
from lagwise.numerics.logit_ranges.rows import LogitRows, RowsInMemory

_NEGLIGIBLE = 1e-6  # a node or step less probable than this is left out of the average


Placing = Callable[[Grown, Terms, int], LogitRows]
"""Gives the rows of a grown tree, in its order, with that many columns of the terms."""


class Source(NamedTuple):
    """The rows to fit, wherever they lie."""

    placing: Placing
    patchy: BoolArray  # the covariates whose gaps count as their means
    sample: Coded  # all the data, or a part that fits in memory
    leaf_rows: Callable[[Tree], tuple[IntArray, IntArray]]  # the sample's rows by leaf, and each leaf's span
    everywhere: Everywhere | None = None


def in_memory(data: Coded, patchy: BoolArray, n_jobs: int | None) -> Placing:
    return lambda grown, terms, width: RowsInMemory(
        design_of(data, grown.rows, terms, width, patchy, n_jobs), data.n_states[0], n_jobs
    )


def _layout(
    terms: Terms, widths: IntArray, patchy: BoolArray, data: Coded, rows: IntArray, spans: IntArray
) -> RangeDesign:
    design = design_of(data, rows, terms, int(widths.max()), patchy)
    for (start, stop), width in zip(spans.tolist(), widths.tolist(), strict=True):
        design.weights[start:stop] *= design.n_complete[start:stop] >= width
    return design


def _chosen(tree: Tree, terms: Terms, fits: list[LogitFit], patchy: BoolArray) -> Chosen:
    widths, n_own = np.array([fit.coefficients.shape[1] for fit in fits]), max(len(fit.kept) for fit in fits)
    slots, theta = np.full((len(fits), n_own), -1), np.zeros((len(fits), n_own, tree.n_states - 1))
    for leaf, fit in enumerate(fits):
        slots[leaf, : len(fit.kept)], theta[leaf, : len(fit.kept)] = fit.kept, fit.coefficients.T[fit.kept]
    start = Joint(slots, n_own, theta, np.zeros(slots.shape), np.ones(theta.shape[::2], dtype=bool))
    layout = partial(_layout, terms, widths, patchy)
    return Chosen(tree, Columns.of_blocks(terms), np.arange(widths.max()), start, layout)


class _Search:
    """The rows sorted by their past, ready to be fitted."""

    def __init__(self, source: Source, grown: Grown, terms: Terms, settings: Settings, step: int = 0) -> None:
        self.source, self.terms, self.settings, self.n_states = source, terms, settings, grown.tree.n_states
        step = max(step, int(terms.top_step(grown.tree.depth.max())))
        self.regressions = source.placing(grown, terms, int(terms.widths[step]))

    def ranges(self, grown: Grown, steps: IntArray | None = None) -> IntArray:
        steps = self.terms.top_step(grown.tree.depth) if steps is None else steps
        return np.column_stack([grown.spans, self.terms.widths[steps]])

    def table(self, ranges: IntArray, min_per_param: float, *, bayes: bool) -> NestedFits:
        with progress("Fitting contexts", 1.0) as advance:
            widths = self.terms.widths[self.terms.widths <= ranges[:, 2].max()]
            prior_scale = self.settings.prior_scale if bayes else None
            return fit_nested(
                self.regressions,
                ranges,
                widths,
                prior_scale=prior_scale,
                min_per_param=min_per_param,
                progress=advance,
            )

    def finish(
        self, method: str, grown: Grown, choice: Choice, figures: dict[str, float],
        averaged: tuple[TreePosterior, NestedFits] | None = None,
    ) -> Fitted:  # fmt: skip
        """Maximum likelihood in each chosen context, on the rows that have its covariates."""
        terms, nodes = self.terms, np.flatnonzero(choice.leaves).tolist()
        fits = fit_blocks(self.regressions, self.ranges(grown, choice.step)[nodes], self.settings.prior_scale)
        is_context = np.full(len(grown.tree), np.nan)
        if averaged is not None:
            is_context = np.minimum(averaged[0].reach * averaged[0].stop, 1.0)
        number, leaves = np.cumsum(choice.kept) - 1, []
        for node, fit in zip(nodes, fits, strict=True):
            weight, step = float(fit.totals.sum()), int(choice.step[node])
            estimates, errors = in_user_units(fit, terms)
            law, probability = fit.totals / weight, float(is_context[node])
            leaves.append(
                LeafFit(int(number[node]), step, weight, law, estimates, errors, fit.separated, probability)
            )
        if averaged is None:
            used = choice.kept if method == "given" else _predicting(grown, choice.kept)
            mixture = self._single_tree(grown, choice, used, [fit.coefficients for fit in fits])
            probabilities = None
        else:
            mixture, kept = self._average(grown, *averaged)
            probabilities = is_context[kept]
        tree = grown.tree.subtree(choice.kept)
        source, settings = self.source, self.settings
        report, _ = report_on(
            _chosen(tree, terms, fits, source.patchy), source.sample, *source.leaf_rows(tree), source.everywhere,
            depth=settings.max_depth, prior_scale=settings.prior_scale, errors=settings.errors,
        )  # fmt: skip
        return Fitted(
            CovariateTree(method, settings.max_depth, tree, leaves, mixture, figures, probabilities, report),
            sum(fit.loglik for fit in fits),
            (self.n_states - 1) * sum(len(fit.kept) for fit in fits),
            sum(leaf.weight for leaf in leaves),
        )

    def _average(
        self, grown: Grown, posterior: TreePosterior, fits: NestedFits
    ) -> tuple[LogitMixture, BoolArray]:
        kept = _predicting(grown, posterior.reach >= _NEGLIGIBLE)
        shares = posterior.step_probabilities[kept]
        shares[shares < _NEGLIGIBLE] = 0
        stop, coefficients = np.minimum(posterior.stop[kept], 1.0), fits.coefficients[kept]
        stop[stop < _NEGLIGIBLE] = 0
        return LogitMixture.trimmed(grown.tree.subtree(kept), self.terms, stop, shares, coefficients), kept

    def _single_tree(
        self, grown: Grown, choice: Choice, used: BoolArray, estimates: list[FloatArray]
    ) -> LogitMixture:
        """Smaller fits stand by for missing covariates, and inner nodes for pasts that run out."""
        steps = np.where(choice.leaves, choice.step, 0)
        kept = choice.kept
        coefficients = self.table(
            self.ranges(grown, np.maximum(steps - 1, 0))[kept], 0.0, bayes=True
        ).coefficients
        offsets = offsets_of(self.terms.widths)
        coefficients = np.pad(
            coefficients, ((0, 0), (0, 0), (0, offsets[steps.max() + 1] - coefficients.shape[2]))
        )
        for node, estimate in zip(np.flatnonzero(choice.leaves[kept]), estimates, strict=True):
            step = steps[kept][node]
            coefficients[node, :, offsets[step] : offsets[step + 1]] = estimate
        shares = np.eye(steps.max() + 1)[steps[used]]
        stop = choice.leaves[used].astype(np.float64)
        return LogitMixture.trimmed(
            grown.tree.subtree(used), self.terms, stop, shares, coefficients[used[kept]]
        )


def _predicting(grown: Grown, kept: BoolArray) -> BoolArray:
    used = kept & (grown.weight >= FEWEST_ROWS)
    used[0] = True
    return used


def fit_by_score(data: Coded, rows: IntArray, method: str, settings: Settings, source: Source) -> Fitted:
    """The exact search, for "bic" and "bayes"."""
    terms, min_per_param = Terms.of(data.columns, settings.max_depth), settings.min_per_param or 1.0
    grown = grow(data, rows, settings.least_rows(data.n_states[0]), groups_needed=1)
    search = _Search(source, grown, terms, settings)
    fits = search.table(search.ranges(grown), min_per_param, bayes=method == "bayes")
    if method == "bic":
        return search.finish(method, grown, best_by_bic(grown.tree, fits, float(grown.weight[0])), {})
    posterior = posterior_over_trees(grown.tree, fits, settings.split_probability)
    figures = {"log_evidence": posterior.log_evidence, "posterior": posterior.probability}
    return search.finish(method, grown, posterior.choice, figures, (posterior, fits))


def fit_by_tests(data: Coded, rows: IntArray, settings: Settings, source: Source) -> Fitted:
    """The beta-context algorithm, with one table of fits for every tuning value."""
    terms = Terms.of(data.columns, settings.max_depth)
    sizes = (
        beta_context_pruning.ROWS_PER_PARAMETER
        if settings.min_per_param is None
        else (settings.min_per_param,)
    )
    levels = beta_context_pruning.LEVELS if settings.alpha is None else np.array([settings.alpha])
    # The paper asks for s (1 + d k) rows whatever the number of states. Fits that need more are not made.
    n_params = np.maximum(
        terms.widths[terms.top_step(np.arange(settings.max_depth + 1))], data.n_states[0] - 1
    )
    candidates = [grow(data, rows, size * n_params.astype(float), groups_needed=2) for size in sizes]
    search = _Search(source, candidates[0], terms, settings)  # the largest tree's order of rows serves all
    entries: dict[tuple[int, ...], int] = {}
    lines = [
        [entries.setdefault(tuple(line), len(entries)) for line in search.ranges(grown).tolist()]
        for grown in candidates
    ]
    table = search.table(np.array(list(entries)), sizes[0], bayes=False)
    results = [
        beta_context_pruning.prune(
            grown.tree, NestedFits(*(part[own] for part in table)), terms, size, levels
        )
        for grown, own, size in zip(candidates, lines, sizes, strict=True)
    ]
    best = int(np.argmin([round(result.bic, 6) for result in results]))
    figures = {"alpha": results[best].level, "min_per_param": sizes[best]}
    return search.finish("lrt", candidates[best], results[best].choice, figures)


def fit_given(
    data: Coded, rows: IntArray, lags: Mapping[Path, int], settings: Settings, source: Source
) -> Fitted:
    """Fit given contexts. Any other past that occurs becomes a context without covariates."""
    terms = Terms.of(data.columns, max(settings.max_depth, 1))
    grown = grow(data, rows, np.full(max(map(len, lags)) + 1, np.finfo(float).tiny), groups_needed=1)
    paths = [tuple(states[0] for states in branch) for branch in grown.tree.branches(range(len(grown.tree)))]
    inner = {path[:length] for path in lags for length in range(len(path))}
    splits = np.array([path in inner and HOLE not in path for path in paths]) & ~grown.tree.is_leaf
    kept = reach_of(grown.tree.parent, splits.astype(np.float64)) > 0
    steps = np.array([terms.step_of(lags.get(path, 0), len(path)) for path in paths])
    search = _Search(source, grown, terms, settings, int(steps.max()))
    # Perhaps no row has every covariate that was asked for.
    has_rows = search.regressions.state_totals(grown.spans, terms.widths[: steps.max() + 1]).any(axis=2)
    steps = np.minimum(steps, has_rows[:, 1:].sum(axis=1))
    return search.finish("given", grown, Choice(kept, kept & ~splits, steps), {})
