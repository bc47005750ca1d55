"""Find the few lags that matter among many, after Ost and Takahashi, and predict from them."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.data.limits import MAX_LAG
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError
from lagwise.models.base.arguments import check_choice, check_integer, check_lags, check_number
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.forecasting import Forecast
from lagwise.models.base.records import Fit
from lagwise.models.shared.mixtures.estimation import Form, estimate
from lagwise.models.shared.mixtures.fitted import Estimate, check_size
from lagwise.models.shared.mixtures.given import given
from lagwise.models.shared.mixtures.likelihood import Search
from lagwise.models.shared.mixtures.mixture_model import MixtureModel
from lagwise.models.shared.mixtures.mtd_law import MAX_MTD_LAGS
from lagwise.models.shared.mixtures.past_counts import rows_to_fit, tally_rows, without_distinct_starts
from lagwise.models.sparse_mtd.fitted import Findings
from lagwise.models.sparse_mtd.pcp_cut_step import LARGEST_MU
from lagwise.models.sparse_mtd.selection import METHODS, Settings, candidate_lags, select
from lagwise.models.sparse_mtd.summary import describe
from lagwise.models.sparse_mtd.transition_table import (
    BEFORE_START,
    Table,
    alpha_for,
    bound_radius,
    table_loglik,
    weigh_table,
)
from lagwise.numerics.dependence import ERROR_KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Findings = Findings  # its name in pickles of format 1


class _NoDataError(LagwiseError, AttributeError):
    """An AttributeError too, so that `hasattr` and notebook displays pass over the missing result."""


class SparseMTD(MixtureModel):
    """Select the lags that matter from up to millions, then fit an MTD law and a transition table on them.

    Parameters
    ----------
    max_lag, candidates
        Search lags 1 to `max_lag`, or only those listed. By default, up to 1,000, as the data allow.
    method
        "auto" tests each lag that it adds, so it decides how many there are and may return none. "fs",
        "fsc", "pcp" and "threshold" are the paper's estimators.
    n_lags
        The lags that the forward step of "fs" and "fsc" takes (3), or the most for "auto" and "threshold" (20).
    level
        The chance that "auto", or "fsc" without `alpha`, keeps any lag that does not matter.
    alpha, mu, epsilon
        The constants of the threshold of "pcp" and "fsc". A larger `alpha` keeps fewer lags; by default it
        is 0.1 ln n for "pcp" and half that for "fsc", which then also tests its lags.
    threshold
        The influence that a lag needs under "threshold". By default, more than noise would give at `level`.
    split
        The share of the sample that "fsc" gives to its forward step.
    predictor
        "mtd", "table", or "auto", which takes the table only where the data clearly favour it.
    initial
        "condition" leaves out the first `max_lag` rows of each sequence, and "use" keeps them. "auto" keeps
        them too, except that the paper's estimators select without them while half of the rows remain.
    n_jobs
        Threads. None means every core.
    errors
        "robust" allows for dependence within a sequence, or a long stretch of a series. "model" does not.
    """

    _findings: Findings | None

    def __init__(
        self,
        max_lag: int | None = None,
        *,
        method: str = "auto",
        n_lags: int | None = None,
        candidates: Any = None,
        level: float = 0.01,
        alpha: float | None = None,
        mu: float = 0.5,
        epsilon: float = 0.1,
        threshold: float | None = None,
        split: float = 0.5,
        predictor: str = "auto",
        initial: str = "auto",
        n_jobs: int | None = None,
        errors: str = "robust",
    ) -> None:
        self.max_lag = max_lag
        self.method = method
        self.n_lags = n_lags
        self.candidates = candidates
        self.level = level
        self.alpha = alpha
        self.mu = mu
        self.epsilon = epsilon
        self.threshold = threshold
        self.split = split
        self.predictor = predictor
        self.initial = initial
        self.n_jobs = n_jobs
        self.errors = errors

    @classmethod
    def from_parameters(
        cls, states: Any, lags: Any, weights: Any, matrices: Any, independent: Any = None
    ) -> Self:
        """A model with given parameters, which are those of `MTD.from_parameters`."""
        schema, found = given(states, lags, weights, matrices, independent)
        model = cls(found.law.memory)
        model._estimate, model._findings = found, None
        return model._adopt(schema, found.n_params, found.law.lags.tolist())

    def _settings(self) -> Settings:
        return Settings(
            check_choice("method", self.method, METHODS),
            None if self.max_lag is None else check_integer("max_lag", self.max_lag, 0, MAX_LAG),
            None if self.candidates is None else check_lags("candidates", self.candidates),
            None if self.n_lags is None else check_integer("n_lags", self.n_lags, 0, MAX_MTD_LAGS),
            check_number("level", self.level, 1e-100, 1, strict=True),
            None if self.alpha is None else check_number("alpha", self.alpha, 0, 1e6, strict=True),
            check_number("mu", self.mu, 1e-6, LARGEST_MU),
            check_number("epsilon", self.epsilon, 1e-6, 1e6),
            None if self.threshold is None else check_number("threshold", self.threshold, 0, 1),
            check_number("split", self.split, 0, 1, strict=True),
            self.initial,
            self.n_jobs,
        )

    def _fit(self, data: Coded) -> Fit:
        settings, m = self._settings(), data.n_states[0]
        predictor = check_choice("predictor", self.predictor, ("auto", "mtd", "table"))
        form = Form(False, True, check_choice("errors", self.errors, ERROR_KINDS) == "robust")
        check_size("SparseMTD", m, 1)
        candidates, depth = candidate_lags(data, settings)
        selection, lags, notes = select(data, candidates, depth, settings)
        rows = rows_to_fit(
            data, lags, depth if self.initial == "condition" else max(lags, default=0), self.initial
        )
        rows = rows if lags else without_distinct_starts(data, rows)
        self._estimate, loglik, more_notes = estimate(data, rows, lags, form, Search(), self._labels)
        tally, n_params = tally_rows(data, rows, lags, BEFORE_START), self._estimate.n_params
        strength, better = weigh_table(
            tally, self._estimate.probabilities(np.maximum(tally.pasts, HOLE), tally.targets)
        )
        uses_table = predictor == "table" or (predictor == "auto" and better)
        if uses_table:
            loglik, n_params = table_loglik(tally), int(tally.new_past.sum()) * (m - 1)
        self._findings = Findings(
            selection, Table(tally, 1.0 if predictor == "table" else strength, BEFORE_START), uses_table
        )
        return Fit(loglik, n_params, tally.counts.sum(), lags, notes + more_notes)

    def _from_data(self, what: str) -> Findings:
        self._check_fitted()
        if self._findings is None:
            raise _NoDataError(
                f"{what} comes from data, but this model's parameters were given. Call fit first."
            )
        return self._findings

    @property
    def path_(self) -> list[int]:
        """The lags in the order picked, with any that a later step dropped."""
        self._check_fitted()
        return self.lags_ if self._findings is None else self._findings.selection.path.tolist()

    @property
    def path_influence_(self) -> FloatArray:
        """The influence (the paper's nu) of each lag of `path_`, given those before it."""
        return self._from_data("path_influence_").selection.influence.copy()

    @property
    def influence_(self) -> pd.Series:
        """The influence of every candidate taken alone, by lag."""
        selection = self._from_data("influence_").selection
        return pd.Series(
            selection.profile, pd.Index(selection.candidates, name="lag"), name="influence", copy=True
        )

    @property
    def predictor_(self) -> str:
        """Which of "mtd" and "table" predicts. `loglik_` and `n_params_` are that one's."""
        self._check_fitted()
        return "table" if self._findings and self._findings.uses_table else "mtd"

    def _past_columns(self, pasts: Any) -> dict[str, Any]:
        labels = label_array(self._labels)
        return {
            f"lag {lag}": labels[states] for lag, states in list(zip(self.lags_, pasts.T, strict=True))[::-1]
        }

    def transition_table(self, confidence: float = 0.95) -> pd.DataFrame:
        """A row per past that occurred and next state: its count, probability, and bounds from Theorem 17.

        If the lags are right, all bounds hold together with at least this `confidence`, at any sample size.
        """
        findings, m = self._from_data("transition_table"), len(self._labels)
        confidence = check_number("confidence", confidence, 0, 1, strict=True)
        pasts, counts = findings.table.tally.complete().dense(m)
        order = np.lexsort(pasts.T) if self.lags_ else np.arange(len(pasts))
        pasts, counts, (_, mu, epsilon) = pasts[order], counts[order], findings.selection.constants
        alpha = alpha_for(confidence, counts.sum(), len(self.lags_), m, mu, epsilon)
        radius = bound_radius(counts, findings.selection.constants._replace(alpha=alpha)).ravel()
        probability = (counts / counts.sum(axis=1, keepdims=True)).ravel()
        if self.lags_[:1] == [1]:
            allowed = self._rules.of(0, m).allowed(pasts[:, 0])
            radius *= (allowed & (allowed.sum(axis=1, keepdims=True) > 1)).ravel() if self._rules else 1
        table = pd.DataFrame(
            self._past_columns(pasts.repeat(m, axis=0))
            | {
                "state": np.tile(label_array(self._labels), len(pasts)),
                "count": counts.ravel(),
                "probability": probability,
                "lower": np.maximum(probability - radius, 0),
                "upper": np.minimum(probability + radius, 1),
            }
        )
        table.attrs = {"alpha": alpha}
        return table

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        if self._findings is None or not self._findings.uses_table:
            return super()._predict(data, rows)
        pasts = data.pasts(rows, self._estimate.law.lags, outside=self._findings.table.outside)
        return self._findings.table.laws(pasts, self._estimate.laws(np.maximum(pasts, HOLE)))

    def _forecast(self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
        route = SequenceModel if self.predictor_ == "table" else MixtureModel
        return route._forecast(self, data, steps, n_paths, generator)

    def _parameters(self) -> dict[str, Any]:
        return self._estimate.record() | (self._findings.record() if self._findings else {})

    def _restore(self, fields: Fields) -> None:
        lags, m = self.lags_, len(self._labels)
        self._estimate = Estimate.read(fields, lags, m)
        self._findings = Findings.read(fields, lags, m) if fields.has("selection") else None

    def _describe(self) -> Summary:
        return describe(self._estimate, self._findings, self._labels, self._rules)

    def plot(self) -> "Figure":
        """Influence against lag, with the chosen lags marked."""
        from lagwise.display.figures.lag_influence import LagProfile, draw_profile

        lags, found = self.lags_, self._findings
        if found is None:
            return draw_profile(
                LagProfile(np.array(lags), self.oscillation_, lags, lags, None, "Oscillation")
            )
        selection = found.selection
        return draw_profile(
            LagProfile(selection.candidates, selection.profile, self.path_, lags, selection.influence)
        )
