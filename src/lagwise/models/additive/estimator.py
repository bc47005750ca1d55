"""`AdditiveChain`, the public estimator. It fills in the hooks of `SequenceModel`, and hands the work on.

Some of its inputs, such as the length of the current spell, depend on a sequence's whole past. They are kept as the
running summary of `running`, so that a forecast can update them one step at a time.

The fitted `AdditiveModel` has a `reader`, which turns rows of data and their summaries into inputs, and `terms`,
which are named groups of logit columns made from those inputs. Its `evidence` is each source's log Bayes factor, and
its `parameters` each source's effective number of them.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, brief, did_you_mean
from lagwise.models.additive import scenarios, summary
from lagwise.models.additive.curves import curves_of
from lagwise.models.additive.fitted import AdditiveModel, additive_record, read_additive
from lagwise.models.additive.fitting import fit_additive
from lagwise.models.additive.odds_ratios import odds_ratio_table
from lagwise.models.additive.sources import LAST_STATE
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.shared.inputs import learning, running

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LAGS = 200  # each adds a term to one joint fit; `explain` and `SparseMTD` search further back
_MOST_PANELS = 9


class AdditiveChain(SequenceModel):
    """A logit in which named sources add up, each shrunk away where it is idle.

    The sources are the last state, longer memory, spell length, season, the step of a panel's sequences, a
    sequence's own level or slow drift, the time elapsed between events or visits, and each covariate.

    Parameters
    ----------
    max_lag
        The states 1 to `max_lag` steps back are used.
    period
        The seasons. "auto" takes the year, week and day where they show in dated data, or else a clear peak
        in the spectrum. Otherwise "year", "week", "day", a number of steps, a list of those, or None for no season.
    covariate_lags
        How many of each covariate's newest usable values enter.
    initial
        "auto" fits every row but the first of each sequence, "use" fits those too, and "condition" leaves out
        rows whose past runs out.

    Examples
    --------
    >>> import lagwise as lw
    >>> model = lw.AdditiveChain(max_lag=2).fit(lw.datasets.load_seattle_weather())
    >>> "last state" in model.sources_
    True
    >>> model.transition_matrix(spell=5).sum(axis=1).round(6).unique().tolist()
    [1.0]
    """

    _uses_covariates = True
    _tests_lookalikes = True
    _fitted: AdditiveModel

    def __init__(
        self, max_lag: int = 10, *, period: Any = "auto", covariate_lags: int = 3, initial: str = "auto"
    ) -> None:
        self.max_lag = max_lag
        self.period = period
        self.covariate_lags = covariate_lags
        self.initial = initial

    def _fit(self, data: Coded) -> Fit:
        depth = check_integer("max_lag", self.max_lag, 0, _MOST_LAGS)
        covariate_lags = check_integer("covariate_lags", self.covariate_lags, 1, _MOST_LAGS)
        learning.check_states(data, "AdditiveChain")
        rows = learning.rows_to_fit(data, depth, self.initial)
        reader = learning.learn_reader(data, rows, range(1, depth + 1), covariate_lags, self.period)
        self._fitted, loglik, lags = fit_additive(reader, data, rows)
        n_params = sum(self._fitted.parameters.values())
        return Fit(
            loglik, n_params, data.weights_of(rows).sum(), lags, learning.covariate_notes(reader, data, rows)
        )

    @property
    def _model(self) -> AdditiveModel:
        self._check_fitted()
        return self._fitted

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._predict_from_summaries(data, rows, running.summaries_at(data, rows))

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray:
        return running.summaries_at(data, rows)

    def _predict_from_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        inputs = self._fitted.reader.read(data, rows, summaries)
        # A row whose wait is unknown is predicted at several typical waits, and those predictions are averaged.
        return inputs.averaged(self._fitted.probabilities)

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return running.updated(data, rows, summaries)

    def _memory(self) -> int:
        return self._fitted.reader.memory

    def _reads_seasons(self) -> bool:
        return bool(self._fitted.reader.seasons)

    def _covariates_used(self) -> set[str]:
        used = {term.covariate for term in self._fitted.terms}
        return {coding.name for place, coding in enumerate(self._schema.covariates) if place in used}

    def _covariates_named(self) -> set[str]:
        """The covariates that the summary reports, which are those with strong evidence."""
        return self._covariates_used() & set(summary.strong_sources(self._fitted))

    @property
    def sources_(self) -> list[str]:
        """The sources with strong evidence given the others, strongest first."""
        return summary.strong_sources(self._model)

    @property
    def periods_(self) -> dict[str, float]:
        """The seasons in the model, each with its length in steps."""
        return {season.name: season.n_steps for season in self._model.reader.seasons}

    def importance(self) -> pd.DataFrame:
        """Say how much evidence there is for each source.

        Returns
        -------
        DataFrame
            By source, strongest first: its `log_bayes_factor` given the others, and its effective number of
            `parameters`.
        """
        return summary.source_table(self._model)

    def coefficients(self) -> pd.DataFrame:
        """Give each covariate's effect on the odds of each move against staying, given the other sources.

        The effects are shrunk towards 0 by priors that the data chose, so they come with no tests or intervals.
        `importance` has each covariate's evidence, and `TransitionRegression` gives unshrunk effects with errors.

        Returns
        -------
        DataFrame
            A row for each move (`from`, `to`) and `term`, with the log odds ratio as `estimate`, and the `ratio`.
            A number's effect is per unit, around its mean, when it is changed at every lag. A category's levels
            are compared with its first.
        """
        rules = self._rules.of(0, self._model.reader.n_states)
        return odds_ratio_table(self._model, self._labels, rules)

    def transition_matrix(
        self, *, date: Any = None, step: int | None = None, spell: int | None = None, at: Any = None
    ) -> pd.DataFrame:
        """Give the probabilities of the next state, averaged over the fitted rows for all that is not set.

        Parameters
        ----------
        date
            The date or time of the next state.
        step
            The position of the next state in its sequence, from 2.
        spell
            How many steps the last state has lasted.
        at
            A dict of covariate values, held at every lag.

        Returns
        -------
        DataFrame
            The probability of each next state (columns) after each state (rows).
        """
        matrix = scenarios.transition_matrix(self._model, date, step, spell, at)
        # Absorbing states and forbidden moves are laid over it, as over every prediction.
        self._rules.of(0, len(matrix)).restrict(matrix, np.arange(len(matrix)))
        labels = label_array(self._labels)
        return pd.DataFrame(matrix, pd.Index(labels, name="past"), pd.Index(labels))

    def _describe(self) -> Summary:
        name = self._schema.series[0].name
        return summary.describe(self._model, self._labels, name, self.lags_, self.transition_matrix())

    def plot(self, source: str | None = None) -> "Figure":
        """Draw what the sources do to the next state.

        Parameters
        ----------
        source
            The one source to draw. By default, each of `sources_` gets a panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.sources import draw_curves

        if source is not None and source not in self._model.evidence:
            raise LagwiseError(
                f"The model has no source {brief(source)}. {did_you_mean(source, self._model.evidence)}"
            )
        shown = [source] if source is not None else self.sources_[:_MOST_PANELS] or [LAST_STATE]
        panels = [panel for one in shown for panel in curves_of(self._model, one, self._labels)]
        return draw_curves(panels, self._labels)

    def _parameters(self) -> dict[str, Any]:
        return additive_record(self._fitted)

    def _restore(self, fields: Fields) -> None:
        self._fitted = read_additive(fields, self._schema)
