"""Exact simulation from any model, through its vectorised one-step predictions.

Each row gets one uniform number, which turns its predicted law into a state. A block of rows is guessed,
then every row whose past has changed is drawn again, until none changes. The first wrong row is put right
in every round, so the end is exactly the path that drawing row after row would give. Paths that share their
uniforms soon merge, so a few rounds settle thousands of rows and no family needs a sampler of its own.
"""

from collections.abc import Callable

import numpy as np

from lagwise.arrays import FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded

Predictor = Callable[[Coded, IntArray], FloatArray]
"""The law of each given row, with the states of all series side by side."""

_SMALLEST_BLOCK = 64
_MOST_CELLS = 1 << 20
_CALL_COST = 300  # the overhead of one prediction call, in rows


def _settle(predict: Predictor, data: Coded, rows: IntArray, uniforms: FloatArray, memory: int) -> float:
    """Redraw `rows` until each agrees with its past. Returns predictions made per unit of call overhead."""
    edges = offsets_of(list(data.n_states))
    pending = np.arange(len(rows))
    calls = predictions = 0
    while len(pending):
        active = rows[pending]
        laws = predict(data, active)
        changed = np.zeros(len(active), dtype=bool)
        for series, codes in enumerate(data.codes):
            cumulative = laws[:, edges[series] : edges[series + 1]].cumsum(axis=1)
            threshold = uniforms[pending, series, None] * cumulative[:, -1:]
            drawn = (cumulative[:, :-1] <= threshold).sum(axis=1)
            changed |= drawn != codes[active]
            codes[active] = drawn
        calls, predictions = calls + 1, predictions + len(active)
        moved = pending[changed]
        reach = np.searchsorted(rows, rows[moved] + memory, side="right")
        pending = joined_ranges(moved + 1, np.minimum(reach, np.append(moved[1:] + 1, len(rows))))
    return predictions / (calls * _CALL_COST) if calls > len(rows) // 8 else 0.0


def fill(
    predict: Predictor, data: Coded, rows: IntArray, memory: int, generator: np.random.Generator
) -> None:
    """Draw the states at the sorted `rows` into `data.codes`."""
    largest = max(1, _MOST_CELLS // sum(data.n_states))
    start, size = 0, min(4 * _SMALLEST_BLOCK, largest)
    while start < len(rows):
        block = rows[start : start + size]
        data.codes[:, block] = 0
        waste = _settle(predict, data, block, generator.random((len(block), len(data.codes))), memory)
        start += size
        # Paths of a periodic chain never merge, and there a long block only wastes work.
        size = min(largest, max(_SMALLEST_BLOCK, size // 2) if waste > 0.5 else size * 2)
