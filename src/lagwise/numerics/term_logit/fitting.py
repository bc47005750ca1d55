"""Fit the coefficients by a quasi-Newton method, and the width of each term's prior by MacKay's evidence rule."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.blas import one_blas_thread
from lagwise.numerics.term_logit.design import Design
from lagwise.numerics.term_logit.entries import Columns
from lagwise.numerics.term_logit.information import Information
from lagwise.numerics.term_logit.posterior import Posterior

INTERCEPT = "intercept"
_INTERCEPT_PRECISION = 0.04
_FIRST_PRECISION = 4.0
_LEAST_PRECISION = 0.02  # it keeps coefficients finite under separation
_USUAL_WIDTH = 0.25  # the mean of the exponential prior on each term's width
_IDLE = 0.03  # a term that determines fewer parameters than this is dropped
_UPDATES_PER_ROUND = 3
_SETTLED = 10.0  # tolerances, which the last step may have gained
_LONGEST_STEP = 3.0
_ROUGH = 1e-4  # per row: the tolerance of a fit that only serves to tune the priors
_MOST_STEPS = 200
_STEPS_PER_INFORMATION = 15


class Rows(NamedTuple):
    y: IntArray
    weights: FloatArray
    n_states: int


@dataclass(frozen=True, eq=False)
class TermFit:
    """It holds only the terms that were not shrunk away."""

    coefficients: dict[str, FloatArray]
    precisions: dict[str, float]
    determined: dict[str, float]  # each term's effective number of parameters
    loglik: float
    log_evidence: float
    laws: FloatArray
    posterior: Posterior
    rows: Rows

    def log_bayes_factor(self, names: Iterable[str]) -> float:
        """For these terms together against their absence, given the other terms and their priors."""
        layout, kept = self.posterior.layout, [name for name in names if name in self.precisions]
        ratio = self.posterior.log_bayes_factor(
            layout.vector(self.coefficients), layout.vector(dict.fromkeys(kept, 1.0))
        )
        return ratio - sum(self.precisions[name] ** -0.5 for name in kept) / _USUAL_WIDTH


def _direction(
    posterior: Posterior, slope: FloatArray, history: list[tuple[FloatArray, FloatArray]]
) -> FloatArray:
    """Newton's step by L-BFGS, from the posterior's covariance and each earlier (step, fall in slope)."""
    shares = []
    for step, fall in reversed(history):
        shares.append(step @ slope / (step @ fall))
        slope = slope - shares[-1] * fall
    direction = posterior.times(slope)
    for (step, fall), share in zip(history, reversed(shares), strict=True):
        direction += (share - fall @ direction / (step @ fall)) * step
    return direction


def _capped(step: FloatArray) -> FloatArray:
    """The quadratic approximation holds only nearby, least of all where a probability is near 0."""
    return step / max(1.0, np.abs(step).max() / _LONGEST_STEP)


class _Point(NamedTuple):
    theta: FloatArray
    loglik: float
    gradient: FloatArray
    laws: FloatArray

    @classmethod
    def at(cls, design: Design, rows: Rows, theta: FloatArray) -> "_Point":
        return cls(theta, *design.evaluate(rows.y, rows.weights, theta))


def _climb(
    design: Design, rows: Rows, point: _Point, posterior: Posterior, tolerance: float
) -> tuple[_Point, FloatArray]:
    """Raise the log posterior until a step promises to gain less than `tolerance`. That last step is given back."""
    precision, history = posterior.precision, list[tuple[FloatArray, FloatArray]]()
    gain = 0.0
    for count in range(1, _MOST_STEPS):
        if count % _STEPS_PER_INFORMATION == 0:  # the laws have moved far from those of the approximation
            posterior, history = (
                Posterior(Information.at(design, rows.weights, point.laws), precision),
                [],
            )
        slope, before = (
            point.gradient - precision * point.theta,
            point.loglik - precision @ point.theta**2 / 2,
        )
        step = _direction(posterior, slope, history)
        # Where probabilities head for 0, steps gain more than they promise, which the last gain shows.
        if step @ slope < 2 * tolerance and gain < _SETTLED * tolerance:
            return point, _capped(step)
        step = _capped(step)
        for _ in range(30):
            new = _Point.at(design, rows, point.theta + step)
            gain = float(new.loglik - precision @ new.theta**2 / 2 - before)
            if gain >= -1e-12 * abs(before):
                break
            step *= max(0.1, float(step @ slope / (step @ slope - gain)) / 2)  # to the top of the parabola
        fall, point = slope - new.gradient + precision * new.theta, new
        if gain <= 0 or step @ fall <= 0:  # only rounding is left
            break
        history.append((step, fall))
    return point, np.zeros(len(precision))


def _retune(
    posterior: Posterior, theta: FloatArray, precisions: FloatArray
) -> tuple[dict[str, float], FloatArray]:
    """A term's precision is its determined parameters over its squared size, on the quadratic approximation."""
    layout, start, moved = posterior.layout, posterior.precision, theta
    intercept = list(layout.places).index(INTERCEPT)
    for update in range(_UPDATES_PER_ROUND):
        if update:
            posterior = Posterior(posterior.information, precisions[layout.owners])
            moved = theta + posterior.times((start - posterior.precision) * theta)
        counts = layout.sums(posterior.determined())
        # The prior on widths curbs large effects on thin evidence, and the constants drop idle terms.
        precisions = (counts + 0.05 + precisions**-0.5 / _USUAL_WIDTH) / (layout.sums(moved**2) + 1e-8)
        precisions = np.maximum(precisions, _LEAST_PRECISION)
        precisions[intercept], counts[intercept] = _INTERCEPT_PRECISION, np.inf
    tuned = zip(layout.places, precisions.tolist(), counts, strict=True)
    return {name: value for name, value, count in tuned if count > _IDLE}, theta + _capped(moved - theta)


