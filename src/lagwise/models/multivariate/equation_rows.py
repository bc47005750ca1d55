"""The rows that one equation is fitted on.

A *component* is one source series at one lag, numbered `source * order + lag - 1`. A *cell* is one state of
one component. Cells are numbered end to end, and then each component has one more for a missing state.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError, listing
from lagwise.models.multivariate.kernels import Members, sort_by_cell
from lagwise.numerics.counting import group_patterns

_BLOCK_CELLS, _FEWEST_BLOCK_ROWS = 40_000, 1_024
_BIN = 1 / 16  # of a standard deviation
_COLLINEAR = 1e-10  # of a column's sum of squares, left after regression on earlier columns


def first_cells(n_states: tuple[int, ...], order: int) -> IntArray:
    """The first cell of each component, followed by the number of cells."""
    return offsets_of(np.repeat(n_states, order))


def owners_of(first: IntArray) -> IntArray:
    """The component of each cell."""
    return np.repeat(np.arange(len(first) - 1), first[1:] - first[:-1])


def holes_of(first: IntArray) -> CodeArray:
    """The cell of each component that stands for a missing state."""
    return np.arange(first[-1], first[-1] + len(first) - 1, dtype=np.int32)


def cells_at(data: Coded, rows: IntArray, first: IntArray) -> CodeArray:
    """(components, rows): the cell that each row's past is in."""
    order = (len(first) - 1) // len(data.codes)
    before = data.steps_before(rows)
    cells = np.empty((len(first) - 1, len(rows)), dtype=np.int32)
    holes = holes_of(first)
    for lag in range(1, order + 1):
        states, at_lag = data.codes.take(rows - lag, axis=1, mode="clip"), slice(lag - 1, None, order)
        known = (states != HOLE) & (before >= lag)
        cells[at_lag] = np.where(known, states + first[:-1][at_lag, None], holes[at_lag, None])
    return cells


def design_at(data: Coded, rows: IntArray, columns: IntArray) -> FloatArray:
    """(1 + columns, rows): an intercept and the chosen features, NaN where missing."""
    design = np.ones((1 + len(columns), len(rows)))
    if len(columns):
        design[1:] = data.features_at(rows)[columns]
    return design


