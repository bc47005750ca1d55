"""Choose the sources and lags by their evidence, so that each is judged given its lookalikes.

A submodel is a set of parts: sources by name, lags as integers, seasons and hidden chains. `Submodels.score` is its
log evidence less a cost for each part, and fits it if need be, starting from the submodel given second. `settle` tunes
a fit to the end, and `exhausted` says that the allowance of work is spent.

The search is stepwise: parts are added while they raise the score, and then dropped while that does.
A greedy search keeps whichever of two lookalikes came first. So each chosen lookalike is then left out in turn, and
last the hidden chains are tried in their place.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray
from lagwise.models.additive.sources import (
    DRIFT,
    ELAPSED_TIME,
    INDIVIDUAL,
    LAST_STATE,
    LONGER_MEMORY,
    SEASON,
    SPELL_LENGTH,
    STEP,
)
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.base.twins import twins_of
from lagwise.workflow.questions.explain import hidden_states
from lagwise.workflow.questions.explain.lag_candidates import NEAR_LAGS, proposals, tree_lags
from lagwise.workflow.questions.explain.parts import Part, Parts, lags_in, source_of
from lagwise.workflow.questions.explain.submodels import Submodels

TOO_CLOSE = 2.5
"""The difference in log evidence, odds of 12 to 1, within which two accounts cannot be told apart."""

_LOOKALIKES = (SPELL_LENGTH, INDIVIDUAL, DRIFT, SEASON, STEP, ELAPSED_TIME)
_MOST_LAGS = 12  # more would be unreadable, and each makes every later fit dearer
_MOST_TREE_COLUMNS = 40  # lags times states, where a context tree's lags are offered as one move
_MOST_ROWS_FOR_TREE = 10_000  # on more, a tree's lags show one by one, and are costly to prune
_SURE = 15.0  # in log evidence; a lag that adds less may owe it to an interaction with one that is dropped
_UNRIVALLED = 150.0  # a source that adds this much given the others has no stand-in worth a search
# The correlation from which a covariate is tried in another's place: half their variance is then shared.
_ALIKE = 0.7
_FEWEST_COMPLETE = 0.3  # the share of rows that must have every chosen lag, for those to overrule the rest
_NEARLY_ALL_COMPLETE = 0.99  # from this share on, too few rows lack a lag for a stand-in to be looked for
_EVEN = 0.8  # the share of its mean gain that a part must keep on those rows, to be above doubt


class Choice(NamedTuple):
    """The result of the search."""

    parts: Parts
    ties: list[tuple[str, list[str]]]  # a chosen source, and others that would serve as well in its place
    untested: list[str]  # in words, what the search could not try


def _forward(
    models: Submodels, parts: Parts, banned: Parts, from_tree: Parts, sources: Sequence[Part]
) -> Parts:
    """Add the best move while one raises the score. A move is one of `sources`, a season by site, or lags.

    No `banned` part or source is added. The lags `from_tree`, those of a context tree, make one move together.

    Gains mostly fall as parts are added, so a move is not tried again while its last gain is below the best so far.
    """
    last_gains: dict[Parts, float] = {}
    while True:
        models.settle(parts)
        moves = [
            frozenset({one}) for one in sources if one not in parts and not {one, source_of(one)} & banned
        ]
        if SEASON not in banned:
            moves += models.site_seasons(parts)
        most_lags = 1 if models.exhausted else _MOST_LAGS
        if LONGER_MEMORY not in banned and len(lags_in(parts)) < most_lags:
            moves += proposals(models, parts, banned)
            if (rest_of_tree := from_tree - parts - banned) and rest_of_tree not in moves:
                moves.append(rest_of_tree)
        base, best, best_gain = models.score(parts), None, 0.0
        for move in sorted(moves, key=lambda move: -last_gains.get(move, math.inf)):
            if last_gains.get(move, math.inf) < best_gain and (best is not None or models.exhausted):
                break
            # Several lags together can mimic one source and gain more, so a move counts by its gain per part.
            last_gains[move] = (models.score(parts | move, parts) - base) / len(move)
            if last_gains[move] > best_gain:
                best, best_gain = move, last_gains[move]
        if best is None:
            return parts
        parts |= best


def _backward(models: Submodels, parts: Parts, fixed: Parts = frozenset()) -> Parts:
    """Drop the worst part while that raises the score. The last state and the `fixed` parts stay."""
    doubtful = sorted(parts - fixed - {LAST_STATE}, key=str)
    while doubtful:
        models.settle(parts)
        base = models.score(parts)
        worth = {part: base - models.score(parts - {part}, parts) for part in doubtful}
        worst = min(worth, key=worth.__getitem__)
        if worth[worst] > 0:
            break
        if models.exhausted:  # drop every idle lag at once, at the risk of losing both of two that are alike
            return parts - {worst, *(lag for lag in lags_in(doubtful) if worth[lag] < 0)}
        parts -= {worst}
        doubtful.remove(worst)
        # A part that was clearly worth its place is not tested again.
        doubtful = [
            part for part in doubtful if worth[part] < (_SURE if isinstance(part, int) else TOO_CLOSE)
        ]
    return parts


def _gains_evenly(models: Submodels, parts: Parts, part: Part, complete: BoolArray) -> bool:
    """Say whether a part is strong, and gains about as much on the `complete` rows as on all."""
    if models.score(parts) - models.score(parts - {part}, parts) < _SURE:
        return False
    y, weights, _ = models.observed
    more, fewer = (models.fit(one).probabilities[np.arange(len(y)), y] for one in (parts, parts - {part}))
    gains = np.log(more / fewer)
    return bool(np.average(gains, weights=weights * complete) > _EVEN * np.average(gains, weights=weights))


def _stand_ins(models: Submodels, parts: Parts) -> Parts:
    """Find the parts that only fill in for a chosen lag where it is missing, or mark the start of a sequence.

    They are those that the search would drop if it had only the rows with every chosen lag.
    """
    # `pasts` is (rows, lags), with the state at lag 1 and at each chosen lag.
    complete = (models.inputs_at(lags_in(parts)).pasts != HOLE).all(axis=1)
    if not _FEWEST_COMPLETE <= complete.mean() < _NEARLY_ALL_COMPLETE:
        return frozenset()
    suspects: set[Part] = set(lags_in(parts))
    if complete.mean() > 0.5:  # on fewer rows, a true source could go for want of data
        suspects |= parts & {SPELL_LENGTH, INDIVIDUAL, DRIFT}
    doubted = {part for part in sorted(suspects, key=str) if not _gains_evenly(models, parts, part, complete)}
    return parts - _backward(models.on_rows(complete), parts, fixed=parts - doubted)


def _idle_step(models: Submodels, parts: Parts) -> Parts:
    """Find the step, if it matters only given a sequence's own shares, which grow surer as it rises."""
    if STEP not in parts or INDIVIDUAL not in parts:
        return frozenset()
    pooled = parts - {INDIVIDUAL}
    matters = models.score(pooled, parts) > models.score(pooled - {STEP}, pooled)
    return frozenset() if matters else frozenset({STEP})


