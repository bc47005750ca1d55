"""The fitted regressions: their predictions, their draws for intervals, and their saved fields."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.models.transition_regression.terms import RegressionTerms
from lagwise.numerics.dependence import ERROR_KINDS
from lagwise.numerics.draws import normal_draws
from lagwise.numerics.logit import softmax
from lagwise.saved import Array, Number, Probabilities

# As in Jeffreys' prior: the rows, at the overall shares, that stand for what was never seen.
_PRIOR_ROWS = 0.5


def uncentring(columns: IntArray, terms: RegressionTerms) -> FloatArray:
    """The matrix that moves the intercept of some `columns` to where every term is 0 in the user's units."""
    centres, scales = terms.units()
    matrix = np.eye(len(columns))
    matrix[0, 1:] = -centres[columns[1:]] / scales[columns[1:]]
    return matrix


@dataclass(frozen=True, eq=False)
class OriginLogit:
    """The multinomial logit of the rows that follow one state.

    Attributes
    ----------
    targets, counts
        The states that were seen to follow `origin`, and the weight of each. The first is the reference: the origin
        itself, or if it is never stayed in, its commonest target. Each of the others is a *move*.
    columns
        The terms in this regression, the intercept first. The others are constant, collinear or missing here.
    coefficients
        (moves, columns) log-odds against the reference, for the standardised terms.
    covariance, df
        The covariance of the flattened coefficients, and the degrees of freedom that go with it.
    model_variances
        (moves, columns): their variances if the rows are independent.
    separated
        (moves, columns): the coefficients, in the user's units, that have no maximum-likelihood estimate.
    """

    origin: int
    targets: Annotated[IntArray, Array(np.int64, "n_targets", below="n_states")]
    counts: Annotated[FloatArray, Array(np.float64, "n_targets", low=0)]
    columns: Annotated[IntArray, Array(np.int64, "n_kept", below="n_terms", increasing=True)]
    coefficients: Annotated[FloatArray, Array(np.float64, "n_moves", "n_kept")]
    covariance: Annotated[FloatArray, Array(np.float64, "size", "size")]
    df: Annotated[float, Number(1e-3, np.inf)]
    model_variances: Annotated[FloatArray, Array(np.float64, "n_moves", "n_kept", low=0)]
    separated: Annotated[BoolArray, Array(np.bool_, "n_moves", "n_kept")]

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        require(
            len(set(self.targets.tolist())) == len(self.targets) == len(self.coefficients) + 1,
            "has wrong targets",
        )
        require(self.columns[:1].tolist() == [0], "should start with the intercept")
        require(len(self.covariance) == self.coefficients.size, "has a covariance of the wrong size")

    def in_users_units(self, terms: RegressionTerms) -> tuple[FloatArray, FloatArray]:
        """Return the (moves, columns) estimates and standard errors, per unit of each term."""
        uncentre, scales = uncentring(self.columns, terms), terms.units()[1][self.columns]
        by_move = np.einsum("kakb->kab", self.covariance.reshape(self.coefficients.shape * 2))
        variances = np.maximum((uncentre @ by_move * uncentre).sum(axis=2), 0)
        with np.errstate(over="ignore"):  # a covariate measured in units of 1e-310
            return self.coefficients @ uncentre.T / scales, np.sqrt(variances) / scales


@dataclass(frozen=True, eq=False)
class FittedRegressions:
    """One `OriginLogit` for each state that was seen to be followed by some state.

    Attributes
    ----------
    shares
        The smoothed overall shares of the states. They are the prediction after any other state.
    errors
        The kind of the covariances: "robust" or "model".
    covariance
        That of all origins' coefficients together, which are correlated where they share clusters. It is None for
        the model's errors, and where it would be too large to keep.
    """

    terms: RegressionTerms
    origins: list[OriginLogit]
    shares: Annotated[FloatArray, Probabilities("n_states")]
    errors: str
    covariance: Annotated[FloatArray | None, Array(np.float64, "n_all", "n_all")]

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        origins = [one.origin for one in self.origins]
        require(
            origins == sorted(set(origins) & set(range(len(self.shares)))), "has unknown or repeated origins"
        )
        require(self.errors in ERROR_KINDS, "has an unknown kind of errors")
        require(
            self.covariance is None or len(self.covariance) == self.n_params,
            "has a covariance of the wrong size",
        )

    @property
    def n_params(self) -> int:
        return sum(one.coefficients.size for one in self.origins)

    @cached_property
    def _by_origin(self) -> dict[int, OriginLogit]:
        return {one.origin: one for one in self.origins}

    def _after(self, origin: int, design: FloatArray) -> FloatArray:
        """The (rows, states) probabilities after one state. A move that was never seen gets a small one."""
        logit, probabilities = self._by_origin.get(origin), np.tile(self.shares, (len(design), 1))
        if logit is not None:
            probabilities *= _PRIOR_ROWS / (logit.counts.sum() + _PRIOR_ROWS)
            probabilities[:, logit.targets] = 0.0
            seen = softmax(logit.coefficients @ design[:, logit.columns].T).T
            probabilities[:, logit.targets] = seen * (1 - probabilities.sum(axis=1, keepdims=True))
        return probabilities

    def predict(self, last: IntArray, design: FloatArray) -> FloatArray:
        """Return the (rows, states) probabilities after the `last` states. A missing term counts as its mean.

        Where the last state is unknown, the origins are averaged by their overall shares.
        """
        design, probabilities = (
            np.where(np.isnan(design), 0.0, design),
            np.empty((len(last), len(self.shares))),
        )
        for origin in np.unique(last).tolist():
            rows = np.flatnonzero(last == origin)
            own = design[rows]
            if origin == HOLE:
                probabilities[rows] = sum(
                    share * self._after(state, own) for state, share in enumerate(self.shares)
                )
            else:
                probabilities[rows] = self._after(origin, own)
        return probabilities

    def draws(self, n: int, generator: np.random.Generator) -> Iterator["FittedRegressions"]:
        """Yield `n` models whose coefficients are drawn from the sampling distribution of the estimates."""
        if self.covariance is None:
            changes = [normal_draws(one.covariance, n, generator, one.df) for one in self.origins]
        else:
            # One t distribution must serve all origins. The largest one's suits the moves that weigh most.
            df = max(self.origins, key=lambda one: one.counts.sum()).df
            edges = offsets_of([one.coefficients.size for one in self.origins])
            changes = np.split(normal_draws(self.covariance, n, generator, df), edges[1:-1], axis=1)
        for draw in range(n):
            origins = [
                replace(one, coefficients=one.coefficients + change[draw].reshape(one.coefficients.shape))
                for one, change in zip(self.origins, changes, strict=True)
            ]
            yield replace(self, origins=origins)
