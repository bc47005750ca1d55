"""The terms that a context's regression may use: a covariate at some lag, as a line, a level or part of a curve.

`CovariateColumns` lists them, builds their design matrix, names them, and turns their coefficients into the user's
units. Covariates arrive standardised, or as the codes of their levels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray, thinned
from lagwise.data.coding.coded import Coded, CovariateCoding, shift_of
from lagwise.data.limits import check_memory
from lagwise.models.covariate_tree.blocks.terms import LagBlocks
from lagwise.saved import Array

INTERCEPT, LINEAR, LEVEL, SQUARE, BEND, CLIPPED = range(6)
"""The kinds of term. Of a covariate x: 1, x, [x = knot], min(|x|, knot)^2, |x - knot|, and x clipped to within
`knot` of its median."""

SAMPLED_VALUES = 20_000  # enough to place a covariate's quantiles
_KNOTS = np.arange(1, 8) / 8  # the quantiles at which a curve may bend
_ROWS_FOR_A_CURVE = 100  # so that about a dozen lie beyond the outer knots
_HEAVY_TAILS = 0.8  # deviations from the median that hold nine values in ten: half of a normal's 1.64
_LEVEL_SCALE = 0.5  # the deviation of an even 0/1 covariate, so that both get the same prior


class _Column(NamedTuple):
    """One row of `CovariateColumns`."""

    covariate: int
    shift: int
    kind: int
    knot: float = 0.0
    center: float = 0.0
    scale: float = 1.0


def _shape(kind: int, knot: float, values: FloatArray) -> FloatArray:
    """A term of any kind but CLIPPED, before it is centred and scaled."""
    if kind == LEVEL:
        return np.where(np.isnan(values), np.nan, values == knot)
    if kind == SQUARE:  # flat beyond the fitted range, where a square would explode
        return np.minimum(np.abs(values), knot) ** 2
    return np.abs(values - knot) if kind == BEND else values


def _curved_terms(covariate: int, shift: int, values: FloatArray) -> list[_Column]:
    """The curved terms of one covariate. It has none if it has few rows, or only two distinct values."""
    sample = np.sort(thinned(values, SAMPLED_VALUES))
    sample = sample[~np.isnan(sample)]
    if len(sample) < _ROWS_FOR_A_CURVE or not ((sample > sample[0]) & (sample < sample[-1])).any():
        return []
    quantiles = sample[(_KNOTS * len(sample)).astype(np.int64)].tolist()
    knots = sorted({knot for knot in quantiles if sample[0] < knot < sample[-1]})
    shapes = [(SQUARE, float(np.fmax.reduce(np.abs(values)))), *((BEND, knot) for knot in knots)]
    table = np.array([_shape(kind, knot, sample) for kind, knot in shapes])
    means = table.sum(axis=1) / len(sample)
    table -= means[:, None]
    deviations = np.sqrt(np.einsum("kr,kr->k", table, table) / len(sample))
    terms = [
        _Column(covariate, shift, kind, knot, mean, deviation)
        for (kind, knot), mean, deviation in zip(shapes, means, deviations, strict=True)
    ]
    median = sample[len(sample) // 2]
    reach = np.sort(np.abs(sample - median))[int(0.9 * len(sample))]
    if 1e-9 < reach < _HEAVY_TAILS:  # a few extreme values would flatten any line
        terms.append(
            _Column(covariate, shift, CLIPPED, reach, median, np.clip(sample - median, -reach, reach).std())
        )
    return [term for term in terms if term.scale > 1e-11]


@dataclass(frozen=True, eq=False)
class CovariateColumns:
    """Column 0 is the intercept. Each other is (a shape of a covariate, `shift` rows back - center) / scale."""

    covariate: Annotated[IntArray, Array(np.int64, "n_columns", low=0)]
    shift: Annotated[IntArray, Array(np.int64, "n_columns", below="n_shifts")]
    kind: Annotated[IntArray, Array(np.int64, "n_columns", low=INTERCEPT, high=CLIPPED)]
    knot: Annotated[FloatArray, Array(np.float64, "n_columns")]
    center: Annotated[FloatArray, Array(np.float64, "n_columns")]
    scale: Annotated[FloatArray, Array(np.float64, "n_columns", low=1e-12)]

    @classmethod
    def _of(cls, terms: list[_Column]) -> "CovariateColumns":
        table = np.array([_Column(0, 0, INTERCEPT), *terms], dtype=np.float64).T.copy()
        covariate, shift, kind = table[:3].astype(np.int64)
        return cls(covariate, shift, kind, table[3], table[4], table[5])

    @classmethod
    def of_blocks(cls, blocks: LagBlocks) -> "CovariateColumns":
        """The columns of the paper's model, in their order."""
        terms = []
        for index, shift in zip(blocks.feature.tolist(), blocks.shift.tolist(), strict=True):
            feature = blocks.features[index]
            if feature.level is None:
                terms.append(_Column(feature.covariate, shift, LINEAR))
            else:
                terms.append(_Column(feature.covariate, shift, LEVEL, feature.level, feature.center))
        return cls._of(terms)

    @classmethod
    def candidates(cls, data: Coded, depth: int, wanted: BoolArray) -> "CovariateColumns":
        """Every term of the `wanted` covariates, up to `depth` rows back. Only the newest value may curve.

        A covariate's terms are consecutive, and within them each lag comes just after the next newer one.
        """
        terms: list[_Column] = []
        for index in np.flatnonzero(wanted).tolist():
            coding = data.codings[index]
            shifts = sorted({shift_of(coding.role, lag) for lag in range(1, max(depth, 1) + 1)})
            shifts = [shift for shift in shifts if shift <= depth]
            if not shifts:
                continue
            if coding.levels is None:
                terms += [_Column(index, shift, LINEAR) for shift in shifts]
                terms += _curved_terms(index, shifts[0], data.values[index])
            else:
                levels = list(enumerate(coding.shares))
                if len(levels) == 2:  # either says it all
                    levels = levels[1:]
                for level, share in levels:
                    terms += [_Column(index, shift, LEVEL, level, share, _LEVEL_SCALE) for shift in shifts]
        return cls._of(terms)

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def is_straight(self) -> BoolArray:
        """Marks the linear terms and the levels."""
        return (self.kind == LINEAR) | (self.kind == LEVEL)

    def lags(self, codings: Sequence[CovariateCoding]) -> IntArray:
        """Return each column's lag: 1 for the newest value that a row may use, and 0 for the intercept."""
        lags = np.zeros(len(self), dtype=np.int64)
        newest_shift = np.array([shift_of(coding.role, 1) for coding in codings], dtype=np.int64)
        lags[1:] = self.shift[1:] - newest_shift[self.covariate[1:]] + 1
        return lags

    def at(self, column: int, values: FloatArray) -> FloatArray:
        """Return one column at these coded values of its covariate."""
        kind, knot = self.kind.item(column), self.knot.item(column)
        center, scale = self.center.item(column), self.scale.item(column)
        if kind == CLIPPED:
            return np.clip(values - center, -knot, knot) / scale
        shape = _shape(kind, knot, values)
        return shape if center == 0 and scale == 1 else (shape - center) / scale

    def matrix(self, data: Coded, rows: IntArray, chosen: IntArray | None = None) -> FloatArray:
        """Return the (columns, rows) design, or only its `chosen` columns. A missing value counts as the mean, 0."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        check_memory(
            8.0 * len(chosen) * len(rows), "The design matrix", "Lower max_depth, or use fewer covariates."
        )
        matrix, before = np.empty((len(chosen), len(rows))), data.steps_before(rows)
        # The (place, column) pairs are listed by (covariate, shift), so that each of those is read once.
        readers: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for place, column in enumerate(chosen.tolist()):
            if column:
                readers.setdefault((self.covariate.item(column), self.shift.item(column)), []).append(
                    (place, column)
                )
            else:
                matrix[place] = 1.0
        for (covariate, shift), own in readers.items():
            values = data.values[covariate].take(rows - shift, mode="clip")
            gaps = (np.isnan(values) | (before < shift)).nonzero()[0]
            for place, column in own:
                matrix[place] = self.at(column, values)
                if len(gaps):
                    matrix[place, gaps] = 0.0
        return matrix

    def lacking(self, data: Coded, rows: IntArray, chosen: IntArray) -> BoolArray:
        """Mark the rows that lack a value that one of the `chosen` columns reads."""
        lacks, before = np.zeros(len(rows), dtype=bool), data.steps_before(rows)
        for covariate, shift in {(self.covariate[one], self.shift[one]) for one in chosen.tolist() if one}:
            lacks |= np.isnan(data.values[covariate].take(rows - shift, mode="clip")) | (before < shift)
        return lacks

    def name(self, column: int, codings: Sequence[CovariateCoding]) -> str:
        """Return a column's formula in the user's units, without its lag."""
        if not column:
            return "(intercept)"
        coding, kind, knot = codings[self.covariate[column]], self.kind[column], self.knot[column]
        if coding.levels is not None:
            return f"{coding.name}={coding.levels[int(knot)]}"
        if kind == LINEAR:
            return coding.name
        if kind == CLIPPED:
            low, high = coding.center + coding.scale * (self.center[column] + np.array([-knot, knot]))
            return f"clip({coding.name}, {low:.6g}, {high:.6g})"
        place = coding.center + coding.scale * knot if kind == BEND else coding.center
        # Five digits of the covariate's deviation, however far from 0 it lies.
        digits = 5 + int(np.log10(1 + abs(place) / coding.scale))
        difference = f"{coding.name} {'+' if place < 0 else '-'} {abs(place):.{digits}g}"
        return f"|{difference}|" if kind == BEND else f"({difference})^2"

    def to_users_units(
        self, chosen: IntArray, codings: Sequence[CovariateCoding]
    ) -> tuple[FloatArray, FloatArray]:
        """Return an offset and a unit for each `chosen` column, such that column = named formula / unit + offset.

        So a coefficient is divided by the unit, and adds the offset times itself to the intercept.
        """
        offsets, units = np.zeros(len(chosen)), np.ones(len(chosen))
        for place, column in enumerate(chosen.tolist()):
            if column:
                coding, kind, center = codings[self.covariate[column]], self.kind[column], self.center[column]
                if kind in (LINEAR, CLIPPED):
                    center += coding.center / coding.scale
                offsets[place] = -center / self.scale[column]
                units[place] = self.scale[column] * coding.scale * (coding.scale if kind == SQUARE else 1.0)
        return offsets, units

    def check_against(self, codings: Sequence[CovariateCoding], require: Callable[[Any, str], None]) -> None:
        """Check columns that were read from a file against the model's covariates."""
        require(np.flatnonzero(self.kind == INTERCEPT).tolist() == [0], "should start with the intercept")
        require(
            self.covariate[0] == 0 and (self.covariate[1:] < len(codings)).all(), "has an unknown covariate"
        )
        for index, kind, knot in zip(self.covariate[1:], self.kind[1:], self.knot[1:], strict=True):
            levels = codings[index].levels
            suits = kind != LEVEL if levels is None else kind == LEVEL and 0 <= knot < len(levels)
            require(suits, "has a term that does not suit its covariate")
