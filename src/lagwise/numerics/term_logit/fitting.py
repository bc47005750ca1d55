"""Fit a sparse logit: its coefficients at the posterior mode, and the width of each term's prior by the evidence.

A *term* is a named group of columns whose coefficients share a normal prior with mean 0. `theta` is all coefficients
as one vector, and a design's `layout` maps between that and arrays by term. `TermInformation` approximates minus the
Hessian of the log-likelihood, and `TermPosterior` adds the priors to it and inverts it.

A term is *idle* if the data give it no effect, so that its prior shrinks to 0. `TermDesign.passes.evaluate` makes one
pass over the rows, for the log-likelihood, its gradient and the probabilities. `slope` is the log posterior's gradient.

The two fits alternate. The mode is found by `numerics.newton.maximise`, with steps from L-BFGS (Nocedal and
Wright, "Numerical Optimization") that starts from the approximate posterior covariance. The widths follow the
fixed-point rule of MacKay, "Bayesian Interpolation", under an exponential prior on each width.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.blas import one_blas_thread
from lagwise.numerics.newton import maximise
from lagwise.numerics.term_logit.design import TermDesign
from lagwise.numerics.term_logit.information import TermInformation
from lagwise.numerics.term_logit.layout import TermColumns
from lagwise.numerics.term_logit.posterior import TermPosterior

INTERCEPT = "intercept"

# A width is a prior's standard deviation, in log odds, and its precision is 1 / width^2.
_INTERCEPT_PRECISION = 0.04  # a width of 5, which is never tuned: wide enough for very rare states
_FIRST_PRECISION = 4.0  # a width of 0.5, from which a term can grow or vanish within two rounds
_LEAST_PRECISION = 0.02  # it keeps coefficients finite under separation
_USUAL_WIDTH = 0.25  # the mean of the prior on widths, which keeps small samples from large effects
_IDLE_PUSH = 0.05  # added to a term's parameters in each update, so that an idle term's precision runs off
_IDLE = 0.03  # a term that determines fewer parameters than this is dropped
_UPDATES_PER_ROUND = 3  # of the precisions; they need no pass over the rows, but hold only near the mode

_LONGEST_STEP = 3.0  # in log odds; the quadratic approximation fails soonest where a probability is near 0
_ROUGH_TOLERANCE = 1e-4  # per row, for a mode that only serves to tune the priors
_HELD_OUT_TOLERANCE = 0.05  # in log-likelihood, for a refit whose held-out rows are scored
_LAST_GAIN = 10.0  # in tolerances: a search goes on while its last step gained more
_MOST_STEPS = 200  # quasi-Newton steps are cheaper than Newton's, and more are needed
_STEPS_PER_INFORMATION = 15  # a search this long has left the probabilities of its approximation behind


class ObservedStates(NamedTuple):
    """What a logit is fitted to: the state and the weight of each row."""

    y: IntArray
    weights: FloatArray
    n_states: int


def _log_prior_of_widths(precisions: Iterable[float]) -> float:
    """Return the log density of the exponential prior at these terms' widths, less that at width 0."""
    return -sum(precision**-0.5 for precision in precisions) / _USUAL_WIDTH


@dataclass(frozen=True, eq=False)
class TermFit:
    """A fitted sparse logit. Its dicts hold only the terms that were not shrunk away."""

    coefficients: dict[str, FloatArray]  # at the posterior mode
    precisions: dict[str, float]
    determined: dict[str, float]  # each term's effective number of parameters
    loglik: float
    log_evidence: float
    probabilities: FloatArray  # (rows, states)
    posterior: TermPosterior
    observed: ObservedStates

    def log_bayes_factor(self, names: Iterable[str]) -> float:
        """Return the evidence for these terms together against their absence, given the other terms."""
        layout, kept = self.posterior.layout, [name for name in names if name in self.precisions]
        chosen = layout.vector(dict.fromkeys(kept, 1.0))
        ratio = self.posterior.log_bayes_factor(layout.vector(self.coefficients), chosen)
        return ratio + _log_prior_of_widths(self.precisions[name] for name in kept)


class _Evaluation(NamedTuple):
    """The result of one pass over the rows, at the coefficients `theta`."""

    theta: FloatArray
    loglik: float
    gradient: FloatArray
    probabilities: FloatArray

    @classmethod
    def at(cls, design: TermDesign, observed: ObservedStates, theta: FloatArray) -> "_Evaluation":
        return cls(theta, *design.passes.evaluate(observed.y, observed.weights, theta))


class _LogPosterior(NamedTuple):
    """The log posterior at one point and the step from there, which is all that `maximise` asks of a model."""

    value: float
    evaluation: _Evaluation
    search: "_ModeSearch"

    def newton_step(self) -> tuple[FloatArray, float]:
        return self.search.step_from(self)


