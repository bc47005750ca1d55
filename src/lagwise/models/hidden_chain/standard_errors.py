"""Standard errors of a hidden chain, and whether the data identify it.

By Fisher's identity, the score of the likelihood is the expected score of the complete data, which an E step
gives. The observed information is its numerical derivative (Jamshidian and Jennrich, "Standard errors for EM
estimation"). The errors are the larger of the model's own and a sandwich, clustered by sequence or by block.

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
from lagwise.models.hidden_chain.search import HiddenSearch, sample_of
from lagwise.models.hidden_chain.trellis import LaidOut, lay_out
from lagwise.numerics.dependence import ClusteredSum, clusters_of
from lagwise.saved import Array, Number

_BOUNDARY = 0.1  # an expected count
_FEWEST_FOR_SLOPES = 5  # expected; a move seen less often is all but separated, and its tests would mislead
_DIFFERENCE = 1e-4  # in a logit; the error of a central difference is about its square
_FLAT = 1e-6  # the least curvature, so that a direction without information has a huge but finite error
_LARGEST_ERROR = 0.5  # no distribution on [0, 1] has a larger deviation, so a probability with it is unknown
_FEWEST_VISITS = 10  # an origin that is met less often has unknown probabilities for want of data alone
_BLOCKS = 50  # of a long series; the chain accounts for its dependence, so they can be many

# These bound the cost, which is two passes for each parameter.
_MOST_PARAMETERS, _MOST_COEFFICIENTS, _MOST_CLUSTERS = 500, 20_000, 300
_MOST_OPERATIONS, _FEWEST_ROWS = 5e8, 20_000


@dataclass(frozen=True, eq=False)
class TableErrors:
    """The standard errors of one `LogitTable`; NaN on the boundary, or where the data cannot tell."""

    probabilities: Annotated[
        FloatArray, Array(np.float64, "origins", "outcomes", low=0, nan=True)
    ]  # of `at_mean`
    log_odds: Annotated[
        FloatArray, Array(np.float64, "origins", "outcomes", None, low=0, high=np.inf, nan=True)
    ]


@dataclass(frozen=True, eq=False)
class HiddenErrors:
    """The errors of each of `HiddenParameters.tables`."""

    tables: list[TableErrors]
    df: Annotated[float, Number(0, np.inf)]  # of the t distribution that goes with them
    is_flat: bool  # whether the likelihood leaves some probability undetermined


def log_odds_in_users_units(
    table: LogitTable, features: list[Feature], coefficients: FloatArray
) -> FloatArray:
    """Turn (..., origins, outcomes, terms) coefficients into log odds against each origin's reference.

    Slopes are then per unit of the user's covariates, and intercepts are for covariates of zero.
    """
    origins = np.arange(len(table.allowed))
    contrasts = coefficients - coefficients[..., origins, table.references, None, :]
    slopes = contrasts[..., 1:] / np.array([feature.scale for feature in features])
    intercepts = contrasts[..., 0] - slopes @ np.array([feature.center for feature in features])
    return np.concatenate([intercepts[..., None], slopes], axis=-1)


def _is_interior(counts: FloatArray) -> BoolArray:
    return counts.sum(axis=0) > _BOUNDARY


def _free(expected: Expectation) -> BoolArray:
    """Mark the flattened coefficients that vary: all but the boundary's, and each origin's commonest outcome's."""
    marks = []
    for table, counts in zip(expected.parameters.tables, expected.counts, strict=True):
        free = _is_interior(counts)
        free[np.arange(len(free)), counts.sum(axis=0).argmax(axis=1)] = False
        marks.append(free.repeat(table.n_terms))
    return np.concatenate(marks)


def _residuals(counts: FloatArray, probabilities: FloatArray) -> FloatArray:
    """Return (design rows, origins * outcomes): the counts less their fitted values."""
    return (counts - counts.sum(axis=2, keepdims=True) * probabilities).reshape(len(counts), -1)


def _gradient(laid_out: LaidOut, parameters: HiddenParameters) -> FloatArray:
    """Return the gradient of EM's objective in the flattened coefficients."""
    expected, parts = em.expect(laid_out, parameters), []
    for table, design, counts, probabilities in zip(
        parameters.tables, laid_out.designs, expected.counts, expected.probabilities, strict=True
    ):
        gradient = _residuals(em.padded(table, counts), probabilities).T @ design.rows
        gradient = gradient.reshape(table.coefficients.shape)
        gradient[:, :, 1:] -= 2 * em.SLOPE_PRECISION * em.centred_slopes(table)
        parts.append(gradient.ravel())
    return np.concatenate(parts)


def _information(laid_out: LaidOut, parameters: HiddenParameters, free: BoolArray) -> FloatArray:
    point, rows = parameters.flattened(), []
    for place in np.flatnonzero(free):
        step = _DIFFERENCE * (np.arange(len(point)) == place)
        below, above = (_gradient(laid_out, parameters.from_flat(point + one)) for one in (-step, step))
        rows.append((below - above)[free] / (2 * _DIFFERENCE))
    information = np.reshape(rows, (len(rows), len(rows)))
    return (information + information.T) / 2


