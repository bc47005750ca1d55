"""What estimators and data keywords declare about themselves. It imports no NumPy, so `--help` is quick."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple


class Option(NamedTuple):
    """A keyword as the command line offers it."""

    metavar: str  # empty for a switch
    help: str
    parse: str = "value"  # a function of `cli.values`
    flags: tuple[str, ...] = ()  # by default, the name with hyphens


def keyword(default: Any, option: Option) -> Any:
    """Return a dataclass field that is also an option of the command line."""
    return field(default=default, metadata={"option": option})


def options_of(keywords: Any) -> dict[str, Option]:
    """Return the options of a dataclass made of such fields, by name."""
    return {one.name: one.metadata["option"] for one in fields(keywords)}


@dataclass(frozen=True)
class Family:
    """What the command line and `compare` need to know of an estimator, without importing it.

    Each estimator's folder holds one as `FAMILY`, beside the module `estimator`. It may also hold `VARIANTS`: the
    same class under other short names, with some arguments preset.
    """

    estimator: str  # the name of its class
    short_name: str  # for --model and `compare`
    options: Mapping[str, Option]  # less initial, random_state and n_jobs, which are common
    look_back: str | None = None  # the argument that the `max_lag` of `compare` sets
    rank: int | None = None  # its place in `compare`, simplest first; None to stay out
    replaces: str | None = None  # the short name that it takes over where the data have covariates
    preset: Mapping[str, Any] = field(default_factory=dict)  # arguments that this short name fixes
    needs_several_series: bool = False
    needs_panel: bool = False
    needs_visits: bool = False  # whether it reads each row's own time, which on events is not known ahead
    most_rows_by_default: float = float("inf")  # on more, `compare` leaves it out
