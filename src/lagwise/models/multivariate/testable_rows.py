"""Choose the rows on which an equation is estimated and tested. `estimation.fitting` calls both functions.

Where a source is missing, any series that resembles it stands in for it. That helps to predict, but it would pass
for a link. So estimates and tests use the rows in which the sources are seen, while predictions come from a fit to
all rows.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.
A `sample` is an equation's rows: the states `y`, and the `inputs`, which are each row's `cells` (components, rows),
its `design` (an intercept and the covariates) and its weight. Component g has the cells from `first[g]` to below
`first[g + 1]`, and higher numbers mean a missing state.

`inputs.totals` is the weight of the rows in each cell, and `inputs.shares` its share within the component.
`transition_counts` is (cells, states), and `np.add.reduceat` at `first[:-1]` sums over each component's cells.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.multivariate.equation_rows import (
    EquationInputs,
    EquationRows,
    components_of_cells,
    missing_cells,
)
from lagwise.models.multivariate.estimation.two_step import transition_counts

_FEWEST_ROWS = 10  # on fewer, no test could show anything
_AFFORDABLE_SHARE = 1 / 3  # with fewer whole pasts, sources that show no tie to the target may be missing
_TIE_LEVEL = 0.1  # generous, as a source that is wrongly taken for tied only costs rows
# A state is rare if it has under 5% of the rows, and under 50, which leave its probabilities a standard error of 0.07.
_RARE_SHARE, _RARE_ROWS = 0.05, 50
_DISTINCT_LEVEL = 0.002  # strict, as many rare cells may be tried


class TestableRows(NamedTuple):
    """The rows of one equation, with equal rows not merged, and where they lie on the timeline of `data`."""

    sample: EquationRows
    rows: IntArray
    data: Coded


def _pearson_terms(sample: EquationRows) -> tuple[FloatArray, FloatArray]:
    """For each cell: its term in Pearson's test that its component is independent of the target, and the number of
    states that follow the component at all.
    """
    counts, first = transition_counts(sample), sample.inputs.first
    margins = np.add.reduceat(counts, first[:-1])[components_of_cells(first)]
    expected = counts.sum(axis=1, keepdims=True) * margins / np.maximum(margins.sum(axis=1)[:, None], 1e-300)
    # One row where almost none is expected proves nothing.
    terms = ((counts - expected) ** 2 / np.maximum(expected, 1.0)).sum(axis=1)
    return terms, np.count_nonzero(margins, axis=1)


def _tied_to_target(sample: EquationRows) -> BoolArray:
    """For each component: whether Pearson's test finds that, taken alone, it says something about the target."""
    (terms, n_states), starts = _pearson_terms(sample), sample.inputs.first[:-1]
    df = (np.add.reduceat(sample.inputs.totals > 0, starts) - 1) * (n_states[starts] - 1)
    return chdtrc(np.maximum(df, 1), np.add.reduceat(terms, starts)) < _TIE_LEVEL


def testable_rows(sample: EquationRows, rows: IntArray, data: Coded) -> TestableRows | None:
    """The rows whose past is whole, or if those are few the rows that have the sources tied to the target. None if
    even these are too few.
    """
    inputs = sample.inputs
    seen = inputs.cells < inputs.first[-1]
    if seen.all():
        return TestableRows(sample, rows, data)
    # A component that no row has is not required.
    whole = seen[seen.any(axis=1)].all(axis=0)
    if inputs.weights[whole].sum() < _AFFORDABLE_SHARE * inputs.weights.sum():
        whole = seen[_tied_to_target(sample)].all(axis=0)
    if whole.all():
        return TestableRows(sample, rows, data)
    kept = np.flatnonzero(whole)
    if inputs.weights[kept].sum() < _FEWEST_ROWS:
        return None
    return TestableRows(sample.taken(kept), rows[kept], data)


def without_idle_rare_cells(sample: EquationRows) -> EquationRows:
    """Take each rare state of a source as missing, unless what follows it is clearly distinct.

    Without covariates a weight is set by its component's most extreme cell, however few its rows. So the noise in
    one rare cell would make an idle source the heaviest.
    """
    inputs = sample.inputs
    rare = (inputs.totals > 0) & (inputs.totals < _RARE_ROWS) & (inputs.shares < _RARE_SHARE)
    if not rare.any():
        return sample
    terms, n_states = _pearson_terms(sample)
    idle = rare & (chdtrc(np.maximum(n_states - 1, 1), terms) > _DISTINCT_LEVEL)
    component_of = components_of_cells(inputs.first)
    # Where most states are rare, there is no common state for them to distort.
    idle &= np.bincount(component_of, inputs.shares * idle)[component_of] < 2 * _RARE_SHARE
    if not idle.any():
        return sample
    holes = missing_cells(inputs.first)
    # The new number of each cell: an idle one becomes its component's missing state.
    numbers = np.append(np.where(idle, holes[component_of], np.arange(len(component_of))), holes).astype(
        np.int32
    )
    return sample._replace(
        inputs=EquationInputs(inputs.first, numbers[inputs.cells], inputs.design, inputs.weights)
    )
