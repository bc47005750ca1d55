"""Caveats for a summary whose long lags or covariates may only stand in for something else.

A season, a slow drift or a regime, people who differ, a special step, the length of the current spell and labels
recorded with error all make a first-order chain look as if it had a long memory.

After any family that does not model these lookalikes itself has been fitted, `lookalike_notes` runs a quick score
test for each on the residuals of a first-order chain. It warns of those that are present and that could account for
what the model reports. `explain` gives the full answer.

A residual is an indicator less its predicted probability. The columns from `residuals_of` are for the commonest states,
in order, and the last is for staying put. A `ScoreTest` is a chi-square statistic and its degrees of freedom.
`score_test(features, residuals)` asks whether the residuals are related to the features. A sequence's *level* is its
lasting tendency towards some states, whereas `_LEVEL` and `_SECOND_LEVEL` are significance levels.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.words import joined
from lagwise.models.base.batches import Predictor
from lagwise.numerics.dependence import is_panel
from lagwise.numerics.score_tests import ScoreTest, first_order_probabilities, residuals_of, score_test
from lagwise.numerics.seasons import harmonics, seasons_of

CAVEAT = "The lags beyond the first may stand in for"
ADVICE = "lagwise explain tells them apart."
_INDIVIDUALS = "differences between the sequences"
_SPELL = "the length of the current spell"
_DRIFT = "a slow drift or a change of regime"
_ERRORS = "reporting error"

_LEVEL = 0.002  # of each test, so that six lookalikes together raise a false alarm in about 1% of fits
_SECOND_LEVEL = 0.01  # of the test on the model's own residuals, which only confirms the first
_SHORT_SEQUENCES = 4  # times the furthest lag; the lags of a sequence this short already reveal its level
_RIVALLING_SHARE = 0.5  # of the model's gain, which a lookalike must reach alone to cast doubt on it
# The share of rows that stay put, from which a wrong label is mostly a move that is undone at once.
_STICKY = 0.6
_MOST_ROWS = 12_000  # so that the tests add little to the time of a long fit
_FEWEST_ROWS = 100  # below this the chi-square approximation is poor
_MOST_STATES = 64  # the limit of `explain`, to which the caveats send the reader
_LEVEL_WINDOW = 300  # rows; short enough to follow a drift, and longer than most sequences of a panel
_LEVEL_PRIOR_ROWS = 10  # damps the level of a sequence that has only just begun

ResidualTest = Callable[[FloatArray], ScoreTest]
"""Tests whether (rows, k) residuals follow one lookalike."""


class _Lookalike(NamedTuple):
    """One lookalike, with its test."""

    name: str
    test: ResidualTest
    alone: ScoreTest  # its result on the residuals of a first-order chain

    @property
    def gain(self) -> float:
        """Twice the log-likelihood that it would add to a first-order chain, beyond what chance gives."""
        return self.alone.statistic - self.alone.df


def _first_rows(data: Coded) -> Coded:
    """Cut the data down to their first `_MOST_ROWS` rows."""
    if data.n_rows <= _MOST_ROWS:
        return data
    n_sequences = int(np.searchsorted(data.offsets, _MOST_ROWS))
    return replace(
        data,
        codes=np.ascontiguousarray(data.codes[:, :_MOST_ROWS]),
        offsets=np.append(data.offsets[:n_sequences], _MOST_ROWS),
        weights=None if data.weights is None else data.weights[:n_sequences],
        values=np.ascontiguousarray(data.values[:, :_MOST_ROWS]),
        repeats=None if data.repeats is None else data.repeats[:_MOST_ROWS],
        clock=None if data.clock is None else data.clock.taken(np.arange(_MOST_ROWS)),
    )


def _test_own_level(sequences: IntArray, residuals: FloatArray) -> ScoreTest:
    """Test, on one side, whether each residual has the sign of the sum of the recent ones in its sequence.

    Each row gives the product u of its residuals with that sum, scaled by the root of the number of terms. Without a
    lasting level the products have mean 0 and are uncorrelated, so the statistic is (sum of u)^2 / (sum of u^2).
    """
    # `sequences` is the sequence of each row, ascending, so a search for each in itself finds its first row.
    places = np.arange(len(sequences))
    window_starts = np.maximum(np.searchsorted(sequences, sequences), places - _LEVEL_WINDOW)
    cumulative = np.vstack([np.zeros(residuals.shape[1]), residuals.cumsum(axis=0)])
    recent_sums = cumulative[:-1] - cumulative.take(window_starts, axis=0)
    scales = np.sqrt(places - window_starts + _LEVEL_PRIOR_ROWS)
    products = np.einsum("rk,rk->r", recent_sums, residuals) / scales
    return ScoreTest(max(products.sum(), 0) ** 2 / max(products @ products, 1e-300), 1)


def _test_single_steps(steps: IntArray, residuals: FloatArray) -> ScoreTest:
    """Test whether the residuals cancel at each step: those of the commonest state, or those of staying put.

    Each of the two statistics adds up, over the steps, the squared sum of the residuals divided by its variance. The
    larger is returned.
    """
    tests = []
    for column in residuals.T[[0, -1]]:
        sums, squares = np.bincount(steps, column), np.bincount(steps, column**2)
        # Where hardly anyone moves, a step's own squares understate its variance.
        variances = np.maximum(squares, np.bincount(steps) * np.mean(column**2))
        used = variances > 0
        tests.append(ScoreTest(float((sums[used] ** 2 / variances[used]).sum()), int(used.sum())))
    return max(tests)


def _log_spell_lengths(data: Coded, rows: IntArray) -> FloatArray:
    """Return the log of how long the state before each of `rows` had lasted."""
    starts_spell = np.append(True, data.y[1:] != data.y[:-1])
    starts_spell[data.offsets[:-1][np.diff(data.offsets) > 0]] = True
    spell_starts = np.maximum.accumulate(np.where(starts_spell, np.arange(data.n_rows), 0))
    return np.log(rows - spell_starts[rows - 1])


def _test_quick_returns(data: Coded, rows: IntArray, probabilities: FloatArray) -> ScoreTest:
    """Test, on one side, whether a move is undone at once more often than a first-order chain's `probabilities` say."""
    last, before = data.pasts(rows, [1, 2]).T
    moved = np.flatnonzero((before != last) & (before != HOLE))
    expected = probabilities[moved, before[moved]]
    excess = ((data.y[rows[moved]] == before[moved]) - expected).sum()
    # The excess of returns is squared and divided by its variance. The floor of 1 damps it where few are expected.
    return ScoreTest(max(excess, 0) ** 2 / max(expected @ (1 - expected), 1.0), 1)


