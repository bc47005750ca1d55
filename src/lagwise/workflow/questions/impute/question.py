"""`impute`: check the input, run both passes, and hand back probabilities or completed data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.errors import warn
from lagwise.models.base.arguments import check_flag, check_integer, make_generator
from lagwise.models.base.protocol import FittedModel, fitted_model
from lagwise.workflow.questions.impute import backward
from lagwise.workflow.questions.impute.forward import Forward
from lagwise.workflow.questions.impute.result import Imputation
from lagwise.workflow.questions.impute.stretches import stretches_of

_FEWEST_PATHS, _MOST_PATHS = 128, 4_096
_AFFORDABLE_PREDICTIONS = 2e6
_MOST_BRANCHES = 1 << 21  # of one stretch at one step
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
    """An array (rows, states): the probability of each state, given the rows before and after.

    A row that has a state has probability 1 for it. A multivariate model gives a dict by series.

    Parameters
    ----------
    model
        Any fitted estimator.
    draws
        Return this many completed data sets instead, as a list of `Sequences`. Neighbouring holes are drawn
        together. The model's parameters are held fixed.
    every_step
        Give a row for every step in time order, including the times that the data skip.
    details
        Return an `Imputation`, which has the probabilities, the draws, `summary()`, `plot()` and `table`.
    n_paths, random_state
        The result is exact while at most `n_paths` distinct pasts are possible at each row, and sampled from
        then on. The default is from 128 to 4,096, by the number of holes.
    """
    model = fitted_model(model)
    n_draws = 0 if draws is None else check_integer("draws", draws, 1)
    n_paths = None if n_paths is None else check_integer("n_paths", n_paths, 8, 1_000_000)
    contents = model.read(data, covariates)
    coded = model.code(contents)
    if check_flag("every_step", every_step):
        contents = replace(
            contents, timeline=replace(contents.timeline, positions=None, known_sources=None), times=None
        )
    holes, positions = coded.holes(), contents.timeline.positions
    if len(holes) and positions is not None and not n_draws and not np.isin(holes, positions).any():
        warn("Every hole is a skipped time, which has no row in the data. Pass every_step=True to get them.")
    needed = 8.0 * sum(coded.n_states) + 8 * n_draws * len(coded.codes)
    check_memory(needed * coded.n_rows, "impute", "Pass fewer rows, or ask for fewer draws.")
    completed = np.repeat(coded.codes[None], n_draws, axis=0)
    probabilities, exact = _smooth(model, coded, holes, completed, n_paths, make_generator(random_state))
    result = Imputation(exact, model, contents, coded, holes, probabilities, completed)
    return result if check_flag("details", details) else result.draws if n_draws else result.probabilities


def _smooth(
    model: FittedModel, data: Coded, holes: IntArray, draws: CodeArray, n_paths: int | None,
    rng: np.random.Generator,
) -> tuple[FloatArray, bool]:  # fmt: skip
    """The probabilities at the holes, and whether they are exact. `draws` are filled in place."""
    edges, width = offsets_of(list(data.n_states)), max(model.memory, 1)
    probabilities = np.zeros((len(holes), edges[-1]))
    if not len(holes):
        return probabilities, True
    carries = model.summary_width is not None
    stretches, independent = stretches_of(data, holes, width, carries=carries)
    n_pasts = math.inf if carries else min(math.prod(data.n_states) ** width, 2**62)
    if n_paths is None:
        affordable = np.clip(_AFFORDABLE_PREDICTIONS / stretches.lengths.sum(), _FEWEST_PATHS, _MOST_PATHS)
        n_paths = int(
            min(_MOST_PATHS if n_pasts <= _MOST_PATHS else affordable, _MOST_BRANCHES / edges[-1] + 8)
        )
    forward = Forward(model, data, n_paths, rng)
    cells = min(max(n_paths, edges[-1]), n_pasts) * (edges[-1] + width * (1 + len(data.values)))
    for chunk in stretches.in_chunks(_CELLS_PER_CHUNK / cells):
        links = forward.links(chunk)
        backward.add_probabilities(links, holes, edges, probabilities)
        if len(draws):
            backward.fill_draws(links, draws, rng.spawn(1)[0])
    if forward.impossible:
        warn(
            f"The model gives no probability to {len(forward.impossible):,} of the states seen after a hole, "
            "however the hole is filled, so they were not used. Check its absorbing states and forbidden "
            f"transitions{'' if forward.exact else ', or raise n_paths'}."
        )
    return probabilities, independent and forward.exact
