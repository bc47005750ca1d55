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

_MOST_TOLD = 6
_LIKELY, _SURE = 0.8, 0.95


def _probability(value: float) -> str:
    return "over 0.99" if value > 0.99 else "under 0.01" if value < 0.01 else f"{value:.2f}"


def _time(value: Any) -> str:
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else f"{value:.12g}"


def _place(line: Any, column: str) -> str:
    time = "time" if column == "row" else f"{column}_time"
    if time not in line:
        return f"row {line[column]:,}"
    return "time " * (not isinstance(line[time], pd.Timestamp)) + _time(line[time])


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
        One line per change: its `row`, its interval from `low` to `high`, their times if there are any, the
        `log_evidence` that it adds, and the transition that changed most.
    segments
        One line per segment. Those with the same `regime` behave alike.
    posterior
        The probability of each number of changes.
    probabilities
        For each row, the probability that a new segment starts there.
    exact
        Whether every row was a candidate in the recursion.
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
    _at_first_order: "Callable[[], ChangePoints] | None" = None

    @cached_property
    def models(self) -> list[ContextTree]:
        """A context tree fitted to each segment."""
        parts = (
            self._series._contents.spans(*edges[:, None]) for edges in map(np.array, pairwise(self._edges))
        )
        return [ContextTree(max_depth=self.max_depth).fit(Sequences._of(part)) for part in parts]

    def _places(self) -> str:
        return joined(_place(line, "row") for _, line in self.table.iterrows())

    @cached_property
    def _hidden(self) -> list[str]:
        """A long past tells which era a row is from, so one deep tree can predict across a plain change."""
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

    def _sentences(self) -> list[str]:
        sentences = []
        for number, line in self.segments.head(_MOST_TOLD).astype(object).iterrows():
            depth = max(self.models[number].lags_, default=0)
            reach = "the last state matters" if depth == 1 else f"up to {depth} past states matter"
            sentence = (
                f"From {_place(line, 'first')} to {_place(line, 'last')}, "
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
                sentence += f"the commonest state is {line['commonest']} ({line['share']:.0%} of rows)."
            sentences.append(sentence)
        return sentences

    def summary(self) -> Summary:
        """How many changes, where and how sure, with a sentence for each of the first segments."""
        caption = (
            f"low to high holds the change with probability {self.level:g}, given this number of changes. "
            "before and after are the probability of next after past, the transition that changed most."
        )
        depths = [max(model.lags_, default=0) for model in self.models]
        likely = self.posterior[self.posterior >= 0.001].to_frame()
        sections = [Section("Changes", _readable(self.table), caption)] * bool(self.points) + [
            Section("Segments", _readable(self.segments).assign(depth=depths)),
            Section("Number of changes", likely),
        ]
        caveat = (
            "Only sudden changes are modelled. Slow drift, seasons, or memory that a context tree cannot "
            "learn from these rows can also show as changes."
        )
        facts = {
            "Rows": f"{self.segments['rows'].sum():,}",
            "Longest context": str(self.max_depth),
            "Search": "exact, over every row" if self.exact else "on a grid, refined to single rows",
        }
        notes = self.notes + [caveat] * bool(self.points)
        return Summary("Change points", self._answer() + self._sentences(), facts, sections, notes)

    def plot(self) -> "Figure":
        """The states over time with the changes, above the probability of a change."""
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
