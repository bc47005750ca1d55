"""Draw how much each lag of a mixture transition distribution matters, and what its states do to the next one.

A lag's oscillation is the most that its state can move the next state's distribution, in total variation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from lagwise.arrays import FloatArray, IntArray
from lagwise.display.figures.style import ACCENT, HIGHLIGHT, INK, MUTED, new_figure, plot_label, tidy

_MOST_STEMS = 1_500
_LINEAR_UP_TO = 60  # with further lags, the axis is logarithmic
_MOST_NUMBERED = 8  # picks that have their lag written above them
_MOST_PANELS = 4
_MOST_TICKS = 20


class LagProfile(NamedTuple):
    """The search of `SparseMTD`: the influence of every candidate lag, and the lags that were picked and kept."""

    candidates: IntArray
    values: FloatArray  # of each candidate, alone
    path: Sequence[int]  # in the order picked
    kept: Sequence[int]
    gains: FloatArray | None  # of each lag of the path, given those before it
    measure: str = "Influence"


class LagEffects(NamedTuple):
    """The fitted lags, each with its oscillation, the standard error of that, and its effects."""

    states: Sequence[object]
    lags: Sequence[int]
    oscillations: FloatArray
    errors: FloatArray
    effects: FloatArray  # (lags, past state, next state)


def _stems(candidates: IntArray, values: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the stems to draw. Where lags outnumber pixels, keep the tallest in each sliver of the axis."""
    if len(candidates) <= _MOST_STEMS:
        return candidates, values
    starts = np.unique(
        np.searchsorted(candidates, np.geomspace(candidates[0], candidates[-1], _MOST_STEMS)[:-1])
    )
    return candidates[starts], np.maximum.reduceat(values, starts)


def _draw_candidates(axes: Any, profile: LagProfile) -> None:
    """Draw a stem for each candidate. A lag that was picked gets a dot, which is hollow if it was dropped again."""
    lags, values = _stems(profile.candidates, profile.values)
    furthest = profile.candidates.max(initial=1)
    axes.vlines(lags, 0, values, color=MUTED, linewidth=2 if furthest <= _LINEAR_UP_TO else 0.8)
    heights = profile.values[np.searchsorted(profile.candidates, profile.path)]
    for rank, (lag, height) in enumerate(zip(profile.path, heights, strict=True)):
        kept = lag in profile.kept
        axes.vlines(lag, 0, height, color=HIGHLIGHT, linewidth=1.5)
        axes.plot(
            lag, height, "o", color=HIGHLIGHT, markerfacecolor=HIGHLIGHT if kept else "white", clip_on=False
        )
        if rank < _MOST_NUMBERED:
            axes.annotate(
                f"{lag:,}",
                (lag, height),
                (0, 6),
                textcoords="offset points",
                ha="center",
                color=INK,
                fontsize=9,
                path_effects=[withStroke(linewidth=3, foreground="white")],
            )
    if furthest > _LINEAR_UP_TO:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.tick_params(which="minor", color=MUTED, labelbottom=False)
    else:
        axes.set_xlim(0.4, furthest + 0.6)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_ylim(0, 1.12 * profile.values.max(initial=0) or 1)
    verdict = "chosen lags marked" if profile.kept else "none chosen"
    tidy(axes, f"Each lag alone, {verdict}", "Lag", profile.measure)


def draw_profile(profile: LagProfile) -> Figure:
    """Return every candidate's influence, and beside it what each pick added."""
    if profile.gains is None or len(profile.path) < 2:
        figure = new_figure()
        _draw_candidates(figure.subplots(), profile)
        return figure
    figure = new_figure(9.5, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(2.6, 1))
    _draw_candidates(left, profile)
    path = profile.path[:_MOST_TICKS]
    colours = [HIGHLIGHT if lag in profile.kept else "white" for lag in path]
    right.barh(range(len(path)), profile.gains[: len(path)], 0.6, color=colours, edgecolor=HIGHLIGHT)
    names = [f"{lag:,}" if lag in profile.kept else f"{lag:,} (dropped)" for lag in path]
    right.set_yticks(range(len(path)), names)
    right.set_ylim(max(len(path), 5) - 0.5, -0.5)
    tidy(right, "In the order picked", "Influence given those above", "Lag")
    return figure


def _draw_oscillations(axes: Any, found: LagEffects) -> None:
    """Draw a bar for each lag, with its standard error where that is known."""
    places, every = np.arange(len(found.lags)), len(found.lags) // _MOST_TICKS + 1
    axes.bar(places, found.oscillations, 0.6, color=ACCENT)
    known = ~np.isnan(found.errors)
    axes.errorbar(
        places[known], found.oscillations[known], found.errors[known], fmt="none", ecolor=INK, capsize=2
    )
    axes.set_xticks(places[::every], [f"{lag:,}" for lag in found.lags[::every]])
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.05))
    spare = max(0.0, (4 - len(places)) / 2)
    axes.set_xlim(-0.5 - spare, len(places) - 0.5 + spare)
    title = "Influence of each lag" + (", with one standard error" if known.any() else "")
    tidy(
        axes, title if len(places) else "No lags: every step has the same probabilities", "Lag", "Oscillation"
    )


def draw_effects(found: LagEffects) -> Figure:
    """Return the oscillations, above a map of the effects of each of the strongest lags."""
    strongest = sorted(np.argsort(-found.oscillations, kind="stable")[:_MOST_PANELS])
    if not strongest:
        figure = new_figure()
        _draw_oscillations(figure.subplots(), found)
        return figure
    n_states = len(found.states)
    ticks = range(0, n_states, n_states // _MOST_TICKS + 1)
    names = [plot_label(found.states[state], 16) for state in ticks]
    longest, side = max(map(len, names)), 1.8 if n_states < 9 else 2.6
    below = side + 0.9 + 0.06 * longest
    figure = new_figure(max(7.0, side * len(strongest) + 1.8 + 0.07 * longest), 2.6 + below)
    grid = figure.add_gridspec(2, 1, height_ratios=(2.6, below))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _draw_oscillations(top.subplots(), found)
    panels = bottom.subplots(1, len(strongest), sharey=True, squeeze=False)[0]
    largest = np.abs(found.effects).max() or 1.0
    for axes, place in zip(panels, strongest, strict=True):
        image = axes.imshow(found.effects[place], cmap="RdBu_r", vmin=-largest, vmax=largest, aspect="auto")
        tidy(axes, f"Lag {found.lags[place]:,}", "Next state", "Past state" if place == strongest[0] else "")
        axes.set_xticks(ticks, names, rotation=90 if longest * len(names) > 18 else 0, fontsize=8)
        axes.set_yticks(ticks, names, fontsize=8)
    bottom.colorbar(image, ax=panels, label="Change in probability", pad=0.02).outline.set_visible(False)
    return figure
