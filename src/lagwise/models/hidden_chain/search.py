"""Find the best optimum of a hidden chain's likelihood, and choose the number of hidden states by BIC.

Every start gets a short run of EM, without covariates and on a sample of long data. The runs are then continued,
best first, and one that cannot catch up is given up (Biernacki, Celeux and Govaert, "Choosing starting values for
the EM algorithm for getting the highest likelihood in multivariate Gaussian mixture models"). The best few optima
get the covariates, and the winner is finished on all rows. `HiddenMarkovChain` and `explain` call this.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, joined_ranges, spread_sequences
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError
from lagwise.models.hidden_chain import em
from lagwise.models.hidden_chain.em import Expectation
from lagwise.models.hidden_chain.parameters import HiddenParameters
from lagwise.models.hidden_chain.starts import HiddenStructure, Starts
from lagwise.models.hidden_chain.trellis import LaidOut, Spans, lay_out
from lagwise.models.shared.copies import distinct_sequences
from lagwise.numerics.starts import SAME_OPTIMUM, StartCount

_SAMPLE_ROWS = 20_000  # for the starts; a hidden state that holds 1% of the rows still has 200
_LONGEST_PIECE = 1_000  # rows; a long sequence is sampled in pieces, so that all its regimes are met
_SHORT_SEQUENCE = 30  # rows; longer sequences are seldom identical, so none are looked for
_SHORT_CYCLES, _SEARCH_CYCLES, _FINAL_CYCLES = 4, 80, 300  # a cycle is three passes over the rows
_SEARCH_TOLERANCE = SAME_OPTIMUM / 100  # so that runs to one optimum end within SAME_OPTIMUM of each other
_FINAL_TOLERANCE = 1e-10  # the gain per row and cycle
_MOST_WITH_COVARIATES = 3  # distinct optima; a pass with covariates costs many without
_NEAR_OPTIMUM = 5.0  # in log-likelihood; covariates may change the order of optima that are this close
_FEWEST_VISITS = 0.5  # a context with a lower expected count was met only by filling holes, or not at all


class HiddenFit(NamedTuple):
    """The best fit with one number of hidden states."""

    expected: Expectation  # at the estimates, on all rows
    n_params: float
    n_obs: float  # the rows with a label, by weight
    bic: float
    bic_without_covariates: float  # NaN where it is not known
    starts: StartCount | None  # None for one hidden state, which has one optimum

    @property
    def parameters(self) -> HiddenParameters:
        return self.expected.parameters

    @property
    def loglik(self) -> float:
        return self.expected.loglik

    @property
    def score(self) -> float:
        """The lower BIC: covariates may reveal hidden states, but idle ones must not hide them."""
        return float(np.fmin(self.bic, self.bic_without_covariates))


def sample_of(spans: Spans, most_rows: int) -> Spans:
    """Return about `most_rows` of the rows, as whole short sequences and pieces of long ones; or `spans` itself."""
    lengths = spans.stops - spans.starts
    if lengths.sum() <= most_rows:
        return spans
    n_pieces = -(-lengths // _LONGEST_PIECE)
    starts = spans.starts.repeat(n_pieces) + _LONGEST_PIECE * joined_ranges(np.zeros_like(n_pieces), n_pieces)
    stops = np.minimum(starts + _LONGEST_PIECE, spans.stops.repeat(n_pieces))
    chosen = spread_sequences(stops - starts, most_rows)
    return Spans(starts[chosen], stops[chosen])


def count_parameters(expected: Expectation) -> float:
    """Count the free parameters, leaving out the emissions of contexts that do not occur."""
    parameters, total = expected.parameters, 0.0
    for place, (table, counts) in enumerate(zip(parameters.tables, expected.counts, strict=True)):
        free = (table.allowed.sum(axis=1) - 1) * table.n_terms
        if place >= 2:
            visits = counts.sum(axis=(0, 2)).reshape(parameters.n_hidden, -1).sum(axis=0)
            free = free * np.tile(visits >= _FEWEST_VISITS, parameters.n_hidden)
        total += float(free.sum())
    return total


def label_counts(expected: Expectation) -> list[FloatArray]:
    """Return each series' expected (hidden states, labels) counts, over all contexts."""
    n_hidden = expected.parameters.n_hidden
    return [counts.reshape(n_hidden, -1, counts.shape[2]).sum(axis=1) for counts in expected.counts[2:]]


