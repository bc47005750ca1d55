"""Compiled passes over the rows. See `equation_rows` for the numbering of components and cells.

Logit coefficients are (cells, states - 1, columns), against the first state. A row whose source is missing
belongs to every cell of that component, in proportion to the cells' shares.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.numerics.jit import helper, kernel, vector_helper, vector_kernel
from lagwise.numerics.vector_math import vector_exp

_TILE = 256


class Members(NamedTuple):
    """The rows of each cell. Rows of one cell share coefficients, so a pass over them vectorises."""

    rows: CodeArray  # (components, rows), each line sorted by cell
    starts: IntArray  # cell c is rows[its component, starts[c] : stops[c]]
    stops: IntArray
    first: IntArray
    shares: FloatArray
    design: FloatArray


@kernel
def sort_by_cell(cells: CodeArray, first: IntArray) -> tuple[CodeArray, IntArray, IntArray]:
    """A counting sort of each component's rows, with the missing states last."""
    n_components, n_rows = cells.shape
    rows = np.empty((n_components, n_rows), np.int32)
    starts, stops = np.zeros(first[-1] + n_components, np.int64), np.zeros(first[-1] + n_components, np.int64)
    for g in range(n_components):
        for i in range(n_rows):
            stops[cells[g, i]] += 1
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
    """For p = sum of terms[y, cell]: the gradient of the log-likelihood, and half of minus its Hessian.

    Terms of different states never meet, so the Hessian is one block per state. A block is the array
    returned plus its transpose.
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
            line = half[state, own[g]]
            gradient[state, own[g]] += slope
            line[own[g]] += curvature / 2
            for other in range(g):
                line[own[other]] += curvature
    return gradient, half


@vector_helper
def _tile_laws(
    coefficients: FloatArray, design: FloatArray, y: CodeArray, rows: CodeArray,
    x: FloatArray, states: FloatArray, laws: FloatArray, work: FloatArray,
) -> None:  # fmt: skip
    """Gather some rows of one cell into `x` and `states`. Fill `laws`, and `work[0]` with that of y."""
    count = np.uint64(len(rows))
    for a in range(1, len(design)):
        for i in range(count):
            x[a, i] = design[a, np.uint32(rows[i])]
    for i in range(count):
        states[i] = y[np.uint32(rows[i])]
    for i in range(count):
        laws[0, i], work[0, i], work[1, i] = 0.0, 0.0, 0.0
    for k in range(1, len(laws)):
        intercept = coefficients[k - 1, 0]
        for i in range(count):
            laws[k, i] = intercept
        for a in range(1, len(design)):
            slope = coefficients[k - 1, a]
            for i in range(count):
                laws[k, i] += slope * x[a, i]
        for i in range(count):
            work[0, i] = max(work[0, i], laws[k, i])
    for k in range(len(laws)):
        for i in range(count):
            laws[k, i] = vector_exp(laws[k, i] - work[0, i])
            work[1, i] += laws[k, i]
    for i in range(count):
        work[0, i], work[1, i] = 0.0, 1.0 / work[1, i]
    for k in range(len(laws)):
        for i in range(count):
            laws[k, i] *= work[1, i]
            work[0, i] += laws[k, i] if states[i] == k else 0.0


@vector_kernel
def logit_pass(
    members: Members, y: CodeArray, coefficients: FloatArray, values: FloatArray, residuals: FloatArray
) -> None:
    """Add to `values[g, i]` the probability q that component g gives to y[i].

    `residuals` is (states - 1, `count_entries`), for the derivatives of q in the log-odds; or it has no lines.
    """
    rows, starts, stops, first, shares, design = members
    x, states = np.empty((len(design), _TILE)), np.empty(_TILE)
    laws, work, entry = np.empty((coefficients.shape[1] + 1, _TILE)), np.empty((2, _TILE)), np.uint64(0)
    for g in range(len(rows)):
        for cell in range(first[g], first[g + 1]):
            for held, share in ((cell, 1.0), (first[-1] + g, shares[cell])):
                for start in range(starts[held], stops[held], _TILE):
                    tile = rows[g, start : min(start + _TILE, stops[held])]
                    count = np.uint64(len(tile))
                    _tile_laws(coefficients[cell], design, y, tile, x, states, laws, work)
                    for i in range(count):
                        values[g, np.uint32(tile[i])] += share * work[0, i]
                    for k in range(len(residuals)):
                        for i in range(count):
                            residual = (1.0 if states[i] == k + 1 else 0.0) - laws[k + 1, i]
                            residuals[k, entry + i] = share * work[0, i] * residual
                    entry += count


def count_entries(members: Members) -> int:
    """A row counts once in each component, or once for each cell where its source is missing."""
    holes = (members.stops - members.starts)[members.first[-1] :]
    return int(members.rows.size + holes @ (np.diff(members.first) - 1))


@vector_kernel
def add_slopes(members: Members, residuals: FloatArray, scaled: FloatArray, slopes: FloatArray) -> None:
    """Add the gradient of sum(ratios * q) in the coefficients. `scaled` is the design times the ratios."""
    rows, starts, stops, first = members.rows, members.starts, members.stops, members.first
    x, entry = np.empty(_TILE), np.uint64(0)
    for g in range(len(rows)):
        for cell in range(first[g], first[g + 1]):
            for held in (cell, first[-1] + g):
                for start in range(starts[held], stops[held], _TILE):
                    count = np.uint64(min(_TILE, stops[held] - start))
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
def _row_law(coefficients: FloatArray, cell: int, design: FloatArray, row: int, law: FloatArray) -> None:
    law[0] = top = total = 0.0
    for k in range(1, len(law)):
        odds = 0.0
        for a in range(len(design)):
            odds += coefficients[cell, k - 1, a] * design[a, row]
        law[k], top = odds, max(top, odds)
    for k in range(len(law)):
        law[k] = math.exp(law[k] - top)
        total += law[k]
    for k in range(len(law)):
        law[k] /= total


@kernel
def weighted_logits(
    cells: CodeArray, design: FloatArray, first: IntArray, shares: FloatArray,
    coefficients: FloatArray, weights: FloatArray,
) -> FloatArray:  # fmt: skip
    """(rows, states): the weighted sum of the components' laws. A state never fitted counts as missing."""
    law = np.empty(coefficients.shape[1] + 1)
    sums = np.zeros((cells.shape[1], len(law)))
    for g in range(len(cells)):
        for i in range(cells.shape[1] if weights[g] else 0):
            own = np.int64(cells[g, i])
            known = own < first[-1] and shares[own] > 0
            for cell in range(own if known else first[g], own + 1 if known else first[g + 1]):
                _row_law(coefficients, cell, design, i, law)
                weight = weights[g] if known else weights[g] * shares[cell]
                for k in range(len(law)):
                    sums[i, k] += weight * law[k]
    return sums


