"""What must be known of all partitions before any can be coded: the labels, and the covariates' scales.

`scan` makes a `PartitionSummary` of each partition and adds them up. The sum is exact, so the schema is the
one that the whole data would give in memory. Labels are held by their `label_key`, a pair (kind, label) that can be
sorted and hashed whatever the label's type, so `key[1]` is the label itself.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import CovariateCoding
from lagwise.data.coding.labels import label_key
from lagwise.data.coding.variables import Covariate, Role
from lagwise.data.screening.doubts import Doubt
from lagwise.data.tables.assembly import Contents
from lagwise.errors import LagwiseError


class PartitionTotals(NamedTuple):
    """The size of some partitions."""

    weight: float  # of the rows that have a state
    n_holes: int
    n_sequences: int


@dataclass(frozen=True)
class CovariateMoments:
    """One covariate's weighted moments or level counts, in a form that merges exactly."""

    name: str
    role: Role
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0  # about the mean
    levels: Counter[Any] = field(default_factory=Counter)  # weight by `label_key`

    @classmethod
    def of(cls, covariate: Covariate, weights: FloatArray) -> "CovariateMoments":
        """The moments of one partition's covariate, with a weight for each row."""
        kept = ~np.isnan(covariate.values) & (weights > 0)
        values, weights = covariate.values[kept], weights[kept]
        if covariate.levels is not None:
            totals = np.bincount(values.astype(np.int64), weights, minlength=len(covariate.levels))
            levels: Any = dict(zip(map(label_key, covariate.levels), totals.tolist(), strict=True))
            seen = Counter({key: total for key, total in levels.items() if total > 0})
            return cls(covariate.name, covariate.role, levels=seen)
        if not len(values):
            return cls(covariate.name, covariate.role)
        mean = float(values[0] + np.average(values - values[0], weights=weights))  # exact if constant
        squares = float(weights @ (values - mean) ** 2)
        return cls(covariate.name, covariate.role, weight=float(weights.sum()), mean=mean, squares=squares)

    def __add__(self, other: "CovariateMoments") -> "CovariateMoments":
        """Pool two parts. The sums of squares add, with a term for the gap between their means."""
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight if weight else 0.0
        squares = self.squares + other.squares + gap * gap * self.weight * share
        return CovariateMoments(
            self.name, self.role, weight, self.mean + gap * share, squares, self.levels + other.levels
        )

    def coding(self) -> CovariateCoding | None:
        """How a model should standardise the covariate. None if it never varies."""
        if self.levels and self.weight:
            raise LagwiseError(
                f"Covariate {self.name!r} is numeric in some partitions and text in others. Correct it, or name "
                "it in categorical=."
            )
        if len(self.levels) > 1:
            keys, total = sorted(self.levels), sum(self.levels.values())
            shares = tuple(self.levels[key] / total for key in keys)
            return CovariateCoding(self.name, self.role, levels=tuple(key[1] for key in keys), shares=shares)
        if not self.squares:
            return None
        return CovariateCoding(
            self.name, self.role, center=self.mean, scale=(self.squares / self.weight) ** 0.5
        )


@dataclass(frozen=True)
class PartitionSummary:
    """What the first pass found in one partition, or in several that were added up."""

    labels: dict[Any, float]  # the weight of each `label_key`, in the order found
    cuts: tuple[float, ...] | None  # the cut points, if the states are intervals of a number
    spreads: tuple[CovariateMoments, ...]  # one per covariate
    totals: PartitionTotals
    orders: frozenset[tuple[Any, ...]]  # those in which the partitions list their labels
    weight_sums: FloatArray  # over all rows: of the weights, and of their squares
    has_sampling_weights: bool
    doubts: tuple[Doubt, ...]
    absorbing: tuple[Any, ...]  # the labels that were declared so, or appended as ends

    @classmethod
    def of(cls, contents: Contents, doubts: list[Doubt]) -> "PartitionSummary":
        """The summary of one partition. Rows whose `repeats` are 0 belong to the one before, and count there."""
        series, weights = contents.series[0], np.asarray(contents.step_weights())
        own, holes = np.asarray(contents.repeats) > 0, series.codes == HOLE
        starts = own[contents.timeline.offsets[:-1]]
        totals = PartitionTotals(float(weights[~holes].sum()), int((holes & own).sum()), int(starts.sum()))
        keys = tuple(map(label_key, series.labels))
        return cls(
            labels=dict(zip(keys, series.counts(weights).tolist(), strict=True)),
            cuts=series.cuts,
            spreads=tuple(CovariateMoments.of(covariate, weights) for covariate in contents.covariates),
            totals=totals,
            orders=frozenset([keys]),
            weight_sums=np.array([weights.sum(), weights @ weights]),
            has_sampling_weights=contents.has_sampling_weights,
            doubts=tuple(doubts),
            absorbing=() if contents.absorbing is None else contents.absorbing,
        )

    def __add__(self, other: "PartitionSummary") -> "PartitionSummary":
        """Pool two summaries. Of several doubts on one subject, the first is kept."""
        totals: Any = (mine + theirs for mine, theirs in zip(self.totals, other.totals, strict=True))
        raised = {doubt.subject for doubt in self.doubts}
        return PartitionSummary(
            labels={
                key: self.labels.get(key, 0.0) + other.labels.get(key, 0.0)
                for key in self.labels | other.labels
            },
            cuts=self.cuts,
            spreads=tuple(mine + theirs for mine, theirs in zip(self.spreads, other.spreads, strict=True)),
            totals=PartitionTotals(*totals),
            orders=self.orders | other.orders,
            weight_sums=self.weight_sums + other.weight_sums,
            has_sampling_weights=self.has_sampling_weights or other.has_sampling_weights,
            doubts=(*self.doubts, *(doubt for doubt in other.doubts if doubt.subject not in raised)),
            absorbing=tuple(dict.fromkeys((*self.absorbing, *other.absorbing))),
        )

    @property
    def effective_scale(self) -> float:
        """The factor that makes the weights add up to Kish's effective number of rows, (sum w)^2 / (sum w^2)."""
        return float(self.weight_sums[0] / self.weight_sums[1])

    def labels_in_order(self, as_found: bool) -> list[Any]:
        """The labels in the order found if `as_found`, and otherwise sorted.

        Ordered categories overrule the sort. Each partition then shows the order of its own labels, and one order that
        agrees with all of those is sought. If they contradict each other, the labels stay sorted.
        """
        keys = list(self.labels) if as_found else sorted(self.labels)
        if not as_found and any(list(order) != sorted(order) for order in self.orders):
            sorter: TopologicalSorter[Any] = TopologicalSorter(dict.fromkeys(keys, ()))
            for earlier, later in sorted({pair for order in self.orders for pair in pairwise(order)}):
                sorter.add(later, earlier)
            with suppress(CycleError):
                keys = list(sorter.static_order())
        return [key[1] for key in keys]
