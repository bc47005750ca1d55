"""What a tree with covariates does about missing covariate values while it is chosen.

A row that lacks a covariate is left out. Kept in, it would gain from any past state that hints at the missing
value, and so pay for false splits. But where the gaps follow the state, as a wage is blank while jobless,
that would remove the state itself. Such gaps count as the covariate's mean, unless that would give away the
very state to be predicted. Then they are filled with values drawn from the other rows.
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

_AFFORDABLE_SHARE = 0.2  # of the rows that may be left out, summed over the covariates

# Gaps follow a state if leaving them out would remove most of it, and if that is plainly no accident.
_MOST_ROWS = 0.5
_LEAST_EXCESS = 0.3  # over the share that is missing in the other states
_LEAST_Z = 5.0
_FEWEST_GAPS = 3


def _next_rows(data: Coded, rows: IntArray) -> IntArray:
    """The rows that follow these within their sequences."""
    rows = rows[rows + 1 < data.n_rows] + 1
    return rows[data.steps_before(rows) > 0]


class CovariateGaps(NamedTuple):
    """How the missing values of each covariate fall among the states. The weights add up across partitions."""

    rows: FloatArray  # (states,): the weight of all rows
    # (covariates, 2, states): of those that lack their own value, and that of the row before.
    lacking: FloatArray

    @classmethod
    def of(cls, data: Coded) -> "CovariateGaps":
        def by_state(rows: IntArray) -> FloatArray:
            rows = rows[data.y[rows] != HOLE]
            return np.bincount(data.y[rows], data.weights_of(rows), data.n_states[0]).astype(np.float64)

        lacking = np.zeros((len(data.values), 2, data.n_states[0]))
        for own, values in zip(lacking, data.values, strict=True):
            if len(rows := np.flatnonzero(np.isnan(values))):
                own[:] = by_state(rows), by_state(_next_rows(data, rows))
        return cls(by_state(np.arange(data.n_rows)), lacking)

    def plus(self, other: "CovariateGaps") -> "CovariateGaps":
        return CovariateGaps(self.rows + other.rows, self.lacking + other.lacking)

    def _excess(self) -> FloatArray:
        """(covariates, 2): by how much the share missing in some state clearly exceeds that in the others, or 0."""
        if not self.lacking.any():
            return self.lacking[:, :, 0]
        shares = self.lacking / np.maximum(self.rows, 1e-300)
        elsewhere = self.lacking.sum(axis=2, keepdims=True) - self.lacking
        others = np.minimum(elsewhere / np.maximum(self.rows.sum() - self.rows, 1e-300), 1)
        excess = shares - others
        # The 0.01 keeps z finite where no other row has a gap.
        z = excess * np.sqrt(self.rows / (others * (1 - others) + 0.01))
        clear = (
            (shares > _MOST_ROWS) & (excess > _LEAST_EXCESS) & (z > _LEAST_Z) & (self.lacking >= _FEWEST_GAPS)
        )
        return np.where(clear, excess, 0.0).max(axis=2)

    def follow_the_state(self) -> BoolArray:
        """Mark the covariates that are missing in most rows of some state, and far less in the others."""
        return self._excess().max(axis=1) > 0

    def reveal_the_state(self, codings: Sequence[CovariateCoding]) -> BoolArray:
        """Mark those of them whose gaps follow the state of the very row that reads them."""
        if not self.lacking.any():
            return np.zeros(len(codings), dtype=bool)
        (same, later), roles = self._excess().T, np.array([coding.role for coding in codings], dtype=str)
        return ((roles == "known") & (same > later)) | ((roles == "lagged") & (later > same))

    def too_costly(self) -> BoolArray:
        """Mark the covariates whose gaps must leave no row out of a fit in blocks, which needs every covariate.

        They are those that follow the state, and those with the most gaps, until the rest are affordable.
        """
        costly = self.follow_the_state()
        shares = np.where(costly, 0.0, self.lacking[:, 0].sum(axis=1) / (self.rows.sum() or 1.0))
        order = np.argsort(shares, kind="stable")
        costly[order] |= shares[order].cumsum() > _AFFORDABLE_SHARE
        return costly


def with_drawn_values(revealing: BoolArray, data: Coded) -> Coded:
    """Fill the gaps of the `revealing` covariates with their other values, drawn with a fixed seed."""
    if not revealing.any():
        return data
    values, generator = data.values.copy(), np.random.default_rng(0)
    for index in np.flatnonzero(revealing):
        if not (gaps := np.isnan(values[index])).all():
            values[index, gaps] = generator.choice(values[index, ~gaps], np.count_nonzero(gaps))
    return replace(data, values=values)


def without_incomplete_rows(optional: BoolArray, revealing: BoolArray, data: Coded) -> Coded:
    """Apply `with_drawn_values`, and give no weight to rows that lack the newest value of a needed covariate."""
    data, lacking = with_drawn_values(revealing, data), []
    for values, coding in compress(zip(data.values, data.codings, strict=True), ~optional):
        rows = np.flatnonzero(np.isnan(values))
        lacking.append(_next_rows(data, rows) if coding.role == "lagged" else rows)
    if not any(map(len, lacking)):
        return data
    repeats = np.ones(data.n_rows) if data.repeats is None else data.repeats.copy()
    repeats[np.concatenate(lacking)] = 0
    return replace(data, repeats=repeats)


def gap_notes(
    codings: Sequence[CovariateCoding], gaps: CovariateGaps, filled: BoolArray, left_out: float
) -> list[str]:
    """Say what was done. The gaps of the `filled` covariates left no row out, and the others the weight `left_out`."""
    notes, by_state, revealing = [], gaps.follow_the_state(), gaps.reveal_the_state(codings)
    if round(left_out, 3) > 0:
        notes.append(f"Left out for a missing covariate value: {counted(round(left_out, 3), 'row')}.")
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
            gaps.too_costly() & ~filled,
            "Many values of {} are missing. They count as the mean, or their rows are left out in a context "
            "that needs them.",
        ),
    ):
        if chosen.any():
            notes.append(sentence.format(listing(one.name for one in compress(codings, chosen))))
    return notes
