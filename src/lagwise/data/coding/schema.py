"""`Schema`: what a fitted model remembers about its data, so that it reads new data in the same way.

`Schema.learn` takes the states, the cut points and each covariate's scale or levels from the training rows
alone. `encode` then turns any `Contents` into the `Coded` form that the families see, and `reading_keywords`
gives the keywords that read a new table as the training table was read.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, CodeArray, FloatArray
from lagwise.data.coding.binning import apply_cuts
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.data.coding.labels import Label, declared_labels, label_array, match_labels, recode
from lagwise.data.coding.numbers import as_numbers
from lagwise.data.coding.variables import Covariate, StateSeries
from lagwise.data.tables.columns import find_name, name_key
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.substitutions import Substitutions, checked_missing
from lagwise.data.time.clock import Clock, TimeKind
from lagwise.errors import LagwiseError, listing, warn

_FARTHEST = 1e30  # standard deviations; beyond this, sums of products could overflow


@dataclass(frozen=True)
class Alphabet:
    """The states of one series, and the cut points between them if they are intervals of a number.

    `censored` are further labels, each of which stands for one of several states. Their rows are holes.
    """

    name: str
    labels: tuple[Label, ...]
    cuts: tuple[float, ...] | None = None
    censored: tuple[Label, ...] = ()

    # These two are kept, so that a call on a short history does not cost in step with the number of states.

    @cached_property
    def code_of(self) -> dict[tuple[type, Label], int]:
        """The code of each label, by its type and value."""
        return {(type(label), label): code for code, label in enumerate(self.labels)}

    @cached_property
    def index(self) -> pd.Index:
        """The labels as the columns of a frame. Take a `view()`, whose name a user may then change."""
        return pd.Index(label_array(self.labels))

    def encode(self, series: StateSeries, merge_case: bool = False, unseen: str | None = None) -> CodeArray:
        """The code of each row of a series among these states, and then the censored labels.

        See `StateSeries.recoded` for `unseen`.
        """
        if series.labels is self.labels and series.numbers is None and series.rare is None:
            return series.codes
        if self.cuts is not None and series.numbers is not None:
            return apply_cuts(series.numbers, self.cuts)
        are_numbers = self.cuts is not None and not any(isinstance(label, str) for label in series.labels)
        if self.cuts is not None and are_numbers and HOLE in match_labels(series.labels, self.labels):
            # Numbers that were read as labels, because these data were not told to cut them.
            return recode(
                series.codes, apply_cuts(np.array(series.labels, dtype=np.float64), self.cuts).tolist()
            )
        return series.recoded(self.labels + self.censored, unseen, merge_case)


def _learn(covariate: Covariate, weights: FloatArray | None) -> CovariateCoding | None:
    """A covariate's weighted mean and standard deviation, or its levels and their shares. None if it never
    varies.
    """
    kept = ~np.isnan(covariate.values) if weights is None else ~np.isnan(covariate.values) & (weights > 0)
    values, mass = covariate.values[kept], None if weights is None else weights[kept]
    if not len(values) or values.min() == values.max():
        return None
    if covariate.levels is not None:
        totals = np.bincount(values.astype(np.int64), mass)
        seen = np.flatnonzero(totals)
        levels = tuple(covariate.levels[level] for level in seen)
        shares = tuple((totals[seen] / totals.sum()).tolist())
        return CovariateCoding(covariate.name, covariate.role, levels=levels, shares=shares)
    size = max(-values.min(), values.max())  # squares of the raw values could overflow or vanish
    values /= size
    center = np.average(values, weights=mass)
    spread = np.sqrt(np.average((values - center) ** 2, weights=mass))
    if spread < 1e-15 or spread * size == 0:  # it varies only by rounding, or its scale underflows
        return None
    return CovariateCoding(
        covariate.name, covariate.role, center=float(center * size), scale=float(spread * size)
    )


def left_out_notes(names: list[str], with_covariates: bool) -> list[str]:
    """The notes on covariates that a model leaves out, because they never vary or because it takes none."""
    if with_covariates or not names:
        return [f"Covariate {name!r} is constant or empty, so it was dropped." for name in names]
    return [f"This model uses no covariates, so it ignores {listing(names)}."]


def _encode_covariate(coding: CovariateCoding, covariate: Covariate, merge_case: bool) -> FloatArray:
    """A covariate as standardised numbers or as the codes of the fit's levels. A new level is missing."""
    values, levels = covariate.values, covariate.levels
    missing = np.isnan(values)
    if coding.levels is None:
        if levels is not None:
            # A number in the fit was read as categories here, so their labels are converted.
            labels = np.fromiter([*levels, None], dtype=object)[
                np.where(missing, HOLE, values).astype(np.int64)
            ]
            values = as_numbers(labels, f"Covariate {coding.name!r}", "It was numeric in the fit.")
        with np.errstate(over="ignore"):
            return np.clip((values - coding.center) / coding.scale, -_FARTHEST, _FARTHEST)
    distinct, indices = np.unique(values[~missing], return_inverse=True)
    found = distinct.tolist() if levels is None else [levels[int(level)] for level in distinct]
    codes = np.array(match_labels(found, coding.levels, merge_case), dtype=np.float64)
    if (codes == HOLE).any():
        new = [label for label, code in zip(found, codes, strict=True) if code == HOLE]
        warn(
            f"Covariate {coding.name!r} has {listing(new)}, which the fit never saw. It is taken as missing."
        )
    encoded = np.full(len(values), np.nan)
    encoded[~missing] = np.where(codes == HOLE, np.nan, codes)[indices]
    return encoded


