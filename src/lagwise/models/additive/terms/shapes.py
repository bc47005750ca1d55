"""What a term of the additive chain is, and the few shapes in which an input can act on the next state.

In each row, every possible next state has a score, and the probabilities are the softmax of the scores. A term adds
coefficient * value to some scores. It is kept as a *recipe*: a function from `Inputs`, which hold all that is known
before some rows, to `TermColumns`, the sparse columns that the logit reads. Each shape here takes a function that
reads one input, and returns such a recipe.

All coefficients of a term share a normal prior with mean 0. Its standard deviation, or *width*, starts the same for
every term, and is then tuned by the fit.

`TermColumns.of(n_states, width, index, values, states)` makes a term of `width` columns, in which each row has a few
entries: entry e puts `values[row, e]` in the column `index[row, e]`. Without `states`, a column has a coefficient
for every next state. With them it has just one, and the entry adds only to the score of `states[row, e]`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.models.shared.inputs.reading import Inputs
from lagwise.numerics.term_logit.layout import TermColumns

# A fit's work grows with the cube of its columns, so the largest terms are for few states only.
MOST_CROSSED_STATES = 20  # for a term with a coefficient for each pair of last and next state
MOST_RICHLY_CROSSED_STATES = 10  # for one with several for each pair

Values = Callable[[Inputs], FloatArray]
"""Reads (rows, k) numbers."""

Levels = Callable[[Inputs], IntArray]
"""Reads each row's level, such as a past state, as a code from 0. A term adds nothing where the level is HOLE."""

Recipe = Callable[[Inputs], TermColumns]


class Term(NamedTuple):
    """A group of columns with one prior, so that it is kept or shrunk away as a whole."""

    name: str  # by which a saved model finds it
    source: str  # that gets the credit; empty for the intercept and for terms that absorb missing values
    columns: Recipe
    lags: tuple[int, ...] = ()  # the lags beyond the first whose states it reads
    covariate: int | None = None  # the number of the covariate that it reads, among all those of the data
    reads_last: bool = False  # whether it reads the last state


def last_state(inputs: Inputs) -> IntArray:
    """Read the state in the row before."""
    return inputs.last


def _ones(inputs: Inputs) -> FloatArray:
    """Read the value 1, in a shape that broadcasts over the rows."""
    return np.ones((1, 1))


def _one_level(inputs: Inputs) -> IntArray:
    """Read level 0 in every row. `inputs.times` serves only to count the rows."""
    return np.zeros(len(inputs.times), np.int64)


def on_each_state(values: Values) -> Recipe:
    """Add coefficient[s, j] * value j to the score of each next state s."""

    def columns(inputs: Inputs) -> TermColumns:
        numbers = values(inputs)
        width = numbers.shape[1]
        return TermColumns.of(inputs.reader.n_states, width, index=np.arange(width), values=numbers)

    return columns


def by_level(levels: Levels, n_levels: int, values: Values = _ones, target: Levels | None = None) -> Recipe:
    """Add coefficient[s, level, j] * value j to the score of each next state s. By default the one value is 1.

    With a `target`, which reads a state for each row, add coefficient[level, j] * value j to that state's score only.
    """

    def columns(inputs: Inputs) -> TermColumns:
        level, numbers, targets = levels(inputs), values(inputs), None
        if target is not None:
            state = target(inputs)
            # A row without a target loses its level, so its values become 0 and any state can stand there.
            level = np.where(state == HOLE, HOLE, level)
            targets = np.maximum(state, 0)[:, None]
        # Each level has a run of columns, one for each value. A row without a level puts zeros in the first run.
        run = numbers.shape[1]
        index = np.maximum(level, 0)[:, None] * run + np.arange(run)
        known = (level >= 0)[:, None]
        return TermColumns.of(
            inputs.reader.n_states, n_levels * run, index=index, values=numbers * known, states=targets
        )

    return columns


def on_staying(values: Values) -> Recipe:
    """Add coefficient[j] * value j to the score of the last state, whichever that is."""
    return by_level(_one_level, 1, values, target=last_state)


def on_returning(past_state: Levels) -> Recipe:
    """Add one coefficient to the score of a past state, whichever that is."""
    return by_level(_one_level, 1, target=past_state)


def number_terms(name: str, source: str, values: Values, n_states: int, **tags: Any) -> Iterator[Term]:
    """Yield the usual terms of some numbers: on each next state, on staying put, and anew after each last state.

    `tags` are further fields of `Term`.
    """
    yield Term(name, source, on_each_state(values), **tags)
    yield Term(f"{name}, on staying", source, on_staying(values), reads_last=True, **tags)
    if 2 < n_states <= MOST_CROSSED_STATES:  # with two states, the first two terms already allow any effect
        after_each_state = by_level(last_state, n_states, values)
        yield Term(f"{name}, by last state", source, after_each_state, reads_last=True, **tags)


def widened(term: Term, factor: float) -> Term:
    """Multiply a term's values by `factor`, which is the same as starting its prior that many times as wide."""

    def columns(inputs: Inputs) -> TermColumns:
        found = term.columns(inputs)
        return found._replace(values=found.values * np.float32(factor))

    return term._replace(columns=columns)


def restricted(term: Term, *, after_hole: bool) -> Term:
    """Keep a term to the rows whose last state is missing, or to the other rows. Elsewhere it adds nothing."""

    def columns(inputs: Inputs) -> TermColumns:
        found, kept = term.columns(inputs), (inputs.last == HOLE) == after_hole
        return found if kept.all() else found._replace(values=found.values * kept[:, None])

    return term._replace(columns=columns)


def cosine_basis(position: FloatArray, *, n_waves: int, lowest: int = 1) -> FloatArray:
    """Return (rows, n_waves) values from which smooth curves in a `position` x, from 0 to 1, can be made.

    They are cos(pi j x) * `lowest` / j, for j from `lowest` on. Faster waves are smaller, so that one prior on all
    their coefficients favours smooth curves. A position of NaN gives zeros.
    """
    orders = np.arange(lowest, lowest + n_waves)
    return np.nan_to_num(np.cos(np.pi * np.clip(position, 0, 1)[:, None] * orders) * lowest / orders)
