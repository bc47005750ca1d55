"""Compiled passes over the rows of one equation. They give its probabilities and their derivatives.

Logit coefficients are (cells, states - 1, columns), as log-odds against the first state. A row whose source is
missing belongs to every cell of that component, in proportion to the cells' shares. Throughout, g is a component,
i a row, k a state and a a column of the design. `cells[g, i]` is a row's cell, and `y[i]` its state. Indices are cast
to unsigned in hot loops, which spares Numba's test for negative ones.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.
Component g has the cells from `first[g]` to below `first[g + 1]`, and cell `first[-1] + g` stands for its missing
state. `design` is (columns, rows): an intercept and the covariates.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.numerics.jit import helper, kernel, vector_helper, vector_kernel
from lagwise.numerics.vector_math import vector_exp

_TILE = 256  # rows handled at once: enough to vectorise, and few enough for the fastest cache


class RowsByCell(NamedTuple):
    """The rows of each cell. Rows of one cell share coefficients, so a pass over them vectorises."""

    rows: CodeArray  # (components, rows), each component's sorted by cell
    starts: IntArray  # cell c is rows[its component, starts[c] : stops[c]]
    stops: IntArray
    first: IntArray
    shares: FloatArray  # of each cell among the rows of its component
    design: FloatArray


@kernel
def sort_by_cell(cells: CodeArray, first: IntArray) -> tuple[CodeArray, IntArray, IntArray]:
    """The first three fields of `RowsByCell`, by a counting sort of each component's rows with the missing states
    last.
    """
    n_components, n_rows = cells.shape
    rows = np.empty((n_components, n_rows), np.int32)
    starts, stops = np.zeros(first[-1] + n_components, np.int64), np.zeros(first[-1] + n_components, np.int64)
    for g in range(n_components):
        for i in range(n_rows):
            stops[cells[g, i]] += 1
        # `stops` now holds each cell's count. It is reset to the cell's start, and advances as rows are placed.
        position = 0
        for index in range(first[g], first[g + 1] + 1):
            cell = index if index < first[g + 1] else first[-1] + g
            starts[cell] = position
            position += stops[cell]
            stops[cell] = starts[cell]
        for i in range(n_rows):
            rows[g, stops[cells[g, i]]] = i
            stops[cells[g, i]] += 1
    return rows, starts, stops


@kernel
def additive_derivatives(
    cells: CodeArray, y: CodeArray, weights: FloatArray, terms: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The derivatives of the log-likelihood in `terms` (states, cells), when a row's probability is the sum of
    `terms[y, cell]` over its cells.

    Returns the gradient (states, cells), and an array (states, cells, cells). Terms of different states never meet,
    so minus the Hessian has one block for each state, which is that array plus its transpose.
    """
    n_states, n_cells = terms.shape
    gradient, half = np.zeros((n_states, n_cells)), np.zeros((n_states, n_cells, n_cells))
    own = np.empty(len(cells), np.uint32)
    for i in range(len(y)):
        state, total = np.uint32(y[i]), 0.0
        for g in range(len(own)):
            own[g] = cells[g, i]
            total += terms[state, own[g]]
        slope = weights[i] / total
        curvature = slope / total
        for g in range(np.uint64(len(own))):
            block_row = half[state, own[g]]
            gradient[state, own[g]] += slope
            block_row[own[g]] += curvature / 2
            for other in range(g):
                block_row[own[other]] += curvature
    return gradient, half