def _without_each_lookalike(models: Submodels, choice: Choice, banned: Parts, from_tree: Parts) -> Choice:
    """Ban each chosen lookalike in turn and resume the search. Keep the better result, and note a tie."""
    parts, ties = choice.parts, list(choice.ties)
    for source in (LONGER_MEMORY, *_LOOKALIKES):
        rest = frozenset(part for part in parts if source_of(part) != source)
        if models.exhausted or rest == parts or models.score(parts) - models.score(rest, parts) > _UNRIVALLED:
            continue
        # Covariates such as temperature can take the place of a season, but of nothing else.
        offered = [one for one in models.sources if source_of(one) in _LOOKALIKES or source == SEASON]
        other = _forward(models, rest, banned | {source}, from_tree, offered)
        if other == rest:
            continue
        other = _backward(models, other, fixed=rest)
        new, lead = sorted(set(map(source_of, other - parts))), models.score(other) - models.score(parts)
        if lead > 0 and not _stand_ins(models, other):
            parts = other
            if lead < TOO_CLOSE:
                ties += [(one, [source]) for one in new]
        elif lead > -TOO_CLOSE and new:
            ties.append((source, new))
    return choice._replace(parts=parts, ties=ties)


def _with_hidden_chain(models: Submodels, choice: Choice, rules: Rules) -> Choice:
    """Try reporting error, and regimes, in place of the chosen parts that they can mimic.

    A hidden chain is a flexible summary of the past, and would add a little to many a model. So it is chosen only
    if it does clearly better than those parts do, without them.
    """
    parts = choice.parts
    memory = parts & {SPELL_LENGTH, *range(2, NEAR_LAGS + 1)}
    level = parts & {DRIFT, INDIVIDUAL}
    if not memory and not level:
        return choice
    if models.reader.n_states > hidden_states.MOST_STATES:
        reason = f"reporting error and regimes, as there are over {hidden_states.MOST_STATES} states"
        return choice._replace(untested=[*choice.untested, reason])

    chains, alternatives = hidden_states.HiddenChains(models, rules), []
    if memory and (account := chains.reporting_error()):
        alternatives.append((parts - memory) | {account})
    if account := chains.regimes():
        alternatives.append((parts - memory - level) | {account})
    scores = {parts: models.score(parts)}
    for alternative in alternatives:
        # Only an alternative that comes near is worth tuning to the end.
        if models.score(alternative, parts) > scores[parts] - _SURE:
            models.settle(alternative)
            scores[alternative] = models.score(alternative)
    best = max(scores, key=scores.__getitem__)
    if scores[best] < scores[parts] + TOO_CLOSE:  # in a tie, the account without hidden states stands
        best = parts
    ties = list(choice.ties) if best == parts else []
    for other, score in scores.items():
        if other != best and score > scores[best] - TOO_CLOSE:
            own, others = (sorted(set(map(source_of, one))) for one in (best - other, other - best))
            ties.append((own[0], others))
    if best != parts:
        # Some of the parts that it replaced may be real too, and others that it left may now be idle.
        best = _backward(models, best)
        for part in sorted(parts - best, key=str):
            if models.score(best | {part}, best) > models.score(best) + TOO_CLOSE:
                best |= {part}
    return choice._replace(parts=best, ties=ties)


