"""Confidence limits that do not trust a model's selection.

Selection and shrinkage pull weak effects to 0, in a fit and in its refits alike, so percentiles over refits
miss such an effect far too often, and may have no width. Here each state's predicted log-odds are corrected
by a regression, with no selection, on what the model may have dropped or shrunk. Its sandwich errors give
limits for probabilities and effects that hold whatever was selected.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, stdtrit

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.estimator import SequenceModel
from lagwise.numerics.dependence import Clusters
from lagwise.workflow.checking.dependence_tests import DependenceTests
from lagwise.workflow.checking.model_on_data import is_certain
from lagwise.workflow.checking.residuals import MOST_STATES, Residuals

MOST_CORRECTED = 20  # the commonest states; the rest keep the refits' percentiles

_RIDGE = 0.005  # only keeps coefficients finite under separation
_SCREENED_LAGS = 10
_SCREENING_LEVEL = 0.02
_MOST_INTERACTING_STATES = 4
_ROWS_PER_TERM = 20
_LEAST_NEW_SHARE = 0.01  # of an older feature's variance
_MOST_NEWTON_STEPS = 25


def wilson(share: Any, trials: Any, quantile: float) -> FloatArray:
    """(2, ...): the limits of Wilson's interval, which has width even at a share of 0 or 1."""
    pull = quantile**2 / trials
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.clip(np.array([share + pull / 2 - half, share + pull / 2 + half]) / (1 + pull), 0, 1)


def _is_open(probabilities: FloatArray) -> BoolArray:
    return ~(is_certain(probabilities) | is_certain(1 - probabilities))


def _freedom(clusters: Clusters, sizes: FloatArray) -> tuple[float, FloatArray]:
    """Satterthwaite's degrees of freedom from each row's part in a variance, and one copy's leverage."""
    shares = clusters.totals(sizes[:, None])[:, 0] / (clusters.copies * sizes.sum())
    return max(1 / float(clusters.copies @ shares**2) - 1, 1.0), np.minimum(shares, 0.9)


def share_limits(
    states: IntArray, n_states: int, weights: FloatArray, sampled: bool, clusters: Clusters, level: float
) -> FloatArray:
    """(2, states): limits for the share of each state among the rows of positive weight."""
    total, squares = weights.sum(), weights**2 if sampled else weights
    shares = np.bincount(states, weights, n_states) / total
    freedom, leverage = _freedom(clusters, squares)[0], _freedom(clusters, weights)[1]
    counts = sparse.csr_array((weights, (clusters.ids, states)), (len(clusters.copies), n_states))
    sizes, factors = counts.sum(axis=1), 1 / (clusters.copies * (1 - leverage))
    variances = (
        factors @ counts**2 - 2 * shares * ((factors * sizes) @ counts) + shares**2 * (factors @ sizes**2)
    ) / total**2
    independent = total**2 / squares.sum()
    trials = np.where(
        shares * (1 - shares) > 1e-12, shares * (1 - shares) / np.maximum(variances, 1e-18), independent
    )
    return wilson(shares, np.clip(trials, 1e-9, independent), stdtrit(freedom, 0.5 + level / 2))


def _furthest_choice(model: SequenceModel) -> int:
    """The furthest lag worth a second look; 0 if the user fixed the lags."""
    arguments = model.get_params(deep=False)
    if isinstance(arguments.get("order"), int) or any(
        arguments.get(one) is not None for one in ("lags", "contexts")
    ):
        return 0
    limits = [arguments.get(one) for one in ("max_order", "max_depth", "max_lag")]
    return min(
        (int(one) for one in limits if one is not None), default=max(model.lags_, default=0) + _SCREENED_LAGS
    )


