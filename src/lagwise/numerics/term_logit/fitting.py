"""Fit the coefficients by Newton's method, and the width of each term's prior by MacKay's evidence rule."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.design import Columns, Design

INTERCEPT = "intercept"
_INTERCEPT_PRECISION = 0.04
_FIRST_PRECISION = 4.0
_LEAST_PRECISION = 0.02  # it keeps coefficients finite under separation
_USUAL_WIDTH = 0.25  # the mean of the exponential prior on each term's width
_IDLE = 0.03  # a term that determines fewer parameters than this is dropped
_UPDATES_PER_ROUND = 3
_LONGEST_STEP = 3.0
_MOST_STEPS = 40
_MOST_PRODUCTS = 10


class Rows(NamedTuple):
    y: IntArray
    weights: FloatArray
    n_states: int


class _Posterior:
    """The normal approximation, in the blocks of `Design.information`."""

    def __init__(
        self, design: Design, information: tuple[FloatArray, FloatArray], precision: FloatArray
    ) -> None:
        self.design, self.precision = design, precision
        # Adding a constant to every state changes nothing, so the free blocks count one state less.
        self.shares = ((design.n_states - 1) / design.n_states, 1.0)
        self.log_occam, self.factors = 0.0, []
        free, tied = design.parts(precision)
        for blocks, prior, share in zip(information, (free[0], tied), self.shares, strict=True):
            factors = np.zeros(blocks.shape)
            for factor, block in zip(factors, blocks if len(prior) else (), strict=False):
                # Indicators sum to 1, so a block is singular, and the prior alone could drown in its rounding.
                root = lapack.dpotrf(block + np.diag(prior + 1e-9 * np.diag(block)), lower=1, overwrite_a=1)[
                    0
                ]
                self.log_occam += share * (np.log(prior).sum() / 2 - np.log(np.diag(root)).sum())
                factor[:] = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
            self.factors.append(factors)  # the covariance is factor' factor

    def times(self, vector: FloatArray) -> FloatArray:
        free, tied = (
            ((factors @ part[..., None]).transpose(0, 2, 1) @ factors)[:, 0]
            for factors, part in zip(self.factors, self.design.parts(vector), strict=True)
        )
        return np.append(free - free.mean(axis=0), tied)

    def determined(self) -> FloatArray:
        """How far the data, and not the prior, decide each coefficient."""
        variances = np.append(*(np.einsum("sij,sij->sj", factors, factors) for factors in self.factors))
        shares = np.repeat(self.shares, [self.design.size - self.design.n_tied, self.design.n_tied])
        return shares * (1 - self.precision * variances)

    def log_bayes_factor(self, theta: FloatArray, chosen: FloatArray) -> float:
        """The Savage-Dickey ratio for the coefficients at which `chosen` is 1."""
        total, parts = 0.0, self.design.parts
        for factors, share, *vectors in zip(
            self.factors, self.shares, parts(theta), parts(self.precision), parts(chosen), strict=True
        ):
            values, prior, marks = map(np.atleast_2d, vectors)
            kept = marks[0] > 0
            spread = factors[:, :, kept].transpose(0, 2, 1) @ factors[:, :, kept]
            distance = np.vdot(values[:, kept], np.linalg.solve(spread, values[:, kept, None]))
            total += (distance + share * np.linalg.slogdet(spread * prior[0, kept])[1].sum()) / 2
        return float(total)


@dataclass(frozen=True, eq=False)
class TermFit:
    """It holds only the terms that were not shrunk away."""

    coefficients: dict[str, FloatArray]
    precisions: dict[str, float]
    determined: dict[str, float]  # each term's effective number of parameters
    loglik: float
    log_evidence: float
    laws: FloatArray
    posterior: _Posterior

    def log_bayes_factor(self, names: Iterable[str]) -> float:
        """For these terms together against their absence, given the other terms and their priors."""
        design, kept = self.posterior.design, [name for name in names if name in self.precisions]
        ratio = self.posterior.log_bayes_factor(
            design.vector(self.coefficients), design.vector(dict.fromkeys(kept, 1.0))
        )
        return ratio - sum(self.precisions[name] ** -0.5 for name in kept) / _USUAL_WIDTH


def _newton_step(
    design: Design, rows: Rows, laws: FloatArray, posterior: _Posterior, gradient: FloatArray
) -> FloatArray:
    """By conjugate gradients, as the exact information is too large to form for a dozen states."""
    direction = posterior.times(gradient)
    step, residual = np.zeros(len(gradient)), gradient.copy()
    size = first = float(residual @ direction)
    for _ in range(_MOST_PRODUCTS):
        if size <= max(0.03 * first, 1e-20):
            break
        curved = design.curve(rows.y, rows.weights, laws, direction) + posterior.precision * direction
        length = size / (direction @ curved)
        step += length * direction
        residual -= length * curved
        smoothed = posterior.times(residual)
        before, size = size, float(residual @ smoothed)
        direction = smoothed + size / before * direction
    return step


def _climb(
    design: Design, rows: Rows, theta: FloatArray, posterior: _Posterior, tolerance: float
) -> tuple[FloatArray, float, FloatArray]:
    """Raise the log posterior until a step gains less than `tolerance`. Also gives the likelihood and laws."""
    precision = posterior.precision
    loglik, gradient, laws = design.evaluate(rows.y, rows.weights, theta)
    for count in range(_MOST_STEPS):
        if count % 4 == 3:  # the laws have moved far from those of the preconditioner
            posterior = _Posterior(design, design.information(rows.weights, laws), precision)
        before = loglik - precision @ theta**2 / 2
        step = _newton_step(design, rows, laws, posterior, gradient - precision * theta)
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        for _ in range(30):
            loglik, gradient, laws = design.evaluate(rows.y, rows.weights, theta + step)
            gain = loglik - precision @ (theta + step) ** 2 / 2 - before
            if gain >= -1e-10 * abs(before):
                break
            step /= 2
        theta = theta + step
        if gain < tolerance:
            break
    return theta, loglik, laws


def _retune(
    design: Design,
    information: tuple[FloatArray, FloatArray],
    theta: FloatArray,
    precisions: dict[str, float],
) -> tuple[dict[str, float], FloatArray]:
    """A term's precision is its determined parameters over its squared size, on the quadratic approximation."""
    start, moved = design.vector(precisions), theta
    for _ in range(_UPDATES_PER_ROUND):
        posterior = _Posterior(design, information, design.vector(precisions))
        moved = theta + posterior.times((start - posterior.precision) * theta)
        before = precisions
        determined, precisions = posterior.determined(), {INTERCEPT: _INTERCEPT_PRECISION}
        counts = {
            name: determined[places].sum() for name, places in design.places.items() if name != INTERCEPT
        }
        for name, count in counts.items():
            # The prior on widths curbs large effects on thin evidence, and the constants drop idle terms.
            size = (moved[design.places[name]] ** 2).sum()
            precisions[name] = max(
                (count + 0.05 + before.get(name, 1e8) ** -0.5 / _USUAL_WIDTH) / (size + 1e-8),
                _LEAST_PRECISION,
            )
    return {name: value for name, value in precisions.items() if counts.get(name, 1) > _IDLE}, moved


