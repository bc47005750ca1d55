"""Settle the rules before a fit: those declared, checked against the data, and those that the data show.

The user declares rules with `absorbing=` and `forbidden=`, and data that break one are refused. Without
`absorbing=`, a state that several sequences enter and none leaves is detected as absorbing. That is only a
guess, so later data that leave it get a warning. The base estimator calls this for data in memory and from `scan`.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import match_labels
from lagwise.data.coding.schema import Schema
from lagwise.data.partitions.scan import Partitions
from lagwise.data.tables.columns import is_collection
from lagwise.data.tables.contents import Contents
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError, brief, did_you_mean, warn
from lagwise.models.base.rules.transitions import NO_RULES, Rules, SeriesRules, last_seen

Result = TypeVar("Result")
_SEVERAL = 3  # sequences that must enter a state for it to be detected; two, in a panel of eight or fewer
# A detected state is rare if fewer sequences enter it than both of these. With 20, one exit in seven can be missed.
_RARE_SEQUENCES, _RARE_SHARE = 20, 0.02


class Breach(NamedTuple):
    """A row that breaks a rule, with the move that it makes."""

    position: int
    series: int
    source: int
    target: int


def named_codes(name: str, labels: Sequence[Any], schema: Schema) -> list[list[int]]:
    """Return each label's code in each series, or HOLE. A label of the keyword `name` must be in some series."""
    plain = [label.item() if isinstance(label, np.generic) else label for label in labels]
    plain = [label if isinstance(label, str | int | float) else repr(label) for label in plain]
    merge_case = schema.reading.get("merge_case", False)
    codes = [match_labels(plain, alphabet.labels, merge_case) for alphabet in schema.series]
    for label, *found in zip(plain, *codes, strict=True):
        if max(found) == HOLE:
            known = [state for alphabet in schema.series for state in alphabet.labels]
            raise LagwiseError(
                f"{name} names {brief(label)}, which is not a state. {did_you_mean(label, known)}"
            )
    return codes


def declared_rules(schema: Schema, absorbing: Sequence[Any] | None, forbidden: Sequence[Any]) -> Rules:
    """Code and check the user's rules. With several series, a rule holds in each that has its states."""
    if not absorbing and not forbidden:
        return NO_RULES
    if not all(is_collection(pair) and len(pair) == 2 for pair in forbidden):
        raise LagwiseError(f"forbidden must list pairs such as [('severe', 'well')]; got {brief(forbidden)}.")
    ends = named_codes("absorbing", absorbing or (), schema)
    steps = named_codes("forbidden", [state for pair in forbidden for state in pair], schema)
    series = []
    for alphabet, own_ends, own_steps in zip(schema.series, ends, steps, strict=True):
        pairs = {pair for pair in zip(own_steps[::2], own_steps[1::2], strict=True) if HOLE not in pair}
        one = SeriesRules(len(alphabet.labels), tuple(sorted(set(own_ends) - {HOLE})), tuple(sorted(pairs)))
        stuck = [state for state in one.absorbing if (state, state) in pairs]
        stuck += np.flatnonzero(one.n_allowed() == 0).tolist()
        if stuck:
            raise LagwiseError(
                f"The rules let no state follow {brief(alphabet.labels[stuck[0]])}. For a state that ends a "
                "sequence, list it in absorbing= and do not forbid it to follow itself."
            )
        series.append(one)
    return Rules(tuple(series))


def declared_keywords(rules: Rules, schema: Schema) -> dict[str, Any]:
    """Return the data keywords that declare these rules again."""
    pairs = list(zip((alphabet.labels for alphabet in schema.series), rules.series, strict=False))
    keywords = {
        "absorbing": [
            labels[end] for labels, one in pairs for end in one.absorbing if end not in one.detected
        ],
        "forbidden": [
            (labels[source], labels[target]) for labels, one in pairs for source, target in one.forbidden
        ],
    }
    return {name: rule for name, rule in keywords.items() if rule}


def first_breach(rules: Rules, data: Coded, *, detected: bool = False) -> Breach | None:
    """Find the first row that breaks a declared rule; or, if `detected`, that leaves a detected state."""
    for series, one in enumerate(rules.series):
        watched = one.detected if detected else tuple(set(one.absorbing) - set(one.detected))
        if not watched and (detected or not one.forbidden):
            continue
        codes = data.codes[series]
        # Staying put breaks no rule but a ban on it, so most rows need no look.
        may_break = (codes[1:] != codes[:-1]) | any(source == target for source, target in one.forbidden)
        rows = 1 + np.flatnonzero(may_break & (codes[1:] != HOLE))
        if data.repeats is not None:  # rows that only lead into a partition are judged in the one before
            rows = rows[data.repeats[rows] > 0]
        last = one.binding_states(data, rows, series)
        broken = np.isin(last, watched) & (last != codes[rows])
        if not detected:
            broken |= one.is_forbidden(data.pasts(rows, [1], series)[:, 0], codes[rows])
        if broken.any():
            at = int(broken.argmax())
            return Breach(int(rows[at]), series, int(last[at]), int(codes[rows[at]]))
    return None


