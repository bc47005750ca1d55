"""Standard errors of the coefficients of membership, allowing for the groups being estimated too.

They are a sandwich, clustered by sequence. Its bread is the observed information, from Louis, "Finding the
observed information matrix when using the EM algorithm": the information that known groups would give, less the
variance of each sequence's score over the groups that it may be in.

The parameters are every group's coefficients of membership, followed by each group's logit of every *window*, which
is a past with the state that followed it. Were a sequence known to be in group g, its scores s_g would be
(1[g] - P(group | x)) x for the coefficients, and count - visits to the past * probability for g's windows. With
memberships m_g, its actual score is s = sum(m_g s_g), and the information that it loses is sum(m_g s_g s_g') - s s'.

`WindowCounts` holds each sequence's count of each window, and `design` is (sequences, 1 + static features). The ridge
is the weak normal prior that keeps the slopes of membership finite.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.dependence import ClusteredSum
from lagwise.numerics.logit import logit_information
from lagwise.workflow.ensembles.chain_mixture import membership
from lagwise.workflow.ensembles.chain_mixture.counts import WindowCounts
from lagwise.workflow.ensembles.chain_mixture.em import MixtureSolution

_MOST_OPERATIONS = 2e10  # these two bound the time and the memory of the information matrix
_MOST_PARAMETERS = 1_500
_CHUNK = 2_000  # sequences whose scores are held at once
_JITTER = 1e-6  # logits have a free constant, and a probability of zero has no information


class _GroupScores(NamedTuple):
    """The scores that some sequences would have if they were known to be in one group."""

    sequences: slice
    memberships: FloatArray  # (sequences,): their probabilities of being in it
    parameters: IntArray  # those whose scores are not zero
    scores: FloatArray  # (parameters, sequences)


def _same_past(windows: WindowCounts) -> FloatArray:
    """Return a (windows, windows) matrix that is 1 where two windows share their past."""
    pasts = windows.depths[0].pasts
    return (pasts[:, None] == pasts).astype(np.float64)


def _complete_information(windows: WindowCounts, design: FloatArray, solution: MixtureSolution) -> FloatArray:
    """Return the information that the data would hold if the groups were known, with the ridge."""
    same_past, priors = _same_past(windows), np.exp(membership.log_priors(solution.coefficients, design))
    ridge = np.append(0.0, np.full(design.shape[1] - 1, membership.RIDGE))
    of_logit = logit_information(design, priors.T, windows.weights) + np.diag(np.tile(ridge, len(priors)))
    visits = (solution.memberships * windows.weights) @ windows.counts @ same_past
    # The windows of one past are a multinomial with n visits, whose information is n (diag(p) - p p').
    of_chains = [
        n[:, None] * (np.diag(p) - same_past * np.outer(p, p))
        for n, p in zip(visits, np.exp(solution.log_probabilities), strict=True)
    ]
    return linalg.block_diag(of_logit, *of_chains)


def _scores(
    windows: WindowCounts, design: FloatArray, solution: MixtureSolution
) -> Iterator[list[_GroupScores]]:
    """Yield, for each chunk of sequences, their scores within each group."""
    same_past, n_coefficients = _same_past(windows), solution.coefficients.size
    priors = np.exp(membership.log_priors(solution.coefficients, design))
    for start in range(0, len(windows.weights), _CHUNK):
        part = slice(start, start + _CHUNK)
        counts = sparse.csr_array(windows.counts[part]).toarray()
        visits, by_group = counts @ same_past, []
        for group, logs in enumerate(solution.log_probabilities):
            residuals = (np.arange(solution.n_groups) == group)[:, None] - priors[:, part]
            of_logit = (residuals[:, None] * design[part].T).reshape(n_coefficients, -1)
            scores = np.vstack([of_logit, (counts - visits * np.exp(logs)).T])
            parameters = np.r_[:n_coefficients, n_coefficients + group * len(logs) + np.arange(len(logs))]
            by_group.append(_GroupScores(part, solution.memberships[group, part], parameters, scores))
        yield by_group


def _observed_scores(by_group: list[_GroupScores], size: int) -> FloatArray:
    """Return the (parameters, sequences) scores of the mixture, which are the means over the groups."""
    means = np.zeros((size, len(by_group[0].memberships)))
    for one in by_group:
        means[one.parameters] += one.scores * one.memberships
    return means


def contrast_errors(
    windows: WindowCounts, design: FloatArray, solution: MixtureSolution, *, sampled: bool
) -> FloatArray:
    """Return the (groups, 1 + features) errors of each group's coefficients less the first's; NaN if too costly.

    `sampled` says that the sequences' weights are sampling weights, and not counts of copies.
    """
    shape, weights = solution.coefficients.shape, windows.weights
    size = solution.coefficients.size + solution.log_probabilities.size
    if size > _MOST_PARAMETERS or solution.n_groups * len(weights) * size**2 > _MOST_OPERATIONS:
        return np.full(shape, np.nan)
    information = _complete_information(windows, design, solution)
    for by_group in _scores(windows, design, solution):  # Louis's correction
        own_weights, means = weights[by_group[0].sequences], _observed_scores(by_group, size)
        for one in by_group:
            squares = one.scores * (own_weights * one.memberships) @ one.scores.T
            information[np.ix_(one.parameters, one.parameters)] -= squares
        information += means * own_weights @ means.T
    # Each row of `contrasts` takes one coefficient of the first group from the same one of another group.
    contrasts = np.kron(np.eye(shape[0]) - np.eye(shape[0])[0], np.eye(shape[1]))
    contrasts = np.pad(contrasts, ((0, 0), (0, size - len(contrasts))))
    directions = np.linalg.solve(information + _JITTER * np.eye(size), contrasts.T)
    # A sequence moves a contrast c by c inverse(information) s, and the sandwich is the variance of their sum.
    influences = [_observed_scores(one, size).T @ directions for one in _scores(windows, design, solution)]
    copies = (weights > 0).astype(np.float64) if sampled else weights
    summed = ClusteredSum.of(np.vstack(influences) * weights[:, None], sizes=weights, copies=copies)
    return np.sqrt(summed.variances()).reshape(shape)
