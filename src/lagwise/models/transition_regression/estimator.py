"""`TransitionRegression`: it checks its arguments, calls `fitting`, and offers the results of `summary`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, brief, counted, did_you_mean
from lagwise.models.base.arguments import check_choice, check_flag, check_number
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.base.records import Fit
from lagwise.models.transition_regression import summary
from lagwise.models.transition_regression.fitted import FittedRegressions
from lagwise.models.transition_regression.fitting import fit_regressions
from lagwise.models.transition_regression.terms import (
    INTERCEPT,
    RegressionTerms,
    summaries_at,
    updated_summaries,
)
from lagwise.numerics.dependence import ERROR_KINDS
from lagwise.numerics.logit import PRIOR_SCALE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_STATES = 100  # the covariances can grow with their cube


class TransitionRegression(SequenceModel):
    """A multinomial logit of the next state for each state of origin, with odds ratios against staying.

    This is the discrete-time model of competing risks. Every covariate acts on every move that was seen, and
    nothing is selected, so its intervals and p-values can be reported as they are.

    Parameters
    ----------
    spell
        Add the term `log(spell)`: the log of the number of steps that the last state has lasted.
    step
        Add the term `step`: the position of the next state in its sequence, where the first row is 1.
    errors
        "robust" clusters the standard errors by sequence in a panel, and by long blocks in one series. "model"
        takes the rows as independent given the model.
    prior_scale
        The deviation of the normal prior that keeps a separated slope finite, per deviation of its covariate or
        per level of a category. No other coefficient has a prior.
    initial
        Rows with no state just before them enter no regression. "use" still counts them in `loglik_` and `n_obs_`,
        as the model predicts them. "auto" and "condition" leave them out.

    Examples
    --------
    >>> import pandas as pd
    >>> import lagwise as lw
    >>> people = pd.DataFrame({"smokes": [0] * 5 + [1] * 4, "t1": "well"})
    >>> people["t2"] = ["well", "well", "well", "well", "ill", "well", "well", "ill", "ill"]
    >>> data = lw.Sequences.from_frame(people, wide=["t1", "t2"], static=["smokes"])
    >>> lw.TransitionRegression().fit(data).coefficients()[["from", "to", "term", "ratio"]].round(2)
       from   to         term  ratio
    0  well  ill  (intercept)   0.25
    1  well  ill       smokes   4.00
    """

    _uses_covariates = True
    _fitted: FittedRegressions

    def __init__(
        self,
        *,
        spell: bool = False,
        step: bool = False,
        errors: str = "robust",
        prior_scale: float = PRIOR_SCALE,
        initial: str = "auto",
    ) -> None:
        self.spell = spell
        self.step = step
        self.errors = errors
        self.prior_scale = prior_scale
        self.initial = initial

    def _fit(self, data: Coded) -> Fit:
        if data.n_states[0] > _MAX_STATES:
            raise LagwiseError(
                f"TransitionRegression takes at most {_MAX_STATES} states, but the data have {data.n_states[0]:,}. "
                "Pool rare states with keep= (--keep), or use MarkovChain."
            )
        fit = fit_regressions(
            data,
            spell=check_flag("spell", self.spell),
            step=check_flag("step", self.step),
            errors=check_choice("errors", self.errors, ERROR_KINDS),
            prior_scale=check_number("prior_scale", self.prior_scale, 1e-3, 1e3),
        )
        self._fitted, notes = fit.model, []
        if fit.n_incomplete:
            notes.append(
                f"Left out for a missing covariate value: {counted(round(fit.n_incomplete, 3), 'row')}."
            )
        loglik, n_obs = fit.loglik, fit.n_obs
        if self.initial == "use" and len(rows := fit.rows_without_origin):
            weights = data.weights_of(rows)
            loglik += float(weights @ np.log(self._observed_probabilities(data, rows)[0]))
            n_obs += float(weights.sum())
        return Fit(loglik, fit.model.n_params, n_obs, [1], notes)

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        return summaries_at(data, rows) if self._fitted.terms.needs_summaries else None

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return updated_summaries(data.y[rows].astype(np.int64), summaries)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._predict_from_summaries(data, rows, self._running_summaries(data, rows))

    def _predict_from_summaries(
        self, data: Coded, rows: IntArray, summaries: FloatArray | None
    ) -> FloatArray:
        last = data.pasts(rows, [1])[:, 0].astype(np.int64)
        return self._fitted.predict(last, self._fitted.terms.design(data, rows, summaries))

    def _memory(self) -> int:
        return 1

    def _covariates_named(self) -> set[str]:
        return self._covariates_used() & set(summary.clear_effects(self._table(0.95))["source"])

    def _drawn_parameters(self, n: int, generator: np.random.Generator) -> Iterator[dict[str, Any]]:
        return ({"_fitted": drawn} for drawn in self._fitted.draws(n, generator))

    def _parameters(self) -> dict[str, Any]:
        return to_record(self._fitted)

    def _restore(self, fields: Fields) -> None:
        codings = self._schema.covariates
        n_terms = len(fields.child("terms").read(RegressionTerms, codings=codings).names)
        self._fitted = fields.read(
            FittedRegressions, codings=codings, n_states=len(self._labels), n_terms=n_terms
        )

    def _table(self, level: float) -> pd.DataFrame:
        return summary.full_table(self._fitted, self._labels, level)

    def _describe(self) -> Summary:
        return summary.describe(self._fitted, self._labels)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Return the log-odds and odds ratios of each move against staying, per unit of each term.

        A move that was never seen has no rows. A category has a term for each level after its first.

        Parameters
        ----------
        level
            The confidence level of `ratio_lower` and `ratio_upper`.

        Returns
        -------
        DataFrame
            With the columns `from`, `to`, `term`, `estimate`, `std_error`, `p_value`, `ratio`, `ratio_lower` and
            `ratio_upper`, and two more. `against` is the origin itself, or its commonest target if it was never
            stayed in. `separated` marks a coefficient that has no maximum-likelihood estimate, and is kept finite
            by the prior.
        """
        self._check_fitted()
        return self._table(check_number("level", level, 0, 1, strict=True)).loc[:, :"separated"].copy()

    def plot(self, term: str | None = None) -> "Figure":
        """Draw a forest plot: the odds ratios of the commonest moves with their 95% intervals, in a panel per term.

        Parameters
        ----------
        term
            One term, or a covariate for all its levels. By default, the six terms with the clearest effects.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.forest import forest_figure

        self._check_fitted()
        table, terms = self._table(0.95), self._fitted.terms
        if term is not None:
            known = [*terms.names, *terms.sources]
            if term not in known:
                raise LagwiseError(f"The model has no term {brief(term)}. {did_you_mean(term, known)}")
            table = table[(table["term"] == term) | (table["source"] == term)]
        elif (table["term"] != INTERCEPT).any():
            table = table[table["term"] != INTERCEPT]
        measure = "Odds" if (table["term"] == INTERCEPT).all() else "Odds ratio"
        against = "staying" if (table["against"].astype(object) == table["from"]).all() else "the reference"
        return forest_figure(table, f"{measure} against {against}")
