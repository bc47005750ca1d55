"""What each source of an additive chain does to the next state, as the panels that plots and sentences are made of.

Each panel is an effect curve (see `models.base.effect_curves`): one input of the model's example rows is set to each
value of a grid, by a function of `scenarios`, and the predictions are averaged. The examples are a sample of the
fitted rows. An `EffectCurve` has the (grid, states) average `overall`, and `of_group(s)` for the rows after state s.
A panel is `Curves(title, x label, y label, x, y, names for x)`, where y is (grid, states) and NaN is not drawn.

`model.reader` says what the model reads: its `lags`, `seasons`, waits (`timing`) and `covariates`. Its `shares` are
the states' frequencies, and `longest` is the length of the longest sequence. A season has a `period` in the clock's
units, which are days for dates, and a length `n_steps` in rows. `knots` are quantiles of a covariate or a wait.
"""

import calendar
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, BoolArray
from lagwise.display.figures.curve_record import MOST_LINES, Curves
from lagwise.models.additive import scenarios, sources
from lagwise.models.additive.fitted import AdditiveModel
from lagwise.models.base.effect_curves import EffectCurve, average_curve
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs
from lagwise.models.shared.inputs.timing import Timing
from lagwise.numerics.seasons import Season

_NEXT = "Probability of each next state"
_STAY = "Probability of staying"
_MOST_PHASES = 48  # at which a cycle is drawn: every half hour of a day
_MOST_SPELL_LENGTHS, _MOST_STEPS = 20, 60  # at which those curves are drawn
_OWN_SHARES = np.linspace(0.05, 0.8, 6)  # likewise
_MID_JANUARY, _FIRST_MONDAY = 12.0, 4.0  # in days since 1 January 1970, which was a Thursday

Setter = Callable[[Inputs, Any], None]
"""Sets one input of some rows to a value."""


def _effect(model: AdditiveModel, set_input: Setter, grid: Any) -> EffectCurve:
    """Return the effect curve of one input, with the examples grouped by their last state."""
    copies = []
    for value in grid:
        inputs = model.examples.rows(slice(None))  # a copy
        set_input(inputs, value)
        copies.append(inputs.arrays())
    # The copies are joined end to end, field by field, so that one call predicts them all.
    stacked = Inputs(
        model.reader, **{name: np.concatenate([one[name] for one in copies]) for name in copies[0]}
    )
    probabilities = model.probabilities(stacked).reshape(len(grid), -1, model.reader.n_states)
    return average_curve(grid, probabilities, model.example_weights, model.examples.last)


def _staying(model: AdditiveModel, set_input: Setter, grid: Any) -> Any:
    """Return (grid, states): the probability of staying in each state, or NaN for one that no row followed."""
    curve, staying = _effect(model, set_input, grid), np.full((len(grid), model.reader.n_states), np.nan)
    for state in curve.groups[curve.groups != HOLE]:
        staying[:, state] = curve.of_group(state)[:, state]
    return staying


def followed(model: AdditiveModel) -> BoolArray:
    """Say whether any fitted row follows each state. Of the others, such as an end, the model knows nothing."""
    seen = np.isin(np.arange(model.reader.n_states), model.examples.last)
    if not seen.any():  # no row has a last state, so no state is set apart from the others
        return np.ones_like(seen)
    return seen


def _last_state(model: AdditiveModel, labels: Sequence[Any]) -> Curves:
    """The transition matrix, without the states that no row followed."""
    states = np.flatnonzero(followed(model))
    matrix, ticks = scenarios.transition_matrix(model)[states], [str(labels[one]) for one in states.tolist()]
    return Curves(sources.LAST_STATE, "", _NEXT, np.arange(len(states)), matrix, ticks)


