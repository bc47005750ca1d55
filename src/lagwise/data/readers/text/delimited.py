"""Split CSV and TSV into cells of text, for `opened.OpenFile`.

`dialect` finds the separator and the header. Arrow then parses the rows, if every line is one full row. Any
other file, such as one with ragged rows or with line breaks inside cells, is read line by line with the
standard library, which is slower but can name the line of each fault.
"""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from lagwise.arrays import IntArray
from lagwise.data.limits import check_memory
from lagwise.data.readers.header import check_width, is_comment
from lagwise.data.readers.options import SEPARATOR_NAMES, FileOptions
from lagwise.data.readers.source import SMALLER_FILE, Bytes
from lagwise.data.readers.text.decoding import DecodedText, count_byte
from lagwise.data.readers.text.dialect import (
    MAX_LINE_BYTES,
    Dialect,
    end_of_line,
    find_dialect,
    split_rows,
    trimmed,
)
from lagwise.data.readers.text_cells import TextCells
from lagwise.data.tables.column_threads import n_threads
from lagwise.errors import LagwiseError, brief, warn

_BYTES_PER_CELL, _BYTES_PER_ROW = 12, 40  # of memory beyond the text itself, to refuse a file in time
_BATCH_CELLS = 1 << 16  # that are held as Python strings at one time
_LONGEST_FOOTER = 20  # lines
_TAIL_BYTES = 4096  # that are stripped at one time, so that the whole file is not copied
BYTES_PER_COLUMN = 1 << 20  # in each of the blocks that Arrow parses; a smaller block makes more chunks
_LARGEST_BLOCK = 1 << 23
# A column is parsed into a dictionary if at most this share of its cells in the first bytes are distinct.
_PROBE_BYTES, _MOST_DISTINCT = 1 << 16, 0.75


def _after_lines(data: Bytes, n_lines: int) -> int:
    """The position in `data` that follows its first `n_lines` lines."""
    position = 0
    for _ in range(n_lines):
        position = end_of_line(data, position)
    return position


def _column_names(dialect: Dialect) -> list[str]:
    """The names of the header, made as many as the cells of the rows where that is safe.

    It is safe where the two differ only by empty cells at the end, or by the row numbers that R writes
    without a name.
    """
    names = dialect.header.names
    rows = [row for row in dialect.rows if trimmed(row)]
    # R's rows have one cell more than the header, and open with 1, 2, 3 and so on.
    numbered = all(len(row) == len(names) + 1 and row[0] == str(number) for number, row in enumerate(rows, 1))
    if len(rows) > 2 and numbered and any(row[-1].strip() for row in rows):
        return ["", *names]
    widths = {len(row) for row in rows}
    if len(widths) == 1 and all(len(trimmed(row)) <= len(names) for row in rows):
        width = max(*widths, len(trimmed(names)))
        return (names + [""] * width)[:width]
    return names


def _before_trailing_blanks(data: Bytes, start: int, stop: int) -> int:
    """The position at which `data[start:stop]` ends, once the spaces and line ends at its end are left out."""
    while stop > start:
        tail = data[max(start, stop - _TAIL_BYTES) : stop]
        n_blanks = len(tail) - len(tail.rstrip(b"\r\n "))
        if n_blanks == 0:
            break
        stop -= n_blanks
    return stop


def _cut_footer(data: Bytes, start: int, dialect: Dialect, ragged: bool) -> tuple[int, list[str]]:
    """The position at which the rows end, and the remarks below them.

    A remark is a last line with no separator, in a table of several columns. The rows begin at `start`.
    """
    stop, footer, separator = len(data), list[str](), dialect.separator.encode()
    may_have_one = len(trimmed(dialect.header.names)) > 1 and not ragged
    for _ in range(_LONGEST_FOOTER):
        stop = _before_trailing_blanks(data, start, stop)
        begin = max(data.rfind(b"\n", start, stop) + 1, start)
        line = data[begin : min(stop, begin + MAX_LINE_BYTES)]
        ends_quoted_cell = line.count(b'"') % 2 == 1  # one that began on an earlier line
        is_remark = may_have_one and separator not in line and begin > start and not ends_quoted_cell
        closes_markdown = line == b"```"  # as a table that was pasted from a code block does
        if stop == start or not (is_remark or closes_markdown):
            break
        footer.insert(0, line.decode(errors="ignore").strip())
        stop = begin
    return stop, [line for line in footer if line and not is_comment([line])]


