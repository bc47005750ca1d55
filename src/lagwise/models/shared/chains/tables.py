"""A full chain's counts as labelled tables and sentences."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray, joined_ranges
from lagwise.data.coding.labels import Label, label_array
from lagwise.data.limits import check_memory
from lagwise.display.figures.transition_grid import LONGEST_LINE, MOST_COLUMNS, MOST_LINES, TransitionPicture
from lagwise.display.summary import Section
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.chains.counts import CountTree
from lagwise.models.shared.chains.fitted import Chain
from lagwise.models.shared.chains.long_run import long_run, window_chain
from lagwise.numerics.counting import group_patterns

MOST_STATES_SHOWN = 18
_MOST_MOVES_IN_SUMMARY = 300_000
_MOST_LAGS_IN_SUMMARY = 16


def state_index(labels: Sequence[Label], name: str | None = None) -> pd.Index:
    return pd.Index(label_array(tuple(labels)), name=name)


def past_index(pasts: CodeArray, lags: Sequence[int], labels: Sequence[Label]) -> pd.Index:
    """One level per lag, oldest first."""
    names, states = [f"lag {lag}" for lag in reversed(lags)], state_index(labels)
    if len(lags) <= 1:
        return states.take(pasts[:, 0]).rename(names[0]) if lags else pd.RangeIndex(len(pasts))
    # pandas takes the labels True and 1 for one, and would refuse them as a level.
    return pd.MultiIndex([states] * len(lags), list(pasts.T[::-1]), names=names, verify_integrity=False)


def past_text(past: CodeArray, labels: Sequence[Label]) -> str:
    return " \u2192 ".join(str(labels[state]) for state in past[::-1]) or "any past"


def clipped(labels: Sequence[Label], order: int) -> list[str]:
    """Labels cut so that a past of `order` states fits beside a picture, with each state still in view."""
    most = max(LONGEST_LINE // max(order, 1) - 4, 5)
    return [text if len(text) <= most else text[: most - 1] + "\u2026" for text in map(str, labels)]


def listed_pasts(chain: Chain, rules: Rules) -> tuple[CodeArray, IntArray]:
    """The pasts that tables show, and their nodes: every state for one lag, else those that occurred."""
    tree = chain.tree
    if len(chain.lags) == 1:
        pasts = np.arange(tree.n_states, dtype=np.int32)[:, None]
        return pasts, chain.smoothed.locate(pasts)
    pasts, nodes = tree.pasts(whole := tree.whole_pasts()), whole
    if rules.absorbing and chain.lags and chain.lags[-1] == len(chain.lags):  # no row is fitted after an end
        reached = np.column_stack([chain.windows.states, chain.windows.pasts[:, :-1]])
        ending = np.isin(reached[:, 0], rules.absorbing) & ((reached >= 0) & (reached < tree.n_states)).all(
            axis=1
        )
        pasts = group_patterns(np.concatenate([pasts, reached[ending]])).patterns
        nodes = chain.smoothed.locate(pasts)
    order = np.lexsort(pasts.T) if chain.lags else [0]
    return pasts[order], nodes[order]


def _last_states(chain: Chain, pasts: CodeArray) -> CodeArray:
    return pasts[:, 0] if chain.lags[:1] == [1] else np.full(len(pasts), HOLE, dtype=np.int32)


def _rows_after(tree: CountTree, nodes: IntArray) -> FloatArray:
    """0 for a past that stands at the node of a shorter one."""
    return np.where(nodes >= tree.node_edges[-2], tree.totals[nodes], 0)


def count_table(tree: CountTree, nodes: IntArray) -> FloatArray:
    """(nodes, states)."""
    check_memory(
        16.0 * len(nodes) * tree.n_states,
        "The table",
        "Use transitions(), which lists only those that occur.",
    )
    starts, stops = tree.cell_edges[nodes], tree.cell_edges[nodes + 1]
    cells, table = joined_ranges(starts, stops), np.zeros((len(nodes), tree.n_states))
    table[np.repeat(np.arange(len(nodes)), stops - starts), tree.cell_states[cells]] = tree.counts[cells]
    return table


def frequencies(chain: Chain, pasts: CodeArray, nodes: IntArray, rules: Rules) -> FloatArray:
    laws = count_table(chain.tree, nodes) / chain.tree.totals[nodes, None]
    rules.of(0, chain.tree.n_states).restrict(laws, _last_states(chain, pasts))
    return laws


def wilson_interval(counts: FloatArray, totals: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
    """Wilson's score interval, which keeps its coverage at small counts and stays within 0 and 1."""
    z = -ndtri((1 - level) / 2)
    reach = z * np.sqrt(counts * (1 - counts / totals) + z**2 / 4)
    lower, upper = ((counts + z**2 / 2 + side * reach) / (totals + z**2) for side in (-1, 1))
    return np.where(counts > 0, np.maximum(lower, 0), 0), np.where(counts < totals, np.minimum(upper, 1), 1)