def _place(contents: Contents, position: int) -> str:
    """Say where a position on the timeline is, in the user's rows if those are steps."""
    timeline = contents.timeline
    sequence = int(np.searchsorted(timeline.offsets, position, side="right")) - 1
    owner = f"sequence {sequence + 1:,}" if timeline.ids is None else f"id {brief(timeline.ids[sequence])}"
    step = f"step {position - timeline.offsets[sequence] + 1:,} of {owner}"
    # `sources` is the user's row at each position, or -1 at a skipped step. It is None if row i is at position i.
    sources = timeline.sources()
    row = position if sources is None else int(sources[position])
    if contents.repeats is not None:  # a partition, which starts with rows of the one before
        lead_in = contents.repeats == 0
        row -= int(np.count_nonzero(lead_in if sources is None else lead_in & (sources >= 0)))
        place = f"in row {row + 1} of a partition"
        return place if timeline.ids is None else f"{place} ({owner})"
    reshaping = {"wide", "sequence", "ends", "outcome", "duration", "previous", "repeats"}
    if row < 0 or reshaping & set(contents.reading):  # the user's rows are not steps
        return f"at {step}"
    return f"in row {row + 1}" + (f" ({step})" if len(timeline.offsets) > 2 else "")


def _move(breach: Breach, schema: Schema) -> str:
    """Describe the move that breaks a rule, as the start of a sentence."""
    alphabet = schema.series[breach.series]
    subject = f"Series {alphabet.name!r}" if len(schema.series) > 1 else "The state"
    return f"{subject} goes from {brief(alphabet.labels[breach.source])} to {brief(alphabet.labels[breach.target])}"


def _refuse(breach: Breach, rules: Rules, schema: Schema, place: str) -> None:
    """Raise the error for a breach of a declared rule."""
    leaves = breach.source in rules.series[breach.series].absorbing
    rule = "absorbing= says that it is never left" if leaves else "forbidden= rules that out"
    raise LagwiseError(f"{_move(breach, schema)} {place}, but {rule}. Correct the data, or drop the rule.")


def check_rules(rules: Rules, schema: Schema, data: Coded, contents: Contents) -> None:
    """Refuse data that break a declared rule, and warn of data that leave a detected state."""
    if breach := first_breach(rules, data):
        _refuse(breach, rules, schema, _place(contents, breach.position))
    if breach := first_breach(rules, data, detected=True):
        warn(
            f"{_move(breach, schema)} {_place(contents, breach.position)}, but the fit took it as never left, so "
            "such rows get almost no probability. Fit with absorbing=[] to let it be left."
        )


def _entries_and_exits(data: Coded) -> FloatArray:
    """Return (2, states of all series): the sequences that enter each state from another, and the exits from it."""
    counts = []
    for series, (codes, n_states) in enumerate(zip(data.codes, data.n_states, strict=True)):
        rows = 1 + np.flatnonzero((codes[1:] != codes[:-1]) & (codes[1:] != HOLE))
        last, weights = last_seen(data, rows, series), data.weights_of(rows)
        moved = (last != HOLE) & (last != codes[rows]) & (weights > 0)
        copies = None if data.sampled else weights[moved]
        entries = np.bincount(codes[rows[moved]], copies, n_states)
        counts.append([entries, np.bincount(last[moved], minlength=n_states)])
    return np.concatenate(counts, axis=1).astype(np.float64)


def _is_rare(entries: FloatArray, n_sequences: float) -> BoolArray:
    """Say whether so few sequences entered each state that an exit from it could well have been missed."""
    return entries < min(_RARE_SEQUENCES, _RARE_SHARE * n_sequences)


def _with_doubt(rules: Rules, detected: list[int], data: Coded, n_sequences: float) -> Rules:
    """Mark the absorbing states that `ends=` detected, so that later data may leave them with a warning."""
    is_rare = _is_rare(_entries_and_exits(data)[0], n_sequences)
    rare = tuple(state for state in detected if is_rare[state])
    return Rules((replace(rules.series[0], detected=tuple(detected), rare=rare),))


