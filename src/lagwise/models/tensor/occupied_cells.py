"""Kernels that both samplers use: numbering the occupied cells of a tensor, and drawing choices.

Kernels in the neighbouring files inline these, so clear Numba's cache after an edit here.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.jit import helper, kernel, vector_helper

ByteArray = NDArray[np.uint8]

LARGEST_CORE = 2.0**60
"""Cells are named by one integer, so neither sampler enters a state with more of them."""

_LONGEST_TABLE = 1 << 16


class Rows(NamedTuple):
    """The rows to fit. Level 0 of a predictor is a hole, and its values are levels 1 and up."""

    levels: ByteArray  # (predictors, rows)
    y: ByteArray
    weights: FloatArray
    n_levels: IntArray  # per predictor, not counting the hole
    n_states: int


def log_gamma_table(alpha: float, rows: Rows) -> FloatArray:
    """ln Gamma(a + count), for a = alpha and a = alpha times the states. The last column holds a itself."""
    starts = np.array([[alpha], [alpha * rows.n_states]])
    counts = np.arange(int(min(rows.weights.sum() + 1, _LONGEST_TABLE)))
    return np.hstack([gammaln(starts + counts), starts])


@vector_helper
def log_gamma(table: FloatArray, count: float) -> float:
    """Reads one line of `log_gamma_table`. Fractional and large counts are computed."""
    last = len(table) - 1
    if count < last and int(count) == count:
        return table[int(count)]
    return math.lgamma(table[last] + count)


@helper
def renumber(keys: IntArray, span: int) -> tuple[IntArray, IntArray]:
    """Number keys below `span` by first appearance. Returns the numbers, and where each first appears."""
    n = len(keys)
    numbers, firsts, count = np.empty(n, np.int64), np.empty(n, np.int64), 0
    size = 64
    while size < span and size < 4 * n:
        size *= 2
    table = np.empty(size, np.int64)
    for i in range(size):
        table[i] = -1
    for i in range(n):
        slot = keys[i]
        if span > size:
            slot = (slot % 2147483647 * 1103515245 >> 20) & (size - 1)
            while table[slot] >= 0 and keys[firsts[table[slot]]] != keys[i]:
                slot = (slot + 1) & (size - 1)
        number = table[np.uint64(slot)]
        if number < 0:
            number, table[slot], firsts[count] = count, count, i
            count += 1
        numbers[i] = number
    return numbers, firsts[:count]


@kernel
def cells_of(levels: ByteArray, labels: ByteArray, sizes: IntArray) -> tuple[IntArray, IntArray]:
    """As `renumber`, for the cell of each row when `labels[j, level]` is a class from 0 to `sizes[j]`."""
    keys = np.empty(levels.shape[1], np.int64)
    for i in range(len(keys)):
        keys[i] = 0
    span: Any = np.int64(1)  # a literal would compile `renumber` a second time
    for j in range(len(sizes)):
        if sizes[j] > 1:
            if span > 1 << 50:
                keys, firsts = renumber(keys, span)
                span = len(firsts)
            radix, classes, column = sizes[j] + 1, labels[j], levels[j]
            for i in range(len(keys)):
                keys[i] = keys[i] * radix + classes[column[i]]
            span *= radix
    return renumber(keys, span)


@helper
def outcomes_of(cell: IntArray, n_cells: int, y: ByteArray, n_states: int) -> tuple[IntArray, IntArray]:
    """As `renumber`, for each row's pair of cell and state."""
    keys = np.empty(len(y), np.int64)
    for i in range(len(y)):
        keys[i] = cell[i] * n_states + y[i]
    return renumber(keys, n_cells * n_states)


@helper
def log_evidence(rows: Rows, labels: ByteArray, sizes: IntArray, table: FloatArray) -> tuple[float, int]:
    """The log-likelihood of hard partitions with the kernels integrated out (S.1), and the occupied cells."""
    cell, cells = cells_of(rows.levels, labels, sizes)
    outcome, outcomes = outcomes_of(cell, len(cells), rows.y, rows.n_states)
    counts, totals, weights = np.zeros(len(outcomes)), np.zeros(len(cells)), rows.weights
    for i in range(len(cell)):
        counts[outcome[i]] += weights[i]
    of_counts, of_totals, total = table[0], table[1], 0.0
    for i in range(len(counts)):
        total += log_gamma(of_counts, counts[i]) - of_counts[0]
        totals[cell[outcomes[i]]] += counts[i]
    for i in range(len(totals)):
        total -= log_gamma(of_totals, totals[i]) - of_totals[0]
    return total, len(cells)


@vector_helper
def choose(logs: FloatArray, count: int, uniform: float) -> int:
    """An index below `count`, with probability proportional to exp(logs). Overwrites `logs`."""
    top, total = -math.inf, 0.0
    for i in range(count):
        top = max(top, logs[i])
    for i in range(count):
        if logs[i] > top - 40:
            total += math.exp(logs[i] - top)
        logs[i] = total
    chosen = 0
    while chosen < count - 1 and logs[chosen] <= uniform * total:
        chosen += 1
    return chosen


@vector_helper
def accepts(log_posterior_ratio: float, log_proposal_ratio: float, uniform: float) -> bool:
    """The Metropolis-Hastings test. The proposal ratio is that of the reverse move to the forward one."""
    return uniform < math.exp(min(log_posterior_ratio + log_proposal_ratio, 0.0))


@helper
def shuffled(count: int, generator: np.random.Generator) -> IntArray:
    """0 to count - 1 in random order. `Generator.permutation` takes seconds to compile."""
    order = np.zeros(count, np.int64)
    for i in range(count):
        other = int(generator.random() * (i + 1))
        order[i] = order[other]
        order[other] = i
    return order
