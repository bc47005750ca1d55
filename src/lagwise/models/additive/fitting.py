"""Fit the additive chain: build its terms on the rows, hand them to the sparse logit, and keep what survives.

A term is a named group of columns with one normal prior. `fit_terms` finds the coefficients and tunes each prior's
width, and drops the terms whose width goes to 0. The `Reader` turns rows of data into the inputs that terms read.

A term's `columns` have a `width`. Each column has a coefficient for every next state, unless the term `is_tied` and
has just one. A `TermFit` has the `coefficients` of the terms that survived, the effective number of parameters of
each (`determined`), and the fitted (rows, states) `probabilities`. `screening_score` is a quick z-score for whether
a fit's residuals call for a term.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.additive.design import build_columns, check_width
from lagwise.models.additive.evidence import judge_sources
from lagwise.models.additive.fitted import AdditiveModel
from lagwise.models.additive.terms.shapes import Term
from lagwise.models.additive.terms.whole_model import all_terms, intercept_term
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.numerics.term_logit.fitting import INTERCEPT, ObservedStates, TermFit, fit_terms, screening_score
from lagwise.numerics.term_logit.layout import TermColumns

_EXAMPLE_ROWS = 400  # every point of every curve predicts them all, and every saved model holds them
# After each state, so that a rare state's row of the transition matrix is an average too.
_FEWEST_EXAMPLES = 30

_MANY_STATES = 20  # beyond which a table of one lag has over 400 coefficients, and tables are screened first
_PROMISING = 1.5  # the z-score that a table then needs: lenient, as the evidence still has to keep it
_COEFFICIENTS_PER_ROW = 2  # in the tables that are fitted, best first; more could hardly be told from 0


def _examples(
    reader: Reader, data: Coded, rows: IntArray, probabilities: FloatArray
) -> tuple[Inputs, FloatArray]:
    """Return the inputs of a sample of the rows, and the weight that each stands for.

    The rows after each state are sorted by their fitted `probabilities`, and taken at even steps of their summed
    weight. Averages over such a sample are much nearer to those of all rows than a random one's would be.
    """
    last, weights = data.pasts(rows, [1])[:, 0], data.weights_of(rows)
    # By the likeliest next state, and within that by its probability, which is at most 1.
    order = np.argsort(probabilities.argmax(axis=1) + probabilities.max(axis=1), kind="stable")
    chosen, chosen_weights = [], []
    for state in np.unique(last):
        own = order[last[order] == state]
        count = max(_FEWEST_EXAMPLES, _EXAMPLE_ROWS * len(own) // len(rows))
        if len(own) <= count:
            chosen.append(own)
            chosen_weights.append(weights[own])
            continue
        cumulative = weights[own].cumsum()
        midpoints = (np.arange(count) + 0.5) * cumulative[-1] / count
        places, times_taken = np.unique(np.searchsorted(cumulative, midpoints), return_counts=True)
        chosen.append(own[places])
        chosen_weights.append(times_taken * cumulative[-1] / count)
    return reader.read(data, rows[np.concatenate(chosen)]), np.concatenate(chosen_weights)


def model_of(
    reader: Reader, data: Coded, rows: IntArray, terms: list[Term], fit: TermFit, kept: Mapping[str, IntArray]
) -> AdditiveModel:
    """Make a model, with no evidence yet, from a `fit` of some `terms`.

    The fit had only the most used columns of each term, whose numbers are `kept`. The others get coefficients of 0.
    """
    examples, weights = _examples(reader, data, rows, fit.probabilities)
    parameters, coefficients = dict.fromkeys((term.source for term in terms), 0.0), {}
    survivors = [term for term in terms if term.name in fit.coefficients]
    for term in survivors:
        coefficients[term.name] = np.zeros(term.columns(examples).coefficient_shape(reader.n_states))
        coefficients[term.name][:, kept[term.name]] = fit.coefficients[term.name]
        parameters[term.source] += fit.determined[term.name]
    return AdditiveModel(reader, survivors, coefficients, parameters, {}, examples, weights)


def _tolerance(n_rows: float) -> float:
    """Return the log-likelihood that a fit may leave ungained: 0.0001 a row, but no more than 0.5 in all.

    More could pass for evidence of an idle term. Only beyond 500 million rows, by weight, does rounding need more.
    """
    return min(1e-4 * n_rows, max(0.5, 1e-9 * n_rows))


def _fit_screened(columns: dict[str, TermColumns], observed: ObservedStates, start: TermFit) -> TermFit:
    """Fit a model of many states, at a cost that follows the data.

    The work grows with the cube of the columns that have a coefficient for every next state. So such tables, but
    for those in `start`, are left out at first. Only those that the residuals then call for are added.
    """
    tolerance = _tolerance(observed.weights.sum())
    tables = [name for name, one in columns.items() if not one.is_tied and one.width > _MANY_STATES]
    tables = [name for name in tables if name not in start.coefficients]
    narrow = {name: one for name, one in columns.items() if name not in tables}
    check_width(narrow, observed.n_states)
    fit = fit_terms(narrow, observed, start, tolerance=tolerance)
    scores = {name: screening_score(columns[name], observed, fit.probabilities) for name in tables}
    chosen = {name: columns[name] for name in fit.coefficients}
    room = _COEFFICIENTS_PER_ROW * len(observed.y)
    for name in sorted(tables, key=lambda name: -scores[name]):
        if scores[name] > _PROMISING and room > 0:
            chosen[name], room = columns[name], room - columns[name].width * observed.n_states
    if len(chosen) == len(fit.coefficients):
        return fit
    check_width(chosen, observed.n_states)
    return fit_terms(chosen, observed, fit, tolerance=tolerance)


def fit_additive(reader: Reader, data: Coded, rows: IntArray) -> tuple[AdditiveModel, float, list[int]]:
    """Fit every term to `rows`. Return the model, its log-likelihood, and the lags that matter."""
    if reader.n_states == 1:
        examples = _examples(reader, data, rows, np.ones((len(rows), 1)))
        certain = AdditiveModel(reader, [intercept_term()], {INTERCEPT: np.zeros((1, 1))}, {}, {}, *examples)
        return certain, 0.0, []
    weights = data.weights_of(rows)
    terms = all_terms(reader, holes=(data.pasts(rows, [1]) == HOLE).any())
    columns, kept = build_columns(terms, lambda part: reader.read(data, rows[part]), weights)
    observed = ObservedStates(data.y[rows].astype(np.int64), weights, reader.n_states)
    tolerance = _tolerance(weights.sum())
    # Where the last state rules out most others, starting from its fit spares the wide model its costliest steps.
    first_order = {name: columns[name] for name in (INTERCEPT, "lag 1") if name in columns}
    start = fit_terms(first_order, observed, rounds=0, tolerance=tolerance)  # with its priors untuned
    if reader.n_states > _MANY_STATES:
        fit = _fit_screened(columns, observed, start)
    else:
        check_width(columns, reader.n_states)
        fit = fit_terms(columns, observed, start, tolerance=tolerance)
    evidence, lags = judge_sources(reader, terms, fit, data)
    return replace(model_of(reader, data, rows, terms, fit, kept), evidence=evidence), fit.loglik, lags