def _parse_with_arrow(body: memoryview, separator: str, has_quotes: bool, types: list[Any]) -> Any:
    """An Arrow table with a column of each of these types, and a row for each line of `body`."""
    names = [str(number) for number in range(len(types))]
    block_size = min(BYTES_PER_COLUMN * len(types), _LARGEST_BLOCK)
    return pyarrow.csv.read_csv(
        pa.py_buffer(body),
        pyarrow.csv.ReadOptions(
            column_names=names, block_size=block_size, use_threads=len(body) > block_size and n_threads() > 1
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, quote_char='"' if has_quotes else False, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(column_types=dict(zip(names, types, strict=True)), check_utf8=False),
    )


def _read_regular(
    data: Bytes, start: int, stop: int, separator: str, width: int
) -> list[pa.ChunkedArray] | None:
    """The columns of `data[start:stop]` as text, or None unless every line is one row of `width` cells.

    In a large file, a column whose cells repeat comes as a dictionary, so that only its distinct cells need be
    turned into labels or numbers.
    """
    if separator in ("", " ") or start >= stop:
        return None
    body, has_quotes = memoryview(data)[start:stop], data.find(b'"', start, stop) >= 0
    # Arrow lets a stray quote swallow the lines that follow, and sees no quote after a space.
    if has_quotes and (count_byte(body, b'"') % 2 or data.find(separator.encode() + b' "', start, stop) >= 0):
        return None
    types = [pa.string()] * width
    try:
        if len(body) > BYTES_PER_COLUMN * width:
            first_lines = body[: end_of_line(data, min(start + _PROBE_BYTES, stop)) - start]
            probe = _parse_with_arrow(first_lines, separator, has_quotes, types)
            types = [
                pa.dictionary(pa.int32(), pa.string())
                if len(column.unique()) <= _MOST_DISTINCT * len(column)
                else pa.string()
                for column in probe.columns
            ]
        table = _parse_with_arrow(body, separator, has_quotes, types)
    except pa.ArrowInvalid:
        return None
    # Fewer rows than lines mean that a quoted cell holds a line break, so the rows' line numbers would be wrong.
    if has_quotes and table.num_rows != count_byte(body[:-1], b"\n") + 1:
        return None
    return table.columns


class _IrregularRows:
    """An iterable of (line number, row), with every row padded to the header's width."""

    def __init__(self, body: bytes, dialect: Dialect, width: int) -> None:
        lines = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="\n")
        self._reader = split_rows(lines, dialect.separator, strict=True)
        self._dialect, self._width = dialect, width
        self.short: list[int] = []  # the lines with too few cells
        self.swallowing: list[int] = []  # those where a quoted cell seems to hold whole rows

    def _fitted(self, row: list[str], line: int) -> list[str] | None:
        """The row at the header's width, or None for a comment. A row that is too long is an error."""
        cells = trimmed(row)
        if is_comment(cells):
            return None
        if len(cells) > self._width:
            raise LagwiseError(
                f"Line {line:,} has {len(cells):,} cells, but the header has {self._width:,}: "
                f"{brief(self._dialect.separator.join(cells[:30]))}. Put quotes round any value that holds the "
                "separator, or set separator= or header=."
            )
        if cells and len(row) < len(trimmed(self._dialect.header.names)):
            self.short.append(line)
        return cells + [""] * (self._width - len(cells))

    def _holds_rows(self, cell: str) -> bool:
        """Whether a cell has enough separators for each of its line breaks to end a whole row."""
        return 0 < cell.count("\n") * (self._width - 1) <= cell.count(self._dialect.separator)

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        line = self._dialect.lines_above + 1
        try:
            for row in self._reader:
                fitted = row if len(row) == self._width else self._fitted(row, line)
                if fitted is not None:
                    yield line, fitted
                following = self._dialect.lines_above + self._reader.line_num + 1
                if following > line + 1 and any(map(self._holds_rows, row)):
                    self.swallowing.append(line)
                line = following
        except csv.Error:
            raise LagwiseError(
                f"Line {line:,} has a quote that is not closed, or a cell of over {csv.field_size_limit():,} "
                'characters. Write a quote inside a quoted cell as "". If each line is a sequence, pass '
                "format='text'."
            ) from None


