"""Build a full chain from the pasts and probabilities that a user gives to `from_parameters`.

No row is made up for a state. One that has no row is never left, as in a published matrix that omits the row of its
end state. `given_layouts` has already put the user's table into one layout.

A `Chain` is made from counts, so the given probabilities serve as the counts of its `Windows`, which are pairs of a
past and a next state. `Rules` record which states are absorbing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.labels import Label, match_labels
from lagwise.data.coding.schema import Schema
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError, brief, listing, warn
from lagwise.models.base.arguments import check_lags
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.base.rules.transitions import NO_RULES, Rules, SeriesRules
from lagwise.models.shared.chains.counts import KINDS, grow
from lagwise.models.shared.chains.fitted import Chain, declare_states
from lagwise.models.shared.chains.given_layouts import as_matrix, as_tuples
from lagwise.models.shared.chains.orders import MAX_ORDER
from lagwise.models.shared.chains.smoothing import SmoothedTree
from lagwise.numerics.windows import Windows


def given_codes(name: str, steps: list[Any], labels: tuple[Label, ...]) -> IntArray:
    """Return the codes of the states in `steps`. `name` is what an error calls them."""
    steps = [step.item() if isinstance(step, np.generic) else step for step in steps]
    # Anything that cannot be a label becomes NaN. That matches no state, and so gets the code `HOLE`, which is
    # negative.
    plain = [step if isinstance(step, str | int | float) else math.nan for step in steps]
    codes = np.array(match_labels(plain, labels), dtype=np.int64)
    if (codes == HOLE).any():
        raise LagwiseError(
            f"{name} has the state {brief(steps[int(codes.argmin())])}, but the states are {listing(labels)}. "
            "Use those, or declare others with states=."
        )
    return codes


def given_pasts(contexts: list[Any], labels: tuple[Label, ...]) -> IntArray:
    """Return the (pasts, lags) codes, newest first, of distinct tuples of labels that are oldest first."""
    tuples = as_tuples(contexts)
    if len({len(context) for context in tuples}) != 1:
        raise LagwiseError(f"Every past must have the same number of states; got {listing(tuples)}.")
    codes = given_codes("A past", [step for past in tuples for step in past], labels)
    pasts = codes.reshape(len(tuples), len(tuples[0]))[:, ::-1]
    if len(set(map(tuple, pasts.tolist()))) < len(pasts):
        raise LagwiseError("A past is given twice. Give each past one distribution.")
    return pasts


def chain_of_probabilities(pasts: IntArray, probabilities: FloatArray, lags: list[int]) -> Chain:
    """Return the unsmoothed chain. Each past weighs 1, so a shorter one gets the mean of those that extend it."""
    rows, states = np.nonzero(probabilities)
    windows = Windows(pasts[rows].astype(np.int32), states.astype(np.int32), probabilities[rows, states])
    # The strength and the discount of the smoothing are 0, at every depth and for every kind of past.
    unsmoothed = np.zeros((len(lags) + 1, len(KINDS), 2))
    return Chain(lags, windows, SmoothedTree(grow(windows, probabilities.shape[1]), unsmoothed))


class GivenChain(NamedTuple):
    """A chain with given probabilities, and what follows from the rows that were not given."""

    chain: Chain
    rules: Rules
    notes: list[str]


def complete_chain(
    pasts: IntArray, probabilities: FloatArray, lags: list[int], labels: tuple[Label, ...]
) -> GivenChain:
    """Return the chain with these rows, in which a state that is the newest step of no past is absorbing.

    At a higher order, a table lists only the pasts that occurred, so one that the chain can reach may be missing.
    It moves as the given pasts that end alike do on average, with a warning.
    """
    chain, n_states = chain_of_probabilities(pasts, probabilities, lags), len(labels)
    rowless = np.setdiff1d(np.arange(n_states), pasts[:, 0]) if lags else np.zeros(0, dtype=np.int64)
    named, rules, notes = joined([labels[state] for state in rowless], 6), NO_RULES, []
    if len(rowless):
        if lags[0] != 1:
            raise LagwiseError(f"No past has {named} at lag {lags[0]}. Give a row for every state.")
        rules = Rules((SeriesRules(n_states, tuple(rowless.tolist())),))
        notes.append(f"Taken as absorbing (never left), as no row was given: {named}.")
    if len(lags) > 1:
        if lags[-1] == len(lags):
            rows, states = np.nonzero(probabilities)
            # On lags 1 to k, each possible move leads to a past that needs a row, unless its new state is absorbing.
            needed = np.column_stack([states, pasts[rows, :-1]])[~np.isin(states, rowless)]
            n_missing = len(set(map(tuple, needed.tolist())) - set(map(tuple, pasts.tolist())))
        else:  # lags with gaps between them can hold any states
            n_missing = (n_states - len(rowless)) * n_states ** (len(lags) - 1) - len(pasts)
        if n_missing:
            notes.append(
                f"No row was given for {counted(min(n_missing, 10**300), 'past')} that the chain can reach. There it "
                "moves as the given pasts that end alike do on average. Give their rows to change that."
            )
            warn(notes[-1])
    return GivenChain(chain, rules, notes)


def given_chain(transitions: Any, states: Any, lags: Any) -> tuple[Schema, GivenChain]:
    """Check the arguments of `MarkovChain.from_parameters`, and return the states and the chain."""
    named_pasts, rows, states = as_matrix(transitions, states)
    labels = None if states is None else Schema.declare(states).series[0].labels
    probabilities = given_probabilities("transitions", rows, labels)
    n_states = probabilities.shape[-1]
    probabilities, schema = probabilities.reshape(-1, n_states), declare_states(states, n_states)
    labels = schema.series[0].labels
    if named_pasts is None:
        order = round(math.log(len(probabilities), n_states)) if n_states > 1 else 0
        # Row i is the past whose states are the digits of i in base `n_states`, with the newest as the last digit.
        pasts = np.arange(len(probabilities))[:, None] // n_states ** np.arange(order) % n_states
        n_expected = n_states**order
    else:
        pasts, n_expected = given_pasts(named_pasts, labels), len(named_pasts)
    if n_expected != len(probabilities):
        raise LagwiseError(
            f"transitions has {len(probabilities):,} rows for {n_states:,} states. Give one row per past: the number "
            "of states to the power of the order. To leave rows out, label them, or give a list of (from, to, value)."
        )
    lags = check_lags("lags", pasts.shape[1] if lags is None else lags, MAX_ORDER)
    if len(lags) != pasts.shape[1]:
        raise LagwiseError(f"The pasts have {pasts.shape[1]} steps, so lags must list as many; got {lags}.")
    return schema, complete_chain(pasts, probabilities, lags, labels)
