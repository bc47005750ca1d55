"""Maximise the likelihood of a continuous-time chain, with no starting values or scaling from the user.

The search starts from crude rates: the moves seen over the time at risk. Its first steps use the outer product of the
scores as the curvature (Berndt, Hall, Hall and Hausman, "Estimation and Inference in Nonlinear Structural Models"),
which is free and never indefinite. Newton's method with the observed information then finishes it.

A rate or an effect may have its maximum at 0 or infinity. So every parameter has a normal prior about its start that
is too weak to move any estimate that the data determine. The fit reports those that only the prior holds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.models.continuous_time.intervals import UNKNOWN, Intervals
from lagwise.models.continuous_time.likelihood import Batch, batches_of
from lagwise.models.continuous_time.process import Process, Structure
from lagwise.numerics.dependence import ClusteredSum, clusters_of
from lagwise.numerics.newton import Optimum, Quadratic, maximise
from lagwise.numerics.starts import SAME_OPTIMUM, StartCount

PRIOR_SD = 100.0
"""On the log scale. A parameter that runs off stops about 9 from its start, within 0.001 of the likelihood's limit."""

_HELD_SD = PRIOR_SD / 20  # a parameter that ran off has a standard error near a third of the prior's
_VAGUE_SD = (
    1.0  # a log-rate less sure than this may be on a ridge with another maximum, so more starts are tried
)
_TOLERANCE, _TOLERANCE = (
    1e-3,
    1e-6,
)  # Newton decrements; the log-likelihood is within half of one of its maximum
_ROUGH_STEPS, _NEWTON_STEPS, _MOST_ROUNDS = 30, 30, 8  # a regular fit takes about 10, 1 and 0
_NO_GAIN = 0.005  # in log-likelihood; it would not show in a printed deviance
_LARGEST_STEP = 2.0  # in a log-rate
_STARTING_MISREAD_ODDS = 0.1
_N_FURTHER_STARTS = 3
_MOST_CLUSTERS = 20_000  # more are pooled, which bounds memory and changes the errors by under 1%


class ImpossibleRowError(Exception):
    """No values of the rates could give this row after those before it."""

    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True, eq=False)
class _Objective:
    """The log-likelihood plus the log of the weak prior about `centre`."""

    structure: Structure
    intervals: Intervals
    centre: FloatArray

    @cached_property
    def batches(self) -> list[Batch]:
        return list(batches_of(self.structure, self.intervals))

    def at(self, parameters: FloatArray) -> "_Point":
        process, distance = Process(self.structure, parameters), (parameters - self.centre) / PRIOR_SD
        loglik, gradient, outer = 0.0, -distance / PRIOR_SD, np.eye(len(parameters)) / PRIOR_SD**2
        for batch in self.batches:
            part, scores = batch.evaluate(process)
            loglik, gradient = loglik + part, gradient + scores.sum(axis=1)
            outer += (scores / batch.intervals.weights) @ scores.T
        value = loglik - distance @ distance / 2 if np.isfinite(outer).all() else -np.inf
        return _Point(self, process, loglik, value, gradient, outer)


@dataclass(frozen=True, eq=False)
class _Point:
    """The objective at one value of the parameters. It is an `Expansion` with the observed information."""

    objective: _Objective
    process: Process
    loglik: float
    value: float
    gradient: FloatArray
    outer_product: FloatArray

    @cached_property
    def information(self) -> FloatArray:
        total = sum(batch.information(self.process) for batch in self.objective.batches)
        return (total + total.T) / 2 + np.eye(len(total)) / PRIOR_SD**2

    def newton_step(self) -> tuple[FloatArray, float]:
        return _scaled_step(self.value, self.gradient, self.information)


class _RoughPoint(NamedTuple):
    """The same point as an `Expansion` with the outer product of the scores."""

    point: _Point

    @property
    def value(self) -> float:
        return self.point.value

    def newton_step(self) -> tuple[FloatArray, float]:
        # As a rate runs to 0 its squared scores vanish, whereas its curvature is the size of its gradient.
        curvature = self.point.outer_product + np.diag(np.abs(self.point.gradient))
        return _scaled_step(self.value, self.point.gradient, curvature)