def _read_irregular(
    body: bytes, dialect: Dialect, width: int, ragged: bool
) -> tuple[list[pa.ChunkedArray], IntArray]:
    """The columns of a file that Arrow cannot split, and the line on which each row begins."""
    rows = _IrregularRows(body, dialect, width)
    remaining = iter(rows)
    chunks: list[list[Any]] = [[] for _ in range(width)]  # for each column, an Arrow array per batch of rows
    lines = [np.zeros(0, dtype=np.int64)]
    while batch := list(islice(remaining, max(_BATCH_CELLS // width, 100))):
        lines.append(np.array([line for line, _ in batch]))
        for column, cells in zip(chunks, zip(*(row for _, row in batch), strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    if rows.swallowing:
        warn(
            f"A quoted cell on line {rows.swallowing[0]:,} runs over the next lines. Check for a stray quote."
        )
    if rows.short and not ragged:
        warn(
            f"Line {rows.short[0]:,} has fewer cells than the header ({len(rows.short):,} such in all). The "
            "last cells are taken as missing. Check that none was lost from the middle."
        )
    return [pa.chunked_array(column, pa.string()) for column in chunks], np.concatenate(lines)


def read_delimited(
    text: DecodedText, wanted: Sequence[str], options: FileOptions, *, ragged: bool = False
) -> TextCells:
    """The cells of a delimited file, without the titles, remarks and empty rows around them.

    `wanted` are names that the header should have. `ragged` says that rows may stop early, as those of a wide
    panel do.
    """
    data = text.data
    dialect = find_dialect(data, wanted, options)
    names, separator = _column_names(dialect), dialect.separator
    check_width(len(names))
    if not names:
        raise LagwiseError(
            "The file has no header. Give its line with header=, or header=0 if there is none."
        )
    per_row = _BYTES_PER_ROW + _BYTES_PER_CELL * len(names)
    check_memory(2.0 * len(data) + per_row * count_byte(data, b"\n"), "Reading the file", SMALLER_FILE)
    start = _after_lines(data, dialect.lines_above)
    stop, footer = _cut_footer(data, start, dialect, ragged)
    if footer:
        warn(
            f"The text below the table is left out: {brief(footer[0])}. Check that the file is not cut short."
        )
    # For messages: the line of the first row if each row is one line, and otherwise the line of every row.
    lines: IntArray | int = dialect.lines_above + 1
    columns = _read_regular(data, start, stop, separator, len(names))
    if columns is None:
        columns, lines = _read_irregular(data[start:stop], dialect, len(names), ragged)
    found = [text.encoding]  # what was guessed, for the note that tells the user how the file was read
    if len(names) > 1:
        found.append(f"{SEPARATOR_NAMES.get(separator, repr(separator))}-separated")
    if dialect.header_line != 1:
        found.append(f"header on line {dialect.header_line}" if dialect.header_line else "no header")
    kind = "TSV" if separator == "\t" and len(names) > 1 else "CSV"
    cells = TextCells(names, columns, lines, "line", [f"Read as {kind}: {', '.join(found)}."])
    cells.separator = separator if len(names) > 1 else ""
    return cells.tidied(options.skip)
