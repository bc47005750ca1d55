"""The fitted state of a classifier on lags: how it predicts, is saved, is read back and is given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import shift_of
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_DEPTH
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.documents import Live
from lagwise.models.base.fields import Fields
from lagwise.models.lag_classifier.design import MAX_COLUMNS, STATE, Layout, Term
from lagwise.models.lag_classifier.scorers import Linear, Lookup, Scorer, read_scorer, scorer_fields
from lagwise.models.lag_classifier.sklearn_classifiers import Borrowed
from lagwise.models.shared.chains.fitted import declare_states

_MOST_LOOKUP_CELLS = 2_000_000
_CELLS_PER_CHUNK = 1 << 20


class LagModel(NamedTuple):
    name: str  # of the classifier
    layout: Layout
    scorer: Scorer | Borrowed
    classes: IntArray  # the states that the scorer knows
    floor: FloatArray  # the least probability of each state
    importance: FloatArray | None = None  # of each term
    log_bayes_factors: FloatArray | None = None  # of each term, for the built-in logit

    def _class_laws(self, values: FloatArray) -> FloatArray:
        n_states = len(self.floor)
        if isinstance(self.scorer, Lookup):
            return self.scorer.laws_after(values, n_states)
        size = _CELLS_PER_CHUNK // (int(self.layout.edges()[-1]) + 1)
        parts = np.split(values, range(size, values.shape[1], size), axis=1)
        return np.concatenate([self.scorer.laws(self.layout.matrix(n_states, part)) for part in parts])

    def laws(self, values: FloatArray) -> FloatArray:
        """(rows, states), from what `term_values` gives."""
        laws = np.tile(self.floor, (values.shape[1], 1))
        laws[:, self.classes] += (1 - self.floor.sum()) * self._class_laws(values)
        return laws

    def saved_scorer(self) -> Any:
        """A classifier of any kind is a table, if it reads only a few states."""
        if not isinstance(self.scorer, Borrowed):
            return scorer_fields(self.scorer)
        n_states, n_pasts = len(self.floor), _possible_pasts(self.layout, len(self.floor))
        if n_pasts is None or n_pasts * len(self.classes) > _MOST_LOOKUP_CELLS:
            classifier, calibration = self.scorer
            return Live(
                (classifier, None if calibration is None else scorer_fields(calibration)),
                f"{self.name} cannot be saved as plain arrays, and lagwise writes no pickle. Linear classifiers, "
                "decision trees, forests and gradient boosting can be saved, and so can any classifier with no "
                "covariates and a small max_lag. Use one of those, or pickle the model yourself.",
            )
        digits = np.indices((n_states + 1,) * len(self.layout.terms)).reshape(-1, n_pasts)
        table = self._class_laws(np.where(digits == n_states, np.nan, digits))
        return scorer_fields(Lookup(table / table.sum(axis=1, keepdims=True)))


def _possible_pasts(layout: Layout, n_states: int) -> int | None:
    return None if layout.shifts(of_states=False) else (n_states + 1) ** len(layout.terms)


def model_fields(model: LagModel) -> dict[str, Any]:
    return {
        "name": model.name,
        "terms": np.array(model.layout.terms, dtype=np.int64).reshape(-1, 2),
        "shares": model.layout.shares,
        "scorer": model.saved_scorer(),
        "classes": model.classes,
        "floor": model.floor,
        "importance": model.importance,
        "log_bayes_factors": model.log_bayes_factors,
    }


def read_model(fields: Fields, schema: Schema) -> LagModel:
    n_states, codings = schema.n_states[0], schema.covariates
    terms = [Term(*pair) for pair in fields.array("terms", np.int64, (None, 2), STATE, MAX_DEPTH).tolist()]
    fields.require(
        all(term.source < len(codings) for term in terms), "reads a covariate that it does not have"
    )
    for source, shift in terms:
        nearest = 1 if source == STATE else shift_of(codings[source].role, 1)
        fields.require(shift >= nearest, "reads a value from the row that it predicts, or later")
    layout = Layout(terms, fields.probabilities("shares", (None,)), codings)
    fields.require(len(layout.shares) - n_states in (0, 1), "should have one share per state")
    width = int(layout.edges()[-1])
    fields.require(width <= MAX_COLUMNS, f"should have at most {MAX_COLUMNS:,} columns")
    classes = fields.array("classes", np.int64, (None,), 0, n_states - 1)
    fields.require(len(classes) and (np.diff(classes) > 0).all(), "has no classes, or unsorted ones")
    floor = fields.array("floor", np.float64, (n_states,), 0, 1)
    fields.require(floor.sum() < 1, "has least probabilities that sum to 1 or more")
    scorer: Scorer | Borrowed
    if live := fields.live("scorer"):
        scorer = Borrowed(live[0], live[1] and Linear(live[1]["coefficients"], live[1]["link"]))
    else:
        scorer = read_scorer(fields.child("scorer"), width, len(classes), _possible_pasts(layout, n_states))
    importance, factors = (
        fields.array(name, np.float64, (len(terms),)) if fields.has(name) else None
        for name in ("importance", "log_bayes_factors")
    )
    return LagModel(fields.text("name"), layout, scorer, classes, floor, importance, factors)


def _given_numbers(name: str, values: Any, *shape: int) -> FloatArray:
    """An array of any number of blocks of `shape`. One block may come alone."""
    try:
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    fits = numbers.shape in (shape, (*numbers.shape[:1], *shape), (0,))
    if not (fits and numbers.ndim and (np.abs(numbers) < 1e100).all()):
        expected = ", ".join(["lags", *map(str, shape)]) if shape else "states"
        raise LagwiseError(f"{name} must be finite numbers of the shape ({expected}); got {brief(values)}.")
    return numbers.reshape(-1, *shape)


def given_logit(
    intercepts: Any, lag_effects: Any, states: Any, covariates: Any, known: Any
) -> tuple[Schema, LagModel]:
    start = _given_numbers("intercepts", intercepts)
    n_states = len(start)
    effects = _given_numbers("lag_effects", lag_effects, n_states, n_states)
    lagged = {} if covariates is None else covariates
    ahead = {} if known is None else known
    if not (isinstance(lagged, Mapping) and isinstance(ahead, Mapping)) or set(lagged) & set(ahead):
        raise LagwiseError("covariates and known must be dicts from distinct names to (lags, states) slopes.")
    schema = Schema.declare(declare_states(states, n_states).series[0].labels, list(lagged), list(ahead))
    terms, blocks = [Term(STATE, lag + 1) for lag in range(len(effects))], [start[None], *effects]
    for source, (coding, slopes) in enumerate(
        zip(schema.covariates, [*lagged.values(), *ahead.values()], strict=True)
    ):
        blocks.append(_given_numbers(f"The slopes of {coding.name!r}", slopes, n_states))
        terms += [Term(source, shift_of(coding.role, lag + 1)) for lag in range(len(blocks[-1]))]
    layout = Layout(terms, np.full(n_states, 1 / n_states), schema.covariates)
    if layout.edges()[-1] > MAX_COLUMNS:
        raise LagwiseError(f"The model has over {MAX_COLUMNS:,} columns. Give fewer lags.")
    scorer = Linear(np.concatenate(blocks), "softmax")
    return schema, LagModel("logit", layout, scorer, np.arange(n_states), np.zeros(n_states))
