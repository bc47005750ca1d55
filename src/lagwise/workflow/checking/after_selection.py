"""Confidence limits that do not trust a model's selection. `bootstrap` widens its intervals to hold them.

Selection and shrinkage pull weak effects to 0, in a fit and in its refits alike, so percentiles over refits
miss such an effect far too often, and may have no width. Here each state's predicted log-odds are corrected
by a logistic regression, with no selection, on what the model may have dropped or shrunk. Its sandwich errors give
limits for probabilities and effects that hold whatever was selected.

`Residuals` holds one series' predictions on the rows that can test them, with the states numbered by their place
in `common`, the commonest ones. Its `variance_weights` are the weights, squared if they are sampling weights.
`Clusters` has each row's cluster (`ids`) and each cluster's `copies`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.protocol import FittedModel
from lagwise.numerics.dependence import Clusters, df_of_clusters, shares_of_clusters, t_quantile
from lagwise.numerics.logit import fit_multinomial_logit
from lagwise.workflow.checking.dependence_tests import DependenceTests
from lagwise.workflow.checking.model_on_data import is_certain
from lagwise.workflow.checking.residuals import MOST_CHECKED_STATES, Residuals

MOST_CORRECTED_STATES = 20  # each costs a regression; rarer states keep the refits' percentiles

_RIDGE = 0.005  # a prior deviation of 14 in the log-odds, which only keeps them finite under separation
_SCREENED_LAGS = 10
_SCREENING_LEVEL = 0.02  # lenient, as a needless lag only widens the limits a little
_MOST_COVARIATE_LAGS = 3
_MOST_INTERACTING_STATES = 4  # with more, separate terms after each last state would be too many
_ROWS_PER_TERM = 20  # with fewer, those separate terms would make the limits needlessly wide
_LEAST_NEW_SHARE = 0.01  # of an older feature's sum of squares that the newest ones must leave unexplained
_MOST_LEVERAGE = 0.9  # keeps the correction for a cluster's own share finite where it holds every row
_LEAST_COUNT = 0.25  # before log-odds are taken, a probability is raised to that of this many rows among all


def wilson_limits(share: Any, trials: Any, quantile: float) -> FloatArray:
    """Return the (2, ...) limits of Wilson's score interval, which has width even at a share of 0 or 1.

    With a = quantile^2 / trials, they are (share + a / 2 -+ sqrt(a share (1 - share) + a^2 / 4)) / (1 + a).
    """
    pull = quantile**2 / trials
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.clip(np.array([share + pull / 2 - half, share + pull / 2 + half]) / (1 + pull), 0, 1)


def _is_uncertain(probabilities: FloatArray) -> BoolArray:
    return ~(is_certain(probabilities) | is_certain(1 - probabilities))


def _quantile(clusters: Clusters, variance_weights: FloatArray, level: float) -> float:
    """Return Student's quantile for an estimate to whose variance each row adds as `variance_weights` say."""
    df = df_of_clusters(clusters.totals(variance_weights), clusters.copies)
    return float(t_quantile(level, max(df, 1.0)))


def share_limits(
    states: IntArray, n_states: int, weights: FloatArray, sampled: bool, clusters: Clusters, level: float
) -> FloatArray:
    """Return (2, states) limits for the share of each state, by Wilson's interval at its effective number of rows.

    The variance of a state's count is the sum over clusters of (count - share * size)^2 / (copies (1 - leverage)).
    The square is multiplied out, so that the counts by cluster and state can stay sparse. The effective number of
    rows is share (1 - share) over the share's variance, and at most that of independent rows.
    """
    total = weights.sum()
    variance_weights = weights**2 if sampled else weights
    shares = np.bincount(states, weights, n_states) / total
    counts = sparse.csr_array((weights, (clusters.ids, states)), (len(clusters.copies), n_states))
    sizes = counts.sum(axis=1)
    leverage = np.minimum(shares_of_clusters(sizes, clusters.copies), _MOST_LEVERAGE)
    factors = 1 / (clusters.copies * (1 - leverage))
    squares = (
        factors @ counts**2 - 2 * shares * ((factors * sizes) @ counts) + shares**2 * (factors @ sizes**2)
    )
    if_independent, per_trial = total**2 / variance_weights.sum(), shares * (1 - shares)
    trials = np.where(per_trial > 1e-12, per_trial / np.maximum(squares / total**2, 1e-18), if_independent)
    return wilson_limits(
        shares, np.clip(trials, 1e-9, if_independent), _quantile(clusters, variance_weights, level)
    )


