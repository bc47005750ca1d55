"""Does the model describe the data? Calibration, dependence left in the residuals, and run lengths."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from lagwise.arrays import CodeArray
from lagwise.display.summary import Summary
from lagwise.display.text.checks import checks_summary, dependent, wrong_runs
from lagwise.display.words import counted
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.workflow.checking.calibration import calibration_table
from lagwise.workflow.checking.leftovers import Leftovers
from lagwise.workflow.checking.model_on_data import Applied
from lagwise.workflow.checking.residuals import Residuals
from lagwise.workflow.checking.runs import run_tables
from lagwise.workflow.comparing.splitting import is_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 50_000
_SIMULATED_ROWS = 10_000
_MOST_SIMULATIONS = 20


@dataclass(frozen=True, repr=False)
class Checks:
    """The result of `check`: DataFrames, with a `series` column if there are several series."""

    calibration: pd.DataFrame
    residual_dependence: pd.DataFrame
    run_lengths: pd.DataFrame
    other_dependence: pd.DataFrame = field(default_factory=pd.DataFrame)  # on covariates and other series
    run_endings: pd.DataFrame = field(default_factory=pd.DataFrame)  # how often runs end, by length so far
    n_impossible: int = 0  # rows whose state the model rules out
    notes: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """A verdict on each check, with the failures first, and the tables."""
        return checks_summary(
            self.calibration, self.residual_dependence, self.other_dependence, self.run_lengths,
            self.n_impossible, list(self.notes),
        )  # fmt: skip

    def plot(self) -> "Figure":
        """One panel per check."""
        from lagwise.display.figures.checks import checks_figure

        return checks_figure(*self._tables())

    def _tables(self) -> tuple[pd.DataFrame, ...]:
        return (
            self.calibration,
            self.residual_dependence,
            self.other_dependence,
            self.run_lengths,
            self.run_endings,
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _notes(applied: Applied, residuals: list[Residuals], shows_memory: bool) -> tuple[str, ...]:
    share = sum(one.weights.sum() for one in residuals) / sum(one.n_observed for one in residuals)
    notes = applied.weight_notes()
    if shows_memory and is_panel(applied.contents):
        notes.append(
            "Sequences that differ from each other also leave dependence and uneven runs, with no longer memory. "
            "lagwise.explain tells the two apart."
        )
    if share < 0.99:
        notes.append(
            f"The checks use {share:.0%} of {counted(applied.data.n_rows, 'row')}. The others start a sequence, "
            "lack a value that the model reads, or have a state that is certain."
        )
    return tuple(notes)


def check(
    model: Any, data: Any, *, covariates: Any = None, max_lag: int = 20, random_state: Any = 0
) -> Checks:
    """Check a fitted model against data: calibration, dependence left at lags 1 to `max_lag` and on every
    covariate and other series, and the distribution of run lengths.

    Each verdict flags a right model at most about 1% of the time, with the error of its estimates allowed
    for. On the rows that it was fitted to, the tests are lenient. At most 50,000 rows are used.
    """
    max_lag, generator = check_integer("max_lag", max_lag, 1, 10_000), make_generator(random_state)
    applied = Applied.of(model, data, covariates, _MOST_ROWS, with_unused=True)
    repeats = min(-(-_SIMULATED_ROWS // applied.data.n_rows), _MOST_SIMULATIONS)
    return checks_of(applied, max_lag, [applied.simulated(generator) for _ in range(repeats)])


def checks_of(applied: Applied, max_lag: int, simulated: list[CodeArray]) -> Checks:
    """No verdict rests on the `simulated` paths. They give the mean run lengths that the model expects."""
    residuals, tables = [Residuals.of(applied, series) for series in range(len(applied.data.codes))], []
    for own in residuals:
        leftovers, (lengths, endings) = Leftovers(own), run_tables(own, simulated)
        lags, others = leftovers.lag_table(max_lag), leftovers.other_table(max_lag)
        tables.append((calibration_table(own), lags, lengths, others, endings))
    calibration, lags, lengths, others, endings = (
        applied.stacked(list(one)) for one in zip(*tables, strict=True)
    )
    n_impossible = sum(one.n_impossible for one in residuals)
    notes = _notes(applied, residuals, dependent(lags).any() or wrong_runs(lengths).any())
    return Checks(calibration, lags, lengths, others, endings, n_impossible, notes)
