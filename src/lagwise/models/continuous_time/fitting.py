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

# Of the prior's deviation; a parameter that ran off has a standard error near a third of it.
_HELD_SHARE = 0.1
# A log-rate less sure than this may be on a ridge with another maximum, so more starts are tried.
_VAGUE_SD = 1.0
_TOLERANCE = 1e-6  # as a Newton decrement, which is twice the log-likelihood that a step would gain
_ROUGH_STEPS, _NEWTON_STEPS, _MOST_ROUNDS = 100, 10, 8  # a regular fit takes about 10, 1 and 0
_NO_GAIN = 0.005  # in log-likelihood; it would not show in a printed deviance
_NEAR = 1.0  # as a decrement: the estimates are within about a standard error of the maximum
_LARGEST_STEP = 2.0  # in a log-rate
_STARTING_MISREAD_ODDS = 0.1
_N_FURTHER_STARTS = 2
_MOST_CLUSTERS = 20_000  # more are pooled, which bounds the memory of their totals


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

    @cached_property
    def prior_sds(self) -> FloatArray:
        """`PRIOR_SD` applies to a log-rate, and to the change in one over the whole range of a covariate."""
        ranges = np.ones(self.structure.n_parameters + 1)  # the last place takes NO_EFFECT
        ranges[self.structure.effects] = np.maximum(np.ptp(self.intervals.terms, axis=1), 1)[:, None]
        return PRIOR_SD / ranges[:-1]

    def inverse(self, information: FloatArray) -> FloatArray:
        """Invert an information matrix. No direction is less sure than under the prior alone."""
        scales = np.outer(self.prior_sds, self.prior_sds)
        curvatures, axes = np.linalg.eigh(information * scales)
        return (axes / np.maximum(curvatures, 1)) @ axes.T * scales

    def at(self, parameters: FloatArray) -> "_LikelihoodPoint":
        process, distance = Process(self.structure, parameters), (parameters - self.centre) / self.prior_sds
        loglik, gradient, outer = 0.0, -distance / self.prior_sds, np.diag(self.prior_sds**-2)
        for batch in self.batches:
            part, scores = batch.evaluate(process)
            loglik, gradient = loglik + part, gradient + scores.sum(axis=1)
            outer += (scores / batch.intervals.weights) @ scores.T
        value = loglik - distance @ distance / 2 if np.isfinite(outer).all() else -np.inf
        return _LikelihoodPoint(self, process, loglik, float(value), gradient, outer)


@dataclass(frozen=True, eq=False)
class _LikelihoodPoint:
    """The objective at one value of the parameters. It is an `Expansion` with the observed information."""

    objective: _Objective
    process: Process
    loglik: float
    value: float
    gradient: FloatArray
    outer_product: FloatArray

    @cached_property
    def information(self) -> FloatArray:
        total = np.sum([batch.information(self.process) for batch in self.objective.batches], axis=0)
        return (total + total.T) / 2 + np.diag(self.objective.prior_sds**-2)

    def newton_step(self) -> tuple[FloatArray, float]:
        return _scaled_step(self.value, self.gradient, self.information)


class _RoughCurvature:
    """A curvature that costs no pass over the data, for the points of one search in turn.

    Far from the maximum it is the outer product of the scores. That is not the information where the model is wrong
    or the data are few, so near the maximum it is corrected by the update of Broyden, Fletcher, Goldfarb and Shanno.
    """

    def __init__(self) -> None:
        self._matrix, self._last_near = np.empty((0, 0)), list[_LikelihoodPoint]()

    def step_from(self, point: _LikelihoodPoint) -> tuple[FloatArray, float]:
        if self._last_near:
            last = self._last_near.pop()
            moved, fall = point.process.parameters - last.process.parameters, last.gradient - point.gradient
            expected = self._matrix @ moved
            if moved @ fall > 0:  # or else the update would not be positive definite
                self._matrix += np.outer(fall, fall) / (moved @ fall)
                self._matrix -= np.outer(expected, expected) / (moved @ expected)
        else:
            # As a rate runs to 0 its squared scores vanish, whereas its curvature is the size of its gradient.
            self._matrix = point.outer_product + np.diag(np.abs(point.gradient))
        step, decrement = _scaled_step(point.value, point.gradient, self._matrix)
        if decrement < _NEAR:
            self._last_near.append(point)
        return step, decrement


class _RoughPoint(NamedTuple):
    """A point as an `Expansion` with the rough curvature."""

    point: _LikelihoodPoint
    curvature: _RoughCurvature

    @property
    def value(self) -> float:
        return self.point.value

    def newton_step(self) -> tuple[FloatArray, float]:
        return self.curvature.step_from(self.point)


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


def _rough_search(objective: _Objective, start: FloatArray) -> _LikelihoodPoint:
    """Get near the local maximum that `start` leads to, at one pass over the data a step."""
    curvature = _RoughCurvature()
    return maximise(
        lambda parameters: _RoughPoint(objective.at(parameters), curvature),
        start,
        tolerance=_TOLERANCE,
        max_steps=_ROUGH_STEPS,
        max_change=_LARGEST_STEP,
        take_last_step=False,
    ).expansion.point


def _newton_search(near: _LikelihoodPoint) -> Optimum[_LikelihoodPoint]:
    """Go on to the maximum by Newton's method, at one pass for each move a step."""
    start = near.process.parameters
    return maximise(
        lambda parameters: near if parameters is start else near.objective.at(parameters),
        start,
        tolerance=_TOLERANCE,
        max_steps=_NEWTON_STEPS,
        max_change=_LARGEST_STEP,
    )


def _finish(near: _LikelihoodPoint) -> Optimum[_LikelihoodPoint]:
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


def _first_search(objective: _Objective) -> Optimum[_LikelihoodPoint]:
    """Search from the crude rates, or from slower ones if a very long stay then has probability 0 by rounding."""
    structure, start = objective.structure, objective.centre.copy()
    near = _rough_search(objective, start)
    if not np.isfinite(near.value):
        _refuse_impossible_rows(structure, objective.intervals)
        intercepts = start[: structure.n_moves]
        intercepts[:] = np.minimum(intercepts, -np.log(objective.intervals.lengths.max()))
        near = _rough_search(objective, start)
    return _finish(near)


def _further_starts(objective: _Objective) -> FloatArray:
    """Return starts with faster rates, since crude rates miss the moves that were undone between visits.

    They are drawn with a fixed seed, so a fit has one answer.
    """
    n_moves = objective.structure.n_moves
    starts = np.tile(objective.centre, (_N_FURTHER_STARTS, 1))
    starts[:, :n_moves] += np.random.default_rng(0).uniform(-1, 3, (_N_FURTHER_STARTS, n_moves))
    return starts


def _best_optimum(objective: _Objective) -> tuple[Optimum[_LikelihoodPoint], StartCount]:
    """Search from the crude rates, and from further starts if that leaves some rate vague."""
    best = _first_search(objective)
    values, variances = [best.value], objective.inverse(best.expansion.information).diagonal()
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


def _clustered_scores(data: Coded, point: _LikelihoodPoint) -> ClusteredSum:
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
        covariance, df = objective.inverse(point.information), np.inf
        is_held = covariance.diagonal() > (_HELD_SHARE * objective.prior_sds) ** 2
        if robust and np.isfinite((summed := _clustered_scores(data, point)).deviations).all():
            covariance, df = summed.sandwich(covariance), summed.df
    loglik = point.loglik - _loglik_of_first_labels(point.process, intervals)
    return Estimates(point.process, loglik, covariance, df, is_held, best.converged, starts)
