"""Fit the two hidden chains that can make a first-order process look as if it had a long memory.

With *reporting error*, the true states are a first-order chain, and each is sometimes recorded as another. With
*regimes*, the process switches between two first-order chains. Each is fitted by a short run of the hidden chain's EM
from one start, which uses no random numbers. It then enters a submodel as a single term: the log of its predictions
over those of a first-order chain. Its own parameters are paid for by the approximate evidence of Cheeseman and Stutz,
"Bayesian classification (AutoClass): theory and results", which treats the expected counts as if they were seen.

A run of EM ends in an `Expectation`. Its `counts` are the expected counts of three tables, each with a first axis of
length 1: the first hidden state, the (from, to) hidden transitions, and the (hidden state and context, label)
emissions. A *context* is the label before. Regimes have one for each label and a last one for a sequence's first row,
and reporting error has just one. `HiddenSearch` only picks the rows to fit here.
"""

import numpy as np
from scipy.special import gammaln, xlogy

from lagwise.arrays import FloatArray
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.hidden_chain import em, filtering
from lagwise.models.hidden_chain.parameters import HiddenParameters, LogitTable
from lagwise.models.hidden_chain.search import HiddenSearch
from lagwise.models.hidden_chain.starts import HiddenStarts, HiddenStructure
from lagwise.models.hidden_chain.trellis import lay_out
from lagwise.numerics.score_tests import first_order_probabilities
from lagwise.workflow.questions.explain.parts import HiddenAccount
from lagwise.workflow.questions.explain.submodels import Submodels

REPORTING_ERROR, REGIME = "reporting error", "regime"
MOST_STATES = 12  # a pass over the rows grows with the square of the states, and so do the parameters

_MOST_CYCLES = 12  # of EM, at three passes each; a hidden chain that is really there needs fewer
_TOLERANCE = 0.1  # in log-likelihood, far below the margins by which accounts are compared
_MOST_WRONG = 0.3  # the share of wrong labels beyond which the hidden states are no longer the labels
_RARE = 0.01  # the share of a true state below which its errors are too few to judge it by
_BLOCK_ROWS = 20  # in the blocks that the start sorts into regimes; shorter regimes would pass for memory
_SHORTEST_REGIME = 10  # steps on average; hidden states that alternate faster are a memory, and no regimes
_FEWEST_SWITCHES = 4  # with fewer, regimes are a change point or a drift
_SWITCHES_PER_SEQUENCE = 0.5  # with fewer, a panel's regimes are lasting differences between its sequences
_PRIOR_ROWS = 4.0 ** np.arange(1, 6)  # the strengths of the Dirichlet prior among which the evidence chooses
_RATE_COST = 2.5  # in log evidence, for a rate of errors or of switches: about a twelfth of its range is left


def _occam(counts: FloatArray, centre: FloatArray) -> tuple[float, float]:
    """Return the log Occam factor of (rows, outcomes) expected `counts`, and their effective number of parameters.

    Each row has a Dirichlet prior around its row of `centre`. The factor is the Dirichlet-multinomial evidence over
    the highest likelihood, at the best of a few strengths.

    The parameters are counted as the outcomes with over half an expected row, less one in each row of the table.
    """
    totals = counts.sum(axis=1)
    highest = xlogy(counts, counts / np.maximum(totals, 1e-300)[:, None]).sum()
    prior = _PRIOR_ROWS[:, None, None] * np.maximum(centre, 1e-9)
    evidence = (gammaln(prior + counts) - gammaln(prior)).sum(axis=(1, 2))
    evidence -= (gammaln(_PRIOR_ROWS[:, None] + totals) - gammaln(_PRIOR_ROWS[:, None])).sum(axis=1)
    return float(evidence.max() - highest), float(np.maximum((counts > 0.5).sum(axis=1) - 1, 0).sum())