def _scaled_step(value: float, gradient: FloatArray, curvature: FloatArray) -> tuple[FloatArray, float]:
    """Take the Newton step in units in which each curvature is 1, as those of common and rare moves differ widely."""
    scales = 1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1 / PRIOR_SD**2))
    step, decrement = Quadratic(value, gradient * scales, curvature * np.outer(scales, scales)).newton_step()
    return step * scales, decrement


def crude_parameters(structure: Structure, intervals: Intervals) -> FloatArray:
    """Return parameters that take every label as true, and every change as one move at the end of its interval."""
    n_states, weights = structure.n_states, intervals.weights
    origins, records = intervals.opening_records, intervals.records
    from_label = (origins != HOLE) & (origins < n_states)
    at_risk = np.bincount(origins[from_label], (weights * intervals.lengths)[from_label], n_states)
    paired = from_label & (records != HOLE) & (records < n_states)
    seen = np.bincount((origins * n_states + records)[paired], weights[paired], n_states**2)
    # Half a move and one usual interval keep the rate of a move or a state that was never seen finite.
    usual_length = float(np.average(intervals.lengths, weights=weights)) or 1.0
    counts = seen.reshape(n_states, n_states)[structure.sources, structure.targets] + 0.5
    parameters = np.zeros(structure.n_parameters)
    parameters[: structure.n_moves] = np.log(counts / (at_risk[structure.sources] + usual_length))
    first_logit = structure.n_rate_parameters + len(structure.misread)
    parameters[structure.n_rate_parameters : first_logit] = np.log(_STARTING_MISREAD_ODDS)
    if len(structure.first_states):
        is_first = intervals.origins == UNKNOWN
        firsts = np.log(np.bincount(origins[is_first], weights[is_first], n_states) + 0.5)
        parameters[first_logit:] = firsts[structure.first_states[1:]] - firsts[structure.first_states[0]]
    return parameters


def _refuse_impossible_rows(structure: Structure, intervals: Intervals) -> None:
    """Raise `ImpossibleRowError` for the first row that is impossible by the structure, and not just unlikely."""
    tame = intervals._replace(lengths=(intervals.lengths > 0) / max(structure.n_moves, 1))
    process = Process(structure, np.zeros(structure.n_parameters))
    impossible = [
        batch.intervals.rows[batch.likelihoods(process) <= 0] for batch in batches_of(structure, tame)
    ]
    if len(rows := np.concatenate(impossible)):
        raise ImpossibleRowError(int(rows.min()))


def _rough_search(objective: _Objective, start: FloatArray) -> _Point:
    """Get near the local maximum that `start` leads to, at one pass over the data a step."""
    return maximise(
        lambda parameters: _RoughPoint(objective.at(parameters)),
        start,
        tolerance=_TOLERANCE,
        max_steps=_ROUGH_STEPS,
        max_change=_LARGEST_STEP,
        take_last_step=False,
    ).expansion.point


def _newton_search(near: _Point) -> Optimum[_Point]:
    """Go on to the maximum by Newton's method, at one pass for each move a step."""
    start = near.process.parameters
    return maximise(
        lambda parameters: near if parameters is start else near.objective.at(parameters),
        start,
        tolerance=_TOLERANCE,
        max_steps=_NEWTON_STEPS,
        max_change=_LARGEST_STEP,
    )


def _finish(near: _Point) -> Optimum[_Point]:
    """Find the maximum from a point near it.

    Where rates run off to infinity, rounding can spoil the information and stall Newton's method. The two kinds of
    search then take turns, until a round of both gains next to nothing.
    """
    optimum = _newton_search(near)
    for _ in range(_MOST_ROUNDS):
        if optimum.converged:
            break
        again = _newton_search(_rough_search(near.objective, optimum.point))
        optimum = replace(again, converged=again.converged or again.value - optimum.value < _NO_GAIN)
    return optimum


