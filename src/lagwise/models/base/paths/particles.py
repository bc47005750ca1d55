"""Follow many possible futures as weighted pasts, for models whose pasts are too many to list.

A past is all that the model can read of a path. The `Walk` gives the pasts in which the histories end, its
**starts**, and takes any pasts one step on. At first the weights are exact probabilities, and each step splits every
past into a branch per next state. Once those are too many, a fixed number of paths is drawn, and the weights count
them from then on. Forecasts and `outcomes` use this.

A **history** is a sequence that the user wants continued, and steps count from 0 at the first row after it.
`PathPasts` is a list of `size` pasts. Its `merged` gives the distinct ones, and the place among them of each past.
`walk.branches` gives three arrays with an entry per branch: the row of the probabilities that it continues, its state
in each series, and its part of that row's weight. `walk.n_branches` counts the branches of each row.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.base.paths.walk import OUTSIDE, PathPasts, Walk

_FEWEST_PATHS = 100  # of one start; it keeps the standard error of a probability to about 0.05 at most
_FULL_BUDGETS = 10  # a panel's starts share the paths of this many single sequences
_MOST_CELLS = 20_000_000  # numbers held at once, which take 160 MB


class Particles(NamedTuple):
    """Where the paths from some starts now are."""

    pasts: PathPasts
    weights: Any  # sparse (starts, pasts): probabilities, or counts of paths
    n_paths: int = 0  # per start; 0 while the weights are exact probabilities

    def sampled(self, n_paths: int, generator: np.random.Generator) -> "Particles":
        """Draw `n_paths` paths per start from the exact probabilities, one from each of as many equal strata."""
        # In a CSR matrix, row i holds the values data[indptr[i] : indptr[i + 1]], in the columns that `indices` gives.
        # So the entries of all starts lie end to end, and each start owns one range of their running total.
        exact = self.weights
        cumulative, edges = np.append(0, exact.data.cumsum()), exact.indptr
        low, high = (
            cumulative[edges[:-1], None],
            cumulative[edges[1:], None],
        )  # (starts, 1): the ends of each range
        # Stratum k of a range gets one uniform point, and each point draws the entry in whose part it falls.
        strata = np.arange(n_paths) + generator.random((len(low), n_paths))
        points = low + (high - low) * strata / n_paths
        drawn = np.searchsorted(cumulative[1:], points, side="right")
        drawn = np.minimum(
            drawn, edges[1:, None] - 1
        )  # rounding must not carry a point into the next start's range
        counts = np.bincount(drawn.ravel(), minlength=exact.nnz).astype(np.float64)
        weights = sparse.csr_array((counts, exact.indices, edges), exact.shape, copy=True)
        weights.eliminate_zeros()
        return Particles(self.pasts, weights, n_paths)

    def most_branches(self, walk: Walk, probabilities: FloatArray) -> float:
        """Return the most pasts that an exact step would give any one start."""
        by_entry = walk.n_branches(probabilities)[self.weights.indices]
        by_start = np.add.reduceat(by_entry, self.weights.indptr[:-1])  # the sum within each row of `weights`
        return by_start.max()

    def advanced(
        self,
        walk: Walk,
        step: int,
        probabilities: FloatArray,
        generator: np.random.Generator,
        *,
        balanced: bool = False,
    ) -> "Particles":
        """Take one step, given the (pasts, states) `probabilities` of the row at `step`.

        `walk.branches` divides each weight among the possible next rows: by their probabilities while the weights are
        exact, and else by drawing. `walk.following` gives the past after each branch, and equal pasts are merged.
        With `balanced`, the paths that share a start and a last state are drawn together by systematic sampling,
        which has less error than independent draws.
        """
        weights = self.weights
        if self.n_paths == 0:
            parents, states, chances = walk.branches(probabilities, np.ones(len(probabilities)))
            pasts, children = walk.following(self.pasts, step, parents, states).merged()
            moves = sparse.csr_array((chances, (parents, children)), (len(probabilities), pasts.size))
            return Particles(pasts, weights @ moves)
        # Each start draws for itself, so the branches are those of each entry of `weights`.
        starts = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))  # the start of each entry
        groups = None
        if balanced:
            # Number the pairs of a start and a last state of the first series. A past's last states are its window,
            # and `windows` is (pasts, series, steps). Codes are shifted to count from 0, as the lowest is OUTSIDE,
            # which is negative and marks a step before the sequence began.
            last_states = self.pasts.windows[weights.indices, 0, -1] - OUTSIDE
            n_codes = walk.model.schema.n_states[0] - OUTSIDE
            groups = starts * n_codes + last_states
        entries, states, counts = walk.branches(
            probabilities[weights.indices], weights.data, generator, groups
        )
        pasts, children = walk.following(self.pasts, step, weights.indices[entries], states).merged()
        starts = starts[entries]
        return Particles(
            pasts,
            sparse.csr_array((counts, (starts, children)), (weights.shape[0], pasts.size)),
            self.n_paths,
        )


def paths_each(walk: Walk, n_paths: int) -> int:
    """Return how many paths each start gets, so that neither time nor memory grows in step with a large panel.

    `n_paths` is what a single sequence would get, and `walk.cells` is how many numbers one past takes.
    """
    affordable = min(n_paths, _FULL_BUDGETS * n_paths // walk.starts.size, _MOST_CELLS // walk.cells)
    return max(_FEWEST_PATHS, affordable)


def at_starts(walk: Walk, most_paths: int) -> Iterator[tuple[IntArray, Particles]]:
    """Yield the starts as particles, in groups so small that each start can grow to `most_paths` pasts."""
    size = max(1, _MOST_CELLS // (most_paths * walk.cells))
    for first in range(0, walk.starts.size, size):
        starts = np.arange(first, min(first + size, walk.starts.size))
        yield starts, Particles(walk.starts.taken(starts), sparse.eye_array(len(starts), format="csr"))
