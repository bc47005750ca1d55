"""The fitted state of a full chain: estimated, given or read from a file."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label, match_labels
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_LAG
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_lags
from lagwise.models.base.fields import Fields
from lagwise.models.shared.chains.counts import KINDS, CountTree, Windows, count_windows, grow, pasts_of
from lagwise.models.shared.chains.orders import MAX_ORDER, OrderScores, score_orders
from lagwise.models.shared.chains.smoothing import SmoothedTree, tune


class Chain(NamedTuple):
    lags: list[int]
    windows: Windows
    smoothed: SmoothedTree

    @property
    def tree(self) -> CountTree:
        return self.smoothed.tree

    def locate(self, data: Coded, rows: IntArray) -> IntArray:
        return self.smoothed.locate(pasts_of(data, rows, self.lags))


def fit_chain(data: Coded, lags: list[int], initial: str) -> tuple[Chain, OrderScores]:
    """The chain, and the scores of the chains on its nearest 0, 1, 2 ... lags."""
    windows = count_windows(data, data.fitting_rows(max(lags, default=0), initial).mask, lags)
    tree = grow(windows, data.n_states[0])
    pairs, left_out = tune(tree)
    return Chain(lags, windows, SmoothedTree(tree, pairs)), score_orders(tree, left_out)


def chain_fields(chain: Chain) -> dict[str, Any]:
    lags = np.array(chain.lags, dtype=np.int64)
    return {"lags": lags, **chain.windows._asdict(), "smoothing": chain.smoothed.pairs}


def read_chain(fields: Fields, n_states: int) -> Chain:
    lags = fields.array("lags", np.int64, (None,), 1, MAX_LAG)
    fields.require(
        len(lags) <= MAX_ORDER and (np.diff(lags) > 0).all(), "has too many lags, or unsorted ones"
    )
    weights = fields.array("weights", np.float64, (None,), 5e-324, 1e200)
    fields.require(len(weights), "has no counts")
    windows = Windows(
        fields.array("pasts", np.int32, (len(weights), len(lags)), HOLE, n_states),
        fields.array("states", np.int32, (len(weights),), 0, n_states - 1),
        weights,
    )
    pairs = fields.array("smoothing", np.float64, (len(lags) + 1, len(KINDS), 2), 0)
    fields.require((pairs[..., 1] <= 1).all(), "has a discount above 1")
    return Chain(lags.tolist(), windows, SmoothedTree(grow(windows, n_states), pairs))


def read_scores(fields: Fields) -> OrderScores:
    loglik = fields.array("loglik", np.float64, (None,), -1e250, 1e250)
    fields.require(len(loglik), "has no order")
    return OrderScores(
        loglik,
        fields.array("n_params", np.float64, loglik.shape, 0, 1e300),
        fields.array("left_out", np.float64, loglik.shape, -1e250, 1e250),
        fields.array("df", np.float64, loglik.shape, 0),
        fields.number("n_obs", 1e-50),
    )


def given_laws(name: str, values: Any) -> FloatArray:
    """An array of probabilities that sum to 1 along its last axis."""
    try:
        laws = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise LagwiseError(f"{name} must be a table of probabilities; got {brief(values)}.") from None
    if not laws.ndim or not laws.size or not ((laws >= 0) & (laws <= 1)).all():
        raise LagwiseError(f"{name} must hold probabilities from 0 to 1; got {brief(values)}.")
    sums = laws.sum(axis=-1, keepdims=True)
    if np.abs(sums - 1).max() > 1e-6:
        worst = sums.flat[np.abs(sums - 1).argmax()]
        raise LagwiseError(f"Each row of {name} must sum to 1, but one sums to {worst:.7g}. Rescale it.")
    return laws / sums


def given_codes(name: str, steps: list[Any], labels: tuple[Label, ...]) -> IntArray:
    steps = [step.item() if isinstance(step, np.generic) else step for step in steps]
    plain = [step if isinstance(step, str | int | float) else math.nan for step in steps]
    codes = np.array(match_labels(plain, labels), dtype=np.int64)
    if (codes == HOLE).any():
        raise LagwiseError(
            f"{name} has the state {brief(steps[int(codes.argmin())])}, but the states are {listing(labels)}. "
            "Use those, or declare others with states=."
        )
    return codes


def _as_tuples(contexts: list[Any]) -> list[tuple[Any, ...]]:
    return [tuple(context) if isinstance(context, tuple | list) else (context,) for context in contexts]


def labels_in(contexts: list[Any]) -> list[Any]:
    """The sorted states that pasts mention."""
    steps = {step for context in _as_tuples(contexts) for step in context if isinstance(step, Hashable)}
    return sorted(steps, key=lambda step: (0, step) if isinstance(step, Real) else (1, str(step)))


def given_pasts(contexts: list[Any], labels: tuple[Label, ...]) -> IntArray:
    """(pasts, lags), newest first, from distinct tuples of labels that are oldest first."""
    tuples = _as_tuples(contexts)
    if len({len(context) for context in tuples}) != 1:
        raise LagwiseError(f"Every past must have the same number of states; got {listing(tuples)}.")
    codes = given_codes("A past", [step for past in tuples for step in past], labels)
    pasts = codes.reshape(len(tuples), len(tuples[0]))[:, ::-1]
    if len(set(map(tuple, pasts.tolist()))) < len(pasts):
        raise LagwiseError("A past is given twice. Give each past one law.")
    return pasts


def declare_states(states: Any, count: int) -> Schema:
    schema = Schema.declare(list(range(count)) if states is None else states)
    if schema.n_states != (count,):
        raise LagwiseError(f"The laws have {count:,} columns, so states must list {count:,} labels.")
    return schema


def chain_of_laws(pasts: IntArray, laws: FloatArray, lags: list[int]) -> Chain:
    """Each past counts as one row, so a shorter past gets the mean law of the pasts that extend it."""
    lines, states = np.nonzero(laws)
    windows = Windows(pasts[lines].astype(np.int32), states.astype(np.int32), laws[lines, states])
    unsmoothed = np.zeros((len(lags) + 1, len(KINDS), 2))
    return Chain(lags, windows, SmoothedTree(grow(windows, laws.shape[1]), unsmoothed))


def _labelled(transitions: Any, states: Any) -> tuple[list[Any] | None, Any, Any]:
    """The pasts, if `transitions` names them; its laws; and the states."""
    if isinstance(transitions, pd.DataFrame):
        states = transitions.columns.tolist() if states is None else states
        if isinstance(transitions.index, pd.RangeIndex):
            return None, transitions, states
        contexts, laws = transitions.index.tolist(), transitions.to_dict("records")
    elif isinstance(transitions, Mapping):
        contexts, laws = list(transitions), list(transitions.values())
    else:
        return None, transitions, states
    named = all(isinstance(law, Mapping) for law in laws)
    if states is None:
        states = labels_in(contexts + [state for law in laws for state in law] if named else contexts) or None
    if named and states is not None:
        labels = Schema.declare(states).series[0].labels
        given_codes("A law", [state for law in laws for state in law], labels)
        laws = [[law.get(label, 0) for label in labels] for law in laws]
    return contexts, laws, states


def given_chain(transitions: Any, states: Any, lags: Any) -> tuple[Schema, Chain]:
    contexts, transitions, states = _labelled(transitions, states)
    laws = given_laws("transitions", transitions)
    n_states = laws.shape[-1]
    laws, schema = laws.reshape(-1, n_states), declare_states(states, n_states)
    if contexts is None:
        order = round(math.log(len(laws), n_states)) if n_states > 1 else 0
        pasts = np.arange(len(laws))[:, None] // n_states ** np.arange(order) % n_states
        complete = n_states**order == len(laws)
    else:
        complete = len(contexts) == len(laws)
        pasts = given_pasts(contexts, schema.series[0].labels)
    if not complete:
        raise LagwiseError(
            f"transitions has {len(laws):,} rows for {n_states:,} states. Give one row per past: the number "
            "of states to the power of the order."
        )
    lags = check_lags("lags", pasts.shape[1] if lags is None else lags, MAX_ORDER)
    if len(lags) != pasts.shape[1]:
        raise LagwiseError(f"The pasts have {pasts.shape[1]} steps, so lags must list as many; got {lags}.")
    return schema, chain_of_laws(pasts, laws, lags)
