"""The parts of a saved model that every family has: the figures of the fit, and the schema.

The schema's labels may be of any type and its keywords of any shape, so it is written and read by hand. Every field
is checked, since a file may have been edited. `layers/saving.py` calls these, and docs/format.md lists the keys.
`Fields` is one record of a file, and refuses a field whose type, shape or range is not the one asked for. `Number` and
`Array` declare the same of a dataclass's fields.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from lagwise.data.coding.coded import CovariateCoding
from lagwise.data.coding.labels import Label, label_key
from lagwise.data.coding.schema import Alphabet, Schema
from lagwise.data.coding.variables import ROLES
from lagwise.data.limits import MAX_COVARIATES, MAX_LAG, MAX_LEVELS, MAX_SERIES, MAX_STATES
from lagwise.data.readers.options import FileOptions
from lagwise.data.tables.layout import LAYOUT_KEYWORDS
from lagwise.data.time.clock import TIME_KINDS
from lagwise.models.base.fields import Fields
from lagwise.saved import Array, Number

_LARGEST_FLOAT = float(np.finfo(np.float64).max)
_SMALLEST_POSITIVE_FLOAT = 5e-324


@dataclass(frozen=True)
class Fit:
    """What a family's `_fit` reports. A model with given parameters has `n_obs` 0 and `loglik` NaN."""

    loglik: Annotated[float, Number(-math.inf, nan=True)]
    n_params: Annotated[float, Number(0)]
    n_obs: Annotated[float, Number(0)]  # rows fitted, each counted by its weight
    lags: Annotated[Sequence[int], Array(np.int64, None, low=1, high=MAX_LAG, increasing=True)]
    notes: Sequence[str] = ()
    bridges_holes: bool = False  # whether the family also learnt from pairs of states with holes between them
    # The base estimator fills in the rest.
    n_rows: Annotated[float, Number(0)] = 0.0  # rows that have a state, by weight
    n_sequences: int = 0
    n_direct: Annotated[float | None, Number(0)] = None  # transitions between neighbouring rows, by weight
    n_across_holes: Annotated[float, Number(0)] = 0.0  # pairs of states with only holes between them


def _coding_record(coding: CovariateCoding) -> dict[str, Any]:
    """Write how one covariate is coded, as plain data."""
    named = {"name": coding.name, "role": coding.role}
    if coding.levels is None:
        return named | {"center": coding.center, "scale": coding.scale}
    return named | {"levels": list(coding.levels), "shares": np.array(coding.shares)}


def schema_record(schema: Schema) -> dict[str, Any]:
    """Write a `Schema` as plain data."""
    series = [
        {
            "name": one.name,
            "labels": list(one.labels),
            "cuts": None if one.cuts is None else np.array(one.cuts),
            "censored": list(one.censored) if one.censored else None,
        }
        for one in schema.series
    ]
    covariates = [_coding_record(one) for one in schema.covariates]
    return {
        "series": series,
        "covariates": covariates,
        "reading": dict(schema.reading),
        "time_kind": schema.time_kind,
    }


def _read_labels(fields: Fields, name: str, most: int) -> tuple[Label, ...]:
    """Read a list of at most `most` distinct labels."""

    def valid(labels: Any) -> bool:
        return (
            isinstance(labels, list)
            and 0 < len(labels) <= most
            and all(isinstance(x, str | int) or (isinstance(x, float) and math.isfinite(x)) for x in labels)
            and len(set(map(label_key, labels))) == len(labels)
        )

    return tuple(fields.get(name, valid, f"1 to {most:,} distinct labels"))


def _read_alphabet(fields: Fields) -> Alphabet:
    """Read the states of one series, with the cut points that bin its numbers if it has any.

    A censored label is not a state, but stands for one of several states.
    """
    labels = _read_labels(fields, "labels", MAX_STATES)
    if not fields.has("cuts"):
        censored = _read_labels(fields, "censored", MAX_STATES) if fields.has("censored") else ()
        fields.require(not set(map(label_key, censored)) & set(map(label_key, labels)), "censors a state")
        return Alphabet(fields.text("name"), labels, censored=censored)
    cuts = fields.array("cuts", np.float64, (len(labels) - 1,), low=-_LARGEST_FLOAT, high=_LARGEST_FLOAT)
    fields.require((cuts[1:] > cuts[:-1]).all(), "has cut points out of order")
    return Alphabet(fields.text("name"), labels, tuple(cuts.tolist()))


def _read_coding(fields: Fields) -> CovariateCoding:
    """Read how one covariate is coded: by its levels, or by a centre and a scale."""
    name = fields.text("name")
    role = ROLES[ROLES.index(fields.text("role", ROLES))]  # the same text, but with the type of a role
    if fields.has("levels"):
        levels = _read_labels(fields, "levels", MAX_LEVELS)
        shares = fields.probabilities("shares", (len(levels),))
        return CovariateCoding(name, role, levels=levels, shares=tuple(shares.tolist()))
    center = fields.number("center", -_LARGEST_FLOAT, _LARGEST_FLOAT)
    scale = fields.number("scale", _SMALLEST_POSITIVE_FLOAT, _LARGEST_FLOAT)
    return CovariateCoding(name, role, center=center, scale=scale)


def _is_plain(value: Any, depth: int = 4) -> bool:
    """Say whether a value is text, a number, None, or lists and dicts of them nested at most `depth` deep."""
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return depth > 0 and all(_is_plain(item, depth - 1) for item in value)
    return value is None or isinstance(value, str | int | float)


def read_schema(fields: Fields) -> Schema:
    """Read a saved `Schema`."""
    series = tuple(map(_read_alphabet, fields.children("series")))
    covariates = tuple(map(_read_coding, fields.children("covariates")))
    fields.require(0 < len(series) <= MAX_SERIES, f"should have 1 to {MAX_SERIES} series")
    fields.require(len(covariates) <= MAX_COVARIATES, f"should have at most {MAX_COVARIATES:,} covariates")
    for group in (series, covariates):
        fields.require(len({one.name for one in group}) == len(group), "repeats a name")
    reading = fields.mapping("reading")  # the keywords with which the training data were read
    known = {*LAYOUT_KEYWORDS, *vars(FileOptions())}
    fields.require(known.issuperset(reading), "has an unknown reading option")
    fields.require(all(map(_is_plain, reading.values())), "has a reading option that is not plain data")
    time_kind: Any = fields.text("time_kind", TIME_KINDS) if fields.has("time_kind") else None
    return Schema(series, covariates, reading, time_kind)
