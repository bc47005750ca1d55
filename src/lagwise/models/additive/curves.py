"""Each source's effect as curves of probabilities, for plots and for sentences."""

import calendar
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.display.figures.curve_record import MOST_LINES, Curves
from lagwise.models.additive import scenarios, terms
from lagwise.models.additive.fitted import Additive
from lagwise.models.base.effect_curves import average_curve
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs
from lagwise.models.shared.inputs.timing import Timing
from lagwise.numerics.seasons import Season

_NEXT = "Probability of each next state"
_STAY = "Probability of staying"


def _laws(model: Additive, change: Callable[[Inputs, Any], Inputs], grid: Iterable[Any]) -> FloatArray:
    """(grid, examples, states)"""
    changed = [change(scenarios.copied(model), value).arrays() for value in grid]
    joined = {name: np.concatenate([one[name] for one in changed]) for name in changed[0]}
    return model.laws(Inputs(model.reader, **joined)).reshape(len(changed), -1, model.reader.n_states)


def _next_state(model: Additive, change: Callable[[Inputs, Any], Inputs], grid: Iterable[Any]) -> FloatArray:
    return np.average(_laws(model, change, grid), axis=1, weights=model.example_weights)


def _staying(model: Additive, change: Callable[[Inputs, Any], Inputs], grid: Iterable[Any]) -> FloatArray:
    after = model.example_weights[:, None] * (
        model.examples.last[:, None] == np.arange(model.reader.n_states)
    )
    totals = np.where(after.any(axis=0), after.sum(axis=0), np.nan)
    return (_laws(model, change, grid) * after).sum(axis=1) / totals


def followed(model: Additive) -> BoolArray:
    """Whether a fitted row follows each state. Of the others, such as an end, the model knows nothing."""
    seen = np.isin(np.arange(model.reader.n_states), model.examples.last)
    return seen if seen.any() else ~seen


def _season(model: Additive, season: Season) -> Curves:
    first, count, ticks = 0.0, min(max(round(season.n_steps), 2), 48), list[str]()
    shorter = [one.period for one in model.reader.seasons if one.period < season.period]
    if season.name == "year":
        first, count, ticks = 12.0, 12, list(calendar.month_abbr)[1:]
    elif season.name == "week":
        first, count, ticks, shorter = 4.0, 7, list(calendar.day_abbr), [1.0]  # day 0 was a Thursday
    elif season.name != "day":
        first = model.reader.origin or 0.0
    grain = max((period for period in shorter if 4 * period <= season.period), default=0.0)

    def change(inputs: Inputs, time: float) -> Inputs:
        """Each row moves to the nearest such time, by whole shorter cycles, so its other seasons stay."""
        shift = (time - inputs.times + season.period / 2) % season.period - season.period / 2
        shift = np.ceil(shift / grain - 1e-9) * grain if grain else shift
        return scenarios.set_time(inputs, np.round(inputs.times + shift, 9))

    phases = np.arange(count) / count
    laws = _next_state(model, change, first + phases * season.period)
    if ticks:
        return Curves(season.name, "", _NEXT, np.arange(count), laws, ticks)
    unit, scale = ("Hour", 24) if season.name == "day" else ("Step in the cycle", season.n_steps)
    return Curves(season.name, unit, _NEXT, phases * scale, laws)


def _covariate(model: Additive, place: int, labels: Sequence[Any]) -> Curves:
    """The next state at each value of a covariate or, among sticky states, the moves from the state it affects most."""
    coding = model.reader.codings[model.reader.covariates[place]]

    def change(inputs: Inputs, value: float) -> Inputs:
        return scenarios.set_covariate(inputs, place, value)

    if coding.levels is not None:
        grid = np.arange(len(coding.levels))
        panel = Curves(coding.name, "", _NEXT, grid, np.empty(0), list(map(str, coding.levels)))
    else:
        knots = model.reader.knots[place]
        grid = np.unique(knots[1:-1] if knots[1] < knots[-2] else knots)
        panel = Curves(coding.name, coding.name, _NEXT, coding.center + coding.scale * grid, np.empty(0))
    curve = average_curve(grid, _laws(model, change, grid), model.example_weights, model.examples.last)
    if (move := curve.telling_move()) is None:
        return panel._replace(y=curve.overall)
    leaving = np.where(np.arange(len(labels)) == move[0], np.nan, curve.of_group(move[0]))
    return panel._replace(y=leaving, y_label=f"Probability of a move from {labels[move[0]]}", move=move)


