"""Read a Parquet file as a table, for `opened.OpenFile`.

Its columns carry their own types, so nothing is guessed. Each is validated as it is read, as a damaged file
could otherwise hand later code a bad index.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from lagwise.data.limits import check_memory
from lagwise.data.readers.header import check_width
from lagwise.data.readers.source import SMALLER_FILE, Bytes
from lagwise.data.tables.columns import Column, Use, from_arrow, spread_sample
from lagwise.data.tables.table import Table
from lagwise.errors import LagwiseError

_BYTES_PER_CELL = 24
_MOST_SCANNED = 200_000  # rows of an unused column that are read in order to sample it


@contextmanager
def _parsing() -> Iterator[None]:
    """Turn Arrow's errors into the one for a damaged file."""
    try:
        yield
    except (LagwiseError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise LagwiseError(
            f"The Parquet file is damaged or cut short ({str(error)[:100].strip()}). Save or download it again."
        ) from None


class TypedTable(Table):
    """What a Parquet file and a folder of them share: an Arrow schema, and rows that are read from the start."""

    def __init__(self, schema: Any, n_rows: int) -> None:
        super().__init__(schema.names, n_rows)
        self._schema = schema

    def _is_plain(self, name: str) -> bool:
        return not pa.types.is_nested(self._schema.field(name).type)

    def spread(self, wanted: str, n_rows: int) -> Column:
        """Values from the first part of a column, as rows in the middle cannot be had cheaply."""
        return spread_sample(self.head(wanted, _MOST_SCANNED), n_rows)


class ParquetTable(TypedTable):
    """One Parquet file. Each column is read only when it is asked for."""

    def __init__(self, data: Bytes) -> None:
        with _parsing():
            metadata = pyarrow.parquet.read_metadata(pa.BufferReader(data))
            check_width(metadata.num_columns)
            super().__init__(metadata.schema.to_arrow_schema(), metadata.num_rows)
            # As a dictionary, one long text that fills a million rows takes its room once.
            text = [one.name for one in self._schema if one.type in (pa.string(), pa.large_string())]
            self._file = pyarrow.parquet.ParquetFile(
                pa.BufferReader(data), metadata=metadata, read_dictionary=text
            )
            groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
            if self.n_rows != sum(group.num_rows for group in groups):
                raise ValueError("its counts of rows disagree")
            self._mean_bytes = sum(group.total_byte_size for group in groups) / max(len(self.names), 1)

    def count_rows(self, wanted: list[str]) -> int:
        size = _BYTES_PER_CELL * self.n_rows + 2 * self._mean_bytes
        check_memory(size * len({self.find(name) for name in wanted}), "Reading the file", SMALLER_FILE)
        return self.n_rows

    def head(self, wanted: str, n_rows: int) -> Column:
        with _parsing():
            batch = next(self._file.iter_batches(n_rows, columns=[wanted], use_threads=False), None)
            if batch is None:
                raise ValueError(f"column {wanted!r} has lost rows")
            batch.validate(full=True)
            return from_arrow(batch.column(wanted))

    def column(self, wanted: object, use: Use = "labels") -> Column:
        name = self.find(wanted)
        kind = self._schema.field(name).type
        if pa.types.is_nested(kind) and use != "cells":
            raise LagwiseError(
                f"Column {name!r} holds lists or records. If each is a sequence, name it with sequence=."
            )
        with _parsing():
            stored = self._file.read([name], use_threads=False).column(name)
            stored.validate(full=True)
            if len(stored) != self.n_rows:
                raise ValueError(f"column {name!r} has lost rows")
            values = from_arrow(stored)
        if (
            isinstance(values, pd.Categorical)
            and not pa.types.is_dictionary(kind)
            and use in ("numbers", "either")
        ):
            return np.asarray(values.astype(object))  # text, which may spell numbers
        return values
