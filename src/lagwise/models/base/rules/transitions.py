"""Absorbing states and forbidden transitions, laid over the predictions of any family.

A family knows nothing of the rules. `protocol.FittedModel` conditions its probabilities on obeying them, and the
fit gives no weight to the rows after a sequence has ended. `learning` decides what the rules are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields

LEAK = 1e-12
"""The probability of leaving a state that was only detected to be absorbing, so that no loss is infinite."""

RARE_LEAK = 0.01
"""The same for a state that so few sequences of a large panel reached that an exit could well have been missed."""


def last_seen(data: Coded, rows: IntArray, series: int = 0) -> CodeArray:
    """Return the latest state before each row in its sequence, across any holes, or HOLE if there is none."""
    codes, before = data.codes[series], data.steps_before(rows)
    states = np.where(before > 0, codes[rows - 1], HOLE).astype(np.int32)
    holed = np.flatnonzero((states == HOLE) & (before > 1))
    if len(holed):  # for these, search the observed rows for the latest; -1 stands for none
        rows, starts = rows[holed], rows[holed] - before[holed]
        seen = np.append(-1, starts.min() + np.flatnonzero(codes[starts.min() : rows.max()] != HOLE))
        latest = seen[np.searchsorted(seen, rows) - 1]
        states[holed] = np.where(latest >= starts, codes[latest], HOLE)
    return states


@dataclass(frozen=True)
class SeriesRules:
    """The rules of one series, in its codes."""

    n_states: int
    absorbing: tuple[int, ...] = ()
    forbidden: tuple[tuple[int, int], ...] = ()  # (from, to)
    detected: tuple[int, ...] = ()  # those of `absorbing` that the user did not declare
    rare: tuple[int, ...] = ()  # those of `detected` that rest on few sequences

    def __bool__(self) -> bool:
        return bool(self.absorbing or self.forbidden)

    def _marks(self, states: Any) -> BoolArray:
        """Return a flag for each code, true at `states`, and one more that is false."""
        marks = np.zeros(self.n_states + 1, dtype=bool)
        marks[list(states)] = True
        return marks

    @cached_property
    def is_absorbing(self) -> BoolArray:
        """A flag for each code, followed by False, so that indexing it with HOLE (-1) is safe."""
        return self._marks(self.absorbing)

    @cached_property
    def is_restricted(self) -> BoolArray:
        """Whether some state cannot follow each code, laid out as `is_absorbing` is."""
        return self._marks([*self.absorbing, *(source for source, _ in self.forbidden)])

    @cached_property
    def _keys(self) -> IntArray:
        """Each forbidden transition as one number: from * states + to."""
        return np.array([source * self.n_states + target for source, target in self.forbidden], np.int64)

    def is_forbidden(self, sources: Any, targets: Any) -> BoolArray:
        """Say whether each transition was declared impossible. The arrays broadcast."""
        return (targets != HOLE) & np.isin(
            np.asarray(sources, np.int64) * self.n_states + targets, self._keys
        )

    def allowed(self, last: Any) -> BoolArray:
        """Return (len(last), states): which states may follow each last state. Any may follow HOLE."""
        distinct, index = np.unique(last, return_inverse=True)
        sources, targets = distinct[:, None], np.arange(self.n_states)
        free = ~self.is_forbidden(sources, targets)
        return np.where(self.is_absorbing[sources], sources == targets, free)[index]

    def n_allowed(self) -> IntArray:
        """Return how many states may follow each state."""
        lost = np.bincount(self._keys // self.n_states, minlength=self.n_states)
        return np.where(self.is_absorbing[:-1], 1, self.n_states - lost)

    def restrict(self, probabilities: FloatArray, last: Any, leak: float = 0.0) -> None:
        """Condition each row of `probabilities`, in place, on obeying the rules after its `last` state.

        A row that gives nothing to any allowed state becomes uniform over them. With `leak`, a detected absorbing
        state is left with that probability, or with `RARE_LEAK` if it is rare.
        """
        bound = np.flatnonzero(self.is_restricted[last])
        if not len(bound):
            return
        allowed = self.allowed(last[bound])
        kept = probabilities[bound] * allowed
        kept = np.where(kept.any(axis=1, keepdims=True), kept, allowed)
        kept /= kept.sum(axis=1, keepdims=True)
        if leak and self.detected:
            # Each other state that is not forbidden gets leak / states, and the absorbing state keeps the rest.
            doubted = np.isin(last[bound], self.detected)
            exits = ~self.is_forbidden(last[bound][doubted, None], np.arange(self.n_states))
            leaks = np.where(np.isin(last[bound][doubted], self.rare), RARE_LEAK, leak)[:, None]
            leaking = (leaks / self.n_states) * (exits & ~allowed[doubted])
            kept[doubted] = kept[doubted] * (1 - leaking.sum(axis=1, keepdims=True)) + leaking
        probabilities[bound] = kept

    def binding_states(self, data: Coded, rows: IntArray, series: int) -> CodeArray:
        """Return the state whose rules bind each row: the one just before it, or an absorbing one before a hole."""
        previous = data.pasts(rows, [1], series)[:, 0]
        if self.absorbing and len(holed := np.flatnonzero(previous == HOLE)):
            seen = last_seen(data, rows[holed], series)
            previous[holed] = np.where(self.is_absorbing[seen], seen, HOLE)
        return previous


@dataclass(frozen=True)
class Rules:
    """The rules of every series of a model. It is false where there are none."""

    series: tuple[SeriesRules, ...] = ()  # one per series, or none at all

    def __bool__(self) -> bool:
        return any(self.series)

    def of(self, series: int, n_states: int) -> SeriesRules:
        """Return the rules of one series, which may be empty."""
        return self.series[series] if self.series else SeriesRules(n_states)

    @property
    def absorbing(self) -> tuple[int, ...]:
        """The absorbing codes of the first, and usually only, series."""
        return self.series[0].absorbing if self.series else ()

    @property
    def forbidden(self) -> tuple[tuple[int, int], ...]:
        """The forbidden (from, to) codes of the first series."""
        return self.series[0].forbidden if self.series else ()

    @property
    def can_end(self) -> bool:
        """Whether a sequence can reach a row after which every series is fixed."""
        return bool(self.series) and all(one.absorbing for one in self.series)

    def ended(self, data: Coded, rows: IntArray) -> BoolArray:
        """Say whether every series was absorbed before each row."""
        if not self.can_end:
            return np.zeros(len(rows), dtype=bool)
        ended = np.ones(len(rows), dtype=bool)
        for series, one in enumerate(self.series):
            ended &= one.is_absorbing[last_seen(data, rows, series)]
        return ended

    def binds(self, data: Coded, rows: IntArray) -> BoolArray:
        """Say whether a rule changes the prediction of each row."""
        bound = np.zeros(len(rows), dtype=bool)
        for series, one in enumerate(self.series):
            if one:
                bound |= one.is_restricted[one.binding_states(data, rows, series)]
        return bound

    def restrict(self, probabilities: FloatArray, data: Coded, rows: IntArray, leak: float) -> None:
        """Make the probabilities of `rows`, with the series side by side, obey the rules in place."""
        edges = offsets_of(list(data.n_states))
        for series, one in enumerate(self.series):
            if one:
                last = one.binding_states(data, rows, series)
                one.restrict(probabilities[:, edges[series] : edges[series + 1]], last, leak)

    def masked(self, data: Coded) -> Coded:
        """Return the data with no weight on the rows after the end, which are certain and teach nothing."""
        if not self.can_end or not (ended := self.ended(data, np.arange(data.n_rows))).any():
            return data
        return replace(data, repeats=np.where(ended, 0.0, 1.0 if data.repeats is None else data.repeats))

    def record(self) -> list[dict[str, Any]] | None:
        """Return the fields that are saved, or None if there are no rules."""
        if not self.series:
            return None
        return [
            {
                "absorbing": np.array(one.absorbing, dtype=np.int64),
                "forbidden": np.array(one.forbidden, dtype=np.int64).reshape(-1, 2),
                "detected": np.array(one.detected, dtype=np.int64),
                "rare": np.array(one.rare, dtype=np.int64),
            }
            for one in self.series
        ]

    @classmethod
    def read(cls, fields: Fields, n_states: tuple[int, ...]) -> "Rules":
        """Read and check the saved rules."""
        if not fields.has("rules"):
            return NO_RULES
        saved = fields.children("rules")
        fields.require(len(saved) == len(n_states), "needs one set of rules per series")
        return cls(tuple(map(_read_series, saved, n_states)))


def _read_series(fields: Fields, n_states: int) -> SeriesRules:
    """Read and check the saved rules of one series."""
    absorbing, detected, rare = (
        tuple(fields.array(name, np.int64, (None,), low=0, high=n_states - 1).tolist())
        for name in ("absorbing", "detected", "rare")
    )
    forbidden = fields.array("forbidden", np.int64, (None, 2), low=0, high=n_states - 1)
    pairs = tuple(map(tuple, forbidden.tolist()))
    fields.require(len(set(pairs)) == len(pairs) and len(set(absorbing)) == len(absorbing), "repeats a rule")
    fields.require(set(detected) <= set(absorbing), "has a detected state that is not absorbing")
    rules = SeriesRules(n_states, absorbing, pairs, detected, rare)
    fields.require(rules.n_allowed().all(), "has a state that nothing may follow")
    return rules


NO_RULES = Rules()