def _memory(model: Additive) -> Curves:
    """How much likelier each state is when it also occurred at a lag, against when another did."""
    states = np.flatnonzero(followed(model))
    rises = np.full((len(model.reader.lags) - 1, model.reader.n_states), np.nan)
    for column, line in enumerate(rises, 1):

        def change(inputs: Inputs, state: int, column: int = column) -> Inputs:
            inputs.pasts[:, column] = state
            return inputs

        laws = _next_state(model, change, states)[:, states]
        line[states] = (len(states) * np.diag(laws) - laws.sum(axis=0)) / max(len(states) - 1, 1)
    title = "Rise if the state occurred then"
    return Curves(terms.LONGER_MEMORY, "Steps back", title, np.array(model.reader.lags[1:]), rises)


def _own_level(model: Additive, source: str) -> Curves:
    shares = np.linspace(0.05, 0.8, 6)
    lines = np.full((len(shares), model.reader.n_states), np.nan)
    commonest = np.argsort(-model.reader.shares * followed(model), kind="stable")
    for state in commonest[: min(MOST_LINES, followed(model).sum())]:

        def change(inputs: Inputs, share: float, state: int = state) -> Inputs:
            return scenarios.set_own_share(inputs, state, share)

        lines[:, state] = _next_state(model, change, shares)[:, state]
    return Curves(source, "Share of the state so far", "Probability of that state", shares, lines)


def _timing(model: Additive, timing: Timing, place: int) -> Curves:
    """The next state at the 10th to the 90th percentile of a wait, or of the time since the start."""

    def change(inputs: Inputs, percentile: float) -> Inputs:
        inputs.timing[:, place] = percentile
        return inputs

    lengths = np.unique(np.quantile(timing.knots[place], np.linspace(0.1, 0.9, 5), method="nearest"))
    probabilities = _next_state(model, change, timing.percentiles(place, lengths))
    ticks = [timing.shown(length) for length in lengths.tolist()]
    return Curves(timing.names[place], "", _NEXT, np.arange(len(lengths)), probabilities, ticks)


def curves_of(model: Additive, source: str, labels: Sequence[Any]) -> list[Curves]:
    reader = model.reader
    if source == terms.LAST_STATE:
        states = np.flatnonzero(followed(model))
        matrix = scenarios.transition_matrix(model, None, None, None, None)[states]
        return [
            Curves(
                source,
                "",
                _NEXT,
                np.arange(len(states)),
                matrix,
                [str(labels[one]) for one in states.tolist()],
            )
        ]
    if source == terms.LONGER_MEMORY:
        return [_memory(model)]
    if source == terms.SPELL_LENGTH:
        longest = max(np.quantile(model.examples.summaries[:, running.SPELL], 0.95), 3)
        lengths = np.unique(np.geomspace(1, longest, 20).round()).astype(np.int64)
        return [
            Curves(
                source,
                "Steps in the state so far",
                _STAY,
                lengths,
                _staying(model, scenarios.set_spell, lengths),
            )
        ]
    if source == terms.STEP:
        steps = np.unique(np.linspace(1, reader.longest - 1, 60).round())
        return [
            Curves(
                source, "Step of the sequence", _STAY, steps + 1, _staying(model, scenarios.set_step, steps)
            )
        ]
    if source == terms.SEASON:
        names = {term.name.split(",")[0] for term in model.terms}
        return [
            _season(model, one)
            for one in [one for one in reader.seasons if one.name in names] or reader.seasons
        ]
    if source == terms.ELAPSED_TIME and reader.timing:
        return [_timing(model, reader.timing, place) for place in range(len(reader.timing.names))]
    if source in (terms.INDIVIDUAL, terms.DRIFT):
        return [_own_level(model, source)]
    return [
        _covariate(model, place, labels)
        for place, one in enumerate(reader.covariates)
        if reader.codings[one].name == source
    ]