@vector_helper
def _tile_probabilities(
    coefficients: FloatArray, design: FloatArray, y: CodeArray, rows: CodeArray,
    x: FloatArray, states: FloatArray, probabilities: FloatArray, work: FloatArray,
) -> None:  # fmt: skip
    """Evaluate the logit of one cell on a tile of its `rows`.

    This fills `x` and `states` with the rows' covariates and states, `probabilities` (states, tile) with the
    softmax, and `work[0]` with the probability of the state that occurred. Until then `work` holds each row's
    largest log-odds and its normaliser.
    """
    count = np.uint64(len(rows))
    for a in range(1, len(design)):
        for i in range(count):
            x[a, i] = design[a, np.uint32(rows[i])]
    for i in range(count):
        states[i] = y[np.uint32(rows[i])]
    for i in range(count):
        probabilities[0, i], work[0, i], work[1, i] = 0.0, 0.0, 0.0
    for k in range(1, len(probabilities)):
        intercept = coefficients[k - 1, 0]
        for i in range(count):
            probabilities[k, i] = intercept
        for a in range(1, len(design)):
            slope = coefficients[k - 1, a]
            for i in range(count):
                probabilities[k, i] += slope * x[a, i]
        for i in range(count):
            work[0, i] = max(work[0, i], probabilities[k, i])
    for k in range(len(probabilities)):
        for i in range(count):
            probabilities[k, i] = vector_exp(probabilities[k, i] - work[0, i])
            work[1, i] += probabilities[k, i]
    for i in range(count):
        work[0, i], work[1, i] = 0.0, 1.0 / work[1, i]
    for k in range(len(probabilities)):
        for i in range(count):
            probabilities[k, i] *= work[1, i]
            work[0, i] += probabilities[k, i] if states[i] == k else 0.0


@vector_kernel
def logit_pass(
    by_cell: RowsByCell, y: CodeArray, coefficients: FloatArray, values: FloatArray, residuals: FloatArray
) -> None:
    """Add to `values[g, i]` the probability q that component g gives to the state of row i.

    If `residuals` has rows, it is (states - 1, `count_entries`), and gets the derivatives of each q in its
    log-odds, in the order in which `add_slopes` reads them.
    """
    rows, starts, stops, first, shares, design = by_cell
    x, states = np.empty((len(design), _TILE)), np.empty(_TILE)
    probabilities, work, entry = (
        np.empty((coefficients.shape[1] + 1, _TILE)),
        np.empty((2, _TILE)),
        np.uint64(0),
    )
    for g in range(len(rows)):
        for cell in range(first[g], first[g + 1]):
            # The cell's own rows count fully, and the rows with a missing source by the cell's share.
            for rows_cell, share in ((cell, 1.0), (first[-1] + g, shares[cell])):
                for start in range(starts[rows_cell], stops[rows_cell], _TILE):
                    tile = rows[g, start : min(start + _TILE, stops[rows_cell])]
                    count = np.uint64(len(tile))
                    _tile_probabilities(coefficients[cell], design, y, tile, x, states, probabilities, work)
                    for i in range(count):
                        values[g, np.uint32(tile[i])] += share * work[0, i]
                    for k in range(len(residuals)):
                        for i in range(count):
                            # The derivative of q(y) in the log-odds of state k is q(y) * ([y = k] - q(k)).
                            residual = (1.0 if states[i] == k + 1 else 0.0) - probabilities[k + 1, i]
                            residuals[k, entry + i] = share * work[0, i] * residual
                    entry += count


def count_entries(by_cell: RowsByCell) -> int:
    """The columns of `residuals`. A row has one in each component, or one for each cell where its source is
    missing.
    """
    holes = (by_cell.stops - by_cell.starts)[by_cell.first[-1] :]
    return int(by_cell.rows.size + holes @ (np.diff(by_cell.first) - 1))


@vector_kernel
def add_slopes(by_cell: RowsByCell, residuals: FloatArray, scaled: FloatArray, slopes: FloatArray) -> None:
    """Add to `slopes` the gradient of sum(ratios * q) in the coefficients. `scaled` is the design times the ratios."""
    rows, starts, stops, first = by_cell.rows, by_cell.starts, by_cell.stops, by_cell.first
    x, entry = np.empty(_TILE), np.uint64(0)
    for g in range(len(rows)):
        for cell in range(first[g], first[g + 1]):
            for rows_cell in (cell, first[-1] + g):
                for start in range(starts[rows_cell], stops[rows_cell], _TILE):
                    count = np.uint64(min(_TILE, stops[rows_cell] - start))
                    for a in range(len(scaled)):
                        for i in range(count):
                            x[i] = scaled[a, np.uint32(rows[g, np.uint64(start) + i])]
                        for k in range(len(residuals)):
                            total = 0.0
                            for i in range(count):
                                total += residuals[k, entry + i] * x[i]
                            slopes[cell, k, a] += total
                    entry += count


