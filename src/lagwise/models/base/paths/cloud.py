"""Where the paths from each start now are, as probabilities or as counts of simulated paths."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.base.paths.walk import Pasts, Walk

FEWEST_PATHS = 100
FULL_SHARES = 10  # a panel's starts share the paths of this many single sequences
_MOST_CELLS = 20_000_000


class Cloud(NamedTuple):
    pasts: Pasts
    masses: Any  # sparse (starts, pasts)
    n_paths: int = 0  # per start; 0 while the masses are exact probabilities

    def sampled(self, n_paths: int, generator: np.random.Generator) -> "Cloud":
        """Independent paths drawn from the exact probabilities."""
        masses = self.masses
        cumulative, edges = np.append(0, masses.data.cumsum()), masses.indptr
        low, high = cumulative[edges[:-1], None], cumulative[edges[1:], None]
        points = low + (high - low) * generator.random((len(low), n_paths))
        drawn = np.minimum(np.searchsorted(cumulative[1:], points, side="right"), edges[1:, None] - 1)
        counts = np.bincount(drawn.ravel(), minlength=masses.nnz).astype(np.float64)
        masses = sparse.csr_array((counts, masses.indices, edges), masses.shape, copy=True)
        masses.eliminate_zeros()
        return Cloud(self.pasts, masses, n_paths)

    def most_branches(self, walk: Walk, laws: FloatArray) -> float:
        """The most paths that an exact step would give one start."""
        return np.add.reduceat(walk.n_branches(laws)[self.masses.indices], self.masses.indptr[:-1]).max()

    def advanced(self, walk: Walk, step: int, laws: FloatArray, generator: np.random.Generator) -> "Cloud":
        masses = self.masses
        if not self.n_paths:
            parents, states, chances = walk.branches(laws, np.ones(len(laws)))
            pasts, kinds = walk.following(self.pasts, step, parents, states).merged()
            return Cloud(
                pasts, masses @ sparse.csr_array((chances, (parents, kinds)), (len(laws), pasts.size))
            )
        entries, states, counts = walk.branches(laws[masses.indices], masses.data, generator)
        pasts, kinds = walk.following(self.pasts, step, masses.indices[entries], states).merged()
        starts = np.repeat(np.arange(masses.shape[0]), np.diff(masses.indptr))[entries]
        return Cloud(
            pasts, sparse.csr_array((counts, (starts, kinds)), (masses.shape[0], pasts.size)), self.n_paths
        )


def paths_each(walk: Walk, n_paths: int) -> int:
    """The paths of one start, so that neither time nor memory grows in step with a large panel."""
    affordable = min(n_paths, FULL_SHARES * n_paths // walk.starts.size, _MOST_CELLS // walk.cells)
    return max(FEWEST_PATHS, affordable)


def clouds(walk: Walk, most_paths: int) -> Iterator[tuple[IntArray, Cloud]]:
    """The starts, in groups small enough for each to grow to `most_paths` pasts."""
    size = max(1, _MOST_CELLS // (most_paths * walk.cells))
    for first in range(0, walk.starts.size, size):
        starts = np.arange(first, min(first + size, walk.starts.size))
        yield starts, Cloud(walk.starts.taken(starts), sparse.eye_array(len(starts), format="csr"))