def _cluster_scores(laid_out: LaidOut, parameters: HiddenParameters, n_clusters: int) -> FloatArray:
    """Return each cluster's score, as (clusters, flattened coefficients), from a layout that keeps them apart."""
    expected, parts = em.expect(laid_out, parameters), []
    for design, counts, probabilities in zip(
        laid_out.designs, expected.counts, expected.probabilities, strict=True
    ):
        residuals = _residuals(counts, probabilities)
        scores = [
            residuals[own].T @ design.rows[own]
            for own in (design.clusters == one for one in range(n_clusters))
        ]
        parts.append(np.reshape(scores, (n_clusters, -1)))
    return np.hstack(parts)


def _table_errors(
    table: LogitTable, features: list[Feature], counts: FloatArray, factors: list[FloatArray]
) -> tuple[TableErrors, bool]:
    """Apply the delta method to one table. Also say whether some probability of it is undetermined.

    Each of the `factors` is (directions, origins, outcomes, terms), and its sum of squares over the directions is
    a covariance: the model's first, and then the sandwich if there is one.
    """
    means = table.at_mean()
    of_means, of_odds = [], []
    for factor in factors:
        changes = means * (factor[..., 0] - (means * factor[..., 0]).sum(axis=2, keepdims=True))
        of_means.append(np.linalg.norm(changes, axis=0))
        of_odds.append(np.linalg.norm(log_odds_in_users_units(table, features, factor), axis=0))
    is_unknown, is_interior = of_means[0] > _LARGEST_ERROR, _is_interior(counts)
    is_known = is_interior & ~is_unknown
    has_odds = is_known & (counts.sum(axis=0) >= _FEWEST_FOR_SLOPES) if features else is_known
    has_odds = has_odds & has_odds[np.arange(len(has_odds)), table.references][:, None]
    # A probability of 1 is on the boundary as much as the zeros beside it.
    is_known &= is_interior.sum(axis=1, keepdims=True) > 1
    errors = TableErrors(
        np.where(is_known, np.max(of_means, axis=0), np.nan),
        np.where(has_odds[:, :, None], np.max(of_odds, axis=0), np.nan),
    )
    return errors, bool(is_unknown[counts.sum(axis=(0, 2)) >= _FEWEST_VISITS].any())


def standard_errors(search: HiddenSearch, expected: Expectation) -> HiddenErrors | None:
    """Return the errors at the estimates of `expected`, or None if the model is too large.

    On very long data they are computed on a sample, and scaled to the whole.
    """
    parameters, data, free = expected.parameters, search.data, _free(expected)
    if free.sum() > _MOST_PARAMETERS or len(free) > _MOST_COEFFICIENTS:
        return None
    affordable = _MOST_OPERATIONS / (max(int(free.sum()), 1) * parameters.n_histories**2)
    spans = sample_of(search.spans, max(int(affordable), _FEWEST_ROWS))
    laid_out, rows = lay_out(data, spans, parameters, silent=search.silent), spans.rows()
    curvatures, axes = np.linalg.eigh(_information(laid_out, parameters, free))
    curvatures = np.maximum(np.abs(curvatures), _FLAT)
    factors, df = [(axes / np.sqrt(curvatures)).T], np.inf
    clusters = clusters_of(data, rows, _BLOCKS).pooled(_MOST_CLUSTERS)
    apart = lay_out(data, spans, parameters, silent=search.silent, clusters=clusters.ids)
    scores, weights = _cluster_scores(apart, parameters, len(clusters.copies))[:, free], data.weights_of(rows)
    squares = clusters.totals(weights**2) if data.sampled else None
    summed = ClusteredSum.of(scores, clusters.totals(weights), clusters.copies, squares)
    if np.isfinite(summed.deviations).all() and summed.df > 0:
        factors, df = [*factors, summed.deviations @ (axes / curvatures) @ axes.T], summed.df
    share = len(rows) / (search.spans.stops - search.spans.starts).sum()
    full = [np.zeros((len(factor), len(free))) for factor in factors]
    for target, factor in zip(full, factors, strict=True):
        target[:, free] = factor * np.sqrt(share)
    features = [parameters.first_features, parameters.features, *[()] * len(parameters.emissions)]
    found, start = [], 0
    for table, places, counts in zip(parameters.tables, features, expected.counts, strict=True):
        own = [
            one[:, start : start + table.coefficients.size].reshape(len(one), *table.coefficients.shape)
            for one in full
        ]
        found.append(_table_errors(table, [data.columns[place] for place in places], counts, own))
        start += table.coefficients.size
    return HiddenErrors([errors for errors, _ in found], float(df), any(is_flat for _, is_flat in found))
