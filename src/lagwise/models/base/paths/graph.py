"""List all the pasts that a model can reach, as the states of a first-order chain, where they are few enough.

A past is all that the model can read: the last `walk.width` states, with their covariates. The `Walk` gives the
pasts in which the histories end, its `starts`, and takes any pasts one step on. Forecasts are then powers of the
chain's sparse transition matrix, and `outcomes` and `attribution` solve linear systems in it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray
from lagwise.models.base.paths.walk import PathPasts, Walk

# Limits on memory.
_MOST_CELLS = 1 << 25  # in the pasts that one step reaches, before equal ones are merged
_MOST_MOVES = 4_000_000
_TELLING_PASTS = 200  # so many new pasts show how widely all of them branch


class Graph(NamedTuple):
    """A first-order chain on pasts."""

    pasts: PathPasts  # the walk's starts come first
    probabilities: FloatArray  # (pasts, states) of the row after each past
    moves: Any  # sparse (pasts, pasts) transition matrix. Pasts first reached at the greatest depth have no moves


def _must_outgrow(
    walk: Walk, pasts: PathPasts, probabilities: FloatArray, depth: float, most_pasts: int
) -> bool:
    """Say whether every past branches so widely that listing them is hopeless. Giving up early saves predictions."""
    possible = probabilities[~walk.ended(pasts)] > 0
    # With b branches everywhere there are b ** width windows, unless a context tree lets them be cut short.
    if walk.forgets or not len(possible):
        return False
    # `walk.ends` flags, for each series, the states at which a path stops.
    if walk.ends is not None and len(walk.ends) == 1:
        possible &= ~walk.ends[0][:-1]  # paths that end add no pasts; the last entry is for holes
    fewest_branches = max(walk.n_branches(possible).min(), 1)
    return min(walk.width, depth) * math.log(fewest_branches) > math.log(most_pasts)


def explore(walk: Walk, most_pasts: int, depth: float = np.inf) -> Graph | None:
    """Find every past within `depth` steps of the starts, breadth first, and predict each once.

    Returns None if the pasts form no finite chain, as with a running summary, or number more than `most_pasts`.
    A branch is one possible next row after a past: its parent, its states and its chance.
    """
    if not walk.is_finite:
        return None
    known = newest = walk.starts
    probabilities, found_moves, step, n_moves = [], [], 0, 0.0
    first_recurring = 0  # earlier pasts still see the histories' covariates, so they never recur
    while newest.size:
        predicted = walk.probabilities(newest, step)
        probabilities.append(predicted)
        if step >= depth:
            break
        if newest.size >= _TELLING_PASTS and _must_outgrow(walk, newest, predicted, depth, most_pasts):
            return None
        n_branches = walk.n_branches(predicted).sum()
        n_moves += n_branches
        if n_moves > _MOST_MOVES or n_branches * newest.windows[0].size > _MOST_CELLS:
            return None
        parents, states, chances = walk.branches(predicted, np.ones(newest.size))
        if step < walk.tracks.settled_from:  # the covariates in the window are still changing
            first_recurring = known.size
        # The pasts that may recur come first in `merged` and keep their numbers, so all after them are new.
        recurring = known.taken(np.arange(first_recurring, known.size))
        merged, numbers = recurring.joined(walk.following(newest, step, parents, states)).merged()
        sources = known.size - newest.size + parents  # the newest pasts are the last of those known
        targets = first_recurring + numbers[recurring.size :]
        found_moves.append((chances, sources, targets))
        newest = merged.taken(np.arange(recurring.size, merged.size))
        known, step = known.joined(newest), step + 1
        if known.size > most_pasts:
            return None
    moves = sparse.csr_array((known.size, known.size))
    if found_moves:
        chances, sources, targets = map(np.concatenate, zip(*found_moves, strict=True))
        moves = sparse.csr_array((chances, (sources, targets)), shape=moves.shape)
    return Graph(known, np.concatenate(probabilities), moves)


def probabilities_ahead(graph: Graph, n_starts: int, steps: int) -> FloatArray:
    """Return the exact (starts, steps, states) forecast: at step s, the starts' rows of moves^s @ probabilities.

    Multiplying from the left costs a column per start, and from the right a column per state. The cheaper is used.
    """
    n_states = graph.probabilities.shape[1]
    result, from_right = np.empty((n_starts, steps, n_states)), n_starts >= n_states
    table = graph.probabilities if from_right else np.eye(graph.pasts.size, n_starts)
    moves = graph.moves if from_right else graph.moves.T.tocsr()
    for step in range(steps):
        if step:
            table = moves @ table
        result[:, step] = table[:n_starts] if from_right else table.T @ graph.probabilities
    return result
