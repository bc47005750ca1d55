"""Standard errors and tests that allow for dependence between rows. Every family and check gets them here.

Rows are grouped into clusters that are nearly independent of each other: the sequences of a panel, or long
blocks of a series. The variance of a sum over rows is then estimated from how the clusters' totals differ
(Liang and Zeger, "Longitudinal data analysis using generalized linear models"). The usual steps are

    clusters = clusters_of(data, rows)
    summed = clusters.sum_of(weighted_scores, weights)
    covariance = summed.sandwich(inverse_information)
    p_values = t_p_value(estimates / np.sqrt(covariance.diagonal()), summed.df)

Few or uneven clusters need two corrections, after Bell and McCaffrey, "Bias reduction in standard errors for
linear regression with multi-stage samples". Each cluster's squared deviation is divided by one minus its share
of the data, and the degrees of freedom come from the effective number of clusters.
`python -m replication.clustered_errors` measures this choice against the simpler ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import fdtrc, stdtr, stdtrit

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.counting import distinct_keys

ERROR_KINDS = ("robust", "model")
FEWEST_PANEL_SEQUENCES = 10  # fewer are too few to estimate a variance from, or to deal into folds
_BLOCKS = 16  # few enough to be long and so independent, while t(15) is only 9% wider than the normal
_FEWEST_DF = 0.5  # below this, one cluster holds nearly everything, and no variance can be estimated
_NORMAL_DF = 1e9  # stands for infinity, at which t is the normal distribution
_COPIES_TOLERANCE = 0.05  # clusters whose copies differ by less than this share may be pooled


def make_a_panel(lengths: FloatArray, copies: FloatArray | IntArray) -> bool:
    """Say whether sequences with these lengths, each standing for so many `copies`, are a panel.

    This is the package's one rule. It counts the effective number of sequences, (sum of lengths)^2 over the
    sum of squared lengths, so that one long series with a few fragments is not a panel.
    """
    # Half a sequence is allowed for, so that ten sequences of slightly uneven lengths still count as ten.
    return bool((copies @ lengths) ** 2 >= (FEWEST_PANEL_SEQUENCES - 0.5) * (copies @ lengths**2))


def copies_of_sequences(data: Coded) -> FloatArray:
    """Return how many independent copies each sequence stands for: its count weight, or else 1."""
    if data.weights is None or data.sampled:
        return np.ones(len(data.offsets) - 1)
    return data.weights


def _rows_by_sequence(data: Coded, sequences: IntArray) -> FloatArray:
    """Count the rows in each sequence of `data`, from the sequence of each row."""
    return np.bincount(sequences, minlength=len(data.offsets) - 1).astype(np.float64)


def is_panel(data: Coded, rows: IntArray | None = None) -> bool:
    """Apply `make_a_panel` to the given rows of coded data, or to all of them."""
    if rows is None:
        return make_a_panel(np.diff(data.offsets).astype(np.float64), copies_of_sequences(data))
    return make_a_panel(_rows_by_sequence(data, data.sequence_of(rows)), copies_of_sequences(data))


def effective_df(total: Any, squares: Any) -> Any:
    """Return the effective number of clusters less one, from the sum of their sizes and of their squares.

    Both sums run over every copy of every cluster. They can be added up across partitions of the data.
    """
    return total**2 / np.maximum(squares, 1e-300) - 1


def small_sample_factor(df: Any) -> Any:
    """Return the factor on a clustered variance, for callers that cannot keep each cluster's total.

    For equal clusters it is the correction of `ClusteredSum`, and for uneven ones it is very close.
    """
    return 1 + 1 / df


def shares_of_clusters(sizes: FloatArray, copies: FloatArray) -> FloatArray:
    """Return the share of the total size that one copy of each cluster holds. `sizes` include all copies."""
    return sizes / np.maximum(copies * sizes.sum(), 1e-300)


def df_of_clusters(sizes: FloatArray, copies: FloatArray) -> float:
    """Return the degrees of freedom of a variance estimated from clusters that add `sizes` to it."""
    shares = shares_of_clusters(sizes, copies)
    return float(effective_df(copies @ shares, copies @ shares**2))


class ClusteredSum(NamedTuple):
    """How a sum of k scores varies, as estimated from its clusters. With one cluster, everything is NaN."""

    deviations: FloatArray  # (clusters, k), scaled so that deviations.T @ deviations is the sum's covariance
    copies: FloatArray  # (clusters,)
    df: float  # of the t distribution that goes with this covariance

    @classmethod
    def of(
        cls, totals: FloatArray, sizes: FloatArray, copies: FloatArray, variances: FloatArray | None = None
    ) -> "ClusteredSum":
        """Build it from each cluster's (clusters, k) `totals` of weighted scores.

        `sizes` are the clusters' total weights. Each cluster is centred on its share of the whole sum, so that
        a real effect is not taken for noise. `variances` are proportional to the variances that the totals
        would have if rows were independent, and set the degrees of freedom. They are `sizes` by default; with
        sampling weights, pass the totals of the squared weights.
        """
        df = df_of_clusters(sizes if variances is None else variances, copies)
        shares = shares_of_clusters(sizes, copies)
        if df < _FEWEST_DF or shares.max() >= 1:
            return cls(np.full(totals.shape, np.nan), copies, max(df, 0.0))
        centred = totals - np.outer(copies * shares, totals.sum(axis=0))
        return cls(centred / np.sqrt(np.maximum(copies * (1 - shares), 1e-300))[:, None], copies, df)

    def covariance(self) -> FloatArray:
        """Return the (k, k) covariance of the sum."""
        return self.deviations.T @ self.deviations

    def variances(self) -> FloatArray:
        """Return the diagonal of `covariance`. For standardised scores, these are the design effects."""
        return (self.deviations**2).sum(axis=0)

    def sandwich(self, inverse_information: FloatArray, *, floor: bool = True) -> FloatArray:
        """Return the covariance of the estimates at which these scores sum to zero.

        It is A V A, where A is the (k, k) inverse information and V is `covariance`. With `floor`, no variance
        falls below the model's own, A: a rare event lies in few clusters, whose scores then cancel by chance.
        """
        influences = self.deviations @ inverse_information
        robust = influences.T @ influences
        if floor:
            robust += np.diag(np.maximum(inverse_information.diagonal() - robust.diagonal(), 0.0))
        return robust

    def p_value(self, statistic: float) -> float:
        """Test that the scores have mean zero, where `statistic` is the squared length of their sum.

        Standardise the scores first, so that `statistic` would be chi-square if rows were independent. Its
        ratio to the trace of the covariance is referred to F with Satterthwaite's degrees of freedom (Rao and
        Scott's second-order correction). Unlike a Wald test this inverts nothing, so the scores may outnumber
        the clusters. Few clusters can agree by luck, so take the larger of this and the chi-square's p-value.
        """
        deviations = self.deviations
        n_clusters, n_scores = deviations.shape
        products = deviations @ deviations.T if n_clusters < n_scores else deviations.T @ deviations
        trace = float(np.trace(products))
        if np.isnan(trace):
            return np.nan
        if trace == 0:
            return 0.0 if statistic > 0 else 1.0
        # Only pairs of different clusters estimate the squared trace, and the trace of the square, without bias.
        # Satterthwaite's degrees of freedom are the ratio of those two, trace(V)^2 / trace(V^2).
        same_cluster = ((deviations**2).sum(axis=1) ** 2 / np.maximum(self.copies, 1e-300)).sum()
        trace_of_square = max((products**2).sum() - same_cluster, 1e-12 * trace**2)
        scores_df = np.clip((trace**2 - same_cluster) / trace_of_square, 1, n_scores)
        return float(fdtrc(scores_df, scores_df * self.df, statistic / trace))


class Clusters(NamedTuple):
    """A grouping of rows into clusters that are nearly independent of each other."""

    ids: IntArray  # (rows,): the cluster of each row, from 0
    copies: FloatArray  # (clusters,): how many independent copies each stands for
    by_sequence: bool  # whether they are the sequences of a panel, and not blocks

    @property
    def df(self) -> float:
        """The number of clusters less one. `ClusteredSum.df` also allows for their uneven sizes."""
        return float(self.copies.sum() - 1)

    def totals(self, values: FloatArray) -> FloatArray:
        """Sum (rows,) or (rows, k) values within each cluster, giving (clusters,) or (clusters, k)."""
        n_rows = len(self.ids)
        # This (clusters, rows) matrix has a single 1 in each column, in the row of its cluster.
        members = sparse.csc_array(
            (np.ones(n_rows), self.ids, np.arange(n_rows + 1)), (len(self.copies), n_rows)
        )
        return members @ values

    def sum_of(
        self, scores: FloatArray, sizes: FloatArray | None = None, variances: FloatArray | None = None
    ) -> ClusteredSum:
        """Estimate how the sum of the weighted (rows, k) `scores` varies.

        `sizes` and `variances` are those of `ClusteredSum.of`, but given for each row. By default every row of
        every copy has size 1.
        """
        if sizes is None:
            sizes = self.copies[self.ids]
        by_cluster = None if variances is None else self.totals(variances)
        return ClusteredSum.of(self.totals(scores), self.totals(sizes), self.copies, by_cluster)

    def covariance(self, scores: FloatArray) -> FloatArray:
        """Return the (k, k) covariance of the sum of the weighted (rows, k) `scores`."""
        return self.sum_of(scores).covariance()

    def pooled(self, most: int) -> "Clusters":
        """Join clusters until about `most` remain, which bounds the memory that their totals take.

        Only clusters with nearly the same number of copies are joined, so a pool stands for that many copies
        too. Without count weights these are neighbours, and ids that were ascending stay so.
        """
        n_clusters = len(self.copies)
        if n_clusters <= most:
            return self
        # Sort the clusters into narrow bands of copies. Then cut that order evenly, and wherever the band changes.
        bands = np.floor(np.log(np.maximum(self.copies, 1e-9)) / _COPIES_TOLERANCE)
        order = np.argsort(bands, kind="stable")
        even_cuts = np.diff(np.arange(n_clusters) * most // n_clusters) > 0
        pools = np.empty(n_clusters, dtype=np.int64)
        pools[order] = np.append(0, np.cumsum(even_cuts | (np.diff(bands[order]) > 0)))
        return Clusters(
            pools[self.ids], np.bincount(pools, self.copies) / np.bincount(pools), self.by_sequence
        )


def clusters_of(data: Coded, rows: IntArray, n_blocks: int = _BLOCKS) -> Clusters:
    """Cluster `rows` by sequence in a panel, and otherwise into about `n_blocks` blocks of neighbouring rows.

    No block spans two sequences. The rows may come in any order; if they are ascending, so are the ids.
    """
    if (rows[1:] < rows[:-1]).any():
        ascending, places = distinct_keys(rows)
        clusters = clusters_of(data, ascending, n_blocks)
        return clusters._replace(ids=clusters.ids[places])
    sequences, copies = data.sequence_of(rows), copies_of_sequences(data)
    lengths = _rows_by_sequence(data, sequences)
    by_sequence = make_a_panel(lengths, copies)
    starts_cluster = np.diff(sequences, prepend=-1) > 0
    if not by_sequence:
        # Each sequence gets its share of the blocks, rounded up, and its rows are divided evenly among them.
        blocks_in = np.ceil(n_blocks * lengths / max(float(copies @ lengths), 1.0))
        places = np.arange(len(rows)) - np.searchsorted(sequences, sequences)
        blocks = places * blocks_in[sequences] // lengths[sequences]
        starts_cluster[1:] |= np.diff(blocks) > 0
    return Clusters(np.cumsum(starts_cluster) - 1, copies[sequences[starts_cluster]], by_sequence)


def t_p_value(ratio: Any, df: Any) -> Any:
    """Return the two-sided p-value of an estimate over its standard error. `df` may be infinite."""
    return 2 * stdtr(np.minimum(df, _NORMAL_DF), -np.abs(ratio))


def t_quantile(level: float, df: Any) -> Any:
    """Return how many standard errors a two-sided interval at `level` reaches. `df` may be infinite."""
    return stdtrit(np.minimum(df, _NORMAL_DF), 0.5 + level / 2)
