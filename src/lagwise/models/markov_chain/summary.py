"""Sentences and tables about a full chain."""

from collections.abc import Sequence

import pandas as pd

from lagwise.data.coding.labels import Label
from lagwise.display.summary import Section, Summary
from lagwise.display.words import lags_finding
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.markov_chain.fitted import FittedChain
from lagwise.models.shared.chains import tables

_CHOSEN_BY = {"auto": "BIC and leave-one-out loss", "bic": "BIC", "aic": "AIC"}
_CLEAR_LEVEL = 0.001


def _doubts(table: pd.DataFrame, order: int) -> list[str]:
    """What the choice of `order` leaves open."""
    further = table["p_value"].iloc[order + 1 :].dropna()
    if order == len(table) - 1:
        return ["No higher order was tried, so longer memory is untested."]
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
    chain, scores, criterion = fitted.chain, fitted.scores, fitted.criterion
    order = max(chain.lags, default=0)
    findings, facts = tables.long_run_words(chain, labels, rules)
    sections = [tables.transition_section(chain, labels, rules, scores is not None)]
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
        facts["Errors"] = "model-based" if chain.spread is None else "robust to dependence"
    if scores is not None and len(scores.loglik) > 1:
        sections.append(_orders_section(fitted.order_table(), scores.n_obs))
    title = f"Markov chain of order {order}" if order == len(chain.lags) else "Markov chain"
    return Summary(title, findings, facts, sections)