def _with_detected(rules: Rules, schema: Schema, moves: FloatArray, n_sequences: float) -> Rules:
    """Add the states that several sequences enter and none leaves. `moves` come from `_entries_and_exits`.

    A state that is never left is entered at most once per sequence, so its entries count sequences.
    """
    entries, exits = moves
    fewest_entries = np.clip(n_sequences / 4, 2, _SEVERAL)  # a quarter of a small panel, but at least two
    ends = (entries >= fewest_entries) & (exits == 0)
    rare = _is_rare(entries, n_sequences)
    series, edges = [], np.cumsum(schema.n_states)[:-1]
    for index, (is_end, is_rare) in enumerate(zip(np.split(ends, edges), np.split(rare, edges), strict=True)):
        own = rules.of(index, len(is_end))
        found = [
            state
            for state in np.flatnonzero(is_end).tolist()
            if state not in own.absorbing and (state, state) not in own.forbidden
        ]
        absorbing = tuple(sorted([*own.absorbing, *found]))
        series.append(
            SeriesRules(
                n_states=len(is_end),
                absorbing=absorbing,
                forbidden=own.forbidden,
                detected=tuple(found),
                rare=tuple(state for state in found if is_rare[state]),
            )
        )
    has_a_rule = any(one.absorbing or one.forbidden for one in series)
    return Rules(tuple(series)) if has_a_rule else NO_RULES


def learn_rules(schema: Schema, data: Coded, contents: Contents) -> Rules:
    """Return the declared and the detected rules of data in memory."""
    rules = declared_rules(schema, contents.absorbing, contents.forbidden)
    check_rules(rules, schema, data, contents)
    n_sequences = len(data.offsets) - 1 if data.weights is None or data.sampled else data.weights.sum()
    if contents.detected:
        # The keyword `ends=` already took these labels as absorbing, when the data were read.
        return _with_doubt(rules, named_codes("absorbing", contents.detected, schema)[0], data, n_sequences)
    if contents.absorbing is not None or n_sequences < 2:
        return rules
    return _with_detected(rules, schema, _entries_and_exits(data), n_sequences)


def _checked_entries_and_exits(rules: Rules, schema: Schema, contents: Contents) -> FloatArray:
    """Check one partition against the rules, and return its `_entries_and_exits`."""
    data = schema.encode(contents)
    check_rules(rules, schema, data, contents)
    return _entries_and_exits(data)


def learn_partition_rules(parts: Partitions) -> Rules:
    """Do what `learn_rules` does, in one pass over partitions."""
    layout, n_sequences = parts.pieces.layout, parts.totals.n_sequences
    rules = declared_rules(parts.schema, layout.absorbing, layout.forbidden)
    detecting = layout.absorbing is None and n_sequences > 1
    if not rules and not detecting:
        return rules
    moves = parts.pieces.reduce(partial(_checked_entries_and_exits, rules, parts.schema), operator.add)
    return _with_detected(rules, parts.schema, moves, n_sequences) if detecting else rules


def _on_masked(rules: Rules, function: Callable[[Coded], Result], data: Coded) -> Result:
    """Apply `function` to one partition, with no weight on the rows after a sequence has ended."""
    return function(rules.masked(data))


@dataclass(frozen=True)
class MaskedPartitions(Partitions):
    """Partitions with no weight on the rows after a sequence has ended."""

    rules: Rules = NO_RULES

    def reduce(
        self, function: Callable[[Coded], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        return super().reduce(partial(_on_masked, self.rules, function), merge)


def notes_on_rules(rules: Rules, schema: Schema, n_ended: float = 0) -> list[str]:
    """Describe the rules for a summary. `n_ended` is the weight of the rows after an absorbing state."""
    notes = []
    for alphabet, one in zip(schema.series, rules.series, strict=False):
        labels, owner = alphabet.labels, f" in {alphabet.name}" if len(schema.series) > 1 else ""
        if declared := [labels[state] for state in one.absorbing if state not in one.detected]:
            notes.append(f"Absorbing (never left){owner}: {joined(declared)}.")
        if found := [labels[state] for state in one.detected]:
            notes.append(
                f"Taken as absorbing{owner}, as several sequences arrive and none leaves: {joined(found)}. "
                "absorbing=[] (--absorbing '') turns that off."
            )
        if moves := [f"{labels[source]} to {labels[target]}" for source, target in one.forbidden]:
            notes.append(f"Forbidden{owner}: {joined(moves)}.")
    if n_ended:
        notes.append(
            f"Left out of the fit as certain: {counted(round(n_ended, 1), 'row')} after an absorbing state."
        )
    return notes
