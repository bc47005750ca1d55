"""An MTD law as an estimator keeps it: fitted to rows, given by the user, or read from a file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.fields import Fields
from lagwise.models.shared.mixtures import likelihood
from lagwise.models.shared.mixtures.mtd_law import (
    MAX_MTD_LAGS,
    MAX_MTD_STATES,
    Mixture,
)
from lagwise.models.shared.mixtures.standard_errors import Errors


@dataclass(frozen=True)
class Estimate:
    mixture: Mixture  # as reported
    law: Mixture  # as used to predict: smoothed, if it was fitted
    errors: Errors
    shared: bool
    converged: bool = True
    stand_in: Mixture | None = None  # predicts after a past that lacks a lag; by default `law` does
    n_whole: float = 0.0  # the rows behind `mixture`; 0 if not known
    robust: bool = False  # whether `errors` are clustered

    @property
    def n_params(self) -> int:
        return likelihood.count_parameters(len(self.law.lags), len(self.law.shares), self.shared)

    def laws(self, pasts: CodeArray) -> FloatArray:
        """(rows, states), from the (rows, lags) states at the lags."""
        laws = self.law.laws(pasts)
        if self.stand_in is not None:
            lacking = (pasts == HOLE).any(axis=1)
            laws[lacking] = self.stand_in.laws(pasts[lacking])
        return laws

    def probabilities(self, pasts: CodeArray, states: CodeArray) -> FloatArray:
        """As `laws`, but only of one state for each row."""
        whole = self.law.probabilities(pasts, states)
        if self.stand_in is None:
            return whole
        return np.where((pasts == HOLE).any(axis=1), self.stand_in.probabilities(pasts, states), whole)

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        laws = self.laws(data.pasts(rows, self.law.lags))
        if len(self.law.lags):
            laws[data.steps_before(rows) == 0] = self.law.shares
        return laws

    def record(self) -> dict[str, Any]:
        parts = {"mixture": self.mixture.record(), "law": self.law.record(), "errors": self.errors.record()}
        figures = {
            "shared": self.shared,
            "converged": self.converged,
            "n_whole": self.n_whole,
            "robust": self.robust,
        }
        return parts | figures | {"stand_in": self.stand_in and self.stand_in.record()}

    @classmethod
    def read(cls, fields: Fields, lags: list[int], n_states: int) -> "Estimate":
        def read_mixture(name: str) -> Mixture:
            mixture = Mixture.read(fields.child(name), n_states)
            fields.require(mixture.lags.tolist() == lags, "has lags that differ from the fit's")
            return mixture

        return cls(
            read_mixture("mixture"),
            read_mixture("law"),
            Errors.read(fields.child("errors"), len(lags), n_states),
            fields.flag("shared"),
            fields.flag("converged"),
            read_mixture("stand_in") if fields.has("stand_in") else None,
            fields.number("n_whole", 0) if fields.has("n_whole") else 0.0,
            fields.has("robust") and fields.flag("robust"),
        )


def check_size(name: str, n_states: int, n_lags: int) -> None:
    if n_states > MAX_MTD_STATES:
        raise LagwiseError(
            f"{name} takes at most {MAX_MTD_STATES} states, but the data have {n_states:,}. Merge rare states, "
            "or use MarkovChain or ContextTree."
        )
    check_integer("The number of lags in an MTD model", n_lags, 0, MAX_MTD_LAGS)
    check_memory(200.0 * n_lags * n_states**2, "The matrices", "Use fewer lags or states.")