def _natural_order(expected: Expectation, are_labels: bool) -> IntArray:
    """Order the hidden states by what they emit, so that their numbers do not depend on the start.

    True labels are matched to the labels that they are most often recorded as. Other hidden states go by their
    mean label, so that those of a rating scale run from low to high, and then the commonest first.
    """
    counts = [one + em.PSEUDO_COUNT for one in label_counts(expected)]
    shares = [one / one.sum(axis=1, keepdims=True) for one in counts]
    if are_labels:
        return linear_sum_assignment(np.sum(shares, axis=0).T, maximize=True)[1]
    means = np.sum([one @ np.linspace(0, 1, one.shape[1]) for one in shares], axis=0)
    return np.lexsort((-counts[0].sum(axis=1), means.round(3)))


class HiddenSearch:
    """Fits hidden chains with one `order` of the labels to one data set, which it lays out only once.

    `first_features` and `features` are the places in `data.columns` of the features that act on the first hidden
    state and on the transitions. Rows that `data` gives no weight emit nothing.
    """

    def __init__(
        self,
        data: Coded,
        order: int,
        rng: np.random.Generator,
        first_features: tuple[int, ...] = (),
        features: tuple[int, ...] = (),
    ) -> None:
        if data.n_rows <= _SHORT_SEQUENCE * (len(data.offsets) - 1):
            data = distinct_sequences(data, sorted({data.columns[place].covariate for place in features}))[0]
        self.data, self._first_features, self._features = data, first_features, features
        self.silent: BoolArray | None = None if data.repeats is None else data.repeats == 0
        is_seen = (data.codes != HOLE).any(axis=0)
        seen = np.flatnonzero(is_seen if self.silent is None else is_seen & ~self.silent)
        # Rows after a sequence's last label teach nothing, and would only slow EM.
        edges = np.searchsorted(seen, data.offsets)
        weights = np.diff(edges) * (1.0 if data.weights is None else data.weights)
        if not weights.any():
            raise LagwiseError("No row has a state to fit: all are missing. Check the state column.")
        self.spans = Spans(data.offsets[:-1][weights > 0], seen[edges[1:][weights > 0] - 1] + 1)
        self.n_obs = float(weights.sum())
        self._sample = sample_of(self.spans, _SAMPLE_ROWS)
        self._starts = Starts(data, self._sample, order, rng)
        self._layouts: dict[tuple[bool, bool], LaidOut] = {}

    def _laid_out(self, spans: Spans, like: HiddenParameters) -> LaidOut:
        key = (spans is self.spans, bool(like.features))
        if key not in self._layouts:
            self._layouts[key] = lay_out(self.data, spans, like, silent=self.silent)
        return self._layouts[key]

    def expectation(self, parameters: HiddenParameters) -> Expectation:
        """Take the E step on all rows."""
        return em.expect(self._laid_out(self.spans, parameters), parameters)

    def _continued(self, parameters: HiddenParameters, to_beat: float) -> Expectation:
        sample = self._laid_out(self._sample, parameters)
        return em.run_em(
            sample, parameters, max_cycles=_SEARCH_CYCLES, tolerance=_SEARCH_TOLERANCE, to_beat=to_beat
        )

    def _optima(self, starts: list[HiddenParameters], needed: float) -> list[Expectation]:
        """Run every start without covariates, and return where each ended, best first."""
        sample = self._laid_out(self._sample, starts[0])
        runs = [
            em.run_em(sample, one, max_cycles=_SHORT_CYCLES, tolerance=_SEARCH_TOLERANCE) for one in starts
        ]
        optima, margin = [], _NEAR_OPTIMUM if self._features else SAME_OPTIMUM
        for run in sorted(runs, key=lambda run: -run.objective):
            optima.append(run if run.converged else self._continued(run.parameters, needed - margin))
            needed = max(needed, optima[-1].objective)
        return sorted(optima, key=lambda run: -run.objective)

    def _with_covariates(self, optima: list[Expectation], start: HiddenParameters) -> list[Expectation]:
        """Continue the best distinct `optima` with covariates, and return where each start has then ended.

        `start` is also run with them from its first step, as some hidden states show only through covariates.
        """
        ends: list[Expectation] = []
        n_distinct, best = 0, -np.inf
        for place, optimum in enumerate(optima):
            if place and optima[place - 1].objective - optimum.objective < SAME_OPTIMUM:
                ends.append(ends[-1])
            elif n_distinct < _MOST_WITH_COVARIATES:
                parameters = optimum.parameters.with_covariates(self._first_features, self._features)
                ends.append(self._continued(parameters, best - SAME_OPTIMUM))
                n_distinct, best = n_distinct + 1, max(best, ends[-1].objective)
            else:
                ends.append(optimum._replace(objective=-np.inf))
        direct = self._continued(
            start.with_covariates(self._first_features, self._features), best - SAME_OPTIMUM
        )
        worst = min(range(len(ends)), key=lambda place: ends[place].objective)
        if direct.objective > ends[worst].objective:
            ends[worst] = direct
        return ends

    def _bic(self, expected: Expectation) -> float:
        return float(-2 * expected.loglik + np.log(max(self.n_obs, 1.0)) * count_parameters(expected))

    def _objective_at(self, bic: float, like: Expectation) -> float:
        """Return about the objective at which a model with the parameters of `like` would have this BIC."""
        return like.objective + (self._bic(like) - bic) / 2

    def fit(self, structure: HiddenStructure, n_starts: int, fewer: HiddenFit | None = None) -> HiddenFit:
        """Fit one structure. Given `fewer`, the fit with one hidden state less, give up if it cannot be beaten."""
        n_starts = n_starts if structure.n_hidden > 1 else 1
        starts = [self._starts.make(structure, one, fewer and fewer.parameters) for one in range(n_starts)]
        is_whole, to_beat = self._sample is self.spans, np.inf if fewer is None else fewer.score
        needed = -np.inf
        if is_whole and not self._features:
            needed = self._objective_at(to_beat, self.expectation(starts[0]))
        ends = self._optima(starts, needed)
        plain_bic = self._bic(ends[0]) if is_whole and self._features else np.nan
        if self._features and structure.n_hidden > 1:
            ends = self._with_covariates(ends, starts[0])
        best = max(ends, key=lambda run: run.objective)
        parameters = best.parameters
        if not (structure.are_labels and structure.rules):  # rules already tie hidden states to labels
            parameters = parameters.renumbered(_natural_order(best, structure.are_labels))
        whole = self._laid_out(self.spans, parameters)
        needed = -np.inf
        if fewer is not None and not plain_bic < to_beat:
            needed = self._objective_at(to_beat, self.expectation(parameters))
        final = em.run_em(
            whole,
            parameters,
            max_cycles=_FINAL_CYCLES,
            tolerance=_FINAL_TOLERANCE * self.n_obs,
            to_beat=needed,
        )
        count = StartCount.of([run.objective for run in ends]) if structure.n_hidden > 1 else None
        return HiddenFit(final, count_parameters(final), self.n_obs, self._bic(final), plain_bic, count)

    def try_numbers(self, largest: HiddenStructure, n_starts: int) -> list[HiddenFit]:
        """Fit 1, 2, ... hidden states, up to those of `largest`, until one more does not lower BIC."""
        fits = [self.fit(largest._replace(n_hidden=1), n_starts)]
        while len(fits) < largest.n_hidden and (len(fits) == 1 or fits[-1].score < fits[-2].score):
            fits.append(self.fit(largest._replace(n_hidden=len(fits) + 1), n_starts, fits[-1]))
        return fits
