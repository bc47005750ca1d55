"""The probability of each end, and the mean time to it: by Kemeny and Snell's fundamental matrix, or simulated."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.models.base.paths import cloud
from lagwise.models.base.paths.graph import Graph
from lagwise.models.base.paths.walk import Walk
from lagwise.numerics.absorbing import can_reach, solve_transient
from lagwise.workflow.questions.outcomes.journeys import Journeys


class Absorption(NamedTuple):
    """Each is (starts, ends)."""

    probability: FloatArray
    mean_steps: FloatArray  # given that end; NaN where it cannot be reached
    probability_se: FloatArray
    mean_steps_se: FloatArray


def reaching(moves: Any, goals: BoolArray, passable: BoolArray, *, timed: bool = False) -> FloatArray:
    """From each past, the probability of reaching a goal through `passable` pasts alone.

    That is B = (I - Q)^-1 R. If `timed`, a second line has (I - Q)^-1 B: the steps taken, where a goal is reached.
    """
    result = np.zeros((1 + timed, len(goals)))
    result[0, goals] = 1.0
    open_moves = moves.multiply((passable & ~goals)[:, None]).tocsr()
    open_moves.eliminate_zeros()
    inside = np.flatnonzero(can_reach(open_moves, goals) & ~goals)
    if len(inside):
        result[0, inside] = np.clip(solve_transient(moves, inside, (moves @ result[0])[inside]), 0, 1)
        if timed:
            result[1, inside] = solve_transient(moves, inside, result[0, inside])
    return result


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)


def solved(journeys: Journeys, graph: Graph, n_starts: int) -> Absorption:
    last = journeys.last_states(graph.pasts)
    going = ~np.isin(last, journeys.ends)
    parts = [reaching(graph.moves, last == end, going, timed=True)[:, :n_starts] for end in journeys.ends]
    probability, steps = np.stack(parts, axis=2)
    return Absorption(probability, _ratio(steps, probability), *np.zeros((2, *probability.shape)))


def simulated(
    journeys: Journeys, walk: Walk, n_paths: int, max_steps: int, generator: np.random.Generator
) -> Absorption:
    """Paths that are still under way after `max_steps` count towards no end."""
    n_paths = cloud.paths_each(walk, n_paths)
    moments = np.zeros((3, walk.starts.size, len(journeys.ends)))  # sums of 1, the steps and their squares
    for starts, paths in cloud.clouds(walk, n_paths):
        paths = cloud.Cloud(paths.pasts, paths.masses * n_paths, n_paths)
        for step in range(max_steps + 1):
            is_end = journeys.last_states(paths.pasts)[:, None] == journeys.ends
            arrivals = paths.masses @ is_end.astype(np.float64)
            moments[:, starts] += np.multiply.outer([1, step, step**2], arrivals)
            going = np.flatnonzero(~is_end.any(axis=1))
            if not len(going) or step == max_steps:
                break
            paths = cloud.Cloud(paths.pasts.taken(going), paths.masses[:, going], n_paths)
            paths = paths.advanced(walk, step, walk.laws(paths.pasts, step), generator)
    count, mean, square = moments[0], _ratio(moments[1], moments[0]), _ratio(moments[2], moments[0])
    # Two imaginary paths, so that an end that no path reached is not called impossible.
    share, is_open = (count + 1) / (n_paths + 2), ~walk.ended(walk.starts)[:, None]
    return Absorption(
        count / n_paths,
        mean,
        np.sqrt(share * (1 - share) / n_paths) * is_open,
        np.sqrt(_ratio(np.maximum(square - mean**2, 0), count - 1)),
    )
