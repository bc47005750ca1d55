"""A fitted additive chain: how it predicts, is saved and is read back.

A `Reader` turns any rows into `Inputs`: their past states, running summaries, times and covariates. Each `Term` turns
those into sparse columns. The next states' scores are the columns times their coefficients, and the probabilities
are the softmax of the scores. Terms are functions, so a file holds only their names, and they are made again from
the saved reader.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.schema import Schema
from lagwise.models.additive.terms.shapes import Term
from lagwise.models.additive.terms.whole_model import all_terms
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.models.shared.inputs.saving import inputs_fields, read_inputs, read_reader
from lagwise.numerics.term_logit.design import TermDesign
from lagwise.numerics.term_logit.fitting import INTERCEPT

_ROWS_PER_CHUNK = 1 << 14  # whose columns are in memory at once
# In a file. It is far beyond any that is fitted, and small enough that scores stay finite.
_LARGEST_COEFFICIENT = 1e6


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """The terms that a fit kept, their coefficients, and what is needed to describe them."""

    reader: Reader
    terms: list[Term]
    coefficients: dict[str, FloatArray]  # by the name of a term
    parameters: dict[str, float]  # by source: the effective number; the source "" has the intercept's
    evidence: dict[str, float]  # by source: the log Bayes factor, given the others
    examples: Inputs  # a sample of the fitted rows, over which tables and curves are averaged
    example_weights: FloatArray  # the weight of the rows that each stands for

    def probabilities(self, inputs: Inputs) -> FloatArray:
        """Return the (rows, states) probabilities of the next state."""
        n_rows, n_states = len(inputs.times), self.reader.n_states
        if n_states == 1 or not n_rows:
            return np.ones((n_rows, n_states))
        if n_rows > _ROWS_PER_CHUNK:
            chunks = (slice(start, start + _ROWS_PER_CHUNK) for start in range(0, n_rows, _ROWS_PER_CHUNK))
            return np.concatenate([self.probabilities(inputs.rows(chunk)) for chunk in chunks])
        design = TermDesign({term.name: term.columns(inputs) for term in self.terms}, n_states)
        return np.ascontiguousarray(design.probabilities(self.coefficients))


def additive_record(model: AdditiveModel) -> dict[str, Any]:
    """Return the saved form of a model. Its fields are not declared, as their shapes follow from the terms."""
    return {
        "reader": to_record(model.reader),
        "terms": [{"name": name, "coefficients": values} for name, values in model.coefficients.items()],
        "sources": [
            {"name": name, "parameters": count, "evidence": model.evidence.get(name, 0.0)}
            for name, count in model.parameters.items()
        ],
        "examples": inputs_fields(model.examples) | {"weights": model.example_weights},
    }


def read_additive(fields: Fields, schema: Schema) -> AdditiveModel:
    """Read what `additive_record` wrote."""
    reader = read_reader(fields.child("reader"), schema)
    examples = read_inputs(fields.child("examples"), reader)
    terms, coefficients = {term.name: term for term in all_terms(reader)}, {}
    for saved in fields.children("terms"):
        name = saved.text("name", list(terms))
        # A term's columns on one example row tell how many coefficients it must have.
        shape = terms[name].columns(examples.rows(slice(1))).coefficient_shape(reader.n_states)
        coefficients[name] = saved.array(
            "coefficients", np.float64, shape, low=-_LARGEST_COEFFICIENT, high=_LARGEST_COEFFICIENT
        )
    fields.require(INTERCEPT in coefficients, "has no intercept")
    known_sources = [term.source for term in terms.values()]
    sources = {saved.text("name", known_sources): saved for saved in fields.children("sources")}
    return AdditiveModel(
        reader,
        [term for name, term in terms.items() if name in coefficients],
        coefficients,
        {name: saved.number("parameters") for name, saved in sources.items()},
        {name: saved.number("evidence") for name, saved in sources.items() if name},
        examples,
        fields.child("examples").array("weights", np.float64, examples.times.shape, low=1e-300, high=1e200),
    )
