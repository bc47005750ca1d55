"""The test of "series k does not drive series j".

Under that hypothesis the source's weight is on the boundary and its components are not identified, so
neither a Wald nor a likelihood-ratio statistic is chi-square. This is Neyman's C(alpha) score test, which
needs neither: the null model is the joint fit with the source averaged out, and the alternative tilts its
log-odds by the source's states, times the intercept and each covariate. The same tilts for the other sources
are projected out, which takes up the error in the null model and what correlated sources have in common.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import Sample, owners_of
from lagwise.models.multivariate.estimation.fitting import equation_of
from lagwise.models.multivariate.estimation.joint_without_covariates import fit_additive
from lagwise.models.multivariate.inference.groups import Groups

MOST_TILTS = 3_000
_CHUNK_CELLS = 1 << 20
_OWN_INFORMATION_WORK = 2e10  # multiplications, above which all sources share the information of the full fit
_RIDGE = 1e-10


class Tests(NamedTuple):
    """Of one target, by source. NaN stands for a test that was not made."""

    statistic: FloatArray
    df: FloatArray
    inflation: FloatArray  # of the scores' variance, by dependence between the rows
    p_value: FloatArray

    @classmethod
    def by_chi_square(cls, statistic: FloatArray, df: FloatArray) -> "Tests":
        """A source with nothing of its own to test has the p-value 1."""
        p_value = np.where(df == 0, 1.0, chdtrc(np.maximum(df, 1), statistic))
        return cls(statistic, df, np.full(len(df), np.nan), p_value)

    @classmethod
    def untested(cls, n_series: int) -> "Tests":
        return cls(*np.full((4, n_series), np.nan))


class _EfficientScore(NamedTuple):
    axes: FloatArray  # (tilts, directions): takes a score to what is the source's own, in standard units
    refit: FloatArray  # the step in the other tilts that fits them
    statistic: float
    df: float


def count_tilts(sample: Sample) -> int:
    return (1 + int(np.count_nonzero(sample.pasts.totals))) * len(sample.pasts.design) * (sample.n_states - 1)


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


def _efficient_score(score: FloatArray, information: FloatArray, tested: IntArray) -> _EfficientScore:
    """Project out all but the `tested` entries."""
    rest = np.setdiff1d(np.arange(len(score)), tested)
    nuisance, cross = information[np.ix_(rest, rest)], information[np.ix_(rest, tested)]
    nuisance.flat[:: len(rest) + 1] += _RIDGE * (1 + nuisance.diagonal())
    solved = np.linalg.solve(nuisance, np.column_stack([cross, score[rest]]))
    spreads, directions = np.linalg.eigh(information[np.ix_(tested, tested)] - cross.T @ solved[:, :-1])
    kept = spreads > 1e3 * _RIDGE * max(information.diagonal().max(), 1.0)
    # In a direction where less than one row is expected, a single row would look decisive. Such a direction
    # counts by its share of a row, in the statistic and in the degrees of freedom alike.
    divisors = np.maximum(spreads[kept], 1.0)
    axes, refit = np.zeros((len(score), len(divisors))), np.zeros(len(score))
    axes[tested] = directions[:, kept] / np.sqrt(divisors)
    axes[rest], refit[rest] = -solved[:, :-1] @ axes[tested], solved[:, -1]
    return _EfficientScore(
        axes, refit, float(((score @ axes) ** 2).sum()), float((spreads[kept] / divisors).sum())
    )


class _Tilting:
    """The rows of one equation as the test sees them, a chunk at a time."""

    def __init__(self, sample: Sample, joint: Equation, n_series: int, rivals: FloatArray) -> None:
        pasts, self.sample, self.joint, self.n_series, self.rivals = (
            sample.pasts,
            sample,
            joint,
            n_series,
            rivals,
        )
        self.order = len(pasts.cells) // n_series
        self.states = np.setdiff1d(np.flatnonzero(sample.totals), [sample.totals.argmax()])
        occurs = np.bincount(pasts.cells.ravel(), minlength=pasts.first[-1] + len(pasts.cells)) > 0
        self.numbers = np.cumsum(occurs, dtype=np.int64)
        # Whether a source is missing is a nuisance, like the overall tilt and the rivals.
        owners = np.append(owners_of(pasts.first) // self.order, np.full(len(pasts.cells), -1))[occurs]
        self.sources = np.append(
            np.repeat(np.append(-1, owners), len(pasts.design)), np.full(len(rivals), -1)
        )
        self.chunk = max(256, _CHUNK_CELLS // len(self.sources))

    def chunks(self) -> list[slice]:
        return [slice(start, start + self.chunk) for start in range(0, len(self.sample.y), self.chunk)]

    def tilts(self, rows: slice) -> FloatArray:
        """(tilts, rows): each column of the design, overall and then within each cell that occurs."""
        cells, design = self.sample.pasts.cells[:, rows], self.sample.pasts.design[:, rows]
        indicators = np.zeros((self.numbers.max() + 1, cells.shape[1]))
        indicators[0] = indicators[self.numbers[cells], np.arange(cells.shape[1])] = 1.0
        return np.vstack([(indicators[:, None] * design).reshape(-1, cells.shape[1]), self.rivals[:, rows]])

    def laws(self, rows: slice) -> FloatArray:
        """(sources + 1, rows, states): the model without each source, and then with all."""
        pasts, lags = self.sample.pasts, np.arange(self.order)
        cells, design = (
            np.ascontiguousarray(pasts.cells[:, rows]),
            np.ascontiguousarray(pasts.design[:, rows]),
        )
        laws = self.joint.laws(cells, design)
        effects = [self.joint.effect(one * self.order + lags, cells, design) for one in range(self.n_series)]
        return np.clip(laws - np.array([*effects, np.zeros(laws.shape)]), 0, 1)[:, :, self.states]

    def residuals(self, rows: slice, laws: FloatArray) -> FloatArray:
        return (self.sample.y[rows, None] == self.states) - laws[:-1]

    def smoothed(self, laws: FloatArray) -> FloatArray:
        """Fitted probabilities are too sharp, and would understate the variance."""
        return laws + self.joint.shrinkage * (self.joint.marginal[self.states] - laws)

    def efficient_scores(self) -> list[_EfficientScore]:
        shape, n_series = (len(self.states), len(self.sources)), self.n_series
        size = shape[0] * shape[1]
        shared = n_series * size**2 * max(len(self.sample.y), size) > _OWN_INFORMATION_WORK and n_series > 1
        scores, informations = (
            np.zeros((n_series, *shape)),
            np.zeros((1 if shared else n_series, *shape, *shape)),
        )
        for rows in self.chunks():
            tilts, laws, weights = self.tilts(rows), self.laws(rows), self.sample.pasts.weights[rows]
            scores += np.tensordot(weights[:, None] * self.residuals(rows, laws), tilts, (1, 1))
            for information, law in zip(informations, laws[-1:] if shared else laws[:-1], strict=True):
                _add_information(information, tilts, self.smoothed(law), weights)
        return [
            _efficient_score(
                scores[source].ravel(),
                informations[0 if shared else source].reshape(size, size),
                np.flatnonzero(np.tile(self.sources == source, len(self.states))),
            )
            for source in range(n_series)
        ]

    def group_totals(self, scores: list[_EfficientScore], groups: Groups) -> list[FloatArray]:
        """Per source: (groups, directions), from the residuals that are left once the other tilts are fitted."""
        refits = np.array([one.refit for one in scores]).reshape(self.n_series, len(self.states), -1)
        totals = [np.zeros((len(groups.copies), one.axes.shape[1])) for one in scores]
        for rows in self.chunks():
            tilts, laws = self.tilts(rows), self.laws(rows)
            smoothed, moves = self.smoothed(laws[:-1]), np.tensordot(refits, tilts, 1).transpose(0, 2, 1)
            moves -= (smoothed * moves).sum(axis=2, keepdims=True)
            residuals = self.residuals(rows, laws) - smoothed * moves
            for group, sums in groups.products(rows, residuals.transpose(0, 2, 1), tilts):
                for total, line, one in zip(totals, sums, scores, strict=True):
                    total[group] += line.ravel() @ one.axes
        return totals


class _CovariateTilting(_Tilting):
    """With the covariates as the one source, against a model that has none."""

    def __init__(self, sample: Sample, plain: Equation) -> None:
        super().__init__(sample, plain, 1, np.empty((0, len(sample.y))))
        self.sources = np.where(np.arange(len(self.sources)) % len(sample.pasts.design), 0, -1)

    def laws(self, rows: slice) -> FloatArray:
        pasts = self.sample.pasts
        return np.array([self.joint.laws(pasts.cells[:, rows], pasts.design[:, rows])[:, self.states]] * 2)


def _tests(tilting: _Tilting, groups: Groups | None) -> Tests:
    if not len(tilting.states):
        return Tests.by_chi_square(np.zeros(tilting.n_series), np.zeros(tilting.n_series))
    scores = tilting.efficient_scores()
    tests = Tests.by_chi_square(*np.array([(one.statistic, one.df) for one in scores]).T)
    if groups is not None:
        for source, totals in enumerate(tilting.group_totals(scores, groups)):
            if tests.df[source]:
                mean, p_value = groups.test(tests.statistic[source], totals)
                tests.inflation[source] = mean / tests.df[source]
                # A few groups may agree by luck, so they can weaken the evidence but not add to it.
                tests.p_value[source] = np.maximum(tests.p_value[source], p_value)
    return tests


def score_tests(
    sample: Sample,
    joint: Equation,
    n_series: int,
    rivals: FloatArray | None = None,
    groups: Groups | None = None,
) -> Tests:
    """Each source must add to the others and to the `rivals`. With `groups`, rows within one may be dependent."""
    rivals = np.empty((0, len(sample.y))) if rivals is None else rivals
    return _tests(_Tilting(sample, joint, n_series, rivals), groups)


def covariates_p_value(sample: Sample, groups: Groups) -> float:
    """The same test, that all the covariates together add nothing to the sources."""
    plain = sample.grouped()
    equation = equation_of(plain, fit_additive(plain), None, joint=True)
    return float(_tests(_CovariateTilting(sample, equation), groups).p_value[0])
