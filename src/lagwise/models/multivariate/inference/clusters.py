"""Add up the scores of an equation's rows by cluster, a chunk of rows at a time.

A joint fit can have thousands of parameters, so the scores of all rows are never held at once. The totals then go
to `numerics.dependence`, which gives the robust errors and tests.

An equation predicts one series from the past of all. `tested` holds the rows on which it is tested, and their places
in the data. `Clusters` has each row's cluster (`ids`), and for each cluster the number of independent `copies` that
it stands for. Its `totals` adds values up by cluster, and `pooled` merges clusters until there are few enough.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.testable_rows import TestableRows
from lagwise.numerics.dependence import ClusteredSum, Clusters, clusters_of

_MOST_CLUSTERS = 500  # more add little precision, and each costs a whole vector of scores


class EquationClusters(NamedTuple):
    """The clusters of an equation's testable rows, and the rows' weights."""

    clusters: Clusters
    weights: FloatArray

    @classmethod
    def of(cls, tested: TestableRows, n_blocks: int | None = None) -> "EquationClusters":
        """Cluster the rows by sequence in a panel, and otherwise into blocks: `n_blocks`, or the usual number."""
        if n_blocks is None:
            clusters = clusters_of(tested.data, tested.rows)
        else:
            clusters = clusters_of(tested.data, tested.rows, n_blocks)
        return cls(clusters.pooled(_MOST_CLUSTERS), tested.sample.inputs.weights)

    @property
    def n_clusters(self) -> int:
        return len(self.clusters.copies)

    @property
    def df(self) -> float:
        """The degrees of freedom of a variance that is estimated from these clusters."""
        return self.sum_of(np.empty((self.n_clusters, 0))).df

    def totals(self, rows: slice | IntArray, scores: FloatArray) -> FloatArray:
        """(clusters, k): the weighted totals of the unweighted (rows, k) scores of some rows."""
        return self.clusters._replace(ids=self.clusters.ids[rows]).totals(self.weights[rows, None] * scores)

    def outer_totals(
        self, rows: slice, left: FloatArray, right: FloatArray
    ) -> Iterator[tuple[int, FloatArray]]:
        """As `totals` for scores that are outer products, which are never formed. Rows are the last axis of both.

        For each run of rows in one cluster, this yields the cluster and the run's total.
        """
        ids, flat = self.clusters.ids[rows], (left * self.weights[rows]).reshape(-1, left.shape[-1])
        starts = np.flatnonzero(np.diff(ids, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            yield ids[start], (flat[:, start:stop] @ right[:, start:stop].T).reshape(*left.shape[:-1], -1)

    def sum_of(self, totals: FloatArray) -> ClusteredSum:
        """How the sum of the scores varies, from its (clusters, k) totals over all the rows.

        Beside them, `ClusteredSum` takes each cluster's total weight, its copies, and its sum of squared weights per
        copy.
        """
        copies = self.clusters.copies
        variances = self.clusters.totals(self.weights**2) / copies
        return ClusteredSum.of(totals, self.clusters.totals(self.weights), copies, variances)
