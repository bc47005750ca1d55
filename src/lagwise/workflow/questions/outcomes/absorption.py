"""The probability of each end of a journey, and the mean time to it.

Where a model's pasts are few enough to list, they form a first-order chain, and both follow from its fundamental
matrix (Kemeny and Snell, "Finite Markov Chains"). Otherwise paths are simulated. `outcomes` calls both.

`Journeys` names the states that are `ends`. A `Walk` steps the model on from some distinct `starts`. A `Graph` lists
the `pasts` that those can reach, the starts first, and the `moves` between them. `Particles` are simulated paths, in
which equal pasts are merged; their `weights` are (starts, pasts).
"""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.models.base.paths import particles
from lagwise.models.base.paths.graph import Graph
from lagwise.models.base.paths.walk import Walk
from lagwise.numerics.absorbing import can_reach, solve_transient
from lagwise.workflow.questions.outcomes.journeys import Journeys


class Absorption(NamedTuple):
    """The columns of `outcomes`. Each is (starts, ends), and the errors are those of simulation."""

    probability: FloatArray
    mean_steps: FloatArray  # given that end; NaN where it cannot be reached
    probability_se: FloatArray
    mean_steps_se: FloatArray


def reaching(moves: Any, goals: BoolArray, passable: BoolArray, *, timed: bool = False) -> FloatArray:
    """Return, as a (1, pasts) array, the probability of reaching a goal through `passable` pasts alone.

    `moves` is the sparse transition matrix. With Q its part among the passable pasts and R that into the goals,
    this is B = (I - Q)^-1 R. If `timed`, a second row has (I - Q)^-1 B, which is B times the mean steps to a goal.
    """
    result = np.zeros((2 if timed else 1, len(goals)))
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
    """Solve exactly for the first `n_starts` pasts of `graph`."""
    last = journeys.last_states(graph.pasts)
    going = ~np.isin(last, journeys.ends)
    parts = [reaching(graph.moves, last == end, going, timed=True)[:, :n_starts] for end in journeys.ends]
    probability, steps = np.stack(parts, axis=2)
    return Absorption(
        probability=probability,
        mean_steps=_ratio(steps, probability),
        probability_se=np.zeros(probability.shape),
        mean_steps_se=np.zeros(probability.shape),
    )


def simulated(
    journeys: Journeys, walk: Walk, n_paths: int, max_steps: int, generator: np.random.Generator
) -> Absorption:
    """Follow `n_paths` paths from each start. Those still under way after `max_steps` count towards no end."""
    n_paths = particles.paths_each(walk, n_paths)
    moments = np.zeros((3, walk.starts.size, len(journeys.ends)))  # sums of 1, the steps and their squares
    for starts, paths in particles.at_starts(walk, n_paths):
        paths = particles.Particles(
            paths.pasts, paths.weights * n_paths, n_paths
        )  # the weights now count paths
        for step in range(max_steps + 1):
            is_end = journeys.last_states(paths.pasts)[:, None] == journeys.ends
            arrivals = paths.weights @ is_end.astype(np.float64)
            moments[:, starts] += np.multiply.outer([1, step, step**2], arrivals)
            going = np.flatnonzero(~is_end.any(axis=1))
            if not len(going) or step == max_steps:
                break
            paths = particles.Particles(paths.pasts.taken(going), paths.weights[:, going], n_paths)
            paths = paths.advanced(walk, step, walk.probabilities(paths.pasts, step), generator)
    count, mean, square = moments[0], _ratio(moments[1], moments[0]), _ratio(moments[2], moments[0])
    # Two imaginary paths, so that an end that no path reached is not called impossible.
    share, has_ended = (count + 1) / (n_paths + 2), walk.ended(walk.starts)[:, None]
    return Absorption(
        probability=count / n_paths,
        mean_steps=mean,
        probability_se=np.where(has_ended, 0.0, np.sqrt(share * (1 - share) / n_paths)),
        mean_steps_se=np.sqrt(_ratio(np.maximum(square - mean**2, 0), count - 1)),
    )
