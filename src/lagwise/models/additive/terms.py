"""The terms of the additive chain, by source. Each term has one prior, so it is kept or shrunk as a whole."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.knots import percentiles
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.numerics.seasons import Season, harmonics
from lagwise.numerics.term_logit.fitting import INTERCEPT
from lagwise.numerics.term_logit.layout import TermColumns

LAST_STATE, LONGER_MEMORY, SPELL_LENGTH = "last state", "longer memory", "spell length"
SEASON, STEP, INDIVIDUAL, DRIFT = "season", "step", "individual", "drift"
ELAPSED_TIME = "elapsed time"
SOURCES = (LAST_STATE, LONGER_MEMORY, SPELL_LENGTH, SEASON, STEP, INDIVIDUAL, DRIFT, ELAPSED_TIME)
RECENT_SHARES = "recent shares"  # a term of longer memory that belongs to no one lag

_MOST_CROSSED_STATES = 20
_MOST_CELLS = 4096
_MOST_SINGLE_STEPS = 120
_MOST_CURVED_COVARIATES = 40
_FARTHEST = 6.0  # deviations; a wild value should not decide a prediction alone
_LONG_SPELL = math.log(200)
# Under the common prior, a sticky chain would spread its large effect of staying over the terms of memory.
_STAYING_WIDTH = 10
_SHORT_SCALES = 2  # the half-lives at which shares mostly repeat the last state seen

Values = Callable[[Inputs], FloatArray]
"""(rows, columns)"""


class Term(NamedTuple):
    name: str
    source: str  # empty for terms that only absorb missing values
    columns: Callable[[Inputs], TermColumns]
    lags: tuple[int, ...] = ()  # the states that it reads beyond the last
    covariate: int | None = None
    reads_last: bool = False


def _free(values: Values, inputs: Inputs) -> TermColumns:
    found = values(inputs)
    return TermColumns.of(inputs.reader.n_states, found.shape[1], np.arange(found.shape[1]), found)


def _by_level(
    levels: IntArray, n_levels: int, values: Any, inputs: Inputs, states: Any = None
) -> TermColumns:
    """`values` with coefficients of their own at each level, and nothing where the level is missing."""
    size, known = np.shape(values)[1], (levels >= 0)[:, None]
    index = np.maximum(levels, 0)[:, None] * size + np.arange(size)
    return TermColumns.of(inputs.reader.n_states, n_levels * size, index, values * known, states)


def _indicators(levels: Callable[[Inputs], IntArray], n_levels: int, inputs: Inputs) -> TermColumns:
    return _by_level(levels(inputs), n_levels, np.ones((1, 1)), inputs)


def _by_last_state(values: Values, inputs: Inputs) -> TermColumns:
    return _by_level(inputs.last, inputs.reader.n_states, values(inputs), inputs)


def _on_staying(values: Values, inputs: Inputs) -> TermColumns:
    """One effect on staying put, whatever the state."""
    last = inputs.last
    return _by_level(np.minimum(last, 0), 1, values(inputs), inputs, np.maximum(last, 0)[:, None])


def magnified(term: Term, factor: float) -> Term:
    """For a term whose effects are often large, so that the common prior is wider for it."""

    def columns(inputs: Inputs) -> TermColumns:
        found = term.columns(inputs)
        return found._replace(values=found.values * np.float32(factor))

    return term._replace(columns=columns)


def _cosines(position: FloatArray, count: int, first: int = 1) -> FloatArray:
    """A basis for curves on 0 to 1. Its scales make one prior that of a smooth random curve."""
    orders = np.arange(first, first + count)
    return np.nan_to_num(np.cos(np.pi * np.clip(position, 0, 1)[:, None] * orders) * first / orders)


def _lagged(lag: int, inputs: Inputs) -> IntArray:
    """Past a hole at lag 1 or 2, an older state would stand in for the missing one and seem to matter."""
    states = inputs.state_at(lag)
    for nearer in (1, 2):
        if nearer < lag and nearer in inputs.reader.lags:
            states = np.where(inputs.state_at(nearer) == HOLE, HOLE, states)
    return states


def cell_of(lags: Sequence[int], inputs: Inputs) -> IntArray:
    """The number of the joint state at these lags, or HOLE."""
    cells, known = np.zeros(len(inputs.times), np.int64), np.ones(len(inputs.times), bool)
    for states in map(inputs.state_at, reversed(lags)):
        cells, known = cells * inputs.reader.n_states + states, known & (states != HOLE)
    return np.where(known, cells, HOLE)


def _returning(levels: Callable[[Inputs], IntArray], inputs: Inputs) -> TermColumns:
    """One effect on going to that same state."""
    states = levels(inputs)
    return _by_level(np.minimum(states, 0), 1, np.ones((1, 1)), inputs, np.maximum(states, 0)[:, None])


def _state_terms(
    name: str, source: str, levels: Callable[[Inputs], IntArray], n_states: int, **more: Any
) -> Iterator[Term]:
    yield Term(name, source, partial(_indicators, levels, n_states), **more)
    if n_states > 2:
        yield Term(f"{name}, same state", source, partial(_returning, levels), **more)


def lag_terms(lag: int, n_states: int, *, past_holes: bool = False) -> Iterator[Term]:
    levels = partial(Inputs.state_at, lag=lag) if past_holes else partial(_lagged, lag)
    if lag > 1:
        return _state_terms(f"lag {lag}", LONGER_MEMORY, levels, n_states, lags=(lag,))
    terms = _state_terms("lag 1", LAST_STATE, levels, n_states, reads_last=True)
    # Two states have no term of staying, so their table takes some of its width.
    return map(magnified, terms, (3, _STAYING_WIDTH) if n_states > 2 else (6,))


def joint_terms(lags: Sequence[int], n_states: int) -> Iterator[Term]:
    """The interaction of some lags, where its table is small enough."""
    if len(lags) > 1 and n_states ** len(lags) <= _MOST_CELLS:
        columns = partial(_indicators, partial(cell_of, lags), n_states ** len(lags))
        yield Term(
            f"lags {', '.join(map(str, lags))}",
            LONGER_MEMORY,
            columns,
            tuple(lag for lag in lags if lag > 1),
            reads_last=1 in lags,
        )


def _smooth_terms(name: str, source: str, values: Values, n_states: int, **more: Any) -> Iterator[Term]:
    """A variable may favour some next states, favour staying put, or act anew after each state."""
    yield Term(name, source, partial(_free, values), **more)
    yield Term(f"{name}, on staying", source, partial(_on_staying, values), reads_last=True, **more)
    if 2 < n_states <= _MOST_CROSSED_STATES:
        yield Term(f"{name}, by last state", source, partial(_by_last_state, values), reads_last=True, **more)


def spell_terms(reader: Reader) -> Iterator[Term]:
    def line(inputs: Inputs) -> FloatArray:
        return inputs.log_spell[:, None] + math.log1p(-reader.stay_share) * 0.7  # near its mean

    def curve(inputs: Inputs) -> FloatArray:
        return _cosines(inputs.log_spell / _LONG_SPELL, 5, 2)

    yield Term("spell, on staying", SPELL_LENGTH, partial(_on_staying, line), reads_last=True)
    yield Term("spell curve, on staying", SPELL_LENGTH, partial(_on_staying, curve), reads_last=True)
    if reader.n_states <= _MOST_CROSSED_STATES:
        yield Term("spell, by last state", SPELL_LENGTH, partial(_by_last_state, line), reads_last=True)
    if reader.n_states <= _MOST_CROSSED_STATES // 2:
        yield Term(
            "spell curve, by last state", SPELL_LENGTH, partial(_by_last_state, curve), reads_last=True
        )


def _own_share(scale: int, inputs: Inputs) -> TermColumns:
    n_states = inputs.reader.n_states
    return TermColumns.of(n_states, 1, 0, inputs.log_shares[:, scale], np.arange(n_states))


def share_terms(reader: Reader, scale: int) -> Iterator[Term]:
    """The sequence's own level at one half-life. The shortest is no level, but a blur of recent states."""
    source = LONGER_MEMORY if scale == 0 else INDIVIDUAL if reader.longest else DRIFT
    name = RECENT_SHARES if scale == 0 else f"shares at half-life {running.HALF_LIVES[scale]}"
    if reader.n_states > 2:
        yield Term(f"{name}, own", source, partial(_own_share, scale))
    if reader.n_states <= _MOST_CROSSED_STATES // 2 or scale in (0, len(running.HALF_LIVES) - 1):
        yield Term(name, source, partial(_free, lambda inputs: inputs.log_shares[:, scale]))
    yield Term(
        f"{name}, of staying", source, partial(_on_staying, lambda inputs: inputs.stickiness[:, [scale]])
    )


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


