"""Additive chains on some of the sources and lags, all on the same rows, each fitted once and scored by its evidence.

`search` and `gains` ask for dozens of submodels that differ in a part or two. So each starts from the fit of a
neighbour, and the columns of every term are built only once.

A submodel is a set of *parts*: sources, lags, seasons and hidden chains. Each part brings some *terms*, which are
named groups of logit columns with one prior each. `fit_terms` fits them, and drops those that are idle. The `Reader`
turns rows into the `Inputs` that terms read, and knows which seasons and covariates the data have.

A term's columns have a `width`. Each has a coefficient for every next state, unless the term `is_tied` and has just
one. `compact` keeps a term's most used columns, and returns their numbers too. A `TermFit` has the `coefficients` of
the terms that survived, its `log_evidence`, and the (rows, states) `probabilities`. A fit's `rounds` are how often
it tunes the priors. `screening_score` is a quick z-score for whether a fit's residuals call for a term.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.additive.design import compact
from lagwise.models.additive.fitted import AdditiveModel
from lagwise.models.additive.fitting import model_of
from lagwise.models.additive.sources import LAST_STATE
from lagwise.models.additive.terms import covariates, levels, memory, times
from lagwise.models.additive.terms.shapes import Term, widened
from lagwise.models.additive.terms.whole_model import intercept_term
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.numerics.seasons import Season
from lagwise.numerics.term_logit.fitting import (
    ObservedStates,
    TermFit,
    fit_terms,
    refitted_probabilities,
    screening_score,
)
from lagwise.numerics.term_logit.layout import TermColumns
from lagwise.workflow.questions.explain.parts import HiddenAccount, Part, Parts, hidden_in, lags_in

# Costs, in log evidence, which act as the prior odds against a part.
_SOURCE_COST = 3.0  # about 1 idle source in 100 pays it
_LAG_COST = 2.0  # for all lags together, which then share the prior probability
_SLOPE_COST = 0.1  # what an idle term gains from the choice of its prior's width; a lag brings many slopes

# Limits on the interactions that come with lags. A fit's work grows with the cube of its columns.
_MOST_JOINT_CELLS = 750
_MOST_SLOPES_BY_PAST = 130
_FEW_STATES = 8  # up to which every lag is crossed with the first

_JOINT_WIDTH = 2  # the factor on the prior's width for nested contexts, whose effects are as large as a lag's
# That for a hidden chain's predictions, which makes their expected coefficient of 1 a usual one.
_HIDDEN_WIDTH = 4
_WIDE = 20  # columns, from which a term is screened before it is fitted
_PROMISING = 1.5  # the screening score that it needs: lenient, as the evidence still has to keep it
_MOST_SETTLINGS = 4
_SETTLED = 0.5  # in log evidence, which is too little to change a choice

# Work is counted and not timed, so that the answer does not depend on the machine. A unit is about a third of a second.
_MOST_WORK, _ROWS_FOR_THAT_WORK = 6.0, 24_000
_WORK_PER_CUBED_COLUMN, _WORK_PER_ENTRY = 1e-10, 5e-8


class Submodels:
    """Fits and remembers submodels of the `rows` of some data.

    Attributes
    ----------
    sources
        The parts that are always on offer: the sources that these data can have, and each season.
    covariates
        The names of those sources that are covariates.
    max_lag
        The furthest lag that may be tried.
    """

    def __init__(self, reader: Reader, data: Coded, rows: IntArray, max_lag: int) -> None:
        self.reader, self.data, self.rows, self.max_lag = reader, data, rows, max_lag
        self.observed = ObservedStates(data.y[rows].astype(np.int64), data.weights_of(rows), reader.n_states)
        self.covariates = [reader.codings[one].name for one in reader.covariates]
        self._inputs = reader.read(data, rows)
        self._columns: dict[str, tuple[TermColumns, IntArray]] = {}  # the result of `compact`, by term
        self._fits: dict[Parts, TermFit] = {}
        self._fits_to_all_rows: dict[Parts, TermFit] = {}  # if this is the result of `on_rows`
        self._settled: set[Parts] = set()
        self._work = 0.0

        self._plain_terms = list(self._terms_of_named_sources())
        self.sources: list[Part] = [*dict.fromkeys(term.source for term in self._plain_terms if term.source)]
        self.sources += reader.seasons
        # Every submodel has the common terms, so no source gets credit for them.
        self._common_terms = [intercept_term()]
        self._common_terms += self._spurious_terms()
        self._plain_terms = [term for term in self._plain_terms if term not in self._common_terms]

    def on_rows(self, kept: BoolArray) -> "Submodels":
        """Return submodels of only the `kept` rows, with a fresh allowance of work."""
        some = copy.copy(self)
        some.observed = self.observed._replace(weights=self.observed.weights * kept)
        some._fits_to_all_rows, some._fits, some._settled, some._work = self._fits, {}, set(), 0.0
        return some

    # Terms and their columns.

    def _terms_of_named_sources(self) -> Iterator[Term]:
        """Yield the terms of every source that is a part by its name: all but the lags, seasons and hidden chains."""
        reader = self.reader
        yield from memory.lag_terms(1, reader.n_states)
        yield from memory.spell_terms(reader)
        for half_life in levels.LASTING:
            yield from levels.share_terms(reader, half_life)
        if reader.is_panel and reader.longest > 2:  # sequences of two rows have their transitions at one step
            yield from times.step_terms(reader)
        yield from times.elapsed_time_terms(reader)
        for place in range(len(reader.covariates)):
            yield from covariates.covariate_terms(reader, place)

    def _spurious_terms(self) -> list[Term]:
        """Find the terms of drift that gain only through the bias which `levels.biased_terms` describes."""
        n_rows = self.observed.weights.sum()
        biased = [term for term in self._plain_terms if term.name in levels.biased_terms(self.reader, n_rows)]
        if not biased:
            return []
        columns = self._columns_of([*self._terms_of(frozenset({LAST_STATE})), *biased])
        fit = self._counted_fit(columns, start=None, rounds=1)
        spurious = levels.spurious_terms(self.reader, fit.coefficients, n_rows)
        return [term for term in biased if term.name in spurious]

    def _lag_terms(self, lags: list[int]) -> Iterator[Term]:
        """Yield the terms of each lag, and their interactions: nested as in a context tree, and with the last state."""
        n_states = self.reader.n_states

        def joint(among: list[int]) -> Iterator[Term]:
            if len(among) == 2 or n_states ** len(among) <= _MOST_JOINT_CELLS:
                yield from memory.joint_terms(among, n_states)

        for count, lag in enumerate(lags, 1):
            yield from memory.lag_terms(lag, n_states, past_holes=True)
            yield from (widened(term, _JOINT_WIDTH) for term in joint([1, *lags[:count]]))
            # For the nearest lag, the nested context above is already its interaction with the last state.
            if count == 2 or (count > 2 and n_states <= _FEW_STATES):
                yield from joint([1, lag])
        if n_states <= _FEW_STATES:
            yield from joint(lags)

    def _slopes_by_past(self, parts: Parts) -> Iterator[Term]:
        """Yield the slopes of the numeric covariates after each nested context, while those are few enough."""
        reader, lags = self.reader, lags_in(parts)
        codings = [reader.codings[one] for one in reader.covariates]
        places = [place for place, one in enumerate(codings) if one.name in parts and one.levels is None]
        for count in range(1, len(lags) + 1):
            if len(places) * reader.n_states ** (count + 1) * reader.covariate_lags <= _MOST_SLOPES_BY_PAST:
                for place in places:
                    yield from covariates.slopes_by_past(reader, place, [1, *lags[:count]])

    def _site_terms(self, season: Season) -> Iterator[tuple[str, Term]]:
        """Yield each term by which a season differs between the levels of a static covariate, with that one's name."""
        for term in times.site_season_terms(self.reader, season):
            yield self.reader.codings[term.covariate or 0].name, term

    def site_seasons(self, parts: Parts) -> list[Parts]:
        """List the pairs of a season and a static covariate, both unchosen, that the residuals call for together.

        Where sites have opposite seasons, neither gains anything alone.
        """
        pairs = []
        for season in self.reader.seasons:
            for name, term in self._site_terms(season):
                pair = frozenset[Part]({season, name})
                if pair.isdisjoint(parts) and not term.reads_last:
                    columns, fit = term.columns(self._inputs), self.fit(parts)
                    if screening_score(columns, self.observed, fit.probabilities) > _PROMISING:
                        pairs.append(pair)
        return pairs

    def _hidden_term(self, account: HiddenAccount) -> Term:
        """Return the term that adds a hidden chain's log ratios to the scores. It serves these rows only."""
        n_states, values = self.reader.n_states, _HIDDEN_WIDTH * account.log_ratios
        name = f"hidden: {account.source}"

        def columns(_: Inputs) -> TermColumns:
            # One coefficient, which multiplies each state's log ratio and adds it to that state's score.
            return TermColumns.of(n_states, width=1, index=0, values=values, states=np.arange(n_states))

        return Term(name, account.source, columns)

    def _terms_of(self, parts: Parts) -> list[Term]:
        """List a submodel's terms. Without the last state, it has none that read it."""
        chosen = list(self._common_terms)
        for term in self._plain_terms:
            # The term for a missing value has no source, and comes with its covariate.
            source = term.source if term.covariate is None else self.reader.codings[term.covariate].name
            if source in parts:
                chosen.append(term)
        for season in self.reader.seasons:
            if season in parts:
                chosen += times.season_terms(season, self.reader.n_states)
                chosen += (term for name, term in self._site_terms(season) if name in parts)
        chosen += [*self._lag_terms(lags_in(parts)), *self._slopes_by_past(parts)]
        chosen += map(self._hidden_term, hidden_in(parts))
        return [term for term in chosen if LAST_STATE in parts or not term.reads_last]

    def inputs_at(self, lags: Iterable[int]) -> Inputs:
        """Return the rows' inputs, with the last state and those at `lags`."""
        wanted = tuple(sorted({1, *lags}))
        return replace(
            self._inputs, reader=replace(self.reader, lags=wanted), pasts=self.data.pasts(self.rows, wanted)
        )

    def _columns_of(self, chosen: Sequence[Term]) -> dict[str, TermColumns]:
        """Return the columns of these terms by name, building any that are new. A term that no row uses is left out."""
        for term in chosen:
            if term.name not in self._columns:
                inputs = self.inputs_at(term.lags) if term.lags else self._inputs
                self._columns[term.name] = compact(term.columns(inputs), self.observed.weights)
        found = {term.name: self._columns[term.name][0] for term in chosen}
        return {name: columns for name, columns in found.items() if columns.width}

    # Fitting.

    def _counted_fit(self, columns: dict[str, TermColumns], start: TermFit | None, rounds: int) -> TermFit:
        """Fit some terms, and count the work: factorising each state's block, and passing over the entries."""
        n_states = self.reader.n_states
        n_free = sum(one.width for one in columns.values() if not one.is_tied)
        entries = sum(one.index.size * (1 if one.is_tied else n_states / 2) for one in columns.values())
        self._work += (rounds + 1) * (
            _WORK_PER_CUBED_COLUMN * n_states * n_free**3 + _WORK_PER_ENTRY * entries
        )
        tolerance = max(0.3, 1e-5 * self.observed.weights.sum())  # well below the cost of any part
        return fit_terms(columns, self.observed, start, rounds, tolerance)

    @property
    def exhausted(self) -> bool:
        """Whether the search has had its allowance of work. With many states and lags it could take hours."""
        return self._work > _MOST_WORK * max(1, len(self.rows) / _ROWS_FOR_THAT_WORK)

    def _screened(self, columns: dict[str, TermColumns], given: TermFit) -> dict[str, TermColumns]:
        """Leave out the wide terms that are not in the `given` fit, and that its residuals do not call for."""
        return {
            name: one
            for name, one in columns.items()
            if name in given.coefficients
            or one.width < _WIDE
            or screening_score(one, self.observed, given.probabilities) > _PROMISING
        }

    def _new_fit(self, parts: Parts, start: TermFit | None, near: Parts) -> TermFit:
        """Fit a submodel from `start`, which is a fit of `near`. Wide terms cost most, so they are screened first."""
        columns = self._columns_of(self._terms_of(parts))
        if start is not None and near <= parts and start.coefficients.keys() <= columns.keys():
            # With nothing taken away, what was idle stays so.
            idle = {term.name for term in self._terms_of(near)} - start.coefficients.keys()
            candidates = {name: one for name, one in columns.items() if name not in idle}
            return self._counted_fit(self._screened(candidates, start), start, rounds=2)
        # Otherwise fit the narrow and the known terms first, and add the wide ones that their residuals call for.
        known = start.coefficients if start else {}
        first = {name: one for name, one in columns.items() if name in known or one.width < _WIDE}
        narrow = self._counted_fit(first, start, rounds=2)
        candidates = {
            name: one for name, one in columns.items() if name in narrow.coefficients or name not in first
        }
        screened = self._screened(candidates, narrow)
        if screened.keys() == narrow.coefficients.keys():
            return narrow
        return self._counted_fit(screened, narrow, rounds=2)

    def fit(self, parts: Parts, near: Parts | None = None) -> TermFit:
        """Return the fit of a submodel. If it is new, it starts from the fitted submodel `near`."""
        if parts not in self._fits:
            if near is None:
                self._fits[parts] = self._new_fit(parts, self._fits_to_all_rows.get(parts), parts)
            else:
                self._fits[parts] = self._new_fit(parts, self._fits.get(near), near)
        return self._fits[parts]

    def settle(self, parts: Parts) -> None:
        """Tune a submodel's priors to the end, or any neighbour would gain just by tuning them further."""
        if parts in self._settled or self.exhausted:
            return
        self._settled.add(parts)
        for _ in range(_MOST_SETTLINGS):
            before = self.fit(parts)
            columns = self._columns_of(
                [one for one in self._terms_of(parts) if one.name in before.coefficients]
            )
            self._fits[parts] = self._counted_fit(columns, before, rounds=1)
            if self.exhausted or self._fits[parts].log_evidence < before.log_evidence + _SETTLED:
                break

    # Results.

    def _cost(self, part: Part) -> float:
        """Return minus the log prior odds of a part. One of many candidates pays for their number."""
        if isinstance(part, int):
            # The shares 1 / (k (k - 1)) sum to 1 over the lags k. No far lag gets less than half an even share.
            return _LAG_COST + min(math.log(part * (part - 1)), math.log(2 * self.max_lag))
        if isinstance(part, HiddenAccount):
            return _SOURCE_COST - part.log_occam
        return _SOURCE_COST + (math.log(len(self.covariates)) if part in self.covariates else 0)

    def score(self, parts: Parts, near: Parts | None = None) -> float:
        """Return a submodel's log evidence less the costs of its parts. `near` is as in `fit`."""
        costs = math.fsum(map(self._cost, parts)) + _SLOPE_COST * len(list(self._slopes_by_past(parts)))
        return self.fit(parts, near).log_evidence - costs

    def held_out_losses(self, parts: Parts, near: Parts, folds: FloatArray) -> FloatArray:
        """Return each row's log loss under coefficients that were fitted to the other folds.

        `folds` is (folds, rows): the share of each row's weight that each fold holds. A hidden chain is not fitted
        again, so as in Akaike's criterion each of its parameters is charged the 1 that it gains by seeing all rows.
        """
        whole, occurred = self.fit(parts, near), (np.arange(len(self.rows)), self.observed.y)
        refits = refitted_probabilities(self._columns_of(self._terms_of(parts)), whole, 1 - folds)
        losses = -np.sum(
            [held * np.log(refit[occurred]) for held, refit in zip(folds, refits, strict=True)], axis=0
        )
        return losses + sum(one.n_params for one in hidden_in(parts)) / self.observed.weights.sum()

    def model(self, parts: Parts) -> AdditiveModel:
        """Return a submodel in the form from which effects are drawn. A hidden chain has none, and is left out."""
        visible = parts.difference(hidden_in(parts))
        fit, reader = self.fit(visible, parts), replace(self.reader, lags=(1, *lags_in(parts)))
        kept = {name: columns for name, (_, columns) in self._columns.items()}
        return model_of(reader, self.data, self.rows, self._terms_of(visible), fit, kept)
