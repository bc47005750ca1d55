"""Settle what counts as the end of a journey, and where the journeys start."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.data.tables.columns import find_name, is_collection
from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.paths.walk import Origin, Pasts
from lagwise.models.base.protocol import fitted_model
from lagwise.models.base.rules.learning import named_codes
from lagwise.workflow.checking.model_on_data import require_model

MOST_PASTS = 400_000
"""With more distinct pasts than this, journeys are simulated."""

_IMPOSSIBLE = 1e-200  # some families keep a probability of 0 just above it, so that its logarithm is finite


class Journeys(NamedTuple):
    origin: Origin
    history: Contents | None
    series: int  # the one that ends
    ends: IntArray  # its end states

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.origin.model.schema.series[self.series].labels

    def last_states(self, pasts: Pasts) -> IntArray:
        """Negative where a past has none."""
        return pasts.windows[:, self.series, -1].astype(np.int64)


def _stays(model: SequenceModel, older: IntArray, states: IntArray) -> Any:
    """Whether each state is certain to repeat once it has followed a run of the `older` one."""
    schema, length = model._schema, max(model._memory(), 1) + 1
    codes = np.repeat(older, length).reshape(-1, length).astype(np.int32)
    codes[:, -2:] = states[:, None]
    unknown = np.full((len(schema.covariates), codes.size), np.nan)
    offsets = np.arange(len(states) + 1) * length
    data = Coded(codes.reshape(1, -1), schema.n_states, offsets, None, unknown, schema.covariates)
    rows = offsets[1:] - 1
    # The exits are looked at one by one: 1 minus the probability of staying would round a rare one to 0.
    n_possible = [
        (probabilities > _IMPOSSIBLE).sum(axis=1) for _, probabilities in model._batches(data, rows)
    ]
    return (np.concatenate(n_possible) == 1) & (model._log_probabilities(data, rows) > np.log(0.5))


def _own_ends(model: SequenceModel, series: int) -> list[int]:
    """Those of the rules, or those that given parameters never leave."""
    states = np.arange(model._schema.n_states[series])
    if model.n_obs_ or len(model._schema.series) > 1:
        return list(model._rules.of(series, len(states)).absorbing)
    candidates = states[_stays(model, states, states)].tolist()
    # After another end, a state never occurs, so what the parameters say there does not count.
    others = np.setdiff1d(states, candidates)
    return [
        end for end in candidates if not len(others) or _stays(model, others, np.full(len(others), end)).all()
    ]


def _ending_series(model: SequenceModel, series: str | None) -> int:
    names = [alphabet.name for alphabet in model._schema.series]
    if series is not None:
        return names.index(find_name(series, names, "series"))
    ending = [index for index, rules in enumerate(model._rules.series) if rules.absorbing]
    if len(names) > 1 and len(ending) != 1:
        raise LagwiseError(f"The model has the series {listing(names)}. Name the one that ends with series=.")
    return ending[0] if ending else 0


def codes_in(model: SequenceModel, series: int, keyword: str, labels: Any) -> list[int]:
    schema = replace(model._schema, series=model._schema.series[series : series + 1])
    return named_codes(keyword, list(labels) if is_collection(labels) else [labels], schema)[0]


def _held(model: SequenceModel, future: Any, has_history: bool) -> Any:
    if future is not None and (not isinstance(future, Mapping) or any(map(is_collection, future.values()))):
        raise LagwiseError(
            f"A journey has no fixed length, so future must be a dict of values to hold; got {brief(future)}."
        )
    given, used = {str(name).strip().casefold() for name in future or ()}, model._covariates_used()
    lacking = [
        one.name
        for one in model._schema.covariates
        if one.name in used and one.name.strip().casefold() not in given
        if not (has_history and one.role == "static")
    ]
    if lacking:
        raise LagwiseError(
            f"The model needs {listing(lacking)} at every step. Give each a value to hold, with "
            "future={name: value} (--hold NAME=VALUE)."
        )
    return future


def journeys_of(
    model: Any,
    history: Any,
    covariates: Any,
    future: Any,
    absorbing: Any,
    series: str | None,
    target: Any = (),
) -> Journeys:
    """The ends are the model's absorbing states, with those in `absorbing` and `target`."""
    model = require_model(model)
    model._check_fitted()
    index = _ending_series(model, series)
    named = codes_in(model, index, "absorbing", () if absorbing is None else absorbing)
    ends = np.unique([*_own_ends(model, index), *named, *codes_in(model, index, "target", target)])
    if not len(ends):
        raise LagwiseError(
            "The model has no absorbing state, so its sequences never end. Name the states that end them with "
            "absorbing=, or add one to the data with ends=."
        )
    contents = None if history is None else model._contents_of(history, covariates)
    origin = Origin.of(fitted_model(model), contents, _held(model, future, contents is not None), 2)
    marks = [np.ones(count + 1, dtype=bool) for count in model._schema.n_states]
    marks[index] = np.isin(np.append(np.arange(len(marks[index]) - 1), HOLE), ends)
    return Journeys(replace(origin, ends=tuple(marks)), contents, index, ends)
