"""The running summary of a sequence: its step, its current spell, and discounted counts of its own past.

A summary is one row of numbers, which is all zeros at the start of a sequence and is updated one state at a time. So
a forecast needs only the summary, and not the whole history. A count with half-life h is updated as

    count <- count * 0.5 ** (1 / h) + (1 if the thing counted happened, else 0)

For each half-life it counts every state, the transitions, and the transitions that stayed put. A hole adds to no
count and does not end a spell. `reading.Inputs` turns the summaries into the inputs of a model.
"""

from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.jit import kernel

# In steps. Each is at least four times the last, so that they span the recent past to a lasting level.
HALF_LIVES = (3, 12, 50, 400)

# The columns of a summary. States are stored plus 1, so that 0 means none.
STEP = 0  # how many rows came before
SPELL = 1  # how many times in a row the last state was seen, not counting holes
LAST_SEEN = 2  # the last state seen
EARLIER_SPELL = 3  # the state of the spell before the current one
AFTER_STATE = 4  # 1 if the row before had a state, so that this row makes a transition
_COUNTS = 5  # where the discounted counts begin

_DECAYS = 0.5 ** (1 / np.array(HALF_LIVES))


def width_of(n_states: int) -> int:
    """Return the length of a summary. Each half-life has a count per state, one of transitions and one of stays."""
    return _COUNTS + len(HALF_LIVES) * (n_states + 2)


def counts_of(summaries: FloatArray) -> FloatArray:
    """View summaries as (rows, half-lives, states + 2): the count of each state, of transitions, and of stays."""
    return summaries[:, _COUNTS:].reshape(len(summaries), len(HALF_LIVES), -1)


@kernel
def _advance(
    y: Any, firsts: IntArray, stops: IntArray, chained: Any, decays: FloatArray, summaries: FloatArray
) -> None:
    """Update each of the summaries, in place, with the states y[first:stop].

    `y` holds state codes, with -1 at a hole. `firsts`, `stops` and `chained` have one entry per summary. A `chained`
    summary first copies the one before it, so that the rows of one sequence need only one pass. `decays` holds
    0.5 ** (1 / h) for each half-life h.
    """
    size = (summaries.shape[1] - _COUNTS) // len(decays)  # the states, the transitions and the stays
    for index in range(len(summaries)):
        own = summaries[index]
        if chained[index]:
            for place in range(len(own)):
                own[place] = summaries[index - 1, place]
        for row in range(firsts[index], stops[index]):
            seen = y[row] + 1  # 0 at a hole
            for scale in range(len(decays)):
                start = _COUNTS + scale * size
                for place in range(start, start + size):
                    # Counts that fade to subnormal numbers would slow the processor.
                    own[place] = own[place] * decays[scale] if own[place] > 1e-30 else 0.0
                if seen:  # count the state, then the transition, then the stay
                    own[start + seen - 1] += 1
                    own[start + size - 2] += own[AFTER_STATE]
                    own[start + size - 1] += own[AFTER_STATE] * (seen == own[LAST_SEEN])
            if seen and seen != own[LAST_SEEN]:  # a new spell begins
                own[EARLIER_SPELL], own[LAST_SEEN], own[SPELL] = own[LAST_SEEN], seen, 0
            if seen:
                own[SPELL] += 1
            own[AFTER_STATE] = seen > 0
            own[STEP] += 1


def summaries_at(data: Coded, rows: IntArray) -> FloatArray:
    """Return the (rows, width) summaries of all that precedes each row in its sequence."""
    # In sorted order, a row that follows another of its sequence is chained to it, and reads only the rows between.
    order = np.argsort(rows, kind="stable")
    stops = rows[order].astype(np.int64)
    sequence_starts = stops - data.steps_before(stops)
    previous_stops = np.append(-1, stops)[:-1]
    chained = previous_stops >= sequence_starts
    firsts = np.maximum(sequence_starts, previous_stops)
    summaries = np.zeros((len(rows), width_of(data.n_states[0])))
    _advance(np.array(data.y, np.int32), firsts, stops, chained, _DECAYS, summaries)
    were_sorted = (order[1:] > order[:-1]).all()
    return summaries if were_sorted else summaries[np.argsort(order)]


def updated(data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
    """Return the summaries for the rows after `rows`, from those at `rows` and the states there."""
    after = np.array(summaries, dtype=np.float64, order="C")
    states = data.y[rows].astype(np.int32)
    firsts = np.arange(len(rows))  # summary i reads states[i] alone
    chained = np.zeros(len(rows), bool)
    _advance(states, firsts, firsts + 1, chained, _DECAYS, after)
    return after
