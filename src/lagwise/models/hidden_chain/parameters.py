"""The parameters of a hidden chain: three kinds of table, each a set of multinomial logits.

With H hidden states, `first` gives the hidden state of a sequence's first row, `transitions` the next hidden
state, and `emissions` each series' label. Only the first two can have covariates. A table has one
logit for each *origin*, which is what is known (such as the last hidden state), over its *outcomes* (such as the next).
Every other file of this folder works on these classes.

A hidden chain of order r is a first-order chain on *histories* of r hidden states. A history is coded as a number
in base H, oldest state first, so its last digit is the current state. The steps before a sequence count as being
in its first state. A *context* is the `order` labels before a row, coded in the same way in base K + 1 for K
labels, where the digit K marks a step before the sequence.

The annotations of the fields declare how each is saved and checked: its type, the names of its axes, and its limits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.numerics.logit import log_probabilities
from lagwise.saved import Array, Number

MOST_HISTORIES = 128
"""The cost of a row grows with the square of the number of histories."""

MOST_PASTS = 256
"""Of labels, over all series. After a run of holes every one is possible, and each is followed."""

MOST_ORDER = 8
"""Two labels or hidden states already reach the limits above at this order."""


@dataclass(frozen=True, eq=False)
class LogitTable:
    """A distribution over outcomes for each origin, in proportion to exp(design row @ coefficients).

    `coefficients` are (origins, outcomes, terms), intercepts first. An outcome that is not `allowed` has probability 0.
    """

    coefficients: Annotated[FloatArray, Array(np.float64, "origins", "outcomes", None, low=-1e50, high=1e50)]
    allowed: Annotated[BoolArray, Array(np.bool_, "origins", "outcomes")]

    @classmethod
    def of(cls, probabilities: FloatArray) -> "LogitTable":
        """Make a table without covariates from (origins, outcomes) probabilities. Zeros stay zero for good."""
        allowed = probabilities > 0
        return cls(np.log(np.where(allowed, probabilities, 1.0))[:, :, None], allowed)

    @property
    def n_terms(self) -> int:
        """The intercept and the slopes."""
        return self.coefficients.shape[2]

    @property
    def references(self) -> IntArray:
        """The outcome that each origin's log odds are against. In `transitions` it is staying, if allowed."""
        origins = np.arange(len(self.allowed))
        staying = origins % self.allowed.shape[1]  # the newest state of a history is its last digit
        return np.where(self.allowed[origins, staying], staying, self.allowed.argmax(axis=1))

    def n_free(self) -> IntArray:
        """Count each origin's free parameters. Its probabilities sum to 1, so one outcome has none."""
        return (self.allowed.sum(axis=1) - 1) * self.n_terms

    def with_slopes(self, n_slopes: int) -> "LogitTable":
        """Add slopes of zero."""
        return replace(self, coefficients=np.pad(self.coefficients, ((0, 0), (0, 0), (0, n_slopes))))

    def at_mean(self) -> FloatArray:
        """Return the (origins, outcomes) probabilities at the mean covariates, where every feature is 0."""
        logits = np.where(self.allowed, self.coefficients[:, :, 0], -np.inf)
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def probabilities(self, design: FloatArray) -> FloatArray:
        """Return (rows, origins, outcomes) for a (rows, terms) design, or one row for all if there are no slopes."""
        if self.n_terms == 1:
            return self.at_mean()[None]
        pairs = zip(self.coefficients, self.allowed, strict=True)
        return np.stack([np.exp(log_probabilities(design, *origin)) for origin in pairs], axis=1)

    def taken(self, origins: IntArray, outcomes: Any) -> "LogitTable":
        """Return the table with its origins and its outcomes in another order."""
        return LogitTable(self.coefficients[origins][:, outcomes], self.allowed[origins][:, outcomes])

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        require(self.coefficients.size and self.allowed.any(axis=1).all(), "has an origin with no outcome")


