"""Take columns out of whatever holds them: lists, arrays, dicts, and pandas, Polars or Arrow tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lagwise.errors import LagwiseError, brief, did_you_mean, listing

Column = Any
"""A one-dimensional NumPy array or pandas extension array."""


def _from_other_library(values: Any) -> Any:
    """The Narwhals view of a Polars or Arrow object, or else None."""
    if type(values).__module__.partition(".")[0] in ("builtins", "numpy", "pandas"):
        return None
    import narwhals.stable.v2 as nw

    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        return wrapped.collect()
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _narwhals_column(series: Any) -> Column:
    import narwhals.stable.v2 as nw

    if series.dtype in (nw.Categorical, nw.Enum):
        return pd.Categorical(series.cast(nw.String).to_numpy())
    if series.dtype == nw.Datetime and series.dtype.time_zone:
        return series.to_pandas().array
    if series.dtype == nw.Boolean and series.null_count():
        return np.array(series.to_list(), dtype=object)
    return series.to_numpy()


def is_table(values: Any) -> bool:
    """Whether `values` holds named columns."""
    return isinstance(values, Mapping | pd.DataFrame) or hasattr(_from_other_library(values), "columns")


def is_collection(values: Any) -> bool:
    """Whether `values` holds several values, as opposed to being one label or number."""
    if isinstance(values, np.ndarray):
        return values.ndim > 0
    return isinstance(values, Iterable) and not isinstance(values, str | bytes)


def as_column(values: Any, what: str) -> Column:
    """One column, with the type of each value kept."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif (wrapped := _from_other_library(values)) is not None:
        values = _narwhals_column(wrapped) if hasattr(wrapped, "dtype") else wrapped.to_numpy()
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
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
    filled = [column for column in columns if len(column)] or columns[:1]
    if len(filled) == 1:
        return filled[0]
    if all(isinstance(column, np.ndarray) and column.dtype.kind == filled[0].dtype.kind for column in filled):
        return np.concatenate(filled)
    return np.concatenate([np.asarray(column.astype(object)) for column in filled])


def _spelling(name: object) -> str:
    return " ".join(str(name).split()).casefold()


def find_name(wanted: object, names: list[str], what: str = "column") -> str:
    """The name meant, forgiving spaces and letter case where that leaves no doubt."""
    matches = [name for name in names if name == str(wanted)]
    matches = matches or [name for name in names if _spelling(name) == _spelling(wanted)]
    if len(matches) > 1:
        raise LagwiseError(f"{brief(wanted)} names more than one {what}: {listing(matches)}. Rename one.")
    if not matches:
        raise LagwiseError(f"There is no {what} {brief(wanted)}. {did_you_mean(wanted, names)}")
    return matches[0]


class Table:
    """Named columns of a frame or dict, each converted only when asked for."""

    def __init__(self, frame: Any) -> None:
        wrapped = _from_other_library(frame)
        self._is_foreign = wrapped is not None
        self._frame = wrapped if self._is_foreign else frame
        if not (isinstance(self._frame, Mapping) or hasattr(self._frame, "columns")):
            raise LagwiseError(
                f"Expected a pandas, Polars or Arrow table, or a dict of columns; got {type(frame).__name__}. "
                "Use lagwise.read for a file, and Sequences(y) for plain labels."
            )
        keys = list(self._frame if isinstance(self._frame, Mapping) else self._frame.columns)
        self._keys = {str(key): key for key in keys}
        self.names = [str(key) for key in keys]
        # pandas users often keep the time or the id in the index.
        levels = self._frame.index.names if isinstance(self._frame, pd.DataFrame) else []
        self._levels = {
            str(name): name for name in levels if name is not None and str(name) not in self._keys
        }

    def column(self, wanted: object) -> Column:
        name = find_name(wanted, [*self.names, *self._levels])
        if name in self._levels:
            return as_column(self._frame.index.get_level_values(self._levels[name]), f"Column {name!r}")
        values = self._frame[self._keys[name]]
        if self._is_foreign:
            return _narwhals_column(values)
        return as_column(values if is_collection(values) else [values], f"Column {name!r}")
