"""Find the table, or the sequences, in JSON or JSON Lines, for `opened.OpenFile`.

JSON has no one way to hold a table, and web services wrap theirs in other keys. So every part that could be
records, columns or sequences becomes a candidate. The candidate with most of the wanted columns is taken, or
else the largest. Names are compared by their `name_key`, which ignores case and joining marks.
"""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from lagwise.data.limits import check_memory
from lagwise.data.readers.header import check_width
from lagwise.data.readers.source import SMALLER_FILE, Bytes
from lagwise.data.readers.text.decoding import DecodedText
from lagwise.data.readers.text.lines import SequenceList
from lagwise.data.tables.columns import name_key
from lagwise.data.tables.table import FrameTable, Table
from lagwise.errors import LagwiseError, brief, listing

# An object's first key, or a list whose first item is a list, an object or a single value.
_OPENING = re.compile(
    rb"""\s*(\{\s*"[^\n]*?"\s*:|\[\s*([\[{]\s*["\[{\d-]|("[^"\n]*"|-?[\d.]+|null)\s*(,|\]\s*(\n|$))))"""
)
_SPACE = re.compile(r"([\s\x1e]+|(```|//).*)*+")  # with code fences and comments
_BYTES_PER_BYTE, _BYTES_PER_CELL = 30, 24  # rough allowances of memory, to refuse a file in time
# These limits keep the search of a huge or hostile file short.
_MOST_NESTING = 6
_MOST_LISTS, _MOST_UNNESTINGS = 12, 2
_MOST_PLACES = 200  # in which a table is looked for


class _JsonCandidate(NamedTuple):
    """A part of the JSON that could be the data."""

    place: str  # the keys that lead to it
    columns: dict[str, list[Any]] | None  # None for sequences
    value: Any
    n_unnested: int = 0  # how many levels of records within records were flattened to make it

    def sequences(self) -> list[Any]:
        """The lists of labels, if this is no table."""
        return list(self.value.values() if isinstance(self.value, dict) else self.value)

    def size(self) -> int:
        """The number of cells or steps."""
        return sum(map(len, self.columns.values())) if self.columns else sum(map(len, self.sequences()))


def is_json(data: Bytes) -> bool:
    """Whether text opens as a JSON object or list does."""
    return _OPENING.match(data[:2000]) is not None


