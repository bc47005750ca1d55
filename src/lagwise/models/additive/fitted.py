"""A fitted additive chain: how it is estimated, predicts, is saved and is read back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.models.additive.columns import build_columns
from lagwise.models.additive.evidence import findings_of
from lagwise.models.additive.terms import Term, all_terms
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.models.shared.inputs.saving import inputs_fields, read_inputs, read_reader
from lagwise.numerics.term_logit.design import TermDesign
from lagwise.numerics.term_logit.fitting import INTERCEPT, ObservedStates, TermFit, fit_terms

_EXAMPLE_ROWS = 400
_FEWEST_EXAMPLES = 30  # after each state
_ROWS_PER_CHUNK = 1 << 14


@dataclass(frozen=True, eq=False)
class Additive:
    reader: Reader
    terms: list[Term]
    coefficients: dict[str, FloatArray]  # by term; those shrunk away are absent
    parameters: dict[str, float]  # by source: the effective number
    evidence: dict[str, float]  # by source: the log Bayes factor, given the others
    examples: Inputs  # fitted rows, over which results are averaged
    example_weights: FloatArray

    def laws(self, inputs: Inputs) -> FloatArray:
        n_rows, n_states = len(inputs.times), self.reader.n_states
        if n_states == 1:
            return np.ones((n_rows, 1))
        laws = np.empty((n_rows, n_states))
        for start in range(0, n_rows, _ROWS_PER_CHUNK):
            part = inputs if n_rows <= _ROWS_PER_CHUNK else inputs.rows(slice(start, start + _ROWS_PER_CHUNK))
            design = TermDesign({term.name: term.columns(part) for term in self.terms}, n_states)
            laws[start : start + _ROWS_PER_CHUNK] = design.probabilities(self.coefficients)
        return laws


def _examples(reader: Reader, data: Coded, rows: IntArray, laws: FloatArray) -> tuple[Inputs, FloatArray]:
    """A sample of the rows, with enough after every state, and the weight that each stands for.

    It is spread evenly over the fitted probabilities, so that its averages are nearly those of all rows.
    """
    last, weights = data.pasts(rows, [1])[:, 0], data.weights_of(rows)
    order, chosen, totals = np.argsort(laws.argmax(axis=1) + laws.max(axis=1), kind="stable"), [], []
    for state in np.unique(last):
        own = order[last[order] == state]
        count, reached = max(_FEWEST_EXAMPLES, _EXAMPLE_ROWS * len(own) // len(rows)), weights[own].cumsum()
        if len(own) > count:
            places, times = np.unique(
                np.searchsorted(reached, (np.arange(count) + 0.5) * reached[-1] / count), return_counts=True
            )
            own = own[places]
            totals.append(times * reached[-1] / count)
        else:
            totals.append(weights[own])
        chosen.append(own)
    return reader.read(data, rows[np.concatenate(chosen)]), np.concatenate(totals)


def additive_of(
    reader: Reader, data: Coded, rows: IntArray, terms: list[Term], fit: TermFit, kept: dict[str, IntArray]
) -> Additive:
    """`kept` gives the columns of each term that `fit` used."""
    examples, weights = _examples(reader, data, rows, fit.probabilities)
    parameters, coefficients = dict.fromkeys((term.source for term in terms), 0.0), {}
    terms = [term for term in terms if term.name in fit.coefficients]
    for term in terms:
        coefficients[term.name] = np.zeros(term.columns(examples).coefficient_shape(reader.n_states))
        coefficients[term.name][:, kept[term.name]] = fit.coefficients[term.name]
        parameters[term.source] += fit.determined[term.name]
    return Additive(reader, terms, coefficients, parameters, {}, examples, weights)


def fit_additive(reader: Reader, data: Coded, rows: IntArray) -> tuple[Additive, float, list[int]]:
    """The model, its log-likelihood, and the lags with strong evidence."""
    weights, terms = data.weights_of(rows), all_terms(reader, holes=(data.pasts(rows, [1]) == HOLE).any())
    if reader.n_states == 1:
        return (
            Additive(
                reader,
                terms[:1],
                {INTERCEPT: np.zeros((1, 1))},
                {},
                {},
                *_examples(reader, data, rows, np.ones((len(rows), 1))),
            ),
            0.0,
            [],
        )
    columns, kept = build_columns(terms, lambda part: reader.read(data, rows[part]), weights)
    fitted = ObservedStates(data.y[rows].astype(np.int64), weights, reader.n_states)
    # Whatever is left to gain could pass for evidence of an idle term, so it stays small on any number of rows.
    tolerance = min(1e-4 * weights.sum(), max(0.5, 1e-9 * weights.sum()))
    plain = {name: columns[name] for name in (INTERCEPT, "lag 1") if name in columns}
    # Where the last state rules out most others, its fit spares the wide model its costliest steps.
    fit = fit_terms(columns, fitted, fit_terms(plain, fitted, None, 0, tolerance), tolerance=tolerance)
    evidence, lags = findings_of(reader, terms, fit, data)
    return replace(additive_of(reader, data, rows, terms, fit, kept), evidence=evidence), fit.loglik, lags


def additive_fields(model: Additive) -> dict[str, Any]:
    return {
        "reader": to_record(model.reader),
        "terms": [{"name": name, "coefficients": values} for name, values in model.coefficients.items()],
        "sources": [
            {"name": name, "parameters": count, "evidence": model.evidence.get(name, 0.0)}
            for name, count in model.parameters.items()
        ],
        "examples": inputs_fields(model.examples) | {"weights": model.example_weights},
    }


def read_additive(fields: Fields, schema: Schema) -> Additive:
    reader = read_reader(fields.child("reader"), schema)
    examples = read_inputs(fields.child("examples"), reader)
    terms, coefficients = {term.name: term for term in all_terms(reader)}, {}
    for one in fields.children("terms"):
        name = one.text("name", list(terms))
        shape = terms[name].columns(examples.rows(slice(1))).coefficient_shape(reader.n_states)
        coefficients[name] = one.array("coefficients", np.float64, shape, -1e6, 1e6)
    fields.require(INTERCEPT in coefficients, "has no intercept")
    known = [term.source for term in terms.values()]
    sources = {one.text("name", known): one for one in fields.children("sources")}
    return Additive(
        reader,
        [term for name, term in terms.items() if name in coefficients],
        coefficients,
        {name: one.number("parameters") for name, one in sources.items()},
        {name: one.number("evidence") for name, one in sources.items() if name},
        examples,
        fields.child("examples").array("weights", np.float64, examples.times.shape, 1e-300, 1e200),
    )
