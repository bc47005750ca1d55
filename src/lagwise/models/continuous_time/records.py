"""What the timing of the rows says about the states, for `impute` and `check`.

A forecast carries the state from row to row by exp(tQ). But where every entry into some state has a row at its exact
time, as a death does, the rows say more. No such entry happened between two of them, and a row that shows such a
state came about because of the entry, and not as a planned visit. The likelihood allows for both, and so must any
result that looks back on recorded data.
"""

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.models.base.fillings import Fillings, sequences_with_holes
from lagwise.models.base.rules.transitions import last_seen
from lagwise.models.continuous_time.exponential import propagate
from lagwise.models.continuous_time.fitted import FittedProcess
from lagwise.models.continuous_time.intervals import features_in_force
from lagwise.models.continuous_time.process import Process
from lagwise.numerics.forward_backward import Trellis


def _spans_before(fitted: FittedProcess, data: Coded, rows: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the time of the row before each of `rows`, and the time since then. Those of a first row mean nothing."""
    if data.clock is None:
        waits = np.full(len(rows), fitted.usual_wait)
        return fitted.usual_start + (data.steps_before(rows) - 1) * waits, waits
    starts = data.clock.values[np.where(data.steps_before(rows) > 0, rows - 1, rows)]
    return starts, data.clock.between(starts, data.clock.values[rows])


def _is_entry(process: Process, data: Coded, rows: IntArray) -> BoolArray:
    """Say which rows record the exact time of an entry: they show an exact state, after some other label."""
    labels, earlier = data.y[rows], last_seen(data, rows)
    return (labels != HOLE) & (earlier != HOLE) & (labels != earlier) & process.structure.is_exact[labels]


def _carried_as_recorded(
    process: Process,
    probabilities: FloatArray,
    features: FloatArray,
    spans: tuple[FloatArray, FloatArray],
    is_entry: BoolArray,
) -> FloatArray:
    """Carry (n, states) `probabilities` across n spans of time in which no exact state is entered.

    A span flagged in `is_entry` ends with such an entry, and its result is the density of entering each exact state
    just then. Otherwise it is the probability of each state and of no entry. So neither adds up to 1.
    """
    structure, reached = process.structure, probabilities.T
    entry_rates = np.zeros((structure.n_moves, len(probabilities)))
    for period, (entries, stays) in enumerate(structure.time_in_periods(*spans)):
        rates = process.rates(structure.terms(features, entries))
        reached = propagate(structure.moves_between_rows, rates * stays, reached)[0]
        # The entry happens at the rates of the last period that the span reaches.
        is_reached = (stays > 0) | (period == 0)
        entry_rates[:, is_reached] = rates[:, is_reached]
    flows = reached[structure.sources] * entry_rates * structure.is_exact[structure.targets, None]
    return np.where(is_entry, np.eye(structure.n_states)[:, structure.targets] @ flows, reached).T


def labels_given_timing(fitted: FittedProcess, data: Coded, rows: IntArray) -> FloatArray:
    """Predict the label of each row from its past, given also whether the row is an exact entry.

    Under a right model these have errors of mean 0, whereas an ordinary prediction finds every death a surprise.
    A row that the model rules out keeps its ordinary prediction.
    """
    process, summaries = fitted.process, fitted.summaries(data, rows)
    joint = _carried_as_recorded(
        process,
        summaries[:, : fitted.n_states],
        fitted.features_given(data, rows, summaries),
        _spans_before(fitted, data, rows),
        _is_entry(process, data, rows),
    )
    joint, labels = joint @ process.label_probabilities, fitted.labels(data, rows, summaries)
    totals = joint.sum(axis=1, keepdims=True)
    is_informed = (totals > 0) & (last_seen(data, rows) != HOLE)[:, None]
    return np.divide(joint, totals, out=labels, where=is_informed)


def _transitions_into(
    fitted: FittedProcess, data: Coded, rows: IntArray, is_watched: BoolArray
) -> FloatArray:
    """Return the (rows, states, states) matrices that lead into each of `rows` from the row before.

    `is_watched` flags the rows before which an exact entry would have been recorded.
    """
    process, n_states = fitted.process, fitted.n_states
    features = np.nan_to_num(features_in_force(data, np.arange(data.n_rows)))[:, rows]
    spans, is_entry = _spans_before(fitted, data, rows), _is_entry(process, data, rows)
    matrices = np.empty((len(rows), n_states, n_states))
    for state, certainty in enumerate(np.eye(n_states)):
        starts = np.tile(certainty, (len(rows), 1))
        as_recorded = _carried_as_recorded(process, starts, features, spans, is_entry)
        matrices[:, state] = np.where(
            is_watched[:, None], as_recorded, process.advance(starts, features, *spans)
        )
    return matrices


def fillings_of(fitted: FittedProcess, data: Coded, first_states: FloatArray) -> Fillings:
    """Lay out every sequence that has a hole or a censored label, with the true state as the hidden one.

    `first_states` is (such sequences, states): the distribution of the true state in each one's first row.
    """
    process, structure, n_states = fitted.process, fitted.process.structure, fitted.n_states
    starts, stops = sequences_with_holes(data)
    rows, offsets = joined_ranges(starts, stops), offsets_of(stops - starts)
    check_memory(32.0 * len(rows) * n_states**2, "impute", "Pass fewer sequences at a time.")
    records, has_earlier_label = structure.records_of(data, rows), last_seen(data, rows) != HOLE

    # As in the likelihood, a sequence is watched from its first label to its last record. Beyond, anything may happen.
    last_recorded = np.maximum.reduceat(np.where(records != HOLE, rows, -1), offsets[:-1])
    is_watched = has_earlier_label & (rows <= np.repeat(last_recorded, stops - starts))
    likelihoods = process.record_likelihoods[records]  # HOLE is -1, and the last row of the table is all ones
    if not len(structure.first_states):  # so first labels are trusted
        is_first_label = (data.y[rows] != HOLE) & ~has_earlier_label
        likelihoods[is_first_label] = np.eye(n_states)[records[is_first_label]]
    # A first record that the model rules out is believed, as given rates say nothing of how sequences start.
    is_unforeseen = ~(first_states * likelihoods[offsets[:-1]]).any(axis=1, keepdims=True)
    first_states = np.where(is_unforeseen, 1 / n_states, first_states)
    each_row = np.arange(len(rows))
    return Fillings(
        Trellis.plain(offsets, np.arange(len(starts)), each_row, each_row),
        first_states,
        _transitions_into(fitted, data, rows, is_watched),
        likelihoods,
        rows,
        labels=data.y[rows, None],
        emissions=(process.label_probabilities,),
    )
