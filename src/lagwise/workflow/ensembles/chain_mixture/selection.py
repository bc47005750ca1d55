"""Choose the number of groups by BIC, with several starts for each number."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.workflow.ensembles.chain_mixture import em, membership
from lagwise.workflow.ensembles.chain_mixture.em import Solution
from lagwise.workflow.ensembles.chain_mixture.tallies import Tallies

_MOST_SAMPLED = 4_000  # sequences, for the starts
_START_STEPS = 20
_SEARCH_STEPS = 150
_SEARCH_TOLERANCE = 0.01
_PADDING = 0.5  # rows after each past, so that no start is locked into a probability of zero


class Tried(NamedTuple):
    """One number of groups."""

    plain: Solution  # without covariates
    full: Solution

    @property
    def bic(self) -> float:
        """Covariates may reveal groups, but idle ones must not hide them."""
        return min(self.plain.bic, self.full.bic)


def _seeded(tallies: Tallies, pooled: FloatArray, n_groups: int, rng: np.random.Generator) -> FloatArray:
    """Memberships from one sequence per group, each drawn from those that the earlier ones fit badly."""
    scores, baseline = np.empty((n_groups, len(tallies.weights))), tallies.counts @ np.log(pooled)
    chances = tallies.weights
    for group in range(n_groups):
        chosen = np.arange(len(chances)) == rng.choice(len(chances), p=chances / chances.sum())
        totals = chosen.astype(np.float64) @ tallies.counts + 5 * pooled
        scores[group] = tallies.counts @ tallies.levels[0].log_laws(totals[None])[0] - baseline
        misfit = -scores[: group + 1].max(axis=0)
        chances = tallies.weights * (np.maximum(misfit, 0) + 1e-3)
    return membership.normalised(scores)[0]


def _split(memberships: FloatArray, group: int, rng: np.random.Generator) -> FloatArray:
    """With one group cut in two at random."""
    moved = memberships[group] * rng.beta(0.5, 0.5, memberships.shape[1])
    memberships = np.vstack([memberships, moved])
    memberships[group] -= moved
    return memberships


def _best_start(tallies: Tallies, fewer: Solution, n_starts: int, rng: np.random.Generator) -> FloatArray:
    """Memberships for one group more than `fewer` has, from the best of some short runs."""
    pooled = np.exp(tallies.levels[0].log_laws((tallies.weights @ tallies.counts)[None] + 1e-250))[0]
    sample, earlier, flat = tallies, fewer.memberships, np.ones((1, 1))
    if len(tallies.weights) > _MOST_SAMPLED:
        copies = rng.multinomial(_MOST_SAMPLED, tallies.weights / tallies.weights.sum())
        drawn = np.flatnonzero(copies)
        sample, earlier = tallies.weighted(copies[drawn].astype(np.float64), drawn), earlier[:, drawn]
    runs = (
        em.climb(
            sample,
            flat,
            _seeded(sample, pooled, fewer.n_groups + 1, rng)
            if start % 2
            else _split(earlier, start // 2 % fewer.n_groups, rng),
            most_steps=_START_STEPS,
            tolerance=_SEARCH_TOLERANCE,
            padding=_PADDING * pooled,
        )
        for start in range(n_starts)
    )
    best = min(runs, key=lambda run: run.bic)
    return membership.normalised(best.log_laws @ tallies.counts.T + best.coefficients)[0]


def settled(
    tallies: Tallies, design: FloatArray, memberships: FloatArray, to_beat: float = np.inf
) -> Solution:
    """Near enough to its maximum to be compared by BIC."""
    return em.climb(
        tallies, design, memberships, most_steps=_SEARCH_STEPS, tolerance=_SEARCH_TOLERANCE, to_beat=to_beat
    )


def one_group(tallies: Tallies, design: FloatArray) -> Solution:
    return em.step(tallies, design[:1], np.ones((1, len(tallies.weights))))._replace(converged=True)


def try_numbers(
    tallies: Tallies,
    design: FloatArray,
    most: int,
    n_starts: int,
    rng: np.random.Generator,
    *,
    stop_early: bool,
) -> list[Tried]:
    """1, 2, ... `most` groups. With `stop_early`, only until one more does not lower BIC."""
    single = one_group(tallies, design)
    tried = [Tried(single, single)]
    while len(tried) < most:
        to_beat = tried[-1].bic if stop_early else np.inf
        plain = settled(tallies, design[:1], _best_start(tallies, tried[-1].plain, n_starts, rng), to_beat)
        tried.append(
            Tried(plain, plain if len(design) == 1 else settled(tallies, design, plain.memberships, to_beat))
        )
        if tried[-1].bic >= to_beat:
            break
    return tried
