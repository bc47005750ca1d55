"""Series and covariates on one timeline."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.variables import Covariate, StateSeries, gather
from lagwise.data.tables.columns import Column
from lagwise.data.time.timeline import Timeline

if TYPE_CHECKING:
    from lagwise.data.tables.layout import Layout


@dataclass(frozen=True, eq=False)
class Contents:
    """What a `Sequences` holds. Every array runs along the timeline, but `weights` is per sequence."""

    series: tuple[StateSeries, ...]
    covariates: tuple[Covariate, ...]
    timeline: Timeline
    weights: FloatArray | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)  # keywords that read such a table again
    notes: tuple[str, ...] = ()
    repeats: FloatArray | None = None  # per row, on top of `weights`; see `Coded.repeats`
    times: Column | None = None  # as given, in the user's row order, to label output
    weight_kind: str | None = None  # "counts" or "sampling", where the user has said
    absorbing: tuple[Any, ...] | None = None  # labels as declared; None leaves them to be detected
    forbidden: tuple[Any, ...] = ()  # pairs of labels as declared
    index: Any = None  # of pandas, along the user's rows, to match covariates by
    detected: tuple[Any, ...] = ()  # those of `absorbing` that `ends` found in the data, undeclared

    @property
    def has_sampling_weights(self) -> bool:
        """Unless the user says, whole weights are counts of identical sequences."""
        if self.weights is None or self.weight_kind == "counts":
            return False
        return self.weight_kind == "sampling" or bool((self.weights % 1).any())

    def at_effective_size(self) -> "Contents":
        """Sampling weights scaled so that the rows add up to Kish's effective number.

        The variance of the score then equals the information, so evidence and tests keep their rates.
        """
        if self.weights is None or not self.has_sampling_weights:
            return self
        lengths, shares = np.diff(self.timeline.offsets), self.weights / self.weights.max()
        scale = (lengths @ shares) / (lengths @ shares**2)
        return replace(self, weights=shares * scale, weight_kind="sampling")

    def declared_by(self, layout: "Layout") -> "Contents":
        return replace(
            self, weight_kind=layout.weight_kind, absorbing=layout.absorbing, forbidden=layout.forbidden
        )

    def step_weights(self) -> FloatArray | None:
        if self.weights is None:
            return self.repeats
        weights = np.repeat(self.weights, np.diff(self.timeline.offsets))
        return weights if self.repeats is None else weights * self.repeats

    def spans(self, starts: IntArray, stops: IntArray, kept: IntArray | None = None) -> "Contents":
        """Each span of the timeline as a sequence of its own. Positions outside `kept` become holes."""
        old = self.timeline
        owners = np.searchsorted(old.offsets, starts, side="right") - 1
        source, positions = joined_ranges(starts, stops), None
        clock = old.clock and old.clock.taken(source)
        if kept is not None:
            positions = np.searchsorted(source, kept)
            source = np.full(len(source), -1)
            source[positions] = kept
        ids = None if old.ids is None else tuple(old.ids[owner] for owner in owners)
        return replace(
            self,
            series=tuple(series.gathered(source) for series in self.series),
            covariates=tuple(covariate.gathered(source) for covariate in self.covariates),
            timeline=Timeline(offsets_of(stops - starts), positions, ids, clock=clock),
            weights=None if self.weights is None else self.weights[owners],
            times=None,
            index=None,
            repeats=None if self.repeats is None else gather(self.repeats, source, 0.0),
        )