@dataclass(frozen=True, eq=False)
class HiddenParameters:
    """All that the likelihood needs."""

    order: Annotated[int, Number(0, MOST_ORDER)]
    hidden_order: Annotated[int, Number(1, MOST_ORDER)]
    first: LogitTable  # one origin
    transitions: LogitTable  # an origin per history
    emissions: list[LogitTable]  # per series; the origins are the contexts of each hidden state in turn
    # The features that have slopes, as places in `Coded.columns`.
    first_features: Annotated[tuple[int, ...], Array(np.int64, None, below="features")] = ()
    features: Annotated[tuple[int, ...], Array(np.int64, None, below="features")] = ()

    @property
    def n_hidden(self) -> int:
        return self.first.allowed.shape[1]

    @property
    def n_histories(self) -> int:
        return len(self.transitions.allowed)

    @property
    def tables(self) -> list[LogitTable]:
        """Every table, in the order that counts and errors follow too."""
        return [self.first, self.transitions, *self.emissions]

    def features_of_table(self, place: int) -> tuple[int, ...]:
        """Return the features that have slopes in the table at this place in `tables`. Emissions have none."""
        return {0: self.first_features, 1: self.features}.get(place, ())

    def with_tables(self, tables: list[LogitTable]) -> "HiddenParameters":
        """Return the same model with other `tables`."""
        return replace(self, first=tables[0], transitions=tables[1], emissions=tables[2:])

    def flattened(self) -> FloatArray:
        """Return all coefficients as one vector."""
        return np.concatenate([table.coefficients.ravel() for table in self.tables])

    def from_flat(self, vector: FloatArray) -> "HiddenParameters":
        """Return the parameters whose `flattened` is `vector`."""
        parts = np.split(vector, np.cumsum([table.coefficients.size for table in self.tables])[:-1])
        pairs = zip(self.tables, parts, strict=True)
        return self.with_tables(
            [LogitTable(part.reshape(one.coefficients.shape), one.allowed) for one, part in pairs]
        )

    def with_covariates(
        self, first_features: tuple[int, ...], features: tuple[int, ...]
    ) -> "HiddenParameters":
        """Give parameters without covariates a slope of zero on each of these features."""
        return replace(
            self,
            first=self.first.with_slopes(len(first_features)),
            transitions=self.transitions.with_slopes(len(features)),
            first_features=first_features,
            features=features,
        )

    def first_histories(self) -> IntArray:
        """Return the history of a first row in each hidden state, which is that state repeated."""
        all_ones = sum(
            self.n_hidden**digit for digit in range(self.hidden_order)
        )  # the number 11...1 in base H
        return np.arange(self.n_hidden) * all_ones

    def next_histories(self) -> IntArray:
        """Return (histories, hidden states): the history that results when each state follows each history."""
        newer = np.arange(self.n_histories) % (self.n_histories // self.n_hidden)  # without the oldest digit
        return newer[:, None] * self.n_hidden + np.arange(self.n_hidden)

    def over_first_histories(self, first: FloatArray) -> FloatArray:
        """Spread (n, 1, hidden states) probabilities of the table `first` into (n, histories)."""
        spread = np.zeros((len(first), self.n_histories))
        spread[:, self.first_histories()] = first[:, 0]
        return spread

    def between_histories(self, transitions: FloatArray) -> FloatArray:
        """Spread (n, histories, hidden states) probabilities of `transitions` into square matrices."""
        if self.hidden_order == 1:
            return transitions
        matrices = np.zeros((len(transitions), self.n_histories, self.n_histories))
        matrices[:, np.arange(self.n_histories)[:, None], self.next_histories()] = transitions
        return matrices

    def by_hidden_state(self, by_history: FloatArray) -> FloatArray:
        """Sum the last axis over the histories that end in each hidden state."""
        if self.hidden_order == 1:
            return by_history
        shape = (*by_history.shape[:-1], self.n_histories // self.n_hidden, self.n_hidden)
        return by_history.reshape(shape).sum(axis=-2)

    def label_probabilities(self, series: int) -> FloatArray:
        """Return one series' emissions as (hidden states, contexts, labels)."""
        table = self.emissions[series].at_mean()
        return table.reshape(self.n_hidden, -1, table.shape[1])

    def renumbered(self, old: IntArray) -> "HiddenParameters":
        """Return the same model, in which hidden state i is the one that was `old[i]`."""
        # With one axis for each of its digits, a history is renumbered by taking `old` along every axis.
        histories = np.arange(self.n_histories).reshape((self.n_hidden,) * self.hidden_order)
        # An emission table has a block of origins for each hidden state, and whole blocks change places.
        emissions = [
            table.taken(np.arange(len(table.allowed)).reshape(self.n_hidden, -1)[old].ravel(), slice(None))
            for table in self.emissions
        ]
        transitions = self.transitions.taken(histories[np.ix_(*[old] * self.hidden_order)].ravel(), old)
        return self.with_tables([self.first.taken(np.array([0]), old), transitions, *emissions])

    def fits_states(self, n_states: tuple[int, ...]) -> bool:
        """Say whether the tables have the shapes that the orders, the features and these labels call for."""
        hidden = self.n_hidden
        shapes = [
            (1, hidden, 1 + len(self.first_features)),
            (hidden**self.hidden_order, hidden, 1 + len(self.features)),
        ]
        shapes += [(hidden * (count + 1) ** self.order, count, 1) for count in n_states]
        return [table.coefficients.shape for table in self.tables] == shapes


def context_codes(labels: IntArray, n_labels: int) -> IntArray:
    """Code each row of (rows, order) past labels, oldest first, as one number in base `n_labels` + 1."""
    return labels @ (n_labels + 1) ** np.arange(labels.shape[1] - 1, -1, -1)


def whole_contexts(n_labels: int, order: int) -> IntArray:
    """Return the codes of the contexts that lie wholly within their sequence, in the order of their labels."""
    return context_codes(np.array(list(product(range(n_labels), repeat=order)), dtype=np.int64), n_labels)
