"""Turn the text of a command-line option into the value that the library takes.

An `Option` names its parser, one of the public functions here, and `options` calls it.
"""

import json
import math
import re
from typing import Any

from lagwise.errors import LagwiseError, brief

_WORDS = {"none": None, "true": True, "false": False}
text = str  # the parser that changes nothing


def names(text: str) -> list[str]:
    """Comma-separated names, or a JSON list where a name holds a comma."""
    if text.startswith('["'):
        try:
            return [str(item) for item in json.loads(text)]
        except ValueError:
            raise LagwiseError(f'{brief(text)} is not a JSON list such as ["a,b", "c"].') from None
    return [name.strip() for name in text.split(",") if name.strip()]


def scalar(text: str) -> Any:
    """An integer, a float, None or a boolean if the text spells one, and otherwise the text."""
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


def columns(text: str) -> str | list[str]:
    """One column's name, or a list of several."""
    found = names(text)
    if len(found) > 1:
        return found
    return found[0] if text.startswith('["') and found else text


def _label(text: str) -> Any:
    """A number if the text is the usual way to write one, so that 007 stays text."""
    number = scalar(text)
    is_plain = type(number) in (int, float) and math.isfinite(number) and not re.match(r"0\d", text)
    return number if is_plain else text


def _by_column(items: list[str]) -> dict[str, list[str]] | None:
    """Group items such as rain:-999 by the column that they name. None if the first names no column."""
    found: dict[str, list[str]] = {}
    for item in items:
        if not (named := re.fullmatch(r"([^\W\d][^:=]*):(.+)", item)):
            if found:
                raise LagwiseError(f"Name a column in every item, or in none; got {brief(','.join(items))}.")
            return None
        found.setdefault(named[1].strip(), []).append(named[2].strip())
    return found if found else None


def codes(text: str) -> Any:
    """The value of --missing: a list of labels, or a dict of such lists by column."""
    if by_column := _by_column(names(text)):
        return {name: list(map(_label, found)) for name, found in by_column.items()}
    return list(map(_label, names(text)))


def substitutions(text: str) -> Any:
    """The value of --replace: a dict from old values to new, or a dict of those by column."""

    def changes(items: list[str]) -> dict[Any, Any]:
        given = _pairs_of(items, ",", text)
        return {_label(old): _label(new) if new else None for old, new in given.items()}

    by_column = _by_column(names(text))
    return {name: changes(found) for name, found in by_column.items()} if by_column else changes(names(text))


def ends(text: str) -> Any:
    """The value of --ends: one state, or a dict from end states to their columns of counts."""
    return {_label(end): column for end, column in pairs(text).items()} if "=" in text else _label(text)


def transitions(text: str) -> list[tuple[Any, ...]]:
    """Pairs of states, from text such as "a>b,c>d"."""
    return [tuple(labels(pair.replace(">", ","))) for pair in names(text)]


def exact_states(text: str) -> Any:
    """The value of --exact: a list of states, or "true" for all of them."""
    return True if scalar(text) is True else labels(text)


def effects(text: str) -> dict[str, list[Any]]:
    """The moves that each covariate acts on, from text such as "age=a>b+b>c,a>c;sex=a>b". Joined moves share."""
    return {
        name: [transitions(group.replace("+", ",")) for group in names(groups)]
        for name, groups in pairs(text, ";").items()
    }


def label_sets(text: str) -> dict[Any, list[Any]]:
    """The states that each label stands for, from text such as "99=1,2,3;98=2,3"."""
    return {_label(label): labels(states) for label, states in pairs(text, ";").items()}


def bins(text: str) -> Any:
    """A number of intervals, or a list of cut points. A lone 0 or 1 can only be a cut point."""
    found = value(text)
    return [found] if isinstance(found, int) and found < 2 else found


def _pairs_of(items: list[str], separator: str, text: str) -> dict[str, Any]:
    """A dict from items such as "a=1". The error quotes the `text` that they were split from."""
    parts = [item.rpartition("=") for item in items if item.strip()]
    if not parts or not all(equals for _, equals, _ in parts):
        raise LagwiseError(f"Expected NAME=VALUE, with '{separator}' between pairs; got {brief(text)}.")
    return {name.strip(): given.strip() for name, _, given in parts}


def pairs(text: str, separator: str = ",") -> dict[str, Any]:
    """A dict of strings, from text such as "a=1,b=2"."""
    return _pairs_of(text.split(separator), separator, text)


def contexts(text: str) -> dict[tuple[str, ...], Any]:
    """A value for each context of a tree, from text such as "a,b=1;b=2"."""
    return {tuple(names(context)): scalar(lags) for context, lags in pairs(text, ";").items()}


def with_static(reading: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """The data options with these columns read as static covariates, unless they are covariates already."""
    named = {name for role in ("covariates", "known") for name in reading.get(role, ())}
    static = [name for name in dict.fromkeys([*reading.get("static", ()), *columns]) if name not in named]
    return reading | {"static": static} if static else reading
