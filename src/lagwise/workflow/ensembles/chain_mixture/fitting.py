"""Fit a mixture: choose the order of the groups' chains together with the number of groups, then run EM out.

The groups are first found with the shortest chain. While a longer chain then does better by BIC, the search starts
again with that one. `owner` is the `ChainMixture` being fitted, and a `template` is the unfitted model of a group.
EM sees each sequence only as its counts of *windows*, a window being a past with the state that followed it. The
`design` is (sequences, 1 + static features). Each number of groups is fitted with the covariates (`full`) and without.
"""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, spread_sequences
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.context_tree.estimator import ContextTree
from lagwise.numerics.starts import StartCount
from lagwise.workflow.ensembles.chain_mixture import em, membership, selection
from lagwise.workflow.ensembles.chain_mixture.counts import WindowCounts
from lagwise.workflow.ensembles.chain_mixture.em import MixtureSolution
from lagwise.workflow.ensembles.chain_mixture.group_model import candidates, counted_pasts
from lagwise.workflow.ensembles.chain_mixture.selection import NumberTried
from lagwise.workflow.ensembles.chain_mixture.standard_errors import contrast_errors

_FINAL_STEPS = 1_000  # a run that needs more has groups that can hardly be told apart, and is warned of
_TOLERANCE = 1e-9  # the gain in log-likelihood per row at which the last run stops
_MOST_ROWS_FOR_ORDER = 500_000  # the order is chosen on a sample of more, which bounds its cost


class MixtureEstimate(NamedTuple):
    """What `estimate` found."""

    template: SequenceModel  # the unfitted model of each group
    solution: MixtureSolution  # with the largest group first
    errors: FloatArray  # of each group's coefficients less the first's
    tried: list[NumberTried]  # the best solutions with 1, 2, ... groups
    n_obs: float  # the total weight of the rows counted
    starts: StartCount | None = None  # how many starts reached the best optimum; None for one group


def _for_choosing(windows: WindowCounts, data: Coded) -> WindowCounts:
    """Drop any sampling weights, under which one heavy sequence would pass for a group of its own."""
    return windows.reweighted((windows.weights > 0).astype(np.float64)) if data.sampled else windows


def _remembers_more(
    longer: SequenceModel, owner: Any, data: Coded, found: MixtureSolution, order: int, *, may_merge: bool
) -> bool:
    """Say whether the chain `longer` beats the groups `found` with `order`, on the rows that both can use.

    A short chain explains longer memory by making up groups. So with `may_merge`, the groups must also beat one
    longer chain for the whole panel.
    """
    try:
        rows, pasts = counted_pasts(longer, owner, data)
    except LagwiseError:  # no row has such a past
        return False
    sequences = spread_sequences(np.diff(data.offsets), _MOST_ROWS_FOR_ORDER)
    kept = (pasts != HOLE).all(axis=1) & np.isin(data.sequence_of(rows), sequences)
    if not kept.any():
        return False

    def counted(depth: int) -> WindowCounts:
        """Count the windows of the sampled sequences, with their pasts cut to `depth`."""
        windows = _for_choosing(WindowCounts.of(data, rows[kept], pasts[kept, :depth], pruned=False), data)
        return windows.reweighted(windows.weights[sequences], sequences)

    # Both orders start from the groups that were found, without covariates.
    short, long = counted(order), counted(pasts.shape[1])
    intercept, memberships = np.ones((len(sequences), 1)), found.memberships[:, sequences]
    to_beat = selection.continued(short, intercept, memberships).bic
    if may_merge and selection.one_group(long).bic < to_beat:
        return True
    return selection.continued(long, intercept, memberships, to_beat=to_beat).bic < to_beat


def estimate(
    owner: Any, data: Coded, most: int, n_starts: int, rng: np.random.Generator, *, choose: bool
) -> MixtureEstimate:
    """Fit the `ChainMixture` `owner`: with `choose`, the best of up to `most` groups, and else that many."""
    design = membership.design_of_sequences(data)
    template, *longer = candidates(owner.model)  # the models that a group may have, simplest first
    while True:
        rows, pasts = counted_pasts(template, owner, data)
        windows = WindowCounts.of(data, rows, pasts, pruned=isinstance(template, ContextTree))
        unweighted = _for_choosing(windows, data)
        tried = selection.try_numbers(unweighted, design, most, n_starts, rng, stop_early=choose)
        best = (min(tried, key=lambda one: one.bic) if choose else tried[-1]).full
        while longer and not _remembers_more(longer[0], owner, data, best, pasts.shape[1], may_merge=choose):
            del longer[0]
        if not longer:
            break
        template = longer.pop(0)
    if best.n_groups == 1:
        single = selection.one_group(windows)
        return MixtureEstimate(template, single, errors=np.zeros((1, 1)), tried=tried, n_obs=windows.n_obs)
    # Every start of the chosen number is taken to its optimum, and the best is then run out with the real weights.
    place = best.n_groups - 1
    tried[place], starts = selection.finished(unweighted, design, tried[place])
    best = em.run_em(
        windows,
        design,
        tried[place].full.memberships,
        coefficients=tried[place].full.coefficients,
        max_steps=_FINAL_STEPS,
        tolerance=_TOLERANCE * windows.n_obs,
    )
    best = best.in_order(np.argsort(-best.memberships @ windows.weights, kind="stable"))
    errors = np.full(best.coefficients.shape, np.nan)
    if design.shape[1] > 1:
        errors = contrast_errors(windows, design, best, sampled=data.sampled)
    return MixtureEstimate(template, best, errors, tried, windows.n_obs, starts)