def _design_effects(chain: Chain, nodes: IntArray, states: IntArray, level: float) -> FloatArray:
    """Of transitions from the deepest `nodes`. One that never occurred takes the largest of its past."""
    if chain.spread is None or not len(nodes):
        return np.ones(len(nodes))
    tree, spread = chain.tree, chain.spread
    cells = tree.cells_at(tree.depth)
    owners = tree.cell_nodes[cells]
    # No cluster can tell less than one row does.
    most = np.maximum(tree.totals[owners] / np.maximum(spread.n_clusters, 1), spread.least)
    factors, largest = np.maximum(np.minimum(spread.factors(level), most), 1e-100), np.zeros(len(tree.totals))
    np.maximum.at(largest, owners, factors)
    keys, wanted = owners * tree.n_states + tree.cell_states[cells], nodes * tree.n_states + states
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, factors[places], largest[nodes])


def transition_list(chain: Chain, labels: Sequence[Label], rules: Rules, level: float | None) -> pd.DataFrame:
    """One line per transition. `level` is None for given parameters, which have no counts."""
    tree, own = chain.tree, rules.of(0, len(labels))
    pasts, nodes = listed_pasts(chain, rules)
    seen = nodes >= tree.node_edges[-2]
    ended = pasts[~seen & own.is_absorbing[_last_states(chain, pasts)]]
    pasts, nodes = pasts[seen], nodes[seen]
    if tree.n_states <= MOST_STATES_SHOWN:
        counts = count_table(tree, nodes).ravel()
        lines, states = np.divmod(np.arange(len(counts)), tree.n_states)
    else:
        starts, stops = tree.cell_edges[nodes], tree.cell_edges[nodes + 1]
        cells, lines = joined_ranges(starts, stops), np.repeat(np.arange(len(nodes)), stops - starts)
        counts, states = tree.counts[cells], tree.cell_states[cells]
    names, totals = label_array(tuple(labels)), tree.totals[nodes][lines]
    every, certain = np.concatenate([pasts[lines], ended]), np.ones(len(ended))
    columns: dict[str, Any] = {
        f"lag {lag}": names[every[:, column]] for column, lag in reversed(list(enumerate(chain.lags)))
    }
    columns["next"] = names[np.append(states, ended[:, :1])]
    probability = np.append(counts / totals, certain)
    if level is None:
        return pd.DataFrame(columns | {"probability": probability})
    factors, last = _design_effects(chain, nodes[lines], states, level), _last_states(chain, pasts)[lines]
    bounds = wilson_interval(counts / factors, totals / factors, level)
    fixed = own.is_forbidden(last, states) | (np.append(own.n_allowed(), 0)[last] == 1)
    lower, upper = (np.append(np.where(fixed, counts / totals, bound), certain) for bound in bounds)
    return pd.DataFrame(
        columns
        | {
            "count": np.append(counts, 0 * certain),
            "probability": probability,
            "lower": lower,
            "upper": upper,
        }
    )


