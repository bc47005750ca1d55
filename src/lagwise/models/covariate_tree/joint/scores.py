"""What the residuals of a fit say about the terms that it lacks, and about dependence between its rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, ndtr

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.covariate_tree.joint.columns import LEVEL, LINE, Columns
from lagwise.models.covariate_tree.joint.regression import Joint, LeafRows
from lagwise.numerics.dependence import Clusters

_FEWEST_EXPECTED = 5.0  # of a state in a context, for a normal approximation there
_T_EXCESS = 5.0  # (t / z)^2 is about 1 + (z^2 + 1) / (2 df), here at z = 3
_MOST_LEVELS = 4  # the commonest of a category stand for all


class Inflation(NamedTuple):
    """Per covariate: how many times the variance of its score exceeds that under independent rows."""

    pooled: FloatArray
    by_context: FloatArray

    @classmethod
    def none(cls, n_covariates: int) -> "Inflation":
        return cls(np.ones(n_covariates), np.ones(n_covariates))


def _ratio(sums: FloatArray, squares: FloatArray, copies: FloatArray) -> tuple[float, float]:
    """From (clusters, scores): their variance over that under independence, and its degrees of freedom.

    Each cluster's share of the total is taken off first, so that a real effect does not count as dependence.
    """
    total = squares.sum(axis=0) + 1e-300
    shares = squares / total
    concentration = (shares**2 / copies[:, None]).sum(axis=0)
    between = ((sums - shares * sums.sum(axis=0)) ** 2 / copies[:, None]).sum()
    within, freedom = total @ (1 - concentration), total.sum() / (total @ concentration + 1e-300) - 1
    return float(between / within) if within > 1e-9 else 1.0, max(float(freedom), 1.0)


def _allowance(sums: FloatArray, squares: FloatArray, copies: FloatArray) -> float:
    """The ratio, raised as a t quantile is above a normal one."""
    ratio, freedom = _ratio(sums.reshape(len(copies), -1), squares.reshape(len(copies), -1), copies)
    return max(ratio * (1 + _T_EXCESS / freedom), 1.0)


def _persistence(
    values: FloatArray, weights: FloatArray, counted: FloatArray | float, clusters: Clusters
) -> float:
    """How far a column itself clusters; 1 within three standard errors of that."""
    values = values - values @ weights / weights.sum()
    sums, squares = (
        np.bincount(clusters.ids, terms * weights, len(clusters.copies))[:, None].astype(np.float64)
        for terms in (values, values**2 * counted)
    )
    ratio, freedom = _ratio(sums, squares, clusters.copies)
    return ratio if ratio > 1 + 3 * np.sqrt(2 / freedom) else 1.0


def inflation_of(rows: LeafRows, joint: Joint, columns: Columns, clusters: Clusters) -> Inflation:
    """Judged on each covariate's newest value, over all rows and apart for each last state.

    The scores of an idle covariate cluster only if it does so itself. The others need no allowance.
    """
    design, n_states, n_clusters = rows.design, rows.data.n_states[0], len(clusters.copies)
    counted = design.weights if rows.data.sampled else 1.0  # a copy is a row of its own; a sampled row is not
    found, persistent = Inflation.none(len(rows.data.codings)), {}
    for covariate in sorted(set(columns.covariate[1:].tolist())):
        own = (columns.covariate == covariate) & ((columns.kind == LINE) | (columns.kind == LEVEL))
        newest = np.flatnonzero(own & (columns.shift == columns.shift[own].min()))
        newest = newest[np.argsort(-columns.center[newest], kind="stable")[:_MOST_LEVELS]]
        matrix = columns.matrix(rows.data, rows.rows, newest)
        if max(_persistence(values, design.weights, counted, clusters) for values in matrix) > 1:
            persistent[covariate] = matrix
    if not persistent:
        return found
    residuals = np.zeros((len(design.y), n_states))
    for leaf, part in rows.chunks(n_states):
        residuals[part] = joint.residuals(design, leaf, part)[1].T
    sizes = (residuals**2).sum(axis=1) * design.weights
    n_groups = n_states if n_clusters * n_states**2 <= 1e7 else 1
    last = np.maximum(rows.data.pasts(rows.rows, [1])[:, 0], 0) % n_groups
    cells, mass = clusters.ids * n_groups + last, np.bincount(last, sizes, n_groups) + 1e-300
    members = sparse.csc_array(
        (design.weights, cells, np.arange(len(cells) + 1)), (n_clusters * n_groups, len(cells))
    )
    for covariate, matrix in persistent.items():
        sums, squares = np.empty((2, n_clusters, n_groups, len(matrix), n_states))
        for place, values in enumerate(matrix):
            scores = (
                residuals * (values - (np.bincount(last, sizes * values, n_groups) / mass)[last])[:, None]
            )
            sums[:, :, place] = (members @ scores).reshape(n_clusters, n_groups, -1)
            squares[:, :, place] = (members @ (scores.T**2 * counted).T).reshape(n_clusters, n_groups, -1)
        found.pooled[covariate] = _allowance(sums.sum(axis=1), squares.sum(axis=1), clusters.copies)
        found.by_context[covariate] = max(_allowance(sums, squares, clusters.copies), found.pooled[covariate])
    return found


class Scores(NamedTuple):
    """(leaves, columns, states): the score of a further term for each state against the rest."""

    sums: FloatArray
    variances: FloatArray
    expected: FloatArray  # (leaves, states): the variance of each state's count

    @classmethod
    def of(cls, rows: LeafRows, joint: Joint, matrix: FloatArray, *, cautious: bool = False) -> "Scores":
        """If `cautious`, no variance is below that seen, which a rare state at an extreme value inflates."""
        design, n_states = rows.design, rows.data.n_states[0]
        sums = np.zeros((len(rows.spans), len(matrix), n_states))
        shape = (len(rows.spans), len(matrix), n_states * (1 + cautious))
        first, second, mass = np.zeros(shape), np.zeros(shape), np.zeros((shape[0], 1, shape[2]))
        for leaf, part in rows.chunks(len(matrix) + n_states):
            laws, residuals = joint.residuals(design, leaf, part)
            spread = np.vstack([laws * (1 - laws), residuals**2]) if cautious else laws * (1 - laws)
            spread *= design.weights[part]
            values = matrix[:, part]
            sums[leaf] += values @ (residuals * design.weights[part]).T
            first[leaf] += values @ spread.T
            second[leaf] += values**2 @ spread.T
            mass[leaf] += spread.sum(axis=1)
        model = slice(n_states)
        mean = np.tile(first[..., model] / (mass[..., model] + 1e-300), 1 + cautious)
        variances = second - 2 * mean * first + mean**2 * mass
        varies = variances[..., model] > 1e-8 * second[..., model]
        variances = np.maximum(variances[..., model], variances[..., -n_states:])
        return cls(sums * varies, variances * varies, mass[:, 0, model])

    def pooled(self) -> FloatArray:
        """(columns, states): the squared z of a term that all leaves share."""
        return self.sums.sum(axis=0) ** 2 / (self.variances.sum(axis=0) + 1e-9)


def left_out_p_values(
    rows: LeafRows, joint: Joint, columns: Columns, inflation: Inflation
) -> tuple[FloatArray, IntArray]:
    """For each covariate among the `columns`: the p-value of its strongest term, and that term's column.

    Terms are tried in all contexts together and in each apart, and Bonferroni's correction covers them all.
    """
    n_states, n_covariates = rows.data.n_states[0], len(rows.data.codings)
    p_values, strongest = np.full(n_covariates, np.nan), np.zeros(n_covariates, dtype=np.int64)
    for covariate in sorted(set(columns.covariate[1:].tolist())):
        own = np.flatnonzero(columns.covariate[1:] == covariate) + 1
        matrix = columns.matrix(rows.data, rows.rows, own)
        scores = Scores.of(rows, joint, matrix, cautious=True)
        if not scores.variances.any() or scores.expected.sum(axis=0).max() < _FEWEST_EXPECTED:
            continue
        enough = scores.expected >= _FEWEST_EXPECTED
        apart = (scores.sums**2 / (scores.variances + 1e-9) * enough[:, None, :]).max(axis=(0, 2))
        squares = (
            scores.pooled().max(axis=1) / inflation.pooled[covariate],
            apart / inflation.by_context[covariate],
        )
        n_tests = np.array([n_states, max(enough.sum(), 2)]) * (0.5 if n_states == 2 else 1.0) * 2 * len(own)
        corrected = (2 * ndtr(-np.sqrt(squares)) * n_tests[:, None]).min(axis=0)
        p_values[covariate], strongest[covariate] = min(corrected.min(), 1.0), own[corrected.argmin()]
        levels = (columns.kind[own] == LEVEL) & (columns.shift[own] == columns.shift[own].min())
        if levels.sum() > 2:  # small effects of many levels add up, in Pearson's statistic
            pearson = ((1 - columns.center[own[levels]]) @ scores.pooled()[levels]).max()
            together = chdtrc(levels.sum() - 1, pearson / inflation.pooled[covariate]) * n_states
            p_values[covariate] = min(2 * min(together, corrected.min()), 1.0)
    return p_values, strongest
