"""`explain`: prepare the data, search for the sources, check them on held-out rows, and word the answer.

`Submodels` fits additive chains on any set of *parts*: sources, lags, seasons and hidden chains. `choose` searches
among them by their evidence. `HeldOutGains` then says which of the chosen parts are *found*, that is, confirmed on
held-out rows. The `Reader` holds what was learnt of the data's seasons and covariates, and whether they are a panel.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_LAG
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.endings import stop_notes
from lagwise.display.summary import Summary
from lagwise.display.words import lags_text
from lagwise.errors import LagwiseError, counted, listing
from lagwise.models.additive import sources
from lagwise.models.additive.curves import curves_of
from lagwise.models.additive.summary import effect_sentences
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.rules.learning import learn_rules, notes_on_rules
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.inputs import learning
from lagwise.numerics.blas import one_blas_thread
from lagwise.numerics.seasons import calendar_seasons
from lagwise.workflow.comparing.splitting import sample_of
from lagwise.workflow.questions.explain import sentences
from lagwise.workflow.questions.explain.explanation import Explanation, sections_of
from lagwise.workflow.questions.explain.gains import N_FOLDS, HeldOutGains
from lagwise.workflow.questions.explain.lag_candidates import NEAR_LAGS
from lagwise.workflow.questions.explain.parts import hidden_in
from lagwise.workflow.questions.explain.search import Choice, choose
from lagwise.workflow.questions.explain.submodels import Submodels

_FEWEST_ROWS = 30  # one for each block that is held out
_MOST_DEFAULT_LAG = 2_000  # over five years of days
_COVARIATE_LAGS = 4
_FULL_SQUARE = 42  # the square of the states up to which the row limit is not lowered: between 6 and 7 states
_MOST_PANELS = 6  # sources whose effects are drawn


class RowLimit(NamedTuple):
    """How many rows are used before the data are sampled."""

    most: int  # with up to 6 states
    least: int  # however many states there are

    def for_states(self, n_states: int) -> int:
        """The work grows with rows times the square of the states, so beyond 6 states that product is held."""
        return min(self.most, max(self.most * _FULL_SQUARE // max(n_states, 1) ** 2, self.least))


_DEFAULT_LIMIT = RowLimit(most=60_000, least=6_000)  # a search of some seconds


class _Prepared(NamedTuple):
    """The sample that is explained."""

    data: Coded
    schema: Schema
    rules: Rules
    notes: list[str]


def _prepared(contents: Contents, limit: RowLimit | None, generator: np.random.Generator) -> _Prepared:
    """Sample and code the data, and take the weight off the rows after an end."""
    if len(contents.series) > 1:
        raise LagwiseError(
            f"explain takes one series, but the data have {listing(one.name for one in contents.series)}. Name one "
            "as the state and the others as covariates, or use MultivariateMarkovChain."
        )
    sample = contents
    if limit is not None:
        sample = sample_of(contents, limit.for_states(len(contents.series[0].labels)), generator)
    # So that sampling weights do not count as more evidence than they are.
    sample = sample.at_effective_size()
    schema, notes = Schema.learn(sample, with_covariates=True)
    data = schema.encode(sample)
    learning.check_states(data, "explain")
    # Rules come from all the rows, as a sample may miss the few sequences that leave a state.
    rules = learn_rules(schema, schema.encode(contents, set()), contents)
    ends = [schema.series[0].labels[state] for state in rules.absorbing]
    notes = [*contents.notes, *notes, *notes_on_rules(rules, schema), *stop_notes(contents, ends)]
    if data.n_rows < contents.timeline.offsets[-1]:
        notes.append(
            f"A sample of {data.n_rows:,} of the {contents.timeline.offsets[-1]:,} rows was used, so a weak source "
            "may come and go with the sample. explain(max_rows=None) uses them all."
        )
    # A covariate must not take the name of another source.
    codings = [
        replace(one, name=f"{one.name} (covariate)") if one.name in sources.ALL else one
        for one in data.codings
    ]
    return _Prepared(replace(rules.masked(data), codings=tuple(codings)), schema, rules, notes)


def _transitions(data: Coded) -> IntArray:
    """Return the rows that follow a state, so that nothing can stand in for a missing last state."""
    rows = np.flatnonzero(data.fitting_rows(0, "use").mask)
    rows = rows[data.pasts(rows, [1])[:, 0] != HOLE]
    n_states = len(np.unique(data.y[rows]))
    if len(rows) < _FEWEST_ROWS or n_states < 2:
        raise LagwiseError(
            f"explain needs {_FEWEST_ROWS} transitions and two states, but the data have "
            f"{counted(len(rows), 'transition')} into {counted(n_states, 'state')}. "
            "Give more data, or look at MarkovChain's table of transitions."
        )
    return rows


def _furthest_lag(data: Coded, max_lag: int | None) -> int:
    """By default a quarter of a typical row's sequence, or the near lags where that is too little."""
    lengths = np.diff(data.offsets)
    if max_lag is not None:
        return min(check_integer("max_lag", max_lag, 1, MAX_LAG), int(lengths.max()) - 1)
    typical = float(np.average(lengths, weights=lengths))
    # The screen of lags pads every sequence by the furthest lag, so many short ones limit it.
    affordable = min(_MOST_DEFAULT_LAG, 4 * float(lengths.mean()))
    wanted = max(typical / 4, min(NEAR_LAGS, typical - 1))
    return max(1, int(min(wanted, affordable)))