@kernel
def logit_scores(
    cells: CodeArray, members: Members, y: CodeArray, coefficients: FloatArray, weights: FloatArray,
    ratios: FloatArray, start: int, scores: FloatArray, bends: FloatArray,
) -> None:  # fmt: skip
    """For p = weights @ q, on the rows from `start`: the gradient of each p in the coefficients, into
    `scores` (rows, coefficients), and the Hessian of sum(ratios * p), into `bends` (one block per cell).
    """
    first, shares, design = members.first, members.shares, members.design
    n_free, width = coefficients.shape[1:]
    law = np.empty(n_free + 1)
    for i in range(start, start + len(scores)):
        for g in range(len(cells)):
            own = np.int64(cells[g, i])
            known = own < first[-1]
            for cell in range(own if known else first[g], own + 1 if known else first[g + 1]):
                _row_law(coefficients, cell, design, i, law)
                part = weights[g] * law[y[i]] * (1.0 if known else shares[cell])
                for k in range(n_free):
                    residual = (y[i] == k + 1) - law[k + 1]
                    for a in range(width):
                        scores[i - start, (cell * n_free + k) * width + a] = part * residual * design[a, i]
                    for j in range(n_free):
                        bend = residual * ((y[i] == j + 1) - law[j + 1]) - law[k + 1] * (
                            (j == k) - law[j + 1]
                        )
                        for a in range(width):
                            scaled = ratios[i] * part * bend * design[a, i]
                            for b in range(width):
                                bends[cell, k * width + a, j * width + b] += scaled * design[b, i]
