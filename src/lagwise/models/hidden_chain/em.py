"""EM for a hidden chain, which is the algorithm of Baum and Welch. `search` runs it from many starts.

The model is a list of tables: the first hidden state, the hidden transitions, and each series' emissions. A table
holds one multinomial logit for each *origin* (such as the last hidden state) over its *outcomes* (such as the next).
The data come as a `LaidOut`, which lists for each table the distinct rows of its design.

The E step is the shared forward-backward pass, which gives the expected count of every outcome. The M step divides
those counts by their totals. With covariates it takes one Newton step of each origin's logit instead (Bartolucci,
Farcomeni and Pennoni, "Latent Markov Models for Longitudinal Data"). Each step raises the *objective*:

    log-likelihood + PSEUDO_COUNT * sum(log probabilities) - SLOPE_PRECISION * sum(centred slopes^2)

A table's `coefficients` are (origins, outcomes, terms), with the intercept first. `allowed` marks the outcomes that
are possible, and `references` is the outcome that each origin's log odds are against.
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

# These three change the speed of EM, and not the points at which it can stop.
# In any coefficient, beyond two steps of EM; rare outcomes would otherwise be thrown to zero.
_LONGEST_JUMP = 2.0
_STRIDE_FACTOR = 4.0  # by which the limit on the stride grows after a good jump, and shrinks after a bad one
_LEAST_STRIDE_LIMIT = 2.0

_TINY = 1e-300  # keeps a logarithm or a ratio finite


class Expectation(NamedTuple):
    """The E step at some parameters. Each list has an entry for each of the model's tables."""

    parameters: HiddenParameters
    loglik: float
    objective: float
    counts: list[FloatArray]  # (design rows, origins, outcomes), expected
    probabilities: list[FloatArray]  # in the same shapes
    converged: bool = False

    @property
    def total_counts(self) -> list[FloatArray]:
        """Each table's (origins, outcomes) counts, summed over the rows of its design."""
        return [counts.sum(axis=0) for counts in self.counts]


def centred_slopes(table: LogitTable) -> FloatArray:
    """Return the (origins, outcomes, slopes) less their mean over each origin's allowed outcomes.

    The prior is on these, so that it does not depend on which outcome is the reference.
    """
    allowed, slopes = table.allowed[:, :, None], table.coefficients[:, :, 1:]
    means = (allowed * slopes).sum(axis=1, keepdims=True) / allowed.sum(axis=1, keepdims=True)
    return allowed * (slopes - means)


def _log_prior(table: LogitTable, probabilities: FloatArray) -> float:
    """Return one table's two prior terms of the objective. The logs are averaged over the rows of the design."""
    mean_logs = np.log(np.maximum(probabilities, _TINY)).sum(axis=0)[table.allowed] / len(probabilities)
    squares = (centred_slopes(table) ** 2).sum() if table.n_terms > 1 else 0.0
    return float(PSEUDO_COUNT * mean_logs.sum() - SLOPE_PRECISION * squares)


