"""Choose the terms that all contexts share, given the tree and each context's own terms.

One quadratic approximation scores every subset of the candidates. The best is then fitted exactly, and the
search goes on from there while the evidence rises.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.covariate_tree.joint.regression import (
    Curvature,
    Joint,
    LeafRows,
    Objective,
    full_coupling,
    inverse,
    log_determinant,
    total_of,
)
from lagwise.models.covariate_tree.joint.scores import Scores
from lagwise.models.covariate_tree.one_by_one.priors import CHANCE_LEVEL, LEVEL_SCALES, Odds, TermPrior

_AGAINST_LEVELS = 10.0  # prior odds against a whole category, at either of its scales
_DECISIVE = 6.0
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
        self.prior, self.prior_volume = prior, log_determinant(prior)
        self.least = 0.1 * prior.trace()
        self.blocks = self._diagonal(self.information)
        gram = self.information.reshape(self.n_blocks, self.size, self.n_blocks, self.size)
        self.gram = np.einsum("akbk->ab", gram) - prior.trace() * np.eye(self.n_blocks)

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
        explained = lines * (inverse(lines[:, inside] + 1e-9 * np.eye(len(lines))) @ lines)
        return inside | (own - explained.sum(axis=0) > 1e-4 * own + self.least)

    def gains(self, inside: BoolArray) -> tuple[FloatArray, FloatArray]:
        """The log Bayes factor of each block given the others that are `inside`, and the mode."""
        if not inside.any():
            gains = self._gain(self.blocks, self.linear.reshape(-1, self.size))
            return np.where(self.gram.diagonal() > self.least, gains, -np.inf), np.zeros(
                self.blocks.shape[:2]
            )
        free = inside.repeat(self.size)
        lines = self.information[free]
        spread = inverse(lines[:, free])
        mode: FloatArray = np.zeros(len(free))
        mode[free] = spread @ self.linear[free]
        shape = (len(lines), self.n_blocks, self.size)
        information = self.blocks - np.einsum(
            "iak,ial->akl", lines.reshape(shape), (spread @ lines).reshape(shape)
        )
        linear = (self.linear - mode[free] @ lines).reshape(-1, self.size)
        information[inside] = inverse(self._diagonal(spread))
        mode = mode.reshape(-1, self.size)
        linear[inside] = np.einsum("akl,al->ak", information[inside], mode[inside])
        return np.where(self._distinct(inside), self._gain(information, linear), -np.inf), mode


class SharedSearch:
    def __init__(self, rows: LeafRows, own: Joint, prior: TermPrior, precision: float) -> None:
        self.rows, self.own, self.prior, self.precision = rows, own, prior, precision
        self.n_free = own.theta.shape[2]
        self.block = precision * full_coupling(self.n_free)

    def joint(self, own: Joint, columns: IntArray, coefficients: FloatArray) -> Joint:
        width = own.n_own
        shape = (len(own.slots), width + len(columns))
        slots, theta = np.empty(shape, np.int64), np.empty((*shape, self.n_free))
        precision = np.full(shape, self.precision)
        slots[:, :width], slots[:, width:] = own.slots[:, :width], columns
        theta[:, :width], theta[:, width:] = own.theta[:, :width], coefficients
        precision[:, :width] = own.precision[:, :width]
        return Joint(slots, width, theta, precision, own.free)

    def fit(self, start: Joint, odds: Odds | None) -> tuple[Joint, float, float]:
        """The mode, its log evidence up to a constant, and the `cost` of its shared terms."""
        objective = Objective(total_of(self.rows), start)
        objective.centre[:, : self.n_free] = self.own.theta[:, 0]
        joint, curvature = objective.climb(_TOLERANCE)
        columns, theta = joint.slots[0, joint.n_own :], joint.theta[0, joint.n_own :].ravel()
        prior = log_determinant(objective.shared_prior) / 2
        prior += 0.0 if odds is None else self.prior.of_shared(odds, columns)
        occam = (theta @ objective.shared_prior @ theta + log_determinant(curvature.information)) / 2
        return joint, curvature.value + curvature.log_volume + prior, float(prior - occam)

    def _room(self) -> int:
        """How many shared columns are affordable at once."""
        by_work, by_memory = _WORK / len(self.rows.design.y), _MOST_CELLS / len(self.own.slots)
        return int(min(np.sqrt(min(by_work, by_memory)), _MOST_PARAMETERS) / self.n_free)

    def _candidates(self, joint: Joint, odds: Odds) -> IntArray:
        """The shared columns, then as many others as are affordable, by their scores."""
        chosen, design = joint.slots[0, joint.n_own :], self.rows.design
        others = np.flatnonzero(np.bincount(chosen, minlength=len(design.columns))[1:] == 0) + 1
        room = max(self._room() - len(chosen), 4 if self.n_free < 30 else 1)
        if len(others) > room:
            squares = Scores.of(self.rows, joint, design.columns).pooled().sum(axis=1)
            promise = squares * self.n_free / (self.n_free + 1) / 2 + odds.alone[0]
            others = others[np.argsort(-promise[others], kind="stable")[:room]]
        return np.concatenate([chosen, others])

    def _proposals(
        self, joint: Joint, odds: Odds
    ) -> tuple[list[tuple[IntArray, FloatArray]], Callable[[Callable[[int], float]], FloatArray]]:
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
        self,
        gaussian: Gaussian,
        candidates: IntArray,
        inside: BoolArray,
        gains: FloatArray,
        odds: Odds,
        exact_loss: Callable[[int], float],
    ) -> FloatArray:
        """From each covariate's terms against none of them, or against another's term in their place."""
        covariate, n_covariates = self.prior.columns.covariate[candidates], self.prior.n_covariates
        log_odds = np.full(n_covariates, -np.inf)
        np.logaddexp.at(log_odds, covariate, gains)
        is_in = np.bincount(covariate, inside[candidates], n_covariates) > 0
        outside, swaps = ~is_in[covariate], np.zeros(n_covariates)
        for index in np.flatnonzero(is_in).tolist():
            left, log_odds[index], now = inside.copy(), 0.0, gains
            for place in np.flatnonzero(inside[candidates] & (covariate == index)):
                log_odds[index] += now[place]
                left[candidates[place]] = False
                now = gaussian.gains(left[candidates])[0] + self.prior.shared_moves(odds, left)[candidates]
            if log_odds[index] < _DECISIVE:  # near separation, the quadratic understates an effect
                log_odds[index] = exact_loss(index)
            rivals = now[outside] - np.logaddexp(0, gains[outside])
            without = np.logaddexp.reduce(np.append(rivals, 0.0))
            shares = np.exp(rivals - np.logaddexp(without, log_odds[index]))
            swaps += np.bincount(covariate[outside], shares, n_covariates)
            log_odds[index] -= without
        return 1 - expit(-log_odds) * np.maximum(1 - swaps, 0)

    def with_levels(self, shared: Shared, levels: IntArray, inflation: float) -> Shared:
        """`shared`, with all these `levels` under one narrow prior if that has the greater evidence."""
        levels = levels[: max(2 * self._room() - len(shared.columns), 0)]
        if len(levels) < 2:
            return shared
        covariate = self.prior.columns.covariate[levels[0]]
        is_in = covariate in self.prior.columns.covariate[shared.columns]
        bar = np.log(_AGAINST_LEVELS * (1 if is_in else self.prior.n_covariates))
        bar += (inflation - 1) * chdtri(len(levels) * self.n_free, CHANCE_LEVEL / self.prior.n_covariates) / 2
        base, evidence, cost = self.fit(self.joint(self.own, shared.columns, shared.coefficients), None)
        columns = np.concatenate([shared.columns, levels])
        start = self.joint(base, columns, np.pad(base.theta[0, base.n_own :], ((0, len(levels)), (0, 0))))
        trials = []
        for scale in LEVEL_SCALES:
            start.precision[:, -len(levels) :] = self.precision / scale**2
            trials.append(self.fit(start, None))
        joint, best, new_cost = max(trials, key=lambda trial: trial[1])
        inclusion = shared.inclusion.copy()
        inclusion[covariate] = 1 - (1 - inclusion[covariate]) * expit(evidence + bar - best)
        if best - bar < evidence:
            return shared
        return Shared(columns, joint.theta[0, joint.n_own :], shared.cost + new_cost - cost - bar, inclusion)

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
        chosen, theta = joint.slots[0, joint.n_own :], joint.theta[0, joint.n_own :]

        def exact_loss(covariate: int) -> float:
            stays = self.prior.columns.covariate[chosen] != covariate
            return evidence - self.fit(self.joint(joint, chosen[stays], theta[stays]), odds)[1]

        return Shared(chosen, theta, cost, inclusion(exact_loss))