def _memory(model: AdditiveModel) -> Curves:
    """For each older lag: how much likelier a state is when it occurred there than when another did."""
    states, lags = np.flatnonzero(followed(model)), model.reader.lags[1:]
    rises = np.full((len(lags), model.reader.n_states), np.nan)
    for column, at_lag in enumerate(rises, 1):  # column 0 of the pasts is lag 1
        table = _effect(model, partial(scenarios.set_past_state, column=column), states).overall[:, states]
        # The table's rows are the state at the lag, and its columns the next state.
        after_same = np.diag(table)
        after_others = (table.sum(axis=0) - after_same) / max(len(states) - 1, 1)
        at_lag[states] = after_same - after_others
    return Curves(
        sources.LONGER_MEMORY, "Steps back", "Rise if the state occurred then", np.array(lags), rises
    )


def _spell(model: AdditiveModel) -> Curves:
    """Staying put, by the length of the spell so far, up to the 95th percentile of that."""
    longest = max(np.quantile(model.examples.summaries[:, running.SPELL], 0.95), 3)
    lengths = np.unique(np.geomspace(1, longest, _MOST_SPELL_LENGTHS).round()).astype(np.int64)
    staying = _staying(model, scenarios.set_spell, lengths)
    return Curves(sources.SPELL_LENGTH, "Steps in the state so far", _STAY, lengths, staying)


def _step(model: AdditiveModel) -> Curves:
    """Staying put, by the position in the sequence, up to the length of the longest. It is shown from 1."""
    steps = np.unique(np.linspace(1, model.reader.longest - 1, _MOST_STEPS).round())
    return Curves(
        sources.STEP, "Step of the sequence", _STAY, steps + 1, _staying(model, scenarios.set_step, steps)
    )


def _own_level(model: AdditiveModel, source: str) -> Curves:
    """For the commonest states: the probability of each, by its share of the sequence so far."""
    shares, known = _OWN_SHARES, followed(model)
    probabilities = np.full((len(shares), model.reader.n_states), np.nan)
    commonest_first = np.argsort(-model.reader.shares * known, kind="stable")
    for state in commonest_first[: min(MOST_LINES, known.sum())]:
        curve = _effect(model, partial(scenarios.set_own_share, state=state), shares)
        probabilities[:, state] = curve.overall[:, state]
    return Curves(source, "Share of the state so far", "Probability of that state", shares, probabilities)


def _season(model: AdditiveModel, season: Season) -> Curves:
    """The next state over one cycle, with each row's place in any shorter cycle left as it was."""
    shorter = [one.period for one in model.reader.seasons if one.period < season.period]
    ticks: list[str] = []
    if season.name == "year":
        start, ticks = _MID_JANUARY, list(calendar.month_abbr)[1:]
    elif season.name == "week":
        start, ticks, shorter = _FIRST_MONDAY, list(calendar.day_abbr), [1.0]  # the hour always stays
    else:
        # A day starts at midnight. Any other cycle starts at the clock's origin, which is None without times.
        start = 0.0 if season.name == "day" else model.reader.origin or 0.0
    n_phases = len(ticks) or min(max(round(season.n_steps), 2), _MOST_PHASES)
    # Rows move by whole shorter cycles. One of over a quarter of this season would blur its phases too much.
    unit = max((period for period in shorter if 4 * period <= season.period), default=0.0)

    def set_phase(inputs: Inputs, time: float) -> None:
        """Move each row to the nearest time that has the phase of `time`, by whole units of the shorter cycle."""
        half = season.period / 2
        # The shortest shift to that phase, from -half to half. The rounding below keeps float error out of the times.
        shift = (time - inputs.times + half) % season.period - half
        if unit:
            shift = np.ceil(shift / unit - 1e-9) * unit
        inputs.times[:] = np.round(inputs.times + shift, 9)

    phases = np.arange(n_phases) / n_phases
    probabilities = _effect(model, set_phase, start + phases * season.period).overall
    if ticks:
        return Curves(season.name, "", _NEXT, np.arange(n_phases), probabilities, ticks)
    if season.name == "day":
        return Curves(season.name, "Hour", _NEXT, phases * 24, probabilities)
    return Curves(season.name, "Step in the cycle", _NEXT, phases * season.n_steps, probabilities)


