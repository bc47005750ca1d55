"""Find the header among the first rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from lagwise.data.coding.labels import NUMBER, clean_text
from lagwise.data.tables.columns import name_key
from lagwise.errors import LagwiseError

MAX_COLUMNS = 20_000
HEAD_ROWS = 300
_MOST_DETAILS = 10
_GIVEN_NAME = re.compile(r"column\d+")

Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    row: int  # its index among the rows, or -1 if there is none
    names: list[str]
    found: int  # how many of the wanted names it has


def check_width(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise LagwiseError(
            f"The table has {n_columns:,} columns, over the limit of {MAX_COLUMNS:,}. Save it with one row per "
            "step, or pass format='text' if each line is a sequence."
        )


def is_comment(row: Sequence[str]) -> bool:
    opening = row[0].lstrip() if row else ""
    return opening.startswith(("# ", "##", "```")) or (opening.startswith("#") and _filled(row) == 1)


def _filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def _names(row: Sequence[str]) -> list[str]:
    names = [clean_text(cell) for cell in row]
    if names:  # as NumPy writes a header
        names[0] = names[0].removeprefix("# ") if len(names[0]) > 2 else names[0]
    return names


def _without_header(rows: Rows) -> Header:
    return Header(-1, [f"column{number + 1}" for number in range(max(map(len, rows), default=0))], 0)


def _by_shape(rows: Rows) -> int:
    """The first row that is about as full as those of the body. Titles and export details are narrower."""
    counts = [0 if is_comment(row) else _filled(row) for row in rows]
    body = Counter(count for count in counts if count)
    usual = max(body, key=lambda count: (body[count], count), default=0)
    needed = usual if usual < 4 else max(3, 0.75 * usual)
    first = next((number for number, count in enumerate(counts) if count >= needed), 0)
    # The column of row names may have no name, and one column's title is set off by an empty line.
    if first and counts[first - 1] == usual - 1 > 0 and not rows[first - 1][0].strip():
        return first - 1
    if usual == 1 and len(counts) > first + 2 and not counts[first + 1] and " " in rows[first][0].strip():
        return next((number for number in range(first + 2, len(counts)) if counts[number]), first)
    return first


def _is_data(rows: Rows, number: int) -> bool:
    """Whether the would-be name of a lone column is one of its values."""
    name = rows[number][0].strip()
    return NUMBER.fullmatch(name) is not None or any(
        row and row[0].strip() == name for row in rows[number + 1 :]
    )


def find_header(rows: Rows, wanted: Sequence[str], given: int | None) -> Header:
    """The row that has most of the `wanted` names, unless its index is `given`."""
    keys = set(map(name_key, wanted))
    if given == -1 or not rows:
        return _without_header(rows)

    def header(number: int) -> Header:
        names = _names(rows[number])
        return Header(number, names, len(keys.intersection(map(name_key, names))) if keys else 0)

    if given is not None:
        if given >= len(rows) or not _filled(rows[given]):
            raise LagwiseError("header= points at an empty line, or past the end. Lines count from 1.")
        return header(given)
    shaped = header(_by_shape(rows))
    # A line of export details, such as "state,Texas", may have a name too. An empty line ends those.
    is_detail = not all(map(_filled, rows[shaped.row : shaped.row + _MOST_DETAILS]))
    if keys and (shaped.found < len(keys) or is_detail):
        named = sorted(map(header, range(len(rows))), key=lambda one: (-one.found, -_filled(one.names)))
        for other in named[:_MOST_DETAILS]:
            follows_details = other.row > shaped.row + 1 and not _filled(rows[other.row - 1])
            is_better = other.found > shaped.found or (other.found == shaped.found > 0 and follows_details)
            if is_better and other.names != shaped.names and not _is_values(other, rows, keys):
                return other
    if not shaped.found and keys and all(map(_GIVEN_NAME.fullmatch, keys)):
        return _without_header(rows)._replace(found=len(keys))
    if not keys and len(shaped.names) == 1 and _is_data(rows, shaped.row):
        return _without_header(rows)
    return shaped


def _is_values(header: Header, rows: Rows, keys: set[str]) -> bool:
    """Whether a row has a wanted name only as a value, as in the row "2024-01-31,rain"."""
    if header.found > 1:
        return False
    if any(name[:1].isdigit() for name in header.names if name_key(name) not in keys):
        return True
    column = next(number for number, name in enumerate(header.names) if name_key(name) in keys)
    repeats = [row for row in rows if len(row) > column and row[column].strip() == header.names[column]]
    if len(header.names) == 1:
        return len(repeats) > 1
    # Files that were joined repeat their whole header, and a title may be the name alone.
    return any(_filled(row) > 1 and _names(row) != header.names for row in repeats)
