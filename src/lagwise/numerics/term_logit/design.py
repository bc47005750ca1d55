"""The design that joins several terms."""

from collections.abc import Mapping

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.entries import Columns, Entries
from lagwise.numerics.term_logit.layout import Layout
from lagwise.numerics.term_logit.many_states import ManyStates
from lagwise.numerics.term_logit.two_states import TwoStates


class Design:
    def __init__(self, terms: Mapping[str, Columns], n_states: int) -> None:
        self.layout, self.n_rows = Layout(terms, n_states), len(next(iter(terms.values())).index)
        entries = Entries.joined([terms[name] for name in self.layout.columns])
        self.passes = (TwoStates if n_states == 2 else ManyStates)(entries, self.layout)

    def evaluate(
        self, y: IntArray, weights: FloatArray, theta: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        """The log-likelihood, its gradient, and the (rows, states) laws, also of rows with weight 0."""
        return self.passes.evaluate(y, weights, theta)

    def laws(self, coefficients: Mapping[str, FloatArray]) -> FloatArray:
        theta = self.layout.vector(coefficients)
        return self.evaluate(np.zeros(self.n_rows, np.int64), np.zeros(self.n_rows), theta)[2]
