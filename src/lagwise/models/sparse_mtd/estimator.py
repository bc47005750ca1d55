"""The estimator `SparseMTD`: find the few lags that matter among many, and predict from them.

It follows Ost and Takahashi, "Sparse Markov Models for High-dimensional Inference", whose equations and sections
the files of this folder cite. `selection` chooses the lags. Both an MTD model and a table of transitions are then
fitted on them, and one of the two predicts. `_estimate` holds the MTD model, and `_findings` the selection and the
table. The table tells a step before the start of a sequence (`BEFORE_START`) from a hole. The MTD model does not, so
`np.maximum(pasts, HOLE)` turns the one code into the other for it.
"""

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
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.base.layers.hooks import Forecast
from lagwise.models.base.records import Fit
from lagwise.models.shared.mixtures.estimation import MTDForm, estimate_mtd
from lagwise.models.shared.mixtures.estimator import MTDEstimator
from lagwise.models.shared.mixtures.fitted import FittedMTD, check_size
from lagwise.models.shared.mixtures.given import given_mtd
from lagwise.models.shared.mixtures.likelihood import EMOptions
from lagwise.models.shared.mixtures.parameters import MAX_MTD_LAGS
from lagwise.models.shared.mixtures.rows import rows_to_fit, without_distinct_starts
from lagwise.models.sparse_mtd.fitted import SelectionResults
from lagwise.models.sparse_mtd.pcp_cut_step import LARGEST_MU
from lagwise.models.sparse_mtd.selection import METHODS, SelectionOptions, candidate_lags, select
from lagwise.models.sparse_mtd.summary import describe
from lagwise.models.sparse_mtd.transition_table import (
    BEFORE_START,
    TransitionTable,
    alpha_for,
    bound_radius,
    table_loglik,
    weigh_table,
)
from lagwise.numerics.dependence import ERROR_KINDS
from lagwise.numerics.windows import windows_of_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _NoDataError(LagwiseError, AttributeError):
    """An AttributeError too, so that `hasattr` and notebook displays pass over the missing result."""


