"""The result of `backtest`, and its words."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lagwise.display.summary import Section, Summary
from lagwise.display.text.comparison import CLEAR_GAP
from lagwise.display.words import counted, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAPTION = (
    "Lower log loss is better. Gain is the baseline's loss less the model's, and is clear above two of its errors. The "
    "errors allow for forecasts that overlap."
)


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """How well a model forecast at each horizon.

    Attributes
    ----------
    table
        By horizon: the `log_loss` with its `std_error`, the `accuracy` of the likeliest state, the log loss of the
        `baseline`, the `gain` over that with its `gain_error`, and `n_forecasts`.
    """

    table: pd.DataFrame
    _model: str
    _design: str
    _seasons: list[str]  # that the baseline follows
    _notes: list[str]

    @property
    def useful_horizon(self) -> int:
        """The furthest horizon up to which every gain over the baseline is more than two of its standard errors."""
        is_clear = self.table["gain"] > CLEAR_GAP * self.table["gain_error"] + 1e-12
        return int(np.logical_and.accumulate(is_clear.to_numpy()).sum())

    @property
    def _baseline(self) -> str:
        return "the states' shares by season" if self._seasons else "the states' overall shares"

    def _findings(self) -> list[str]:
        table, reach = self.table, self.useful_horizon
        if pd.isna(table["gain_error"].iloc[0]):
            return [
                f"The rows are too few beside this horizon to tell whether the model beats {self._baseline}."
            ]
        if reach == 0:
            findings = [f"Even one step ahead, the model is not shown to beat {self._baseline}."]
        elif reach == len(table):
            findings = [
                f"The model beats {self._baseline} at every horizon tried, up to {counted(reach, 'step')}."
            ]
        else:
            findings = [f"The model beats {self._baseline} up to {counted(reach, 'step')} ahead."]
        if reach > 0:
            shares = table["gain"] / table["baseline"]
            at = [f"{shares[step]:.1%} at {counted(step, 'step')}" for step in sorted({1, reach})]
            findings.append(f"Its log loss is lower by {joined(at)}.")
        if 0 < reach < len(table):
            findings.append(
                f"At {counted(reach + 1, 'step')} these data show no clear gain, though more data might."
            )
        if len(worse := table.index[table["gain"] < -CLEAR_GAP * table["gain_error"] - 1e-12]):
            findings.append(
                f"It is clearly worse than those shares at {counted(len(worse), 'horizon')}, first at {worse[0]}."
            )
        return findings

    def summary(self) -> Summary:
        """Say up to which horizon the model beats the baseline.

        Returns
        -------
        Summary
        """
        baseline = (
            f"The states' shares by {joined(self._seasons)}"
            if self._seasons
            else "The states' overall shares"
        )
        facts = {"Model": self._model, "Forecasts": self._design, "Baseline": baseline}
        return Summary(
            "Backtest", self._findings(), facts, [Section("By horizon", self.table, _CAPTION)], self._notes
        )

    def plot(self) -> "Figure":
        """Draw the log loss of the model and of the baseline by horizon, and the gain with two standard errors.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.questions.backtest import backtest_figure

        return backtest_figure(self.table, self._baseline, self.useful_horizon)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
