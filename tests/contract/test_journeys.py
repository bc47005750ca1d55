"""Absorbing states, forbidden transitions and starts hold in every estimator."""

import itertools
import pickle
from functools import cache

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.base.protocol import fitted_model
from simulators.journeys import patients
from tests.contract.cases import only_series, over
from tests.contract.samples import laws

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")
RECORDS = patients(150)


@cache
def fitted(case):
    return case.make(2).fit(lw.Sequences(RECORDS, forbidden=[("well", "dead")]))


def enumerated(model, history, steps):
    """Every continuation of `history` as codes, with its probability by `predict_proba` alone."""
    states = only_series(model.states_)
    ends, paths = {states.index("cured"), states.index("dead")}, []
    for path in itertools.product(range(4), repeat=steps):
        moves = list(itertools.pairwise([*map(states.index, history[-1:]), *path]))
        revives = any(last in ends and state != last for last, state in moves)
        if not revives and (states.index("well"), states.index("dead")) not in moves:
            paths.append(path)
    panel = [[*history, *(states[code] for code in path)] for path in paths]
    logs = model.score_samples(panel).reshape(len(paths), -1)[:, len(history) :]
    return np.array(paths), np.exp(logs.sum(axis=1))


@over()
def test_the_dead_stay_dead(case):
    model = case.make(2).fit([["well", "ill", "dead"], ["well", "well", "dead"]] * 50)
    assert only_series(model.absorbing_) == ["dead"]
    assert "Taken as absorbing" in str(model.summary())
    np.testing.assert_allclose(laws(model, ["well", "dead", None, None, "dead"])[2:, 0], 1, atol=1e-11)
    assert only_series(model.forecast(["ill", "dead", None, None, None], 3))["dead"].tolist() == [1, 1, 1]
    dead = only_series(model.simulate(30, n_sequences=200, random_state=0)) == "dead"
    assert dead[:, -1].mean() > 0.95
    assert (dead[:, 1:] >= dead[:, :-1]).all()
    with pytest.warns(lw.DataWarning, match="'dead' to 'well' in row 3.*absorbing=\\[\\]"):
        assert np.isfinite(model.score(["ill", "dead", "well"]))


@over()
def test_rows_after_the_end_change_no_fit(case):
    padded = [record + record[-1:] * 3 * (record[-1] in ("cured", "dead")) for record in RECORDS]
    model, expected = case.make(2).fit(lw.Sequences(padded, forbidden=[("well", "dead")])), fitted(case)
    assert model.n_obs_ == expected.n_obs_
    if case.name != "stack":  # its splits follow the lengths
        np.testing.assert_allclose(laws(model, RECORDS), laws(expected, RECORDS), atol=10 * case.tolerance)


@over()
def test_the_ends_keep_their_shares_for_good(case):
    model = case.make(2).fit([["cart", "buy", "buy"]] * 300 + [["cart", "quit", "quit"]] * 700)
    assert only_series(model.forecast(["cart"], 30))["buy"].iloc[-1] == pytest.approx(0.3, abs=0.01)


@over()
def test_a_forbidden_transition_never_happens(case):
    model = fitted(case)
    paths = only_series(model.simulate(10, n_sequences=500, random_state=0))
    assert not ((paths[:, :-1] == "well") & (paths[:, 1:] == "dead")).any()
    assert laws(model, ["ill", "well", "well"])[2, only_series(model.states_).index("dead")] == 0
    with pytest.raises(
        lw.LagwiseError, match=r"'well' to 'dead' in row 5 \(step 3 of sequence 2\).*forbidden="
    ):
        model.score([["well", "ill"], ["ill", "well", "dead"]])


@over()
def test_a_start_is_learnt_and_a_hole_is_not_one(case):
    rng = np.random.default_rng(0)
    model = case.make(2).fit([["start", *rng.choice(["a", "b"], 9)] for _ in range(200)])
    probabilities = laws(model, ["start", "a", "b", None, "a"])[:, 2]
    assert probabilities[0] > 0.98
    assert probabilities[4] < 0.2
    assert (only_series(model.simulate(2, n_sequences=300, random_state=0))[:, 0] == "start").mean() > 0.97


@over()
@pytest.mark.parametrize("history", [[], ["well", "ill", "well"]], ids=["start", "history"])
def test_forecasts_and_outcomes_equal_enumeration(case, history):
    model = fitted(case)
    paths, chances = enumerated(model, history, 4)
    expected = np.array([np.bincount(column, chances, 4) for column in paths.T])
    if history:
        np.testing.assert_allclose(only_series(model.forecast(history, 4)), expected, atol=1e-9)
    # Outcomes follow the table that a family prints, where that is not what it predicts.
    paths, chances = enumerated(fitted_model(model).without_smoothing().estimator, history, 4)
    expected = np.array([np.bincount(column, chances, 4) for column in paths.T])
    by_step = lw.outcomes(model, history or None, steps=4)
    np.testing.assert_allclose(by_step.cumsum(), expected[:, :2], atol=1e-9)
    # Hardly a path lasts 100 steps, so the distribution of the time gives the totals.
    ends = lw.outcomes(model, history or None, n_paths=2000)
    if fitted_model(model).time_unit is not None:
        # Its outcomes are in continuous time, where the well can die by way of illness between two visits.
        times = np.linspace(0, 100, 501)
        ended = lw.outcomes(model, history or None, times=times).to_numpy()
        np.testing.assert_allclose(ends["probability"], ended[-1], atol=1e-6)
        mean_times = (times[1:] + times[:-1]) / 2 @ np.diff(ended, axis=0) / ended[-1]
        np.testing.assert_allclose(ends["mean_time"], mean_times, rtol=0.005)
        return
    by_step = lw.outcomes(model, history or None, steps=100, n_paths=2000)
    error = 4 * (ends.attrs["standard_error"] + by_step.attrs["standard_error"]) + 1e-6
    np.testing.assert_allclose(ends["probability"], by_step.sum(), atol=error)
    mean_steps = by_step.index.to_numpy() @ by_step / by_step.sum()
    np.testing.assert_allclose(ends["mean_steps"], mean_steps, atol=100 * error)


@over()
def test_rules_and_starts_are_saved(case, tmp_path):
    model = fitted(case)
    model.save(tmp_path / "model.json")
    for twin in (lw.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(laws(twin, RECORDS[:20]), laws(model, RECORDS[:20]), atol=1e-12)
        assert twin.absorbing_ == model.absorbing_
