"""The table of transition probabilities on the chosen lags (equation 7), its bounds, and prediction from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from lagwise.arrays import HOLE, CodeArray, FloatArray
from lagwise.models.base.fields import Fields
from lagwise.models.shared.mixtures.past_counts import Tally, tally_of
from lagwise.models.sparse_mtd.pcp_cut_step import Constants

BEFORE_START = HOLE - 1

_STRENGTHS = 2.0 ** np.arange(-1, 13)
_CLEAR_EVIDENCE = 3.0  # a Bayes factor of 20


def _keys(pasts: CodeArray, lowest: int) -> NDArray[np.void]:
    """Bytes that sort as the pasts do, for any number of lags."""
    shifted = np.ones((len(pasts), pasts.shape[1] + 1), dtype=">u2")
    shifted[:, 1:] = pasts - lowest
    return shifted.view(f"V{2 * shifted.shape[1]}").ravel()


@dataclass(frozen=True)
class Table:
    """Stored by what occurred. A past with holes has its own row, which only predictions use."""

    tally: Tally
    strength: float  # how many rows' worth of the MTD law each past gets before its own counts
    outside: int = HOLE  # the code of a step before the start of a sequence

    @cached_property
    def _index(self) -> tuple[NDArray[np.void], Any]:
        first = self.tally.new_past
        return _keys(self.tally.pasts[first], self.outside), np.append(np.flatnonzero(first), len(first))

    def laws(self, pasts: CodeArray, prior: FloatArray) -> FloatArray:
        """The counts of each past, shrunk toward its row of `prior`."""
        (known, edges), keys, counts = self._index, _keys(pasts, self.outside), self.strength * prior
        if len(known):
            cells = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            rows = np.flatnonzero(known[cells] == keys)
            lines, stops = edges[cells[rows]], edges[cells[rows] + 1]
            while len(rows):
                counts[rows, self.tally.targets[lines]] += self.tally.counts[lines]
                more = lines + 1 < stops
                rows, lines, stops = rows[more], lines[more] + 1, stops[more]
        return counts / counts.sum(axis=1, keepdims=True)

    def record(self) -> dict[str, Any]:
        return self.tally._asdict() | {"strength": self.strength, "outside": self.outside}

    @classmethod
    def read(cls, fields: Fields, n_lags: int, n_states: int) -> "Table":
        outside = fields.integer("outside", BEFORE_START, HOLE) if fields.has("outside") else HOLE
        counts = fields.array("counts", np.float64, (None,), 5e-324)
        pasts = fields.array("pasts", np.int32, (len(counts), n_lags), outside, n_states - 1)
        targets = fields.array("targets", np.int32, (len(counts),), 0, n_states - 1)
        return cls(tally_of(pasts, targets, counts), fields.number("strength", 1e-6, 1e12), outside)


def table_loglik(tally: Tally) -> float:
    cells = tally.cells
    return float(tally.counts @ np.log(tally.counts / np.bincount(cells, tally.counts)[cells]))


def weigh_table(tally: Tally, fitted: FloatArray) -> tuple[float, bool]:
    """The best strength of a Dirichlet prior centred on a law, and whether that clearly beats the law itself.

    `fitted` is the probability that the law gives each line of the tally.
    """
    totals = np.bincount(tally.cells, tally.counts)
    # In a sparse table most counts are 1, and there a ratio of gamma functions is just its argument.
    n_single = np.count_nonzero(tally.counts == 1) - np.count_nonzero(totals == 1)
    counts, fitted, totals = tally.counts[tally.counts != 1], fitted[tally.counts != 1], totals[totals != 1]
    gains = [
        (gammaln(strength * fitted + counts) - gammaln(strength * fitted)).sum()
        - (gammaln(strength + totals) - gammaln(strength)).sum()
        + n_single * math.log(strength)
        - counts @ np.log(fitted)
        for strength in _STRENGTHS
    ]
    return float(_STRENGTHS[np.argmax(gains)]), bool(max(gains) > _CLEAR_EVIDENCE)


def bound_radius(counts: FloatArray, constants: Constants) -> FloatArray:
    """Theorem 17: how far each probability of the (pasts, states) counts may lie from the truth."""
    (alpha, mu, epsilon), totals = constants, counts.sum(axis=1, keepdims=True)
    variance = (mu * counts + alpha) / (constants.slack * totals)
    return np.sqrt(2 * alpha * (1 + epsilon) * variance / totals) + alpha / (3 * totals)


def alpha_for(
    confidence: float, n_rows: float, n_lags: int, n_states: int, mu: float, epsilon: float
) -> float:
    """An alpha at which Theorem 17's bounds all hold together, if the lags are right.

    The theorem takes the number of pasts to be at most n. Its proof allows the number of possible pasts too.
    """
    n_pasts = math.exp(min(math.log(max(n_rows, 1)), n_lags * math.log(n_states)))
    least = math.log(4 * n_states * n_pasts / (1 - confidence))
    return least + math.log(math.ceil(math.log(mu * n_rows / least + 2) / math.log1p(epsilon)))
