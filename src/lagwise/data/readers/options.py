"""The options of `read` that override what is detected in a file, with their checks.

The command line makes its flags from the same class, so this module imports no NumPy.
"""

import codecs
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from lagwise.declarations import Option, keyword, options_of
from lagwise.errors import LagwiseError, brief, did_you_mean

WORKBOOKS = ("xlsx", "xls", "xlsb", "ods")
FORMATS = ("csv", "tsv", *WORKBOOKS, "parquet", "json", "stata", "spss", "sas", "fasta", "text")
_OTHER_NAMES = {
    "jsonl": "json",
    "ndjson": "json",
    "dta": "stata",
    "sav": "spss",
    "sas7bdat": "sas",
    "xpt": "sas",
}
SEPARATOR_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_THOUSANDS = ("", ",", ".", " ", "'")
_SPELT_OUT = {name: mark for mark, name in SEPARATOR_NAMES.items()} | {"\\t": "\t", "none": "", "point": "."}


def _is_count(value: Any) -> bool:
    """Whether a value is a whole number from 0."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_text_encoding(name: Any) -> bool:
    """Whether Python knows `name` as an encoding of text."""
    try:
        b"0000".decode(name, errors="ignore")
        return codecs.lookup(name).name not in ("unicode-escape", "raw-unicode-escape")
    except (LookupError, TypeError, ValueError):
        return False


@dataclass(frozen=True)
class FileOptions:
    """How to read a file. None leaves a choice to be detected. `lagwise.read` says what each option means."""

    format: str | None = keyword(
        None, Option("NAME", "Such as csv, xlsx, json, stata, fasta or text.", "text")
    )
    encoding: str | None = keyword(None, Option("NAME", "The text encoding, such as cp1252.", "text"))
    separator: str | None = keyword(None, Option("CHAR", "The character between fields.", "text"))
    decimal: str | None = keyword(None, Option("CHAR", "The decimal mark.", "text"))
    thousands: str | None = keyword(None, Option("CHAR", "The mark between thousands.", "text"))
    header: int | None = keyword(None, Option("LINE", "The line number of the header."))
    sheet: str | int | None = keyword(None, Option("NAME", "The sheet of a workbook.", "text"))
    skip: int | None = keyword(None, Option("N", "Rows under the header to leave out, such as units."))

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "FileOptions":
        """The options among a function's `locals()`. A mark may be given by name, as "tab" is easier to type."""
        given: dict[str, Any] = {name: arguments.get(name) for name in options_of(cls)}
        for name in ("separator", "decimal", "thousands"):
            if isinstance(given[name], str):
                given[name] = _SPELT_OUT.get(given[name].lower(), given[name])
        for name in ("header", "sheet", "skip"):
            if _is_count(given[name]):
                given[name] = int(given[name])
        if isinstance(given["format"], str):
            given["format"] = _OTHER_NAMES.get(given["format"].lower(), given["format"].lower())
        return cls(**given)

    def __post_init__(self) -> None:
        if self.format not in (None, *FORMATS):
            raise LagwiseError(
                f"There is no format {brief(self.format)}. {did_you_mean(self.format, FORMATS)}"
            )
        mark = self.separator
        is_mark = isinstance(mark, str) and len(mark) < 2 and mark.isascii() and mark not in tuple('"\r\n\0')
        for name, is_valid, wanted in (
            ("encoding", _is_text_encoding(self.encoding), "a name such as 'utf-8' or 'cp1252'"),
            ("separator", is_mark, "one ASCII character, 'tab', 'space' or 'none'"),
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("thousands", self.thousands in _THOUSANDS, "',', '.', an apostrophe, 'space' or 'none'"),
            ("header", _is_count(self.header), "the number of the header's line, from 1, or 0 for no header"),
            ("skip", _is_count(self.skip), "a number of rows, from 0"),
            ("sheet", isinstance(self.sheet, str) or _is_count(self.sheet), "a name, or a number from 1"),
        ):
            if getattr(self, name) is not None and not is_valid:
                raise LagwiseError(f"{name} must be {wanted}; got {brief(getattr(self, name))}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise LagwiseError(f"decimal and thousands are both {self.decimal!r}. Change one.")

    def given(self) -> dict[str, Any]:
        """The user's own choices. Unlike guesses about one file, they hold for the next file too."""
        return {name: value for name, value in vars(self).items() if value is not None}