def fit_terms(
    terms: Mapping[str, Columns],
    rows: Rows,
    start: TermFit | None = None,
    rounds: int = 2,
    tolerance: float = 0.05,
) -> TermFit:
    """`terms` must hold INTERCEPT. With 0 `rounds`, the priors stay those of `start`.

    Two rounds predict best: run to its end, the evidence rule drops weak terms that are real.
    """
    precisions = dict.fromkeys(terms, _FIRST_PRECISION) | {INTERCEPT: _INTERCEPT_PRECISION}
    precisions |= {
        name: value for name, value in (start.precisions if start else {}).items() if name in terms
    }
    design = Design(terms, rows.n_states)
    theta = design.vector(start.coefficients if start else {})
    laws = start.laws if start else np.full((design.n_rows, rows.n_states), 1 / rows.n_states)
    information = design.information(rows.weights, laws)
    for _ in range(rounds):
        posterior = _Posterior(design, information, design.vector(precisions))
        theta, _, laws = _climb(design, rows, theta, posterior, max(tolerance, 1e-3 * rows.weights.sum()))
        information = design.information(rows.weights, laws)
        precisions, theta = _retune(design, information, theta, precisions)
        if len(precisions) < len(design.places):
            coefficients = {name: theta[design.places[name]] for name in precisions}
            free, tied = map(np.atleast_2d, design.parts(design.vector(dict.fromkeys(precisions, 1.0))))
            information = (_among(information[0], free[0] > 0), _among(information[1], tied[0] > 0))
            del design, posterior  # so that two designs are never in memory at once
            design = Design({name: term for name, term in terms.items() if name in precisions}, rows.n_states)
            theta = design.vector(coefficients)
    posterior = _Posterior(design, information, design.vector(precisions))
    theta, loglik, laws = _climb(design, rows, theta, posterior, tolerance)
    determined = posterior.determined()
    return TermFit(
        {name: theta[places] for name, places in design.places.items()},
        precisions,
        {name: float(determined[places].sum()) for name, places in design.places.items()},
        loglik,
        loglik
        - float(posterior.precision @ theta**2) / 2
        + posterior.log_occam
        - sum(value**-0.5 for value in precisions.values()) / _USUAL_WIDTH,
        laws,
        posterior,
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


def refit_laws(rows: Rows, whole: TermFit) -> FloatArray:
    """The laws of all rows, once the terms of `whole` are fitted again under other weights and the same priors."""
    design = whole.posterior.design
    return _climb(design, rows, design.vector(whole.coefficients), whole.posterior, 0.1)[2]


def _among(blocks: FloatArray, kept: np.ndarray) -> FloatArray:
    return blocks[:, kept][:, :, kept]
