"""Test the Markov assumption of a continuous-time chain: does anything but the present state bear on the rates?

`check` reports these. Each is a likelihood-ratio test between two fits to the checked data, one with the model's own
terms and one with some more. Every added term is known from the earlier rows, so if the chain is Markov its effect
is 0, and twice the gain in log-likelihood is chi-square. There are two tests:

- The previous visit's state. A term is 1 while the last two labels are a certain pair of different states.
- The time already spent. A term is 1 once the time since a state was first seen, in its present run of visits,
  exceeds the median for that state.

A term acts on each move out of the state last seen. Terms that rest on few intervals are left out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.continuous_time.fitting import ImpossibleRowError, estimate
from lagwise.models.continuous_time.intervals import INSIDE, Intervals, intervals_of, times_of
from lagwise.models.continuous_time.process import NO_EFFECT, Structure

_FEWEST_INTERVALS = 20  # with a term and without it; fewer would add a degree of freedom and next to no power
_MOST_EFFECTS = 24  # in one test, which bounds its time; the terms that rest on most intervals come first
_NO_ROW = -1


class _AddedTerm(NamedTuple):
    state: int  # it acts on the moves out of this state
    applies: BoolArray  # (intervals,): where it is 1


def _latest_before(data: Coded, flags: BoolArray) -> IntArray:
    """Return, for every row, the latest earlier row of its sequence that is flagged, or `_NO_ROW`."""
    rows = np.arange(data.n_rows)
    latest = np.append(_NO_ROW, np.maximum.accumulate(np.where(flags, rows, _NO_ROW))[:-1])
    return np.where(latest >= rows - data.steps_before(rows), latest, _NO_ROW)


def _previous_state_terms(lasts: IntArray, previous: IntArray) -> list[_AddedTerm]:
    """Make a term for each pair of different labels. The arrays hold each interval's last label and the one before."""
    pairs = np.unique(np.column_stack([lasts, previous])[(previous != HOLE) & (previous != lasts)], axis=0)
    return [_AddedTerm(last, (lasts == last) & (previous == before)) for last, before in pairs.tolist()]


def _time_spent_terms(
    intervals: Intervals, lasts: IntArray, spent_by_row: FloatArray
) -> tuple[Intervals, IntArray, list[_AddedTerm]]:
    """Split each interval where the time spent passes its state's median, and make a term for each state.

    `lasts` is each interval's last label, and `spent_by_row` the time from that label's first sighting to the row
    that the interval leads to. Returns the new intervals, their last labels, and the terms.
    """
    # Cuts may have divided the time before a row among several intervals, so some end before their row.
    elapsed = intervals.lengths.cumsum()
    last_part = np.searchsorted(intervals.rows, intervals.rows, side="right") - 1
    spent_by_end = spent_by_row - (elapsed[last_part] - elapsed)
    states, time_beyond = np.unique(lasts).tolist(), np.zeros(len(lasts))
    for state in states:
        time_beyond[lasts == state] = spent_by_end[lasts == state] - np.median(spent_by_row[lasts == state])
    time_beyond = np.clip(time_beyond, 0, intervals.lengths)
    is_split = (time_beyond > 0) & (time_beyond < intervals.lengths)

    n_parts = np.where(is_split, 2, 1)
    parents, early = np.repeat(np.arange(len(lasts)), n_parts), offsets_of(n_parts)[:-1][is_split]
    parts, is_late = intervals.taken(parents), time_beyond[parents] > 0
    parts.lengths[early] -= time_beyond[is_split]
    parts.records[early], parts.is_entry[early], is_late[early] = HOLE, False, False
    parts.lengths[early + 1], parts.origins[early + 1] = time_beyond[is_split], INSIDE
    return parts, lasts[parents], [_AddedTerm(state, is_late & (lasts[parents] == state)) for state in states]


def _with_terms(
    structure: Structure, intervals: Intervals, lasts: IntArray, terms: list[_AddedTerm]
) -> tuple[Structure, Intervals]:
    """Add to a model those of the `terms` that enough intervals can tell from the rest of their state's."""
    effects, values, n_added = [structure.effects], [intervals.terms], 0
    is_plain = np.ones(len(lasts), dtype=bool)  # where no term added so far applies
    for state, applies in sorted(terms, key=lambda term: -intervals.weights[term.applies].sum()):
        moves = np.flatnonzero(structure.sources == state)
        without = is_plain & (lasts == state) & ~applies
        is_thin = min(intervals.weights[applies].sum(), intervals.weights[without].sum()) < _FEWEST_INTERVALS
        if is_thin or not len(moves) or n_added + len(moves) > _MOST_EFFECTS:
            continue
        parameters = np.full((1, structure.n_moves), NO_EFFECT)
        parameters[0, moves] = structure.n_rate_parameters + n_added + np.arange(len(moves))
        effects.append(parameters)
        values.append(applies[None].astype(np.float64))
        is_plain &= ~applies
        n_added += len(moves)
    return replace(structure, effects=np.vstack(effects)), intervals._replace(terms=np.vstack(values))


def markov_tests(structure: Structure, data: Coded) -> pd.DataFrame:
    """Return both tests as the columns `source`, `statistic`, `df`, `p_value` and `rows`.

    A test has `df` 0 and no p-value if there is too little to test, or if the data have a move that is not allowed.
    """
    intervals, labels = intervals_of(data, structure)[0], np.append(data.y, HOLE)  # so `_NO_ROW` gives HOLE
    last_labelled = _latest_before(data, data.y != HOLE)
    opens_run = (data.y != HOLE) & (data.y != labels[last_labelled])
    last_rows, times = last_labelled[intervals.rows], times_of(data)
    lasts, previous = labels[last_rows].astype(np.int64), labels[last_labelled[last_rows]].astype(np.int64)
    spent = times[intervals.rows] - times[_latest_before(data, opens_run)[intervals.rows]]
    candidates = {
        "previous state": (intervals, lasts, _previous_state_terms(lasts, previous)),
        "time spent": _time_spent_terms(intervals, lasts, spent),
    }
    n_rows = round(intervals.weights[intervals.records != HOLE].sum())
    tests, plain_loglik = [], None
    for source, candidate in candidates.items():
        richer, own_intervals = _with_terms(structure, *candidate)
        df, statistic = richer.n_parameters - structure.n_parameters, 0.0
        try:
            if df:
                if plain_loglik is None:
                    plain_loglik = estimate(data, structure, intervals, robust=False).loglik
                statistic = max(
                    2 * (estimate(data, richer, own_intervals, robust=False).loglik - plain_loglik), 0.0
                )
        except ImpossibleRowError:
            df = 0
        tests.append((source, statistic, df, chdtrc(df, statistic) if df else np.nan, n_rows))
    return pd.DataFrame(tests, columns=["source", "statistic", "df", "p_value", "rows"])
