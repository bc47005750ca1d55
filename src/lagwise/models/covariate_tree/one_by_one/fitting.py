"""Fit the default model: search, keep the average for predictions, and report on the best tree."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from lagwise.arrays import BoolArray, FloatArray, IntArray, joined_ranges
from lagwise.data.coding.coded import Coded
from lagwise.display.words import counted, joined
from lagwise.models.covariate_tree.fitted import FEWEST_ROWS, NO_PASTS, CovariateTree, Fitted, Settings
from lagwise.models.covariate_tree.joint.columns import Columns
from lagwise.models.covariate_tree.joint.estimates import Estimated, clusters_in_order
from lagwise.models.covariate_tree.joint.regression import Joint
from lagwise.models.covariate_tree.joint.report import Chosen, Everywhere, report_on
from lagwise.models.covariate_tree.leaf_fits import LeafFit
from lagwise.models.covariate_tree.one_by_one.average import TreeAverage
from lagwise.models.covariate_tree.one_by_one.own_terms import loglik_of
from lagwise.models.covariate_tree.one_by_one.search import Search, State
from lagwise.models.covariate_tree.pasts.growth import grow
from lagwise.models.covariate_tree.pasts.routing import at_holes
from lagwise.numerics.logit_ranges.likelihood import RangeDesign

_NEGLIGIBLE = 1e-3  # a node less probable than this is left out of the average
_HARMLESS_LOSS = 0.005  # a share of incomplete rows too small to pay for a false term
_GREATEST_LOSS = 0.75
_ROWS_PER_SLOPE = 20  # for rows whose past runs out to get slopes
_START_LEVEL = 0.01
_DEEPER_ROWS = 200
_DEEPER_GAIN = 5.0


def needs_more_depth(data: Coded, rows: IntArray, settings: Settings, usual: int) -> bool:
    """Whether states beyond the `usual` depth add clearly to the evidence of a tree without covariates."""
    grown = grow(
        data, rows, np.maximum(settings.least_rows(data.n_states[0]), _DEEPER_ROWS / 4), groups_needed=1
    )
    if grown.weight[grown.tree.depth == usual].max(initial=0) < _DEEPER_ROWS:
        return False
    search = Search(data, grown, Columns.candidates(data, 0, np.zeros(0, dtype=bool)), None, settings)
    state = search.without_covariates()
    shallow = state.weighing._replace(split=np.where(grown.tree.depth < usual, state.weighing.split, -np.inf))
    return state.posterior.log_total - search.nodes.total(shallow).log_total > _DEEPER_GAIN


def _copies(data: Coded) -> dict[int, int]:
    """Each covariate that repeats an earlier one, in whatever units, and the one that it repeats."""
    first: dict[tuple[str, bool, bytes], int] = {}
    copies: dict[int, int] = {}
    if len(data.codings) < 2:
        return copies
    for index, (coding, values) in enumerate(zip(data.codings, data.values, strict=True)):
        sample = np.nan_to_num(values[:: 1 + len(values) // 500])
        key = (coding.role, coding.levels is None, np.abs(sample).round(3).tobytes())
        other = first.setdefault(key, index)
        if other != index and any(
            np.allclose(values, sign * data.values[other], rtol=0, atol=1e-7, equal_nan=True)
            for sign in (1, -1)
        ):
            copies[index] = other
    return copies


def _search(data: Coded, rows: IntArray, columns: Columns, settings: Settings) -> tuple[Search, State]:
    grown = grow(data, rows, settings.least_rows(data.n_states[0]), groups_needed=1)
    robust = settings.errors == "robust" and len(columns) > 1
    search = Search(data, grown, columns, clusters_in_order(data, grown.rows) if robust else None, settings)
    return search, search.with_whole_categories(search.run())


def _average(search: Search, state: State) -> tuple[TreeAverage, FloatArray, BoolArray]:
    """The average, the probability that each of its nodes is a context, and which grown nodes it has."""
    nodes, posterior = search.nodes, state.posterior
    kept = posterior.reach >= _NEGLIGIBLE
    kept[nodes.pastless] = True
    kept &= (nodes.weight >= FEWEST_ROWS) & ~at_holes(nodes.tree)
    kept[0] = True
    stop, slots = np.minimum(posterior.stop[kept], 1.0), state.fits.kept[kept]
    width = int((slots >= 0).sum(axis=1).max())
    average = TreeAverage(
        nodes.tree.subtree(kept),
        search.columns,
        np.where(stop < _NEGLIGIBLE**2, 0.0, stop),
        slots[:, :width].copy(),
        state.fits.coefficients[kept][:, :, :width].copy(),
        state.shared.columns.copy(),
        state.shared.coefficients.copy(),
    )
    return average, np.minimum(posterior.reach[kept] * stop, 1.0), kept


def _incomplete(
    columns: Columns, needed: list[IntArray], data: Coded, rows: IntArray, spans: IntArray
) -> BoolArray:
    """The rows that lack a value that their leaf needs. A leaf that would lose most of its rows loses none."""
    lacks = np.zeros(len(rows), dtype=bool)
    shift = columns.shift[np.concatenate(needed)].max(initial=0)
    if not np.isnan(data.values).any() and data.steps_before(rows).min(initial=shift) >= shift:
        return lacks
    for chosen, (start, stop) in zip(needed, spans.tolist(), strict=True):
        own = columns.lacking(data, rows[start:stop], chosen)
        lacks[start:stop] = own & (own.sum() <= _GREATEST_LOSS * len(own))
    return lacks


def _unusual_starts(search: Search, state: State) -> IntArray:
    """The leaves for a sequence's first steps that differ clearly from their parent.

    They would lengthen a context because of when they occur, and not because of the states before them.
    """
    nodes, tree = search.nodes, search.nodes.tree
    starts = np.flatnonzero(state.best.leaves & nodes.short & ~at_holes(tree) & (tree.depth > 1))
    if not len(starts):
        return starts
    own, both = nodes.counts[starts], nodes.counts[tree.parent[starts]]
    gain = loglik_of(own) + loglik_of(np.maximum(both - own, 0)) - loglik_of(both)
    differs = 2 * gain > chdtri(max(search.n_free, 1), _START_LEVEL / max(len(starts), 1))
    return starts[differs]


def _layout(
    columns: Columns, used: IntArray, needed: list[IntArray], data: Coded, rows: IntArray, spans: IntArray
) -> RangeDesign:
    weights = data.weights_of(rows) * ~_incomplete(columns, needed, data, rows, spans)
    return RangeDesign.complete(columns.matrix(data, rows, used), data.y[rows], weights)


def _chosen(search: Search, state: State, filled: BoolArray) -> tuple[Chosen, list[IntArray]]:
    """The best tree, and the columns that a row must have in each of its leaves.

    Rows whose past runs out inform no shared term, as a covariate may stand in there for the missing state.
    """
    nodes, columns, shared, n_free = search.nodes, search.columns, state.shared, search.n_free
    leaves = np.flatnonzero(state.best.leaves)
    own, short = state.fits.kept[leaves], nodes.short[leaves]
    used = np.array(sorted({*own[~short].ravel().tolist(), *shared.columns.tolist()} - {-1}), dtype=np.int64)
    lists = [line[line >= 0] for line in own]
    for leaf in np.flatnonzero(short).tolist():
        start, stop = nodes.spans[leaves[leaf]]
        wanted = np.setdiff1d(np.intersect1d(np.union1d(lists[leaf], shared.columns), used), 0)
        wanted = wanted[np.ptp(search.design.columns[:, start:stop][wanted], axis=1) > 0]
        enough = nodes.weight[leaves[leaf]] >= _ROWS_PER_SLOPE * n_free * len(wanted)
        lists[leaf] = np.append(0, wanted[: len(wanted) * enough])
    n_own = max(map(len, lists))
    slots = np.full((len(leaves), n_own + len(shared.columns)), -1)
    theta = np.zeros((*slots.shape, n_free))
    slots[~short, n_own:], theta[:, n_own:] = np.searchsorted(used, shared.columns), shared.coefficients
    for leaf, line in enumerate(lists):
        slots[leaf, : len(line)], known = np.searchsorted(used, line), 1 if short[leaf] else len(line)
        theta[leaf, :known] = state.fits.coefficients[leaves[leaf], :, :known].T
    needed = [used[line[line > 0]] for line in slots]
    needed = [line[~filled[columns.covariate[line]]] for line in needed]
    start = Joint(slots, n_own, theta, np.zeros(slots.shape), np.ones((len(leaves), n_free), dtype=bool))
    layout = partial(_layout, columns, used, needed)
    return Chosen(nodes.tree.subtree(state.best.kept), columns, used, start, layout, search.clusters), needed


def _sharpened(
    average: TreeAverage, places: IntArray, state: State, estimated: Estimated, used: IntArray
) -> TreeAverage:
    """The average of a sample, with the estimates from all rows in each context that has finite ones."""
    joint, leaves = estimated.joint, np.flatnonzero(state.best.leaves)
    width = max(joint.slots.shape[1], average.kept.shape[1] + len(average.shared))
    kept, coefficients = (
        np.full((len(average.tree), width), -1),
        np.zeros((*average.coefficients.shape[:2], width)),
    )
    own, end = average.kept.shape[1], average.kept.shape[1] + len(average.shared)
    kept[:, :own], kept[:, own:end] = average.kept, average.shared
    coefficients[:, :, :own], coefficients[:, :, own:end] = (
        average.coefficients,
        average.shared_coefficients.T,
    )
    stop = average.stop.copy()
    stop[places[state.best.kept & (places >= 0)]] = 0.0
    for leaf, node in enumerate(places[leaves].tolist()):
        if node >= 0:
            stop[node], slots = 1.0, np.flatnonzero(joint.slots[leaf] >= 0)
            if estimated.counts[leaf].all():
                kept[node], coefficients[node] = -1, 0.0
                kept[node, : len(slots)] = used[joint.slots[leaf, slots]]
                coefficients[node, :, : len(slots)] = joint.theta[leaf, slots].T
    shared, slopes = average.shared[:0], average.shared_coefficients[:0]
    return replace(
        average, stop=stop, kept=kept, coefficients=coefficients, shared=shared, shared_coefficients=slopes
    )


def fit_one_by_one(
    data: Coded,
    rows: IntArray,
    settings: Settings,
    lags: int,
    filled: BoolArray,
    everywhere: Everywhere | None,
) -> Fitted:
    """`lags` is how far back a covariate may act, and the gaps of `filled` covariates leave no row out."""
    copies, notes = _copies(data), []
    columns = Columns.candidates(
        data, lags, np.array([one not in copies for one in range(len(data.codings))], bool)
    )
    if copies:
        pairs = (
            f"{data.codings[one].name!r} (of {data.codings[other].name!r})" for one, other in copies.items()
        )
        notes.append(f"Left out as a copy of another covariate: {joined(pairs)}.")
    search, state = _search(data, rows, columns, settings)
    if settings.max_depth and len(search.nodes.tree) == 1:
        notes.append(NO_PASTS)
    average, probabilities, averaged = _average(search, state)
    chosen, needed = _chosen(search, state, filled)
    rows, spans = search.grown.rows, search.nodes.spans[state.best.leaves]
    lacks = _incomplete(columns, needed, data, rows, spans)
    # Whatever hints at a missing value helps to predict, but is no evidence. So claims rest on complete rows.
    starts = _unusual_starts(search, state) if everywhere is None else rows[:0]
    early, apart = np.zeros(len(rows), dtype=bool), search.nodes.counts[starts]
    early[joined_ranges(*search.nodes.spans[starts].T)] = True
    if early.any():
        notes.append(
            f"The first steps of the sequences follow other probabilities. Predictions allow for that, but the "
            f"tree and its coefficients leave out those {counted(round(apart.sum(), 1), 'row')}."
        )
    if searched_again := lacks.mean() > _HARMLESS_LOSS or early.any():
        del search
        search, state = _search(data, np.sort(rows[~lacks & ~early]), columns, settings)
        chosen, needed = _chosen(search, state, filled)
        rows, spans = search.grown.rows, search.nodes.spans[state.best.leaves]
    report, estimated = report_on(
        chosen, data, rows, spans, everywhere,
        depth=lags, prior_scale=settings.prior_scale, errors=settings.errors,
    )  # fmt: skip
    if everywhere is not None and not searched_again:
        average = _sharpened(
            average, np.where(averaged, averaged.cumsum() - 1, -1), state, estimated, chosen.used
        )
    overall, by_node = search.inclusion(state)
    report = replace(report, inclusion=np.vstack([overall, by_node[state.best.leaves]]))
    posterior, nodes = state.posterior, search.nodes
    is_context = np.minimum(posterior.reach * posterior.stop, 1.0)
    unused, leaves = np.full((search.n_free, 1), np.nan), []
    numbers = zip(
        np.flatnonzero(chosen.tree.is_leaf).tolist(), np.flatnonzero(state.best.leaves), strict=True
    )
    for (number, node), counts, fit in zip(numbers, estimated.counts, report.fits, strict=True):
        law = (counts if counts.any() else nodes.counts[node]) / (counts.sum() or nodes.counts[node].sum())
        leaves.append(
            LeafFit(
                number,
                0,
                float(counts.sum()),
                law,
                unused,
                unused,
                bool(fit.held.any()),
                float(is_context[node]),
            )
        )
    figures = {
        "log_evidence": state.log_evidence,
        "posterior": min(float(np.exp(state.best.score - posterior.log_total)), 1.0),
    }
    model = CovariateTree(
        "bayes", settings.max_depth, chosen.tree, leaves, average, figures, probabilities, report
    )
    if len(leaves) == 1 and everywhere is None:  # the root leaves out the rows without a last state
        apart = np.vstack([apart, nodes.counts[nodes.pastless]])
    loglik = estimated.loglik + loglik_of(apart).sum()
    n_params, n_obs = estimated.n_params + len(apart) * search.n_free, estimated.counts.sum() + apart.sum()
    return Fitted(model, float(loglik), n_params, float(n_obs), notes)
