"""Each source's effect as curves of probabilities, for plots and for sentences."""

import calendar
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.display.figures.curve_record import Curves
from lagwise.models.additive import scenarios, terms
from lagwise.models.additive.fitted import Additive
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs
from lagwise.numerics.seasons import Season

_NEXT = "Probability of each next state"
_STAY = "Probability of staying"


def _laws(model: Additive, change: Callable[[Inputs, Any], Inputs], grid: Iterable[Any]) -> FloatArray:
    """(grid, examples, states)"""
    return np.array([model.laws(change(scenarios.copied(model), value)) for value in grid])


def _next_state(model: Additive, change: Callable[[Inputs, Any], Inputs], grid: Iterable[Any]) -> FloatArray:
    return np.average(_laws(model, change, grid), axis=1, weights=model.example_weights)


def _staying(model: Additive, change: Callable[[Inputs, Any], Inputs], grid: Iterable[Any]) -> FloatArray:
    after = model.example_weights[:, None] * (
        model.examples.last[:, None] == np.arange(model.reader.n_states)
    )
    totals = np.where(after.any(axis=0), after.sum(axis=0), np.nan)
    return (_laws(model, change, grid) * after).sum(axis=1) / totals


def _season(model: Additive, season: Season) -> Curves:
    first, count, ticks = 0.0, min(max(round(season.n_steps), 2), 48), list[str]()
    if season.name == "year":
        first, count, ticks = 15.0, 12, list(calendar.month_abbr)[1:]
    elif season.name == "week":
        first, count, ticks = 4.0, 7, list(calendar.day_abbr)  # day 0 was a Thursday
    elif season.name != "day":
        first = model.reader.origin or 0.0
    phases = np.arange(count) / count
    laws = _next_state(model, scenarios.set_time, first + phases * season.period)
    if ticks:
        return Curves(season.name, "", _NEXT, np.arange(count), laws, ticks)
    unit, scale = ("Hour", 24) if season.name == "day" else ("Step in the cycle", season.n_steps)
    return Curves(season.name, unit, _NEXT, phases * scale, laws)


def _covariate(model: Additive, place: int) -> Curves:
    coding = model.reader.codings[model.reader.covariates[place]]

    def change(inputs: Inputs, value: float) -> Inputs:
        return scenarios.set_covariate(inputs, place, value)

    if coding.levels is not None:
        grid = np.arange(len(coding.levels))
        return Curves(
            coding.name, "", _NEXT, grid, _next_state(model, change, grid), list(map(str, coding.levels))
        )
    knots = model.reader.knots[place]
    values = np.unique(knots[1:-1] if knots[1] < knots[-2] else knots)
    return Curves(
        coding.name,
        coding.name,
        _NEXT,
        coding.center + coding.scale * values,
        _next_state(model, change, values),
    )


def _memory(model: Additive) -> Curves:
    """How much likelier each state is when it also occurred at a lag, against when another did."""
    n_states, lines = model.reader.n_states, []
    for column in range(1, len(model.reader.lags)):

        def change(inputs: Inputs, state: int, column: int = column) -> Inputs:
            inputs.pasts[:, column] = state
            return inputs

        laws = _next_state(model, change, range(n_states))
        lines.append((n_states * np.diag(laws) - laws.sum(axis=0)) / (n_states - 1))
    title = "Rise in a state's probability if it occurred then"
    return Curves(terms.LONGER_MEMORY, "Steps back", title, np.array(model.reader.lags[1:]), np.array(lines))


def _own_level(model: Additive, source: str) -> Curves:
    shares, lines = np.linspace(0.05, 0.8, 8), []
    for state in range(model.reader.n_states):

        def change(inputs: Inputs, share: float, state: int = state) -> Inputs:
            return scenarios.set_own_share(inputs, state, share)

        lines.append(_next_state(model, change, shares)[:, state])
    return Curves(
        source, "Share of the state so far", "Probability of that state", shares, np.transpose(lines)
    )


def curves_of(model: Additive, source: str, labels: Sequence[Any]) -> list[Curves]:
    reader = model.reader
    if source == terms.LAST_STATE:
        matrix = scenarios.transition_matrix(model, None, None, None, None)
        return [Curves(source, "Last state", _NEXT, np.arange(len(labels)), matrix, list(map(str, labels)))]
    if source == terms.LONGER_MEMORY:
        return [_memory(model)]
    if source == terms.SPELL_LENGTH:
        longest = max(np.quantile(model.examples.carried[:, running.SPELL], 0.95), 3)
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
        steps = np.unique(np.linspace(1, reader.longest - 1, 120).round())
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
    if source in (terms.INDIVIDUAL, terms.DRIFT):
        return [_own_level(model, source)]
    return [
        _covariate(model, place)
        for place, one in enumerate(reader.covariates)
        if reader.codings[one].name == source
    ]