def _tests(data: Coded, rows: IntArray, furthest_lag: int) -> Iterator[tuple[str, ResidualTest]]:
    """Yield the name and the test of each lookalike that these data could have."""
    for season in seasons_of(data):
        # One sine and one cosine with the season's period.
        waves = np.nan_to_num(harmonics(data.times_at(rows), season.period, first=1, last=1))  # 0 if no time
        yield f"a season ({season.name})", partial(score_test, waves)
    own_level = partial(_test_own_level, data.sequence_of(rows))
    if is_panel(data, rows):
        yield _INDIVIDUALS, own_level
        yield "the step within the sequence", partial(_test_single_steps, data.steps_before(rows))
    else:
        yield _DRIFT, own_level
    if furthest_lag > 2:  # with two lags, a spell of two and a second lag are the same thing
        spells = _log_spell_lengths(data, rows)[:, None]
        yield _SPELL, lambda residuals: score_test(spells, residuals[:, -1:])


def _lag_notes(
    found: list[_Lookalike], gain: float, residuals: FloatArray, *, short: bool, undone: bool
) -> list[str]:
    """Name the lookalikes that gain more than the model does, or that its own `residuals` still follow.

    `short` says that the sequences are hardly longer than the lags, and `undone` that moves are often undone at once.
    """
    present = [one.name for one in found if one.gain > gain or one.test(residuals).p_value < _SECOND_LEVEL]
    doubts = []
    if present:
        doubts.append(f"{joined(present)}, which these data show")
    if short and _INDIVIDUALS not in present and any(one.name == _INDIVIDUALS for one in found):
        doubts.append(f"{_INDIVIDUALS}, which look the same in sequences this short")
    if undone:
        doubts.append(f"{_ERRORS}, as moves are often undone at once")
    return [f"{CAVEAT} {', or for '.join(doubts)}. {ADVICE}"] if doubts else []


