"""The table of transition probabilities on the chosen lags: Ost and Takahashi's equation 7, with its bounds.

Unlike an MTD model, the table can show interactions between lags, but many of its pasts are rare. So its
predictions are shrunk toward the MTD model, by a Dirichlet prior whose strength is chosen by the evidence.
`SparseMTD` predicts with it, and its tests use it as a null model, where it clearly beats the MTD model.

`Windows` are the distinct `pasts` with their next `states` and `weights`, sorted by past. `past_ids` numbers each
window's past, and `starts_past` marks the first window of each.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from lagwise.arrays import HOLE, CodeArray, FloatArray, joined_ranges
from lagwise.models.base.fields import Fields
from lagwise.models.sparse_mtd.pcp_cut_step import BoundConstants
from lagwise.numerics.windows import Windows

# The code of a step before the start of a sequence, which the table tells from a hole.
BEFORE_START = HOLE - 1

# Of the prior, in rows: from next to none to nearly the MTD model itself.
_STRENGTHS = 2.0 ** np.arange(-1, 13)
_CLEAR_EVIDENCE = 3.0  # a Bayes factor of 20


def _keys(pasts: CodeArray, lowest: int) -> NDArray[np.void]:
    """Pack each past into one string of bytes, so that a past of any length can be found by binary search."""
    # Big-endian bytes sort as their numbers do. A leading column of ones gives a key even to a past of no lags.
    shifted = np.ones((len(pasts), pasts.shape[1] + 1), dtype=">u2")
    shifted[:, 1:] = pasts - lowest
    return shifted.view(f"V{2 * shifted.shape[1]}").ravel()


@dataclass(frozen=True)
class TransitionTable:
    """The counts of the windows that occurred. A past with holes has its own row, which only predictions use."""

    windows: Windows
    strength: float  # how many rows' worth of the MTD model each past gets before its own counts
    outside: int = HOLE  # the code of a step before the start of a sequence

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format 1 call the windows `tally`."""
        vars(self).update({"windows" if name == "tally" else name: value for name, value in state.items()})

    @cached_property
    def _index(self) -> tuple[NDArray[np.void], Any]:
        """The key of each distinct past, and where its windows start."""
        first = self.windows.starts_past
        return _keys(self.windows.pasts[first], self.outside), np.append(np.flatnonzero(first), len(first))

    def probabilities(self, pasts: CodeArray, prior: FloatArray) -> FloatArray:
        """Return the (rows, states) frequencies after each of the `pasts`, shrunk toward its row of `prior`."""
        known, edges = self._index
        keys = _keys(pasts, self.outside)
        counts = self.strength * prior
        if len(known):
            past_ids = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            rows = np.flatnonzero(known[past_ids] == keys)
            starts, stops = edges[past_ids[rows]], edges[past_ids[rows] + 1]
            places = joined_ranges(starts, stops)
            counts[rows.repeat(stops - starts), self.windows.states[places]] += self.windows.weights[places]
        return counts / counts.sum(axis=1, keepdims=True)

    def record(self) -> dict[str, Any]:
        pasts, targets, counts = self.windows
        return {
            "pasts": pasts,
            "targets": targets,
            "counts": counts,
            "strength": self.strength,
            "outside": self.outside,
        }

    @classmethod
    def read(cls, fields: Fields, n_lags: int, n_states: int) -> "TransitionTable":
        outside = fields.integer("outside", BEFORE_START, HOLE) if fields.has("outside") else HOLE
        counts = fields.array(
            "counts", np.float64, (None,), 5e-324
        )  # the least float, so every count is positive
        pasts = fields.array("pasts", np.int32, (len(counts), n_lags), outside, n_states - 1)
        targets = fields.array("targets", np.int32, (len(counts),), 0, n_states - 1)
        return cls(Windows.of(pasts, targets, counts), fields.number("strength", 1e-6, 1e12), outside)


def table_loglik(windows: Windows) -> float:
    """Return the log-likelihood of the windows under their own frequencies."""
    past_ids = windows.past_ids
    return float(windows.weights @ np.log(windows.weights / np.bincount(past_ids, windows.weights)[past_ids]))


def weigh_table(windows: Windows, fitted: FloatArray) -> tuple[float, bool]:
    """Return the best strength of a Dirichlet prior centred on a model, and whether that clearly beats the model.

    `fitted` is the probability that the model gives each window. The gain at each strength is the log of the
    Dirichlet-multinomial evidence, less the model's log-likelihood.
    """
    totals = np.bincount(windows.past_ids, windows.weights)
    # In a sparse table most counts are 1, and there a ratio of gamma functions is just its argument.
    n_single = np.count_nonzero(windows.weights == 1) - np.count_nonzero(totals == 1)
    not_single = windows.weights != 1
    counts, fitted, totals = windows.weights[not_single], fitted[not_single], totals[totals != 1]
    gains = [
        (gammaln(strength * fitted + counts) - gammaln(strength * fitted)).sum()
        - (gammaln(strength + totals) - gammaln(strength)).sum()
        + n_single * math.log(strength)
        - counts @ np.log(fitted)
        for strength in _STRENGTHS
    ]
    return float(_STRENGTHS[np.argmax(gains)]), bool(max(gains) > _CLEAR_EVIDENCE)


def bound_radius(counts: FloatArray, constants: BoundConstants) -> FloatArray:
    """Return Theorem 17's bound on how far each probability of the (pasts, states) counts may lie from the truth."""
    (alpha, mu, epsilon), totals = constants, counts.sum(axis=1, keepdims=True)
    variance = (mu * counts + alpha) / (constants.slack * totals)
    return np.sqrt(2 * alpha * (1 + epsilon) * variance / totals) + alpha / (3 * totals)


def alpha_for(
    confidence: float, n_rows: float, n_lags: int, n_states: int, mu: float, epsilon: float
) -> float:
    """Return an alpha at which Theorem 17's bounds all hold together, if the lags are right.

    The theorem takes the number of pasts to be at most n. Its proof allows the number of possible pasts too.
    """
    n_pasts = math.exp(min(math.log(max(n_rows, 1)), n_lags * math.log(n_states)))
    least = math.log(4 * n_states * n_pasts / (1 - confidence))
    return least + math.log(math.ceil(math.log(mu * n_rows / least + 2) / math.log1p(epsilon)))
