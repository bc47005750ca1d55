"""Draw the posterior of a tensor model, after Figures 7 and S.3 of Sarkar and Dunson, "Bayesian nonparametric
modeling of higher order Markov chains".

The traces show whether the chains have mixed, and the bars which lags matter.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.arrays import FloatArray, IntArray
from lagwise.display.figures.style import ACCENT, HIGHLIGHT, INK, new_figure, plot_label, state_colours, tidy

_MOST_POINTS = 400
_MOST_BARS = 40
_MOST_COVARIATES = 12
_MOST_TRACES = 9


class TensorPanels(NamedTuple):
    """The draws of a sampler, and each predictor's inclusion probability with its Monte Carlo error and its prior."""

    sweeps: IntArray  # the iteration of the sampler at each draw
    log_likelihood: FloatArray  # this and the next four are (chains, draws)
    n_lags: IntArray
    order: IntArray  # the furthest lag that matters
    kernels: IntArray  # the number of distinct next-state distributions
    cells: IntArray  # the number of combinations of the predictors' classes
    inclusion: FloatArray  # this and the next two are of the lags, then the covariates
    errors: FloatArray
    prior: FloatArray
    covariates: list[str]


def _whole_ticks(axis: Any, most: int = 6) -> None:
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))


def _traces(axes: Any, sweeps: IntArray, draws: Any, title: str, apart: float = 0.0) -> None:
    """Draw the (chains, draws) values by sweep. `apart` shifts the chains, so that equal whole numbers all show."""
    step = math.ceil(len(sweeps) / _MOST_POINTS)
    for chain, (values, colour) in enumerate(zip(draws, state_colours(len(draws)), strict=True)):
        shift = apart * ((chain + 0.5) / len(draws) - 0.5)
        style = (
            {"linestyle": "", "marker": ".", "markersize": 2} if apart else {"linewidth": 0.6, "alpha": 0.7}
        )
        axes.plot(sweeps[::step], values[::step] + shift, color=colour, **style)
    tidy(axes, title, "sweep, one colour per chain")
    _whole_ticks(axes.xaxis, 5)


def _shares(axes: Any, draws: IntArray, title: str, x: str) -> None:
    """Draw the histogram of some whole-numbered draws."""
    low, high = int(draws.min()), int(draws.max())
    width = (high - low) // _MOST_BARS + 1
    bins, counts = np.unique((draws - low) // width, return_counts=True)
    axes.bar(low + bins * float(width) + (width - 1) / 2, counts / draws.size, 0.8 * width, color=ACCENT)
    axes.set_xlim(max(low - 1.6 * width, -0.6 * width), high + 1.6 * width)
    tidy(axes, title, x, "probability")
    _whole_ticks(axes.xaxis, 5)


def _inclusion(axes: Any, panels: TensorPanels, chosen: IntArray, places: IntArray, colour: str) -> None:
    """Draw the inclusion probabilities of the `chosen` predictors at `places`, with their priors."""
    heights, few = panels.inclusion[chosen], len(chosen) <= _MOST_BARS
    if few:
        axes.bar(places, heights, 0.8, color=colour, yerr=2 * panels.errors[chosen], ecolor=INK)
    else:
        axes.vlines(places, 0, heights, color=colour)
    if panels.prior.any():
        style = {"linestyle": "", "marker": "o", "markersize": 4, "markerfacecolor": "white"} if few else {}
        axes.plot(places, panels.prior[chosen], color=INK, linewidth=0.8, label="prior", **style)
    axes.set_ylim(0, 1.05)


def draw_panels(panels: TensorPanels) -> Figure:
    """Return three bands: the traces, the inclusion probabilities, and histograms of the model's size."""
    figure, max_lag = new_figure(11, 8.5), len(panels.inclusion) - len(panels.covariates)
    bands: Any = figure.subfigures(3, 1)
    top, middle, bottom = bands
    likelihood, count = top.subplots(1, 2)
    _traces(likelihood, panels.sweeps, panels.log_likelihood, "Marginal log-likelihood, log p(y | z)")
    likelihood.ticklabel_format(axis="y", useOffset=False)
    _traces(count, panels.sweeps, panels.n_lags, "Number of lags that matter", apart=0.4)
    count.set_ylim(panels.n_lags.min() - 0.6, panels.n_lags.max() + 0.6)
    _whole_ticks(count.yaxis)

    shown = np.sort(np.argsort(-panels.inclusion[max_lag:], kind="stable")[:_MOST_COVARIATES])
    widths = [10, len(shown) + 1] if len(shown) else [1]
    lags, *covariates = middle.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    _inclusion(lags, panels, np.arange(max_lag), np.arange(1, max_lag + 1), ACCENT)
    tidy(lags, "Inclusion of each lag", "lag", "probability")
    lags.set_xlim(0.4 - max_lag / 100, 0.6 + max_lag * 1.01)
    _whole_ticks(lags.xaxis, 12)
    if panels.prior.any():
        lags.legend(frameon=False, fontsize=9, loc="lower right", bbox_to_anchor=(1, 0.97))
    for axes in covariates:
        _inclusion(axes, panels, max_lag + shown, np.arange(len(shown)), HIGHLIGHT)
        names = [plot_label(panels.covariates[index], 16) for index in shown]
        axes.set_xticks(range(len(shown)), names, rotation=30, ha="right")
        tidy(axes, "Covariates" if len(shown) == len(panels.covariates) else "Likeliest covariates")

    order, n_lags, kernels, cells = bottom.subplots(1, 4)
    _shares(order, panels.order, "Order", "furthest lag")
    _shares(n_lags, panels.n_lags, "Number of lags", "lags")
    _shares(kernels, panels.kernels, "Distinct kernels", "next-state distributions")
    _shares(cells, panels.cells, "Size of the core", "combinations of classes")
    return figure


def draw_probability_traces(draws: FloatArray, errors: FloatArray, labels: Sequence[object]) -> Figure:
    """Return the traces of (chains, draws, states) predictions for the likeliest states, with the chains end to end."""
    joined = draws.reshape(-1, draws.shape[2])
    shown = np.sort(np.argsort(-joined.mean(axis=0), kind="stable")[:_MOST_TRACES])
    columns = min(len(shown), 3)
    n_rows = math.ceil(len(shown) / columns)
    figure = new_figure(3.7 * columns, 2.7 * n_rows + 0.6)
    cells = figure.subplots(n_rows, columns, squeeze=False).ravel()
    for axes, state in zip(cells, shown, strict=False):
        running = pd.Series(joined[:, state]).expanding()
        axes.plot(joined[:, state], color=ACCENT, linewidth=0.5, alpha=0.35, label="draws")
        axes.plot(running.mean(), color=INK, label="running mean")
        axes.plot(running.quantile(0.05), color=HIGHLIGHT, linewidth=1, label="running 5% and 95% quantiles")
        axes.plot(running.quantile(0.95), color=HIGHLIGHT, linewidth=1)
        for chain in range(1, len(draws)):
            axes.axvline(chain * draws.shape[1], color=INK, linewidth=0.5, linestyle=":")
        title = f"P({plot_label(labels[state], 12)}), Monte Carlo error {errors[state]:.2g}"
        tidy(axes, title, "draw, chain after chain")
    for unused in cells[len(shown) :]:
        unused.remove()
    figure.legend(*cells[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
