"""List every term that `AdditiveChain` tries, for fitting and for finding the terms of a saved model by name.

A term is a named group of logit columns with one prior. Which terms there are follows from the `Reader`, which holds
the lags, seasons and covariates that the model reads.

`by_level` is a table of effects of a level on each next state, and `on_returning` one effect on repeating a past
state. `widened` starts a term's prior wider. `restricted` keeps a term to the rows whose last state is missing, or
to the others. A sequence's own *shares* are the frequencies of the states in its past, in which a row counts half as
much after each half-life. `levels.RECENT` is the shortest half-life, and `levels.LASTING` are the rest.
"""

from collections.abc import Iterator

import numpy as np

from lagwise.arrays import IntArray
from lagwise.models.additive.terms import levels, memory, times
from lagwise.models.additive.terms.covariates import covariate_terms
from lagwise.models.additive.terms.shapes import (
    Term,
    by_level,
    on_each_state,
    on_returning,
    restricted,
    widened,
)
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.numerics.term_logit.fitting import INTERCEPT

_DEEPEST_JOINT_TABLE = 4  # lags
_MOST_DEEP_CELLS = 130  # in a joint table of over two lags: three lags of 5 states, or four of 3
_LAST_SEEN_WIDTH = 2  # the factor on the prior's first width: as for the last state, but less, as it is older
_SHORT_HALF_LIFE = 12  # up to which a sequence's own shares mostly repeat the last state seen


def intercept_term() -> Term:
    """Return the term that gives each next state a constant score."""
    return Term(INTERCEPT, source="", columns=on_each_state(lambda inputs: np.ones((len(inputs.times), 1))))


def _after_hole_terms(reader: Reader) -> Iterator[Term]:
    """Yield the terms that act only in rows whose last state is missing.

    There the last state that was seen, the recent shares and the covariates all stand in for the missing state. That
    is no evidence that they matter, so these terms have no source.
    """

    def last_seen(inputs: Inputs) -> IntArray:
        """Read the latest state that is not missing, or HOLE (-1) if the sequence has had none."""
        return inputs.summary_state(running.LAST_SEEN)

    # Adding 1 makes "none" a level too.
    table = by_level(lambda inputs: last_seen(inputs) + 1, reader.n_states + 1)
    terms = [
        widened(Term("last seen", "", table), _LAST_SEEN_WIDTH),
        widened(Term("last seen, same state", "", on_returning(last_seen)), memory.STAYING_WIDTH),
        *levels.share_terms(reader, levels.RECENT),
    ]
    for place, covariate in enumerate(reader.covariates):
        if reader.codings[covariate].role != "static":
            terms += (one for one in covariate_terms(reader, place) if one.source and not one.reads_last)
    for term in terms:
        yield restricted(term._replace(name=f"after a hole: {term.name}", source=""), after_hole=True)


def _past_terms(reader: Reader, *, holes: bool) -> Iterator[Term]:
    """Yield the terms of the lags and spells, for a model that reads at least the last state."""
    n_states, n_lags = reader.n_states, len(reader.lags)
    for lag in reader.lags:
        yield from memory.lag_terms(lag, n_states)
    if holes:
        yield from _after_hole_terms(reader)
    yield from memory.spell_terms(reader)
    for depth in range(2, min(n_lags, _DEEPEST_JOINT_TABLE) + 1):
        if depth == 2 or n_states**depth <= _MOST_DEEP_CELLS:
            yield from memory.joint_terms(reader.lags[:depth], n_states)
    if n_lags > 1 and n_states > 2:  # with two states, the earlier spell is always the other one
        yield from (restricted(term, after_hole=False) for term in memory.earlier_spell_terms(n_states))


def _level_terms(reader: Reader) -> Iterator[Term]:
    """Yield the terms of the sequence's own shares. The recent ones are a memory, and so need a second lag."""
    half_lives = running.HALF_LIVES if len(reader.lags) > 1 else levels.LASTING
    for half_life in half_lives:
        for term in levels.share_terms(reader, half_life):
            would_stand_in = bool(reader.lags) and half_life <= _SHORT_HALF_LIFE
            yield restricted(term, after_hole=False) if would_stand_in else term


def all_terms(reader: Reader, *, holes: bool = True) -> list[Term]:
    """List the terms of `AdditiveChain`. `holes` says whether any row's last state may be missing."""
    terms = [intercept_term()]
    if reader.lags:
        terms += _past_terms(reader, holes=holes)
    terms += _level_terms(reader)
    if reader.is_panel:
        terms += times.step_terms(reader)
    for season in reader.seasons:
        terms += times.season_terms(season, reader.n_states)
        terms += times.site_season_terms(reader, season)
    terms += times.elapsed_time_terms(reader)
    for place in range(len(reader.covariates)):
        terms += covariate_terms(reader, place)
    return terms
