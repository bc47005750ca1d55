"""Which sources and lags a fitted additive chain has strong evidence for: its `sources_` and `lags_`.

Everything comes from one fit. The log Bayes factor of a set of terms, given all the others, is the Savage-Dickey
ratio that `TermFit` computes. The evidence for a set A in a model without a set B follows by subtraction:
that of A and B together, less that of B given A.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from lagwise.data.coding.coded import Coded
from lagwise.models.additive.shapes import Term
from lagwise.models.additive.terms import LAST_STATE, LONGER_MEMORY, spurious_level_terms
from lagwise.models.base.twins import twins_of
from lagwise.models.shared.inputs.reading import Reader
from lagwise.numerics.term_logit.fitting import TermFit

STRONG_EVIDENCE = 5.0  # a log Bayes factor; above the usual 3, as the data chose the priors


class SourceEvidence(NamedTuple):
    """The log Bayes factor of each source, and the lags that go with the strong ones."""

    evidence: dict[str, float]
    lags: list[int]


def _evidence_of_lags(reader: Reader, terms: Sequence[Term], fit: TermFit) -> dict[int, float]:
    """Judge each lag on every term that reads it. An older one pays for being one of several that were tried."""
    evidence = {}
    for lag in reader.lags:
        if lag == 1:
            evidence[lag] = fit.log_bayes_factor(term.name for term in terms if term.reads_last)
        else:
            reading = (term.name for term in terms if lag in term.lags)
            evidence[lag] = fit.log_bayes_factor(reading) - math.log(len(reader.lags) - 1)
    return evidence


def findings_of(reader: Reader, terms: Sequence[Term], fit: TermFit, data: Coded) -> SourceEvidence:
    """Judge the sources and lags of a `fit` to `data`. `terms` are all that were tried."""
    n_terms = Counter(term.source for term in terms if term.source)
    # These stay in the model as nuisances, and earn their source no credit.
    spurious = spurious_level_terms(reader, fit.coefficients, fit.observed.weights.sum())

    def names_of(source: str) -> set[str]:
        return {term.name for term in terms if term.source == source} - spurious

    def evidence_of(source: str, absent: set[str]) -> float:
        """Judge a source in the model without the `absent` terms. Among many terms, some look real by chance."""
        log_factor = fit.log_bayes_factor(names_of(source) | absent)
        if absent:
            log_factor -= fit.log_bayes_factor(absent)
        return log_factor - math.log(n_terms[source])

    evidence = {source: evidence_of(source, set()) for source in n_terms}

    # Each of two twins is idle given the other. So if neither is strong, the better is judged without its twin.
    for first, second, _ in twins_of(data):
        pair = [data.codings[first].name, data.codings[second].name]
        if all(name in evidence and evidence[name] <= STRONG_EVIDENCE for name in pair):
            worse, better = sorted(pair, key=evidence.__getitem__)
            evidence[better] = max(evidence[better], evidence_of(better, names_of(worse)))

    # Evidence for one lag is evidence for memory, which the source's many idle terms would otherwise drown.
    by_lag = _evidence_of_lags(reader, terms, fit)
    lags = []
    for source, own in ((LAST_STATE, reader.lags[:1]), (LONGER_MEMORY, reader.lags[1:])):
        if own and source in evidence:
            best = max(own, key=by_lag.__getitem__)
            evidence[source] = max(evidence[source], by_lag[best])
            if evidence[source] > STRONG_EVIDENCE:
                lags += [lag for lag in own if lag == best or by_lag[lag] > STRONG_EVIDENCE]
    return SourceEvidence(evidence, lags)
