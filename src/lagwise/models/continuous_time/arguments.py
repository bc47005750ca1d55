"""Turn the user's arguments, which name labels and covariates, into a coded `Structure`.

A `Structure` (see `process`) says which moves, effects and misreadings a continuous-time chain has, by the codes of
its states. `ContinuousTimeChain` calls `structure_of` before each fit, and every mistake in an argument is found here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import match_labels
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.columns import as_column, find_name, is_collection
from lagwise.data.time.clock import Clock
from lagwise.data.time.timeline import as_times
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.arguments import check_flag
from lagwise.models.base.rules.learning import named_codes
from lagwise.models.base.rules.transitions import Rules, last_seen
from lagwise.models.continuous_time.process import NO_EFFECT, Structure

MOST_STATES = 64  # the default moves, and so the parameters, grow with the square of the states
MOST_PARAMETERS = 2_000  # each Newton step solves a dense system of this size


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if is_collection(value) else [value]


def _codes(name: str, labels: Any, schema: Schema) -> list[int]:
    return named_codes(name, _as_list(labels), schema)[0]


def _is_pair(value: Any) -> bool:
    return is_collection(value) and len(value) == 2 and not any(map(is_collection, value))


def _pairs(name: str, pairs: Any, schema: Schema) -> list[tuple[int, int]]:
    """Code a list of pairs of different states, without repeats."""
    if not is_collection(pairs) or not all(map(_is_pair, pairs)):
        raise LagwiseError(f"{name} must list pairs of states, such as [(1, 2), (2, 3)]; got {brief(pairs)}.")
    codes = _codes(name, [state for pair in pairs for state in pair], schema)
    coded = list(zip(codes[::2], codes[1::2], strict=True))
    for pair, (first, second) in zip(pairs, coded, strict=True):
        if first == second:
            raise LagwiseError(f"{name} has {brief(pair)}, but each pair must hold two different states.")
    return list(dict.fromkeys(coded))


def with_censored_labels(schema: Schema, censored: Any) -> Schema:
    """Return the schema in which the keys of `censored` are no longer states."""
    if not censored:
        return schema
    if not isinstance(censored, Mapping):
        raise LagwiseError(f"censored must be a dict such as {{99: [1, 2, 3]}}; got {brief(censored)}.")
    alphabet = schema.series[0]
    keys = [key.item() if isinstance(key, np.generic) else key for key in censored]
    codes = match_labels(keys, alphabet.labels)
    states = tuple(label for code, label in enumerate(alphabet.labels) if code not in codes)
    as_spelt = tuple(
        key if code == HOLE else alphabet.labels[code] for key, code in zip(keys, codes, strict=True)
    )
    return replace(schema, series=(replace(alphabet, labels=states, censored=as_spelt),))


def _censored_sets(censored: Any, schema: Schema) -> BoolArray:
    """Return (censored labels, states): the states that each censored label stands for."""
    sets = np.zeros((len(schema.series[0].censored), schema.n_states[0]), dtype=bool)
    if len(censored or ()) != len(sets):
        raise LagwiseError("A model with censored= has its own list of states, so fit it by itself.")
    for states, (label, meanings) in zip(sets, (censored or {}).items(), strict=True):
        states[_codes("censored", meanings, schema)] = True
        if not states.any():
            raise LagwiseError(
                f"censored gives no states for {brief(label)}. List those that it may stand for."
            )
    return sets


def _moves_seen(data: Coded) -> list[tuple[int, int]]:
    """Return the changes of state between one label and the next."""
    rows = np.flatnonzero(data.fitting_rows(0, "use").mask)
    n_states, before, after = data.n_states[0], last_seen(data, rows).astype(np.int64), data.y[rows]
    keys = np.flatnonzero(np.bincount((before * n_states + after)[(before != HOLE) & (before != after)]))
    return [divmod(key, n_states) for key in keys.tolist()]


def _allowed_moves(moves: Any, data: Coded, schema: Schema, rules: Rules) -> list[tuple[int, int]]:
    """Return the user's moves, checked against the absorbing states and forbidden transitions, or else those seen."""
    labels = schema.series[0].labels
    if moves is None:
        return [move for move in _moves_seen(data) if move not in rules.forbidden]
    coded = _pairs("moves", moves, schema)
    for source, target in coded:
        if source in rules.absorbing or (source, target) in rules.forbidden:
            raise LagwiseError(
                f"moves lets {brief(labels[source])} go to {brief(labels[target])}, but absorbing= or forbidden= "
                "rules that out. Drop one of the two."
            )
    return coded


def _groups_of_moves(name: str, given: Any, moves: list[tuple[int, int]], schema: Schema) -> list[list[int]]:
    """Return the numbers of the moves that a covariate acts on, in groups that each share one effect."""
    argument = f"effects[{name!r}]"
    if not is_collection(given):
        raise LagwiseError(f"{argument} must list moves, such as [(1, 2), (1, 4)]; got {brief(given)}.")
    groups = [_pairs(argument, [item] if _is_pair(item) else item, schema) for item in given]
    named = [move for group in groups for move in group]
    if len(set(named)) < len(named):
        raise LagwiseError(f"{argument} names a move twice. Give each move one effect.")
    if unknown := [move for move in named if move not in moves]:
        (source, target), labels = unknown[0], schema.series[0].labels
        raise LagwiseError(
            f"{argument} names the move from {brief(labels[source])} to {brief(labels[target])}, which the model "
            "does not have. Add it to moves=, or drop it here."
        )
    return [[moves.index(move) for move in group] for group in groups if group]