@dataclass(frozen=True, eq=False)
class Pasts:
    """What the equations know before each row. Equations with the same rows share one."""

    first: IntArray
    cells: CodeArray  # (components, rows)
    design: FloatArray  # (1 + features, rows)
    weights: FloatArray

    @cached_property
    def members(self) -> Members:
        return self._members_of(self.cells, self.design)

    @cached_property
    def totals(self) -> FloatArray:
        """The weight of the rows in each cell."""
        size = int(self.first[-1])
        return np.sum([np.bincount(line, self.weights, size)[:size] for line in self.cells], axis=0)

    @cached_property
    def shares(self) -> FloatArray:
        """Of each cell within its component. A missing state is averaged out with these."""
        owners = owners_of(self.first)
        totals = np.where(np.bincount(owners, self.totals)[owners] > 0, self.totals, 1.0)
        return totals / np.bincount(owners, totals)[owners]

    @cached_property
    def blocks(self) -> list[tuple[slice, Members]]:
        """Runs of rows that are short enough for a pass over them to stay in the processor's cache."""
        size = max(_BLOCK_CELLS // len(self.cells), _FEWEST_BLOCK_ROWS)
        if len(self.weights) <= size:
            return [(slice(None), self.members)]
        runs = [slice(start, start + size) for start in range(0, len(self.weights), size)]
        return [
            (run, self._members_of(self.cells[:, run].copy(), self.design[:, run].copy())) for run in runs
        ]

    def _members_of(self, cells: CodeArray, design: FloatArray) -> Members:
        return Members(*sort_by_cell(cells, self.first), self.first, self.shares, design)

    def take(self, rows: IntArray, weights: FloatArray) -> "Pasts":
        return Pasts(self.first, self.cells.take(rows, axis=1), self.design.take(rows, axis=1), weights)


class Sample(NamedTuple):
    pasts: Pasts
    y: CodeArray
    n_states: int
    opening: FloatArray  # the weight of each state among the first rows of the sequences

    @property
    def totals(self) -> FloatArray:
        return np.bincount(self.y, self.pasts.weights, self.n_states).astype(np.float64)

    @property
    def has_covariates(self) -> bool:
        return len(self.pasts.design) > 1

    def taken(self, rows: IntArray) -> "Sample":
        return self._replace(pasts=self.pasts.take(rows, self.pasts.weights[rows]), y=self.y[rows])

    def thinned(self, most: int) -> "Sample":
        """At most `most` rows. They are drawn, as even spacing could fall in step with a season."""
        if len(self.y) <= most:
            return self
        return self.taken(np.sort(np.random.default_rng(0).choice(len(self.y), most, replace=False)))

    def restricted(self, used: BoolArray) -> "Sample":
        """With only the components marked as `used`."""
        pasts = self.pasts
        first = offsets_of(np.diff(pasts.first)[used])
        numbers = np.cumsum(np.append(used[owners_of(pasts.first)], used), dtype=np.int32) - 1
        return self._replace(pasts=Pasts(first, numbers[pasts.cells[used]], pasts.design, pasts.weights))

    def coarsened(self) -> "Sample":
        """Rows with the same transition and nearly the same covariates, merged at their mean."""
        pasts = self.pasts
        bins = np.rint(np.clip(pasts.design[1:], -1e4, 1e4) / _BIN).astype(np.int32)
        keys = np.vstack([pasts.cells, self.y, bins - bins.min(axis=1, keepdims=True)])
        patterns, index, weights = group_patterns(keys.T, pasts.weights)
        design = np.array([np.bincount(index, pasts.weights * line) for line in pasts.design]) / weights
        lines, count = np.ascontiguousarray(patterns.T), len(pasts.cells)
        return self._replace(pasts=Pasts(pasts.first, lines[:count], design, weights), y=lines[count])

    def grouped(self) -> "Sample":
        """Without the covariates, and so with one weighted row per distinct transition."""
        patterns, _, weights = group_patterns(np.vstack([self.pasts.cells, self.y]).T, self.pasts.weights)
        lines = np.ascontiguousarray(patterns.T)
        pasts = Pasts(self.pasts.first, lines[:-1], np.ones((1, len(weights))), weights)
        return self._replace(pasts=pasts, y=lines[-1])


class Selection(NamedTuple):
    samples: list[Sample]  # one per series
    rows: list[IntArray]  # where each sample lies on the timeline
    lacking: list[Sample | None]  # the rows that were left out for a missing covariate
    columns: IntArray  # the features in use
    n_obs: float  # the weight of the rows that at least one equation fits
    notes: list[str]


def _independent_features(design: FloatArray) -> IntArray:
    """The features that the intercept and earlier features do not explain."""
    rest = design @ design.T
    floors = _COLLINEAR * np.maximum(rest.diagonal(), _COLLINEAR * rest[0, 0])
    kept = []
    for column in range(len(rest)):
        if rest[column, column] > floors[column]:
            kept.append(column - 1)
            rest -= np.outer(rest[column], rest[column] / rest[column, column])
    return np.array(kept[1:], dtype=np.int64)


def select(data: Coded, order: int, initial: str, with_covariates: bool) -> Selection:
    """The sample of each equation. A row needs its own state and its covariates, but not its whole past."""
    first = first_cells(data.n_states, order)
    alike = bool((data.codes != HOLE).all())
    masks = [data.fitting_rows(order, initial, one).mask for one in range(1 if alike else len(data.codes))]
    rows = np.flatnonzero(masks[0] if alike else np.any(masks, axis=0))
    columns = np.arange(len(data.columns) if with_covariates else 0)
    cells, design, weights = (
        cells_at(data, rows, first),
        design_at(data, rows, columns),
        data.weights_of(rows),
    )
    opens: BoolArray = data.steps_before(rows) == 0
    lacking = np.isnan(design).any(axis=0) & ~opens
    usable = ~(opens | lacking)
    notes = []
    if lacking.any():
        notes.append(f"Rows left out for a missing covariate: {weights[lacking].sum():,.10g}.")
    if len(columns) and usable.any():
        columns = _independent_features(design if usable.all() else design[:, usable])
        if dropped := [one.name for index, one in enumerate(data.columns) if index not in columns]:
            notes.append(f"Dropped as constant or collinear with earlier covariates: {listing(dropped)}.")
            design = design[np.append(0, columns + 1)]
    everything, samples, places, left_out = Pasts(first, cells, design, weights), [], [], []
    for series, codes in enumerate(data.codes):
        if series < len(masks):
            own = masks[series][rows]
            kept, opening = np.flatnonzero(own & usable), np.flatnonzero(own & opens)
            if not (cells.min(axis=0)[kept] < first[-1]).any():
                raise LagwiseError(
                    f"Series number {series + 1} has no row with both an earlier state and its covariates. "
                    "Pass sequences of at least two steps, or leave out covariates that are mostly missing."
                )
            pasts = everything if len(kept) == len(rows) else everything.take(kept, weights[kept])
        size = data.n_states[series]
        counts = np.bincount(codes[rows[opening]], weights[opening], size).astype(np.float64)
        samples.append(Sample(pasts, codes[rows[kept]], size, counts))
        places.append(rows if len(kept) == len(rows) else rows[kept])
        lost = np.flatnonzero(own & lacking)
        whole = Sample(everything, codes[rows], size, np.zeros(size))
        left_out.append(whole.taken(lost) if len(lost) else None)
    return Selection(samples, places, left_out, columns, float(weights[~lacking].sum()), notes)