def _furthest_choice(model: FittedModel) -> int:
    """Return the furthest lag that is worth a second look, or 0 if the user fixed the lags."""
    arguments = model.estimator.get_params(deep=False)
    lags_are_listed = arguments.get("lags") is not None or arguments.get("contexts") is not None
    if lags_are_listed or isinstance(arguments.get("order"), int):
        return 0
    limits = [arguments.get(name) for name in ("max_order", "max_depth", "max_lag")]
    beyond_the_fit = max(model.result.lags, default=0) + _SCREENED_LAGS
    return min((int(limit) for limit in limits if limit is not None), default=beyond_the_fit)


def _lags_to_correct(residuals: Residuals) -> list[int]:
    """Return the chosen lags, the nearest one that was not chosen, and those that the errors hint at."""
    model = residuals.applied.model
    chosen, furthest = list(model.result.lags), _furthest_choice(model)
    if not furthest:
        return [lag for lag in chosen if lag == 1]
    tests = DependenceTests(Residuals.of(residuals.applied, residuals.series), estimated=False)
    others = [lag for lag in range(1, furthest + 1) if lag not in chosen][:_SCREENED_LAGS]
    hinted = [lag for lag in others[1:] if tests.own_lag(lag).p_value < _SCREENING_LEVEL]
    return sorted({*chosen[:_SCREENED_LAGS], *others[:1], *hinted})


def _informative_features(data: Coded, rows: IntArray, depth: int) -> dict[int, BoolArray]:
    """Choose features by lag: all the newest, and the older ones that do not follow from those, as a weekday does."""
    newest = np.vstack([np.ones(len(rows)), data.features_at(rows)]).T
    kept = {1: np.ones(len(data.columns), dtype=bool)}
    for lag in range(2, depth + 1):
        older = data.features_at(rows, lag).T
        complete = ~np.isnan(newest + older.sum(axis=1, keepdims=True)).any(axis=1)
        known, older = newest[complete], older[complete]
        unexplained = older - known @ np.linalg.lstsq(known, older, rcond=None)[0]
        kept[lag] = (unexplained**2).sum(axis=0) > _LEAST_NEW_SHARE * (older**2).sum(axis=0)
    return kept


