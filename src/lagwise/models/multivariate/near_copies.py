"""Find series that nearly copy each other, so that a fit can say that it may not tell them apart.

Each source is tested given all the others. So if a target follows one of two near copies, both can pass as not needed,
and the weight can fall on either. The estimator calls `near_copies_note`.
"""

import numpy as np

from lagwise.arrays import FloatArray, offsets_of, spread_rows
from lagwise.data.coding.coded import Coded
from lagwise.display.words import joined

# In Cramer's V. For two states that is the correlation, and 0.9 multiplies a slope's variance by 5.
_NEAR_COPY = 0.9
_ROWS = 1_000  # enough to know so high a V to about 0.02
_ROWS_PER_STATE = 10  # with fewer, unrelated series can reach a high V by chance


def cramers_v(data: Coded) -> FloatArray:
    """(series, series): Cramer's V of each pair, on a sample of the rows that have both. It is 0 if they are too few.

    For a table of counts n_ab with margins n_a and n_b, V^2 = (sum of n_ab^2 / (n_a n_b) - 1) / (smaller side - 1).
    The states of all series are laid end to end, and `np.add.reduceat` at `starts` sums over those of each series.
    """
    edges, rows = offsets_of(list(data.n_states)), spread_rows(data.n_rows, _ROWS)
    series_of, starts = np.repeat(np.arange(len(data.codes)), data.n_states), edges[:-1]
    states = np.arange(edges[-1]) - starts[series_of]
    # (states of all series, rows). A hole matches no state.
    indicators = (data.codes[:, rows][series_of] == states[:, None]).astype(np.float64)
    counts = indicators @ indicators.T  # the tables of all pairs, as blocks
    margins = np.add.reduceat(counts, starts, axis=1)  # the rows in each state that also have each series
    terms = counts**2 / np.maximum(margins[:, series_of] * margins[:, series_of].T, 1)
    sums = np.add.reduceat(np.add.reduceat(terms, starts), starts, axis=1)
    n_states = np.add.reduceat(margins > 0, starts)  # (series, series): the states that occur in each table
    squares = (sums - 1) / np.maximum(np.minimum(n_states, n_states.T) - 1, 1)
    enough = np.add.reduceat(margins, starts) >= _ROWS_PER_STATE * np.maximum(n_states, n_states.T)
    return np.where(enough, np.sqrt(squares.clip(0, 1)), 0.0)


def near_copies_note(data: Coded, names: list[str]) -> list[str]:
    """A note that names the pairs of near copies, or no note."""
    close = np.argwhere(np.triu(cramers_v(data), 1) >= _NEAR_COPY)
    if not len(close):
        return []
    pairs = joined([f"{names[one]} with {names[other]}" for one, other in close], 4)
    return [
        f"Some series nearly copy each other: {pairs}. The data may not tell which of a pair drives a target, "
        "and as each is tested given the other, both can pass as not needed. Leave one out to test the other."
    ]