def _untested(models: Submodels, choice: Choice) -> list[str]:
    """List, in words, the sources that these data or the search's limits left untested."""
    untested, n_sequences = [], len(models.data.offsets) - 1
    if not models.reader.seasons:
        untested.append("a season, as no cycle shows and no period was given")
    if not models.reader.is_panel and n_sequences > 1:
        untested.append(f"differences between only {n_sequences} sequences, which count as drift")
    return untested + choice.untested


@one_blas_thread()
def explain_contents(
    contents: Contents,
    max_lag: int | None,
    period: Any,
    limit: RowLimit | None,
    generator: np.random.Generator,
) -> Explanation:
    """Do the work of `explain` on data that have been read."""
    data, schema, rules, notes = _prepared(contents, limit, generator)
    rows, (alphabet,) = _transitions(data), schema.series
    if isinstance(period, str) and period == "auto":  # the search tests the whole calendar itself
        period = [season.name for season in calendar_seasons(data)] or period
    # The reader starts with lag 1 alone, and the search adds older lags as it needs them.
    reader = learning.learn_reader(data, rows, [1], _COVARIATE_LAGS, period)
    models = Submodels(reader, data, rows, _furthest_lag(data, max_lag))
    choice = choose(models, rules)
    gains = HeldOutGains(models, choice.parts, counts=contents.weight_kind == "counts")
    table, lag_table = gains.tables()
    found = [str(source) for source in table.index[table["found"]]]
    lags = [1] if sources.LAST_STATE in found else []
    lags += lag_table.index[lag_table["found"]].tolist()

    model, hidden = models.model(choice.parts), {one.source: one for one in hidden_in(choice.parts)}
    visible = [source for source in found if source not in hidden]
    drawn = {source: curves_of(model, source, alphabet.labels) for source in visible[:_MOST_PANELS]}
    curves = tuple(panel for panels in drawn.values() for panel in panels)
    seasons = [season.name for season in reader.seasons if season in choice.parts]
    findings = [
        sentences.opening(found, lags, seasons, curves),
        *(account.sentence for source, account in hidden.items() if source in found),
        *effect_sentences(model, visible, alphabet.labels, alphabet.name, drawn),
        *sentences.doubts(table, choice.ties, _untested(models, choice)),
    ]
    unit = "sequence" if gains.clusters.by_sequence else "block of time"
    facts = {
        "Lags": f"{lags_text(lags)} (up to {models.max_lag:,} tried)",
        "Held out": f"{counted(len(rows), 'row')} in {N_FOLDS} folds, by {unit}",
        "Log loss": f"{gains.log_loss:.4f}",
    }
    notes += learning.covariate_notes(reader, data, rows)
    notes.append("Effects are associations, with the other sources held as they were.")
    summary = Summary("What decides the next state", findings, facts, sections_of(table, lag_table), notes)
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
    sequences), "individual" (a panel's sequences differ), "drift" (a series changes slowly), "elapsed time",
    "reporting error", "regime", and each covariate by its name. One is found if its evidence given the others is
    strong and held-out rows confirm its gain.

    Parameters
    ----------
    data
        One series: a `Sequences`, or anything that its constructor takes.
    covariates
        Lagged covariates, if `data` does not hold them.
    max_lag
        The furthest lag to try. By default a quarter of a sequence, at most 2,000.
    period
        The seasons, as in `AdditiveChain`.
    random_state
        Seeds the sample that is taken of a long panel. Nothing else is random.
    max_rows
        Longer data are sampled down to this many rows. "auto" is 60,000, or fewer with over 6 states. None uses all.

    Returns
    -------
    Explanation
        The `sources` and `lags` that were found, with their tables, a summary and plots.

    Examples
    --------
    >>> import lagwise as lw
    >>> chain = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.3, 0.7]])
    >>> answer = lw.explain(chain.simulate(1000, random_state=0))
    >>> answer.sources, answer.lags
    (['last state'], [1])
    """
    if max_rows is None:
        limit = None
    elif isinstance(max_rows, str) and max_rows == "auto":
        limit = _DEFAULT_LIMIT
    else:
        n_rows = check_integer("max_rows", max_rows, _FEWEST_ROWS + 1)
        limit = RowLimit(n_rows, n_rows)
    contents = contents_of(data, covariates, multivariate=False)
    return explain_contents(contents, max_lag, period, limit, make_generator(random_state))
