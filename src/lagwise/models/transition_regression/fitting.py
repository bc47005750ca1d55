"""Fit one multinomial logit to the rows after each state, by maximum likelihood, with clustered errors.

The likelihood of a Markov chain is a product over the states of origin, so each is an ordinary regression
(Allison, "Discrete-time methods for the analysis of event histories"). The fits are `numerics.logit`'s, and the
errors are the sandwich of `numerics.dependence`.

Where covariates separate the targets, as when no woman makes some move, some slopes have no finite estimate.
Those slopes alone get a weak normal prior.

A *move* is a target other than the reference, which is staying. `RegressionTerms` builds the standardised design,
and `uncentring` turns its intercept into that at 0 in the user's units. `Clusters` gives each row's cluster, and how
many independent `copies` each stands for. `data.sampled` says that the weights are sampling weights.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.errors import ConvergenceWarning, LagwiseError, warn
from lagwise.models.transition_regression.fitted import FittedRegressions, OriginLogit, uncentring
from lagwise.models.transition_regression.terms import RegressionTerms, summaries_at
from lagwise.numerics.dependence import ClusteredSum, Clusters, clusters_of
from lagwise.numerics.logit import MultinomialLogit, fit_multinomial_logit, runaway_part
from lagwise.numerics.logit_ranges.rows import independent_of

# Of an origin's rows: then the term is dropped there, as a wage would be for the jobless.
_MOSTLY_MISSING = 0.5
# Degrees of freedom, below which a clustered variance is itself uncertain by over a quarter.
_FEW_CLUSTERS = 30
_WORKING_COPIES = 8  # about how many arrays as large as the information or the probabilities a fit holds
_MOST_JOINT = 300  # coefficients whose joint covariance is kept; that is 2 MB of a saved file
_MOST_JOINT_CELLS = 2e7  # clusters times coefficients, while it is computed


class RegressionFit(NamedTuple):
    model: FittedRegressions
    loglik: float  # the maximum, or its supremum under separation
    n_obs: float
    n_incomplete: float  # the weight of the transitions that were left out for a missing covariate
    rows_without_origin: IntArray  # those with a state, but none just before it


class _Estimate(NamedTuple):
    """One origin's fit with the model's own errors, and what the sandwich needs of it."""

    logit: OriginLogit
    loglik: float
    residuals: FloatArray  # (rows, moves), weighted


class _Influences(NamedTuple):
    """How far each cluster that meets an origin moves its estimates. Their products sum to the sandwich."""

    clusters: IntArray
    values: FloatArray  # (clusters, coefficients)


def _usable(design: FloatArray, weights: FloatArray) -> tuple[IntArray, BoolArray]:
    """The columns that one origin can use, and the rows that have them all."""
    missing = np.isnan(design)
    wanted = weights @ missing <= _MOSTLY_MISSING * weights.sum()
    if missing[:, wanted].any(axis=1).all():
        wanted = ~missing.any(axis=0)
    complete = missing[:, wanted].sum(axis=1) == 0
    matrix = design[np.ix_(complete, wanted)]
    independent = independent_of([matrix.T * weights[complete] @ matrix])[0]
    return np.flatnonzero(wanted)[independent], complete


def _targets_of(origin: int, counts: FloatArray) -> IntArray:
    """The states with some of the `counts`, the reference first."""
    reference, seen = origin if counts[origin] > 0 else int(counts.argmax()), np.flatnonzero(counts > 0)
    return np.append(reference, seen[seen != reference])


def _covariance_of(fit: MultinomialLogit) -> FloatArray:
    """The inverse of the information. A direction whose curvature is lost in rounding gets a huge variance."""
    curvatures, directions = np.linalg.eigh(fit.information)
    return directions / np.maximum(curvatures, 1e-14 * curvatures.max(initial=1.0)) @ directions.T


def _separated(covariance: FloatArray, contrasts: FloatArray) -> BoolArray:
    """(moves, contrasts): whether each row of `contrasts`, times a move's coefficients, has no finite estimate.

    That is so if the directions in which the estimates ran off alone give it, scaled to length 1, a variance over 1.
    """
    shape = (len(covariance) // len(contrasts), len(contrasts))
    by_move = np.einsum("kakb->kab", runaway_part(covariance).reshape(shape * 2))
    directions = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
    return np.asarray((directions @ by_move * directions).sum(axis=2) > 1)


def _estimate(
    origin: int, design: FloatArray, y: IntArray, weights: FloatArray, columns: IntArray, terms: RegressionTerms,
    prior_scale: float,
) -> _Estimate:  # fmt: skip
    """Fit the complete rows after one state, whose `design` has only the usable `columns`."""
    counts = np.bincount(y, weights, origin + 1).astype(np.float64)
    targets = _targets_of(origin, counts)
    size = (len(targets) - 1) * len(columns)
    check_memory(
        8.0 * _WORKING_COPIES * (size**2 + len(y) * len(targets)),
        "A regression",
        "Pool rare states with keep=.",
    )
    places = np.zeros(len(counts), dtype=np.int64)
    places[targets] = np.arange(len(targets))
    # The fit is on uncorrelated columns of variance 1, so that only separation can leave it a flat direction.
    whiten = np.linalg.inv(np.linalg.cholesky(design.T * (weights / weights.sum()) @ design)).T
    start = np.zeros((len(targets), len(columns)))
    start[:, 0] = np.log(counts[targets])
    fit = fit_multinomial_logit(design @ whiten, places[y], len(targets), weights=weights, start=start)
    loglik, covariance = fit.loglik, _covariance_of(fit)
    separated = _separated(covariance, uncentring(columns, terms) @ whiten)
    if separated[:, 1:].any():
        precision = np.zeros(start.shape)
        precision[1:, 1:] = np.where(separated[:, 1:], prior_scale**-2, 0.0)
        fit = fit_multinomial_logit(
            design, places[y], len(targets), weights=weights, prior_precision=precision, start=start
        )
        coefficients, covariance = fit.coefficients[1:], _covariance_of(fit)
    else:
        unwhiten = np.kron(np.eye(len(targets) - 1), whiten)
        coefficients, covariance = fit.coefficients[1:] @ whiten.T, unwhiten @ covariance @ unwhiten.T
        separated[:] = False  # with finite slopes, the intercept of a move that occurs is finite too
    if not fit.converged:
        warn(
            "A regression had not converged when its steps ran out. Use fewer covariates.", ConvergenceWarning
        )
    variances = covariance.diagonal().reshape(coefficients.shape).copy()
    logit = OriginLogit(
        origin, targets, counts[targets], columns, coefficients, covariance, np.inf, variances, separated
    )
    return _Estimate(logit, loglik, fit.residuals[:, 1:])


def _with_clustered_errors(
    estimate: _Estimate, design: FloatArray, weights: FloatArray, clusters: Clusters, sampled: bool
) -> tuple[OriginLogit, _Influences]:
    """Replace the model's covariance by the sandwich, unless the origin's rows lie nearly all in one cluster.

    With many clusters and no separation this is the plain sandwich that other programs give. Otherwise it can be
    too small by chance, and no variance may fall below the model's.
    """
    logit, (met, ids) = estimate.logit, np.unique(clusters.ids, return_inverse=True)
    own = Clusters(ids, clusters.copies[met], clusters.by_sequence)
    totals = np.empty((len(met), *logit.coefficients.shape))
    for move, residuals in enumerate(estimate.residuals.T):
        totals[:, move] = own.totals(design * residuals[:, None])
    variances = own.totals(weights**2) if sampled else None
    summed = ClusteredSum.of(totals.reshape(len(met), -1), own.totals(weights), own.copies, variances)
    if np.isnan(summed.deviations).any() or not logit.coefficients.size:
        return logit, _Influences(met, np.zeros(summed.deviations.shape))
    covariance = summed.sandwich(
        logit.covariance, floor=summed.df < _FEW_CLUSTERS or bool(logit.separated.any())
    )
    return replace(logit, covariance=covariance, df=summed.df), _Influences(
        met, summed.deviations @ logit.covariance
    )


def _joint_covariance(
    logits: list[OriginLogit], influences: list[_Influences], n_clusters: int
) -> FloatArray:
    """The covariance of all coefficients: each origin's own, and the sandwich between origins."""
    edges = offsets_of([logit.coefficients.size for logit in logits])
    together = np.zeros((n_clusters, edges[-1]))
    for (clusters, values), first, last in zip(influences, edges, edges[1:], strict=False):
        together[clusters, first:last] = values
    floors = [
        logit.covariance - one.values.T @ one.values for logit, one in zip(logits, influences, strict=True)
    ]
    return np.asarray(together.T @ together + block_diag(*floors))