def step_terms(reader: Reader) -> Iterator[Term]:
    def curve(inputs: Inputs) -> FloatArray:
        return _cosines(np.log1p(inputs.step / 4) / math.log1p(reader.longest / 4), 4)

    def single(inputs: Inputs) -> IntArray:
        return np.where(inputs.step < width, inputs.step, HOLE).astype(np.int64)

    def single_staying(inputs: Inputs) -> TermColumns:
        levels, last = np.where(inputs.last == HOLE, HOLE, single(inputs)), np.maximum(inputs.last, 0)
        return _by_level(levels, width, np.ones((1, 1)), inputs, last[:, None])

    width = min(reader.longest, _MOST_SINGLE_STEPS)
    yield from _smooth_terms("step curve", STEP, curve, reader.n_states)
    yield Term("single steps", STEP, partial(_indicators, single, width))
    yield Term("single steps, on staying", STEP, single_staying, reads_last=True)


def season_terms(season: Season, n_states: int) -> Iterator[Term]:
    def waves(first: int, last: int) -> Values:
        return lambda inputs: harmonics(inputs.times, season.period, first, last)

    most = max(1, int(season.n_steps / 2 + 1e-6))
    yield from _smooth_terms(season.name, SEASON, waves(1, min(2, most)), n_states)
    if most > 2:
        yield Term(
            f"{season.name}, in detail",
            SEASON,
            partial(_free, waves(3, min(most, 4 if season.name == "year" else 8))),
        )