@dataclass(frozen=True)
class Schema:
    """The states of each series, the coding of each covariate, and how the training table was read."""

    series: tuple[Alphabet, ...]
    covariates: tuple[CovariateCoding, ...] = ()
    reading: Mapping[str, Any] = field(default_factory=dict)  # keywords that read such a table again
    time_kind: TimeKind | None = None  # of the training times; None without times, and in older saved models

    @classmethod
    def learn(
        cls, contents: Contents, with_covariates: bool, for_first_states: Collection[str] = ()
    ) -> tuple["Schema", list[str]]:
        """The schema of the training data, and notes on the covariates that it leaves out.

        The covariates named in `for_first_states` are kept even without `with_covariates`.
        """
        series = tuple(Alphabet(one.name, one.labels, one.cuts) for one in contents.series)
        weights = contents.step_weights() if contents.covariates else None
        codings = {
            one.name: _learn(one, weights) if with_covariates or one.name in for_first_states else None
            for one in contents.covariates
        }
        notes = left_out_notes([name for name, coding in codings.items() if not coding], with_covariates)
        used, clock = tuple(coding for coding in codings.values() if coding), contents.timeline.clock
        return cls(series, used, contents.reading, None if clock is None else clock.kind), notes

    @classmethod
    def declare(cls, states: Any, covariates: Sequence[str] = (), known: Sequence[str] = ()) -> "Schema":
        """The schema of a model with given parameters. A dict of `states` declares several series.

        Covariates are numeric and stay in the user's units.
        """
        by_name = states if isinstance(states, Mapping) else {"state": states}
        codings = [CovariateCoding(str(name), "lagged") for name in covariates]
        codings += [CovariateCoding(str(name), "known") for name in known]
        series = tuple(Alphabet(str(name), declared_labels(labels)) for name, labels in by_name.items())
        return cls(series, tuple(codings))

    @property
    def n_states(self) -> tuple[int, ...]:
        """The number of states of each series."""
        return tuple(len(alphabet.labels) for alphabet in self.series)

    def without(self, names: Collection[str]) -> "Schema":
        """The schema with the named covariates left out, to read a table that lacks them."""
        return replace(self, covariates=tuple(one for one in self.covariates if one.name not in names))

    def state_keywords(self) -> dict[str, Any]:
        """The keywords that give new data these states and cut points."""
        states: Any = {one.name: one.labels for one in self.series}
        bins: Any = {one.name: one.cuts for one in self.series if one.cuts}
        if len(self.series) == 1:  # whatever the series is called in the new data
            states, bins = self.series[0].labels + self.series[0].censored, self.series[0].cuts or None
        rules = {name: self.reading[name] for name in ("keep", "unseen") if name in self.reading}
        return {"states": states, "bins": bins, "merge_case": self.reading.get("merge_case", False)} | rules

    def reading_keywords(self, *, finished: bool = False) -> dict[str, Any]:
        """The keywords that read a new table as the training table was read.

        Covariates that the model left out need not be in it. Nor need weights, and no ends are added, as the
        sequences may be going on. `finished` is for whole ones, as in a check or a refit.
        """
        left_out = ("from_index", *(() if finished else ("weight", "ends", "outcome", "absorbing")))
        keywords = {name: value for name, value in self.reading.items() if name not in left_out}
        # `idle` are the covariates that were read but not kept. Entries of `missing` and `replace` for them must go.
        named = [self.reading.get(role) for role in ("covariates", "known", "static")]
        idle = {name_key(name) for names in named if isinstance(names, list) for name in names}
        idle -= {name_key(one.name) for one in self.series} | {name_key(one.name) for one in self.covariates}
        for name in ("missing", "replace"):
            if isinstance(keywords.get(name), Mapping):
                keywords[name] = {
                    key: value for key, value in keywords[name].items() if name_key(key) not in idle
                }
        if not keywords.keys() & {"state", "wide", "sequence"}:
            keywords["state"] = [one.name for one in self.series]
        for keyword, role in (("covariates", "lagged"), ("known", "known"), ("static", "static")):
            keywords[keyword] = [one.name for one in self.covariates if one.role == role]
        keywords["categorical"] = [one.name for one in self.covariates if one.levels is not None]
        return keywords | self.state_keywords()

    def encode_covariates(self, given: Sequence[Covariate], n_rows: int, required: set[str]) -> FloatArray:
        """The (covariates, rows) values of `Coded`. Covariates that are not `required` may be absent, and are
        then NaN.

        They are matched by name, or by position if the user gave a plain array.
        """
        by_name = {covariate.name: covariate for covariate in given}
        wanted = [coding.name for coding in self.covariates]
        if len(given) == len(wanted) and not any(one.named for one in given) and set(wanted) != set(by_name):
            by_name = dict(zip(wanted, given, strict=True))
        values = np.full((len(wanted), n_rows), np.nan)
        for target, coding in zip(values, self.covariates, strict=True):
            try:
                covariate = by_name[find_name(coding.name, list(by_name))]
            except LagwiseError:
                if coding.name not in required:
                    continue
                raise LagwiseError(
                    f"The model needs the covariate {coding.name!r}, but was given "
                    f"{listing(by_name) or 'none'}. Pass {listing(sorted(required))} by name."
                ) from None
            if covariate.levels is None and self.reading.get("missing"):  # as in the covariates of a forecast
                codes = Substitutions.of(
                    checked_missing(self.reading["missing"]), None, [coding.name], by_name_only=False
                )
                covariate = replace(covariate, values=codes.in_numbers(covariate.values))
            target[:] = _encode_covariate(coding, covariate, self.reading.get("merge_case", False))
        return values

    def _encode_clock(self, clock: Clock | None) -> Clock | None:
        """New times are of the kind that the fit saw, as a few events can look evenly spaced.

        Only a model of steps defers to the data: it must not read the own time of an event either.
        """
        if clock is None or (self.time_kind == "step" and clock.kind == "event"):
            return clock
        return clock.with_kind("step" if self.time_kind is None else self.time_kind)

    def encode(self, contents: Contents, required: set[str] | None = None) -> Coded:
        """Code data as the training data were coded. By default every covariate is required."""
        given = list(contents.series)
        if len(self.series) > 1 or len(given) > 1:
            names = [one.name for one in given]
            given = [given[names.index(find_name(one.name, names, "series"))] for one in self.series]
        merge_case = self.reading.get("merge_case", False)
        # What becomes of a label that the fit never saw: "other" pools it, "hole" blanks it, and None refuses it.
        unseen = (
            "other" if "keep" in self.reading else contents.reading.get("unseen", self.reading.get("unseen"))
        )
        codes = [
            alphabet.encode(one, merge_case, unseen) for alphabet, one in zip(self.series, given, strict=True)
        ]
        censored = None
        if self.series[0].censored:
            # Those labels were coded after the states, and their rows now become holes.
            is_censored = codes[0] >= self.n_states[0]
            censored = np.where(is_censored, codes[0] - self.n_states[0], HOLE).astype(np.int32)
            codes[0] = np.where(is_censored, HOLE, codes[0]).astype(np.int32)
        required = {coding.name for coding in self.covariates} if required is None else required
        return Coded(
            codes=np.stack(codes) if len(codes) > 1 else np.ascontiguousarray(codes[0])[None],
            n_states=self.n_states,
            offsets=contents.timeline.offsets,
            weights=contents.weights,
            values=self.encode_covariates(contents.covariates, len(codes[0]), required),
            codings=self.covariates,
            repeats=contents.repeats,
            clock=self._encode_clock(contents.timeline.clock),
            sampled=contents.has_sampling_weights,
            censored=censored,
        )
