"""The terms of the additive chain, source by source. `all_terms` lists those of `AdditiveChain`.

`explain` picks among the same terms. A saved model holds only the names of its terms and their coefficients, so what
a name means can never change: add a term under a new name instead.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.models.additive.shapes import (
    Levels,
    Term,
    Values,
    by_level,
    cosines,
    last_state,
    on_each_state,
    on_returning,
    on_staying,
    restricted,
    widened,
)
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.knots import percentiles
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.models.shared.inputs.timing import TOP
from lagwise.numerics.seasons import Season, harmonics
from lagwise.numerics.term_logit.fitting import INTERCEPT
from lagwise.numerics.term_logit.layout import TermColumns

# The sources, apart from the covariates, which go by their names.
LAST_STATE, LONGER_MEMORY, SPELL_LENGTH = "last state", "longer memory", "spell length"
SEASON, STEP, INDIVIDUAL, DRIFT, ELAPSED_TIME = "season", "step", "individual", "drift", "elapsed time"
SOURCES = (LAST_STATE, LONGER_MEMORY, SPELL_LENGTH, SEASON, STEP, INDIVIDUAL, DRIFT, ELAPSED_TIME)

# Limits on the size of terms. A fit's work grows with the cube of its columns.
_MOST_CROSSED_STATES = 20  # for terms that have a coefficient for each pair of states
_MOST_CURVED_STATES = 10  # for those that have several for each pair
_MOST_CELLS = 4096  # in a joint table of lags: those of two lags of 64 states
_MOST_DEEP_CELLS = 130  # in `AdditiveChain`'s joint tables of three or four lags: those of 5 and of 3 states
_MOST_SINGLE_STEPS = 120  # with an indicator each: ten years of months
_MOST_CURVED_COVARIATES = 40

# Factors on the width of the common prior, for effects that are often large.
_STAYING_WIDTH = 10  # or a sticky chain would spread its large effect of staying put over the terms of memory
_LAST_STATE_WIDTH = 3
_TWO_STATE_WIDTH = 6  # two states have no term of staying put, so their table takes some of its width
_NEWEST_VALUE_WIDTH = 2

_FARTHEST = 6.0  # standard deviations; a wild value should not decide a prediction alone
_LONG_SPELL = 200  # steps, beyond which the curve in a spell's length is flat
_SHORT_HALF_LIVES = 2  # how many are so short that their shares mostly repeat the last state seen


def intercept_term() -> Term:
    return Term(INTERCEPT, "", on_each_state(lambda inputs: np.ones((len(inputs.times), 1))))


def _past_state_terms(
    name: str, source: str, past_state: Levels, n_states: int, **tags: Any
) -> Iterator[Term]:
    """A past state has a full table of effects, and apart from that one effect on going to the same state."""
    yield Term(name, source, by_level(past_state, n_states), **tags)
    if n_states > 2:
        yield Term(f"{name}, same state", source, on_returning(past_state), **tags)


def _number_terms(name: str, source: str, values: Values, n_states: int, **tags: Any) -> Iterator[Term]:
    """A number may favour some next states, favour staying put, or act anew after each state."""
    yield Term(name, source, on_each_state(values), **tags)
    yield Term(f"{name}, on staying", source, on_staying(values), reads_last=True, **tags)
    if 2 < n_states <= _MOST_CROSSED_STATES:
        yield Term(
            f"{name}, by last state", source, by_level(last_state, n_states, values), reads_last=True, **tags
        )


# The last state and longer memory.


def _state_unless_standing_in(lag: int, inputs: Inputs) -> IntArray:
    """Read the state at a lag, but not past a hole at lag 1 or 2, for which it would stand in."""
    states = inputs.state_at(lag)
    for nearer in (1, 2):
        if nearer < lag and nearer in inputs.reader.lags:
            states = np.where(inputs.state_at(nearer) == HOLE, HOLE, states)
    return states


def lag_terms(lag: int, n_states: int, *, past_holes: bool = False) -> Iterator[Term]:
    """Yield the terms of the state at one lag. With `past_holes`, it acts even where a nearer state is missing."""
    if lag == 1:
        table, *staying = _past_state_terms("lag 1", LAST_STATE, last_state, n_states, reads_last=True)
        yield widened(table, _LAST_STATE_WIDTH if staying else _TWO_STATE_WIDTH)
        yield from (widened(term, _STAYING_WIDTH) for term in staying)
    else:
        state = partial(Inputs.state_at, lag=lag) if past_holes else partial(_state_unless_standing_in, lag)
        yield from _past_state_terms(f"lag {lag}", LONGER_MEMORY, state, n_states, lags=(lag,))


def cell_of(lags: Sequence[int], inputs: Inputs) -> IntArray:
    """Number the joint state at these lags, with the first lag as the last digit. HOLE if any is missing."""
    cells, known = np.zeros(len(inputs.times), np.int64), np.ones(len(inputs.times), bool)
    for states in map(inputs.state_at, reversed(lags)):
        cells, known = cells * inputs.reader.n_states + states, known & (states != HOLE)
    return np.where(known, cells, HOLE)


def joint_terms(lags: Sequence[int], n_states: int) -> Iterator[Term]:
    """Yield the interaction of several lags, if its table is small enough."""
    n_cells = n_states ** len(lags)
    if len(lags) > 1 and n_cells <= _MOST_CELLS:
        name, older = f"lags {', '.join(map(str, lags))}", tuple(lag for lag in lags if lag > 1)
        yield Term(
            name, LONGER_MEMORY, by_level(partial(cell_of, lags), n_cells), older, reads_last=1 in lags
        )


def spell_terms(reader: Reader) -> Iterator[Term]:
    """Yield a line and a curve in the log of the current spell's length."""
    # A first-order chain's spells last 1 / (1 - stay_share) steps. The mean of their log is somewhat less than its.
    usual_log = -0.7 * math.log1p(-reader.stay_share)

    def line(inputs: Inputs) -> FloatArray:
        return inputs.log_spell[:, None] - usual_log

    def curve(inputs: Inputs) -> FloatArray:
        return cosines(inputs.log_spell / math.log(_LONG_SPELL), 5, first=2)

    n_states, term = reader.n_states, partial(Term, source=SPELL_LENGTH, reads_last=True)
    yield term("spell, on staying", columns=on_staying(line))
    yield term("spell curve, on staying", columns=on_staying(curve))
    if n_states <= _MOST_CROSSED_STATES:
        yield term("spell, by last state", columns=by_level(last_state, n_states, line))
    if n_states <= _MOST_CURVED_STATES:
        yield term("spell curve, by last state", columns=by_level(last_state, n_states, curve))


