"""A quick test for what long lags or covariates may stand in for: a season, drift, people, a step, or spells."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.words import joined
from lagwise.numerics.dependence import clusters_of
from lagwise.numerics.score_tests import ScoreTest, first_order_probabilities, residuals_of, score_test
from lagwise.numerics.seasons import harmonics, seasons_of

CAVEAT = "The lags beyond the first may stand in for"
ADVICE = "lagwise explain tells them apart."
_PEOPLE, _SPELL = "differences between the sequences", "the length of the current spell"
_SHORT = 4  # times the furthest lag: in sequences no longer, the lags hold most of what shows their level
_LEVEL = 0.002  # for each rival
_RIVALLING = 0.5  # of the model's gain, which a rival must reach alone to cast doubt on a covariate
_MOST_ROWS = 12_000
_FEWEST_ROWS = 100
_MOST_STATES = 64
_WINDOW = 300

Test = Callable[[FloatArray], ScoreTest]


class _Rival(NamedTuple):
    name: str
    test: Test
    alone: ScoreTest  # on the residuals of a first-order chain

    @property
    def gain(self) -> float:
        return self.alone.statistic - self.alone.df


def _opening(data: Coded) -> Coded:
    """The first rows, so that the test costs the same on any length."""
    if data.n_rows <= _MOST_ROWS:
        return data
    count = int(np.searchsorted(data.offsets, _MOST_ROWS))
    return replace(
        data,
        codes=np.ascontiguousarray(data.codes[:, :_MOST_ROWS]),
        offsets=np.append(data.offsets[:count], _MOST_ROWS),
        weights=None if data.weights is None else data.weights[:count],
        values=np.ascontiguousarray(data.values[:, :_MOST_ROWS]),
        repeats=None if data.repeats is None else data.repeats[:_MOST_ROWS],
        clock=data.clock and data.clock.taken(np.arange(_MOST_ROWS)),
    )


def _own_level(owners: IntArray, residuals: FloatArray) -> ScoreTest:
    """Whether a sequence's recent residuals have the sign of its next."""
    places = np.arange(len(owners))
    starts = np.maximum(np.searchsorted(owners, owners), places - _WINDOW)
    sums = np.vstack([np.zeros(residuals.shape[1]), residuals.cumsum(axis=0)])
    products = np.einsum("rk,rk->r", sums[:-1] - sums.take(starts, axis=0), residuals) / np.sqrt(
        places - starts + 10
    )
    return ScoreTest(max(products.sum(), 0) ** 2 / max(products @ products, 1e-300), 1)


def _single_steps(steps: IntArray, residuals: FloatArray) -> ScoreTest:
    """The larger of the tests on the commonest state and on staying put."""
    tests = []
    for line in residuals.T[[0, -1]]:
        sums, squares = np.bincount(steps, line), np.bincount(steps, line**2)
        # Where hardly anyone moves, a step's own squares understate its variance.
        spreads = np.maximum(squares, np.bincount(steps) * np.mean(line**2))
        tests.append(
            ScoreTest(
                float((sums[spreads > 0] ** 2 / spreads[spreads > 0]).sum()), int(np.count_nonzero(spreads))
            )
        )
    return max(tests)


def _tests(data: Coded, rows: IntArray, lags: Sequence[int]) -> Iterator[tuple[str, Test]]:
    steps, is_lone = data.steps_before(rows), len(data.offsets) == 2 and data.weights is None
    is_panel = not is_lone and clusters_of(data, rows).by_sequence
    times = data.times_at(rows)
    for season in seasons_of(data):
        waves = harmonics(times, season.period, 1, 1)
        yield f"a season ({season.name})", partial(score_test, waves)
    owners = data.sequence_of(rows)
    yield (
        _PEOPLE if is_panel else "a slow drift",
        lambda residuals: _own_level(owners, residuals),
    )
    if is_panel:
        yield "the step within the sequence", lambda residuals: _single_steps(steps, residuals)
    if max(lags, default=0) > 2:  # two lags are already a spell of two
        begins = np.append(True, data.y[1:] != data.y[:-1])
        begins[data.offsets[:-1][np.diff(data.offsets) > 0]] = True
        spells = np.log(rows - np.maximum.accumulate(np.arange(len(begins)) * begins)[rows - 1])[:, None]
        yield _SPELL, lambda residuals: score_test(spells, residuals[:, -1:])


