"""Read numbers written with either decimal mark, and with marks between thousands."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.columns import spread_sample
from lagwise.data.labels import MISSING_AMONG_NUMBERS, MISSING_MARKERS
from lagwise.data.places import RowError

OTHER_MARK = {".": ",", ",": "."}
_SAMPLE = 100
_IN_DOUBT = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 is a number under either mark
_SPACES = "\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str | None) -> str:
    marks = OTHER_MARK[decimal] + " '" if thousands is None else thousands
    # The groups may have two digits before the last, as in India.
    grouped = [
        rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+|[1-9]\d?(?:[{mark}]\d\d)+[{mark}]\d{{3}}" for mark in marks
    ]
    whole = "|".join([r"\d+", *(grouped if decimal == "." else [one.split("|")[0] for one in grouped])])
    return rf"^[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?$"


def _matches(text: Any, pattern: str) -> BoolArray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def _cleaned(text: Any) -> Any:
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKC"), f"[{_SPACES}]", " ")
        text = pc.replace_substring(pc.replace_substring(text, "\u2212", "-"), "\u2019", "'")
    return pc.utf8_trim_whitespace(text)


def _are_missing(text: Any) -> BoolArray:
    markers = pa.array(sorted({marker.lower() for marker in MISSING_MARKERS | MISSING_AMONG_NUMBERS}))
    return pc.is_in(pc.utf8_lower(text), markers).to_numpy(zero_copy_only=False)


def _shown_mark(text: Any) -> str | None:
    """The decimal mark under which more of these texts are numbers."""
    point, comma = (np.count_nonzero(_matches(text, _pattern(mark, None))) for mark in ".,")
    return None if point == comma else "." if point > comma else ","


def decimal_mark_of(column: Any) -> str | None:
    """The mark that a sample of a column shows, if it is numbers throughout and some have a fraction."""
    text = _cleaned(spread_sample(column, _SAMPLE))
    mark = _shown_mark(text)
    if mark is None or not (_matches(text, _pattern(mark, None)) | _are_missing(text)).all():
        return None
    return mark if _matches(text, f"[{mark}]").any() else None


def _plain_numbers(column: Any, mark: str) -> FloatArray | None:
    """The quick way, for a column with no marks between thousands."""
    if mark == ",":
        if pc.any(pc.match_substring(column, ".")).as_py():
            return None
        column = pc.replace_substring(column, ",", ".")
    for has_markers in (False, True):
        if has_markers:
            column = pc.if_else(pc.is_in(column, pa.array(sorted(MISSING_MARKERS))), None, column)
        try:
            spread_sample(column, _SAMPLE).cast(pa.float64())  # a cast that fails is slow
            numbers = column.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            continue
        return None if np.isinf(numbers).any() else numbers
    return None


def _settle_doubt(text: Any, indices: Any, name: str, usual: Callable[[str], str | None]) -> str:
    """The decimal mark of a column in which no value shows it."""
    doubtful = _matches(text, _IN_DOUBT)
    if not doubtful.any():
        return "."
    example = text[int(doubtful.argmax())].as_py()
    seen = "," if "," in example else "."
    if (mark := usual(seen)) is not None:
        return mark
    # Whoever writes 1,200 for 1.2 writes 900,000 for 900.
    if _matches(text, r"[.,]\d\d0$").any() and _matches(text, r"^-?[1-9]\d\d$").any():
        return OTHER_MARK[seen]
    raise RowError(
        f"Column {name!r} has {example!r} in ",
        int((indices == doubtful.argmax()).argmax()),
        f", and nothing in the file tells whether {seen!r} is the decimal mark. Pass decimal={seen!r} "
        f"(--decimal) if it is, or thousands={seen!r} (--thousands) if it stands between thousands.",
    )


def read_numbers(
    column: Any, name: str, decimal: str | None, thousands: str | None, usual: Callable[[str], str | None]
) -> tuple[FloatArray, str]:
    """Floats, with NaN for missing values and infinity for other text, and the decimal mark found.

    `usual` gives the decimal mark that the rest of the file suggests for a value with the given mark in it.
    """
    decimal = decimal or OTHER_MARK.get(thousands or "")
    likely = decimal or _shown_mark(_cleaned(spread_sample(column, _SAMPLE)))
    numbers = _plain_numbers(column, likely or ".")
    if numbers is not None and (likely or usual(".") == "." or _is_whole(column)):
        return numbers, likely or "."
    coded = column.dictionary_encode().combine_chunks()
    text, indices = _cleaned(coded.dictionary), coded.indices.to_numpy()
    mark = decimal or _shown_mark(text) or _settle_doubt(text, indices, name, usual)
    valid = _matches(text, _pattern(mark, thousands))
    plain = pc.replace_substring_regex(text.filter(valid), f"^[+]|[{re.escape(OTHER_MARK[mark])} ']", "")
    distinct = np.where(_are_missing(text), np.nan, np.inf)
    distinct[valid] = pc.replace_substring(plain, ",", ".").cast(pa.float64()).to_numpy()
    return distinct[indices], mark


def _is_whole(column: Any) -> bool:
    return not pc.any(pc.match_substring(column, ".")).as_py()
