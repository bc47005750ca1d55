"""`Contents`: series and covariates on one timeline, still in the user's own labels and units.

It is what every way of reading data produces, and what a `Sequences` wraps. A model's `Schema` turns it into
`Coded`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.variables import Covariate, StateSeries, gather
from lagwise.data.tables.columns import Column
from lagwise.data.tables.layout import Layout
from lagwise.data.time.clock import Clock
from lagwise.data.time.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Contents:
    """What a `Sequences` holds. Every array runs along the timeline, but `weights` is per sequence."""

    series: tuple[StateSeries, ...]
    covariates: tuple[Covariate, ...]
    timeline: Timeline
    weights: FloatArray | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)  # keywords that read such a table again
    notes: tuple[str, ...] = ()
    repeats: FloatArray | None = None  # per row, a factor on its weight; a row with 0 serves only as a past
    times: Column | None = None  # as given, in the user's row order, to label output
    weight_kind: str | None = None  # "counts" or "sampling", where the user has said
    absorbing: tuple[Any, ...] | None = None  # labels as declared; None leaves them to be detected
    forbidden: tuple[Any, ...] = ()  # pairs of labels as declared
    index: Any = None  # of pandas, along the user's rows, to match covariates by
    detected: tuple[Any, ...] = ()  # those of `absorbing` that the keyword `ends=` found in the data

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the weights are sampling weights. Unless the user says, whole ones count identical
        sequences.
        """
        if self.weights is None or self.weight_kind == "counts":
            return False
        return self.weight_kind == "sampling" or bool((self.weights % 1).any())

    def at_effective_size(self) -> "Contents":
        """The contents with sampling weights scaled to add up to Kish's effective number of rows.

        That number is (sum of w)^2 / (sum of w^2), over rows. The variance of the score then equals the
        information, so that evidence and tests keep their rates.
        """
        if self.weights is None or not self.has_sampling_weights:
            return self
        lengths, shares = np.diff(self.timeline.offsets), self.weights / self.weights.max()
        scale = (lengths @ shares) / (lengths @ shares**2)
        return replace(self, weights=shares * scale, weight_kind="sampling")

    def declared_by(self, layout: Layout) -> "Contents":
        """The contents with the kind of weights and the rules on transitions that the layout declares."""
        return replace(
            self, weight_kind=layout.weight_kind, absorbing=layout.absorbing, forbidden=layout.forbidden
        )

    def step_weights(self) -> FloatArray | None:
        """The weight of each row of the timeline, or None if all are 1."""
        if self.weights is None:
            return self.repeats
        weights = np.repeat(self.weights, np.diff(self.timeline.offsets))
        return weights if self.repeats is None else weights * self.repeats

    def rearranged(self, source: IntArray, offsets: IntArray, clock: Clock | None) -> "Contents":
        """The contents with position `source[i]` of the timeline at position i, and a hole where that is -1.

        The sequences then start at `offsets`. The user's rows are from now on the positions in this order, less the
        holes that stand for no row.
        """
        old = self.timeline
        is_row = source >= 0
        if (rows := old.sources()) is not None:  # the user's row at each position, or -1 at a skipped step
            is_row &= rows[source] >= 0
        return replace(
            self,
            series=tuple(series.gathered(source) for series in self.series),
            covariates=tuple(covariate.gathered(source) for covariate in self.covariates),
            timeline=Timeline(
                offsets, None if is_row.all() else np.flatnonzero(is_row), old.ids, old.notes, clock=clock
            ),
            times=None,
            index=None,
            repeats=None if self.repeats is None else gather(self.repeats, source, 0.0),
        )

    def with_note(self, note: str) -> "Contents":
        """The contents with one more note."""
        return replace(self, notes=(*self.notes, note))

    def spans(self, starts: IntArray, stops: IntArray, kept: IntArray | None = None) -> "Contents":
        """Each span of the timeline, from `starts[i]` up to `stops[i]`, as a sequence of its own.

        If `kept` is given, those positions are the user's rows, and all others become holes.
        """
        old = self.timeline
        sequences = np.searchsorted(old.offsets, starts, side="right") - 1
        source, positions = joined_ranges(starts, stops), None
        clock = None if old.clock is None else old.clock.taken(source)
        if kept is not None:
            positions = np.searchsorted(source, kept)
            source = np.full(len(source), -1)
            source[positions] = kept
        ids = None if old.ids is None else tuple(old.ids[sequence] for sequence in sequences)
        return replace(
            self,
            series=tuple(series.gathered(source) for series in self.series),
            covariates=tuple(covariate.gathered(source) for covariate in self.covariates),
            timeline=Timeline(offsets_of(stops - starts), positions, ids, clock=clock),
            weights=None if self.weights is None else self.weights[sequences],
            times=None,
            index=None,
            repeats=None if self.repeats is None else gather(self.repeats, source, 0.0),
        )