def _values(text: str) -> list[Any]:
    """The values in the text: one for JSON, and several for JSON Lines."""
    decoder, values, at = json.JSONDecoder(), [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except json.JSONDecodeError as error:
        raise LagwiseError(
            f"The JSON is damaged or cut short on line {error.lineno:,} ({error.msg}). Correct it, or set format= "
            "if the file is not JSON."
        ) from None
    except (RecursionError, ValueError):
        raise LagwiseError(
            "The JSON is nested too deeply, or has a huge number. Export it as a table."
        ) from None
    return values


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _flat(record: dict[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """The fields of a record, with those of a nested one named like "event.kind"."""
    for key, value in record.items():
        if isinstance(value, dict) and depth < _MOST_NESTING:
            yield from _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            yield f"{prefix}{key}", value


def _from_records(records: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """A column for each field that any record has."""
    rows = [dict(_flat(record)) for record in records]
    names = dict.fromkeys(chain.from_iterable(rows))
    check_width(len(names))
    check_memory(_BYTES_PER_CELL * len(names) * len(rows), "Reading the file", SMALLER_FILE)
    return {name: [row.get(name) for row in rows] for name in names}


def _from_rows(names: list[Any], rows: list[Any]) -> dict[str, list[Any]] | None:
    """Columns from rows of cells, or None unless the names are distinct and each row has a cell for each."""
    if len(set(map(str, names))) < len(names) or not all(
        isinstance(row, list) and len(row) == len(names) for row in rows
    ):
        return None
    return {str(name): [row[number] for row in rows] for number, name in enumerate(names)}


def _in_records(records: list[dict[str, Any]], place: str, n_unnested: int = 0) -> Iterator[_JsonCandidate]:
    """The table of these records, and that of any records which they list, such as each user's events.

    Each inner record gets the fields of the record that lists it.
    """
    columns = _from_records(records)
    yield _JsonCandidate(place, columns, records, n_unnested)
    lists = {
        name: cells
        for name, cells in columns.items()
        if any(isinstance(cell, list) and cell and isinstance(cell[0], dict) for cell in cells)
    }
    if n_unnested >= _MOST_UNNESTINGS:
        return
    for name in list(lists)[:_MOST_LISTS]:
        inner = [
            (row, one)
            for row, cell in enumerate(lists[name])
            if isinstance(cell, list)
            for one in cell
            if isinstance(one, dict)
        ]
        check_memory(4.0 * _BYTES_PER_CELL * len(columns) * len(inner), "Reading the file", SMALLER_FILE)
        own = set(chain.from_iterable(one for _, one in inner))
        outer = {
            f"parent.{key}" if key in own else key: cells
            for key, cells in columns.items()
            if key not in lists
        }
        joined = [{key: cells[row] for key, cells in outer.items()} | one for row, one in inner]
        yield from _in_records(joined, f"{place}.{name}" if place else name, n_unnested + 1)


def _in_list(items: list[Any], place: str, keys: set[str]) -> Iterator[_JsonCandidate]:
    """The candidates that a list is: records, rows under a header, or sequences. `keys` are the wanted names."""
    if all(isinstance(item, dict) for item in items):
        yield from _in_records(items, place)
    elif all(isinstance(item, list) for item in items):
        # As the US Census Bureau serves a table: its first row is the header.
        has_names = keys & set(map(name_key, items[0])) and keys != {"state"}
        yield _JsonCandidate(place, _from_rows(items[0], items[1:]) if has_names else None, items)
    elif all(map(_is_scalar, items)) and not place:
        yield _JsonCandidate(place, columns=None, value=[items])


def _in_dict(value: dict[str, Any], place: str, keys: set[str]) -> Iterator[_JsonCandidate]:
    """The candidates that an object is: columns, sequences by id, or one of the layouts that pandas writes."""
    parts = list(value.values())
    lists = {
        key: part for key, part in value.items() if isinstance(part, list) and all(map(_is_scalar, part))
    }
    if "columns" in lists and isinstance(value.get("data"), list):  # as pandas writes with orient="split"
        if columns := _from_rows(lists["columns"], value["data"]):
            index = {"index": lists["index"]} if len(lists.get("index", ())) == len(value["data"]) else {}
            yield _JsonCandidate(place, index | columns, value)
    elif lists:
        is_named = bool(keys & set(map(name_key, lists)))
        # Lists that share their labels are sequences, each under its id.
        labels = [set(part) - {None} for part in lists.values()]
        are_alike = len(lists) > 1 and 2 * len(set().union(*labels)) <= sum(map(len, labels)) + 2
        is_even = len(set(map(len, lists.values()))) == 1
        yield _JsonCandidate(place, lists if is_named or (is_even and not are_alike) else None, lists)
    elif parts and all(isinstance(part, dict) and all(map(_is_scalar, part.values())) for part in parts):
        # Rows under their keys, or, as pandas writes by default, columns under their names.
        inner = dict.fromkeys(chain.from_iterable(parts))
        if keys & set(map(name_key, value)) or all(key[:1].isdigit() for key in inner):
            check_memory(_BYTES_PER_CELL * len(inner) * len(parts), "Reading the file", SMALLER_FILE)
            columns = {name: [part.get(key) for key in inner] for name, part in value.items()}
            yield _JsonCandidate(place, {"index": list(inner)} | columns, value)
        else:
            yield _JsonCandidate(place, {"index": list(value)} | _from_records(parts), value)


def _candidates(value: Any, place: str, keys: set[str], depth: int = 0) -> Iterator[_JsonCandidate]:
    """Every candidate in `value` or nested within it. `place` is the path of keys that leads to `value`."""
    if isinstance(value, list) and value:
        yield from _in_list(value, place, keys)
        if len(value) == 1 and isinstance(value[0], dict) and depth < _MOST_NESTING:
            yield from _candidates(value[0], place, keys, depth + 1)
    elif isinstance(value, dict):
        yield from _in_dict(value, place, keys)
        is_split = "columns" in value and "data" in value
        if depth >= _MOST_NESTING or is_split:
            return
        for key, part in list(value.items())[:_MOST_PLACES]:
            yield from _candidates(part, f"{place}.{key}" if place else key, keys, depth + 1)


def _as_sequences(found: _JsonCandidate, note: str) -> SequenceList:
    """The sequences of a candidate that is no table. Their ids are its keys, or else count from 1."""
    parts = found.sequences()
    steps = list(chain.from_iterable(parts))
    if nested := [step for step in steps if not _is_scalar(step)]:
        raise LagwiseError(
            f"A step of the JSON is {brief(nested[0])}, not a label. Save it with one record per step."
        )
    ids = tuple(found.value) if isinstance(found.value, dict) else tuple(range(1, len(parts) + 1))
    return SequenceList(
        np.fromiter(steps, dtype=object), np.array(list(map(len, parts)), dtype=np.int64), ids, [note]
    )


def read_json(text: DecodedText, wanted: Sequence[str], notes: list[str]) -> Table | SequenceList:
    """The table that has most of the `wanted` columns, or else the largest. Its note is added to `notes`."""
    check_memory(_BYTES_PER_BYTE * len(text.data), "Reading the file", SMALLER_FILE)
    values, keys = _values(bytes(text.data).decode()), set(map(name_key, wanted))
    kind = "JSON" if len(values) == 1 else "JSON Lines"
    found = [
        one for one in _candidates(values[0] if len(values) == 1 else values, "", keys) if one.columns != {}
    ]
    if len(values) == 1 and isinstance(values[0], dict) and keys & set(map(name_key, values[0])):
        found.append(_JsonCandidate("", _from_records(values), values))  # JSON Lines of one line
    if not found:
        top = f" Its keys are {listing(values[0])}." if values and isinstance(values[0], dict) else ""
        raise LagwiseError(
            f"The JSON holds no list of records, columns or sequences.{top} Export it as a table."
        )

    def rank_key(one: _JsonCandidate) -> tuple[int, ...]:
        n_named = len(keys & set(map(name_key, one.columns or ())))
        # Inner records repeat the outer fields, so of two tables with the named columns the outer one is meant.
        return n_named, -one.n_unnested if n_named else 0, one.size()

    best = max(found, key=rank_key)
    where = f" under {brief(best.place)}" if best.place else ""
    note = f"Read as {kind}: {'a table' if best.columns else 'sequences'}{where}."
    if best.columns is None:
        return _as_sequences(best, note)
    check_width(len(best.columns))
    notes.append(note)
    return FrameTable({name: np.fromiter(column, dtype=object) for name, column in best.columns.items()})
