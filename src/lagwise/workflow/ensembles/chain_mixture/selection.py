"""Search for a mixture's best optimum from many starts, and choose the number of groups by BIC.

Each number of groups gets short runs of EM from random starts, and the best run is continued (Biernacki, Celeux
and Govaert, "Choosing starting values for the EM algorithm for getting the highest likelihood in multivariate
Gaussian mixture models"). For the number that is kept, every run is continued, to count how many agree.

A *window* is a past together with the state that followed it, and `WindowCounts` holds each sequence's count of each.
The `design` is (sequences, 1 + static features), and `memberships` are (groups, sequences) probabilities.
A solution's `objective` is its log-likelihood less half of BIC's penalty and a tiny ridge, so BIC falls twice as fast.
"""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, spread_rows
from lagwise.numerics.starts import SAME_OPTIMUM, StartCount
from lagwise.workflow.ensembles.chain_mixture import em, membership
from lagwise.workflow.ensembles.chain_mixture.counts import TINY_COUNT, WindowCounts
from lagwise.workflow.ensembles.chain_mixture.em import MixtureSolution

_MOST_SAMPLED = 4_000  # sequences for the starts; a group of 1% still has 40 of them
_PLACES = 10**9  # equal parts of the total weight, among which the sample is taken
_START_STEPS = 20  # of a short run
_SEARCH_STEPS = 150  # of a run that is continued
_SEARCH_TOLERANCE = 0.01  # a gain per step that is far below the differences that BIC decides
_AGREEMENT_TOLERANCE = SAME_OPTIMUM / 100  # so that runs to one optimum end within SAME_OPTIMUM of each other
_PADDING = 0.5  # rows after each past, so that no start is locked into a probability of zero
_SEED_PADDING = 5.0  # rows after each past, which turn one sequence's counts into a smooth chain
_LEAST_MISFIT = 1e-3  # so that a seed can still be drawn where every sequence is fitted well

# Optima can differ only in which group holds a rare transition. These bound the search among them.
_RARE_COUNTS = (0.01, 8.0)  # the expected counts at which a group counts as holding a transition rarely
_MOST_MOVES = 16  # tried from each optimum
_NEAR_OPTIMUM = 5.0  # in log-likelihood; such a move seldom gains more


class ShortRuns(NamedTuple):
    """The short runs for one number of groups, with the sample of sequences that they ran on."""

    windows: WindowCounts
    design: FloatArray
    runs: list[MixtureSolution]


class NumberTried(NamedTuple):
    """The best solutions found with one number of groups."""

    plain: MixtureSolution  # without covariates
    full: MixtureSolution  # with them
    starts: ShortRuns | None = None  # None for one group

    @property
    def bic(self) -> float:
        """The lower of the two: covariates may reveal groups, but idle ones must not hide them."""
        return min(self.plain.bic, self.full.bic)


def _seeded(windows: WindowCounts, pooled: FloatArray, n_groups: int, rng: np.random.Generator) -> FloatArray:
    """Return memberships from one sequence per group, each drawn from those that the earlier ones fit badly.

    As in k-means++, a sequence is drawn in proportion to its misfit: how far its log-likelihood under the best seed
    so far lies below that under `pooled`, the probabilities of the windows in the whole panel.
    """
    scores, baseline = np.empty((n_groups, len(windows.weights))), windows.counts @ np.log(pooled)
    chances = windows.weights
    for group in range(n_groups):
        chosen = np.arange(len(chances)) == rng.choice(len(chances), p=chances / chances.sum())
        totals = chosen.astype(np.float64) @ windows.counts + _SEED_PADDING * pooled
        # The seed is the chosen sequence's own chain, at the full depth.
        seed_logs = windows.depths[0].log_probabilities(totals[None])[0]
        scores[group] = windows.counts @ seed_logs - baseline
        misfit = -scores[: group + 1].max(axis=0)
        chances = windows.weights * (np.maximum(misfit, 0) + _LEAST_MISFIT)
    return membership.normalised(scores)[0]


def _split(memberships: FloatArray, group: int, rng: np.random.Generator) -> FloatArray:
    """Return the memberships with one group cut in two at random."""
    # Beta(1/2, 1/2) is mostly near 0 or 1, so most sequences go nearly whole to one half.
    moved = memberships[group] * rng.beta(0.5, 0.5, memberships.shape[1])
    memberships = np.vstack([memberships, moved])
    memberships[group] -= moved
    return memberships


