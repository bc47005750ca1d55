"""Find the separator and the header of a delimited file from its first lines, for `delimited`.

The lines are split by each possible separator in turn. The best is the one whose header has most of the
wanted names, and then the one under which most rows are as wide as the header.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from lagwise.data.readers.header import HEAD_ROWS, Header, check_width, find_header, is_comment
from lagwise.data.readers.options import FileOptions
from lagwise.data.readers.source import Bytes
from lagwise.data.readers.text.decoding import count_byte
from lagwise.errors import LagwiseError

MAX_LINE_BYTES = 1 << 22
NEWLINE = b"\n"
_SEPARATORS = ",;\t|"
_HEAD_BYTES = 1 << 18
_AGREEMENT_FOR_SPACES = 0.89  # labels hold spaces too, so about nine rows in ten must fit the header
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.ASCII | re.IGNORECASE)  # as Excel writes and reads


class Dialect(NamedTuple):
    """One way to split a file, with the first rows that it gives."""

    separator: str
    header: (
        Header  # its `names`, its `row` (-1 if there is none), and how many wanted names were `found` in it
    )
    header_line: int  # 0 if there is no header
    lines_above: int  # those before the first row of data
    rows: list[list[str]]  # the first rows of data

    def agreement(self) -> float:
        """The share of rows that are as wide as the header."""
        width = len(trimmed(self.header.names))
        rows = [row for row in self.rows if trimmed(row) and not is_comment(row)]
        return sum(len(trimmed(row)) <= width <= len(row) for row in rows) / len(rows) if rows else 1.0

    def rank_key(self) -> tuple[int, bool, float, int]:
        """The best dialect has the greatest key. Several columns beat one, however ragged they are.

        Last, the earlier header wins: decimal commas split every row evenly too, but not the true header.
        """
        return self.header.found, len(self.header.names) > 1, self.agreement(), -self.header_line


def trimmed(row: list[str]) -> list[str]:
    """The row without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def split_rows(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    """A `csv.reader` of the lines. With the separator " ", any run of spaces and tabs is one separator.

    The separator "" means a single column. The reader needs some delimiter, so it gets a control character.
    """
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif strict:  # which would refuse a space after a closing quote
        padding = re.compile(rf'" +(?={re.escape(separator or chr(10))}|\r?$)')
        lines = (
            padding.sub('"', line) if '" ' in line and _has_quoted_cell(line, separator) else line
            for line in lines
        )
    return csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True, strict=strict)


def _has_quoted_cell(line: str, separator: str) -> bool:
    """Whether some cell of the line opens with a quote."""
    return line.lstrip(" ").startswith('"') or f'{separator}"' in line or f'{separator} "' in line


def end_of_line(data: Bytes, at: int) -> int:
    """The position at which the line after position `at` starts. An overlong line is an error."""
    end = data.find(b"\n", at, at + MAX_LINE_BYTES) + 1
    if not end and len(data) > at + MAX_LINE_BYTES:
        raise LagwiseError(
            f"Line {count_byte(memoryview(data)[:at], NEWLINE) + 1:,} is longer than the limit of "
            f"{MAX_LINE_BYTES:,} bytes for a row of a table. If each line is a sequence, pass format='text'."
        )
    return end if end > 0 else len(data)  # the last line may lack its line feed


def _first_lines(data: Bytes, above: int) -> list[str]:
    """The first `above` lines and `HEAD_ROWS` more, or fewer where the lines are very long."""
    at, lines = 0, list[str]()
    while at < len(data) and len(lines) < above + (HEAD_ROWS if at < _HEAD_BYTES else 3):
        start, at = at, end_of_line(data, at)
        lines.append(data[start:at].decode())
    return lines


def _lenient_rows(lines: list[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row, with the number of its last line.

    A line with an unclosed quote is split plainly, so that a stray quote in a title cannot swallow the
    header.
    """
    at = 0
    while at < len(lines):
        reader = split_rows(islice(lines, at, None), separator, strict=True)
        start = at
        try:
            for row in reader:
                at = start + reader.line_num
                yield row, at
            return
        except csv.Error:
            at += 1
            yield lines[at - 1].rstrip("\r\n").split(separator or "\n"), at


def _dialect_with(
    lines: list[str], separator: str, wanted: Sequence[str], header_line: int | None
) -> Dialect:
    """The dialect that one separator gives. `header_line` is the option `header`."""
    skipped = 0 if header_line is None else max(header_line - 1, 0)
    pairs = list(_lenient_rows(lines[skipped:], separator))
    rows = [row for row, _ in pairs]
    ends = [skipped, *(skipped + end for _, end in pairs)]  # how many lines come before each row
    if header_line and not rows:
        raise LagwiseError(f"header={header_line} is past the end of the file. Lines count from 1.")
    # The header's row is searched for (None), is the first that was not skipped (0), or does not exist (-1).
    header = find_header(rows, wanted, None if header_line is None else min(header_line, 1) - 1)
    line = ends[header.row] + 1 if header.row >= 0 else 0
    first = max(header.row + 1, header.above)
    return Dialect(separator, header, line, ends[first], rows[first:])


def find_dialect(data: Bytes, wanted: Sequence[str], options: FileOptions) -> Dialect:
    """The dialect of a file whose header should have the `wanted` names. The `options` overrule guesses."""
    header_line = 0 if options.header is None else options.header
    if header_line > 1000 * HEAD_ROWS:
        raise LagwiseError(f"header must be at most {1000 * HEAD_ROWS:,}; got {options.header:,}.")
    lines = _first_lines(data, above=header_line)
    separator = "\t" if options.format == "tsv" and options.separator is None else options.separator
    if declared := _DECLARATION.fullmatch(lines[0].rstrip("\r\n")):
        lines[0] = "\n"
        if separator is None and declared[1] in _SEPARATORS + " :":
            separator = declared[1]
    candidates = _SEPARATORS if separator is None else [separator]
    check_width(1 + max((line.count(mark) for line in lines[:3] for mark in candidates if mark), default=0))
    # All the separators that no line has would read the same lone column, so one of them is tried.
    filled = [line for line in lines if not line.startswith("# ")]
    if not filled:  # every line looks like a comment
        filled = lines
    present = [mark for mark in candidates if any(mark in line for line in filled)]
    absent = [mark for mark in candidates if mark not in present][:1]
    best = max(
        (_dialect_with(lines, mark, wanted, options.header) for mark in absent + present),
        key=Dialect.rank_key,
    )
    if separator is None and len(best.header.names) == 1 and any(" " in line.strip() for line in filled):
        spaced = _dialect_with(lines, " ", wanted, options.header)
        is_table = len(spaced.header.names) > 1 and spaced.agreement() > _AGREEMENT_FOR_SPACES
        if spaced.header.found > best.header.found or (not best.header.found and is_table):
            best = spaced
    check_width(len(best.header.names))
    return best
