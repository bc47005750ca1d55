"""The result of `explain`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from lagwise.display.figures.curve_record import Curves
from lagwise.display.summary import Section, Summary
from lagwise.errors import LagwiseError
from lagwise.workflow.questions.explain.gains import borderline_sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What decides the next state: the result of `explain`.

    Attributes
    ----------
    sources
        The names of the sources that were found, strongest first.
    lags
        The lags that matter given the other sources.
    table
        A row per source: its held-out `gain` in log loss, the `standard_error` of that, the log `evidence` less
        the cost of one more source, and whether it was `found`.
    lag_table
        The same for each lag beyond the first that the search chose.

    Examples
    --------
    >>> import lagwise as lw
    >>> lw.explain("abc" * 50, period=None).table["found"]["last state"].item()
    True
    """

    sources: list[str]
    lags: list[int]
    table: pd.DataFrame
    lag_table: pd.DataFrame
    _summary: Summary
    _curves: tuple[Curves, ...] = ()
    _labels: tuple[Any, ...] = ()

    @property
    def borderline(self) -> list[str]:
        """The sources, found or not, on which the verdict is so close that like data could reverse it."""
        return borderline_sources(self.table)

    def summary(self) -> Summary:
        """Give the answer in sentences, with the tables.

        Returns
        -------
        Summary
        """
        return self._summary

    def plot(self) -> "Figure":
        """Draw each source's held-out gain, with two standard errors.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.sources import draw_gains

        return draw_gains(self.table)

    def plot_effects(self) -> "Figure":
        """Draw what each source that was found does to the next state.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.sources import draw_curves

        if not self._curves:
            raise LagwiseError("This explanation has no effects to draw. Use plot().")
        return draw_curves(self._curves, self._labels)

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()


def sections_of(table: pd.DataFrame, lag_table: pd.DataFrame) -> list[Section]:
    """Return the tables as the summary shows them."""
    caption = (
        "gain is the fall in held-out log loss per row that a source brings, given the others. "
        "evidence is what the fitted rows say, as log odds: above 0, it earns its place."
    )
    digits = {"gain": 5, "standard_error": 5, "evidence": 1}
    sections = [Section("Sources", table.round(digits), caption)]
    if len(lag_table):
        sections.append(Section("Longer lags", lag_table.round(digits)))
    return sections
