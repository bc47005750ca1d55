"""How the sparse logit stores the entries of its terms, and where their coefficients lie in one vector.

A *term* is a named group of columns, of which each row uses only a few: its *entries*. An entry of a *free* term adds
value * coefficient[state, column] to the score of every next state. An entry of a *tied* term adds
value * coefficient[column] to the score of one state, which it names. An effect on staying put is tied.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of

_ROWS_PER_COPY = 3_000  # few enough to be transposed within the processor's cache


class TermColumns(NamedTuple):
    """One term on some rows. In row r, the column `index[r, e]` has the value `values[r, e]`, and the rest are 0."""

    width: int  # the number of columns
    index: Any  # (rows, entries) of uint16
    values: Any  # (rows, entries) of float32
    states: Any = None  # (rows, entries) of uint8: the state that each entry adds to; None for a free term

    @classmethod
    def of(cls, n_states: int, width: int, index: Any, values: Any, states: Any = None) -> "TermColumns":
        """Make a term from arrays that broadcast to (rows, entries).

        With two states only the difference of their scores matters, so every term is tied to the second state.
        """
        if n_states == 2:
            if states is not None:
                values = np.where(states == 1, values, -values)
            states = 1
        shape = np.broadcast(index, values, 0 if states is None else states).shape

        def filled(source: Any, dtype: Any) -> Any:
            # It is stored entry by entry, as terms have few entries and are copied whole.
            array = np.empty(shape, dtype, order="F")
            array[:] = source
            return array

        tied = None if states is None else filled(states, np.uint8)
        return cls(width, filled(index, np.uint16), filled(values, np.float32), tied)

    @property
    def is_tied(self) -> bool:
        return self.states is not None

    def coefficient_shape(self, n_states: int) -> tuple[int, int]:
        """Return (states, columns) for a free term, and (1, columns) for a tied one."""
        return (1 if self.is_tied else n_states, self.width)

    def rows(self, rows: Any) -> "TermColumns":
        """Return the term on some of its rows."""
        states = self.states[rows] if self.is_tied else None
        return TermColumns(self.width, self.index[rows], self.values[rows], states)


class JoinedEntries(NamedTuple):
    """The entries of several terms side by side, stored row by row. Those of the tied terms come last."""

    columns: Any  # (rows, entries), numbered over all the terms
    values: Any  # (rows, entries)
    states: Any  # (rows, tied entries)

    @classmethod
    def of(cls, terms: Sequence[TermColumns]) -> "JoinedEntries":
        """Join terms, of which the free ones must come first."""
        n_rows, first_columns = len(terms[0].index), offsets_of([term.width for term in terms])[:-1]
        columns = _side_by_side([term.index for term in terms], n_rows, np.uint16)
        columns += np.repeat(first_columns, [term.index.shape[1] for term in terms]).astype(np.uint16)
        values = _side_by_side([term.values for term in terms], n_rows, np.float32)
        states = _side_by_side([term.states for term in terms if term.is_tied], n_rows, np.uint8)
        return cls(columns, values, states)


def _side_by_side(parts: list[Any], n_rows: int, dtype: Any) -> Any:
    """Join (rows, k) arrays that are stored by column into one that is stored by row."""
    joined = np.empty((n_rows, sum(part.shape[1] for part in parts)), dtype)
    if parts:
        for start in range(0, n_rows, _ROWS_PER_COPY):
            rows = slice(start, start + _ROWS_PER_COPY)
            joined[rows] = np.concatenate([part[rows].T for part in parts]).T
    return joined


class CoefficientLayout:
    """Numbers the columns of some terms, the free ones first, and places their coefficients in one vector.

    The vector holds the first state's coefficient for every free column, then the second state's and so on, and
    last the coefficients of the tied columns.

    Attributes
    ----------
    n_free, n_tied, width
        The numbers of free, tied and all columns.
    size
        The length of the vector.
    columns
        By term: the numbers of its columns.
    places
        By term: where its coefficients lie in the vector, in the term's `coefficient_shape`.
    term_numbers
        For each place in the vector, its term's position in `places`.
    """

    def __init__(self, terms: Mapping[str, TermColumns], n_states: int) -> None:
        self.n_states, self.width = n_states, 0
        self.n_free = sum(term.width for term in terms.values() if not term.is_tied)
        self.columns: dict[str, IntArray] = {}
        self.places: dict[str, IntArray] = {}
        state_starts = np.arange(n_states)[:, None] * self.n_free
        for name, term in sorted(terms.items(), key=lambda item: item[1].is_tied):
            self.columns[name] = np.arange(self.width, self.width + term.width)
            # Tied columns are numbered from `n_free`, so counting from the last state's start puts them at the end.
            self.places[name] = (state_starts[-1:] if term.is_tied else state_starts) + self.columns[name]
            self.width += term.width
        self.n_tied = self.width - self.n_free
        self.size = n_states * self.n_free + self.n_tied
        self.term_numbers = np.empty(self.size, np.int64)
        for number, places in enumerate(self.places.values()):
            self.term_numbers[places] = number

    def vector(self, by_term: Mapping[str, Any]) -> FloatArray:
        """Lay out an array or one number for each term. Terms that are not given get 0."""
        joined = np.zeros(self.size)
        for name in self.places.keys() & by_term.keys():
            joined[self.places[name]] = by_term[name]
        return joined

    def sums_by_term(self, vector: FloatArray) -> FloatArray:
        """Add up each term's part of a vector, in the order of `places`."""
        return np.bincount(self.term_numbers, vector, len(self.places)).astype(np.float64)

    def free_part(self, vector: FloatArray) -> FloatArray:
        """Return a (states, free columns) view of a vector."""
        return vector[: self.size - self.n_tied].reshape(self.n_states, self.n_free)