def _effect_parameters(
    effects: Any, moves: list[tuple[int, int]], data: Coded, schema: Schema, used: Sequence[int], n_cuts: int
) -> IntArray:
    """Return (terms, moves): the number of the parameter by which each term acts on each move, or `NO_EFFECT`.

    The terms are the intercept, the features and the periods after a cut. Only covariates numbered in `used` act.
    """
    if effects is not None and not isinstance(effects, Mapping):
        raise LagwiseError(f"effects must be a dict such as {{'age': [(1, 2)]}}; got {brief(effects)}.")
    names = [coding.name for coding in data.codings]
    each_its_own = [[move] for move in range(len(moves))]
    by_covariate = {
        names.index(find_name(name, names, "covariate")): _groups_of_moves(name, given, moves, schema)
        for name, given in (effects or {}).items()
    }
    of_features = [
        by_covariate.get(feature.covariate, each_its_own) if feature.covariate in used else []
        for feature in data.columns
    ]
    by_term = [each_its_own, *of_features, *[each_its_own] * n_cuts]
    parameters, n_parameters = np.full((len(by_term), len(moves)), NO_EFFECT), 0
    for term, groups in enumerate(by_term):
        for group in groups:
            parameters[term, group] = n_parameters
            n_parameters += 1
    if n_parameters > MOST_PARAMETERS:
        raise LagwiseError(
            f"The model would have {n_parameters:,} parameters, and ContinuousTimeChain takes {MOST_PARAMETERS:,}. "
            "Allow fewer moves=, or name fewer in effects=."
        )
    return parameters


def _cut_times(cuts: Any, data: Coded, schema: Schema) -> FloatArray:
    """Return the sorted cuts on the scale of the data's clock, on which dates count in days."""
    if not (given := _as_list(cuts)):
        return np.empty(0)
    times = as_times(as_column(given, "cuts"), "cuts", schema.reading.get("dayfirst")).values
    clock = Clock(times, isinstance(times, pd.DatetimeIndex))
    has_dates = data.clock is not None and data.clock.is_dates
    if clock.is_dates != has_dates:
        example = "dates such as '2020-03-01'" if has_dates else "numbers"
        raise LagwiseError(f"cuts must be {example}, as the times of the data are; got {brief(cuts)}.")
    return np.unique(clock.values)


def _misreadings(misread: Any, is_exact: BoolArray, schema: Schema) -> IntArray:
    """Return the (misreadings, 2) codes of each true state and its wrong label."""
    pairs = np.array(_pairs("misread", misread or [], schema), dtype=np.int64).reshape(-1, 2)
    if len(exact_states := pairs[is_exact[pairs]]):
        raise LagwiseError(
            f"misread names {brief(schema.series[0].labels[exact_states[0]])}, but a state whose entry is timed "
            "exactly must be recorded without error. Drop it from misread= or from exact=."
        )
    return pairs


def structure_of(
    arguments: Mapping[str, Any], data: Coded, schema: Schema, rules: Rules, used: Sequence[int]
) -> Structure:
    """Code the arguments of a `ContinuousTimeChain`. `used` numbers the covariates that may have effects."""
    n_states = data.n_states[0]
    if n_states > MOST_STATES:
        raise LagwiseError(
            f"ContinuousTimeChain takes at most {MOST_STATES} states, but the data have {n_states:,}. "
            "Pool rare states with keep=."
        )
    is_exact = np.zeros(n_states, dtype=bool)
    if isinstance(arguments["exact"], bool | np.bool_):
        is_exact[:] = arguments["exact"]
    else:
        is_exact[_codes("exact", arguments["exact"], schema)] = True
    moves = _allowed_moves(arguments["moves"], data, schema, rules)
    cuts = _cut_times(arguments["cuts"], data, schema)
    misread = _misreadings(arguments["misread"], is_exact, schema)
    sources, targets = np.array(moves, dtype=np.int64).reshape(-1, 2).T.copy()
    structure = Structure(
        is_exact,
        sources,
        targets,
        cuts,
        _effect_parameters(arguments["effects"], moves, data, schema, used, len(cuts)),
        misread,
        _censored_sets(arguments["censored"], schema),
        first_states=np.empty(0, dtype=np.int64),
    )
    if check_flag("trust_first", arguments["trust_first"]) or not len(misread):
        return structure
    # First labels may be misread, so find the true states that may lie behind them.
    # Missing covariates can make a fit start a sequence at a later row.
    may_open = (last_seen(data, np.arange(data.n_rows)) == HOLE) | np.isnan(data.values).any()
    first_labels = np.unique(data.y[may_open & (data.y != HOLE)])
    return replace(
        structure, first_states=np.flatnonzero(structure.possible_states[first_labels].any(axis=0))
    )
