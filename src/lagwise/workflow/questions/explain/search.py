"""Choose the sources and lags by their evidence, so that each is judged given its rivals."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray
from lagwise.models.additive.terms import (
    DRIFT,
    ELAPSED_TIME,
    INDIVIDUAL,
    LAST_STATE,
    LONGER_MEMORY,
    SEASON,
    SPELL_LENGTH,
    STEP,
)
from lagwise.numerics.seasons import Season
from lagwise.workflow.questions.explain.lag_candidates import proposals, tree_lags
from lagwise.workflow.questions.explain.submodels import Part, Parts, Submodels, lags_in

_MOST_LAGS = 12
_MOST_OFFERED_COLUMNS = 40  # lags times states, of a tree's lags as one move
_MOST_ROWS_FOR_A_BLOCK = 10_000  # on more, a tree's lags show one by one, and are costly to prune
_TOO_CLOSE = 2.5  # log evidence within which two accounts cannot be told apart
_SURE_LAG = 15.0  # a lag that adds less may owe it to an interaction with one that is dropped
_UNRIVALLED = 150.0  # a source that adds this much given the others has no stand-in worth a search
_LOOKALIKES = (SPELL_LENGTH, INDIVIDUAL, DRIFT, SEASON, STEP, ELAPSED_TIME)
_ALIKE = 0.7  # as a correlation
_FEWEST_COMPLETE = 0.3
_EVEN = 0.8


class Choice(NamedTuple):
    parts: Parts
    lookalikes: list[
        tuple[str, list[str]]
    ]  # a chosen source, and others that would serve as well in its place
    complete: bool  # False if the search was cut short


def source_of(part: Part) -> str:
    return LONGER_MEMORY if isinstance(part, int) else SEASON if isinstance(part, Season) else part


def _forward(
    models: Submodels, parts: Parts, banned: Parts, offered: list[Parts], sources: list[Part]
) -> Parts:
    """Add the best part while one pays. Gains mostly fall as parts are added, so stale ones bound the rest."""
    bounds: dict[Parts, float] = {}
    while True:
        models.settle(parts)
        moves: list[Parts] = [
            frozenset({source})
            for source in sources
            if not {source, source_of(source)} & banned and source not in parts
        ]
        if LONGER_MEMORY not in banned and len(lags_in(parts)) < (1 if models.exhausted else _MOST_LAGS):
            moves += [*proposals(models, parts, banned), *(lags - parts - banned for lags in offered)]
        base, best, best_gain = models.score(parts), None, 0.0
        for move in sorted(
            filter(None, dict.fromkeys(moves)), key=lambda move: -bounds.get(move, float("inf"))
        ):
            if bounds.get(move, float("inf")) < best_gain and (best is not None or models.exhausted):
                break
            # Several lags together can mimic one source and gain more, so a move counts by its gain per part.
            bounds[move] = (models.score(parts | move, parts) - base) / len(move)
            if bounds[move] > best_gain:
                best, best_gain = move, bounds[move]
        if best is None:
            return parts
        parts |= best


def _backward(models: Submodels, parts: Parts, fixed: Parts = frozenset()) -> Parts:
    doubtful = sorted(parts - fixed - {LAST_STATE}, key=str)
    while doubtful:
        models.settle(parts)
        base = models.score(parts)
        gains = {part: models.score(parts - {part}, parts) - base for part in doubtful}
        worst = max(gains, key=gains.__getitem__)
        if gains[worst] < 0:
            break
        if models.exhausted:  # one pass, at the risk of dropping both of two lookalikes that are lags
            return parts - {worst, *(part for part in lags_in(doubtful) if gains[part] > 0)}
        parts -= {worst}
        doubtful = [
            part
            for part in doubtful
            if part != worst and gains[part] > -(_SURE_LAG if isinstance(part, int) else _TOO_CLOSE)
        ]
    return parts


def _gains_evenly(models: Submodels, parts: Parts, part: Part, complete: BoolArray) -> bool:
    """Whether a part is strong, and gains about as much on the complete rows as on the rest."""
    if models.score(parts) - models.score(parts - {part}, parts) < _SURE_LAG:
        return False
    (y, weights, _), more, fewer = (
        models.rows,
        models.fit(parts).probabilities,
        models.fit(parts - {part}).probabilities,
    )
    gains = np.log(more[np.arange(len(y)), y] / fewer[np.arange(len(y)), y])
    return bool(np.average(gains, weights=weights * complete) > _EVEN * np.average(gains, weights=weights))


def _stand_ins(models: Submodels, parts: Parts) -> Parts:
    """Parts that only fill in for a chosen lag where it is missing, or mark the start of a sequence."""
    complete = (models.inputs_at(lags_in(parts)).pasts != HOLE).all(axis=1)
    if not _FEWEST_COMPLETE <= complete.mean() < 0.99:
        return frozenset()
    memory = {*lags_in(parts), *((SPELL_LENGTH, INDIVIDUAL, DRIFT) if complete.mean() > 0.5 else ())}
    doubted = {part for part in parts & memory if not _gains_evenly(models, parts, part, complete)}
    return parts - _backward(models.on_rows(complete), parts, fixed=parts - doubted)


def _idle_step(models: Submodels, parts: Parts) -> Parts:
    """A sequence's own shares grow surer with the step, so given them the step can seem to matter."""
    plain = parts - {INDIVIDUAL}
    if (
        STEP not in parts
        or plain == parts
        or models.score(plain, parts) > models.score(plain - {STEP}, plain)
    ):
        return frozenset()
    return frozenset({STEP})


