"""The columns of one term, and the design that joins several terms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.numerics.term_logit.kernels import LANES, Entries, add_information, sweep

_MOST_INFORMATION_ROWS = 6_000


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
        tied = None if states is None else targets.astype(np.uint8)
        return cls(width, index.astype(np.uint16), values.astype(np.float32), tied)

    def shape(self, n_states: int) -> tuple[int, int]:
        """Of the term's coefficients."""
        return (n_states if self.states is None else 1, self.width)

    def rows(self, rows: Any) -> "Columns":
        states = None if self.states is None else self.states[rows]
        return Columns(self.width, self.index[rows], self.values[rows], states)


def _side_by_side(parts: list[Any], n_rows: int, dtype: Any) -> Any:
    return np.concatenate([np.empty((n_rows, 0), dtype), *parts], axis=1)


class Design:
    """Coefficients are one vector: those of the free terms, state by state, and then the tied ones."""

    def __init__(self, terms: Mapping[str, Columns], n_states: int) -> None:
        self.n_states, self.n_rows = n_states, len(next(iter(terms.values())).index)
        self._padded = -(-n_states // LANES) * LANES
        self.places: dict[str, IntArray] = {}  # of each term's coefficients in the vector
        free = {name: term for name, term in terms.items() if term.states is None}
        tied = {name: term for name, term in terms.items() if term.states is not None}
        self.n_free, self.n_tied = (sum(term.width for term in kind.values()) for kind in (free, tied))
        self.size = n_states * self.n_free + self.n_tied
        arrays = []
        for kind, firsts in (
            (free, np.arange(n_states) * self.n_free),
            (tied, np.array([self.size - self.n_tied])),
        ):
            edges = offsets_of([term.width for term in kind.values()])
            for name, start, stop in zip(kind, edges, edges[1:], strict=False):
                self.places[name] = firsts[:, None] + np.arange(start, stop)
            index = _side_by_side([term.index for term in kind.values()], self.n_rows, np.uint16)
            index += np.repeat(edges[:-1], [term.index.shape[1] for term in kind.values()]).astype(np.uint16)
            arrays += [index, _side_by_side([term.values for term in kind.values()], self.n_rows, np.float32)]
        arrays.append(_side_by_side([term.states for term in tied.values()], self.n_rows, np.uint8))
        self.entries = Entries(*map(np.ascontiguousarray, arrays))

    def vector(self, by_term: Mapping[str, Any], default: float = 0.0) -> FloatArray:
        joined = np.full(self.size, default)
        for name in self.places.keys() & by_term.keys():
            joined[self.places[name]] = by_term[name]
        return joined

    def parts(self, vector: FloatArray) -> tuple[FloatArray, FloatArray]:
        cut = self.size - self.n_tied
        return vector[:cut].reshape(self.n_states, self.n_free), vector[cut:]

    def _sweep(
        self, y: IntArray, weights: FloatArray, theta: FloatArray, laws: FloatArray, curving: bool
    ) -> tuple[float, FloatArray]:
        by_state, tied = self.parts(theta)
        free, free_sums = np.zeros((2, self.n_free, self._padded))
        free[:, : self.n_states], tied_sums = by_state.T, np.zeros(self.n_tied)
        loglik = sweep(self.entries, y, weights, free, tied, laws, curving, free_sums, tied_sums)
        return loglik, np.append(free_sums.T[: self.n_states], tied_sums)

    def evaluate(
        self, y: IntArray, weights: FloatArray, theta: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        """The log-likelihood, its gradient, and the (rows, states) laws, also of rows with weight 0."""
        laws = np.empty((self.n_rows, self.n_states))
        return *self._sweep(y, weights, theta, laws, False), laws

    def laws(self, coefficients: Mapping[str, FloatArray]) -> FloatArray:
        return self.evaluate(
            np.zeros(self.n_rows, np.int64), np.zeros(self.n_rows), self.vector(coefficients)
        )[2]

    def curve(self, y: IntArray, weights: FloatArray, laws: FloatArray, direction: FloatArray) -> FloatArray:
        """The exact information times `direction`."""
        return self._sweep(y, weights, direction, laws, True)[1]

    def information(self, weights: FloatArray, laws: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A block per state for the free terms, and one for the tied. It is exact for two states.

        On long data it comes from a sample, in which uncertain rows are likelier as they inform most.
        """
        if np.count_nonzero(weights) > _MOST_INFORMATION_ROWS:
            chances = weights * (1.02 - np.einsum("ij,ij->i", laws, laws))
            chances = np.minimum(chances * (_MOST_INFORMATION_ROWS / chances.sum()), 1)
            drawn = np.random.default_rng(0).random(len(chances)) < chances
            weights = np.divide(weights, chances, out=np.zeros(len(weights)), where=drawn)
        free, tied = np.zeros((self.n_free, self.n_free, self._padded)), np.zeros((self.n_tied, self.n_tied))
        add_information(self.entries, weights, laws, free, tied)
        free = np.ascontiguousarray(free.transpose(2, 0, 1)[: self.n_states])
        blocks = (free + free.transpose(0, 2, 1)) * (self.n_states / (self.n_states - 1))
        return blocks, (tied + tied.T)[None]
