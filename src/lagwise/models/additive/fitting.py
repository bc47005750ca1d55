"""Fit the additive chain: build its terms on the rows, hand them to the sparse logit, and keep what survives."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.additive.design import build_columns
from lagwise.models.additive.evidence import findings_of
from lagwise.models.additive.fitted import AdditiveModel
from lagwise.models.additive.shapes import Term
from lagwise.models.additive.terms import all_terms, intercept_term
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.numerics.term_logit.fitting import INTERCEPT, ObservedStates, TermFit, fit_terms

_EXAMPLE_ROWS = 400  # every point of every curve predicts them all, and every saved model holds them
_FEWEST_EXAMPLES = (
    30  # after each state, so that a rare state's row of the transition matrix is an average too
)


def _examples(
    reader: Reader, data: Coded, rows: IntArray, probabilities: FloatArray
) -> tuple[Inputs, FloatArray]:
    """Return the inputs of a sample of the rows, and the weight that each stands for.

    The rows after each state are sorted by their fitted `probabilities`, and taken at even steps of their summed
    weight. Averages over such a sample are much nearer to those of all rows than a random one's would be.
    """
    last, weights = data.pasts(rows, [1])[:, 0], data.weights_of(rows)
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
    """Make a model, with no evidence yet, from a `fit` of some `terms`. `kept` gives the columns that each had."""
    examples, weights = _examples(reader, data, rows, fit.probabilities)
    parameters, coefficients = dict.fromkeys((term.source for term in terms), 0.0), {}
    survivors = [term for term in terms if term.name in fit.coefficients]
    for term in survivors:
        coefficients[term.name] = np.zeros(term.columns(examples).coefficient_shape(reader.n_states))
        coefficients[term.name][:, kept[term.name]] = fit.coefficients[term.name]
        parameters[term.source] += fit.determined[term.name]
    return AdditiveModel(reader, survivors, coefficients, parameters, {}, examples, weights)


def fit_additive(reader: Reader, data: Coded, rows: IntArray) -> tuple[AdditiveModel, float, list[int]]:
    """Fit every term to `rows`. Return the model, its log-likelihood, and the lags that matter."""
    if reader.n_states == 1:
        examples = _examples(reader, data, rows, np.ones((len(rows), 1)))
        return (
            AdditiveModel(reader, [intercept_term()], {INTERCEPT: np.zeros((1, 1))}, {}, {}, *examples),
            0.0,
            [],
        )
    weights, terms = data.weights_of(rows), all_terms(reader, holes=(data.pasts(rows, [1]) == HOLE).any())
    columns, kept = build_columns(terms, lambda part: reader.read(data, rows[part]), weights, reader.n_states)
    observed = ObservedStates(data.y[rows].astype(np.int64), weights, reader.n_states)
    # Whatever is left to gain could pass for evidence of an idle term, so it stays small on any number of rows.
    tolerance = min(1e-4 * weights.sum(), max(0.5, 1e-9 * weights.sum()))
    # Where the last state rules out most others, starting from its fit spares the wide model its costliest steps.
    first_order = {name: columns[name] for name in (INTERCEPT, "lag 1") if name in columns}
    start = fit_terms(first_order, observed, rounds=0, tolerance=tolerance)
    fit = fit_terms(columns, observed, start, tolerance=tolerance)
    evidence, lags = findings_of(reader, terms, fit, data)
    return replace(model_of(reader, data, rows, terms, fit, kept), evidence=evidence), fit.loglik, lags
