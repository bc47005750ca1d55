"""The one interface through which `assembly` takes columns, whatever holds them.

`FrameTable` serves frames and dicts in memory. Each reader of files has a subclass of its own. A column is
converted only when it is asked for, as most tables have many that are never used.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import spread_rows
from lagwise.data.tables.columns import (
    Column,
    Use,
    as_column,
    find_name,
    from_narwhals,
    in_memory,
    is_collection,
    join_columns,
    name_key,
    narwhals_view,
    spread_sample,
)
from lagwise.data.tables.substitutions import Substitutions
from lagwise.errors import LagwiseError, brief

UNNAMED_LEVEL = "index level"  # with its number, the name of a level of a pandas index that has none
_CELLS_CHECKED = 50  # of a column, for lists


class Table(ABC):
    """Named columns of equal length."""

    def __init__(self, names: Sequence[str], n_rows: int) -> None:
        self.names = list(names)
        self.n_rows = n_rows
        self.index: Any = None  # that of a pandas frame
        self.level_names: list[str] = []  # of that index; each can be asked for as a column
        # By column, the value labels whose numbers look like codes for a missing value.
        self.labelled_codes: dict[str, list[Any]] = {}
        self._name_counts = Counter(self.names)

    def has(self, wanted: object) -> bool:
        """Whether a column or level has this name, whatever its letter case and spacing."""
        return name_key(wanted) in map(name_key, [*self.names, *self.level_names])

    def find(self, wanted: object) -> str:
        """The table's own spelling of a name. It is an error if no column has it, or several do."""
        if self._name_counts[str(wanted)] == 1 or str(wanted) in self.level_names:
            return str(wanted)
        levels = [name for name in self.level_names if not name.startswith(UNNAMED_LEVEL)]
        return find_name(wanted, [*self.names, *levels])

    def count_rows(self, wanted: list[str]) -> int:
        """The number of rows, after a check that these columns exist and can be read."""
        for name in wanted:
            self.find(name)
        return self.n_rows

    def plain_names(self, most: int | None = None) -> list[str]:
        """The columns, among the first `most`, that have a name of their own and no lists in their cells."""
        return [name for name in self.names[:most] if self._name_counts[name] == 1 and self._is_plain(name)]

    def _is_plain(self, name: str) -> bool:
        """Whether the column holds one value in each row."""
        return True

    @abstractmethod
    def column(self, wanted: object, use: Use = "labels") -> Column:
        """One whole column, in a type that suits its `use`."""

    @abstractmethod
    def head(self, wanted: str, n_rows: int) -> Column:
        """The first values of a column, without the cost of converting all of it."""

    def spread(self, wanted: str, n_rows: int) -> Column:
        """Values from all over a column, in their order."""
        return spread_sample(self.column(wanted), n_rows)

    def stacked(self, wanted: list[str], use: Use) -> Column:
        """Several columns end to end."""
        return join_columns([self.column(name, use) for name in wanted])

    def substituted(self, wanted: list[str], use: Use, changes: Substitutions) -> Column:
        """Several columns end to end, after the keywords `missing` and `replace` have made their `changes`."""
        return changes.applied(self.stacked(wanted, use))


class FrameTable(Table):
    """A pandas, Polars or Arrow table, a structured array, or a dict of columns."""

    def __init__(self, frame: Any) -> None:
        frame = in_memory(frame)
        if isinstance(frame, np.ndarray) and frame.dtype.names:
            frame = {name: frame[name] for name in frame.dtype.names}
        elif isinstance(frame, pd.Series):
            frame = frame.to_frame()
        wrapped = narwhals_view(frame)
        self._is_narwhals = wrapped is not None
        self._frame = wrapped if self._is_narwhals else frame
        if isinstance(self._frame, Mapping):
            keys = list(self._frame)
            sized = (one for one in self._frame.values() if is_collection(one) and hasattr(one, "__len__"))
            n_rows = len(next(sized, ()))
        elif hasattr(self._frame, "columns"):
            keys, n_rows = list(self._frame.columns), len(self._frame)
        else:
            raise LagwiseError(
                f"Expected a pandas, Polars or Arrow table, or a dict of columns; got {type(frame).__name__}. "
                "Use lagwise.read for a file, and Sequences(y) for plain labels."
            )
        super().__init__([str(key) for key in keys], n_rows)
        self._keys = {str(key): key for key in keys}
        if isinstance(self._frame, pd.DataFrame):  # whose users often keep the time or the id in the index
            self.index = self._frame.index
            self.level_names = [
                f"{UNNAMED_LEVEL} {number}" if name is None or str(name) in self._keys else str(name)
                for number, name in enumerate(self.index.names)
            ]

    def column(self, wanted: object, use: Use = "labels") -> Column:
        name = self.find(wanted)
        if name in self.level_names:
            return as_column(self.index.get_level_values(self.level_names.index(name)), f"Column {name!r}")
        values = self._frame[self._keys[name]]
        if self._is_narwhals:
            return from_narwhals(values)
        return as_column(values if is_collection(values) else [values], f"Column {name!r}")

    def _is_plain(self, name: str) -> bool:
        values = self._frame[self._keys[name]]
        is_sized = (
            hasattr(values, "__getitem__") and is_collection(values) and not isinstance(values, Mapping)
        )
        if not is_sized or getattr(values, "ndim", 1) > 1 or len(values) != self.n_rows:
            return False
        head = self.head(name, _CELLS_CHECKED)
        return head.dtype != object or not any(map(is_collection, head))

    def head(self, wanted: str, n_rows: int) -> Column:
        values = self._frame[self._keys[wanted]]
        first = (values.iloc if isinstance(values, pd.Series) else values)[:n_rows]
        return from_narwhals(first) if self._is_narwhals else as_column(first, wanted)

    def spread(self, wanted: str, n_rows: int) -> Column:
        if not self._is_narwhals:
            return super().spread(wanted, n_rows)
        values = self._frame[self._keys[wanted]]  # sampled first, as its conversion would copy all of it
        return from_narwhals(values[spread_rows(len(values), n_rows).tolist()])

    def count_rows(self, wanted: list[str]) -> int:
        if not isinstance(self._frame, Mapping):
            return super().count_rows(wanted)
        names = [self.find(name) for name in wanted]
        # The converted columns are kept, as a generator can be read only once.
        self._frame = {**self._frame, **{self._keys[name]: self.column(name) for name in names}}
        lengths = {name: len(self._frame[self._keys[name]]) for name in names}
        if len(set(lengths.values())) > 1:
            raise LagwiseError(
                f"The columns differ in length: {brief(lengths, 200)}. Give each one value per row."
            )
        self.n_rows = lengths[names[0]]
        return self.n_rows
