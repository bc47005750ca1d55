"""The design of a sparse logit: several terms on the same rows, and the two passes that are made over those rows.

One pass gives the probabilities, the log-likelihood and its gradient. The other gives the products of columns from
which `information` is built. Two states need only sparse matrix products. More need the kernels of `many_states`.

A term is a named group of sparse columns, and `theta` holds the coefficients of all terms in the order of a
`CoefficientLayout`. With two states and the matrix X of all columns, the second state's log odds are X theta.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.layout import CoefficientLayout, JoinedEntries, TermColumns
from lagwise.numerics.term_logit.many_states import WIDEST_GAP, ManyStatePasses


class TwoStatePasses:
    """The passes of `ManyStatePasses` for two states, where every term adds to the log odds of the second."""

    def __init__(self, entries: JoinedEntries, layout: CoefficientLayout) -> None:
        # `entries` lists the columns that each row uses, and their values. Every row has equally many.
        n_rows, n_entries = entries.columns.shape
        index_type = sparse.get_index_dtype(maxval=entries.columns.size)
        row_starts = np.arange(n_rows + 1, dtype=index_type) * index_type(n_entries)
        values = entries.values.ravel().astype(np.float64)
        columns = entries.columns.ravel().astype(index_type)
        self._matrix = sparse.csr_array((values, columns, row_starts), (n_rows, layout.width))
        self._transposed = self._matrix.T

    def evaluate(
        self, y: IntArray, weights: FloatArray, theta: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        """Return the log-likelihood of the states `y`, its gradient, and the (rows, 2) probabilities."""
        # The clip keeps both probabilities above 0.
        odds = np.exp(np.clip(self._matrix @ theta, -WIDEST_GAP, WIDEST_GAP))
        by_state = np.empty((2, len(y)))
        by_state[0] = 1 / (1 + odds)
        by_state[1] = odds * by_state[0]
        loglik = float(np.einsum("i,i", weights, np.log(np.where(y, by_state[1], by_state[0]))))
        return loglik, self._transposed @ (weights * (y - by_state[1])), by_state.T

    def new_information(
        self, rows: IntArray, weights: FloatArray, probabilities: FloatArray, new: IntArray
    ) -> list[FloatArray]:
        """Return the rows for the `new` columns of X' diag(w p (1 - p)) X, on a sample of `rows`, in a list of one.

        Pairs of two new columns are halved, as the caller adds the transpose.
        """
        scaled = self._matrix[rows].toarray()
        scaled *= np.sqrt(weights * probabilities[:, 0] * probabilities[:, 1])[:, None]
        products = (scaled if len(new) == scaled.shape[1] else scaled[:, new]).T @ scaled
        products[:, new] /= 2
        return [products]


class TermDesign:
    """Several terms on the same rows, ready to be evaluated at any coefficients."""

    def __init__(self, terms: Mapping[str, TermColumns], n_states: int) -> None:
        self.layout = CoefficientLayout(terms, n_states)
        entries = JoinedEntries.of([terms[name] for name in self.layout.columns])
        self.n_rows = len(entries.columns)
        self.passes = (TwoStatePasses if n_states == 2 else ManyStatePasses)(entries, self.layout)

    def probabilities(self, coefficients: Mapping[str, FloatArray]) -> FloatArray:
        """Return the (rows, states) probabilities at the coefficients of each term."""
        no_states, no_weights = np.zeros(self.n_rows, np.int64), np.zeros(self.n_rows)
        return self.passes.evaluate(no_states, no_weights, self.layout.vector(coefficients))[2]
