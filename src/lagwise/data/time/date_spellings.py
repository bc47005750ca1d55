"""Read one day, or one time of day, from the many ways in which people write them.

`date_parser` calls `read_day` and `read_clock` once for each distinct text. A day such as 01/02/24 has
several readings, and all are returned, as only the whole column can tell which is meant.
"""

import re
import unicodedata
from datetime import date

ORDERS = ("day first", "month first", "year first")
_EPOCH = date(1970, 1, 1).toordinal()
CENTURY_PIVOT = 50  # by convention, a year of two digits lies from 1950 to 2049

# In English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# Every opening of three letters or more names its month, but for "jui", which opens both juin and juillet.
MONTH_NUMBERS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
# Words that add nothing to a date: ordinal endings, linking words, weekdays, and the Chinese, Japanese and Korean
# signs for year, month and day.
_FILLER = re.compile(r"st|nd|rd|th|er|of|de|at|(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[年月日년월일]")
# A token is a run of digits or a run of letters.
_TOKEN = re.compile(r"[0-9]+|[^\W\d_]+")
# A day is a short text of letters, digits, spaces, and marks such as dashes and slashes.
_DAY_CHARACTERS = re.compile(r"\w[\w\s./,'\u2010-\u2013-]{2,40}")
_MONTHS_IN = {"q": 3, "h": 6, "m": 1}  # a quarter, a half-year and a month, as in 2024Q1

# The groups are the hour, minute, second, fraction, a or p, the zone's name, and its sign, hours and minutes.
_CLOCK = re.compile(
    r"(\d{1,2})(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)?\s*(?:([ap])\.?\s?m\.?)?\s*"
    r"(?:([a-z]{1,4})?\s*(?:([-+])(\d{1,2}):?(\d\d)?)?)",
    re.ASCII,
)
# Hours east of Greenwich. Names with two common meanings, such as IST, are left out. So that daylight time
# lines up with it, CST is the American one.
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "msk": 3, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip

Readings = tuple[int | None, int | None, int | None]
"""Days since 1970 under each of `ORDERS`, or None where that order gives no date."""


def _year(digits: str) -> int:
    """The year that two or four digits mean, or 0, which no date has."""
    if len(digits) == 2:
        return int(digits) + (2000 if int(digits) < CENTURY_PIVOT else 1900)
    return int(digits) if len(digits) == 4 else 0


def _day(year: str, month: str | int, day: str | int = 1) -> int | None:
    """Days since 1970, or None if there is no such date."""
    try:
        return date(_year(year), int(month), int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _week(year: str, week: str, weekday: str = "1") -> int | None:
    """Days since 1970 for a day of an ISO week, or None if there is none."""
    try:
        return date.fromisocalendar(_year(year), int(week), int(weekday)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _with_word(word: str, at: int, numbers: list[str]) -> int | None:
    """The day of a date with one word: a month's name, or the letter of a week, month, quarter or half-year.

    `at` is the word's place among the date's tokens.
    """
    if word in MONTH_NUMBERS and len(numbers) == 1:
        # "24-Jan" is a day without a year, and "Jan-24" a month.
        return _day(numbers[0], MONTH_NUMBERS[word]) if at == 0 or len(numbers[0]) == 4 else None
    if word in MONTH_NUMBERS and len(numbers) == 2:
        if len(numbers[0]) == 4:  # 2024 Jan 31
            year, day = numbers
        else:  # 31 Jan 2024, or Jan 31 24
            day, year = numbers
        return _day(year, MONTH_NUMBERS[word], day)
    if word == "w" and at == 1 and len(numbers) in (2, 3):  # 2024-W05, or 2024-W05-3 with its weekday
        return _week(*numbers)
    if word in _MONTHS_IN and len(numbers) == 2:
        if at == 0 or len(numbers[0]) == 1:  # Q1 2024, or 1Q24
            period, year = numbers
        else:  # 2024Q1
            year, period = numbers
        first_month = (int(period) - 1) * _MONTHS_IN[word] + 1
        return _day(year, first_month)
    return None


def _tokens(text: str) -> list[str]:
    """The numbers and words of a date, in lower case and without accents, weekdays or ordinal endings."""
    if not text.isascii():
        # NFD parts each accent from its letter, so that it can be removed. NFKC then makes wide digits plain ones.
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
        text = unicodedata.normalize("NFKC", text)
    if not _DAY_CHARACTERS.fullmatch(text):
        return []
    return [token for token in _TOKEN.findall(text.lower()) if not _FILLER.fullmatch(token)]


def _from_digits(numbers: list[str]) -> int | None:
    """The day of a date without words, in the forms that have only one reading. None for any other form."""
    lengths = [len(number) for number in numbers]
    if len(numbers) == 3 and lengths[0] == 4:  # 2024-01-31
        return _day(*numbers)
    if len(numbers) == 2 and 4 in lengths:  # 2024-01 or 01/2024
        year, month = sorted(numbers, key=len, reverse=True)
        return _day(year, month)
    if lengths == [8]:  # 20240131
        digits = numbers[0]
        return _day(digits[:4], digits[4:6], digits[6:])
    return None


def read_day(text: str) -> Readings:
    """The readings of a day. A week, month, quarter or half-year is read as its first day."""
    tokens = _tokens(text)
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    words = [token for token in tokens if token not in numbers]
    if not words and len(numbers) == 3 and len(numbers[0]) != 4:  # 01/02/24, for which the order matters
        first, second, third = numbers
        day_first = _day(year=third, month=second, day=first)
        month_first = _day(year=third, month=first, day=second)
        # The year may come first only if the month and the day have two digits each.
        year_first = _day(year=first, month=second, day=third) if len(second) == len(third) == 2 else None
        return day_first, month_first, year_first
    if not words:
        day = _from_digits(numbers)
    elif len(words) == 1:
        day = _with_word(words[0], tokens.index(words[0]), numbers)
    else:
        day = None
    return day, day, day


def may_lack_year(text: str) -> tuple[int, int] | None:
    """The month and number of a text such as "Jan 24", whose number could be a year or a day."""
    tokens = _tokens(text)
    if len(tokens) == 2 and tokens[0] in MONTH_NUMBERS and re.fullmatch("[0-2][0-9]|3[01]", tokens[1]):
        return MONTH_NUMBERS[tokens[0]], int(tokens[1])
    return None


def read_clock(text: str) -> tuple[int, int | None] | None:
    """A time of day in microseconds since midnight, and how many its zone is ahead of UTC if it names one.

    The result is None if the text is no time of day.
    """
    text = " ".join(text.lower().split())
    if not text:
        return 0, None
    match = _CLOCK.fullmatch(re.sub(r"^(\d\d)(\d\d)(\d\d)", r"\1:\2:\3", text))  # 133000 is 13:30:00
    if match is None:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    fraction, half, zone, sign, zone_hours, zone_minutes = match.group(4, 5, 6, 7, 8, 9)
    if half:  # "a" for a.m. or "p" for p.m.
        if hour > 12:
            return None
        hour = hour % 12 + (12 if half == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 60 or seconds > 86_400:  # a leap second and 24:00 are allowed
        return None
    if (
        zone and not sign and zone not in _ZONES
    ):  # an unknown name does no harm beside an offset such as +01:00
        return None
    ahead = None
    if sign:
        size = (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) * 10**6
        ahead = size if sign == "+" else -size
    elif zone:
        ahead = _ZONES[zone] * 3600 * 10**6
    microseconds = int((fraction or "").ljust(6, "0")[:6])  # the first six decimals of the second
    return seconds * 10**6 + microseconds, ahead
