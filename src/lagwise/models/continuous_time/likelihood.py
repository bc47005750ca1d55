"""The log-likelihood of a continuous-time chain, with its scores and its observed information.

An interval of length t from state i has the probability P(t)[i, j] of ending in j. If its last row is the exact time
of entry into j, it has the density sum_k P(t)[i, k] q[k, j] instead. Most segments are a single interval between two
known states, and need only that one number (`KnownPairs`). The others have states that are not known, at a cut, a
censored label or a label that may be misread, and the forward-backward pass sums over those (`HiddenSegments`).

The scores are exact. The information is their difference quotient.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.models.continuous_time.exponential import propagate
from lagwise.models.continuous_time.intervals import INSIDE, UNKNOWN, Intervals
from lagwise.models.continuous_time.process import NO_EFFECT, Process, Structure
from lagwise.numerics.forward_backward import Trellis, forward, forward_backward

_NUDGE = 1e-6  # of a log-rate in a difference quotient: near the square root of the scores' rounding error
_CELLS_PER_BATCH = 1 << 17  # so that memory stays bounded, and a batch's arrays stay in the processor's cache


class Evaluated(NamedTuple):
    """A batch of intervals at one value of the parameters."""

    loglik: float
    scores: FloatArray  # (parameters, intervals), weighted


def _scores_of_parameters(structure: Structure, terms: FloatArray, by_move: FloatArray) -> FloatArray:
    """Turn (moves, n) derivatives in the log-rates into (parameters, n) ones, by the chain rule."""
    scores = np.zeros((structure.n_parameters, terms.shape[1]))
    for term, move in np.argwhere(structure.effects != NO_EFFECT).tolist():
        scores[structure.effects[term, move]] += terms[term] * by_move[move]
    return scores


def _through_entries(
    structure: Structure, rates: FloatArray, ends: FloatArray, is_entry: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Step the (states, n) vectors `ends` back over the move that ends each interval with an exact entry.

    Returns the vectors that apply just before that move, and the (moves, n) share that each move adds to them.
    """
    by_move = rates * ends[structure.targets] * is_entry
    return ends * (1 - is_entry) + structure.moves.exit_totals(by_move), by_move


