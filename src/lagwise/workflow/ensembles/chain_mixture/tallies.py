"""Each sequence as its counts of windows, a window being a past with the state after it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.counting import group_patterns

_DENSE_SHARE = 0.1
_TINY = 1e-250


class Level(NamedTuple):
    """The windows with their pasts cut to one depth. Those of one past are adjacent."""

    firsts: IntArray  # the first window of each past
    pasts: IntArray  # the past of each window
    to_cells: Any  # sparse (windows, cells), a cell being a past with a next state; None at the full depth
    free: FloatArray  # the free parameters of each past

    def log_laws(self, totals: FloatArray) -> FloatArray:
        """(groups, windows): the log of each window's share of its past."""
        cells = totals if self.to_cells is None else totals @ self.to_cells @ self.to_cells.T
        return np.log(cells / np.add.reduceat(totals, self.firsts, axis=1)[:, self.pasts])


def _level(windows: CodeArray, depth: int, free: FloatArray) -> Level:
    pasts = group_patterns(windows[:, :depth]).index
    firsts, to_cells = np.flatnonzero(np.diff(pasts, prepend=-1)), None
    if depth < windows.shape[1] - 1:
        cells = group_patterns(windows[:, [*range(depth), -1]]).index
        to_cells = sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)))
    return Level(firsts, pasts, to_cells, free[firsts])


@dataclass(frozen=True, eq=False)
class Tallies:
    counts: Any  # (sequences, windows), dense or sparse
    weights: FloatArray  # per sequence
    levels: list[Level]  # the full depth first; more only where each group prunes its own tree
    n_obs: float

    @classmethod
    def of(cls, data: Coded, rows: IntArray, pasts: CodeArray, *, pruned: bool) -> "Tallies":
        """`pasts` is (rows, lags), newest first. A row whose past holds a hole is left out: what stood in the
        hole would be read as a trait of the sequence.
        """
        whole = (pasts != HOLE).all(axis=1)
        rows, pasts = rows[whole], pasts[whole]
        windows, index, _ = group_patterns(np.column_stack([pasts, data.y[rows]]))
        n_sequences, depth = len(data.offsets) - 1, pasts.shape[1]
        repeats = np.ones(len(rows)) if data.repeats is None else data.repeats[rows]
        counts = sparse.csr_array((repeats, (data.sequence_of(rows), index)), (n_sequences, len(windows)))
        # A past may be followed by whatever has followed its last state. Rare pasts thus pay in full.
        last = group_patterns(windows[:, : min(depth, 1)]).index
        pairs = group_patterns(np.column_stack([last, windows[:, -1]])).patterns
        free = np.bincount(pairs[:, 0]).astype(np.float64)[last] - 1
        depths = [depth, *range(depth - 1, 0, -1)] if pruned else [depth]
        return cls(
            counts.toarray() if counts.nnz > _DENSE_SHARE * n_sequences * len(windows) else counts,
            np.ones(n_sequences) if data.weights is None else data.weights,
            [_level(windows, one, free) for one in depths],
            float(data.weights_of(rows).sum()),
        )

    def weighted(self, weights: FloatArray, sequences: Any = slice(None)) -> "Tallies":
        """Some of the sequences, with other weights."""
        counts = self.counts[sequences]
        return replace(self, counts=counts, weights=weights, n_obs=float((weights @ counts).sum()))

    @property
    def price(self) -> float:
        """What BIC charges the log-likelihood for a parameter."""
        return float(np.log(max(self.n_obs, 1.0))) / 2

    def estimate(self, totals: FloatArray) -> tuple[FloatArray, float]:
        """From (groups, windows) of counts: the log-probabilities, and the number of parameters.

        With several levels, each group gets its best tree by BIC (Csiszar and Talata), from the leaves up.
        """
        totals, deepest = totals + _TINY, self.levels[0]
        logs = deepest.log_laws(totals)
        if len(self.levels) == 1:
            return logs, len(totals) * float(deepest.free.sum())
        free = np.zeros(totals.shape)  # a leaf's parameters are booked on its first window
        free[:, deepest.firsts] = deepest.free
        for level in self.levels[1:]:
            own_logs, own_free = level.log_laws(totals), np.zeros(totals.shape[1])
            own_free[level.firsts] = level.free
            gains = totals * (logs - own_logs) - self.price * (free - own_free)
            split = (np.add.reduceat(gains, level.firsts, axis=1) > 0)[:, level.pasts]
            logs, free = np.where(split, logs, own_logs), np.where(split, free, own_free)
        return logs, float(free.sum())
