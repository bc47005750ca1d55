"""Choose the terms that all contexts share, given the tree and each context's own terms.

One quadratic approximation scores every subset of the candidates. The best is then fitted exactly, and the
search goes on from there while the evidence rises.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.covariate_tree.joint.regression import (
    Curvature,
    Joint,
    LeafRows,
    Objective,
    coupling,
    total_of,
)
from lagwise.models.covariate_tree.joint.scores import Scores
from lagwise.models.covariate_tree.one_by_one.priors import Odds, TermPrior

_MOST_ROUNDS = 12
_TOLERANCE = 1e-2
_WORK = 1e9  # multiplications for the information of the candidates
_MOST_PARAMETERS = 240
_MOST_CELLS = 4e6


class Shared(NamedTuple):
    columns: IntArray
    coefficients: FloatArray  # (columns, states - 1)
    cost: float  # their log prior odds, less what their coefficients take from the log evidence
    inclusion: FloatArray  # per covariate: the probability that it has a shared term

    @classmethod
    def none(cls, n_free: int, n_covariates: int) -> "Shared":
        return cls(np.empty(0, dtype=np.int64), np.empty((0, n_free)), 0.0, np.zeros(n_covariates))


class Gaussian:
    """A quadratic log posterior over blocks of coefficients, any of which may be held at 0."""

    def __init__(self, curvature: Curvature, theta: FloatArray, prior: FloatArray) -> None:
        self.n_blocks, self.size = theta.shape
        self.information = curvature.information
        self.linear = curvature.gradient + curvature.information @ theta.ravel()
        self.prior, self.prior_volume = prior, np.linalg.slogdet(prior)[1]
        self.least = 0.1 * np.trace(prior)
        self.blocks = self._diagonal(self.information)
        gram = self.information.reshape(self.n_blocks, self.size, self.n_blocks, self.size)
        self.gram = np.einsum("akbk->ab", gram) - np.trace(prior) * np.eye(self.n_blocks)

    def _diagonal(self, matrix: FloatArray) -> FloatArray:
        count = len(matrix) // self.size
        return np.einsum("akal->akl", matrix.reshape(count, self.size, count, self.size))

    def _gain(self, information: FloatArray, linear: FloatArray) -> FloatArray:
        if self.size == 1:  # much quicker for two states
            own = np.maximum(information[:, 0, 0], 1e-300)
            return (linear[:, 0] ** 2 / own + self.prior_volume - np.log(own)) / 2
        square = (np.linalg.solve(information, linear[:, :, None])[:, :, 0] * linear).sum(axis=1)
        return (square + self.prior_volume - np.linalg.slogdet(information)[1]) / 2

    def _distinct(self, inside: BoolArray) -> BoolArray:
        """Whether the data can tell each block from those `inside`. If not, only its prior would speak."""
        lines, own = self.gram[inside], self.gram.diagonal()
        explained = lines * np.linalg.solve(lines[:, inside] + 1e-9 * np.eye(len(lines)), lines)
        return inside | (own - explained.sum(axis=0) > 1e-4 * own + self.least)

    def gains(self, inside: BoolArray) -> tuple[FloatArray, FloatArray]:
        """The log Bayes factor of each block given the others that are `inside`, and the mode."""
        if not inside.any():
            gains = self._gain(self.blocks, self.linear.reshape(-1, self.size))
            return np.where(self.gram.diagonal() > self.least, gains, -np.inf), np.zeros(
                self.blocks.shape[:2]
            )
        free = np.repeat(inside, self.size)
        lines = self.information[free]
        inverse = np.linalg.inv(lines[:, free]).astype(np.float64)
        mode: FloatArray = np.zeros(len(free))
        mode[free] = inverse @ self.linear[free]
        shape = (len(lines), self.n_blocks, self.size)
        information = self.blocks - np.einsum(
            "iak,ial->akl", lines.reshape(shape), (inverse @ lines).reshape(shape)
        )
        linear = (self.linear - mode[free] @ lines).reshape(-1, self.size)
        information[inside] = np.linalg.inv(self._diagonal(inverse))
        mode = mode.reshape(-1, self.size)
        linear[inside] = np.einsum("akl,al->ak", information[inside], mode[inside])
        return np.where(self._distinct(inside), self._gain(information, linear), -np.inf), mode


class SharedSearch:
    def __init__(self, rows: LeafRows, own: Joint, prior: TermPrior, precision: float) -> None:
        self.rows, self.own, self.prior, self.precision = rows, own, prior, precision
        self.n_free = own.theta.shape[2]
        self.block = precision * coupling(np.ones(self.n_free, dtype=bool))

    def joint(self, own: Joint, columns: IntArray, coefficients: FloatArray) -> Joint:
        n_leaves, width = len(own.slots), own.n_own
        return own._replace(
            slots=np.hstack([own.slots[:, :width], np.tile(columns, (n_leaves, 1))]),
            theta=np.hstack([own.theta[:, :width], np.tile(coefficients, (n_leaves, 1, 1))]),
            precision=np.hstack(
                [own.precision[:, :width], np.full((n_leaves, len(columns)), self.precision)]
            ),
        )

    def fit(self, start: Joint, odds: Odds) -> tuple[Joint, float, float]:
        """The mode, its log evidence up to a constant, and the `cost` of its shared terms."""
        objective = Objective(total_of(self.rows), start)
        objective.centre[:, : self.n_free] = self.own.theta[:, 0]
        joint, curvature = objective.climb(_TOLERANCE)
        columns, theta = joint.slots[0, joint.n_own :], joint.theta[0, joint.n_own :].ravel()
        prior = self.prior.of_shared(odds, columns) + len(columns) * np.linalg.slogdet(self.block)[1] / 2
        occam = (theta @ objective.shared_prior @ theta + np.linalg.slogdet(curvature.information)[1]) / 2
        return joint, curvature.value + curvature.log_volume + prior, float(prior - occam)

    def _candidates(self, joint: Joint, odds: Odds) -> IntArray:
        """The shared columns, then as many others as are affordable, by their scores."""
        chosen, design = joint.slots[0, joint.n_own :], self.rows.design
        others = np.delete(np.arange(len(design.columns)), [0, *chosen])
        parameters = min(
            np.sqrt(_WORK / len(design.y)), np.sqrt(_MOST_CELLS / len(joint.slots)), _MOST_PARAMETERS
        )
        room = max(int(parameters / self.n_free) - len(chosen), 4 if self.n_free < 30 else 1)
        if len(others) > room:
            squares = Scores.of(self.rows, joint, design.columns).pooled().sum(axis=1)
            promise = squares * self.n_free / (self.n_free + 1) / 2 + odds.alone[0]
            others = others[np.argsort(-promise[others], kind="stable")[:room]]
        return np.concatenate([chosen, others])

    def _proposals(
        self, joint: Joint, odds: Odds
    ) -> tuple[list[tuple[IntArray, FloatArray]], Callable[[], FloatArray]]:
        """The best subset and the first move towards it, with their modes; and the inclusion as things stand."""
        candidates, n_chosen = self._candidates(joint, odds), joint.slots.shape[1] - joint.n_own
        theta = np.zeros((len(candidates), self.n_free))
        theta[:n_chosen] = joint.theta[0, joint.n_own :]
        wide = self.joint(joint, candidates, theta)
        curvature = Objective(total_of(self.rows), wide).at(wide.theta)
        gaussian = Gaussian(curvature, theta, self.block)
        inside = np.zeros(len(self.prior.follows), dtype=bool)
        inside[candidates[:n_chosen]] = True
        path: list[tuple[IntArray, FloatArray]] = []
        first_gains, first_inside = np.empty(0), inside.copy()
        for _ in range(2 * len(candidates) + 1):
            gains, mode = gaussian.gains(inside[candidates])
            gains += self.prior.shared_moves(odds, inside)[candidates]
            if not path:
                first_gains = gains.copy()
            path.append((candidates[inside[candidates]], mode[inside[candidates]]))
            gains[inside[candidates]] *= -1
            if gains.max() < 1e-6:
                break
            inside[candidates[gains.argmax()]] ^= True
        inclusion = partial(self._inclusion, gaussian, candidates, first_inside, first_gains, odds)
        return path[1:][-1:] + path[1:-1][:1], inclusion

    def _inclusion(
        self, gaussian: Gaussian, candidates: IntArray, inside: BoolArray, gains: FloatArray, odds: Odds
    ) -> FloatArray:
        """From each covariate's terms against none of them, with the other covariates as they stand."""
        covariate = self.prior.columns.covariate
        log_odds = np.full(self.prior.n_covariates, -np.inf)
        np.logaddexp.at(log_odds, covariate[candidates], gains)
        for index in np.flatnonzero(np.bincount(covariate, inside) > 1):
            left, log_odds[index] = inside.copy(), 0.0
            for place in np.flatnonzero(inside[candidates] & (covariate[candidates] == index)):
                log_odds[index] += gaussian.gains(left[candidates])[0][place]
                log_odds[index] += self.prior.shared_moves(odds, left)[candidates[place]]
                left[candidates[place]] = False
        return expit(log_odds)

    def run(self, start: Joint, odds: Odds) -> Shared:
        joint, evidence, cost = self.fit(start, odds)
        for _ in range(_MOST_ROUNDS):
            proposals, inclusion = self._proposals(joint, odds)
            for columns, mode in proposals:
                trial = self.fit(self.joint(joint, columns, mode), odds)
                if trial[1] > evidence:
                    joint, evidence, cost = trial
                    break
            else:
                break
        return Shared(joint.slots[0, joint.n_own :], joint.theta[0, joint.n_own :], cost, inclusion())
