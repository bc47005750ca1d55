"""An MTD law as an estimator keeps it: fitted to rows, given by the user, or read from a file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.errors import ConvergenceWarning, LagwiseError, warn
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.fields import Fields
from lagwise.models.shared.mixtures import likelihood
from lagwise.models.shared.mixtures.mtd_law import (
    MAX_MTD_LAGS,
    MAX_MTD_STATES,
    Mixture,
    smoothed,
    with_largest_independent_part,
    without_independent_part,
)
from lagwise.models.shared.mixtures.past_counts import state_counts, tally_rows
from lagwise.models.shared.mixtures.standard_errors import Errors, standard_errors


@dataclass(frozen=True)
class Estimate:
    mixture: Mixture  # as reported
    law: Mixture  # as used to predict: smoothed, if it was fitted
    errors: Errors
    shared: bool
    converged: bool = True

    @property
    def n_params(self) -> int:
        return likelihood.count_parameters(len(self.law.lags), len(self.law.shares), self.shared)

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        laws = self.law.laws(data.pasts(rows, self.law.lags))
        if len(self.law.lags):
            laws[data.steps_before(rows) == 0] = self.law.shares
        return laws

    def record(self) -> dict[str, Any]:
        parts = {"mixture": self.mixture.record(), "law": self.law.record(), "errors": self.errors.record()}
        return parts | {"shared": self.shared, "converged": self.converged}

    @classmethod
    def read(cls, fields: Fields, lags: list[int], n_states: int) -> "Estimate":
        mixture, law = (Mixture.read(fields.child(name), n_states) for name in ("mixture", "law"))
        fields.require(
            mixture.lags.tolist() == law.lags.tolist() == lags, "has lags that differ from the fit's"
        )
        errors = Errors.read(fields.child("errors"), len(lags), n_states)
        return cls(mixture, law, errors, fields.flag("shared"), fields.flag("converged"))


def check_size(name: str, n_states: int, n_lags: int) -> None:
    if n_states > MAX_MTD_STATES:
        raise LagwiseError(
            f"{name} takes at most {MAX_MTD_STATES} states, but the data have {n_states:,}. Merge rare states, "
            "or use MarkovChain or ContextTree."
        )
    check_integer("The number of lags in an MTD model", n_lags, 0, MAX_MTD_LAGS)
    check_memory(200.0 * n_lags * n_states**2, "The matrices", "Use fewer lags or states.")


def estimate(
    data: Coded, rows: IntArray, lags: list[int], shared: bool, independent: bool, search: likelihood.Search
) -> tuple[Estimate, float]:
    """The fit and its log-likelihood.

    A sequence's first row follows the marginal law, so the way that sequences start cannot bend the matrices.
    """
    weights, opening = data.weights_of(rows), data.steps_before(rows) == 0
    shares = state_counts(data, rows) / weights.sum()
    tally = tally_rows(data, rows[~opening], lags)
    best = likelihood.maximise(tally, np.array(lags, dtype=np.int64), shares, shared, search)
    if not best.converged:
        warn(
            f"EM was still climbing after {search.max_steps:,} steps. Use fewer lags, or raise max_iter in MTD.",
            ConvergenceWarning,
        )
    identified = with_largest_independent_part(best.mixture)
    law = smoothed(identified, weights.sum(), shared)
    mixture = identified if independent else without_independent_part(identified)
    if shared and lags:  # a lag without weight has the common matrix too
        mixture = replace(mixture, matrices=mixture.matrices[[int(mixture.weights.argmax())] * len(lags)])
    loglik = best.loglik + weights[opening] @ np.log(shares[data.y[rows[opening]]])
    errors = standard_errors(tally, mixture, law, shared)
    return Estimate(mixture, law, errors, shared, bool(best.converged)), float(loglik)