def timing_terms(reader: Reader) -> Iterator[Term]:
    """A smooth curve in the percentile of each wait, and of the time since the start. None on even times."""

    def curve(place: int, inputs: Inputs) -> FloatArray:
        percentile = inputs.timing[:, place]
        return _cosines(np.where(percentile == HOLE, np.nan, percentile / 100), 3)

    for place, name in enumerate(reader.timing.names if reader.timing else ()):
        yield from _smooth_terms(name, ELAPSED_TIME, partial(curve, place), reader.n_states)


def covariate_line(place: int, lags: slice, inputs: Inputs) -> FloatArray:
    return np.nan_to_num(np.clip(inputs.values[:, place, lags], -_FARTHEST, _FARTHEST))


def covariate_terms(reader: Reader, place: int) -> Iterator[Term]:
    """`place` counts among the covariates that are read."""
    coding, n_states = reader.codings[reader.covariates[place]], reader.n_states
    name, knots = f"covariate {coding.name!r}", reader.knots[place]
    tag: dict[str, Any] = {"covariate": reader.covariates[place]}
    n_lags = 1 if coding.role == "static" else reader.covariate_lags

    def level(lag: int, inputs: Inputs) -> IntArray:
        codes = np.nan_to_num(inputs.values[:, place, lag], nan=HOLE)
        return np.clip(codes, HOLE, len(coding.shares) - 1).astype(np.int64)

    def level_staying(inputs: Inputs) -> TermColumns:
        levels, last = np.where(inputs.last == HOLE, HOLE, level(0, inputs)), np.maximum(inputs.last, 0)
        return _by_level(levels, len(coding.shares), np.ones((1, 1)), inputs, last[:, None])

    def curve(inputs: Inputs) -> FloatArray:
        return _cosines(percentiles(knots, inputs.values[:, place, 0]), min(len(np.unique(knots)) - 1, 6))

    def missing(inputs: Inputs) -> FloatArray:
        return np.isnan(inputs.values[:, place, :1]).astype(np.float64)

    yield Term(f"{name} is missing", "", partial(_free, missing), **tag)
    if coding.levels is not None and len(coding.levels) > 2:
        for lag in range(n_lags):
            columns = partial(_indicators, partial(level, lag), len(coding.levels))
            yield Term(f"{name} at lag {lag + 1}", coding.name, columns, **tag)
        yield Term(f"{name}, on staying", coding.name, level_staying, reads_last=True, **tag)
        return

    def line(lags: slice) -> Values:
        if coding.levels is None:
            return partial(covariate_line, place, lags)
        return lambda inputs: 2 * np.nan_to_num(inputs.values[:, place, lags] - coding.shares[1])

    newest, *others = _smooth_terms(name, coding.name, line(slice(1)), n_states, **tag)
    yield from (magnified(newest, 2), *others)
    if n_lags > 1:
        yield Term(f"{name}, older", coding.name, partial(_free, line(slice(1, None))), **tag)
    if (
        coding.levels is None
        and len(np.unique(knots)) > 2
        and len(reader.covariates) <= _MOST_CURVED_COVARIATES
    ):
        yield Term(f"{name}, curved", coding.name, partial(_free, curve), **tag)


