"""Sentences about the covariates of a fitted tree. Each follows from a number in its report."""

from collections.abc import Sequence

import numpy as np

from lagwise.data.coding.coded import CovariateCoding
from lagwise.data.coding.labels import Label
from lagwise.display.text.effect_curves import EffectView, effect_sentence
from lagwise.display.words import counted, joined, lags_text
from lagwise.models.covariate_tree.joint.curves import Curve
from lagwise.models.covariate_tree.joint.report import Report

LEVEL = 0.05
"""For calling any covariate with a term clear, shared among all the covariates tried."""
LEFT_OUT_LEVEL = 0.01
"""The same for those without one. It is lower, as it gives noise a second chance."""

_MOST_EFFECTS = 3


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


def clear_covariates(report: Report, n_covariates: int) -> list[int]:
    """Clearest first. Under separation a standard error means little, and the choice of the term decides."""
    held = {
        int(report.columns.covariate[one]) for fit in report.contexts for one in fit.columns[fit.held] if one
    }
    sure = held if report.inclusion is not None else set()
    return [
        index
        for index, one in report.clarity.items()
        if one.p_value * n_covariates < LEVEL or (index in sure and one.z > 3)
    ]


def chosen_sentences(
    report: Report, codings: Sequence[CovariateCoding], views: list[EffectView]
) -> list[str]:
    clear = [codings[index].name for index in clear_covariates(report, len(codings))]
    memory = memory_of(report, codings)
    sentences = [effect_sentence(view) for view in views if view.covariate in clear][:_MOST_EFFECTS]
    if clear:
        named = joined(name + _when(memory[name]) for name in clear)
        sentences.append(
            f"{'This covariate matters' if len(clear) == 1 else 'These covariates matter'}: {named}."
        )
    if unclear := [name for name in memory if name not in clear]:
        sentences.append(
            f"The model keeps {joined(unclear)}, but its standard errors do not rule out chance."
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
        whole = len(idle) == len(codings)
        sentences.append(
            f"No covariate was found to matter, nor did a test of {counted(len(idle), 'covariate')} left out find one."
            if whole
            else f"A test of the terms left out found no effect of {joined((codings[i].name for i in idle), 6)}."
        )
    if untested := [codings[index].name for index in others if index not in tested]:
        sentences.append(f"Not in the model, and not tested: {joined(untested, 6)}.")
    return sentences
