"""How the sequences of a panel start. A start is not a hole: nothing came before it."""

import numpy as np
from scipy.special import gammaln

from lagwise.arrays import HOLE, FloatArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields
from lagwise.models.base.rules.transitions import Rules

_LEAST_PRIOR_MASS = 1e-300


def count_starts(data: Coded) -> FloatArray:
    """(2, states of all series): the weight of each state in first rows, and in all rows."""
    firsts = data.offsets[:-1][np.diff(data.offsets) > 0]
    weights = None
    if data.is_weighted:
        weights = np.ones(data.n_rows) if data.repeats is None else data.repeats
        if data.weights is not None:
            weights = weights * np.repeat(data.weights, np.diff(data.offsets))
    tallies = [
        [
            np.bincount(codes[firsts] - HOLE, data.weights_of(firsts), n_states + 1)[1:],
            np.bincount(codes - HOLE, weights, n_states + 1)[1:],
        ]
        for codes, n_states in zip(data.codes, data.n_states, strict=True)
    ]
    return np.concatenate(tallies, axis=1).astype(np.float64)


def _smoothed(firsts: FloatArray, overall: FloatArray) -> FloatArray:
    """The posterior mean under a Dirichlet prior centred on the overall shares.

    Its strength is averaged out by the evidence: strong where first rows look like any other, weak where not.
    """
    shares = (overall + 1 / len(overall)) / (overall.sum() + 1)
    seen, total = firsts > 0, firsts.sum()
    # In imaginary rows. A large panel needs no help, and should get back its own frequencies.
    strengths = np.geomspace(0.01, np.clip(1e6 / max(total, 1), 10, 1000), 21)
    prior = np.maximum(np.outer(strengths, shares[seen]), _LEAST_PRIOR_MASS)
    evidence = (gammaln(prior + firsts[seen]) - gammaln(prior)).sum(axis=1)
    evidence += gammaln(strengths) - gammaln(strengths + total)
    posterior = np.exp(evidence - evidence.max()) / (total + strengths)
    law = posterior.sum() * firsts + (posterior @ strengths) * shares
    return law / law.sum()


def first_state_law(counts: FloatArray, n_states: tuple[int, ...], rules: Rules) -> FloatArray:
    """The probabilities of a first row, with the series side by side."""
    parts = np.split(counts, offsets_of(list(n_states))[1:-1], axis=1)
    laws = []
    for series, (firsts, overall) in enumerate(parts):
        # That many sequences reach an end is no sign that any would start there.
        is_end = rules.of(series, len(firsts)).is_absorbing[:-1]
        laws.append(_smoothed(firsts, np.where(is_end, firsts, overall)))
    return np.concatenate(laws)


def has_several_starts(data: Coded) -> bool:
    """A weight of 3 is three sequences."""
    if data.weights is None:
        return len(data.offsets) > 2
    return bool((np.count_nonzero(data.weights) if data.sampled else data.weights.sum()) > 1)


def read_first_states(fields: Fields, n_states: tuple[int, ...]) -> FloatArray | None:
    if not fields.has("first_states"):
        return None
    law = fields.array("first_states", np.float64, (sum(n_states),), 0, 1 + 1e-9)
    sums = np.add.reduceat(law, offsets_of(list(n_states))[:-1])
    fields.require(np.allclose(sums, 1, rtol=0, atol=1e-6), "has first_states that do not sum to 1")
    return law
