"""`explain` and its result."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_LAG
from lagwise.data.tables.assembly import Contents
from lagwise.data.tables.endings import stop_notes
from lagwise.display.figures.curve_record import Curves
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, lags_text
from lagwise.errors import LagwiseError, listing
from lagwise.models.additive import terms
from lagwise.models.additive.curves import curves_of
from lagwise.models.additive.summary import effect_sentences
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.rules.learning import learn_rules, notes_on_rules
from lagwise.models.shared.inputs import learning
from lagwise.numerics.blas import one_blas_thread
from lagwise.numerics.seasons import calendar_seasons
from lagwise.workflow.comparing.splitting import sample_of
from lagwise.workflow.questions.explain import sentences
from lagwise.workflow.questions.explain.gains import N_FOLDS, HeldOutGains, borderline_sources
from lagwise.workflow.questions.explain.search import choose
from lagwise.workflow.questions.explain.submodels import Submodels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 24_000
_DEFAULT_ROWS = 60_000
_ENOUGH_ROWS = 6_000
_FEWEST_ROWS = 30
_MOST_DEFAULT_LAG = 2_000
_COVARIATE_LAGS = 4
_MOST_PANELS = 6


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """The result of `explain`.

    `sources` are the names found, strongest first, and `lags` those that matter given the other sources.
    `table` has a row per source: its held-out `gain` in log loss, the `standard_error`, the log `evidence` less
    the cost of one more source, and whether it was `found`. `lag_table` is the same for each longer lag.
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
        """The answer in sentences, and the tables."""
        return self._summary

    def plot(self) -> "Figure":
        """Each source's held-out gain, with two standard errors."""
        from lagwise.display.figures.sources import draw_gains

        return draw_gains(self.table)

    def plot_effects(self) -> "Figure":
        """What each source that was found does to the next state."""
        from lagwise.display.figures.sources import draw_curves

        if not self._curves:
            raise LagwiseError("This explanation has no effects to draw. Use plot().")
        return draw_curves(self._curves, self._labels)

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()


def sections_of(table: pd.DataFrame, lag_table: pd.DataFrame) -> list[Section]:
    caption = (
        "gain is the fall in held-out log loss per row that a source brings, given the others. "
        "evidence is what the fitted rows say, as log odds: above 0, it earns its place."
    )
    digits = {"gain": 5, "standard_error": 5, "evidence": 1}
    longer = [Section("Longer lags", lag_table.round(digits))] * bool(len(lag_table))
    return [Section("Sources", table.round(digits), caption), *longer]


def _rows(data: Coded) -> np.ndarray:
    """Those that follow a state, so that nothing can stand in for a missing last state."""
    rows = np.flatnonzero(data.fitting_rows(0, "use").mask)
    rows = rows[data.pasts(rows, [1])[:, 0] != HOLE]
    if len(rows) < _FEWEST_ROWS or len(np.unique(data.y[rows])) < 2:
        raise LagwiseError(
            f"explain needs {_FEWEST_ROWS} transitions and two states, but the data have "
            f"{counted(len(rows), 'transition')} into {counted(len(np.unique(data.y[rows])), 'state')}. "
            "Give more data, or look at MarkovChain's table of transitions."
        )
    return rows


def _reach(data: Coded, max_lag: int | None) -> int:
    """By default a quarter of a typical sequence, or up to 10 where most of its rows reach that far."""
    lengths = np.diff(data.offsets)
    if max_lag is not None:
        return min(check_integer("max_lag", max_lag, 1, MAX_LAG), int(lengths.max()) - 1)
    typical = float(np.average(lengths, weights=lengths))
    return max(
        1, int(min(max(typical / 4, min(10, typical - 1)), _MOST_DEFAULT_LAG, 4 * data.n_rows / len(lengths)))
    )


