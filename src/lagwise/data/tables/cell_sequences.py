"""Split text such as "ad > mail > shop" into its steps, and detect the separator between them.

Text may also give each state with its length, as TraMineR writes it: "(school,4)-(job,12)" or "S/24-U/10".
`assembly` calls `split_cells` for the keyword `sequence`, and the reader of text files calls `split_texts`.
In both, `declared` are the user's `states` that are text, and `changes` are the keywords `missing` and
`replace`.
"""

import ast
import re
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.arrays import IntArray
from lagwise.data.coding.labels import MISSING_MARKERS, clean_text, factorize, factorize_integers
from lagwise.data.coding.spelling import as_categorical, label_column, typed_labels
from lagwise.data.limits import check_memory
from lagwise.data.tables.columns import Column, is_collection, spread_sample
from lagwise.data.tables.row_errors import RowError
from lagwise.data.tables.substitutions import Substitutions
from lagwise.errors import LagwiseError, brief

ARROWS = ("-->", "->", "=>", ">>", "\u2192", ">")
SPELLS = "spells"  # in place of a separator: the text gives each state with its length
# One spell and the mark after it, in each of the two notations.
_SPELL_FORMS = (
    re.compile(r"\(([^()]{1,200})[,;:/] ?(\d{1,9}) ?\)\s*(?:->|[-,;>])?\s*"),
    re.compile(r"([^/()>]{1,200})/(\d{1,9})\s*(?:-\s*|$)"),
)
_BYTES_PER_STEP = 32  # a rough allowance, to refuse spells that would not fit in memory
_FIELD_MARKS = "\t;,|"
# Pieces joined by hyphens, each of which has a letter or a digit.
_DASHED = re.compile(r"[^\W_][^-]*(-[^-]*[^\W_][^-]*)*")
_CHUNK = 1 << 16  # labels
_SAMPLE = 2000  # cells, from which the separator is detected
_LONGEST_LABEL = 1000  # a longer one is taken for a sign that the separator is wrong


class SplitSequences(NamedTuple):
    """Several sequences of labels, with the separator by which they were split."""

    values: Column  # the sequences end to end
    lengths: IntArray
    separator: str | None  # "" if each letter is a step, and None for lists


def _are_dashed(texts: list[str], *, are_cells: bool) -> bool:
    """Whether hyphens join steps, as in "a-b-b-c", and are not part of labels or dates."""
    if not any("-" in text for text in texts) or not all(map(_DASHED.fullmatch, texts)):
        return False
    pieces = [text.split("-") for text in dict.fromkeys(texts)]
    joined = list(chain.from_iterable(pieces))
    # States repeat, so at most half of the pieces may be distinct. Cells are known to be sequences, and get some slack.
    slack = 4 if are_cells else 0
    if 2 * len(set(joined)) > len(joined) + slack:
        return False
    is_dated = all(re.match(r"\d{4}-\d\d|\d\d-\w+-\d{4}", text) for text in texts)
    some_repeat_a_step = any(len(one) > 2 and len(set(one)) < len(one) for one in pieces)
    return not is_dated and (are_cells or some_repeat_a_step)


def spells_in(text: str) -> list[tuple[str, int]]:
    """The label and the length of each spell, or nothing unless the whole text is spells."""
    form = _SPELL_FORMS[0] if text.startswith("(") else _SPELL_FORMS[1]
    spells, position = [], 0
    while found := form.match(text, position):
        spells.append((found[1].strip(), int(found[2])))
        position = found.end()
    return spells if position == len(text) else []


