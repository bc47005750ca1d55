"""Choose the groups' order and their number together, then fit."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.context_tree.estimator import ContextTree
from lagwise.workflow.ensembles.chain_mixture import em, membership, selection
from lagwise.workflow.ensembles.chain_mixture.em import Solution
from lagwise.workflow.ensembles.chain_mixture.group_model import candidates, counted_pasts
from lagwise.workflow.ensembles.chain_mixture.selection import Tried
from lagwise.workflow.ensembles.chain_mixture.standard_errors import contrast_errors
from lagwise.workflow.ensembles.chain_mixture.tallies import Tallies

_MOST_STEPS = 1_000
_TOLERANCE = 1e-9  # per row
_MOST_ROWS_FOR_ORDER = 500_000


class Estimate(NamedTuple):
    template: SequenceModel
    solution: Solution  # with the largest group first
    errors: FloatArray
    tried: list[Tried]
    n_obs: float


def _for_choosing(tallies: Tallies, data: Coded) -> Tallies:
    """Without sampling weights, under which one heavy sequence would pass for a group of its own."""
    return tallies.weighted((tallies.weights > 0).astype(np.float64)) if data.sampled else tallies


def _remembers_more(
    longer: SequenceModel, owner: Any, data: Coded, found: Solution, order: int, *, may_merge: bool
) -> bool:
    """Whether a longer chain beats the groups `found`, on the rows that both can use.

    A short chain explains longer memory by making up groups, so they must also beat one longer chain.
    """
    try:
        rows, pasts = counted_pasts(longer, owner, data)
    except LagwiseError:  # no row has such a past
        return False
    # The first sequences of a large panel may be of one kind, so take every so many.
    stride = -(-len(rows) // _MOST_ROWS_FOR_ORDER)
    kept = (pasts != HOLE).all(axis=1) & (data.sequence_of(rows) % stride == 0)
    if not kept.any():
        return False
    short, long = (
        _for_choosing(Tallies.of(data, rows[kept], one[kept], pruned=False), data)
        for one in (pasts[:, :order], pasts)
    )
    short, long = (one.weighted(one.weights[::stride], slice(None, None, stride)) for one in (short, long))
    flat, memberships = np.ones((1, 1)), found.memberships[:, ::stride]
    to_beat = selection.settled(short, flat, memberships).bic
    if may_merge and selection.one_group(long, flat).bic < to_beat:
        return True
    return selection.settled(long, flat, memberships, to_beat).bic < to_beat


def estimate(
    owner: Any, data: Coded, most: int, n_starts: int, rng: np.random.Generator, *, choose: bool
) -> Estimate:
    """With `choose`, the best of up to `most` groups; otherwise that many."""
    design = membership.design_at(data, np.minimum(data.offsets[:-1], data.n_rows - 1))
    template, *longer = candidates(owner.model)
    while True:
        rows, pasts = counted_pasts(template, owner, data)
        tallies = Tallies.of(data, rows, pasts, pruned=isinstance(template, ContextTree))
        tried = selection.try_numbers(
            _for_choosing(tallies, data), design, most, n_starts, rng, stop_early=choose
        )
        best = (min(tried, key=lambda one: one.bic) if choose else tried[-1]).full
        while longer and not _remembers_more(longer[0], owner, data, best, pasts.shape[1], may_merge=choose):
            del longer[0]
        if not longer:
            break
        template = longer.pop(0)
    if best.n_groups == 1:
        return Estimate(
            template, selection.one_group(tallies, design), np.zeros((1, 1)), tried, tallies.n_obs
        )
    best = em.climb(
        tallies, design, best.memberships, most_steps=_MOST_STEPS, tolerance=_TOLERANCE * tallies.n_obs
    )
    order = np.argsort(-best.memberships @ tallies.weights, kind="stable")
    by_group = ("log_laws", "coefficients", "joint", "memberships")
    best = best._replace(**{name: getattr(best, name)[order] for name in by_group})
    errors = np.full(best.coefficients.shape, np.nan)
    if len(design) > 1:
        errors = contrast_errors(tallies, design, best, sampled=data.sampled)
    return Estimate(template, best, errors, tried, tallies.n_obs)
