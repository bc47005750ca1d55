"""Fit the built-in logit or a scikit-learn classifier to lagged states and covariates, and judge each term.

A *term* is one variable at one distance back. A `LagLayout` lists the terms, the states at lags 1, 2 and so on first,
and gives each a run of columns that starts at its entry in `edges()`. A state has one indicator column per label. If
rows with holes in their past are fitted, it has one more for "missing", and the layout's `shares` is one longer.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray, offsets_of, spread_rows, thinned
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.errors import LagwiseError, counted
from lagwise.models.base.twins import twins_of
from lagwise.models.lag_classifier import design
from lagwise.models.lag_classifier.design import MAX_COLUMNS, REMEDY, LagLayout, term_values
from lagwise.models.lag_classifier.fitted import LagModel
from lagwise.models.lag_classifier.scorers import LinearScorer, TreeScorer
from lagwise.models.lag_classifier.sklearn_classifiers import SklearnScorer, fit_sklearn, plain_copy
from lagwise.models.shared.chains.counts import extent
from lagwise.numerics import ridge_logit

STRONG_EVIDENCE = 3.0  # a log Bayes factor: "strong" on the scale of Kass and Raftery, "Bayes Factors"
MOST_DEFAULT_LAGS = 10
_DEFAULT_COLUMNS = 70  # the logit's work grows with their square
_DEFAULT_CELLS = 20_000_000  # of the matrix, which is then 160 MB
_ROWS_PER_DEFAULT_LAG = 20  # so that the lags cost a short series at most a twentieth of its rows
_MOST_REFITS = 3  # each takes as long as the fit
_SAMPLE_ROWS = 2_000  # on which importance is measured, and a copy of a classifier is checked


class ClassifierFit(NamedTuple):
    """A fitted model, with what its estimator reports."""

    model: LagModel
    loglik: float
    n_params: float
    notes: list[str]
    classifier: Any = None  # scikit-learn's own object, if one was fitted


def default_lags(data: Coded, covariates: Sequence[int]) -> int:
    """Choose as many lags as a few dozen columns allow, and fewer where the series is very short or very long."""
    lagged = [data.codings[one] for one in covariates if data.codings[one].role != "static"]
    columns_per_lag = data.n_states[0] + sum(len(coding.levels or [0]) for coding in lagged)
    n_columns = min(_DEFAULT_COLUMNS, _DEFAULT_CELLS // data.n_rows)
    affordable = max(n_columns // columns_per_lag, 2 if data.n_states[0] <= n_columns else 1)
    n_rows, longest = extent(data)  # the rows by weight, and the furthest lag that any row has
    return max(1, min(affordable, MOST_DEFAULT_LAGS, int(n_rows) // _ROWS_PER_DEFAULT_LAG, longest))


def layout_and_rows(
    data: Coded, n_lags: int, covariate_lags: int, covariates: Sequence[int], initial: str
) -> tuple[LagLayout, BoolArray]:
    """Return the columns of a fit, and the mask of the rows that it uses."""
    terms = design.terms_of(n_lags, covariate_lags, data.codings, covariates)
    mask, conditioned = data.fitting_rows(max((term.shift for term in terms), default=0), initial)
    n_indicators = data.n_states[0]
    if not conditioned:
        n_indicators += 1  # for a missing state
        # A panel's first rows have a model of their own, and here would make a hole look like a start.
        later = mask.copy()
        later[data.offsets[:-1]] = False
        if len(data.offsets) > 2 and later.any():
            mask = later
    weights = data.weights_of(np.flatnonzero(mask)) if data.is_weighted else None
    totals = np.bincount(data.y[mask], weights, minlength=n_indicators)
    layout = LagLayout(terms, totals / totals.sum(), data.codings)
    if layout.width > MAX_COLUMNS:
        raise LagwiseError(
            f"The lags need {layout.width:,} columns, over the limit of {MAX_COLUMNS:,}. {REMEDY}"
        )
    return layout, mask


def _without_stand_ins(
    layout: LagLayout, matrix: FloatArray, counts: FloatArray, factors: FloatArray
) -> FloatArray:
    """Return the log Bayes `factors` of the terms, with no credit for standing in for a missing state.

    Where a strong lag is missing, older terms take its place. So they are judged again without those rows.
    """
    n_states, edges, n_lags = counts.shape[1], layout.edges(), len(layout.lags)
    if len(layout.shares) == n_states:  # no fitted row has a missing state
        return factors
    missing, kept = matrix[:, edges[:n_lags] + n_states] > 0, np.ones(len(matrix), bool)
    n_refits = 0
    for term in range(n_lags):
        # Where nothing older is known either, as at the start of a sequence, nothing can stand in.
        holes = kept & missing[:, term] & ~missing[:, term:].all(axis=1)
        if holes.any() and min(factors[term], factors[term + 1 :].max()) > STRONG_EVIDENCE:
            kept, n_refits = kept & ~holes, n_refits + 1
            if n_refits > _MOST_REFITS or not kept.any():
                break
            again = ridge_logit.fit_ridge_logit(matrix[kept], counts[kept], edges).log_bayes_factors
            factors = np.append(factors[: term + 1], again[term + 1 :])
    return factors


def _with_twins_judged_together(
    data: Coded, layout: LagLayout, matrix: FloatArray, counts: FloatArray, factors: FloatArray
) -> FloatArray:
    """Return the log Bayes `factors` of the terms, with the better of two twin covariates judged without the other.

    Each twin is idle given the other, so neither may have a strong term though one of them matters.
    """
    sources, widths = np.array([term.source for term in layout.terms]), np.diff(layout.edges())
    best = {source: factors[sources == source].max() for source in np.unique(sources).tolist()}
    kept, judged = np.ones(len(sources), bool), np.zeros(len(sources), bool)
    for first, second, _ in twins_of(data):
        if all(source in best and best[source] <= STRONG_EVIDENCE for source in (first, second)):
            worse, better = sorted((first, second), key=best.__getitem__)
            kept &= sources != worse
            judged |= sources == better
    if not judged.any():
        return factors
    refit = ridge_logit.fit_ridge_logit(matrix[:, np.repeat(kept, widths)], counts, offsets_of(widths[kept]))
    factors = factors.copy()
    factors[kept & judged] = refit.log_bayes_factors[judged[kept]]
    return factors


def fit_logit(data: Coded, layout: LagLayout, mask: BoolArray) -> ClassifierFit:
    """Fit the built-in logit, in which each term has a normal prior whose width the evidence chooses."""
    n_states = data.n_states[0]
    matrix, counts = design.matrix_and_counts(layout, data, mask)
    with progress("Fitting the logit", ridge_logit.ROUNDS + 2) as advance:
        fit = ridge_logit.fit_ridge_logit(matrix, counts, layout.edges(), advance)
        loglik, separated = fit.maximum()
    factors = _without_stand_ins(layout, matrix, counts, fit.log_bayes_factors)
    factors = _with_twins_judged_together(data, layout, matrix, counts, factors)
    scorer = LinearScorer(fit.coefficients, "softmax")
    model = LagModel(
        "logit",
        layout,
        scorer,
        classes=np.arange(n_states),
        floor=np.zeros(n_states),
        log_bayes_factors=factors,
    )
    notes = []
    if separated:
        notes.append(
            "Some pasts or covariate values all but rule a state out (separation). The prior keeps the coefficients "
            "finite; the log-likelihood is the limit without it."
        )
    return ClassifierFit(model, loglik, (n_states - 1) * design.column_rank(matrix), notes)


def _log_probabilities(model: LagModel, values: FloatArray, states: Any) -> FloatArray:
    return np.log(model.probabilities(values)[np.arange(len(states)), states])


def fit_classifier(
    data: Coded, layout: LagLayout, mask: BoolArray, template: Any, name: str, seed: int
) -> ClassifierFit:
    """Fit a copy of the scikit-learn classifier `template`, which summaries call by `name`."""
    n_states, rows = data.n_states[0], np.flatnonzero(mask)
    design.check_matrix(layout, len(rows), n_states)
    values, weights = term_values(layout.terms, data, rows), data.weights_of(rows)
    matrix = layout.matrix(n_states, values)
    classes, y = np.unique(data.y[rows].astype(np.int64), return_inverse=True)
    scorer: LinearScorer | TreeScorer | SklearnScorer
    if len(classes) == 1 or not layout.terms:  # scikit-learn refuses both
        scorer, classifier = LinearScorer.constant(np.bincount(y, weights), layout.width), None
    else:
        fitted = fit_sklearn(template, matrix, y, weights if data.is_weighted else None, seed)
        copy = plain_copy(fitted, thinned(matrix, _SAMPLE_ROWS))
        scorer = fitted if copy is None else copy
        classifier = fitted.classifier
    # A classifier may rule a state out, so each state is given the weight of half a row.
    model = LagModel(name, layout, scorer, classes, floor=np.full(n_states, 0.5 / (weights.sum() + n_states)))
    loglik = float(weights @ _log_probabilities(model, values, data.y[rows]))

    n_free = len(classes) - 1
    if not isinstance(scorer, TreeScorer):
        n_params, basis = float(n_free * design.column_rank(matrix)), "a logit on the same columns"
    elif scorer.link == "identity":  # a forest averages trees whose leaves each hold a whole distribution
        n_params, basis = n_free * len(scorer.values) / len(scorer.roots), "its leaves"
    else:
        n_params, basis = float(len(scorer.values)), "its leaves"
    notes = []
    if not isinstance(scorer, LinearScorer):
        notes.append(
            f"This classifier has no true number of parameters, so the count is that of {basis}. Judge it on "
            "held-out rows, not by AIC or BIC."
        )
    return ClassifierFit(model, loglik, n_params, notes, classifier)


def importance(model: LagModel, data: Coded, rows: IntArray) -> FloatArray:
    """Return, for each term, the rise in log loss when it is shuffled among a sample of the fitted `rows`."""
    # The sample is in random order, so that giving each row its neighbour's value is a shuffle.
    rows = np.random.default_rng(0).permutation(rows[spread_rows(len(rows), _SAMPLE_ROWS)])
    values, weights = term_values(model.layout.terms, data, rows), data.weights_of(rows)
    intact, rises = _log_probabilities(model, values, data.y[rows]), np.empty(len(values))
    for term, own in enumerate(values):
        original = own.copy()
        own[:] = np.roll(original, 1)
        rises[term] = np.average(intact - _log_probabilities(model, values, data.y[rows]), weights=weights)
        own[:] = original
    return rises


def missing_notes(data: Coded, layout: LagLayout, rows: IntArray) -> list[str]:
    """Tell the user how many of the fitted `rows` lack the value of a covariate."""
    steps_before, lacking = data.steps_before(rows), np.zeros(len(rows), dtype=bool)
    for source, shift in layout.covariate_terms:
        lacking |= np.isnan(data.values[source].take(rows - shift, mode="clip")) & (steps_before >= shift)
    if not lacking.any():
        return []
    return [f"A covariate value is missing for {counted(int(lacking.sum()), 'row')}. Its mean stands in."]
