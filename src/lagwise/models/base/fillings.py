"""The ways to fill the holes of some data, in the form that the one forward-backward pass takes.

`impute` needs each missing state's probability given the rows on both sides. A family with a hidden state lays out
the fillings itself (`Hooks._fillings`), and `impute` lists them for any other family. Either way they are a
`Fillings`, whose two methods give the probabilities and joint draws.

A *trellis* (see `numerics.forward_backward`) has some *nodes* at each row, which are the distinct pasts, and *edges*
that lead to them from the nodes of the row before. Each edge stands for one choice of the row's states.
A *filling* is one state for every hole, and so one path along the edges. `emissions` are the probabilities with which
a hidden state gives each observed label.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError
from lagwise.numerics.forward_backward import Trellis, draw_paths, forward, forward_backward


def sequences_with_holes(data: Coded) -> tuple[IntArray, IntArray]:
    """Return the first row of each sequence that has a hole, and the row after its last."""
    sequences = np.unique(data.sequence_of(data.holes()))
    return data.offsets[sequences], data.offsets[sequences + 1]


class Fillings(NamedTuple):
    """A trellis in which no two rows share an edge, with its three tables and what each edge stands for."""

    trellis: Trellis
    # A family without a hidden state is taken to have exactly one.
    first: FloatArray  # (n, hidden states): the distributions that a sequence may start from
    transitions: FloatArray  # (m, hidden states, hidden states): the matrices that a row may use
    likelihoods: (
        FloatArray  # (edges, hidden states): the probability of each edge's states, given the hidden state
    )
    rows: IntArray  # (edges,): the row of the data that each edge belongs to
    labels: CodeArray | IntArray  # (edges, series): its states; HOLE where the hidden state is to give one
    emissions: tuple[FloatArray, ...] = ()  # for those, by series: (hidden states, labels) probabilities

    def refuse_impossible_rows(self, data: Coded) -> None:
        """Raise an error that names the first row which has probability 0, however the holes are filled."""
        row_probabilities = forward(self.trellis, self.first, self.transitions, self.likelihoods).scales
        if not row_probabilities.all():
            # A row's pattern is its set of edges, and the first of those tells which row of the data it is.
            pattern = self.trellis.patterns[row_probabilities.argmin()]
            row = self.rows[[self.trellis.edge_offsets[pattern]]]
            raise LagwiseError(
                f"The model gives probability 0 to step {data.steps_before(row)[0] + 1:,} of sequence "
                f"{data.sequence_of(row)[0] + 1:,}, however its holes are filled. Correct the data, or fit a "
                "model that allows that move."
            )

    def probabilities(self, holes: IntArray, n_states: tuple[int, ...]) -> FloatArray:
        """Return (holes, states of all series): the probability of each state, given the rows on both sides.

        `holes` are sorted rows of the data. Those that the trellis does not cover get zeros.
        """
        once_each = np.ones(len(self.trellis.first_index))  # the weight of each sequence
        smoothed = forward_backward(self.trellis, self.first, self.transitions, self.likelihoods, once_each)
        # Find the edges whose row is a hole, and the place of that row among `holes`.
        places = np.minimum(np.searchsorted(holes, self.rows), len(holes) - 1)
        at_hole = np.flatnonzero(holes[places] == self.rows)
        # With a weight of 1, an edge's expected count in a hidden state is its probability.
        places, by_hidden_state = places[at_hole], smoothed.edges[at_hole]
        parts = []
        for series, count in enumerate(n_states):
            labels = self.labels[at_hole, series]
            # An edge that names its state adds its probability to it. Any other spreads it by the emissions.
            is_named = labels != HOLE
            cells = (places * count + labels)[is_named]
            part = np.bincount(cells, by_hidden_state.sum(axis=1)[is_named], len(holes) * count)
            part = part.reshape(len(holes), count).astype(np.float64, copy=False)
            if not is_named.all():
                np.add.at(part, places[~is_named], by_hidden_state[~is_named] @ self.emissions[series])
            parts.append(part)
        return np.hstack(parts)

    def fill(self, draws: CodeArray, generator: np.random.Generator) -> None:
        """Write one filling, drawn from the joint distribution of all, into each of the (draws, series, rows)."""
        paths = draw_paths(
            self.trellis, self.first, self.transitions, self.likelihoods, len(draws), generator
        )
        for codes, (edges, hidden_states) in zip(draws, paths, strict=True):
            labels = self.labels[edges].T
            for own, emissions in zip(labels, self.emissions, strict=False):
                unnamed = own == HOLE
                own[unnamed] = generator.multinomial(1, emissions[hidden_states[unnamed]]).argmax(axis=1)
            codes[:, self.rows[edges]] = labels
