"""Independent groups of an equation's rows, and what follows from the spread of their scores."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.evidence import Evidence
from lagwise.numerics.dependence import clusters_of

_MOST_GROUPS = 500  # more add little, and each costs a whole vector of scores


class Groups(NamedTuple):
    """Runs of rows. Their totals are of scores times `scales`, so that each has one copy's mean square."""

    ids: IntArray  # per row, ascending
    scales: FloatArray  # per row: its weight over the root of the copies that its sequence stands for
    copies: FloatArray  # per group
    sizes: FloatArray  # per group: the share of an overall total that it would hold if all were alike
    df: float  # fewer than the groups, where some outweigh the others
    by_sequence: bool

    @classmethod
    def of(cls, evidence: Evidence, stretches: int = 16, most: int = _MOST_GROUPS) -> "Groups":
        clusters, weights = (
            clusters_of(evidence.data, evidence.rows, stretches),
            evidence.sample.pasts.weights,
        )
        ids, copies = clusters.ids, clusters.copies
        scales = weights / np.sqrt(copies)[ids]
        if len(copies) > most:
            ids, copies = ids * most // len(copies), np.ones(most)
        variances = np.bincount(ids, scales**2)
        df = variances.sum() ** 2 / (variances**2 / copies).sum() - 1
        return cls(ids, scales, copies, np.bincount(ids, scales) / weights.sum(), df, clusters.by_sequence)

    def _runs(self, rows: slice | IntArray) -> tuple[IntArray, IntArray]:
        """Among some ascending rows: the groups that occur, and where each starts."""
        ids = self.ids[rows]
        starts = np.flatnonzero(np.diff(ids, prepend=-1))
        return ids[starts], starts

    def products(self, rows: slice, left: FloatArray, right: FloatArray) -> Iterator[tuple[int, FloatArray]]:
        """Group by group, the totals of scores that are outer products. Rows are the last axis of both."""
        (groups, starts), flat = self._runs(rows), (left * self.scales[rows]).reshape(-1, left.shape[-1])
        for group, start, stop in zip(groups, starts, [*starts[1:], None], strict=True):
            yield group, (flat[:, start:stop] @ right[:, start:stop].T).reshape(*left.shape[:-1], -1)

    def add(self, totals: FloatArray, rows: slice | IntArray, scores: FloatArray) -> None:
        """Add the unweighted (rows, k) scores of some ascending rows to the (groups, k) totals."""
        groups, starts = self._runs(rows)
        totals[groups] += np.add.reduceat(self.scales[rows, None] * scores, starts)

    def spread(self, totals: FloatArray) -> FloatArray:
        """The totals about their mean, scaled so that their cross-product estimates the sum's covariance."""
        mean = np.outer(self.sizes, self.sizes @ totals) / (self.sizes @ self.sizes)
        return (totals - mean) * np.sqrt(1 + 1 / self.df if self.df > 0.5 else np.nan)

    def test(self, statistic: float, totals: FloatArray) -> tuple[float, float]:
        """For a squared length of a sum of scores: its mean under the null hypothesis, and its p-value.

        Box's approximation takes the ratio of the two as F, with Satterthwaite's degrees of freedom. Unlike a
        Wald test it inverts nothing, so the scores may outnumber the groups.
        """
        spread = self.spread(totals)
        products = spread @ spread.T if len(spread) < spread.shape[1] else spread.T @ spread
        mean, own = float(np.trace(products)), ((spread**2).sum(axis=1) ** 2 / self.copies).sum()
        if not mean > 0:
            return mean, 1.0 if mean == 0 else np.nan
        freedom = np.clip(
            (mean**2 - own) / max((products**2).sum() - own, 1e-12 * mean**2), 1, totals.shape[1]
        )
        return mean, float(fdtrc(freedom, freedom * self.df, statistic / mean))
