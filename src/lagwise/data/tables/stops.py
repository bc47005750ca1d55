"""Sequences that stop after certain states, with no state that marks the end."""

from collections.abc import Sequence

import numpy as np

from lagwise.arrays import HOLE
from lagwise.data.tables.contents import Contents
from lagwise.errors import brief

_FEWEST_STOPS = 20
_OFTEN, _TIMES_THE_REST = 0.4, 5


def stop_notes(contents: Contents, absorbing: Sequence[object] = ()) -> list[str]:
    """A model sees only the steps that follow, so it overstates whatever follows such a state.

    `absorbing` are the labels of the states that are known to be ends.
    """
    series, offsets = contents.series[0], contents.timeline.offsets
    lengths = np.diff(offsets)
    if len(contents.series) > 1 or len(np.unique(lengths[lengths > 0])) < 2:
        return []
    lasts, n_states = series.codes[offsets[1:][lengths > 0] - 1], len(series.labels)
    stops, visits = (np.bincount(one[one != HOLE], minlength=n_states) for one in (lasts, series.codes))
    is_open = np.array([label not in absorbing for label in series.labels])
    often = is_open & (stops >= _FEWEST_STOPS) & (stops >= _OFTEN * visits) & (stops < visits)
    rest = is_open & ~often
    if not often.any():
        return []
    state = int(np.argmax(stops * often))
    share = stops[state] / visits[state]
    if share * visits[rest].sum() <= _TIMES_THE_REST * stops[rest].sum():
        return []
    return [
        f"Sequences often stop after {brief(series.labels[state])} ({share:.0%} of its rows). Probabilities are "
        "those given that another step follows. To count a stop as a state, read with ends='end' (--ends end)."
    ]
