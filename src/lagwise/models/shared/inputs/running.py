"""The running state of a sequence: its step, its current spell, and discounted counts of its own past."""

from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.jit import kernel

HALF_LIVES = (3, 12, 50, 400)
STEP, SPELL, LAST_SEEN, EARLIER_SPELL, AFTER_STATE, _COUNTS = range(6)
"""Places in the state. The two states are stored plus 1, so that 0 means none and a sequence starts at zeros."""

_DECAYS = 0.5 ** (1 / np.array(HALF_LIVES))


def width_of(n_states: int) -> int:
    return _COUNTS + len(HALF_LIVES) * (n_states + 2)


def counts_of(carried: FloatArray) -> FloatArray:
    """(rows, half-lives, states + 2): the count of each state, then of transitions, then of those that stayed."""
    return carried[:, _COUNTS:].reshape(len(carried), len(HALF_LIVES), -1)


@kernel
def _advance(
    y: Any, firsts: IntArray, stops: IntArray, chained: Any, decays: FloatArray, carried: FloatArray
) -> None:
    """Take each line of `carried` through y[first:stop]. A chained line starts from the line before it."""
    size = (carried.shape[1] - _COUNTS) // len(decays)
    for line in range(len(carried)):
        own = carried[line]
        for place in range(len(own) if chained[line] else 0):
            own[place] = carried[line - 1, place]
        for row in range(firsts[line], stops[line]):
            seen = y[row] + 1
            for scale in range(len(decays)):
                start = _COUNTS + scale * size
                for place in range(start, start + size):
                    own[place] = own[place] * decays[scale] if own[place] > 1e-30 else 0.0
                if seen:
                    own[start + seen - 1] += 1
                    own[start + size - 2] += own[AFTER_STATE]
                    own[start + size - 1] += own[AFTER_STATE] * (seen == own[LAST_SEEN])
            if seen and seen != own[LAST_SEEN]:
                own[EARLIER_SPELL], own[LAST_SEEN], own[SPELL] = own[LAST_SEEN], seen, 0
            own[SPELL] += seen > 0
            own[AFTER_STATE] = seen > 0
            own[STEP] += 1


def carried_at(data: Coded, rows: IntArray) -> FloatArray:
    """(rows, width): the state on arriving at each row."""
    order = np.argsort(rows, kind="stable")
    stops = rows[order].astype(np.int64)
    firsts, before = stops - data.steps_before(stops), np.append(-1, stops)[:-1]
    carried = np.zeros((len(rows), width_of(data.n_states[0])))
    _advance(
        np.array(data.y, np.int32), np.maximum(firsts, before), stops, before >= firsts, _DECAYS, carried
    )
    return carried if (order[1:] > order[:-1]).all() else carried[np.argsort(order)]


def carry_on(data: Coded, rows: IntArray, carried: FloatArray) -> FloatArray:
    lines, after = np.arange(len(rows)), np.array(carried, dtype=np.float64, order="C")
    _advance(data.y[rows].astype(np.int32), lines, lines + 1, np.zeros(len(rows), bool), _DECAYS, after)
    return after
