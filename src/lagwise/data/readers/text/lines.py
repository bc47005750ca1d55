"""Read text with one sequence a line, such as "home cart pay" or "ACGT", and tell it from a table.

`opened` asks `is_table_text` of a file whose name and first bytes do not give its format, and calls
`read_lines` if it is no table.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.arrays import IntArray
from lagwise.data.coding.labels import NUMBER
from lagwise.data.limits import check_memory
from lagwise.data.readers.options import SEPARATOR_NAMES, FileOptions
from lagwise.data.readers.source import SMALLER_FILE, Bytes
from lagwise.data.readers.text.decoding import DecodedText, count_byte
from lagwise.data.tables.cell_sequences import ARROWS, SPELLS, describe_separator, find_separator, split_texts
from lagwise.data.tables.columns import Column
from lagwise.data.tables.substitutions import Substitutions
from lagwise.errors import LagwiseError, brief

_HEAD_BYTES = 1 << 16
_BYTES_PER_BYTE, _BYTES_PER_LINE = 16, 100  # rough allowances of memory, to refuse a file in time
_REMARK = r"^(#\s|#$|```)"


class SequenceList(NamedTuple):
    """What a file without columns holds: sequences of labels, each with an id."""

    values: Column  # the sequences end to end
    lengths: IntArray
    ids: tuple[Any, ...]
    notes: list[str]


def _head_lines(data: Bytes) -> list[str]:
    """The first whole lines, without empty ones and comments."""
    lines = data[:_HEAD_BYTES].decode(errors="ignore").split("\n")
    whole = lines[:-1] if len(data) > _HEAD_BYTES and len(lines) > 2 else lines
    return [line for line in map(str.strip, whole) if line and not re.match(_REMARK, line)]


def _one_label_a_line(lines: list[str]) -> bool:
    """Whether lines with no separator are the labels of one sequence, and not each a sequence of letters.

    Labels repeat as whole lines. Sequences of letters are long beside their alphabet. If both hold, or
    neither, the user must say.
    """
    distinct = set(lines)
    if len(lines) == 1 or all(len(line) == 1 for line in distinct):
        return len(lines) > 1
    letters = set("".join(distinct))
    size = sum(map(len, distinct))
    # Letters must recur three times on average, and be few, as in DNA, or else make long lines.
    as_letters = size >= 3 * len(letters) and (len(letters) <= 10 or size >= 20 * len(distinct))
    as_labels = 2 * len(distinct) <= len(lines) or all(re.fullmatch(r"-?[1-9]?\d", line) for line in distinct)
    if as_letters == as_labels:
        raise LagwiseError(
            f"The lines, such as {brief(lines[0], 30)}, could be single labels or sequences of letters. Pass "
            "format='csv' for one label a line, or format='text' for one sequence a line."
        )
    return as_labels


def is_table_text(data: Bytes, options: FileOptions) -> bool:
    """Whether text of which nothing is known has columns, and not one sequence a line.

    It has if its first line looks like a header: distinct names that no later line repeats.
    """
    lines = _head_lines(data)
    separator = find_separator(lines) if options.separator is None else options.separator
    if options.header is not None or not lines:
        return options.header is not None
    if separator in (*ARROWS, "-", SPELLS):
        return False
    if not separator:
        return options.separator is None and _one_label_a_line(lines)
    mark = separator.strip(" ")
    delimiter = mark if mark else None  # None splits at any run of white space
    names, *rows = ([cell.strip() for cell in line.split(delimiter)] for line in lines)
    below = {cell for row in rows for cell in row}
    is_header = len(set(names)) == len(names) and not below.intersection(filter(None, names))
    return bool(rows) and is_header and not all(map(NUMBER.fullmatch, names)) and len(rows[-1]) == len(names)


def read_lines(
    text: DecodedText, declared: frozenset[str], separator: str | None, changes: Substitutions
) -> SequenceList:
    """Split each line into a sequence, whose id is the number of the line.

    `declared` are the user's `states` that are text. The `separator` is detected if it is None.
    """
    data = bytes(text.data)
    size = _BYTES_PER_BYTE * len(data) + _BYTES_PER_LINE * count_byte(data, b"\n")
    check_memory(size, "Reading the file", SMALLER_FILE)
    whole = pa.array([data], pa.large_binary()).view(pa.large_string())
    lines = pc.split_pattern(whole, "\n").flatten()
    bare = pc.utf8_trim_whitespace(lines)
    separator = find_separator(_head_lines(data)) if separator is None else separator
    has_labels = pc.not_equal(pc.utf8_trim(bare, " " if separator == SPELLS else separator + " "), "")
    kept = pc.and_not(has_labels, pc.match_substring_regex(bare, _REMARK))
    ids: Sequence[int] = (np.flatnonzero(kept.to_numpy(zero_copy_only=False)) + 1).tolist()
    if not ids:
        raise LagwiseError("The file has no sequence. Check the export or the command that made it.")
    # A tab at the start of a line is a hole.
    lines = (pc.utf8_rtrim_whitespace(lines) if separator == "\t" else bare).filter(kept)
    values, lengths, _ = split_texts(lines, separator, declared, changes)
    steps = (
        f"{SEPARATOR_NAMES.get(separator, repr(separator))}-separated" if separator else "one letter a step"
    )
    if separator == SPELLS:
        steps = describe_separator(separator)
    note = f"Read as text with one sequence a line: {text.encoding}, {steps}."
    return SequenceList(values, lengths, tuple(ids), [note])