def _informative_features(data: Coded, rows: IntArray, depth: int) -> dict[int, BoolArray]:
    """By lag: all the newest features, and the older ones that do not follow from those, as a weekday does."""
    newest = np.vstack([np.ones(len(rows)), data.features_at(rows)]).T
    kept = {1: np.ones(len(data.columns), dtype=bool)}
    for lag in range(2, depth + 1):
        older = data.features_at(rows, lag).T
        complete = ~np.isnan(newest + older.sum(axis=1, keepdims=True)).any(axis=1)
        known, older = newest[complete], older[complete]
        left = older - known @ np.linalg.lstsq(known, older, rcond=None)[0]
        kept[lag] = (left**2).sum(axis=0) > _LEAST_NEW_SHARE * (older**2).sum(axis=0)
    return kept


class Terms(NamedTuple):
    """The regressors of a correction."""

    series: int
    places: IntArray  # of each state among the commonest; the rest share the last
    lags: list[int]
    covariate_lags: dict[int, BoolArray]  # which features enter at each
    by_last_state: bool  # whether the other terms act differently after each last state

    @classmethod
    def choose(cls, residuals: Residuals) -> "Terms":
        """The chosen lags, the nearest one that was not chosen, and those that the errors hint at."""
        model, data = residuals.applied.model, residuals.applied.data
        furthest, lags = _furthest_choice(model), set(model.lags_) & {1}
        if furthest:
            tests = DependenceTests(Residuals.of(residuals.applied, residuals.series), estimated=False)
            open_lags = [lag for lag in range(1, furthest + 1) if lag not in model.lags_][:_SCREENED_LAGS]
            hinted = [lag for lag in open_lags[1:] if tests.own_lag(lag).p_value < _SCREENING_LEVEL]
            lags = {*model.lags_[:_SCREENED_LAGS], *open_lags[:1], *hinted}
        counts = np.bincount(
            data.codes[residuals.series, residuals.rows], minlength=data.n_states[residuals.series]
        )
        places = np.minimum(np.argsort(np.argsort(-counts, kind="stable")), MOST_STATES)
        covariate_lags = _informative_features(data, residuals.rows, min(max(model.lags_, default=1), 3))
        n_terms = (places.max() + 1) * (places.max() * len(lags) + len(data.columns) * len(covariate_lags))
        interacts = places.max() < _MOST_INTERACTING_STATES and n_terms * _ROWS_PER_TERM <= len(
            residuals.rows
        )
        return cls(residuals.series, places, sorted(lags), covariate_lags, bool(interacts and 1 in lags))

    def _state(self, data: Coded, rows: IntArray, lag: int) -> IntArray:
        """A missing state is taken for the commonest, which is the base of the others."""
        past = data.pasts(rows, [lag], self.series)[:, 0]
        return np.where(past == HOLE, 0, self.places[past])

    def _columns(self, data: Coded, rows: IntArray) -> Iterator[FloatArray]:
        yield np.ones((len(rows), 1))
        for lag in self.lags[self.by_last_state :]:
            yield self._state(data, rows, lag)[:, None] == np.arange(1, self.places.max() + 1)
        for lag, kept in self.covariate_lags.items():
            yield np.nan_to_num(data.features_at(rows, lag)[kept].T)

    def design(self, data: Coded, rows: IntArray) -> FloatArray:
        columns = np.hstack(list(self._columns(data, rows)))
        if not self.by_last_state:
            return columns
        last = self._state(data, rows, 1)
        return np.hstack([columns * (last == place)[:, None] for place in range(self.places.max() + 1)])