class CorrectionTerms(NamedTuple):
    """The regressors of a correction: an intercept, indicators of past states, and covariates."""

    series: int
    ranks: IntArray  # of each state, from 0 for the commonest; the rare ones share the last rank
    lags: list[int]
    covariate_lags: dict[int, BoolArray]  # which features enter at each lag
    by_last_state: bool  # whether every other term acts differently after each last state

    @classmethod
    def choose(cls, residuals: Residuals) -> "CorrectionTerms":
        data, series, rows = residuals.applied.data, residuals.series, residuals.rows
        counts = np.bincount(data.codes[series, rows], minlength=data.n_states[series])
        commonest_first = np.argsort(-counts, kind="stable")
        ranks = np.minimum(np.argsort(commonest_first), MOST_CHECKED_STATES)
        lags, n_ranks = _lags_to_correct(residuals), ranks.max() + 1
        depth = min(max(residuals.applied.model.result.lags, default=1), _MOST_COVARIATE_LAGS)
        n_terms = n_ranks * ((n_ranks - 1) * len(lags) + len(data.columns) * depth)
        interacts = (
            1 in lags and n_ranks <= _MOST_INTERACTING_STATES and n_terms * _ROWS_PER_TERM <= len(rows)
        )
        return cls(series, ranks, lags, _informative_features(data, rows, depth), bool(interacts))

    def _past_ranks(self, data: Coded, rows: IntArray, lag: int) -> IntArray:
        """A missing state is taken for the commonest, which is the reference of the others."""
        past = data.pasts(rows, [lag], self.series)[:, 0]
        return np.where(past == HOLE, 0, self.ranks[past])

    def design(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the (rows, terms) regressors."""
        ranks, parts = np.arange(self.ranks.max() + 1), [np.ones((len(rows), 1))]
        # An intercept for each last state already stands for lag 1, which is the first in the list.
        lags = self.lags[1:] if self.by_last_state else self.lags
        for lag in lags:
            parts.append(self._past_ranks(data, rows, lag)[:, None] == ranks[1:])
        for lag, kept in self.covariate_lags.items():
            parts.append(np.nan_to_num(data.features_at(rows, lag)[kept].T))
        columns = np.hstack(parts)
        if not self.by_last_state:
            return columns
        last = self._past_ranks(data, rows, 1)
        return np.hstack([columns * (last == rank)[:, None] for rank in ranks])


def _correct_state(
    residuals: Residuals, state: int, design: FloatArray, least: float, clusters: Clusters
) -> tuple[FloatArray, FloatArray]:
    """Regress one state's occurrence on `design`, with the model's log-odds as offsets.

    Probabilities are kept within `least` of 0 and 1. Returns the coefficients and their sandwich covariance,
    H^-1 M H^-1, where H is the information and M is the covariance of the score.
    """
    predicted, occurred = residuals.probabilities[:, state], (residuals.states == state).astype(np.int64)
    uncertain = _is_uncertain(predicted)
    offsets = np.column_stack([np.zeros(len(design)), logit(np.clip(predicted, least, 1 - least))])
    fit = fit_multinomial_logit(
        design, occurred, 2, weights=residuals.weights * uncertain, offsets=offsets, prior_precision=_RIDGE
    )
    identity, variances = np.eye(design.shape[1]), uncertain * fit.probabilities.prod(axis=1)
    nominal = (design.T * (residuals.variance_weights * variances)) @ design + _RIDGE * identity
    between = np.nan_to_num(clusters.covariance(fit.scores(design)))
    # M is `nominal` for independent rows, and `between` as the clusters show it. Clusters may add variance in any
    # direction. Where they show less, as under separation, that is chance. So with nominal = L L', the eigenvalues
    # of L^-1 between L^-T are raised to 1. `half` is H^-1 times a square root of the M that results.
    root = np.linalg.cholesky(nominal + 1e-12 * np.trace(nominal) * identity)
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, between).T))
    half = np.linalg.pinv(fit.information, hermitian=True) @ root @ (axes * np.sqrt(np.maximum(ratios, 1)))
    return fit.coefficients[1], half @ half.T


@dataclass(frozen=True, eq=False)
class Correction:
    """Corrected log-odds for the commonest states of one series, each against all the others."""

    model: FittedModel
    terms: CorrectionTerms
    states: IntArray
    coefficients: FloatArray  # (states, terms)
    covariances: FloatArray  # (states, terms, terms)
    quantile: float
    least: float  # a smaller probability says no more than that the state was never seen

    @classmethod
    def fit(cls, residuals: Residuals, clusters: Clusters, level: float) -> "Correction":
        terms = CorrectionTerms.choose(residuals)
        least = _LEAST_COUNT / max(residuals.weights.sum(), 1)
        design = terms.design(residuals.applied.data, residuals.rows)
        fits = [
            _correct_state(residuals, state, design, least, clusters)
            for state in range(len(residuals.common))
        ]
        coefficients, covariances = map(np.array, zip(*fits, strict=True))
        quantile = _quantile(clusters, residuals.variance_weights, level)
        return cls(
            residuals.applied.model, terms, residuals.common, coefficients, covariances, quantile, least
        )

    @property
    def columns(self) -> IntArray:
        """The places of the corrected states in a prediction, which has all series side by side."""
        return sum(self.model.schema.n_states[: self.terms.series]) + self.states

    def _corrected(
        self, data: Coded, rows: IntArray
    ) -> Iterator[tuple[IntArray, FloatArray, FloatArray, FloatArray]]:
        """Yield by batch: the rows, their design, and the model's and the corrected (rows, states) probabilities."""
        for batch, joint in self.model.batches(data, rows):
            predicted, design = joint[:, self.columns], self.terms.design(data, batch)
            log_odds = logit(np.clip(predicted, self.least, 1 - self.least)) + design @ self.coefficients.T
            corrected = np.where(_is_uncertain(predicted), expit(np.clip(log_odds, -30, 30)), predicted)
            yield batch, design, predicted, corrected

    def probability_limits(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return (2, rows, states) limits, which also hold the model's own value. What a rule decides stays certain."""
        parts = []
        for _, design, predicted, corrected in self._corrected(data, rows):
            variances = np.column_stack([((design @ one) * design).sum(axis=1) for one in self.covariances])
            # A share of n trials has log-odds of variance 1 / (n p (1 - p)), which gives the effective n.
            trials = 1 / np.maximum(variances * corrected * (1 - corrected), self.least)
            limits = np.where(
                _is_uncertain(predicted), wilson_limits(corrected, trials, self.quantile), predicted
            )
            parts.append([np.minimum(limits[0], predicted), np.maximum(limits[1], predicted)])
        return np.concatenate(parts, axis=1)

    def effect_limits(self, versions: list[Coded], rows: IntArray) -> FloatArray:
        """Return (2, states) limits, by the delta method, of the mean change between two versions of the data.

        The `versions` are the data before and after a covariate is changed.
        """
        effect, gradient = np.zeros(len(self.states)), np.zeros(self.coefficients.shape)
        total = versions[0].weights_of(rows).sum()
        for sign, data in zip((-1, 1), versions, strict=True):
            for batch, design, _, corrected in self._corrected(data, rows):
                shares = sign * data.weights_of(batch) / total
                effect += shares @ corrected
                gradient += ((corrected * (1 - corrected)).T * shares) @ design
        error = np.sqrt(np.einsum("si,sij,sj->s", gradient, self.covariances, gradient))
        return np.clip(effect + np.outer([-self.quantile, self.quantile], error), -1, 1)
