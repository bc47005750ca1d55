"""The parts from which `explain` builds its submodels, and the source that each is credited to."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from lagwise.arrays import FloatArray
from lagwise.models.additive.sources import LONGER_MEMORY, SEASON
from lagwise.numerics.seasons import Season


@dataclass(frozen=True, eq=False)
class HiddenAccount:
    """A fitted hidden chain, in the form in which it enters a submodel. `hidden_states` makes these."""

    source: str
    log_ratios: FloatArray = field(repr=False)  # (rows, states): its predictions over a first-order chain's
    log_occam: float = field(repr=False)  # what its own parameters cost in log evidence; below 0
    n_params: float = field(repr=False)  # the effective number of those
    sentence: str = field(repr=False)  # that gives its estimates


Part = str | int | Season | HiddenAccount
"""A source by its name, a lag beyond the first, one season, or a hidden chain."""

Parts = frozenset[Part]
"""A submodel."""


def source_of(part: Part) -> str:
    """Return the name of the source that a part is credited to."""
    if isinstance(part, int):
        return LONGER_MEMORY
    if isinstance(part, Season):
        return SEASON
    return part.source if isinstance(part, HiddenAccount) else part


def lags_in(parts: Iterable[Part]) -> list[int]:
    """Return the lags among some parts, nearest first."""
    return sorted(part for part in parts if isinstance(part, int))


def hidden_in(parts: Iterable[Part]) -> list[HiddenAccount]:
    """Return the hidden chains among some parts."""
    return [part for part in parts if isinstance(part, HiddenAccount)]
