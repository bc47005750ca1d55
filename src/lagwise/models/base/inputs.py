"""Accept a `Sequences`, or anything that its constructor takes, at an estimator's edge."""

from typing import Any

import numpy as np

from lagwise.data.coding.schema import Schema
from lagwise.data.partitions.scan import Scan
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents, assemble
from lagwise.data.tables.columns import Table, is_table
from lagwise.data.tables.layout import LAYOUT_KEYWORDS, Layout
from lagwise.data.tables.lists_and_arrays import assemble_plain, with_covariates
from lagwise.errors import LagwiseError


def contents_of(data: Any, covariates: Any, *, multivariate: bool, schema: Schema | None = None) -> Contents:
    """`schema` is that of a fitted model, whose states, cut points and column roles then apply."""
    if isinstance(data, Scan):
        raise LagwiseError(
            "The result of lagwise.scan serves `fit` alone, and names its own covariates. "
            "Read a part with lagwise.read for anything else."
        )
    if isinstance(data, Sequences):
        return with_covariates(data._contents, covariates, "lagged")
    if multivariate and isinstance(data, np.ndarray) and data.ndim == 2:
        names = [f"y{column}" for column in range(data.shape[1])]
        if schema is not None and len(schema.series) == len(names):
            names = [alphabet.name for alphabet in schema.series]
        data = dict(zip(names, data.T, strict=True))
    if schema is None:
        contents = assemble_plain(data, Layout(), None)
    elif (
        schema.reading
        and covariates is None
        and is_table(data)
        and len(Table(data).names) > len(schema.series)
    ):
        keywords = {
            name: value for name, value in schema.reading_keywords().items() if name in LAYOUT_KEYWORDS
        }
        if schema.reading.get("weight") in Table(data).names:
            keywords["weight"] = schema.reading["weight"]
        contents = assemble(Table(data), Layout.of(**keywords))
    else:
        contents = assemble_plain(data, Layout(**schema.state_keywords()), None)
    return with_covariates(contents, covariates, "lagged")
