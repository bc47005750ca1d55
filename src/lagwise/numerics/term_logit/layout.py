"""Where each term's columns and coefficients lie."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.entries import Columns


class Layout:
    """The free terms come first. Coefficients are one vector: the free ones state by state, and then the tied."""

    def __init__(self, terms: Mapping[str, Columns], n_states: int) -> None:
        self.n_states, self.width = n_states, 0
        self.n_free = sum(term.width for term in terms.values() if term.states is None)
        self.columns: dict[str, IntArray] = {}
        self.places: dict[str, IntArray] = {}  # of each term's coefficients in the vector
        firsts = np.arange(n_states)[:, None] * self.n_free
        for name, term in sorted(terms.items(), key=lambda item: item[1].states is not None):
            self.columns[name] = np.arange(self.width, self.width + term.width)
            self.places[name] = (firsts if term.states is None else firsts[-1:]) + self.columns[name]
            self.width += term.width
        self.n_tied = self.width - self.n_free
        self.size = n_states * self.n_free + self.n_tied
        self.owners = np.empty(self.size, np.int64)  # each coefficient's term, by its order in `places`
        for number, places in enumerate(self.places.values()):
            self.owners[places] = number

    def vector(self, by_term: Mapping[str, Any]) -> FloatArray:
        """Terms that are not given get 0."""
        joined = np.zeros(self.size)
        for name in self.places.keys() & by_term.keys():
            joined[self.places[name]] = by_term[name]
        return joined

    def sums(self, vector: FloatArray) -> FloatArray:
        """Over each term's coefficients."""
        return np.bincount(self.owners, vector, len(self.places)).astype(np.float64)

    def parts(self, vector: FloatArray) -> tuple[FloatArray, FloatArray]:
        cut = self.size - self.n_tied
        return vector[:cut].reshape(self.n_states, self.n_free), vector[cut:]
