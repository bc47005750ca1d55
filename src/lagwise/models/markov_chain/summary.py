"""Sentences and tables about a full chain."""

from collections.abc import Sequence

from lagwise.data.coding.labels import Label
from lagwise.display.summary import Section, Summary
from lagwise.display.words import lags_finding
from lagwise.models.markov_chain.fitted import FittedChain
from lagwise.models.shared.chains import tables

_CHOSEN_BY = {"auto": "BIC and leave-one-out loss", "bic": "BIC", "aic": "AIC"}


def describe(fitted: FittedChain, labels: Sequence[Label]) -> Summary:
    chain, scores, criterion = fitted.chain, fitted.scores, fitted.criterion
    order = max(chain.lags, default=0)
    findings, facts = tables.long_run_words(chain, labels)
    sections = [tables.transition_section(chain, labels, scores is not None)]
    if scores is not None and criterion:
        facts = {
            "Order": f"{order}, chosen from 0 to {len(scores.loglik) - 1} by {_CHOSEN_BY[criterion]}"
        } | facts
    if len(chain.lags) > 1:
        facts["Pasts"] = f"{len(chain.tree.whole_pasts()):,} of {len(labels)}^{len(chain.lags)} possible"
    if scores is not None and len(scores.loglik) > 1:
        caption = (
            f"All on the same {round(scores.n_obs, 1):,.10g} rows. Each line is tested against the one above; "
            "the test needs several rows per parameter."
        )
        sections.append(Section("Orders", fitted.order_table(), caption))
    if criterion or not chain.lags:
        findings.insert(0, lags_finding(chain.lags) if criterion else "Every step has the same law.")
    title = f"Markov chain of order {order}" if order == len(chain.lags) else "Markov chain"
    return Summary(title, findings, facts, sections)