def _first_search(objective: _Objective) -> Optimum[_Point]:
    """Search from the crude rates, or from slower ones if a very long stay then has probability 0 by rounding."""
    structure, start = objective.structure, objective.centre.copy()
    near = _rough_search(objective, start)
    if not np.isfinite(near.value):
        _refuse_impossible_rows(structure, objective.intervals)
        intercepts = start[: structure.n_moves]
        intercepts[:] = np.minimum(intercepts, -np.log(objective.intervals.lengths.max()))
        near = _rough_search(objective, start)
    return _finish(near)


def _inverse(information: FloatArray) -> FloatArray:
    """Invert an information matrix. No direction is less sure than under the prior alone."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes / np.maximum(curvatures, 1 / PRIOR_SD**2)) @ axes.T


def _further_starts(objective: _Objective) -> FloatArray:
    """Return starts with faster rates, since crude rates miss the moves that were undone between visits.

    They are drawn with a fixed seed, so a fit has one answer.
    """
    n_moves = objective.structure.n_moves
    starts = np.tile(objective.centre, (_N_FURTHER_STARTS, 1))
    starts[:, :n_moves] += np.random.default_rng(0).uniform(-1, 3, (_N_FURTHER_STARTS, n_moves))
    return starts


def _best_optimum(objective: _Objective) -> tuple[Optimum[_Point], StartCount]:
    """Search from the crude rates, and from further starts if that leaves some rate vague."""
    best = _first_search(objective)
    values, variances = [best.value], _inverse(best.expansion.information).diagonal()
    if not best.converged or (variances[: objective.structure.n_moves] > _VAGUE_SD**2).any():
        for start in _further_starts(objective):
            near = _rough_search(objective, start)
            if near.value > best.value + SAME_OPTIMUM:
                best = _finish(near)
                near = best.expansion
            values.append(near.value)
    return best, StartCount.of(values)


class Estimates(NamedTuple):
    """The result of a fit."""

    process: Process
    loglik: float  # given each sequence's first label
    covariance: FloatArray
    df: float  # of the t distribution that goes with the covariance
    is_held: BoolArray  # the parameters that only the prior keeps finite
    converged: bool
    starts: StartCount


def _clustered_scores(data: Coded, point: _Point) -> ClusteredSum:
    """Add up the scores by sequence, or by block in a long series."""
    batches = point.objective.batches
    rows = np.concatenate([batch.intervals.rows for batch in batches])
    weights = np.concatenate([batch.intervals.weights for batch in batches])
    clusters = clusters_of(data, rows).pooled(_MOST_CLUSTERS)
    totals, first = np.zeros((len(clusters.copies), len(point.gradient))), 0
    for batch in batches:
        stop = first + len(batch.intervals.rows)
        totals += clusters._replace(ids=clusters.ids[first:stop]).totals(
            batch.evaluate(point.process).scores.T
        )
        first = stop
    variances = clusters.totals(weights**2) if data.sampled else None
    return ClusteredSum.of(totals, clusters.totals(weights), clusters.copies, variances)


def _loglik_of_first_labels(process: Process, intervals: Intervals) -> float:
    """Return what the first labels add to the log-likelihood where they may be misread."""
    is_first = intervals.origins == UNKNOWN
    probabilities = (
        process.record_likelihoods[intervals.opening_records[is_first]] @ process.first_probabilities
    )
    return float(intervals.weights[is_first] @ np.log(probabilities))


def estimate(data: Coded, structure: Structure, intervals: Intervals, robust: bool) -> Estimates:
    """Fit the parameters of `structure` to the intervals of `data`. `robust` asks for clustered errors."""
    objective = _Objective(structure, intervals, crude_parameters(structure, intervals))
    with np.errstate(all="ignore"):  # a trial step may have likelihood 0, and is then rejected
        best, starts = _best_optimum(objective)
        point = best.expansion
        covariance, df = _inverse(point.information), np.inf
        is_held = covariance.diagonal() > _HELD_SD**2
        if robust and np.isfinite((summed := _clustered_scores(data, point)).deviations).all():
            covariance, df = summed.sandwich(covariance), summed.df
    loglik = point.loglik - _loglik_of_first_labels(point.process, intervals)
    return Estimates(point.process, loglik, covariance, df, is_held, best.converged, starts)
