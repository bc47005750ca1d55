"""The effects of an additive chain's covariates as odds ratios of each move against staying put.

A covariate acts through several terms, some of them curved, so no one coefficient is its effect. The effect is read
off the predictions instead. For the move from a to b, take log(p(b) / p(a)) in the model's example rows, a sample of
the fitted ones, that follow a. Its mean change is taken between two values of the covariate, each held at every lag.

A covariate's `place` counts only those that the model reads. Its `coding` has its name and either its `levels`, or
for a number the `scale` by which it was standardised.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.models.additive.fitted import AdditiveModel
from lagwise.models.additive.scenarios import set_covariate
from lagwise.models.base.rules.transitions import SeriesRules

_HALF_SPAN = 1.0  # standard deviations on each side of a number's mean, between which its slope is taken


def _log_probabilities(model: AdditiveModel, place: int, coded: float) -> FloatArray:
    """Return the (examples, states) log probabilities with one covariate at a standardised number or a level's code."""
    inputs = model.examples.rows(slice(None))  # a copy
    set_covariate(inputs, coded, place=place)
    return np.log(model.probabilities(inputs))


def _changes(model: AdditiveModel) -> Iterator[tuple[str, FloatArray]]:
    """Yield each effect's name, and the (examples, states) change that it makes in the log probabilities.

    That is per unit of a number, and from a category's first level to each other one.
    """
    for place, covariate in enumerate(model.reader.covariates):
        coding = model.reader.codings[covariate]
        if coding.levels is None:
            high, low = (_log_probabilities(model, place, coded) for coded in (_HALF_SPAN, -_HALF_SPAN))
            yield coding.name, (high - low) / (2 * _HALF_SPAN * coding.scale)
        else:
            first = _log_probabilities(model, place, 0)
            for code, level in enumerate(coding.levels[1:], 1):
                yield f"{coding.name}={level}", _log_probabilities(model, place, code) - first


def odds_ratio_table(model: AdditiveModel, labels: Sequence[Any], rules: SeriesRules) -> pd.DataFrame:
    """Return the table of `AdditiveChain.coefficients`, for the moves that the `rules` allow."""
    changes, allowed, rows = dict(_changes(model)), rules.allowed(np.arange(len(labels))), []
    for origin, label in enumerate(labels):
        weights = model.example_weights * (model.examples.last == origin)
        if not weights.any():
            continue
        means = {term: np.average(change, axis=0, weights=weights) for term, change in changes.items()}
        for target in np.flatnonzero(allowed[origin]).tolist():
            if target != origin:
                rows += [
                    (label, labels[target], term, mean[target] - mean[origin]) for term, mean in means.items()
                ]
    table = pd.DataFrame(rows, columns=["from", "to", "term", "estimate"], dtype=object).astype(
        {"estimate": float}
    )
    with np.errstate(over="ignore"):  # a unit may be far larger than the covariate's range
        return table.assign(ratio=np.exp(table["estimate"]))
