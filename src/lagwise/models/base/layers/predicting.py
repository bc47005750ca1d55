"""The public methods that predict and score given rows. They put `FittedModel` in the user's terms.

This is one layer of the base class of all estimators, on top of `Saving`. `FittedModel` works in codes and rows of the
timeline: its `encode` gives the coded data and the place of each of the user's rows, and its `batches` their
probabilities. A `Scan` is data too large for memory, which are predicted one partition at a time.
"""

import operator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import label_array
from lagwise.data.limits import check_memory
from lagwise.data.partitions.scan import Scan
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.lists_and_arrays import refuse_lengths
from lagwise.errors import LagwiseError
from lagwise.models.base import partitioned
from lagwise.models.base.layers.saving import Saving
from lagwise.models.base.protocol import FittedModel, fitted_model
from lagwise.models.base.targets import check_target


def _total_log_probability(model: FittedModel, contents: Contents) -> FloatArray:
    """Return the weighted sum of the log-probabilities of the observed rows, and the sum of their weights."""
    coded = model.code(contents)
    rows = np.arange(coded.n_rows)
    logs, weights = model.log_probabilities(coded, rows), coded.weights_of(rows)
    kept = ~np.isnan(logs) & (weights > 0)
    return np.array([(logs[kept] * weights[kept]).sum(), weights[kept].sum()])


def _probabilities(model: FittedModel, data: Any, covariates: Any = None) -> FloatArray:
    """Return the (rows, states) probabilities of the user's rows, with several series side by side."""
    coded, rows = model.encode(data, covariates)
    width = sum(coded.n_states)
    check_memory(
        8.0 * len(rows) * width, "predict_proba", "Pass fewer rows, or use predict or score_samples."
    )
    probabilities, start = np.empty((len(rows), width)), 0
    for batch, part in model.batches(coded, rows):
        probabilities[start : start + len(batch)] = part
        start += len(batch)
    return probabilities


class Predicting(Saving):
    """Adds `predict_proba`, `predict`, `score_samples` and `score` to an estimator."""

    def predict_proba(self, data: Any, *, covariates: Any = None) -> Any:
        """Give the probability of every state in each row, from what is known before that row.

        Parameters
        ----------
        data
            A `Sequences`, anything that its constructor takes, a table like the training table, or the result
            of `scan`.
        covariates
            Lagged covariates with one row per step, if `data` does not hold them.

        Returns
        -------
        numpy.ndarray
            (rows, states), in the order of the user's rows and of `states_`. A multivariate model gives a dict of
            them by series. For the result of `scan` it is a lazy Dask DataFrame with a column per state.

        Examples
        --------
        >>> import lagwise as lw
        >>> model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"])
        >>> model.predict_proba(["dry", "wet", "wet"])[1:].round(2).tolist()
        [[0.9, 0.1], [0.4, 0.6]]
        """
        model = fitted_model(self)
        if isinstance(data, Scan):
            empty = pd.DataFrame(columns=label_array(self._labels), dtype=np.float64)
            return partitioned.by_row(model, data, covariates, partial(_probabilities, model), empty)
        return model.by_series(model.split(_probabilities(model, data, covariates)))

    def predict(self, data: Any, *, covariates: Any = None) -> Any:
        """Give the likeliest state of each row, from what is known before that row.

        Parameters
        ----------
        data, covariates
            As in `predict_proba`, but in memory.

        Returns
        -------
        numpy.ndarray
            One label per row. A multivariate model gives a dict of them by series.

        Examples
        --------
        >>> import lagwise as lw
        >>> model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"])
        >>> model.predict(["dry", "wet", "wet"])[1:].tolist()
        ['dry', 'wet']
        """
        model = fitted_model(self)
        likeliest = [
            [series.argmax(axis=1) for series in model.split(probabilities)]
            for _, probabilities in model.batches(*model.encode(data, covariates))
        ]
        return model.decode(np.concatenate(likeliest, axis=1))

    def score_samples(self, data: Any, *, covariates: Any = None) -> Any:
        """Give the natural log of the probability of each row's state, from what is known before that row.

        Parameters
        ----------
        data, covariates
            As in `predict_proba`.

        Returns
        -------
        numpy.ndarray
            One number per row, and NaN where the state is missing. For the result of `scan` it is a lazy Dask Series.

        Examples
        --------
        >>> import lagwise as lw
        >>> model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"])
        >>> model.score_samples(["dry", "wet", "wet"])[1:].round(2).tolist()
        [-2.3, -0.51]
        """
        model = fitted_model(self)
        if isinstance(data, Scan):
            empty = pd.Series(name="log_probability", dtype=np.float64)
            return partitioned.by_row(model, data, covariates, self.score_samples, empty)
        return model.log_probabilities(*model.encode(data, covariates))

    def score(self, data: Any, y: Any = None, *, covariates: Any = None) -> float:
        """Give the mean of `score_samples`, by weight. Higher is better, and its negative is the log loss.

        Parameters
        ----------
        data, covariates
            As in `predict_proba`. The sequences are taken as finished, so they get the end state of the fit.
        y
            For scikit-learn, as in `fit`.

        Returns
        -------
        float

        Examples
        --------
        >>> import lagwise as lw
        >>> coin = lw.MarkovChain.from_parameters([[0.5, 0.5], [0.5, 0.5]], ["heads", "tails"])
        >>> round(coin.score(["heads", "tails", "tails"]), 3)
        -0.693
        """
        refuse_lengths(data, y)
        model = fitted_model(self)
        add_up = partial(_total_log_probability, model)
        if isinstance(data, Scan):
            check_target(y, None)
            total, weight = partitioned.reduce(model, data, covariates, add_up, operator.add)
        else:
            contents = model.read(data, covariates, finished=True)
            check_target(y, contents)
            total, weight = add_up(contents)
        if not weight:
            raise LagwiseError("No row has a state to score: all are missing. Check the state column.")
        return float(total / weight)
