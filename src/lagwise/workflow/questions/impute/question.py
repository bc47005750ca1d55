"""`impute`: check the arguments, sum over the ways to fill the holes, and return probabilities or completed data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.errors import warn
from lagwise.models.base.arguments import check_flag, check_integer, make_generator
from lagwise.models.base.protocol import FittedModel, fitted_model
from lagwise.workflow.questions.impute.blocks import blocks_of
from lagwise.workflow.questions.impute.listing import FillingLister
from lagwise.workflow.questions.impute.result import Imputation

# The default number of paths is what this many predictions afford, within the two bounds. It trades noise for time.
_AFFORDABLE_PREDICTIONS = 2e6
_FEWEST_PATHS, _MOST_PATHS = 128, 4_096
_LOWEST_N_PATHS = 8  # that a user may ask for
# These bound memory: the paths times the states of one block at one row, and the numbers held for a chunk of blocks.
_MOST_BRANCHES = 1 << 21
_CELLS_PER_CHUNK = 1 << 25


def impute(
    model: Any,
    data: Any,
    *,
    draws: int | None = None,
    covariates: Any = None,
    every_step: bool = False,
    details: bool = False,
    n_paths: int | None = None,
    random_state: Any = 0,
) -> Any:
    """Give the probability of each missing state, given the rows before and after it.

    For a `ContinuousTimeChain`, add a row with no state at each time of interest. Censored labels are filled too.

    Parameters
    ----------
    model : estimator
        Any fitted model.
    data, covariates
        As for `predict_proba`.
    draws : int, optional
        Return this many completed data sets instead. Neighbouring holes are drawn together. The model's
        parameters are held fixed.
    every_step : bool
        Give a row for every step in time order, including the times that the data skip.
    details : bool
        Return an `Imputation`, which has the probabilities, the draws, `summary()`, `plot()` and `table`.
    n_paths, random_state
        The result is exact while at most `n_paths` distinct pasts are possible at each row, and sampled from
        then on. The default is from 128 to 4,096, by the number of holes.

    Returns
    -------
    numpy.ndarray, list of Sequences or Imputation
        By default a (rows, states) array, in which a row that has a state has probability 1 for it. A multivariate
        model gives a dict of them by series.

    Examples
    --------
    >>> import lagwise as lw
    >>> model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"])
    >>> lw.impute(model, ["wet", None, "wet"])[1].round(2).tolist()
    [0.1, 0.9]
    """
    model = fitted_model(model)
    n_draws = 0 if draws is None else check_integer("draws", draws, 1)
    n_paths = None if n_paths is None else check_integer("n_paths", n_paths, _LOWEST_N_PATHS, 1_000_000)
    contents = model.read(data, covariates)
    coded = model.code(contents)
    if check_flag("every_step", every_step):
        contents = replace(
            contents, timeline=replace(contents.timeline, positions=None, known_sources=None), times=None
        )
    holes, positions = coded.holes(), contents.timeline.positions
    if len(holes) and positions is not None and not n_draws and not np.isin(holes, positions).any():
        warn("Every hole is a skipped time, which has no row in the data. Pass every_step=True to get them.")
    bytes_per_row = 8.0 * sum(coded.n_states) + 8 * n_draws * len(coded.codes)
    check_memory(bytes_per_row * coded.n_rows, "impute", "Pass fewer rows, or ask for fewer draws.")
    completed = np.repeat(coded.codes[None], n_draws, axis=0)
    probabilities, exact = _smooth(model, coded, holes, completed, n_paths, make_generator(random_state))
    result = Imputation(exact, model, contents, coded, holes, probabilities, completed)
    if check_flag("details", details):
        return result
    return result.draws if n_draws else result.probabilities


def _default_paths(n_pasts: float, n_rows: int, n_states: int) -> int:
    """Choose `n_paths` for blocks of `n_rows` rows in all, under a model that can tell `n_pasts` pasts apart."""
    if n_pasts <= _MOST_PATHS:  # so the result is exact
        wanted = float(_MOST_PATHS)
    else:
        wanted = float(np.clip(_AFFORDABLE_PREDICTIONS / n_rows, _FEWEST_PATHS, _MOST_PATHS))
    return int(min(wanted, _MOST_BRANCHES / n_states + _LOWEST_N_PATHS))


def _smooth(
    model: FittedModel,
    data: Coded,
    holes: IntArray,
    draws: CodeArray,
    n_paths: int | None,
    generator: np.random.Generator,
) -> tuple[FloatArray, bool]:
    """Return the (holes, states of all series) probabilities, and whether they are exact.

    The holes of the (draws, series, rows) array `draws` are filled in place.
    """
    n_states = sum(data.n_states)
    probabilities = np.zeros((len(holes), n_states))
    if not len(holes):
        return probabilities, True
    if (fillings := model.fillings(data)) is not None:
        fillings.refuse_impossible_rows(data)
        fillings.fill(draws, generator)
        return fillings.probabilities(holes, data.n_states), True

    memory, has_summaries = max(model.memory, 1), model.summary_width is not None
    blocks, are_whole = blocks_of(data, holes, memory, has_summaries=has_summaries)
    n_pasts = math.inf if has_summaries else math.prod(data.n_states) ** memory
    if n_paths is None:
        n_paths = _default_paths(n_pasts, int(blocks.lengths.sum()), n_states)
    lister = FillingLister(model, data, n_paths, generator)
    cells_per_path = n_states + memory * (
        1 + len(data.values)
    )  # a prediction, and a window with its covariates
    cells_per_row = min(max(n_paths, n_states), n_pasts) * cells_per_path
    for chunk in blocks.in_chunks(_CELLS_PER_CHUNK / cells_per_row):
        fillings = lister.fillings(chunk)
        own = slice(*np.searchsorted(holes, [fillings.rows.min(), fillings.rows.max() + 1]))
        probabilities[own] += fillings.probabilities(holes[own], data.n_states)
        if len(draws):  # from a stream of their own, so that asking for draws changes no probability
            fillings.fill(draws, generator.spawn(1)[0])
    if lister.n_impossible:
        warn(
            f"The model gives no probability to {lister.n_impossible:,} of the states seen after a hole, "
            "however the hole is filled, so they were not used. Check its absorbing states and forbidden "
            f"transitions{'' if lister.exact else ', or raise n_paths'}."
        )
    return probabilities, are_whole and lister.exact
