"""The long run of a chain of any order, through the first-order chain on its windows of recent states."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import entr

from lagwise.arrays import CodeArray, FloatArray, IntArray, joined_ranges
from lagwise.errors import LagwiseError
from lagwise.models.base.rules.transitions import NO_RULES, Rules, SeriesRules
from lagwise.models.shared.chains.smoothing import SmoothedTree
from lagwise.numerics.absorbing import MOST_DENSE_STATES, can_reach, solve_transient
from lagwise.numerics.counting import group_patterns

MOST_MOVES = 20_000_000


class TooLargeError(LagwiseError):
    """The chain on windows would not fit the stated limit."""


class WindowChain(NamedTuple):
    windows: CodeArray  # (windows, furthest lag), newest first
    moves: Any  # sparse (windows, windows) transition probabilities
    start: FloatArray  # a law on the windows, from their frequency in the data


class LongRun(NamedTuple):
    """One entry per closed class: a set of windows that the chain never leaves."""

    laws: Any  # sparse (classes, states): the stationary law of the state
    entropy_rates: FloatArray
    chances: FloatArray  # of ending in the class, from `start`


def _check_size(moves: float, most: int) -> None:
    if moves > most:
        raise TooLargeError(
            f"The long run of this chain involves more than {most:,} transitions between pasts. Use a lower "
            "order or nearer lags, or estimate it from simulate()."
        )


def _obeying(
    rules: SeriesRules, last: CodeArray, lines: IntArray, states: CodeArray, chances: FloatArray
) -> tuple[IntArray, CodeArray, FloatArray]:
    """Moves from the windows `lines` to `states`, with those after a restricted `last` state conditioned."""
    bound = np.flatnonzero(rules.is_restricted[last])
    free = ~rules.is_restricted[last[lines]]
    laws = np.zeros((len(bound), rules.n_states))
    laws[np.searchsorted(bound, lines[~free]), states[~free]] = chances[~free]
    rules.restrict(laws, last[bound])
    line, state = np.nonzero(laws)
    return (
        np.append(lines[free], bound[line]),
        np.append(states[free], state).astype(np.int32),
        np.append(chances[free], laws[line, state]),
    )


def window_chain(
    smoothed: SmoothedTree, lags: Sequence[int], most: int = MOST_MOVES, rules: Rules = NO_RULES
) -> WindowChain:
    """The unsmoothed chain, under the model's `rules`.

    A past that was never followed moves as its longest part that was.
    """
    tree, span = smoothed.tree, max(lags, default=1)
    whole = tree.whole_pasts()
    columns = np.array(lags, dtype=np.int64) - 1
    if span > 1 and span == len(lags) and len(whole):
        windows = tree.pasts(whole)
    else:
        _check_size(float(tree.n_states) ** min(span, 60) * span, most)
        places = tree.n_states ** np.arange(span)[::-1]
        windows = (np.arange(tree.n_states**span)[:, None] // places % tree.n_states).astype(np.int32)
    nodes = smoothed.locate(windows[:, columns])
    start = np.where(np.isin(nodes, whole), tree.totals[nodes], 0) if len(whole) else np.ones(len(nodes))
    alive = ~rules.of(0, tree.n_states).is_absorbing[windows].any(axis=1)
    if start[alive].any():  # no row was fitted after an end, whatever the lags see of it
        start = start * alive
    parts, done, n_moves = [], 0, 0
    while done < len(windows):
        nodes = smoothed.locate(windows[done:, columns])
        first, last = tree.cell_edges[nodes], tree.cell_edges[nodes + 1]
        n_moves += int((last - first).sum())
        _check_size(n_moves * max(1, span / 4), most)
        cells, lines = joined_ranges(first, last), np.repeat(np.arange(len(nodes)), last - first)
        states = tree.cell_states[cells].astype(np.int32)
        chances = tree.counts[cells] / tree.totals[tree.cell_nodes[cells]]
        if rules:
            lines, states, chances = _obeying(rules.series[0], windows[done:, 0], lines, states, chances)
        sources = done + lines
        reached = np.column_stack([states, windows[sources, :-1]])
        done = len(windows)
        patterns, index, _ = group_patterns(np.concatenate([windows, reached]))
        numbers = np.full(len(patterns), -1)
        numbers[index[:done]] = np.arange(done)
        new = np.flatnonzero(numbers < 0)
        numbers[new] = done + np.arange(len(new))
        windows = np.concatenate([windows, patterns[new]])
        parts.append((chances, sources, numbers[index[done:]]))
    chances, sources, targets = map(np.concatenate, zip(*parts, strict=True))
    moves = sparse.csr_array((chances, (sources, targets)), shape=(done, done))
    moves.eliminate_zeros()
    return WindowChain(windows, moves, np.pad(start / start.sum(), (0, done - len(start))))


def _stationary(moves: Any) -> FloatArray:
    """Of an irreducible chain. Small ones use Grassmann, Taksar and Heyman's subtraction-free elimination."""
    size = moves.shape[0]
    law = np.ones(size)
    if size <= MOST_DENSE_STATES:
        matrix = moves.toarray()
        for last in range(size - 1, 0, -1):
            matrix[:last, last] /= max(matrix[last, :last].sum(), 1e-300)
            matrix[:last, :last] += np.outer(matrix[:last, last], matrix[last, :last])
        for state in range(1, size):
            law[state] = law[:state] @ matrix[:state, state]
            law[: state + 1] /= law[: state + 1].sum()
    else:  # the visits to each window between two visits to a common one
        anchor = int((moves.sum(axis=0) @ moves @ moves).argmax())
        others = np.delete(np.arange(size), anchor)
        law[others] = np.maximum(
            solve_transient(moves, others, moves[[anchor]].toarray()[0, others], transposed=True), 0
        )
    return law / law.sum()