def _twin_covariates(models: Submodels, parts: Parts) -> list[tuple[str, list[str]]]:
    """For each chosen covariate, the one most like it among the rest, if that would serve as well."""
    found, rest = [], [name for name in models.covariates if name not in parts]
    for name in [name for name in models.covariates if name in parts and rest]:
        likeness = {other: models.correlation(name, other) for other in rest}
        twin = max(likeness, key=likeness.__getitem__)
        if (
            likeness[twin] > _ALIKE
            and models.score(parts - {name} | {twin}, parts) > models.score(parts) - _TOO_CLOSE
        ):
            found.append((name, [twin]))
    return found


def choose(models: Submodels) -> Choice:
    offered = [frozenset[Part](lags_in(tree_lags(models))[: _MOST_OFFERED_COLUMNS // models.reader.n_states])]
    offered *= len(models.positions) <= _MOST_ROWS_FOR_A_BLOCK
    banned, parts = frozenset[Part](), frozenset[Part]({LAST_STATE})
    while True:
        parts = _backward(models, _forward(models, parts, banned, offered, models.sources))
        if not (stand_ins := _idle_step(models, parts) or _stand_ins(models, parts)):
            break
        parts, banned = parts - stand_ins, banned | stand_ins
    # A greedy search keeps whichever of two lookalikes came first, so try each one's absence too.
    lookalikes = []
    for source in (LONGER_MEMORY, *_LOOKALIKES):
        rest = frozenset(part for part in parts if source_of(part) != source)
        if models.exhausted or rest == parts or models.score(parts) - models.score(rest, parts) > _UNRIVALLED:
            continue
        rivals = [one for one in models.sources if source_of(one) in _LOOKALIKES or source == SEASON]
        other = _forward(models, rest, banned | {source}, offered, rivals)
        if other == rest:
            continue
        other = _backward(models, other, fixed=rest)
        new, lead = sorted(set(map(source_of, other - parts))), models.score(other) - models.score(parts)
        if lead > 0 and not _stand_ins(models, other):
            parts = other
            lookalikes += [(one, [source]) for one in new if lead < _TOO_CLOSE]
        elif lead > -_TOO_CLOSE and new:
            lookalikes.append((source, new))
    return Choice(parts, lookalikes + _twin_covariates(models, parts), not models.exhausted)
