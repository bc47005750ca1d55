"""Add to a family's summary the facts that all share: states, covariates, lags and the figures of the fit."""

from dataclasses import replace

from lagwise.data.coding.schema import Schema
from lagwise.display.summary import Summary
from lagwise.display.words import counted, joined, lags_text
from lagwise.models.base.lookalikes import ADVICE
from lagwise.models.base.records import Fit
from lagwise.models.base.transition_counts import transitions_fact
from lagwise.models.base.twins import EQUALLY_GOOD

_MOST_NAMES = 12  # of states or covariates in one fact, so that it stays short


def with_overview(own: Summary, schema: Schema, fit: Fit, aic: float, bic: float) -> Summary:
    """Return a family's summary, with the common facts before its own and the notes of the fit among its notes."""
    facts = {}
    for alphabet in schema.series:
        name = "States" if len(schema.series) == 1 else f"States of {alphabet.name}"
        facts[name] = joined(alphabet.labels, _MOST_NAMES)
    for role, title in (("lagged", "Covariates"), ("known", "Known ahead"), ("static", "Static")):
        if names := [coding.name for coding in schema.covariates if coding.role == role]:
            facts[title] = joined(names, _MOST_NAMES)
    facts["Lags"] = lags_text(fit.lags)
    if fit.n_obs:
        facts["Rows used"] = (
            f"{round(fit.n_obs, 1):,.10g} of {round(fit.n_rows, 1):,.10g}, in {counted(fit.n_sequences, 'sequence')}"
        )
        if (transitions := transitions_fact(fit)) is not None:
            facts["Transitions used"] = transitions
        facts["Log-likelihood"] = f"{fit.loglik:,.2f}, with {counted(round(fit.n_params, 1), 'parameter')}"
        facts["AIC, BIC"] = f"{aic:,.2f}, {bic:,.2f}"
    else:
        facts["Parameters"] = f"{fit.n_params:,.10g}, given and not fitted"
    findings = own.findings or [f"The lags were given, not chosen: {lags_text(fit.lags)}."]
    notes = list(dict.fromkeys([*fit.notes, *own.notes]))
    # Caveats qualify the answer, so they stand beside it. They are known by their last words: ADVICE ends a warning
    # of a lookalike, and EQUALLY_GOOD one of two accounts that the data cannot tell apart.
    caveats = [note for note in notes if note.endswith((ADVICE, EQUALLY_GOOD))]
    return replace(
        own,
        findings=[*findings, *caveats],
        facts=facts | own.facts,
        notes=[note for note in notes if note not in caveats],
    )
