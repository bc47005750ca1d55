"""The result of `change_points`, and its words."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.sequences import Sequences
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined
from lagwise.models.context_tree.estimator import ContextTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TOLD = 6  # segments that get a sentence; the table has them all
_LIKELY, _SURE = 0.8, 0.95  # posterior probabilities below which a finding is worded as a doubt


def _probability(value: float) -> str:
    if value > 0.99:
        return "over 0.99"
    if value < 0.01:
        return "under 0.01"
    return f"{value:.2f}"


def _time(value: Any) -> str:
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else f"{value:.12g}"


def _place(row: Any, column: str) -> str:
    """Name the place in a `column` of a row of either table, by its time if it has one."""
    time = "time" if column == "row" else f"{column}_time"
    if time not in row:
        return f"row {row[column]:,}"
    return _time(row[time]) if isinstance(row[time], pd.Timestamp) else f"time {_time(row[time])}"


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: table[name].map(_time) for name in table if name.endswith("time")})


@dataclass(frozen=True, repr=False, eq=False)
class ChangePoints:
    """How often and where the dynamics of a series changed. Rows count from 0, in the order given.

    Attributes
    ----------
    points
        The first row of each new segment, for the most probable number of changes.
    table
        One row per change: its `row`, its interval from `low` to `high`, their times if there are any, the
        `log_evidence` that it adds, and the transition that changed most.
    segments
        One row per segment. Those with the same `regime` behave alike.
    posterior
        The probability of each number of changes.
    probabilities
        For each row, the probability that a new segment starts there.
    exact
        Whether every row was a candidate in the recursion.
    seasons
        The cycles, such as "year", that the dynamics follow. The changes are those that remain beyond them.
    """

    points: list[int]
    table: pd.DataFrame
    segments: pd.DataFrame
    posterior: pd.Series
    probabilities: FloatArray
    exact: bool
    level: float
    max_depth: int
    notes: list[str]
    _series: Sequences
    _edges: IntArray  # of the segments, on the timeline
    _at_first_order: "Callable[[], ChangePoints] | None" = None  # repeats the search with max_depth=1
    seasons: tuple[str, ...] = ()

    @cached_property
    def models(self) -> list[ContextTree]:
        """A context tree fitted to each segment."""
        contents = self._series._contents
        parts = (contents.spans(np.array([start]), np.array([stop])) for start, stop in pairwise(self._edges))
        return [ContextTree(max_depth=self.max_depth).fit(Sequences._of(part)) for part in parts]

    def _places(self) -> str:
        return joined(_place(row, "row") for _, row in self.table.iterrows())

    @cached_property
    def _hidden(self) -> list[str]:
        """Warn of a change that shows only at depth 1. A long past can tell which era a row is from, and hide it."""
        depth = max(self.models[0].lags_, default=0)
        if depth < 2 or self._at_first_order is None:
            return []
        short = self._at_first_order()
        if not short.points or 1 - short.posterior[0] < _SURE:
            return []
        return [
            f"That is given up to {depth} past states, which can stand in for a change. Given only the last one "
            f"(max_depth=1), the series seems to change at {short._places()}."
        ]

    def _season_findings(self) -> list[str]:
        if not self.seasons:
            return []
        return [
            f"The dynamics follow the season ({joined(self.seasons)}). That explains the data better than changes "
            "alone, so only changes beyond it are counted."
        ]

    def _answer(self) -> list[str]:
        none, count = float(self.posterior[0]), len(self.points)
        if not count:
            answer = (
                "No change was found."
                if none >= _LIKELY
                else "No change was found, but one is not ruled out."
            )
            return [f"{answer} The probability that there is none is {_probability(none)}.", *self._hidden]
        changed = "changed" if 1 - none >= _SURE else "may have changed"
        times = {1: "once", 2: "twice"}.get(count, f"{count:,} times")
        findings = [
            f"The dynamics {changed} {times}, at {self._places()}.",
            f"The probability of exactly {counted(count, 'change')} is {_probability(self.posterior[count])}, "
            f"and of none {_probability(none)}.",
        ]
        if (kinds := self.segments["regime"].nunique()) <= count:
            findings.append(
                f"Earlier behaviour comes back: the {count + 1:,} segments are of {kinds:,} kinds. That suggests "
                "seasons or a slow hidden state rather than lasting changes; explain can test for those."
            )
        return findings

    def _segment_sentences(self) -> list[str]:
        sentences = []
        for number, row in self.segments.head(_MOST_TOLD).astype(object).iterrows():
            depth = max(self.models[number].lags_, default=0)
            reach = "the last state matters" if depth == 1 else f"up to {depth} past states matter"
            sentence = (
                f"From {_place(row, 'first')} to {_place(row, 'last')}, "
                f"{reach if depth else 'no past state was found to matter'}, and "
            )
            if number:
                change = self.table.astype(object).iloc[number - 1]
                after = "" if change["past"] == "(any past)" else f" after {change['past']}"
                sentence += (
                    f"the probability of {change['next']}{after} is {change['after']:.2g}, where it was "
                    f"{change['before']:.2g}."
                )
            else:
                sentence += f"the commonest state is {row['commonest']} ({row['share']:.0%} of rows)."
            sentences.append(sentence)
        return sentences

    def summary(self) -> Summary:
        """Say how many changes there are, where, and how sure that is.

        Returns
        -------
        Summary
            With a sentence for each of the first segments, and the tables.
        """
        caption = (
            f"low to high holds the change with probability {self.level:g}, given this number of changes. "
            "before and after are the probability of next after past, the transition that changed most."
        )
        depths = [max(model.lags_, default=0) for model in self.models]
        likely = self.posterior[self.posterior >= 0.001].to_frame()
        sections = [
            Section("Segments", _readable(self.segments).assign(depth=depths)),
            Section("Number of changes", likely),
        ]
        caveat = (
            "Only sudden changes are modelled. Slow drift, a cycle seen too few times to be known, or memory that "
            "a context tree cannot learn from these rows can also show as changes."
        )
        facts = {
            "Rows": f"{self.segments['rows'].sum():,}",
            "Longest context": str(self.max_depth),
            "Search": "exact, over every row" if self.exact else "on a grid, refined to single rows",
        }
        notes = list(self.notes)
        if self.points:
            sections.insert(0, Section("Changes", _readable(self.table), caption))
            notes.append(caveat)
        return Summary(
            "Change points",
            [*self._season_findings(), *self._answer(), *self._segment_sentences()],
            facts,
            sections,
            notes,
        )

    def plot(self) -> "Figure":
        """Draw the states over time with the changes, above the probability of a change.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.questions.changes import changes_figure

        contents = self._series._contents
        series, timeline = contents.series[0], contents.timeline
        probabilities = np.zeros(len(series.codes))
        probabilities[self._series._positions()] = self.probabilities
        return changes_figure(series.codes, series.labels, timeline.clock, self._edges[1:-1], probabilities)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
