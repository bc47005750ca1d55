"""What must be known of all partitions before any can be coded: the labels, and the covariates' scales.

`scan` makes a `PartitionSummary` of each partition and adds them up. The sum is exact, so the schema is the
one that the whole data would give in memory.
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
            return cls(covariate.name, covariate.role, levels=+Counter(levels))
        if not len(values):
            return cls(covariate.name, covariate.role)
        mean = float(values[0] + np.average(values - values[0], weights=weights))  # exact if constant
        return cls(
            covariate.name, covariate.role, float(weights.sum()), mean, float(weights @ (values - mean) ** 2)
        )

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
        return CovariateCoding(self.name, self.role, self.mean, (self.squares / self.weight) ** 0.5)


@dataclass(frozen=True)
class PartitionSummary:
    """What the first pass found in one partition, or in several that were added up."""

    labels: dict[Any, float]  # the weight of each `label_key`, in the order found
    cuts: tuple[float, ...] | None
    spreads: tuple[CovariateMoments, ...]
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
            dict(zip(keys, series.counts(weights).tolist(), strict=True)),
            series.cuts,
            tuple(CovariateMoments.of(covariate, weights) for covariate in contents.covariates),
            totals,
            frozenset([keys]),
            np.array([weights.sum(), weights @ weights]),
            contents.has_sampling_weights,
            tuple(doubts),
            contents.absorbing or (),
        )

    def __add__(self, other: "PartitionSummary") -> "PartitionSummary":
        totals: Any = (mine + theirs for mine, theirs in zip(self.totals, other.totals, strict=True))
        raised = {doubt.subject for doubt in self.doubts}
        return PartitionSummary(
            {
                key: self.labels.get(key, 0.0) + other.labels.get(key, 0.0)
                for key in self.labels | other.labels
            },
            self.cuts,
            tuple(mine + theirs for mine, theirs in zip(self.spreads, other.spreads, strict=True)),
            PartitionTotals(*totals),
            self.orders | other.orders,
            self.weight_sums + other.weight_sums,
            self.has_sampling_weights or other.has_sampling_weights,
            (*self.doubts, *(doubt for doubt in other.doubts if doubt.subject not in raised)),
            tuple(dict.fromkeys((*self.absorbing, *other.absorbing))),
        )

    @property
    def effective_scale(self) -> float:
        """The factor that makes the weights add up to Kish's effective number of rows."""
        return float(self.weight_sums[0] / self.weight_sums[1])

    def labels_in_order(self, as_found: bool) -> list[Any]:
        """The labels `as_found`, or else sorted, unless ordered categories give them an order that all agree
        on.
        """
        keys = list(self.labels) if as_found else sorted(self.labels)
        if not as_found and any(list(order) != sorted(order) for order in self.orders):
            sorter: TopologicalSorter[Any] = TopologicalSorter(dict.fromkeys(keys, ()))
            for earlier, later in sorted({pair for order in self.orders for pair in pairwise(order)}):
                sorter.add(later, earlier)
            with suppress(CycleError):
                keys = list(sorter.static_order())
        return [key[1] for key in keys]
