"""The one forward-backward pass, the Viterbi path and random paths, for a chain whose states are not seen.

The method is the scaled recursion of Rabiner, "A tutorial on hidden Markov models and selected applications in
speech recognition". The model is given as three tables, into which each row of data points:

- `first` (n, states): the distribution of the hidden state in a sequence's first row;
- `transitions` (m, states, states): the matrix that leads into a row, so covariates or waits can choose it;
- `likelihoods` (edges, states): the probability of what the row shows, in each hidden state.

In a plain hidden Markov model a row has one edge, and `Trellis.plain` is all that is needed. Where a row's
likelihood depends on earlier rows that are missing, each way to fill them is a *node*, and the row has an *edge*
for each way to go from a node of the row before to one of its own. Rows with the same edges share a *pattern*.

The nodes of all rows lie end to end in one array. In the kernels, `here` is the place of the current row's first node,
`before` that of the row before, and `end` the place after the current row's last. `last` is the hidden state of the
row before. The forward recursion is alpha[target, state] = sum(alpha[source, last] * transition[last, state] *
likelihood[edge, state]) / scale, over the edges into the target and over `last`. The scale makes a row sum to 1.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.numerics.jit import vector_kernel

_UNROLLED_FROM, _MOST_UNROLLED = 500_000, 8  # rows and states; they change the speed and no result


class Trellis(NamedTuple):
    """Where each row of some sequences points in the tables. The kernels trust these indices."""

    offsets: IntArray  # sequence i is rows offsets[i] to offsets[i + 1]
    first_index: IntArray  # (sequences,) into `first`
    transition_index: CodeArray  # (rows,) into `transitions`; not read in a first row
    patterns: CodeArray  # (rows,)
    edge_offsets: IntArray  # pattern p has the edges edge_offsets[p] to edge_offsets[p + 1]
    sources: IntArray  # (edges,): the node of the row before; not read in a first row
    targets: IntArray  # (edges,): the node of the row itself
    n_nodes: IntArray  # (patterns,): how many nodes the row has

    @classmethod
    def plain(
        cls, offsets: IntArray, first_index: Any, transition_index: Any, likelihood_index: Any
    ) -> "Trellis":
        """Make the trellis in which each row has one edge, which is its row of `likelihoods`."""
        n_edges = int(np.max(likelihood_index, initial=0)) + 1
        return cls(
            np.array(offsets, dtype=np.int64),
            np.array(first_index, dtype=np.int64),
            np.array(transition_index, dtype=np.int32),
            np.array(likelihood_index, dtype=np.int32),
            np.arange(n_edges + 1),
            np.zeros(n_edges, dtype=np.int64),
            np.zeros(n_edges, dtype=np.int64),
            np.ones(n_edges, dtype=np.int64),
        )

    def total_nodes(self) -> int:
        """Count the nodes of all rows."""
        if self.n_nodes.max(initial=1) == 1:
            return len(self.patterns)
        return int(self.n_nodes[self.patterns].sum())


class Filtered(NamedTuple):
    """The result of the forward pass."""

    nodes: FloatArray  # (nodes of all rows, states): the probability of each, given the rows up to its own
    scales: FloatArray  # (rows,): the probability of each row, given those before it

    def logliks(self, offsets: IntArray) -> FloatArray:
        """Return the log-likelihood of each sequence. None may be empty."""
        with np.errstate(divide="ignore"):
            return np.add.reduceat(np.log(self.scales), offsets[:-1])


class Smoothed(NamedTuple):
    """The result of both passes. Each count is also the derivative of `loglik` in the log of its table's entry."""

    loglik: float
    nodes: FloatArray  # as in `Filtered`, but given the whole sequence
    first: FloatArray  # the expected counts, by weight, in the shapes of the three tables
    transitions: FloatArray
    edges: FloatArray


