"""Probabilities, labels and scores of given rows, with the rules and first states laid over a family's own."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.data.limits import check_memory
from lagwise.data.partitions.scan import Scan
from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError
from lagwise.models.base import partitioned
from lagwise.models.base.arguments import (
    check_no_target,
)
from lagwise.models.base.batches import at_observed, in_batches, joint_logs
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.layers.fitting import Fitting
from lagwise.models.base.rules import learning
from lagwise.models.base.rules.transitions import LEAK


class Predicting(Fitting):
    def _contents_of(self, data: Any, covariates: Any = None, *, finished: bool = False) -> Contents:
        self._check_fitted()
        return contents_of(
            data, covariates, multivariate=self._multivariate, schema=self._schema, finished=finished
        )

    def _encode(self, data: Any, covariates: Any = None) -> tuple[Coded, IntArray]:
        """New data in this model's coding, and where the user's rows fall in it."""
        contents = self._contents_of(data, covariates)
        coded, positions = self._coded(contents), contents.timeline.positions
        return coded, np.arange(coded.n_rows) if positions is None else positions

    def _coded(self, contents: Contents) -> Coded:
        """New data in this model's coding, checked against its rules."""
        coded = self._schema.encode(contents, self._covariates_used())
        learning.check_rules(self._rules, self._schema, coded, contents)
        return coded

    @property
    def _start_law(self) -> FloatArray | None:
        return None if self._knows_starts else self._first_states

    def _first_row_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """(rows, states): what the model of first states gives to `rows`, which start their sequences."""
        assert self._first_states is not None
        probabilities = np.tile(self._first_states, (len(rows), 1))
        for logit in self._first_state_logits:
            logit.adjust(probabilities, data, rows)
        return probabilities

    def _overlaid(self, laws: FloatArray, data: Coded, rows: IntArray, leak: float = 0.0) -> FloatArray:
        """A family's `laws` of `rows`, with the learnt start and the rules laid over them."""
        if self._start_law is None and not self._rules:
            return laws
        laws = np.array(laws)
        if self._start_law is not None and (firsts := data.steps_before(rows) == 0).any():
            laws[firsts] = self._first_row_probabilities(data, rows[firsts])
        self._rules.restrict(laws, data, rows, leak)
        return laws

    def _laws(self, data: Coded, rows: IntArray) -> FloatArray:
        """What users get: `_predict`, and whatever the base adds for every family."""
        return self._overlaid(self._predict(data, rows), data, rows, LEAK)

    def _path_laws(self, data: Coded, rows: IntArray, carried: FloatArray | None = None) -> FloatArray:
        """As `_laws`, for drawing paths: no absorbing state is ever left, and `carried` may stand for the past."""
        laws = self._predict(data, rows) if carried is None else self._predict_carried(data, rows, carried)
        return self._overlaid(laws, data, rows)

    def _batches(self, data: Coded, rows: IntArray) -> Iterator[tuple[IntArray, FloatArray]]:
        return ((batch, self._laws(data, batch)) for batch in in_batches(data, rows))

    def _log_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Of each row's observed states together, by `_laws`; NaN where it has none."""
        probabilities = self._observed_probabilities(data, rows)
        if self._start_law is not None and (firsts := data.steps_before(rows) == 0).any():
            probabilities[:, firsts] = at_observed(self._first_row_probabilities, data, rows[firsts])
        if self._rules and (bound := self._rules.binds(data, rows)).any():
            probabilities[:, bound] = at_observed(self._laws, data, rows[bound])
        return joint_logs(probabilities, data, rows)

    def predict_proba(self, data: Any, *, covariates: Any = None) -> Any:
        """An array (rows, states): the law of each row given its past, in the order of the user's rows.

        For the result of `scan` it is a lazy Dask DataFrame with a column per state.
        """
        self._check_fitted()
        if isinstance(data, Scan):
            meta = pd.DataFrame(columns=label_array(self._labels), dtype=np.float64)
            return partitioned.by_row(self, data, covariates, self._laws_of_part, meta)
        coded, rows = self._encode(data, covariates)
        width = sum(coded.n_states)
        check_memory(
            8.0 * len(rows) * width, "predict_proba", "Pass fewer rows, or use predict or score_samples."
        )
        laws, start = np.empty((len(rows), width)), 0
        for batch, part in self._batches(coded, rows):
            laws[start : start + len(batch)] = part
            start += len(batch)
        return self._by_series(self._split(laws))

    def _laws_of_part(self, part: Any) -> FloatArray:
        coded, rows = self._encode(part)
        return np.concatenate([laws for _, laws in self._batches(coded, rows)])

    def predict(self, data: Any, *, covariates: Any = None) -> Any:
        """The likeliest label of each row, given its past."""
        coded, rows = self._encode(data, covariates)
        best = [[part.argmax(axis=1) for part in self._split(laws)] for _, laws in self._batches(coded, rows)]
        return self._decode(np.concatenate(best, axis=1))

    def _decode(self, codes: Any) -> Any:
        pairs = zip(self._schema.series, codes, strict=True)
        return self._by_series([label_array(alphabet.labels)[series] for alphabet, series in pairs])

    def score_samples(self, data: Any, *, covariates: Any = None) -> Any:
        """The log-probability of each row's state given its past; NaN where the state is missing.

        For the result of `scan` it is a lazy Dask Series.
        """
        if isinstance(data, Scan):
            meta = pd.Series(name="log_probability", dtype=np.float64)
            return partitioned.by_row(self, data, covariates, self.score_samples, meta)
        return self._log_probabilities(*self._encode(data, covariates))

    def score(self, data: Any, y: Any = None, *, covariates: Any = None) -> float:
        """The mean log-probability per row, by weight. Higher is better; its negative is the log loss."""
        check_no_target(y)
        if isinstance(data, Scan):
            total, weight = partitioned.reduce(self, data, covariates, self._weighted_logs, operator.add)
        else:
            total, weight = self._weighted_logs(self._contents_of(data, covariates, finished=True))
        if not weight:
            raise LagwiseError("No row has a state to score: all are missing. Check the state column.")
        return float(total / weight)

    def _weighted_logs(self, contents: Contents) -> FloatArray:
        """The sum of the log-probabilities by weight, and that of the weights."""
        coded = self._coded(contents)
        rows = np.arange(coded.n_rows)
        logs, weights = self._log_probabilities(coded, rows), coded.weights_of(rows)
        kept = ~np.isnan(logs) & (weights > 0)
        return np.array([(logs[kept] * weights[kept]).sum(), weights[kept].sum()])