def _covariate_notes(
    found: list[_Lookalike], gain: float, data: Coded, rows: IntArray, named: Collection[str]
) -> list[str]:
    """Name the `named` covariates that follow a strong season, drift or step.

    People who differ are left out, as the families' own tests of covariates are clustered by sequence.
    """
    of_time = [one for one in found if one.name not in (_INDIVIDUALS, _SPELL)]
    strong = [one for one in of_time if one.gain > _RIVALLING_SHARE * gain]
    if not strong or not named:
        return []
    followed: dict[str, list[str]] = {}
    for coding, values in zip(data.codings, data.values_at(rows), strict=True):
        known = ~np.isnan(values)
        if coding.name in named and coding.role != "static" and known.any():
            centred = np.where(known, values - values[known].mean(), 0)[:, None]
            if names := [one.name for one in strong if one.test(centred).p_value < _LEVEL]:
                followed[coding.name] = names
    if not followed:
        return []
    causes = joined(dict.fromkeys(name for names in followed.values() for name in names))
    subject, verb = ("covariate", "it follows") if len(followed) == 1 else ("covariates", "they follow")
    return [f"The {subject} {joined(followed, 6)} may stand in for {causes}, which {verb}. {ADVICE}"]


def lookalike_notes(
    predict: Predictor, data: Coded, lags: Sequence[int], covariates: Collection[str], n_params: float
) -> list[str]:
    """Return the caveats on the `lags` beyond the first, and on the `covariates`, that a fitted model reports.

    `predict` and `n_params` are the model's, and `data` are those that it was fitted to.
    """
    furthest_lag, n_states = max(lags, default=0), data.n_states[0]
    if (furthest_lag < 2 and not covariates) or len(data.codes) > 1 or not 1 < n_states <= _MOST_STATES:
        return []
    share_tested, data = min(1, _MOST_ROWS / data.n_rows), _first_rows(data)
    rows = np.flatnonzero(data.y != HOLE)
    rows = rows[(data.pasts(rows, [1])[:, 0] != HOLE) & (data.weights_of(rows) > 0)]
    if len(rows) < _FEWEST_ROWS:
        return []

    last, y, weights = data.y[rows - 1].astype(np.int64), data.y[rows].astype(np.int64), data.weights_of(rows)
    first_order = first_order_probabilities(last, y, weights, n_states)
    weights *= weights.sum() / (weights @ weights)  # so that they add up to the effective number of rows
    residuals = residuals_of(first_order, last, y, weights)
    tried = (_Lookalike(name, test, test(residuals)) for name, test in _tests(data, rows, furthest_lag))
    found = [one for one in tried if one.alone.p_value < _LEVEL]
    returns = _test_quick_returns(data, rows, first_order)
    undone = furthest_lag > 1 and returns.p_value < _LEVEL and np.mean(last == y) > _STICKY
    if not found and not undone:
        return []

    # The model's gain over a first-order chain, on the scale of `_Lookalike.gain`.
    own, occurred = predict(data, rows), (np.arange(len(rows)), y)
    gain = 2 * weights @ np.log(np.maximum(own[occurred], 1e-300) / first_order[occurred])
    # Each parameter beyond those of a first-order table gains about 1 by chance, spread over all the fitted rows.
    gain -= share_tested * max(n_params - n_states**2, 0)
    notes = []
    if furthest_lag > 1:
        # This compares the mean length of a sequence with the furthest lag.
        short = data.n_rows <= _SHORT_SEQUENCES * furthest_lag * (len(data.offsets) - 1)
        undone = undone and returns.statistic > _RIVALLING_SHARE * gain
        notes += _lag_notes(found, gain, residuals_of(own, last, y, weights), short=short, undone=undone)
    return notes + _covariate_notes(found, gain, data, rows, covariates)
