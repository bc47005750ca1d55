"""Forecast many steps ahead with any model, for many histories together.

The histories come as a `Walk` (`paths/walk.py`). Its `starts` are the distinct pasts in which they end, a past being
all that the model can read: the last `width` states, the covariates and times, and any running summary. `forecast`
takes the first of these methods that applies:

- A family that sums over missing states exactly, as a hidden chain does, predicts the coming rows as holes.
- A formula of the family's own, as the MTD model has.
- Where few pasts can occur, they are listed once as the states of a finite chain, and the forecast is a product of
  sparse matrices (`paths.graph`).
- Otherwise the possible pasts are followed step by step with their probabilities (`paths.particles`), which is exact
  too. Once they are too many, a sample of paths is followed instead. Each step still averages predicted
  probabilities, and not drawn states, which lowers the error.

`SequenceModel.forecast` and `outcomes` call this. A model's `rules` are its absorbing states and forbidden transitions.
`walk.probabilities` predicts one step from some pasts, and `walk.following` appends states to them. Drawn paths are
*balanced* when their draws are spread evenly over the probabilities, and are not made independently.
"""

import math
from contextlib import suppress

import numpy as np

from lagwise.arrays import HOLE
from lagwise.models.base.layers.hooks import Forecast, NoFormulaError
from lagwise.models.base.paths import graph, particles
from lagwise.models.base.paths.walk import OUTSIDE, Walk

DEFAULT_PATHS = 20_000  # which keeps the standard error of a probability below 0.004
# Paths with a running summary never merge, so each costs a prediction at every step. On rainfall, careers and a
# hospital log, 2,000 balanced paths forecast at least as accurately as 20,000 independent ones.
_PATHS_PER_BALANCED_PATH = 10
_FEWEST_DRAWN = 100  # the least that a user may ask for
_FEW_STARTS = 10  # up to this many, each start gets the whole budget of paths
# Drawn paths mostly coincide, so they cost a panel far fewer predictions than exact ones.
_DRAWN_PER_EXACT = 8


def _as_holes(walk: Walk, steps: int) -> Forecast:
    """Take the coming rows as holes, which is exact for a family that sums over them, however many they are."""
    pasts, by_step = walk.starts, []
    holes = np.full(pasts.windows.shape[:2], HOLE, dtype=np.int32)
    for step in range(steps):
        by_step.append(walk.probabilities(pasts, step))
        pasts = walk.following(pasts, step, np.arange(pasts.size), holes)
    probabilities = np.stack(by_step, axis=1)
    return Forecast(probabilities, np.zeros(probabilities.shape))


def _by_formula(walk: Walk, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast | None:
    """Use the family's formula, if it has one. It knows nothing of rules, running summaries or first states."""
    model, starts = walk.model, walk.starts
    # Windows are (starts, series, steps). Before a sequence has begun, even its window's last step is OUTSIDE.
    some_have_not_begun = (starts.windows[:, 0, -1] == OUTSIDE).any()
    if model.rules or walk.ends or walk.has_summaries or some_have_not_begun:
        return None
    ahead = np.full((1, starts.windows.shape[1], steps), HOLE, dtype=np.int32)
    with suppress(NoFormulaError):
        parts = [
            model.forecast_by_formula(
                walk.coded(starts.taken(start), step=0, ahead=ahead), steps, n_paths, generator
            )
            for start in np.arange(starts.size)[:, None]
        ]
        return Forecast(*map(np.stack, zip(*parts, strict=True)))
    return None


def _by_graph(walk: Walk, steps: int, n_paths: int, _: np.random.Generator) -> Forecast | None:
    """Use powers of the finite chain of pasts, if there are few enough of them."""
    n_starts = walk.starts.size
    # As many pasts as the paths would cost, and in a large panel a few for each start.
    most_pasts = max(min(n_starts, _FEW_STARTS) * n_paths, 4 * n_starts)
    found = graph.explore(walk, most_pasts, depth=steps - 1)
    if found is None:
        return None
    probabilities = graph.probabilities_ahead(found, n_starts, steps)
    return Forecast(probabilities, np.zeros(probabilities.shape))


def _path_limits(walk: Walk, steps: int, n_paths: int, most_drawn: int) -> tuple[int, int]:
    """Return how many paths from one start are followed exactly, and how many are drawn if there are more."""
    n_drawn = particles.paths_each(walk, n_paths)  # one start's share of the budget of paths
    # Without a running summary, paths differ only in the last few states.
    n_free_steps = steps - 1 if walk.has_summaries else min(walk.width + 1, steps - 1)
    # The most paths that can differ is the number of joint states to the power of those steps. If that many can be
    # afforded, all are followed and none is drawn.
    log_possible = n_free_steps * float(np.log(walk.model.schema.n_states).sum())
    affordable = n_drawn if walk.has_summaries or walk.starts.size == 1 else n_paths
    if log_possible <= math.log(affordable):
        n_possible = round(math.exp(log_possible))
        return n_possible, n_possible
    if walk.starts.size <= _FEW_STARTS:
        return n_drawn, min(n_drawn, most_drawn)
    return n_drawn // _DRAWN_PER_EXACT, min(n_drawn, most_drawn)


def _by_particles(
    walk: Walk, steps: int, most_exact: int, n_drawn: int, generator: np.random.Generator
) -> Forecast:
    """Follow the pasts step by step: exactly at first, and by simulation once they are too many.

    The error given is that of as many independent paths. These are balanced, so their true error is smaller.
    """
    shape = (walk.starts.size, steps, walk.edges[-1])  # the last edge is the number of states of all series
    result = Forecast(np.empty(shape), np.zeros(shape))
    for starts, paths in particles.at_starts(walk, n_drawn):
        for step in range(steps):
            predicted = walk.probabilities(paths.pasts, step)
            # The weights are probabilities while `n_paths` is 0, and from then on counts that add up to it.
            mean = paths.weights @ predicted / max(paths.n_paths, 1)
            result.probabilities[starts, step] = mean
            if paths.n_paths:
                variance = np.maximum(paths.weights @ predicted**2 / paths.n_paths - mean**2, 0)
                result.standard_errors[starts, step] = np.sqrt(variance / (paths.n_paths - 1))
            if step < steps - 1:
                if not paths.n_paths and paths.most_branches(walk, predicted) > most_exact:
                    paths = paths.sampled(n_drawn, generator)
                paths = paths.advanced(walk, step, predicted, generator, balanced=True)
    return result


def forecast(
    walk: Walk, steps: int, n_paths: int, generator: np.random.Generator, most_drawn: int | None = None
) -> Forecast:
    """Return the (starts, steps, states) probabilities and their errors, by the cheapest method that applies.

    Up to `n_paths` pasts are followed exactly. Beyond that `most_drawn` paths are drawn: by default as many, or a
    tenth of that for a model with a running summary.
    """
    if most_drawn is None:
        most_drawn = (
            max(n_paths // _PATHS_PER_BALANCED_PATH, _FEWEST_DRAWN) if walk.has_summaries else n_paths
        )
    if walk.model.sums_over_holes and not walk.model.rules and not walk.ends:
        return _as_holes(walk, steps)
    # A formula is applied start by start, whereas one chain serves all the starts of a panel.
    exact_methods = (_by_formula, _by_graph) if walk.starts.size <= _FEW_STARTS else (_by_graph, _by_formula)
    for method in exact_methods:
        if (result := method(walk, steps, n_paths, generator)) is not None:
            return result
    return _by_particles(walk, steps, *_path_limits(walk, steps, n_paths, most_drawn), generator)
