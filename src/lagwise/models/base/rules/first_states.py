"""How the sequences of a panel start. Every family gets the probabilities of its first rows from here.

No transition explains a first state, and a start is not a hole: nothing came before it. So first states have a
small model of their own. It is their smoothed frequencies, and a multinomial logit on the static covariates
where the data show that those matter. The base estimator fits it, and lays it over each family's predictions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from lagwise.arrays import HOLE, FloatArray, IntArray, offsets_of, spread_rows
from lagwise.data.coding.coded import Coded, CovariateCoding, features_of
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.contents import Contents
from lagwise.display.words import joined
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.base.rules.transitions import Rules
from lagwise.numerics.ridge_logit import fit_ridge_logit
from lagwise.saved import Array

_LEAST_PRIOR_MASS = 1e-300  # keeps the log-gamma function finite
_LEAST_LOG_EVIDENCE = 3.0  # a Bayes factor of 20, which Kass and Raftery call strong
_MOST_FEATURES = 100  # the logit's cost grows with the square of their number
_MOST_SEQUENCES = 20_000  # enough for a hundred coefficients a state; the logit is fitted to a sample of more
# The strengths of the prior in `_log_bayes_factor`, in imaginary rows: from 1, at which levels differ freely, to
# 1,000, at which they hardly do.
_LEVEL_STRENGTHS = np.geomspace(1, 1000, 7)


def _first_rows(data: Coded) -> IntArray:
    """Return the first row of each sequence that has any rows."""
    return data.offsets[:-1][np.diff(data.offsets) > 0]


def has_several_starts(data: Coded) -> bool:
    """Say whether there is more than one first state to learn from. A count weight of 3 is three of them."""
    if data.weights is None:
        return len(data.offsets) > 2
    return bool((np.count_nonzero(data.weights) if data.sampled else data.weights.sum()) > 1)


def count_starts(data: Coded) -> FloatArray:
    """Return an array (2, states of all series): the weight of each state in first rows, and in all rows."""
    firsts = _first_rows(data)
    weights = None
    if data.is_weighted:
        weights = np.ones(data.n_rows) if data.repeats is None else data.repeats
        if data.weights is not None:
            weights = weights * np.repeat(data.weights, np.diff(data.offsets))
    # HOLE is -1, so subtracting it puts the holes in bin 0, which is dropped.
    counts = [
        [
            np.bincount(codes[firsts] - HOLE, data.weights_of(firsts), n_states + 1)[1:],
            np.bincount(codes - HOLE, weights, n_states + 1)[1:],
        ]
        for codes, n_states in zip(data.codes, data.n_states, strict=True)
    ]
    return np.concatenate(counts, axis=1).astype(np.float64)


def _log_evidence(counts: FloatArray, shares: FloatArray, strengths: FloatArray) -> FloatArray:
    """Return the log marginal likelihood of `counts` under a Dirichlet(strength * shares) prior, by strength.

    With counts n, shares s and strength a, it is log G(a) - log G(a + sum(n)) + sum(log G(a s + n) - log G(a s)),
    where G is the gamma function.
    """
    seen = counts > 0
    prior = np.maximum(np.outer(strengths, shares[seen]), _LEAST_PRIOR_MASS)
    by_state = gammaln(prior + counts[seen]) - gammaln(prior)
    return by_state.sum(axis=1) + gammaln(strengths) - gammaln(strengths + counts.sum())


def _smoothed(firsts: FloatArray, overall: FloatArray) -> FloatArray:
    """Return the posterior mean of the first states, under a Dirichlet prior centred on the overall shares.

    The prior's strength is averaged out by the evidence: it is strong where first rows look like any other.
    """
    shares, total = (overall + 1 / len(overall)) / (overall.sum() + 1), firsts.sum()
    # Strengths are in imaginary rows. A large panel needs no help, and should get back its own frequencies. So the
    # greatest strength is 1,000 for up to 1,000 sequences, and falls to 10 for 100,000 or more.
    strengths = np.geomspace(0.01, np.clip(1e6 / max(total, 1), 10, 1000), 21)
    # With strength a, the mean is (firsts + a shares) / (total + a). This averages that over the strengths.
    posterior = softmax(_log_evidence(firsts, shares, strengths)) / (total + strengths)
    probabilities = posterior.sum() * firsts + (posterior @ strengths) * shares
    return probabilities / probabilities.sum()


def first_state_probabilities(counts: FloatArray, n_states: tuple[int, ...], rules: Rules) -> FloatArray:
    """Turn the result of `count_starts` into the probabilities of a first row, with the series side by side."""
    parts = np.split(counts, offsets_of(list(n_states))[1:-1], axis=1)
    probabilities = []
    for series, (firsts, overall) in enumerate(parts):
        # That many sequences reach an end is no sign that any would start there.
        is_end = rules.of(series, len(firsts)).is_absorbing[:-1]  # the last entry is for HOLE
        probabilities.append(_smoothed(firsts, np.where(is_end, firsts, overall)))
    return np.concatenate(probabilities)


def read_first_states(fields: Fields, n_states: tuple[int, ...]) -> FloatArray | None:
    """Read the saved result of `first_state_probabilities`, if the model has one."""
    if not fields.has("first_states"):
        return None
    probabilities = fields.array("first_states", np.float64, (sum(n_states),), low=0, high=1 + 1e-9)
    sums = np.add.reduceat(probabilities, offsets_of(list(n_states))[:-1])
    fields.require(np.allclose(sums, 1, rtol=0, atol=1e-6), "has first_states that do not sum to 1")
    return probabilities


def _features(data: Coded, rows: IntArray, names: Sequence[str]) -> FloatArray:
    """Return the (rows, features) of the named covariates, with NaN where one is missing."""
    places = [[coding.name for coding in data.codings].index(name) for name in names]
    at_rows = replace(
        data,
        codes=data.codes[:, rows],
        values=data.values[np.array(places)[:, None], rows],
        codings=tuple(data.codings[place] for place in places),
    )
    return at_rows.features.T


@dataclass(frozen=True, eq=False)
class FirstStateLogit:
    """How the first state of one series depends on static covariates."""

    series: int
    covariates: list[str]
    # The states that some sequence started in. The others keep their smoothed frequencies.
    states: Annotated[IntArray, Array(np.int64, "started", low=0, increasing=True)]
    coefficients: Annotated[FloatArray, Array(np.float64, None, "started")]  # (1 + features, states)

    def adjust(self, probabilities: FloatArray, data: Coded, rows: IntArray) -> None:
        """Condition the (rows, states of all series) `probabilities` of first rows on their covariates, in place.

        A missing covariate is taken at its mean, and a row that lacks them all is left as it is.
        """
        if not {coding.name for coding in data.codings}.issuperset(self.covariates):
            return
        features = _features(data, rows, self.covariates)
        known = np.flatnonzero(~np.isnan(features).all(axis=1))
        logits = self.coefficients[0] + np.nan_to_num(features[known]) @ self.coefficients[1:]
        cells = np.ix_(known, sum(data.n_states[: self.series]) + self.states)
        # The logit divides anew the total probability of its own states.
        probabilities[cells] = probabilities[cells].sum(axis=1, keepdims=True) * softmax(logits, axis=1)

    def suits(self, schema: Schema) -> bool:
        """Say whether the series, states and covariates of a saved logit are those of the model."""
        static = {coding.name: coding for coding in schema.covariates if coding.role == "static"}
        if not (
            self.covariates and static.keys() >= set(self.covariates) and self.series < len(schema.series)
        ):
            return False
        n_features = len(features_of([static[name] for name in self.covariates]))
        has_states = len(self.states) > 0 and self.states[-1] < schema.n_states[self.series]
        return bool(has_states and len(self.coefficients) == 1 + n_features)


def _log_bayes_factor(coding: CovariateCoding, values: FloatArray, y: IntArray, weights: FloatArray) -> float:
    """Weigh "first states `y` differ between the covariate's levels" against "they do not".

    A number is cut at its quartiles. Each level's distribution has a Dirichlet prior about the pooled one, with
    its strength averaged over a grid. Unlike a chi-square test, this stays sound for rare states and levels.
    """
    known = ~np.isnan(values)
    if not known.any():
        return 0.0
    values, y, weights = values[known], y[known], weights[known]
    if coding.levels is None:
        cuts = np.quantile(values, [0.25, 0.5, 0.75])
        # Values that equal a cut get a level of their own, so that a lopsided 0/1 covariate is still divided.
        values = (np.searchsorted(cuts, values, "left") + np.searchsorted(cuts, values, "right")) / 2
    levels, n_states = np.unique(values, return_inverse=True)[1], y.max() + 1
    cells = np.bincount(levels * n_states + y, weights, minlength=(levels.max() + 1) * n_states)
    table = cells.astype(np.float64).reshape(-1, n_states)  # (levels, states)
    pooled = table.sum(axis=0)
    shares, seen = pooled / pooled.sum(), pooled > 0
    apart = np.sum([_log_evidence(counts, shares, _LEVEL_STRENGTHS) for counts in table], axis=0)
    log_evidence_apart = logsumexp(apart) - np.log(len(_LEVEL_STRENGTHS))
    loglik_pooled = pooled[seen] @ np.log(shares[seen])
    return float(log_evidence_apart - loglik_pooled)


def _observed_first_rows(data: Coded, series: int) -> IntArray:
    """Return the first rows that have a state in this series, and a positive weight."""
    rows = _first_rows(data)
    return rows[(data.codes[series, rows] != HOLE) & (data.weights_of(rows) > 0)]


def _chosen_covariates(data: Coded, series: int) -> list[CovariateCoding]:
    """Return the static covariates that have strong evidence of going with the first state, strongest first."""
    rows = _observed_first_rows(data, series)
    y, weights = data.codes[series, rows].astype(np.int64), data.weights_of(rows)
    evidence = {
        coding: _log_bayes_factor(coding, values[rows], y, weights)
        for coding, values in zip(data.codings, data.values, strict=True)
        if coding.role == "static"
    }
    chosen: list[CovariateCoding] = []
    for coding in sorted(evidence, key=lambda one: -evidence[one]):
        if evidence[coding] > _LEAST_LOG_EVIDENCE and len(features_of([*chosen, coding])) <= _MOST_FEATURES:
            chosen.append(coding)
    return chosen


def covariates_of_first_states(contents: Contents) -> set[str]:
    """Name the covariates that `fit_logits` will use. A family that takes no covariates must still keep these."""
    static = tuple(one for one in contents.covariates if one.role == "static")
    if not static:
        return set()
    contents = replace(contents, covariates=static)
    data = Schema.learn(contents, with_covariates=True)[0].encode(contents)
    if not has_several_starts(data):
        return set()
    return {coding.name for series in range(len(data.codes)) for coding in _chosen_covariates(data, series)}


def _fit_logit(data: Coded, series: int, codings: list[CovariateCoding]) -> FirstStateLogit:
    """Fit with a normal prior on each covariate's slopes, whose width the data choose."""
    rows, names = _observed_first_rows(data, series), [coding.name for coding in codings]
    rows = rows[spread_rows(len(rows), _MOST_SEQUENCES)]
    states, y = np.unique(data.codes[series, rows], return_inverse=True)
    design, patterns = np.unique(np.nan_to_num(_features(data, rows, names)), axis=0, return_inverse=True)
    counts = np.zeros((len(design), len(states)))
    np.add.at(counts, (patterns.ravel(), y), data.weights_of(rows))
    # Covariate i has the features from edges[i] to edges[i + 1].
    edges = offsets_of([len(features_of([coding])) for coding in codings])
    coefficients = np.ascontiguousarray(fit_ridge_logit(design, counts, edges).coefficients)
    return FirstStateLogit(series, names, states.astype(np.int64), coefficients)


