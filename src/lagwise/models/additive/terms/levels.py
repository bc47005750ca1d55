"""The additive chain's terms for a sequence's own level: differences between a panel's sequences, or a series' drift.

Neither gets parameters per sequence or per period. Both are read from the sequence's own past, in which each row
counts half as much after every *half-life* of steps. At each of the `HALF_LIVES`, the rows' `Inputs` give

- `log_shares`: for each state, the log of its share of that past over its share of all the fitted rows, and
- `stickiness`: the log odds of staying put in that past, less those in all the fitted rows.

A term is a named group of logit columns with one prior. Each next state has a score in that logit. `on_each_state`
gives every score its own slopes on some values, and `on_staying` gives slopes to the score of the last state alone.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.additive.sources import DRIFT, INDIVIDUAL, LONGER_MEMORY
from lagwise.models.additive.terms.shapes import MOST_RICHLY_CROSSED_STATES, Term, on_each_state, on_staying
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.models.shared.inputs.running import HALF_LIVES
from lagwise.numerics.term_logit.layout import TermColumns

RECENT, *LASTING = HALF_LIVES
"""The shortest half-life gives no level, but a blur of the recent states. Its terms count as longer memory."""


def _name_at(half_life: int) -> str:
    return "recent shares" if half_life == RECENT else f"shares at half-life {half_life}"


def share_terms(reader: Reader, half_life: int) -> Iterator[Term]:
    """Yield up to three terms for one half-life.

    They add one slope times each state's own log share to its score; a matrix of slopes of every score on every log
    share; and one slope times the stickiness to the score of staying put.
    """
    n_states, name, place = reader.n_states, _name_at(half_life), HALF_LIVES.index(half_life)
    of_level = INDIVIDUAL if reader.is_panel else DRIFT
    source = LONGER_MEMORY if half_life == RECENT else of_level

    def log_shares(inputs: Inputs) -> FloatArray:
        return inputs.log_shares[:, place]

    def each_on_its_own_state(inputs: Inputs) -> TermColumns:
        # One column with one coefficient. Each row has an entry for every state, which adds to that state's score.
        return TermColumns.of(
            n_states, width=1, index=0, values=log_shares(inputs), states=np.arange(n_states)
        )

    if n_states > 2:  # with two states, the matrix below is already as small as this term
        yield Term(f"{name}, own", source, each_on_its_own_state)
    # The matrix grows with the square of the states, so with many it is kept for two half-lives only.
    if n_states <= MOST_RICHLY_CROSSED_STATES or half_life in (min(HALF_LIVES), max(HALF_LIVES)):
        yield Term(name, source, on_each_state(log_shares))
    yield Term(f"{name}, of staying", source, on_staying(lambda inputs: inputs.stickiness[:, [place]]))


def biased_terms(reader: Reader, n_rows: float) -> list[str]:
    """Name the terms in which a series' own shares can be fitted a negative slope, though nothing drifts.

    The intercepts are fitted to the whole series, so a state that has so far been rarer than its overall share
    must be commoner later (Nickell, "Biases in dynamic models with fixed effects"). That pulls the slope on a
    state's own share below 0, by about sqrt(2 (states - 1) half-life / (rows ln 2)) standard errors. These are the
    terms for which that is over 1.
    """
    if reader.is_panel:  # its intercepts are shared, so no one sequence pulls on them
        return []
    biased = [one for one in LASTING if 2 * (reader.n_states - 1) * one > n_rows * math.log(2)]
    return [f"{_name_at(one)}, own" if reader.n_states > 2 else _name_at(one) for one in biased]


def spurious_terms(reader: Reader, coefficients: Mapping[str, FloatArray], n_rows: float) -> set[str]:
    """Name the `biased_terms` whose fitted slope did come out negative. A true drift has a positive one.

    `coefficients` are those of a fit, by the name of each term that it kept.
    """
    spurious = set()
    for name in coefficients.keys() & biased_terms(reader, n_rows):
        slopes = coefficients[name].ravel()
        # Two states have only the second's log odds, with a slope on the first's share and one on its own.
        own_slope = slopes[-1] - slopes[0] if reader.n_states == 2 else slopes.item()
        if own_slope < 0:
            spurious.add(name)
    return spurious
