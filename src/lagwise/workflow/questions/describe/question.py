"""`describe`, and its result: the tables, their summary in words, and the plots."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE
from lagwise.data.coding.labels import match_labels
from lagwise.data.tables.contents import Contents
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.arguments import check_choice
from lagwise.workflow.questions.describe import tables
from lagwise.workflow.questions.describe.grouped import GroupedSeries, everyone
from lagwise.workflow.questions.describe.spells import spell_table
from lagwise.workflow.questions.groups.factors import Grouping, grouping_of
from lagwise.workflow.questions.one_series import read_one_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_KINDS = ("shares", "index", "spells", "transitions")
_MOST_NAMED = 3  # states in a sentence


def _percent(share: float) -> str:
    """A share in words, with a decimal where it would otherwise round to none or all."""
    return f"{share:.0%}" if 0.01 <= share <= 0.99 or share in (0, 1) else f"{share:.1%}"


@dataclass(frozen=True, repr=False, eq=False)
class Description:
    """What a set of sequences looks like.

    Each table is long, starts with the column `group`, and is computed when it is first read. Without `by`, the one
    group is "all". Every `count` is weighted by the sequences' weights.
    """

    _series: GroupedSeries
    _notes: tuple[str, ...] = ()

    @cached_property
    def shares(self) -> pd.DataFrame:
        """By `time` and `state`: its `count`, and its `share` of the sequences that are observed then.

        The time is the data's own, or the step from 0 where the sequences share no times. Beyond 1,000 times,
        neighbours are merged, and `time` is the first of each interval.
        """
        return tables.share_table(self._series)

    @cached_property
    def time_in_state(self) -> pd.DataFrame:
        """By `state`: its `count` and `share` of rows, its `mean_steps` in a sequence, and the share `ever` in it.

        An event log also has `mean_time`, from each event to the next, in days or in the times' own unit.
        """
        return tables.time_in_state_table(self._series)

    @cached_property
    def spells(self) -> pd.DataFrame:
        """By `state`: the `count` of spells, how many are `unfinished`, and their lengths in steps.

        `mean_length` and `longest` are as far as each spell was seen. `median_length` is that of the Kaplan-Meier
        curve, which allows for unfinished spells. It is NaN if the curve stays above one half.
        """
        return spell_table(self._series)

    @cached_property
    def frequent(self) -> pd.DataFrame:
        """The ten commonest whole sequences, written as "school/24-work/48", with their `count` and `share`."""
        return tables.frequent_table(self._series)

    @cached_property
    def transitions(self) -> pd.DataFrame:
        """By `from` and `to`, for each pair that occurs: its `count`, and its `probability` given `from`."""
        return tables.transition_table(self._series)

    def _findings(self) -> list[str]:
        """Where the time goes, how often the state changes, and where the groups differ most."""
        series, times, moves = self._series, self.time_in_state, self.transitions
        overall = (
            times.groupby("state", sort=False)["count"].sum().sort_values(ascending=False, kind="stable")
        )
        overall = overall[overall > 0] / overall.sum()
        named = [f"{state} ({_percent(share)})" for state, share in overall.head(_MOST_NAMED).items()]
        findings = [f"The commonest {'state is' if len(named) == 1 else 'states are'} {joined(named)}."]
        changes = moves[moves["from"].to_numpy() != moves["to"].to_numpy()]
        if len(changes):
            origin, target = changes.groupby(["from", "to"], sort=False)["count"].sum().idxmax()
            share = _percent(changes["count"].sum() / moves["count"].sum())
            findings.append(
                f"The state changes at {share} of the steps, most often from {origin} to {target}."
            )
        elif len(moves):
            findings.append("The state never changes.")
        shares = times["share"].to_numpy().reshape(series.n_groups, -1)
        gaps = np.nanmax(shares, axis=0) - np.nanmin(shares, axis=0)
        if gaps.max() > 0:
            state, groups = int(gaps.argmax()), series.groups
            highest, lowest = np.nanargmax(shares[:, state]), np.nanargmin(shares[:, state])
            findings.append(
                f"The groups differ most in {series.labels[state]}, which has {_percent(shares[highest, state])} of "
                f"the rows where {groups.name} is {groups.labels[highest]}, and {_percent(shares[lowest, state])} "
                f"where it is {groups.labels[lowest]}. That is a count and not a test."
            )
        return findings

    def _facts(self) -> dict[str, str]:
        series = self._series
        shortest, longest = int(series.lengths.min()), int(series.lengths.max())
        lengths = counted(longest, "step") if shortest == longest else f"{shortest:,} to {longest:,} steps"
        facts = {
            "Sequences": f"{len(series.lengths):,}, of {lengths}",
            "Rows": f"{np.count_nonzero(series.codes != HOLE):,}, in {counted(len(series.labels), 'state')}",
        }
        if n_holes := np.count_nonzero(series.codes == HOLE):
            facts["Holes"] = f"{n_holes:,}"
        if (series.weights != 1).any():
            facts["Weights"] = f"{series.weights.sum():,.6g} in all"
        if series.groups.name:
            sizes = zip(series.groups.labels, np.bincount(series.groups.codes).tolist(), strict=True)
            facts[f"By {series.groups.name}"] = joined(f"{label} ({size:,})" for label, size in sizes)
        return facts

    def summary(self) -> Summary:
        """Describe the sequences in words and tables.

        Returns
        -------
        Summary
            The time in each state, the spells, the transitions and, for a panel, the commonest sequences.
        """
        sections = [
            Section(
                "Time in each state",
                self.time_in_state,
                "Ever is the share of the sequences that are in it at all.",
            ),
            Section(
                "Spells",
                self.spells,
                "A spell is unfinished if a hole or the end of its sequence cuts it off. The median allows for that, "
                "and the mean does not.",
            ),
            Section("Transitions", self.transitions),
        ]
        if len(self._series.lengths) > self._series.n_groups:
            sections.append(
                Section("Commonest sequences", self.frequent, "Each spell is written as state/steps.")
            )
        if not self._series.groups.name:
            sections = [
                Section(one.title, pd.DataFrame(one.body).drop(columns="group"), one.caption)
                for one in sections
            ]
        return Summary(
            "Description of the sequences", self._findings(), self._facts(), sections, list(self._notes)
        )

    def plot(self, kind: str = "shares") -> "Figure":
        """Draw the sequences, with a panel for each of the twelve largest groups.

        Parameters
        ----------
        kind
            "shares" stacks the states' shares over time. "index" draws each sequence as a coloured line. "spells"
            draws the share of each state's spells that last beyond each length. "transitions" draws the moves
            between states as a diagram.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.workflow.questions.describe.pictures import PLOTS

        return PLOTS[check_choice("kind", kind, PLOT_KINDS)](self._series)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _groups(contents: Contents, by: Any) -> Grouping:
    """The group of each sequence. A covariate that is called "sequence" comes before the word's special meaning."""
    if by is None:
        return everyone(contents.timeline)
    if isinstance(by, str) and by == "sequence" and all(one.name != by for one in contents.covariates):
        numbers = np.arange(len(contents.timeline.offsets) - 1)
        return Grouping("sequence", numbers, list(contents.timeline.ids or numbers.tolist()))
    return grouping_of(contents, by, "by")


