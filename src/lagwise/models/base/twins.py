"""Twins: pairs of covariates that are so alike that the data may not tell which of the two matters.

Given its twin, a covariate adds little, so a model names one of the pair by chance, or neither. After every fit,
`twin_notes` feeds the model each twin in place of the other. If the likelihood hardly falls, the summary says that
the data cannot tell them apart. Families that judge each covariate given the rest use `twins_of` to judge such a
pair together, so that they name one of the two.

A model *names* the covariates that its summary reports as having an effect. `Coded.values` is (covariates, rows), with
NaN where a value is missing. Each covariate has an entry in `Coded.codings`, whose `levels` are None for a number and
whose `role` is lagged, known or static. Each 1e-300 below only prevents a division by 0 or the log of 0.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, thinned
from lagwise.data.coding.coded import Coded
from lagwise.models.base.batches import in_batches, joint_logs

EQUALLY_GOOD = "either explains them about as well."
"""How every sentence ends that says that two accounts of the data cannot be told apart."""

_ALIKE = 0.9  # as a correlation: given such a twin, a covariate keeps under a fifth of its information
# In log-likelihood. If only one twin has an effect, the other's lead over it is about normal, with mean -d^2 / 2 and
# variance d^2 for some d. Whatever d is, that lead is above 3 in under 1% of samples.
_TOO_CLOSE = 3.0
_SAMPLE_ROWS = 5_000  # enough to measure a correlation of 0.9 to within 0.01
_MOST_PAIRS = 6  # each costs up to three passes over the data, and a sentence
_MOST_LEVELS = 50  # of categories that are compared, as the table of two has the square of that many cells


class Twins(NamedTuple):
    """Two covariates, by their rows in `Coded.values`."""

    first: int
    second: int
    likeness: float  # the size of their correlation; for categories, Cramer's V


def cannot_tell(one: str, other: str) -> str:
    """Return the sentence for two accounts of the data that fit about equally well."""
    return f"These data cannot tell {one} from {other}: {EQUALLY_GOOD}"


def _cross_table(data: Coded, values: FloatArray, first: int, second: int) -> FloatArray:
    """Count the rows of `values` at each pair of levels of two categorical covariates."""
    table = np.zeros((len(data.codings[first].shares), len(data.codings[second].shares)))
    pairs = values[[first, second]]
    np.add.at(table, tuple(pairs[:, ~np.isnan(pairs).any(axis=0)].astype(np.int64)), 1)
    return table


def _cramers_v(table: FloatArray) -> float:
    """Return a value from 0 to 1, which is 1 only where each variable of the table determines the other.

    It is the square root of chi-square / (n (k - 1)). Here k is the longer side of the table, where the usual
    definition takes the shorter, which would give 1 also where only one variable determines the other.
    """
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if min(table.shape) < 2:
        return 0.0
    mean_square_contingency = (table**2 / np.outer(table.sum(axis=1), table.sum(axis=0))).sum() - 1
    return float(np.sqrt(max(mean_square_contingency, 0) / (max(table.shape) - 1)))


def twins_of(data: Coded, least_likeness: float = _ALIKE) -> list[Twins]:
    """Find the pairs of numbers, or of categories, that have the same role and are that alike. Closest first."""
    if len(data.codings) < 2:
        return []
    values = data.values[:, thinned(np.arange(data.n_rows), _SAMPLE_ROWS)]
    centred = np.nan_to_num(values)  # numbers are standardised, so a missing one takes the mean
    centred -= centred.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    correlations = np.abs(centred @ centred.T)
    found = []
    for (first, one), (second, other) in combinations(enumerate(data.codings), 2):
        if one.role != other.role:
            continue
        if one.levels is None and other.levels is None:
            found.append(Twins(first, second, float(correlations[first, second])))
        elif one.levels and other.levels and max(len(one.levels), len(other.levels)) <= _MOST_LEVELS:
            found.append(Twins(first, second, _cramers_v(_cross_table(data, values, first, second))))
    return sorted(
        (pair for pair in found if pair.likeness >= least_likeness), key=lambda pair: -pair.likeness
    )


def _with_stand_in(data: Coded, replaced: int, stand_in: int) -> Coded:
    """Return the data with one covariate replaced by its best prediction from another, where that is known."""
    values = data.values.copy()
    known = ~np.isnan(values[[replaced, stand_in]]).any(axis=0)
    own, other = values[replaced, known], values[stand_in, known]
    if data.codings[replaced].levels is None:  # a number, predicted by least squares
        centred = other - other.mean()
        values[replaced, known] = own.mean() + centred * (centred @ own) / max(centred @ centred, 1e-300)
    else:
        likeliest_level = _cross_table(data, values, stand_in, replaced).argmax(axis=1)
        values[replaced, known] = likeliest_level[other.astype(np.int64)]
    return replace(data, values=values)


def twin_notes(
    observed_probabilities: Callable[[Coded, IntArray], FloatArray],
    data: Coded,
    named: Collection[str],
    n_params: float,
) -> list[str]:
    """Return a sentence for each covariate that a model has `named`, and whose twin would serve as well.

    `observed_probabilities` and `n_params` are the model's, and `data` are those that it was fitted to. The first
    gives the (series, rows) probabilities of the states that occurred.
    """
    names = [coding.name for coding in data.codings]
    pairs = twins_of(data) if named else []
    pairs = [pair for pair in pairs if names[pair.first] in named or names[pair.second] in named]
    if not pairs:
        return []
    rows = np.flatnonzero((data.codes != HOLE).any(axis=0))
    rows = rows[data.steps_before(rows) > 0]  # a sequence's first row follows no transition

    def loglik(given: Coded) -> float:
        total = 0.0
        for batch in in_batches(data, rows):
            probabilities = np.maximum(observed_probabilities(given, batch), 1e-300)
            total += float(data.weights_of(batch) @ joint_logs(probabilities, data, batch))
        return total

    notes = []
    for first, second, _ in pairs[:_MOST_PAIRS]:
        if names[first] not in named:  # so that `first` is always a named one
            first, second = second, first
        # The model is not fitted again. It only sees one twin's information in the places of both.
        first_alone = loglik(_with_stand_in(data, replaced=second, stand_in=first))
        second_alone = loglik(_with_stand_in(data, replaced=first, stand_in=second))
        if names[second] in named:
            # Both are named, so ask whether each alone does nearly as well as the two. With both, the model also fits
            # noise. A parameter gains 1/2 by chance, and a covariate is taken to have n_params / len(named) of them,
            # so the allowance is twice its gain by chance.
            too_close = min(first_alone, second_alone) > loglik(data) - _TOO_CLOSE - n_params / len(named)
        else:  # only the first is named, so ask whether the second would do nearly as well
            too_close = second_alone > first_alone - _TOO_CLOSE
        if too_close:
            notes.append(cannot_tell(names[first], names[second]))
    return notes
