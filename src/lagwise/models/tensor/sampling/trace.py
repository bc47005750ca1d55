"""What the chains recorded at each kept sweep, and whether they have converged.

`run_chains` makes a `Trace`. Inclusion probabilities, Bayes factors and the diagnostics are all read from it.

The sampler groups the values of each predictor (a lag or a covariate) into classes, and a predictor is included if
its rows fall in more than one. A cell is one class of each predictor, and a kernel is a cell's distribution of the
next state. ln p(y | z) is the log-likelihood of the states y given the rows' classes z, with the kernels integrated
out.

A `Diagnosis` of one quantity has the Monte Carlo standard error of its mean (`mcse`), its split `r_hat`, and the
`spread` between the highest and the lowest mean of half a chain.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.display.words import joined
from lagwise.models.base.fields import Fields
from lagwise.models.tensor.occupied_cells import ByteArray
from lagwise.models.tensor.sampling.diagnostics import Diagnosis, diagnose

LOG_LIKELIHOOD = "log p(y | z)"
_TOLERABLE_R_HAT = 1.1  # the customary threshold
# An inclusion probability should be known to within 0.1: as two standard errors, and between half chains.
_TOLERABLE_ERROR = 0.05
_TOLERABLE_SPREAD = 0.1


class Schedule(NamedTuple):
    """Which sweeps are kept: those after `burn_in` whose number is a multiple of `thin`."""

    iterations: int  # per chain, with the burn-in
    burn_in: int
    thin: int


@dataclass(frozen=True)
class Trace:
    """The draws of all chains."""

    classes: ByteArray  # (chains, draws, predictors): the number of occupied classes
    log_likelihood: Any  # (chains, draws): ln p(y | z), less `offset` so that single precision will do
    offset: float
    kernels: IntArray  # (chains, draws): the number of distinct kernels among the occupied cells
    max_lag: int  # the first predictors are lags, and the rest covariates
    schedule: Schedule

    @cached_property
    def included(self) -> BoolArray:
        """(chains, draws, predictors): whether each predictor is included."""
        return self.classes > 1

    @cached_property
    def order(self) -> IntArray:
        """(chains, draws): the furthest lag included, or 0."""
        lags = self.included[:, :, : self.max_lag]
        n_unused_beyond = lags[:, :, ::-1].argmax(
            axis=2
        )  # counted back from `max_lag` to the first one included
        return np.where(lags.any(axis=2), self.max_lag - n_unused_beyond, 0)

    @cached_property
    def n_lags(self) -> IntArray:
        """(chains, draws): the number of lags included."""
        return self.included[:, :, : self.max_lag].sum(axis=2)

    @property
    def full_log_likelihood(self) -> FloatArray:
        """(chains, draws): ln p(y | z), with the offset put back."""
        return self.log_likelihood.astype(np.float64) + self.offset

    @cached_property
    def predictor_diagnoses(self) -> list[Diagnosis]:
        """Of the inclusion of each predictor."""
        return [diagnose(self.included[:, :, j]) for j in range(self.classes.shape[2])]

    @cached_property
    def model_diagnoses(self) -> dict[str, Diagnosis]:
        """Of the quantities that describe the whole model, by name."""
        return {
            "order": diagnose(self.order),
            "number of lags": diagnose(self.n_lags),
            LOG_LIKELIHOOD: diagnose(self.full_log_likelihood),
        }

    def _likelihoods_differ(self) -> bool:
        return self.model_diagnoses[LOG_LIKELIHOOD].r_hat > _TOLERABLE_R_HAT

    def is_precise(self, error: float) -> bool:
        """Whether no inclusion probability has a larger Monte Carlo error, and the chains agree on the likelihood."""
        return all(one.mcse <= error for one in self.predictor_diagnoses) and not self._likelihoods_differ()

    def disagreement(self, names: list[str]) -> str:
        """A sentence on what the chains disagree about, given the predictors' names. It is empty if they converged."""
        # R-hat alone would flag a lag that one chain included for a moment and the others never.
        unsettled = {
            name: one
            for name, one in zip(names, self.predictor_diagnoses, strict=True)
            if one.mcse > _TOLERABLE_ERROR
            or (one.r_hat > _TOLERABLE_R_HAT and one.spread > _TOLERABLE_SPREAD)
        }
        if self._likelihoods_differ():
            unsettled["the likelihood"] = self.model_diagnoses[LOG_LIKELIHOOD]
        if not unsettled:
            return ""
        r_hat, subjects = max(one.r_hat for one in unsettled.values()), joined(unsettled, 6)
        return f"The chains have not converged: they disagree on {subjects} (split R-hat up to {r_hat:.2f})."

    def record(self) -> dict[str, Any]:
        """The fields to save. `classes` is stored as (predictors, chains, draws)."""
        return self.schedule._asdict() | {
            "classes": np.ascontiguousarray(self.classes.transpose(2, 0, 1)),  # long runs compress better
            "log_likelihood": self.log_likelihood,
            "offset": self.offset,
            "kernels": self.kernels.astype(np.int32),
        }

    @classmethod
    def read(cls, fields: Fields, max_lag: int, n_predictors: int) -> Self:
        """Rebuild a saved trace. The numbers after a field's name or shape are its lowest and highest allowed
        values.
        """
        classes = fields.array("classes", np.uint8, (n_predictors, None, None), 1).transpose(1, 2, 0)
        fields.require(classes.size, "has no draws")
        return cls(
            np.ascontiguousarray(classes),
            fields.array("log_likelihood", np.float32, classes.shape[:2]),
            fields.number("offset", -1e100, 1e100),
            fields.array("kernels", np.int64, classes.shape[:2], 0, 2**31 - 1),
            max_lag,
            Schedule(*(fields.integer(name, 0, 2**40) for name in Schedule._fields)),
        )
