"""A fitted classifier on lags, other than boosting: how it predicts, is saved and is read back.

The model has two parts. Its *layout* lists the terms, each a state or a covariate at one distance back, and turns their
values into a matrix. Its *scorer* turns that matrix into probabilities of the *classes*: the states that occurred in
the fitted rows. A scorer is plain arrays where possible, and else scikit-learn's own object.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import shift_of
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_DEPTH
from lagwise.models.base.documents import Live
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.lag_classifier.design import MAX_COLUMNS, STATE, LaggedTerm, LagLayout
from lagwise.models.lag_classifier.scorers import (
    LinearScorer,
    LookupScorer,
    Scorer,
    read_scorer,
    scorer_record,
)
from lagwise.models.lag_classifier.sklearn_classifiers import SklearnScorer
from lagwise.saved import Array, NotSaved

_MOST_LOOKUP_CELLS = 2_000_000  # 16 MB in a saved model
_CELLS_PER_CHUNK = 1 << 20


class LagModel(NamedTuple):
    """A scorer on the columns of a layout. `model_record` saves those two itself."""

    name: str  # of the classifier
    layout: Annotated[LagLayout, NotSaved]
    scorer: Annotated[Scorer | SklearnScorer, NotSaved]
    classes: Annotated[IntArray, Array(np.int64, None, below="states", increasing=True)]
    floor: Annotated[FloatArray, Array(np.float64, "states", low=0, high=1)]  # each state's least probability
    importance: Annotated[FloatArray | None, Array(np.float64, "terms")] = None
    # Only the built-in logit has these.
    log_bayes_factors: Annotated[FloatArray | None, Array(np.float64, "terms")] = None

    def class_probabilities(self, values: FloatArray) -> FloatArray:
        """Return the scorer's own (rows, classes) probabilities, from the (terms, rows) result of `term_values`."""
        n_states = len(self.floor)
        if isinstance(self.scorer, LookupScorer):
            return self.scorer.probabilities_after(values, n_states)
        size = _CELLS_PER_CHUNK // (self.layout.width + 1)
        chunks = np.split(values, range(size, values.shape[1], size), axis=1)
        return np.concatenate(
            [self.scorer.probabilities(self.layout.matrix(n_states, one)) for one in chunks]
        )

    def probabilities(self, values: FloatArray) -> FloatArray:
        """Return (rows, states) probabilities: the floor, and what is left shared out by the scorer."""
        probabilities = np.tile(self.floor, (values.shape[1], 1))
        probabilities[:, self.classes] += (1 - self.floor.sum()) * self.class_probabilities(values)
        return probabilities


def _n_possible_pasts(layout: LagLayout, n_states: int) -> int | None:
    """Count the pasts of a lookup table, in which a state may be missing. None if covariates are read."""
    return None if layout.covariate_terms else (n_states + 1) ** len(layout.terms)


def _saved_scorer(model: LagModel) -> Any:
    """Return the scorer's arrays; or else its table, if that is small; or else the object, which only pickles take."""
    if not isinstance(model.scorer, SklearnScorer):
        return scorer_record(model.scorer)
    n_states = len(model.floor)
    n_pasts = _n_possible_pasts(model.layout, n_states)
    if n_pasts is not None and n_pasts * len(model.classes) <= _MOST_LOOKUP_CELLS:
        digits = np.indices((n_states + 1,) * len(model.layout.terms)).reshape(-1, n_pasts)
        table = model.class_probabilities(np.where(digits == n_states, np.nan, digits))
        return scorer_record(LookupScorer(table / table.sum(axis=1, keepdims=True)))
    classifier, calibration = model.scorer
    # A `Live` value is kept by a pickle. Saving it to a file raises the error that it carries.
    return Live(
        (classifier, None if calibration is None else scorer_record(calibration)),
        f"{model.name} cannot be saved as plain arrays, and lagwise writes no pickle. Linear classifiers, "
        "decision trees, forests and gradient boosting can be saved, and so can any classifier with no "
        "covariates and a small max_lag. Use one of those, or pickle the model yourself.",
    )


def model_record(model: LagModel) -> dict[str, Any]:
    """Return the saved form of a model."""
    terms = np.array(model.layout.terms, dtype=np.int64).reshape(-1, 2)
    return to_record(model) | {"terms": terms, "shares": model.layout.shares, "scorer": _saved_scorer(model)}


def _read_layout(fields: Fields, schema: Schema) -> LagLayout:
    codings = schema.covariates
    terms = [
        LaggedTerm(*pair) for pair in fields.array("terms", np.int64, (None, 2), STATE, MAX_DEPTH).tolist()
    ]
    for source, shift in terms:
        fields.require(source < len(codings), "reads a covariate that it does not have")
        nearest = 1 if source == STATE else shift_of(codings[source].role, 1)
        fields.require(shift >= nearest, "reads a value from the row that it predicts, or later")
    layout = LagLayout(terms, fields.probabilities("shares", (None,)), codings)
    fields.require(len(layout.shares) - schema.n_states[0] in (0, 1), "should have one share per state")
    fields.require(layout.width <= MAX_COLUMNS, f"should have at most {MAX_COLUMNS:,} columns")
    return layout


def read_model(fields: Fields, schema: Schema) -> LagModel:
    """Read what `model_record` wrote."""
    n_states, layout = schema.n_states[0], _read_layout(fields, schema)
    model = fields.read(LagModel, states=n_states, terms=len(layout.terms), layout=layout, scorer=None)
    fields.require(len(model.classes), "has no classes")
    fields.require(model.floor.sum() < 1, "has least probabilities that sum to 1 or more")
    if pickled := fields.live("scorer"):
        classifier, logit = pickled
        calibration = None if logit is None else LinearScorer(logit["coefficients"], logit["link"])
        return model._replace(scorer=SklearnScorer(classifier, calibration))
    n_pasts = _n_possible_pasts(layout, n_states)
    return model._replace(
        scorer=read_scorer(fields.child("scorer"), layout.width, len(model.classes), n_pasts)
    )