@helper
def _row_probabilities(
    coefficients: FloatArray, cell: int, design: FloatArray, row: int, probabilities: FloatArray
) -> None:
    """Fill `probabilities` with the softmax of one cell's log-odds at one row."""
    probabilities[0] = largest = total = 0.0
    for k in range(1, len(probabilities)):
        odds = 0.0
        for a in range(len(design)):
            odds += coefficients[cell, k - 1, a] * design[a, row]
        probabilities[k], largest = odds, max(largest, odds)
    for k in range(len(probabilities)):
        probabilities[k] = math.exp(probabilities[k] - largest)
        total += probabilities[k]
    for k in range(len(probabilities)):
        probabilities[k] /= total


@kernel
def weighted_logits(
    cells: CodeArray, design: FloatArray, first: IntArray, shares: FloatArray,
    coefficients: FloatArray, weights: FloatArray,
) -> FloatArray:  # fmt: skip
    """(rows, states): the weighted sum of the components' probabilities. A cell that no fitted row was in counts as
    missing.
    """
    probabilities = np.empty(coefficients.shape[1] + 1)
    sums = np.zeros((cells.shape[1], len(probabilities)))
    for g in range(len(cells)):
        if weights[g] == 0:
            continue
        for i in range(cells.shape[1]):
            own = np.int64(cells[g, i])
            known = own < first[-1] and shares[own] > 0
            for cell in range(own if known else first[g], own + 1 if known else first[g + 1]):
                _row_probabilities(coefficients, cell, design, i, probabilities)
                weight = weights[g] if known else weights[g] * shares[cell]
                for k in range(len(probabilities)):
                    sums[i, k] += weight * probabilities[k]
    return sums


@kernel
def logit_scores(
    cells: CodeArray, by_cell: RowsByCell, y: CodeArray, coefficients: FloatArray, weights: FloatArray,
    ratios: FloatArray, start: int, scores: FloatArray, hessians: FloatArray,
) -> None:  # fmt: skip
    """Differentiate the mixture's probability p = weights @ q in the coefficients, on the rows from `start`.

    `scores` (rows, coefficients) gets the gradient of each row's p. The Hessian of sum(ratios * p) is added to
    `hessians`, which has one block for each cell, as no two cells share a coefficient.

    With r_k = [y = k] - q(k), the gradient of q(y) in the log-odds is q(y) r_k, and its Hessian is q(y) (r_k r_j -
    q(k) ([k = j] - q(j))).
    """
    first, shares, design = by_cell.first, by_cell.shares, by_cell.design
    n_free, width = coefficients.shape[1:]
    probabilities = np.empty(n_free + 1)
    for i in range(start, start + len(scores)):
        for g in range(len(cells)):
            own = np.int64(cells[g, i])
            known = own < first[-1]
            for cell in range(own if known else first[g], own + 1 if known else first[g + 1]):
                _row_probabilities(coefficients, cell, design, i, probabilities)
                part = weights[g] * probabilities[y[i]] * (1.0 if known else shares[cell])
                for k in range(n_free):
                    residual = (y[i] == k + 1) - probabilities[k + 1]
                    for a in range(width):
                        scores[i - start, (cell * n_free + k) * width + a] = part * residual * design[a, i]
                    for j in range(n_free):
                        other_residual = (y[i] == j + 1) - probabilities[j + 1]
                        covariance = probabilities[k + 1] * ((j == k) - probabilities[j + 1])
                        second = residual * other_residual - covariance
                        for a in range(width):
                            scaled = ratios[i] * part * second * design[a, i]
                            for b in range(width):
                                hessians[cell, k * width + a, j * width + b] += scaled * design[b, i]
