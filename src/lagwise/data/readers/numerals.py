"""Read numbers written with either decimal mark, and with marks between thousands, for `column_types`.

A column of plain numbers is cast by Arrow. Otherwise the decimal mark is the one under which more of its
cells are numbers. Where all could be read both ways, as 1,234 can, the other columns decide, or else the user
must.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.coding.labels import MISSING_AMONG_NUMBERS, MISSING_MARKERS
from lagwise.data.coding.numbers import IN_BRACKETS
from lagwise.data.tables.column_threads import convert, distinct_text, first_bytes_and_lengths
from lagwise.data.tables.columns import spread_sample
from lagwise.data.tables.row_errors import RowError
from lagwise.errors import warn

OTHER_MARK = {".": ",", ",": "."}
_SAMPLE = 100
_IN_DOUBT = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 is a number under either mark
_SPACES = "\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str | None) -> str:
    """A regular expression for a number with these marks. If `thousands` is None, any usual mark may stand
    there.
    """
    marks = OTHER_MARK[decimal] + " '" if thousands is None else thousands
    forms = [r"\d+", *(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in marks)]
    if decimal == ".":  # the groups may then have two digits before the last, as in India
        forms += [rf"[1-9]\d?(?:[{mark}]\d\d)+[{mark}]\d{{3}}" for mark in marks]
    whole = "|".join(forms)
    return rf"^[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?$"


def _matches(text: Any, pattern: str) -> BoolArray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def _cleaned(text: Any) -> Any:
    """Arrow text with plain spaces, minus signs and apostrophes, no outer spaces, and -1.5 for (1.5)."""
    text = pa.chunked_array(text).combine_chunks()
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKC"), f"[{_SPACES}]", " ")
        text = pc.replace_substring(pc.replace_substring(text, "\u2212", "-"), "\u2019", "'")
    text = pc.utf8_trim_whitespace(text)
    if pc.any(pc.starts_with(text, "(")).as_py():
        text = pc.replace_substring_regex(text, IN_BRACKETS.pattern, r"-\1")
    return text


def _are_missing(text: Any) -> BoolArray:
    """Whether each text marks a missing number."""
    markers = pa.array(sorted({marker.lower() for marker in MISSING_MARKERS | MISSING_AMONG_NUMBERS}))
    return pc.is_in(pc.utf8_lower(text), markers).to_numpy(zero_copy_only=False)


def _shown_mark(text: Any, thousands: str | None = None) -> str | None:
    """The decimal mark under which more of these texts are numbers."""
    point, comma = (np.count_nonzero(_matches(text, _pattern(mark, thousands))) for mark in ".,")
    if point == comma:
        return None
    return "." if point > comma else ","


def decimal_mark_of(column: Any) -> str | None:
    """The mark that a sample of a column shows, if it is numbers throughout and some have a fraction."""
    text = _cleaned(spread_sample(column, _SAMPLE))
    mark = _shown_mark(text)
    if mark is None or not (_matches(text, _pattern(mark, None)) | _are_missing(text)).all():
        return None
    return mark if _matches(text, f"[{mark}]").any() else None


def _plain_chunk(mark: str, chunk: Any) -> FloatArray:
    """One chunk as floats, with NaN where it is missing. Arrow raises an error for any other text."""
    if mark == ",":
        # Swapped, so that a point is refused.
        chunk = pc.replace_substring(pc.replace_substring(chunk, ".", "_"), ",", ".")
    first, lengths = first_bytes_and_lengths(chunk)
    # Only a cell that is empty, or opens with a letter or "#", can be a marker of a missing value.
    if ((lengths == 0) | (first > ord("9")) | (first == ord("#"))).any():
        chunk = pc.if_else(pc.is_in(chunk, pa.array(sorted(MISSING_MARKERS))), None, chunk)
    return chunk.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _plain_numbers(column: Any, mark: str) -> FloatArray | None:
    """The column as floats, or None unless it is plain numbers with no marks between thousands."""
    try:
        # A cast that fails is slow, so a sample goes first.
        _plain_chunk(mark, pa.chunked_array(spread_sample(column, 20)).combine_chunks())
        return convert(column, partial(_plain_chunk, mark), np.float64)
    except pa.ArrowInvalid:
        return None


def _settle_doubt(text: Any, indices: Any, name: str, separator: str, shown: Callable[[], str | None]) -> str:
    """The decimal mark of a column in which no value shows it. It is an error if nothing else does.

    `text` holds the distinct cells, and `indices` the one in each row. The other arguments are those of
    `read_numbers`.
    """
    doubtful = _matches(text, _IN_DOUBT)
    if not doubtful.any():
        return "."
    example = text[int(doubtful.argmax())].as_py()
    seen = "," if "," in example else "."
    if (mark := shown()) is not None:
        return mark
    has_hundreds = _matches(text, r"^-?[1-9]\d\d$").any()
    # Semicolons are what a spreadsheet writes where the comma is the decimal mark. Tabs say nothing.
    if seen == "." and separator != ";" and not has_hundreds:
        if separator not in ("", ","):
            warn(f"In column {name!r}, {example} is read as a decimal. Pass thousands='.' if it is not one.")
        return "."
    # Whoever writes 1,200 for 1.2 writes 900,000 for 900.
    if has_hundreds and _matches(text, r"[.,]\d\d0$").any() and (seen, separator) != (".", ","):
        return OTHER_MARK[seen]
    raise RowError(
        f"Column {name!r} has {example!r} in ",
        int((indices == doubtful.argmax()).argmax()),
        f", and nothing in the file tells whether {seen!r} is the decimal mark. Pass decimal={seen!r} "
        f"(--decimal) if it is, or thousands={seen!r} (--thousands) if it stands between thousands.",
    )


def read_numbers(
    column: Any,
    name: str,
    decimal: str | None,
    thousands: str | None,
    separator: str,
    shown: Callable[[], str | None],
) -> tuple[FloatArray, str]:
    """A column of Arrow text as floats, and its decimal mark. NaN is missing, and infinity is other text.

    `decimal` and `thousands` are the user's options, and `separator` is that of the file. `shown` returns the
    decimal mark that the other columns show, if any; it is called only when needed.
    """
    if not decimal and thousands:
        decimal = OTHER_MARK.get(thousands)
    likely = decimal if decimal else _shown_mark(_cleaned(spread_sample(column, _SAMPLE)))
    # The quick way stands if the mark is known, or if the column has no point that could be misread.
    tried = "." if likely is None else likely
    numbers = _plain_numbers(column, tried)
    if numbers is not None and (likely or not convert(column, partial(_matches, pattern="[.]"), bool).any()):
        return numbers, tried
    indices, dictionary = distinct_text(column)
    text = _cleaned(dictionary)
    mark = decimal or _shown_mark(text, thousands) or _settle_doubt(text, indices, name, separator, shown)
    valid = _matches(text, _pattern(mark, thousands))
    plain = pc.replace_substring_regex(text.filter(valid), f"^[+]|[{OTHER_MARK[mark]} ']", "")
    distinct = np.where(_are_missing(text), np.nan, np.inf)
    distinct[valid] = pc.replace_substring(plain, ",", ".").cast(pa.float64()).to_numpy()
    return distinct[indices], mark
