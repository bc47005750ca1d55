"""The rows that each equation is fitted on, as arrays of cells and covariates. The estimator calls `select_rows`.

Components are numbered `source * order + lag - 1`. Their cells are numbered end to end, so component g has the
cells from `first[g]` to below `first[g + 1]`. After all of those, each component has one more cell, which stands
for a missing state.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.

`data.codes` is (series, rows), and `data.steps_before(rows)` counts the earlier rows of each row's sequence.
`group_patterns` returns the distinct rows of a matrix, the number of the one that each row equals, and their total
weights.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, offsets_of, spread_rows
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError, listing
from lagwise.models.multivariate.kernels import RowsByCell, sort_by_cell
from lagwise.numerics.counting import group_patterns

# Rows times components in a block: 320 kB of probabilities, which a processor's cache holds.
_BLOCK_CELLS = 40_000
_FEWEST_BLOCK_ROWS = 1_024  # in shorter blocks, each cell would have too few rows to vectorise
_BIN = 1 / 16  # in standard deviations. Merging values this close changes a covariate's variance by 0.03%
_COLLINEAR = 1e-10  # a column is dropped if earlier ones leave less than this share of its sum of squares


def first_cells(n_states: tuple[int, ...], order: int) -> IntArray:
    """The array `first`: the first cell of each component, followed by the number of cells."""
    return offsets_of(np.repeat(n_states, order))


def components_of_cells(first: IntArray) -> IntArray:
    """The component of each cell."""
    return np.repeat(np.arange(len(first) - 1), first[1:] - first[:-1])


def missing_cells(first: IntArray) -> CodeArray:
    """The cell of each component that stands for a missing state."""
    return np.arange(first[-1], first[-1] + len(first) - 1, dtype=np.int32)


def cells_at(data: Coded, rows: IntArray, first: IntArray) -> CodeArray:
    """(components, rows): the cell that each row's past is in."""
    order = (len(first) - 1) // len(data.codes)
    before = data.steps_before(rows)
    cells = np.empty((len(first) - 1, len(rows)), dtype=np.int32)
    holes = missing_cells(first)
    for lag in range(1, order + 1):
        states = data.codes.take(rows - lag, axis=1, mode="clip")  # (series, rows)
        at_lag = slice(lag - 1, None, order)  # each series' component for this lag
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
class EquationInputs:
    """What an equation knows before each row. Equations that have the same rows share one, and what it caches."""

    first: IntArray  # see `first_cells`
    cells: CodeArray  # (components, rows)
    design: FloatArray  # (1 + features, rows): an intercept, and the standardised covariates
    weights: FloatArray  # of the rows

    @cached_property
    def by_cell(self) -> RowsByCell:
        """The rows sorted by cell, for the compiled passes over the logits."""
        return self._sorted_by_cell(self.cells, self.design)

    @cached_property
    def totals(self) -> FloatArray:
        """The weight of the rows in each cell."""
        size = int(self.first[-1])
        return np.sum([np.bincount(one, self.weights, size)[:size] for one in self.cells], axis=0)

    @cached_property
    def shares(self) -> FloatArray:
        """Each cell's share of the rows in its component. A missing state is averaged out with these."""
        component_of = components_of_cells(self.first)
        # A component whose source is never seen gives its cells equal shares.
        totals = np.where(np.bincount(component_of, self.totals)[component_of] > 0, self.totals, 1.0)
        return totals / np.bincount(component_of, totals)[component_of]

    @cached_property
    def blocks(self) -> list[tuple[slice, RowsByCell]]:
        """The rows in blocks that are short enough for a pass over one to stay in the processor's cache."""
        size = max(_BLOCK_CELLS // len(self.cells), _FEWEST_BLOCK_ROWS)
        if len(self.weights) <= size:
            return [(slice(None), self.by_cell)]
        runs = [slice(start, start + size) for start in range(0, len(self.weights), size)]
        return [
            (run, self._sorted_by_cell(self.cells[:, run].copy(), self.design[:, run].copy())) for run in runs
        ]

    def _sorted_by_cell(self, cells: CodeArray, design: FloatArray) -> RowsByCell:
        return RowsByCell(*sort_by_cell(cells, self.first), self.first, self.shares, design)

    def take(self, rows: IntArray, weights: FloatArray) -> "EquationInputs":
        """Only these rows, with new weights."""
        return EquationInputs(
            self.first, self.cells.take(rows, axis=1), self.design.take(rows, axis=1), weights
        )


class EquationRows(NamedTuple):
    """The rows of one equation: the inputs, and the state that followed. Functions call this a `sample`."""

    inputs: EquationInputs
    y: CodeArray  # the target's state in each row
    n_states: int
    opening: FloatArray  # the weight of each state among the first rows of the sequences

    @property
    def totals(self) -> FloatArray:
        """The weight of the rows in each of the target's states."""
        return np.bincount(self.y, self.inputs.weights, self.n_states).astype(np.float64)

    @property
    def has_covariates(self) -> bool:
        return len(self.inputs.design) > 1

    def taken(self, rows: IntArray) -> "EquationRows":
        """Only these rows."""
        return self._replace(inputs=self.inputs.take(rows, self.inputs.weights[rows]), y=self.y[rows])

    def thinned(self, most: int) -> "EquationRows":
        """At most `most` rows, spread evenly over all."""
        if len(self.y) <= most:
            return self
        return self.taken(spread_rows(len(self.y), most))

    def restricted(self, used: BoolArray) -> "EquationRows":
        """The same rows with only the components marked as `used`, whose cells are numbered afresh."""
        inputs = self.inputs
        first = offsets_of(np.diff(inputs.first)[used])
        is_kept = np.append(
            used[components_of_cells(inputs.first)], used
        )  # the cells, then the missing states
        numbers = np.cumsum(is_kept, dtype=np.int32) - 1  # the new number of each that is kept
        return self._replace(
            inputs=EquationInputs(first, numbers[inputs.cells[used]], inputs.design, inputs.weights)
        )

    def coarsened(self) -> "EquationRows":
        """Merge rows that have the same cells and state and nearly the same covariates, at their mean."""
        inputs = self.inputs
        # The clip keeps the bins' numbers within 32 bits.
        bins = np.rint(np.clip(inputs.design[1:], -1e4, 1e4) / _BIN).astype(np.int32)
        keys = np.vstack([inputs.cells, self.y, bins - bins.min(axis=1, keepdims=True)])
        patterns, index, weights = group_patterns(keys.T, inputs.weights)
        design = np.array([np.bincount(index, inputs.weights * column) for column in inputs.design]) / weights
        columns, count = np.ascontiguousarray(patterns.T), len(inputs.cells)
        return self._replace(
            inputs=EquationInputs(inputs.first, columns[:count], design, weights), y=columns[count]
        )

    def grouped(self) -> "EquationRows":
        """Drop the covariates, and merge the rows that then are equal."""
        patterns, _, weights = group_patterns(np.vstack([self.inputs.cells, self.y]).T, self.inputs.weights)
        columns = np.ascontiguousarray(patterns.T)
        inputs = EquationInputs(self.inputs.first, columns[:-1], np.ones((1, len(weights))), weights)
        return self._replace(inputs=inputs, y=columns[-1])


class SystemRows(NamedTuple):
    """The rows of all the equations."""

    samples: list[EquationRows]  # one per series
    rows: list[IntArray]  # where each sample lies on the timeline
    lacking: list[EquationRows | None]  # the rows that were left out for a missing covariate
    columns: IntArray  # the features in use
    n_obs: float  # the weight of the rows that at least one equation fits
    notes: list[str]


def _independent_features(design: FloatArray) -> IntArray:
    """The features that the intercept and earlier features do not explain, numbered without the intercept.

    This is Gaussian elimination on the cross-products, which skips a column that has nothing left.
    """
    rest = design @ design.T
    # `rest[0, 0]` is the number of rows, so a column that is all but zero is dropped too.
    floors = _COLLINEAR * np.maximum(rest.diagonal(), _COLLINEAR * rest[0, 0])
    kept = []
    for column in range(len(rest)):
        if rest[column, column] > floors[column]:
            kept.append(column - 1)
            rest -= np.outer(rest[column], rest[column] / rest[column, column])
    return np.array(kept[1:], dtype=np.int64)  # the first one kept is the intercept


def select_rows(data: Coded, order: int, initial: str, with_covariates: bool) -> SystemRows:
    """Choose the rows of each equation. A row needs its own state and its covariates, but not its whole past.

    The first rows of sequences are only counted, as they have no past at all.
    """
    first = first_cells(data.n_states, order)
    alike = bool((data.codes != HOLE).all())  # without holes, all equations have the same rows
    # Each mask marks the rows that one series may be fitted on. `initial` says whether a row needs a whole past.
    masks = [data.fitting_rows(order, initial, one).mask for one in range(1 if alike else len(data.codes))]
    rows = np.flatnonzero(masks[0] if alike else np.any(masks, axis=0))
    columns = np.arange(len(data.columns) if with_covariates else 0)
    cells, design = cells_at(data, rows, first), design_at(data, rows, columns)
    weights = data.weights_of(rows)
    is_first: BoolArray = data.steps_before(rows) == 0
    lacking = np.isnan(design).any(axis=0) & ~is_first
    usable = ~(is_first | lacking)
    notes = []
    if lacking.any():
        notes.append(f"Rows left out for a missing covariate: {weights[lacking].sum():,.10g}.")
    if len(columns) and usable.any():
        columns = _independent_features(design if usable.all() else design[:, usable])
        if dropped := [one.name for index, one in enumerate(data.columns) if index not in columns]:
            notes.append(f"Dropped as constant or collinear with earlier covariates: {listing(dropped)}.")
            design = design[np.append(0, columns + 1)]
    all_inputs, samples, places, left_out = EquationInputs(first, cells, design, weights), [], [], []
    for series, codes in enumerate(data.codes):
        if series < len(masks):  # or else the rows of the first series serve again
            in_series = masks[series][rows]
            kept, opening = np.flatnonzero(in_series & usable), np.flatnonzero(in_series & is_first)
            if not (cells.min(axis=0)[kept] < first[-1]).any():
                raise LagwiseError(
                    f"Series number {series + 1} has no row with both an earlier state and its covariates. "
                    "Pass sequences of at least two steps, or leave out covariates that are mostly missing."
                )
            inputs = all_inputs if len(kept) == len(rows) else all_inputs.take(kept, weights[kept])
        size = data.n_states[series]
        counts = np.bincount(codes[rows[opening]], weights[opening], size).astype(np.float64)
        samples.append(EquationRows(inputs, codes[rows[kept]], size, counts))
        places.append(rows if len(kept) == len(rows) else rows[kept])
        own_lacking = np.flatnonzero(in_series & lacking)
        whole = EquationRows(all_inputs, codes[rows], size, np.zeros(size))
        left_out.append(whole.taken(own_lacking) if len(own_lacking) else None)
    return SystemRows(samples, places, left_out, columns, float(weights[~lacking].sum()), notes)
