"""Apply a fitted model to the result of `scan`, one partition at a time.

`lagwise.scan` describes data that are too large for memory, as the partitions of a Dask DataFrame. Its `Layout` holds
the user's data keywords, such as `id` and `sequence`, the column whose cells are whole sequences.

Each partition borrows from the one before it the rows that the model reads. Those rows have `repeats` of 0: they
serve as a past, and are predicted and counted only in their own partition.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray
from lagwise.data.partitions.scan import Scan, _apply
from lagwise.data.sequences import Sequences
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.layout import Layout
from lagwise.errors import LagwiseError
from lagwise.models.base.protocol import FittedModel

Result = TypeVar("Result")


def _pieces(model: FittedModel, scan: Scan, covariates: Any) -> Any:
    """Return the partitions, read in the model's states, each with the past that the model needs."""
    if covariates is not None:
        raise LagwiseError("The result of lagwise.scan names its own covariates. Leave out covariates=.")
    if len(model.schema.series) > 1 or model.summary_width is not None:
        raise LagwiseError(
            f"This {type(model.estimator).__name__} reads several series or the whole past of a sequence, "
            "which a partition does not hold. Read whole sequences with lagwise.read."
        )
    # Each partition gets the model's list of states and its cut points, and not its own.
    layout = Layout.of(**vars(scan._layout) | model.schema.state_keywords())
    return scan._pieces(model.memory, layout)


def _is_own(contents: Contents) -> BoolArray:
    """Say which of a partition's rows are its own, and not borrowed, in the order of the user's table."""
    # `positions` holds the place of each of the table's rows on the timeline, or is None if they are in order.
    own, positions = np.asarray(contents.repeats) > 0, contents.timeline.positions
    return own if positions is None else own[positions]


def _own_results(compute: Callable[[Sequences], Any], meta: Any, contents: Contents) -> Any:
    """Compute one result per row of a partition, and keep those of its own rows in the form of `meta`."""
    values = np.asarray(compute(Sequences._of(contents)))[_is_own(contents)]
    if isinstance(meta, pd.Series):
        return pd.Series(values, name=meta.name, dtype=meta.dtype)
    return pd.DataFrame(values, columns=meta.columns)


def by_row(
    model: FittedModel, scan: Scan, covariates: Any, compute: Callable[[Sequences], Any], meta: Any
) -> Any:
    """Return a lazy Dask DataFrame or Series like the empty `meta`, from `compute`'s result for each row."""
    # `frames` are the lazy partitions, and `pasts` the rows that each borrows. `_apply` reads such a pair,
    # with its weights multiplied by `scale`.
    pieces = _pieces(model, scan, covariates)
    import dask.dataframe

    apply = dask.delayed(
        partial(_apply, partial(_own_results, compute, meta), pieces.layout, pieces.scale), pure=False
    )
    return dask.dataframe.from_delayed(list(map(apply, pieces.frames, pieces.pasts)), meta)


def numbers_its_sequences(scan: Scan) -> bool:
    """Say whether each row is a whole sequence without an id, so that every partition numbers its own from 0."""
    return bool(scan._layout.sequence) and not scan._layout.id


def _as_fitted(model: FittedModel, compute: Callable[[Contents], Result], contents: Contents) -> Result:
    """Apply `compute` to a partition, once `ends=` has appended end states just where it did in the fit."""
    return compute(model.read(Sequences._of(contents)))


def reduce(
    model: FittedModel, scan: Scan, covariates: Any, compute: Callable[[Contents], Result],
    merge: Callable[[Result, Result], Result],
) -> Result:  # fmt: skip
    """Apply `compute` to each partition, and combine the results in order with `merge`."""
    return _pieces(model, scan, covariates).reduce(partial(_as_fitted, model, compute), merge)