@vector_kernel
def _forward(
    trellis: Trellis,
    first: FloatArray,
    transitions: FloatArray,
    likelihoods: FloatArray,
    nodes: FloatArray,
    scales: FloatArray,
    size: tuple[int, ...],
) -> None:
    """Fill `nodes`, which start at 0, and `scales`. `size` comes from `_size`."""
    offsets, first_index, transition_index, patterns, edge_offsets, sources, targets, n_nodes = trellis
    n_states, before, here = len(size) if len(size) > 1 else first.shape[1], 0, 0
    for sequence in range(len(offsets) - 1):
        for row in range(offsets[sequence], offsets[sequence + 1]):
            pattern, matrix, total = patterns[row], transition_index[row], 0.0
            for edge in range(edge_offsets[pattern], edge_offsets[pattern + 1]):
                source, target = before + sources[edge], here + targets[edge]
                for state in range(n_states):
                    if row == offsets[sequence]:
                        mass = first[first_index[sequence], state]
                    else:
                        mass = 0.0
                        for last in range(n_states):
                            mass += nodes[source, last] * transitions[matrix, last, state]
                    mass *= likelihoods[edge, state]
                    nodes[target, state] += mass
                    total += mass
            scales[row] = total
            before, here = here, here + n_nodes[pattern]
            for node in range(before, here):
                for state in range(n_states):
                    if total > 0:
                        nodes[node, state] /= total
                    else:  # the model rules this row out, so the filter starts afresh
                        nodes[node, state] = 1 / (n_states * n_nodes[pattern])


@vector_kernel
def _backward(
    trellis: Trellis,
    first: FloatArray,
    transitions: FloatArray,
    likelihoods: FloatArray,
    weights: FloatArray,
    scales: FloatArray,
    nodes: FloatArray,
    counts: tuple[FloatArray, FloatArray, FloatArray],
    betas: FloatArray,
    onward: FloatArray,
    size: tuple[int, ...],
) -> None:
    """Turn the filtered `nodes` into smoothed ones, and add up `counts`.

    beta is the probability of the later rows given a node and state, over their probability given the rows so far.
    `betas`, which start at 0, hold it for this row and the one before, and `onward` is room for one number a state.
    The transitions' counts still lack their own probabilities as a factor.
    """
    offsets, first_index, transition_index, patterns, edge_offsets, sources, targets, n_nodes = trellis
    first_counts, transition_slopes, edge_counts = counts
    n_states, end = len(size) if len(size) > 1 else first.shape[1], len(nodes)
    for sequence in range(len(offsets) - 2, -1, -1):
        start, last_row, weight, now = offsets[sequence], offsets[sequence + 1] - 1, weights[sequence], 0
        for row in range(last_row, start - 1, -1):
            pattern, matrix, rescale = patterns[row], transition_index[row], 1 / scales[row]
            here = end - n_nodes[pattern]
            before = here - n_nodes[patterns[row - 1]] if row > start else here
            for edge in range(edge_offsets[pattern], edge_offsets[pattern + 1]):
                source, target = sources[edge], targets[edge]
                for state in range(n_states):
                    beta = 1.0 if row == last_row else betas[now, target, state]
                    onward[state] = likelihoods[edge, state] * beta * rescale
                    if row == start:
                        mass = first[first_index[sequence], state]
                        first_counts[first_index[sequence], state] += weight * mass * onward[state]
                    else:
                        mass = 0.0
                        for last in range(n_states):
                            mass += nodes[before + source, last] * transitions[matrix, last, state]
                    edge_counts[edge, state] += weight * mass * onward[state]
                for last in range(n_states if row > start else 0):
                    mass, beta = weight * nodes[before + source, last], 0.0
                    for state in range(n_states):
                        beta += transitions[matrix, last, state] * onward[state]
                        transition_slopes[matrix, last, state] += mass * onward[state]
                    betas[1 - now, source, last] += beta
            if row < last_row:
                for node in range(end - here):
                    for state in range(n_states):
                        nodes[here + node, state] *= betas[now, node, state]
                        betas[now, node, state] = 0.0
            end, now = here, 1 - now


