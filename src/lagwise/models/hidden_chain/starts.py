"""Starting values for a hidden chain's EM. `search` asks for them by number.

They are of several kinds, as each kind misses some optima. Start 0 uses no random numbers, and no start has
covariates. A start is built as positive weights: (hidden, hidden) for the transitions, and for each series
(hidden, contexts, labels) for the emissions, where a *context* is the `order` labels before a row.

With K labels there are (K + 1)^order contexts, as a step before the sequence counts as one more label.
`data.pasts(rows, lags)` is the (rows, lags) labels, where lag 0 is the row itself.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.rules.transitions import NO_RULES, Rules
from lagwise.models.hidden_chain.parameters import HiddenParameters, LogitTable, context_codes
from lagwise.models.hidden_chain.trellis import Spans

# These shape the starts alone, and were not tuned. A pair is the range of a random draw.
_STAYING, _STAYING_RANGE = 0.8, (0.6, 0.98)  # the weight of staying in a hidden state
_ERROR_RATE, _ERROR_RATE_RANGE = 0.1, (0.01, 0.4)  # the weight of recording a label at random
_BLOCK_ROWS_RANGE = (4, 200)
_BAND_DECAY = 2.0  # in log weight, for each band that a label lies from a hidden state's own
_SHARPENING = 1.5  # a power of the observed transitions; errors blur them, so the true ones are sharper
_SMALL_NOISE, _SPLIT_NOISE, _LARGE_NOISE = 0.3, 0.5, 1.5  # deviations of the noise added to log weights
# The weight of a uniform distribution in every start, as EM is slow to leave a probability near 0.
_FLOOR = 0.02
_HALF_COUNT = 0.5  # added to observed counts, so that none is 0


class HiddenStructure(NamedTuple):
    """Which hidden chain is to be fitted."""

    n_hidden: int
    order: int = 0  # how many past labels a label depends on
    hidden_order: int = 1
    are_labels: bool = False  # whether the hidden states are the labels themselves, recorded with error
    rules: Rules = NO_RULES  # the absorbing states and forbidden moves, which then bind the hidden chain too


def _shares(weights: FloatArray) -> FloatArray:
    return weights / weights.sum(axis=-1, keepdims=True)


def _sticky(size: int, staying: float) -> FloatArray:
    """Return the matrix that keeps a state with the weight `staying`, and otherwise draws any at random."""
    return staying * np.eye(size) + (1 - staying) / size


def _assembled(
    structure: HiddenStructure, transitions: FloatArray, emissions: list[FloatArray]
) -> HiddenParameters:
    """Make parameters from weights. Emissions with one context serve for all. Zeros set here stay zero in EM."""
    hidden, order = structure.n_hidden, structure.order
    emissions = [_shares(one) + _FLOOR / one.shape[2] for one in emissions]
    transitions = _shares(transitions) + _FLOOR / hidden
    if structure.are_labels and len(emissions) == 1:
        rules = structure.rules.of(series=0, n_states=hidden)
        transitions = transitions * rules.allowed(np.arange(hidden))
        # An absorbing state is taken as recorded exactly: were it ever wrong, the data would show it being left.
        can_be_confused = ~np.isin(np.arange(hidden), rules.absorbing)
        can_record = np.eye(hidden, dtype=bool) | np.outer(can_be_confused, can_be_confused)
        emissions[0] = emissions[0] * can_record[:, None]
    tables = []
    for weights in emissions:
        n_labels = weights.shape[2]
        every_context = np.broadcast_to(weights, (hidden, (n_labels + 1) ** order, n_labels))
        tables.append(LogitTable.of(_shares(every_context).reshape(-1, n_labels)))
    # A chain of higher order starts as one of first order: the older states make no difference.
    by_history = np.tile(_shares(transitions), (hidden ** (structure.hidden_order - 1), 1))
    return HiddenParameters(
        order,
        structure.hidden_order,
        first=LogitTable.of(np.full((1, hidden), 1 / hidden)),
        transitions=LogitTable.of(by_history),
        emissions=tables,
    )


class HiddenStarts:
    """Makes the starts for the rows of `spans`, from counts of their labels."""

    def __init__(self, data: Coded, spans: Spans, order: int, rng: np.random.Generator) -> None:
        self._rng, self._n_labels, self._order = rng, data.n_states, order
        rows = spans.rows()
        self._pairs = data.pasts(rows, [1, 0])  # each row's last label and its own, in the first series
        self._cells = []  # per series and row: context * labels + label, or HOLE if either has a hole
        for series, count in enumerate(data.n_states):
            window = data.pasts(rows, range(order, -1, -1), series, outside=count).astype(np.int64)
            cells = context_codes(window[:, :-1], count) * count + window[:, -1]
            self._cells.append(np.where((window == HOLE).any(axis=1), HOLE, cells))
        # Per series, the (contexts, labels) frequencies of all rows together.
        self._pooled = [
            _shares(counts + _HALF_COUNT / counts.shape[1]) for counts in self._counts(slice(None))
        ]

    def _counts(self, rows: slice) -> list[FloatArray]:
        """Count each series' (contexts, labels) in some of the rows."""
        tables = []
        for cells, count in zip(self._cells, self._n_labels, strict=True):
            seen, n_contexts = cells[rows][cells[rows] != HOLE], (count + 1) ** self._order
            tables.append(
                np.bincount(seen, minlength=n_contexts * count).reshape(-1, count).astype(np.float64)
            )
        return tables

    def _log_uniform(self, limits: tuple[float, float]) -> float:
        return float(np.exp(self._rng.uniform(*np.log(limits))))

    def _with_noise(self, weights: FloatArray, deviation: float) -> FloatArray:
        return weights * np.exp(deviation * self._rng.normal(size=weights.shape))

    def _bands(self, n_hidden: int) -> list[FloatArray]:
        """Return emissions in which each hidden state favours a band of neighbouring labels, as on a rating scale.

        The labels are laid in order along a line from 0 to `n_hidden`, each as wide as its share of the rows.
        Hidden state h has the band from h to h + 1.
        """
        emissions = []
        for pooled, counts in zip(self._pooled, self._counts(slice(None)), strict=True):
            shares = _shares(counts.sum(axis=0) + _HALF_COUNT)
            middles_of_labels = (shares.cumsum() - shares / 2) * n_hidden
            middles_of_bands = np.arange(n_hidden) + 0.5
            distances = np.abs(middles_of_labels - middles_of_bands[:, None])
            emissions.append(pooled * np.exp(-_BAND_DECAY * distances)[:, None])
        return emissions

    def _blocks(self, n_hidden: int) -> list[FloatArray]:
        """Return emissions in which each hidden state copies a random block of rows, as suits regimes that last."""
        length = round(self._log_uniform(_BLOCK_ROWS_RANGE))
        firsts = self._rng.integers(max(len(self._pairs) - length, 1), size=n_hidden)
        blocks = [self._counts(slice(first, first + length)) for first in firsts]
        return [
            np.array([block[series] + pooled for block in blocks])
            for series, pooled in enumerate(self._pooled)
        ]

    def _misread(self, structure: HiddenStructure, number: int) -> HiddenParameters:
        """Start a chain recorded with error from the labels' own transitions, and from some rate of errors."""
        count = structure.n_hidden
        last, label = self._pairs[(self._pairs != HOLE).all(axis=1)].T
        observed = np.bincount(last * count + label, minlength=count**2).reshape(count, count)
        transitions = (observed + _HALF_COUNT) ** _SHARPENING
        rate = _ERROR_RATE if number == 0 else self._log_uniform(_ERROR_RATE_RANGE)
        emissions = [_sticky(count, 1 - rate)[:, None] for _ in self._n_labels]
        if number > 0:
            transitions = self._with_noise(transitions, _SMALL_NOISE)
            emissions = [self._with_noise(one, _SMALL_NOISE) for one in emissions]
        return _assembled(structure, transitions, emissions)

    def make(
        self, structure: HiddenStructure, number: int, fewer: HiddenParameters | None = None
    ) -> HiddenParameters:
        """Make the start with this number. `fewer` is the best fit with one hidden state less, if there is one.

        After start 0, three kinds take turns: a split of one of `fewer`'s states, blocks of rows, and pure noise.
        """
        hidden = structure.n_hidden
        if structure.are_labels:
            return self._misread(structure, number)
        if number == 0:
            return _assembled(structure, _sticky(hidden, _STAYING), self._bands(hidden))
        transitions = _sticky(hidden, self._rng.uniform(*_STAYING_RANGE))
        turn, kind = number // 3, ("noise", "split", "blocks")[number % 3]
        if kind == "noise":
            # Hidden states need not last: those of a song or a gene follow each other in turn.
            emissions = [self._with_noise(np.array([one] * hidden), _LARGE_NOISE) for one in self._pooled]
            transitions = self._rng.dirichlet(np.ones(hidden), hidden)
        elif kind == "split" and fewer is not None:
            states = [*range(fewer.n_hidden), turn % fewer.n_hidden]  # one of them twice
            copies = (fewer.label_probabilities(series)[states] for series in range(len(self._n_labels)))
            emissions = [self._with_noise(one, _SPLIT_NOISE) for one in copies]
        else:
            emissions = self._blocks(hidden)
        return _assembled(structure, transitions, emissions)