class HiddenChains:
    """Fits hidden chains to the data of some submodels, under their absorbing states and forbidden moves."""

    def __init__(self, models: Submodels, rules: Rules) -> None:
        self._models, self._rules, self._n_states = models, rules, models.reader.n_states
        self._last = models.data.y[models.rows - 1].astype(np.int64)
        y, weights, _ = models.observed
        self._first_order = first_order_probabilities(self._last, y, weights, self._n_states)
        self._unused_generator = np.random.default_rng(0)

    def _run_em(self, search: HiddenSearch, start: HiddenParameters) -> em.Expectation:
        """Run EM from `start`, on the rows that `search` has picked."""
        laid_out = lay_out(search.data, search.spans, start, silent=search.silent)
        return em.run_em(laid_out, start, max_cycles=_MOST_CYCLES, tolerance=_TOLERANCE)

    def _account(
        self, source: str, fitted: HiddenParameters, log_occam: float, n_params: float, sentence: str
    ) -> HiddenAccount:
        """Wrap a fitted chain as a part of a submodel. It is renamed if a covariate already has its name."""
        models = self._models
        if source in models.covariates:
            source = f"{source} (hidden)"
        floor = 1 / models.observed.weights.sum()  # so that a move that never occurs has a ratio near 1
        ratios = (filtering.predict(fitted, models.data, models.rows) + floor) / (self._first_order + floor)
        return HiddenAccount(source, np.log(ratios), log_occam, n_params, sentence)

    def reporting_error(self) -> HiddenAccount | None:
        """Fit a first-order chain whose states are misread. None if too many would have to be."""
        n_states, search = self._n_states, HiddenSearch(self._models.data, 0, self._unused_generator)
        structure = HiddenStructure(n_states, are_labels=True, rules=self._rules)
        fit = self._run_em(
            search, HiddenStarts(search.data, search.spans, 0, self._unused_generator).make(structure, 0)
        )
        counts = fit.counts[2][0]  # (true states, recorded labels)
        wrong = 1 - np.trace(counts) / counts.sum()
        shares = counts.sum(axis=1) / counts.sum()
        mostly_misread = 2 * counts.diagonal() < counts.sum(axis=1)
        if wrong > _MOST_WRONG or (mostly_misread & (shares > _RARE)).any():
            return None
        # The prior is centred on one rate, spread evenly over the possible errors. An absorbing state has none.
        errors = fit.parameters.emissions[0].allowed & ~np.eye(n_states, dtype=bool)
        one_rate = wrong * errors / np.maximum(errors.sum(axis=1, keepdims=True), 1)
        np.fill_diagonal(one_rate, 1 - one_rate.sum(axis=1))
        log_occam, n_params = _occam(counts, one_rate)
        sentence = (
            f"An estimated {wrong:.1%} of the labels are wrong, or last only for a moment. "
            'HiddenMarkovChain("states") estimates the true ones.'
        )
        return self._account(REPORTING_ERROR, fit.parameters, log_occam - _RATE_COST, n_params, sentence)

    def _regime_start(self) -> HiddenParameters:
        """Sort short blocks of rows into two groups, by the first principal component of their transition residuals."""
        n_states, (y, weights, _) = self._n_states, self._models.observed
        blocks = np.arange(len(y)) // _BLOCK_ROWS
        n_blocks = (len(y) + _BLOCK_ROWS - 1) // _BLOCK_ROWS  # the last may be short
        cells = (blocks * n_states + self._last) * n_states + y
        counts = np.bincount(cells, weights, n_blocks * n_states**2).reshape(n_blocks, n_states, n_states)
        totals = counts.sum(axis=0) + 0.5
        pooled = totals / totals.sum(axis=1, keepdims=True)
        expected = counts.sum(axis=2, keepdims=True) * pooled
        residuals = ((counts - expected) / np.sqrt(totals)).reshape(n_blocks, -1)
        _, components = np.linalg.eigh(residuals.T @ residuals)  # the largest comes last
        in_first = residuals @ components[:, -1] > 0
        tables = np.array([counts[group].sum(axis=0) + 0.5 for group in (in_first, ~in_first)])
        # A sequence's first row has no label before it, and gets the counts over all contexts.
        tables = np.concatenate([tables, tables.sum(axis=1, keepdims=True)], axis=1)
        emissions = (tables / tables.sum(axis=2, keepdims=True)).reshape(-1, n_states)
        switch = 1 / (2 * _BLOCK_ROWS)  # a regime starts with a mean length of two blocks
        switches = np.array([[1 - switch, switch], [switch, 1 - switch]])
        first = LogitTable.of(np.full((1, 2), 0.5))
        return HiddenParameters(
            order=1,
            hidden_order=1,
            first=first,
            transitions=LogitTable.of(switches),
            emissions=[LogitTable.of(emissions)],
        )

    def regimes(self) -> HiddenAccount | None:
        """Fit two first-order chains between which the process switches. None if it would do so too often or seldom."""
        data, n_states = self._models.data, self._n_states
        fit = self._run_em(HiddenSearch(data, 1, self._unused_generator), self._regime_start())
        moves = fit.counts[1][0]  # (from, to) between the regimes
        leaving = moves[[0, 1], [1, 0]]  # the switches out of each regime
        lengths = np.sort(moves.sum(axis=1) / np.maximum(leaving, 1e-9))
        n_sequences = len(data.offsets) - 1 if data.weights is None else data.weights.sum()
        fewest_switches = max(_FEWEST_SWITCHES, _SWITCHES_PER_SEQUENCE * n_sequences)
        if lengths[0] < _SHORTEST_REGIME or leaving.sum() < fewest_switches:
            return None
        counts = fit.counts[2][0].reshape(2, n_states + 1, n_states)[:, :n_states]
        totals = counts.sum(axis=0)
        pooled = totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-300)
        # The submodel pays for one table of transitions already, so only the smaller regime's is charged here.
        log_occam, n_params = _occam(counts[counts.sum(axis=(1, 2)).argmin()], pooled)
        sentence = (
            f"The process switches between two regimes, which last about {lengths[0]:,.0f} and {lengths[1]:,.0f} "
            "steps. HiddenMarkovChain(order=1) estimates them."
        )
        # The two rates of switching are parameters too.
        return self._account(REGIME, fit.parameters, log_occam - 2 * _RATE_COST, n_params + 2, sentence)
