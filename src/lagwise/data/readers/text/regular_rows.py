"""Split a regular delimited file, in which every line is one full row, a block of lines at a time.

In a large file most columns repeat a few short cells. Those are told apart as 64-bit words, so that only the
distinct ones are ever parsed. Arrow's parser takes every block with anything but plain cells in it.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from lagwise.arrays import IntArray
from lagwise.data.readers.source import Bytes
from lagwise.data.readers.text.decoding import count_byte
from lagwise.data.readers.text.dialect import end_of_line
from lagwise.data.tables.column_threads import map_threads

BYTES_PER_COLUMN = 1 << 20  # of a block
_LARGEST_BLOCK = 1 << 23
_WIDEST = 100  # columns; with more, a block has too few rows to repay a step per column
_WORD = 8
_PROBE = 4096  # rows
_MASKS = np.array([(1 << 8 * length) - 1 for length in range(_WORD + 1)], dtype=np.uint64)
_QUOTE, _RETURN, _NEWLINE = b'"\r\n'

Span = tuple[int, int]


def _spans(data: Bytes, start: int, stop: int, width: int) -> list[Span]:
    """Runs of whole lines, each large enough to repay the cost per column."""
    ends = [start]
    while ends[-1] < stop:
        ends.append(
            min(end_of_line(data, min(ends[-1] + min(BYTES_PER_COLUMN * width, _LARGEST_BLOCK), stop)), stop)
        )
    return list(pairwise(ends))


def _parse(data: Bytes, separator: str, width: int, span: Span) -> list[Any]:
    block, names = memoryview(data)[span[0] : span[1]], [str(number) for number in range(width)]
    has_quotes = data.find(b'"', *span) >= 0
    table = pyarrow.csv.read_csv(
        pa.py_buffer(block),
        pyarrow.csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=separator, quote_char=has_quotes and '"', ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    # Arrow lets a stray quote swallow the lines that follow, and sees no quote after a space.
    if has_quotes and (
        table.num_rows != count_byte(block[:-1], b"\n") + 1
        or count_byte(block, b'"') % 2
        or data.find(separator.encode() + b' "', *span) >= 0
    ):
        raise pa.ArrowInvalid("not one row a line")
    return [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns
    ]


def _cell_bounds(
    block: Any, separator: str, width: int, n_quotes: int
) -> list[tuple[IntArray, IntArray]] | None:
    """Where the cells of each column start and stop, or None unless all are plain or simply quoted."""
    is_end = block == _NEWLINE
    n_rows = np.count_nonzero(is_end)
    is_end |= block == ord(separator)
    ends = np.flatnonzero(is_end)
    line_ends = ends[width - 1 :: width]
    if len(ends) != n_rows * width or block[-1] != _NEWLINE or (block.take(line_ends) != _NEWLINE).any():
        return None
    has_returns = (block == _RETURN).any()
    bounds, starts = [], np.append(0, line_ends[:-1] + 1)
    for column in range(width):
        stops = ends[column::width]
        following = stops + 1
        if column == width - 1 and has_returns:
            stops = stops - (block.take(stops - 1) == _RETURN)
        if n_quotes and (quoted := block.take(starts) == _QUOTE).any():
            quoted &= (block.take(stops - 1) == _QUOTE) & (stops - starts > 1)
            starts, stops, n_quotes = starts + quoted, stops - quoted, n_quotes - 2 * int(quoted.sum())
        bounds.append((starts, stops))
        starts = following
    return None if n_quotes else bounds


def _texts(letters: Any, starts: IntArray, stops: IntArray) -> Any:
    """The cells are every other piece of the block."""
    offsets = np.empty(2 * len(starts), dtype=np.int32)
    offsets[0::2], offsets[1::2] = starts, stops
    pieces = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(letters))
    return pieces.take(np.arange(0, len(offsets), 2, dtype=np.int32))


def _as_coded(texts: Any, counting: Any) -> Any:
    """The chunks of a column must all have one type."""
    return pa.DictionaryArray.from_arrays(counting[: len(texts)], texts, safe=False)


def _coded(letters: Any, starts: IntArray, stops: IntArray, counting: Any) -> Any:
    lengths = stops - starts
    longest = int(lengths.max())
    if longest <= _WORD:
        words = np.ndarray(len(letters) - _WORD + 1, "<u8", letters, strides=(1,))[starts]
        words &= _MASKS.take(lengths)
        if 4 * len(pa.array(words[:_PROBE]).unique()) <= 3 * _PROBE:
            coded = pa.array(words).dictionary_encode()
            # No cell holds a zero byte, so those are the padding.
            padded = coded.dictionary.to_numpy().astype("<u8").view(f"S{_WORD}")
            texts = pa.array(padded, pa.binary()).view(pa.string())
            return pa.DictionaryArray.from_arrays(coded.indices, texts, safe=False)
    if lengths.min() == longest > 0:  # as dates are
        cells = np.ndarray(len(letters) - longest + 1, f"V{longest}", letters, strides=(1,))[starts]
        offsets = np.arange(0, cells.nbytes + 1, longest, dtype=np.int32)
        texts = pa.StringArray.from_buffers(
            len(cells), pa.py_buffer(offsets), pa.py_buffer(cells.view(np.uint8))
        )
        return _as_coded(texts, counting)
    return _as_coded(_texts(letters, starts, stops), counting)


def _split(data: Bytes, separator: str, width: int, counting: Any, span: Span) -> list[Any]:
    size = span[1] - span[0]
    letters = np.frombuffer(data, dtype=np.uint8)[span[0] : span[1] + _WORD]
    n_quotes = np.count_nonzero(letters[:size] == _QUOTE) if data.find(b'"', *span) >= 0 else 0
    bounds = None
    if len(letters) == size + _WORD:  # a word may be read from the start of any cell
        bounds = _cell_bounds(letters[:size], separator, width, int(n_quotes))
    if bounds is None:
        return [_as_coded(texts, counting) for texts in _parse(data, separator, width, span)]
    return [_coded(letters, starts, stops, counting) for starts, stops in bounds]


def read_regular(data: Bytes, start: int, stop: int, separator: str, width: int) -> list[Any] | None:
    """Chunked arrays of text, plain or coded. None unless every line is one row of `width` cells."""
    spans = _spans(data, start, stop, width)
    if separator in ("", " ") or not spans:
        return None
    job = partial(_parse, data, separator, width)
    if len(spans) > 2 and width <= _WIDEST:
        counting = pa.array(np.arange(max(stop - start for start, stop in spans) + 1, dtype=np.int32))
        job = partial(_split, data, separator, width, counting)
    try:
        return [pa.chunked_array(chunks) for chunks in zip(*map_threads(job, spans), strict=True)]
    except pa.ArrowInvalid:
        return None
