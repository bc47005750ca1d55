"""The mixture transition distribution model on lags that the user names."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.display.summary import Section, Summary
from lagwise.display.words import lags_finding, lags_text
from lagwise.models.base.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_lags,
    check_number,
    make_generator,
)
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.shared.mixtures.fitted import Estimate, check_size, estimate, given
from lagwise.models.shared.mixtures.likelihood import Search
from lagwise.models.shared.mixtures.mixture_model import OSCILLATION_CAPTION, MixtureModel
from lagwise.models.shared.mixtures.mtd_law import MAX_MTD_LAGS
from lagwise.models.shared.mixtures.past_counts import rows_to_fit
from lagwise.models.shared.mixtures.standard_errors import effects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MATRICES_SHOWN = 3


class MTD(MixtureModel):
    """Raftery's mixture transition distribution: each step picks one lag and moves on from its state.

    Parameters
    ----------
    lags
        An order, which means lags 1 to that order, or a list of lags. `SparseMTD` finds them from the data.
    matrices
        "per-lag" gives each lag a transition matrix of its own; "shared" gives all the same one.
    independent
        Report a component that ignores the past, with the largest weight that the fit allows. This changes
        `weights_` and `matrices_`, but not the law that they describe.
    n_starts, random_state
        Random starts for a shared matrix, besides those taken from the data. Per-lag fits have no local
        maxima and need none.
    tol, max_iter
        EM stops once the log-likelihood per row is within `tol` of its maximum, or after `max_iter` steps.
    initial
        "condition" fits only rows that have every lag, "use" fits all, and "auto" conditions if that is cheap.
    n_jobs
        Threads for the starts. None means every core.
    """

    def __init__(
        self,
        lags: Any = 3,
        *,
        matrices: str = "per-lag",
        independent: bool = False,
        n_starts: int = 4,
        tol: float = 1e-9,
        max_iter: int = 10_000,
        initial: str = "auto",
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.lags = lags
        self.matrices = matrices
        self.independent = independent
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.initial = initial
        self.random_state = random_state
        self.n_jobs = n_jobs

    @classmethod
    def from_parameters(
        cls, states: Any, lags: Any, weights: Any, matrices: Any, independent: Any = None
    ) -> Self:
        """A model with given parameters.

        `matrices` is one (past state, next state) matrix for all lags, or a list of one per lag. If `weights`
        sum to less than 1, the rest goes to the independent component, whose law is `independent`.
        """
        schema = Schema.declare(list(states) if isinstance(states, dict) else states)
        found = given(schema.n_states[0], lags, weights, matrices, independent)
        kept = found.law.lags.tolist()
        model = cls(
            kept, matrices="shared" if found.shared else "per-lag", independent=independent is not None
        )
        model._estimate = found
        return model._adopt(schema, found.n_params, kept)

    @property
    def weights_se_(self) -> FloatArray:
        """The standard errors of `weights_`. NaN with a matrix per lag, and for a weight of 0 or 1."""
        return self._fitted_estimate().errors.weights.copy()

    def _fit(self, data: Coded) -> Fit:
        lags = check_lags("lags", self.lags, MAX_MTD_LAGS)
        shared = check_choice("matrices", self.matrices, ("per-lag", "shared")) == "shared"
        independent = check_flag("independent", self.independent)
        search = Search(
            check_number("tol", self.tol, 0, 1, strict=True),
            check_integer("max_iter", self.max_iter, 1),
            check_integer("n_starts", self.n_starts, 0, 10_000),
            int(make_generator(self.random_state).integers(2**63)),
            self.n_jobs,
        )
        check_size("MTD", data.n_states[0], len(lags))
        rows = rows_to_fit(data, lags, max(lags, default=0), self.initial)
        self._estimate, loglik = estimate(data, rows, lags, shared, independent, search)
        longest = int(np.diff(data.offsets).max())
        beyond = [lag for lag in lags if lag >= longest]
        notes = [f"No sequence is long enough to tell anything of these lags: {lags_text(beyond)}."] * bool(
            beyond
        )
        return Fit(loglik, self._estimate.n_params, data.weights_of(rows).sum(), lags, notes)

    def _window(self) -> list[int]:
        return check_lags("lags", self.lags, MAX_MTD_LAGS)

    def _parameters(self) -> dict[str, Any]:
        return self._estimate.record()

    def _restore(self, fields: Fields) -> None:
        self._estimate = Estimate.read(fields, self.lags_, len(self._labels))

    def _matrix_sections(self) -> list[Section]:
        mixture, caption = self._estimate.mixture, "Rows are the past state, and columns the next."
        if self._estimate.shared:
            return [Section("Shared matrix", self._state_table(mixture.matrices[0]), caption)]
        strongest = sorted(np.argsort(-self.oscillation_, kind="stable")[:_MATRICES_SHOWN])
        return [
            Section(f"Matrix of lag {mixture.lags[j]}", self._state_table(mixture.matrices[j]), caption)
            for j in strongest
        ]

    def _describe(self) -> Summary:
        found, lags, oscillation = self._estimate, self.lags_, self.oscillation_
        if not lags:
            return Summary("MTD model", [lags_finding(lags)], sections=[self._marginal_section()])
        columns: dict[str, Any] = {"lag": lags, "weight": self.weights_.round(6)}
        columns |= {"weight_se": self.weights_se_} if found.shared else {}
        columns |= {"oscillation": oscillation.round(6), "oscillation_se": self.oscillation_se_}
        findings = [
            f"Lag {lags[int(oscillation.argmax())]} has the most influence: its state can move the law of the next "
            f"one by up to {oscillation.max():.3f}."
        ]
        facts = {"Matrices": "one, shared by all lags" if found.shared else "one per lag"}
        if found.mixture.independent.any():
            facts["Independent weight"] = f"{found.mixture.independent.sum():.4g}"
        notes = self._estimate_notes()
        if not found.shared and len(lags) > 1:
            notes.append(
                "With a matrix per lag, many weights give the same law. Rank the lags by oscillation."
            )
        if not found.shared and len(lags) > _MATRICES_SHOWN:
            notes.append(
                f"The matrices of the {_MATRICES_SHOWN} strongest lags are shown. matrices_ has all."
            )
        sections = [Section("Lags", pd.DataFrame(columns), OSCILLATION_CAPTION), *self._matrix_sections()]
        return Summary("MTD model", findings, facts, sections, notes)

    def plot(self) -> "Figure":
        """The oscillation of each lag, and what the states at the strongest lags do to the next one."""
        from lagwise.display.figures.lag_influence import LagEffects, draw_effects

        shifts = effects(self._fitted_estimate().mixture)
        return draw_effects(
            LagEffects(self._labels, self.lags_, self.oscillation_, self.oscillation_se_, shifts)
        )
