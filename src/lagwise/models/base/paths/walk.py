"""The pasts of many sequences, and one step of any model from them.

A past is all that a model can read: a window of recent states, a track of covariates and times, and what the
model carries. Equal pasts have equal futures, so they are merged and predicted once.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import Cadence
from lagwise.models.base.paths.distinct import distinct_lines
from lagwise.models.base.paths.forgetting import ends_of_paths, forget
from lagwise.models.base.paths.future import Future, code_history, future_of
from lagwise.models.base.paths.times import PathTimes
from lagwise.models.base.protocol import FittedModel
from lagwise.models.base.rules.transitions import last_seen

OUTSIDE = -2
"""In a window, a step before the start of the sequence."""

_CELLS_PER_CHUNK = 1 << 23
_CELLS_PER_CALL = 1 << 21


class Pasts(NamedTuple):
    windows: CodeArray  # (pasts, series, width), oldest first
    tracks: IntArray
    carried: FloatArray  # (pasts, k)

    @property
    def size(self) -> int:
        return len(self.tracks)

    def taken(self, lines: IntArray) -> "Pasts":
        return Pasts._make(array.take(lines, axis=0) for array in self)

    def joined(self, other: "Pasts") -> "Pasts":
        return Pasts._make(np.concatenate([mine, other[field]]) for field, mine in enumerate(self))

    def merged(self) -> tuple["Pasts", IntArray]:
        """The distinct pasts in order of appearance, and which of them each past is."""
        firsts, kinds = distinct_lines(*self)
        return self.taken(firsts), kinds


class Branches(NamedTuple):
    parents: IntArray  # sorted
    states: CodeArray  # (branches, series)
    masses: FloatArray


@dataclass(frozen=True)
class Origin:
    """Histories, and what is known of the rows after them."""

    model: FittedModel
    history: Coded | None  # None for one sequence that has yet to start
    future: Future
    cadence: Cadence | None = None
    ends: tuple[BoolArray, ...] | None = None  # by series and code; a path stops once all its states are ends

    merges: bool = True  # whether to look for pasts that only the model cannot tell apart

    @classmethod
    def of(
        cls, model: FittedModel, history: Contents | None, future: Any, steps: int, keyword: str = "future"
    ) -> "Origin":
        """Code a history and the user's covariates for `steps` coming rows. Errors call those `keyword`."""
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
        """For a tree, the ends of pasts beyond which it may read on."""
        tree = self.model.tree_shape() if self.merges else None
        return None if tree is None else ends_of_paths(tree, self.model.schema.n_states[0])

    def walks(self, cells_each: int = 0) -> Iterator[tuple[IntArray, "Walk"]]:
        """The sequences in chunks, so that memory is bounded however many there are."""
        schema, width = self.model.schema, self.model.memory + 1
        cells = width * len(schema.series) + (width + self.future.values.shape[1]) * len(schema.covariates)
        size = max(1, _CELLS_PER_CHUNK // (cells + cells_each))
        for start in range(0, self.n_sequences, size):
            sequences = np.arange(start, min(start + size, self.n_sequences))
            yield sequences, Walk(self, sequences)


def _part(history: Coded, sequences: IntArray) -> Coded:
    """Consecutive sequences of a history."""
    offsets = history.offsets[sequences[0] : sequences[-1] + 2]
    rows = slice(offsets[0], offsets[-1])
    clock = history.clock and history.clock.taken(rows)
    codes, values = np.ascontiguousarray(history.codes[:, rows]), history.values[:, rows].copy()
    return Coded(codes, history.n_states, offsets - offsets[0], None, values, history.codings, clock=clock)


class Walk:
    """Some sequences of an `Origin`. `starts` are their distinct pasts, and `start_of` that of each."""

    def __init__(self, origin: Origin, sequences: IntArray) -> None:
        self.model, schema = origin.model, origin.model.schema
        self.width = max(self.model.memory, 1)  # rules and starts look one step back
        self.edges = offsets_of(list(schema.n_states))
        rules = self.model.rules
        self.ends = origin.ends or (
            tuple(one.is_absorbing for one in rules.series) if rules.can_end else None
        )
        coming, self._readable = origin.future.of(sequences), origin.readable
        if origin.history is None:  # a hole stands for the first row, and is left out of the window
            codes = np.full((len(schema.series), 1), HOLE, dtype=np.int32)
            history = Coded(
                codes, schema.n_states, np.arange(2), None, coming[0, :1].T.copy(), schema.covariates
            )
        else:
            history = _part(origin.history, sequences)
        self._settle_covariates(history, coming)
        lasts = history.offsets[1:] - 1
        carried = self.model.running_summaries(history, lasts)
        self.carries = carried is not None
        if carried is None:
            carried = np.empty((len(lasts), 0))
        elif origin.history is not None:
            carried = self.model.update_summaries(history, lasts, carried)
        rows = lasts[:, None] + np.arange(1 - self.width, 1)
        inside = (rows >= history.offsets[:-1, None]) & (origin.history is not None)
        rows = np.maximum(rows, 0)
        windows = np.where(inside[:, None], history.codes[:, rows].transpose(1, 0, 2), OUTSIDE).astype(
            np.int32
        )
        self._see_through_holes(windows, history, lasts)
        recent = np.where(inside[:, :, None], history.values.T[rows], coming[:, :1])
        self._times = PathTimes.of(
            self.model, history, self.width, origin.future.times_of(sequences), origin.cadence
        )
        tracks = self._lay_tracks(np.concatenate([recent, coming], axis=1))
        self.starts, self.start_of = self._simplified(Pasts(windows, tracks, carried)).merged()

    def _settle_covariates(self, history: Coded, coming: FloatArray) -> None:
        """Blank those that the model does not read, and give static ones one value: a scenario's, if it has one."""
        used = self.model.covariates_used
        if (history.codes == HOLE).all():  # a first state may be yet to come
            used = used | self.model.first_state_covariates
        for index, (coding, past) in enumerate(zip(history.codings, history.values, strict=True)):
            if coding.name not in used:
                past[:], coming[:, :, index] = np.nan, np.nan
            elif coding.role == "static":
                anew = np.fmax.reduce(coming[:, :, index], axis=1)
                fixed = np.where(np.isnan(anew), np.fmax.reduceat(past, history.offsets[:-1]), anew)
                past[:], coming[:, :, index] = np.repeat(fixed, np.diff(history.offsets)), fixed[:, None]

    def _see_through_holes(self, windows: CodeArray, history: Coded, lasts: IntArray) -> None:
        """A sequence that was absorbed before its last holes is absorbed still."""
        for series, rules in enumerate(self.model.rules.series):
            holed = np.flatnonzero(windows[:, series, -1] == HOLE)
            seen = last_seen(history, lasts[holed], series)
            windows[holed, series, -1] = np.where(rules.is_absorbing[seen], seen, HOLE)

    def _lay_tracks(self, values: FloatArray) -> IntArray:
        """Keep the distinct tracks among (sequences, rows, covariates), and return that of each sequence."""
        times = np.zeros(len(values)) if self._times is None else self._times.keys()
        firsts, tracks = distinct_lines(values, times)
        values, times = values[firsts], times[firsts]
        self._values, self._times = values, None if self._times is None else self._times.taken(firsts)
        steady = (values.view(np.int64) == values[:, -1:].view(np.int64)).all(axis=(0, 2))
        self.settled = int(np.flatnonzero(np.append(True, ~steady))[-1])
        """The step from which the covariates no longer change."""
        # Tracks that differ only in their histories become one as those slide out of the window.
        firsts, kinds = distinct_lines(values[:, self.width :], times)
        self._twins = [firsts[kinds]]
        for step in reversed(range(1, self.width if len(values) > len(firsts) else 1)):
            firsts, kinds = distinct_lines(values[:, step], kinds)
            self._twins.insert(0, firsts[kinds])
        return tracks

    @property
    def is_steady(self) -> bool:
        """Whether the pasts form one finite chain, once the histories' covariates have left the window."""
        return not self.carries and self.settled <= self.width

    @property
    def forgets(self) -> bool:
        return self._readable is not None

    def ended(self, pasts: Pasts) -> BoolArray:
        ended = np.full(pasts.size, self.ends is not None)
        for series, marks in enumerate(self.ends or ()):
            ended &= marks[np.maximum(pasts.windows[:, series, -1], HOLE)]
        return ended

    def _simplified(self, pasts: Pasts) -> Pasts:
        """Forget, in place, what can no longer matter: all but the last states, once a path has ended."""
        if self._readable is not None:
            forget(self._readable, int(self.edges[1]), pasts.windows[:, 0])
        if self.ends is not None and len(over := np.flatnonzero(self.ended(pasts))):
            pasts.windows[over] = pasts.windows[over, :, -1:]
            pasts.tracks[over], pasts.carried[over] = 0, 0
        return pasts

    def coded(self, pasts: Pasts, step: int, ahead: CodeArray) -> Coded:
        """A sequence per past: its window, then the (pasts, series, rows) states `ahead`, from `step` on."""
        block = np.concatenate([pasts.windows, ahead], axis=2).transpose(1, 0, 2)
        length, schema = block.shape[2], self.model.schema
        columns = step + np.arange(length)
        values = self._values[pasts.tracks[:, None], np.minimum(columns, self._values.shape[1] - 1)]
        kept, offsets = slice(None), np.arange(pasts.size + 1) * length
        if (block[0, :, 0] == OUTSIDE).any():
            inside = block[0] != OUTSIDE
            kept, offsets = np.flatnonzero(inside), offsets_of(inside.sum(axis=1))  # type: ignore[assignment]
        clock = None if self._times is None else self._times.clock(pasts.tracks, columns).taken(kept)
        codes = np.ascontiguousarray(block.reshape(len(block), -1)[:, kept])
        values = np.ascontiguousarray(values.reshape(pasts.size * length, -1)[kept].T)
        return Coded(codes, schema.n_states, offsets, None, values, schema.covariates, clock=clock)

    @property
    def cells(self) -> int:
        """The numbers that one past and its prediction take."""
        n_series, n_columns = len(self.edges) - 1, self._values.shape[2]
        return (
            int(self.edges[-1])
            + (self.width + 1) * (n_series + 2 * n_columns)
            + 2 * self.starts.carried.shape[1]
        )

    def _live(self, pasts: Pasts) -> Iterator[tuple[IntArray, Pasts]]:
        live, size = np.flatnonzero(~self.ended(pasts)), max(1, _CELLS_PER_CALL // self.cells)
        for start in range(0, len(live), size):
            yield live[start : start + size], pasts.taken(live[start : start + size])

    def laws(self, pasts: Pasts, step: int) -> FloatArray:
        """(pasts, states of all series): the law of the row `step` rows after the first coming one."""
        laws, over = np.zeros((pasts.size, self.edges[-1])), np.flatnonzero(self.ended(pasts))
        laws[over[:, None], self.edges[:-1] + pasts.windows[over, :, -1]] = 1.0
        for lines, part in self._live(pasts):
            data = self.coded(part, step, np.full((part.size, len(self.edges) - 1, 1), HOLE, dtype=np.int32))
            laws[lines] = self.model.path_probabilities(
                data, data.offsets[1:] - 1, part.carried if self.carries else None
            )
        return laws

    def following(self, pasts: Pasts, step: int, parents: IntArray, states: CodeArray) -> Pasts:
        """What each of `parents` becomes once its line of `states` has occurred at `step`."""
        before, states = pasts.taken(parents), states[:, :, None]
        for lines, part in self._live(before) if self.carries else ():
            data = self.coded(part, step, states[lines])
            before.carried[lines] = self.model.update_summaries(data, data.offsets[1:] - 1, part.carried)
        twins = self._twins[min(step, len(self._twins) - 1)]
        windows = np.concatenate([before.windows[:, :, 1:], states], axis=2)
        return self._simplified(Pasts(windows, twins[before.tracks], before.carried))

    def n_branches(self, laws: FloatArray | BoolArray) -> FloatArray:
        """How many next rows are possible after each past."""
        return np.add.reduceat(laws > 0, self.edges[:-1], axis=1, dtype=np.float64).prod(axis=1)

    def branches(
        self, laws: FloatArray, masses: FloatArray, generator: np.random.Generator | None = None
    ) -> Branches:
        """Divide each mass among the next rows: by their probabilities, or, as counts of paths, at random.

        The series are independent given the past.
        """
        parents, states = np.arange(len(laws)), np.empty((len(laws), 0), dtype=np.int32)
        for first, last in zip(self.edges[:-1], self.edges[1:], strict=True):
            law = laws[parents, first:last]
            parts = masses[:, None] * law if generator is None else _dealt(masses, law, generator)
            line, state = np.nonzero(parts)
            parents, masses = parents[line], parts[line, state]
            states = np.column_stack([states[line], state.astype(np.int32)])
        return Branches(parents, states, masses)


def picked(laws: FloatArray, uniforms: FloatArray) -> IntArray:
    """The state into which each law turns its uniform number."""
    cumulative = laws.cumsum(axis=1)
    return (cumulative[:, :-1] <= uniforms[:, None] * cumulative[:, -1:]).sum(axis=1)


def _dealt(counts: FloatArray, laws: FloatArray, generator: np.random.Generator) -> FloatArray:
    """A multinomial draw per line. Most lines hold one path, for which a uniform number is far quicker."""
    parts, single = np.zeros(laws.shape), counts == 1
    parts[single, picked(laws[single], generator.random(np.count_nonzero(single)))] = 1
    laws = laws[~single]
    parts[~single] = generator.multinomial(counts[~single].astype(np.int64), laws / laws.sum(axis=1)[:, None])
    return parts
