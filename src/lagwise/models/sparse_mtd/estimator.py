"""Find the few lags that matter among many, after Ost and Takahashi, and predict from them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_LAG
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined, lags_finding, lags_text
from lagwise.errors import LagwiseError
from lagwise.models.base.arguments import check_choice, check_integer, check_lags, check_number
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.forecasting import Forecast
from lagwise.models.base.records import Fit
from lagwise.models.shared.mixtures.fitted import Estimate, check_size, estimate, given
from lagwise.models.shared.mixtures.likelihood import Search
from lagwise.models.shared.mixtures.mixture_model import OSCILLATION_CAPTION, MixtureModel
from lagwise.models.shared.mixtures.mtd_law import MAX_MTD_LAGS
from lagwise.models.shared.mixtures.past_counts import rows_to_fit, tally_rows
from lagwise.models.sparse_mtd.pcp_cut_step import LARGEST_MU
from lagwise.models.sparse_mtd.selection import METHODS, Selection, Settings, candidate_lags, select
from lagwise.models.sparse_mtd.transition_table import (
    Table,
    alpha_for,
    bound_radius,
    table_loglik,
    weigh_table,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PASTS_SHOWN = 16
_METHOD_NAMES = {
    "auto": "likelihood-ratio tests",
    "fs": "forward stepwise (FS)",
    "fsc": "forward stepwise and cut (FSC)",
    "pcp": "pairwise comparisons (PCP)",
    "threshold": "influence above a threshold",
}


class _NoDataError(LagwiseError, AttributeError):
    """An AttributeError too, so that `hasattr` and notebook displays pass over the missing result."""


@dataclass(frozen=True)
class _Findings:
    """What a fit has and a model with given parameters lacks."""

    selection: Selection
    table: Table
    uses_table: bool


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
        The chance that "auto" keeps a lag that does not matter, over all candidates together.
    alpha, mu, epsilon
        The constants of the threshold of "pcp" and "fsc". A larger `alpha` keeps fewer lags; by default it
        is 0.1 ln n for "pcp" and half that for "fsc".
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
    """

    _findings: _Findings | None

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

    @classmethod
    def from_parameters(
        cls, states: Any, lags: Any, weights: Any, matrices: Any, independent: Any = None
    ) -> Self:
        """A model with given parameters, which are those of `MTD.from_parameters`."""
        schema = Schema.declare(list(states) if isinstance(states, dict) else states)
        found = given(schema.n_states[0], lags, weights, matrices, independent)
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
        check_size("SparseMTD", m, 1)
        candidates, depth = candidate_lags(data, settings)
        selection, lags, notes = select(data, candidates, depth, settings)
        rows = rows_to_fit(
            data, lags, depth if self.initial == "condition" else max(lags, default=0), self.initial
        )
        self._estimate, loglik = estimate(data, rows, lags, False, True, Search())
        tally, n_params = tally_rows(data, rows, lags), self._estimate.n_params
        strength, better = weigh_table(tally, self._estimate.law)
        uses_table = predictor == "table" or (predictor == "auto" and better)
        if uses_table:
            loglik, n_params = table_loglik(tally), int(tally.new_past.sum()) * (m - 1)
        self._findings = _Findings(
            selection, Table(tally, 1.0 if predictor == "table" else strength), uses_table
        )
        return Fit(loglik, n_params, tally.counts.sum(), lags, notes)

    def _from_data(self, what: str) -> _Findings:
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
        pasts = data.pasts(rows, self._estimate.law.lags)
        return self._findings.table.laws(pasts, self._estimate.law.laws(pasts))

    def _forecast(self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
        route = SequenceModel if self.predictor_ == "table" else MixtureModel
        return route._forecast(self, data, steps, n_paths, generator)

    def _parameters(self) -> dict[str, Any]:
        record, found = self._estimate.record(), self._findings
        if found is not None:
            record |= {"selection": found.selection.record(), "table": found.table.record()}
            record["uses_table"] = found.uses_table
        return record

    def _restore(self, fields: Fields) -> None:
        lags, m = self.lags_, len(self._labels)
        self._estimate, self._findings = Estimate.read(fields, lags, m), None
        if fields.has("selection"):
            selection, table = Selection.read(fields.child("selection"), lags), fields.child("table")
            self._findings = _Findings(selection, Table.read(table, len(lags), m), fields.flag("uses_table"))

    def _lag_section(self) -> Section:
        table = pd.DataFrame({"lag": self.path_})
        caption = OSCILLATION_CAPTION
        if self._findings is not None:
            table["influence"] = self.path_influence_
            caption = (
                f"In the order picked. Influence is the lag's mean effect given those above it. {caption}"
            )
        if len(self.path_) > len(self.lags_):
            table["kept"] = np.where(table["lag"].isin(self.lags_), "yes", "no")
        for name, values in (
            ("oscillation", self.oscillation_.round(6)),
            ("oscillation_se", self.oscillation_se_),
        ):
            table[name] = pd.Series(values, index=self.lags_).reindex(self.path_).to_numpy()
        return Section("Lags", table, caption)

    def _table_section(self, table: Table) -> Section:
        tally = table.tally.complete()
        commonest = np.argsort(-np.bincount(tally.cells, tally.counts), kind="stable")[:_PASTS_SHOWN]
        pasts, counts = tally.where(np.isin(tally.cells, commonest)).dense(len(self._labels))
        order = np.argsort(-counts.sum(axis=1), kind="stable")
        pasts, counts, totals = pasts[order], counts[order], counts[order].sum(axis=1)
        words = [" ".join(map(str, past)) for past in label_array(self._labels)[pasts[:, ::-1]]]
        frame = self._state_table(counts / totals[:, None], pd.Index(words, name="past"))
        frame.insert(0, "rows", totals, allow_duplicates=True)
        caption = f"The commonest pasts, oldest first: the states {joined(self.lags_[::-1], 20)} steps back."
        return Section("Transitions", frame, f"{caption} transition_table() has all, with bounds.")

    def _describe(self) -> Summary:
        lags, found = self.lags_, self._findings
        sections = [self._lag_section()] if self.path_ else []
        sections += [] if lags else [self._marginal_section()]
        summary = Summary("Sparse MTD model", [lags_finding(lags)], {}, sections, self._estimate_notes())
        if found is None:
            return summary
        selection, method = found.selection, _METHOD_NAMES[found.selection.method]
        if selection.method == "auto":
            method += f", with about a {100 * selection.level:.3g}% chance of any false lag"
        elif selection.method in ("fsc", "pcp"):
            method += f", alpha {selection.constants.alpha:.3g}"
        elif selection.method == "fs" and lags:
            summary.findings[0] = (
                f"Forward selection picked {counted(len(lags), 'lag')}: {joined(self.path_)}."
            )
            summary.notes.append(
                "FS takes as many lags as it is told to, whether they matter or not. 'auto' tests them."
            )
        rows = counted(round(selection.n_rows, 1), "row")
        facts = {
            "Candidates": f"{lags_text(selection.candidates.tolist())}, on {rows}",
            "Selection": method,
            "Predictor": "the table of transitions" if found.uses_table else "the MTD law",
        }
        if found.uses_table and len(lags) > 1:
            summary.notes.append(
                "Oscillations come from the MTD law, which leaves out interactions between lags."
            )
        return replace(
            summary, facts=facts, sections=sections + ([self._table_section(found.table)] if lags else [])
        )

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
