"""A fitted mixture in tables and words, for `ChainMixture.summary` and `coefficients`.

A `FittedMixture` holds each group's model (`members`), the logit of membership with its `errors`, and each group's
one-step transitions (`profiles`). Its `tried` has a row for 1, 2, ... groups, whose last two columns are BIC with the
covariates and without them. The lower of those chose the number of groups.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lagwise.data.coding.coded import features_of
from lagwise.data.coding.schema import Schema
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined, lags_text
from lagwise.workflow.ensembles.chain_mixture.fitted import TRIED_COLUMNS, FittedMixture

_MOST_TOLD = 6  # groups that get a sentence each
_CLEAR_BIC = 6.0  # a Bayes factor of 20, which Kass and Raftery call strong
_CLEAR_MEMBERSHIP = 0.8  # below it, more than a fifth of a group's sequences belong elsewhere
_LEVEL = 0.05  # of the tests of all covariates together
_SEPARATING_SLOPE = 5.0  # log odds per standard deviation, or per category


@dataclass(frozen=True)
class MixtureResults:
    """The tables and sentences of `ChainMixture.summary` and `ChainMixture.coefficients`."""

    mixture: FittedMixture
    schema: Schema

    @property
    def n_groups(self) -> int:
        return len(self.mixture.members)

    def groups(self) -> pd.DataFrame:
        """Tabulate each group's size, commonest state and lags."""
        mixture, labels = self.mixture, self.schema.series[0].labels
        commonest = [mixture.profiles.commonest(group) for group in range(self.n_groups)]
        columns = {
            "share": mixture.shares,
            "sequences": np.bincount(mixture.groups, minlength=self.n_groups),
            "certainty": mixture.certainty,
            "commonest": [labels[state] for state, _ in commonest],
            "of_rows": [share for _, share in commonest],
            "lags": [lags_text(member.result.lags) for member in mixture.members],
        }
        return pd.DataFrame(columns).rename_axis("group")

    def numbers(self) -> pd.DataFrame:
        """Tabulate the numbers of groups that were tried. BIC without covariates is shown where it differs."""
        tried = self.mixture.tried
        table = pd.DataFrame(tried, pd.RangeIndex(1, len(tried) + 1, name="groups"), TRIED_COLUMNS)
        return table if (tried[:, -1] != tried[:, -2]).any() else table.iloc[:, :-1]

    def coefficients(self) -> pd.DataFrame:
        """Tabulate the slopes of membership, per unit of the user's covariates."""
        features = [one for one in features_of(self.schema.covariates) if one.role == "static"]
        rows = [
            (
                group,
                one.name,
                slope / one.scale,
                error / one.scale,
                2 * ndtr(-abs(slope) / max(error, 1e-300)),
            )
            for group in range(1, self.n_groups)
            for one, slope, error in zip(
                features, self.mixture.coefficients[group, 1:], self.mixture.errors[group, 1:], strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["group", "covariate", "coefficient", "standard_error", "p_value"])

    def _answer(self) -> list[str]:
        """Say how many groups there are, and whether the runner-up is close."""
        count, scores = self.n_groups, self.mixture.tried[:, -2:].min(axis=1)
        if not self.mixture.chosen:
            return [f"The panel was fitted as {counted(count, 'group')}. That number was given, not tested."]
        if len(scores) == 1:
            return [
                "One group was fitted. More were not tested: that needs more sequences, or max_groups above 1."
            ]
        # The best number of groups but the chosen one, less 1, as row i is for i + 1 groups.
        runner_up = int(np.where(np.arange(len(scores)) == count - 1, np.inf, scores).argmin())
        answer = "No groups were found: one model for every sequence does best by BIC."
        if count > 1:
            answer = f"The sequences are best described as {count} groups, by BIC."
        if scores[runner_up] - scores[count - 1] < _CLEAR_BIC:
            return [answer, f"The evidence against {counted(runner_up + 1, 'group')} is weak."]
        return [answer]

    def _portrait(self, group: int) -> str:
        """Describe a group by the transition that sets it apart."""
        labels, contrast = self.schema.series[0].labels, self.mixture.profiles.contrast(group)
        opening = f"Group {group} ({self.mixture.shares[group]:.0%} of sequences)"
        if contrast is None:
            return f"{opening} has no one-step transition that sets it apart."
        move = f"goes from {labels[contrast.last]} to" if contrast.last != contrast.next else "stays in"
        return (
            f"{opening} {move} {labels[contrast.next]} with probability {contrast.own:.3f}, against "
            f"{contrast.others:.3f} for the rest."
        )

    def _covariate_findings(self, table: pd.DataFrame) -> list[str]:
        """Name the covariates that go with membership, with Bonferroni's correction."""
        if not len(table):
            return []
        if table["p_value"].isna().any():
            return ["The covariates were not tested, as the model is too large for standard errors."]
        clear = table.loc[table["p_value"] * len(table) <= _LEVEL, "covariate"].unique()
        return [
            f"Membership goes with {joined(clear)}."
            if len(clear)
            else "No covariate was found to go with membership."
        ]

    def summary(self) -> Summary:
        """Put the findings, tables and notes together."""
        mixture, findings, notes = self.mixture, self._answer(), []
        coefficients = self.coefficients()
        caption = (
            "share is the estimated part of the population. sequences counts those for which the group is the "
            "likeliest, and certainty is their mean probability of it."
        )
        sections = [Section("Groups", self.groups(), caption)]
        if self.n_groups > 1:
            findings += [self._portrait(group) for group in range(min(self.n_groups, _MOST_TOLD))]
            findings += self._covariate_findings(coefficients)
            if (lowest := np.nanmin(mixture.certainty)) < _CLEAR_MEMBERSHIP:
                findings.append(
                    f"The groups overlap: in one, a sequence belongs with probability {lowest:.2f} on average."
                )
            notes.append(
                "Groups also appear where sequences differ by degrees, or remember more than each group's "
                "model does. Whether they are distinct kinds was not tested."
            )
            if mixture.chosen and self.n_groups == len(mixture.tried):
                notes.append(f"More than {self.n_groups} groups were not tried. Raise max_groups.")
        if (np.abs(mixture.coefficients[:, 1:]) > _SEPARATING_SLOPE).any():
            notes.append(
                "A covariate all but separates the groups. A small penalty keeps its coefficient finite, so "
                "neither that nor its standard error is to be relied on."
            )
        if len(coefficients):
            caption = (
                "The change in the log odds of the group against group 0, per unit of the covariate. A covariate "
                f"is named above if its p-value is under {_LEVEL} divided by the number of rows."
            )
            sections.append(Section("Membership", coefficients, caption))
        if mixture.chosen and len(mixture.tried) > 1:
            caption = "The lowest BIC wins. A run that could not win was stopped early."
            sections.append(Section("Numbers of groups", self.numbers(), caption))
        first = mixture.members[0].estimator
        kind = "context tree" if type(first).__name__ == "ContextTree" else "Markov chain"
        return Summary(f"Mixture of {counted(self.n_groups, kind)}", findings, {}, sections, notes)