# A sequence's own level: individual differences in a panel, and drift in a series.


def share_terms(reader: Reader, scale: int) -> Iterator[Term]:
    """Yield the terms of a sequence's own shares of the states, and of staying put, at `HALF_LIVES[scale]`.

    The shortest half-life gives no level, but a blur of the recent states, and so belongs to longer memory.
    """
    n_states = reader.n_states
    if scale == 0:
        name, source = "recent shares", LONGER_MEMORY
    else:
        name, source = (
            f"shares at half-life {running.HALF_LIVES[scale]}",
            INDIVIDUAL if reader.longest else DRIFT,
        )

    def each_on_its_own_state(inputs: Inputs) -> TermColumns:
        return TermColumns.of(n_states, 1, 0, inputs.log_shares[:, scale], np.arange(n_states))

    if n_states > 2:
        yield Term(f"{name}, own", source, each_on_its_own_state)
    if n_states <= _MOST_CURVED_STATES or scale in (0, len(running.HALF_LIVES) - 1):
        yield Term(name, source, on_each_state(lambda inputs: inputs.log_shares[:, scale]))
    yield Term(f"{name}, of staying", source, on_staying(lambda inputs: inputs.stickiness[:, [scale]]))


def biased_level_terms(reader: Reader, n_rows: float) -> list[str]:
    """Name the terms of a series' own shares that can be fitted a negative slope though nothing drifts.

    The intercepts are fitted to the whole series, so a state that has so far been rarer than its overall share
    must be commoner later (Nickell, "Biases in dynamic models with fixed effects"). That pulls the slope on a
    state's own share below 0, by about sqrt(2 (states - 1) half-life / (rows ln 2)) standard errors. These are the
    terms for which that is over 1.
    """
    if reader.longest:  # a panel's intercepts are shared, so no one sequence pulls on them
        return []
    suffix = ", own" if reader.n_states > 2 else ""
    return [
        f"shares at half-life {half_life}{suffix}"
        for half_life in running.HALF_LIVES[1:]
        if 2 * (reader.n_states - 1) * half_life > n_rows * math.log(2)
    ]