def fit_logits(data: Coded) -> tuple[FirstStateLogit, ...]:
    """Fit a logit for each series whose first state goes with some static covariate."""
    if not any(coding.role == "static" for coding in data.codings):
        return ()
    chosen = [_chosen_covariates(data, series) for series in range(len(data.codes))]
    return tuple(_fit_logit(data, series, codings) for series, codings in enumerate(chosen) if codings)


def logit_records(logits: Sequence[FirstStateLogit]) -> list[dict[str, Any]] | None:
    """Return what is saved of the logits, or None if there are none."""
    return [to_record(logit) for logit in logits] if logits else None


def read_logits(fields: Fields, schema: Schema) -> tuple[FirstStateLogit, ...]:
    """Read the saved logits. Formats 1 and 2 have none."""
    if not fields.has("first_state_logits"):
        return ()
    fields.require(fields.has("first_states"), "has first_state_logits without first_states")
    logits = tuple(one.read(FirstStateLogit) for one in fields.children("first_state_logits"))
    fields.require(all(logit.suits(schema) for logit in logits), "has first_state_logits of another model")
    return logits


def notes_on_logits(logits: Sequence[FirstStateLogit], schema: Schema) -> list[str]:
    """Say, for a summary, which covariates the first states depend on."""
    notes = []
    for logit in logits:
        owner = schema.series[logit.series].name if len(schema.series) > 1 else "a sequence"
        notes.append(f"The first state of {owner} is predicted from {joined(logit.covariates)}.")
    return notes
