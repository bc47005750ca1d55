"""Passes over the rows of a design with two states. Sparse products are as quick as a kernel, and need no compiling."""

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.entries import Entries
from lagwise.numerics.term_logit.layout import Layout


class TwoStates:
    def __init__(self, entries: Entries, layout: Layout) -> None:
        n_rows, n_entries = entries.columns.shape
        kind = sparse.get_index_dtype(maxval=entries.columns.size)
        edges = np.arange(n_rows + 1, dtype=kind) * kind(n_entries)
        arrays = (entries.values.ravel().astype(np.float64), entries.columns.ravel().astype(kind), edges)
        self._matrix = sparse.csr_array(arrays, (n_rows, layout.width))
        self._transposed = self._matrix.T

    def evaluate(
        self, y: IntArray, weights: FloatArray, theta: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        odds, laws = np.exp(np.clip(self._matrix @ theta, -200, 200)), np.empty((2, len(y)))
        laws[0] = 1 / (1 + odds)
        laws[1] = odds * laws[0]
        loglik = float(np.einsum("i,i", weights, np.log(np.where(y, laws[1], laws[0]))))
        return loglik, self._transposed @ (weights * (y - laws[1])), laws.T

    def halves(
        self, rows: IntArray, weights: FloatArray, laws: FloatArray, new: IntArray
    ) -> list[FloatArray]:
        """As for more states, with one matrix."""
        scaled = self._matrix[rows].toarray()
        scaled *= np.sqrt(weights * laws[:, 0] * laws[:, 1])[:, None]
        lines = (scaled if len(new) == scaled.shape[1] else scaled[:, new]).T @ scaled
        lines[:, new] /= 2
        return [lines]
