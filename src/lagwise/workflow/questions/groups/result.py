"""The result of `compare_groups`, and its words."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined
from lagwise.numerics.dependence import FEWEST_PANEL_SEQUENCES
from lagwise.workflow.borderline import is_borderline, limits_over_seeds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TOLD = 3  # pasts that get a sentence
_MOST_DRAWN = 20


@dataclass(frozen=True, repr=False, eq=False)
class GroupComparison:
    """Whether groups move differently, and after which pasts.

    Attributes
    ----------
    statistic, df
        The likelihood ratio G^2 of a chain per group against one for all, and its degrees of freedom.
    p_value, smallest_p_value
        From permuting whole sequences, and the least that any permutation could have given.
    table
        One row per past: its test, its `q_value`, whether it `differs`, and the `next` state whose
        probability differs most, between the groups `highest` and `lowest`.
    transitions
        One row per past, next state and group, with the probability and its standard error.
    sizes
        The sequences in each group.
    """

    statistic: float
    df: int
    p_value: float
    smallest_p_value: float
    table: pd.DataFrame
    transitions: pd.DataFrame
    sizes: pd.Series
    by: str
    strata: str | None
    n_permutations: int
    exact: bool
    alpha: float
    notes: list[str]

    @property
    def _subject(self) -> str:
        return "groups" if self.by == "group" else f"groups of {self.by}"

    def _widest(self, past: str) -> pd.DataFrame:
        """Return each group's row for the transition that differs most after a past."""
        rows = self.transitions[self.transitions["past"] == past]
        return rows[rows["next"] == self.table["next"].loc[[past]].iloc[0]]

    def _difference(self, past: str, row: Any) -> str:
        shares = self._widest(past)["probability"]
        after = "Overall" if past == "(any past)" else f"After {past}"
        quantity = "adjusted probability" if self.strata else "probability"
        return (
            f"{after}, the {quantity} of {row['next']} is {shares.max():.3g} "
            f"where {self.by} is {row['highest']}, and {shares.min():.3g} where it is {row['lowest']}."
        )

    def _findings(self) -> list[str]:
        groups = self._subject + (f" within {self.strata}" if self.strata else "")
        if not self.df:
            return [
                f"The {groups} were not tested: no past that two of them share has two different next states."
            ]
        if self.smallest_p_value > self.alpha:
            remedy = (
                "More sequences are needed, not longer ones."
                if self.exact
                else "Use more permutations or data."
            )
            return [
                f"This test cannot tell whether the {groups} move differently: with "
                f"{counted(int(self.sizes.sum()), 'sequence')}, none of the {self.n_permutations:,} assignments "
                f"to groups gives a p-value under {self.smallest_p_value:.2g}. {remedy}"
            ]
        found, n_tested = self.table[self.table["differs"]], int(self.table["q_value"].count())
        if not self.exact and is_borderline(self.p_value, self.n_permutations + 1, self.alpha):
            findings = [
                f"Whether the {groups} move differently is borderline (p = {self.p_value:.2g}): another seed may "
                f"put it on either side of {self.alpha:g}."
            ]
        elif self.p_value <= self.alpha:
            findings = [f"The {groups} move differently (p = {self.p_value:.2g})."]
        else:
            findings = [f"No overall difference was found between the {groups} (p = {self.p_value:.2g})."]
            if self.sizes.min() < FEWEST_PANEL_SEQUENCES:
                fewest = counted(int(self.sizes.min()), "sequence")
                findings.append(f"With {fewest} in the smallest group, even a large one could be missed.")
        if len(found):
            if len(self.table) > 1:
                findings.append(
                    f"Past by past, they differ after {len(found):,} of the {n_tested:,} tested, at a false "
                    f"discovery rate of {100 * self.alpha:g}%."
                )
            findings += [self._difference(past, row) for past, row in found.head(_MOST_TOLD).iterrows()]
        elif self.p_value <= self.alpha:
            findings.append("No single past stands out once false discoveries are controlled.")
        if close := self._borderline_pasts():
            findings.append(
                f"Borderline, as another seed may decide otherwise: the difference after {joined(close, 6)}. "
                "More permutations would settle it."
            )
        return findings

    def _borderline_pasts(self) -> list[str]:
        """Return the pasts that are discoveries at one limit of the p-values' random error, but not at the other."""
        if self.exact or len(self.table) == 1:
            return []
        p_values, n_draws = self.table.dropna(subset="q_value")["p_value"], self.n_permutations + 1
        lower, upper = limits_over_seeds(p_values, n_draws)
        # Where no assignment reached the observed statistic, its p-value is only a bound, and is taken as it is.
        upper = np.where(p_values * n_draws < 1.5, p_values, upper)  # a count of 1, allowing for rounding
        at_best, at_worst = (false_discovery_control(limit) <= self.alpha for limit in (lower, upper))
        return p_values.index[at_best != at_worst].tolist()

    def summary(self) -> Summary:
        """Say whether the groups differ.

        Returns
        -------
        Summary
            The answer, the pasts after which they differ, what is borderline, and what was not tested.
        """
        how = "every one" if self.exact else "random"
        facts = {
            "Sequences": joined(f"{label} ({size:,})" for label, size in self.sizes.items()),
            "G-squared": f"{self.statistic:,.1f} on {self.df:,} degrees of freedom",
            "Permutations": f"{self.n_permutations:,} ({how}), of whole sequences",
        }
        notes, n_tested = list(self.notes), int(self.table["q_value"].count())
        if n_tested < len(self.table):
            notes.append(
                f"Untested: {counted(len(self.table) - n_tested, 'past')}, seen in one group only, always "
                "followed by the same state, or seen in too few sequences."
            )
        if not self.exact and n_tested > self.alpha * (self.n_permutations + 1):
            notes.append(
                f"For one past alone to stand out among {n_tested:,}, raise n_permutations above "
                f"{n_tested / self.alpha:,.0f}."
            )
        if self.strata:
            notes.append(
                f"The p-values and probabilities are adjusted for {self.strata}; G-squared is not. Gaps are "
                "understated where the groups are spread unevenly over the strata."
            )
        caption = (
            "difference is the widest gap between two groups in the probability of a next state. It was picked "
            "as the widest, so it tends to overstate. Its standard error is clustered by sequence."
        )
        shown = self.table.drop(columns=["statistic", "df", "differs"]).round(4)
        return Summary(
            f"Comparison of {self._subject}",
            self._findings(),
            facts,
            [Section("Pasts", shown, caption)],
            notes,
        )

    def plot(self) -> "Figure":
        """Draw each group's probability of the transition that differs most after each past.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.questions.groups import groups_figure

        shown = self.table[self.table["df"] > 0].head(_MOST_DRAWN)
        rows = [self._widest(past) for past in shown.index]
        return groups_figure(rows, shown["differs"].tolist(), self.sizes.index.tolist(), self.by)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
