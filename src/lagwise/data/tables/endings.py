"""How sequences finish: the keywords `ends` and `outcome`, which append an end state to them.

A model sees only the steps that were taken, so it cannot learn that sequences stop unless stopping is a
state. `with_ends` and `with_outcomes` append that state for `assembly`, and `with_ends_as_fitted` makes later
data follow a fitted model's rule. `stop_notes` tells the user where an end seems to be lacking.

`ends=` is one label, or a list of pairs of a label and the counts of the sequences that end in it. `outcome=` names a
column that holds each sequence's end. `match_labels(labels, among)` gives the code of each label, or HOLE if absent.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.labels import NUMBER, CodedLabels, Label, label_key, match_labels, recode
from lagwise.data.coding.variables import StateSeries
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.layout import Layout
from lagwise.data.time.clock import Clock
from lagwise.errors import LagwiseError, brief, counted, listing, warn

_CHANCE = 0.05  # that any ordinary state is taken for an absorbing one
# A state is noted as one that sequences stop after if that happens this often, in this share of its rows, and
# this many times as readily as after the other states.
_FEWEST_STOPS, _OFTEN, _TIMES_THE_REST = 20, 0.4, 5


def _only_series(contents: Contents) -> StateSeries:
    """The one series of labels that ends can be added to."""
    if len(contents.series) > 1 or contents.series[0].cuts is not None:
        raise LagwiseError(
            "ends= or outcome= applies to one series of labels. Leave out the other series, or cut the numbers into "
            "labels first in place of bins= or quantiles=."
        )
    return contents.series[0]


def _with_labels(
    series: StateSeries, ends: Sequence[Label], keep_order: bool
) -> tuple[StateSeries, list[int]]:
    """The series with `ends` among its labels, and their codes. Sorted labels stay sorted unless `keep_order`."""
    new = [end for end, code in zip(ends, match_labels(ends, series.labels), strict=True) if code == HOLE]
    labels = [*series.labels, *new]
    if not keep_order and list(series.labels) == sorted(series.labels, key=label_key):
        labels.sort(key=label_key)
    codes = recode(series.codes, match_labels(series.labels, labels))
    return replace(series, codes=codes, labels=tuple(labels)), match_labels(ends, labels)


def _last_seen(series: StateSeries, offsets: IntArray) -> IntArray:
    """The last state of each sequence, or HOLE if it has none."""
    seen = np.append(-1, np.flatnonzero(series.codes != HOLE))  # the rows with a state; -1 stands for none
    last = seen[np.searchsorted(seen, offsets[1:]) - 1]
    return np.where(last >= offsets[:-1], series.codes[last], HOLE)


def _never_left(series: StateSeries, offsets: IntArray, weights: FloatArray | None) -> list[int]:
    """The codes of the states that only ever close a sequence, too often for chance.

    If a stay in an ordinary state is the last of its sequence with probability q, then n stays are all last
    with probability q^n. That is compared with `_CHANCE` over the number of states.
    """
    seen = np.flatnonzero(series.codes != HOLE)
    if not len(seen):
        return []
    codes, sequences = series.codes[seen], np.searchsorted(offsets, seen, side="right")
    is_last = np.append(sequences[1:] != sequences[:-1], True)
    is_left = ~is_last & (codes != np.roll(codes, -1))
    count = len(series.labels)
    left = np.bincount(codes[is_left], minlength=count)
    copies = None if weights is None else weights[sequences[is_last] - 1]
    closed = np.bincount(codes[is_last], copies, minlength=count)
    # The chance that a stay is the last of its sequence, as the other states show it, by Laplace's rule.
    n_last = is_last.sum() - np.bincount(codes[is_last], minlength=count)
    share = (n_last + 1) / (n_last + is_left.sum() + 2)
    return np.flatnonzero((left == 0) & (closed * np.log(share) < np.log(_CHANCE / count))).tolist()


def _clock_after(clock: Clock | None, source: IntArray, added: IntArray, offsets: IntArray) -> Clock | None:
    """The clock of rows taken from `source`, in which each `added` end comes one median step after the last
    row.
    """
    if clock is None:
        return None
    # The time from one sequence's last row to the next one's first is no step.
    steps = np.delete(np.diff(clock.values), offsets[1:-1] - 1)
    times = clock.values[source]
    times[added] += np.median(steps) if len(steps) else 1.0
    return replace(clock.taken(source), times=times)


def _appended(contents: Contents, series: StateSeries, sequences: IntArray, ends: IntArray) -> Contents:
    """A copy of each sequence in `sequences`, followed by its code in `ends` unless that is HOLE."""
    old = contents.timeline
    grows = ends != HOLE
    starts, stops = old.offsets[sequences], old.offsets[sequences + 1]
    offsets, source = offsets_of(stops - starts + grows), joined_ranges(starts, stops + grows)
    added = offsets[1:][grows] - 1
    source[added] -= 1  # so the end keeps the covariates of the last row
    clock = _clock_after(old.clock, source, added, old.offsets)
    ended = replace(contents, series=(series,)).rearranged(source, offsets, clock)
    ended.series[0].codes[added] = ends[grows]
    return ended


def _absorbing(contents: Contents, series: StateSeries, codes: Sequence[int]) -> tuple[Label, ...]:
    """The labels declared absorbing, followed by those of `codes`, each once."""
    labels = (*(contents.absorbing or ()), *(series.labels[code] for code in codes))
    return tuple({label_key(label): label for label in labels}.values())


def _refuse_inner_ends(series: StateSeries, offsets: IntArray, codes: list[int]) -> None:
    """Refuse data in which an end state, one of `codes`, is followed by another state."""
    moves = (
        np.isin(series.codes[:-1], codes)
        & (series.codes[1:] != series.codes[:-1])
        & (series.codes[1:] != HOLE)
    )
    starts = offsets[1:-1]  # a step from one sequence into the next is no move
    moves[starts[(starts > 0) & (starts <= len(moves))] - 1] = False
    if moves.any():
        end, following = (series.labels[code] for code in series.codes[moves.argmax() :][:2])
        raise LagwiseError(
            f"The end state {brief(end)} is followed by {brief(following)} in the data, but an end is never "
            "left. Give it another name in ends=, or in the column of outcome=."
        )


def _with_end(contents: Contents, end: Label, keep_order: bool) -> Contents:
    """Append `end` to each sequence that does not finish in an absorbing state."""
    series, (code,) = _with_labels(_only_series(contents), [end], keep_order)
    offsets, notes = contents.timeline.offsets, []
    detected: tuple[Label, ...] = ()
    _refuse_inner_ends(series, offsets, [code])
    if contents.absorbing is None:
        copies = None if contents.has_sampling_weights else contents.weights
        final = [one for one in _never_left(series, offsets, copies) if one != code]
        detected = tuple(series.labels[one] for one in final)
        if detected:
            notes.append(
                f"Never left, so taken as absorbing: {listing(detected)}. absorbing= sets such states."
            )
    else:
        final = [one for one in match_labels(contents.absorbing, series.labels) if one != HOLE]
    ends = np.where(np.isin(_last_seen(series, offsets), [*final, code, HOLE]), HOLE, code)
    notes.append(
        f"The end state {brief(end)} was added to {np.count_nonzero(ends != HOLE):,} of {len(ends):,} sequences."
    )
    return replace(
        _appended(contents, series, np.arange(len(ends)), ends),
        absorbing=_absorbing(contents, series, [*final, code]),
        detected=detected,
        notes=(*contents.notes, *notes),
    )


def with_ends_as_fitted(contents: Contents, fitted: Mapping[str, Any]) -> Contents:
    """Make later data end by the rule of the data that a model was fitted on.

    `ends="END"` appends END unless a sequence finishes in an absorbing state, and two parts of one log can
    differ in the states that look absorbing. `fitted` holds the reading keywords of the training data. An END
    that their rule would not have appended becomes a hole. One that it would have appended is added to the
    timeline but not to the user's rows, so that results by row keep their length.
    """
    end = contents.reading.get("ends")
    if end is None or isinstance(end, list) or end != fitted.get("ends"):
        return contents
    series, timeline = contents.series[0], contents.timeline
    (code,) = match_labels([end], series.labels)
    # The states after which no END is appended: `own` by the rule of these data, and `wanted` by that of the fit.
    own, wanted = (
        set(match_labels(labels or (), series.labels)) - {code, HOLE}
        for labels in (contents.absorbing, fitted.get("absorbing"))
    )
    if own == wanted:
        return contents
    lacks_end = np.isin(_last_seen(series, timeline.offsets), list(own - wanted))
    before_end = _last_seen(
        replace(series, codes=np.where(series.codes == code, HOLE, series.codes)), timeline.offsets
    )
    lengths = np.diff(timeline.offsets)
    is_surplus = (series.codes == code) & np.repeat(np.isin(before_end, list(wanted)), lengths)
    series = replace(series, codes=np.where(is_surplus, HOLE, series.codes))
    ended = _appended(contents, series, np.arange(len(lengths)), np.where(lacks_end, code, HOLE))
    # The user's rows move on by as much as the start of their sequence has.
    positions = np.arange(len(series.codes)) if timeline.positions is None else timeline.positions
    shifts = np.repeat(ended.timeline.offsets[:-1] - timeline.offsets[:-1], lengths)
    return replace(
        ended,
        timeline=replace(ended.timeline, positions=positions + shifts[positions]),
        absorbing=_absorbing(replace(contents, absorbing=()), series, [*sorted(wanted), code]),
        detected=(),
    )


def _with_counted_ends(
    contents: Contents, ends: Sequence[Label], counts: FloatArray, keep_order: bool
) -> Contents:
    """One weighted copy of each sequence for each of its ends. `counts` is (sequences, ends)."""
    series, codes = _with_labels(_only_series(contents), ends, keep_order)
    offsets = contents.timeline.offsets
    counts = counts * (np.diff(offsets) > 0)[:, None]
    sequences, which = np.nonzero(counts)
    if not len(sequences):
        raise LagwiseError("Every count in ends= is 0. Check that it names the right columns.")
    last, chosen = _last_seen(series, offsets)[sequences], np.array(codes)[which]
    ended = _appended(contents, series, sequences, np.where(last == chosen, HOLE, chosen))
    _refuse_inner_ends(ended.series[0], ended.timeline.offsets, codes)
    names = contents.timeline.ids or range(len(counts))
    ids = tuple(
        f"{names[sequence]}: {ends[end]}"
        for sequence, end in zip(sequences.tolist(), which.tolist(), strict=True)
    )
    totals = ", ".join(
        f"{total:,.10g} in {brief(end)}" for end, total in zip(ends, counts.sum(axis=0), strict=True)
    )
    weight_kind = contents.weight_kind
    if weight_kind is None:
        weight_kind = "sampling" if contents.has_sampling_weights else "counts"
    return replace(
        ended,
        timeline=replace(ended.timeline, ids=ids),
        weights=counts[sequences, which] * (1.0 if contents.weights is None else contents.weights[sequences]),
        weight_kind=weight_kind,
        absorbing=_absorbing(contents, series, codes),
        notes=(*contents.notes, f"Sequences end as counted: {totals}."),
    )


def final_outcomes(column: CodedLabels, offsets: IntArray, name: str, states: Any) -> CodedLabels:
    """Each sequence's last value in a column along the timeline, or HOLE where it has none.

    A column `name` of 0 and 1 gives the labels "no name" and "name", unless the declared `states` show that 0 and 1
    are outcomes in their own right.
    """
    last, labels = _last_seen(StateSeries(name, *column), offsets), column.labels
    strays = [label for label in labels if not NUMBER.fullmatch(str(label))]
    if strays and {"0", "1"} <= set(map(str, labels)):
        raise LagwiseError(
            f"The outcome {name!r} has {listing(strays)} beside 0 and 1. Correct it, or name it in missing=."
        )
    is_flag = all(label in (0, 1) for label in labels)
    if is_flag and (
        states is None or name in states or f"no {name}" in states or not set(labels) <= set(states)
    ):
        if 1 in labels:
            flagged = (
                np.searchsorted(offsets, np.flatnonzero(column.codes == labels.index(1)), side="right") - 1
            )
            if n_lost := int((last[np.unique(flagged)] != labels.index(1)).sum()):
                warn(
                    f"The outcome {name!r} goes back from 1 to 0 in {counted(n_lost, 'sequence')}, and only its last "
                    "value counts. To start a new sequence after each 1, number those in a second column of id=."
                )
        labels = tuple(name if label else f"no {name}" for label in labels)
    return CodedLabels(last.astype(np.int32), labels)


def with_outcomes(contents: Contents, outcomes: CodedLabels, keep_order: bool) -> Contents:
    """Append to each sequence its outcome, as an absorbing state. One whose outcome is missing is still going on."""
    reached = np.unique(outcomes.codes[outcomes.codes != HOLE])
    labels = [outcomes.labels[code] for code in reached]
    series, codes = _with_labels(_only_series(contents), labels, keep_order)
    new_codes = np.full(len(outcomes.labels) + 1, HOLE)
    new_codes[reached] = codes
    ends, offsets = new_codes[outcomes.codes], contents.timeline.offsets
    last = _last_seen(series, offsets)
    ended = _appended(
        contents, series, np.arange(len(ends)), np.where((last == ends) | (last == HOLE), HOLE, ends)
    )
    _refuse_inner_ends(ended.series[0], ended.timeline.offsets, codes)
    totals = [
        f"{np.count_nonzero(ends == code):,} in {brief(label)}"
        for label, code in zip(labels, codes, strict=True)
    ]
    if n_open := np.count_nonzero(ends == HOLE):
        totals.append(f"{n_open:,} not yet")
    ended = replace(ended, absorbing=_absorbing(contents, series, codes))
    return ended.with_note(f"Sequences end by their outcome: {', '.join(totals)}.")


def with_ends(contents: Contents, layout: Layout, counts_of: Callable[[Any], FloatArray]) -> Contents:
    """Apply the keyword `ends`. If it is a dict, `counts_of` turns each of its values into a count per sequence."""
    if layout.ends is None:
        return contents
    keep_order = layout.states is not None
    if not isinstance(layout.ends, list):
        return _with_end(contents, layout.ends, keep_order)
    counts = np.column_stack([counts_of(given) for _, given in layout.ends])
    return _with_counted_ends(contents, [end for end, _ in layout.ends], counts, keep_order)


def stop_notes(contents: Contents, absorbing: Sequence[object] = ()) -> list[str]:
    """A note if sequences often stop after some state, with no state that marks the end.

    A model then overstates whatever follows that state. `absorbing` are the labels that are known to be ends.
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
