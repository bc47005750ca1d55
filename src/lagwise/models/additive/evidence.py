"""Which sources and lags a fitted additive chain has strong evidence for: its `sources_` and `lags_`.

A source, such as the season, is a few terms of one logit. Everything comes from a single fit, whose
`log_bayes_factor` compares the model with and without any set of terms, given all the others. Write that as B(set).
The evidence for a set X in a model that lacks a set Y then follows by subtraction: B(X and Y) - B(Y).

A source that is one of m tried, or has m terms of which any may look real by chance, pays log m.

A term has a `name` and a `source`. It also says whether it reads the last state (`reads_last`), which older `lags`
it reads, and the number of any `covariate`, whose name is in `reader.codings`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lagwise.data.coding.coded import Coded
from lagwise.models.additive.sources import LAST_STATE, LONGER_MEMORY
from lagwise.models.additive.terms.levels import spurious_terms
from lagwise.models.additive.terms.shapes import Term
from lagwise.models.base.twins import twins_of
from lagwise.models.shared.inputs.reading import Reader
from lagwise.numerics.term_logit.fitting import TermFit

STRONG_EVIDENCE = 5.0  # a log Bayes factor; above the usual 3, as the data chose the priors


class SourceEvidence(NamedTuple):
    """The log Bayes factor of each source, and the lags that go with the strong ones."""

    by_source: dict[str, float]
    lags: list[int]


def _terms_by_source(reader: Reader, terms: Sequence[Term]) -> dict[str, set[str]]:
    """Name the terms that count for each source. A season's departures by a covariate count for that one too."""
    names: dict[str, set[str]] = {}
    for term in terms:
        if term.source:  # the intercept has none, nor have the terms that absorb missing values
            names.setdefault(term.source, set()).add(term.name)
            if term.covariate is not None:
                names.setdefault(reader.codings[term.covariate].name, set()).add(term.name)
    return names


def _evidence_by_lag(lags: Sequence[int], terms: Sequence[Term], fit: TermFit) -> dict[int, float]:
    """Judge each lag on every term that reads its state, whatever that term's source."""
    evidence = {}
    for lag in lags:
        if lag == 1:
            evidence[lag] = fit.log_bayes_factor(term.name for term in terms if term.reads_last)
        else:
            n_older_lags, reading = len(lags) - 1, (term.name for term in terms if lag in term.lags)
            evidence[lag] = fit.log_bayes_factor(reading) - math.log(n_older_lags)
    return evidence


def judge_sources(reader: Reader, terms: Sequence[Term], fit: TermFit, data: Coded) -> SourceEvidence:
    """Judge the sources and lags of a `fit` to `data`. `terms` are all that were tried, and `reader` has the lags."""
    names = _terms_by_source(reader, terms)
    # Terms of drift that gain only by a known bias stay in the model, but earn no credit.
    spurious = spurious_terms(reader, fit.coefficients, n_rows=fit.observed.weights.sum())

    def evidence_of(source: str, without: set[str]) -> float:
        """The log Bayes factor for a source, in the model that lacks the terms named in `without`."""
        credited = names[source] - spurious
        log_factor = fit.log_bayes_factor(credited | without)
        if without:
            log_factor -= fit.log_bayes_factor(without)
        return log_factor - math.log(len(names[source]))

    evidence = {source: evidence_of(source, without=set()) for source in names}

    # Twins are covariates so alike that each is idle given the other. If neither is strong, the better is judged alone.
    for twins in twins_of(data):
        pair = [data.codings[twins.first].name, data.codings[twins.second].name]
        if all(name in evidence and evidence[name] <= STRONG_EVIDENCE for name in pair):
            worse, better = sorted(pair, key=evidence.__getitem__)
            evidence[better] = max(evidence[better], evidence_of(better, without=names[worse]))

    # The lags and the sources must agree. One strong lag makes its source strong, though the source's many idle
    # terms would drown it. And a source that is strong through several weak lags lists the best of them.
    by_lag, strong_lags = _evidence_by_lag(reader.lags, terms, fit), []
    for source, lags in ((LAST_STATE, reader.lags[:1]), (LONGER_MEMORY, reader.lags[1:])):
        if lags and source in evidence:
            best = max(lags, key=by_lag.__getitem__)
            evidence[source] = max(evidence[source], by_lag[best])
            if evidence[source] > STRONG_EVIDENCE:
                strong_lags += [lag for lag in lags if lag == best or by_lag[lag] > STRONG_EVIDENCE]
    return SourceEvidence(evidence, strong_lags)
