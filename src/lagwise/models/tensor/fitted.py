"""A fitted tensor model: what the chains recorded, and the draws that it predicts from."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.models.base.fields import Fields
from lagwise.models.tensor.hard.draws import HardDraws
from lagwise.models.tensor.hypotheses import Hypotheses
from lagwise.models.tensor.occupied_cells import ByteArray, Rows
from lagwise.models.tensor.predictors import Predictors
from lagwise.models.tensor.sampling.diagnostics import FEWEST_DRAWS, batch_means_error
from lagwise.models.tensor.sampling.trace import Trace
from lagwise.models.tensor.saved_draws import N_SAMPLES
from lagwise.models.tensor.soft.draws import SoftDraws
from lagwise.numerics.counting import group_patterns

CLUSTERINGS = ("soft", "hard")
_FEWEST_GROUPED = 256
_NUMBERS_PER_BATCH = 1 << 22


def _distinct(levels: ByteArray) -> tuple[ByteArray, IntArray]:
    matrix: CodeArray = levels.T.astype(np.int32)
    patterns, index, _ = group_patterns(matrix)
    return patterns.T.astype(np.uint8, order="C"), index


@dataclass(frozen=True)
class Posterior:
    predictors: Predictors
    prior_inclusion: FloatArray
    trace: Trace  # of the run that judged what matters
    draws: HardDraws | SoftDraws  # of the run on all rows, which is often the same
    prior_orders: FloatArray | None = None  # under the prior of full order
    untested: BoolArray | None = None  # per predictor

    @property
    def clustering(self) -> str:
        return "soft" if isinstance(self.draws, SoftDraws) else "hard"

    @property
    def is_sampled(self) -> bool:
        """False for given parameters."""
        return self.trace.schedule.iterations > 0

    @property
    def inclusion(self) -> FloatArray:
        """Of the lags, then the covariates."""
        return self.trace.included.mean(axis=(0, 1))

    @property
    def lags(self) -> list[int]:
        """The median probability model."""
        return (np.flatnonzero(self.inclusion[: self.predictors.max_lag] > 0.5) + 1).tolist()

    @property
    def hypotheses(self) -> Hypotheses:
        names = [coding.name for coding in self.predictors.codings]
        return Hypotheses(self.trace, self.prior_inclusion, names, self.prior_orders)

    def law_of(self, counts: IntArray) -> FloatArray:
        """The posterior of a number from 0 to `max_lag`, from its draws."""
        return np.bincount(counts.ravel(), minlength=self.predictors.max_lag + 1) / counts.size

    def _mean_laws(self, levels: ByteArray) -> FloatArray:
        if levels.shape[1] < _FEWEST_GROUPED:
            return self.draws.mean_laws(levels)
        distinct, index = _distinct(levels)
        return self.draws.mean_laws(distinct)[index]

    def laws(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._mean_laws(self.predictors.levels(data, rows, self.draws.used))

    def log_likelihood(self, rows: Rows) -> float:
        """Under the posterior mean of the transition probabilities."""
        total, step = 0.0, 1 << 16
        for start in range(0, len(rows.y), step):
            part = slice(start, start + step)
            laws = self._mean_laws(np.ascontiguousarray(rows.levels[self.draws.used, part]))
            total += float(rows.weights[part] @ np.log(laws[np.arange(len(laws)), rows.y[part]]))
        return total

    def intervals(self, data: Coded, rows: IntArray, level: float) -> FloatArray:
        """(2, rows, states): equal-tailed. The seed is fixed, so that a model always gives the same answer."""
        distinct, index = _distinct(self.predictors.levels(data, rows, self.draws.used))
        step, tails = (
            max(1, _NUMBERS_PER_BATCH // (N_SAMPLES * data.n_states[0])),
            [0.5 - level / 2, 0.5 + level / 2],
        )
        parts = [
            np.quantile(
                self.draws.sampled_laws(distinct[:, start : start + step].copy(), np.random.default_rng(0)),
                tails,
                0,
            )
            for start in range(0, distinct.shape[1], step)
        ]
        return np.concatenate(parts, axis=1)[:, index]

    def traces(self, data: Coded, rows: IntArray, generator: np.random.Generator | None) -> FloatArray:
        """(chains, draws, rows, states); see `traced_laws`."""
        distinct, index = _distinct(self.predictors.levels(data, rows, self.draws.used))
        laws = self.draws.traced_laws(distinct, generator)[:, index]
        n_chains = len(self.trace.classes) if len(laws) >= FEWEST_DRAWS * len(self.trace.classes) else 1
        chain = (2 * np.arange(len(laws)) + 1) * n_chains // (2 * len(laws))  # snapshots are evenly spaced
        return np.array([laws[chain == one][: len(laws) // n_chains] for one in range(n_chains)])

    def monte_carlo_errors(self, data: Coded, rows: IntArray) -> FloatArray:
        """(rows, states): of the posterior means."""
        _, firsts, index = np.unique(
            _distinct(self.predictors.levels(data, rows, self.draws.used))[1],
            return_index=True,
            return_inverse=True,
        )
        step = max(1, _NUMBERS_PER_BATCH // (N_SAMPLES * data.n_states[0]))
        batches = (rows[firsts[start : start + step]] for start in range(0, len(firsts), step))
        return np.concatenate([batch_means_error(self.traces(data, one, None)) for one in batches])[index]

    def record(self) -> dict[str, Any]:
        return {
            "clustering": self.clustering,
            "predictors": self.predictors.record(),
            "prior_inclusion": self.prior_inclusion,
            "trace": self.trace.record(),
            "draws": self.draws.record(),
            "prior_orders": self.prior_orders,
            "untested": None if self.untested is None else self.untested.astype(np.uint8),
        }

    @classmethod
    def read(cls, fields: Fields, schema: Schema) -> Self:
        n_states = schema.n_states[0]
        predictors = Predictors.read(fields.child("predictors"), n_states, schema.covariates)
        n_levels = predictors.n_levels
        read = SoftDraws.read if fields.text("clustering", CLUSTERINGS) == "soft" else HardDraws.read
        return cls(
            predictors,
            fields.array("prior_inclusion", np.float64, (len(n_levels),), 0, 1),
            Trace.read(fields.child("trace"), predictors.max_lag, len(n_levels)),
            read(fields.child("draws"), n_levels, n_states),
            fields.probabilities("prior_orders", (predictors.max_lag + 1,))
            if fields.has("prior_orders")
            else None,
            fields.array("untested", np.uint8, n_levels.shape, 0, 1) > 0 if fields.has("untested") else None,
        )
