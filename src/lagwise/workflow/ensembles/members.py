"""Fitted models held inside another model, which is their owner. All three ensembles use these.

The owner codes the data once. A member may take only some of the series, or no covariates, so it is given its
own view of them. The owner's running summary of the past is its members' summaries side by side.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.data.coding.schema import Schema
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.protocol import FittedModel, takes_covariates
from lagwise.workflow.loading import model_from

ALL_SERIES = slice(None)


def view_of(data: Coded, series: slice = ALL_SERIES, *, with_covariates: bool) -> Coded:
    """Return some of the series of `data`, with its covariates or without them."""
    if series != ALL_SERIES:
        data = replace(data, codes=data.codes[series], n_states=data.n_states[series])
    return data if with_covariates else replace(data, values=data.values[:0], codings=())


class Member(NamedTuple):
    """A fitted model, and which of its owner's series it predicts."""

    model: FittedModel
    series: slice = ALL_SERIES

    @property
    def covariates(self) -> tuple[CovariateCoding, ...]:
        """Those that its transitions may use. Any others serve first states, which the owner predicts."""
        return self.model.schema.covariates if takes_covariates(self.model.estimator) else ()

    def view(self, data: Coded) -> Coded:
        """Return the owner's data as this member was fitted on them."""
        return view_of(data, self.series, with_covariates=bool(self.covariates))

    def shares_coding(self, owner: Schema) -> bool:
        """Say whether this member codes its data as its owner does."""
        same_states = self.model.schema.series == owner.series[self.series]
        return same_states and self.covariates in ((), owner.covariates)


def read_member(fields: Fields, owner: Schema, series: slice = ALL_SERIES) -> SequenceModel:
    """Read a saved member, and check that it codes its data as its owner does."""
    estimator = model_from(fields)
    fields.require(
        Member(FittedModel(estimator), series).shares_coding(owner),
        "has other states or covariates than the model that holds it",
    )
    return estimator


def joined_summaries(members: list[Member], data: Coded, rows: IntArray) -> FloatArray | None:
    """Return the members' running summaries side by side, or None if no member has one."""
    parts = [member.model.running_summaries(member.view(data), rows) for member in members]
    kept = [part for part in parts if part is not None]
    return np.hstack(kept) if kept else None


def _with_own_summaries(
    members: list[Member], summaries: FloatArray | None
) -> Iterator[tuple[Member, FloatArray | None]]:
    """Yield each member with its own columns of `summaries`, or with None if it has none."""
    start = 0
    for member in members:
        width = None if summaries is None else member.model.summary_width  # its number of columns
        if summaries is None or width is None:
            yield member, None
        else:
            yield member, summaries[:, start : start + width]
            start += width


def member_probabilities(
    members: list[Member], data: Coded, rows: IntArray, summaries: FloatArray | None = None
) -> list[FloatArray]:
    """Return each member's own (rows, states) probabilities, from the joined `summaries` if they are given.

    They are those of its family alone. The owner lays absorbing states and first states over the combined result.
    """
    return [
        member.model.family_probabilities(member.view(data), rows, own)
        for member, own in _with_own_summaries(members, summaries)
    ]


def updated_summaries(
    members: list[Member], data: Coded, rows: IntArray, summaries: FloatArray
) -> FloatArray:
    """Return the joined summaries for the rows after `rows`."""
    return np.hstack(
        [
            member.model.update_summaries(member.view(data), rows, own)
            for member, own in _with_own_summaries(members, summaries)
            if own is not None
        ]
    )