def describe(data: Any, by: Any = None) -> Description:
    """Count what a set of sequences looks like: shares over time, time in each state, spells and transitions.

    Parameters
    ----------
    data
        A `Sequences` with one state series, or anything else that `fit` takes. Its weights are used as they are.
    by
        A static covariate, several to cross, one label for each sequence, or "sequence" for a group of each.

    Returns
    -------
    Description
        With `summary()`, `plot(kind)`, and the tables `shares`, `time_in_state`, `spells`, `frequent` and
        `transitions`.

    Examples
    --------
    >>> import lagwise as lw
    >>> found = lw.describe([list("aaab"), list("abbb")])
    >>> found.time_in_state["mean_steps"].tolist()
    [2.0, 2.0]
    >>> found.transitions[["from", "to", "probability"]].to_numpy().tolist()
    [['a', 'a', 0.5], ['a', 'b', 0.5], ['b', 'b', 1.0]]
    """
    contents = read_one_series(data, "describe")
    states, groups, notes = contents.series[0], _groups(contents, by), list(contents.notes)
    weights = np.ones(len(groups.codes)) if contents.weights is None else contents.weights
    ends = tuple(code for code in match_labels(contents.absorbing or (), states.labels) if code != HOLE)
    series = GroupedSeries(states.codes, states.labels, contents.timeline, weights, groups, ends)
    if n_missing := int(np.count_nonzero(groups.codes == HOLE)):
        is_counted = (series.codes != HOLE) & ((groups.codes != HOLE) & (weights > 0))[series.sequence_of]
        if not is_counted.any():
            raise LagwiseError(
                f"by={brief(by)} is missing for every sequence. Check its column, or leave it out."
            )
        series = series.among(np.flatnonzero(groups.codes != HOLE))
        notes.append(f"Left out, as {groups.name} is missing: {counted(n_missing, 'sequence')}.")
    if contents.timeline.clock is not None and contents.timeline.clock.kind != "step":
        notes.append("The times are uneven, so a step here is one row, however long it took.")
    return Description(series, tuple(notes))
