"""The model itself: which moves can happen, how they are recorded, and the rates that its parameters imply.

The rate of a move is exp(a + b'x), where x holds the features of the covariates and an indicator for each period
after the first. The model is that of Kalbfleisch and Lawless, "The Analysis of Panel Data under a Markov Assumption",
with the kinds of record in Jackson, "Multi-State Models for Panel Data: The msm Package for R".

One vector holds all the parameters: those of the rates, then the log-odds of each misreading against the true label,
and then the log-odds of the true first states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from scipy.special import softmax

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.continuous_time.exponential import Moves, propagate
from lagwise.saved import Array

NO_EFFECT = -1
_LARGEST_LOG_RATE = 300.0  # so that a rate times any length of time stays finite


@dataclass(frozen=True, eq=False)
class Structure:
    """All that is fixed before the fit.

    Attributes
    ----------
    is_exact
        For each state, whether every entry into it has a row at its exact time.
    sources, targets
        The moves.
    cuts
        The times that divide the periods.
    effects
        (terms, moves): the parameter by which each term acts on each move, or `NO_EFFECT`. The terms are the
        intercept, the features and the periods after the first. Moves that share an effect name one parameter.
    misread
        Pairs of a true state and a wrong label that it may be given.
    censored
        For each censored label, the states that it may stand for.
    first_states
        The true states that a sequence may start in, if its first label may be misread; else none.
    """

    is_exact: Annotated[BoolArray, Array(np.bool_, "states")]
    sources: Annotated[IntArray, Array(np.int64, "moves", below="states")]
    targets: Annotated[IntArray, Array(np.int64, "moves", below="states")]
    cuts: Annotated[FloatArray, Array(np.float64, None, increasing=True)]
    effects: Annotated[IntArray, Array(np.int64, None, "moves", low=NO_EFFECT, high=1e6)]
    misread: Annotated[IntArray, Array(np.int64, None, 2, below="states")]
    censored: Annotated[BoolArray, Array(np.bool_, "censored", "states")]
    first_states: Annotated[IntArray, Array(np.int64, None, below="states", increasing=True)]

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        require((self.sources != self.targets).all(), "has a move from a state to itself")
        require(len(self.effects) > len(self.cuts), "has too few terms")
        require((self.effects[0] == np.arange(self.n_moves)).all(), "needs one intercept per move")
        require(np.diff(np.unique(self.effects)).max(initial=1) == 1, "has a parameter that nothing uses")
        require(self.censored.any(axis=1).all(), "has a censored label that stands for no state")

    @property
    def n_states(self) -> int:
        return len(self.is_exact)

    @property
    def n_moves(self) -> int:
        return len(self.sources)

    @property
    def n_features(self) -> int:
        return len(self.effects) - 1 - len(self.cuts)

    @cached_property
    def n_rate_parameters(self) -> int:
        return int(self.effects.max(initial=NO_EFFECT)) + 1

    @property
    def n_parameters(self) -> int:
        return self.n_rate_parameters + len(self.misread) + max(len(self.first_states) - 1, 0)

    @property
    def is_log_of_changes(self) -> bool:
        """Whether every change has its own row, so that nothing happens between rows."""
        return bool(self.is_exact.all())

    @property
    def absorbing(self) -> IntArray:
        return np.setdiff1d(np.arange(self.n_states), self.sources)

    @cached_property
    def moves(self) -> Moves:
        """The moves of the process itself."""
        return Moves(self.n_states, self.sources, self.targets, np.ones(self.n_moves, dtype=bool))

    @cached_property
    def moves_between_rows(self) -> Moves:
        """The moves as the record sees them: an entry into an exact state cannot happen between two rows."""
        return self.moves._replace(unseen=~self.is_exact[self.targets])

    @cached_property
    def possible_states(self) -> BoolArray:
        """(records, states): the true states behind each kind of record. See `records_of`."""
        plain = np.eye(self.n_states, dtype=bool)
        plain[self.misread[:, 1], self.misread[:, 0]] = True
        return np.vstack([plain, self.censored, np.ones(self.n_states, dtype=bool)])

    def records_of(self, data: Coded, rows: IntArray) -> IntArray:
        """Say what each row shows: the code of its label, the states plus the number of a censored label, or HOLE."""
        records = data.y[rows].astype(np.int64)
        if data.censored is not None:
            # Rows that were appended to a history for a forecast lie beyond `censored`.
            numbers = np.append(data.censored, HOLE).take(rows, mode="clip")
            records = np.where((records == HOLE) & (numbers != HOLE), self.n_states + numbers, records)
        return records

    def terms(self, features: FloatArray, times: FloatArray) -> FloatArray:
        """Return the (terms, n) values of the terms, from (features, n) features and n times."""
        periods = np.searchsorted(self.cuts, times, side="right")
        in_period = periods == np.arange(1, len(self.cuts) + 1)[:, None]
        return np.vstack([np.ones(len(times)), features, in_period])

    def time_in_periods(self, starts: FloatArray, lengths: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """For each period in turn, give when each interval enters it and how long it stays, which may be 0."""
        edges = [np.zeros(len(starts)), *(np.clip(cut - starts, 0, lengths) for cut in self.cuts), lengths]
        entries = [starts, *(np.maximum(starts, cut) for cut in self.cuts)]
        return [(entry, edges[period + 1] - edges[period]) for period, entry in enumerate(entries)]


@dataclass(frozen=True, eq=False)
class Process:
    """A structure with values for its parameters."""

    structure: Structure
    parameters: Annotated[FloatArray, Array(np.float64, None, low=-1e6, high=1e6)]

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        require(len(self.parameters) == self.structure.n_parameters, "has the wrong number of parameters")

    @cached_property
    def coefficients(self) -> FloatArray:
        """(terms, moves): the effect of each term on the logarithm of each rate."""
        return np.append(self.parameters, 0.0)[self.structure.effects]

    def rates(self, terms: FloatArray) -> FloatArray:
        """Return the (moves, n) rates at (terms, n) values of the terms."""
        return np.exp(np.minimum(self.coefficients.T @ terms, _LARGEST_LOG_RATE))

    def generators(self, terms: FloatArray) -> FloatArray:
        """Return the (n, states, states) matrices Q, whose rows sum to 0."""
        structure, states = self.structure, np.arange(self.structure.n_states)
        generators = np.zeros((terms.shape[1], len(states), len(states)))
        generators[:, structure.sources, structure.targets] = self.rates(terms).T
        generators[:, states, states] = -generators.sum(axis=2)
        return generators

    @cached_property
    def label_probabilities(self) -> FloatArray:
        """(true states, labels): the probability that each state is recorded as each label."""
        structure, first = self.structure, self.structure.n_rate_parameters
        log_odds = np.where(np.eye(structure.n_states, dtype=bool), 0.0, -np.inf)
        log_odds[tuple(structure.misread.T)] = self.parameters[first : first + len(structure.misread)]
        return softmax(log_odds, axis=1)

    @cached_property
    def record_likelihoods(self) -> FloatArray:
        """(records, states): the probability of each kind of record in each true state."""
        structure = self.structure
        return np.vstack([self.label_probabilities.T, structure.censored, np.ones(structure.n_states)])

    @cached_property
    def first_probabilities(self) -> FloatArray:
        """The distribution of the true first state where it is estimated, and zeros where it is not."""
        structure, probabilities = self.structure, np.zeros(self.structure.n_states)
        if len(structure.first_states):
            log_odds = self.parameters[structure.n_rate_parameters + len(structure.misread) :]
            probabilities[structure.first_states] = softmax(np.append(0.0, log_odds))
        return probabilities

    def advance(
        self, probabilities: FloatArray, features: FloatArray, starts: FloatArray, lengths: FloatArray
    ) -> FloatArray:
        """Carry (n, states) probabilities from the times `starts` through `lengths` of time.

        The (features, n) features hold throughout.
        """
        reached = probabilities.T
        for entries, stays in self.structure.time_in_periods(starts, lengths):
            if stays.any():
                hazards = self.rates(self.structure.terms(features, entries)) * stays
                reached = propagate(self.structure.moves, hazards, reached)[0]
        return (reached / reached.sum(axis=0)).T
