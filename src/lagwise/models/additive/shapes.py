"""What a term of the additive chain is, and the few shapes in which an input can act on the next state.

A `Term` is a recipe: it makes the columns of the sparse logit from the `Inputs` of any rows. Each shape here takes a
function that reads one input, and returns such a recipe. `terms` puts them together, source by source.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.models.shared.inputs.reading import Inputs
from lagwise.numerics.term_logit.layout import TermColumns

Values = Callable[[Inputs], FloatArray]
"""Reads (rows, k) numbers."""

Levels = Callable[[Inputs], IntArray]
"""Reads each row's level, such as a past state, or HOLE. A term adds nothing to a row whose level is HOLE."""

Recipe = Callable[[Inputs], TermColumns]


class Term(NamedTuple):
    """A group of columns with one prior, so that it is kept or shrunk away as a whole."""

    name: str  # by which a saved model finds it
    source: (
        str  # that gets the credit for it; empty for the intercept and for terms that absorb missing values
    )
    columns: Recipe
    lags: tuple[int, ...] = ()  # the lags beyond the first whose states it reads
    covariate: int | None = None  # the row in `Coded.values` of the covariate that it reads
    reads_last: bool = False  # whether it reads the last state


def _ones(inputs: Inputs) -> FloatArray:
    return np.ones((1, 1))


def by_level(levels: Levels, n_levels: int, values: Values = _ones, target: Levels | None = None) -> Recipe:
    """Give the `values` their own coefficients at each level. Without values, these are indicators of the levels.

    Every next state has its own coefficients, unless each row has one `target` state whose score is raised.
    """

    def columns(inputs: Inputs) -> TermColumns:
        found, numbers = levels(inputs), values(inputs)
        states: Any = None
        if target is not None:
            states = target(inputs)
            found, states = np.where(states == HOLE, HOLE, found), np.maximum(states, 0)[:, None]
        size = numbers.shape[1]
        index = np.maximum(found, 0)[:, None] * size + np.arange(size)
        return TermColumns.of(
            inputs.reader.n_states, n_levels * size, index, numbers * (found >= 0)[:, None], states
        )

    return columns


def last_state(inputs: Inputs) -> IntArray:
    return inputs.last


def _one_level(inputs: Inputs) -> IntArray:
    return np.zeros(len(inputs.times), np.int64)


def on_each_state(values: Values) -> Recipe:
    """Give the values a slope for each next state."""

    def columns(inputs: Inputs) -> TermColumns:
        numbers = values(inputs)
        return TermColumns.of(inputs.reader.n_states, numbers.shape[1], np.arange(numbers.shape[1]), numbers)

    return columns


def on_staying(values: Values) -> Recipe:
    """Give the values one slope on staying put, whatever the last state is."""
    return by_level(_one_level, 1, values, target=last_state)


def on_returning(past_state: Levels) -> Recipe:
    """Make one effect on going to a past state, whichever that is."""
    return by_level(_one_level, 1, target=past_state)


def widened(term: Term, factor: float) -> Term:
    """Multiply a term's values by `factor`. All terms start from one prior, so that widens this one's."""

    def columns(inputs: Inputs) -> TermColumns:
        found = term.columns(inputs)
        return found._replace(values=found.values * np.float32(factor))

    return term._replace(columns=columns)


def restricted(term: Term, *, after_hole: bool) -> Term:
    """Keep a term to the rows whose last state is missing, or to the other rows."""

    def columns(inputs: Inputs) -> TermColumns:
        found, kept = term.columns(inputs), (inputs.last == HOLE) == after_hole
        return found if kept.all() else found._replace(values=found.values * kept[:, None])

    return term._replace(columns=columns)


def cosines(position: FloatArray, count: int, first: int = 1) -> FloatArray:
    """Return (rows, count): a basis for curves in a `position` from 0 to 1, or zeros where that is NaN.

    Column j is cos(pi j x) `first` / j, from j = `first`. Under one prior, that makes a smooth random curve.
    """
    orders = np.arange(first, first + count)
    return np.nan_to_num(np.cos(np.pi * np.clip(position, 0, 1)[:, None] * orders) * first / orders)
