"""One series of states or one covariate, as arrays with a value for each row.

`tables.assembly` codes each column in the user's row order, and then moves it onto the timeline with
`gathered`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.binning import CutRule, apply_cuts
from lagwise.data.coding.labels import (
    OTHER,
    UNSEEN_REMEDY,
    CodedLabels,
    Label,
    code_labels,
    match_labels,
    recode,
)
from lagwise.data.coding.numbers import CODE_REMEDY, as_numbers, looks_numeric
from lagwise.data.limits import MAX_LEVELS
from lagwise.data.tables.column_threads import map_threads
from lagwise.data.tables.columns import Column
from lagwise.errors import LagwiseError, counted, listing, warn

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
    # Likewise the rows that `keep` pooled keep their own labels, as a model may have kept other states.
    rare: CodedLabels | None = None  # HOLE in every row that was not pooled

    @classmethod
    def cut(cls, name: str, numbers: FloatArray, rule: CutRule, weights: FloatArray | None) -> "StateSeries":
        """The series whose states are intervals of these numbers."""
        cuts = rule.cut_points(numbers, weights)
        return cls(name, apply_cuts(numbers, cuts), rule.labels(cuts), numbers, rule, cuts)

    def gathered(self, source: IntArray | None) -> "StateSeries":
        """The series with row `source[i]` in place i, and a hole where that is -1."""
        numbers = None if self.numbers is None else gather(self.numbers, source, np.nan)
        rare = (
            None
            if self.rare is None
            else CodedLabels(gather(self.rare.codes, source, HOLE), self.rare.labels)
        )
        return replace(self, codes=gather(self.codes, source, HOLE), numbers=numbers, rare=rare)

    def counts(self, weights: FloatArray | None = None) -> Any:
        """The number of rows in each state, or their total weight."""
        # Bin 0 takes the holes.
        return np.bincount(self.codes + 1, weights, minlength=len(self.labels) + 1)[1:]

    def pooled(self, kept: Sequence[Label]) -> "StateSeries":
        """The series in the states `kept` and "other", which takes the rows of every other label."""
        labels = tuple(kept) if OTHER in kept else (*kept, OTHER)
        new_codes = match_labels(self.labels, labels)
        rare = recode(self.codes, [old if new == HOLE else HOLE for old, new in enumerate(new_codes)])
        other = labels.index(OTHER)
        codes = recode(self.codes, [other if new == HOLE else new for new in new_codes])
        return StateSeries(self.name, codes, labels, rare=CodedLabels(rare, self.labels))

    def unpooled(self) -> "StateSeries":
        """The series with its rare labels in place of "other". A label may then be listed twice."""
        if self.rare is None:
            return self
        is_rare = (self.rare.codes != HOLE) & (self.codes == self.labels.index(OTHER))
        codes = np.where(is_rare, self.rare.codes + len(self.labels), self.codes)
        return StateSeries(self.name, codes, (*self.labels, *self.rare.labels))

    def recoded(self, labels: Sequence[Label], unseen: str | None, merge_case: bool = False) -> CodeArray:
        """The codes of the rows among other `labels`, such as a model's.

        `unseen` says what becomes of a row whose label is not among them: "other", "hole", or else an error.
        """
        own = self.unpooled()
        new_codes = match_labels(own.labels, labels, merge_case)
        if HOLE in new_codes and OTHER in labels and (unseen == "other" or self.rare is not None):
            first = 0 if unseen == "other" else len(self.labels)  # what these data call "other" stays so
            other = list(labels).index(OTHER)
            new_codes[first:] = [other if new == HOLE else new for new in new_codes[first:]]
        if HOLE in new_codes:
            counts = own.counts()
            absent = [old for old, new in enumerate(new_codes) if new == HOLE and counts[old]]
            names = listing(own.labels[old] for old in absent)
            if absent and unseen != "hole":
                raise LagwiseError(
                    f"The data have the state {names}, but the model knows only {listing(labels)}. {UNSEEN_REMEDY}"
                )
            if absent:
                warn(
                    f"Labels that the model has not met are holes, in {counted(counts[absent].sum(), 'row')}: {names}."
                )
        return recode(own.codes, new_codes)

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


def commonest_labels(
    labels: Sequence[Label], counts: Any, n_kept: int, also: Sequence[Label] = ()
) -> list[Label]:
    """The `n_kept` labels with the greatest `counts`, and any among `also`, in their given order.

    Of labels that tie, the earlier is kept, so that the order of the rows does not matter.
    """
    ranked = [
        code for code in np.argsort(-np.asarray(counts), kind="stable").tolist() if labels[code] != OTHER
    ]
    kept = {*ranked[:n_kept], *match_labels(also, labels)} - {HOLE}
    return [labels[code] for code in sorted(kept)]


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
