"""Read a folder of Parquet files through `pyarrow.dataset`, on this machine or wherever fsspec reaches.

`FolderTable` gives `read` the whole folder as one table. `row_groups` and `read_piece` give it to `scan` a
piece at a time. Folders named like id=1 add a column, as Hive and Spark write them. A **fragment** is Arrow's
handle on one file or row group, and its partition keys are the values that its folders' names give.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs

from lagwise.data.limits import check_memory
from lagwise.data.readers.binary.parquet import TypedTable
from lagwise.data.readers.header import check_width
from lagwise.data.tables.columns import Column, Use, from_arrow, name_key
from lagwise.errors import LagwiseError, warn

# A rough allowance for a value and its copies, to refuse a folder before memory runs out.
_BYTES_PER_CELL = 32
_SUFFIXES = (".parquet", ".pq", ".parq")
# Such a table's log says which of its files are current. The folder also holds the rows that were deleted.
_TABLE_LOGS = {"_delta_log": "a Delta", ".hoodie": "a Hudi", "metadata/version-hint.text": "an Iceberg"}


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """Turn the errors of Arrow and of the file system into ones that name `source` and a remedy."""
    try:
        yield
    except (LagwiseError, MemoryError):
        raise
    except FileNotFoundError:
        raise LagwiseError(
            f"Could not read {source!r}: there is no .parquet file there. Check the path, which every "
            "worker of a cluster must see."
        ) from None
    except (pa.ArrowException, OSError, ValueError) as error:
        raise LagwiseError(
            f"{source!r} cannot be read, or is not a whole Parquet file ({str(error)[:300]}). Write it again."
        ) from None


def _locate(source: str) -> tuple[Any, str]:
    """Arrow's file system for a path or a URL, and the path within it."""
    # A URL opens with "protocol://", or "protocol::" if it is chained. One letter alone would be a Windows drive.
    if not re.match(r"\w\w+(://|::)", source):
        return pyarrow.fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(source))
    try:
        import fsspec

        system, path = fsspec.core.url_to_fs(source)
    except (ImportError, ValueError) as error:
        raise LagwiseError(
            f"{source!r} cannot be reached: {error}. A URL needs lagwise's 'dask' extra, and the fsspec package "
            "of its protocol."
        ) from None
    return pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(system)), path


def _is_parquet(system: Any, path: str) -> bool:
    """Whether a file is Parquet by its name or its first bytes.

    The right name counts even if the file is damaged, so that its rows are not lost in silence.
    """
    if path.lower().endswith(_SUFFIXES):
        return True
    with system.open_input_stream(path, compression=None) as file:
        return bool(file.read(4) == b"PAR1")


def _dataset(source: str) -> Any:
    """The Arrow dataset of one file, or of the Parquet files in a folder."""
    system, path = _locate(source)
    if system.get_file_info(path).type != pyarrow.fs.FileType.Directory:
        return ds.dataset(path, filesystem=system, format="parquet")
    for log, kind in _TABLE_LOGS.items():
        if system.get_file_info(f"{path}/{log}").type != pyarrow.fs.FileType.NotFound:
            raise LagwiseError(
                f"{source!r} is {kind} table, whose folder also holds deleted rows. Read it with its own "
                "library, and pass a Dask DataFrame or write plain Parquet files."
            )
    # With an empty schema, Arrow lists the files without opening one to infer it.
    listed = ds.dataset(path, schema=pa.schema([]), format="parquet", filesystem=system).files
    files = [file for file in listed if _is_parquet(system, file)]
    if not files:
        raise FileNotFoundError(path)
    if others := sorted(set(listed) - set(files)):
        warn(f"Files that are not Parquet are left out: {len(others):,}, such as {others[0]!r}.")
    return ds.dataset(
        files, filesystem=system, format="parquet", partitioning="hive", partition_base_dir=path
    )


def _in_order(dataset: Any, id_columns: Sequence[str]) -> list[Any]:
    """The files, sorted by the id in their folder's name, if any, and then so that part.10 follows part.9."""

    def key(fragment: Any) -> tuple[Any, ...]:
        keys = ds.get_partition_keys(fragment.partition_expression)
        ids = [
            value
            for id in id_columns
            for name, value in keys.items()
            if value is not None and name_key(name) == name_key(id)
        ]
        return ids, [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", fragment.path)]

    return sorted(dataset.get_fragments(), key=key)


def row_groups(source: str, id_columns: Sequence[str]) -> tuple[Any, list[Any]]:
    """The schema, with the columns that folders such as id=1/ name, and one fragment per row group."""
    with _reading(source):
        dataset = _dataset(source)
        files = _in_order(dataset, id_columns)
        return dataset.schema, [group for file in files for group in file.split_by_row_group()]


def _read(schema: Any, fragment: Any, names: list[str]) -> Any:
    """Some columns of one file or row group. A column that it lacks is an error.

    They keep that file's own types, as those of the dataset's first file may not suit it.
    """
    own = fragment.physical_schema
    keys = ds.get_partition_keys(fragment.partition_expression)
    if lacking := [name for name in names if name not in own.names and name not in keys]:
        raise LagwiseError(
            f"{fragment.path!r} has no column {lacking[0]!r}. Give every file the same columns."
        )
    fields = [(own if name in own.names else schema).field(name) for name in names]
    return fragment.to_table(schema=pa.schema(fields), columns=names, use_threads=False)


def read_piece(schema: Any, names: dict[str, str], fragment: Any) -> pd.DataFrame:
    """One row group as a DataFrame. `names` maps each wanted column to the file's spelling of it."""
    with _reading(fragment.path):
        table = _read(schema, fragment, list(dict.fromkeys(names.values())))
        return pd.DataFrame({name: from_arrow(table.column(own)) for name, own in names.items()}, copy=False)


class FolderTable(TypedTable):
    """A whole folder in memory, one column at a time."""

    def __init__(self, source: str) -> None:
        self._source = source
        with _reading(source):
            dataset = _dataset(source)
            self._files = _in_order(dataset, ())
            super().__init__(dataset.schema, int(dataset.count_rows()))
        check_width(len(self.names))

    def count_rows(self, wanted: list[str]) -> int:
        """Return the number of rows, after checking that the `wanted` columns would fit in memory."""
        size = _BYTES_PER_CELL * self.n_rows * len({self.find(name) for name in wanted})
        check_memory(size, "Reading the folder", "Use lagwise.scan, which reads a part at a time.")
        return self.n_rows

    def head(self, wanted: str, n_rows: int) -> Column:
        """Return the first `n_rows` of a column, reading only as many files as those take."""
        parts: list[Any] = []
        with _reading(self._source):
            for file in self._files:
                if sum(map(len, parts)) < n_rows:
                    parts.append(_read(self._schema, file, [wanted]))
            return from_arrow(pa.concat_tables(parts, promote_options="permissive").column(wanted)[:n_rows])

    def column(self, wanted: object, use: Use = "labels") -> Column:
        """Return a whole column. Parquet has its own types, so the `use` of the column is not needed."""
        # At least one file is read, so that an empty column has its type too.
        return self.head(self.find(wanted), max(self.n_rows, 1))
