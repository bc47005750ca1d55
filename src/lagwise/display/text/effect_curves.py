"""Put the effect curve of a covariate in a sentence. `figures.effect_curves` draws the same record."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.display.words import counted

_TURN = 0.25  # of a curve's whole swing, for a peak or a dip to be named


class EffectView(NamedTuple):
    """The probability of one `state` at each of the `values` of a covariate, read `shift` steps back."""

    covariate: str
    shift: int
    is_category: bool
    values: Sequence[Any]
    state: object
    lines: Mapping[str, FloatArray]  # the state's probability at each value, by past; "" for all pasts


def percentages(chances: FloatArray) -> list[str]:
    """Write probabilities as percentages, with just enough decimals to tell them apart."""
    decimals = int(np.clip(np.ceil(-np.log10(max(np.ptp(chances), 1e-9) * 100 / 3)), 0, 4))
    return [f"{chance:.{decimals}%}" for chance in chances]


def _rounded(value: float, span: float) -> str:
    """Write a value with two digits of the `span` of its axis."""
    decimals = 1 - int(np.floor(np.log10(max(span, 1e-300))))
    value = round(value, max(decimals, 0)) + 0.0  # adding 0 turns -0 into 0
    return f"{value:,.10g}"


def effect_sentence(view: EffectView) -> str:
    """Describe the first curve, as in "wet is likelier when humidity was higher 1 step back: 8% at 30, 55% at 80"."""
    past, chances = next(iter(view.lines.items()))
    was, back = ("was", f" {counted(view.shift, 'step')} back") if view.shift else ("is", "")
    low, high = int(chances.argmin()), int(chances.argmax())
    opening = f"After {past}, {view.state}" if past else f"The state {view.state}"
    if view.is_category:
        most, least = percentages(chances[[high, low]])
        claim = f"is likeliest when {view.covariate} {was} {view.values[high]}{back}"
        return f"{opening} {claim}: {most}, against {least} for {view.values[low]}."
    ends, swing, last = chances[[0, -1]], chances[high] - chances[low], len(chances) - 1
    shown = [0, last]
    shape = f"likelier when {view.covariate} {was} {'higher' if ends[1] > ends[0] else 'lower'}"
    dip, peak = ends.min() - chances[low], chances[high] - ends.max()
    if max(dip, peak) > _TURN * swing:
        shown = [0, low if dip > peak else high, last]
        shape = f"{'least likely' if dip > peak else 'likeliest'} when {view.covariate} {was} in between"
    span = view.values[-1] - view.values[0]
    pairs = zip(percentages(chances[shown]), shown, strict=True)
    return (
        f"{opening} is {shape}{back}: "
        + ", ".join(f"{p} at {_rounded(view.values[i], span)}" for p, i in pairs)
        + "."
    )
