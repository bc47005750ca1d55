"""The base class of `MTD` and `SparseMTD`: the results of an MTD model, and its exact forecast and simulation."""

import numpy as np
import pandas as pd

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.layers.hooks import Forecast
from lagwise.models.shared.mixtures.exact_forecast import forecast_probabilities
from lagwise.models.shared.mixtures.fitted import FittedMTD
from lagwise.models.shared.mixtures.perfect_sampling import stationary_past


class MTDEstimator(SequenceModel):
    """An estimator whose fit is an MTD model. A subclass chooses the lags, and sets `_estimate`."""

    _estimate: FittedMTD

    def _fitted_mtd(self) -> FittedMTD:
        self._check_fitted()
        return self._estimate

    @property
    def weights_(self) -> FloatArray:
        """The weight of each of `lags_`. The independent component has what is left of 1."""
        return self._fitted_mtd().reported.weights.copy()

    @property
    def matrices_(self) -> FloatArray:
        """The transition matrix of each of `lags_`, as an array of (lags, past state, next state)."""
        return self._fitted_mtd().reported.matrices.copy()

    @property
    def independent_(self) -> FloatArray:
        """The independent component's weight times its distribution. Its sum is that weight."""
        return self._fitted_mtd().reported.independent.copy()

    @property
    def oscillation_(self) -> FloatArray:
        """For each of `lags_`, the most that its state can move the next one's distribution, in total variation."""
        return self._fitted_mtd().reported.oscillations

    @property
    def oscillation_se_(self) -> FloatArray:
        """The standard errors of `oscillation_`. NaN where there is none; the summary's notes say why."""
        return self._fitted_mtd().errors.oscillations.copy()

    def coefficients(self) -> pd.DataFrame:
        """List every entry of the matrices with its effect.

        The effect is how far the past state moves the probability from its average. It is always identified.

        Returns
        -------
        pandas.DataFrame
            One row per `lag`, `past` state and next `state`, with the matrix entry `probability`, the `effect`,
            and their standard errors `probability_se` and `effect_se`.
        """
        fitted = self._fitted_mtd()
        lag, past, state = np.indices(fitted.reported.matrices.shape).reshape(3, -1)
        labels = label_array(self._labels)
        return pd.DataFrame(
            {
                "lag": fitted.reported.lags[lag],
                "past": labels[past],
                "state": labels[state],
                "probability": fitted.reported.matrices.ravel(),
                "probability_se": fitted.errors.matrices.ravel(),
                "effect": fitted.reported.effects.ravel(),
                "effect_se": fitted.errors.effects.ravel(),
            }
        )

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._estimate.predict(data, rows)

    def _memory(self) -> int:
        return self._estimate.predictor.memory

    def _forecast(self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
        # `data` holds the history, followed by one empty row for each step to come.
        history, fitted = data.y[: data.n_rows - steps], self._estimate
        probabilities = forecast_probabilities(fitted.predictor, history, steps, fitted.stand_in)
        return Forecast(probabilities, np.zeros_like(probabilities))

    def _starting_past(self, generator: np.random.Generator) -> CodeArray:
        return stationary_past(self._estimate.predictor, generator)[None]
