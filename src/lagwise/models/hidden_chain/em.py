"""EM for a hidden chain (Baum and Welch), with covariates as in Bartolucci, Farcomeni and Pennoni, "Latent Markov
Models for Longitudinal Data".

The E step is the shared forward-backward pass. The M step divides expected counts by their totals or, with
covariates, takes one step of the shared multinomial logit for each origin. `search` runs this from many starts.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.models.hidden_chain.parameters import HiddenParameters, LogitTable
from lagwise.models.hidden_chain.trellis import LaidOut
from lagwise.numerics.forward_backward import forward_backward
from lagwise.numerics.logit import fit_multinomial_logit

PSEUDO_COUNT = 5e-5
"""Added to every expected count. It keeps every allowed outcome possible, and costs the log-likelihood about this
much for each probability whose estimate would be zero."""

SLOPE_PRECISION = 0.01
"""Of the normal prior on the log odds per standard deviation. It keeps slopes finite under separation."""

_LONGEST_JUMP = 2.0  # in any logit, beyond two steps of EM; rare outcomes would otherwise be thrown to zero
_TINY = 1e-300


class Expectation(NamedTuple):
    """The E step at some parameters. The lists follow `HiddenParameters.tables`."""

    parameters: HiddenParameters
    loglik: float
    objective: float  # with the log density of the priors
    counts: list[FloatArray]  # (design rows, origins, outcomes), expected
    probabilities: list[FloatArray]  # in the same shapes
    converged: bool = False


def centred_slopes(table: LogitTable) -> FloatArray:
    """Return the slopes less their mean over each origin's outcomes. The prior is on these, so has no reference."""
    allowed, slopes = table.allowed[:, :, None], table.coefficients[:, :, 1:]
    return allowed * (
        slopes - (allowed * slopes).sum(axis=1, keepdims=True) / allowed.sum(axis=1, keepdims=True)
    )


def _log_prior(table: LogitTable, probabilities: FloatArray) -> float:
    logs = np.log(np.maximum(probabilities, _TINY)).sum(axis=0)[table.allowed]
    ridge = SLOPE_PRECISION * (centred_slopes(table) ** 2).sum() if table.n_terms > 1 else 0.0
    return float(PSEUDO_COUNT * logs.sum() / len(probabilities) - ridge)


def _emission_counts(
    laid_out: LaidOut, series: int, by_edge: FloatArray, shape: tuple[int, ...]
) -> FloatArray:
    """Add the (edges, hidden states) counts up into a series' (clusters, origins, labels)."""
    edges, n_hidden = laid_out.edges, by_edge.shape[1]
    n_contexts, emits = shape[1] // n_hidden, edges.labels[series] != HOLE
    origins = (edges.clusters[:, None] * n_hidden + np.arange(n_hidden)) * n_contexts + edges.contexts[
        series, :, None
    ]
    cells = origins * shape[2] + edges.labels[series, :, None]
    counts = np.bincount(cells[emits].ravel(), by_edge[emits].ravel(), shape[0] * shape[1] * shape[2])
    return counts.astype(np.float64).reshape(shape)


def expect(laid_out: LaidOut, parameters: HiddenParameters) -> Expectation:
    """Take the E step."""
    probabilities = laid_out.table_probabilities(parameters)
    smoothed = forward_backward(
        laid_out.trellis, *laid_out.tables(parameters, probabilities), laid_out.weights
    )
    counts = [
        parameters.by_hidden_state(smoothed.first)[:, None],
        parameters.by_hidden_state(smoothed.transitions),
    ]
    by_edge = parameters.by_hidden_state(smoothed.edges)
    counts += [
        _emission_counts(laid_out, series, by_edge, one.shape) for series, one in enumerate(probabilities[2:])
    ]
    prior = sum(map(_log_prior, parameters.tables, probabilities))
    return Expectation(parameters, smoothed.loglik, smoothed.loglik + prior, counts, probabilities)


def padded(table: LogitTable, counts: FloatArray) -> FloatArray:
    """Add the pseudo-counts, which are shared evenly among the rows of the design."""
    return (counts + PSEUDO_COUNT / len(counts)) * table.allowed


def _improved(table: LogitTable, design: FloatArray, counts: FloatArray) -> LogitTable:
    counts = padded(table, counts)
    if table.n_terms == 1:
        return LogitTable.of(counts[0] / counts[0].sum(axis=1, keepdims=True))
    precision = np.append(0.0, np.full(table.n_terms - 1, SLOPE_PRECISION))
    coefficients = np.zeros(table.coefficients.shape)
    for origin, reference in enumerate(table.references.tolist()):
        if table.allowed[origin].sum() > 1:
            coefficients[origin] = fit_multinomial_logit(
                design,
                counts[:, origin],
                counts.shape[2],
                allowed=table.allowed[origin],
                reference=reference,
                prior_precision=precision,
                start=table.coefficients[origin],
                max_steps=1,
            ).coefficients
    return LogitTable(coefficients, table.allowed)


def maximise(laid_out: LaidOut, expected: Expectation) -> HiddenParameters:
    """Take the M step."""
    parts = zip(expected.parameters.tables, laid_out.designs, expected.counts, strict=True)
    return expected.parameters.with_tables(
        [_improved(table, design.rows, counts) for table, design, counts in parts]
    )


def _cycle(laid_out: LaidOut, current: Expectation, longest: float) -> tuple[Expectation, float]:
    """Take two steps of EM, extrapolate along them, and take a third. Also return the next cycle's `longest`.

    This is SQUAREM (Varadhan and Roland, "Simple and globally convergent methods for accelerating the convergence
    of any EM algorithm"). Lengths are weighted by the expected counts, so that rare outcomes do not set the pace.
    """
    middle = expect(laid_out, maximise(laid_out, current))
    second = maximise(laid_out, middle)
    start, one, two = (
        parameters.flattened() for parameters in (current.parameters, middle.parameters, second)
    )
    step, bend = one - start, two - 2 * one + start
    pairs = zip(second.tables, middle.counts, strict=True)
    weights = np.concatenate([counts.sum(axis=0).repeat(table.n_terms) for table, counts in pairs])
    stride = float(np.clip(np.sqrt(weights @ step**2 / max(weights @ bend**2, 1e-30)), 1, longest))
    beyond = np.clip(start + 2 * stride * step + stride**2 * bend - two, -_LONGEST_JUMP, _LONGEST_JUMP)
    jumped = expect(laid_out, second.from_flat(two + beyond))
    if np.isfinite(jumped.objective):
        trial = expect(laid_out, maximise(laid_out, jumped))
        if trial.objective >= middle.objective:
            return trial, max(longest, 4 * stride)
    return expect(laid_out, second), max(2.0, stride / 4)


def run_em(
    laid_out: LaidOut,
    parameters: HiddenParameters,
    *,
    max_cycles: int,
    tolerance: float,
    to_beat: float = -np.inf,
) -> Expectation:
    """Cycle until the gain is under `tolerance` twice running, or too slow to raise the objective to `to_beat`."""
    current = expect(laid_out, maximise(laid_out, expect(laid_out, parameters)))
    longest, gains = 4.0, [np.inf] * 3
    for cycle in range(max_cycles):
        following, longest = _cycle(laid_out, current, longest)
        gains, current = [*gains[1:], following.objective - current.objective], following
        if max(gains[1:]) < tolerance:
            return current._replace(converged=True)
        if current.objective + max(gains) * (max_cycles - cycle) < to_beat:
            break
    return current