def _emission_counts(
    laid_out: LaidOut, series: int, by_edge: FloatArray, shape: tuple[int, ...]
) -> FloatArray:
    """Add the (edges, hidden states) expected counts up into one series' table, of `shape` (clusters, origins, labels).

    An edge stands for one label after one context of past labels. An origin is a hidden state with a context. There
    is one cluster, unless the rows were laid out for standard errors.
    """
    (n_clusters, n_origins, n_labels), n_hidden, edges = shape, by_edge.shape[1], laid_out.edges
    emits = edges.labels[series] != HOLE
    cells = np.ravel_multi_index(
        (
            edges.clusters[emits, None],
            np.arange(n_hidden),
            edges.contexts[series, emits, None],
            edges.labels[series, emits, None],
        ),
        (n_clusters, n_hidden, n_origins // n_hidden, n_labels),
    )
    counts = np.bincount(cells.ravel(), by_edge[emits].ravel(), minlength=n_clusters * n_origins * n_labels)
    return counts.astype(np.float64).reshape(shape)


def expect(laid_out: LaidOut, parameters: HiddenParameters) -> Expectation:
    """Take the E step."""
    probabilities = laid_out.table_probabilities(parameters)
    smoothed = forward_backward(
        laid_out.trellis, *laid_out.tables(parameters, probabilities), laid_out.weights
    )
    # A chain of higher order runs on histories of hidden states, and an outcome is the newest state of a history.
    # The pass gives expected counts of first states, of transitions, and of edges. An edge is a label with its
    # context.
    first, transitions, by_edge = map(
        parameters.by_hidden_state, (smoothed.first, smoothed.transitions, smoothed.edges)
    )
    counts = [first[:, None], transitions]  # the table of first states has one origin
    for series, emissions in enumerate(probabilities[2:]):
        counts.append(_emission_counts(laid_out, series, by_edge, emissions.shape))
    log_prior = sum(map(_log_prior, parameters.tables, probabilities))
    return Expectation(parameters, smoothed.loglik, smoothed.loglik + log_prior, counts, probabilities)


def with_pseudo_counts(table: LogitTable, counts: FloatArray) -> FloatArray:
    """Add `PSEUDO_COUNT` to each allowed outcome, shared evenly among the rows of the design."""
    return (counts + PSEUDO_COUNT / len(counts)) * table.allowed


def _improved(table: LogitTable, design: FloatArray, counts: FloatArray) -> LogitTable:
    """Take the M step of one table, from its (rows, terms) design and its (rows, origins, outcomes) counts."""
    counts = with_pseudo_counts(table, counts)
    if table.n_terms == 1:
        totals = counts.sum(axis=0)
        return LogitTable.of(totals / totals.sum(axis=1, keepdims=True))
    precision = np.append(0.0, np.full(table.n_terms - 1, SLOPE_PRECISION))  # none on the intercept
    coefficients = np.zeros(table.coefficients.shape)
    for origin, reference in enumerate(table.references.tolist()):
        if table.allowed[origin].sum() > 1:
            coefficients[origin] = fit_multinomial_logit(
                design,
                counts[:, origin],
                n_states=counts.shape[2],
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


def _cycle(laid_out: LaidOut, current: Expectation, stride_limit: float) -> tuple[Expectation, float]:
    """Take two steps of EM, jump ahead along them, and take a third. Also return the next limit on the stride.

    This is SQUAREM (Varadhan and Roland, "Simple and globally convergent methods for accelerating the convergence
    of any EM algorithm"). If EM takes the coefficients from x0 to x1 and x2, let step = x1 - x0 and
    bend = x2 - 2 x1 + x0. The jump is to x0 + 2 s step + s^2 bend, with the stride s = |step| / |bend|. Those lengths
    are weighted by the expected counts, so that rare outcomes do not set the pace. A jump that loses is dropped.
    """
    after_one = expect(laid_out, maximise(laid_out, current))
    after_two = maximise(laid_out, after_one)
    x0, x1, x2 = current.parameters.flattened(), after_one.parameters.flattened(), after_two.flattened()
    step, bend = x1 - x0, x2 - 2 * x1 + x0
    pairs = zip(after_two.tables, after_one.total_counts, strict=True)
    weights = np.concatenate([counts.repeat(table.n_terms) for table, counts in pairs])
    length_of_step, length_of_bend = np.sqrt(weights @ step**2), np.sqrt(weights @ bend**2)
    stride = float(np.clip(length_of_step / max(length_of_bend, _TINY), 1, stride_limit))
    beyond = np.clip(x0 + 2 * stride * step + stride**2 * bend - x2, -_LONGEST_JUMP, _LONGEST_JUMP)
    jumped = expect(laid_out, after_two.from_flat(x2 + beyond))
    if np.isfinite(jumped.objective):
        trial = expect(laid_out, maximise(laid_out, jumped))
        if trial.objective >= after_one.objective:
            return trial, max(stride_limit, stride * _STRIDE_FACTOR)
    return expect(laid_out, after_two), max(_LEAST_STRIDE_LIMIT, stride / _STRIDE_FACTOR)


def run_em(
    laid_out: LaidOut,
    parameters: HiddenParameters,
    *,
    max_cycles: int,
    tolerance: float,
    to_beat: float = -np.inf,
) -> Expectation:
    """Cycle until the objective gains less than `tolerance` twice running.

    A run is given up if the remaining cycles, each gaining as much as the best of the last three, could not raise
    the objective to `to_beat`.
    """
    # One plain step first, which puts the coefficients in the form that every later M step gives them.
    current = expect(laid_out, maximise(laid_out, expect(laid_out, parameters)))
    # The infinite gains keep a run from stopping, or being given up, before it has real gains to judge by.
    stride_limit, gains = _STRIDE_FACTOR, [np.inf, np.inf]
    for cycle in range(max_cycles):
        following, stride_limit = _cycle(laid_out, current, stride_limit)
        gains.append(following.objective - current.objective)
        current = following
        if max(gains[-2:]) < tolerance:
            return current._replace(converged=True)
        if current.objective + max(gains[-3:]) * (max_cycles - cycle) < to_beat:
            break
    return current
