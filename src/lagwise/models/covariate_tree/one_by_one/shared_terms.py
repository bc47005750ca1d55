"""Choose the terms that all contexts share, given the tree and each context's own terms.

One quadratic approximation to the log posterior scores every subset of the candidates, and a stepwise search runs
on that alone. Its result is then fitted exactly, and the search goes on from there while the evidence rises.

A `JointLogit` holds one logit per leaf: `slots[leaf]` lists its columns of the design (-1 for none), the first
`n_own` its own and the rest shared by all leaves, and `theta[leaf, slot]` their log-odds against state 0.
`LeafRows` are the rows sorted by leaf, with each leaf's range in `spans`. A `JointCurvature` has the `gradient` and
`information` of the shared coefficients, with the own ones eliminated. `TermOdds` are the terms' log prior odds.
The *Occam penalty* is what Laplace's approximation to the evidence takes off the log-likelihood at the mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.covariate_tree.joint.regression import (
    JointCurvature,
    JointLogit,
    JointPosterior,
    LeafRows,
    inverse,
    log_determinant,
    unit_precision,
)
from lagwise.models.covariate_tree.joint.scores import TermScores
from lagwise.models.covariate_tree.one_by_one.priors import CHANCE_LEVEL, LEVEL_SCALES, TermOdds, TermPrior

_AGAINST_LEVELS = 10.0  # prior odds against all levels of a category together, at either of its scales
_DECISIVE = 6.0  # log odds beyond which an inclusion is over 0.997, and needs no exact fit
_MOST_ROUNDS = 12  # each takes a whole stepwise search, so this only stops a slow drift
_TOLERANCE = 1e-2  # the Newton decrement; it is far below a difference in log evidence that matters
# The information matrix of the candidates is kept within all of these.
_MOST_WORK = 1e9  # multiplications
_MOST_PARAMETERS = 240
_MOST_CELLS = 4e6  # over all contexts


class SharedTerms(NamedTuple):
    columns: IntArray
    coefficients: FloatArray  # (columns, states - 1)
    # What they add to the log evidence besides fit: their log prior odds less their Occam penalty.
    log_factor: float
    inclusion: FloatArray  # per covariate: the probability that it has a shared term

    @classmethod
    def none(cls, n_free: int, n_covariates: int) -> "SharedTerms":
        return cls(np.empty(0, dtype=np.int64), np.empty((0, n_free)), 0.0, np.zeros(n_covariates))


class _SharedFit(NamedTuple):
    joint: JointLogit  # at the mode
    evidence: float  # the log evidence plus the log prior odds, up to a constant
    log_factor: float  # as in `SharedTerms`


class _QuadraticPosterior:
    """A quadratic log posterior for the (terms, states - 1) coefficients of some terms, any of which may be left out.

    `curvature` is taken at `theta`, and `prior` is the precision matrix of one term's coefficients.
    """

    def __init__(self, curvature: JointCurvature, theta: FloatArray, prior: FloatArray) -> None:
        self.n_terms, self.n_free = theta.shape
        self.information = curvature.information
        self.linear = curvature.gradient + curvature.information @ theta.ravel()  # the gradient at 0
        self.prior_log_determinant = log_determinant(prior)
        self.blocks = self._diagonal_blocks(self.information)
        # The data's part of the information, summed over the states, acts as X'WX.
        by_term = self.information.reshape(self.n_terms, self.n_free, self.n_terms, self.n_free)
        self.gram = np.einsum("akbk->ab", by_term) - prior.trace() * np.eye(self.n_terms)
        self.least_information = 0.1 * prior.trace()  # with less, only a term's prior would speak

    def _diagonal_blocks(self, matrix: FloatArray) -> FloatArray:
        count = len(matrix) // self.n_free
        return np.einsum("akal->akl", matrix.reshape(count, self.n_free, count, self.n_free))

    def _log_factors(self, information: FloatArray, linear: FloatArray) -> FloatArray:
        """(g' H^-1 g - log det(H / prior)) / 2, from each term's information H and its gradient g at 0."""
        if self.n_free == 1:  # much quicker for two states
            own = np.maximum(information[:, 0, 0], 1e-300)
            return (linear[:, 0] ** 2 / own + self.prior_log_determinant - np.log(own)) / 2
        square = (np.linalg.solve(information, linear[:, :, None])[:, :, 0] * linear).sum(axis=1)
        return (square + self.prior_log_determinant - np.linalg.slogdet(information)[1]) / 2

    def _distinct(self, included: BoolArray) -> BoolArray:
        """Mark the terms that are included, or that the data can tell from those."""
        products, own = self.gram[included], self.gram.diagonal()
        explained = products * (inverse(products[:, included] + 1e-9 * np.eye(len(products))) @ products)
        # What regression on them leaves must be over a ten-thousandth of the term, and must outweigh its prior.
        return included | (own - explained.sum(axis=0) > 1e-4 * own + self.least_information)

    def log_bayes_factors(self, included: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the log Bayes factor of each term given the others that are `included`, and the mode of those."""
        mode = np.zeros((self.n_terms, self.n_free))
        if not included.any():
            factors = self._log_factors(self.blocks, self.linear.reshape(mode.shape))
            return np.where(self.gram.diagonal() > self.least_information, factors, -np.inf), mode
        free = included.repeat(self.n_free)
        border = self.information[free]
        covariance = inverse(border[:, free])
        mode[included] = (covariance @ self.linear[free]).reshape(-1, self.n_free)
        # For a term that is left out, eliminate the included ones.
        shape = (len(border), self.n_terms, self.n_free)
        explained = np.einsum("iak,ial->akl", border.reshape(shape), (covariance @ border).reshape(shape))
        information = self.blocks - explained
        linear = (self.linear - mode[included].ravel() @ border).reshape(mode.shape)
        # For an included one, its marginal posterior gives the same.
        information[included] = inverse(self._diagonal_blocks(covariance))
        linear[included] = np.einsum("akl,al->ak", information[included], mode[included])
        return np.where(self._distinct(included), self._log_factors(information, linear), -np.inf), mode


class _Neighbourhood:
    """The subsets of some `candidates`, as the quadratic approximation at the present subset sees them.

    The present subset is the first `n_chosen` candidates. Sets are marks on all the columns.
    """

    def __init__(
        self,
        quadratic: _QuadraticPosterior,
        candidates: IntArray,
        n_chosen: int,
        prior: TermPrior,
        odds: TermOdds,
    ) -> None:
        self.quadratic, self.candidates, self.prior, self.odds = quadratic, candidates, prior, odds
        self.present = np.zeros(len(prior.follows), dtype=bool)
        self.present[candidates[:n_chosen]] = True
        self.present_odds = self._log_odds(self.present)[0]

    def _log_odds(self, included: BoolArray) -> tuple[FloatArray, FloatArray]:
        """The log posterior odds of each candidate, given the others that are `included`, and the mode."""
        factors, mode = self.quadratic.log_bayes_factors(included[self.candidates])
        return factors + self.prior.shared_moves(self.odds, included)[self.candidates], mode

    def proposals(self) -> list[tuple[IntArray, FloatArray]]:
        """Search stepwise. Return the columns and mode where it ends, and in case that fails, after its first move."""
        included, log_odds, path = self.present.copy(), self.present_odds, []
        for _ in range(2 * len(self.candidates)):
            gains = np.where(included[self.candidates], -log_odds, log_odds)
            if gains.max() < 1e-6:  # no more than rounding error
                break
            included[self.candidates[gains.argmax()]] ^= True
            log_odds, mode = self._log_odds(included)
            chosen = included[self.candidates]
            path.append((self.candidates[chosen], mode[chosen]))
        return [path[-1], path[0]] if len(path) > 1 else path

    def inclusion(self, exact_log_odds: Callable[[int], float]) -> FloatArray:
        """Return the probability that each covariate has a shared term.

        One that is left out is weighed by adding one of its terms. One that is in is weighed against dropping all
        its terms, or putting another's term in their place. `exact_log_odds` refits without a covariate.
        """
        covariate, n_covariates = self.prior.columns.covariate[self.candidates], self.prior.n_covariates
        chosen, log_odds = self.present[self.candidates], np.full(n_covariates, -np.inf)
        np.logaddexp.at(log_odds, covariate, self.present_odds)
        is_in = np.bincount(covariate, chosen, n_covariates) > 0
        outside, as_substitute = ~is_in[covariate], np.zeros(n_covariates)
        for index in np.flatnonzero(is_in).tolist():
            remaining, odds_now, log_odds[index] = self.present.copy(), self.present_odds, 0.0
            for place in np.flatnonzero(chosen & (covariate == index)):
                log_odds[index] += odds_now[place]
                remaining[self.candidates[place]] = False
                odds_now = self._log_odds(remaining)[0]
            if log_odds[index] < _DECISIVE:  # near separation, the quadratic understates an effect
                log_odds[index] = exact_log_odds(index)
            # These are log weights against dropping the covariate: of each substitute, and then of all ways
            # to do without it.
            substitutes = odds_now[outside] - np.logaddexp(0, self.present_odds[outside])
            without = np.logaddexp.reduce(np.append(substitutes, 0.0))
            shares = np.exp(substitutes - np.logaddexp(without, log_odds[index]))
            as_substitute += np.bincount(covariate[outside], shares, n_covariates)
            log_odds[index] -= without
        # A covariate has no term if it is neither added nor put in another's place.
        return 1 - expit(-log_odds) * np.maximum(1 - as_substitute, 0)


class SharedSearch:
    """Fits shared terms beside the `own` ones of some contexts. `precision` is that of a shared slope's prior."""

    def __init__(self, rows: LeafRows, own: JointLogit, prior: TermPrior, precision: float) -> None:
        self.rows, self.own, self.prior, self.precision = rows, own, prior, precision
        self.n_free = own.theta.shape[2]

    def model(
        self, columns: IntArray, coefficients: FloatArray, like: JointLogit | None = None
    ) -> JointLogit:
        """Return the model with these shared terms, and with the own coefficients of `like` or else the first."""
        own, n_own = self.own if like is None else like, self.own.n_own
        shape = (len(own.slots), n_own + len(columns))
        slots, theta = np.empty(shape, np.int64), np.empty((*shape, self.n_free))
        precision = np.full(shape, self.precision)
        slots[:, :n_own], slots[:, n_own:] = own.slots[:, :n_own], columns
        theta[:, :n_own], theta[:, n_own:] = own.theta[:, :n_own], coefficients
        precision[:, :n_own] = own.precision[:, :n_own]
        return JointLogit(slots, n_own, theta, precision, own.free)

    def fit(self, start: JointLogit, odds: TermOdds | None) -> _SharedFit:
        """Find the mode and its evidence by Laplace's approximation. Without `odds`, all sets are equally likely."""
        posterior = JointPosterior(self.rows.apply, start, intercepts=self.own.theta[:, 0])
        joint, curvature, _ = posterior.find_mode(_TOLERANCE)  # short of the mode, a set only scores too low
        theta, log_prior = joint.shared_coefficients.ravel(), log_determinant(posterior.shared_prior) / 2
        if odds is not None:
            log_prior += self.prior.of_shared(odds, joint.shared_columns)
        occam = (theta @ posterior.shared_prior @ theta + log_determinant(curvature.information)) / 2
        return _SharedFit(joint, curvature.value + curvature.log_volume + log_prior, float(log_prior - occam))

    def _affordable_columns(self) -> int:
        """How many shared columns the limits on their information matrix allow."""
        cells = min(_MOST_WORK / len(self.rows.design.y), _MOST_CELLS / len(self.own.slots))
        return int(min(np.sqrt(cells), _MOST_PARAMETERS) / self.n_free)

    def _candidates(self, joint: JointLogit, odds: TermOdds) -> IntArray:
        """The shared columns, then as many others as are affordable, by their scores."""
        chosen, design = joint.shared_columns, self.rows.design
        is_other = np.bincount(chosen, minlength=len(design.columns)) == 0
        others = np.flatnonzero(is_other[1:]) + 1  # column 0 is the intercept
        fewest = 4 if self.n_free < 30 else 1  # always try some; with so many states, even one is dear
        room = max(self._affordable_columns() - len(chosen), fewest)
        if len(others) > room:
            squares = TermScores.of(self.rows, joint, design.columns).pooled().sum(axis=1)
            # Summed over all states, the squared z exceed the score statistic by the factor states / (states - 1).
            log_odds = squares * self.n_free / (self.n_free + 1) / 2 + odds.alone[0]
            others = others[np.argsort(-log_odds[others], kind="stable")[:room]]
        return np.concatenate([chosen, others])

    def _neighbourhood(self, joint: JointLogit, odds: TermOdds) -> _Neighbourhood:
        candidates, n_chosen = self._candidates(joint, odds), len(joint.shared_columns)
        theta = np.zeros((len(candidates), self.n_free))
        theta[:n_chosen] = joint.shared_coefficients
        wide = self.model(candidates, theta, joint)
        curvature = JointPosterior(self.rows.apply, wide).at(wide.theta)
        quadratic = _QuadraticPosterior(curvature, theta, self.precision * unit_precision(self.n_free))
        return _Neighbourhood(quadratic, candidates, n_chosen, self.prior, odds)

    def run(self, start: JointLogit, odds: TermOdds) -> SharedTerms:
        """Search from the shared terms of `start`."""
        best = self.fit(start, odds)
        for _ in range(_MOST_ROUNDS):
            neighbourhood = self._neighbourhood(best.joint, odds)
            for columns, mode in neighbourhood.proposals():
                trial = self.fit(self.model(columns, mode, best.joint), odds)
                if trial.evidence > best.evidence:
                    best = trial
                    break
            else:  # no proposal was better
                break
        chosen, theta = best.joint.shared_columns, best.joint.shared_coefficients

        def exact_log_odds(covariate: int) -> float:
            stays = self.prior.columns.covariate[chosen] != covariate
            return (
                best.evidence - self.fit(self.model(chosen[stays], theta[stays], best.joint), odds).evidence
            )

        return SharedTerms(chosen, theta, best.log_factor, neighbourhood.inclusion(exact_log_odds))

    def with_levels(self, shared: SharedTerms, levels: IntArray, inflation: float) -> SharedTerms:
        """Add all these `levels` of one category, under one narrow prior, if that has the greater evidence."""
        # Only two fits are made here, so they can afford twice the columns that the search does.
        levels = levels[: max(2 * self._affordable_columns() - len(shared.columns), 0)]
        if len(levels) < 2:
            return shared
        covariates, n_covariates = self.prior.columns.covariate, self.prior.n_covariates
        covariate = covariates[levels[0]]
        penalty = np.log(_AGAINST_LEVELS * (1 if covariate in covariates[shared.columns] else n_covariates))
        # Dependence multiplies a chi-square by `inflation`. This is what that adds to the gain that chance can give.
        penalty += (inflation - 1) * chdtri(len(levels) * self.n_free, CHANCE_LEVEL / n_covariates) / 2
        without = self.fit(self.model(shared.columns, shared.coefficients), odds=None)
        columns = np.concatenate([shared.columns, levels])
        start = self.model(
            columns, np.pad(without.joint.shared_coefficients, ((0, len(levels)), (0, 0))), without.joint
        )
        trials = []
        for scale in LEVEL_SCALES:
            start.precision[:, -len(levels) :] = self.precision / scale**2
            trials.append(self.fit(start, odds=None))
        best = max(trials, key=lambda trial: trial.evidence)
        log_odds = best.evidence - penalty - without.evidence
        if log_odds < 0:
            return shared
        inclusion = shared.inclusion.copy()
        inclusion[covariate] = 1 - (1 - inclusion[covariate]) * expit(-log_odds)
        log_factor = shared.log_factor + best.log_factor - without.log_factor - penalty
        return SharedTerms(columns, best.joint.shared_coefficients, log_factor, inclusion)
