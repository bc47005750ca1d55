"""`attribution`: how much of an outcome each state accounts for.

These are the removal effects of Anderl et al., "Mapping the Customer Journey". Removing a state loses every journey
that would have passed through it. The ends and the solver are those of `outcomes`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.labels import label_array
from lagwise.data.limits import check_memory
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.models.base.paths.graph import Graph, explore
from lagwise.models.base.paths.walk import Walk
from lagwise.workflow.questions.outcomes.absorption import reaching
from lagwise.workflow.questions.outcomes.journeys import MOST_PASTS, Journeys, codes_in, journeys_of
from lagwise.workflow.questions.outcomes.question import LONGEST_JOURNEY, warn_of_unfinished

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _solved(
    journeys: Journeys, graph: Graph, targets: list[int], states: IntArray
) -> tuple[float, FloatArray]:
    """Return the probability of reaching a target, and that of reaching one by way of each of `states`."""
    last = journeys.last_states(graph.pasts)
    goals, going = np.isin(last, targets), ~np.isin(last, journeys.ends)
    whole = float(reaching(graph.moves, goals, going)[0, 0])
    without = [reaching(graph.moves, goals, going & (last != state))[0, 0] for state in states]
    return whole, np.maximum(whole - np.array(without), 0)


def _simulated(
    journeys: Journeys,
    walk: Walk,
    targets: list[int],
    n_paths: int,
    max_steps: int,
    generator: np.random.Generator,
) -> tuple[float, FloatArray]:
    """Estimate what `_solved` returns, for every state, by noting which states each simulated path visits."""
    n_states = len(journeys.labels)
    check_memory(n_paths * (n_states + 24.0 * walk.cells), "The simulation", "Lower n_paths.")
    visited, succeeded = np.zeros((n_paths, n_states), dtype=bool), np.zeros(n_paths, dtype=bool)
    # Equal pasts are predicted once, and `past_of` says which one each path under way has.
    paths, pasts, past_of = np.arange(n_paths), walk.starts, np.zeros(n_paths, dtype=np.int64)
    for step in range(max_steps):
        states = walk.branches(
            walk.probabilities(pasts, step)[past_of], np.ones(len(paths)), generator
        ).states
        reached = states[:, journeys.series]
        visited[paths, reached], succeeded[paths] = True, np.isin(reached, targets)
        going = ~np.isin(reached, journeys.ends)
        if not len(paths := paths[going]):
            break
        pasts, past_of = walk.following(pasts, step, past_of[going], states[going]).merged()
    warn_of_unfinished(len(paths) / n_paths, max_steps)
    return float(succeeded.mean()), visited[succeeded].sum(axis=0) / n_paths


def attribution(
    model: Any,
    target: Any,
    *,
    absorbing: Any = None,
    future: Any = None,
    series: str | None = None,
    n_paths: int = 200_000,
    max_steps: int = LONGEST_JOURNEY,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Say how much of an outcome is lost without each state.

    The effects describe the model's paths, and are not those of an intervention. As in `outcomes`, a chain or a
    context tree follows the frequencies that its summary prints.

    Parameters
    ----------
    model : estimator
        Any fitted model.
    target : label or list
        The end state that counts as success, or several.
    absorbing, future, series
        As in `outcomes`.
    n_paths, max_steps, random_state
        The result is exact where the model's pasts form a chain of modest size. Elsewhere so many paths are
        simulated, for so many steps at most, and the column `removal_effect_se` is added.

    Returns
    -------
    DataFrame
        By state, largest first. `removal_effect` is the share of the journeys to `target` that pass through the
        state, and `share` is its part of all removal effects. `attrs` hold `exact`, the largest `standard_error`,
        and the `probability` of the target.

    Examples
    --------
    >>> import lagwise as lw
    >>> paths = [["ad", "buy"], ["ad", "mail", "buy"], ["mail", "quit"], ["ad", "quit"]] * 10
    >>> lw.attribution(lw.MarkovChain(1).fit(paths), "buy")["removal_effect"].round(2).to_dict()
    {'ad': 0.75, 'mail': 0.5}
    """
    n_paths, generator = check_integer("n_paths", n_paths, 100, 10_000_000), make_generator(random_state)
    max_steps = check_integer("max_steps", max_steps, 1)
    if target is None or (is_collection(target) and not len(target)):
        raise LagwiseError(f"target must name the end state that counts as success; got {brief(target)}.")
    journeys = journeys_of(model, None, None, future, absorbing, series, target)
    targets = codes_in(journeys.origin.model, journeys.series, "target", target)
    states = np.setdiff1d(np.arange(len(journeys.labels)), journeys.ends)
    _, walk = next(journeys.origin.walks())
    if (graph := explore(walk, MOST_PASTS)) is not None:
        probability, by_way_of = _solved(journeys, graph, targets, states)
    else:
        probability, by_way_of = _simulated(journeys, walk, targets, n_paths, max_steps, generator)
        by_way_of = by_way_of[states]
    if not probability:
        remedy = "Name another target." if graph else "Raise n_paths, or name another target."
        raise LagwiseError(f"No journey of the model reaches {brief(target)}. {remedy}")
    effects = by_way_of / probability
    index = pd.Index(label_array(journeys.labels)[states], name="state")
    table = pd.DataFrame({"removal_effect": effects, "share": effects / (effects.sum() or 1.0)}, index)
    error = 0.0
    if graph is None:
        successes = probability * n_paths
        # Two imaginary paths, so that an effect of 0 or 1 does not get an error of 0.
        shrunk = (effects * successes + 1) / (successes + 2)
        table["removal_effect_se"] = errors = np.sqrt(shrunk * (1 - shrunk) / successes)
        error = float(errors.max(initial=0))
    table = table.sort_values("removal_effect", ascending=False, kind="stable")
    table.attrs = {"exact": graph is not None, "standard_error": error, "probability": probability}
    return table


def plot_attribution(table: pd.DataFrame) -> "Figure":
    """Draw removal effects as bars.

    Parameters
    ----------
    table : DataFrame
        A result of `attribution`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import lagwise as lw
    >>> model = lw.MarkovChain(1).fit([["ad", "buy"], ["ad", "mail", "buy"], ["mail", "quit"]] * 10)
    >>> figure = lw.plot_attribution(lw.attribution(model, "buy"))
    """
    from lagwise.display.figures.questions.journeys import attribution_figure

    if not isinstance(table, pd.DataFrame) or "removal_effect" not in table:
        raise LagwiseError(f"plot_attribution takes the result of attribution; got {brief(table)}.")
    return attribution_figure(table)
