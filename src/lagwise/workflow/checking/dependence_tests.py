"""The dependence tables of `check`: does a lag, a covariate or another series still predict a model's errors?

Each is a score test, which must allow for the error of the model's estimates. For an input that the model reads,
that error adds variance. An input that it does not read is first cleared of all that the model's own inputs
explain, and the error of the estimates then cancels. That is the C(alpha) test of Neyman, "Optimal asymptotic
tests of composite statistical hypotheses".

`Residuals` holds one series' predicted probabilities and errors on the checked rows, and `applied`, the model with
its data. Its `estimation_variance` is the variance that the estimates add to a score, as a multiple of the score's
own variance: about 1 when as many rows are checked as were fitted, and 0 for given parameters.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding, shift_of
from lagwise.workflow.checking.error_tests import ResidualTest, predictability_test
from lagwise.workflow.checking.residuals import Residuals, indicators, pooled_codes

# So that clearing a predictor takes at most a twentieth of its information by chance.
_ROWS_PER_ADJUSTMENT = 20
_MOST_ADJUSTMENTS = 100  # their cost grows with the square of their number
_MOST_LEVELS = 24  # of a category; rarer ones are tested together
_MOST_OTHER_LAGS = 5
# With many covariates and series, each is tested at fewer lags, to keep power and time.
_MOST_OTHER_TESTS = 40
_NEGLIGIBLE_SQUARES = 1e-9  # a smaller sum or mean of squares is taken for rounding error


def _trend_and_bend(values: FloatArray) -> FloatArray:
    """Return (rows, 2): a line and a parabola in the ranks, so that outliers and scale do not matter. NaN stays."""
    present = ~np.isnan(values)
    ranks = np.full(len(values), np.nan)
    ranks[present] = 2 * (rankdata(values[present]) - 0.5) / present.sum() - 1
    # The ranks now lie in (-1, 1). These are the first two Legendre polynomials, but for a constant.
    return np.column_stack([ranks, 1.5 * ranks**2])


class DependenceTests:
    """Tests of one series' residuals against any predictors.

    Without `estimated`, they make no allowance for the error of the model's estimates.
    """

    def __init__(self, residuals: Residuals, *, estimated: bool = True) -> None:
        self.estimation_variance = residuals.estimation_variance if estimated else 0.0
        self.residuals, self.rows = residuals, residuals.rows
        self.model, self.data = residuals.applied.model, residuals.applied.data

    def _past_states(self, data: Coded, series: int, lag: int) -> FloatArray:
        """Return indicators of the commonest states `lag` steps before each row."""
        past = data.pasts(self.rows, [lag], series)[:, 0].astype(np.int64)
        return indicators(pooled_codes(past, self.residuals.weights))

    @cached_property
    def _strata(self) -> IntArray:
        """Each row's pattern of states, at as many of the model's lags as the rows can tell apart."""
        strata = np.zeros(len(self.rows), dtype=np.int64)
        for lag in self.model.result.lags:
            past = self.data.pasts(self.rows, [lag], self.residuals.series)[:, 0]
            # Give each pair of a stratum and a past state its own number. Adding 1 moves HOLE from -1 to 0.
            pairs = strata * (past.max() + 2) + past + 1
            _, finer = np.unique(pairs, return_inverse=True)
            if finer.max() * _ROWS_PER_ADJUSTMENT > self.residuals.weights.sum():
                break
            strata = finer
        return strata

    def _centred_within_strata(self, columns: FloatArray) -> FloatArray:
        weights, strata = self.residuals.weights, self._strata
        sums = np.column_stack([np.bincount(strata, weights * column) for column in columns.T])
        return columns - (sums / np.bincount(strata, weights)[:, None])[strata]

    def _model_inputs(self) -> Iterator[FloatArray]:
        """Yield (rows, k) columns for what the model reads, the most telling first."""
        yield self.residuals.probabilities
        names = self.model.covariates_used
        used = [self.data.codings[column.covariate].name in names for column in self.data.columns]
        yield self.data.features_at(self.rows)[used].T
        for lag in self.model.result.lags:
            for series in range(len(self.data.codes)):
                yield self._past_states(self.data, series, lag)[:, 1:]

    @cached_property
    def _basis(self) -> FloatArray:
        """Columns, orthonormal by weight, that span the model's inputs within the strata."""
        room, parts = min(_MOST_ADJUSTMENTS, len(self.rows) // _ROWS_PER_ADJUSTMENT + 1), []
        for part in self._model_inputs():
            parts.append(part[:, :room])
            room -= parts[-1].shape[1]
            if not room:
                break
        columns = self._centred_within_strata(np.nan_to_num(np.hstack(parts)))
        sizes, axes = np.linalg.eigh((columns.T * self.residuals.weights) @ columns)
        kept = sizes > _NEGLIGIBLE_SQUARES * self.residuals.weights.sum()
        return columns @ (axes[:, kept] / np.sqrt(sizes[kept]))

    def explained_share(self, places: IntArray, predictors: FloatArray, weights: FloatArray) -> float:
        """Say how far the error of the estimates carries over to a test on only some of the rows.

        The (rows, k) `predictors` and their `weights` are given at `places` among the residuals, and are 0
        elsewhere. The result is the largest share of a predictor's sum of squares that the model's inputs explain.
        Only that part of a predictor is exposed to the error. The test has one allowance for all its predictors,
        so the largest share is the cautious one.
        """
        weighted, totals = predictors.T * weights, np.bincount(self._strata, self.residuals.weights)
        by_stratum = np.array([np.bincount(self._strata[places], one, len(totals)) for one in weighted])
        explained = (by_stratum**2 / totals).sum(axis=1) + ((weighted @ self._basis[places]) ** 2).sum(axis=1)
        squares = (weighted * predictors.T).sum(axis=1)
        return float((explained / np.maximum(squares, _NEGLIGIBLE_SQUARES)).max())

    def against(
        self, predictors: FloatArray, *, read: bool, clustered: bool, cyclic: bool = False
    ) -> ResidualTest:
        """Test the (rows, k) `predictors`, which are NaN where missing.

        `read` says that the model reads them. With `clustered`, the score must also be large beside its variation
        between clusters. `cyclic` says that they are the waves of a season, which `predictability_test` allows for.
        """
        weights, present = self.residuals.weights, ~np.isnan(predictors[:, 0])
        if not present.any():
            return ResidualTest.untested()
        centre = np.average(predictors[present], axis=0, weights=weights[present])
        predictors, variance = np.nan_to_num(predictors - centre), self.estimation_variance
        if variance and not read:  # the C(alpha) test
            predictors, variance = self._centred_within_strata(predictors), 0.0
            predictors -= self._basis @ ((self._basis.T * weights) @ predictors)
        test = predictability_test(
            self.residuals, predictors, estimation_variance=variance, clustered=clustered, cyclic=cyclic
        )
        return test._replace(rows=round(weights[present].sum()))

    def own_lag(self, lag: int) -> ResidualTest:
        """Test the series' own state `lag` steps back.

        Clustered errors would excuse errors that stay alike within a block or sequence, but that is the very
        dependence on the past which is sought here. So they are used only for a panel with sampling weights.
        """
        if not len(self.rows):
            return ResidualTest.untested()
        past = self._past_states(self.data, self.residuals.series, lag)
        clustered = self.data.sampled and self.residuals.clusters.by_sequence
        return self.against(past, read=lag <= self.residuals.furthest_lag, clustered=clustered)

    def _covariate(self, data: Coded, lag: int) -> ResidualTest:
        """Test the only covariate of `data`, where lag 1 is the newest value that a row may use."""
        coding = data.codings[0]
        if not len(self.rows) or (coding.role == "static" and not self.residuals.clusters.by_sequence):
            return ResidualTest.untested(self.residuals.weights.sum())
        values = data.values_at(self.rows, lag)[0]
        if coding.levels is None:
            predictors = _trend_and_bend(values)
        else:
            levels = np.nan_to_num(values, nan=HOLE).astype(np.int64)
            predictors = indicators(pooled_codes(levels, most=_MOST_LEVELS))
        return self.against(predictors, read=coding.name in self.model.covariates_used, clustered=True)

    def _other_series(self, data: Coded, lag: int, modelled: bool) -> ResidualTest:
        """Test the only series of `data`. `modelled` says that it is one of the model's."""
        if not len(self.rows):
            return ResidualTest.untested()
        read = modelled and lag <= self.residuals.furthest_lag
        return self.against(self._past_states(data, 0, lag), read=read, clustered=True)

    def lag_table(self, max_lag: int) -> pd.DataFrame:
        """Return a test for each lag from 1 to `max_lag`."""
        rows = [(lag, *self.own_lag(lag)) for lag in range(1, max_lag + 1)]
        return pd.DataFrame(rows, columns=["lag", *ResidualTest._fields])

    def other_table(self, max_lag: int) -> pd.DataFrame:
        """Return tests of every covariate and other series of the data, whether or not the model uses it."""
        contents, names = self.residuals.applied.contents, [one.name for one in self.model.schema.series]
        own = names[self.residuals.series].casefold()
        others = [one for one in contents.series if len(contents.series) > 1 and one.name.casefold() != own]
        affordable = _MOST_OTHER_TESTS // max(len(others) + len(contents.covariates), 1)
        lags, rows = range(1, max(min(max_lag, _MOST_OTHER_LAGS, affordable), 1) + 1), []
        for one in contents.covariates:
            coding = CovariateCoding(one.name, one.role, levels=one.levels)
            data = replace(self.data, values=one.values[None], codings=(coding,))
            for lag in lags[:1] if one.role == "static" else lags:
                steps_back = shift_of(one.role, lag)  # a known covariate's lag 1 is the row itself
                rows.append((one.name, "covariate", steps_back, *self._covariate(data, lag)))
        for other in others:
            data = replace(self.data, codes=other.codes[None], n_states=(len(other.labels),))
            for lag in lags:
                test = self._other_series(data, lag, modelled=other.name in names)
                rows.append((other.name, "series", lag, *test))
        table = pd.DataFrame(rows, columns=["source", "kind", "lag", *ResidualTest._fields])
        return table.astype(
            {"lag": np.int64, "statistic": float, "df": np.int64, "p_value": float, "rows": np.int64}
        )
