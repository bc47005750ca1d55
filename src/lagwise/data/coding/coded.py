"""`Coded`: data as the model families see them, as integer codes and standardised numbers on one timeline.

`Schema.encode` makes it. Its methods are how a family looks back from a row: `pasts` for states, `values_at` and
`features_at` for covariates, and `times_at`, `waits_at` and `time_since_start` for times. None of them crosses into
another sequence, or gives a covariate or a time that is not yet known when the row is predicted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, joined_ranges
from lagwise.data.coding.labels import Label
from lagwise.data.coding.variables import Role
from lagwise.data.limits import check_memory
from lagwise.data.time.clock import Clock
from lagwise.errors import LagwiseError

INITIAL_RULES = ("auto", "condition", "use")
_FEW_SEQUENCES = 100  # a binary search among so few stays in the cache
# The share of rows that initial="auto" gives up in order to condition. Losing it widens errors by about 5%.
_AFFORDABLE_LOSS = 0.1


class Feature(NamedTuple):
    """One column of a regression: feature = (value in the user's units - center) / scale."""

    name: str
    role: Role
    center: float
    scale: float
    covariate: int  # its row in `Coded.values`
    level: int | None = None  # the category that it indicates


@dataclass(frozen=True)
class CovariateCoding:
    """How a model reads one covariate. It is learnt from the training rows alone."""

    name: str
    role: Role
    center: float = 0.0
    scale: float = 1.0
    levels: tuple[Label, ...] | None = None
    shares: tuple[float, ...] = ()  # of each level


def features_of(codings: Sequence[CovariateCoding]) -> tuple[Feature, ...]:
    """Return one feature per numeric covariate, and one centred indicator per category after the first."""
    features = []
    for index, coding in enumerate(codings):
        if coding.levels is None:
            features.append(Feature(coding.name, coding.role, coding.center, coding.scale, index))
            continue
        for level in range(1, len(coding.levels)):
            name = f"{coding.name}={coding.levels[level]}"
            features.append(Feature(name, coding.role, coding.shares[level], 1.0, index, level))
    return tuple(features)


class FittingRows(NamedTuple):
    """The rows that a fit uses."""

    mask: BoolArray  # over the timeline
    conditioned: bool  # whether every row in the mask has its whole past


@dataclass(frozen=True, eq=False)
class Coded:
    """Sequences joined end to end. A "row" here is a position on that timeline."""

    codes: CodeArray  # (series, rows), HOLE where missing
    n_states: tuple[int, ...]  # per series
    offsets: IntArray  # sequence i is rows offsets[i] to offsets[i + 1]
    weights: FloatArray | None  # per sequence; None if all are 1
    values: FloatArray  # (covariates, rows): standardised numbers or level codes, NaN where missing
    codings: tuple[CovariateCoding, ...] = ()
    repeats: FloatArray | None = None  # per row, on top of `weights`; a row with 0 serves only as a past
    clock: Clock | None = None
    sampled: bool = False  # whether `weights` are sampling weights, and not counts of independent copies
    censored: CodeArray | None = None  # per row, which of `Alphabet.censored` a hole was labelled, or HOLE

    @property
    def y(self) -> CodeArray:
        """The codes of the first, and usually only, series."""
        return self.codes[0]

    @property
    def n_rows(self) -> int:
        """The length of the timeline."""
        return self.codes.shape[1]

    @cached_property
    def columns(self) -> tuple[Feature, ...]:
        """What each row of `features` is."""
        return features_of(self.codings)

    @cached_property
    def features(self) -> FloatArray:
        """The (columns, rows) features, NaN where missing. Entry t is what was observed at t: it is not yet lagged."""
        if all(coding.levels is None for coding in self.codings):
            return self.values
        check_memory(8.0 * len(self.columns) * self.n_rows, "Coding the covariates", "Use fewer categories.")
        features = np.empty((len(self.columns), self.n_rows))
        for target, column in zip(features, self.columns, strict=True):
            values = self.values[column.covariate]
            if column.level is None:
                target[:] = values
            else:
                target[:] = np.where(np.isnan(values), np.nan, (values == column.level) - column.center)
        return features

    def sequence_of(self, rows: IntArray) -> IntArray:
        """Return the number of the sequence that each row belongs to."""
        if len(self.offsets) > _FEW_SEQUENCES and 2 * np.size(rows) > self.n_rows:  # a table beats a search
            lengths = np.diff(self.offsets, append=self.n_rows + 1)
            return np.repeat(np.arange(len(lengths)), lengths).take(rows, mode="clip")
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def steps_before(self, rows: IntArray) -> IntArray:
        """Return how many earlier rows each row's sequence has."""
        return rows if len(self.offsets) == 2 else rows - self.offsets[self.sequence_of(rows)]

    def weights_of(self, rows: IntArray) -> FloatArray:
        """Return how many rows each row counts for: its sequence's weight times its own `repeats`."""
        weights = np.ones(len(rows)) if self.weights is None else self.weights[self.sequence_of(rows)]
        return weights if self.repeats is None else weights * self.repeats[rows]

    @property
    def is_weighted(self) -> bool:
        """False if `weights_of` gives 1 for every row."""
        return self.weights is not None or self.repeats is not None

    def pasts(
        self, rows: IntArray, lags: Sequence[int] | IntArray, series: int = 0, outside: int = HOLE
    ) -> CodeArray:
        """Return the (rows, lags) states that many steps before each row: a code, HOLE, or `outside` before the
        start.
        """
        before = self.steps_before(rows)
        short = np.flatnonzero(before < max(lags, default=0))
        # Stored by lag, as most callers read one lag of all rows at a time.
        pasts = np.empty((len(lags), len(rows)), dtype=np.int32)
        for states, lag in zip(pasts, lags, strict=True):
            self.codes[series].take(rows - lag, mode="clip", out=states)
            states[short[before[short] < lag]] = outside
        return pasts.T

    def _shifted(self, matrix: FloatArray, roles: list[Role], rows: IntArray, lag: int) -> FloatArray:
        """Read each row of `matrix` as far back from `rows` as its role requires; NaN before the sequence starts."""
        before = self.steps_before(rows)
        shifted = np.empty((len(roles), len(rows)))
        for target, source, role in zip(shifted, matrix, roles, strict=True):
            shift = shift_of(role, lag)
            source.take(rows - shift, mode="clip", out=target)
            target[before < shift] = np.nan
        return shifted

    def features_at(self, rows: IntArray, lag: int = 1) -> FloatArray:
        """Return the (columns, rows) features that each row may use, `lag` steps back. See `shift_of`."""
        return self._shifted(self.features, [column.role for column in self.columns], rows, lag)

    def values_at(self, rows: IntArray, lag: int = 1) -> FloatArray:
        """As `features_at`, but (covariates, rows), with categories as level codes."""
        return self._shifted(self.values, [coding.role for coding in self.codings], rows, lag)

    def times_at(self, rows: IntArray) -> FloatArray:
        """The latest time that is known when each row is predicted. Without a clock, the row's step.

        On steps and visits it is the row's own time. On events it is that of the row before, and NaN in a first row.
        """
        if self.clock is None:
            return self.steps_before(rows).astype(np.float64)
        known = self.clock.known_rows(rows)
        times, is_known = self.clock.values[known], rows - known <= self.steps_before(rows)
        if self.clock.starts is not None:
            is_known &= ~(times < self.clock.starts[rows])
        return np.where(is_known, times, np.nan)

    def waits_at(self, rows: IntArray, lag: int = 1) -> FloatArray:
        """The time between two neighbouring rows, where lag 1 is the newest such wait that each row may use.

        On steps and visits that is the time elapsed since the row before. On events it is the wait that ended with
        the row before. It is NaN before the start of the sequence, for simulated events, and without a clock.
        """
        waits = np.full(len(rows), np.nan)
        if self.clock is None:
            return waits
        clock, ends = self.clock, self.clock.known_rows(rows) - (lag - 1)
        known = rows - ends < self.steps_before(rows)
        if clock.guessed is not None:
            known[known] = ~clock.guessed[ends[known]]
        if clock.starts is not None:
            known[known] = ~(clock.values[ends[known] - 1] < clock.starts[ends[known]])
        waits[known] = clock.between(clock.values[ends[known] - 1], clock.values[ends[known]])
        return waits

    def time_since_start(self, rows: IntArray) -> FloatArray:
        """The time from the first row of each row's sequence to `times_at(rows)`. NaN without a clock."""
        if self.clock is None:
            return np.full(len(rows), np.nan)
        return self.clock.between(self._start_times(self.clock, rows), self.times_at(rows))

    def _start_times(self, clock: Clock, rows: IntArray) -> FloatArray:
        """Return the time at which each row's sequence began."""
        return clock.values[rows - self.steps_before(rows)] if clock.starts is None else clock.starts[rows]

    def clock_of_windows(self, rows: IntArray) -> Clock | None:
        """Return the clock of `rows`, for a `Coded` made of windows that may leave out the starts of their
        sequences.
        """
        if self.clock is None:
            return None
        return replace(self.clock.taken(rows), starts=self._start_times(self.clock, rows))

    def holes(self) -> IntArray:
        """Return the rows at which some series has no state."""
        if self.codes.min(initial=0) != HOLE:  # one quick pass settles the usual case
            return np.empty(0, dtype=np.int64)
        return np.flatnonzero((self.codes == HOLE).any(axis=0))

    def _short_of_past(self, depth: int, holes: IntArray) -> IntArray:
        """Return the rows with fewer than `depth` rows since the start of their sequence or the last of the `holes`."""
        restarts = np.union1d(self.offsets[:-1], holes + 1) if len(holes) else self.offsets[:-1]
        return joined_ranges(restarts, np.minimum(restarts + depth, np.append(restarts[1:], self.n_rows)))

    def has_past(self, depth: int) -> BoolArray:
        """Say for every row whether it has `depth` rows before it without a hole."""
        mask = np.ones(self.n_rows, dtype=bool)
        mask[self._short_of_past(depth, self.holes())] = False
        return mask

    def fitting_rows(self, depth: int, initial: str, series: int | None = None) -> FittingRows:
        """Choose the rows to fit, for a model that reads `depth` rows back.

        A row needs a positive weight and a state: in the given `series`, or by default in all. With `initial`
        "condition" it also needs `depth` rows of past without a hole in any series, and with "use" it does not.
        "auto" conditions unless that would lose more than `_AFFORDABLE_LOSS` of the rows.
        """
        holes = self.holes()
        mask = np.ones(self.n_rows, dtype=bool)
        mask[holes if series is None else holes[self.codes[series, holes] == HOLE]] = False
        if self.weights is not None:
            mask &= np.repeat(self.weights > 0, np.diff(self.offsets))
        if self.repeats is not None:
            mask &= self.repeats > 0
        if not mask.any():
            raise LagwiseError("No row has a state to fit: all are missing. Check the state column.")
        short = self._short_of_past(depth, holes)
        short = short[mask[short]]
        total = self.weights_of(np.flatnonzero(mask)).sum() if self.is_weighted else np.count_nonzero(mask)
        if initial == "use" or (
            initial == "auto" and self.weights_of(short).sum() > _AFFORDABLE_LOSS * total
        ):
            return FittingRows(mask, not len(short))
        mask[short] = False
        if not mask.any():
            raise LagwiseError(
                f"No row has {depth:,} complete steps before it. Look less far back, or pass initial='use'."
            )
        return FittingRows(mask, True)


def shift_of(role: Role, lag: int) -> int:
    """Return how far back a covariate is read at `lag`, where lag 1 is the newest value that a row may use."""
    return {"lagged": lag, "known": lag - 1, "static": 0}[role]
