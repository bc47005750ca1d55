"""A full chain's counts as labelled tables, with intervals, and as the record behind its picture.

Tables hold the unsmoothed frequencies, under the model's rules. Pasts are stored newest first and shown oldest
first. `MarkovChain` and `SparseMarkovChain` build their results and summaries from these functions.

`chain.tree` holds the counts. Its nodes are the pasts that occurred, numbered by length, so the nodes from
`node_edges[-2]` on have all the chain's lags. A *cell* is a node together with a state that followed it. `totals`
has one entry per node, and `counts` and `cell_states` have one per cell. `chain.smoothed.locate` gives the node of
the longest recent part of a past that occurred, which is 0 if none did. `Rules` are the absorbing states and
forbidden transitions, and `rules.of(0, n_states)` gives those of the one series.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.labels import Label, label_array
from lagwise.data.limits import check_memory
from lagwise.display.figures.transition_grid import LONGEST_LINE, MOST_COLUMNS, MOST_LINES, TransitionPicture
from lagwise.display.words import counted, joined
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.chains.counts import CountTree
from lagwise.models.shared.chains.fitted import Chain
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.dependence import t_quantile

MOST_STATES_SHOWN = 18  # with more, tables list only the transitions that occurred


def state_index(labels: Sequence[Label], name: str | None = None) -> pd.Index:
    return pd.Index(label_array(tuple(labels)), name=name)


def past_index(pasts: CodeArray, lags: Sequence[int], labels: Sequence[Label]) -> pd.Index:
    """Return an index of pasts, with one level per lag, oldest first."""
    names, states = [f"lag {lag}" for lag in reversed(lags)], state_index(labels)
    if len(lags) <= 1:
        return states.take(pasts[:, 0]).rename(names[0]) if lags else pd.RangeIndex(len(pasts))
    # pandas takes the labels True and 1 for one, and would refuse them as a level.
    return pd.MultiIndex([states] * len(lags), list(pasts.T[::-1]), names=names, verify_integrity=False)


def past_text(past: CodeArray, labels: Sequence[Label]) -> str:
    """Write a past in time order, with arrows."""
    return " \u2192 ".join(str(labels[state]) for state in past[::-1]) or "any past"


def clipped(labels: Sequence[Label], order: int) -> list[str]:
    """Cut the labels so that a past of `order` states fits beside a picture, with each state still in view."""
    # Each state gets an equal part of the line, less room for its arrow, but at least 5 characters.
    most = max(LONGEST_LINE // max(order, 1) - 4, 5)
    return [text if len(text) <= most else text[: most - 1] + "\u2026" for text in map(str, labels)]


def listed_pasts(chain: Chain, rules: Rules) -> tuple[CodeArray, IntArray]:
    """Return the pasts that tables show, in order, with their nodes.

    With one lag these are all the states. With more, they are the pasts that occurred and those that end in an
    absorbing state.
    """
    tree = chain.tree
    if len(chain.lags) == 1:
        pasts = np.arange(tree.n_states, dtype=np.int32)[:, None]
        return pasts, chain.smoothed.locate(pasts)
    nodes = tree.whole_pasts()
    pasts = tree.pasts(nodes)
    if rules.absorbing and chain.lags and chain.lags[-1] == len(chain.lags):
        # No row is fitted after an absorbing state, so the tree lacks those pasts. On lags 1 to k, they are found by
        # moving each window on by one step.
        reached = np.column_stack([chain.windows.states, chain.windows.pasts[:, :-1]])
        is_whole = ((reached >= 0) & (reached < tree.n_states)).all(axis=1)
        ending = is_whole & np.isin(reached[:, 0], rules.absorbing)
        pasts = group_patterns(np.concatenate([pasts, reached[ending]])).patterns
        nodes = chain.smoothed.locate(pasts)
    order = np.lexsort(pasts.T) if chain.lags else [0]
    return pasts[order], nodes[order]


def _last_states(chain: Chain, pasts: CodeArray) -> CodeArray:
    """Return each past's state at lag 1, on which the rules depend, or `HOLE` if the chain does not use that lag."""
    return pasts[:, 0] if chain.lags[:1] == [1] else np.full(len(pasts), HOLE, dtype=np.int32)


