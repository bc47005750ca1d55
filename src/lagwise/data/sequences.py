"""`Sequences`, the public container that every estimator takes.

It is a thin face on `tables.contents.Contents`, which holds the arrays. `tables.lists_and_arrays` does the
work of the constructor, and `tables.assembly` that of `from_frame`.
"""

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, IntArray
from lagwise.data.coding.labels import Label, label_array
from lagwise.data.tables.assembly import Contents, assemble
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.lists_and_arrays import assemble_plain, ended, with_covariates
from lagwise.data.tables.table import FrameTable
from lagwise.errors import LagwiseError, brief, counted, listing


class Sequences:
    """One or more categorical sequences, with their covariates.

    Parameters
    ----------
    y
        One sequence of labels, or a list of sequences of any lengths. The rows of a 2-D array are
        sequences. A table or dict gives several series that run side by side. None and NaN are holes.
        A pandas index of dates gives the time, and one of two levels the id and the time.
    covariates
        Observed with the state, so row t is predicted from rows t-1 and earlier. A table, dict or array
        with one row per step, or a list of them with one per sequence.
    known
        Known ahead, so row t may use row t. The same forms as `covariates`.
    states
        The labels, in order. By default, the sorted labels found. With `bins` or `quantiles`, the names
        of the intervals.
    static
        Fixed per sequence: one row per sequence.
    weights
        One per sequence. A weight of 3 counts the sequence three times.
    ends
        As in `from_frame`, but a dict gives one count per sequence in place of a column's name.
    duration
        Each state is a spell, and these are their lengths, in the same shape as `y`.
    outcome
        One per sequence: the end state to append to it, or None if it is still going on.
    bins, quantiles, merge_case, weight_kind, absorbing, forbidden, missing, replace, gaps, step
        As in `from_frame`.
    repeats, keep, unseen
        As in `from_frame`.

    Examples
    --------
    >>> import lagwise as lw
    >>> data = lw.Sequences([["home", "cart"], ["home", None, "search", "cart"]])
    >>> data.states
    ['cart', 'home', 'search']
    >>> data.lengths.tolist()
    [2, 4]
    """

    def __init__(
        self,
        y: Any,
        covariates: Any = None,
        known: Any = None,
        states: Any = None,
        *,
        static: Any = None,
        weights: Any = None,
        bins: Any = None,
        quantiles: Any = None,
        merge_case: bool = False,
        weight_kind: str | None = None,
        absorbing: Any = None,
        forbidden: Any = (),
        missing: Any = None,
        replace: Any = None,
        ends: Any = None,
        gaps: str = "auto",
        step: Any = None,
        duration: Any = None,
        outcome: Any = None,
        repeats: str | None = None,
        keep: int | None = None,
        unseen: str | None = None,
    ) -> None:
        # These hold values here, where a layout expects the names of columns.
        layout = Layout.among(
            locals() | dict.fromkeys(("covariates", "known", "static", "duration", "outcome"))
        )
        contents = assemble_plain(y, layout, weights, duration)
        contents = with_covariates(contents, covariates, "lagged", layout)
        contents = with_covariates(contents, known, "known", layout)
        self._contents = ended(with_covariates(contents, static, "static", layout), layout, outcome)

    @classmethod
    def _of(cls, contents: Contents) -> Self:
        """Wrap contents that are assembled already."""
        made = cls.__new__(cls)
        made._contents = contents
        return made

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        state: Any = None,
        covariates: Any = (),
        known: Any = (),
        static: Any = (),
        id: Any = None,
        time: Any = None,
        weight: str | None = None,
        states: Any = None,
        wide: Any = None,
        bins: Any = None,
        quantiles: Any = None,
        *,
        categorical: Any = (),
        gaps: str = "auto",
        step: Any = None,
        dayfirst: bool | str | None = None,
        merge_case: bool = False,
        weight_kind: str | None = None,
        absorbing: Any = None,
        forbidden: Any = (),
        missing: Any = None,
        replace: Any = None,
        sequence: str | None = None,
        sequence_separator: str | None = None,
        until: Any = None,
        ends: Any = None,
        duration: str | None = None,
        previous: str | None = None,
        outcome: str | None = None,
        repeats: str | None = None,
        keep: int | None = None,
        unseen: str | None = None,
    ) -> Self:
        """Take sequences from a pandas, Polars or Arrow table, or from a dict of columns.

        Parameters
        ----------
        frame
            The table. By default it has one row per step.
        state
            The column of states, or several for a multivariate series.
        covariates, known, static
            Columns observed with the state, known ahead, and fixed per sequence.
        id, time, weight
            The columns that tell sequences apart, order the rows, and weight each sequence. `id` may list
            several, such as a household and a member, and so may `time`, such as a year, a month and a day.
            Without `id` or `time`, a pandas index may give them.
        states
            The labels, in order. A dict gives them by series.
        wide
            The state columns of a panel with one row per sequence: a list, or "first:last".
        bins
            Cut a numeric state: a list of cut points, or a number of intervals of equal width. A value
            equal to a cut point takes the lower state.
        quantiles
            Cut a numeric state: a list of probabilities, or a number of groups of equal size.
        categorical
            Covariates whose numbers are categories.
        gaps
            "holes" keeps skipped times as holes. "consecutive" takes each row as an event, whose time is
            unknown until it happens. "visits" takes each row as a visit, whose time is known ahead. "fill"
            reads a log of changes: a state holds at each step until the next row. "auto" keeps holes where
            the times are regular, but skips weekends and holidays in a series of weekdays, and takes uneven
            times as those of events.
        until
            With gaps="fill": the column in which each spell ends, or the time to which the last state holds.
        step
            The time step, where it should not be detected: a number, or a duration such as "10min".
        dayfirst
            Whether 01/02/2024 is 1 February. Needed only where the dates do not tell. "likely" and
            "unlikely" decide only there.
        merge_case
            Merge labels that differ only in letter case, under their commonest spelling.
        missing
            More codes for a missing state or covariate, such as [-999, "%"], or a dict of them by column.
            An empty list says that there are none, so that no value is warned of.
        replace
            Values to substitute before anything else, such as {"T": 0.01}, or a dict of those by column.
        sequence, sequence_separator
            A column in which each cell is a whole sequence: a list, or text such as "ad > mail > shop". The
            mark between steps is detected unless given; "none" makes each letter a step, and "spells" reads
            states with their lengths, as in "(school,4)-(job,12)".
        ends
            A state to append to each sequence that does not end in an absorbing one. A dict from end states
            to columns of counts makes one weighted sequence for each end. End states are absorbing.
        absorbing
            The states that are never left. By default they are detected; an empty list turns that off.
        forbidden
            Pairs (from, to) of states: the transitions that cannot happen.
        weight_kind
            "counts" of identical sequences, or "sampling" weights. By default whole weights are counts.
        duration
            The column of lengths, if each row is a spell. The spells are filled at `step`, as with gaps="fill".
            Without `time`, each starts when the one before it ends.
        previous
            In a log of moves, the column of the state before the row's own. It supplies each first state.
        outcome
            A column whose last value in each sequence is appended as its end state. A column "sale" of 0 and 1
            gives the ends "no sale" and "sale".
        repeats
            "drop" keeps only the changes of state.
        keep
            How many of the commonest states to keep. The rest, and labels that a model first meets later,
            become "other". With `states`, those are the ones kept.
        unseen
            "hole" takes a label that the model has not met as missing, with a warning. It may be given with the
            training data or with the later data. By default such a label is an error.

        Returns
        -------
        Sequences
            The data, in order of sequence and time. Its `notes` say what was detected.

        Examples
        --------
        >>> import lagwise as lw
        >>> table = {"firm": [1, 1, 2], "year": [2021, 2020, 2020], "rating": ["B", "A", "B"]}
        >>> lw.Sequences.from_frame(table, state="rating", id="firm", time="year")
        Sequences(3 rows in 2 sequences; rating: 'A', 'B')
        """
        layout = Layout.among(locals())
        return cls._of(assemble(FrameTable(frame), layout))

    @property
    def states(self) -> list[Label] | dict[str, list[Label]]:
        """The labels in order; a dict by name for several series."""
        labels = {series.name: list(series.labels) for series in self._contents.series}
        return labels if len(labels) > 1 else next(iter(labels.values()))

    @property
    def n_sequences(self) -> int:
        """The number of sequences."""
        return len(self._contents.timeline.offsets) - 1

    @property
    def lengths(self) -> IntArray:
        """The steps of each sequence, holes included."""
        return np.diff(self._contents.timeline.offsets)

    @property
    def ids(self) -> list[Any]:
        """The id of each sequence, or its number."""
        return list(self._contents.timeline.ids or range(self.n_sequences))

    @property
    def notes(self) -> list[str]:
        """What was detected while reading, such as the time step and the holes."""
        holes = sum(int(np.count_nonzero(series.codes == HOLE)) for series in self._contents.series)
        return [*self._contents.notes, *([f"Holes (steps with no state): {holes:,}."] if holes else [])]

    @property
    def shape(self) -> tuple[int]:
        """The number of rows, in the form that scikit-learn's splitters look for."""
        return (len(self),)

    def __len__(self) -> int:
        timeline = self._contents.timeline
        return int(timeline.offsets[-1]) if timeline.positions is None else len(timeline.positions)

    def _positions(self) -> IntArray:
        """The place on the timeline of each of the user's rows."""
        positions = self._contents.timeline.positions
        return np.arange(len(self)) if positions is None else positions

    def _sequence_numbers(self, positions: IntArray) -> IntArray:
        """The sequence that each position of the timeline belongs to."""
        return np.searchsorted(self._contents.timeline.offsets, positions, side="right") - 1

    def __getitem__(self, rows: Any) -> Self:
        """Some of the rows, by slice, mask or index array.

        Rows skipped inside a sequence become holes, so no transition is invented. Cut points that depend
        on the data are found again from the rows taken.
        """
        try:
            kept = self._positions()[rows]
        except (IndexError, TypeError, ValueError):
            kept = np.zeros((), dtype=np.int64)  # which has no axis, and so is refused below
        ordered = np.sort(kept, axis=None, kind="stable")
        if kept.ndim != 1 or not len(kept) or (ordered[1:] == ordered[:-1]).any():
            raise LagwiseError(
                f"Select at least one of the {len(self):,} rows, each once, with a slice, a mask or an array "
                f"of indices; got {brief(rows)}. to_frame() gives the values."
            )
        breaks = np.flatnonzero(np.diff(self._sequence_numbers(ordered)))
        # Each sequence keeps the span from its first row taken to its last.
        starts, stops = ordered[np.append(0, breaks + 1)], ordered[np.append(breaks, -1)] + 1
        part = self._contents.spans(starts, stops, kept)
        weights = part.step_weights() if any(series.rule for series in part.series) else None
        return self._of(
            dataclasses.replace(part, series=tuple(series.recut(weights) for series in part.series))
        )

    def to_frame(self) -> pd.DataFrame:
        """The states and covariates as a table.

        Returns
        -------
        pandas.DataFrame
            The rows in the user's order, indexed by sequence and by step within it. A hole is None.
        """
        positions = self._positions()
        sequences = self._sequence_numbers(positions)
        columns = {}
        for series in self._contents.series:
            columns[series.name] = _decoded(series.codes[positions], series.labels)
        for covariate in self._contents.covariates:
            values = covariate.values[positions]
            if covariate.levels is not None:
                values = _decoded(np.nan_to_num(values, nan=HOLE).astype(np.int64), covariate.levels)
            columns[f"{covariate.name} (covariate)" if covariate.name in columns else covariate.name] = values
        steps = positions - self._contents.timeline.offsets[sequences]
        index = pd.MultiIndex.from_arrays([pd.Index(self.ids)[sequences], steps], names=["sequence", "step"])
        return pd.DataFrame(columns, index=index)

    def __repr__(self) -> str:
        parts = [f"{len(self):,} rows in {counted(self.n_sequences, 'sequence')}"]
        parts += [f"{series.name}: {listing(series.labels, 6)}" for series in self._contents.series]
        if self._contents.covariates:
            parts.append(f"covariates: {listing(one.name for one in self._contents.covariates)}")
        return f"Sequences({'; '.join(parts)})"


def _decoded(codes: Any, labels: tuple[Label, ...]) -> Any:
    """The label of each code, with None for a hole."""
    if (codes == HOLE).any():
        return np.fromiter([*labels, None], dtype=object)[codes]
    return label_array(labels)[codes]
