"""A fitted hidden chain in tables and words, for the estimator's attributes, `coefficients` and `summary`.

The model is a list of tables: the first hidden state, the hidden transitions, and each series' emissions. Each has
a row for each *origin* (what is known) and a column for each *outcome*, and the standard errors come in the same order.
The origins of the transitions are the last `hidden_order` hidden states. Those of the emissions are a hidden state
with the last `order` labels. `at_mean` gives a table's probabilities at the mean covariates.

`fitted.shares` is each hidden state's share of the rows, and `fitted.label_shares` each series' (hidden states,
labels) shares. `fitted.tried` has a row for each number of hidden states that was tried, from 1. With
`fitted.are_labels`, the hidden states are the true labels, which are recorded with error.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import features_of
from lagwise.data.coding.schema import Schema
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined
from lagwise.models.hidden_chain.fitted import TRIED_COLUMNS, FittedHiddenChain
from lagwise.models.hidden_chain.parameters import whole_contexts
from lagwise.models.hidden_chain.standard_errors import log_odds_in_users_units
from lagwise.models.shared.coefficients import coefficient_table

START = "(start)"
"""In `coefficients`, the origin of a sequence's first hidden state."""

_FIRST, _TRANSITIONS, _FIRST_EMISSIONS = 0, 1, 2  # places in the list of tables
_LEVEL = 0.05
_CLEAR_BIC = 6.0  # a Bayes factor of 20, which Kass and Raftery call strong
_MOST_TOLD = 6  # hidden states that get a sentence each
_LONGEST_STAY = 1e6  # steps; a state that lasts longer is never left, but for the pseudo-counts


