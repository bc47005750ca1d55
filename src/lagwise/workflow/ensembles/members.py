"""Fitted models held inside another model."""

from dataclasses import replace

from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.workflow.loading import model_from


def view_for(member: SequenceModel, data: Coded, series: slice = slice(None)) -> Coded:
    """The owner's data as a member was fitted on them: some series, and the covariates only if it has them."""
    if member._schema.covariates and series == slice(None):
        return data
    view = replace(data, codes=data.codes[series], n_states=data.n_states[series])
    return view if member._schema.covariates else replace(view, values=data.values[:0], codings=())


def read_member(fields: Fields, owner: Schema, series: slice = slice(None)) -> SequenceModel:
    """A saved member, checked to code its data as its owner does."""
    member = model_from(fields)
    matches = member._schema.series == owner.series[series] and member._schema.covariates in (
        (),
        owner.covariates,
    )
    fields.require(matches, "has other states or covariates than the model that holds it")
    return member
