"""The fitted regressions in the user's labels and units: the table of coefficients, and the summary.

The model has one logit for each of its `origins`. Its `targets` are the states seen to follow, the reference first,
and its coefficients are (other targets, its `columns` among the terms).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined
from lagwise.errors import counted
from lagwise.models.shared.coefficients import coefficient_table
from lagwise.models.transition_regression.fitted import FittedRegressions
from lagwise.models.transition_regression.terms import INTERCEPT
from lagwise.numerics.dependence import t_p_value

_LEVEL = 0.05  # for calling any term clear; it is shared among all the slopes
_MOST_EFFECTS = 3  # sentences, so that the summary stays short
# Below this, intervals cover too seldom (Vittinghoff and McCulloch, "Relaxing the rule of ten").
_EVENTS_PER_TERM = 5
_ERRORS = {
    "robust": "allow for dependence within sequences, or within long blocks of one",
    "model": "take the rows as independent given the model",
}


def full_table(model: FittedRegressions, labels: Sequence[Label], level: float) -> pd.DataFrame:
    """Return the table of `TransitionRegression.coefficients`, with three more columns for the summary and plot.

    `source` is the covariate behind a term, and `events` the weight of a move. `cautious_p` takes the larger of the
    clustered and the model's standard error, since the first is often too small for a rare move.
    """
    names, sources, places, numbers, others = (
        model.terms.names,
        model.terms.sources,
        [],
        [np.empty((0, 4))],
        [],
    )
    for logit in model.origins:
        estimates, errors = logit.in_users_units(model.terms)
        variances = np.maximum(logit.covariance.diagonal(), logit.model_variances.ravel())
        cautious_p = t_p_value(logit.coefficients.ravel() / np.sqrt(np.maximum(variances, 1e-300)), logit.df)
        numbers.append(
            np.column_stack([estimates.ravel(), errors.ravel(), np.full(errors.size, logit.df), cautious_p])
        )
        for target, events, separated in zip(
            logit.targets[1:], logit.counts[1:], logit.separated, strict=True
        ):
            for column, mark in zip(logit.columns, separated, strict=True):
                places.append((labels[logit.origin], labels[target], names[column]))
                others.append((logit.targets[0], mark, sources[column], events))
    estimates, errors, df, cautious_p = np.concatenate(numbers).T
    more = pd.DataFrame(others, columns=["against", "separated", "source", "events"]).astype(
        {"separated": bool}
    )
    more["against"] = label_array(labels)[more["against"].to_numpy(dtype=np.int64)]
    return coefficient_table(places, estimates, errors, df, level).join(more).assign(cautious_p=cautious_p)


def clear_effects(table: pd.DataFrame) -> pd.DataFrame:
    """Return the clearest row of each source that is clear after Bonferroni's correction, the clearest first."""
    slopes = table[table["term"] != INTERCEPT].sort_values("cautious_p", kind="stable")
    return slopes[slopes["cautious_p"] * len(slopes) < _LEVEL].drop_duplicates("source")


def _effect_sentence(row: pd.Series) -> str:
    if row["term"] != row["source"]:  # a level of a category
        subject = row["term"]
    else:
        subject = "Each further step" if row["term"] == "step" else f"One unit more of {row['term']}"
    against = "staying" if row["against"] == row["from"] else f"moving to {row['against']}"
    return (
        f"{subject} multiplies the odds of moving from {row['from']} to {row['to']}, against {against}, by "
        f"{row['ratio']:.3g} (95% interval {row['ratio_lower']:.3g} to {row['ratio_upper']:.3g})."
    )


def _findings(table: pd.DataFrame) -> list[str]:
    if table.empty:
        return ["Each state is always followed by the same one, so there are no odds to estimate."]
    clear, slopes = clear_effects(table), table[table["term"] != INTERCEPT]
    if slopes.empty:
        return [
            "No covariate is in the model, so it is a first-order Markov chain, given as the odds of each move."
        ]
    findings = [_effect_sentence(row) for _, row in clear.head(_MOST_EFFECTS).iterrows()]
    allowing = f"allowing for the {counted(len(slopes), 'test')} made"
    if len(clear):
        findings.append(f"With a clear effect on some move, {allowing}: {joined(clear['source'])}.")
    if unclear := [source for source in slopes["source"].unique() if source not in set(clear["source"])]:
        findings.append(f"With no clear effect on any one move, {allowing}: {joined(unclear)}.")
    return findings


def _moves(rows: pd.DataFrame) -> str:
    moves = rows.drop_duplicates(["from", "to"])
    return joined(
        (f"{origin} to {target}" for origin, target in zip(moves["from"], moves["to"], strict=True)), 4
    )


def _notes(model: FittedRegressions, labels: Sequence[Label], table: pd.DataFrame) -> list[str]:
    notes, separated = [], table[table["separated"]]
    if len(separated):
        notes.append(
            f"Separation in {_moves(separated)}: there is no finite estimate for "
            f"{counted(len(separated), 'coefficient')}, as the outcome is certain for some rows. A weak normal prior "
            "keeps them finite, and coefficients() marks them."
        )
    n_slopes = table.groupby(["from", "to"], sort=False)["term"].transform("size") - 1
    if len(rare := table[table["events"] < _EVENTS_PER_TERM * n_slopes]):
        notes.append(
            f"Fewer than {_EVENTS_PER_TERM} events for each term in {_moves(rare)}. Their intervals may be too narrow."
        )
    moving = [logit for logit in model.origins if len(logit.targets) > 1]
    if never_stay := [logit for logit in moving if logit.targets[0] != logit.origin]:
        named = joined((f"{labels[one.targets[0]]} after {labels[one.origin]}" for one in never_stay), 4)
        notes.append(f"Where staying was never seen, the odds are against the commonest move: {named}.")
    dropped = [
        f"{name} after {labels[logit.origin]}"
        for logit in moving
        for column, name in enumerate(model.terms.names)
        if column not in logit.columns
    ]
    if dropped:
        notes.append(f"Dropped as constant, collinear or mostly missing: {joined(dropped, 6)}.")
    if model.errors == "robust" and (alone := [labels[one.origin] for one in moving if np.isinf(one.df)]):
        notes.append(
            f"The rows after {joined(alone, 4)} lie in one cluster, so their standard errors are the model's."
        )
    return notes


def describe(model: FittedRegressions, labels: Sequence[Label]) -> Summary:
    """Build the summary."""
    table = full_table(model, labels, 0.95)
    always_staying = (table["against"].astype(object) == table["from"]).all()
    shown = ["from", "to", "term", "ratio", "ratio_lower", "ratio_upper", "p_value"]
    if not always_staying:
        shown.insert(2, "against")
    caption = (
        f"The odds of each move against {'staying' if always_staying else 'the state shown'}, and their ratio per "
        f"unit of each term, with 95% intervals. Standard errors {_ERRORS[model.errors]}."
    )
    counts = np.zeros((len(labels), len(labels)))
    for logit in model.origins:
        counts[logit.origin, logit.targets] = logit.counts
    index = label_array(labels)
    sections = [
        Section("Odds ratios", table[shown], caption),
        Section(
            "Transitions",
            pd.DataFrame(counts, pd.Index(index, name="from"), pd.Index(index)),
            "The rows that each regression rests on. A move that was never seen has no coefficients.",
        ),
    ]
    facts = {"Moves": f"{sum(len(logit.targets) - 1 for logit in model.origins):,}"}
    return Summary("Transition regression", _findings(table), facts, sections, _notes(model, labels, table))
