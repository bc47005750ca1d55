"""Fit the default model: run the search, keep its average over trees to predict with, and report on its best tree.

Whatever helps to predict stays in the average. Claims are held to more, so the tree that is reported is chosen
again without the rows that would mislead it: those with a missing covariate, and unusual first steps.

A search ends in a `SearchState`: the `shared` terms, the `fits` of every node of the maximal tree (whose `kept` lists
its own columns, then -1), the nodes' `scores` and the `best` tree. `search.nodes` has each node's range of
the sorted rows (`spans`), their `counts` by state, and marks for the leaves whose past `runs_out`.

A `Subtree` marks the nodes that are `kept` and those that are `leaves`. In the posterior over subtrees, `reach` is
the probability that a node is in the tree, and `stop` that it is then a leaf.

A `JointLogit` holds one logit per leaf: `slots[leaf]` lists its columns of the design (-1 for none), the first
`n_own` its own and the rest shared by all leaves, and `theta[leaf, slot]` their log-odds against state 0.
`LeafRows` are the rows sorted by leaf, with each leaf's range in `spans`.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from lagwise.arrays import BoolArray, FloatArray, IntArray, joined_ranges, thinned
from lagwise.data.coding.coded import Coded
from lagwise.display.words import counted, joined
from lagwise.models.covariate_tree.fitted import (
    FEWEST_ROWS,
    NO_PASTS,
    CovariateTree,
    CovariateTreeFit,
    CovariateTreeSettings,
)
from lagwise.models.covariate_tree.joint.columns import CovariateColumns
from lagwise.models.covariate_tree.joint.estimates import JointEstimates
from lagwise.models.covariate_tree.joint.regression import JointLogit
from lagwise.models.covariate_tree.joint.report import ChosenTerms, OverPartitions, report_on
from lagwise.models.covariate_tree.leaf_fits import LeafFit
from lagwise.models.covariate_tree.one_by_one.average import TreeAverage
from lagwise.models.covariate_tree.one_by_one.own_terms import multinomial_loglik
from lagwise.models.covariate_tree.one_by_one.search import SearchState, TermSearch
from lagwise.models.covariate_tree.pasts.growth import grow_maximal_tree
from lagwise.models.covariate_tree.pasts.routing import at_holes
from lagwise.numerics.dependence import clusters_of
from lagwise.numerics.logit_ranges.likelihood import RangeDesign

_NEGLIGIBLE = 1e-3  # a node less probable than this is left out of the average
_HARMLESS_LOSS = 0.005  # a share of incomplete rows too small to pay for a false term
# A leaf that would lose more of its rows keeps them all, or little would be left to fit.
_GREATEST_LOSS = 0.75
_ROWS_PER_SLOPE = 20  # for rows whose past runs out to get slopes, which no search has vetted there
_START_LEVEL = 0.01  # of the test that first steps differ; it is strict, as a rejection sets rows aside
_DEEPER_ROWS = 200  # that some context of the usual depth must have, for a deeper search to be worth its time
_DEEPER_GAIN = 5.0  # in log evidence: "very strong" in Kass and Raftery, "Bayes factors"


def needs_more_depth(data: Coded, rows: IntArray, settings: CovariateTreeSettings, usual: int) -> bool:
    """Say whether states beyond the `usual` depth add clearly to the evidence of a tree without covariates."""
    grown = grow_maximal_tree(data, rows, np.maximum(settings.least_rows(data.n_states[0]), _DEEPER_ROWS / 4))
    if grown.weight[grown.tree.depth == usual].max(initial=0) < _DEEPER_ROWS:
        return False
    search = TermSearch(
        data, grown, CovariateColumns.candidates(data, 0, np.zeros(0, dtype=bool)), None, settings
    )
    state = search.without_covariates()
    shallow = state.scores._replace(split=np.where(grown.tree.depth < usual, state.scores.split, -np.inf))
    return search.nodes.log_total(state.scores) - search.nodes.log_total(shallow) > _DEEPER_GAIN


def _copies(data: Coded) -> dict[int, int]:
    """Each covariate that repeats an earlier one, in whatever units, and the one that it repeats."""
    first_like: dict[tuple[str, bool, bytes], int] = {}
    copies: dict[int, int] = {}
    if len(data.codings) < 2:
        return copies
    for index, (coding, values) in enumerate(zip(data.codings, data.values, strict=True)):
        fingerprint = np.abs(np.nan_to_num(thinned(values, 500))).round(3).tobytes()
        other = first_like.setdefault((coding.role, coding.levels is None, fingerprint), index)
        if other != index and any(
            np.allclose(values, sign * data.values[other], rtol=0, atol=1e-7, equal_nan=True)
            for sign in (1, -1)
        ):
            copies[index] = other
    return copies


def _candidate_terms(data: Coded, lags: int) -> tuple[CovariateColumns, list[str]]:
    """The terms of all covariates but the copies, and a note about those."""
    copies, names = _copies(data), [coding.name for coding in data.codings]
    columns = CovariateColumns.candidates(
        data, lags, np.array([one not in copies for one in range(len(names))], bool)
    )
    if not copies:
        return columns, []
    pairs = (f"{names[one]!r} (of {names[other]!r})" for one, other in copies.items())
    return columns, [f"Left out as a copy of another covariate: {joined(pairs)}."]


def _search(
    data: Coded, rows: IntArray, columns: CovariateColumns, settings: CovariateTreeSettings
) -> tuple[TermSearch, SearchState]:
    grown = grow_maximal_tree(data, rows, settings.least_rows(data.n_states[0]))
    robust = settings.errors == "robust" and len(columns) > 1
    search = TermSearch(data, grown, columns, clusters_of(data, grown.rows) if robust else None, settings)
    return search, search.run()


def _average(search: TermSearch, state: SearchState) -> tuple[TreeAverage, FloatArray, BoolArray]:
    """The average, the probability that each of its nodes is a context, and which of the grown nodes it has."""
    nodes, posterior = search.nodes, search.nodes.posterior(state.scores)
    used = posterior.reach >= _NEGLIGIBLE
    used[nodes.no_last_state] = True
    used &= (nodes.weight >= FEWEST_ROWS) & ~at_holes(nodes.tree)
    used[0] = True
    stop, kept = np.minimum(posterior.stop[used], 1.0), state.fits.kept[used]
    n_slots = int((kept >= 0).sum(axis=1).max())
    average = TreeAverage(
        tree=nodes.tree.subtree(used),
        columns=search.columns,
        stop=np.where(stop < _NEGLIGIBLE**2, 0.0, stop),
        kept=kept[:, :n_slots].copy(),
        coefficients=state.fits.coefficients[used][:, :, :n_slots].copy(),
        shared=state.shared.columns.copy(),
        shared_coefficients=state.shared.coefficients.copy(),
    )
    return average, np.minimum(posterior.reach[used] * stop, 1.0), used


def _incomplete(
    columns: CovariateColumns, needed: list[IntArray], data: Coded, rows: IntArray, spans: IntArray
) -> BoolArray:
    """Mark the rows that lack one of the columns that are `needed` in their leaf."""
    lacks = np.zeros(len(rows), dtype=bool)
    shift = columns.shift[np.concatenate(needed)].max(initial=0)
    if not np.isnan(data.values).any() and data.steps_before(rows).min(initial=shift) >= shift:
        return lacks
    for chosen, (start, stop) in zip(needed, spans.tolist(), strict=True):
        own = columns.lacking(data, rows[start:stop], chosen)
        if own.sum() <= _GREATEST_LOSS * len(own):
            lacks[start:stop] = own
    return lacks


def _unusual_starts(search: TermSearch, state: SearchState) -> IntArray:
    """The leaves for a sequence's first steps that differ clearly from their parent, by a likelihood-ratio test.

    They would lengthen a context because of when they occur, and not because of the states before them.
    """
    nodes, tree = search.nodes, search.nodes.tree
    starts = np.flatnonzero(state.best.leaves & nodes.runs_out & ~at_holes(tree) & (tree.depth > 1))
    if not len(starts):
        return starts
    own, both = nodes.counts[starts], nodes.counts[tree.parent[starts]]
    gain = multinomial_loglik(own) + multinomial_loglik(np.maximum(both - own, 0)) - multinomial_loglik(both)
    return starts[2 * gain > chdtri(max(search.n_free, 1), _START_LEVEL / len(starts))]


def _leaf_design(
    columns: CovariateColumns,
    used: IntArray,
    needed: list[IntArray],
    data: Coded,
    rows: IntArray,
    spans: IntArray,
) -> RangeDesign:
    weights = data.weights_of(rows) * ~_incomplete(columns, needed, data, rows, spans)
    return RangeDesign.complete(columns.matrix(data, rows, used), data.y[rows], weights)


def _chosen_terms(
    search: TermSearch, state: SearchState, filled: BoolArray
) -> tuple[ChosenTerms, list[IntArray]]:
    """The best tree with its terms, and the columns that a row must have in each of its leaves.

    Rows whose past runs out inform no shared term, as a covariate may stand in there for the missing state. Their
    leaves take the terms that the contexts use as their own, if they have the rows for it.
    """
    nodes, columns, shared, n_free = search.nodes, search.columns, state.shared, search.n_free
    leaves = np.flatnonzero(state.best.leaves)
    kept, runs_out = state.fits.kept[leaves], nodes.runs_out[leaves]
    used = np.array(
        sorted({*kept[~runs_out].ravel().tolist(), *shared.columns.tolist()} - {-1}), dtype=np.int64
    )
    own_columns = [own[own >= 0] for own in kept]
    for leaf in np.flatnonzero(runs_out).tolist():
        start, stop = nodes.spans[leaves[leaf]]
        wanted = np.setdiff1d(np.intersect1d(np.union1d(own_columns[leaf], shared.columns), used), 0)
        wanted = wanted[np.ptp(search.design.columns[:, start:stop][wanted], axis=1) > 0]
        enough = nodes.weight[leaves[leaf]] >= _ROWS_PER_SLOPE * n_free * len(wanted)
        own_columns[leaf] = np.append(0, wanted) if enough else np.array([0])
    n_own = max(map(len, own_columns))
    slots = np.full((len(leaves), n_own + len(shared.columns)), -1)
    theta = np.zeros((*slots.shape, n_free))
    slots[~runs_out, n_own:], theta[:, n_own:] = np.searchsorted(used, shared.columns), shared.coefficients
    for leaf, own in enumerate(own_columns):
        slots[leaf, : len(own)] = np.searchsorted(used, own)
        n_fitted = 1 if runs_out[leaf] else len(own)  # where the past runs out, slopes start from 0
        theta[leaf, :n_fitted] = state.fits.coefficients[leaves[leaf], :, :n_fitted].T
    needed = [used[own[own > 0]] for own in slots]
    needed = [own[~filled[columns.covariate[own]]] for own in needed]
    tree, design = nodes.tree.subtree(state.best.kept), partial(_leaf_design, columns, used, needed)
    joint = JointLogit.of(slots, n_own, theta)
    return ChosenTerms(tree, columns, used, joint, design, search.clusters), needed


def _with_estimates_from_all_rows(
    average: TreeAverage, averaged: BoolArray, state: SearchState, estimates: JointEstimates, used: IntArray
) -> TreeAverage:
    """Turn the average of a sample into its best tree, with the `estimates` in each context that has every state.

    `averaged` marks the grown nodes that the average has. The shared terms become each node's own.
    """
    joint, n_own = estimates.joint, average.kept.shape[1]
    n_all = n_own + len(average.shared)
    n_slots = max(joint.slots.shape[1], n_all)
    kept = np.full((len(average.tree), n_slots), -1)
    coefficients = np.zeros((*average.coefficients.shape[:2], n_slots))
    kept[:, :n_own], coefficients[:, :, :n_own] = average.kept, average.coefficients
    kept[:, n_own:n_all], coefficients[:, :, n_own:n_all] = average.shared, average.shared_coefficients.T
    stop = np.where(state.best.kept[averaged], state.best.leaves[averaged], average.stop)
    numbers = averaged.cumsum() - 1
    for leaf, grown_node in enumerate(np.flatnonzero(state.best.leaves)):
        if averaged[grown_node] and estimates.counts[leaf].all():
            node, slots = numbers[grown_node], np.flatnonzero(joint.slots[leaf] >= 0)
            kept[node], coefficients[node] = -1, 0.0
            kept[node, : len(slots)] = used[joint.slots[leaf, slots]]
            coefficients[node, :, : len(slots)] = joint.theta[leaf, slots].T
    shared, slopes = average.shared[:0], average.shared_coefficients[:0]
    return replace(
        average, stop=stop, kept=kept, coefficients=coefficients, shared=shared, shared_coefficients=slopes
    )


def _leaf_fits(search: TermSearch, state: SearchState, estimates: JointEstimates) -> list[LeafFit]:
    posterior = search.nodes.posterior(state.scores)
    is_context = np.minimum(posterior.reach * posterior.stop, 1.0)
    numbers, unused, leaves = state.best.kept.cumsum() - 1, np.full((search.n_free, 1), np.nan), []
    for node, counts, fit in zip(
        np.flatnonzero(state.best.leaves), estimates.counts, estimates.contexts, strict=True
    ):
        shown = counts if counts.any() else search.nodes.counts[node]  # all its rows may have been left out
        leaves.append(
            LeafFit(
                node=int(numbers[node]),
                step=0,
                weight=float(counts.sum()),
                shares=shown / shown.sum(),
                estimates=unused,
                errors=unused,
                separated=bool(fit.shrunk.any()),
                probability=float(is_context[node]),
            )
        )
    return leaves


def fit_one_by_one(
    data: Coded,
    rows: IntArray,
    settings: CovariateTreeSettings,
    lags: int,
    filled: BoolArray,
    over_partitions: OverPartitions | None,
) -> CovariateTreeFit:
    """Fit `rows`. A covariate may act up to `lags` back, and the gaps of the `filled` covariates leave no row out."""
    columns, notes = _candidate_terms(data, lags)
    search, state = _search(data, rows, columns, settings)
    if settings.max_depth and len(search.nodes.tree) == 1:
        notes.append(NO_PASTS)
    average, context_probabilities, averaged = _average(search, state)

    chosen, needed = _chosen_terms(search, state, filled)
    incomplete = _incomplete(columns, needed, data, search.rows, search.nodes.spans[state.best.leaves])
    starts = _unusual_starts(search, state) if over_partitions is None else np.empty(0, dtype=np.int64)
    set_aside = search.nodes.counts[starts]  # rows that the tree leaves out, but that count in the likelihood
    if len(starts):
        notes.append(
            f"The first steps of the sequences follow other probabilities. Predictions allow for that, but the "
            f"tree and its coefficients leave out those {counted(round(set_aside.sum(), 1), 'row')}."
        )
    searched_again = incomplete.mean() > _HARMLESS_LOSS or len(starts) > 0
    if searched_again:
        sound = ~incomplete
        sound[joined_ranges(*search.nodes.spans[starts].T)] = False
        rows = np.sort(search.rows[sound])
        del search  # so that two designs are never in memory at once
        search, state = _search(data, rows, columns, settings)
        chosen, _ = _chosen_terms(search, state, filled)

    report, estimates = report_on(
        chosen, data, search.rows, search.nodes.spans[state.best.leaves], over_partitions,
        depth=lags, prior_scale=settings.prior_scale, errors=settings.errors,
    )  # fmt: skip
    if over_partitions is not None and not searched_again:
        average = _with_estimates_from_all_rows(average, averaged, state, estimates, chosen.used)
    overall, by_node = search.inclusion(state)
    report = replace(report, inclusion=np.vstack([overall, by_node[state.best.leaves]]))
    posterior = min(float(np.exp(state.best.score - search.nodes.log_total(state.scores))), 1.0)
    figures = {"log_evidence": state.log_evidence, "posterior": posterior}
    leaves = _leaf_fits(search, state, estimates)
    if len(leaves) == 1 and over_partitions is None:  # the root leaves out the rows without a last state
        set_aside = np.vstack([set_aside, search.nodes.counts[search.nodes.no_last_state]])
    return CovariateTreeFit(
        CovariateTree(
            "bayes", settings.max_depth, chosen.tree, leaves, average, figures, context_probabilities, report
        ),
        loglik=float(estimates.loglik + multinomial_loglik(set_aside).sum()),
        n_params=estimates.n_params + len(set_aside) * search.n_free,
        n_obs=float(estimates.counts.sum() + set_aside.sum()),
        notes=notes,
    )