def _timing(model: AdditiveModel, timing: Timing, place: int, labels: Sequence[Any]) -> Curves:
    """The effect of a wait, or of the time since the start, over the middle 80% of its scale."""
    # The model reads a wait as a percentile of the fitted ones, and `shown` writes it in the user's units.
    lengths = np.unique(np.quantile(timing.knots[place], np.linspace(0.1, 0.9, 5), method="nearest"))
    curve = _effect(model, partial(scenarios.set_timing, place=place), timing.percentiles(place, lengths))
    ticks = [timing.shown(length) for length in lengths.tolist()]
    # Between visits, time makes every state likelier to be left, which cancels in the overall curve.
    move = curve.telling_move() if timing.of_events else curve.telling_move(sticky_share=0)
    return _panel(curve, move, labels, timing.names[place], "", np.arange(len(lengths)), ticks)


def _covariate(model: AdditiveModel, place: int, labels: Sequence[Any]) -> Curves:
    """The effect of a covariate at each of its values."""
    coding = model.reader.codings[model.reader.covariates[place]]
    if coding.levels is not None:
        grid: Any = np.arange(len(coding.levels))
        x_label, x, ticks = "", grid, list(map(str, coding.levels))
    else:
        knots = model.reader.knots[place]  # the quantiles of all fitted rows, which the examples only sample
        inner = knots[1:-1]  # without the extremes, unless one value fills nearly all rows
        grid = np.unique(inner if inner[0] < inner[-1] else knots)
        x_label, x, ticks = coding.name, coding.center + coding.scale * grid, []
    curve = _effect(model, partial(scenarios.set_covariate, place=place), grid)
    return _panel(curve, curve.telling_move(), labels, coding.name, x_label, x, ticks)


def _panel(
    curve: EffectCurve,
    move: tuple[int, int] | None,
    labels: Sequence[Any],
    title: str,
    x_label: str,
    x: Any,
    ticks: list[str],
) -> Curves:
    """The next state along a curve or, given a `move`, all the moves from its state of origin.

    `EffectCurve.telling_move` names a (from, to) move where most rows stay put, so that the overall curve is flat.
    """
    if move is None:
        return Curves(title, x_label, _NEXT, x, curve.overall, ticks)
    # Staying put is not drawn, as it would dwarf the moves.
    leaving = np.where(np.arange(len(labels)) == move[0], np.nan, curve.of_group(move[0]))
    return Curves(title, x_label, f"Probability of a move from {labels[move[0]]}", x, leaving, ticks, move)


def curves_of(model: AdditiveModel, source: str, labels: Sequence[Any]) -> list[Curves]:
    """Return the panels of one source. Seasons and elapsed time may have several. `labels` name the states."""
    reader = model.reader
    if source == sources.LAST_STATE:
        return [_last_state(model, labels)]
    if source == sources.LONGER_MEMORY:
        return [_memory(model)]
    if source == sources.SPELL_LENGTH:
        return [_spell(model)]
    if source == sources.STEP:
        return [_step(model)]
    if source in (sources.INDIVIDUAL, sources.DRIFT):
        return [_own_level(model, source)]
    if source == sources.SEASON:
        names = {term.name.split(",")[0] for term in model.terms}  # a season's terms start with its name
        kept = [season for season in reader.seasons if season.name in names]
        return [_season(model, season) for season in kept or reader.seasons]
    if source == sources.ELAPSED_TIME and reader.timing:
        return [_timing(model, reader.timing, place, labels) for place in range(len(reader.timing.names))]
    places = [place for place, one in enumerate(reader.covariates) if reader.codings[one].name == source]
    return [_covariate(model, place, labels) for place in places]
