"""Find numbers such as -999 that stand for a missing value, for `doubts` and `profile`.

A value is suspect if it has the shape of such a code and also lies apart from the rest of its column. The
column's name excuses some: a price may well be 999, and a temperature -9.
"""

import re

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.tables.columns import lower_name

_LONG_CODE = re.compile(
    r"-?(9{2,}(\.9+)?|9+[678]|8{3,}(\.8+)?|7{3,}|6{4})|-(9\.9+|88|77|999\.25|99+0+|[67]999)|88|77"
)
_MACHINE_CODES = (-32768.0, -32767.0, 32767.0, 65535.0, -2147483648.0, 2147483647.0)
_FILL_VALUE = 1e19  # and beyond, as in NetCDF files
_SHORT_CODES = (-9.0, -8.0, -7.0)
_FAR, _VERY_FAR = 2.5, 5.0  # times the largest other value
_SHORT_GAP = 4  # between the answers of a scale and a code of one digit, as between 5 and 9
_LEAST_CODE = 7  # surveys use 7, 8 and 9 for missing answers, but no smaller digit
_MOST_CODES = 6  # at each end of a column
_MONEY = re.compile(r"price|preis|prix|precio|cost|fare|fee\b|amount|msrp")
_SIGNED = re.compile(
    r"te?mp|\bt_?(min|max|avg|mean)|deg|°|dew|change|diff|delta|return|profit|margin|balance"
)


def _is_long_code(value: float) -> bool:
    """Whether a value is shaped like a code: a run of nines or the like, or the limit of an integer type."""
    return abs(value) >= _FILL_VALUE or value in _MACHINE_CODES or bool(_LONG_CODE.fullmatch(f"{value:.7g}"))


def _outer_codes(values: FloatArray, sign: int) -> tuple[list[float], float]:
    """The values shaped like codes at the top (`sign` 1) or bottom (-1), outermost first, and the next value."""
    extreme = np.fmax if sign > 0 else np.fmin
    found: list[float] = []
    while len(values) and len(found) < _MOST_CODES:
        edge = float(extreme.reduce(values))
        if not (sign * edge > 0 and (_is_long_code(edge) or edge in _SHORT_CODES)):
            return found, edge
        found.append(edge)
        values = values[sign * values < sign * edge]
    return found, float(extreme.reduce(values)) if len(values) else np.nan


def _stands_apart(code: float, low: float, high: float) -> bool:
    """Whether a value lies too far from all the others, which run from `low` to `high`."""
    size = max(abs(low), abs(high))
    if code in _SHORT_CODES:
        return low >= 0
    return (code < 0 <= low) or abs(code) >= (_VERY_FAR if 0 < code < 100 else _FAR) * size


def in_measurements(values: FloatArray, name: str) -> list[float]:
    """The likely codes in a numeric column, sorted. Most columns cost only a minimum and a maximum."""
    (below, low), (above, high) = _outer_codes(values, -1), _outer_codes(values, 1)
    if np.isnan(low) or np.isnan(high):
        return []
    codes: list[float] = []
    for side in (below, above):
        for count in range(len(side), 0, -1):  # a code-shaped value further in may be real
            rest = [low, high, *side[count:]]
            if _stands_apart(side[count - 1], min(rest), max(rest)):
                codes += side[:count]
                break
    if _MONEY.search(lower_name(name)):
        codes = [code for code in codes if not 0 < code < _FILL_VALUE]
    may_be_signed = _SIGNED.search(lower_name(name)) is not None
    # A code such as -9 is an ordinary value in a signed quantity, and counts elsewhere only if it occurs twice.
    return sorted(
        code
        for code in codes
        if not -10 < code < 0 or not (may_be_signed or np.count_nonzero(values == code) < 2)
    )


def in_categories(labels: FloatArray, name: str) -> list[float]:
    """Survey codes such as -9, or 9 beside 1 to 5, among distinct numbers that name categories."""
    labels = np.sort(labels)
    if len(labels) < 2 or _MONEY.search(lower_name(name)):
        return []
    # Each label is passed twice, as a short code that occurs once is excused.
    codes = set(in_measurements(np.repeat(labels, 2), name))
    rest = labels[~np.isin(labels, list(codes))]
    answers, negative = rest[rest >= 0], rest[rest < 0]
    if (
        len(answers) >= 2
        and (np.diff(answers[answers < _LEAST_CODE]) == 1).all()
        and not _SIGNED.search(lower_name(name))
    ):
        # A scale through zero, such as -1, 0, 1 or -2, -1, 1, 2, has no codes.
        is_scale = np.isin(-negative, answers).all() and (answers[0] == 0 or len(negative) == len(answers))
        is_gapped = len(negative) and np.diff(np.append(negative, answers[0])).max() >= _SHORT_GAP
        if (negative % 1 == 0).all() and (is_gapped or (answers[0] == 1 and not is_scale)):
            codes.update(negative.tolist())
        # Codes at the top end in 9, lie close together, and stand well above the scale.
        scale, top = answers[answers < _LEAST_CODE], answers[answers >= _LEAST_CODE]
        if (
            len(scale) > 1
            and len(top)
            and top[-1] == 9
            and top[-1] - scale[-1] >= _SHORT_GAP > top[-1] - top[0]
            and top[0] - scale[-1] > 2
        ):
            codes.update(top.tolist())
    return sorted(codes)