def _closed_classes(moves: Any) -> IntArray:
    """The closed class of each window, numbered in order of appearance, or -1 for a transient window."""
    count, component = csgraph.connected_components(moves, connection="strong")
    sources, targets = moves.nonzero()
    closed = np.ones(count, dtype=bool)
    closed[component[sources[component[sources] != component[targets]]]] = False
    firsts = np.sort(np.unique(component, return_index=True)[1][closed])
    numbers = np.full(count, -1)
    numbers[component[firsts]] = np.arange(len(firsts))
    return numbers[component]


def long_run(chain: WindowChain, n_states: int) -> LongRun:
    moves, classes = chain.moves, _closed_classes(chain.moves)
    closed, transient = np.flatnonzero(classes >= 0), np.flatnonzero(classes < 0)
    sizes = np.bincount(classes[closed])
    mass = np.ones(len(classes))
    for number in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(classes == number)
        mass[members] = _stationary(moves[members][:, members])
    arrivals = np.ones(len(classes)) if len(sizes) == 1 else chain.start
    if len(sizes) > 1 and len(transient):
        visits = solve_transient(moves, transient, chain.start[transient], transposed=True)
        arrivals = chain.start + visits @ moves[transient]
    entropies = sparse.csr_array((entr(moves.data), moves.indices, moves.indptr), moves.shape).sum(axis=1)
    chances = np.bincount(classes[closed], arrivals[closed])
    return LongRun(
        sparse.csr_array((mass[closed], (classes[closed], chain.windows[closed, 0])), (len(sizes), n_states)),
        np.bincount(classes[closed], (mass * entropies)[closed]).astype(np.float64),
        chances / chances.sum(),
    )


def passage_times(chain: WindowChain, state: int) -> FloatArray:
    """From each window, the mean number of steps until `state` next occurs. Infinite if it may never."""
    arrived = chain.windows[:, 0] == state
    stopped = sparse.diags_array((~arrived).astype(np.float64)) @ chain.moves
    stopped.eliminate_zeros()
    may_fail = can_reach(stopped, ~can_reach(stopped, arrived))
    waiting = np.flatnonzero(~arrived & ~may_fail)
    times = np.where(may_fail, np.inf, 0.0)
    times[waiting] = solve_transient(chain.moves, waiting, np.ones(len(waiting)))
    return 1 + chain.moves @ times
