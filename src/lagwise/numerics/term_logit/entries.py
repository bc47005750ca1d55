"""The entries of one term, and those of several terms side by side."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import offsets_of

_CACHED_ROWS = 3_000


class Columns(NamedTuple):
    """A term's entries in some rows. Each array is (rows, entries)."""

    width: int
    index: Any
    values: Any
    states: Any = None  # the state that each entry adds to; None if every state has its own coefficient

    @classmethod
    def of(cls, n_states: int, width: int, index: Any, values: Any, states: Any = None) -> "Columns":
        """From arrays that broadcast. With two states one coefficient says all, so every entry is tied."""
        if n_states == 2:
            values, states = values if states is None else np.where(states == 1, values, -values), 1
        index, values, targets = np.broadcast_arrays(index, values, 0 if states is None else states)
        # Entry by entry in memory, as terms are narrow and are copied whole.
        tied = None if states is None else targets.astype(np.uint8, "F")
        return cls(width, index.astype(np.uint16, "F"), values.astype(np.float32, "F"), tied)

    def shape(self, n_states: int) -> tuple[int, int]:
        """Of the term's coefficients."""
        return (n_states if self.states is None else 1, self.width)

    def rows(self, rows: Any) -> "Columns":
        states = None if self.states is None else self.states[rows]
        return Columns(self.width, self.index[rows], self.values[rows], states)


class Entries(NamedTuple):
    """Each array is (rows, entries). The tied entries come last, and only they have `states`."""

    columns: Any
    values: Any
    states: Any

    @classmethod
    def joined(cls, terms: Sequence[Columns]) -> "Entries":
        firsts = offsets_of([term.width for term in terms])[:-1]
        n_rows, tied = len(terms[0].index), [term.states for term in terms if term.states is not None]
        columns = _side_by_side([term.index for term in terms], n_rows, np.uint16)
        columns += np.repeat(firsts, [term.index.shape[1] for term in terms]).astype(np.uint16)
        values = _side_by_side([term.values for term in terms], n_rows, np.float32)
        return cls(columns, values, _side_by_side(tied, n_rows, np.uint8))

    def rows(self, rows: Any) -> "Entries":
        return Entries(*(array[rows] for array in self))


def _side_by_side(parts: list[Any], n_rows: int, dtype: Any) -> Any:
    joined = np.empty((n_rows, sum(part.shape[1] for part in parts)), dtype)
    for start in range(0, n_rows if parts else 0, _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        joined[rows] = np.concatenate([part[rows].T for part in parts]).T
    return joined
