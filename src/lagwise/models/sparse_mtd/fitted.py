"""What `SparseMTD` keeps of a fit besides its MTD model, and the saved form of that."""

from dataclasses import dataclass
from typing import Any

from lagwise.models.base.fields import Fields, to_record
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
            "selection": to_record(self.selection),
            "table": self.table.record(),
            "uses_table": self.uses_table,
        }

    @classmethod
    def read(cls, fields: Fields, lags: list[int], n_states: int) -> "SelectionResults":
        selection = fields.child("selection").read(LagSelection)
        fields.require(set(lags) <= set(selection.path.tolist()), "has lags that were not picked")
        return cls(
            selection,
            TransitionTable.read(fields.child("table"), len(lags), n_states),
            fields.flag("uses_table"),
        )