def default_rows(contents: Contents, most: int) -> int:
    """Return `most` for up to 6 states, and fewer rows beyond, as the work grows with the square of the states."""
    n_states = max(len(contents.series[0].labels), 1)
    return min(most, max(most * 42 // n_states**2, _ENOUGH_ROWS))


@one_blas_thread()
def explain_contents(
    contents: Contents, max_lag: int | None, period: Any, max_rows: int | None, generator: np.random.Generator
) -> Explanation:
    if len(contents.series) > 1:
        raise LagwiseError(
            f"explain takes one series, but the data have {listing(one.name for one in contents.series)}. Name one "
            "as the state and the others as covariates, or use MultivariateMarkovChain."
        )
    sample = contents if max_rows is None else sample_of(contents, max_rows, generator)
    sample = sample.at_effective_size()
    schema, notes = Schema.learn(sample, with_covariates=True)
    data = schema.encode(sample)
    rules = learn_rules(schema, schema.encode(contents, set()), contents)
    ends = [schema.series[0].labels[state] for state in rules.absorbing]
    data, notes = rules.masked(data), [*notes, *notes_on_rules(rules, schema), *stop_notes(contents, ends)]
    # A covariate must not take the name of another source.
    names = [f"{one.name} (covariate)" if one.name in terms.SOURCES else one.name for one in data.codings]
    data = replace(
        data, codings=tuple(replace(one, name=name) for one, name in zip(data.codings, names, strict=True))
    )
    learning.check_states(data, "explain")
    rows, reach = _rows(data), _reach(data, max_lag)
    if isinstance(period, str) and period == "auto":  # the search tests the whole calendar itself
        period = [season.name for season in calendar_seasons(data)] or period
    reader = learning.learn_reader(data, rows, [1], _COVARIATE_LAGS, period)
    models = Submodels(reader, data, rows, reach)
    choice = choose(models)
    gains = HeldOutGains(models, choice.parts, contents.weight_kind == "counts")
    table, lag_table = gains.by_source(), gains.by_lag()
    older = [int(lag) for lag in lag_table.index[lag_table["found"].astype(bool)]]
    if terms.LONGER_MEMORY in table.index:
        older = older if table.loc[terms.LONGER_MEMORY, "found"] else []
        table.loc[terms.LONGER_MEMORY, "found"] = bool(older)
    table, lag_table["found"] = (
        table.sort_values(["found", "gain"], ascending=False, kind="stable"),
        lag_table.index.isin(older),
    )
    found = [str(source) for source in table.index[table["found"]]]
    lags = [1] * (terms.LAST_STATE in found) + older

    model, (alphabet,) = models.additive(choice.parts), schema.series
    drawn = {source: curves_of(model, source, alphabet.labels) for source in found[:_MOST_PANELS]}
    curves = tuple(panel for panels in drawn.values() for panel in panels)
    seasons = [season.name for season in reader.seasons if season in choice.parts]
    findings = [
        sentences.opening(found, lags, seasons, curves),
        *effect_sentences(model, found, alphabet.labels, alphabet.name, drawn),
    ]
    untested = ["a season, as no cycle shows and no period was given"] * (not reader.seasons)
    untested += [f"differences between only {len(data.offsets) - 1} sequences, which count as drift"] * (
        not reader.longest and len(data.offsets) > 2
    )
    untested += ["further lags and other explanations, as the search reached its limit of work"] * (
        not choice.complete
    )
    findings += sentences.borderline([one for one in borderline_sources(table) if one in found])
    findings += sentences.doubts(table, choice.lookalikes, untested)
    unit = "sequence" if gains.clusters.by_sequence else "stretch of time"
    facts = {
        "Lags": f"{lags_text(lags)} (up to {reach:,} tried)",
        "Held out": f"{counted(len(rows), 'row')} in {N_FOLDS} folds, by {unit}",
        "Log loss": f"{gains.log_loss:.4f}",
    }
    if sample.timeline.offsets[-1] < contents.timeline.offsets[-1]:
        notes.append(
            f"A sample of {data.n_rows:,} of the {contents.timeline.offsets[-1]:,} rows was used, "
            "so a weak source may come and go with "
            "random_state. explain(max_rows=None) uses them all."
        )
    notes += [
        *learning.covariate_notes(reader, data, rows),
        "Effects are associations, with the other sources held as they were.",
    ]
    summary = Summary(
        "What decides the next state",
        findings,
        facts,
        sections_of(table, lag_table),
        [*contents.notes, *notes],
    )
    return Explanation(found, lags, table, lag_table, summary, curves, alphabet.labels)


def explain(
    data: Any,
    *,
    covariates: Any = None,
    max_lag: int | None = None,
    period: Any = "auto",
    random_state: Any = 0,
    max_rows: int | str | None = "auto",
) -> Explanation:
    """Find what decides the next state, and tell memory from what only looks like it.

    The sources are "last state", "longer memory", "spell length", "season", "step" (the position in a panel's
    sequences), "individual" (a panel's sequences differ), "drift" (a series changes slowly), and each covariate
    by its name. One is found if its evidence given the others is strong and held-out rows confirm its gain.

    Parameters
    ----------
    max_lag
        The furthest lag to try. By default a quarter of a sequence, at most 2,000.
    period
        The seasons, as in `AdditiveChain`.
    random_state
        Seeds the sample that is taken of a long panel. Nothing else is random.
    max_rows
        Longer data are sampled down to this many rows. "auto" is 60,000, or fewer with over 6 states. None uses all.
    """
    contents = contents_of(data, covariates, multivariate=False)
    if isinstance(max_rows, str) and max_rows == "auto":
        most_rows = default_rows(contents, _DEFAULT_ROWS)
    else:
        most_rows = None if max_rows is None else check_integer("max_rows", max_rows, _FEWEST_ROWS + 1)
    return explain_contents(contents, max_lag, period, most_rows, make_generator(random_state))
