"""Test that a source does not drive a target. `on_demand` calls `score_tests`.

Under that hypothesis the source's weight is on the boundary and its components are not identified, so neither a
Wald nor a likelihood-ratio statistic is chi-square. Neyman's C(alpha) score test needs neither. The null model is
the joint fit with the source averaged out. The alternative adds *tilts* to its log-odds: one for each cell of the
source, times the intercept and each covariate. The same tilts for the other sources are projected out of the score.
That takes up the error in the null model, and what correlated sources have in common.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. With U and I the score and the information of the tested tilts t
and the rest r, the efficient score is E = U_t - I_tr I_rr^-1 U_r. Its variance is V = I_tt - I_tr I_rr^-1 I_rt, and
the statistic is E' V^-1 E. A `sample` is an equation's rows: the states `y`, and the `inputs`, which are each row's
`cells` (components, rows), its `design` (an intercept and the covariates) and its weight. Component g has the cells
from `first[g]` to below `first[g + 1]`, and higher numbers mean a missing state.

`joint` is the fitted equation, and `joint.effect` is what knowing some components' states adds to its probabilities.
`lookalikes` are extra tilts, such as a season, which are never tested. The tilts are repeated for each state but the
baseline, so a score is (states, tilts), flattened.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import EquationRows, components_of_cells
from lagwise.models.multivariate.estimation.fitting import equation_of
from lagwise.models.multivariate.estimation.joint_without_covariates import fit_additive
from lagwise.models.multivariate.inference.clusters import EquationClusters

_NUISANCE = -1  # in place of a source, for the tilts that are never tested
MOST_TILTS = 3_000  # each source's test solves a dense system of this size
_CHUNK_CELLS = 1 << 20  # rows times tilts that are held at once: 8 MB
_OWN_INFORMATION_WORK = 2e10  # multiplications, above which all sources share the information of the full fit
_RIDGE = 1e-10  # the tilts are collinear, as the cells of each component add up to the overall one


class DriveTests(NamedTuple):
    """The tests of one target, with an entry for each source. NaN stands for a test that was not made."""

    statistic: FloatArray
    df: FloatArray
    inflation: FloatArray  # of the scores' variance, by dependence between the rows
    p_value: FloatArray

    @classmethod
    def by_chi_square(cls, statistic: FloatArray, df: FloatArray) -> "DriveTests":
        """Tests that take the rows as independent. A source with nothing of its own to test has the p-value 1."""
        p_value = np.where(df == 0, 1.0, chdtrc(np.maximum(df, 1), statistic))
        return cls(statistic, df, np.full(len(df), np.nan), p_value)

    @classmethod
    def untested(cls, n_series: int) -> "DriveTests":
        return cls(*np.full((4, n_series), np.nan))


class _EfficientScore(NamedTuple):
    """The score of one source's tilts, with all other tilts projected out."""

    axes: FloatArray  # (tilts, directions): takes a score to what is the source's own, in standard units
    refit: FloatArray  # the step in the other tilts that fits them
    statistic: float
    df: float


def count_tilts(sample: EquationRows) -> int:
    """The number of tilts in a test, which sets its cost."""
    n_indicators = 1 + int(
        np.count_nonzero(sample.inputs.totals)
    )  # an overall one, and each cell that occurs
    return n_indicators * len(sample.inputs.design) * (sample.n_states - 1)


def _add_information(
    information: FloatArray, tilts: FloatArray, probabilities: FloatArray, weights: FloatArray
) -> None:
    """Add the information of a multinomial logit on the (tilts, rows) to `information`, which is (states, tilts,
    states, tilts).
    """
    # The block of states a and b is the weighted sum of tilts tilts' times p_a (1 - p_a), or -p_a p_b if they differ.
    for one in range(probabilities.shape[1]):
        for other in range(one + 1):
            scaled = tilts * np.sqrt(
                weights * probabilities[:, one] * np.abs((one == other) - probabilities[:, other])
            )
            block = scaled @ scaled.T
            information[one, :, other] += block if one == other else -block
            if other < one:
                information[other, :, one] -= block


