"""`Layout`: the data keywords of one call, checked and put in one form.

A keyword may come in many forms, such as one name or a list of them. `Layout.of` normalises each, and refuses
those that contradict each other, before any data are read. `reading_keywords` gives them back as plain values
for a model to save. The fields come from `DataKeywords` in `data/keywords.py`, which says what each means.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from lagwise.data.coding.labels import Label, as_label
from lagwise.data.coding.variables import Role
from lagwise.data.keywords import DataKeywords
from lagwise.data.limits import MAX_COVARIATES, MAX_SERIES, MAX_STATES
from lagwise.data.tables.columns import find_name, is_collection
from lagwise.data.tables.substitutions import Substitutions, checked_missing, checked_replace
from lagwise.data.time.date_parser import PREFERRED_ORDERS
from lagwise.data.time.steps import GAP_RULES
from lagwise.errors import LagwiseError, brief, did_you_mean, listing

DEFAULT_NAME = "state"  # of a series that has no column of its own
_NAME_LISTS = ("state", "covariates", "known", "static", "wide", "categorical", "from_index")
_CHOICES = {"weight_kind": ("counts", "sampling"), "repeats": ("keep", "drop"), "unseen": ("error", "hole")}


def _names(value: Any) -> tuple[str, ...]:
    """None, one name or a collection of them, as a tuple of names."""
    if value is None:
        return ()
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    return tuple(map(str, value)) if is_collection(value) else (str(value),)


def _one_or_several(value: Any) -> str | tuple[str, ...] | None:
    """One name as a string, several as a tuple, and none as None."""
    names = _names(value)
    return names if len(names) > 1 else next(iter(names), None)


def _separator(value: Any) -> str:
    """The mark that `sequence_separator` gives or names."""
    if not isinstance(value, str):
        raise LagwiseError(f"sequence_separator must be text such as '>', or 'none'; got {brief(value)}.")
    mark = value.strip(" ")
    if not mark:  # spaces alone mean one space
        mark = value[:1]
    return {"none": "", "space": " ", "tab": "\t"}.get(value, mark)


def _state(value: Any, what: str) -> Label:
    """A label that a keyword names, which must not be missing."""
    label = as_label(value, what)
    if label is None:
        raise LagwiseError(f"{what} must name states, and none missing; got {brief(value)}.")
    return label


def _checked_absorbing(absorbing: Any) -> tuple[Label, ...]:
    """One state or a collection of them, as a tuple."""
    if isinstance(absorbing, Mapping):
        raise LagwiseError(f"absorbing must be a list of states; got {brief(absorbing)}.")
    if isinstance(absorbing, set | frozenset):
        absorbing = sorted(absorbing, key=repr)
    return tuple(_state(one, "absorbing") for one in (absorbing if is_collection(absorbing) else [absorbing]))


def _checked_forbidden(forbidden: Any) -> tuple[tuple[Label, ...], ...]:
    """One pair of states or a collection of pairs, as a tuple of pairs."""
    given = (
        list(forbidden) if is_collection(forbidden) and not isinstance(forbidden, Mapping) else [forbidden]
    )
    if isinstance(forbidden, tuple) and len(given) == 2 and not any(map(is_collection, given)):
        given = [given]
    if not all(isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 for pair in given):
        raise LagwiseError(
            f"forbidden must be a list of pairs such as [('severe', 'well')], or A>B,C>D in a command; got "
            f"{brief(forbidden)}."
        )
    return tuple(tuple(_state(one, "forbidden") for one in pair) for pair in given)


def _checked_ends(ends: Any) -> Any:
    """One state, or a list of [state, counts]. That is no dict, as the keys of saved JSON cannot be numbers."""
    if not is_collection(ends):
        return _state(ends, "ends")
    pairs = list(ends.items() if isinstance(ends, Mapping) else ends)
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise LagwiseError(
            "ends must be one state, or a dict from end states to their columns of counts, such as "
            f"{{'buy': 'conversions', 'quit': 'exits'}}; got {brief(ends)}."
        )
    return [[_state(end, "ends"), counts if is_collection(counts) else str(counts)] for end, counts in pairs]


def _checked_keep(keep: Any) -> int:
    """The number of states to keep, which leaves room for the state "other"."""
    if not isinstance(keep, Integral) or isinstance(keep, bool) or not 0 < int(keep) < MAX_STATES:
        raise LagwiseError(
            f"keep must be a number of states from 1 to {MAX_STATES - 1:,}; got {brief(keep)}."
        )
    return int(keep)


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "id": _one_or_several,
    "time": _one_or_several,
    "keep": _checked_keep,
    "absorbing": _checked_absorbing,
    "forbidden": _checked_forbidden,
    "ends": _checked_ends,
    "missing": checked_missing,
    "replace": checked_replace,
    "sequence_separator": _separator,
    "until": str,
}


@dataclass(frozen=True)
class Layout(DataKeywords):
    """The data keywords, checked."""

    # Which of "id" and "time" came from a pandas index, unnamed by the user. Later data may lack those.
    from_index: tuple[str, ...] = ()

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Layout":
        """The layout of the data keywords among a function's `locals()`."""
        return cls.of(**{name: value for name, value in arguments.items() if name in LAYOUT_KEYWORDS})

    @classmethod
    def of(cls, **keywords: Any) -> "Layout":
        """The layout of keywords in any of the forms that a user may give."""
        for name, value in keywords.items():
            if name not in LAYOUT_KEYWORDS:
                raise LagwiseError(f"There is no data option {name!r}. {did_you_mean(name, LAYOUT_KEYWORDS)}")
            if name in _NAME_LISTS:
                keywords[name] = _names(value)
            elif value is None:
                keywords[name] = () if name == "forbidden" else None
            elif name in _CHECKS:
                keywords[name] = _CHECKS[name](value)
            elif name in ("weight", "sequence", "duration", "previous", "outcome"):
                if is_collection(value):
                    raise LagwiseError(f"{name} must name one column; got {brief(value)}.")
                keywords[name] = str(value)
        if keywords.get("duration") is not None and keywords.get("gaps", "auto") in ("auto", "holes"):
            keywords["gaps"] = "fill"
        return cls(**keywords)

    def __post_init__(self) -> None:
        self._check_choices()
        self._check_columns()
        self._check_shape()

    def _check_choices(self) -> None:
        """Refuse a value that a keyword does not take."""
        if self.gaps not in GAP_RULES:
            raise LagwiseError(f"gaps must be one of {listing(GAP_RULES)}; got {brief(self.gaps)}.")
        for name, (one, other) in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, one, other):
                raise LagwiseError(f"{name} must be {one!r} or {other!r}; got {brief(value)}.")
        is_order = self.dayfirst in (None, True, False, *PREFERRED_ORDERS)
        if not is_order or self.merge_case not in (True, False):
            raise LagwiseError(
                f"dayfirst and merge_case must be True or False; got {brief(self.dayfirst)} and "
                f"{brief(self.merge_case)}."
            )

    def _check_columns(self) -> None:
        """Refuse too many columns, or one that has two roles."""
        if len(self.state) > MAX_SERIES:
            raise LagwiseError(f"state names {len(self.state):,} series, over the limit of {MAX_SERIES}.")
        outside = [name for name, _ in self.roles()]
        if len(outside) > MAX_COVARIATES:
            raise LagwiseError(
                f"There are {len(outside):,} covariates, over the limit of {MAX_COVARIATES:,}."
            )
        for name, count in (Counter(outside) | Counter(self.state) | Counter(self.wide)).items():
            if count > 1:
                raise LagwiseError(f"Column {name!r} is named twice. Give each column one role.")
        self.refuse_leaks(find=str)  # without a table, names stand as they were given
        if strays := set(self.categorical) - set(outside):
            raise LagwiseError(
                f"categorical names {listing(sorted(strays))}, which is not among the covariates."
            )

    def _check_shape(self) -> None:
        """Refuse keywords that describe different shapes of table."""
        if self.wide and self.sequence:
            raise LagwiseError("Give wide= or sequence=, not both.")
        if self.has_row_per_sequence and (self.covariates or self.known or self.time or len(self.state) > 1):
            raise LagwiseError(
                f"{'A wide panel' if self.wide else 'A table with sequence='} has one row per sequence, so it "
                "takes static= covariates, but no covariates=, known=, time= or second state. Reshape it to one "
                "row per step to use those."
            )
        if self.gaps == "visits" and (self.has_row_per_sequence or self.ends is not None):
            raise LagwiseError(
                "gaps='visits' needs a time for every state, so it takes no wide=, sequence= or ends=. Give each "
                "visit and each end a row of its own, with its time."
            )
        if self.until is not None and self.gaps != "fill":
            raise LagwiseError("until= says how long a state holds, so it needs gaps='fill'.")
        if self.has_row_per_sequence and (self.duration or self.previous):
            raise LagwiseError(
                "duration= and previous= need one row per spell or move. Leave out wide= or sequence=."
            )
        if self.duration and self.until is not None:
            raise LagwiseError("Give duration= or until=, not both: each says when a spell ends.")
        if self.duration and self.time and self.gaps != "fill":
            raise LagwiseError(
                f"With time= and gaps={self.gaps!r} each row is one step, so duration= has no use. Leave out one."
            )
        if self.previous and len(self.state) > 1:
            raise LagwiseError("previous= applies to one series. Name one column in state=.")
        if self.outcome and isinstance(self.ends, list):
            raise LagwiseError(
                "Give outcome= or the counts of ends=, not both: each says how a sequence ends."
            )

    @property
    def has_row_per_sequence(self) -> bool:
        """Whether each row of the table is a whole sequence, and not one step."""
        return bool(self.wide or self.sequence)

    @property
    def id_columns(self) -> tuple[str, ...]:
        """The columns that name a sequence."""
        return _names(self.id)

    @property
    def time_columns(self) -> tuple[str, ...]:
        """The columns that hold the time."""
        return _names(self.time)

    @property
    def count_columns(self) -> list[str]:
        """The columns of counts that a dict `ends` names."""
        return [name for _, name in self.ends if isinstance(name, str)] if isinstance(self.ends, list) else []

    def substitutions(self, *names: str, by_name_only: bool = False) -> Substitutions:
        """What `missing` and `replace` do to a column that goes by any of these names."""
        return Substitutions.of(self.missing, self.replace, names, by_name_only=by_name_only)

    def roles(self) -> list[tuple[str, Role]]:
        """The name and the role of each covariate."""
        groups: dict[Role, tuple[str, ...]] = {
            "lagged": self.covariates,
            "known": self.known,
            "static": self.static,
        }
        return [(name, role) for role, names in groups.items() for name in names]

    def refuse_leaks(self, find: Callable[[str], str]) -> None:
        """Refuse a state that would predict itself. `find` gives a table's own spelling of a name."""
        if not self.has_row_per_sequence and (
            leaked := set(map(find, self.state)) & set(map(find, self.known + self.static))
        ):
            raise LagwiseError(
                f"{listing(sorted(leaked))} is the state, so it is not known ahead. List it in covariates= "
                "to use its past values."
            )
        if self.outcome and find(self.outcome) in {find(name) for name, _ in self.roles()}:
            raise LagwiseError(
                f"{self.outcome!r} is the outcome, which is not known until the end. Leave it out of the covariates."
            )

    def columns(self) -> list[str]:
        """The names that a header should have. A range of wide columns counts as its ends."""
        wide = [end for name in self.wide for end in (name.split(":") if len(self.wide) == 1 else [name])]
        if wide:
            return [*wide, *self.other_columns()]
        of_states = self.state if self.sequence is None else _names(self.sequence)
        return [*of_states, *self.other_columns()]

    def other_columns(self) -> list[str]:
        """Every column that is named, except those of the states."""
        singles = [
            name for name in (self.weight, self.duration, self.previous, self.outcome) if name is not None
        ]
        covariates = [name for name, _ in self.roles()]
        return [*covariates, *self.id_columns, *self.time_columns, *singles, *self.count_columns]

    def wide_columns(self, names: list[str]) -> list[str]:
        """The columns of a wide panel, with "first:last" spelt out."""
        if len(self.wide) != 1 or self.wide[0] in names or ":" not in self.wide[0]:
            return list(self.wide)
        pieces = self.wide[0].split(":")
        middle = len(pieces) // 2  # the names may have colons of their own, as in "08:00:17:30"
        first, last = (
            names.index(find_name(":".join(end), names)) for end in (pieces[:middle], pieces[middle:])
        )
        if first > last:
            raise LagwiseError(f"In wide={self.wide[0]!r} the first column comes after the last. Swap them.")
        return names[first : last + 1]

    def reading_keywords(self) -> dict[str, Any]:
        """The keywords that a model keeps, to read a new file in the same way. Its schema has the states."""
        kept = dict(vars(self))
        if self.dayfirst in (True, False):
            kept["dayfirst"] = bool(self.dayfirst)
        kept["merge_case"] = bool(self.merge_case)
        kept["step"] = None if self.step is None else str(self.step)
        if self.ends is not None and self.absorbing is not None:  # they decide which sequences get an end
            kept["absorbing"] = list(self.absorbing)
        else:
            del kept["absorbing"]
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in kept.items()
            if name not in ("states", "bins", "quantiles", "forbidden") and value not in (None, ())
        }


LAYOUT_KEYWORDS = tuple(field.name for field in fields(Layout))
