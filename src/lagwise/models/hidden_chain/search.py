"""Find the best optimum of a hidden chain's likelihood, and choose the number of hidden states by BIC.

The search follows Biernacki, Celeux and Govaert, "Choosing starting values for the EM algorithm for getting the
highest likelihood in multivariate Gaussian mixture models":

1. Every start gets a short run of EM, without covariates, and on a sample if the data are long.
2. The runs are continued, best first. One that cannot catch up is given up.
3. The best few distinct optima are continued with the covariates, if there are any.
4. The winner's hidden states are put in order, and it is finished on all rows.

A run is an `em.Expectation`: parameters with their expected counts, their log-likelihood and their `objective`, which
is the log-likelihood plus two very weak priors. `HiddenMarkovChain` and `explain` call this.

Its `total_counts` are (origins, outcomes) arrays for the first hidden state, the transitions, and then each series'
emissions. `Spans` are runs of rows. Objectives within `SAME_OPTIMUM` of each other count as one optimum.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError
from lagwise.models.hidden_chain import em
from lagwise.models.hidden_chain.em import Expectation
from lagwise.models.hidden_chain.parameters import HiddenParameters
from lagwise.models.hidden_chain.starts import HiddenStarts, HiddenStructure
from lagwise.models.hidden_chain.trellis import LaidOut, Spans, lay_out
from lagwise.models.shared.copies import distinct_sequences
from lagwise.numerics.starts import SAME_OPTIMUM, StartCount

_SAMPLE_ROWS = 20_000  # for the starts; a hidden state that holds 1% of the rows still has 200
_SHORT_SEQUENCE = 30  # rows; longer sequences are seldom identical, so none are looked for
_SHORT_CYCLES, _SEARCH_CYCLES, _FINAL_CYCLES = 4, 80, 300  # in steps 1, 2 and 4; a cycle is three steps of EM
_SEARCH_TOLERANCE = SAME_OPTIMUM / 100  # so that runs to one optimum end close enough to be counted as one
_FINAL_TOLERANCE = 1e-10  # the gain per row and cycle
_MOST_WITH_COVARIATES = 3  # distinct optima; a pass with covariates costs many without
_NEAR_OPTIMUM = 5.0  # in log-likelihood; covariates may change the order of optima that are this close
_FEWEST_VISITS = 0.5  # past labels with a lower expected count were met only by filling holes, or not at all
_TIED_DECIMALS = 3  # mean labels that agree this far are a tie, which rounding error must not decide


class HiddenFit(NamedTuple):
    """The best fit with one number of hidden states."""

    expected: Expectation  # at the estimates, on all rows
    n_params: float
    n_obs: float  # the rows with a label, by weight
    bic: float
    bic_without_covariates: float  # NaN if there are none, or if the starts ran on a sample
    starts: StartCount | None  # how many reached this optimum; None for one hidden state, which has only one

    @property
    def parameters(self) -> HiddenParameters:
        return self.expected.parameters

    @property
    def loglik(self) -> float:
        return self.expected.loglik

    @property
    def lower_bic(self) -> float:
        """What decides the number of hidden states. Covariates may reveal them, but idle ones must not hide them."""
        return float(np.fmin(self.bic, self.bic_without_covariates))


def count_parameters(expected: Expectation) -> float:
    """Count the free parameters. The emissions after past labels that never occur are left out."""
    parameters = expected.parameters
    total = parameters.first.n_free().sum() + parameters.transitions.n_free().sum()
    for table, counts in zip(parameters.emissions, expected.total_counts[2:], strict=True):
        # The origins of an emission table are (hidden state, past labels).
        occurs = counts.sum(axis=1).reshape(parameters.n_hidden, -1).sum(axis=0) >= _FEWEST_VISITS
        total += table.n_free().reshape(parameters.n_hidden, -1)[:, occurs].sum()
    return float(total)


def label_counts(expected: Expectation) -> list[FloatArray]:
    """Return each series' expected (hidden states, labels) counts, summed over the past labels."""
    n_hidden, of_emissions = expected.parameters.n_hidden, expected.total_counts[2:]
    return [counts.reshape(n_hidden, -1, counts.shape[1]).sum(axis=1) for counts in of_emissions]


def label_shares(expected: Expectation) -> list[FloatArray]:
    """Return `label_counts` as the share of each label within each hidden state."""
    counts = [one + em.PSEUDO_COUNT for one in label_counts(expected)]
    return [one / one.sum(axis=1, keepdims=True) for one in counts]