def find_separator(texts: list[str], *, are_cells: bool = False) -> str:
    """The mark between the steps of these texts, or "" if there is none.

    Spells are tried first, then arrows, the marks between fields, spaces and hyphens. A mark need be in only a tenth
    of the texts, as a sequence of one step shows none. `are_cells` says that the texts are a table's cells,
    not a file's lines.
    """
    n_spells = [len(spells_in(text)) for text in texts]
    if 2 * n_spells.count(0) < len(texts) and max(n_spells) > 1:  # so that a mistyped one is refused
        return SPELLS
    enough = max(len(texts), 1) / 10
    with_fields = 0 if are_cells else sum(any(mark in text for mark in _FIELD_MARKS) for text in texts)
    for arrow in ARROWS:
        # The arrow must stand between two labels, or between spaces, and so not be part of a label such as ">=5".
        between = re.compile(rf"[\w)\]]\s*{re.escape(arrow)}\s*[\w(\[/]|\S {re.escape(arrow)} [^\s<=>]")
        count = sum(between.search(text) is not None for text in texts if arrow in text)
        is_a_state = any(text.startswith(arrow) or text.endswith(arrow) for text in texts)
        if count > with_fields and (are_cells or (count >= enough and not is_a_state)):
            return arrow
    for mark in _FIELD_MARKS + " ":
        if sum(mark in text for text in texts) >= enough:
            is_in_labels = mark == " " and are_cells and sum("-" in text for text in texts) * 2 > len(texts)
            if not (is_in_labels and _are_dashed(texts, are_cells=False)):
                return mark
    return "-" if _are_dashed(texts, are_cells=are_cells) else ""


def _letters(texts: Any, declared: frozenset[str], changes: Substitutions) -> tuple[Column, Any]:
    """The labels end to end, with each letter as one step, and the length of each text."""
    texts = pc.replace_substring(texts, " ", "")
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pa.array(map(clean_text, texts.to_pylist()), pa.large_string())
    joined = "".join(texts.to_pylist())
    is_ascii = joined.isascii()
    points = np.frombuffer(
        joined.encode("ascii" if is_ascii else "utf-32-le"), np.uint8 if is_ascii else np.uint32
    )
    if (found := factorize_integers(points)) is not None:
        indices, distinct = found
    else:  # the code points lie too far apart for a table
        distinct, places = np.unique(points, return_inverse=True)
        indices = places.astype(np.int32)
    labels = typed_labels([changes.text(chr(point)) for point in distinct], declared)
    return as_categorical(indices, labels), pc.utf8_length(texts)


def _in_chunks(words: Any) -> Any:
    """Arrow strings in chunks that are small enough for 32-bit offsets."""
    pieces = (pa.concat_arrays([words[at : at + _CHUNK]]) for at in range(0, len(words), _CHUNK))
    return pa.chunked_array([piece.cast(pa.string()) for piece in pieces])


def _words(
    texts: Any, separator: str, declared: frozenset[str], changes: Substitutions
) -> tuple[Column, Any]:
    """The labels between the separators, end to end, and the number in each text."""
    if separator == " ":
        split = pc.utf8_split_whitespace(texts)
    else:
        # Separators at the end of a line are the padding of a spreadsheet.
        is_padded = len(separator) == 1
        split = pc.split_pattern(pc.utf8_rtrim(texts, separator + " ") if is_padded else texts, separator)
    words = pc.utf8_trim(pc.utf8_trim_whitespace(split.flatten()), '"')
    if pc.max(pc.binary_length(words)).as_py() > _LONGEST_LABEL:
        raise LagwiseError(
            f"A label has over {_LONGEST_LABEL:,} characters. Set separator= (for a column, "
            "sequence_separator=), to 'none' if each letter is a step."
        )
    return label_column(changes.in_text(_in_chunks(words)), declared), pc.list_value_length(split)


