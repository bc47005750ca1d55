"""The summary's sentences about the covariates of a fitted tree. Each follows from a number in its report.

In the `CovariateReport`, `clearest` has each chosen covariate's term of least p-value, `inclusion[0]` each
covariate's posterior probability of mattering, and `left_out` the p-value of a score test of each that has no term.
`contexts` are the fits of the contexts, whose `shrunk` marks the terms that had a prior because of separation.
"""

from collections.abc import Sequence

import numpy as np

from lagwise.data.coding.coded import CovariateCoding
from lagwise.data.coding.labels import Label
from lagwise.display.text.effect_curves import EffectView, effect_sentence
from lagwise.display.words import joined, lags_text
from lagwise.models.base.effect_curves import in_users_units
from lagwise.models.covariate_tree.joint.columns import INTERCEPT
from lagwise.models.covariate_tree.joint.curves import ContextCurves
from lagwise.models.covariate_tree.joint.report import CovariateReport

_LEVEL = 0.05  # for calling any covariate with a term clear; it is shared among all the covariates tried
_LEFT_OUT_LEVEL = 0.01  # the same for those without one; it is lower, as it gives noise a second chance
_SURE = 0.99  # an inclusion probability that can stand in for a p-value
_CLEAR_Z = 4.0  # the same for an estimate that a prior has shrunk, which only understates it
_UNSETTLED = (0.15, 0.85)  # inclusion probabilities that settle nothing
_MOST_EFFECTS = 3  # sentences, so that the summary stays short
_MOST_NAMED_IN_DETAIL = 4  # covariates in one sentence that each have a figure
_MOST_NAMED = 6  # covariates in one plain list


def effect_view(
    curves: ContextCurves, report: CovariateReport, coding: CovariateCoding, labels: Sequence[Label],
    leaf_names: Sequence[str],
) -> EffectView:  # fmt: skip
    """Put curves in the user's words: for all pasts together if their terms are shared, or else by context."""
    columns = report.columns
    drawn = (
        (columns.covariate == curves.covariate)
        & (columns.shift == curves.shift)
        & (columns.kind != INTERCEPT)
    )
    if len(report.contexts) == 1 or all(fit.shared[drawn[fit.columns]].all() for fit in report.contexts):
        pasts, probabilities = [""], curves.overall[None]
    else:
        pasts, probabilities = [leaf_names[leaf] for leaf in curves.leaves], curves.by_leaf
    # Of two states the rarer is shown, and of more the one that moves most.
    if len(labels) == 2:
        state = int(curves.overall.mean(axis=0).argmin())
    else:
        state = int(np.ptp(probabilities[0], axis=0).argmax())
    values = in_users_units(coding, curves.grid)
    by_past = dict(zip(pasts, probabilities[:, :, state], strict=True))
    return EffectView(coding.name, curves.shift, coding.levels is not None, values, labels[state], by_past)


def covariate_memory(report: CovariateReport, codings: Sequence[CovariateCoding]) -> dict[str, list[int]]:
    """Return for each covariate with a term the steps back at which it acts, the clearest covariate first."""
    # These are the columns that any context uses, without column 0, the intercept.
    columns = np.unique(np.concatenate([[0], *(fit.columns for fit in report.contexts)]))[1:]
    covariate, shift = report.columns.covariate[columns], report.columns.shift[columns]
    return {codings[index].name: np.unique(shift[covariate == index]).tolist() for index in report.clearest}


def _with_steps_back(name: str, shifts: list[int]) -> str:
    if shifts == [0]:
        return name
    return f"{name} ({lags_text(shifts)} {'step' if shifts == [1] else 'steps'} back)"


def clear_covariates(report: CovariateReport, codings: Sequence[CovariateCoding]) -> list[int]:
    """Return the covariates whose effect is clear, the clearest first.

    No one standard error speaks for a whole category, or under separation, so there the inclusion probability serves.
    """
    covariate_of = report.columns.covariate
    shrunk = {
        int(covariate_of[column]) for fit in report.contexts for column in fit.columns[fit.shrunk] if column
    }
    sure = np.zeros(len(codings), dtype=bool) if report.inclusion is None else report.inclusion[0] > _SURE
    return [
        index
        for index, term in report.clearest.items()
        if term.p_value * len(codings) < _LEVEL
        or (index in shrunk and (sure[index] or term.z > _CLEAR_Z))
        or (sure[index] and len(codings[index].shares) > 2)
    ]


def chosen_sentences(
    report: CovariateReport, codings: Sequence[CovariateCoding], views: list[EffectView]
) -> list[str]:
    """Speak of the covariates that have a term: the clearest effects, then which are settled and which not."""
    clear = [codings[index].name for index in clear_covariates(report, codings)]
    memory = covariate_memory(report, codings)
    sentences = [effect_sentence(view) for view in views if view.covariate in clear][:_MOST_EFFECTS]
    chances = [] if report.inclusion is None else zip(codings, report.inclusion[0], strict=True)
    doubts = {coding.name: chance for coding, chance in chances if _UNSETTLED[0] < chance < _UNSETTLED[1]}
    if settled := [name for name in clear if name not in doubts]:
        opening = "This covariate matters" if len(settled) == 1 else "These covariates matter"
        sentences.append(f"{opening}: {joined(_with_steps_back(name, memory[name]) for name in settled)}.")
    if len(settled) < len(clear):
        likeliest = sorted(doubts, key=lambda name: (name not in clear, -doubts[name]))
        named = joined((f"{doubts[name]:.0%} for {name}" for name in likeliest), _MOST_NAMED_IN_DETAIL)
        sentences.append(f"The choice is not settled: the probability of mattering is {named}.")
    if unclear := [name for name in memory if name not in clear]:
        sentences.append(
            f"The model keeps {joined(unclear)}, but the standard errors do not rule out chance."
        )
    return sentences


def left_out_sentences(report: CovariateReport, codings: Sequence[CovariateCoding]) -> list[str]:
    """Speak of the covariates without a term: those that a test finds to matter, the rest, and the untested."""
    others = [index for index in range(len(codings)) if index not in report.clearest]
    tested = [index for index in others if not np.isnan(report.left_out[index])]
    p_values = {index: min(report.left_out[index] * len(tested), 1.0) for index in tested}  # Bonferroni's
    missed = sorted(
        (index for index in tested if p_values[index] < _LEFT_OUT_LEVEL), key=p_values.__getitem__
    )
    sentences = []
    if missed:
        named = joined(
            (f"{report.strongest[index]} (p = {max(p_values[index], 1e-300):.1g})" for index in missed),
            _MOST_NAMED_IN_DETAIL,
        )
        # Only the default method has inclusion probabilities.
        remedy = "" if report.inclusion is not None else " The default method admits terms one by one."
        sentences.append(
            f"The model leaves out {named}, which a test of the terms left out finds to matter.{remedy}"
        )
    idle = [codings[index].name for index in tested if index not in missed]
    if idle and len(idle) == len(codings):
        sentences.append("No covariate was found to matter. A test of the terms left out agrees.")
    elif idle:
        sentences.append(
            f"A test of the terms left out found no further effect of {joined(idle, _MOST_NAMED)}."
        )
    if untested := [codings[index].name for index in others if index not in tested]:
        sentences.append(f"Not in the model, and not tested: {joined(untested, _MOST_NAMED)}.")
    return sentences