def _short_runs(
    windows: WindowCounts, design: FloatArray, fewer: MixtureSolution, n_starts: int, rng: np.random.Generator
) -> ShortRuns:
    """Run EM briefly from `n_starts` starts, with one group more than `fewer` has.

    Half of the starts split a group of `fewer`, and half seed the groups with unlike sequences. The covariates
    take part from the first step, as they can favour groups that are second best without them.
    """
    pooled, earlier = windows.pooled_probabilities(), fewer.memberships
    if len(windows.weights) > _MOST_SAMPLED:
        # The sample is spread over the total weight, so that a sequence is drawn as often as its weight calls for.
        places = (spread_rows(_PLACES, _MOST_SAMPLED) + 0.5) / _PLACES * windows.weights.sum()
        drawn, copies = np.unique(np.searchsorted(windows.weights.cumsum(), places), return_counts=True)
        windows = windows.reweighted(copies.astype(np.float64), drawn)
        design, earlier = design[drawn], earlier[:, drawn]
    runs = []
    for start in range(n_starts):
        if start % 2:
            memberships = _seeded(windows, pooled, fewer.n_groups + 1, rng)
        else:
            memberships = _split(earlier, group=(start // 2) % fewer.n_groups, rng=rng)  # each group in turn
        runs.append(
            em.run_em(
                windows,
                design,
                memberships,
                max_steps=_START_STEPS,
                tolerance=_SEARCH_TOLERANCE,
                padding=_PADDING * pooled,
            )
        )
    return ShortRuns(windows, design, runs)


def continued(
    windows: WindowCounts, design: FloatArray, memberships: FloatArray, **options: Any
) -> MixtureSolution:
    """Run EM from `memberships` until it is near enough to its maximum to be compared by BIC."""
    options = {"max_steps": _SEARCH_STEPS, "tolerance": _SEARCH_TOLERANCE} | options
    return em.run_em(windows, design, memberships, **options)


def one_group(windows: WindowCounts) -> MixtureSolution:
    """Fit one chain to the whole panel."""
    everyone = np.ones((1, len(windows.weights)))
    return em.step(windows, design=everyone.T, memberships=everyone)._replace(converged=True)


def _on_all(
    windows: WindowCounts,
    design: FloatArray,
    run: MixtureSolution,
    starts: ShortRuns,
    to_beat: float = np.inf,
) -> NumberTried:
    """Continue one of the `starts` on the whole panel, with the covariates and without them."""
    joint = run.log_probabilities @ windows.counts.T + membership.log_priors(run.coefficients, design)
    memberships = membership.normalised(joint)[0]
    full = continued(windows, design, memberships, coefficients=run.coefficients, to_beat=to_beat)
    if design.shape[1] == 1:
        return NumberTried(full, full, starts)
    return NumberTried(continued(windows, design[:, :1], full.memberships, to_beat=to_beat), full, starts)


def try_numbers(
    windows: WindowCounts,
    design: FloatArray,
    most: int,
    n_starts: int,
    rng: np.random.Generator,
    *,
    stop_early: bool,
) -> list[NumberTried]:
    """Fit 1, 2, ... `most` groups. With `stop_early`, stop once one more group does not lower BIC."""
    single = one_group(windows)
    tried = [NumberTried(single, single)]
    while len(tried) < most:
        to_beat = tried[-1].bic if stop_early else np.inf
        starts = _short_runs(windows, design, tried[-1].full, n_starts, rng)
        tried.append(_on_all(windows, design, min(starts.runs, key=lambda run: run.bic), starts, to_beat))
        if tried[-1].bic >= to_beat:
            break
    return tried


def _converged(
    starts: ShortRuns, run: MixtureSolution, memberships: FloatArray, best: float
) -> MixtureSolution:
    """Run EM to its optimum, unless it is too slow to come near the BIC `best`."""
    return continued(
        starts.windows,
        starts.design,
        memberships,
        coefficients=run.coefficients,
        tolerance=_AGREEMENT_TOLERANCE,
        to_beat=best + 2 * SAME_OPTIMUM,
    )


def _with_rare_transitions_moved(starts: ShortRuns, solution: MixtureSolution) -> MixtureSolution:
    """Improve an optimum by taking a transition that a group rarely makes away from it, one at a time.

    EM cannot do this itself: while a group holds the sequences that make a transition, it gives the transition
    enough probability to keep them.
    """
    windows = starts.windows
    # The (groups, windows) expected counts.
    expected = (solution.memberships * windows.weights) @ windows.counts
    is_rare = (expected > _RARE_COUNTS[0]) & (expected < _RARE_COUNTS[1])
    is_rare &= expected < expected.sum(axis=0) - _RARE_COUNTS[0]  # another group must be able to take it
    # A group that holds the smallest share of a transition loses least by giving it up.
    shares = (expected / (expected.sum(axis=0) + TINY_COUNT))[is_rare]
    for group, window in np.argwhere(is_rare)[np.argsort(shares, kind="stable")[:_MOST_MOVES]]:
        joint = solution.joint.copy()
        holds_window = windows.counts @ (np.arange(expected.shape[1]) == window) > 0
        joint[group, holds_window] = -np.inf  # these sequences must go to the other groups
        trial = _converged(starts, solution, membership.normalised(joint)[0], solution.bic)
        if trial.objective > solution.objective + SAME_OPTIMUM:
            solution = trial
    return solution


def finished(windows: WindowCounts, design: FloatArray, tried: NumberTried) -> tuple[NumberTried, StartCount]:
    """Take every start of one number of groups to its optimum. Return the best, and how many reached it."""
    assert tried.starts is not None
    starts, optima, best = tried.starts, [], np.inf
    for run in sorted(starts.runs, key=lambda run: run.bic):
        optima.append(_converged(starts, run, run.memberships, best + 2 * _NEAR_OPTIMUM))
        best = min(best, optima[-1].bic)
    optima.sort(key=lambda one: -one.objective)
    ran_on_whole_panel = starts.windows is windows
    if ran_on_whole_panel:  # a sample's rare transitions are not those of the panel
        # Starts that ended at one optimum share the search from it.
        moved: dict[float, MixtureSolution] = {}  # by the objective of the optimum that it came from
        for place, optimum in enumerate(optima):
            if optimum.bic < best + 2 * _NEAR_OPTIMUM:
                key = next(
                    (one for one in moved if one - optimum.objective < SAME_OPTIMUM), optimum.objective
                )
                if key not in moved:
                    moved[key] = _with_rare_transitions_moved(starts, optimum)
                optima[place] = moved[key]
    count = StartCount.of([one.objective for one in optima])
    winner = max(optima, key=lambda one: one.objective)
    if not ran_on_whole_panel and count.n_best == count.n_starts:
        return tried, count  # every start agrees with the one that was already continued on the whole panel
    # The winner may differ from the short run that `try_numbers` continued, so the better of the two is kept.
    again = _on_all(windows, design, winner, starts)
    full = max(again.full, tried.full, key=lambda one: one.objective)
    return NumberTried(min(again.plain, tried.plain, key=lambda one: one.bic), full), count
