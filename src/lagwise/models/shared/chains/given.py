"""A chain from the pasts and probabilities that a user gives."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.labels import Label, match_labels
from lagwise.data.coding.schema import Schema
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_lags
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.shared.chains.counts import KINDS, grow
from lagwise.models.shared.chains.fitted import Chain, declare_states
from lagwise.models.shared.chains.orders import MAX_ORDER
from lagwise.models.shared.chains.smoothing import SmoothedTree
from lagwise.numerics.windows import Windows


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
        raise LagwiseError("A past is given twice. Give each past one distribution.")
    return pasts


def chain_of_probabilities(pasts: IntArray, probabilities: FloatArray, lags: list[int]) -> Chain:
    """Each past counts as one row, so a shorter past gets the mean row of the pasts that extend it."""
    rows, states = np.nonzero(probabilities)
    windows = Windows(pasts[rows].astype(np.int32), states.astype(np.int32), probabilities[rows, states])
    unsmoothed = np.zeros((len(lags) + 1, len(KINDS), 2))
    return Chain(lags, windows, SmoothedTree(grow(windows, probabilities.shape[1]), unsmoothed))


def _labelled(transitions: Any, states: Any) -> tuple[list[Any] | None, Any, Any]:
    """The pasts, if `transitions` names them; its probabilities; and the states."""
    if isinstance(transitions, pd.DataFrame):
        states = transitions.columns.tolist() if states is None else states
        named = not isinstance(transitions.index, pd.RangeIndex)
        return transitions.index.tolist() if named else None, transitions, states
    if not isinstance(transitions, Mapping):
        return None, transitions, states
    contexts, probabilities = list(transitions), list(transitions.values())
    if states is None:
        following = [state for row in probabilities if isinstance(row, Mapping) for state in row]
        states = labels_in(contexts + following) or None
    return contexts, probabilities, states


def given_chain(transitions: Any, states: Any, lags: Any) -> tuple[Schema, Chain]:
    contexts, transitions, states = _labelled(transitions, states)
    labels = None if states is None else Schema.declare(states).series[0].labels
    # The rows of a table without an index follow its columns.
    if (
        isinstance(transitions, pd.DataFrame)
        and contexts is None
        and len(transitions) == transitions.shape[1]
    ):
        contexts = (
            None
            if isinstance(transitions.columns, pd.RangeIndex) or len(transitions) < 2
            else list(transitions)
        )
    probabilities = given_probabilities("transitions", transitions, labels)
    n_states = probabilities.shape[-1]
    probabilities, schema = probabilities.reshape(-1, n_states), declare_states(states, n_states)
    if contexts is None:
        order = round(math.log(len(probabilities), n_states)) if n_states > 1 else 0
        pasts = np.arange(len(probabilities))[:, None] // n_states ** np.arange(order) % n_states
        complete = n_states**order == len(probabilities)
    else:
        complete = len(contexts) == len(probabilities)
        pasts = given_pasts(contexts, schema.series[0].labels)
    if not complete:
        raise LagwiseError(
            f"transitions has {len(probabilities):,} rows for {n_states:,} states. Give one row per past: the number "
            "of states to the power of the order."
        )
    lags = check_lags("lags", pasts.shape[1] if lags is None else lags, MAX_ORDER)
    if len(lags) != pasts.shape[1]:
        raise LagwiseError(f"The pasts have {pasts.shape[1]} steps, so lags must list as many; got {lags}.")
    return schema, chain_of_probabilities(pasts, probabilities, lags)
