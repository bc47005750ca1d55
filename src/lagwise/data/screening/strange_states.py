"""Find labels that are more likely marks of missing values, separators, ids or counts than states.

The functions that yield text give the rest of a warning, which `doubts` opens with the name of the series.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from lagwise.arrays import HOLE, CodeArray, IntArray
from lagwise.data.coding.labels import NUMBER, Label
from lagwise.data.coding.variables import StateSeries
from lagwise.data.tables.cell_sequences import ARROWS, SPELLS, find_separator
from lagwise.errors import brief, listing

_SIGNS = re.compile(r"[%*?_#.\-\u2013\u2014/~]{1,3}|\.[a-z]")
_NO_ANSWER = re.compile(
    r"missing( value| data)?|don.?t know|do not know|no answer|not answered|not applicable|inapplicable|n\.a\.?",
    re.IGNORECASE,
)
_MOST_LABELS = 2000  # that are read one by one
_MOST_SIGNS = 3  # with more, they are the punctuation of a text
_FEWEST_IDS = 5
_MOST_FRACTIONS = 5  # among the states; more suggest measurements
_MOST_WITH_MARKS = 25  # labels; signs among more are taken for part of a text
_SEPARATOR_SHARE = 0.35  # of the steps; a separator that was read as a state fills nearly half
_PADS = (0, -1, "0", "-1", "pad", "PAD", "<pad>", "<PAD>", "[PAD]")
_FEWEST_PADDED = 3  # sequences
_CELLS_CHECKED = 100_000  # for padding
TABLE_REMEDY = "If they are the rows of a table with no header, pass header=0 and a state= such as 'column3'."


def marks_of_missing(labels: Sequence[Label]) -> list[Label]:
    """Signs such as % and *, and words such as "don't know", beside ordinary labels."""
    texts = [label for label in labels[:_MOST_LABELS] if isinstance(label, str)]
    signs = [text for text in texts if not any(map(str.isalnum, text)) or _SIGNS.fullmatch(text)]
    is_yes_or_no = len(labels) == 2 and bool(set(signs) & set("-*._"))
    is_beside_few_labels = len(signs) < len(labels) <= _MOST_WITH_MARKS
    signs_are_states = len(signs) > _MOST_SIGNS or "+" in signs or is_yes_or_no or not is_beside_few_labels
    words = [text for text in texts if _NO_ANSWER.fullmatch(text)]
    marks = [] if signs_are_states else [sign for sign in signs if _SIGNS.fullmatch(sign)]
    return [*marks, *words]


def separators(series: StateSeries) -> Iterator[str]:
    """Doubts about a separator that was read as a state, or about labels that are whole sequences."""
    texts = [label for label in series.labels[:_MOST_LABELS] if isinstance(label, str)]
    if all(map(str.isalnum, texts)):
        return
    for mark in (*ARROWS, "-", "|", ",", ";"):
        if mark in texts and len(texts) > 2:
            is_mark = series.codes[:_MOST_LABELS] == series.labels.index(mark)
            if (
                is_mark.mean() > _SEPARATOR_SHARE
                and not (is_mark[1:] & is_mark[:-1]).any()
                and len(is_mark) > 4
            ):
                yield f"has {mark!r} between its other states. If that is a separator, pass separator={mark!r}."
                return
    mark = find_separator(texts, are_cells=True) if series.cuts is None and len(texts) > 1 else ""
    if mark == SPELLS:
        yield (
            f"has labels such as {brief(max(texts, key=len))}, which look like states with their lengths. If they "
            "are, name the column with sequence= (--sequence) in place of state=."
        )
        return
    paths = [[step.strip() for step in text.split(mark)] for text in texts if mark and mark in text]
    n_repeating = sum(len(path) > 2 and len(set(path)) < len(path) for path in paths)
    has_long_arrow_paths = mark in ARROWS and len(paths) > 1 and max(map(len, paths)) > 2
    if has_long_arrow_paths or n_repeating > max(len(texts) / 4, 1):
        example = next(text for text in texts if mark in text)
        yield (
            f"has labels such as {brief(example)}, which look like whole sequences. If they are, name the column "
            "with sequence= (--sequence) in place of state=."
        )


def ids_and_counts(series: StateSeries, offsets: IntArray) -> Iterator[str]:
    """Doubts about a first or last step whose labels occur nowhere else, as those of an id or a count do."""
    if len(offsets) < 3 or series.cuts is not None or len(series.labels) < 3:
        return
    lengths = np.diff(offsets)
    if lengths.min() < 2:
        return
    is_even, width = lengths.min() == lengths.max(), int(lengths.max())
    is_number = np.array([*(NUMBER.fullmatch(str(label)) is not None for label in series.labels), False])
    for step, rows in (("first", offsets[:-1]), ("last", offsets[1:] - 1)):
        codes = series.codes[rows]
        if codes.min() == HOLE:
            continue
        own = np.flatnonzero(np.bincount(codes))  # the labels at this step
        is_id = len(own) == len(rows) >= _FEWEST_IDS
        is_count = is_number[own].all() and is_number.sum() == len(own)
        if len(own) == len(series.labels) or not (is_id or is_count):
            continue
        if np.count_nonzero(np.isin(series.codes, own)) > len(rows):  # they occur at other steps too
            continue
        kind, keyword = ("ids", "id") if is_id and (step == "first" or not is_count) else ("counts", "weight")
        wide, column = (
            (f"column2:column{width}", 1) if step == "first" else (f"column1:column{width - 1}", width)
        )
        yield (
            f"has labels such as {listing((series.labels[code] for code in own[:3]), 3)} only as the {step} step, "
            f"so they look like {kind}. If they are, keep that column out of wide= and name it in {keyword}=. "
            + (
                f"For a file with no header: header=0, wide={wide!r}, {keyword}='column{column}'."
                if is_even
                else "Lines of unequal length need a header, and that column first."
            )
        )


def padding(series: StateSeries, offsets: IntArray) -> Iterator[str]:
    """The doubt that a label such as 0 only fills sequences out to one length, at their ends or in front.

    A true first state is never returned to either, where states are passed through in order. So padding in front is
    suspected only if the other states are also moved between in both directions.
    """
    pads = [
        code
        for code, label in enumerate(series.labels[:_MOST_LABELS])
        if label in _PADS and label is not False
    ]
    lengths = np.diff(offsets)
    if (
        not pads
        or len(series.labels) < 3
        or len(lengths) < _FEWEST_PADDED
        or not 2 < lengths.min() == lengths.max()
    ):
        return
    codes = series.codes.reshape(len(lengths), -1)[: max(_CELLS_CHECKED // lengths[0], _FEWEST_PADDED)]
    for pad in pads:
        is_pad = codes == pad
        enters, leaves = (
            (is_pad[:, 1:] & ~is_pad[:, :-1]).any(axis=1),
            (is_pad[:, :-1] & ~is_pad[:, 1:]).any(axis=1),
        )
        if enters.sum() >= _FEWEST_PADDED and not leaves.any():
            place, remedy = (
                "at the end",
                f"If it is a state that is never left, absorbing=[{series.labels[pad]!r}]",
            )
        elif (
            leaves.sum() >= _FEWEST_PADDED
            and not enters.any()
            and not leaves.all()
            and _are_reversible(codes)
        ):
            place, remedy = "in front", "If it is a state, missing=[]"
        else:
            continue
        yield (
            f"has {series.labels[pad]!r} only {place} of sequences that all have one length, so it may be padding. "
            f"If so, pass missing=[{series.labels[pad]!r}] (--missing). {remedy} says so."
        )


def _are_reversible(codes: CodeArray) -> bool:
    """Whether most of the moves in the (sequences, steps) codes are of a kind that is also made in reverse."""
    before, after, base = codes[:, :-1].astype(np.int64), codes[:, 1:].astype(np.int64), int(codes.max()) + 2
    is_move = before != after  # each move is one number, from * base + to
    return bool(np.isin((after * base + before)[is_move], (before * base + after)[is_move]).mean() > 0.5)


def measurements(series: StateSeries, offsets: IntArray) -> Iterator[str]:
    """The doubt that the lines of a text file are the rows of a table of numbers, and not sequences."""
    n_fractions = sum(
        "." in str(label) and NUMBER.fullmatch(str(label)) is not None
        for label in series.labels[:_MOST_LABELS]
    )
    if len(offsets) > 2 and n_fractions > _MOST_FRACTIONS:
        yield f"has {n_fractions:,} fractions among its states, so its lines may not be sequences. {TABLE_REMEDY}"
