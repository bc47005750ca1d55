"""List all the pasts that a model can reach, as the states of a first-order chain, where they are few enough.

Forecasts are then powers of the chain's sparse transition matrix, and `outcomes` and `attribution` solve linear
systems in it.

A **history** is a sequence that the user wants continued. A **past** is all that the model can read at one moment:
a **window** of the last `walk.width` states, with their covariates. `PathPasts` is a list of `size` pasts, whose
`windows` are a (pasts, series, width) array of codes. The `Walk` holds the model and gives `starts`, the distinct
pasts in which the histories end. Its steps count from 0 at the first row after the histories.

A **branch** is one possible next row after a past. Arrays of probabilities are (pasts, states), with the states of
all series side by side, and `walk.n_branches` counts the branches of each past from the entries above zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.base.paths.walk import PathPasts, Walk

# Limits on memory.
_MOST_CELLS = 1 << 25  # codes in the windows that one step reaches, before equal pasts are merged
_MOST_MOVES = 4_000_000  # entries of the transition matrix
# `_must_outgrow` judges all pasts by those that one step found, so it is asked only when they are at least this many.
_FEWEST_TO_JUDGE = 200


class Graph(NamedTuple):
    """A first-order chain on pasts."""

    pasts: PathPasts  # the walk's starts come first
    probabilities: FloatArray  # (pasts, states) of the row after each past
    moves: Any  # sparse (pasts, pasts) transition matrix. Pasts first reached at the greatest depth have no moves


def _must_outgrow(
    walk: Walk, pasts: PathPasts, probabilities: FloatArray, depth: float, most_pasts: int
) -> bool:
    """Say whether the list is set to exceed `most_pasts`, judging by these `pasts` and their `probabilities`.

    If every past has at least b branches, then k steps lead to at least b^k different windows, for any k up to the
    width. Here b is the fewest branches among `pasts`. Giving up early saves the predictions of a hopeless search.
    """
    if (
        walk.forgets
    ):  # the part of a window that a context tree cannot read is erased, so far fewer than b^k differ
        return False
    # A path has ended once it is in a state where it stops, such as an absorbing one. It then leads to no new pasts.
    is_possible = probabilities[~walk.ended(pasts)] > 0
    if len(is_possible) == 0:
        return False
    # `walk.ends` holds an array per series, with a flag for each state that is an end, and a last entry for holes.
    # Branches into an end are not counted. With several series they are, as a path stops only when all are at ends.
    if walk.ends is not None and len(walk.ends) == 1:
        is_end = walk.ends[0][:-1]
        is_possible &= ~is_end
    fewest_branches = max(walk.n_branches(is_possible).min(), 1)
    n_steps = min(walk.width, depth)
    return n_steps * math.log(fewest_branches) > math.log(most_pasts)  # in logs, as b^k could overflow


class _Moves(NamedTuple):
    """Some entries of the transition matrix. Pasts are numbered in the order in which they were found."""

    chances: FloatArray
    sources: IntArray
    targets: IntArray


def _one_step(
    walk: Walk,
    known: PathPasts,
    newest: PathPasts,
    probabilities: FloatArray,
    step: int,
    first_recurring: int,
) -> tuple[PathPasts, _Moves]:
    """Follow every branch of the `newest` pasts, and return the pasts that are new and the moves that were made.

    `newest` are the last of the `known` pasts, and `probabilities` are theirs. A past that is reached is looked for
    only among the known ones from the number `first_recurring` on.
    """
    # For each branch: the place in `newest` of the past that it continues, its state in each series, and its chance.
    parents, states, chances = walk.branches(probabilities, weights=np.ones(newest.size))
    reached = walk.following(newest, step, parents, states)  # the past after each branch
    recurring = known.taken(np.arange(first_recurring, known.size))
    # `merged` gives the distinct pasts in order of appearance, and the place among them of every past it was given.
    # So the recurring pasts stay in front, and all after them are new.
    distinct, places = recurring.joined(reached).merged()
    new = distinct.taken(np.arange(recurring.size, distinct.size))
    sources = known.size - newest.size + parents
    targets = first_recurring + places[recurring.size :]
    return new, _Moves(chances, sources, targets)


def _transition_matrix(moves: list[_Moves], n_pasts: int) -> Any:
    """Gather the moves of all steps in one sparse (pasts, pasts) matrix."""
    if not moves:
        return sparse.csr_array((n_pasts, n_pasts))
    chances = np.concatenate([part.chances for part in moves])
    sources = np.concatenate([part.sources for part in moves])
    targets = np.concatenate([part.targets for part in moves])
    return sparse.csr_array((chances, (sources, targets)), shape=(n_pasts, n_pasts))


def explore(walk: Walk, most_pasts: int, depth: float = np.inf) -> Graph | None:
    """Find every past within `depth` steps of the starts, breadth first, and predict each once.

    Returns None if the pasts number more than `most_pasts` or take too much memory. It does so too if they form no
    finite chain, because the model has a running summary or the covariates change from one coming row to another.
    """
    if not walk.is_finite:
        return None
    known = newest = walk.starts  # all pasts so far, and those of them that the latest step found
    probabilities: list[FloatArray] = []
    moves: list[_Moves] = []
    step, n_moves, first_recurring = 0, 0.0, 0
    while newest.size > 0:
        predicted = walk.probabilities(newest, step)
        probabilities.append(predicted)
        if step >= depth:
            break
        if newest.size >= _FEWEST_TO_JUDGE and _must_outgrow(walk, newest, predicted, depth, most_pasts):
            return None
        n_branches = walk.n_branches(predicted).sum()
        n_moves += n_branches
        cells_per_past = newest.windows[0].size
        if n_moves > _MOST_MOVES or n_branches * cells_per_past > _MOST_CELLS:
            return None
        # `settled_from` is the first step at which the windows hold only the covariates that then stay for good.
        # Before it, equal states at different steps go with different covariates, so no past found so far can recur.
        if step < walk.tracks.settled_from:
            first_recurring = known.size
        newest, new_moves = _one_step(walk, known, newest, predicted, step, first_recurring)
        moves.append(new_moves)
        known = known.joined(newest)
        step += 1
        if known.size > most_pasts:
            return None
    return Graph(known, np.concatenate(probabilities), _transition_matrix(moves, known.size))


def probabilities_ahead(graph: Graph, n_starts: int, steps: int) -> FloatArray:
    """Return the exact (starts, steps, states) forecast: at step s, the starts' rows of moves^s @ probabilities.

    Multiplying from the right carries a column per state, and from the left a column per start. The fewer are used.
    """
    n_states = graph.probabilities.shape[1]
    result = np.empty((n_starts, steps, n_states))
    if n_starts >= n_states:
        ahead = graph.probabilities  # (pasts, states): the forecast from every past, `step` steps on
        for step in range(steps):
            if step > 0:
                ahead = graph.moves @ ahead
            result[:, step] = ahead[:n_starts]
    else:
        reached = np.eye(
            graph.pasts.size, n_starts
        )  # (pasts, starts): the chance that a start has led to a past
        transposed = graph.moves.T.tocsr()
        for step in range(steps):
            if step > 0:
                reached = transposed @ reached
            result[:, step] = reached.T @ graph.probabilities
    return result
