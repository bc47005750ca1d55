"""Additive chains on some of the sources and lags, each fitted once on the same rows."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.additive import terms
from lagwise.models.additive.design import compact
from lagwise.models.additive.fitted import AdditiveModel
from lagwise.models.additive.fitting import model_of
from lagwise.models.additive.shapes import Term, widened
from lagwise.models.additive.terms import LAST_STATE
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.models.shared.inputs.running import HALF_LIVES
from lagwise.numerics.seasons import Season
from lagwise.numerics.term_logit.fitting import (
    ObservedStates,
    TermFit,
    fit_terms,
    refitted_probabilities,
    screening_score,
)
from lagwise.numerics.term_logit.layout import TermColumns

_COST = 3.0  # of each source, in log evidence: about 1 idle one in 100 pays it
_LAG_COST = 2.0  # the same for all lags together, which then share it
_CHANCE_GAIN = 0.1  # of an idle term, from choosing its prior's width; a lag brings many slopes by past
_MOST_SLOPES_BY_PAST = 130
_MOST_SETTLINGS = 4
_MOST_JOINT_CELLS = 750
_WORK = 6.0  # about 2 seconds, but counted, so that the answer does not depend on the machine
_WIDE = 20  # columns
_PROMISING = 1.5  # as a z-score

Part = str | int | Season
"""A source by name, a lag beyond the first, or one season."""

Parts = frozenset[Part]


def lags_in(parts: Iterable[Part]) -> list[int]:
    return sorted(part for part in parts if isinstance(part, int))


class Submodels:
    def __init__(self, reader: Reader, data: Coded, rows: IntArray, max_lag: int) -> None:
        self.reader, self.data, self.positions, self.max_lag = reader, data, rows, max_lag
        self.rows = ObservedStates(data.y[rows].astype(np.int64), data.weights_of(rows), reader.n_states)
        self._inputs = reader.read(data, rows)
        self._columns: dict[str, tuple[TermColumns, IntArray]] = {}
        self._fits: dict[Parts, TermFit] = {}
        self._work = 0.0
        self._settled: set[Parts] = set()
        self._outer: dict[Parts, TermFit] = {}  # the fits to all rows, if these are some of them
        own = [*terms.lag_terms(1, reader.n_states), *terms.spell_terms(reader)]
        own += [term for scale in range(1, len(HALF_LIVES)) for term in terms.share_terms(reader, scale)]
        own += terms.step_terms(reader) if reader.longest > 2 else ()
        own += terms.timing_terms(reader)
        own += [
            term for place in range(len(reader.covariates)) for term in terms.covariate_terms(reader, place)
        ]
        self._terms = own
        self.covariates = [reader.codings[one].name for one in reader.covariates]
        self.sources: list[Part] = [
            *dict.fromkeys(term.source for term in own if term.source),
            *reader.seasons,
        ]
        self._nuisances: list[Term] = []
        self._nuisances = self._spurious_terms()
        self._terms = [term for term in own if term not in self._nuisances]

    def _spurious_terms(self) -> list[Term]:
        total = self.rows.weights.sum()
        biased = [term for term in self._terms if term.name in terms.biased_level_terms(self.reader, total)]
        if not biased:
            return []
        columns = self.columns_of(frozenset({LAST_STATE})) | {
            term.name: term.columns(self._inputs) for term in biased
        }
        spurious = terms.spurious_level_terms(
            self.reader, self._counted_fit(columns, None, 1).coefficients, total
        )
        return [term for term in biased if term.name in spurious]

    def on_rows(self, kept: np.ndarray) -> "Submodels":
        some = copy.copy(self)
        some.rows = self.rows._replace(weights=self.rows.weights * kept)
        some._outer, some._fits, some._settled, some._work = self._fits, {}, set(), 0.0
        return some

    def inputs_at(self, lags: Iterable[int]) -> Inputs:
        wanted = tuple(sorted({1, *lags}))
        return replace(
            self._inputs,
            reader=replace(self.reader, lags=wanted),
            pasts=self.data.pasts(self.positions, wanted),
        )

    def terms_of(self, parts: Parts) -> list[Term]:
        """Lags come with their interactions, nested as in a context tree. No term reads an absent last state."""
        n_states, lags = self.reader.n_states, lags_in(parts)

        def joint(among: list[int]) -> list[Term]:
            small = len(among) == 2 or n_states ** len(among) <= _MOST_JOINT_CELLS
            return list(terms.joint_terms(among, n_states)) if small else []

        chosen = [terms.intercept_term(), *self._nuisances]
        chosen += [
            term
            for term in self._terms
            if (term.source or self.reader.codings[term.covariate or 0].name) in parts
        ]
        for season in self.reader.seasons:
            chosen += terms.season_terms(season, n_states) if season in parts else ()
        for count, lag in enumerate(lags, 1):
            chosen += terms.lag_terms(lag, n_states, past_holes=True)
            chosen += (widened(one, 2) for one in joint([1, *lags[:count]]))
            chosen += joint([1, lag]) if count > 1 and (n_states <= 8 or count == 2) else ()
        chosen += joint(lags) if n_states <= 8 else ()
        places = [place for place, name in enumerate(self.covariates) if name in parts]
        numeric = [
            place for place in places if self.reader.codings[self.reader.covariates[place]].levels is None
        ]
        for count in range(1, len(lags) + 1):
            if len(numeric) * n_states ** (count + 1) * self.reader.covariate_lags <= _MOST_SLOPES_BY_PAST:
                chosen += (
                    term
                    for place in numeric
                    for term in terms.slopes_by_past(self.reader, place, [1, *lags[:count]])
                )
        return [term for term in chosen if LAST_STATE in parts or not term.reads_last]

    def columns_of(self, parts: Parts) -> dict[str, TermColumns]:
        chosen = self.terms_of(parts)
        for term in chosen:
            if term.name not in self._columns:
                inputs = self.inputs_at(term.lags) if term.lags else self._inputs
                self._columns[term.name] = compact(term.columns(inputs), self.rows.weights)
        return {
            term.name: self._columns[term.name][0] for term in chosen if self._columns[term.name][0].width
        }

    def fit(self, parts: Parts, near: Parts | None = None) -> TermFit:
        """`near` is a fitted submodel to start from."""
        if parts not in self._fits:
            start = self._outer.get(parts) if near is None else self._fits.get(near)
            self._fits[parts] = self._fit_from(parts, start, parts if near is None else near)
        return self._fits[parts]

    def _fit_from(self, parts: Parts, start: TermFit | None, near: Parts) -> TermFit:
        """Wide terms cost most, so they must show promise given the rest."""
        columns = self.columns_of(parts)
        if start is not None and near <= parts and start.coefficients.keys() <= columns.keys():
            # With nothing taken away, what was idle stays so.
            idle = {term.name for term in self.terms_of(near)} - start.coefficients.keys()
            columns, narrow = {name: one for name, one in columns.items() if name not in idle}, None
        else:
            known = start.coefficients if start else ()
            start = narrow = self._counted_fit(
                {name: one for name, one in columns.items() if name in known or one.width < _WIDE}, start, 2
            )
            columns = {
                name: one
                for name, one in columns.items()
                if name in start.coefficients or (one.width >= _WIDE and name not in known)
            }
        columns = {
            name: one
            for name, one in columns.items()
            if name in start.coefficients
            or one.width < _WIDE
            or screening_score(one, self.rows, start.probabilities) > _PROMISING
        }
        if narrow is not None and columns.keys() == narrow.coefficients.keys():
            return narrow
        return self._counted_fit(columns, start, 2)

    def _counted_fit(self, columns: dict[str, TermColumns], start: TermFit | None, rounds: int) -> TermFit:
        free = [one for one in columns.values() if one.states is None]
        entries = sum(
            one.index.size * (1 if one.states is not None else self.rows.n_states / 2)
            for one in columns.values()
        )
        self._work += (rounds + 1) * (
            1e-10 * self.rows.n_states * sum(one.width for one in free) ** 3 + 5e-8 * entries
        )
        total = self.rows.weights.sum()
        return fit_terms(columns, self.rows, start, rounds, tolerance=max(0.3, 1e-5 * total))

    @property
    def exhausted(self) -> bool:
        """Whether the search has had its share of work. Many states and lags could take hours."""
        return self._work > _WORK * max(1, len(self.positions) / 24_000)

    def settle(self, parts: Parts) -> None:
        """Tune a submodel's priors to the end, or any neighbour would gain just by tuning them further."""
        for _ in range(_MOST_SETTLINGS * (parts not in self._settled and not self.exhausted)):
            before = self.fit(parts)
            columns = {
                name: one for name, one in self.columns_of(parts).items() if name in before.coefficients
            }
            self._fits[parts] = self._counted_fit(columns, before, 1)
            if self.exhausted or self._fits[parts].log_evidence < before.log_evidence + 0.5:
                break
        self._settled.add(parts)

    def _cost(self, part: Part) -> float:
        """One of many candidates pays more. A near lag is likelier than any one far lag."""
        if isinstance(part, int):
            return _LAG_COST + min(math.log(part * (part - 1)), math.log(2 * self.max_lag))
        return _COST + (math.log(len(self.covariates)) if part in self.covariates else 0)

    def score(self, parts: Parts, near: Parts | None = None) -> float:
        n_slopes = sum(term.covariate is not None and bool(term.lags) for term in self.terms_of(parts))
        return self.fit(parts, near).log_evidence - sum(map(self._cost, parts)) - _CHANCE_GAIN * n_slopes

    def correlation(self, *covariates: str) -> float:
        """Its size, between the newest values of two covariates."""
        values = np.nan_to_num(self._inputs.values[:, list(map(self.covariates.index, covariates)), 0])
        (first, both), (_, second) = np.cov(values.T)
        return float(abs(both) / np.sqrt(first * second + 1e-300))

    def additive(self, parts: Parts) -> AdditiveModel:
        reader, kept = (
            self.inputs_at(lags_in(parts)).reader,
            {name: one[1] for name, one in self._columns.items()},
        )
        return model_of(reader, self.data, self.positions, self.terms_of(parts), self.fit(parts), kept)

    def held_out_losses(self, parts: Parts, near: Parts, folds: FloatArray) -> FloatArray:
        """Of each row, under coefficients fitted to the other folds. `folds` is (folds, rows): shares of weight."""
        whole, at = self.fit(parts, near), (np.arange(len(self.rows.y)), self.rows.y)
        laws = refitted_probabilities(self.columns_of(parts), whole, 1 - folds)
        return -np.sum([held * np.log(own[at]) for held, own in zip(folds, laws, strict=True)], axis=0)
