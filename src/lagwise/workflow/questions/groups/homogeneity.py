"""How far the groups' counts after each past are from one chain for all.

These are the statistics of homogeneity in Anderson and Goodman, "Statistical inference about Markov chains". The
permutation test needs them for thousands of assignments of sequences to groups. So each sequence's counts are
tabulated once, and the counts of any assignment are then one product of matrices.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.dependence import small_sample_factor

# A group's design effect leans on the pooled one by so many sequences, so that a group of one or two has one too.
_BORROWED_SEQUENCES = 3
_DENSE_SHARE = 0.03  # a table with more cells filled is multiplied as a dense array; results are the same
# Relative; the last group's counts are a difference of sums, so 0 may come out this far off.
_ROUNDING = 1e-11


class SequenceCounts:
    """What one copy of each sequence adds to its group. A cell is a past with a state that followed it.

    `sequences`, `pasts`, `states` and `weights` are per row; `copies` and `strata` are per sequence. Cells are
    sorted by past: `cell_pasts` and `cell_states` name them, and `firsts` holds each past's first cell. By past,
    `rows` is the weight of all rows and `n_next` the number of states that followed.
    """

    def __init__(
        self, sequences: IntArray, pasts: IntArray, states: Any, weights: FloatArray, copies: IntArray,
        strata: IntArray,
    ) -> None:  # fmt: skip
        cells, index, _ = group_patterns(np.column_stack([pasts, states]).astype(np.int32))
        self.cell_pasts, self.cell_states = cells.T
        self.n_cells = len(cells)
        self.firsts = np.flatnonzero(np.diff(self.cell_pasts, prepend=-1))
        self.n_next = np.bincount(self.cell_pasts)
        self._to_past = sparse.csr_array((np.ones(self.n_cells), (np.arange(self.n_cells), self.cell_pasts)))
        # `_raw` has the (sequences, cells) counts, and `_by_past` their totals by past. `_shares` is each cell's
        # probability under one chain for all. `_by_cell` is `_raw` adjusted for the strata.
        self._raw = sparse.csr_array((weights, (sequences, index)), (len(copies), self.n_cells))
        self._by_past = self._raw @ self._to_past
        self.rows, self._n_sequences = copies @ self._by_past, copies @ self._by_past.sign()
        self._shares = copies @ self._raw / self.rows[self.cell_pasts]
        self._by_cell = self._without_strata(copies, strata) if strata.any() else self._raw
        # Each sequence's sum of (count - expected)^2 / share over the states after a past. With expected
        # = share * the past's total, that is the sum of count^2 / share, less the total squared.
        scatter = self._by_cell.power(2).multiply(1 / self._shares) @ self._to_past - self._by_past.power(2)
        # `_terms` has all that an assignment must add up for each group: the counts, and then that scatter.
        terms = sparse.hstack([self._by_cell, scatter], format="csr")
        self._terms = terms.toarray() if terms.nnz > _DENSE_SHARE * np.prod(terms.shape) else terms
        self._total = copies @ self._terms
        self.width = len(self._total)

    def _without_strata(self, copies: IntArray, strata: IntArray) -> Any:
        """Return the counts less what each stratum adds to them, so that uneven strata cannot mask a difference.

        Each count becomes count - visits * (its stratum's share - the overall share), where `visits` is the
        sequence's number of rows with that past.
        """
        members = sparse.csr_array((copies.astype(np.float64), (strata, np.arange(len(strata)))))
        own = (members @ self._raw).multiply((members @ self._by_past).power(-1.0) @ self._to_past.T).tocsr()
        visits = self._by_past @ self._to_past.T
        return (self._raw - visits.multiply(own[strata]) + visits.multiply(self._shares)).tocsr()

    def likelihood_ratios(self, members: FloatArray) -> FloatArray:
        """Return G^2 for each past. `members` is (groups, sequences): the copies of each sequence in each group."""
        counts = members @ self._raw
        expected = np.maximum((members @ self._by_past)[:, self.cell_pasts] * self._shares, 1e-300)
        return np.maximum(2 * np.add.reduceat(xlogy(counts, counts / expected).sum(axis=0), self.firsts), 0)

    def scores(self, members: FloatArray) -> FloatArray:
        """Return (assignments, pasts): Pearson's statistic, divided by Rao and Scott's design effect.

        `members` is (groups - 1, assignments, sequences): the copies that each group but the last gets.
        Where sequences differ among themselves, the plain statistic is inflated by an amount that depends on
        their lengths and weights. The correction keeps permutations valid when those differ between groups.
        """
        sums = (members.reshape(-1, members.shape[2]) @ self._terms).reshape(*members.shape[:2], -1)
        sums = np.concatenate([sums, self._total - sums.sum(axis=0, keepdims=True)])
        counts, scatter = sums[..., : self.n_cells], sums[..., self.n_cells :]
        rows = np.add.reduceat(counts, self.firsts, axis=2)
        met = rows > _ROUNDING * self.rows
        squares = (counts - rows[..., self.cell_pasts] * self._shares) ** 2 / self._shares
        pearson = (np.add.reduceat(squares, self.firsts, axis=2) / np.where(met, rows, np.inf)).sum(axis=0)
        # The design effect is `null_mean`, the mean of Pearson's statistic that the scatter implies, over `df`.
        borrowed = _BORROWED_SEQUENCES / self._n_sequences
        per_row = (scatter + borrowed * self._total[self.n_cells :]) / (rows + borrowed * self.rows)
        null_mean = (met * per_row * (1 - rows / self.rows)).sum(axis=0)
        df = (self.n_next - 1) * (met.sum(axis=0) - 1)
        return np.where(
            pearson > _ROUNDING**2 * self.rows, pearson * df / np.maximum(null_mean, _ROUNDING), 0
        )

    def probabilities(self, members: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the (groups, cells) probabilities and their standard errors, and the (groups, pasts) rows.

        `members` is as in `likelihood_ratios`. The errors are clustered by sequence: the variance is the sum over
        sequences of (count - share * rows)^2, over the group's rows squared. The square is multiplied out, so that
        the counts stay sparse.
        """
        rows = members @ self._by_past
        n_sequences = (members @ self._by_past.sign())[:, self.cell_pasts]
        products = self._by_cell.tocoo(copy=True)
        products.data *= self._by_past[products.row, self.cell_pasts[products.col]]
        with np.errstate(divide="ignore", invalid="ignore"):  # a group may never meet a past
            shares = members @ self._by_cell / rows[:, self.cell_pasts]
            squares = (
                members @ self._by_cell.power(2)
                - 2 * shares * (members @ products)
                + shares**2 * (members @ self._by_past.power(2))[:, self.cell_pasts]
            )
            variances = np.maximum(squares, 0) * np.where(
                n_sequences > 1, small_sample_factor(n_sequences - 1), np.nan
            )
            return shares.clip(0, 1), np.sqrt(variances) / rows[:, self.cell_pasts], rows
