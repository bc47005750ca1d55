"""Find the separator and the header of a delimited file from its first lines."""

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
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.ASCII | re.IGNORECASE)  # as Excel writes and reads


class Dialect(NamedTuple):
    separator: str
    header: Header
    header_line: int  # 0 if there is no header
    lines_above: int  # those before the first row of data
    rows: list[list[str]]  # the first rows of data

    def agreement(self) -> float:
        """The share of rows that are as wide as the header."""
        width = len(trimmed(self.header.names))
        rows = [row for row in self.rows if trimmed(row) and not is_comment(row)]
        return sum(len(trimmed(row)) <= width <= len(row) for row in rows) / len(rows) if rows else 1.0

    def merit(self) -> tuple[int, float, float]:
        agreement = self.agreement()
        return self.header.found, (agreement + 0.01) * (len(self.header.names) > 1), agreement


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def split_rows(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    """A reader of the standard library. A run of spaces is one separator."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif strict:  # which would refuse a space after a closing quote
        padding = re.compile(rf'" +(?={re.escape(separator or chr(10))}|\r?$)')
        lines = (
            padding.sub('"', line) if '" ' in line and _ends_quotes(line, separator) else line
            for line in lines
        )
    return csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True, strict=strict)


def _ends_quotes(line: str, separator: str) -> bool:
    return line.lstrip(" ").startswith('"') or f'{separator}"' in line or f'{separator} "' in line


def end_of_line(data: Bytes, at: int) -> int:
    """Where the next line starts."""
    end = data.find(b"\n", at, at + MAX_LINE_BYTES) + 1
    if not end and len(data) > at + MAX_LINE_BYTES:
        raise LagwiseError(
            f"Line {count_byte(memoryview(data)[:at], NEWLINE) + 1:,} is longer than the limit of "
            f"{MAX_LINE_BYTES:,} bytes for a row of a table. If each line is a sequence, pass format='text'."
        )
    return end or len(data)


def _first_lines(data: Bytes, above: int) -> list[str]:
    at, lines = 0, list[str]()
    while at < len(data) and len(lines) < above + (HEAD_ROWS if at < _HEAD_BYTES else 3):
        start, at = at, end_of_line(data, at)
        lines.append(data[start:at].decode())
    return lines


def _lenient_rows(lines: list[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Rows, each with the number of its last line. A title's stray quote must not swallow the header."""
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


def _try(lines: list[str], separator: str, wanted: Sequence[str], header_line: int | None) -> Dialect:
    skipped = max((header_line or 0) - 1, 0)
    pairs = list(_lenient_rows(lines[skipped:], separator))
    rows, ends = [row for row, _ in pairs], [skipped, *(skipped + end for _, end in pairs)]
    if header_line and not rows:
        raise LagwiseError(f"header={header_line} is past the end of the file. Lines count from 1.")
    header = find_header(rows, wanted, None if header_line is None else min(header_line, 1) - 1)
    line = ends[header.row] + 1 if header.row >= 0 else 0
    first = max(header.row + 1, header.above)
    return Dialect(separator, header, line, ends[first], rows[first:])


def find_dialect(data: Bytes, wanted: Sequence[str], options: FileOptions) -> Dialect:
    """The separator under which a header has the `wanted` names, and the rows are as wide as it."""
    if (options.header or 0) > 1000 * HEAD_ROWS:
        raise LagwiseError(f"header must be at most {1000 * HEAD_ROWS:,}; got {options.header:,}.")
    lines = _first_lines(data, options.header or 0)
    separator = "\t" if options.format == "tsv" and options.separator is None else options.separator
    if declared := _DECLARATION.fullmatch(lines[0].rstrip("\r\n")):
        lines[0] = "\n"
        if separator is None and declared[1] in _SEPARATORS + " :":
            separator = declared[1]
    candidates = _SEPARATORS if separator is None else [separator]
    check_width(
        1 + max(line.count(mark) for line in lines[:3] for mark in candidates if mark)
        if any(candidates)
        else 1
    )
    # One that no line has stands for all such, and reads a lone column.
    filled = [line for line in lines if not line.startswith("# ")] or lines
    present = [mark for mark in candidates if any(mark in line for line in filled)]
    absent = [mark for mark in candidates if mark not in present][:1]
    best = max((_try(lines, mark, wanted, options.header) for mark in absent + present), key=Dialect.merit)
    if separator is None and len(best.header.names) == 1 and any(" " in line.strip() for line in filled):
        spaced = _try(lines, " ", wanted, options.header)
        if spaced.header.found > best.header.found or (not best.header.found and spaced.merit()[1] > 0.9):
            best = spaced
    check_width(len(best.header.names))
    return best
