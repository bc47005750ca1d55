"""Read a column as dates."""

from typing import Any

import pandas as pd

from lagwise.data.columns import Column
from lagwise.data.numbers import looks_numeric
from lagwise.errors import LagwiseError


def as_dates(values: Column, what: str, dayfirst: bool | None) -> Any:
    """A DatetimeIndex, with NaT for missing values. None if the column holds plain numbers."""
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values)
    if looks_numeric(values, what):
        return None
    try:
        return pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601"))
    except (ValueError, TypeError) as error:
        raise LagwiseError(f"{what} is not in the form 2024-01-31: {error}") from None
