"""Starting values for a hidden chain's EM. They are of several kinds, as each kind misses some optima.

The first start of any model uses no random numbers. All starts are without covariates.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.rules.transitions import NO_RULES, Rules
from lagwise.models.hidden_chain.parameters import HiddenParameters, LogitTable
from lagwise.models.hidden_chain.trellis import Spans

# These shape the starts alone. EM moves away from all of them.
_STAYING = 0.8
_ERROR_RATE = 0.1
_ERROR_RATES = (0.01, 0.4)
_BLOCK_ROWS = (4, 200)
_FLOOR = 0.02  # the least share of any outcome, relative to the uniform distribution


class HiddenStructure(NamedTuple):
    """Which hidden chain is to be fitted."""

    n_hidden: int
    order: int = 0
    hidden_order: int = 1
    are_labels: bool = False  # whether the hidden states are the labels themselves, recorded with error
    rules: Rules = NO_RULES  # which then bind the hidden chain too


def _shares(weights: FloatArray) -> FloatArray:
    return weights / weights.sum(axis=-1, keepdims=True)


def _assembled(
    structure: HiddenStructure, transitions: FloatArray, emissions: list[FloatArray]
) -> HiddenParameters:
    """Make parameters from positive weights: (H, H) of transitions, and per series (H, contexts or 1, labels)."""
    hidden, order = structure.n_hidden, structure.order
    emissions = [_shares(one) + _FLOOR / one.shape[2] for one in emissions]
    transitions = _shares(transitions) + _FLOOR / hidden
    if structure.are_labels and len(emissions) == 1:
        rules = structure.rules.of(0, hidden)
        transitions = transitions * rules.allowed(np.arange(hidden))
        # An absorbing state is taken as recorded exactly: were it ever wrong, the data would show it being left.
        is_end = rules.is_absorbing[:-1]
        emissions[0] = emissions[0] * (np.eye(hidden, dtype=bool) | ~(is_end[:, None] | is_end))[:, None]
    tables = []
    for weights in emissions:
        n_labels = weights.shape[2]
        every_context = np.broadcast_to(weights, (hidden, (n_labels + 1) ** order, n_labels))
        tables.append(LogitTable.of(_shares(every_context).reshape(-1, n_labels)))
    by_history = np.tile(_shares(transitions), (hidden ** (structure.hidden_order - 1), 1))
    first = LogitTable.of(np.full((1, hidden), 1 / hidden))
    return HiddenParameters(order, structure.hidden_order, first, LogitTable.of(by_history), tables)


def _sticky(n_hidden: int, staying: float) -> FloatArray:
    return staying * np.eye(n_hidden) + (1 - staying) / n_hidden


class Starts:
    """Makes the starts for some spans of data."""

    def __init__(self, data: Coded, spans: Spans, order: int, rng: np.random.Generator) -> None:
        self._rng, self._n_states, self._order = rng, data.n_states, order
        rows = spans.rows()
        self._pairs = data.pasts(rows, [1, 0])  # of the first series
        self._cells = []  # per series and row: context * labels + label, or HOLE if either has a hole
        for series, count in enumerate(data.n_states):
            window = data.pasts(rows, range(order, -1, -1), series, outside=count).astype(np.int64)
            cells = window[:, :-1] @ (count + 1) ** np.arange(order - 1, -1, -1) * count + window[:, -1]
            self._cells.append(np.where((window == HOLE).any(axis=1), HOLE, cells))
        self._pooled = [_shares(counts + 0.5 / counts.shape[1]) for counts in self._counts(slice(None))]

    def _counts(self, rows: slice) -> list[FloatArray]:
        """Count each series' (contexts, labels) in some of the rows."""
        return [
            np.bincount(cells[rows] - HOLE, minlength=(count + 1) ** self._order * count + 1)[1:]
            .reshape(-1, count)
            .astype(np.float64)
            for cells, count in zip(self._cells, self._n_states, strict=True)
        ]

    def _bands(self, n_hidden: int) -> list[FloatArray]:
        """Let each hidden state favour a band of neighbouring labels, as suits a rating scale."""
        emissions = []
        for pooled, counts in zip(self._pooled, self._counts(slice(None)), strict=True):
            shares = _shares(counts.sum(axis=0) + 0.5)
            distances = (shares.cumsum() - shares / 2) * n_hidden - (np.arange(n_hidden)[:, None] + 0.5)
            emissions.append(pooled * np.exp(-np.abs(distances) * 2)[:, None])
        return emissions

    def _blocks(self, n_hidden: int) -> list[FloatArray]:
        """Let each hidden state emit as a random block of rows does, as suits regimes that last."""
        length = round(np.exp(self._rng.uniform(*np.log(_BLOCK_ROWS))))
        firsts = self._rng.integers(max(len(self._pairs) - length, 1), size=n_hidden)
        blocks = [self._counts(slice(first, first + length)) for first in firsts]
        return [
            np.array([block[series] + pooled for block in blocks])
            for series, pooled in enumerate(self._pooled)
        ]

    def _tilted(self, emissions: list[FloatArray], spread: float) -> list[FloatArray]:
        return [one * np.exp(spread * self._rng.normal(size=one.shape)) for one in emissions]

    def _misread(self, structure: HiddenStructure, number: int) -> HiddenParameters:
        """Start from the labels' own transitions, sharpened, and from some rate of errors."""
        count = structure.n_hidden
        last, label = self._pairs[(self._pairs != HOLE).all(axis=1)].T
        transitions = (
            np.bincount(last * count + label, minlength=count**2).reshape(count, count) + 0.5
        ) ** 1.5
        rate = _ERROR_RATE if number == 0 else np.exp(self._rng.uniform(*np.log(_ERROR_RATES)))
        emissions = [_sticky(count, 1 - rate)[:, None]] * len(self._n_states)
        if number:
            transitions, *emissions = self._tilted([transitions, *emissions], 0.3)
        return _assembled(structure, transitions, emissions)

    def make(
        self, structure: HiddenStructure, number: int, fewer: HiddenParameters | None = None
    ) -> HiddenParameters:
        """Make the start with this number. `fewer` is the best fit with one hidden state less, if there is one."""
        hidden, rng = structure.n_hidden, self._rng
        if structure.are_labels:
            return self._misread(structure, number)
        if number == 0:
            return _assembled(structure, _sticky(hidden, _STAYING), self._bands(hidden))
        transitions = _sticky(hidden, rng.uniform(0.6, 0.98))
        if number % 3 == 1 and fewer is not None:  # split one of its hidden states in two
            states = np.append(np.arange(hidden - 1), number // 3 % (hidden - 1))
            copies = [fewer.label_probabilities(series)[states] for series in range(len(self._n_states))]
            return _assembled(structure, transitions, self._tilted(copies, 0.5))
        if number % 3:
            return _assembled(structure, transitions, self._blocks(hidden))
        # Hidden states need not last: those of a song or a gene follow each other in turn.
        emissions = self._tilted([np.array([pooled] * hidden) for pooled in self._pooled], 1.5)
        return _assembled(structure, rng.dirichlet(np.ones(hidden), hidden), emissions)
