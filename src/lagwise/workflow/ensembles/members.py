"""Fitted models held inside another model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.data.coding.schema import Schema
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.workflow.loading import model_from


def _transition_covariates(member: SequenceModel) -> tuple[CovariateCoding, ...]:
    """Those of a family without covariates serve its first states, which the owner predicts for itself."""
    return member._schema.covariates if member._uses_covariates else ()


def view_for(member: SequenceModel, data: Coded, series: slice = slice(None)) -> Coded:
    """The owner's data as a member was fitted on them: some series, and the covariates only if it has them."""
    has_covariates = bool(_transition_covariates(member))
    if has_covariates and series == slice(None):
        return data
    view = replace(data, codes=data.codes[series], n_states=data.n_states[series])
    return view if has_covariates else replace(view, values=data.values[:0], codings=())


def shares_coding(member: SequenceModel, owner: Schema, series: slice = slice(None)) -> bool:
    """Say whether a member codes its data as its owner does."""
    same_states = member._schema.series == owner.series[series]
    return same_states and _transition_covariates(member) in ((), owner.covariates)


def read_member(fields: Fields, owner: Schema, series: slice = slice(None)) -> SequenceModel:
    """A saved member, checked to code its data as its owner does."""
    member = model_from(fields)
    fields.require(
        shares_coding(member, owner, series), "has other states or covariates than the model that holds it"
    )
    return member


class Member(NamedTuple):
    model: SequenceModel
    series: slice = slice(None)


def joined_carried(members: list[Member], data: Coded, rows: IntArray) -> FloatArray | None:
    """The members' running states side by side, or None if no member has one."""
    parts = [model._running_summaries(view_for(model, data, series), rows) for model, series in members]
    return np.hstack(kept) if (kept := [part for part in parts if part is not None]) else None


def split_carried(
    members: list[Member], data: Coded, carried: FloatArray
) -> Iterator[tuple[SequenceModel, Coded, FloatArray | None]]:
    """Each member, its view of the data, and its own columns of `carried`."""
    start = 0
    for model, series in members:
        width = model._summary_width
        own = None if width is None else carried[:, start : (start := start + width)]
        yield model, view_for(model, data, series), own


def carry_members_on(members: list[Member], data: Coded, rows: IntArray, carried: FloatArray) -> FloatArray:
    parts = split_carried(members, data, carried)
    return np.hstack(
        [model._update_summaries(view, rows, own) for model, view, own in parts if own is not None]
    )
