"""The full result of `impute`, and its words."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.data.coding.variables import StateSeries
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted
from lagwise.models.base.protocol import FittedModel
from lagwise.workflow.questions.times import times_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LISTED = 15
_MOST_DRAWN_SEQUENCES, _MOST_DRAWN_STEPS = 12, 120
_LEAD_IN = 10


@dataclass(frozen=True, repr=False, eq=False)
class Imputation:
    """What was in the holes. `exact` says whether every filling was summed over, with none sampled."""

    exact: bool
    _model: FittedModel
    _contents: Contents
    _data: Coded
    _holes: IntArray
    _at_holes: FloatArray  # (holes, states of all series)
    _draws: CodeArray

    def _at(self, positions: IntArray) -> list[FloatArray]:
        """(positions, states) for each series."""
        holed, parts = np.isin(positions, self._holes), []
        for codes, at_holes in zip(self._data.codes, self._model.split(self._at_holes), strict=True):
            seen = codes[positions]
            parts.append((seen[:, None] == np.arange(at_holes.shape[1])).astype(np.float64))
            missing = holed & (seen == HOLE)
            parts[-1][missing] = at_holes[np.searchsorted(self._holes, positions[missing])]
        return parts

    @cached_property
    def probabilities(self) -> Any:
        """An array (rows, states), or a dict of them by series."""
        return self._model.by_series(self._at(Sequences._of(self._contents)._positions()))

    @cached_property
    def draws(self) -> list[Sequences]:
        """The completed data sets, with the covariates, times and weights of the data."""

        def completed(codes: CodeArray) -> Sequences:
            pairs = zip(self._model.schema.series, codes, strict=True)
            series = tuple(StateSeries(one.name, own, one.labels, cuts=one.cuts) for one, own in pairs)
            return Sequences._of(replace(self._contents, series=series))

        return [completed(codes) for codes in self._draws]

    @cached_property
    def table(self) -> pd.DataFrame:
        """One line per missing state, skipped times included: its likeliest state, and the probability of that."""
        data, parts = self._data, []
        for alphabet, codes, at_holes in zip(
            self._model.schema.series, data.codes, self._model.split(self._at_holes), strict=True
        ):
            rows, laws = self._holes[codes[self._holes] == HOLE], at_holes[codes[self._holes] == HOLE]
            columns = self._places(rows)
            if len(data.codes) > 1:
                columns["series"] = alphabet.name
            columns |= {
                "likeliest": label_array(alphabet.labels)[laws.argmax(axis=1)],
                "probability": laws.max(axis=1),
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def to_frame(self) -> pd.DataFrame:
        """One line per row: its place, its state as observed and as filled, the probabilities and the draws."""
        data, given = self._data, Sequences._of(self._contents)
        rows = given._positions()
        columns = self._places(rows)
        for series, (alphabet, laws) in enumerate(
            zip(self._model.schema.series, self._at(rows), strict=True)
        ):
            labels = np.fromiter([*alphabet.labels, None], dtype=object)
            own = {"observed": labels[data.codes[series, rows]], "imputed": labels[laws.argmax(axis=1)]}
            own |= {f"p({label})": shares for label, shares in zip(alphabet.labels, laws.T, strict=True)}
            own |= {
                f"draw {number}": labels[codes[series, rows]] for number, codes in enumerate(self._draws, 1)
            }
            prefix = f"{alphabet.name} " * (len(data.codes) > 1)
            columns |= {prefix + name: column for name, column in own.items()}
        return pd.DataFrame(columns)

    def _places(self, rows: IntArray) -> dict[str, Any]:
        data, ids = self._data, pd.Index(Sequences._of(self._contents).ids, tupleize_cols=False)
        columns = {"sequence": ids[data.sequence_of(rows)], "step": data.steps_before(rows)}
        return columns if data.clock is None else columns | {"time": times_at(data.clock, rows)}

    def summary(self) -> Summary:
        """How many states were missing, how sure their filling is, and the least certain of them."""
        if not len(self.table):
            return Summary("Imputation", ["No state is missing, so there is nothing to fill."])
        findings = [
            f"Filled {counted(len(self.table), 'missing state')} from the rows on both sides.",
            f"By the model, the likeliest state is right for {self.table['probability'].mean():.0%} of them.",
        ]
        facts = {
            "Model": type(self._model).__name__,
            "Method": "exact" if self.exact else "approximate, by sampled paths",
        }
        doubtful = self.table.nsmallest(_MOST_LISTED, "probability")
        notes = [
            "This assumes that whether a state is missing does not depend on that state, which the data cannot test.",
            "The model's parameters are held fixed, so draws leave out their uncertainty.",
        ]
        return Summary("Imputation", findings, facts, [Section("The least certain holes", doubtful)], notes)

    def plot(self) -> "Figure":
        """The first sequences that have holes, with each hole shared out among the states."""
        from lagwise.display.figures.questions.holes import holes_figure

        data, ids = self._data, Sequences._of(self._contents).ids
        series = int((data.codes[:, self._holes] == HOLE).sum(axis=1).argmax())
        holes = self._holes[data.codes[series, self._holes] == HOLE] if len(self._holes) else data.offsets[:1]
        owners, firsts = np.unique(data.sequence_of(holes), return_index=True)
        lines = []
        for owner, hole in zip(owners[:_MOST_DRAWN_SEQUENCES], holes[firsts], strict=False):
            start, stop = data.offsets[owner : owner + 2]
            rows = np.arange(max(start, min(hole - _LEAD_IN, stop - _MOST_DRAWN_STEPS)), stop)[
                :_MOST_DRAWN_STEPS
            ]
            lines.append((ids[owner], rows - start, self._at(rows)[series], data.codes[series, rows] == HOLE))
        return holes_figure(lines, self._model.schema.series[series].labels)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
