"""A fitted continuous-time chain in tables and words: rates, hazard ratios, sojourn times and misreadings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import features_of
from lagwise.data.coding.labels import label_array
from lagwise.data.coding.schema import Schema
from lagwise.data.time.steps import show_time
from lagwise.display.summary import Section, Summary
from lagwise.display.words import amount, joined
from lagwise.errors import counted
from lagwise.models.continuous_time.fitted import FittedProcess
from lagwise.models.continuous_time.process import NO_EFFECT, Structure
from lagwise.models.shared.coefficients import coefficient_table
from lagwise.numerics.dependence import t_quantile

BASELINE = "baseline"
"""The term of a move's rate at the mean covariates, in the first period."""

_UNITS = ("second", "minute", "hour", "day", "week", "month", "quarter", "year")
_MOST_TOLD = 6  # sentences of one kind among the findings


def time_text(time: float, has_dates: bool) -> str:
    """Write a time of the data as the user would."""
    return show_time(pd.Timestamp(time, unit="D").round("s")) if has_dates else f"{time:.10g}"


@dataclass(frozen=True)
class Results:
    """The tables and sentences of a `ContinuousTimeChain`, in the user's labels and units."""

    fitted: FittedProcess
    schema: Schema

    @property
    def structure(self) -> Structure:
        return self.fitted.process.structure

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.schema.series[0].labels

    @property
    def unit(self) -> str:
        """The unit of time. Plain numbers have a named one only if their column is called after it."""
        if self.fitted.has_dates:
            return "day"
        column = str(self.schema.reading.get("time")).casefold().removesuffix("s")
        return column if column in _UNITS else "time unit"

    def by_states(self, matrix: FloatArray) -> pd.DataFrame:
        """Label a (states, states) matrix."""
        states = label_array(self.labels)
        return pd.DataFrame(matrix, pd.Index(states, name="from"), pd.Index(states, name="to"))

    def _baseline_generator(self) -> FloatArray:
        """Return Q where only the intercept acts: at the mean covariates, in the first period."""
        return self.fitted.process.generators(np.eye(len(self.structure.effects))[:, :1])[0]

    def rates(self) -> pd.DataFrame:
        table = self.by_states(self._baseline_generator())
        table.attrs["unit"] = f"per {self.unit}"
        return table

    def _term_names(self) -> list[str]:
        """Name the terms, which are the rows of `Structure.effects`: the intercept, the features and the periods."""
        features = [feature.name for feature in features_of(self.schema.covariates)]
        periods = [f"time from {time_text(cut, self.fitted.has_dates)}" for cut in self.structure.cuts]
        return [BASELINE, *features, *periods]

    def _std_errors(self, gradients: FloatArray) -> FloatArray:
        """Apply the delta method to (k, parameters) gradients."""
        return np.sqrt(np.einsum("ki,ij,kj->k", gradients, self.fitted.covariance, gradients).clip(0))

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each term's effect on each move. The fit is per standard deviation, and the table per unit."""
        structure, fitted, names = self.structure, self.fitted, self._term_names()
        terms, moves = np.nonzero(structure.effects != NO_EFFECT)
        features = features_of(self.schema.covariates)
        scales = np.r_[1.0, [feature.scale for feature in features], np.ones(len(structure.cuts))][terms]
        places = [
            (self.labels[structure.sources[move]], self.labels[structure.targets[move]], names[term])
            for term, move in zip(terms, moves, strict=True)
        ]
        parameters = structure.effects[terms, moves]
        estimates = fitted.process.parameters[parameters]
        errors = np.sqrt(fitted.covariance.diagonal())[parameters]
        table = coefficient_table(places, estimates / scales, errors / scales, fitted.df, level)
        # Whether a rate is 1 depends on the unit of time, so it is no hypothesis.
        return table.assign(p_value=table["p_value"].where(terms > 0))

    def sojourn_times(self, level: float = 0.95) -> pd.DataFrame:
        """The mean is one over the sum of the exit rates, and its interval is symmetric on the log scale."""
        structure, parameters = self.structure, self.fitted.process.parameters
        states = np.unique(structure.sources)
        exits = np.zeros((len(states), len(parameters)))
        exits[:, : structure.n_moves] = (structure.sources == states[:, None]) * np.exp(
            parameters[: structure.n_moves]
        )
        means = 1 / exits.sum(axis=1)
        # The derivative of the log of the mean in a log-rate is minus that rate's share of the exits.
        log_errors = self._std_errors(exits * means[:, None])
        with np.errstate(over="ignore"):
            factors = np.exp(t_quantile(level, self.fitted.df) * log_errors)
        columns = {
            "mean": means,
            "std_error": means * log_errors,
            "lower": means / factors,
            "upper": means * factors,
        }
        table = pd.DataFrame(columns, pd.Index(label_array(self.labels)[states], name="state"))
        table.attrs["unit"] = self.unit
        return table

    def misreadings(self, level: float = 0.95) -> pd.DataFrame:
        """The probability of each wrong label, with an interval that is symmetric in its log-odds."""
        structure, (states, labels) = self.structure, self.structure.misread.T
        probabilities = self.fitted.process.label_probabilities[states, labels]
        gradients = np.zeros((len(states), structure.n_parameters))
        own = slice(structure.n_rate_parameters, structure.n_rate_parameters + len(states))
        # The probabilities of one true state are a softmax, so d log p_i / d log-odds_j = [i = j] - p_j.
        gradients[:, own] = np.eye(len(states)) - (states[:, None] == states) * probabilities
        log_errors = self._std_errors(gradients)
        reach = t_quantile(level, self.fitted.df) * log_errors / np.maximum(1 - probabilities, 1e-12)
        return pd.DataFrame(
            {
                "state": label_array(self.labels)[states],
                "recorded_as": label_array(self.labels)[labels],
                "probability": probabilities,
                "std_error": probabilities * log_errors,
                "lower": expit(logit(probabilities) - reach),
                "upper": expit(logit(probabilities) + reach),
            }
        )

    def held_names(self) -> list[str]:
        """Name the rates, effects and misreadings that only the weak prior holds."""
        structure, is_held, names = self.structure, np.append(self.fitted.is_held, False), self._term_names()
        found = []
        for term, move in np.argwhere(is_held[structure.effects]).tolist():
            rate = f"the rate from {self.labels[structure.sources[move]]} to {self.labels[structure.targets[move]]}"
            found.append(f"the effect of {names[term]} on {rate}" if term else rate)
        of_misreadings = is_held[structure.n_rate_parameters :][: len(structure.misread)]
        found += [
            f"the chance that {self.labels[state]} is recorded as {self.labels[label]}"
            for state, label in structure.misread[of_misreadings]
        ]
        return found

    def _stay_findings(self) -> list[str]:
        """Say how long a stay in each state lasts, and where it most often leads."""
        generator, findings = self._baseline_generator(), []
        for state in np.unique(self.structure.sources)[:_MOST_TOLD]:
            exit_rate, likeliest = -generator[state, state], int(generator[state].argmax())
            share = generator[state, likeliest] / exit_rate
            how_often = "" if share == 1 else f" in {share:.0%} of cases"
            findings.append(
                f"A stay in state {self.labels[state]} lasts {amount(1 / exit_rate)} {self.unit}s on average, "
                f"and ends with a move to {self.labels[likeliest]}{how_often}."
            )
        return findings or ["No state was seen to change, so the model has no moves."]

    def _effect_findings(self, table: pd.DataFrame) -> list[str]:
        """Tell the effects in the table of coefficients that stand out after Bonferroni's correction, surest first."""
        structure, features = self.structure, features_of(self.schema.covariates)
        subjects = [
            f"Each unit of {one.name}" if one.level is None else f"Having {one.name}" for one in features
        ]
        subjects += [f"The period from {time_text(cut, self.fitted.has_dates)}" for cut in structure.cuts]
        terms, moves = np.nonzero(structure.effects != NO_EFFECT)
        n_effects, findings = structure.n_rate_parameters - structure.n_moves, []
        table = table.assign(
            subject=np.array(["", *subjects])[terms], parameter=structure.effects[terms, moves]
        )
        clear = table[table["p_value"] < 0.05 / n_effects].sort_values("p_value", kind="stable")
        for _, shared in clear.groupby("parameter", sort=False):
            rates = joined(
                f"from {source} to {target}" for source, target in shared[["from", "to"]].to_numpy()
            )
            row = shared.iloc[0]
            findings.append(
                f"{row['subject']} multiplies the {'rate' if len(shared) == 1 else 'rates'} {rates} by "
                f"{row['ratio']:.3g} (95% interval {row['ratio_lower']:.3g} to {row['ratio_upper']:.3g})."
            )
        if not findings:
            return [
                f"No hazard ratio is clearly different from 1, allowing for {counted(n_effects, 'test')}."
            ]
        return findings[:_MOST_TOLD]

    def summary(self) -> Summary:
        structure, table = self.structure, self.coefficients()
        is_baseline = np.arange(len(table)) < structure.n_moves
        rates = table.loc[is_baseline, ["from", "to", "ratio", "ratio_lower", "ratio_upper"]]
        rates.columns = ["from", "to", "rate", "lower", "upper"]
        where = " at the mean covariates" if structure.n_features else ""
        if len(structure.cuts):
            where += f" before {time_text(structure.cuts[0], self.fitted.has_dates)}"
        findings = self._stay_findings()
        sections = [Section("Rates", rates, f"Moves per {self.unit}{where}, with 95% intervals.")]
        if not is_baseline.all():
            findings += self._effect_findings(table)
            caption = "The factor on a rate per unit of a covariate, or against the first level or period."
            main = ("from", "to", "term", "ratio", "ratio_lower", "ratio_upper", "p_value")
            sections.append(Section("Hazard ratios", table[~is_baseline], caption, main))
        sections.append(
            Section("Sojourn times", self.sojourn_times(), f"The mean length of one stay{where}.")
        )
        if len(structure.misread):
            misreadings = self.misreadings()
            state, label, probability = misreadings.astype(object).iloc[
                misreadings["probability"].argmax(), :3
            ]
            findings.append(
                f"The commonest error is that {state} is recorded as {label}, {probability:.0%} of the time."
            )
            sections.append(Section("Misread states", misreadings))
        facts = {}
        if structure.is_log_of_changes:
            facts["Timed exactly"] = "every change"
        elif structure.is_exact.any():
            facts["Timed exactly"] = f"entry into {joined(label_array(self.labels)[structure.is_exact])}"
        if censored := self.schema.series[0].censored:
            facts["Censored labels"] = joined(censored)
        return Summary("Continuous-time Markov chain", findings, facts, sections)
