"""The terms that a regression may use: a covariate at some lag, as a line, a level or part of a curve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray, thinned
from lagwise.data.coding.coded import Coded, CovariateCoding, shift_of
from lagwise.data.limits import check_memory
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.terms import Terms

INTERCEPT, LINE, LEVEL, SQUARE, BEND, CLIPPED = range(6)

_KNOTS = np.arange(1, 8) / 8  # the quantiles at which a curve may bend
_ROWS_FOR_A_CURVE = 100
_HEAVY_TAILS = 0.8  # deviations from the median that hold nine values in ten; 1.64 for a normal
_MOST_SAMPLED = 20_000
_LEVEL_SCALE = 0.5  # the deviation of an even 0/1 covariate, so that both get the same prior

Line = tuple[int, int, int, float, float, float]


def _shape(kind: int, knot: float, values: FloatArray) -> FloatArray:
    if kind == LEVEL:
        return np.where(np.isnan(values), np.nan, values == knot)
    if kind == SQUARE:  # flat beyond the fitted range, where a square would explode
        return np.minimum(np.abs(values), knot) ** 2
    return np.abs(values - knot) if kind == BEND else values


def _curves(values: FloatArray) -> list[tuple[int, float, float, float]]:
    """The kind, knot, centre and scale of each curved term of one standardised covariate."""
    sample = np.sort(thinned(values, _MOST_SAMPLED))
    sample = sample[~np.isnan(sample)]
    if len(sample) < _ROWS_FOR_A_CURVE or not ((sample > sample[0]) & (sample < sample[-1])).any():
        return []
    quantiles = sample[(_KNOTS * len(sample)).astype(np.int64)].tolist()
    knots = sorted({knot for knot in quantiles if sample[0] < knot < sample[-1]})
    shapes = [(SQUARE, float(np.fmax.reduce(np.abs(values)))), *((BEND, knot) for knot in knots)]
    lines = np.array([_shape(kind, knot, sample) for kind, knot in shapes])
    means = lines.sum(axis=1) / len(sample)
    lines -= means[:, None]
    deviations = np.sqrt(np.einsum("kr,kr->k", lines, lines) / len(sample))
    curves = [(*one, mean, deviation) for one, mean, deviation in zip(shapes, means, deviations, strict=True)]
    median = sample[len(sample) // 2]
    reach = np.sort(np.abs(sample - median))[int(0.9 * len(sample))]
    if 1e-9 < reach < _HEAVY_TAILS:  # a few extreme values would flatten any line
        curves.append((CLIPPED, reach, median, np.clip(sample - median, -reach, reach).std()))
    return [one for one in curves if one[3] > 1e-11]


@dataclass(frozen=True, eq=False)
class Columns:
    """Column 0 is the intercept. Each other is (shape of the standardised covariate - center) / scale."""

    covariate: IntArray
    shift: IntArray  # how many rows back it is read
    kind: IntArray
    knot: FloatArray  # the level, the place of the bend, or how far the square or the clipped line reaches
    center: FloatArray
    scale: FloatArray

    @classmethod
    def _of(cls, lines: list[Line]) -> "Columns":
        table = np.array([(0, 0, INTERCEPT, 0, 0, 1), *lines], dtype=np.float64).T.copy()
        covariate, shift, kind = table[:3].astype(np.int64)
        return cls(covariate, shift, kind, table[3], table[4], table[5])

    @classmethod
    def of_blocks(cls, terms: Terms) -> "Columns":
        features = [terms.features[index] for index in terms.feature]
        return cls._of(
            [
                (one.covariate, shift, LINE, 0, 0, 1)
                if one.level is None
                else (one.covariate, shift, LEVEL, one.level, one.center, 1)
                for one, shift in zip(features, terms.shift.tolist(), strict=True)
            ]
        )

    @classmethod
    def candidates(cls, data: Coded, depth: int, wanted: BoolArray) -> "Columns":
        """Every term of the `wanted` covariates, up to `depth` rows back. Only the newest value may curve."""
        lines: list[Line] = []
        for index in np.flatnonzero(wanted).tolist():
            coding = data.codings[index]
            shifts = sorted({shift_of(coding.role, lag) for lag in range(1, max(depth, 1) + 1)})
            shifts = [shift for shift in shifts if shift <= depth]
            if coding.levels is None:
                lines += [(index, shift, LINE, 0, 0, 1) for shift in shifts]
                lines += [(index, shift, *one) for shift in shifts[:1] for one in _curves(data.values[index])]
            else:  # of two levels, either says it all
                levels = list(enumerate(coding.shares))[len(coding.shares) == 2 :]
                lines += [(index, shift, LEVEL, *level, _LEVEL_SCALE) for level in levels for shift in shifts]
        return cls._of(lines)

    def __len__(self) -> int:
        return len(self.kind)

    def lags(self, codings: Sequence[CovariateCoding]) -> IntArray:
        """Of each column: 1 for the newest value that a row may use, and 0 for the intercept."""
        unlagged = np.array([coding.role != "lagged" for coding in codings] or [False])
        return (self.shift + unlagged[self.covariate]) * (self.kind != INTERCEPT)

    def at(self, column: int, values: FloatArray) -> FloatArray:
        """One column at standardised values of its covariate."""
        kind, knot = self.kind.item(column), self.knot.item(column)
        center, scale = self.center.item(column), self.scale.item(column)
        if kind == CLIPPED:
            return np.clip(values - center, -knot, knot) / scale
        shape = _shape(kind, knot, values)
        return shape if center == 0 and scale == 1 else (shape - center) / scale

    def matrix(self, data: Coded, rows: IntArray, chosen: IntArray | None = None) -> FloatArray:
        """(columns, rows), or only the `chosen` columns. A missing value counts as the column's mean."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        check_memory(
            8.0 * len(chosen) * len(rows), "The design matrix", "Lower max_depth, or use fewer covariates."
        )
        matrix, before = np.empty((len(chosen), len(rows))), data.steps_before(rows)
        source, values, gaps = (-1, -1), matrix[:0, 0], rows
        sources = zip(self.covariate[chosen].tolist(), self.shift[chosen].tolist(), strict=True)
        for (covariate, shift), place, column in sorted(
            zip(sources, range(len(chosen)), chosen.tolist(), strict=True)
        ):
            if not column:
                matrix[place] = 1.0
                continue
            if source != (covariate, shift):
                source, values = (covariate, shift), data.values[covariate].take(rows - shift, mode="clip")
                gaps = (np.isnan(values) | (before < shift)).nonzero()[0]
            matrix[place] = self.at(column, values)
            if len(gaps):
                matrix[place, gaps] = 0.0
        return matrix

    def lacking(self, data: Coded, rows: IntArray, chosen: IntArray) -> BoolArray:
        """Whether each row lacks a value that one of the `chosen` columns reads."""
        lacks, before = np.zeros(len(rows), dtype=bool), data.steps_before(rows)
        for covariate, shift in {(self.covariate[one], self.shift[one]) for one in chosen.tolist() if one}:
            lacks |= np.isnan(data.values[covariate].take(rows - shift, mode="clip")) | (before < shift)
        return lacks

    def name(self, column: int, codings: Sequence[CovariateCoding]) -> str:
        if not column:
            return "(intercept)"
        coding, kind, knot = codings[self.covariate[column]], self.kind[column], self.knot[column]
        if coding.levels is not None:
            return f"{coding.name}={coding.levels[int(knot)]}"
        if kind == CLIPPED:
            low, high = coding.center + coding.scale * (self.center[column] + np.array([-knot, knot]))
            return f"clip({coding.name}, {low:.6g}, {high:.6g})"
        place = coding.center + coding.scale * knot * (kind == BEND)
        digits = 5 + int(np.log10(1 + abs(place) / coding.scale))
        difference = f"{coding.name} {'+' if place < 0 else '-'} {abs(place):.{digits}g}"
        return {LINE: coding.name, SQUARE: f"({difference})^2", BEND: f"|{difference}|"}[kind]

    def to_user_units(
        self, chosen: IntArray, codings: Sequence[CovariateCoding]
    ) -> tuple[FloatArray, FloatArray]:
        """For each `chosen` column: what its coefficient adds to the intercept once the centring is undone,
        and what divides that coefficient.
        """
        offsets, units = np.zeros(len(chosen)), np.ones(len(chosen))
        for place, column in enumerate(chosen.tolist()):
            if column:
                coding, kind = codings[self.covariate[column]], self.kind[column]
                center = self.center[column] + (
                    coding.center / coding.scale if kind in (LINE, CLIPPED) else 0.0
                )
                offsets[place] = -center / self.scale[column]
                units[place] = self.scale[column] * coding.scale * (coding.scale if kind == SQUARE else 1.0)
        return offsets, units

    def record(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def read(cls, fields: Fields, codings: Sequence[CovariateCoding], depth: int) -> "Columns":
        kind = fields.array("kind", np.int64, (None,), INTERCEPT, CLIPPED)
        shape = kind.shape
        fields.require(np.flatnonzero(kind == INTERCEPT).tolist() == [0], "should start with the intercept")
        fields.require(len(codings) or len(kind) == 1, "has terms without covariates")
        covariate = fields.array("covariate", np.int64, shape, 0, max(len(codings) - 1, 0))
        knot = fields.array("knot", np.float64, shape)
        for index, own, place in zip(covariate[1:], kind[1:], knot[1:], strict=True):
            levels = codings[index].levels
            fits = own != LEVEL if levels is None else own == LEVEL and 0 <= place < len(levels)
            fields.require(fits, "has a term that does not suit its covariate")
        shift, center = (
            fields.array("shift", np.int64, shape, 0, depth),
            fields.array("center", np.float64, shape),
        )
        return cls(covariate, shift, kind, knot, center, fields.array("scale", np.float64, shape, 1e-12))