def _regress(
    design: FloatArray, offsets: FloatArray, occurred: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A logit with offsets, by damped Newton steps: coefficients, inverse information and probabilities."""
    coefficients = np.zeros(design.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        chances = expit(offsets + design @ coefficients)
        information = (design.T * (weights * chances * (1 - chances))) @ design
        inverse = np.linalg.pinv(information + _RIDGE * np.eye(len(information)), hermitian=True)
        gradient = (weights * (occurred - chances)) @ design - _RIDGE * coefficients
        step = inverse @ gradient
        if gradient @ step < 1e-4:
            break
        coefficients = coefficients + step / max(1.0, np.quantile(np.abs(design @ step), 0.99) / 2)
    return coefficients, inverse, chances


@dataclass(frozen=True, eq=False)
class Correction:
    """Of the log-odds of the commonest states of one series, each against all the others."""

    model: SequenceModel
    terms: Terms
    states: IntArray
    coefficients: FloatArray  # (states, terms)
    covariances: FloatArray  # (states, terms, terms)
    quantile: float
    least: float  # a smaller probability says no more than that the state was never seen

    @classmethod
    def fit(cls, residuals: Residuals, clusters: Clusters, level: float) -> "Correction":
        terms, weights = Terms.choose(residuals), residuals.weights
        design, least = terms.design(residuals.applied.data, residuals.rows), 0.25 / max(weights.sum(), 1)
        freedom, coefficients, covariances = _freedom(clusters, residuals.variance_weights)[0], [], []
        for state in range(len(residuals.common)):
            law, occurred = residuals.probabilities[:, state], 1.0 * (residuals.states == state)
            own = weights * _is_open(law)
            found, inverse, chances = _regress(design, logit(np.clip(law, least, 1 - least)), occurred, own)
            spread = _is_open(law) * residuals.variance_weights * chances * (1 - chances)
            nominal = (design.T * spread) @ design + _RIDGE * np.eye(len(found))
            between = np.nan_to_num(clusters.covariance(design * (own * (occurred - chances))[:, None]))
            # Clusters may add to the nominal variance. Where they show less, as under separation, it is chance.
            root = np.linalg.cholesky(nominal + 1e-12 * np.trace(nominal) * np.eye(len(found)))
            ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, between).T))
            half = inverse @ root @ (axes * np.sqrt(np.maximum(ratios, 1)))
            coefficients.append(found)
            covariances.append(half @ half.T)
        quantile = float(stdtrit(freedom, 0.5 + level / 2))
        model = residuals.applied.model
        return cls(
            model, terms, residuals.common, np.array(coefficients), np.array(covariances), quantile, least
        )

    def _corrected(
        self, data: Coded, rows: IntArray
    ) -> Iterator[tuple[IntArray, FloatArray, FloatArray, FloatArray]]:
        """By batch: the rows, the design, and the model's probabilities and the corrected ones, by state."""
        for batch, joint in self.model._batches(data, rows):
            laws, design = (
                self.model._split(joint)[self.terms.series][:, self.states],
                self.terms.design(data, batch),
            )
            scores = logit(np.clip(laws, self.least, 1 - self.least)) + design @ self.coefficients.T
            yield (
                batch,
                design,
                laws,
                np.where(_is_open(laws), expit(np.clip(scores, -30, 30)), laws),
            )

    def probability_limits(self, data: Coded, rows: IntArray) -> FloatArray:
        """(2, rows, states). What a rule decides stays certain."""
        parts = []
        for _, design, laws, chances in self._corrected(data, rows):
            variances = np.column_stack([((design @ one) * design).sum(axis=1) for one in self.covariances])
            trials = 1 / np.maximum(variances * chances * (1 - chances), self.least)
            parts.append(np.where(_is_open(laws), wilson(chances, trials, self.quantile), laws))
        return np.concatenate(parts, axis=1)

    def effect_limits(self, versions: list[Coded], rows: IntArray) -> FloatArray:
        """(2, states): of the mean change in probability from the first version of the data to the second."""
        effect, gradient = np.zeros(len(self.states)), np.zeros(self.coefficients.shape)
        total = versions[0].weights_of(rows).sum()
        for sign, data in zip((-1, 1), versions, strict=True):
            for batch, design, _, chances in self._corrected(data, rows):
                shares = sign * data.weights_of(batch) / total
                effect += shares @ chances
                gradient += ((chances * (1 - chances)).T * shares) @ design
        error = np.sqrt(np.einsum("si,sij,sj->s", gradient, self.covariances, gradient))
        return np.clip(effect + np.outer([-self.quantile, self.quantile], error), -1, 1)
