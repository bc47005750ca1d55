"""Find the occupied cells of the core tensor, and the likelihood of hard partitions, for both samplers.

The core tensor can have far more cells than there are rows, so it is never stored. Each row's cell is written as
one integer, with its classes as the digits, and the integers that occur are numbered from 0.

Throughout, `partitions[j, level]` is the class of a level of predictor j, from 1, and 0 for the hole.

Each predictor's levels are grouped into classes, and `sizes[j]` is the number of classes of predictor j. A cell is
one class of each predictor, and the core tensor is the table of all cells. A cell is occupied if some row is in it.
Its kernel is its distribution of the next state, with a Dirichlet(alpha, ..., alpha) prior.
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
"""A cell's key must fit in a 64-bit integer, so neither sampler enters a state with more cells than this."""

_LARGEST_KEY = 1 << 50  # one more digit, which is below 256, then cannot overflow
_LONGEST_TABLE = 1 << 16  # of log-gammas: 1 MB in all. Larger counts are computed


class TensorRows(NamedTuple):
    """The rows to fit."""

    levels: ByteArray  # (predictors, rows): each predictor's value, from 1, or 0 where it is missing
    y: ByteArray  # the state of each row
    weights: FloatArray  # how many rows each stands for
    n_levels: IntArray  # of each predictor, not counting the hole
    n_states: int


def log_gamma_table(alpha: float, rows: TensorRows) -> FloatArray:
    """ln Gamma(a + n) for n = 0, 1, ..., with a = alpha in row 0 and a = alpha * states in row 1.

    The last column holds a itself, for the counts that the table lacks.
    """
    starts = np.array([[alpha], [alpha * rows.n_states]])
    counts = np.arange(int(min(rows.weights.sum() + 1, _LONGEST_TABLE)))
    return np.hstack([gammaln(starts + counts), starts])


@vector_helper
def log_gamma(table: FloatArray, count: float) -> float:
    """ln Gamma(a + count), from one row of `log_gamma_table`. Fractional and large counts are computed."""
    last = len(table) - 1
    if count < last and int(count) == count:
        return table[int(count)]
    return math.lgamma(table[last] + count)


@helper
def number_keys(keys: IntArray, span: int) -> tuple[IntArray, IntArray]:
    """Number the distinct keys, which lie from 0 to below `span`, in the order in which they first appear.

    Returns each key's number, and the position at which each number first appears. A small span is looked up
    directly, and a large one in a hash table with linear probing.
    """
    n = len(keys)
    numbers, firsts, count = np.empty(n, np.int64), np.empty(n, np.int64), 0
    # The table has a slot for every possible key, or else at least four for each key given. Its size is a power of
    # two, so `& (size - 1)` is the remainder. A slot holds the number of its key, or -1.
    size = 64
    while size < span and size < 4 * n:
        size *= 2
    table = np.empty(size, np.int64)
    for i in range(size):  # here and below, a loop compiles faster than np.full or np.zeros
        table[i] = -1
    for i in range(n):
        slot = keys[i]
        if span > size:
            # The hash is the middle bits of (key mod 2^31 - 1) times an odd number. The modulus prevents overflow.
            # These numbers affect only the speed, as the keys themselves are compared.
            slot = (slot % 2147483647 * 1103515245 >> 20) & (size - 1)
            while table[slot] >= 0 and keys[firsts[table[slot]]] != keys[i]:
                slot = (slot + 1) & (size - 1)
        number = table[np.uint64(slot)]  # an unsigned index spares Numba's test for a negative one
        if number < 0:
            number, table[slot], firsts[count] = count, count, i
            count += 1
        numbers[i] = number
    return numbers, firsts[:count]


@kernel
def cells_of(levels: ByteArray, partitions: ByteArray, sizes: IntArray) -> tuple[IntArray, IntArray]:
    """The number of each row's cell, and the first row in each occupied cell. Predictors of size 1 are ignored.

    `levels` is (predictors, rows). `span` is a bound on the keys so far. When another digit might overflow, the keys
    are replaced by their numbers, which are small and tell the same rows apart.
    """
    keys = np.empty(levels.shape[1], np.int64)
    for i in range(len(keys)):
        keys[i] = 0
    span: Any = np.int64(1)  # a literal would compile `number_keys` a second time
    for j in range(len(sizes)):
        if sizes[j] > 1:
            if span > _LARGEST_KEY:
                keys, firsts = number_keys(keys, span)
                span = len(firsts)
            # The radix is one more than the size, as the hole is a class of its own.
            radix, classes, column = sizes[j] + 1, partitions[j], levels[j]
            for i in range(len(keys)):
                keys[i] = keys[i] * radix + classes[column[i]]
            span *= radix
    return number_keys(keys, span)


@helper
def outcomes_of(cell: IntArray, n_cells: int, y: ByteArray, n_states: int) -> tuple[IntArray, IntArray]:
    """The number of each row's *outcome*, which is its cell together with its state, and the first row of each."""
    keys = np.empty(len(y), np.int64)
    for i in range(len(y)):
        keys[i] = cell[i] * n_states + y[i]
    return number_keys(keys, n_cells * n_states)


@helper
def log_evidence(
    rows: TensorRows, partitions: ByteArray, sizes: IntArray, log_gammas: FloatArray
) -> tuple[float, int]:
    """The log-likelihood of hard partitions with the kernels integrated out, and the number of occupied cells.

    `log_gammas` is a `log_gamma_table`. A cell with counts n_y of the C states, n in all, adds the log of its
    Dirichlet-multinomial probability:

        sum over y of [ln Gamma(alpha + n_y) - ln Gamma(alpha)] - [ln Gamma(C alpha + n) - ln Gamma(C alpha)].

    A count of 0 adds nothing, so only the outcomes that occur are visited.
    """
    cell, cell_firsts = cells_of(rows.levels, partitions, sizes)
    outcome, outcome_firsts = outcomes_of(cell, len(cell_firsts), rows.y, rows.n_states)
    counts, totals, weights = np.zeros(len(outcome_firsts)), np.zeros(len(cell_firsts)), rows.weights
    for i in range(len(cell)):
        counts[outcome[i]] += weights[i]
    of_counts, of_totals, evidence = log_gammas[0], log_gammas[1], 0.0
    for i in range(len(counts)):
        evidence += log_gamma(of_counts, counts[i]) - of_counts[0]
        totals[cell[outcome_firsts[i]]] += counts[i]
    for i in range(len(totals)):
        evidence -= log_gamma(of_totals, totals[i]) - of_totals[0]
    return evidence, len(totals)