class _ModeSearch:
    """One search for the posterior mode under fixed priors. It keeps the history of steps that L-BFGS needs."""

    def __init__(self, design: TermDesign, observed: ObservedStates, posterior: TermPosterior) -> None:
        self._design, self._observed, self._posterior = design, observed, posterior
        self._history: list[tuple[FloatArray, FloatArray]] = []  # each step, and the fall in slope along it
        self._previous: tuple[FloatArray, FloatArray, float] | None = None  # point, slope and value
        self._n_steps = 0

    def run(self, start: _Evaluation, tolerance: float) -> tuple[_Evaluation, FloatArray]:
        """Stop where a step promises to gain less than `tolerance`. Return that point, and the step not taken."""

        def expand(theta: FloatArray) -> _LogPosterior:
            here = start if theta is start.theta else _Evaluation.at(self._design, self._observed, theta)
            return _LogPosterior(here.loglik - float(self._posterior.precision @ theta**2) / 2, here, self)

        optimum = maximise(
            expand,
            start.theta,
            tolerance=2 * tolerance,  # `maximise` compares it with twice the promised gain
            max_steps=_MOST_STEPS,
            max_change=_LONGEST_STEP,
            take_last_step=False,
        )
        step_not_taken = optimum.last_step if optimum.converged else np.zeros_like(start.theta)
        return optimum.expansion.evaluation, step_not_taken

    def step_from(self, here: _LogPosterior) -> tuple[FloatArray, float]:
        """Return the next step from a point that was accepted, and twice what it is expected to gain."""
        theta, _, gradient, probabilities = here.evaluation
        slope, last_gain = gradient - self._posterior.precision * theta, 0.0
        if self._previous is not None:
            theta_before, slope_before, value_before = self._previous
            step, fall, last_gain = theta - theta_before, slope_before - slope, here.value - value_before
            if step @ fall > 0:  # as it always is, but for rounding
                self._history.append((step, fall))
        self._previous, self._n_steps = (theta, slope, here.value), self._n_steps + 1
        if self._n_steps % _STEPS_PER_INFORMATION == 0:
            information = TermInformation.at(self._design, self._observed.weights, probabilities)
            self._posterior, self._history = TermPosterior(information, self._posterior.precision), []
        step = self._direction(slope)
        # Where probabilities head for 0, steps gain more than they promise, which only the last gain shows.
        return step, max(float(step @ slope), 2 * last_gain / _LAST_GAIN)

    def _direction(self, slope: FloatArray) -> FloatArray:
        """Multiply `slope` by the posterior covariance as the history corrects it: the two-loop recursion of L-BFGS."""
        multipliers = []
        for step, fall in reversed(self._history):
            multipliers.append(step @ slope / (step @ fall))
            slope = slope - multipliers[-1] * fall
        direction = self._posterior.covariance_times(slope)
        for (step, fall), multiplier in zip(self._history, reversed(multipliers), strict=True):
            direction += (multiplier - fall @ direction / (step @ fall)) * step
        return direction


def _tune_priors(
    posterior: TermPosterior, mode: FloatArray, by_term: Mapping[str, float]
) -> tuple[dict[str, float], FloatArray]:
    """Update the precisions `by_term`. Return those of the terms that are not idle, and a guess at the new mode.

    MacKay's rule sets a precision to the term's effective number of parameters over its sum of squared
    coefficients. The prior on widths adds width / `_USUAL_WIDTH` to that number. Between updates, the mode is
    moved on the quadratic approximation.
    """
    layout, first_precision, moved = posterior.layout, posterior.precision, mode
    precisions = np.array([by_term[name] for name in layout.places])
    intercept = list(layout.places).index(INTERCEPT)
    for update in range(_UPDATES_PER_ROUND):
        if update:
            posterior = TermPosterior(posterior.information, precisions[layout.term_numbers])
            # Under the new priors, the slope at the old mode is (old precision - new precision) times the mode.
            moved = mode + posterior.covariance_times((first_precision - posterior.precision) * mode)
        counts, squares = layout.sums_by_term(posterior.determined()), layout.sums_by_term(moved**2)
        # The 1e-8 keeps the precision finite for a term whose coefficients are all 0.
        precisions = (counts + _IDLE_PUSH + precisions**-0.5 / _USUAL_WIDTH) / (squares + 1e-8)
        precisions = np.maximum(precisions, _LEAST_PRECISION)
        # An infinite count keeps the intercept from being dropped.
        precisions[intercept], counts[intercept] = _INTERCEPT_PRECISION, np.inf
    tuned = zip(layout.places, precisions.tolist(), counts, strict=True)
    step = (moved - mode) / max(1.0, np.abs(moved - mode).max() / _LONGEST_STEP)
    return {name: precision for name, precision, count in tuned if count > _IDLE}, mode + step


