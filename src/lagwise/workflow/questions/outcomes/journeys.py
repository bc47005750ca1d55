"""Settle what counts as the end of a journey, and where the journeys start, for `outcomes` and `attribution`.

A *journey* is a sequence followed until it ends. An `Origin` joins the model, the sequences so far and the
covariates to come. The model's `rules` hold each series' absorbing states.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.data.tables.columns import find_name, is_collection
from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError, listing
from lagwise.models.base.paths.walk import Origin, PathPasts
from lagwise.models.base.protocol import FittedModel, fitted_model
from lagwise.models.base.rules.learning import named_codes

MOST_PASTS = 400_000
"""With more distinct pasts than this, journeys are simulated: their sparse system would take too much memory."""

_IMPOSSIBLE = 1e-200  # some families keep a probability of 0 just above it, so that its logarithm is finite


class Journeys(NamedTuple):
    """Sequences that go on from `origin` until one series reaches one of its `ends`."""

    origin: Origin
    history: Contents | None
    series: int
    ends: IntArray

    @property
    def labels(self) -> tuple[Label, ...]:
        """The states of the series that ends."""
        return self.origin.model.schema.series[self.series].labels

    def last_states(self, pasts: PathPasts) -> IntArray:
        """Return the last state of that series in each past, or a negative code where there is none."""
        return pasts.windows[:, self.series, -1].astype(np.int64)


def _must_stay(model: FittedModel, older: IntArray, states: IntArray) -> BoolArray:
    """Say whether each of `states` is certain to repeat, once it has followed a run of the `older` one."""
    schema, length = model.schema, max(model.memory, 1) + 1
    # Make one short sequence for each state, "older ... older state state", and predict its last row.
    codes = np.repeat(older, length).reshape(-1, length).astype(np.int32)
    codes[:, -2:] = states[:, None]
    unknown = np.full((len(schema.covariates), codes.size), np.nan)
    offsets = np.arange(len(states) + 1) * length
    data = Coded(codes.reshape(1, -1), schema.n_states, offsets, None, unknown, schema.covariates)
    # The exits are looked at one by one: 1 minus the probability of staying would round a rare one to 0.
    stays = [
        ((probabilities > _IMPOSSIBLE).sum(axis=1) == 1) & (probabilities.argmax(axis=1) == data.y[rows])
        for rows, probabilities in model.batches(data, offsets[1:] - 1)
    ]
    return np.concatenate(stays)


def _own_ends(model: FittedModel, series: int) -> list[int]:
    """Return the absorbing states of a fit, or the states that given parameters never leave."""
    states = np.arange(model.schema.n_states[series])
    was_fitted = model.result.n_obs > 0
    if was_fitted or len(model.schema.series) > 1:
        return list(model.rules.of(series, len(states)).absorbing)
    candidates = states[_must_stay(model, states, states)].tolist()
    # After another end, a state never occurs, so what the parameters say there does not count.
    others = np.setdiff1d(states, candidates)
    if not len(others):
        return candidates
    return [end for end in candidates if _must_stay(model, others, np.full(len(others), end)).all()]


def _ending_series(model: FittedModel, series: str | None) -> int:
    """Return the index of the series that the user named, or else of the only one that can end."""
    names = [alphabet.name for alphabet in model.schema.series]
    if series is not None:
        return names.index(find_name(series, names, "series"))
    ending = [index for index, rules in enumerate(model.rules.series) if rules.absorbing]
    if len(names) > 1 and len(ending) != 1:
        raise LagwiseError(f"The model has the series {listing(names)}. Name the one that ends with series=.")
    return ending[0] if ending else 0


def codes_in(model: FittedModel, series: int, keyword: str, labels: Any) -> list[int]:
    """Return the codes of one label or several in a series. An unknown label is an error that names `keyword`."""
    schema = replace(model.schema, series=model.schema.series[series : series + 1])
    return named_codes(keyword, list(labels) if is_collection(labels) else [labels], schema)[0]


def journeys_of(
    estimator: Any,
    history: Any,
    covariates: Any,
    future: Any,
    absorbing: Any,
    series: str | None,
    target: Any = (),
    *,
    in_steps: bool = True,
) -> Journeys:
    """Check the user's arguments. The ends are the model's absorbing states, with `absorbing` and `target`.

    The journeys follow the table that the model prints. Smoothing, which helps to predict, would let them take
    moves that never occurred, and so credit a state from which no one ever reached the target.

    Journeys `in_steps` need covariates for every coming row. In continuous time the last ones hold.
    """
    model = fitted_model(estimator).without_smoothing()
    index = _ending_series(model, series)
    named = codes_in(model, index, "absorbing", () if absorbing is None else absorbing)
    ends = np.unique([*_own_ends(model, index), *named, *codes_in(model, index, "target", target)])
    if not len(ends):
        raise LagwiseError(
            "The model has no absorbing state, so its sequences never end. Name the states that end them with "
            "absorbing=, or add one to the data with ends=."
        )
    contents = None if history is None else model.read(history, covariates)
    origin = Origin.of(model, contents, future, steps=None if in_steps else 0)
    # A path stops once every series is at an end, so all codes of the other series count as ends, HOLE included.
    is_end = [np.ones(count + 1, dtype=bool) for count in model.schema.n_states]
    is_end[index] = np.isin(np.append(np.arange(model.schema.n_states[index]), HOLE), ends)
    return Journeys(replace(origin, ends=tuple(is_end)), contents, index, ends)
