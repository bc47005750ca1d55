"""What each group's sequences do, in the panel's commonest states. It serves the summary and the picture."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.saved import Array

_MOST_STATES = 12  # more could not be read in a picture


class TypicalTransition(NamedTuple):
    """The transition that sets a group apart."""

    last: int  # a state's code
    next: int
    own: float  # its probability in the group
    others: float  # and in all other groups together


class GroupProfiles(NamedTuple):
    """Each group's expected counts of one-step transitions."""

    states: Annotated[IntArray, Array(np.int64, "shown", below="states")]  # the codes of the commonest states
    # Counts as (groups, last state, next state). A last entry on each axis of states takes the rest.
    pairs: Annotated[FloatArray, Array(np.float64, "groups", None, None, low=0)]

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        """Refuse saved profiles whose two arrays do not match."""
        require(
            len(self.states) > 0 and set(self.pairs.shape[1:]) == {len(self.states) + 1},
            "has pairs of the wrong shape",
        )

    @classmethod
    def of(cls, data: Coded, memberships: FloatArray) -> "GroupProfiles":
        """Count the transitions of `data`, shared among the groups by the (sequences, groups) `memberships`."""
        rows = np.flatnonzero(data.y != HOLE)
        weights = data.weights_of(rows)
        totals = np.bincount(data.y[rows], weights, data.n_states[0])
        states = np.sort(np.argsort(-totals, kind="stable")[:_MOST_STATES])
        size = len(states) + 1  # the last place takes the rarer states, holes and starts
        places = np.full(data.n_states[0] + 1, size - 1)  # the extra entry is the one that HOLE (-1) reads
        places[states] = np.arange(len(states))
        cells = places[data.pasts(rows, [1])[:, 0]] * size + places[data.y[rows]]
        counts = sparse.coo_array((weights, (cells, data.sequence_of(rows))), (size**2, len(memberships)))
        return cls(states, np.ascontiguousarray((counts @ memberships).T).reshape(-1, size, size))

    def transitions(self) -> FloatArray:
        """Return the (groups, states, states) probabilities; 0 after a state that the group hardly has."""
        totals = self.pairs.sum(axis=2, keepdims=True)
        return (self.pairs / np.where(totals >= 1, totals, np.inf))[:, :-1, :-1]

    def commonest(self, group: int) -> tuple[int, float]:
        """Return the group's commonest state, and its share of the rows."""
        totals = self.pairs[group].sum(axis=0)
        return int(self.states[totals[:-1].argmax()]), float(totals[:-1].max() / max(totals.sum(), 1e-300))

    def contrast(self, group: int) -> TypicalTransition | None:
        """Return the transition that the group makes most clearly more often than the others do, if any.

        Square roots of frequencies have a variance of about 1 / (4 rows), so their difference is scaled by that.
        """
        counts = np.stack([self.pairs[group], np.delete(self.pairs, group, axis=0).sum(axis=0)])[:, :-1]
        # `counts` is (this group and all the others, last state, next state).
        n_rows = counts.sum(axis=2, keepdims=True)
        own, others = (counts / np.maximum(n_rows, 1e-300))[..., :-1]
        scores = (np.sqrt(own) - np.sqrt(others)) * np.sqrt(n_rows.min(axis=0))
        at = np.unravel_index(scores.argmax(), scores.shape)
        if scores[at] < 1:  # about two standard errors
            return None
        return TypicalTransition(
            int(self.states[at[0]]), int(self.states[at[1]]), float(own[at]), float(others[at])
        )
