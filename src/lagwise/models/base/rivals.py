"""A quick test for what long lags may stand in for: a season, drift, people who differ, a step, or spells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.words import joined
from lagwise.numerics.dependence import clusters_of
from lagwise.numerics.score_tests import ScoreTest, first_order_laws, residuals_of, score_test
from lagwise.numerics.seasons import harmonics, seasons_of

CAVEAT = "The lags beyond the first may stand in for"
_PEOPLE = "differences between the sequences"
_SHORT = 4  # times the furthest lag: in sequences no longer, the lags hold most of what shows their level
_LEVEL = 0.002  # for each rival
_MOST_ROWS = 12_000
_FEWEST_ROWS = 100
_MOST_STATES = 64
_WINDOW = 300

Test = Callable[[FloatArray], ScoreTest]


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
    times = steps.astype(np.float64) if data.clock is None else data.clock.values[rows]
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
    if max(lags) > 2:  # two lags are already a spell of two
        begins = np.append(True, data.y[1:] != data.y[:-1])
        begins[data.offsets[:-1][np.diff(data.offsets) > 0]] = True
        spells = np.log(rows - np.maximum.accumulate(np.arange(len(begins)) * begins)[rows - 1])[:, None]
        yield "the length of the current spell", lambda residuals: score_test(spells, residuals[:, -1:])


def rival_notes(
    predict: Callable[[Coded, IntArray], FloatArray], data: Coded, lags: Sequence[int], n_params: float
) -> list[str]:
    """A rival is present if the model's residuals still follow it, or if alone it gains more than the lags do."""
    if max(lags, default=0) < 2 or len(data.codes) > 1 or not 1 < data.n_states[0] <= _MOST_STATES:
        return []
    share, data = min(1, _MOST_ROWS / data.n_rows), _opening(data)
    rows = np.flatnonzero(data.y != HOLE)
    rows = rows[(data.pasts(rows, [1])[:, 0] != HOLE) & (data.weights_of(rows) > 0)]
    if len(rows) < _FEWEST_ROWS:
        return []
    last, y, weights = data.y[rows - 1].astype(np.int64), data.y[rows].astype(np.int64), data.weights_of(rows)
    plain = first_order_laws(last, y, weights, data.n_states[0])
    weights *= weights.sum() / (weights @ weights)
    unexplained = residuals_of(plain, last, y, weights)
    tried = ((name, test, test(unexplained)) for name, test in _tests(data, rows, lags))
    shown = [(name, test, alone) for name, test, alone in tried if alone.p_value < _LEVEL]
    if not shown:
        return []
    own, at = predict(data, rows), (np.arange(len(rows)), y)
    gain = 2 * weights @ np.log(np.maximum(own[at], 1e-300) / plain[at])
    gain -= share * max(n_params - data.n_states[0] ** 2, 0)
    left = residuals_of(own, last, y, weights)
    present = [
        name
        for name, test, alone in shown
        if alone.statistic - alone.df > gain or test(left).p_value < 5 * _LEVEL
    ]
    doubts = [f"{joined(present)}, which these data show"] * bool(present)
    absorbed = _PEOPLE not in present and any(name == _PEOPLE for name, _, _ in shown)
    if absorbed and data.n_rows <= _SHORT * max(lags) * (len(data.offsets) - 1):
        doubts.append(f"{_PEOPLE}, which look the same in sequences this short")
    return [f"{CAVEAT} {', or for '.join(doubts)}. lagwise explain tells them apart."] * bool(doubts)
