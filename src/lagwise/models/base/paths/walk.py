"""Take many possible futures of some sequences one step on, with any model.

A **path** is one possible continuation of a sequence. Its **past** is all that the model can read of it: a
**window** of the last few states, a **track** of covariates and times, and any running summary. Paths with equal
pasts have equal futures, so they are merged and predicted once.

An `Origin` holds the user's histories and what is known of the rows after them. It gives a `Walk` for each chunk of
its sequences. A walk reduces them to their distinct pasts, its **starts**, and then offers the three parts of a
step: `probabilities` of the next row, the `branches` that can follow, and the pasts `following` those.

A **history** is a sequence that the user wants continued. `Coded` data have (series, rows) `codes` and (covariates,
rows) `values`, and sequence i takes the rows from `offsets[i]` up to `offsets[i + 1]`. HOLE is -1, so an array of
flags by state has one more entry, its last, for holes. A `Future` gives the (sequences, steps, covariates) values of
the coming rows. `Tracks` holds the distinct tracks, whose columns are the rows of the first window and then the
coming rows. In a (pasts, states) array of probabilities, the states of all series lie side by side.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import Cadence
from lagwise.data.time.clock import Clock
from lagwise.models.base.paths.distinct import distinct_rows
from lagwise.models.base.paths.forgetting import forget, readable_tails
from lagwise.models.base.paths.future import Future, code_history, future_of
from lagwise.models.base.paths.times import PathTimes
from lagwise.models.base.paths.tracks import Tracks
from lagwise.models.base.protocol import FittedModel
from lagwise.models.base.rules.transitions import last_seen

OUTSIDE = -2
"""In a window, a step before the start of the sequence."""

# Limits on the numbers held at once, which bound memory.
_CELLS_PER_CHUNK = 1 << 23  # for the sequences of one walk
_CELLS_PER_CALL = 1 << 21  # for the pasts that the model is given at once


class PathPasts(NamedTuple):
    """All that a model can read of each of some paths."""

    windows: CodeArray  # (pasts, series, width): the last states, oldest first
    tracks: IntArray  # the number of each past's track
    summaries: FloatArray  # (pasts, k): the running summaries; k is 0 if the model has none

    @property
    def size(self) -> int:
        return len(self.tracks)

    def taken(self, indices: IntArray) -> "PathPasts":
        """Return a copy of some of the pasts."""
        return PathPasts(
            self.windows.take(indices, axis=0),
            self.tracks.take(indices),
            self.summaries.take(indices, axis=0),
        )

    def joined(self, other: "PathPasts") -> "PathPasts":
        """Return these pasts followed by the others."""
        return PathPasts(
            np.concatenate([self.windows, other.windows]),
            np.concatenate([self.tracks, other.tracks]),
            np.concatenate([self.summaries, other.summaries]),
        )

    def merged(self) -> tuple["PathPasts", IntArray]:
        """Return the distinct pasts in order of appearance, and which of them each past is."""
        firsts, groups = distinct_rows(self.windows, self.tracks, self.summaries)
        return self.taken(firsts), groups


def windows_as_data(schema: Schema, windows: CodeArray, values: FloatArray, clock: Clock | None) -> Coded:
    """Make a short sequence of each of the (n, series, length) `windows`, leaving out the steps marked OUTSIDE.

    The (n times length, covariates) `values` and the `clock` have an entry for every step, window after window.
    """
    n_windows, n_series, length = windows.shape
    inside = windows[:, 0] != OUTSIDE  # (n, length); all series start together, so the first tells
    codes = windows.transpose(1, 0, 2).reshape(n_series, -1)  # the windows end to end
    offsets = np.arange(n_windows + 1) * length
    if not inside[:, 0].all():  # some sequences are shorter than the window
        kept, offsets = np.flatnonzero(inside), offsets_of(inside.sum(axis=1))
        codes, values, clock = codes[:, kept], values[kept], None if clock is None else clock.taken(kept)
    codes, values = np.ascontiguousarray(codes), np.ascontiguousarray(values.T)
    return Coded(
        codes, schema.n_states, offsets, weights=None, values=values, codings=schema.covariates, clock=clock
    )


class Branches(NamedTuple):
    """The ways in which some pasts go on for one row."""

    parents: IntArray  # sorted: the past that each branch continues
    states: CodeArray  # (branches, series)
    weights: FloatArray  # each branch's part of its parent's weight


@dataclass(frozen=True)
class Origin:
    """Histories, and what is known of the rows after them."""

    model: FittedModel
    history: Coded | None  # None for one sequence that has yet to start
    future: Future  # the covariates and times of the coming rows
    cadence: Cadence | None = None  # the usual step of time, at which rows follow whose times were not given
    # For each series, whether each code is an end, with HOLE last. A path stops once all its series are at ends.
    # By default the ends are the model's absorbing states.
    ends: tuple[BoolArray, ...] | None = None
    merges: bool = True  # whether to merge pasts that differ only in what a context tree does not read

    @classmethod
    def of(
        cls,
        model: FittedModel,
        history: Contents | None,
        future: Any,
        steps: int | None,
        keyword: str = "future",
    ) -> "Origin":
        """Code a history and the user's covariates for the coming rows, as `future_of` takes them."""
        coming = future_of(model, future, steps, keyword, history)
        if history is None:
            return cls(model, None, coming, model.cadence(None))
        coded = code_history(model, history, coming)
        return cls(model, coded, coming, model.cadence(coded))

    @property
    def n_sequences(self) -> int:
        return 1 if self.history is None else len(self.history.offsets) - 1

    @cached_property
    def readable(self) -> list[IntArray] | None:
        """The runs of newest states behind which a context tree may yet read, as `forget` takes them.

        It is None for other models, or if pasts are not to be merged so.
        """
        tree = self.model.tree_shape() if self.merges else None
        return None if tree is None else readable_tails(tree, self.model.schema.n_states[0])

    def walks(self, cells_each: int = 0) -> Iterator[tuple[IntArray, "Walk"]]:
        """Yield the sequences in chunks of bounded memory, each with its walk.

        `cells_each` is how many numbers the caller will hold for each sequence of a chunk.
        """
        schema, width = self.model.schema, self.model.memory + 1
        window_cells = width * len(schema.series)
        track_cells = (width + self.future.values.shape[1]) * len(schema.covariates)
        size = max(1, _CELLS_PER_CHUNK // (window_cells + track_cells + cells_each))
        for start in range(0, self.n_sequences, size):
            sequences = np.arange(start, min(start + size, self.n_sequences))
            yield sequences, Walk(self, sequences)


def _history_of(origin: Origin, sequences: IntArray, coming: FloatArray) -> Coded:
    """Return neighbouring `sequences` of the history, with a copy of their covariates.

    `coming` is their (sequences, steps, covariates) future. A sequence that has yet to start gets one row as a
    stand-in: a hole, with the covariates of the first coming row.
    """
    schema, history = origin.model.schema, origin.history
    if history is None:
        codes = np.full((len(schema.series), 1), HOLE, dtype=np.int32)
        values = coming[0, :1].T.copy()
        return Coded(
            codes,
            schema.n_states,
            offsets=np.arange(2),
            weights=None,
            values=values,
            codings=schema.covariates,
        )
    offsets = history.offsets[sequences[0] : sequences[-1] + 2]
    rows = slice(offsets[0], offsets[-1])
    clock = None if history.clock is None else history.clock.taken(rows)
    codes, values = np.ascontiguousarray(history.codes[:, rows]), history.values[:, rows].copy()
    offsets = offsets - offsets[0]
    return Coded(
        codes, history.n_states, offsets, weights=None, values=values, codings=history.codings, clock=clock
    )


def _settle_covariates(model: FittedModel, history: Coded, coming: FloatArray) -> None:
    """Blank in place the covariates that the model does not read, so that they keep no pasts apart.

    Each static covariate gets one value per sequence throughout: that in `coming`, or else the history's.
    """
    used = model.covariates_used
    if (
        history.codes == HOLE
    ).all():  # a first state may be yet to come, and its model has covariates of its own
        used = used | model.first_state_covariates
    for index, (coding, past) in enumerate(zip(history.codings, history.values, strict=True)):
        if coding.name not in used:
            past[:], coming[:, :, index] = np.nan, np.nan
        elif coding.role == "static":
            # `fmax` skips NaN, so it finds a sequence's one value wherever that stands.
            given = np.fmax.reduce(coming[:, :, index], axis=1)
            fixed = np.where(np.isnan(given), np.fmax.reduceat(past, history.offsets[:-1]), given)
            past[:], coming[:, :, index] = np.repeat(fixed, np.diff(history.offsets)), fixed[:, None]


def _restore_absorbed(model: FittedModel, windows: CodeArray, history: Coded) -> None:
    """Put the absorbing state at the end of each window whose sequence was absorbed before its last holes."""
    for series, rules in enumerate(model.rules.series):
        holed = np.flatnonzero(windows[:, series, -1] == HOLE)
        last_rows = history.offsets[holed + 1] - 1
        seen = last_seen(history, last_rows, series)  # the latest state before each, or HOLE if there is none
        windows[holed, series, -1] = np.where(rules.is_absorbing[seen], seen, HOLE)


def _final_summaries(model: FittedModel, history: Coded, has_started: bool) -> FloatArray:
    """Return the (sequences, k) running summaries of the whole histories; k is 0 if the model has none."""
    lasts = history.offsets[1:] - 1
    summaries = model.running_summaries(history, lasts)
    if summaries is None:
        return np.empty((len(lasts), 0))
    # A row's summary covers only the rows before it, so the last row's own state is added, unless it is a stand-in.
    return model.update_summaries(history, lasts, summaries) if has_started else summaries


def _final_windows(
    history: Coded, coming: FloatArray, width: int, has_started: bool
) -> tuple[CodeArray, FloatArray]:
    """Return the histories' last rows: (sequences, series, width) states and (sequences, width, covariates) values.

    A step before the start of a sequence has the state OUTSIDE, and the covariates of the first `coming` row.
    """
    rows = history.offsets[1:, None] + np.arange(-width, 0)  # (sequences, width)
    inside = (rows >= history.offsets[:-1, None]) & has_started
    rows = np.maximum(rows, 0)  # any valid row will do where it is not inside
    states = history.codes[:, rows].transpose(1, 0, 2)
    windows = np.where(inside[:, None], states, OUTSIDE).astype(np.int32)
    values = np.where(inside[:, :, None], history.values.T[rows], coming[:, :1])
    return windows, values


class Walk:
    """Some neighbouring sequences of an `Origin`, ready to be continued. Coming steps count from 0."""

    starts: PathPasts  # the distinct pasts in which the sequences end
    start_of: IntArray  # which of them each sequence ends in

    def __init__(self, origin: Origin, sequences: IntArray) -> None:
        self.model = model = origin.model
        self.width = max(model.memory, 1)  # of a window; rules and first states look one step back
        # Series i has the columns of probabilities from edges[i] to edges[i + 1].
        self.edges = offsets_of(list(model.schema.n_states))
        self.has_summaries = model.summary_width is not None
        self.ends, self._readable = origin.ends, origin.readable
        if self.ends is None and model.rules.can_end:  # every series has absorbing states
            self.ends = tuple(one.is_absorbing for one in model.rules.series)

        coming = origin.future.of(sequences)
        history, has_started = _history_of(origin, sequences, coming), origin.history is not None
        _settle_covariates(model, history, coming)
        summaries = _final_summaries(model, history, has_started)
        windows, recent = _final_windows(history, coming, self.width, has_started)
        _restore_absorbed(model, windows, history)
        # The times along the tracks, or None if the model reads none.
        times = PathTimes.of(model, history, self.width, origin.future.times_of(sequences), origin.cadence)
        self.tracks = Tracks(np.concatenate([recent, coming], axis=1), times, self.width)
        pasts = PathPasts(windows, self.tracks.of_sequence.copy(), summaries)
        self.starts, self.start_of = self._simplified(pasts).merged()

    @property
    def is_finite(self) -> bool:
        """Whether the pasts form one finite chain, once the histories' covariates have left the window."""
        # Covariates change no more from the column `settled_from` on, and column `width` is the first coming row.
        return not self.has_summaries and self.tracks.settled_from <= self.width

    @property
    def forgets(self) -> bool:
        """Whether windows are cut down to what a context tree can read."""
        return self._readable is not None

    @property
    def cells(self) -> int:
        """About how many numbers one past and its prediction take."""
        n_series, n_probabilities = len(self.edges) - 1, int(self.edges[-1])
        # Covariates and summaries count double, as they are 64-bit floats and codes take 32 bits.
        per_row = n_series + 2 * self.tracks.n_covariates
        return n_probabilities + (self.width + 1) * per_row + 2 * self.starts.summaries.shape[1]

    def ended(self, pasts: PathPasts) -> BoolArray:
        """Say which pasts have all their series at an end."""
        if self.ends is None:
            return np.zeros(pasts.size, dtype=bool)
        ended = np.ones(pasts.size, dtype=bool)
        for series, is_end in enumerate(self.ends):
            ended &= is_end[np.maximum(pasts.windows[:, series, -1], HOLE)]  # OUTSIDE counts as a hole
        return ended

    def _simplified(self, pasts: PathPasts) -> PathPasts:
        """Erase in place what can no longer matter, so that more pasts are equal. An ended path keeps only its end."""
        if self._readable is not None:  # `forget` overwrites the old states that a context tree cannot reach
            forget(self._readable, n_states=int(self.edges[1]), windows=pasts.windows[:, 0])
        if self.ends is not None and len(ended := np.flatnonzero(self.ended(pasts))):
            pasts.windows[ended] = pasts.windows[ended, :, -1:]
            pasts.tracks[ended], pasts.summaries[ended] = 0, 0
        return pasts

    def coded(self, pasts: PathPasts, step: int, ahead: CodeArray) -> Coded:
        """Return a short sequence per past: its window before `step`, then the (pasts, series, rows) states `ahead`."""
        windows = np.concatenate([pasts.windows, ahead], axis=2)
        columns = step + np.arange(windows.shape[2])
        values = self.tracks.values(pasts.tracks, columns).reshape(pasts.size * len(columns), -1)
        return windows_as_data(self.model.schema, windows, values, self.tracks.clock(pasts.tracks, columns))

    def _unended(self, pasts: PathPasts) -> Iterator[tuple[IntArray, PathPasts]]:
        """Yield the pasts that have not ended, in batches of bounded memory, each with its indices."""
        going, size = np.flatnonzero(~self.ended(pasts)), max(1, _CELLS_PER_CALL // self.cells)
        for start in range(0, len(going), size):
            yield going[start : start + size], pasts.taken(going[start : start + size])

    def probabilities(self, pasts: PathPasts, step: int) -> FloatArray:
        """Return the (pasts, states) probabilities of the row at `step`. A path that has ended stays at its end."""
        probabilities, ended = np.zeros((pasts.size, self.edges[-1])), np.flatnonzero(self.ended(pasts))
        end_columns = self.edges[:-1] + pasts.windows[ended, :, -1]  # (ended pasts, series)
        probabilities[ended[:, None], end_columns] = 1.0
        # Each other past becomes a short sequence that ends in a hole, and the model predicts that last row.
        for indices, part in self._unended(pasts):
            data = self.coded(part, step, np.full((part.size, len(self.edges) - 1, 1), HOLE, dtype=np.int32))
            summaries = part.summaries if self.has_summaries else None
            probabilities[indices] = self.model.path_probabilities(data, data.offsets[1:] - 1, summaries)
        return probabilities

    def n_branches(self, probabilities: FloatArray | BoolArray) -> FloatArray:
        """Return how many different next rows are possible after each past."""
        # Count the possible states of each series, giving (pasts, series). Any combination of them can occur.
        by_series = np.add.reduceat(probabilities > 0, self.edges[:-1], axis=1, dtype=np.float64)
        return by_series.prod(axis=1)

    def branches(
        self,
        probabilities: FloatArray,
        weights: FloatArray,
        generator: np.random.Generator | None = None,
        groups: IntArray | None = None,
    ) -> Branches:
        """Divide the weight of each past among its next rows. The series are independent given the past.

        Without a `generator` it is divided by the `probabilities`. With one, `weights` are counts of paths, and each
        path draws its next row. The draws are independent, unless `groups` of like pasts are given to balance them in.
        """
        # At first each past is one branch with no states. Each series in turn then splits every branch by its own
        # states, and `parts` is the (branches, states) weight that goes each way.
        parents, states = np.arange(len(probabilities)), np.empty((len(probabilities), 0), dtype=np.int32)
        for first, last in zip(self.edges[:-1], self.edges[1:], strict=True):
            own = probabilities[parents, first:last]
            if generator is None:
                parts = weights[:, None] * own
            elif groups is None:
                parts = _independent_draws(weights, own, generator)
            else:
                parts = _balanced_draws(weights, own, groups[parents], generator)
            branch, state = np.nonzero(parts)
            parents, weights = parents[branch], parts[branch, state]
            states = np.column_stack([states[branch], state.astype(np.int32)])
        return Branches(parents, states, weights)

    def following(self, pasts: PathPasts, step: int, parents: IntArray, states: CodeArray) -> PathPasts:
        """Return what each of `parents` becomes once its row of the (parents, series) `states` occurs at `step`."""
        before, states = pasts.taken(parents), states[:, :, None]
        if self.has_summaries:
            for indices, part in self._unended(before):
                data = self.coded(part, step, states[indices])
                before.summaries[indices] = self.model.update_summaries(
                    data, data.offsets[1:] - 1, part.summaries
                )
        # The window slides on by one row. `tracks.after` gives one number to tracks that are equal from now on.
        windows = np.concatenate([before.windows[:, :, 1:], states], axis=2)
        return self._simplified(PathPasts(windows, self.tracks.after(before.tracks, step), before.summaries))


def quantile_states(probabilities: FloatArray, uniforms: FloatArray) -> IntArray:
    """Turn one uniform number per row into a state with that row's `probabilities`, by the inverse distribution."""
    cumulative = probabilities.cumsum(axis=1)
    # The state is the number of cumulative probabilities that the uniform reaches. It is scaled by the row's total,
    # which rounding may leave short of 1.
    return (cumulative[:, :-1] <= uniforms[:, None] * cumulative[:, -1:]).sum(axis=1)


def _independent_draws(
    counts: FloatArray, probabilities: FloatArray, generator: np.random.Generator
) -> FloatArray:
    """Draw (rows, states) multinomial counts. Most rows hold one path, for which a uniform number is far quicker."""
    drawn, single = np.zeros(probabilities.shape), counts == 1
    drawn[single, quantile_states(probabilities[single], generator.random(np.count_nonzero(single)))] = 1
    others = probabilities[~single]
    drawn[~single] = generator.multinomial(
        counts[~single].astype(np.int64), others / others.sum(axis=1)[:, None]
    )
    return drawn


def _balanced_draws(
    counts: FloatArray, probabilities: FloatArray, groups: IntArray, generator: np.random.Generator
) -> FloatArray:
    """Divide each row's count of paths among the states at random, so that each group's totals are as expected.

    Every path goes to a state with its own probability, as in a multinomial draw. But the states are filled in turn,
    each by systematic sampling along the rows, which are sorted by group and shuffled within it. So a group gives a
    state its expected number of paths to within one, given the states before. That removes most of the noise.
    """
    # A fraction below 1 shuffles only within a group.
    order = np.argsort(groups + generator.random(len(counts)))
    possible = np.flatnonzero(probabilities.any(axis=0))
    chances = np.ascontiguousarray(probabilities[order].T[possible])  # (states, rows)
    rest = chances[::-1].cumsum(axis=0)[::-1]  # the probability of this state or a later one
    np.divide(chances, rest, out=chances, where=rest > 0)  # given that no earlier state was drawn
    left, drawn = (
        counts[order],
        np.zeros(probabilities.shape[::-1]),
    )  # `left` counts the paths with no state yet
    for state, chance in zip(possible.tolist(), chances, strict=True):
        # A row takes a path each time that the running total of expected paths, from a random start, passes an integer.
        taken = np.diff(np.floor((left * chance).cumsum() + generator.random()), prepend=0)
        # Rounding must lose no path and add none.
        taken = np.where(chance < 1, np.minimum(taken, left), left)
        drawn[state, order] = taken
        left -= taken
    return drawn.T
