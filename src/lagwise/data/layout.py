"""What each column of a table means."""

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

from lagwise.data.columns import find_name, is_collection
from lagwise.data.limits import MAX_COVARIATES, MAX_SERIES
from lagwise.data.timeline import GAP_RULES
from lagwise.data.variables import Role
from lagwise.errors import LagwiseError, brief, did_you_mean, listing

_NAME_LISTS = ("state", "covariates", "known", "static", "wide", "categorical")


def _names(value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    return tuple(map(str, value)) if is_collection(value) else (str(value),)


@dataclass(frozen=True)
class Layout:
    """The keywords of `Sequences.from_frame`, checked."""

    state: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    wide: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    id: str | None = None
    time: str | None = None
    weight: str | None = None
    states: Any = None
    bins: Any = None
    quantiles: Any = None
    gaps: str = "auto"
    step: Any = None
    dayfirst: bool | None = None
    merge_case: bool = False

    @classmethod
    def of(cls, **keywords: Any) -> "Layout":
        for name, value in keywords.items():
            if name not in LAYOUT_KEYWORDS:
                raise LagwiseError(f"There is no data option {name!r}. {did_you_mean(name, LAYOUT_KEYWORDS)}")
            if name in _NAME_LISTS:
                keywords[name] = _names(value)
            elif name in ("id", "time", "weight") and value is not None:
                if is_collection(value):
                    raise LagwiseError(f"{name} must name one column; got {brief(value)}.")
                keywords[name] = str(value)
        return cls(**keywords)

    def __post_init__(self) -> None:
        if self.gaps not in GAP_RULES:
            raise LagwiseError(f"gaps must be one of {listing(GAP_RULES)}; got {brief(self.gaps)}.")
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
        if leaked := set(self.state) & {*self.known, *self.static}:
            raise LagwiseError(
                f"{listing(sorted(leaked))} is the state, so it is not known ahead. List it in covariates= "
                "to use its past values."
            )
        if strays := set(self.categorical) - set(outside):
            raise LagwiseError(
                f"categorical names {listing(sorted(strays))}, which is not among the covariates."
            )
        if self.wide and (self.covariates or self.known or self.time or len(self.state) > 1):
            raise LagwiseError(
                "A wide panel has one row per sequence, so it takes static= covariates, but no covariates=, "
                "known=, time= or second state. Reshape it to one row per step to use those."
            )

    def roles(self) -> list[tuple[str, Role]]:
        groups: dict[Role, tuple[str, ...]] = {
            "lagged": self.covariates,
            "known": self.known,
            "static": self.static,
        }
        return [(name, role) for role, names in groups.items() for name in names]

    def wide_columns(self, names: list[str]) -> list[str]:
        """The columns of a wide panel, with "first:last" spelt out."""
        if len(self.wide) == 1 and self.wide[0] not in names and ":" in self.wide[0]:
            first, last = (names.index(find_name(end, names)) for end in self.wide[0].split(":", 1))
            if first > last:
                raise LagwiseError(
                    f"In wide={self.wide[0]!r} the first column comes after the last. Swap them."
                )
            return names[first : last + 1]
        return list(self.wide)

    def reading_keywords(self) -> dict[str, Any]:
        """What a model keeps in order to read a new file in the same way. It keeps the states itself."""
        kept = dict(vars(self))
        kept["step"] = None if self.step is None else str(self.step)
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in kept.items()
            if name not in ("states", "bins", "quantiles") and value not in (None, ())
        }


LAYOUT_KEYWORDS = tuple(field.name for field in fields(Layout))
