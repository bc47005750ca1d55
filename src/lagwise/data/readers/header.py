"""Tell the header of a table from the titles above it, and its data from the units and remarks around them.

Every function works on a few rows of cells as Python strings, so the same rules serve CSV (`dialect`), sheets
(`workbook`) and the tidying of both (`text_cells`).
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from lagwise.data.coding.labels import MISSING_MARKERS, NUMBER, clean_text
from lagwise.data.coding.numbers import is_missing
from lagwise.data.tables.columns import lower_name, name_key
from lagwise.errors import LagwiseError

MAX_COLUMNS = 20_000
HEAD_ROWS = 300  # among which the header is looked for
_MOST_DETAILS = 10  # rows of export details above a table, or of remarks below it
_NUMBERED_NAME = re.compile(r"column\d+")
_MOST_UNDER_HEADER = 3
# A number or a date, in any style.
_FIGURE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,:/ TZeE+-]*([AP]M)?|\d{1,2}[- ][^\W\d]{3,9}[- ]\d+.*")
# The usual names of a column of states.
_COLUMN_WORDS = re.compile(
    r"(.*[ _])?(states?|status|stages?|phases?|labels?|values?|class|category|type|code|level|events?|actions?|"
    r"activity|outcome|result|response|weather|condition|rating|grade|move|direction|regime|symbol|letter|base|"
    r"word|note|phrase|page|behaviou?r|sequence|series|data|obs|observation|name|x|y|s|v1)([ _].*)?"
)

Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    """The row that names the columns."""

    row: int  # its index among the rows, or -1 if there is none
    names: list[str]
    found: int  # how many of the wanted names it has
    above: int = 0  # where there is none, the comments before the first row


def check_width(n_columns: int) -> None:
    """Refuse a table with too many columns."""
    if n_columns > MAX_COLUMNS:
        raise LagwiseError(
            f"The table has {n_columns:,} columns, over the limit of {MAX_COLUMNS:,}. Save it with one row per "
            "step, or pass format='text' if each line is a sequence."
        )


def is_comment(row: Sequence[str]) -> bool:
    """Whether a row is a comment, or the code fence of text that was pasted from a page."""
    opening = row[0].lstrip() if row else ""
    if opening.rstrip() in MISSING_MARKERS:  # such as #N/A
        return False
    return opening.startswith(("# ", "##", "```")) or (opening.startswith("#") and _n_filled(row) == 1)


def _n_filled(row: Sequence[str]) -> int:
    """The number of cells that are not blank."""
    return sum(1 for cell in row if cell.strip())


def _names(row: Sequence[str]) -> list[str]:
    """The cells of a header as names."""
    names = [clean_text(cell) for cell in row]
    if names:  # as NumPy writes a header
        names[0] = names[0].removeprefix("# ") if len(names[0]) > 2 else names[0]
    return names


def _without_header(rows: Rows) -> Header:
    """The names column1, column2 and so on, for a table that has none."""
    above = 0
    for number, row in enumerate(rows):
        if is_comment(row):
            above = number + 1
        elif _n_filled(row):
            break
    width = max((len(row) for row in rows if not is_comment(row)), default=0)
    return Header(-1, [f"column{number + 1}" for number in range(width)], 0, above)


def _by_shape(rows: Rows) -> int:
    """The index of the first row that is about as full as the usual one. Titles and export details are
    narrower.
    """
    counts = [0 if is_comment(row) else _n_filled(row) for row in rows]
    body = Counter(count for count in counts if count)
    usual = max(body, key=lambda count: (body[count], count), default=0)
    # `usual` is the commonest number of filled cells. A wide header may leave a quarter of its names blank.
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
    """The header: the row whose index is `given`, or none if that is -1.

    Otherwise it is the first full row, unless another has more of the `wanted` names.
    """
    keys = set(map(name_key, wanted))
    if given == -1 or not rows:
        return _without_header(rows)

    def header(number: int) -> Header:
        names = _names(rows[number])
        return Header(number, names, len(keys.intersection(map(name_key, names))) if keys else 0)

    if given is not None:
        if given >= len(rows) or not _n_filled(rows[given]):
            raise LagwiseError("header= points at an empty line, or past the end. Lines count from 1.")
        return header(given)
    shaped = header(_by_shape(rows))  # the first full row, which stands unless a row with more names beats it
    # A line of export details, such as "state,Texas", may have a name too. An empty line ends those.
    is_detail = not all(map(_n_filled, rows[shaped.row : shaped.row + _MOST_DETAILS]))
    if keys and (shaped.found < len(keys) or is_detail):
        named = sorted(map(header, range(len(rows))), key=lambda one: (-one.found, -_n_filled(one.names)))
        for other in named[:_MOST_DETAILS]:
            follows_details = other.row > shaped.row + 1 and not _n_filled(rows[other.row - 1])
            is_better = other.found > shaped.found or (other.found == shaped.found > 0 and follows_details)
            if is_better and other.names != shaped.names and not _is_values(other, rows, keys):
                return other
    if not shaped.found and keys and all(map(_NUMBERED_NAME.fullmatch, keys)):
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
    return any(_n_filled(row) > 1 and _names(row) != header.names for row in repeats)


def _is_signs(row: Sequence[str], body: Rows) -> bool:
    """Whether a row has only signs such as "-" or "%" and blanks, even in columns that the body always fills."""
    cells = [cell.strip() for cell in row]
    if len(cells) < 2 or len(body) < 2 or not any(cells) or any(map(str.isalnum, "".join(cells))):
        return False
    columns = [[one.strip() for one in column] for column in zip(*body, strict=True)]
    is_label = any(
        cell and cell in column and not any(map(_FIGURE.fullmatch, column))
        for cell, column in zip(cells, columns, strict=True)
    )
    return not is_label and any(not any(map(is_missing, column)) for column in columns)


def _describes(row: Sequence[str], body: Rows, *, is_first: bool) -> bool:
    """Whether a row is unlike the `body` below it in every column, as a row of units or of questions is.

    The signs are words above numbers, and labels that never occur again. The first row under the header needs
    two signs, as one could be a typo in the data.
    """
    # The columns in which the row has a word above figures, a label that never recurs, and such a label that is long.
    n_words = n_new = n_long = 0
    if _is_signs(row, body):
        return True
    for cell, column in zip(map(str.strip, row), zip(*body, strict=True), strict=True):
        below = [one.strip() for one in column if not is_missing(one)]
        if is_missing(cell) or not below:
            if not cell and len(below) == len(body):
                # A blank above a full column counts, as a date has no unit.
                n_new += 1
            continue
        if cell in below or _FIGURE.fullmatch(cell):
            return False
        if all(map(_FIGURE.fullmatch, below)):
            n_words += 1
        elif len(set(below)) < len(below):
            n_new += 1
            if len(cell) > 2 * max(map(len, below)) or cell.count(" ") > 2:
                n_long += 1
    if len(body) == 1:
        return n_words > 2
    return (n_words > 0 and n_words + n_new >= (2 if is_first else 1)) or (
        n_long > 1 and len(set(row)) == len(row)
    )


def rows_under_header(rows: Rows) -> int:
    """How many of the first rows of data belong to the header: units, questions or a ticker."""
    for count in range(min(_MOST_UNDER_HEADER, len(rows) - 1), 0, -1):
        if all(_describes(row, rows[count:], is_first=at == 0) for at, row in enumerate(rows[:count])):
            return count
    return 0


def rows_of_remarks(rows: Rows) -> int:
    """How many of the last rows are notes under a full table: nearly empty, with words below numbers."""
    count = 0
    while count < min(_MOST_DETAILS, len(rows)) and 2 * _n_filled(rows[-count - 1]) <= len(rows[0]):
        count += 1
    body, remarks = rows[: len(rows) - count], rows[len(rows) - count :]
    if not count or len(body) < 3 or any(4 * _n_filled(row) < 3 * len(row) for row in body):
        return 0
    numeric = [
        all(is_missing(cell) or _FIGURE.fullmatch(cell.strip()) for cell in column) and _n_filled(column) > 2
        for column in zip(*body, strict=True)
    ]
    below = (
        cell.strip() for row in remarks for cell, is_numeric in zip(row, numeric, strict=True) if is_numeric
    )
    return count if any(" " in cell and not _FIGURE.fullmatch(cell) for cell in below) else 0


def may_be_a_label(name: str, labels: Sequence[object]) -> bool:
    """Whether the name of a lone column is written like its labels, and is no usual name for a column."""

    def style(text: str) -> tuple[bool, ...]:
        return text.isupper(), text.islower(), "_" in text, len(text) < 3

    styles = {style(label) for label in labels if isinstance(label, str) and not _FIGURE.fullmatch(label)}
    return (
        style(name) in styles
        and not _COLUMN_WORDS.fullmatch(lower_name(name))
        and not _NUMBERED_NAME.fullmatch(name)
    )
