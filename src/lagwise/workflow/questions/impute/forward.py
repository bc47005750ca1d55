"""The forward pass: every way to fill the holes so far, with equal pasts merged, for all stretches at once."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.paths.distinct import distinct_rows
from lagwise.models.base.protocol import FittedModel
from lagwise.workflow.questions.impute.stretches import LONGEST_WHOLE, Stretches
from lagwise.workflow.questions.impute.thinning import thinned

_MERGING_LAG = 16
"""Over a long stretch, sampled paths would all descend from one. So where there are too many running states,
paths that agree on this many rows are merged, as in fixed-lag smoothing."""


class Paths(NamedTuple):
    stretches: IntArray  # sorted
    windows: CodeArray  # (paths, series, rows), oldest first
    carried: FloatArray  # (paths, k)
    masses: FloatArray

    def taken(self, lines: IntArray) -> "Paths":
        return Paths(self.stretches[lines], self.windows[lines], self.carried[lines], self.masses[lines])


class Links(NamedTuple):
    """One step: each link leads from a path before the row to a path after it."""

    rows: IntArray
    parents: IntArray
    children: IntArray
    states: CodeArray  # (links, series)
    shares: FloatArray  # of the child's mass
    n_children: int
    n_finished: int  # the last children; each is the only one of a stretch that ends here


class Forward:
    def __init__(self, model: FittedModel, data: Coded, n_paths: int, rng: np.random.Generator) -> None:
        self.model, self.data, self.n_paths, self.rng = model, data, n_paths, rng
        self.width = max(model.memory, 1)  # rules and starts look one step back
        self.edges = offsets_of(list(data.n_states))
        self.exact = True
        self._is_long = np.empty(0, dtype=bool)  # per stretch
        self.impossible: list[int] = []  # rows whose state no path allows

    def links(self, stretches: Stretches) -> list[Links]:
        starts, lengths = stretches
        carried = self.model.running_summaries(self.data, starts)
        self._is_long = (lengths > LONGEST_WHOLE) & (carried is not None)
        span = max(self.width, _MERGING_LAG) if self._is_long.any() else self.width
        windows = np.stack(
            [self.data.pasts(starts, range(span, 0, -1), one) for one in range(len(self.data.codes))], axis=1
        )
        carried = np.empty((len(starts), 0)) if carried is None else carried
        paths = Paths(np.arange(len(starts)), windows, carried, np.ones(len(starts)))
        before, found = self.data.steps_before(starts), []
        for step in range(lengths[0]):
            active = np.count_nonzero(lengths > step)
            n_going = int(np.count_nonzero(lengths > step + 1))
            links, paths = self._step(paths, starts[:active] + step, before[:active] + step, n_going)
            found.append(links)
        return found

    def _views(
        self, paths: Paths, rows: IntArray, before: IntArray, states: CodeArray
    ) -> tuple[Coded, IntArray]:
        """A short sequence per path, of its window and then `states`; and the last row of each."""
        data, back = self.data, np.arange(self.width, -1, -1)
        inside = back <= before[paths.stretches, None]
        block = np.concatenate([paths.windows[:, :, -self.width :], states[:, :, None]], axis=2)
        codes = np.ascontiguousarray(block.transpose(1, 0, 2)[:, inside])
        sources, offsets = (rows[paths.stretches, None] - back)[inside], offsets_of(inside.sum(axis=1))
        clock = data.clock_of_windows(sources)
        values = data.values.take(sources, axis=1)
        return Coded(codes, data.n_states, offsets, None, values, data.codings, clock=clock), offsets[1:] - 1

    def _branches(
        self, paths: Paths, rows: IntArray, laws: FloatArray
    ) -> tuple[IntArray, CodeArray, FloatArray]:
        """The parent, states and mass of each way to go on. The series are independent given the past."""
        parents, masses = np.arange(len(laws)), paths.masses
        states = self.data.codes.T[rows[paths.stretches]]
        for series, (first, last) in enumerate(zip(self.edges[:-1], self.edges[1:], strict=True)):
            stretches, seen = paths.stretches[parents], states[:, series]
            if series and (seen == HOLE).any():
                masses = self._thinned(
                    stretches, masses, states[:, series - 1], np.full(len(rows), self.n_paths)
                )
            parts = masses[:, None] * laws[parents, first:last]
            fits = (seen[:, None] == np.arange(last - first)) | (seen == HOLE)[:, None]
            stuck = np.bincount(stretches, (parts * fits).sum(axis=1)) == 0
            if stuck.any():
                self.impossible += rows[stuck].tolist()
                parts[stuck[stretches]] = masses[stuck[stretches], None]
            lines, chosen = np.nonzero(fits & (parts > 0))
            parents, masses, states = parents[lines], parts[lines, chosen], states[lines]
            states[:, series] = chosen
        return parents, states, masses

    def _thinned(
        self, stretches: IntArray, masses: FloatArray, lasts: CodeArray, limits: IntArray
    ) -> FloatArray:
        if (np.bincount(stretches) <= limits).all():
            return masses
        self.exact, live, kept = False, masses > 0, np.zeros(len(masses))
        kept[live] = thinned(stretches[live], masses[live], lasts[live].astype(np.int64), limits, self.rng)
        return kept

    def _merged(self, paths: Paths, limits: IntArray, n_going: int) -> tuple[Paths, IntArray]:
        """The distinct paths, and which of them each path is. A stretch that ends has one."""
        over, carried = paths.stretches >= n_going, paths.carried
        windows = np.where(over[:, None, None], 0, paths.windows)
        if not carried.shape[1]:
            firsts, kinds = distinct_rows(paths.stretches, windows)
            return paths.taken(firsts)._replace(masses=np.bincount(kinds, paths.masses).astype(float)), kinds
        crowded = (
            (np.bincount(paths.stretches) > limits)[paths.stretches] & self._is_long[paths.stretches] & ~over
        )
        self.exact &= not crowded.any()
        kinds = distinct_rows(paths.stretches, windows, np.where((over | crowded)[:, None], 0.0, carried))[1]
        # One path, drawn by mass, lends its running state to those merged with it.
        order = np.lexsort((self.rng.gumbel(size=len(kinds)) + np.log(paths.masses), kinds))
        drawn = order[np.bincount(kinds).cumsum() - 1]
        return paths.taken(drawn)._replace(masses=np.bincount(kinds, paths.masses).astype(float)), kinds

    def _step(self, paths: Paths, rows: IntArray, before: IntArray, n_going: int) -> tuple[Links, Paths]:
        carries, codes = bool(paths.carried.shape[1]), self.data.codes
        blank = np.full(paths.windows.shape[:2], HOLE, dtype=np.int32)
        laws = self.model.path_probabilities(
            *self._views(paths, rows, before, blank), paths.carried if carries else None
        )
        parents, states, masses = self._branches(paths, rows, laws)
        grown = paths.taken(parents)
        carried = grown.carried
        if carries:
            carried = self.model.update_summaries(*self._views(grown, rows, before, states), carried)
        windows = np.concatenate([grown.windows[:, :, 1:], states[:, :, None]], axis=2)
        # However many states there are, each may face the row after a single hole.
        is_seen_next = (codes[:, np.minimum(rows + 1, self.data.n_rows - 1)] != HOLE).all(axis=0)
        limits = np.where(is_seen_next, max(self.n_paths, self.edges[-1]), self.n_paths)
        merged, children = self._merged(Paths(grown.stretches, windows, carried, masses), limits, n_going)
        shares = masses / merged.masses[children]
        masses = self._thinned(merged.stretches, merged.masses, merged.windows[:, 0, -1], limits)
        masses /= np.bincount(merged.stretches, masses)[merged.stretches]
        kept = masses > 0
        alive, numbers, n_finished = kept[children], np.cumsum(kept) - 1, len(rows) - n_going
        links = Links(
            rows[grown.stretches[alive]], parents[alive], numbers[children[alive]], states[alive], shares[alive],
            int(kept.sum()), n_finished,
        )  # fmt: skip
        return links, merged._replace(masses=masses).taken(
            np.flatnonzero(kept & (merged.stretches < n_going))
        )
