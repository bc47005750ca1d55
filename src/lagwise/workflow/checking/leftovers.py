"""Does a lag, a covariate or another series still predict a model's errors?

For an input that the model reads, the errors of its estimates add variance. An input that it does not read
is first cleared of all that those explain, after Neyman's C(alpha) test: errors of the estimates then cancel.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding, shift_of
from lagwise.workflow.checking.error_tests import UNTESTED, Test, predictability_test
from lagwise.workflow.checking.residuals import Residuals, grouped, indicators

_ROWS_PER_ADJUSTMENT = 20
_MOST_ADJUSTMENTS = 100
_MOST_OTHER_LAGS = 5
_MOST_OTHER_TESTS = 40  # with many covariates and series, each is tested at fewer lags


def _shapes(values: FloatArray) -> FloatArray:
    """A trend and a U in the ranks, so that outliers and the scale do not matter. NaN stays."""
    present = ~np.isnan(values)
    ranks = np.full(len(values), np.nan)
    ranks[present] = 2 * (rankdata(values[present]) - 0.5) / present.sum() - 1
    return np.column_stack([ranks, 1.5 * ranks**2])


class Leftovers:
    """Without `estimated`, the tests make no allowance for the errors of the model's estimates."""

    def __init__(self, residuals: Residuals, *, estimated: bool = True) -> None:
        self.extra = residuals.rows_per_fitted_row if estimated else 0.0
        self.residuals, self.rows = residuals, residuals.rows
        self.model, self.data = residuals.applied.model, residuals.applied.data

    def _states(self, data: Coded, series: int, lag: int) -> IntArray:
        return grouped(data.pasts(self.rows, [lag], series)[:, 0].astype(np.int64), self.residuals.weights)

    @cached_property
    def _strata(self) -> IntArray:
        """The patterns of as many of the model's lags as the rows can tell apart."""
        strata = np.zeros(len(self.rows), dtype=np.int64)
        for lag in self.model.lags_:
            past = self.data.pasts(self.rows, [lag], self.residuals.series)[:, 0]
            finer = np.unique(strata * (past.max() + 2) + past + 1, return_inverse=True)[1]
            if finer.max() * _ROWS_PER_ADJUSTMENT > self.residuals.weights.sum():
                break
            strata = finer
        return strata

    def _within_strata(self, columns: FloatArray) -> FloatArray:
        weights, strata = self.residuals.weights, self._strata
        sums = np.column_stack([np.bincount(strata, weights * column) for column in columns.T])
        return columns - (sums / np.bincount(strata, weights)[:, None])[strata]

    def _inputs(self) -> Iterator[FloatArray]:
        yield self.residuals.laws
        used = [column.covariate for column in self.data.columns]
        names = self.model._covariates_used()
        yield self.data.features_at(self.rows)[[self.data.codings[one].name in names for one in used]].T
        for lag in self.model.lags_:
            for series in range(len(self.data.codes)):
                yield indicators(self._states(self.data, series, lag))[:, 1:]

    @cached_property
    def _basis(self) -> FloatArray:
        """Orthonormal by weight: what the model reads, beyond the strata."""
        room, parts = min(_MOST_ADJUSTMENTS, len(self.rows) // _ROWS_PER_ADJUSTMENT + 1), []
        for part in self._inputs():
            parts.append(part[:, :room])
            if not (room := room - parts[-1].shape[1]):
                break
        columns = self._within_strata(np.nan_to_num(np.hstack(parts)))
        sizes, axes = np.linalg.eigh((columns.T * self.residuals.weights) @ columns)
        kept = sizes > 1e-9 * self.residuals.weights.sum()
        return columns @ (axes[:, kept] / np.sqrt(sizes[kept]))

    def _test(self, predictors: FloatArray, *, read: bool, clustered: bool) -> Test:
        weights, present = self.residuals.weights, ~np.isnan(predictors[:, 0])
        if not present.any():
            return UNTESTED
        centre = np.average(predictors[present], axis=0, weights=weights[present])
        predictors, extra = np.nan_to_num(predictors - centre), self.extra
        if extra and not read:
            predictors, extra = self._within_strata(predictors), 0.0
            predictors -= self._basis @ ((self._basis.T * weights) @ predictors)
        return predictability_test(self.residuals, predictors, extra=extra, clustered=clustered)

    def own_lag(self, lag: int) -> Test:
        """Slow movement is itself dependence on the past, so the errors of one series are not clustered."""
        if not len(self.rows):
            return UNTESTED
        past = indicators(self._states(self.data, self.residuals.series, lag))
        clustered = self.data.sampled and self.residuals.clusters.by_sequence
        return self._test(past, read=lag <= self.residuals.reach, clustered=clustered)

    def covariate(self, data: Coded, lag: int) -> Test:
        """Of the only covariate of `data`, where lag 1 is the newest value that a row may use."""
        coding = data.codings[0]
        if not len(self.rows) or (coding.role == "static" and not self.residuals.clusters.by_sequence):
            return UNTESTED
        values = data.values_at(self.rows, lag)[0]
        if coding.levels is None:
            predictors = _shapes(values)
        else:
            predictors = indicators(grouped(np.nan_to_num(values, nan=HOLE).astype(np.int64), most=24))
        return self._test(predictors, read=coding.name in self.model._covariates_used(), clustered=True)

    def other_series(self, data: Coded, lag: int, modelled: bool) -> Test:
        """Of the only series of `data`."""
        if not len(self.rows):
            return UNTESTED
        past = indicators(self._states(data, 0, lag))
        return self._test(past, read=modelled and lag <= self.residuals.reach, clustered=True)

    def lag_table(self, max_lag: int) -> pd.DataFrame:
        rows = [(lag, *self.own_lag(lag)) for lag in range(1, max_lag + 1)]
        return pd.DataFrame(rows, columns=["lag", *Test._fields])

    def other_table(self, max_lag: int) -> pd.DataFrame:
        """Every covariate and other series of the data, whether or not the model uses it."""
        contents, names = self.residuals.applied.contents, [one.name for one in self.model._schema.series]
        own = names[self.residuals.series].casefold()
        others = [one for one in contents.series if len(contents.series) > 1 and one.name.casefold() != own]
        affordable = _MOST_OTHER_TESTS // max(len(others) + len(contents.covariates), 1)
        lags, rows = range(1, max(min(max_lag, _MOST_OTHER_LAGS, affordable), 1) + 1), []
        for one in contents.covariates:
            coding = CovariateCoding(one.name, one.role, levels=one.levels)
            data = replace(self.data, values=one.values[None], codings=(coding,))
            for lag in lags[:1] if one.role == "static" else lags:
                rows.append((one.name, "covariate", shift_of(one.role, lag), *self.covariate(data, lag)))
        for other in others:
            data = replace(self.data, codes=other.codes[None], n_states=(len(other.labels),))
            rows += [
                (other.name, "series", lag, *self.other_series(data, lag, other.name in names))
                for lag in lags
            ]
        table = pd.DataFrame(rows, columns=["source", "kind", "lag", *Test._fields])
        return table.astype({"lag": np.int64, "statistic": float, "df": np.int64, "p_value": float})