def _efficient_score(score: FloatArray, information: FloatArray, tested: IntArray) -> _EfficientScore:
    """Project all other entries out of the `tested` ones, and standardise what is left. The statistic is its
    squared length.
    """
    rest = np.setdiff1d(np.arange(len(score)), tested)
    nuisance, cross = information[np.ix_(rest, rest)], information[np.ix_(rest, tested)]
    nuisance.flat[:: len(rest) + 1] += _RIDGE * (1 + nuisance.diagonal())
    # The last column is I_rr^-1 U_r, and the others are I_rr^-1 I_rt.
    solved = np.linalg.solve(nuisance, np.column_stack([cross, score[rest]]))
    # The eigenvectors of V. Those with no variance, beyond what the ridge leaves, are not tested.
    variances, directions = np.linalg.eigh(information[np.ix_(tested, tested)] - cross.T @ solved[:, :-1])
    kept = variances > 1e3 * _RIDGE * max(information.diagonal().max(), 1.0)
    # In a direction where less than one row is expected, a single row would look decisive. Such a direction
    # counts by its share of a row, in the statistic and in the degrees of freedom alike.
    divisors = np.maximum(variances[kept], 1.0)
    axes, refit = np.zeros((len(score), len(divisors))), np.zeros(len(score))
    axes[tested] = directions[:, kept] / np.sqrt(divisors)
    axes[rest], refit[rest] = -solved[:, :-1] @ axes[tested], solved[:, -1]
    return _EfficientScore(
        axes, refit, float(((score @ axes) ** 2).sum()), float((variances[kept] / divisors).sum())
    )