def _natural_order(expected: Expectation, are_labels: bool) -> IntArray:
    """Order the hidden states by what they emit, so that their numbers do not depend on the start.

    If they `are_labels`, each is matched to a label so that most rows are recorded rightly. Otherwise they go by
    their mean label, so that those of a rating scale run from low to high, and in a tie the commonest comes first.
    """
    shares = label_shares(expected)
    if are_labels:
        _, hidden_of_label = linear_sum_assignment(np.sum(shares, axis=0).T, maximize=True)
        return hidden_of_label
    means = np.sum([one @ np.linspace(0, 1, one.shape[1]) for one in shares], axis=0)
    n_rows = label_counts(expected)[0].sum(axis=1)
    return np.lexsort((-n_rows, means.round(_TIED_DECIMALS)))


def _spans_to_fit(data: Coded, silent: BoolArray | None) -> tuple[Spans, float]:
    """Return each weighted sequence up to its last scored label, and the total weight of the scored rows.

    The rows after the last label teach nothing, and would only slow EM.
    """
    is_scored = (data.codes != HOLE).any(axis=0)
    scored = np.flatnonzero(is_scored if silent is None else is_scored & ~silent)
    n_before = np.searchsorted(scored, data.offsets)  # the scored rows before each sequence, and in all
    weights = np.diff(n_before) * (1.0 if data.weights is None else data.weights)
    if not weights.any():
        raise LagwiseError("No row has a state to fit: all are missing. Check the state column.")
    last_scored = scored[n_before[1:][weights > 0] - 1]
    return Spans(data.offsets[:-1][weights > 0], last_scored + 1), float(weights.sum())


