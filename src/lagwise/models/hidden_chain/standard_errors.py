"""Standard errors of a hidden chain, and whether its likelihood is flat. `fitting` calls this after the search.

The model is a list of tables: the first hidden state, the hidden transitions, and each series' emissions. A table
holds one multinomial logit for each *origin* (such as the last hidden state) over its *outcomes* (such as the next),
so its coefficients are (origins, outcomes, terms). All coefficients together form one flat vector.

1. By Fisher's identity, the gradient of the log-likelihood is sum((count - total * probability) * design row), where
   the counts are the expected ones of an E step.
2. The observed information I is minus the numerical derivative of that gradient (Jamshidian and Jennrich,
   "Standard errors for EM estimation"). It includes the fit's two weak priors, as the estimates maximise them too.
3. There are two covariances: the model's own, inverse(I), and the sandwich inverse(I) V inverse(I), in which V comes
   from how the gradients of sequences or blocks differ. Each error is the larger of the two, by the delta method.

An outcome that is expected almost never lies on the boundary, where the normal approximation fails. Its
coefficients are held fixed, and get no errors.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.coding.coded import Feature
from lagwise.models.hidden_chain import em
from lagwise.models.hidden_chain.em import Expectation
from lagwise.models.hidden_chain.parameters import HiddenParameters, LogitTable
from lagwise.models.hidden_chain.search import HiddenSearch
from lagwise.models.hidden_chain.trellis import LaidOut, Spans, lay_out
from lagwise.numerics.dependence import ClusteredSum, clusters_of
from lagwise.saved import Array, Number

_BOUNDARY = 0.1  # the expected count below which an outcome counts as never occurring
_FEWEST_FOR_SLOPES = 5  # expected; a move seen less often is all but separated, and its tests would mislead
_DIFFERENCE = 1e-4  # the step in a coefficient; the error of a central difference is about its square
_FLAT = 1e-6  # the least curvature, so that a direction without information has a huge but finite error
_LARGEST_ERROR = 0.5  # no distribution on [0, 1] has a larger deviation, so a probability with it is unknown
_FEWEST_VISITS = 10  # an origin that is met less often has unknown probabilities for want of data alone
_BLOCKS = 50  # of a long series; the chain accounts for its dependence, so they can be many

# The information costs two passes over the rows for each free parameter. These bound that time, and the memory.
_MOST_FREE_PARAMETERS = 500
_MOST_COEFFICIENTS = 20_000
_MOST_CLUSTERS = 300
_MOST_OPERATIONS = 5e8  # free parameters times rows times the cells of a transition matrix
_FEWEST_SAMPLED_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class TableErrors:
    """The standard errors of one table. They are NaN on the boundary, and where the data cannot tell."""

    # Of the table's probabilities at the mean covariates.
    probabilities: Annotated[FloatArray, Array(np.float64, "origins", "outcomes", low=0, nan=True)]
    # Of its `log_odds_in_users_units`, with one entry for each term.
    log_odds: Annotated[
        FloatArray, Array(np.float64, "origins", "outcomes", None, low=0, high=np.inf, nan=True)
    ]


@dataclass(frozen=True, eq=False)
class HiddenErrors:
    """The errors of the whole model."""

    tables: list[TableErrors]  # of the first hidden state, the transitions, and each series' emissions
    df: Annotated[float, Number(0, np.inf)]  # of the t distribution that goes with them
    is_flat: bool  # whether the likelihood leaves some probability undetermined


def log_odds_in_users_units(
    table: LogitTable, features: list[Feature], coefficients: FloatArray
) -> FloatArray:
    """Turn (..., origins, outcomes, terms) coefficients into log odds against each origin's reference outcome.

    The model sees (x - center) / scale for each covariate x. The result has slopes per unit of x, and intercepts
    for x = 0. The map is linear, so it applies to a root of the covariance as it does to the estimates.
    """
    origins = np.arange(len(table.allowed))
    contrasts = coefficients - coefficients[..., origins, table.references, None, :]
    slopes = contrasts[..., 1:] / np.array([feature.scale for feature in features])
    intercepts = contrasts[..., 0] - slopes @ np.array([feature.center for feature in features])
    return np.concatenate([intercepts[..., None], slopes], axis=-1)


def _free_coefficients(expected: Expectation) -> BoolArray:
    """Mark the entries of the flat vector that are free to vary.

    Outcomes on the boundary are fixed. So is each origin's commonest outcome, as a logit has one coefficient too
    many: adding a constant to all its outcomes changes nothing.
    """
    marks = []
    for table, counts in zip(expected.parameters.tables, expected.total_counts, strict=True):
        is_free = counts > _BOUNDARY
        is_free[np.arange(len(counts)), counts.argmax(axis=1)] = False
        marks.append(is_free.repeat(table.n_terms))
    return np.concatenate(marks)


def _residuals(counts: FloatArray, probabilities: FloatArray) -> FloatArray:
    """From (design rows, origins, outcomes) arrays, return count - total * probability, with the last axes joined."""
    return (counts - counts.sum(axis=2, keepdims=True) * probabilities).reshape(len(counts), -1)


def _gradient(laid_out: LaidOut, parameters: HiddenParameters) -> FloatArray:
    """Return the gradient, in the flat vector, of the log-likelihood plus the log density of the priors."""
    expected, parts = em.expect(laid_out, parameters), []
    for place, table in enumerate(parameters.tables):
        counts = em.with_pseudo_counts(table, expected.counts[place])  # one prior acts as extra counts
        gradient = _residuals(counts, expected.probabilities[place]).T @ laid_out.designs[place].rows
        gradient = gradient.reshape(table.coefficients.shape)
        # The other prior is -precision * sum(centred slopes^2), and this is its derivative.
        gradient[:, :, 1:] -= 2 * em.SLOPE_PRECISION * em.centred_slopes(table)
        parts.append(gradient.ravel())
    return np.concatenate(parts)


def _information(laid_out: LaidOut, parameters: HiddenParameters, free: BoolArray) -> FloatArray:
    """Return the observed information of the `free` coefficients, by central differences of the gradient."""
    point, rows = parameters.flattened(), []
    for place in np.flatnonzero(free):
        step = np.zeros(len(point))
        step[place] = _DIFFERENCE
        below = _gradient(laid_out, parameters.from_flat(point - step))
        above = _gradient(laid_out, parameters.from_flat(point + step))
        rows.append((below - above)[free] / (2 * _DIFFERENCE))
    information = np.reshape(rows, (len(rows), len(rows)))
    return (information + information.T) / 2


def _clustered_gradient(
    search: HiddenSearch, spans: Spans, parameters: HiddenParameters, free: BoolArray
) -> ClusteredSum:
    """Estimate how the gradient varies, from each sequence's or block's own part of it.

    The priors are left out here, as they do not vary from sample to sample.
    """
    data, rows = search.data, spans.rows()
    clusters = clusters_of(data, rows, _BLOCKS).pooled(_MOST_CLUSTERS)
    laid_out = lay_out(data, spans, parameters, silent=search.silent, clusters=clusters.ids)
    expected, by_table = em.expect(laid_out, parameters), []
    for design, counts, probabilities in zip(
        laid_out.designs, expected.counts, expected.probabilities, strict=True
    ):
        residuals, by_cluster = _residuals(counts, probabilities), []
        for cluster in range(len(clusters.copies)):
            own = design.clusters == cluster
            by_cluster.append((residuals[own].T @ design.rows[own]).ravel())
        by_table.append(np.array(by_cluster))
    weights = data.weights_of(rows)
    return ClusteredSum.of(
        np.hstack(by_table)[:, free],
        sizes=clusters.totals(weights),
        copies=clusters.copies,
        variances=clusters.totals(weights**2) if data.sampled else None,
    )


def _covariance_roots(
    search: HiddenSearch, parameters: HiddenParameters, free: BoolArray
) -> tuple[list[FloatArray], float]:
    """Return the model's covariance and the sandwich, each as a root R with covariance R'R, and the degrees of freedom.

    A root is (any number, all coefficients), with zeros for those that are fixed. The error of a linear function f
    of the coefficients is then the length of R f. Too few clusters give no sandwich. On very long data both are
    computed on a sample of the rows, and scaled to the whole.
    """
    data = search.data
    cost_per_row = max(int(free.sum()), 1) * parameters.transitions.allowed.shape[0] ** 2
    spans = search.spans.sample(max(int(_MOST_OPERATIONS / cost_per_row), _FEWEST_SAMPLED_ROWS))
    laid_out = lay_out(data, spans, parameters, silent=search.silent)
    curvatures, axes = np.linalg.eigh(_information(laid_out, parameters, free))
    # On a flat ridge, rounding or a fit that stopped just short can leave a curvature slightly negative. It then
    # counts by its size, and gives the huge error that marks the ridge.
    curvatures = np.maximum(np.abs(curvatures), _FLAT)
    roots, df = [(axes / np.sqrt(curvatures)).T], np.inf
    clustered = _clustered_gradient(search, spans, parameters, free)
    if np.isfinite(clustered.deviations).all() and clustered.df > 0:
        inverse_information = (axes / curvatures) @ axes.T
        roots.append(clustered.deviations @ inverse_information)  # as V = deviations' deviations
        df = clustered.df
    sampled_share = spans.total_weight(data) / search.spans.total_weight(data)
    whole = [np.zeros((len(root), len(free))) for root in roots]
    for target, root in zip(whole, roots, strict=True):
        target[:, free] = root * np.sqrt(sampled_share)
    return whole, float(df)


def _table_errors(
    table: LogitTable, features: list[Feature], counts: FloatArray, roots: list[FloatArray]
) -> tuple[TableErrors, bool]:
    """Apply the delta method to one table. Also say whether some probability of it is undetermined.

    `counts` are its expected (origins, outcomes) counts. `roots` are its parts of `_covariance_roots`, each shaped
    (any number, origins, outcomes, terms), with the model's first.
    """
    probabilities = table.at_mean()  # at the mean covariates, where only the intercepts act
    of_probabilities, of_log_odds = [], []
    for root in roots:
        # A change d in the intercepts changes probability k by p_k (d_k - sum(p d)).
        intercepts = root[..., 0]
        changes = probabilities * (intercepts - (probabilities * intercepts).sum(axis=2, keepdims=True))
        of_probabilities.append(np.linalg.norm(changes, axis=0))
        of_log_odds.append(np.linalg.norm(log_odds_in_users_units(table, features, root), axis=0))
    is_unknown, is_interior = of_probabilities[0] > _LARGEST_ERROR, counts > _BOUNDARY
    # An origin with one interior outcome gives it probability 1, which is on the boundary too.
    has_probability = is_interior & ~is_unknown & (is_interior.sum(axis=1, keepdims=True) > 1)
    is_usable = (counts >= _FEWEST_FOR_SLOPES if features else is_interior) & ~is_unknown
    reference_is_usable = is_usable[np.arange(len(counts)), table.references]
    has_log_odds = is_usable & reference_is_usable[:, None]
    errors = TableErrors(
        probabilities=np.where(has_probability, np.max(of_probabilities, axis=0), np.nan),
        log_odds=np.where(has_log_odds[:, :, None], np.max(of_log_odds, axis=0), np.nan),
    )
    return errors, bool(is_unknown[counts.sum(axis=1) >= _FEWEST_VISITS].any())


def standard_errors(search: HiddenSearch, expected: Expectation) -> HiddenErrors | None:
    """Return the errors at the estimates, or None if the model is too large.

    `search` holds the data: the `spans` of rows that were fitted, and the `silent` rows whose labels were not.
    `expected` is the E step at the estimates.
    """
    parameters, free = expected.parameters, _free_coefficients(expected)
    if free.sum() > _MOST_FREE_PARAMETERS or len(free) > _MOST_COEFFICIENTS:
        return None
    roots, df = _covariance_roots(search, parameters, free)
    tables, is_flat, start = [], False, 0
    for place, (table, counts) in enumerate(zip(parameters.tables, expected.total_counts, strict=True)):
        stop = start + table.coefficients.size
        own_roots = [root[:, start:stop].reshape(len(root), *table.coefficients.shape) for root in roots]
        features = [search.data.columns[column] for column in parameters.features_of_table(place)]
        errors, has_unknown = _table_errors(table, features, counts, own_roots)
        tables.append(errors)
        is_flat, start = is_flat or has_unknown, stop
    return HiddenErrors(tables, df, is_flat)