def transition_section(chain: Chain, labels: Sequence[Label], rules: Rules, fitted: bool) -> Section:
    pasts, nodes = listed_pasts(chain, rules)
    if len(labels) > MOST_STATES_SHOWN:
        table = transition_list(chain, labels, rules, 0.95 if fitted else None)
        if not fitted:
            return Section("Transitions", table)
        table = table.sort_values("count", ascending=False, kind="stable", ignore_index=True)
        return Section("Transitions", table, "The commonest first, with 95% intervals.")
    if len(chain.lags) > _MOST_LAGS_IN_SUMMARY:
        index = pd.Index([past_text(past, labels) for past in pasts], name="past")
    else:
        index = past_index(pasts, chain.lags, labels)
    table = pd.DataFrame(frequencies(chain, pasts, nodes, rules), index, state_index(labels))
    if fitted:
        table.insert(len(labels), "rows", _rows_after(chain.tree, nodes), allow_duplicates=True)
    return Section("Transition probabilities", table, "Each line is a past, and each column a next state.")


def long_run_words(chain: Chain, labels: Sequence[Label], rules: Rules) -> tuple[list[str], dict[str, str]]:
    """Return findings and facts on the long run, where it is quick to compute.

    The findings say only which states cannot be left or regained. They never say where the chain will end, as
    that may lie far beyond the steps that were observed.
    """
    if max(chain.lags, default=0) > _MOST_LAGS_IN_SUMMARY:
        return [], {}
    try:
        run = long_run(window_chain(chain.smoothed, chain.lags, _MOST_MOVES_IN_SUMMARY, rules), len(labels))
    except LagwiseError:
        return [], {}
    ends = np.unique(run.laws[np.flatnonzero(run.chances > 0)].indices)
    if np.isin(ends, rules.absorbing).all():
        named = joined([labels[state] for state in ends.tolist()], 6)
        if len(ends) == len(labels) == 1:
            return [], {}
        return [f"The chain is reducible: it never leaves {named}, once there."], {}
    if len(run.chances) > 1:
        classes = [
            "{" + joined((labels[state] for state in run.laws[[number]].indices), 4) + "}"
            for number in range(min(len(run.chances), 5))
        ]
        return [
            f"The chain is reducible: it has {len(run.chances):,} closed classes that it never leaves, "
            f"{'on the states' if len(classes) == len(run.chances) else 'among them'} "
            f"{joined(classes)}. So its long run depends on where it starts."
        ], {}
    law = run.laws.toarray()[0]
    shown = range(len(law)) if len(law) <= 6 else np.argsort(-law, kind="stable")[:5].tolist()
    facts = {
        "Long-run shares": ", ".join(f"{labels[state]} {law[state]:.3g}" for state in shown)
        + ", ..." * (len(law) > 6),
        "Entropy rate": f"{run.entropy_rates[0]:.4g} nats per step",
    }
    left = [labels[state] for state in np.flatnonzero(law == 0).tolist()]
    if not left:
        return [], facts
    return [f"The chain is reducible: it can leave {joined(left, 6)} for good."], facts


def notes_on_pasts(
    chain: Chain, labels: Sequence[Label], rules: Rules, starts_apart: bool, furthest: int
) -> list[str]:
    tree = chain.tree
    notes = [
        "The first state of a sequence has probabilities of its own, and is not in the table."
    ] * starts_apart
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
    """The positions of the largest weights, in their own order."""
    return np.sort(np.argsort(-weights, kind="stable")[:most])


def law_picture(chain: Chain, labels: Sequence[Label], rules: Rules, fitted: bool) -> TransitionPicture:
    tree = chain.tree
    pasts, nodes = listed_pasts(chain, rules)
    rows = _rows_after(tree, nodes)
    lines = commonest(rows, MOST_LINES)
    counts = count_table(tree, nodes[lines])
    columns, short = commonest(counts.sum(axis=0), MOST_COLUMNS), clipped(labels, len(chain.lags))
    return TransitionPicture(
        "Past" if len(chain.lags) < 2 else "Past, oldest first",
        [past_text(past, short) for past in pasts[lines]],
        [labels[state] for state in columns],
        frequencies(chain, pasts[lines], nodes[lines], rules)[:, columns],
        rows[lines] if fitted else None,
        len(nodes),
        len(labels),
    )