def _covariate_ties(models: Submodels, parts: Parts) -> list[tuple[str, list[str]]]:
    """Pair each chosen covariate with the unchosen one most like it, if that would serve as well."""
    closest: dict[str, str] = {}
    # `twins_of` lists the pairs of covariates, by number, that are at least this alike.
    for first, second, _ in twins_of(models.data, _ALIKE):
        pair = (models.data.codings[first].name, models.data.codings[second].name)
        for name, twin in (pair, pair[::-1]):
            if name in parts and twin not in parts and twin in models.covariates:
                closest.setdefault(name, twin)
    least = models.score(parts) - TOO_CLOSE
    return [
        (name, [twin])
        for name, twin in closest.items()
        if models.score((parts - {name}) | {twin}, parts) > least
    ]


def choose(models: Submodels, rules: Rules) -> Choice:
    """Run the whole search. `rules` are the data's absorbing states and forbidden transitions."""
    from_tree: Parts = frozenset()
    if len(models.rows) <= _MOST_ROWS_FOR_TREE:
        from_tree = frozenset(tree_lags(models)[: _MOST_TREE_COLUMNS // models.reader.n_states])
    banned, parts = frozenset[Part](), frozenset[Part]({LAST_STATE})
    while True:
        parts = _backward(models, _forward(models, parts, banned, from_tree, models.sources))
        stand_ins = _idle_step(models, parts) or _stand_ins(models, parts)
        if not stand_ins:
            break
        parts, banned = parts - stand_ins, banned | stand_ins
    choice = _without_each_lookalike(models, Choice(parts, [], []), banned, from_tree)
    if models.exhausted:
        choice.untested.append("further lags and other explanations, as the search reached its limit of work")
    choice = _with_hidden_chain(models, choice, rules)
    return choice._replace(ties=choice.ties + _covariate_ties(models, choice.parts))