class HiddenSearch:
    """Fits hidden chains with one `order` of the labels to one data set, which it prepares only once.

    `first_features` and `features` are the places in `data.columns` of the features that act on the first hidden
    state and on the transitions.
    """

    data: Coded  # with identical short sequences merged
    silent: BoolArray | None  # the rows that `data` gives no weight, whose labels serve only as a past
    spans: Spans  # the rows that are fitted
    n_obs: float

    def __init__(
        self,
        data: Coded,
        order: int,
        rng: np.random.Generator,
        first_features: tuple[int, ...] = (),
        features: tuple[int, ...] = (),
    ) -> None:
        if data.n_rows <= _SHORT_SEQUENCE * (len(data.offsets) - 1):  # the sequences are short on average
            data, _ = distinct_sequences(data, sorted({data.columns[place].covariate for place in features}))
        self.data, self._first_features, self._features = data, first_features, features
        self.silent = None if data.repeats is None else data.repeats == 0
        self.spans, self.n_obs = _spans_to_fit(data, self.silent)
        self._sample = self.spans.sample(_SAMPLE_ROWS)
        self._starts = HiddenStarts(data, self._sample, order, rng)
        self._layouts: dict[tuple[bool, bool], LaidOut] = {}

    def _laid_out(self, spans: Spans, like: HiddenParameters) -> LaidOut:
        """Prepare the sample or all rows for the forward-backward pass, with covariates if `like` has them."""
        key = (spans is self.spans, bool(like.features))
        if key not in self._layouts:
            self._layouts[key] = lay_out(self.data, spans, like, silent=self.silent)
        return self._layouts[key]

    def expectation(self, parameters: HiddenParameters) -> Expectation:
        """Take the E step on all rows."""
        return em.expect(self._laid_out(self.spans, parameters), parameters)

    def _run_on_sample(
        self, parameters: HiddenParameters, max_cycles: int = _SEARCH_CYCLES, *, to_beat: float = -np.inf
    ) -> Expectation:
        sample = self._laid_out(self._sample, parameters)
        return em.run_em(
            sample, parameters, max_cycles=max_cycles, tolerance=_SEARCH_TOLERANCE, to_beat=to_beat
        )

    def _optima(self, starts: list[HiddenParameters], needed: float) -> list[Expectation]:
        """Take steps 1 and 2, and return where each start ended, best first.

        A run is given up if it cannot come near the best so far, or near the objective that is `needed`.
        """
        margin = _NEAR_OPTIMUM if self._features else SAME_OPTIMUM
        short_runs = [self._run_on_sample(start, _SHORT_CYCLES) for start in starts]
        optima = []
        for run in sorted(short_runs, key=lambda run: -run.objective):
            optima.append(
                run if run.converged else self._run_on_sample(run.parameters, to_beat=needed - margin)
            )
            needed = max(needed, optima[-1].objective)
        return sorted(optima, key=lambda run: -run.objective)

    def _with_covariates(self, optima: list[Expectation], start: HiddenParameters) -> list[Expectation]:
        """Take step 3 from the sorted `optima`, and return where each start has then ended.

        `start` is also run with the covariates from its first step, as some hidden states show only through them.
        That run takes the place of the worst, so that the number of starts stays the same.
        """

        def run(parameters: HiddenParameters, best: float) -> Expectation:
            with_slopes = parameters.with_covariates(self._first_features, self._features)
            return self._run_on_sample(with_slopes, to_beat=best - SAME_OPTIMUM)

        ends: list[Expectation] = []
        n_distinct, best = 0, -np.inf
        for place, optimum in enumerate(optima):
            if place > 0 and optima[place - 1].objective - optimum.objective < SAME_OPTIMUM:
                ends.append(ends[-1])  # the same optimum would lead to the same end
            elif n_distinct < _MOST_WITH_COVARIATES:
                ends.append(run(optimum.parameters, best))
                n_distinct, best = n_distinct + 1, max(best, ends[-1].objective)
            else:
                ends.append(optimum._replace(objective=-np.inf))  # counted as not having reached the best
        direct, worst = run(start, best), int(np.argmin([end.objective for end in ends]))
        if direct.objective > ends[worst].objective:
            ends[worst] = direct
        return ends

    def _bic(self, expected: Expectation) -> float:
        return float(-2 * expected.loglik + np.log(max(self.n_obs, 1.0)) * count_parameters(expected))

    def _objective_for(self, bic: float, parameters: HiddenParameters) -> float:
        """Return about the objective that a model of this size needs to reach this BIC, which falls twice as fast."""
        now = self.expectation(parameters)
        return now.objective + (self._bic(now) - bic) / 2

    def fit(self, structure: HiddenStructure, n_starts: int, fewer: HiddenFit | None = None) -> HiddenFit:
        """Fit one structure. Given `fewer`, the fit with one hidden state less, give up if it cannot be beaten."""
        has_hidden_states, is_unsampled = structure.n_hidden > 1, self._sample is self.spans
        to_split = None if fewer is None else fewer.parameters
        starts = [
            self._starts.make(structure, number, to_split)
            for number in range(n_starts if has_hidden_states else 1)
        ]

        needed = -np.inf
        # The starts' BICs compare with that of `fewer` only if they ran on all rows and there are no covariates.
        if fewer is not None and is_unsampled and not self._features:
            needed = self._objective_for(fewer.lower_bic, starts[0])
        ends = self._optima(starts, needed)
        bic_without_covariates = self._bic(ends[0]) if is_unsampled and self._features else np.nan
        if self._features and has_hidden_states:
            ends = self._with_covariates(ends, starts[0])

        best = max(ends, key=lambda run: run.objective)
        parameters = best.parameters
        if not (structure.are_labels and structure.rules):  # rules already tie each hidden state to its label
            parameters = parameters.renumbered(_natural_order(best, structure.are_labels))
        needed = -np.inf
        if fewer is not None and not bic_without_covariates < fewer.lower_bic:  # it has not already won
            needed = self._objective_for(fewer.lower_bic, parameters)
        final = em.run_em(
            self._laid_out(self.spans, parameters),
            parameters,
            max_cycles=_FINAL_CYCLES,
            tolerance=_FINAL_TOLERANCE * self.n_obs,
            to_beat=needed,
        )
        return HiddenFit(
            expected=final,
            n_params=count_parameters(final),
            n_obs=self.n_obs,
            bic=self._bic(final),
            bic_without_covariates=bic_without_covariates,
            starts=StartCount.of([run.objective for run in ends]) if has_hidden_states else None,
        )

    def try_numbers(self, largest: HiddenStructure, n_starts: int) -> list[HiddenFit]:
        """Fit 1, 2, ... hidden states, up to those of `largest`, until one more does not lower BIC."""
        fits = [self.fit(largest._replace(n_hidden=1), n_starts)]
        for n_hidden in range(2, largest.n_hidden + 1):
            fits.append(self.fit(largest._replace(n_hidden=n_hidden), n_starts, fewer=fits[-1]))
            if fits[-1].lower_bic >= fits[-2].lower_bic:
                break
        return fits
