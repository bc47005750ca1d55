"""The summary of `MarkovChain`: its order and what that leaves open, its transitions, and its long run.

A `Summary` has findings (sentences), facts (named values) and sections (tables). `Rules` are the absorbing states
and forbidden transitions. `joined(labels, n)` writes a list of which at most n are shown.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import Label
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined, lags_finding
from lagwise.errors import LagwiseError
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.markov_chain.fitted import FittedChain
from lagwise.models.shared.chains import tables
from lagwise.models.shared.chains.across_holes import is_clustered
from lagwise.models.shared.chains.fitted import Chain
from lagwise.models.shared.chains.long_run import long_run, window_chain

_CHOSEN_BY = {"auto": "BIC and leave-one-out loss", "bic": "BIC", "aic": "AIC"}
_CLEAR_LEVEL = 0.001  # strict, as the finding goes against the chosen order
_MOST_SHARES = 6  # long-run shares that are written out
# A summary should be quick, so it leaves out the long run of a chain beyond these.
_MOST_TRANSITIONS_IN_SUMMARY = 300_000
_MOST_LAGS_IN_SUMMARY = 16


def _transition_section(chain: Chain, labels: Sequence[Label], rules: Rules, from_data: bool) -> Section:
    """Show the table of pasts by next states, or with many states a list of the transitions."""
    pasts, nodes = tables.listed_pasts(chain, rules)
    if len(labels) > tables.MOST_STATES_SHOWN:
        table = tables.transition_list(chain, labels, rules, 0.95 if from_data else None)
        if not from_data:
            return Section("Transitions", table)
        table = table.sort_values("count", ascending=False, kind="stable", ignore_index=True)
        return Section("Transitions", table, "The commonest first, with 95% intervals.")
    if len(chain.lags) > _MOST_LAGS_IN_SUMMARY:
        index = pd.Index([tables.past_text(past, labels) for past in pasts], name="past")
    else:
        index = tables.past_index(pasts, chain.lags, labels)
    table = pd.DataFrame(tables.frequencies(chain, pasts, nodes, rules), index, tables.state_index(labels))
    if from_data:
        table.insert(len(labels), "rows", tables.rows_after(chain.tree, nodes), allow_duplicates=True)
    return Section("Transition probabilities", table, "Each line is a past, and each column a next state.")


def _shares_text(shares: FloatArray, labels: Sequence[Label]) -> str:
    if len(shares) <= _MOST_SHARES:
        return ", ".join(f"{label} {share:.3g}" for label, share in zip(labels, shares, strict=True))
    largest = np.argsort(-shares, kind="stable")[: _MOST_SHARES - 1]
    return ", ".join(f"{labels[state]} {shares[state]:.3g}" for state in largest) + ", ..."


def _long_run_words(chain: Chain, labels: Sequence[Label], rules: Rules) -> tuple[list[str], dict[str, str]]:
    """Return findings and facts on the long run, where it is quick to compute.

    The findings say only which states cannot be left or regained. They never say where the chain will end, as
    that may lie far beyond the steps that were observed.

    A *closed class* is a set of pasts that the chain never leaves. `run.shares` is the sparse (classes, states)
    table of their stationary distributions, so the `indices` of a row are the states of that class. `run.chances`
    holds the probability of ending in each class.
    """
    if max(chain.lags, default=0) > _MOST_LAGS_IN_SUMMARY:
        return [], {}
    try:
        run = long_run(
            window_chain(chain.smoothed, chain.lags, _MOST_TRANSITIONS_IN_SUMMARY, rules), len(labels)
        )
    except LagwiseError:
        return [], {}
    ends = np.unique(run.shares[np.flatnonzero(run.chances > 0)].indices)
    if np.isin(ends, rules.absorbing).all():
        named = joined([labels[state] for state in ends.tolist()], 6)
        if len(ends) == len(labels) == 1:
            return [], {}
        return [f"The chain is reducible: it never leaves {named}, once there."], {}
    if len(run.chances) > 1:
        classes = [
            "{" + joined((labels[state] for state in run.shares[[number]].indices), 4) + "}"
            for number in range(min(len(run.chances), 5))
        ]
        return [
            f"The chain is reducible: it has {len(run.chances):,} closed classes that it never leaves, "
            f"{'on the states' if len(classes) == len(run.chances) else 'among them'} "
            f"{joined(classes)}. So its long run depends on where it starts."
        ], {}
    shares = run.shares.toarray()[0]
    facts = {
        "Long-run shares": _shares_text(shares, labels),
        "Entropy rate": f"{run.entropy_rates[0]:.4g} nats per step",
    }
    left = [labels[state] for state in np.flatnonzero(shares == 0).tolist()]
    if not left:
        return [], facts
    return [f"The chain is reducible: it can leave {joined(left, 6)} for good."], facts


def _doubts(table: pd.DataFrame, order: int) -> list[str]:
    """Say what the choice of `order` leaves open.

    The `table` has a row per order from 0. The tests of the further lags are corrected by Bonferroni's rule.
    """
    further = table["p_value"].iloc[order + 1 :].dropna()
    if order == len(table) - 1:
        return ["No higher order was tried, so longer memory is untested."]
    if "rows_tested" in table and not table["rows_tested"].iloc[order + 1]:
        return [f"No row has {counted(order + 1, 'unbroken step')} before it, so longer memory is untested."]
    if len(further) and further.min() * len(further) < _CLEAR_LEVEL:
        return [
            f"Lag {further.idxmin()} passes its test too, but adds too little to be worth its parameters. "
            "See the table of orders."
        ]
    return []


def _orders_section(table: pd.DataFrame, n_obs: float) -> Section:
    caption = f"All on the same {round(n_obs, 1):,.10g} rows. Each line is tested against the one above"
    if "rows_tested" in table:
        caption += ", on the rows that have its lag. Only those decide the order, unlike the first columns"
    caption += "."
    if table["p_value"].iloc[1:].isna().any():
        caption += (
            " A line without a p-value is untested: nothing can be compared, or its table is too large."
        )
    return Section("Orders", table, caption)


def describe(fitted: FittedChain, labels: Sequence[Label], rules: Rules) -> Summary:
    """Summarise the chain. One with given parameters has no scores, and so no rows, errors or orders."""
    chain, scores, criterion = fitted.chain, fitted.scores, fitted.criterion
    order = max(chain.lags, default=0)
    findings, facts = _long_run_words(chain, labels, rules)
    sections = [_transition_section(chain, labels, rules, scores is not None)]
    if scores is not None and criterion:
        facts = {
            "Order": f"{order}, chosen from 0 to {len(scores.loglik) - 1} by {_CHOSEN_BY[criterion]}"
        } | facts
        findings = [lags_finding(chain.lags), *_doubts(fitted.order_table(), order), *findings]
    elif not chain.lags:
        findings.insert(0, "The order was given as 0, so memory is untested.")
    if len(chain.lags) > 1:
        facts["Pasts"] = f"{len(chain.tree.whole_pasts()):,} of {len(labels)}^{len(chain.lags)} possible"
    if scores is not None:
        facts["Errors"] = "robust to dependence" if is_clustered(chain.design_effects) else "model-based"
    if scores is not None and len(scores.loglik) > 1:
        sections.append(_orders_section(fitted.order_table(), scores.n_obs))
    title = f"Markov chain of order {order}" if order == len(chain.lags) else "Markov chain"
    return Summary(title, findings, facts, sections)
