"""Errors that allow for dependence: clustered by sequence in a panel, and by long stretches in a series."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded

ERROR_KINDS = ("robust", "model")
FEWEST_PANEL_SEQUENCES = 10


class Clusters(NamedTuple):
    """Groups of rows that are nearly independent of each other."""

    ids: IntArray  # per row, from 0
    copies: FloatArray  # per cluster: how many independent copies it stands for
    by_sequence: bool

    @property
    def df(self) -> float:
        """For the t distribution of an estimate over its error."""
        return float(self.copies.sum() - 1)

    def totals(self, scores: FloatArray) -> FloatArray:
        """(clusters, k) from (rows, k)."""
        n_rows = len(self.ids)
        members = sparse.csc_array(
            (np.ones(n_rows), self.ids, np.arange(n_rows + 1)), (len(self.copies), n_rows)
        )
        return members @ scores

    def covariance(self, scores: FloatArray) -> FloatArray:
        """Of the sum of `scores`, which are (rows, k), already weighted, and of mean 0. NaN for one cluster."""
        totals = self.totals(scores) / np.sqrt(self.copies)[:, None]
        return totals.T @ totals * (1 + 1 / self.df if self.df > 0 else np.nan)


def make_a_panel(lengths: FloatArray, copies: FloatArray | IntArray) -> bool:
    """By the effective number of sequences, so that one long series with a few fragments is no panel.

    Fewer than ten are too uneven to stand for each other.
    """
    return bool((copies @ lengths) ** 2 >= (FEWEST_PANEL_SEQUENCES - 0.5) * (copies @ lengths**2))


def clusters_of(data: Coded, rows: IntArray, stretches: int = 16) -> Clusters:
    """Sequences where there are enough, or else about `stretches` runs of the sorted `rows`.

    Few long stretches stay independent under slow movement; the t distribution pays for their fewness.
    """
    owners = data.sequence_of(rows)
    sizes = np.bincount(owners, minlength=len(data.offsets) - 1).astype(np.float64)
    copies = np.ones(len(sizes)) if data.weights is None or data.sampled else data.weights
    by_sequence = make_a_panel(sizes, copies)
    keys = owners
    if not by_sequence:
        pieces = np.ceil(stretches * sizes / max(float(copies @ sizes), 1.0))
        places = np.arange(len(rows)) - np.searchsorted(owners, owners)
        keys = owners * (int(pieces.max()) + 1) + (places * pieces[owners] // sizes[owners]).astype(np.int64)
    _, first, ids = np.unique(keys, return_index=True, return_inverse=True)
    return Clusters(ids, copies[owners[first]], by_sequence)