@vector_kernel
def _viterbi(
    trellis: Trellis,
    first: FloatArray,
    transitions: FloatArray,
    likelihoods: FloatArray,
    best: FloatArray,
    pointers: CodeArray,
    path: CodeArray,
) -> None:
    """Fill `path`. The tables are logarithms, and `best`, which is (nodes, states), starts at minus infinity.

    `pointers` holds the node and state of the row before from which each best score came, as node * states + state.
    """
    offsets, first_index, transition_index, patterns, edge_offsets, sources, targets, n_nodes = trellis
    n_states, before, here = first.shape[1], 0, 0
    for sequence in range(len(offsets) - 1):
        start, stop = offsets[sequence], offsets[sequence + 1]
        for row in range(start, stop):
            pattern, matrix = patterns[row], transition_index[row]
            for edge in range(edge_offsets[pattern], edge_offsets[pattern + 1]):
                source, target = sources[edge], here + targets[edge]
                for state in range(n_states):
                    for last in range(1 if row == start else n_states):
                        if row == start:
                            score = first[first_index[sequence], state]
                        else:
                            score = best[before + source, last] + transitions[matrix, last, state]
                        score += likelihoods[edge, state]
                        if score > best[target, state]:
                            best[target, state], pointers[target, state] = score, source * n_states + last
            before, here = here, here + n_nodes[pattern]
        chosen, end = 0, here  # a node of the row times the states, plus a state
        for cell in range((here - before) * n_states):
            if (
                best[before + cell // n_states, cell % n_states]
                > best[before + chosen // n_states, chosen % n_states]
            ):
                chosen = cell
        for row in range(stop - 1, start - 1, -1):
            end -= n_nodes[patterns[row]]
            path[row] = chosen % n_states
            chosen = pointers[end + chosen // n_states, chosen % n_states]


@vector_kernel
def _draw(
    trellis: Trellis,
    transitions: FloatArray,
    likelihoods: FloatArray,
    nodes: FloatArray,
    uniforms: FloatArray,
    edges: IntArray,
    states: IntArray,
) -> None:
    """Fill `edges` and `states` with one path, backwards from the filtered `nodes`.

    A sequence's last node and state are drawn from the filter. Then each row draws the edge and the earlier state
    that led to its own, each in proportion to what it added to the filter. `uniforms` is (rows, 2), for those two.
    """
    offsets, _, transition_index, patterns, edge_offsets, sources, targets, n_nodes = trellis
    n_states, end = nodes.shape[1], len(nodes)
    for sequence in range(len(offsets) - 2, -1, -1):
        start, last_row = offsets[sequence], offsets[sequence + 1] - 1
        left, node, state = uniforms[last_row, 0], 0, 0
        here = end - n_nodes[patterns[last_row]]
        for cell in range((end - here) * n_states):
            mass = nodes[here + cell // n_states, cell % n_states]
            # Rounding may leave a little over, and the last possible cell then stays.
            if mass > 0 and left >= 0:
                left, node, state = left - mass, cell // n_states, cell % n_states
        for row in range(last_row, start - 1, -1):
            pattern, matrix = patterns[row], transition_index[row]
            end -= n_nodes[pattern]
            before = end - n_nodes[patterns[row - 1]] if row > start else end
            states[row], earlier_state, total = state, 0, 0.0
            for is_drawing in (False, True):  # the first round only adds up the masses
                left = uniforms[row, 1] * total
                for edge in range(edge_offsets[pattern], edge_offsets[pattern + 1]):
                    if targets[edge] != node:
                        continue
                    for last in range(n_states if row > start else 1):
                        mass = likelihoods[edge, state]
                        if row > start:
                            mass *= nodes[before + sources[edge], last] * transitions[matrix, last, state]
                        total += mass
                        if is_drawing and mass > 0 and left >= 0:
                            left, edges[row], earlier_state = left - mass, edge, last
            node, state = sources[edges[row]], earlier_state


def _size(nodes: FloatArray) -> tuple[int, ...]:
    """Return a tuple as long as the states are many, or of length 1 for the kernel that takes any number.

    A tuple's length is known to the compiler, which then unrolls the loops over states. Each length is compiled
    apart, so that pays only on long data.
    """
    n_nodes, n_states = nodes.shape
    return (0,) * n_states if n_nodes >= _UNROLLED_FROM and n_states <= _MOST_UNROLLED else (0,)


def _ordinary(*tables: FloatArray) -> list[FloatArray]:
    """Return the tables as writable doubles in C order, since each other layout would compile the kernels again."""
    return [np.require(table, np.float64, ["C", "W"]) for table in tables]


def forward(
    trellis: Trellis, first: FloatArray, transitions: FloatArray, likelihoods: FloatArray
) -> Filtered:
    """Filter every sequence. A row that the model rules out gets the scale 0, and uniform nodes."""
    filtered = Filtered(np.zeros((trellis.total_nodes(), first.shape[1])), np.empty(len(trellis.patterns)))
    first, transitions, likelihoods = _ordinary(first, transitions, likelihoods)
    _forward(trellis, first, transitions, likelihoods, filtered.nodes, filtered.scales, _size(filtered.nodes))
    return filtered


def forward_backward(
    trellis: Trellis, first: FloatArray, transitions: FloatArray, likelihoods: FloatArray, weights: FloatArray
) -> Smoothed:
    """Smooth every sequence, and count what is expected to have happened. `weights` are per sequence.

    If the model rules some row out, `loglik` is minus infinity and the other results mean nothing.
    """
    first, transitions, likelihoods, weights = _ordinary(first, transitions, likelihoods, weights)
    nodes, scales = filtered = forward(trellis, first, transitions, likelihoods)
    first_counts, edge_counts = np.zeros(first.shape), np.zeros(likelihoods.shape)
    slopes = np.zeros(
        transitions.shape
    )  # the derivatives of the log-likelihood in the transition probabilities
    counts = (first_counts, slopes, edge_counts)
    betas, onward = np.zeros((2, trellis.n_nodes.max(), first.shape[1])), np.empty(first.shape[1])
    _backward(
        trellis, first, transitions, likelihoods, weights, scales, nodes, counts, betas, onward, _size(nodes)
    )
    loglik = float(weights @ filtered.logliks(trellis.offsets))
    return Smoothed(loglik, nodes, first_counts, slopes * transitions, edge_counts)


def viterbi(
    trellis: Trellis, first: FloatArray, transitions: FloatArray, likelihoods: FloatArray
) -> CodeArray:
    """Return each row's hidden state on the likeliest path through the states and the nodes together."""
    shape, path = (trellis.total_nodes(), first.shape[1]), np.empty(len(trellis.patterns), dtype=np.int32)
    with np.errstate(divide="ignore"):
        first, transitions, likelihoods = _ordinary(np.log(first), np.log(transitions), np.log(likelihoods))
    _viterbi(
        trellis, first, transitions, likelihoods, np.full(shape, -np.inf), np.zeros(shape, np.int32), path
    )
    return path


def draw_paths(
    trellis: Trellis,
    first: FloatArray,
    transitions: FloatArray,
    likelihoods: FloatArray,
    n_draws: int,
    generator: np.random.Generator,
) -> Iterator[tuple[IntArray, IntArray]]:
    """Yield paths from their distribution given the data, each as the edge and the hidden state of every row.

    This is forward filtering with backward sampling. The model must rule no row out.
    """
    if not n_draws:
        return
    nodes, n_rows = forward(trellis, first, transitions, likelihoods).nodes, len(trellis.patterns)
    transitions, likelihoods = _ordinary(transitions, likelihoods)
    for _ in range(n_draws):
        edges, states = np.zeros((2, n_rows), dtype=np.int64)
        _draw(trellis, transitions, likelihoods, nodes, generator.random((n_rows, 2)), edges, states)
        yield edges, states
