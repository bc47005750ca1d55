"""What the residuals of a joint regression say about the terms that it lacks, and about dependence between rows.

A term's score is the sum of its values times the residuals. `left_out_p_values` tests the covariates without a
term by their scores (Rao's score test). `inflation_of` measures how much dependence within clusters adds to the
variance of those scores, which the test and the search for terms both allow for.

A `JointLogit` holds one logit per leaf: `slots[leaf]` lists its columns of the design (-1 for none), the first
`n_own` its own and the rest shared by all leaves, and `theta[leaf, slot]` their log-odds against state 0.
`LeafRows` are the rows sorted by leaf, with each leaf's range in `spans`. `Clusters` gives each row's cluster, and
how many independent `copies` each cluster stands for.

`CovariateColumns` lists the candidate terms. Column 0 is the intercept. Each other has its `covariate`, the `shift`
of rows back at which it is read, and a `kind`: linear, the level of a category (whose `center` is its share), or a
curve.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, ndtr

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.covariate_tree.joint.columns import LEVEL, CovariateColumns
from lagwise.models.covariate_tree.joint.regression import JointLogit, LeafRows
from lagwise.numerics.dependence import Clusters

_FEWEST_EXPECTED = 5.0  # of a state in a context: the usual rule for a normal approximation to a count
_T_EXCESS = 5.0  # (t / z)^2 is about 1 + (z^2 + 1) / (2 df), here at z = 3
_MOST_LEVELS = 4  # the commonest of a category stand for all, as each costs a pass over the rows
_MOST_CELLS = 1e7  # of the table of scores by cluster, last state and next state


class ScoreInflation(NamedTuple):
    """Per covariate: how many times the variance of its score exceeds that under independent rows."""

    pooled: FloatArray  # for a term that all contexts share
    by_context: FloatArray  # for a context's own term

    @classmethod
    def none(cls, n_covariates: int) -> "ScoreInflation":
        return cls(np.ones(n_covariates), np.ones(n_covariates))


def _design_effect(sums: FloatArray, squares: FloatArray, copies: FloatArray) -> tuple[float, float]:
    """The variance of some scores over that under independence, and the degrees of freedom of that ratio.

    `sums` and `squares` are the (clusters, scores) totals of the scores and of their squares. Each cluster's share
    of the total is taken off first, so that a real effect does not count as dependence. Unlike in `ClusteredSum`,
    the shares differ from score to score, since a cluster may have no rows after some state.

    With s a cluster's share of a score's squares, the ratio is sum (total - s * grand total)^2 over its expectation
    under independence, (sum of squares) * (1 - sum s^2). The effective number of clusters is 1 / sum s^2.
    """
    total = squares.sum(axis=0) + 1e-300
    shares = squares / total
    concentration = (shares**2 / copies[:, None]).sum(axis=0)
    between = ((sums - shares * sums.sum(axis=0)) ** 2 / copies[:, None]).sum()
    within, df = total @ (1 - concentration), total.sum() / (total @ concentration + 1e-300) - 1
    return float(between / within) if within > 1e-9 else 1.0, max(float(df), 1.0)


def _cautious_design_effect(sums: FloatArray, squares: FloatArray, copies: FloatArray) -> float:
    """The design effect, raised as a t quantile is above a normal one, and at least 1."""
    ratio, df = _design_effect(sums.reshape(len(copies), -1), squares.reshape(len(copies), -1), copies)
    return max(ratio * (1 + _T_EXCESS / df), 1.0)


def _is_clustered(
    values: FloatArray, weights: FloatArray, square_weights: FloatArray, clusters: Clusters
) -> bool:
    """Whether a column's own design effect lies more than three standard errors above 1."""
    values = values - values @ weights / weights.sum()
    sums, squares = (
        np.bincount(clusters.ids, terms, len(clusters.copies))[:, None].astype(np.float64)
        for terms in (values * weights, values**2 * square_weights)
    )
    ratio, df = _design_effect(sums, squares, clusters.copies)
    return bool(ratio > 1 + 3 * np.sqrt(2 / df))


def _covariates_of(columns: CovariateColumns) -> list[int]:
    return sorted(set(columns.covariate[1:].tolist()))


def inflation_of(
    rows: LeafRows, joint: JointLogit, columns: CovariateColumns, clusters: Clusters
) -> ScoreInflation:
    """Measure the inflation on each covariate's newest value, over all rows and apart for each last state.

    The scores of a covariate without an effect cluster only if it does so itself, so the others are left at 1.
    """
    weights, n_states, n_clusters = rows.design.weights, rows.data.n_states[0], len(clusters.copies)
    # A copy is a row of its own; a sampled row is not.
    square_weights = weights**2 if rows.data.sampled else weights
    found, clustered = ScoreInflation.none(len(rows.data.codings)), {}
    for covariate in _covariates_of(columns):
        own = (columns.covariate == covariate) & columns.is_straight
        newest = np.flatnonzero(own & (columns.shift == columns.shift[own].min()))
        newest = newest[np.argsort(-columns.center[newest], kind="stable")[:_MOST_LEVELS]]
        matrix = columns.matrix(rows.data, rows.rows, newest)
        if any(_is_clustered(values, weights, square_weights, clusters) for values in matrix):
            clustered[covariate] = matrix
    if not clustered:
        return found

    residuals = np.zeros((len(weights), n_states))
    for leaf, part in rows.chunks(n_states):
        residuals[part] = joint.residuals(rows.design, leaf, part)[1].T
    variances = (residuals**2).sum(axis=1) * weights
    n_groups = n_states if n_clusters * n_states**2 <= _MOST_CELLS else 1
    group = np.maximum(rows.data.pasts(rows.rows, [1])[:, 0], 0) % n_groups  # by the last state
    cells, group_variances = clusters.ids * n_groups + group, np.bincount(group, variances, n_groups) + 1e-300
    # These (cells, rows) matrices sum weighted rows by cell, where a cell is one cluster and one group.
    add_up, add_up_squares = (
        sparse.csc_array((one, cells, np.arange(len(cells) + 1)), (n_clusters * n_groups, len(cells)))
        for one in (weights, square_weights)
    )
    for covariate, matrix in clustered.items():
        sums, squares = np.empty((2, n_clusters, n_groups, len(matrix), n_states))
        for place, values in enumerate(matrix):
            # The intercepts already fit each group's mean.
            means = np.bincount(group, variances * values, n_groups) / group_variances
            scores = residuals * (values - means[group])[:, None]
            sums[:, :, place] = (add_up @ scores).reshape(n_clusters, n_groups, -1)
            squares[:, :, place] = (add_up_squares @ scores**2).reshape(n_clusters, n_groups, -1)
        pooled = _cautious_design_effect(sums.sum(axis=1), squares.sum(axis=1), clusters.copies)
        found.pooled[covariate] = pooled
        found.by_context[covariate] = max(_cautious_design_effect(sums, squares, clusters.copies), pooled)
    return found


