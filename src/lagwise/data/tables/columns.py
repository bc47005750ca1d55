"""Turn whatever holds one column (a list, an array, or a pandas, Polars or Arrow series) into a `Column`.

Every value keeps its type, so that 10 and "10" stay two labels and long integer ids are not rounded. The
rules by which a column's name is matched are here too. All of `data` builds on these helpers.
"""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from lagwise.arrays import spread_rows
from lagwise.data.tables.column_threads import plain_text
from lagwise.errors import LagwiseError, brief, did_you_mean, listing

_OWN_LIBRARIES = ("builtins", "numpy", "pandas")
# Spaces, underscores, points and brackets, unless between two digits; and a hyphen between two letters.
_JOINING_MARKS = re.compile(r"(?<!\d)[ _.()\[\]]++|[ _.()\[\]]++(?!\d)|(?<=[^\W\d])-(?=[^\W\d])")

Column = Any
"""A one-dimensional NumPy array or pandas extension array."""

Use = Literal["labels", "numbers", "either", "times", "cells"]
"""What a column is wanted for, which decides the type that a file's text takes.

A covariate may be "either" numbers or labels, and "cells" are left as they are.
"""


def in_memory(values: Any) -> Any:
    """A lazy frame or a stream of batches as a table, and an xarray object as that of pandas.

    Call it once at the edge, as each call on a lazy frame runs its whole query.
    """
    library = type(values).__module__.partition(".")[0]
    if library in _OWN_LIBRARIES:
        return values
    if library == "xarray":
        return values.to_numpy() if getattr(values, "ndim", 1) > 1 else values.to_pandas()
    if library == "dask":
        return values.compute()
    if isinstance(values, pa.RecordBatch | pa.RecordBatchReader):
        return pa.table(values)
    import narwhals.stable.v2 as nw

    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    return wrapped.collect().to_native() if isinstance(wrapped, nw.LazyFrame) else values


def narwhals_view(values: Any) -> Any:
    """The Narwhals view of a Polars or Arrow object, or None for any other value."""
    if type(values).__module__.partition(".")[0] in _OWN_LIBRARIES:
        return None
    import narwhals.stable.v2 as nw

    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def _from_decimals(array: Any) -> Column:
    """Arrow decimals as floats, or as exact integers if floats cannot hold them."""
    text = array.cast(pa.string())
    numbers = from_arrow(text.cast(pa.float64()))
    if not (np.abs(numbers) >= 2**53).any():
        return numbers
    # Floats would merge long ids.
    exact = (one if one is None or one != one.to_integral_value() else int(one) for one in array.to_pylist())
    return np.fromiter(exact, dtype=object)


def from_arrow(array: Any) -> Column:
    """An Arrow array as a column, with integers kept whole beside nulls, and text left in Arrow's memory."""
    kind = array.type
    if pa.types.is_dictionary(kind):
        # pandas takes neither unsigned indices nor a null among the categories.
        coded = pa.chunked_array(array).unify_dictionaries().combine_chunks()
        indices, categories = pd.factorize(from_arrow(coded.dictionary))
        codes = np.append(indices, -1).astype(np.int32)[
            coded.indices.cast(pa.int32()).fill_null(-1).to_numpy()
        ]
        return pd.Categorical.from_codes(codes, pd.Index(categories), ordered=kind.ordered, validate=False)
    if pa.types.is_string_view(kind):
        return from_arrow(array.cast(pa.large_string()))
    if pa.types.is_decimal(kind):
        return _from_decimals(array)
    whole = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
    text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    if text or (whole and array.null_count) or (pa.types.is_timestamp(kind) and kind.tz):
        return pd.arrays.ArrowExtensionArray(array)
    return array.to_numpy(zero_copy_only=False)


def from_narwhals(series: Any) -> Column:
    """A Narwhals series as a column. An Enum keeps the order of its categories."""
    import narwhals.stable.v2 as nw

    if series.dtype in (nw.Object, nw.Int128, nw.UInt128):
        return np.fromiter(series.to_list(), dtype=object)
    if series.dtype == nw.Enum:
        return from_arrow(series.to_arrow()).set_categories(series.dtype.categories, ordered=True)
    return from_arrow(series.to_arrow())


