"""Turn the text of a command-line option into the value that the library takes."""

import json
from typing import Any

from lagwise.errors import LagwiseError, brief

_WORDS = {"none": None, "true": True, "false": False}
text = str


def names(text: str) -> list[str]:
    """Comma-separated names, or a JSON list where a name holds a comma."""
    if text.startswith('["'):
        try:
            return [str(item) for item in json.loads(text)]
        except ValueError:
            raise LagwiseError(f'{brief(text)} is not a JSON list such as ["a,b", "c"].') from None
    return [name.strip() for name in text.split(",") if name.strip()]


def scalar(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return _WORDS.get(text.strip().casefold(), text.strip())


def value(text: str) -> Any:
    """A number, word or list. A trailing comma makes a list of one."""
    return [scalar(item) for item in names(text)] if "," in text else scalar(text)


def labels(text: str) -> list[Any]:
    """States keep their spelling, except that plain integers are integers, as they are in a file."""
    found = names(text)
    return (
        [int(name) for name in found]
        if all(str(scalar(name)) == name and type(scalar(name)) is int for name in found)
        else list(found)
    )


def transitions(text: str) -> list[tuple[Any, ...]]:
    return [tuple(labels(pair.replace(">", ","))) for pair in names(text)]


def bins(text: str) -> Any:
    """A count needs two states or more, so a lone 0 or 1 is a cut point."""
    found = value(text)
    return [found] if isinstance(found, int) and found < 2 else found


def pairs(text: str, separator: str = ",") -> dict[str, Any]:
    items = [item.rpartition("=") for item in text.split(separator) if item.strip()]
    if not items or not all(equals for _, equals, _ in items):
        raise LagwiseError(f"Expected NAME=VALUE, with '{separator}' between pairs; got {brief(text)}.")
    return {name.strip(): given.strip() for name, _, given in items}


def contexts(text: str) -> dict[tuple[str, ...], Any]:
    return {tuple(names(context)): scalar(lags) for context, lags in pairs(text, ";").items()}
