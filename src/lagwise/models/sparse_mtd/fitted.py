"""What `SparseMTD` keeps of a fit besides its MTD model, and the saved form of that."""

from dataclasses import dataclass
from typing import Any

from lagwise.models.base.fields import Fields
from lagwise.models.sparse_mtd.selection import LagSelection
from lagwise.models.sparse_mtd.transition_table import TransitionTable


@dataclass(frozen=True)
class SelectionResults:
    """How the lags were chosen, and the table on them. A model with given parameters has neither."""

    selection: LagSelection
    table: TransitionTable
    uses_table: bool  # whether the table predicts, and not the MTD model

    def record(self) -> dict[str, Any]:
        return {
            "selection": self.selection.record(),
            "table": self.table.record(),
            "uses_table": self.uses_table,
        }

    @classmethod
    def read(cls, fields: Fields, lags: list[int], n_states: int) -> "SelectionResults":
        return cls(
            LagSelection.read(fields.child("selection"), lags),
            TransitionTable.read(fields.child("table"), len(lags), n_states),
            fields.flag("uses_table"),
        )
