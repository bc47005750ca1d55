"""The additive chain's terms for covariates.

A term is a named group of logit columns with one prior, made by the functions of `shapes`. Here it reads
`Inputs.values`, which is (rows, covariates, lags): standardised numbers or the codes of levels, newest first, with NaN
where missing. A covariate's *place* on its second axis counts only the covariates that the model reads.
`Reader.covariates[place]` is its number among all, and `Reader.codings` has its name, role and levels by that number.

A coding's `shares` are the frequencies of its levels, and `reader.knots[place]` are a number's quantiles. Of the
shapes, `on_each_state` gives every next state a slope on some values, and `by_level` does so anew for each level of
a category. With a `target`, it acts only on that state's score. `number_terms` yields slopes on each next state, on
staying put, and after each last state. `widened` starts a term's prior wider.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.models.additive.terms.memory import cell_of
from lagwise.models.additive.terms.shapes import (
    Levels,
    Term,
    Values,
    by_level,
    cosine_basis,
    last_state,
    number_terms,
    on_each_state,
    widened,
)
from lagwise.models.shared.inputs.knots import percentiles
from lagwise.models.shared.inputs.reading import Inputs, Reader

_NEWEST, _OLDER, _EVERY_LAG = slice(1), slice(1, None), slice(None)
_SLOPE_WIDTH = 2  # the factor on the prior's first width for a covariate's main slopes, which are often large
# In standard deviations. A value is clipped to this, so that a wild one does not decide a prediction.
_FARTHEST = 6.0
_MOST_WAVES = 6  # in a number's curve, which can then turn about that often
_MOST_CURVED_COVARIATES = 40  # with more, their curves would be most of the model's columns


def level_of(reader: Reader, place: int, lag: int = 0) -> Levels:
    """Read a category's level, `lag` values before its newest; HOLE where it is missing."""
    highest = len(reader.codings[reader.covariates[place]].shares) - 1

    def level(inputs: Inputs) -> IntArray:
        codes = np.nan_to_num(inputs.values[:, place, lag], nan=HOLE)
        return np.clip(codes, HOLE, highest).astype(np.int64)  # a damaged file could hold any number

    return level


def _as_number(reader: Reader, place: int, lags: slice) -> Values:
    """Read a number, or a category with two levels, as values of mean 0. A missing value takes that mean."""
    coding = reader.codings[reader.covariates[place]]
    if coding.levels is None:
        return lambda inputs: np.nan_to_num(np.clip(inputs.values[:, place, lags], -_FARTHEST, _FARTHEST))
    # The codes are 0 and 1. Centred and doubled, an even split has variance 1, as a standardised number has.
    return lambda inputs: 2 * np.nan_to_num(inputs.values[:, place, lags] - coding.shares[1])


def _curve(reader: Reader, place: int) -> Values | None:
    """Read the basis of a smooth curve in the rank of a number's newest value. None if it has under three values."""
    quantiles = reader.knots[place]
    n_distinct = len(np.unique(quantiles))
    if n_distinct < 3:
        return None
    n_waves = min(n_distinct - 1, _MOST_WAVES)
    return lambda inputs: cosine_basis(percentiles(quantiles, inputs.values[:, place, 0]), n_waves=n_waves)


def covariate_terms(reader: Reader, place: int) -> Iterator[Term]:
    """Yield the terms of one covariate.

    A category of three or more levels has a table of effects at each lag, and each level an effect on staying put.
    Any other has slopes on its newest value and on its older ones, and a number also has a curve.
    """
    covariate = reader.covariates[place]
    coding = reader.codings[covariate]
    name, source, n_levels = f"covariate {coding.name!r}", coding.name, len(coding.levels or ())
    n_lags = 1 if coding.role == "static" else reader.covariate_lags
    term = partial(Term, covariate=covariate)

    def is_missing(inputs: Inputs) -> FloatArray:
        return np.isnan(inputs.values[:, place, _NEWEST]).astype(np.float64)

    # This term absorbs what a missing value says. It has no source, so the covariate gets no credit for that.
    yield term(f"{name} is missing", source="", columns=on_each_state(is_missing))
    if n_levels > 2:
        for lag in range(n_lags):
            yield term(f"{name} at lag {lag + 1}", source, by_level(level_of(reader, place, lag), n_levels))
        staying = by_level(level_of(reader, place), n_levels, target=last_state)
        yield term(f"{name}, on staying", source, staying, reads_last=True)
        return
    newest = _as_number(reader, place, _NEWEST)
    main_slopes, *others = number_terms(name, source, newest, reader.n_states, covariate=covariate)
    yield widened(main_slopes, _SLOPE_WIDTH)
    yield from others
    if n_lags > 1:
        yield term(f"{name}, older", source, on_each_state(_as_number(reader, place, _OLDER)))
    may_curve = coding.levels is None and len(reader.covariates) <= _MOST_CURVED_COVARIATES
    if may_curve and (curve := _curve(reader, place)):
        yield term(f"{name}, curved", source, on_each_state(curve))


def slopes_by_past(reader: Reader, place: int, lags: Sequence[int]) -> Iterator[Term]:
    """Yield a number's own slopes after each combination of the states at `lags`, which start with lag 1.

    Only `explain` uses these, to find the lags of a covariate tree. Each combination has a term to itself: if they
    shared a prior, one more lag would gain just by giving some of them their own.
    """

    def only_after(cell: int, inputs: Inputs) -> IntArray:
        """Read one level, 0, in the rows whose past is the combination numbered `cell`."""
        return np.where(cell_of(lags, inputs) == cell, 0, HOLE)

    covariate, values = reader.covariates[place], _as_number(reader, place, _EVERY_LAG)
    source = reader.codings[covariate].name
    for cell in range(reader.n_states ** len(lags)):
        name = f"covariate {source!r}, by lags {', '.join(map(str, lags))}, cell {cell}"
        slopes = by_level(partial(only_after, cell), n_levels=1, values=values)
        term = Term(name, source, slopes, lags=tuple(lags[1:]), covariate=covariate, reads_last=True)
        yield widened(term, _SLOPE_WIDTH)
