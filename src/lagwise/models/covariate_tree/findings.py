"""Sentences about the covariates of a fitted tree. Each follows from a number in its report."""

from collections.abc import Sequence

import numpy as np

from lagwise.data.coding.coded import CovariateCoding
from lagwise.data.coding.labels import Label
from lagwise.display.text.effect_curves import EffectView, effect_sentence
from lagwise.display.words import joined, lags_text
from lagwise.models.covariate_tree.joint.curves import Curve
from lagwise.models.covariate_tree.joint.report import Report

LEVEL = 0.05
"""For calling any covariate with a term clear, shared among all the covariates tried."""
LEFT_OUT_LEVEL = 0.01
"""The same for those without one. It is lower, as it gives noise a second chance."""

_MOST_EFFECTS = 3
_SURE = 0.99
_CLEAR_Z = 4.0
_OPEN = (0.15, 0.85)  # inclusion probabilities that settle nothing


def view_of(
    curve: Curve, report: Report, coding: CovariateCoding, labels: Sequence[Label], names: Sequence[str]
) -> EffectView:
    """A curve in the user's words: for all pasts together if its terms are shared, or else by context."""
    columns = report.columns
    own = (columns.covariate == curve.covariate) & (columns.shift == curve.shift) & (columns.kind > 0)
    is_shared = len(report.contexts) == 1 or all(
        fit.shared[own[fit.columns]].all() for fit in report.contexts
    )
    laws = curve.overall[None] if is_shared else curve.by_leaf
    swing = np.ptp(laws[0], axis=0)
    state = int(curve.overall.mean(axis=0).argmin() if len(labels) == 2 else swing.argmax())
    values: list[object] = list(coding.center + coding.scale * curve.grid)
    if coding.levels is not None:
        values = [coding.levels[int(code)] for code in curve.grid]
    pasts = [""] if is_shared else [names[leaf] for leaf in curve.leaves]
    lines = dict(zip(pasts, laws[:, :, state], strict=True))
    return EffectView(coding.name, curve.shift, coding.levels is not None, values, labels[state], lines)


def memory_of(report: Report, codings: Sequence[CovariateCoding]) -> dict[str, list[int]]:
    columns = np.unique(np.concatenate([[0], *(fit.columns for fit in report.contexts)]))[1:]
    covariate, shift = report.columns.covariate[columns], report.columns.shift[columns]
    return {codings[index].name: np.unique(shift[covariate == index]).tolist() for index in report.clarity}


def _when(shifts: list[int]) -> str:
    if shifts == [0]:
        return ""
    return f" ({lags_text(shifts)} step{'s' * (shifts != [1])} back)"


def clear_covariates(report: Report, codings: Sequence[CovariateCoding]) -> list[int]:
    """Clearest first. No one standard error speaks for a whole category, or under separation, so there the
    inclusion probability decides.
    """
    held = {
        int(report.columns.covariate[one]) for fit in report.contexts for one in fit.columns[fit.held] if one
    }
    sure = np.zeros(len(codings), dtype=bool) if report.inclusion is None else report.inclusion[0] > _SURE
    return [
        index
        for index, one in report.clarity.items()
        if one.p_value * len(codings) < LEVEL
        or (index in held and (sure[index] or one.z > _CLEAR_Z))
        or (sure[index] and len(codings[index].shares) > 2)
    ]


def chosen_sentences(
    report: Report, codings: Sequence[CovariateCoding], views: list[EffectView]
) -> list[str]:
    clear, memory = (
        [codings[index].name for index in clear_covariates(report, codings)],
        memory_of(report, codings),
    )
    sentences = [effect_sentence(view) for view in views if view.covariate in clear][:_MOST_EFFECTS]
    chances = [] if report.inclusion is None else zip(codings, report.inclusion[0], strict=True)
    doubts = {one.name: chance for one, chance in chances if _OPEN[0] < chance < _OPEN[1]}
    if settled := [name for name in clear if name not in doubts]:
        opening = "This covariate matters" if len(settled) == 1 else "These covariates matter"
        sentences.append(f"{opening}: {joined(name + _when(memory[name]) for name in settled)}.")
    if len(settled) < len(clear):
        likeliest = sorted(doubts, key=lambda name: (name not in clear, -doubts[name]))
        named = joined((f"{doubts[name]:.0%} for {name}" for name in likeliest), 4)
        sentences.append(f"The choice is not settled: the probability of mattering is {named}.")
    if unclear := [name for name in memory if name not in clear]:
        sentences.append(
            f"The model keeps {joined(unclear)}, but the standard errors do not rule out chance."
        )
    return sentences


def left_out_sentences(report: Report, codings: Sequence[CovariateCoding]) -> list[str]:
    others = [index for index in range(len(codings)) if index not in report.clarity]
    tested = [index for index in others if not np.isnan(report.left_out[index])]
    p_values = {index: min(report.left_out[index] * len(tested), 1.0) for index in tested}
    missed = sorted((index for index in tested if p_values[index] < LEFT_OUT_LEVEL), key=p_values.__getitem__)
    sentences = []
    if missed:
        named = joined(
            (f"{report.strongest[index]} (p = {max(p_values[index], 1e-300):.1g})" for index in missed), 4
        )
        remedy = "" if report.inclusion is not None else " The default method admits terms one by one."
        sentences.append(
            f"The model leaves out {named}, which a test of the terms left out finds to matter.{remedy}"
        )
    if idle := [index for index in tested if index not in missed]:
        names = joined((codings[index].name for index in idle), 6)
        sentences.append(
            "No covariate was found to matter. A test of the terms left out agrees."
            if len(idle) == len(codings)
            else f"A test of the terms left out found no further effect of {names}."
        )
    if untested := [codings[index].name for index in others if index not in tested]:
        sentences.append(f"Not in the model, and not tested: {joined(untested, 6)}.")
    return sentences
