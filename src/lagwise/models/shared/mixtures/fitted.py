"""An MTD model as an estimator keeps it, whether it was fitted, given by the user or read from a file."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.fields import Fields
from lagwise.models.shared.mixtures.likelihood import count_parameters
from lagwise.models.shared.mixtures.parameters import MAX_MTD_LAGS, MAX_MTD_STATES, MTDParameters
from lagwise.models.shared.mixtures.standard_errors import MTDErrors
from lagwise.saved import Key, Number


@dataclass(frozen=True)
class FittedMTD:
    """The parameters to report, with their errors, and the parameters to predict with."""

    reported: Annotated[MTDParameters, Key("mixture")]
    predictor: Annotated[MTDParameters, Key("law")]  # smoothed, if it was fitted
    errors: MTDErrors
    shared: bool  # whether all lags have one matrix
    converged: bool = True
    stand_in: MTDParameters | None = None  # predicts after a past that lacks a lag; if None, `predictor` does
    # The rows behind `reported`, which have every lag; 0 if not known.
    n_whole: Annotated[float, Number(0)] = 0.0
    robust: bool = False  # whether `errors` are clustered

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format 1 call two fields by their saved names."""
        renamed = {"mixture": "reported", "law": "predictor"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    @property
    def lags(self) -> list[int]:
        return self.predictor.lags.tolist()

    @property
    def n_params(self) -> int:
        return count_parameters(len(self.lags), len(self.predictor.shares), self.shared)

    def probabilities(self, pasts: CodeArray) -> FloatArray:
        """Return the (rows, states) predictions after the (rows, lags) `pasts`."""
        found = self.predictor.probabilities(pasts)
        if self.stand_in is not None:
            lacking = (pasts == HOLE).any(axis=1)
            found[lacking] = self.stand_in.probabilities(pasts[lacking])
        return found

    def probabilities_of(self, pasts: CodeArray, states: CodeArray) -> FloatArray:
        """Return the predicted probability of one given next state after each of the `pasts`."""
        found = self.predictor.probabilities_of(pasts, states)
        if self.stand_in is None:
            return found
        return np.where((pasts == HOLE).any(axis=1), self.stand_in.probabilities_of(pasts, states), found)

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the (rows, states) predictions. A sequence's first row gets the marginal distribution."""
        found = self.probabilities(data.pasts(rows, self.predictor.lags))
        if len(self.predictor.lags):
            found[data.steps_before(rows) == 0] = self.predictor.shares
        return found

    @classmethod
    def read(cls, fields: Fields, lags: list[int], n_states: int) -> "FittedMTD":
        """Read a saved model, which must have the `lags` of its fit."""
        fitted = fields.read(cls, lags=len(lags), states=n_states)
        for parameters in (fitted.reported, fitted.predictor, fitted.stand_in):
            if parameters is not None:
                fields.require(parameters.lags.tolist() == lags, "has lags that differ from the fit's")
        return fitted


def check_size(name: str, n_states: int, n_lags: int) -> None:
    """Refuse a model whose matrices would be too large. `name` is what the error calls it."""
    if n_states > MAX_MTD_STATES:
        raise LagwiseError(
            f"{name} takes at most {MAX_MTD_STATES} states, but the data have {n_states:,}. Pool rare ones with keep=, "
            "or use MarkovChain or ContextTree."
        )
    check_integer("The number of lags in an MTD model", n_lags, 0, MAX_MTD_LAGS)
    check_memory(200.0 * n_lags * n_states**2, "The matrices", "Use fewer lags or states.")
