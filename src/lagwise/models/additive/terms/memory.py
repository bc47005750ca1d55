"""The additive chain's terms for past states: the last state, older lags and their interactions, and spells.

A term is a named group of logit columns with one prior. It reads `Inputs`: for some rows, the state at each lag, and
the running summary of each row's whole past. Each next state has a score in the logit, and the shapes say how an
input acts on those:

- `by_level(levels, n, values)` adds coefficient[next state, level, j] * value j. By default the one value is 1.
- `on_returning(past_state)` adds one coefficient to the score of that past state.
- `on_staying(values)` adds coefficient[j] * value j to the score of the last state.

`widened` starts a term's prior wider, and `cosine_basis` gives the waves from which a smooth curve on [0, 1] is
made. A term's `lags` and `reads_last` record which past states it reads, so that its evidence counts for those lags.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.models.additive.sources import LAST_STATE, LONGER_MEMORY, SPELL_LENGTH
from lagwise.models.additive.terms.shapes import (
    MOST_CROSSED_STATES,
    MOST_RICHLY_CROSSED_STATES,
    Levels,
    Term,
    by_level,
    cosine_basis,
    last_state,
    on_returning,
    on_staying,
    widened,
)
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs, Reader

MOST_CELLS = 4096
"""In the joint table of several lags: that of two lags of 64 states, which is the most states that are taken."""

# The last state's effects are usually the largest, so their priors start this many times as wide as others.
STAYING_WIDTH = 10  # or a sticky chain would spread its large effect of staying put over the terms of memory
_TABLE_WIDTH = 3
_TWO_STATE_TABLE_WIDTH = 6  # two states have no separate effect of staying put, so their table must hold it

_LONG_SPELL = 200  # steps, beyond which the curve in a spell's length is flat
_SPELL_WAVES = 5  # enough for that curve to turn a few times
# For a geometric length L of the usual few to tens of steps, the mean of ln L is roughly this times ln(mean of L).
_MEAN_LOG_SHARE = 0.7


def _past_state_terms(name: str, source: str, past_state: Levels, n_states: int, **tags: Any) -> list[Term]:
    """Return the (past state, next state) table of effects, and one effect on the next state being the same.

    With two states the table is no more than that one effect, so it comes alone. `tags` are fields of `Term`.
    """
    table = Term(name, source, by_level(past_state, n_states), **tags)
    if n_states <= 2:
        return [table]
    return [table, Term(f"{name}, same state", source, on_returning(past_state), **tags)]


def _state_unless_standing_in(lag: int, inputs: Inputs) -> IntArray:
    """Read the state at a lag, or HOLE where that at lag 1 or 2 is missing.

    There an older state would stand in for the missing one, and so seem to matter. Only those two lags are guarded,
    as they are mostly the strongest, and each guard costs all older lags more rows.
    """
    states = inputs.state_at(lag)
    for nearer in (1, 2):
        if nearer < lag and nearer in inputs.reader.lags:
            states = np.where(inputs.state_at(nearer) == HOLE, HOLE, states)
    return states


def lag_terms(lag: int, n_states: int, *, past_holes: bool = False) -> list[Term]:
    """Return the terms of the state at one lag. With `past_holes`, it acts even where a nearer state is missing."""
    if lag > 1:
        state = partial(Inputs.state_at, lag=lag) if past_holes else partial(_state_unless_standing_in, lag)
        return _past_state_terms(f"lag {lag}", LONGER_MEMORY, state, n_states, lags=(lag,))
    terms = _past_state_terms("lag 1", LAST_STATE, last_state, n_states, reads_last=True)
    widths = [_TABLE_WIDTH, STAYING_WIDTH] if n_states > 2 else [_TWO_STATE_TABLE_WIDTH]
    return [widened(term, width) for term, width in zip(terms, widths, strict=True)]


def cell_of(lags: Sequence[int], inputs: Inputs) -> IntArray:
    """Read the states at several lags as one number in base (states), whose last digit is the first of the `lags`.

    It is HOLE where any of them is missing.
    """
    cells, known = np.zeros(len(inputs.times), np.int64), np.ones(len(inputs.times), bool)
    for states in map(inputs.state_at, reversed(lags)):
        cells = cells * inputs.reader.n_states + states
        known = known & (states != HOLE)
    return np.where(known, cells, HOLE)


def joint_terms(lags: Sequence[int], n_states: int) -> Iterator[Term]:
    """Yield the interaction of several lags, an effect for each combination of their states, unless it is too large."""
    n_cells = n_states ** len(lags)
    if len(lags) > 1 and n_cells <= MOST_CELLS:
        table, older = by_level(partial(cell_of, lags), n_cells), tuple(lag for lag in lags if lag > 1)
        yield Term(
            f"lags {', '.join(map(str, lags))}", LONGER_MEMORY, table, lags=older, reads_last=1 in lags
        )


def earlier_spell_terms(n_states: int) -> list[Term]:
    """Return the terms of the state that the sequence was in before its current spell, however long ago that began."""
    earlier_state = partial(Inputs.summary_state, place=running.EARLIER_SPELL)
    return _past_state_terms("earlier spell", LONGER_MEMORY, earlier_state, n_states)


def spell_terms(reader: Reader) -> Iterator[Term]:
    """Yield a line and a curve in the log of the current spell's length, on staying put and after each last state.

    The line is roughly centred, so that it does not also act as a constant effect of staying put. A first-order
    chain that stays in a share `reader.stay_share` of its rows has spells of mean length 1 / (1 - that share).
    """
    log_mean_length = -math.log1p(-reader.stay_share)
    centre = _MEAN_LOG_SHARE * log_mean_length

    def line(inputs: Inputs) -> FloatArray:
        return inputs.log_spell[:, None] - centre

    def curve(inputs: Inputs) -> FloatArray:
        # The lowest wave is left out, as it is nearly the line.
        return cosine_basis(inputs.log_spell / math.log(_LONG_SPELL), n_waves=_SPELL_WAVES, lowest=2)

    n_states, term = reader.n_states, partial(Term, source=SPELL_LENGTH, reads_last=True)
    yield term("spell, on staying", columns=on_staying(line))
    yield term("spell curve, on staying", columns=on_staying(curve))
    if n_states <= MOST_CROSSED_STATES:
        yield term("spell, by last state", columns=by_level(last_state, n_states, line))
    if n_states <= MOST_RICHLY_CROSSED_STATES:
        yield term("spell curve, by last state", columns=by_level(last_state, n_states, curve))
