"""The backward pass over the links of the forward one: each hole's probabilities, and whole fillings."""

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.workflow.questions.impute.forward import Links


def add_probabilities(
    steps: list[Links], holes: IntArray, edges: IntArray, probabilities: FloatArray
) -> None:
    """Add to (holes, states of all series) the probability of each state, given both sides."""
    later, parents = np.empty(0), np.empty(0, dtype=np.int64)
    for links in reversed(steps):
        children = np.bincount(parents, later, links.n_children).astype(np.float64)
        children[links.n_children - links.n_finished :] = 1.0
        later, parents = children[links.children] * links.shares, links.parents
        places = np.minimum(np.searchsorted(holes, links.rows), len(holes) - 1)
        at_hole = holes[places] == links.rows
        np.add.at(
            probabilities, (places[at_hole, None], edges[:-1] + links.states[at_hole]), later[at_hole, None]
        )


def fill_draws(steps: list[Links], draws: CodeArray, rng: np.random.Generator) -> None:
    """Write a path through each stretch into each of (draws, series, rows)."""
    current, each = np.empty((len(draws), 0), dtype=np.int64), np.arange(len(draws))[:, None]
    for links in reversed(steps):
        finished = np.arange(links.n_children - links.n_finished, links.n_children)
        current = np.hstack([current, np.tile(finished, (len(draws), 1))])
        order, sizes = np.argsort(links.children, kind="stable"), np.bincount(links.children)
        # The shares of each child add up to 1, so child c owns the interval from c to c + 1.
        places = np.searchsorted(links.shares[order].cumsum(), current + rng.random(current.shape))
        stops = sizes.cumsum()[current]
        taken = order[places.clip(stops - sizes[current], stops - 1)]
        draws[each, :, links.rows[taken]] = links.states[taken]
        current = links.parents[taken]
