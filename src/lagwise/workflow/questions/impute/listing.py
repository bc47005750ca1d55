"""List the ways to fill holes under any model, from its predictions of one step. `impute` calls this.

A *path* is one way to fill the holes of a block (see `blocks`) up to some row, and its *weight* is its probability
given the block's rows so far. All blocks move on together, a row at a time:

1. Each path branches into every state that the row may have: the one seen, or any at a hole.
2. Branches that leave the same past, as far as the model reads it, merge into one path.
3. If a block has too many paths, some are dropped at random, and the others gain weight to make up for it. This is
   the particle filter of Fearnhead and Clifford, "On-line Inference for Hidden Markov Models via Particle Filters".

The paths become the nodes of a trellis with a single hidden state, and the branches its edges. The shared
forward-backward pass then does the smoothing. The result is exact if step 3 was never needed.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fillings import Fillings
from lagwise.models.base.paths.distinct import distinct_rows
from lagwise.models.base.paths.walk import OUTSIDE, Branches, PathPasts, windows_as_data
from lagwise.models.base.protocol import FittedModel
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.forward_backward import Trellis
from lagwise.workflow.questions.impute.blocks import LONGEST_FOLLOWED, HoleBlocks

# Running summaries keep all paths distinct, so over a long block the sampled ones would all descend from one.
# There, paths that agree on this many rows are merged, as in fixed-lag smoothing.
_MERGING_LAG = 16
_MOST_ROUNDS = 8  # of `_resampled`; stopping early keeps it unbiased, with a few paths fewer than allowed
_TINY = 1e-300  # in place of 0 as a divisor


def _resampled(
    blocks: IntArray, weights: FloatArray, lasts: IntArray, limits: IntArray, generator: np.random.Generator
) -> FloatArray:
    """Return new weights for paths, of which about `limits[b]` are above 0 in block b. Their means are `weights`.

    `blocks` is the sorted block of each path, and `lasts` its last state. A path is kept with chance min(1, c s), and
    its weight is divided by that chance. The constant c makes the chances of a block add up to its limit. The size
    s is the path's share of the block's weight, plus its share among the paths with its last state over the number
    of such states. That second part protects an unlikely last state, which the next row may single out.
    """
    groups = group_patterns(np.column_stack([blocks, lasts]))
    n_last_states = np.bincount(groups.patterns[:, 0])[blocks]
    sizes = weights / np.bincount(blocks, weights)[blocks]
    sizes += weights / (np.bincount(groups.index, weights)[groups.index] * n_last_states)
    is_sure = (np.bincount(blocks) <= limits)[blocks]
    for _ in range(_MOST_ROUNDS):  # paths whose chance reaches 1 are set aside, and c is found for the rest
        places_left = np.maximum(limits - np.bincount(blocks, is_sure), 1)
        chances = sizes * (places_left / np.maximum(np.bincount(blocks, sizes * ~is_sure), _TINY))[blocks]
        if not (chances[~is_sure] >= 1).any():
            break
        is_sure |= chances >= 1
    # Systematic sampling: the chances are laid end to end from a random start, and each whole number picks a path.
    ends = np.cumsum(chances * ~is_sure) + generator.random(len(limits))[blocks]
    is_drawn = np.floor(ends) > np.floor(ends - chances)
    return np.where(is_sure, weights, weights * is_drawn / np.maximum(chances, _TINY))


class _TrellisStep(NamedTuple):
    """One row of each block that is still under way. The edges are sorted by block."""

    n_edges: IntArray  # (blocks,)
    n_nodes: IntArray  # (blocks,)
    rows: IntArray  # (edges,): the row of the data
    sources: IntArray  # (edges,): the path that it continues, numbered within its block
    targets: IntArray  # (edges,): the path that it becomes
    states: CodeArray  # (edges, series)
    factors: FloatArray  # (edges,): the weight that it gives its target, per unit weight of its source


def _numbers_within_blocks(counts: IntArray, blocks: IntArray, numbers: IntArray) -> IntArray:
    """Renumber paths from 0 in each of their `blocks`, given the `counts` of paths in all blocks."""
    return numbers - offsets_of(counts)[blocks]


class FillingLister:
    """Follows the paths of `model` through blocks of `data`, keeping about `n_paths` at most in each.

    Paths are held as `PathPasts`: a window of last states, a running summary, and in `tracks` the number of the
    block, by which they are always sorted.

    Attributes
    ----------
    exact : bool
        Whether no path has yet been dropped, or merged with one that the model can tell from it.
    n_impossible : int
        How many rows so far had a state that no path allows. Such a state is taken as telling nothing.
    """

    def __init__(self, model: FittedModel, data: Coded, n_paths: int, generator: np.random.Generator) -> None:
        self.model, self.data, self.n_paths, self.generator = model, data, n_paths, generator
        self.width = max(model.memory, 1)  # the rows that are read; rules and first states look one back
        self.has_summaries = model.summary_width is not None
        self.exact, self.n_impossible = True, 0

    def fillings(self, blocks: HoleBlocks) -> Fillings:
        """Return the trellis of some blocks, each as a sequence of its own."""
        starts, lengths = blocks
        is_long = (lengths > LONGEST_FOLLOWED) & self.has_summaries
        lags = range(max(self.width, _MERGING_LAG) if is_long.any() else self.width, 0, -1)
        by_series = [
            self.data.pasts(starts, lags, one, outside=OUTSIDE) for one in range(len(self.data.codes))
        ]
        summaries = self.model.running_summaries(self.data, starts)
        if summaries is None:
            summaries = np.empty((len(starts), 0))
        paths = PathPasts(np.stack(by_series, axis=1), np.arange(len(starts)), summaries)
        weights, steps = np.ones(len(starts)), []
        for step in range(lengths[0]):
            rows = starts[lengths > step] + step  # the longest blocks come first, so they keep their numbers
            n_going_on = int(np.count_nonzero(lengths > step + 1))
            found, paths, weights = self._step(paths, weights, rows, n_going_on, is_long)
            steps.append(found)

        # The edges stay in the order of the steps. Row t of block b points to its own as pattern (step t, block b).
        whole = _TrellisStep._make(map(np.concatenate, zip(*steps, strict=True)))
        first_pattern_of_step = offsets_of([len(one.n_edges) for one in steps])
        step_of_row = joined_ranges(np.zeros_like(lengths), lengths)
        patterns = first_pattern_of_step[step_of_row] + np.repeat(np.arange(len(lengths)), lengths)
        trellis = Trellis(
            offsets=offsets_of(lengths),
            first_index=np.zeros(len(lengths), dtype=np.int64),
            transition_index=np.zeros(len(patterns), dtype=np.int32),
            patterns=patterns.astype(np.int32),
            edge_offsets=offsets_of(whole.n_edges),
            sources=whole.sources,
            targets=whole.targets,
            n_nodes=whole.n_nodes,
        )
        first, transitions = np.ones((1, 1)), np.ones((1, 1, 1))  # of the single hidden state
        return Fillings(trellis, first, transitions, whole.factors[:, None], whole.rows, whole.states)

    def _as_data(self, paths: PathPasts, rows: IntArray, states: CodeArray) -> tuple[Coded, IntArray]:
        """Return a short sequence per path, of its window and then its (paths, series) `states`, and their last rows.

        `rows` has the current row of each block, from which the covariates and times are taken.
        """
        windows = np.concatenate([paths.windows[:, :, -self.width :], states[:, :, None]], axis=2)
        cells = np.maximum(rows[paths.tracks, None] + np.arange(-self.width, 1), 0).ravel()
        values, clock = self.data.values.take(cells, axis=1).T, self.data.clock_of_windows(cells)
        data = windows_as_data(self.model.schema, windows, values, clock)
        return data, data.offsets[1:] - 1

    def _predicted(self, paths: PathPasts, rows: IntArray, states: CodeArray) -> list[FloatArray]:
        """Return each series' (paths, states) probabilities. Linked series are given the `states` of those before."""
        summaries = paths.summaries if self.has_summaries else None
        if self.model.links_series:
            joint = self.model.path_probabilities_in_turn(*self._as_data(paths, rows, states), summaries)
        else:
            joint = self.model.path_probabilities(
                *self._as_data(paths, rows, np.full_like(states, HOLE)), summaries
            )
        return self.model.split(joint)

    def _within_limits(
        self, blocks: IntArray, weights: FloatArray, lasts: CodeArray, limits: IntArray
    ) -> FloatArray:
        """Return the weights, with some set to 0 by `_resampled` if a block has more paths than its limit."""
        if (np.bincount(blocks) <= limits).all():
            return weights
        self.exact = False
        live, kept = weights > 0, np.zeros(len(weights))
        kept[live] = _resampled(
            blocks[live], weights[live], lasts[live].astype(np.int64), limits, self.generator
        )
        return kept

    def _branches(self, paths: PathPasts, weights: FloatArray, rows: IntArray) -> Branches:
        """Divide the weight of each path among the states that its row may have, one series after another."""
        parents, states = np.arange(paths.size), self.data.codes.T[rows[paths.tracks]]
        by_series = self._predicted(paths, rows, states)
        for series, n_states in enumerate(self.data.n_states):
            blocks, seen = paths.tracks[parents], states[:, series]
            if series > 0 and (seen == HOLE).any():  # or the branches would multiply with every series
                limits = np.full(len(rows), self.n_paths)
                weights = self._within_limits(blocks, weights, states[:, series - 1], limits)
            if series > 0 and self.model.links_series:
                probabilities = self._predicted(paths.taken(parents), rows, states)[series]
            else:
                probabilities = by_series[series][parents]
            parts = weights[:, None] * probabilities
            agrees = (seen[:, None] == np.arange(n_states)) | (seen == HOLE)[:, None]
            is_impossible = np.bincount(blocks, (parts * agrees).sum(axis=1)) == 0
            if is_impossible.any():
                self.n_impossible += int(is_impossible.sum())
                parts[is_impossible[blocks]] = weights[is_impossible[blocks], None]
            continued, chosen = np.nonzero(agrees & (parts > 0))
            parents, weights, states = parents[continued], parts[continued, chosen], states[continued]
            states[:, series] = chosen
        return Branches(parents, states, weights)

    def _merged(
        self, paths: PathPasts, weights: FloatArray, has_ended: BoolArray, is_crowded: BoolArray
    ) -> tuple[PathPasts, IntArray]:
        """Return the distinct paths, and which of them each path is. The two flags are by block.

        All paths of a block that has ended become one. In a crowded block the running summaries are not compared.
        """
        blocks = paths.tracks
        windows = np.where(has_ended[blocks, None, None], 0, paths.windows)
        if not self.has_summaries:
            firsts, groups = distinct_rows(blocks, windows)
            return paths.taken(firsts), groups
        self.exact &= not (is_crowded & ~has_ended).any()
        summaries = np.where((has_ended | is_crowded)[blocks, None], 0.0, paths.summaries)
        groups = distinct_rows(blocks, windows, summaries)[1]
        # Each group takes the summary of one member, drawn by weight: that whose log weight plus Gumbel noise is most.
        order = np.lexsort((self.generator.gumbel(size=len(groups)) + np.log(weights), groups))
        return paths.taken(order[np.bincount(groups).cumsum() - 1]), groups

    def _step(
        self, paths: PathPasts, weights: FloatArray, rows: IntArray, n_going_on: int, is_long: BoolArray
    ) -> tuple[_TrellisStep, PathPasts, FloatArray]:
        """Take each block through its row in `rows`. Only the first `n_going_on` blocks have a row after that.

        Returns this part of the trellis, and the new paths of those blocks with their weights.
        """
        parents, states, branch_weights = self._branches(paths, weights, rows)
        windows, blocks, summaries = before = paths.taken(parents)
        if self.has_summaries:
            summaries = self.model.update_summaries(*self._as_data(before, rows, states), summaries)
        grown = PathPasts(np.concatenate([windows[:, :, 1:], states[:, :, None]], axis=2), blocks, summaries)

        # However many states there are, each way to fill a single hole is kept until the row after it has been seen.
        is_seen_next = (self.data.codes[:, np.minimum(rows + 1, self.data.n_rows - 1)] != HOLE).all(axis=0)
        limits = np.where(is_seen_next, max(self.n_paths, sum(self.data.n_states)), self.n_paths)
        is_crowded = is_long[: len(rows)] & (np.bincount(blocks) > limits)
        merged, children = self._merged(grown, branch_weights, np.arange(len(rows)) >= n_going_on, is_crowded)
        summed = np.bincount(children, branch_weights).astype(np.float64, copy=False)
        new_weights = self._within_limits(merged.tracks, summed, merged.windows[:, 0, -1], limits)
        new_weights = new_weights / np.bincount(merged.tracks, new_weights)[merged.tracks]

        # A branch supplies its share of its child's new weight, which allows for the paths that were dropped.
        factors = branch_weights / summed[children] * new_weights[children] / weights[parents]
        is_kept = new_weights > 0
        edges = np.flatnonzero(is_kept[children])
        blocks, n_nodes = blocks[edges], np.bincount(merged.tracks[is_kept])
        step = _TrellisStep(
            n_edges=np.bincount(blocks),
            n_nodes=n_nodes,
            rows=rows[blocks],
            sources=_numbers_within_blocks(np.bincount(paths.tracks), blocks, parents[edges]),
            targets=_numbers_within_blocks(n_nodes, blocks, (is_kept.cumsum() - 1)[children[edges]]),
            states=states[edges],
            factors=factors[edges],
        )
        going_on = np.flatnonzero(is_kept & (merged.tracks < n_going_on))
        return step, merged.taken(going_on), new_weights[going_on]