class SparseMTD(MTDEstimator):
    """Select the lags that matter from up to millions, then fit an MTD model and a table on them.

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
        "robust" allows for dependence within a sequence, or a long block of a series. "model" does not.

    Examples
    --------
    >>> import lagwise as lw
    >>> sticky = [[0.9, 0.1], [0.1, 0.9]]
    >>> truth = lw.MTD.from_parameters(["dry", "wet"], [1, 365], [0.4, 0.3], sticky, [0.5, 0.5])
    >>> lw.SparseMTD(max_lag=1000).fit(truth.simulate(5000, random_state=0)).lags_
    [1, 365]
    """

    _findings: SelectionResults | None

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
        """Make a model with given parameters.

        Parameters
        ----------
        states
            The labels.
        lags
            A list of lags in any order, or a number, which means lags 1 to that.
        weights
            The weight of each lag. If they sum to less than 1, the independent component takes the rest.
        matrices
            One (past state, next state) matrix for all lags, or a list of one per lag.
        independent
            The distribution of the independent component, if there is one.

        Returns
        -------
        SparseMTD
            A model that predicts and simulates, without a fit.
        """
        schema, found = given_mtd(states, lags, weights, matrices, independent)
        model = cls(found.predictor.memory)
        model._estimate, model._findings = found, None
        return model._adopt(schema, found.n_params, found.lags)

    def _options(self) -> SelectionOptions:
        return SelectionOptions(
            method=check_choice("method", self.method, METHODS),
            max_lag=None if self.max_lag is None else check_integer("max_lag", self.max_lag, 0, MAX_LAG),
            candidates=None if self.candidates is None else check_lags("candidates", self.candidates),
            n_lags=None if self.n_lags is None else check_integer("n_lags", self.n_lags, 0, MAX_MTD_LAGS),
            level=check_number("level", self.level, 1e-100, 1, strict=True),
            alpha=None if self.alpha is None else check_number("alpha", self.alpha, 0, 1e6, strict=True),
            mu=check_number("mu", self.mu, 1e-6, LARGEST_MU),
            epsilon=check_number("epsilon", self.epsilon, 1e-6, 1e6),
            threshold=None if self.threshold is None else check_number("threshold", self.threshold, 0, 1),
            split=check_number("split", self.split, 0, 1, strict=True),
            initial=self.initial,
            n_jobs=self.n_jobs,
        )

    def _fit(self, data: Coded) -> Fit:
        options, m = self._options(), data.n_states[0]
        predictor = check_choice("predictor", self.predictor, ("auto", "mtd", "table"))
        robust = check_choice("errors", self.errors, ERROR_KINDS) == "robust"
        form = MTDForm(shared=False, independent=True, robust=robust)
        check_size("SparseMTD", n_states=m, n_lags=1)
        candidates, depth = candidate_lags(data, options)
        selection, lags, notes = select(data, candidates, depth, options)
        steps_needed = depth if self.initial == "condition" else max(lags, default=0)
        rows = rows_to_fit(data, lags, steps_needed, self.initial)
        if not lags:
            rows = without_distinct_starts(data, rows)
        self._estimate, loglik, more_notes = estimate_mtd(data, rows, lags, form, EMOptions(), self._labels)
        windows, n_params = windows_of_rows(data, rows, lags, BEFORE_START), self._estimate.n_params
        # The table is shrunk toward the MTD model by `strength` rows. `better` says that it clearly beats that model.
        strength, better = weigh_table(
            windows, self._estimate.probabilities_of(np.maximum(windows.pasts, HOLE), windows.states)
        )
        uses_table = predictor == "table" or (predictor == "auto" and better)
        if uses_table:
            loglik, n_params = table_loglik(windows), int(windows.starts_past.sum()) * (m - 1)
        self._findings = SelectionResults(
            selection,
            TransitionTable(windows, 1.0 if predictor == "table" else strength, BEFORE_START),
            uses_table,
        )
        return Fit(loglik, n_params, windows.weights.sum(), lags, notes + more_notes)

    def _from_data(self, what: str) -> SelectionResults:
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
        labels, oldest_first = label_array(self._labels), reversed(list(enumerate(self.lags_)))
        return {f"lag {lag}": labels[pasts[:, column]] for column, lag in oldest_first}

    def transition_table(self, confidence: float = 0.95) -> pd.DataFrame:
        """List the transitions after every past that occurred, with the bounds of Theorem 17.

        Parameters
        ----------
        confidence
            If the lags are right, all bounds hold together with at least this probability, at any sample size.

        Returns
        -------
        pandas.DataFrame
            One row per past and next `state`, with its `count`, `probability`, `lower` and `upper`.
        """
        findings, m = self._from_data("transition_table"), len(self._labels)
        confidence = check_number("confidence", confidence, 0, 1, strict=True)
        pasts, counts = findings.table.windows.complete().by_past(m)
        order = np.lexsort(pasts.T) if self.lags_ else np.arange(len(pasts))
        pasts, counts = pasts[order], counts[order]
        _, mu, epsilon = findings.selection.constants
        alpha = alpha_for(confidence, counts.sum(), len(self.lags_), m, mu, epsilon)
        radius = bound_radius(counts, findings.selection.constants._replace(alpha=alpha)).ravel()
        probability = (counts / counts.sum(axis=1, keepdims=True)).ravel()
        if self._rules and self.lags_[:1] == [1]:  # a probability that a rule fixes is not estimated
            allowed = self._rules.of(0, m).allowed(pasts[:, 0])
            radius *= (allowed & (allowed.sum(axis=1, keepdims=True) > 1)).ravel()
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
        pasts = data.pasts(rows, self._estimate.lags, outside=self._findings.table.outside)
        return self._findings.table.probabilities(
            pasts, self._estimate.probabilities(np.maximum(pasts, HOLE))
        )

    def _forecast(self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
        if self.predictor_ == "table":  # only the MTD model has a formula
            return SequenceModel._forecast(self, data, steps, n_paths, generator)
        return super()._forecast(data, steps, n_paths, generator)

    def _parameters(self) -> dict[str, Any]:
        return to_record(self._estimate) | (self._findings.record() if self._findings else {})

    def _restore(self, fields: Fields) -> None:
        lags, m = self.lags_, len(self._labels)
        self._estimate = FittedMTD.read(fields, lags, m)
        self._findings = SelectionResults.read(fields, lags, m) if fields.has("selection") else None

    def _describe(self) -> Summary:
        return describe(self._estimate, self._findings, self._labels, self._rules)

    def plot(self) -> "Figure":
        """Draw influence against lag, with the chosen lags marked.

        Returns
        -------
        matplotlib.figure.Figure
        """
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