@one_blas_thread()
def fit_terms(
    terms: Mapping[str, TermColumns],
    observed: ObservedStates,
    start: TermFit | None = None,
    rounds: int = 2,
    tolerance: float = 0.05,
) -> TermFit:
    """Fit a logit with these `terms`, one of which must be `INTERCEPT`.

    `start` is an earlier fit to the same rows, in which a name means the same columns. Each of the `rounds` finds
    the mode roughly and tunes the priors. Two predict best: run to its end, the evidence rule drops weak terms that
    are real. The last mode is then found to within `tolerance` of the log posterior.
    """
    precisions = dict.fromkeys(terms, _FIRST_PRECISION) | {INTERCEPT: _INTERCEPT_PRECISION}
    if start:
        precisions |= {name: value for name, value in start.precisions.items() if name in terms}
    design = TermDesign(terms, observed.n_states)
    here = _Evaluation.at(design, observed, design.layout.vector(start.coefficients if start else {}))
    # The earlier fit's information is reused if the probabilities have hardly changed since it was computed.
    if start and start.observed is observed and start.posterior.information.holds_at(here.probabilities):
        information = start.posterior.information.for_design(design)
    else:
        information = TermInformation.at(design, observed.weights, here.probabilities)

    rough = max(tolerance, _ROUGH_TOLERANCE * observed.weights.sum())
    for _ in range(rounds):
        layout = design.layout
        posterior = TermPosterior(information, layout.vector(precisions))
        here, last_step = _ModeSearch(design, observed, posterior).run(here, rough)
        if not information.holds_at(here.probabilities):
            information = TermInformation.at(design, observed.weights, here.probabilities)
            posterior = TermPosterior(information, posterior.precision)
        precisions, theta = _tune_priors(posterior, here.theta + last_step, precisions)
        if len(precisions) < len(layout.places):  # some terms were idle, and are dropped
            del design  # so that two designs are never in memory at once
            design = TermDesign(
                {name: terms[name] for name in terms if name in precisions}, observed.n_states
            )
            information = information.for_design(design)
            theta = design.layout.vector({name: theta[layout.places[name]] for name in precisions})
        here = _Evaluation.at(design, observed, theta)

    layout, posterior = design.layout, TermPosterior(information, design.layout.vector(precisions))
    mode, _ = _ModeSearch(design, observed, posterior).run(here, tolerance)
    # In Laplace's approximation, `log_occam` is half of log det(prior precision) - log det(posterior precision).
    log_evidence = mode.loglik - float(posterior.precision @ mode.theta**2) / 2 + posterior.log_occam
    return TermFit(
        coefficients={name: mode.theta[places] for name, places in layout.places.items()},
        precisions=precisions,
        determined=dict(
            zip(layout.places, layout.sums_by_term(posterior.determined()).tolist(), strict=True)
        ),
        loglik=mode.loglik,
        log_evidence=log_evidence + _log_prior_of_widths(precisions.values()),
        probabilities=mode.probabilities,
        posterior=posterior,
        observed=observed,
    )


def screening_score(term: TermColumns, observed: ObservedStates, probabilities: FloatArray) -> float:
    """Return a rough z-score for adding a term to a model with these (rows, states) probabilities.

    It standardises the sum of the squared score statistics of the term's coefficients, taken as unrelated. A
    coefficient with score g and information I gives g^2 / (I + 1). If the term has no effect, that has the mean
    e = I / (I + 1) and, for a normal g, the variance 2 e^2. The 1 that is added to the total variance keeps it above 0.
    """
    residuals = (observed.y[:, None] == np.arange(observed.n_states)) - probabilities
    variances = probabilities * (1 - probabilities)
    if term.is_tied:  # it adds to one state in each row, so only that state's residual counts
        states = term.states[:, :1].astype(np.int64)
        residuals = np.take_along_axis(residuals, states, axis=1)
        variances = np.take_along_axis(variances, states, axis=1)
    # `index` and `values` list the columns that each row uses. They make the sparse (columns, rows) matrix X'.
    n_rows, n_entries = term.index.shape
    arrays = (term.values.ravel().astype(np.float64), term.index.ravel(), np.arange(n_rows + 1) * n_entries)
    transposed = sparse.csc_array(arrays, (term.width, n_rows))
    scores = transposed @ (residuals * observed.weights[:, None])
    information = transposed.power(2) @ (variances * observed.weights[:, None])
    # The 1 is a prior, which keeps cells that expect next to nothing from adding noise.
    squares, expected = scores**2 / (information + 1), information / (information + 1)
    return float((squares.sum() - expected.sum()) / np.sqrt(2 * (expected**2).sum() + 1))


def refitted_probabilities(
    terms: Mapping[str, TermColumns], whole: TermFit, shares: FloatArray
) -> Iterator[FloatArray]:
    """Fit `whole` again under its own priors, once for each row of the (refits, rows) `shares` of the weights.

    Yield the (rows, states) probabilities of all the rows after each refit.
    """
    design = TermDesign({name: terms[name] for name in whole.coefficients}, whole.observed.n_states)
    for share in shares:
        part = whole.observed._replace(weights=whole.observed.weights * share)
        start = _Evaluation.at(design, part, design.layout.vector(whole.coefficients))
        yield _ModeSearch(design, part, whole.posterior).run(start, _HELD_OUT_TOLERANCE)[0].probabilities
