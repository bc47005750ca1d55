"""Standard errors of the membership's coefficients, allowing for the groups being estimated too."""

import numpy as np
from scipy import linalg, sparse

from lagwise.arrays import FloatArray
from lagwise.workflow.ensembles.chain_mixture import membership
from lagwise.workflow.ensembles.chain_mixture.em import Solution
from lagwise.workflow.ensembles.chain_mixture.tallies import Tallies

_MOST_OPERATIONS = 2e10
_MOST_PARAMETERS = 1_500
_CHUNK = 2_000


def contrast_errors(tallies: Tallies, design: FloatArray, solution: Solution, *, sampled: bool) -> FloatArray:
    """(groups, 1 + features), of each group's coefficients less the first's. NaN if too costly.

    A sandwich by sequence, around Louis's information: that of known groups, less the variance of the score
    over the groups that a sequence may be in.
    """
    coefficients, level, weights = solution.coefficients, tallies.levels[0], tallies.weights
    n_groups, n_own = len(coefficients), coefficients.size
    size = n_own + solution.log_laws.size
    if size > _MOST_PARAMETERS or n_groups * len(weights) * size**2 > _MOST_OPERATIONS:
        return np.full(coefficients.shape, np.nan)
    laws, same_past = np.exp(solution.log_laws), (level.pasts[:, None] == level.pasts).astype(np.float64)
    visits = (solution.memberships * weights) @ tallies.counts @ same_past
    blocks = [
        n[:, None] * (np.diag(p) - same_past * np.outer(p, p)) for n, p in zip(visits, laws, strict=True)
    ]
    bread = linalg.block_diag(membership.information(coefficients, design, weights), *blocks)
    priors, meat = np.exp(membership.log_priors(coefficients, design)), np.zeros((size, size))
    for start in range(0, len(weights), _CHUNK):
        part = slice(start, start + _CHUNK)
        counts, mean = sparse.csr_array(tallies.counts[part]).toarray(), np.zeros((size, len(weights[part])))
        for group, shares in enumerate(solution.memberships[:, part]):
            residuals = (np.arange(n_groups) == group)[:, None] - priors[:, part]
            own = (residuals[:, None] * design[:, part]).reshape(n_own, -1)
            scores = np.vstack([own, (counts - counts @ same_past * laws[group]).T])
            places = np.r_[:n_own, n_own + group * len(same_past) + np.arange(len(same_past))]
            bread[np.ix_(places, places)] -= scores * (weights[part] * shares) @ scores.T
            mean[places] += scores * shares
        bread += mean * weights[part] @ mean.T
        meat += mean * weights[part] ** (1 + sampled) @ mean.T
    contrasts = np.kron(np.eye(n_groups) - np.eye(n_groups)[0], np.eye(len(design)))
    # Logits have a free constant, and a probability of zero has no information: the ridge settles both.
    slopes = np.linalg.solve(bread + 1e-6 * np.eye(size), np.pad(contrasts, ((0, 0), (0, size - n_own))).T)
    return np.sqrt(np.maximum((slopes * (meat @ slopes)).sum(axis=0), 0)).reshape(coefficients.shape)
