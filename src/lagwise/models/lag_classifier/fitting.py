"""Fit a classifier to lagged states and covariates, and measure what each of them contributes."""

import math
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.display.words import counted
from lagwise.errors import LagwiseError
from lagwise.models.base.twins import twins_of
from lagwise.models.lag_classifier import design, sklearn_classifiers
from lagwise.models.lag_classifier.design import MAX_COLUMNS, REMEDY, STATE, Layout, term_values
from lagwise.models.lag_classifier.fitted import LagModel
from lagwise.models.lag_classifier.scorers import Linear, Trees
from lagwise.models.shared.chains.counts import extent
from lagwise.numerics import ridge_logit

STRONG_EVIDENCE = 3.0  # a log Bayes factor
_MOST_REFITS = 3
_MOST_DEFAULT_LAGS = 10
_DEFAULT_COLUMNS = 70
_DEFAULT_CELLS = 20_000_000
_ROWS_PER_DEFAULT_LAG = 20
_SAMPLE_ROWS = 2_000


class Frame(NamedTuple):
    """The columns and rows of one fit."""

    layout: Layout
    mask: BoolArray


class Fitted(NamedTuple):
    model: LagModel
    loglik: float
    n_params: float
    notes: list[str]
    classifier: Any = None


def default_reach(data: Coded, kept: BoolArray) -> int:
    """As far back as a few dozen columns allow, and less where the series is very short or very long."""
    lagged = [
        coding for coding, keep in zip(data.codings, kept, strict=True) if keep and coding.role != "static"
    ]
    per_lag = data.n_states[0] + sum(len(coding.levels or [0]) for coding in lagged)
    n_rows, longest = extent(data)
    columns = min(_DEFAULT_COLUMNS, _DEFAULT_CELLS // data.n_rows)
    affordable = min(max(columns // per_lag, 2 if data.n_states[0] <= columns else 1), _MOST_DEFAULT_LAGS)
    return max(1, min(affordable, int(n_rows) // _ROWS_PER_DEFAULT_LAG, longest))


def frame_of(data: Coded, n_lags: int, covariate_lags: int, kept: BoolArray, initial: str) -> Frame:
    n_states, terms = data.n_states[0], design.terms_of(n_lags, covariate_lags, data.codings, kept)
    mask, conditioned = data.fitting_rows(max((term.shift for term in terms), default=0), initial)
    if not conditioned:  # the base predicts first rows, which would make a hole look like a start
        later = mask.copy()
        later[data.offsets[:-1]] = False
        mask = later if len(data.offsets) > 2 and later.any() else mask
    weights = data.weights_of(np.flatnonzero(mask)) if data.is_weighted else None
    totals = np.bincount(data.y[mask], weights, minlength=n_states + (not conditioned))
    layout = Layout(terms, totals / totals.sum(), data.codings)
    if (width := layout.edges()[-1]) > MAX_COLUMNS:
        raise LagwiseError(f"The lags need {width:,} columns, over the limit of {MAX_COLUMNS:,}. {REMEDY}")
    return Frame(layout, mask)


def _without_stand_ins(
    layout: Layout, matrix: FloatArray, counts: FloatArray, factors: FloatArray
) -> FloatArray:
    """Older terms stand in for a strong lag where it is missing, so they are judged again on the other lines."""
    n_states, edges, n_lags = counts.shape[1], layout.edges(), len(layout.shifts(of_states=True))
    if len(layout.shares) == n_states:
        return factors
    missing, kept = matrix[:, edges[:n_lags] + n_states] > 0, np.ones(len(matrix), bool)
    refits = 0
    for lag in range(n_lags):
        # Where nothing older is known either, as at the start of a sequence, nothing can stand in.
        holes = kept & missing[:, lag] & ~missing[:, lag:].all(axis=1)
        if holes.any() and min(factors[lag], factors[lag + 1 :].max()) > STRONG_EVIDENCE:
            kept, refits = kept & ~holes, refits + 1
            if refits > _MOST_REFITS or not kept.any():
                break
            again = ridge_logit.fit_ridge_logit(matrix[kept], counts[kept], edges).log_bayes_factors
            factors = np.append(factors[: lag + 1], again[lag + 1 :])
    return factors


def _with_twins_judged_together(
    data: Coded, layout: Layout, matrix: FloatArray, counts: FloatArray, factors: FloatArray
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


def fit_logit(data: Coded, frame: Frame) -> Fitted:
    n_states, layout = data.n_states[0], frame.layout
    matrix, counts = design.counted_lines(layout, data, frame.mask)
    with progress("Fitting the logit", ridge_logit.ROUNDS + 2) as advance:
        fit = ridge_logit.fit_ridge_logit(matrix, counts, layout.edges(), advance)
        loglik, separated = fit.maximum()
    scorer = Linear(fit.coefficients, "softmax")
    factors = _without_stand_ins(layout, matrix, counts, fit.log_bayes_factors)
    factors = _with_twins_judged_together(data, layout, matrix, counts, factors)
    model = LagModel("logit", layout, scorer, np.arange(n_states), np.zeros(n_states), None, factors)
    note = (
        "Some pasts or covariate values all but rule a state out (separation). The prior keeps the coefficients "
        "finite; the log-likelihood is the limit without it."
    )
    return Fitted(model, loglik, (n_states - 1) * design.column_rank(matrix), [note] * separated)


def fit_classifier(data: Coded, frame: Frame, template: Any, name: str, seed: int) -> Fitted:
    n_states, layout, rows = data.n_states[0], frame.layout, np.flatnonzero(frame.mask)
    design.check_matrix(layout, len(rows), n_states)
    values, weights = term_values(layout.terms, data, rows), data.weights_of(rows)
    matrix = layout.matrix(n_states, values)
    classes, y = np.unique(data.y[rows].astype(np.int64), return_inverse=True)
    classifier = None
    scorer: Linear | Trees | sklearn_classifiers.Borrowed
    if len(classes) == 1 or not layout.terms:  # scikit-learn refuses both
        coefficients = np.zeros((matrix.shape[1] + 1, len(classes)))
        coefficients[0] = np.log(np.bincount(y, weights))
        scorer = Linear(coefficients, "softmax")
    else:
        live = sklearn_classifiers.fit_borrowed(
            template, matrix, y, weights if data.is_weighted else None, seed
        )
        classifier = live.classifier
        scorer = sklearn_classifiers.plain_copy(live, matrix[:: math.ceil(len(rows) / _SAMPLE_ROWS)]) or live
    # A classifier may rule a state out, so every law gets the weight of half a row per state, spread evenly.
    model = LagModel(name, layout, scorer, classes, np.full(n_states, 0.5 / (weights.sum() + n_states)))
    n_laws, notes = float(design.column_rank(matrix)), []
    if isinstance(scorer, Trees):
        averaged = scorer.link == "identity"
        n_laws = len(scorer.values) / (len(scorer.roots) if averaged else max(len(classes) - 1, 1))
    if not isinstance(scorer, Linear):
        basis = "its leaves" if isinstance(scorer, Trees) else "a logit on the same columns"
        notes.append(
            f"This classifier has no true number of parameters, so the count is that of {basis}. Judge it on "
            "held-out rows, not by AIC or BIC."
        )
    loglik = weights @ _log_probabilities(model, values, data.y[rows])
    return Fitted(model, float(loglik), n_laws * (len(classes) - 1), notes, classifier)


def _log_probabilities(model: LagModel, values: FloatArray, states: Any) -> FloatArray:
    return np.log(model.laws(values)[np.arange(len(states)), states])


def importance(model: LagModel, data: Coded, mask: BoolArray) -> FloatArray:
    """The rise in log loss, on a sample of the fitted rows, when one term is shuffled among them."""
    generator, rows = np.random.default_rng(0), np.flatnonzero(mask)
    rows = generator.choice(rows, min(len(rows), _SAMPLE_ROWS), replace=False)
    values, weights = term_values(model.layout.terms, data, rows), data.weights_of(rows)
    intact, rises = _log_probabilities(model, values, data.y[rows]), np.empty(len(values))
    for term, line in enumerate(values):
        kept = line.copy()
        line[:] = np.roll(kept, 1)
        rises[term] = np.average(intact - _log_probabilities(model, values, data.y[rows]), weights=weights)
        line[:] = kept
    return rises


def missing_note(data: Coded, frame: Frame) -> list[str]:
    rows = np.flatnonzero(frame.mask)
    before, lacking = data.steps_before(rows), np.zeros(len(rows), dtype=bool)
    for source, shift in frame.layout.terms:
        if source != STATE:
            lacking |= np.isnan(data.values[source].take(rows - shift, mode="clip")) & (before >= shift)
    count = counted(int(lacking.sum()), "row")
    return [f"A covariate value is missing for {count}. Its mean stands in."] * bool(lacking.any())