class TermScores(NamedTuple):
    """The score of a further term in each leaf, for each state against the rest."""

    sums: FloatArray  # (leaves, columns, states)
    variances: FloatArray  # the same, for independent rows and given the leaf's intercept
    expected: FloatArray  # (leaves, states): the variance of each state's count

    @classmethod
    def of(
        cls, rows: LeafRows, joint: JointLogit, matrix: FloatArray, *, cautious: bool = False
    ) -> "TermScores":
        """Score the (columns, rows) `matrix`.

        If `cautious`, no variance is below that of the residuals, which a rare state at an extreme value inflates.
        """
        design, n_states, n_kinds = rows.design, rows.data.n_states[0], 2 if cautious else 1
        sums = np.zeros((len(rows.spans), len(matrix), n_states))
        # The last axis of these has the model's variances of the states, followed by the observed ones.
        shape = (len(rows.spans), len(matrix), n_states * n_kinds)
        first, second, totals = np.zeros(shape), np.zeros(shape), np.zeros((shape[0], 1, shape[2]))
        for leaf, part in rows.chunks(len(matrix) + n_states):
            probabilities, residuals = joint.residuals(design, leaf, part)
            by_row, values = probabilities * (1 - probabilities), matrix[:, part]
            if cautious:
                by_row = np.vstack([by_row, residuals**2])
            by_row *= design.weights[part]
            sums[leaf] += values @ (residuals * design.weights[part]).T
            first[leaf] += values @ by_row.T
            second[leaf] += values**2 @ by_row.T
            totals[leaf] += by_row.sum(axis=1)
        model = slice(n_states)
        mean = np.tile(first[..., model] / (totals[..., model] + 1e-300), n_kinds)
        # This is the sum of variance * (x - mean)^2, multiplied out. A column constant in a leaf leaves only rounding.
        variances = second - 2 * mean * first + mean**2 * totals
        varies = variances[..., model] > 1e-8 * second[..., model]
        variances = np.maximum(variances[..., model], variances[..., -n_states:])
        return cls(sums * varies, variances * varies, totals[:, 0, model])

    def pooled(self) -> FloatArray:
        """Return the (columns, states) squared z of a term that all leaves share."""
        return self.sums.sum(axis=0) ** 2 / (self.variances.sum(axis=0) + 1e-9)


def left_out_p_values(
    rows: LeafRows, joint: JointLogit, columns: CovariateColumns, inflation: ScoreInflation
) -> tuple[FloatArray, IntArray]:
    """Return for each covariate the p-value of its strongest term among the `columns`, and that term's column.

    Terms are tried in all contexts together and in each apart, and Bonferroni's correction covers them all.
    A covariate that cannot be tested has NaN and 0.
    """
    n_states, n_covariates = rows.data.n_states[0], len(rows.data.codings)
    p_values, strongest = np.full(n_covariates, np.nan), np.zeros(n_covariates, dtype=np.int64)
    for covariate in _covariates_of(columns):
        own = np.flatnonzero(columns.covariate[1:] == covariate) + 1
        scores = TermScores.of(rows, joint, columns.matrix(rows.data, rows.rows, own), cautious=True)
        if not scores.variances.any() or scores.expected.sum(axis=0).max() < _FEWEST_EXPECTED:
            continue
        enough, pooled = scores.expected >= _FEWEST_EXPECTED, scores.pooled() / inflation.pooled[covariate]
        apart = (scores.sums**2 / (scores.variances + 1e-9) * enough[:, None, :]).max(axis=(0, 2))
        squared_z = np.array([pooled.max(axis=1), apart / inflation.by_context[covariate]])
        # The two ways of trying a term share the level equally. The tests of two states are one and the same.
        n_tests = 2.0 * len(own) * np.array([n_states, max(enough.sum(), 2)])
        if n_states == 2:
            n_tests /= 2
        corrected = (2 * ndtr(-np.sqrt(squared_z)) * n_tests[:, None]).min(axis=0)
        p_values[covariate], strongest[covariate] = min(corrected.min(), 1.0), own[corrected.argmin()]
        levels = (columns.kind[own] == LEVEL) & (columns.shift[own] == columns.shift[own].min())
        if levels.sum() > 2:  # small effects of many levels add up, in Pearson's statistic
            pearson = ((1 - columns.center[own[levels]]) @ pooled[levels]).max()
            together = chdtrc(levels.sum() - 1, pearson) * n_states
            p_values[covariate] = min(2 * min(together, corrected.min()), 1.0)
    return p_values, strongest
