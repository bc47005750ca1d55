"""What `MTD` and `SparseMTD` share: an MTD law, its results, and its exact forecast and simulation."""

import numpy as np
import pandas as pd

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.forecasting import Forecast
from lagwise.models.shared.mixtures.fitted import Estimate
from lagwise.models.shared.mixtures.mtd_law import forecast_laws, oscillations
from lagwise.models.shared.mixtures.perfect_sampling import stationary_past
from lagwise.models.shared.mixtures.standard_errors import effects


class MixtureModel(SequenceModel):
    _estimate: Estimate

    def _fitted_estimate(self) -> Estimate:
        self._check_fitted()
        return self._estimate

    @property
    def weights_(self) -> FloatArray:
        """The weight of each of `lags_`. The independent component has what is left of 1."""
        return self._fitted_estimate().mixture.weights.copy()

    @property
    def matrices_(self) -> FloatArray:
        """(lags, past state, next state): the transition matrix of each of `lags_`."""
        return self._fitted_estimate().mixture.matrices.copy()

    @property
    def independent_(self) -> FloatArray:
        """The independent component's weight times its law. Its sum is that weight."""
        return self._fitted_estimate().mixture.independent.copy()

    @property
    def oscillation_(self) -> FloatArray:
        """For each of `lags_`, the most that its state can move the next one's law, in total variation."""
        return oscillations(self._fitted_estimate().mixture)

    @property
    def oscillation_se_(self) -> FloatArray:
        """The standard errors of `oscillation_`; NaN where there is none."""
        return self._fitted_estimate().errors.oscillations.copy()

    def coefficients(self) -> pd.DataFrame:
        """A row per lag, past state and next state: the matrix entry, its effect, and standard errors.

        The effect is how far that past state moves the probability from its average. It is always identified.
        """
        found = self._fitted_estimate()
        lag, past, state = np.indices(found.mixture.matrices.shape).reshape(3, -1)
        labels = label_array(self._labels)
        return pd.DataFrame(
            {
                "lag": found.mixture.lags[lag],
                "past": labels[past],
                "state": labels[state],
                "probability": found.mixture.matrices.ravel(),
                "probability_se": found.errors.matrices.ravel(),
                "effect": effects(found.mixture).ravel(),
                "effect_se": found.errors.effects.ravel(),
            }
        )

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._estimate.predict(data, rows)

    def _memory(self) -> int:
        return self._estimate.law.memory

    def _forecast(self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
        laws = forecast_laws(
            self._estimate.law, data.y[: data.n_rows - steps], steps, self._estimate.stand_in
        )
        return Forecast(laws, np.zeros_like(laws))

    def _starting_past(self, generator: np.random.Generator) -> CodeArray:
        return stationary_past(self._estimate.law, generator)[None]