def _spells(texts: Any, declared: frozenset[str], changes: Substitutions) -> tuple[Column, Any]:
    """The label of each spell, repeated for its length, and the number of steps in each text."""
    sequences = []
    for text in texts.to_pylist():
        sequences.append(spells_in(text))
        if not sequences[-1]:
            raise LagwiseError(
                f"{brief(text)} is not states with their lengths, as in '(a,4)-(b,2)' or 'a/4-b/2'. Correct it, or "
                "give the mark between steps with sequence_separator=."
            )
    labels, lengths = zip(*chain.from_iterable(sequences), strict=True)
    check_memory(_BYTES_PER_STEP * sum(lengths), "Filling the spells", "Give their lengths in a longer unit.")
    values = label_column(changes.in_text(_in_chunks(pa.array(labels, pa.large_string()))), declared)
    return values.repeat(np.array(lengths)), pa.array([sum(length for _, length in one) for one in sequences])


def split_texts(
    texts: Any, separator: str, declared: frozenset[str], changes: Substitutions
) -> SplitSequences:
    """Split an Arrow array of texts, none of them empty. With the separator "", each letter is a step."""
    if separator == SPELLS:
        values, lengths = _spells(texts, declared, changes)
    elif separator:
        values, lengths = _words(texts, separator, declared, changes)
    else:
        values, lengths = _letters(texts, declared, changes)
    return SplitSequences(values, lengths.to_numpy().astype(np.int64), separator)


def describe_separator(separator: str) -> str:
    """How the steps are written, in words for a note."""
    return {SPELLS: "states with their lengths", "": "its letters"}.get(
        separator, f"separated by {separator!r}"
    )


def _joined_lists(cells: Column, what: str, changes: Substitutions) -> SplitSequences:
    """The sequences in cells that are lists, or text that spells a list."""
    lists = []
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and cell.strip() not in MISSING_MARKERS:
            try:  # as pandas writes a list to a CSV file
                cell = ast.literal_eval(cell.strip().replace("null", "None") if '"' in cell else cell.strip())
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                raise RowError(
                    f"{what} has {brief(cell)} in ", row, ", which is no list. Correct it."
                ) from None
            cell = cell if is_collection(cell) else [cell]
        lists.append(list(cell) if is_collection(cell) else [])
    values = np.fromiter(chain.from_iterable(lists), dtype=object)
    return SplitSequences(changes.applied(values), np.array(list(map(len, lists)), dtype=np.int64), None)


def split_cells(
    cells: Column, what: str, separator: str | None, declared: frozenset[str], changes: Substitutions
) -> SplitSequences:
    """Split a column in which each cell is text or a list. A missing cell has no steps."""
    sample = list(spread_sample(cells, _SAMPLE))
    texts = [one.strip() for one in sample if isinstance(one, str) and one.strip() not in MISSING_MARKERS]
    are_lists = separator is None and texts and all(re.fullmatch(r"\[(['\"\d-].*)?\]", one) for one in texts)
    if are_lists or any(map(is_collection, sample)):
        return _joined_lists(cells, what, changes)
    indices, distinct = factorize(cells, what)
    spellings = ["" if one is None else str(one).strip() for one in distinct]
    has_steps = [one not in MISSING_MARKERS or one in declared for one in spellings]
    is_filled = np.array([*has_steps, False])[indices]  # a missing cell has the index -1
    if not is_filled.any():
        raise LagwiseError(f"{what} is empty in every row. Check sequence=.")
    if separator is None:
        if not texts:  # the sample held only missing cells
            texts = [spellings[indices[is_filled.argmax()]]]
        separator = find_separator(texts, are_cells=True)
        letters = "".join(set(texts))
        # Letters are taken for steps only if they recur: three times each on average.
        if not separator and len(letters) < 3 * len(set(letters)):
            raise LagwiseError(
                f"{what} shows no separator between steps, as in {brief(texts[0])}. Give it with "
                "sequence_separator=, as 'none' if each letter is a step. If a cell is one state, use state=."
            )
    valid = [one.encode(errors="backslashreplace").decode() for one in spellings]
    steps = split_texts(
        pa.array(valid, pa.large_string()).take(indices[is_filled]), separator, declared, changes
    )
    lengths = np.zeros(len(cells), dtype=np.int64)
    lengths[is_filled] = steps.lengths
    return steps._replace(lengths=lengths)