class _Tilting:
    """Computes the scores and the information of the tilts, a chunk of rows at a time."""

    def __init__(self, sample: EquationRows, joint: Equation, n_series: int, lookalikes: FloatArray) -> None:
        self.sample, self.joint, self.n_series, self.lookalikes = sample, joint, n_series, lookalikes
        inputs = sample.inputs
        self.order = len(inputs.cells) // n_series
        # Log-odds are against the commonest state.
        self.states = np.setdiff1d(np.flatnonzero(sample.totals), [sample.totals.argmax()])
        occurs = np.bincount(inputs.cells.ravel(), minlength=inputs.first[-1] + len(inputs.cells)) > 0
        # The cells that occur are numbered from 1, as 0 is the overall tilt.
        self.numbers = np.cumsum(occurs, dtype=np.int64)
        source_of_cell = components_of_cells(inputs.first) // self.order
        # The cells of missing states come last, and test no source.
        source_of_cell = np.append(source_of_cell, np.full(len(inputs.cells), _NUISANCE))
        by_indicator = np.append(_NUISANCE, source_of_cell[occurs])
        # The source that each tilt tests.
        self.sources = np.append(
            np.repeat(by_indicator, len(inputs.design)), np.full(len(lookalikes), _NUISANCE)
        )
        self.chunk = max(256, _CHUNK_CELLS // len(self.sources))

    def chunks(self) -> list[slice]:
        return [slice(start, start + self.chunk) for start in range(0, len(self.sample.y), self.chunk)]

    def tilts(self, rows: slice) -> FloatArray:
        """(tilts, rows): each column of the design, overall and then within each cell that occurs, and last the
        lookalikes.
        """
        cells, design = self.sample.inputs.cells[:, rows], self.sample.inputs.design[:, rows]
        indicators = np.zeros((self.numbers.max() + 1, cells.shape[1]))
        indicators[0] = 1.0
        indicators[self.numbers[cells], np.arange(cells.shape[1])] = 1.0
        return np.vstack(
            [(indicators[:, None] * design).reshape(-1, cells.shape[1]), self.lookalikes[:, rows]]
        )

    def probabilities(self, rows: slice) -> FloatArray:
        """(sources + 1, rows, states): the model without each source in turn, and then with all."""
        inputs, lags = self.sample.inputs, np.arange(self.order)
        cells = np.ascontiguousarray(inputs.cells[:, rows])
        design = np.ascontiguousarray(inputs.design[:, rows])
        probabilities = self.joint.probabilities(cells, design)
        effects = [self.joint.effect(one * self.order + lags, cells, design) for one in range(self.n_series)]
        without_each = probabilities - np.array([*effects, np.zeros(probabilities.shape)])
        return np.clip(without_each, 0, 1)[:, :, self.states]

    def residuals(self, rows: slice, probabilities: FloatArray) -> FloatArray:
        """(sources, rows, states): what happened, less its probability without each source."""
        return (self.sample.y[rows, None] == self.states) - probabilities[:-1]

    def smoothed(self, probabilities: FloatArray) -> FloatArray:
        """Shrink the probabilities, as fitted ones are too sharp and would understate the variance."""
        return probabilities + self.joint.shrinkage * (self.joint.marginal[self.states] - probabilities)

    def efficient_scores(self) -> list[_EfficientScore]:
        """The efficient score of each source, under the model without that source."""
        shape, n_series = (len(self.states), len(self.sources)), self.n_series
        size = shape[0] * shape[1]
        # If an information matrix for each source would cost too much, all use that of the full model.
        shared = n_series * size**2 * max(len(self.sample.y), size) > _OWN_INFORMATION_WORK and n_series > 1
        scores = np.zeros((n_series, *shape))
        informations = np.zeros((1 if shared else n_series, *shape, *shape))
        for rows in self.chunks():
            tilts, probabilities = self.tilts(rows), self.probabilities(rows)
            weights = self.sample.inputs.weights[rows]
            scores += np.tensordot(weights[:, None] * self.residuals(rows, probabilities), tilts, (1, 1))
            for information, one in zip(
                informations, probabilities[-1:] if shared else probabilities[:-1], strict=True
            ):
                _add_information(information, tilts, self.smoothed(one), weights)
        return [
            _efficient_score(
                scores[source].ravel(),
                informations[0 if shared else source].reshape(size, size),
                np.flatnonzero(np.tile(self.sources == source, len(self.states))),
            )
            for source in range(n_series)
        ]

    def cluster_totals(self, scores: list[_EfficientScore], clusters: EquationClusters) -> list[FloatArray]:
        """For each source, its efficient score's (clusters, directions) totals, from the residuals that are left
        once the other tilts are fitted.
        """
        refits = np.array([one.refit for one in scores]).reshape(self.n_series, len(self.states), -1)
        totals = [np.zeros((clusters.n_clusters, one.axes.shape[1])) for one in scores]
        for rows in self.chunks():
            tilts, probabilities = self.tilts(rows), self.probabilities(rows)
            # Fitting the other tilts changes the log-odds by d, and so a probability p by about p (d - mean of d).
            smoothed = self.smoothed(probabilities[:-1])
            moves = np.tensordot(refits, tilts, 1).transpose(0, 2, 1)
            moves -= (smoothed * moves).sum(axis=2, keepdims=True)
            residuals = self.residuals(rows, probabilities) - smoothed * moves
            for cluster, sums in clusters.outer_totals(rows, residuals.transpose(0, 2, 1), tilts):
                for total, part, one in zip(totals, sums, scores, strict=True):
                    total[cluster] += part.ravel() @ one.axes
        return totals


class _CovariateTilting(_Tilting):
    """The same with the covariates as the one source, against a model that has none."""

    def __init__(self, sample: EquationRows, plain: Equation) -> None:
        super().__init__(sample, plain, 1, np.empty((0, len(sample.y))))
        is_intercept = np.arange(len(self.sources)) % len(sample.inputs.design) == 0
        self.sources = np.where(is_intercept, _NUISANCE, 0)

    def probabilities(self, rows: slice) -> FloatArray:
        """The model lacks the covariates already, so it is the same without its one source and with it."""
        inputs = self.sample.inputs
        plain = self.joint.probabilities(inputs.cells[:, rows], inputs.design[:, rows])[:, self.states]
        return np.array([plain, plain])


def _tests(tilting: _Tilting, clusters: EquationClusters | None) -> DriveTests:
    """The chi-square tests, corrected for dependence if there are clusters."""
    if not len(tilting.states):
        return DriveTests.by_chi_square(np.zeros(tilting.n_series), np.zeros(tilting.n_series))
    scores = tilting.efficient_scores()
    tests = DriveTests.by_chi_square(*np.array([(one.statistic, one.df) for one in scores]).T)
    if clusters is not None:
        for source, totals in enumerate(tilting.cluster_totals(scores, clusters)):
            if tests.df[source] > 0:
                summed = clusters.sum_of(totals)
                # The directions are in standard units, so with independent rows their variances would sum to df.
                tests.inflation[source] = summed.variances().sum() / tests.df[source]
                # A few clusters may agree by luck, so they can weaken the evidence but not add to it.
                tests.p_value[source] = np.maximum(
                    tests.p_value[source], summed.p_value(tests.statistic[source])
                )
    return tests


def score_tests(
    sample: EquationRows,
    joint: Equation,
    n_series: int,
    lookalikes: FloatArray | None = None,
    clusters: EquationClusters | None = None,
) -> DriveTests:
    """Test each source of one equation, whose joint fit is `joint`.

    A source must add to the other sources, and to the (columns, rows) `lookalikes`. With `clusters`, the rows
    within each may be dependent.
    """
    lookalikes = np.empty((0, len(sample.y))) if lookalikes is None else lookalikes
    return _tests(_Tilting(sample, joint, n_series, lookalikes), clusters)


def covariates_p_value(sample: EquationRows, clusters: EquationClusters) -> float:
    """The p-value of the same test, that all the covariates together add nothing to the sources."""
    plain = sample.grouped()
    equation = equation_of(plain, fit_additive(plain), shrinkage=None, joint=True)
    return float(_tests(_CovariateTilting(sample, equation), clusters).p_value[0])
