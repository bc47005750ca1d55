"""One series of states or one covariate, as arrays with a value for each row.

`tables.assembly` codes each column in the user's row order, and then moves it onto the timeline with
`gathered`.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.binning import CutRule, apply_cuts
from lagwise.data.coding.labels import Label, code_labels
from lagwise.data.coding.numbers import CODE_REMEDY, as_numbers, looks_numeric
from lagwise.data.limits import MAX_LEVELS
from lagwise.data.tables.column_threads import map_threads
from lagwise.data.tables.columns import Column
from lagwise.errors import LagwiseError

Role = Literal["lagged", "known", "static"]
ROLES: tuple[Role, ...] = ("lagged", "known", "static")
_TASK = 1 << 19  # the rows that one thread takes at a time


def gather(values: Any, source: IntArray | None, fill: float) -> Any:
    """`values[source]`, with `fill` where `source` is -1. None keeps the order."""
    if source is None:
        return values
    gathered = np.empty(len(source), dtype=values.dtype)

    def take(start: int) -> None:
        part, rows = gathered[start : start + _TASK], source[start : start + _TASK]
        values.take(rows, out=part, mode="clip")
        part[rows < 0] = fill

    map_threads(take, range(0, len(source), _TASK))
    return gathered


@dataclass(frozen=True, eq=False)
class StateSeries:
    """One column of states: a code for each row, with HOLE where it is missing, and the label of each code."""

    name: str
    codes: CodeArray
    labels: tuple[Label, ...]
    # A series that was cut keeps its numbers, so that a model can apply its own cut points.
    numbers: FloatArray | None = None
    rule: CutRule | None = None
    cuts: tuple[float, ...] | None = None

    @classmethod
    def cut(cls, name: str, numbers: FloatArray, rule: CutRule, weights: FloatArray | None) -> "StateSeries":
        """The series whose states are intervals of these numbers."""
        cuts = rule.cut_points(numbers, weights)
        return cls(name, apply_cuts(numbers, cuts), rule.labels(cuts), numbers, rule, cuts)

    def gathered(self, source: IntArray | None) -> "StateSeries":
        """The series with row `source[i]` in place i, and a hole where that is -1."""
        numbers = None if self.numbers is None else gather(self.numbers, source, np.nan)
        return replace(self, codes=gather(self.codes, source, HOLE), numbers=numbers)

    def recut(self, weights: FloatArray | None) -> "StateSeries":
        """Find the cut points again from these rows alone."""
        if self.rule is None or self.numbers is None:
            return self
        return self.cut(self.name, self.numbers, self.rule, weights)


@dataclass(frozen=True, eq=False)
class Covariate:
    """One outside variable in the user's own units, with the role that says when it is known."""

    name: str
    role: Role
    values: FloatArray  # numbers, or codes into `levels`; NaN where missing
    levels: tuple[Label, ...] | None = None
    named: bool = True  # False for a column of a plain array

    def gathered(self, source: IntArray | None) -> "Covariate":
        """The covariate with row `source[i]` in place i, and NaN where that is -1."""
        return replace(self, values=gather(self.values, source, np.nan))


def code_covariate(
    values: Column, name: str, role: Role, *, categorical: bool = False, merge_case: bool = False
) -> Covariate:
    """A column as a covariate. Text, booleans and categories become levels.

    A column of mostly numbers is numeric unless `categorical`, and any stray text in it is an error.
    """
    what = f"Covariate {name!r}"
    if values.dtype.kind in "mM" or (not categorical and looks_numeric(values, what)):
        remedy = f"{CODE_REMEDY} If its values are categories, say so with categorical=[{name!r}]."
        return Covariate(name, role, as_numbers(values, what, remedy))
    codes, levels = code_labels(values, what, merge_case=merge_case, screen=False)
    if len(levels) > MAX_LEVELS:
        raise LagwiseError(
            f"{what} has {len(levels):,} categories, over the limit of {MAX_LEVELS}. "
            "Group the rare ones, or leave it out of the covariates."
        )
    return Covariate(name, role, np.where(codes == HOLE, np.nan, codes), levels)
