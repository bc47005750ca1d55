"""What a search for lags found, and its saved form."""

from dataclasses import dataclass
from typing import Any

from lagwise.models.base.fields import Fields
from lagwise.models.sparse_mtd.selection import Selection
from lagwise.models.sparse_mtd.transition_table import (
    Table,
)


@dataclass(frozen=True)
class Findings:
    """What a fit has and a model with given parameters lacks."""

    selection: Selection
    table: Table
    uses_table: bool

    def record(self) -> dict[str, Any]:
        return {
            "selection": self.selection.record(),
            "table": self.table.record(),
            "uses_table": self.uses_table,
        }

    @classmethod
    def read(cls, fields: Fields, lags: list[int], n_states: int) -> "Findings":
        return cls(
            Selection.read(fields.child("selection"), lags),
            Table.read(fields.child("table"), len(lags), n_states),
            fields.flag("uses_table"),
        )