def fit_regressions(
    data: Coded, *, spell: bool, step: bool, errors: str, prior_scale: float
) -> RegressionFit:
    """Fit every transition: each row that has a state, and a state just before it."""
    rows = np.flatnonzero(data.fitting_rows(0, "use").mask)
    totals = np.bincount(data.y[rows], data.weights_of(rows), data.n_states[0]) + 0.5  # Jeffreys' prior
    last = data.pasts(rows, [1])[:, 0]
    without_origin, rows, last = rows[last == HOLE], rows[last != HOLE], last[last != HOLE]
    if not len(rows):
        raise LagwiseError(
            "No two neighbouring rows have a state, so there is no transition to fit. Check the id and time columns."
        )
    y, weights = data.y[rows].astype(np.int64), data.weights_of(rows)
    summaries = summaries_at(data, rows) if spell or step else None
    terms = RegressionTerms.learn(data.codings, summaries, weights, spell=spell, step=step)
    check_memory(
        32.0 * len(rows) * len(terms.names), "The design matrix", "Use fewer covariates or categories."
    )
    design = terms.design(data, rows, summaries)
    clusters = clusters_of(data, rows) if errors == "robust" else None

    logits, influences, loglik, n_incomplete = [], [], 0.0, 0.0
    for origin in np.unique(last).tolist():
        own = np.flatnonzero(last == origin)
        columns, complete = _usable(design[own], weights[own])
        n_incomplete += float(weights[own[~complete]].sum())
        own = own[complete]
        matrix = design[np.ix_(own, columns)]
        estimate = _estimate(origin, matrix, y[own], weights[own], columns, terms, prior_scale)
        logit, loglik = estimate.logit, loglik + estimate.loglik
        if clusters is not None:
            met = clusters._replace(ids=clusters.ids[own])
            logit, influence = _with_clustered_errors(estimate, matrix, weights[own], met, data.sampled)
            influences.append(influence)
        logits.append(logit)

    model = FittedRegressions(terms, logits, totals / totals.sum(), errors, None)
    if clusters is not None and model.n_params <= min(_MOST_JOINT, _MOST_JOINT_CELLS / len(clusters.copies)):
        model = replace(model, covariance=_joint_covariance(logits, influences, len(clusters.copies)))
    return RegressionFit(model, loglik, float(weights.sum()) - n_incomplete, n_incomplete, without_origin)
