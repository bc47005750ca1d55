"""`check`: does a fitted model describe the data?

This file gathers the tables. Each test has its own file beside it, and `display.text.checks` turns the tables
into verdicts. A `ModelOnData` is the model with data in its coding, and `Residuals` are its errors on one series.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from lagwise.arrays import CodeArray
from lagwise.display.summary import Summary
from lagwise.display.text.checks import CheckTables, checks_summary, is_flagged, verdicts_of
from lagwise.display.words import counted
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.numerics.dependence import is_panel
from lagwise.workflow.checking.calibration import calibration_table
from lagwise.workflow.checking.dependence_tests import DependenceTests
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.checking.residuals import Residuals
from lagwise.workflow.checking.runs import run_tables
from lagwise.workflow.checking.subgroups import seasons_table, shares_table, subgroups_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 50_000  # enough to show an error of one point in a probability
_SIMULATED_ROWS = 10_000  # in all, for mean run lengths; short data are simulated several times
_MOST_SIMULATIONS = 20
_NEARLY_ALL = 0.99  # if the checks use a smaller share of the rows, a note says why


@dataclass(frozen=True, repr=False)
class Checks(CheckTables):
    """The result of `check`. With several series, each table has a `series` column.

    Attributes
    ----------
    calibration : DataFrame
        By bin of predicted probability, how often the states occurred.
    residual_dependence, other_dependence : DataFrame
        A test of each lag, and of each covariate and other series, against the model's errors.
    run_lengths, run_endings : DataFrame
        By state, the mean lengths of runs and a test of their distribution; and how often they ended, by length.
    seasons, shares : DataFrame
        A test of each season, and of the shares of the states, within each level of each static covariate and
        within each long sequence. `predicted` and `observed` are for the `state` that most outruns its prediction.
    markov : DataFrame
        For a `ContinuousTimeChain`, tests of whether the previous visit's state and the time already spent in a
        state bear on the rates. They take the place of the run lengths, which count visits. Otherwise empty.
    n_rows, n_impossible : int
        The rows that were checked, by weight, and those whose state the model rules out.
    notes : tuple of str
        What was left out, and other caveats.
    """

    @property
    def verdicts(self) -> pd.DataFrame:
        """By check: its `result` ("fail", "pass" or "too few to tell"), the `rows` it rests on, and the `finding`."""
        return pd.DataFrame(verdicts_of(self)).set_index("check")

    def summary(self) -> Summary:
        """Say what each check found.

        Returns
        -------
        Summary
            The verdicts, with the failures first, and the tables.
        """
        return checks_summary(self)

    def plot(self) -> "Figure":
        """Draw the checks, with what failed highlighted.

        Returns
        -------
        matplotlib.figure.Figure
            One panel per check.
        """
        from lagwise.display.figures.checks import checks_figure

        return checks_figure(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def check(
    model: Any, data: Any, *, covariates: Any = None, max_lag: int = 20, random_state: Any = 0
) -> Checks:
    """Check a fitted model against data.

    The checks are of calibration, run lengths, and dependence left on the past, on covariates and on other
    series. The season and the shares of the states are checked within the levels of each static covariate and
    within long sequences. Each verdict flags a right model at most about 1% of the time, and says how many rows
    it rests on. On the rows that the model was fitted to, the tests are lenient.

    Parameters
    ----------
    model : estimator
        Any fitted model.
    data, covariates
        As for `score`. At most 50,000 rows are used.
    max_lag : int
        The furthest lag to test.
    random_state : int, Generator or None
        Seeds the simulations behind the mean run lengths. No verdict depends on it.

    Returns
    -------
    Checks
        The verdicts and their tables.

    Examples
    --------
    >>> import lagwise as lw
    >>> y = list("aaaaabbbbb") * 50
    >>> checks = lw.check(lw.MarkovChain(order=1).fit(y), y)
    >>> checks.verdicts.loc["run lengths", "result"]
    'fail'
    """
    max_lag, generator = check_integer("max_lag", max_lag, 1, 10_000), make_generator(random_state)
    applied = ModelOnData.of(model, data, covariates, _MOST_ROWS, with_unused=True)
    if applied.model.time_unit is not None:  # its run lengths are not compared
        return checks_of(applied, max_lag, [])
    n_simulations = min(math.ceil(_SIMULATED_ROWS / applied.data.n_rows), _MOST_SIMULATIONS)
    return checks_of(applied, max_lag, [applied.simulated(generator) for _ in range(n_simulations)])


def _tables_of(residuals: Residuals, max_lag: int, simulated: list[CodeArray]) -> dict[str, pd.DataFrame]:
    """Return the tables of one series, by their names in `Checks`."""
    tests, subgroups = DependenceTests(residuals), subgroups_of(residuals)
    lengths, endings = run_tables(residuals, simulated)
    return {
        "calibration": calibration_table(residuals),
        "residual_dependence": tests.lag_table(max_lag),
        "other_dependence": tests.other_table(max_lag),
        "run_lengths": lengths,
        "run_endings": endings,
        "seasons": seasons_table(tests, subgroups),
        "shares": shares_table(tests, subgroups),
    }


def _notes(applied: ModelOnData, residuals: list[Residuals], shows_memory: bool) -> tuple[str, ...]:
    notes = applied.weight_notes()
    if shows_memory and is_panel(applied.data):
        notes.append(
            "Sequences that differ from each other also leave dependence and uneven runs, with no longer memory. "
            "lagwise.explain tells the two apart."
        )
    if applied.data.n_rows < applied.n_rows_given:
        notes.append(f"A sample of {applied.data.n_rows:,} of the {applied.n_rows_given:,} rows was taken.")
    share = sum(one.weights.sum() for one in residuals) / sum(one.n_observed for one in residuals)
    if share < _NEARLY_ALL:
        notes.append(
            f"The checks use {share:.0%} of {counted(applied.data.n_rows, 'row')}. The others start a sequence, "
            "lack a value that the model reads, or have a state that is certain."
        )
    return tuple(notes)


def checks_of(applied: ModelOnData, max_lag: int, simulated: list[CodeArray]) -> Checks:
    """Run every check. The `simulated` paths give only the mean run lengths, and may be left out."""
    markov = pd.DataFrame()
    if applied.model.time_unit is not None:
        # This is a model in continuous time. An exactly timed state, such as a death, has its row because it
        # occurred, so an ordinary prediction would always miss it. `given_timing` predicts with that known.
        markov, simulated = applied.model.markov_tests(applied.data), []
        applied = replace(applied, model=applied.model.given_timing())
    residuals = [Residuals.of(applied, series) for series in range(len(applied.data.codes))]
    by_series = [_tables_of(one, max_lag, simulated) for one in residuals]
    tables = {name: applied.stacked([own[name] for own in by_series]) for name in by_series[0]}
    shows_memory = any(is_flagged(tables[name]).any() for name in ("residual_dependence", "run_lengths"))
    return Checks(
        **tables,
        markov=markov,
        n_rows=round(min(one.weights.sum() for one in residuals)),
        n_impossible=sum(one.n_impossible for one in residuals),
        notes=_notes(applied, residuals, shows_memory),
    )