def slopes_by_past(reader: Reader, place: int, lags: Sequence[int]) -> Iterator[Term]:
    """A numeric covariate's slopes after each joint state at these lags, as in a covariate tree.

    Each has a term of its own. If they shared a prior, one more lag would gain just by giving them their own.
    """

    def columns(cell: int, inputs: Inputs) -> TermColumns:
        levels = np.where(cell_of(lags, inputs) == cell, 0, HOLE)
        return _by_level(levels, 1, 2 * covariate_line(place, slice(None), inputs), inputs)

    name = reader.codings[reader.covariates[place]].name
    for cell in range(reader.n_states ** len(lags)):
        label = f"covariate {name!r}, by lags {', '.join(map(str, lags))}, cell {cell}"
        yield Term(
            label, name, partial(columns, cell), tuple(lags[1:]), reader.covariates[place], reads_last=True
        )


def intercept_term() -> Term:
    return Term(INTERCEPT, "", partial(_free, lambda inputs: np.ones((len(inputs.times), 1))))


def _on_rows(term: Term, *, after_hole: bool) -> Term:
    """The term on the rows whose last state is missing, or on the rest."""

    def columns(inputs: Inputs) -> TermColumns:
        found, kept = term.columns(inputs), (inputs.last == HOLE) == after_hole
        return found if kept.all() else found._replace(values=found.values * kept[:, None])

    return term._replace(columns=columns)


def _after_a_state(term: Term) -> Term:
    return _on_rows(term, after_hole=False)


def _hole_terms(reader: Reader) -> Iterator[Term]:
    """Older states and covariates stand in for a missing last state, so there they get terms of no source."""
    last_seen = partial(Inputs.summary_state, place=running.LAST_SEEN)
    table = partial(_indicators, lambda inputs: last_seen(inputs) + 1, reader.n_states + 1)
    terms = [
        magnified(Term("last seen", "", table), 2),
        magnified(Term("last seen, same state", "", partial(_returning, last_seen)), _STAYING_WIDTH),
        *share_terms(reader, 0),
    ]
    for place, covariate in enumerate(reader.covariates):
        if reader.codings[covariate].role != "static":
            terms += (one for one in covariate_terms(reader, place) if one.source and not one.reads_last)
    for term in terms:
        yield _on_rows(term._replace(name=f"after a hole: {term.name}", source=""), after_hole=True)


def all_terms(reader: Reader, *, holes: bool = True) -> list[Term]:
    """Those of `AdditiveChain`. Saved models find their terms here by name, so a term never changes."""
    n_states, terms = reader.n_states, [intercept_term()]
    for lag in reader.lags:
        terms += lag_terms(lag, n_states)
    if reader.lags:
        terms += _hole_terms(reader) if holes else ()
        terms += spell_terms(reader)
        for depth in range(2, min(len(reader.lags), 4) + 1):
            terms += (
                joint_terms(reader.lags[:depth], n_states) if depth == 2 or n_states**depth <= 130 else ()
            )
    if len(reader.lags) > 1 and n_states > 2:
        earlier = partial(Inputs.summary_state, place=running.EARLIER_SPELL)
        terms += map(_after_a_state, _state_terms("earlier spell", LONGER_MEMORY, earlier, n_states))
    for scale in range(len(reader.lags) < 2, len(running.HALF_LIVES)):
        shares = share_terms(reader, scale)
        terms += map(_after_a_state, shares) if reader.lags and scale < _SHORT_SCALES else shares
    terms += step_terms(reader) if reader.longest else ()
    for season in reader.seasons:
        terms += season_terms(season, n_states)
    terms += timing_terms(reader)
    for place in range(len(reader.covariates)):
        terms += covariate_terms(reader, place)
    return terms
