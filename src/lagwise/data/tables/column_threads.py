"""Convert long columns of Arrow text a chunk at a time, on several threads.

Arrow and NumPy release the GIL, so plain threads serve. A chunk is either plain strings or a dictionary: its
distinct strings, and an index into them for each row. The readers and `coding` call these helpers.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from lagwise.arrays import CodeArray, offsets_of

_MOST_THREADS = 8  # beyond this, memory sets the pace
_FEWEST_ROWS = 100_000  # below this, threads cost more than they save
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def n_threads() -> int:
    """How many threads to use: those that `joblib.parallel_config` allows, and by default one per core."""
    import joblib

    wanted, cores = joblib.parallel.get_active_backend()[1], int(joblib.cpu_count())
    if not wanted:
        wanted = -1
    # As in joblib, -1 means every core, -2 all but one, and so on.
    return min(wanted if wanted > 0 else cores + 1 + wanted, _MOST_THREADS)


def map_threads(
    job: Callable[[_Item], _Result], items: Sequence[_Item], is_large: bool = True
) -> list[_Result]:
    """`job` of each item, in order, on threads if the work `is_large`. An error cancels what has not begun."""
    if len(items) < 2 or not is_large or n_threads() < 2:
        return [job(item) for item in items]
    with ThreadPoolExecutor(n_threads()) as pool:
        return list(pool.map(job, items))


def map_text(chunk: Any, job: Callable[[Any], Any]) -> Any:
    """Apply `job`, which gives a NumPy value per string, to a chunk. Of a dictionary it sees each string
    once.
    """
    if not pa.types.is_dictionary(chunk.type):
        return job(chunk)
    values = job(chunk.dictionary)
    # A dictionary is in order of first use, so one that is as long as its chunk is that chunk.
    return values if len(values) == len(chunk) else values.take(chunk.indices.to_numpy())


def plain_text(column: Any) -> Any:
    """An Arrow array of plain strings, from one that may be a dictionary."""
    return column.cast(pa.string()) if pa.types.is_dictionary(column.type) else column


def convert(column: Any, job: Callable[[Any], Any], dtype: DTypeLike) -> NDArray[Any]:
    """The values that `job` gives for each chunk of an Arrow array, in one NumPy array."""
    chunks = [chunk for chunk in pa.chunked_array(column).chunks if len(chunk)]
    values, offsets = np.empty(len(column), dtype), offsets_of([len(chunk) for chunk in chunks])

    def fill(number: int) -> None:
        values[offsets[number] : offsets[number + 1]] = map_text(chunks[number], job)

    map_threads(fill, range(len(chunks)), len(column) > _FEWEST_ROWS)
    return values


def distinct_text(column: Any) -> tuple[CodeArray, Any]:
    """The index of each row's text among the distinct texts, or -1 for a null, and those texts.

    Each chunk is coded apart, and its codes are then translated into those of the whole column.
    """
    chunks = [chunk for chunk in pa.chunked_array(column).chunks if len(chunk)]
    indices, offsets = np.empty(len(column), np.int32), offsets_of([len(chunk) for chunk in chunks])
    parts = [indices[offsets[number] : offsets[number + 1]] for number in range(len(chunks))]

    def encode(chunk: Any) -> Any:
        return (chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk).dictionary_encode()

    coded = map_threads(encode, chunks, len(column) > _FEWEST_ROWS)
    own = [one.dictionary.cast(pa.large_string()) for one in coded]
    if len(own) == 1:
        shared, distinct = np.arange(len(own[0]), dtype=np.int32), own[0]
    else:
        joined = pa.chunked_array(own, pa.large_string()).combine_chunks().dictionary_encode()
        shared, distinct = joined.indices.to_numpy(), joined.dictionary
    starts = offsets_of([len(texts) for texts in own])

    def renumber(number: int) -> None:
        """Write one chunk's indices. `shared` holds the final code of every chunk's own texts, end to end."""
        table = np.append(shared[starts[number] : starts[number + 1]], np.int32(-1))
        local = coded[number].indices
        found = table.take((local.fill_null(-1) if local.null_count else local).to_numpy())
        parts[number][:] = map_text(chunks[number], lambda _: found)

    map_threads(renumber, range(len(chunks)), len(column) > _FEWEST_ROWS)
    return indices, distinct


def first_bytes_and_lengths(chunk: Any) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
    """The first byte and the length in bytes of each string in an Arrow array.

    They are read from Arrow's buffers without a copy, to screen cells quickly. The first byte of an empty
    string is arbitrary.
    """
    _, ends, letters = chunk.buffers()
    offsets = np.frombuffer(ends, np.int32)[chunk.offset : chunk.offset + len(chunk) + 1]
    if not letters:
        return np.zeros(len(chunk), np.uint8), np.diff(offsets)
    return np.frombuffer(letters, np.uint8).take(offsets[:-1], mode="clip"), np.diff(offsets)
