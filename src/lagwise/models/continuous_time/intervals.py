"""Cut the data into the intervals of time that the likelihood is made of.

An interval runs from one row of a sequence to the next, or to a cut if one comes first, so its rates are constant.
Holes are passed over unless they bring new values of the covariates. A missing value of a covariate is the last one
seen in its sequence, and intervals before the first one seen are left out.

Intervals are grouped into **segments**. A segment starts at a row whose true state is known, or where a sequence
starts, and runs to the next such row. Given their starts, the segments are independent.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, joined_ranges
from lagwise.data.coding.coded import Coded
from lagwise.models.continuous_time.process import Structure

INSIDE, UNKNOWN = -1, -2
"""In place of the state at the start of an interval: its segment started earlier, or starts in an unknown state."""


class Intervals(NamedTuple):
    """Intervals in the order of the timeline. The last axis of each array runs over them."""

    rows: IntArray  # the row at the end, or the next row after a cut
    lengths: FloatArray
    terms: FloatArray  # (terms, intervals)
    weights: FloatArray
    origins: IntArray  # the true state at the start of a segment, or INSIDE or UNKNOWN
    opening_records: IntArray  # what the row at the start shows; see `Structure.records_of`
    records: IntArray  # what the row at the end shows; HOLE at a cut
    is_entry: BoolArray  # whether that row is the exact time of entry into its state

    def taken(self, chosen: IntArray | slice) -> "Intervals":
        return Intervals._make(np.ascontiguousarray(field[..., chosen]) for field in self)

    @property
    def segment_offsets(self) -> IntArray:
        """Where each segment starts, followed by the number of intervals."""
        return np.append(np.flatnonzero(self.origins != INSIDE), len(self.rows))


def times_of(data: Coded) -> FloatArray:
    """Return the recorded time of every row. Without times, rows are one unit apart."""
    if data.clock is None:
        return data.steps_before(np.arange(data.n_rows)).astype(np.float64)
    return data.clock.values


def has_invented_time(data: Coded) -> BoolArray:
    """Say which rows the keyword `previous` put before a sequence's first move, at a time that nobody recorded."""
    if data.clock is None or data.clock.starts is None:
        return np.zeros(data.n_rows, dtype=bool)
    return data.clock.values < data.clock.starts


def _latest(flags: BoolArray) -> IntArray:
    """For each place, give the latest place up to it that is flagged, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), -1))


def features_in_force(data: Coded, rows: IntArray) -> FloatArray:
    """Return the (features, rows) features of the time before each of the consecutive `rows`.

    The rows must start where a sequence does. A missing value is the last one seen, or NaN if there is none.
    """
    features = data.features_at(rows)
    is_first = data.steps_before(rows) == 0
    for values in features:
        if np.isnan(values[~is_first]).any():
            values[:] = values[_latest(~np.isnan(values) | is_first)]
    return features


def _telling_rows(data: Coded, records: IntArray, structure: Structure) -> IntArray:
    """Return the rows that show a state, and the holes between them that matter."""
    shows_state = records != HOLE
    if shows_state.all() or structure.is_log_of_changes:
        return np.arange(data.n_rows)
    changing = [place for place, coding in enumerate(data.codings) if coding.role != "static"]
    rows = np.flatnonzero(shows_state | ~np.isnan(data.values[changing]).all(axis=0))
    shown = np.append(np.flatnonzero(shows_state), data.n_rows)
    next_shown = shown[np.searchsorted(shown, rows)]
    return rows[next_shown < data.offsets[data.sequence_of(rows) + 1]]


def _split_at_cuts(
    whole: Intervals, starts: FloatArray, stops: FloatArray, structure: Structure
) -> Intervals:
    """Split each interval at the cuts inside it. `whole.terms` are the features alone."""
    if not len(structure.cuts):
        return whole._replace(terms=structure.terms(whole.terms, starts))
    first_periods = np.searchsorted(structure.cuts, starts, side="right")
    last_periods = np.maximum(np.searchsorted(structure.cuts, stops, side="left"), first_periods)
    parents = np.repeat(np.arange(len(starts)), last_periods - first_periods + 1)
    periods, edges = joined_ranges(first_periods, last_periods + 1), np.r_[-np.inf, structure.cuts, np.inf]
    entries = np.maximum(starts[parents], edges[periods])
    parts, is_last = whole.taken(parents), periods == last_periods[parents]
    return parts._replace(
        lengths=np.maximum(np.minimum(stops[parents], edges[periods + 1]) - entries, 0),
        terms=structure.terms(parts.terms, entries),
        origins=np.where(periods == first_periods[parents], parts.origins, INSIDE),
        records=np.where(is_last, parts.records, HOLE),
        is_entry=parts.is_entry & is_last,
    )


def intervals_of(data: Coded, structure: Structure) -> tuple[Intervals, float]:
    """Return the intervals to fit, and the weight of the rows that were left out for want of a covariate."""
    everything = np.arange(data.n_rows)
    all_records = structure.records_of(data, everything)
    rows = _telling_rows(data, all_records, structure)
    records, sequences = all_records[rows], data.sequence_of(rows)
    is_label = (records != HOLE) & (records < structure.n_states)
    previous_label = np.append(-1, _latest(is_label)[:-1])
    is_first_label = (previous_label < 0) | (sequences[previous_label] != sequences)

    # From here on, place i stands for the interval from rows[i] to rows[i + 1].
    features = features_in_force(data, everything)[:, rows[1:]]
    weights = data.weights_of(rows[1:])
    is_usable = (sequences[1:] == sequences[:-1]) & (weights > 0)
    if structure.is_log_of_changes:  # a hole there is a change of unknown kind
        is_usable &= (records[1:] != HOLE) & (records[:-1] != HOLE)
    is_usable &= ~has_invented_time(data)[rows[:-1]]
    lacks_covariate = is_usable & np.isnan(features).any(axis=0)
    is_usable &= ~lacks_covariate

    # A run of usable intervals is fitted from its first label on.
    latest_break = _latest(~is_usable)
    is_usable &= _latest(is_label[:-1]) > latest_break
    opens_run = is_usable & ~np.append(False, is_usable[:-1])
    is_certain = is_label[:-1] & (structure.possible_states.sum(axis=1) == 1)[records[:-1]]
    is_known = is_certain if len(structure.first_states) else is_certain | opens_run
    origins = np.where(is_known, records[:-1], np.where(opens_run, UNKNOWN, INSIDE))
    is_entry = is_label & ~is_first_label & (records != records[previous_label])
    is_entry[is_entry] = structure.is_exact[records[is_entry]]
    has_ended = is_certain & np.isin(origins, structure.absorbing) & (records[1:] == origins)
    kept = np.flatnonzero(is_usable & ~has_ended)

    times = times_of(data)[rows]
    lengths = np.diff(times) if data.clock is None else data.clock.between(times[:-1], times[1:])
    whole = Intervals(rows[1:], lengths, features, weights, origins, records[:-1], records[1:], is_entry[1:])
    intervals = _split_at_cuts(whole.taken(kept), times[kept], times[kept + 1], structure)
    return intervals, float(weights[lacks_covariate & (records[1:] != HOLE)].sum())