@dataclass(frozen=True)
class HiddenResults:
    """The tables and sentences of a `HiddenMarkovChain`."""

    fitted: FittedHiddenChain
    schema: Schema

    @property
    def names(self) -> list[Any]:
        """The hidden states as users see them. True labels keep their type."""
        return list(self.schema.series[0].labels) if self.fitted.are_labels else list(self.fitted.names)

    def _index(self, name: str) -> pd.Index:
        return pd.Index(self.names, name=name, tupleize_cols=False)

    def _histories(self) -> pd.Index:
        """Label the origins of the hidden transitions, oldest state first."""
        order = self.fitted.parameters.hidden_order
        if order == 1:
            return self._index("from")
        lags = [f"lag {lag}" for lag in range(order, 0, -1)]
        return pd.MultiIndex.from_tuples(list(product(self.names, repeat=order)), names=lags)

    def transitions(self, values: FloatArray | None = None) -> pd.DataFrame:
        """Label the hidden transitions at the mean covariates, or other `values` in their shape."""
        if values is None:
            values = self.fitted.parameters.transitions.at_mean()
        return pd.DataFrame(values, self._histories(), self._index("to"))

    def emissions(self, series: int, values: FloatArray | None = None) -> pd.DataFrame:
        """Label one series' emissions, or other `values` in their shape. Pasts before a start are left out."""
        parameters, labels = self.fitted.parameters, self.schema.series[series].labels
        if values is None:
            values = parameters.emissions[series].at_mean()
        by_context = values.reshape(parameters.n_hidden, -1, len(labels))
        values = by_context[:, whole_contexts(len(labels), parameters.order)].reshape(-1, len(labels))
        index = self._index("hidden")
        if parameters.order:
            lags = [f"lag {lag}" for lag in range(parameters.order, 0, -1)]
            rows = list(product(self.names, *[labels] * parameters.order))
            index = pd.MultiIndex.from_tuples(rows, names=["hidden", *lags])
        return pd.DataFrame(values, index, pd.Index(labels, name="label", tupleize_cols=False))

    def first(self) -> pd.Series:
        """Label the distribution of the first hidden state, at the mean covariates."""
        return pd.Series(self.fitted.parameters.first.at_mean()[0], self._index("hidden"), name="probability")

    def _log_odds(self, place: int, origins: list[Any]) -> list[tuple[Any, ...]]:
        """List (from, to, term, estimate, error) for the table at `place`, whose origins have these names."""
        table, columns = self.fitted.parameters.tables[place], features_of(self.schema.covariates)
        features = [columns[one] for one in self.fitted.parameters.features_of_table(place)]
        estimates = log_odds_in_users_units(table, features, table.coefficients)
        errors = np.full(estimates.shape, np.nan)
        if self.fitted.errors is not None:
            errors = self.fitted.errors.tables[place].log_odds
        names, terms = self.names, ["intercept", *(feature.name for feature in features)]
        references = table.references
        return [
            (origins[origin], names[outcome], term, estimate, error)
            for origin, outcome in np.argwhere(table.allowed)
            if outcome != references[origin]
            for term, estimate, error in zip(
                terms, estimates[origin, outcome], errors[origin, outcome], strict=True
            )
        ]

    def coefficients(self) -> pd.DataFrame:
        """Tabulate the log odds of each hidden move against staying, and of each first state if it has slopes."""
        parameters = self.fitted.parameters
        origins = self.names
        if parameters.hidden_order > 1:
            origins = [" > ".join(map(str, history)) for history in self._histories()]
        rows = self._log_odds(_TRANSITIONS, origins)
        if parameters.first_features:
            rows += self._log_odds(_FIRST, [START])
        estimates, errors = np.reshape([row[3:] for row in rows], (-1, 2)).T
        df = np.inf if self.fitted.errors is None else self.fitted.errors.df
        return coefficient_table([row[:3] for row in rows], estimates, errors, df)

    def _mean_stays(self) -> FloatArray:
        """Return the mean length of a stay in each hidden state, 1 / P(leaving), at the mean covariates."""
        parameters = self.fitted.parameters
        held = parameters.first_histories()  # the origins at which every recent state is the same
        leaving = 1 - parameters.transitions.at_mean()[held, np.arange(parameters.n_hidden)]
        return np.where(leaving * _LONGEST_STAY > 1, 1 / np.maximum(leaving, 1 / _LONGEST_STAY), np.inf)

    def states(self) -> pd.DataFrame:
        """Tabulate each hidden state's share, its start, how long it lasts and its commonest label."""
        fitted, labels = self.fitted, self.schema.series[0].labels
        columns: dict[str, Any] = {} if fitted.shares is None else {"share": fitted.shares}
        columns["first"] = fitted.parameters.first.at_mean()[0]
        if fitted.parameters.hidden_order == 1:
            columns["mean_stay"] = self._mean_stays()
        columns["commonest"] = [labels[code] for code in fitted.label_shares[0].argmax(axis=1)]
        columns["of_rows"] = fitted.label_shares[0].max(axis=1)
        return pd.DataFrame(columns, self._index("hidden")).round(4)

    def _error_findings(self, true_shares: FloatArray) -> list[str]:
        """For labels recorded with error: say how many are wrong, and which mistake is commonest."""
        findings, labels = [], self.schema.series[0].labels
        for alphabet, shares in zip(self.schema.series, self.fitted.label_shares, strict=True):
            # The share of all rows with each (true state, other label).
            wrong = shares * true_shares[:, None] * (1 - np.eye(len(shares)))
            owner = f" of {alphabet.name}" if len(self.schema.series) > 1 else ""
            findings.append(f"An estimated {wrong.sum():.1%} of the labels{owner} are recorded wrongly.")
            if round(wrong.sum(), 3) > 0:  # as printed
                true, recorded = np.unravel_index(wrong.argmax(), wrong.shape)
                findings.append(
                    f"The commonest error records {labels[true]} as {labels[recorded]}, in "
                    f"{shares[true, recorded]:.1%} of its rows."
                )
            if (shares.argmax(axis=1) != np.arange(len(shares))).any():
                findings.append(
                    "Some state is more often recorded as another, so read the hidden states as classes."
                )
        return findings

    def _number_findings(self) -> list[str]:
        """Say how many hidden states there are, and whether the runner-up is close."""
        count, tried = self.fitted.parameters.n_hidden, self.fitted.tried
        if tried is None or len(tried) == 1:
            return [f"The model has {counted(count, 'hidden state')}. That number was given, not tested."]
        findings = [f"The data are best described by {count} hidden states, by BIC."]
        if count == 1:
            findings = ["No hidden states were found: one does best by BIC."]
        bics = (
            pd.DataFrame(tried, columns=TRIED_COLUMNS)[["bic", "bic_without_covariates"]]
            .min(axis=1)
            .to_numpy()
        )
        gaps = bics - bics[count - 1]
        gaps[count - 1] = np.inf
        if gaps.min() < _CLEAR_BIC:
            findings.append(
                f"The evidence against {counted(int(gaps.argmin()) + 1, 'hidden state')} is weak."
            )
        return findings

    def _portraits(self) -> list[str]:
        """Say how common each hidden state is and, in a first-order chain, how long it lasts."""
        shares, parameters = self.fitted.shares, self.fitted.parameters
        if shares is None or parameters.n_hidden == 1:
            return []
        sentences = []
        for name, share, stay in list(zip(self.names, shares, self._mean_stays(), strict=True))[:_MOST_TOLD]:
            lasting = (
                f", and lasts {stay:,.1f} steps on average" if np.isfinite(stay) else ", and is never left"
            )
            sentences.append(
                f"'{name}' holds {share:.0%} of the rows{lasting if parameters.hidden_order == 1 else ''}."
            )
        return sentences

    def _covariate_findings(self, table: pd.DataFrame) -> list[str]:
        """Name the covariates that go with a hidden move or start, with Bonferroni's correction."""
        slopes = table[(table["term"] != "intercept") & table["p_value"].notna()]
        if not len(slopes):
            return []
        clear = slopes[slopes["p_value"] * len(slopes) <= _LEVEL]
        moves, starts = (
            clear.loc[own, "term"].unique() for own in (clear["from"] != START, clear["from"] == START)
        )
        findings = ["No covariate was found to act on the hidden transitions."]
        if len(moves):
            findings = [f"The hidden transitions depend on {joined(moves)}."]
        if len(starts):
            findings.append(f"The first hidden state depends on {joined(starts)}.")
        return findings

    def _probability_sections(self) -> list[Section]:
        """Return the hidden transitions and the emissions, each followed by its standard errors."""
        errors = self.fitted.errors
        caption = "A dash marks a probability on the boundary, or one that is not determined."
        at_mean = "At the mean covariates." if self.fitted.parameters.features else ""
        sections = [Section("Hidden transitions", self.transitions().round(4), at_mean)]
        if errors is not None:
            table = self.transitions(errors.tables[_TRANSITIONS].probabilities).round(4)
            sections.append(Section("Standard errors of the hidden transitions", table, caption))
        for series, alphabet in enumerate(self.schema.series):
            owner = f" of {alphabet.name}" if len(self.schema.series) > 1 else ""
            sections.append(Section(f"Emissions{owner}", self.emissions(series).round(4)))
            if errors is not None:
                of_series = errors.tables[_FIRST_EMISSIONS + series].probabilities
                table = self.emissions(series, of_series).round(4)
                sections.append(Section(f"Standard errors of the emissions{owner}", table, caption))
        return sections

    def summary(self) -> Summary:
        """Put the findings, tables and notes together."""
        fitted, parameters, notes = self.fitted, self.fitted.parameters, []
        findings = (
            self._error_findings(fitted.shares)
            if fitted.are_labels and fitted.shares is not None
            else self._number_findings() + self._portraits()
        )
        if fitted.unidentified:
            findings.insert(
                0,
                f"The model is not identified: {fitted.unidentified}. Its predictions hold, but not the tables. Use "
                "fewer hidden states, or longer sequences.",
            )
        caption = (
            "share is of the rows, and first of the sequences' first rows. mean_stay is in steps. of_rows is the "
            "share of the commonest label."
        )
        sections = [Section("Hidden states", self.states(), caption), *self._probability_sections()]
        if parameters.features:
            coefficients = self.coefficients()
            findings += self._covariate_findings(coefficients)
            caption = (
                f"Log odds of each move against staying, per unit of the covariate. From {START}, they are against "
                f"the first hidden state. A covariate is named above if its p-value is under {_LEVEL} divided by "
                "the number of slopes. A move that is expected under five times has no errors."
            )
            sections.append(Section("Coefficients", coefficients, caption))
        if fitted.tried is not None and len(fitted.tried) > 1:
            index = pd.RangeIndex(1, len(fitted.tried) + 1, name="hidden states")
            numbers = pd.DataFrame(fitted.tried, index, TRIED_COLUMNS).dropna(axis=1, how="all")
            caption = "The lowest BIC wins. A run that could not win was stopped early."
            sections.append(Section("Numbers of hidden states", numbers, caption))
            if parameters.n_hidden == len(fitted.tried):
                notes.append(f"More than {parameters.n_hidden} hidden states were not tried. See max_hidden.")
        if parameters.n_hidden > 1 and fitted.shares is not None:
            notes.append(
                "Longer memory, a season, drift and individual differences can also pass for hidden states. "
                "lagwise.explain tells them apart."
            )
        title = "Hidden Markov chain"
        if fitted.are_labels:
            title = "Markov chain recorded with error"
        elif parameters.order:
            title = "Markov chains that switch regime"
        facts = {"Hidden states": joined(self.names, 8), "Hidden order": str(parameters.hidden_order)}
        return Summary(title, findings, facts, sections, notes)
