"""Group rows that share a past, so that a tree is walked once per past instead of once per row."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.numerics.jit import kernel

_FEWEST_ROWS = 20_000  # below this, grouping saves less than its kernels take to load
_SLOTS_PER_ROW = 4


@kernel
def _number_pasts(
    y: CodeArray, rows: IntArray, before: IntArray, depth: int, radix: int, table: CodeArray,
    groups: CodeArray, examples: IntArray,
) -> int:  # fmt: skip
    """Number the pasts from 0 as they appear. `table` holds the number plus 1, by the past as a numeral.

    A past ends at its first hole. The last bit of its numeral tells that from the start of a sequence.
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
            place *= radix
        if not table[key]:
            examples[count] = rows[at]
            count += 1
            table[key] = count
        groups[at] = table[key] - 1
    return count


@kernel
def _deal(rows: IntArray, groups: CodeArray, places: IntArray, out: IntArray) -> None:
    for at in range(len(rows)):
        out[places[groups[at]]] = rows[at]
        places[groups[at]] += 1


class EqualPasts(NamedTuple):
    rows: IntArray
    examples: IntArray  # one row of each group
    groups: CodeArray | None  # of each row; None if each is a group of its own

    @classmethod
    def of(cls, data: Coded, rows: IntArray, depth: int) -> "EqualPasts":
        """What lies behind a hole makes no difference, as no context reaches there."""
        radix = int(data.n_states[0])
        slots = 2 * sum(radix**length for length in range(depth + 1))
        if len(rows) < _FEWEST_ROWS or slots > _SLOTS_PER_ROW * len(rows):
            return cls(rows, rows, None)
        groups, examples = np.empty(len(rows), np.int32), np.empty(min(slots, len(rows)), np.int64)
        table = np.zeros(slots, np.int32)
        count = _number_pasts(data.y, rows, data.steps_before(rows), depth, radix, table, groups, examples)
        return cls(rows, examples[:count], groups)

    def weights(self, data: Coded) -> FloatArray:
        if self.groups is None:
            return data.weights_of(self.rows)
        each = data.weights_of(self.rows) if data.is_weighted else None
        return np.bincount(self.groups, each).astype(np.float64)

    def sorted(self, order: IntArray) -> tuple[IntArray, IntArray]:
        """The rows with their groups in that order, and where each group starts and ends among them."""
        if self.groups is None:
            return self.rows[order], np.arange(len(order) + 1)
        edges = offsets_of(np.bincount(self.groups)[order])
        places, rows = np.empty_like(order), np.empty_like(self.rows)
        places[order] = edges[:-1]
        _deal(self.rows, self.groups, places, rows)
        return rows, edges
