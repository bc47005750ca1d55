"""The additive chain's terms for time: the step within a panel's sequences, seasons, and the time elapsed.

A term is a named group of logit columns with one prior, made by the functions of `shapes`. It reads the `Inputs` of
some rows. The `Reader` says what the fitted data were like: their longest sequence, seasons and kinds of wait.

Of the shapes, `on_each_state` gives every next state a slope on some values, and `by_level` does so anew for each
level of a category. With `target=last_state`, it acts only on staying put. `number_terms` yields slopes on each next
state, on staying put, and after each last state. `cosine_basis` gives the waves from which a smooth curve on [0, 1]
is made. A season's `period` is in the units of `inputs.times`, and `n_steps` is its length in rows.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.models.additive.sources import ELAPSED_TIME, SEASON, STEP
from lagwise.models.additive.terms.covariates import level_of
from lagwise.models.additive.terms.shapes import (
    Term,
    Values,
    by_level,
    cosine_basis,
    last_state,
    number_terms,
    on_each_state,
)
from lagwise.models.shared.inputs import timing
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.numerics.seasons import Season, harmonics

_MOST_SINGLE_STEPS = 120  # that have an effect each: ten years of months
# The step's scale is even up to about here and logarithmic later, as sequences change most early on.
_EARLY_STEPS = 4
_STEP_WAVES, _WAIT_WAVES = 4, 3  # in each smooth curve, which can then turn about that often
_MAIN_HARMONICS = 2  # of a season, which allow two peaks or one that is lopsided
_YEAR_HARMONICS, _OTHER_HARMONICS = 4, 8  # in all; a year is smooth, where a day has rush hours


def step_terms(reader: Reader) -> Iterator[Term]:
    """Yield a smooth curve in the position within a panel's sequences, and an effect for each single position."""
    n_single = min(reader.longest, _MOST_SINGLE_STEPS)

    def curve(inputs: Inputs) -> FloatArray:
        position = np.log1p(inputs.step / _EARLY_STEPS) / math.log1p(reader.longest / _EARLY_STEPS)
        return cosine_basis(position, n_waves=_STEP_WAVES)

    def single(inputs: Inputs) -> IntArray:
        return np.where(inputs.step < n_single, inputs.step, HOLE).astype(np.int64)

    yield from number_terms("step curve", STEP, curve, reader.n_states)
    yield Term("single steps", STEP, by_level(single, n_single))
    yield Term(
        "single steps, on staying", STEP, by_level(single, n_single, target=last_state), reads_last=True
    )


def _n_harmonics(season: Season) -> int:
    """Count a season's harmonics. One with under two rows to its cycle would only repeat a slower one."""
    # The margin is for a period that is whole but for rounding.
    distinct = max(1, int(season.n_steps / 2 + 1e-6))
    return min(distinct, _YEAR_HARMONICS if season.name == "year" else _OTHER_HARMONICS)


def _waves(season: Season, first: int, last: int) -> Values:
    """Read the sines and cosines of the harmonics from `first` to `last`, as far as the season has them."""
    return lambda inputs: harmonics(inputs.times, season.period, first, min(last, _n_harmonics(season)))


def season_terms(season: Season, n_states: int) -> Iterator[Term]:
    """Yield a season's main harmonics, and its higher ones under a prior of their own."""
    yield from number_terms(season.name, SEASON, _waves(season, 1, _MAIN_HARMONICS), n_states)
    if _n_harmonics(season) > _MAIN_HARMONICS:
        higher = _waves(season, _MAIN_HARMONICS + 1, _n_harmonics(season))
        yield Term(f"{season.name}, in detail", SEASON, on_each_state(higher))


def site_season_terms(reader: Reader, season: Season) -> Iterator[Term]:
    """Yield the departures from the common season at each *site*, which is a level of a static category.

    The sites' departures share a prior. So they are shrunk towards the common season, as far as the evidence says.
    """
    waves = _waves(season, 1, _MAIN_HARMONICS)
    for place, covariate in enumerate(reader.covariates):
        coding = reader.codings[covariate]
        if coding.role == "static" and coding.levels is not None:
            name = f"{season.name}, by {coding.name!r}"
            site, n_sites = level_of(reader, place), len(coding.levels)
            yield Term(name, SEASON, by_level(site, n_sites, waves), covariate=covariate)
            staying = by_level(site, n_sites, waves, target=last_state)
            yield Term(f"{name}, on staying", SEASON, staying, covariate=covariate, reads_last=True)


def elapsed_time_terms(reader: Reader) -> Iterator[Term]:
    """Yield a smooth curve in each of the last waits, and in the time since the start. Even times have none."""

    def curve(place: int, inputs: Inputs) -> FloatArray:
        # Each is given as its percentile among the fitted rows, from 0 to TOP, or HOLE before the sequence has one.
        percentile = inputs.timing[:, place]
        return cosine_basis(
            np.where(percentile == HOLE, np.nan, percentile / timing.TOP), n_waves=_WAIT_WAVES
        )

    for place, name in enumerate(reader.timing.names if reader.timing else ()):
        yield from number_terms(name, ELAPSED_TIME, partial(curve, place), reader.n_states)
