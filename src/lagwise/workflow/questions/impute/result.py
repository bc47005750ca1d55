"""`Imputation`, which turns the coded result of `impute` into labelled tables, a summary and a plot."""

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
from lagwise.workflow.questions.times import readable_times

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What fits in a summary and in a figure.
_MOST_LISTED = 15
_MOST_DRAWN_SEQUENCES, _MOST_DRAWN_STEPS = 12, 120
_LEAD_IN = 10  # steps drawn before the first hole


@dataclass(frozen=True, repr=False, eq=False)
class Imputation:
    """The result of `impute` with `details=True`.

    Attributes
    ----------
    exact : bool
        Whether every way to fill the holes was summed over, with none sampled.
    """

    exact: bool
    _model: FittedModel
    _contents: Contents  # the data as they were read
    _data: Coded  # the same in the model's coding
    _holes: IntArray  # the sorted rows of the timeline at which some series has no state
    _at_holes: FloatArray  # (holes, states of all series): the probabilities
    _draws: CodeArray  # (draws, series, rows): the completed codes

    def _at(self, positions: IntArray) -> list[FloatArray]:
        """Return each series' (positions, states) probabilities at rows of the timeline. A seen state has 1."""
        parts = []
        for codes, at_holes in zip(self._data.codes, self._model.split(self._at_holes), strict=True):
            seen = codes[positions]
            parts.append((seen[:, None] == np.arange(at_holes.shape[1])).astype(np.float64))
            missing = seen == HOLE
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
        """One row per missing state, skipped times included: its likeliest state, and the probability of that."""
        data, parts = self._data, []
        for alphabet, codes, at_holes in zip(
            self._model.schema.series, data.codes, self._model.split(self._at_holes), strict=True
        ):
            rows, probabilities = (
                self._holes[codes[self._holes] == HOLE],
                at_holes[codes[self._holes] == HOLE],
            )
            columns = self._places(rows)
            if len(data.codes) > 1:
                columns["series"] = alphabet.name
            columns |= {
                "likeliest": label_array(alphabet.labels)[probabilities.argmax(axis=1)],
                "probability": probabilities.max(axis=1),
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def to_frame(self) -> pd.DataFrame:
        """Put the whole result in one table.

        Returns
        -------
        pandas.DataFrame
            For each row of the data: its place, its state as observed and as filled, the probabilities and the draws.
        """
        data, given = self._data, Sequences._of(self._contents)
        rows = given._positions()
        columns = self._places(rows)
        for series, (alphabet, probabilities) in enumerate(
            zip(self._model.schema.series, self._at(rows), strict=True)
        ):
            labels = np.fromiter([*alphabet.labels, None], dtype=object)  # HOLE is -1, so it picks None
            own = {
                "observed": labels[data.codes[series, rows]],
                "imputed": labels[probabilities.argmax(axis=1)],
            }
            own |= {
                f"p({label})": shares for label, shares in zip(alphabet.labels, probabilities.T, strict=True)
            }
            own |= {
                f"draw {number}": labels[codes[series, rows]] for number, codes in enumerate(self._draws, 1)
            }
            prefix = f"{alphabet.name} " if len(data.codes) > 1 else ""
            columns |= {prefix + name: column for name, column in own.items()}
        return pd.DataFrame(columns)

    def _places(self, rows: IntArray) -> dict[str, Any]:
        """Return the columns that say where rows of the timeline are: sequence, step and any time."""
        data, ids = self._data, pd.Index(Sequences._of(self._contents).ids, tupleize_cols=False)
        columns = {"sequence": ids[data.sequence_of(rows)], "step": data.steps_before(rows)}
        return columns if data.clock is None else columns | {"time": readable_times(data.clock, rows)}

    def summary(self) -> Summary:
        """Say how many states were missing, and how sure their filling is.

        Returns
        -------
        Summary
            With a table of the least certain holes.
        """
        if not len(self.table):
            return Summary("Imputation", ["No state is missing, so there is nothing to fill."])
        findings = [
            f"Filled {counted(len(self.table), 'missing state')} from the rows on both sides.",
            f"By the model, the likeliest state is right for {self.table['probability'].mean():.0%} of them.",
        ]
        facts = {
            "Model": type(self._model.estimator).__name__,
            "Method": "exact" if self.exact else "approximate, by sampled paths",
        }
        doubtful = self.table.nsmallest(_MOST_LISTED, "probability")
        notes = [
            "This assumes that whether a state is missing does not depend on that state, which the data cannot test.",
            "The model's parameters are held fixed, so draws leave out their uncertainty.",
        ]
        return Summary("Imputation", findings, facts, [Section("The least certain holes", doubtful)], notes)

    def plot(self) -> "Figure":
        """Draw the first sequences that have holes, with each hole shared out among the states.

        Returns
        -------
        matplotlib.figure.Figure
            Of the series that has most holes.
        """
        from lagwise.display.figures.questions.holes import holes_figure

        data, ids = self._data, Sequences._of(self._contents).ids
        series = int((data.codes[:, self._holes] == HOLE).sum(axis=1).argmax())
        holes = self._holes[data.codes[series, self._holes] == HOLE] if len(self._holes) else data.offsets[:1]
        sequences, firsts = np.unique(data.sequence_of(holes), return_index=True)
        strips = []
        for sequence, hole in zip(sequences[:_MOST_DRAWN_SEQUENCES], holes[firsts], strict=False):
            start, stop = data.offsets[sequence : sequence + 2]
            first_drawn = max(start, min(hole - _LEAD_IN, stop - _MOST_DRAWN_STEPS))
            rows = np.arange(first_drawn, min(first_drawn + _MOST_DRAWN_STEPS, stop))
            strips.append(
                (ids[sequence], rows - start, self._at(rows)[series], data.codes[series, rows] == HOLE)
            )
        return holes_figure(strips, self._model.schema.series[series].labels)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