def rows_after(tree: CountTree, nodes: IntArray) -> FloatArray:
    """Return the weight of the rows after each past: 0 if it never occurred, and has a shorter past's node."""
    return np.where(nodes >= tree.node_edges[-2], tree.totals[nodes], 0)


def count_table(tree: CountTree, nodes: IntArray) -> FloatArray:
    """Return the (nodes, states) counts."""
    check_memory(
        16.0 * len(nodes) * tree.n_states,
        "The table",
        "Use transitions(), which lists only those that occur.",
    )
    (cells, places), table = tree.cells_of(nodes), np.zeros((len(nodes), tree.n_states))
    table[places, tree.cell_states[cells]] = tree.counts[cells]
    return table


def frequencies(chain: Chain, pasts: CodeArray, nodes: IntArray, rules: Rules) -> FloatArray:
    """Return the (pasts, states) frequencies, conditioned on obeying the rules."""
    probabilities = count_table(chain.tree, nodes) / chain.tree.totals[nodes, None]
    rules.of(0, chain.tree.n_states).restrict(probabilities, _last_states(chain, pasts))
    return probabilities


def wilson_interval(counts: FloatArray, totals: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
    """Return Wilson's score interval, which keeps its coverage at small counts and stays within 0 and 1.

    For n of N rows, it is (n + z^2 / 2 +- z sqrt(n (1 - n / N) + z^2 / 4)) / (N + z^2), with z the normal quantile.
    """
    z = t_quantile(level, np.inf)
    reach = z * np.sqrt(counts * (1 - counts / totals) + z**2 / 4)
    lower, upper = ((counts + z**2 / 2 + side * reach) / (totals + z**2) for side in (-1, 1))
    return np.where(counts > 0, np.maximum(lower, 0), 0), np.where(counts < totals, np.minimum(upper, 1), 1)


def design_factors(chain: Chain, nodes: IntArray, states: IntArray | CodeArray, level: float) -> FloatArray:
    """Return what to divide the counts by, for transitions from deepest `nodes` to `states`.

    A transition that never occurred takes the largest factor of its past.
    """
    if chain.design_effects is None or not len(nodes):
        return np.ones(len(nodes))
    tree, effects = chain.tree, chain.design_effects
    deepest = tree.cells_at(tree.depth)
    cell_nodes = tree.cell_nodes[deepest]
    # No cluster can tell less than one row does, so a factor is at most the rows per cluster. `least` is the
    # factor that would apply without any dependence.
    most = np.maximum(tree.totals[cell_nodes] / np.maximum(effects.n_clusters, 1), effects.least)
    factors, largest = np.zeros(len(tree.counts)), np.zeros(len(tree.totals))
    factors[deepest] = np.maximum(np.minimum(effects.factors(level), most), 1e-100)
    np.maximum.at(largest, cell_nodes, factors[deepest])
    cells = tree.find_cells(nodes, states)
    return np.where(cells >= 0, factors[cells], largest[nodes])


def transition_list(chain: Chain, labels: Sequence[Label], rules: Rules, level: float | None) -> pd.DataFrame:
    """Return the table of `MarkovChain.transitions`. `level` is None for given parameters, which have no counts.

    No row is fitted after an absorbing state, so the certain transitions from those pasts are added at the end.
    """
    tree, own_rules = chain.tree, rules.of(0, len(labels))
    pasts, nodes = listed_pasts(chain, rules)
    seen = nodes >= tree.node_edges[-2]
    ended = pasts[~seen & own_rules.is_absorbing[_last_states(chain, pasts)]]
    pasts, nodes = pasts[seen], nodes[seen]
    if tree.n_states <= MOST_STATES_SHOWN:
        counts = count_table(tree, nodes).ravel()
        places, states = np.divmod(np.arange(len(counts)), tree.n_states)
    else:
        cells, places = tree.cells_of(nodes)
        counts, states = tree.counts[cells], tree.cell_states[cells]
    pasts, nodes = pasts[places], nodes[places]
    names, totals = label_array(tuple(labels)), tree.totals[nodes]
    all_pasts, certain = np.concatenate([pasts, ended]), np.ones(len(ended))
    columns: dict[str, Any] = {
        f"lag {lag}": names[all_pasts[:, column]] for column, lag in reversed(list(enumerate(chain.lags)))
    }
    columns["next"] = names[np.append(states, ended[:, :1])]
    if level is not None:
        columns["count"] = np.append(counts, np.zeros(len(ended)))
    columns["probability"] = np.append(counts / totals, certain)
    if level is not None:
        factors, last = design_factors(chain, nodes, states, level), _last_states(chain, pasts)
        bounds = wilson_interval(counts / factors, totals / factors, level)
        # A probability that the rules fix at 0 or 1 has no interval. The appended 0 is what `HOLE`, which is -1,
        # reads.
        fixed = own_rules.is_forbidden(last, states) | (np.append(own_rules.n_allowed(), 0)[last] == 1)
        for name, bound in zip(("lower", "upper"), bounds, strict=True):
            columns[name] = np.append(np.where(fixed, counts / totals, bound), certain)
    return pd.DataFrame(columns)


def notes_on_pasts(
    chain: Chain, labels: Sequence[Label], rules: Rules, starts_apart: bool, furthest: int
) -> list[str]:
    """Return notes on the rows and pasts that the table does not cover.

    `furthest` is the order that predicts, which may be higher than the one reported.
    """
    tree, notes = chain.tree, []
    if starts_apart:
        notes.append("The first state of a sequence has probabilities of its own, and is not in the table.")
    if furthest > len(chain.lags):
        notes.append(
            f"Rows within {counted(furthest, 'step')} of a sequence's start or of a missing state behave "
            "differently, and are predicted apart. That is no sign of longer memory."
        )
    if len(chain.lags) == 1:
        unfollowed = np.flatnonzero(listed_pasts(chain, rules)[1] == 0)
        never = [labels[state] for state in unfollowed.tolist() if state not in rules.absorbing]
        if never:
            notes.append(
                f"Nothing follows {joined(never, 6)} in the data, so the overall frequencies apply there."
            )
    short = tree.totals[tree.symbols >= tree.n_states].sum()
    if short:
        notes.append(
            f"Too near a start or a missing state to have every lag: {counted(round(short, 1), 'row')}. They get "
            "probabilities of their own, which count as parameters."
        )
    return notes


def commonest(weights: FloatArray, most: int) -> IntArray:
    """Return the positions of the largest weights, in their own order."""
    return np.sort(np.argsort(-weights, kind="stable")[:most])


def chain_picture(chain: Chain, labels: Sequence[Label], rules: Rules, fitted: bool) -> TransitionPicture:
    """Return what `plot` draws: the frequencies of the commonest states after the commonest pasts."""
    tree = chain.tree
    pasts, nodes = listed_pasts(chain, rules)
    rows = rows_after(tree, nodes)
    shown = commonest(rows, MOST_LINES)
    counts = count_table(tree, nodes[shown])
    columns, short = commonest(counts.sum(axis=0), MOST_COLUMNS), clipped(labels, len(chain.lags))
    return TransitionPicture(
        "Past" if len(chain.lags) < 2 else "Past, oldest first",
        [past_text(past, short) for past in pasts[shown]],
        [labels[state] for state in columns],
        frequencies(chain, pasts[shown], nodes[shown], rules)[:, columns],
        rows[shown] if fitted else None,
        len(nodes),
        len(labels),
    )