def spurious_level_terms(reader: Reader, coefficients: Mapping[str, FloatArray], n_rows: float) -> set[str]:
    """Name the `biased_level_terms` whose slope did come out negative. A true drift has a positive one."""
    fitted = {
        name: coefficients[name][0] for name in biased_level_terms(reader, n_rows) if name in coefficients
    }
    if reader.n_states == 2:  # the slopes of the second state's score on the share of each state
        return {name for name, slopes in fitted.items() if slopes[-1] < slopes[0]}
    return {name for name, slopes in fitted.items() if slopes[0] < 0}


# Time.


def step_terms(reader: Reader) -> Iterator[Term]:
    """Yield a curve in the position within a panel's sequences, and an effect for each single position."""
    n_steps = min(reader.longest, _MOST_SINGLE_STEPS)

    def curve(inputs: Inputs) -> FloatArray:
        # Even over the first few steps and logarithmic later, as sequences change most at their start.
        return cosines(np.log1p(inputs.step / 4) / math.log1p(reader.longest / 4), 4)

    def single(inputs: Inputs) -> IntArray:
        return np.where(inputs.step < n_steps, inputs.step, HOLE).astype(np.int64)

    yield from _number_terms("step curve", STEP, curve, reader.n_states)
    yield Term("single steps", STEP, by_level(single, n_steps))
    yield Term(
        "single steps, on staying", STEP, by_level(single, n_steps, target=last_state), reads_last=True
    )


def season_terms(season: Season, n_states: int) -> Iterator[Term]:
    """Yield a season's first two harmonics, and its higher ones under a prior of their own."""

    def waves(first: int, last: int) -> Values:
        return lambda inputs: harmonics(inputs.times, season.period, first, last)

    highest = max(1, int(season.n_steps / 2 + 1e-6))  # a faster wave would repeat a slower one on these steps
    highest = min(highest, 4 if season.name == "year" else 8)  # a year is smooth, where a day has rush hours
    yield from _number_terms(season.name, SEASON, waves(1, min(2, highest)), n_states)
    if highest > 2:
        yield Term(f"{season.name}, in detail", SEASON, on_each_state(waves(3, highest)))


def timing_terms(reader: Reader) -> Iterator[Term]:
    """Yield a curve in the percentile of each wait, and of the time since the start. Even times have none."""

    def curve(place: int, inputs: Inputs) -> FloatArray:
        percentile = inputs.timing[:, place]
        return cosines(np.where(percentile == HOLE, np.nan, percentile / TOP), 3)

    for place, name in enumerate(reader.timing.names if reader.timing else ()):
        yield from _number_terms(name, ELAPSED_TIME, partial(curve, place), reader.n_states)


# Covariates. Their `place` counts among those that are read, in `Reader.covariates`.


def _clipped_values(place: int, lags: slice, inputs: Inputs) -> FloatArray:
    """Read a standardised number at some of its lags, with its mean where it is missing."""
    return np.nan_to_num(np.clip(inputs.values[:, place, lags], -_FARTHEST, _FARTHEST))


def covariate_terms(reader: Reader, place: int) -> Iterator[Term]:
    """Yield the terms of one covariate. A category with two levels is treated as a number."""
    coding, n_states, knots = reader.codings[reader.covariates[place]], reader.n_states, reader.knots[place]
    name, n_levels = f"covariate {coding.name!r}", len(coding.shares)
    n_lags = 1 if coding.role == "static" else reader.covariate_lags
    term = partial(Term, covariate=reader.covariates[place])

    def is_missing(inputs: Inputs) -> FloatArray:
        return np.isnan(inputs.values[:, place, :1]).astype(np.float64)

    def level(lag: int, inputs: Inputs) -> IntArray:
        return np.clip(np.nan_to_num(inputs.values[:, place, lag], nan=HOLE), HOLE, n_levels - 1).astype(
            np.int64
        )

    def line(lags: slice) -> Values:
        if coding.levels is None:
            return partial(_clipped_values, place, lags)
        # Centred and doubled, an even split has the variance of a standardised number.
        return lambda inputs: 2 * np.nan_to_num(inputs.values[:, place, lags] - coding.shares[1])

    def curve(inputs: Inputs) -> FloatArray:
        return cosines(percentiles(knots, inputs.values[:, place, 0]), min(len(np.unique(knots)) - 1, 6))

    yield term(f"{name} is missing", "", on_each_state(is_missing))
    if n_levels > 2:
        for lag in range(n_lags):
            yield term(f"{name} at lag {lag + 1}", coding.name, by_level(partial(level, lag), n_levels))
        staying = by_level(partial(level, 0), n_levels, target=last_state)
        yield term(f"{name}, on staying", coding.name, staying, reads_last=True)
        return
    newest, *others = _number_terms(
        name, coding.name, line(slice(1)), n_states, covariate=reader.covariates[place]
    )
    yield from (widened(newest, _NEWEST_VALUE_WIDTH), *others)
    if n_lags > 1:
        yield term(f"{name}, older", coding.name, on_each_state(line(slice(1, None))))
    can_curve = coding.levels is None and len(np.unique(knots)) > 2
    if can_curve and len(reader.covariates) <= _MOST_CURVED_COVARIATES:
        yield term(f"{name}, curved", coding.name, on_each_state(curve))


