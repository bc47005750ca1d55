"""Reduce a panel to what a mixture's EM needs: how often each sequence holds each window.

A window is a past together with the state that followed it. A chain's likelihood depends on a sequence only
through these counts, so `fitting` makes them once, and every step of EM is then two matrix products.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.counting import group_patterns

TINY_COUNT = 1e-250
"""Added to counts so that their logarithms are finite."""

_DENSE_SHARE = 0.1  # of cells that are not zero, above which dense products are the quicker


class PastsAtDepth(NamedTuple):
    """The windows, grouped by their pasts cut to one depth. The windows of one past are adjacent."""

    firsts: IntArray  # the first window of each past
    pasts: IntArray  # the past of each window
    to_cells: Any  # sparse (windows, cells), a cell being a cut past with a next state; None at full depth
    n_free: FloatArray  # the free parameters of each past

    @classmethod
    def of(cls, windows: CodeArray, depth: int, n_free: FloatArray) -> "PastsAtDepth":
        """Group the sorted (windows, lags + 1) patterns by their first `depth` lags."""
        # `group_patterns` finds the distinct rows of a matrix, sorted, and its `index` numbers each row among them.
        pasts = group_patterns(windows[:, :depth]).index
        firsts, to_cells = np.flatnonzero(np.diff(pasts, prepend=-1)), None
        if depth < windows.shape[1] - 1:
            cells = group_patterns(windows[:, [*range(depth), -1]]).index
            to_cells = sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)))
        return cls(firsts, pasts, to_cells, n_free[firsts])

    def log_probabilities(self, totals: FloatArray) -> FloatArray:
        """From (groups, windows) counts, estimate the log-probability of each window's state given its past."""
        # Windows that differ only beyond this depth are one cell, and each is given the cell's total.
        cells = totals if self.to_cells is None else totals @ self.to_cells @ self.to_cells.T
        return np.log(cells / np.add.reduceat(totals, self.firsts, axis=1)[:, self.pasts])


@dataclass(frozen=True, eq=False)
class WindowCounts:
    """Each sequence's count of each window."""

    counts: Any  # (sequences, windows), dense or sparse
    weights: FloatArray  # per sequence
    depths: list[PastsAtDepth]  # the full depth first; more only where each group prunes its own tree
    n_obs: float  # the total weight of the rows counted

    @classmethod
    def of(cls, data: Coded, rows: IntArray, pasts: CodeArray, *, pruned: bool) -> "WindowCounts":
        """Count the windows of `rows`, whose `pasts` are (rows, lags), newest first.

        A row whose past holds a hole is left out, as what stood in the hole would be read as a trait of the
        sequence. With `pruned`, each group may shorten any past, as a context tree does.
        """
        whole = (pasts != HOLE).all(axis=1)
        rows, pasts = rows[whole], pasts[whole]
        windows, index, _ = group_patterns(np.column_stack([pasts, data.y[rows]]))
        n_sequences, depth = len(data.offsets) - 1, pasts.shape[1]
        repeats = np.ones(len(rows)) if data.repeats is None else data.repeats[rows]
        counts = sparse.csr_array((repeats, (data.sequence_of(rows), index)), (n_sequences, len(windows)))
        # A past may be followed by whatever has followed its last state. Rare pasts thus pay in full.
        # So each window's past has as many free parameters as its last state has distinct successors, less one.
        last = group_patterns(windows[:, : min(depth, 1)]).index
        pairs = group_patterns(np.column_stack([last, windows[:, -1]])).patterns
        n_free = np.bincount(pairs[:, 0]).astype(np.float64)[last] - 1
        depths = [depth, *range(depth - 1, 0, -1)] if pruned else [depth]
        return cls(
            counts.toarray() if counts.nnz > _DENSE_SHARE * n_sequences * len(windows) else counts,
            np.ones(n_sequences) if data.weights is None else data.weights,
            [PastsAtDepth.of(windows, one, n_free) for one in depths],
            float(data.weights_of(rows).sum()),
        )

    def reweighted(self, weights: FloatArray, sequences: Any = slice(None)) -> "WindowCounts":
        """Return some of the sequences, with other weights."""
        counts = self.counts[sequences]
        return replace(self, counts=counts, weights=weights, n_obs=float((weights @ counts).sum()))

    def pooled_probabilities(self) -> FloatArray:
        """Return the probability of each window's state given its past, in the panel as one group."""
        totals = (self.weights @ self.counts)[None] + TINY_COUNT
        return np.exp(self.depths[0].log_probabilities(totals))[0]

    @property
    def penalty_per_parameter(self) -> float:
        """What BIC charges the log-likelihood for a parameter: ln(rows) / 2."""
        return float(np.log(max(self.n_obs, 1.0))) / 2

    def estimate(self, totals: FloatArray) -> tuple[FloatArray, float]:
        """From (groups, windows) counts, return the log-probabilities and the number of parameters.

        With several depths, each group gets its best tree by BIC, pruned from the leaves up (Csiszar and
        Talata, "Context tree estimation for not necessarily finite memory processes, via BIC and MDL").
        """
        totals, deepest = totals + TINY_COUNT, self.depths[0]
        logs = deepest.log_probabilities(totals)
        if len(self.depths) == 1:
            return logs, len(totals) * float(deepest.n_free.sum())
        n_free = np.zeros(totals.shape)  # a leaf's parameters are booked on its first window
        n_free[:, deepest.firsts] = deepest.n_free
        for shorter in self.depths[1:]:
            shorter_logs, shorter_free = shorter.log_probabilities(totals), np.zeros(totals.shape[1])
            shorter_free[shorter.firsts] = shorter.n_free
            # A past is split if the best deeper tree gains more log-likelihood than its further parameters cost.
            gains = totals * (logs - shorter_logs) - self.penalty_per_parameter * (n_free - shorter_free)
            split = (np.add.reduceat(gains, shorter.firsts, axis=1) > 0)[:, shorter.pasts]
            logs, n_free = np.where(split, logs, shorter_logs), np.where(split, n_free, shorter_free)
        return logs, float(n_free.sum())
