"""Group the rows that share a past, so that a tree is grown or walked once per past instead of once per row.

`numerics.counting.group_patterns` does the like for any matrix of codes. Here the pasts are read straight from
the series, which spares building a (rows, depth) matrix for every tree that is grown.

`y` holds the states of the whole timeline, negative at a hole, and `before` is how many earlier rows each of the
`rows` has in its sequence.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.numerics.jit import kernel

_FEWEST_ROWS = 20_000  # below this, grouping saves less than its kernels take to load
_PASTS_PER_ROW = 4  # with more possible pasts than this, few rows share one


@kernel
def _number_pasts(
    y: CodeArray, rows: IntArray, before: IntArray, depth: int, n_states: int, table: CodeArray,
    groups: CodeArray, examples: IntArray,
) -> int:  # fmt: skip
    """Number the pasts from 0 as they appear, fill `groups` and `examples`, and return how many there are.

    A past is a numeral with the digits 1 to `n_states`, and `table` holds its number plus 1. It ends at its first
    hole or at the start of its sequence, and a last binary digit tells which.
    """
    count = 0
    for at in range(len(rows)):
        key, place = 0, 2
        for lag in range(1, min(depth, before[at]) + 1):
            state = y[rows[at] - lag]
            if state < 0:
                key += 1
                break
            key += (state + 1) * place
            place *= n_states
        if not table[key]:
            examples[count] = rows[at]
            count += 1
            table[key] = count
        groups[at] = table[key] - 1
    return count


@kernel
def _counting_sort(rows: IntArray, groups: CodeArray, places: IntArray, out: IntArray) -> None:
    """Write each group's rows to `out`, starting at the group's place."""
    for at in range(len(rows)):
        out[places[groups[at]]] = rows[at]
        places[groups[at]] += 1


class EqualPasts(NamedTuple):
    """Rows in groups that no tree of some depth can tell apart."""

    rows: IntArray
    examples: IntArray  # one row of each group
    groups: CodeArray | None  # of each row; None if each is a group of its own

    @classmethod
    def of(cls, data: Coded, rows: IntArray, depth: int) -> "EqualPasts":
        """Group `rows` by their last `depth` states. What lies behind a hole is ignored: no context reaches there."""
        n_states = int(data.n_states[0])
        # There is a key for each past of each length, and for each of the two ways in which it can end.
        n_keys = 2 * sum(n_states**length for length in range(depth + 1))
        if len(rows) < _FEWEST_ROWS or n_keys > _PASTS_PER_ROW * len(rows):
            return cls(rows, rows, None)
        groups, examples = np.empty(len(rows), np.int32), np.empty(min(n_keys, len(rows)), np.int64)
        table = np.zeros(n_keys, np.int32)
        count = _number_pasts(data.y, rows, data.steps_before(rows), depth, n_states, table, groups, examples)
        return cls(rows, examples[:count], groups)

    def weights(self, data: Coded) -> FloatArray:
        """Return the total weight of each group."""
        if self.groups is None:
            return data.weights_of(self.rows)
        each = data.weights_of(self.rows) if data.is_weighted else None
        return np.bincount(self.groups, each).astype(np.float64)

    def sorted(self, order: IntArray) -> tuple[IntArray, IntArray]:
        """Return the rows with their groups in that order, and the edges of the groups among them."""
        if self.groups is None:
            return self.rows[order], np.arange(len(order) + 1)
        edges = offsets_of(np.bincount(self.groups)[order])
        places, rows = np.empty_like(order), np.empty_like(self.rows)
        places[order] = edges[:-1]
        _counting_sort(self.rows, self.groups, places, rows)
        return rows, edges
