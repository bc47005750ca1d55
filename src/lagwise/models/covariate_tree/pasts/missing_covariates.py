"""What a tree with covariates does about missing covariate values while it is chosen.

A row that lacks a covariate is left out. Kept in, it would gain from any past state that hints at the missing
value, and so pay for false splits. But where the gaps follow the state, as a wage is blank while jobless,
that would remove the state itself. Such gaps count as the covariate's mean, unless that would give away the
very state to be predicted.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.display.words import counted
from lagwise.errors import listing

_AFFORDABLE_SHARE = 0.2  # of the rows, summed over covariates


class Gaps(NamedTuple):
    """Weights by state: of all rows, and of those that lack each covariate's value of that row or the last."""

    rows: FloatArray
    lacking: FloatArray  # (covariates, 2, states)

    @classmethod
    def of(cls, data: Coded) -> "Gaps":
        def by_state(rows: IntArray) -> FloatArray:
            rows = rows[data.y[rows] != HOLE]
            return np.bincount(data.y[rows], data.weights_of(rows), data.n_states[0]).astype(np.float64)

        lacking = np.zeros((len(data.values), 2, data.n_states[0]))
        for own, values in zip(lacking, data.values, strict=True):
            if len(rows := np.flatnonzero(np.isnan(values))):
                own[:] = by_state(rows), by_state(_next_rows(data, rows))
        return cls(by_state(np.arange(data.n_rows)), lacking)

    def plus(self, other: "Gaps") -> "Gaps":
        return Gaps(self.rows + other.rows, self.lacking + other.lacking)

    def _ties(self) -> FloatArray:
        """(covariates, 2): by how much the share missing in some state clearly exceeds that in the others."""
        if not self.lacking.any():
            return self.lacking[:, :, 0]
        shares = self.lacking / np.maximum(self.rows, 1e-300)
        elsewhere = self.lacking.sum(axis=2, keepdims=True) - self.lacking
        others = np.minimum(elsewhere / np.maximum(self.rows.sum() - self.rows, 1e-300), 1)
        z = (shares - others) * np.sqrt(self.rows / (others * (1 - others) + 0.01))
        clear = (shares > 0.5) & (shares - others > 0.3) & (z > 5) & (self.lacking >= 3)
        return ((shares - others) * clear).max(axis=2)

    def follow_the_state(self) -> BoolArray:
        """The covariates that are missing in most rows of some state, and far less in the others."""
        return self._ties().max(axis=1) > 0

    def reveal_the_state(self, codings: Sequence[CovariateCoding]) -> BoolArray:
        """Those of them whose gaps follow the state of the row that reads them."""
        if not self.lacking.any():
            return np.zeros(len(codings), dtype=bool)
        (same, later), roles = self._ties().T, np.array([coding.role for coding in codings], dtype=str)
        return ((roles == "known") & (same > later)) | ((roles == "lagged") & (later > same))

    def patchy(self) -> BoolArray:
        """Those, and the covariates with the most gaps, so that the gaps of the others are affordable.

        A block of covariates needs every one of them, whether or not it matters.
        """
        patchy = self.follow_the_state()
        shares = self.lacking[:, 0].sum(axis=1) / (self.rows.sum() or 1.0) * ~patchy
        order = np.argsort(shares, kind="stable")
        patchy[order] |= shares[order].cumsum() > _AFFORDABLE_SHARE
        return patchy


def _next_rows(data: Coded, rows: IntArray) -> IntArray:
    rows = rows[rows + 1 < data.n_rows] + 1
    return rows[data.steps_before(rows) > 0]


def with_drawn_values(revealing: BoolArray, data: Coded) -> Coded:
    """Fill the gaps of the `revealing` covariates with their other values, drawn with a fixed seed."""
    if not revealing.any():
        return data
    values, generator = data.values.copy(), np.random.default_rng(0)
    for index in np.flatnonzero(revealing):
        if not (gaps := np.isnan(values[index])).all():
            values[index, gaps] = generator.choice(values[index, ~gaps], np.count_nonzero(gaps))
    return replace(data, values=values)


def without_incomplete_rows(patchy: BoolArray, revealing: BoolArray, data: Coded) -> Coded:
    """Give no weight to rows that lack the newest value of a covariate that is not patchy."""
    data, lacking = with_drawn_values(revealing, data), []
    for values, coding, skipped in zip(data.values, data.codings, patchy, strict=True):
        rows = np.flatnonzero(np.isnan(values) & ~skipped)
        lacking.append(_next_rows(data, rows) if coding.role == "lagged" else rows)
    if not any(map(len, lacking)):
        return data
    repeats = np.ones(data.n_rows) if data.repeats is None else data.repeats.copy()
    repeats[np.concatenate(lacking)] = 0
    return replace(data, repeats=repeats)


def gap_notes(codings: Sequence[CovariateCoding], gaps: Gaps, filled: BoolArray, lacking: float) -> list[str]:
    """`filled` are the covariates whose gaps left no row out, and `lacking` the weight that the others did."""
    notes, by_state, revealing = [], gaps.follow_the_state(), gaps.reveal_the_state(codings)
    if round(lacking, 3) > 0:
        notes.append(f"Left out for a missing covariate value: {counted(round(lacking, 3), 'row')}.")
    kept = "{} is missing mostly in some states, so those rows are kept. "
    for chosen, sentence in (
        (filled & by_state & ~revealing, kept + "Its missing values count as the mean."),
        (
            filled & revealing,
            kept + "The fit draws values for them from the other rows, so as to reveal no state.",
        ),
        (
            filled & ~by_state,
            "Too many values of {} are missing to leave those rows out. They count as the mean.",
        ),
        (
            gaps.patchy() & ~filled,
            "Many values of {} are missing. They count as the mean, or their rows are left out in a context "
            "that needs them.",
        ),
    ):
        if chosen.any():
            notes.append(sentence.format(listing(one.name for one in compress(codings, chosen))))
    return notes