def _products(
    structure: Structure, intervals: Intervals, rates: FloatArray, starts: FloatArray, ends: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return start' M end for each interval, and its (moves, n) derivatives in the log-rates.

    M is the interval's matrix of probabilities, or of densities if it ends with an exact entry.
    """
    has_entries = intervals.is_entry.any()
    if has_entries:
        ends, by_move = _through_entries(structure, rates, ends, intervals.is_entry.astype(np.float64))
    reached, gradients = propagate(structure.moves_between_rows, rates * intervals.lengths, starts, ends)
    if has_entries:
        gradients += reached[structure.sources] * by_move
    return np.einsum("sn,sn->n", reached, ends), gradients


@dataclass(frozen=True, eq=False)
class KnownPairs:
    """Intervals whose states are known at both ends."""

    structure: Structure
    intervals: Intervals

    @cached_property
    def _ends(self) -> tuple[FloatArray, FloatArray]:
        states = np.arange(self.structure.n_states)[:, None]
        return 1.0 * (self.intervals.origins == states), 1.0 * (self.intervals.records == states)

    def _by_move(self, rates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each interval's likelihood, and the weighted derivatives of its logarithm in the log-rates."""
        likelihoods, gradients = _products(self.structure, self.intervals, rates, *self._ends)
        return likelihoods, gradients * (self.intervals.weights / likelihoods)

    def likelihoods(self, process: Process) -> FloatArray:
        """Return the likelihood of each interval."""
        return self._by_move(process.rates(self.intervals.terms))[0]

    def evaluate(self, process: Process) -> Evaluated:
        likelihoods, by_move = self._by_move(process.rates(self.intervals.terms))
        scores = _scores_of_parameters(self.structure, self.intervals.terms, by_move)
        return Evaluated(float(self.intervals.weights @ np.log(likelihoods)), scores)

    def information(self, process: Process) -> FloatArray:
        """The intervals are independent, so one nudge of a move's rate in all of them serves all its parameters."""
        structure, terms = self.structure, self.intervals.terms
        rates, information = process.rates(terms), np.zeros((structure.n_parameters,) * 2)
        here = self._by_move(rates)[1]
        for move, parameters in enumerate(structure.effects.T):
            nudged = rates.copy()
            nudged[move] *= np.exp(_NUDGE)
            slopes = _scores_of_parameters(structure, terms, (self._by_move(nudged)[1] - here) / _NUDGE)
            acting = parameters != NO_EFFECT
            information[parameters[acting]] -= terms[acting] @ slopes.T
        return information


@dataclass(frozen=True, eq=False)
class HiddenSegments:
    """Whole segments in which some states are not known.

    In the trellis each segment has a row for its start, and then one for the end of each of its intervals.
    """

    structure: Structure
    intervals: Intervals

    @cached_property
    def _openings(self) -> IntArray:
        """The first interval of each segment."""
        return self.intervals.segment_offsets[:-1]

    @cached_property
    def _trellis(self) -> Trellis:
        intervals, openings = self.intervals, self._openings
        is_unknown = intervals.origins[openings] == UNKNOWN
        # A known start has told all that it can, so it counts as a hole.
        first_records = np.where(is_unknown, intervals.opening_records[openings], HOLE)
        return Trellis.plain(
            intervals.segment_offsets + np.arange(len(openings) + 1),
            np.where(is_unknown, self.structure.n_states, intervals.origins[openings]),
            np.insert(np.arange(len(intervals.rows)), openings, 0),
            np.insert(intervals.records, openings, first_records) % len(self.structure.possible_states),
        )

    @cached_property
    def _possible_starts(self) -> tuple[IntArray, IntArray, Intervals]:
        """Each interval once for each state that it may start in: its number, that state, and the interval."""
        intervals, structure = self.intervals, self.structure
        shown = np.where(
            intervals.origins == INSIDE, np.roll(intervals.records, 1), intervals.opening_records
        )
        possible, is_known = structure.possible_states[shown], intervals.origins >= 0
        possible[is_known] = np.eye(structure.n_states, dtype=bool)[intervals.origins[is_known]]
        numbers, states = np.nonzero(possible)
        return numbers, states, intervals.taken(numbers)

    def _starts(self) -> FloatArray:
        return 1.0 * (self._possible_starts[1] == np.arange(self.structure.n_states)[:, None])

    def _tables(self, process: Process, rates: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the three tables of the forward-backward pass. `rates` are those of the possible starts."""
        structure, (numbers, states, repeated) = self.structure, self._possible_starts
        reached = propagate(structure.moves_between_rows, rates * repeated.lengths, self._starts())[0]
        densities = np.eye(structure.n_states)[:, structure.targets] @ (reached[structure.sources] * rates)
        matrices = np.zeros((len(self.intervals.rows), structure.n_states, structure.n_states))
        matrices[numbers, states] = np.where(repeated.is_entry, densities, reached).T
        first = np.vstack([np.eye(structure.n_states), process.first_probabilities])
        return first, matrices, process.record_likelihoods

    def likelihoods(self, process: Process) -> FloatArray:
        """Return the likelihood of each interval, given the earlier ones of its segment."""
        tables = self._tables(process, process.rates(self._possible_starts[2].terms))
        return np.delete(forward(self._trellis, *tables).scales, self._trellis.offsets[:-1])

    def _recording_scores(self, process: Process, smoothed: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the scores of the misreadings and the first states, for each interval.

        Each is an observed indicator less its probability, averaged over the (trellis rows, states) true states.
        """
        structure, trellis = self.structure, self._trellis
        true_states, labels = structure.misread.T
        records, openings = trellis.patterns[:, None], trellis.offsets[:-1]
        surprises = (records == labels) - process.label_probabilities[true_states, labels]
        by_row = smoothed[:, true_states] * surprises * (records < structure.n_states)
        others = structure.first_states[1:]
        is_unknown = (trellis.first_index == structure.n_states)[:, None]
        of_first = (smoothed[openings][:, others] - process.first_probabilities[others]) * is_unknown
        scores = np.pad(np.delete(by_row, openings, axis=0), [(0, 0), (0, len(others))])
        scores[self._openings] += np.hstack([by_row[openings], of_first])
        return scores.T * np.repeat(weights, np.diff(self.intervals.segment_offsets))

    def evaluate(self, process: Process) -> Evaluated:
        structure, (numbers, states, repeated) = self.structure, self._possible_starts
        rates, weights = process.rates(repeated.terms), self.intervals.weights[self._openings]
        first, matrices, likelihoods = self._tables(process, rates)
        smoothed = forward_backward(self._trellis, first, matrices, likelihoods, weights)
        # The derivative in an entry of a matrix is its expected count over the entry.
        entries = matrices[numbers, states]
        derivatives = np.where(entries > 0, smoothed.transitions[numbers, states] / entries, 0.0)
        by_start = _products(structure, repeated, rates, self._starts(), derivatives.T)[1]
        by_move = np.add.reduceat(by_start, np.flatnonzero(np.diff(numbers, prepend=-1)), axis=1)
        scores = _scores_of_parameters(structure, self.intervals.terms, by_move)
        if len(structure.misread):
            scores[structure.n_rate_parameters :] = self._recording_scores(process, smoothed.nodes, weights)
        return Evaluated(smoothed.loglik, scores)

    def information(self, process: Process) -> FloatArray:
        here = self.evaluate(process).scores.sum(axis=1)
        nudged = process.parameters + _NUDGE * np.eye(len(here))
        gradients = [self.evaluate(Process(self.structure, one)).scores.sum(axis=1) for one in nudged]
        return (here - np.array(gradients)) / _NUDGE


Batch = KnownPairs | HiddenSegments


def batches_of(structure: Structure, intervals: Intervals) -> Iterator[Batch]:
    """Divide the intervals into batches of bounded size, whose log-likelihoods add up."""
    is_alone = (intervals.origins >= 0) & np.append(intervals.origins[1:] != INSIDE, True)
    is_label = (intervals.records != HOLE) & (intervals.records < structure.n_states)
    is_pair = is_alone & is_label & (not len(structure.misread))
    width = structure.n_states + structure.n_moves + structure.n_parameters
    size = max(_CELLS_PER_BATCH // width, 1024)

    # Neighbours in a batch share their number of terms, so intervals of like length go together.
    pairs = np.flatnonzero(is_pair)
    for first in range(0, len(pairs), size):
        chosen = pairs[first : first + size]
        yield KnownPairs(structure, intervals.taken(chosen[np.argsort(intervals.lengths[chosen])]))

    hidden = intervals.taken(np.flatnonzero(~is_pair))
    offsets = hidden.segment_offsets
    edges = np.unique(
        [*offsets[np.searchsorted(offsets, np.arange(0, offsets[-1], size))].tolist(), offsets[-1]]
    )
    for first, stop in itertools.pairwise(edges):
        yield HiddenSegments(structure, hidden.taken(slice(first, stop)))