def slopes_by_past(reader: Reader, place: int, lags: Sequence[int]) -> Iterator[Term]:
    """Yield a numeric covariate's slopes after each joint state at `lags`, which start with 1, as in a covariate tree.

    Each joint state has a term. If they shared a prior, one more lag would gain just by giving them their own.
    """

    def only_in(cell: int, inputs: Inputs) -> IntArray:
        return np.where(cell_of(lags, inputs) == cell, 0, HOLE)

    covariate, values = reader.covariates[place], partial(_clipped_values, place, slice(None))
    source = reader.codings[covariate].name
    for cell in range(reader.n_states ** len(lags)):
        name = f"covariate {source!r}, by lags {', '.join(map(str, lags))}, cell {cell}"
        recipe = by_level(partial(only_in, cell), 1, values)
        yield widened(
            Term(name, source, recipe, tuple(lags[1:]), covariate, reads_last=True), _NEWEST_VALUE_WIDTH
        )


# The whole model.


def _hole_terms(reader: Reader) -> Iterator[Term]:
    """Older states and covariates stand in for a missing last state. So after a hole they have terms of no source."""
    last_seen = partial(Inputs.summary_state, place=running.LAST_SEEN)
    table = by_level(lambda inputs: last_seen(inputs) + 1, reader.n_states + 1)  # level 0: none seen yet
    terms = [
        widened(Term("last seen", "", table), _NEWEST_VALUE_WIDTH),
        widened(Term("last seen, same state", "", on_returning(last_seen)), _STAYING_WIDTH),
        *share_terms(reader, 0),
    ]
    for place, covariate in enumerate(reader.covariates):
        if reader.codings[covariate].role != "static":
            terms += (one for one in covariate_terms(reader, place) if one.source and not one.reads_last)
    for term in terms:
        yield restricted(term._replace(name=f"after a hole: {term.name}", source=""), after_hole=True)


def all_terms(reader: Reader, *, holes: bool = True) -> list[Term]:
    """List the terms of `AdditiveChain`. `holes` says whether any row's last state is missing."""
    n_states, n_lags, terms = reader.n_states, len(reader.lags), [intercept_term()]
    after_a_state = partial(restricted, after_hole=False)
    for lag in reader.lags:
        terms += lag_terms(lag, n_states)
    if n_lags and holes:
        terms += _hole_terms(reader)
    if n_lags:
        terms += spell_terms(reader)
    for depth in range(2, min(n_lags, 4) + 1):
        if depth == 2 or n_states**depth <= _MOST_DEEP_CELLS:
            terms += joint_terms(reader.lags[:depth], n_states)
    if n_lags > 1 and n_states > 2:
        earlier = partial(Inputs.summary_state, place=running.EARLIER_SPELL)
        terms += map(after_a_state, _past_state_terms("earlier spell", LONGER_MEMORY, earlier, n_states))
    for scale in range(0 if n_lags > 1 else 1, len(running.HALF_LIVES)):
        shares = share_terms(reader, scale)
        terms += map(after_a_state, shares) if n_lags and scale < _SHORT_HALF_LIVES else shares
    if reader.longest:
        terms += step_terms(reader)
    for season in reader.seasons:
        terms += season_terms(season, n_states)
    terms += timing_terms(reader)
    for place in range(len(reader.covariates)):
        terms += covariate_terms(reader, place)
    return terms
