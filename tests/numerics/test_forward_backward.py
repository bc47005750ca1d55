"""The forward-backward pass and the Viterbi path against every path of a tiny trellis."""

import itertools

import numpy as np
import pytest

from lagwise.numerics.forward_backward import Trellis, forward, forward_backward, viterbi

# The patterns: one edge; one node into two; two into two; two into one.
TRELLIS = Trellis(
    offsets=np.array([0, 4, 5, 7]),
    first_index=np.array([0, 1, 1]),
    transition_index=np.array([0, 1, 0, 1, 0, 0, 1], dtype=np.int32),
    patterns=np.array([0, 1, 2, 3, 0, 1, 2], dtype=np.int32),
    edge_offsets=np.array([0, 1, 3, 7, 9]),
    sources=np.array([0, 0, 0, 0, 0, 1, 1, 0, 1]),
    targets=np.array([0, 0, 1, 0, 1, 0, 1, 0, 0]),
    n_nodes=np.array([1, 2, 2, 1]),
)


def paths_of(sequence, first, transitions, likelihoods):
    """Each connected path of edges and states, with its probability."""
    rows = np.arange(*TRELLIS.offsets[sequence : sequence + 2])
    choices = [range(*TRELLIS.edge_offsets[pattern : pattern + 2]) for pattern in TRELLIS.patterns[rows]]
    for edges in map(np.array, itertools.product(*choices)):
        if (TRELLIS.targets[edges[:-1]] == TRELLIS.sources[edges[1:]]).all():
            for states in map(np.array, itertools.product(range(3), repeat=len(rows))):
                steps = (TRELLIS.transition_index[rows[1:]], states[:-1], states[1:])
                mass = first[TRELLIS.first_index[sequence], states[0]] * transitions[steps].prod()
                yield rows, edges, states, steps, mass * likelihoods[edges, states].prod()


def test_every_result_equals_enumeration():
    rng, weights = np.random.default_rng(0), np.array([1.0, 2.5, 3.0])
    tables = rng.dirichlet(np.ones(3), 2), rng.dirichlet(np.ones(3), (2, 3)), rng.random((9, 3))
    first, transitions, edge_counts = (np.zeros(table.shape) for table in tables)
    first_nodes = np.append(0, TRELLIS.n_nodes[TRELLIS.patterns].cumsum())
    nodes, loglik, best = np.zeros((first_nodes[-1], 3)), 0.0, []
    for sequence, weight in enumerate(weights):
        paths = list(paths_of(sequence, *tables))
        total = sum(path[-1] for path in paths)
        loglik += weight * np.log(total)
        best += max(paths, key=lambda path: path[-1])[2].tolist()
        for rows, edges, states, steps, mass in paths:
            nodes[first_nodes[rows] + TRELLIS.targets[edges], states] += mass / total
            first[TRELLIS.first_index[sequence], states[0]] += weight * mass / total
            np.add.at(transitions, steps, weight * mass / total)
            np.add.at(edge_counts, (edges, states), weight * mass / total)
    found = forward_backward(TRELLIS, *tables, weights)
    assert found.loglik == pytest.approx(loglik)
    for one, expected in zip(found[1:], (nodes, first, transitions, edge_counts), strict=True):
        np.testing.assert_allclose(one, expected)
    assert viterbi(TRELLIS, *tables).tolist() == best


def test_the_filter_goes_on_after_an_impossible_row():
    trellis = Trellis.plain(np.array([0, 3]), [0], [0, 0, 0], [0, 1, 1])
    filtered = forward(trellis, np.array([[1.0, 0]]), np.eye(2)[None], np.eye(2))
    assert filtered.scales.tolist() == [1, 0, 0.5]