def _lag_notes(shown: list[_Rival], gain: float, left: FloatArray, is_short: bool) -> list[str]:
    """A rival is present if the model's residuals still follow it, or if alone it gains more than the lags do."""
    present = [one.name for one in shown if one.gain > gain or one.test(left).p_value < 5 * _LEVEL]
    doubts = [f"{joined(present)}, which these data show"] * bool(present)
    if is_short and _PEOPLE not in present and any(one.name == _PEOPLE for one in shown):
        doubts.append(f"{_PEOPLE}, which look the same in sequences this short")
    return [f"{CAVEAT} {', or for '.join(doubts)}. {ADVICE}"] * bool(doubts)


def _covariate_notes(
    shown: list[_Rival], gain: float, data: Coded, rows: IntArray, named: Collection[str]
) -> list[str]:
    """For the covariates that follow a rival of time. Their tests already allow for people who differ."""
    rivals = [one for one in shown if one.name not in (_PEOPLE, _SPELL) and one.gain > _RIVALLING * gain]
    followed: dict[str, list[str]] = {}
    for coding, values in zip(data.codings, data.values_at(rows), strict=True) if rivals else ():
        known = ~np.isnan(values)
        if coding.name in named and coding.role != "static" and known.any():
            centred = np.where(known, values - values[known].mean(), 0)[:, None]
            if names := [one.name for one in rivals if one.test(centred).p_value < _LEVEL]:
                followed[coding.name] = names
    if not followed:
        return []
    causes = joined(dict.fromkeys(name for names in followed.values() for name in names))
    subject, verb = ("covariate", "it follows") if len(followed) == 1 else ("covariates", "they follow")
    return [f"The {subject} {joined(followed, 6)} may stand in for {causes}, which {verb}. {ADVICE}"]


def rival_notes(
    predict: Callable[[Coded, IntArray], FloatArray],
    data: Coded,
    lags: Sequence[int],
    covariates: Collection[str],
    n_params: float,
) -> list[str]:
    """Caveats on the lags beyond the first and on the covariates that a model reports."""
    reach = max(lags, default=0)
    if (reach < 2 and not covariates) or len(data.codes) > 1 or not 1 < data.n_states[0] <= _MOST_STATES:
        return []
    share, data = min(1, _MOST_ROWS / data.n_rows), _opening(data)
    rows = np.flatnonzero(data.y != HOLE)
    rows = rows[(data.pasts(rows, [1])[:, 0] != HOLE) & (data.weights_of(rows) > 0)]
    if len(rows) < _FEWEST_ROWS:
        return []
    last, y, weights = data.y[rows - 1].astype(np.int64), data.y[rows].astype(np.int64), data.weights_of(rows)
    plain = first_order_probabilities(last, y, weights, data.n_states[0])
    weights *= weights.sum() / (weights @ weights)
    unexplained = residuals_of(plain, last, y, weights)
    tried = (_Rival(name, test, test(unexplained)) for name, test in _tests(data, rows, lags))
    shown = [one for one in tried if one.alone.p_value < _LEVEL]
    if not shown:
        return []
    own, at = predict(data, rows), (np.arange(len(rows)), y)
    gain = 2 * weights @ np.log(np.maximum(own[at], 1e-300) / plain[at])
    gain -= share * max(n_params - data.n_states[0] ** 2, 0)
    is_short = data.n_rows <= _SHORT * reach * (len(data.offsets) - 1)
    notes = _lag_notes(shown, gain, residuals_of(own, last, y, weights), is_short) if reach > 1 else []
    return notes + (_covariate_notes(shown, gain, data, rows, covariates) if covariates else [])
