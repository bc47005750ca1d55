"""The long run of a chain of any order: its stationary distribution, entropy rate and first passage times.

A chain whose furthest lag is k is a first-order chain on the windows of its last k states. `window_chain` builds
that chain as a sparse matrix, on the windows that can be reached, and the rest is the theory of finite chains
(Kemeny and Snell, "Finite Markov Chains"). `MarkovChain` calls it for its results and its summary.

`smoothed.tree` holds the chain's counts. Its nodes are the pasts that occurred, and a *cell* is a node together with
a state that followed it. `smoothed.locate` gives the node of the longest recent part of a past that occurred.
`Rules` are the absorbing states and forbidden transitions. With Q the transitions among some transient windows,
`solve_transient` solves (I - Q) x = b, or its transpose.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import entr

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.errors import LagwiseError
from lagwise.models.base.rules.transitions import NO_RULES, Rules, SeriesRules
from lagwise.models.shared.chains.smoothing import SmoothedTree
from lagwise.numerics.absorbing import MOST_DENSE_STATES, can_reach, solve_transient
from lagwise.numerics.counting import group_patterns

MOST_TRANSITIONS = 20_000_000


class TooLargeError(LagwiseError):
    """The chain on windows would not fit the stated limit."""


class WindowChain(NamedTuple):
    """A first-order chain whose states are windows of recent states."""

    windows: CodeArray  # (windows, furthest lag), newest first
    transitions: Any  # sparse (windows, windows) transition probabilities
    start: FloatArray  # the distribution of the first window, from their frequencies in the data


class LongRun(NamedTuple):
    """The long run within each closed class, which is a set of windows that the chain never leaves."""

    shares: Any  # sparse (classes, states): the stationary distribution of the state
    entropy_rates: FloatArray
    chances: FloatArray  # of ending in the class, from `start`


def _check_size(size: float, most: int) -> None:
    if size > most:
        raise TooLargeError(
            f"The long run of this chain involves more than {most:,} transitions between pasts. Use a lower "
            "order or nearer lags, or estimate it from simulate()."
        )


def _obeying(
    rules: SeriesRules, last: CodeArray, sources: IntArray, states: IntArray, probabilities: FloatArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """Condition the transitions from the windows `sources` to `states` on the rules for each window's `last` state.

    The three arrays list the transitions, and are returned in the same form. Those from the windows that a rule
    binds go through a dense table, which `rules.restrict` changes in place.
    """
    bound, free = np.flatnonzero(rules.is_restricted[last]), ~rules.is_restricted[last[sources]]
    table = np.zeros((len(bound), rules.n_states))
    table[np.searchsorted(bound, sources[~free]), states[~free]] = probabilities[~free]
    rules.restrict(table, last[bound])
    rows, columns = np.nonzero(table)
    return (
        np.append(sources[free], bound[rows]),
        np.append(states[free], columns),
        np.append(probabilities[free], table[rows, columns]),
    )


def _first_windows(
    smoothed: SmoothedTree, lags: Sequence[int], most: int, rules: Rules
) -> tuple[CodeArray, FloatArray]:
    """Return the windows to start from, with their weights in the data.

    On lags 1 to k they are the pasts that occurred. Other lags leave gaps in a past, so all windows are listed.
    """
    tree, span, whole = smoothed.tree, max(lags, default=1), smoothed.tree.whole_pasts()
    if span > 1 and span == len(lags) and len(whole):
        windows = tree.pasts(whole)
    else:
        # The cap on the power avoids overflow, and is far above the limit. Window i is the number i in base
        # `n_states`.
        _check_size(float(tree.n_states) ** min(span, 60) * span, most)
        places = tree.n_states ** np.arange(span)[::-1]
        windows = (np.arange(tree.n_states**span)[:, None] // places % tree.n_states).astype(np.int32)
    nodes = smoothed.locate(windows[:, np.array(lags, dtype=np.int64) - 1])
    weights = np.where(np.isin(nodes, whole), tree.totals[nodes], 0) if len(whole) else np.ones(len(nodes))
    alive = ~rules.of(0, tree.n_states).is_absorbing[windows].any(axis=1)
    if weights[alive].any():  # no row was fitted after an end, whatever the lags see of it
        weights = np.where(alive, weights, 0)
    return windows, weights


def window_chain(
    smoothed: SmoothedTree, lags: Sequence[int], most: int = MOST_TRANSITIONS, rules: Rules = NO_RULES
) -> WindowChain:
    """Return the unsmoothed chain on windows, under the model's `rules`, if it has at most `most` transitions.

    After a past that was never followed, the chain moves as after the longest recent part of it that was.
    """
    tree, columns = smoothed.tree, np.array(lags, dtype=np.int64) - 1
    windows, start = _first_windows(smoothed, lags, most, rules)
    parts, done, n_transitions = [], 0, 0
    # Each round follows the windows that the last round reached for the first time.
    while done < len(windows):
        nodes = smoothed.locate(windows[done:, columns])
        n_transitions += int(np.diff(tree.cell_edges)[nodes].sum())
        # Long windows take more memory, so each transition counts once for every four steps of a window.
        _check_size(n_transitions * max(1, windows.shape[1] / 4), most)
        cells, sources = tree.cells_of(nodes)
        states = tree.cell_states[cells]
        probabilities = tree.counts[cells] / tree.totals[tree.cell_nodes[cells]]
        if rules:
            last = windows[done:, 0]
            sources, states, probabilities = _obeying(rules.series[0], last, sources, states, probabilities)
        sources = done + sources
        # A transition puts the new state first, and drops the oldest.
        reached = np.column_stack([states.astype(np.int32), windows[sources, :-1]])
        done = len(windows)
        # Merge equal windows. Known ones keep their numbers, and new ones get the next numbers.
        patterns, index, _ = group_patterns(np.concatenate([windows, reached]))
        numbers = np.full(len(patterns), -1)
        numbers[index[:done]] = np.arange(done)
        new = np.flatnonzero(numbers < 0)
        numbers[new] = done + np.arange(len(new))
        windows = np.concatenate([windows, patterns[new]])
        parts.append((probabilities, sources, numbers[index[done:]]))
    probabilities, sources, targets = map(np.concatenate, zip(*parts, strict=True))
    transitions = sparse.csr_array((probabilities, (sources, targets)), shape=(done, done))
    transitions.eliminate_zeros()
    return WindowChain(windows, transitions, np.pad(start / start.sum(), (0, done - len(start))))


def _stationary(transitions: Any) -> FloatArray:
    """Return the stationary distribution of an irreducible chain.

    A small one uses the elimination of Grassmann, Taksar and Heyman, which subtracts nothing and so keeps rare
    transitions exact.
    """
    size = transitions.shape[0]
    shares = np.ones(size)
    if size <= MOST_DENSE_STATES:
        matrix = transitions.toarray()
        # Remove the states from the last down, sending the paths through each straight on to where they lead.
        for last in range(size - 1, 0, -1):
            matrix[:last, last] /= max(matrix[last, :last].sum(), 1e-300)
            matrix[:last, :last] += np.outer(matrix[:last, last], matrix[last, :last])
        # Bring the states back in turn. Each gets the flow into it from the earlier ones.
        for state in range(1, size):
            shares[state] = shares[:state] @ matrix[:state, state]
            shares[: state + 1] /= shares[: state + 1].sum()
    else:
        # The shares are proportional to the mean visits between two visits to any one window, the anchor. A
        # common one is taken: the likeliest after three steps from a uniform start.
        anchor = int((transitions.sum(axis=0) @ transitions @ transitions).argmax())
        others = np.delete(np.arange(size), anchor)
        shares[others] = np.maximum(
            solve_transient(transitions, others, transitions[[anchor]].toarray()[0, others], transposed=True),
            0,
        )
    return shares / shares.sum()


def _closed_classes(transitions: Any) -> IntArray:
    """Return the closed class of each window, numbered in order of appearance, or -1 for a transient window."""
    count, component = csgraph.connected_components(transitions, connection="strong")
    sources, targets = transitions.nonzero()
    closed = np.ones(count, dtype=bool)
    # A set of windows that all reach each other is closed unless a transition leaves it.
    closed[component[sources[component[sources] != component[targets]]]] = False
    firsts = np.sort(np.unique(component, return_index=True)[1][closed])
    numbers = np.full(count, -1)
    numbers[component[firsts]] = np.arange(len(firsts))
    return numbers[component]


def long_run(chain: WindowChain, n_states: int) -> LongRun:
    """Find the closed classes, the long run within each, and the chance of ending in each."""
    transitions, classes = chain.transitions, _closed_classes(chain.transitions)
    closed, transient = np.flatnonzero(classes >= 0), np.flatnonzero(classes < 0)
    sizes = np.bincount(classes[closed])
    mass = np.ones(len(classes))
    for number in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(classes == number)
        mass[members] = _stationary(transitions[members][:, members])
    # `arrivals` is the chance of first entering a closed class at each window: at the start, or from a transient
    # window. With one class any positive values do, as they are normalised below.
    arrivals = np.ones(len(classes)) if len(sizes) == 1 else chain.start
    if len(sizes) > 1 and len(transient):
        visits = solve_transient(transitions, transient, chain.start[transient], transposed=True)
        arrivals = chain.start + visits @ transitions[transient]
    # The entropy of the next step from each window is its row's sum of -p log p.
    entropies = sparse.csr_array(
        (entr(transitions.data), transitions.indices, transitions.indptr), transitions.shape
    ).sum(axis=1)
    chances = np.bincount(classes[closed], arrivals[closed])
    return LongRun(
        # Windows with the same newest state are added up.
        shares=sparse.csr_array(
            (mass[closed], (classes[closed], chain.windows[closed, 0])), shape=(len(sizes), n_states)
        ),
        entropy_rates=np.bincount(classes[closed], (mass * entropies)[closed]).astype(np.float64),
        chances=chances / chances.sum(),
    )


def passage_times(chain: WindowChain, state: int) -> FloatArray:
    """Return the mean number of steps from each window until `state` next occurs, or infinity if it may never."""
    arrived = chain.windows[:, 0] == state
    stopped = sparse.diags_array((~arrived).astype(np.float64)) @ chain.transitions
    stopped.eliminate_zeros()
    # In the chain that stops on arrival, a window may fail if it can reach one from which there is no way to arrive.
    may_fail = can_reach(stopped, ~can_reach(stopped, arrived))
    waiting = np.flatnonzero(~arrived & ~may_fail)
    times = np.where(may_fail, np.inf, 0.0)
    times[waiting] = solve_transient(chain.transitions, waiting, np.ones(len(waiting)))
    # Taking one step first gives the return time for the windows that are at `state` already.
    return 1 + chain.transitions @ times
