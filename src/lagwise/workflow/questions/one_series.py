"""The input of a question that is asked of data, with no model: one state series, coded."""

from typing import Any, NamedTuple

from lagwise.arrays import HOLE
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.columns import is_table
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.table import FrameTable
from lagwise.errors import LagwiseError, listing
from lagwise.models.base.inputs import contents_of


class OneSeries(NamedTuple):
    """One state series, as it was read and as codes."""

    contents: Contents
    coded: Coded  # without covariates
    labels: tuple[Label, ...]


def read_one_series(data: Any, question: str) -> Contents:
    """Read the user's data, or say why the function named `question` cannot take them."""
    if is_table(data) and len(names := FrameTable(data).names) > 1:
        raise LagwiseError(
            f"{question} cannot tell the roles of the columns {listing(names)}. Give them with "
            "Sequences.from_frame(frame, state=..., id=..., time=..., static=...)."
        )
    contents = contents_of(data, None, multivariate=False)
    if len(contents.series) > 1:
        raise LagwiseError(
            f"{question} takes one state series, but the data have "
            f"{listing(one.name for one in contents.series)}. Name it with "
            "Sequences.from_frame(frame, state=...), or --state."
        )
    if (contents.series[0].codes == HOLE).all():
        raise LagwiseError("No row has a state: all are missing. Check the state column.")
    return contents


def one_series(data: Any, question: str) -> OneSeries:
    """Read and code the user's data, with sampling weights scaled to the effective number of rows."""
    contents = read_one_series(data, question).at_effective_size()
    schema = Schema.learn(contents, with_covariates=False)[0]
    return OneSeries(contents, schema.encode(contents), schema.series[0].labels)
