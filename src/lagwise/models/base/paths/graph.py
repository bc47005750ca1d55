"""The first-order chain that a model's pasts form, where they are few enough to list."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray
from lagwise.models.base.paths.walk import Pasts, Walk

_MOST_CELLS = 1 << 25  # in the pasts that one round reaches, before equal ones are merged
_MOST_MOVES = 4_000_000
_TELLING_PASTS = 200


class Graph(NamedTuple):
    pasts: Pasts  # the walk's starts come first
    laws: FloatArray
    moves: Any  # sparse (pasts, pasts). Those first reached at the greatest depth have none


def _must_outgrow(walk: Walk, pasts: Pasts, laws: FloatArray, depth: float, most_pasts: int) -> bool:
    """Whether every past branches so widely that listing them is hopeless. It saves predictions that would be lost."""
    live = laws[~walk.ended(pasts)] > 0
    if walk.forgets or not len(live):
        return False
    if walk.ends is not None and len(walk.ends) == 1:
        live &= ~walk.ends[0][:-1]
    return min(walk.width, depth) * math.log(max(walk.n_branches(live).min(), 1)) > math.log(most_pasts)


def explore(walk: Walk, most_pasts: int, depth: float = np.inf) -> Graph | None:
    """Every past within `depth` steps of the starts, each predicted once. None if there are too many."""
    if not walk.is_steady:
        return None
    known = newest = walk.starts
    laws, parts, step, n_moves = [], [], 0, 0.0
    settled_from = 0  # earlier pasts still see the histories' covariates, so they never recur
    while newest.size:
        laws.append(walk.laws(newest, step))
        if step >= depth:
            break
        count = walk.n_branches(laws[-1]).sum()
        if newest.size >= _TELLING_PASTS and _must_outgrow(walk, newest, laws[-1], depth, most_pasts):
            return None
        n_moves += count
        if n_moves > _MOST_MOVES or count * newest.windows[0].size > _MOST_CELLS:
            return None
        parents, states, chances = walk.branches(laws[-1], np.ones(newest.size))
        settled_from = known.size if step < walk.settled else settled_from
        recurring = known.taken(np.arange(settled_from, known.size))
        merged, kinds = recurring.joined(walk.following(newest, step, parents, states)).merged()
        parts.append((chances, known.size - newest.size + parents, settled_from + kinds[recurring.size :]))
        newest = merged.taken(np.arange(recurring.size, merged.size))
        known, step = known.joined(newest), step + 1
        if known.size > most_pasts:
            return None
    moves = sparse.csr_array((known.size, known.size))
    if parts:
        chances, sources, targets = map(np.concatenate, zip(*parts, strict=True))
        moves = sparse.csr_array((chances, (sources, targets)), shape=moves.shape)
    return Graph(known, np.concatenate(laws), moves)


def laws_ahead(graph: Graph, n_starts: int, steps: int) -> FloatArray:
    """(starts, steps, states), exactly.

    Forwards costs a column per start, and backwards a column per state, however many starts there are.
    """
    result = np.empty((n_starts, steps, graph.laws.shape[1]))
    backwards = n_starts >= graph.laws.shape[1]
    table = graph.laws if backwards else np.eye(graph.pasts.size, n_starts)
    moves = graph.moves if backwards else graph.moves.T.tocsr()
    for step in range(steps):
        table = moves @ table if step else table
        result[:, step] = table[:n_starts] if backwards else table.T @ graph.laws
    return result