@one_blas_thread()
def fit_terms(
    terms: Mapping[str, Columns],
    rows: Rows,
    start: TermFit | None = None,
    rounds: int = 2,
    tolerance: float = 0.05,
) -> TermFit:
    """`terms` must hold INTERCEPT. In `start`, a name must mean the same columns.

    Two rounds predict best: run to its end, the evidence rule drops weak terms that are real.
    """
    precisions = dict.fromkeys(terms, _FIRST_PRECISION) | {INTERCEPT: _INTERCEPT_PRECISION}
    precisions |= {
        name: value for name, value in (start.precisions if start else {}).items() if name in terms
    }
    design, rough = Design(terms, rows.n_states), max(tolerance, _ROUGH * rows.weights.sum())
    point = _Point.at(design, rows, design.layout.vector(start.coefficients if start else {}))
    information = (
        start.posterior.information.carried_to(design)
        if start and start.rows is rows and start.posterior.information.holds_at(point.laws)
        else Information.at(design, rows.weights, point.laws)
    )
    for _ in range(rounds):
        layout = design.layout
        posterior = Posterior(information, layout.vector(precisions))
        point, step = _climb(design, rows, point, posterior, rough)
        if not information.holds_at(point.laws):
            information = Information.at(design, rows.weights, point.laws)
            posterior = Posterior(information, posterior.precision)
        precisions, theta = _retune(
            posterior, point.theta + step, np.array([precisions[name] for name in layout.places])
        )
        if len(precisions) < len(layout.places):
            del design  # so that two designs are never in memory at once
            design = Design({name: term for name, term in terms.items() if name in precisions}, rows.n_states)
            information = information.carried_to(design)
            theta = design.layout.vector({name: theta[layout.places[name]] for name in precisions})
        point = _Point.at(design, rows, theta)
    layout, posterior = design.layout, Posterior(information, design.layout.vector(precisions))
    (theta, loglik, _, laws), _ = _climb(design, rows, point, posterior, tolerance)
    return TermFit(
        {name: theta[places] for name, places in layout.places.items()},
        precisions,
        dict(zip(layout.places, layout.sums(posterior.determined()).tolist(), strict=True)),
        loglik,
        loglik
        - float(posterior.precision @ theta**2) / 2
        + posterior.log_occam
        - sum(value**-0.5 for value in precisions.values()) / _USUAL_WIDTH,
        laws,
        posterior,
        rows,
    )


def promise(term: Columns, rows: Rows, laws: FloatArray) -> float:
    """A rough z-score for adding a term to the model that has these laws. It takes the columns as unrelated."""
    residuals, variances = (rows.y[:, None] == np.arange(rows.n_states)) - laws, laws * (1 - laws)
    if term.states is not None:
        residuals, variances = (
            np.take_along_axis(part, term.states[:, :1].astype(np.int64), 1)
            for part in (residuals, variances)
        )
    edges, shape = np.arange(len(laws) + 1) * term.index.shape[1], (term.width, len(laws))
    matrix = sparse.csc_array((term.values.ravel().astype(np.float64), term.index.ravel(), edges), shape)
    sums, spreads = (
        matrix @ (residuals * rows.weights[:, None]),
        matrix.power(2) @ (variances * rows.weights[:, None]),
    )
    # The 1 keeps cells that expect next to nothing from adding noise.
    expected = spreads / (spreads + 1)
    return float(((sums**2 / (spreads + 1)).sum() - expected.sum()) / np.sqrt(2 * (expected**2).sum() + 1))


def refit_laws(
    terms: Mapping[str, Columns], rows: Rows, whole: TermFit, shares: FloatArray
) -> Iterator[FloatArray]:
    """The laws of all rows, once `whole` is fitted again under its priors to each line of `shares` of the weights."""
    design = Design({name: terms[name] for name in whole.coefficients}, rows.n_states)
    for share in shares:
        part = rows._replace(weights=rows.weights * share)
        start = _Point.at(design, part, design.layout.vector(whole.coefficients))
        yield _climb(design, part, start, whole.posterior, 0.05)[0].laws
