"""The test of "series k does not drive series j".

Under that hypothesis the source's weight is on the boundary and its components are not identified, so
neither a Wald nor a likelihood-ratio statistic is chi-square. This is Neyman's C(alpha) score test, which
needs neither: the null law is the joint fit with the source averaged out, and the alternative tilts its
log-odds by the source's states, times the intercept and each covariate. The same tilts for the other sources
are projected out, which takes up the error in the null law and what correlated sources have in common.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import Sample, owners_of

MOST_TILTS = 3_000
_CHUNK_CELLS = 1 << 20
_OWN_INFORMATION_WORK = 2e10  # multiplications, above which all sources share the information of the full fit
_RIDGE = 1e-10


def _tilts(sample: Sample, numbers: IntArray, rows: slice) -> FloatArray:
    """(tilts, rows): each column of the design, overall and then within each cell that occurs."""
    cells, design = sample.pasts.cells[:, rows], sample.pasts.design[:, rows]
    indicators = np.zeros((numbers.max() + 1, cells.shape[1]))
    indicators[0] = indicators[numbers[cells], np.arange(cells.shape[1])] = 1.0
    return (indicators[:, None] * design).reshape(-1, cells.shape[1])


def _add_information(
    information: FloatArray, tilts: FloatArray, laws: FloatArray, weights: FloatArray
) -> None:
    """That of a multinomial logit on the tilts. `information` is (states, tilts, states, tilts)."""
    for one in range(laws.shape[1]):
        for other in range(one + 1):
            scaled = tilts * np.sqrt(weights * laws[:, one] * np.abs((one == other) - laws[:, other]))
            block = scaled @ scaled.T
            information[one, :, other] += block if one == other else -block
            if other < one:
                information[other, :, one] -= block


def _efficient_score(score: FloatArray, information: FloatArray, tested: IntArray) -> tuple[float, float]:
    """The statistic and its degrees of freedom, once all but the `tested` entries are projected out."""
    rest = np.setdiff1d(np.arange(len(score)), tested)
    nuisance, cross = information[np.ix_(rest, rest)], information[np.ix_(rest, tested)]
    nuisance.flat[:: len(rest) + 1] += _RIDGE * (1 + nuisance.diagonal())
    projection = np.linalg.solve(nuisance, cross)
    spreads, axes = np.linalg.eigh(information[np.ix_(tested, tested)] - cross.T @ projection)
    kept = spreads > 1e3 * _RIDGE * max(information.diagonal().max(), 1.0)
    along = (score[tested] - score[rest] @ projection) @ axes[:, kept]
    # In a direction where less than one row is expected, a single row would look decisive. Such a direction
    # counts by its share of a row, in the statistic and in the degrees of freedom alike.
    divisors = np.maximum(spreads[kept], 1.0)
    return float((along**2 / divisors).sum()), float((spreads[kept] / divisors).sum())


def count_tilts(sample: Sample) -> int:
    return (1 + int(np.count_nonzero(sample.pasts.totals))) * len(sample.pasts.design) * (sample.n_states - 1)


def score_tests(sample: Sample, joint: Equation, n_series: int) -> FloatArray:
    """(sources, 2): the chi-square statistic of each source, and its degrees of freedom."""
    pasts, states = sample.pasts, np.flatnonzero(sample.totals)[1:]
    if not len(states):
        return np.zeros((n_series, 2))
    order = len(pasts.cells) // n_series
    occurs = np.bincount(pasts.cells.ravel(), minlength=pasts.first[-1] + len(pasts.cells)) > 0
    numbers = np.cumsum(occurs, dtype=np.int64)
    # Whether a source is missing is a nuisance, like the overall tilt.
    sources = np.append(owners_of(pasts.first) // order, np.full(len(pasts.cells), -1))[occurs]
    sources = np.repeat(np.append(-1, sources), len(pasts.design))
    size = len(states) * len(sources)
    shared = n_series * size**2 * max(len(sample.y), size) > _OWN_INFORMATION_WORK and n_series > 1
    scores = np.zeros((n_series, len(states), len(sources)))
    informations = np.zeros((1 if shared else n_series, len(states), len(sources), len(states), len(sources)))

    def variances_from(laws: FloatArray) -> FloatArray:
        """Fitted laws are too sharp, and would understate the variance."""
        return (laws + joint.shrinkage * (joint.marginal - laws))[:, states]

    chunk = max(256, _CHUNK_CELLS // len(sources))
    for start in range(0, len(sample.y), chunk):
        rows = slice(start, start + chunk)
        cells, design = (
            np.ascontiguousarray(pasts.cells[:, rows]),
            np.ascontiguousarray(pasts.design[:, rows]),
        )
        tilts, weights, laws = _tilts(sample, numbers, rows), pasts.weights[rows], joint.laws(cells, design)
        occurred = sample.y[rows, None] == states
        if shared:
            _add_information(informations[0], tilts, variances_from(laws), weights)
        for source in range(n_series):
            null = np.clip(laws - joint.effect(source * order + np.arange(order), cells, design), 0, 1)
            scores[source] += (tilts @ (weights[:, None] * (occurred - null[:, states]))).T
            if not shared:
                _add_information(informations[source], tilts, variances_from(null), weights)
    return np.array(
        [
            _efficient_score(
                scores[source].ravel(),
                informations[0 if shared else source].reshape(size, size),
                np.flatnonzero(np.tile(sources == source, len(states))),
            )
            for source in range(n_series)
        ]
    )