def spread_sample(values: Any, size: int) -> Any:
    """At most `size` values from all over a NumPy, pandas or Arrow array."""
    if len(values) <= size:
        return plain_text(values) if isinstance(values, pa.ChunkedArray) else values
    rows = spread_rows(len(values), size)
    if isinstance(values, pa.ChunkedArray):  # whose `take` would join all the chunks first
        kind = values.type.value_type if pa.types.is_dictionary(values.type) else values.type
        return pa.array([values[row].as_py() for row in rows.tolist()], kind)
    return values.take(rows)


def is_table(values: Any) -> bool:
    """Whether `values` holds named columns."""
    if isinstance(values, np.ndarray):
        return values.dtype.names is not None
    if isinstance(values, Mapping | pd.DataFrame | pa.RecordBatch | pa.RecordBatchReader):
        return True
    return hasattr(type(narwhals_view(values)), "columns")


def is_collection(values: Any) -> bool:
    """Whether `values` holds several values, as opposed to being one label or number."""
    if isinstance(values, np.ndarray):
        return values.ndim > 0
    return isinstance(values, Iterable) and not isinstance(values, str | bytes)


def as_column(values: Any, what: str) -> Column:
    """Any one-dimensional collection as a column, with the type of each value kept."""
    values = in_memory(values)
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif isinstance(values, pa.Array | pa.ChunkedArray):
        values = from_arrow(values)
    elif (wrapped := narwhals_view(values)) is not None:
        values = from_narwhals(wrapped) if hasattr(wrapped, "dtype") else wrapped.to_numpy()
    if isinstance(values, pd.arrays.SparseArray | pd.arrays.NumpyExtensionArray | np.matrix):
        values = values if isinstance(values.dtype, pd.StringDtype) else np.asarray(values)
    elif isinstance(values, pd.arrays.ArrowExtensionArray):
        values = from_arrow(pa.array(values))
    elif isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    elif isinstance(values, os.PathLike):
        raise LagwiseError(f"{brief(os.fspath(values))} is the name of a file. Read it with lagwise.read.")
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray):
        if values.ndim == 2 and values.shape[1] == 1:
            return values[:, 0]
        if values.ndim != 1:
            raise LagwiseError(f"{what} must be one column of values; got an array of shape {values.shape}.")
        return values
    if not is_collection(values) or isinstance(values, set | frozenset | Mapping):
        raise LagwiseError(f"{what} must be a list or array of values in time order; got {brief(values)}.")
    # NumPy's own guess would turn ["10", 10] into two strings.
    return np.fromiter(values, dtype=object)


def join_columns(columns: list[Column]) -> Column:
    """Columns end to end, without changing the type of any value."""
    filled = [column for column in columns if len(column)]
    if not filled:  # all are empty, and the first gives the type
        filled = columns[:1]
    if len(filled) == 1:
        return filled[0]
    if all(isinstance(column, np.ndarray) and column.dtype.kind == filled[0].dtype.kind for column in filled):
        return np.concatenate(filled)
    if all(column.dtype == filled[0].dtype for column in filled):
        return pd.concat([pd.Series(column, copy=False) for column in filled]).array
    return np.concatenate([np.asarray(column.astype(object)) for column in filled])


def lower_name(name: object) -> str:
    """A name in lower case and with single spaces, for patterns to be matched against."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def name_key(name: object) -> str:
    """The form in which names are compared, so that "Rain (mm)", "rain_mm" and "RainMm" are one.

    A mark between two digits stays, as "x1_1" is not "x11", and so does a hyphen that could be a minus sign.
    """
    lower = lower_name(name)
    return _JOINING_MARKS.sub("", lower) or lower


def find_name(wanted: object, names: list[str], what: str = "column") -> str:
    """The one of `names` that `wanted` means: itself, or else the only one with the same `name_key`."""
    matches = [name for name in names if name == str(wanted)]
    for key in (lower_name, name_key):
        if not matches:
            matches = [name for name in names if key(name) == key(wanted)]
    if len(matches) > 1:
        raise LagwiseError(f"{brief(wanted)} names more than one {what}: {listing(matches)}. Rename one.")
    if not matches:
        raise LagwiseError(f"There is no {what} {brief(wanted)}. {did_you_mean(wanted, names)}")
    return matches[0]
