"""`impute`, `outcomes` and `check` on a continuous-time chain, against SciPy's matrix exponential."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lagwise as lw
from simulators.visits import ILLNESS, as_visits, generators, histories, moves_of
from tests.support import shared_frame

MOVES, DEAD, ALIVE = moves_of(ILLNESS), 2, 9


def rates_of(model, time, x):
    """Q, from the printed table of coefficients. `x` is measured from its mean."""
    logs = np.zeros((3, 3))
    for source, target, term, estimate in model.coefficients()[["from", "to", "term", "estimate"]].to_numpy():
        logs[source, target] += estimate * {"baseline": 1, "x": x, "time from 2": time >= 2}[term]
    return generators(np.exp(logs) * (ILLNESS > 0))


def carried(model, start, stop, x):
    middle = np.clip(2, start, stop)
    return expm(rates_of(model, start, x) * (middle - start)) @ expm(rates_of(model, 2, x) * (stop - middle))


@pytest.fixture(scope="module")
def everything():
    """A model with an exact entry, a covariate, a cut, a censored label and misreading; and the covariate's mean."""
    frame, rng = histories(300, 0), np.random.default_rng(1)
    is_open = frame["id"].duplicated() & (frame["state"] != DEAD)
    frame.loc[is_open & (rng.random(len(frame)) < 0.1), "state"] = 1
    frame.loc[is_open & (rng.random(len(frame)) < 0.1), "state"] = ALIVE
    frame["x"] = rng.normal(size=len(frame))
    model = lw.ContinuousTimeChain(
        MOVES, exact=[DEAD], cuts=[2], censored={ALIVE: [0, 1]}, misread=[(0, 1)], trust_first=True,
        effects={"x": [(0, 1), (1, 2)]},
    )  # fmt: skip
    model.fit(as_visits(frame, covariates=["x"], missing=[]))
    return model, model._schema.covariates[0].center


@pytest.mark.parametrize(
    "labels",
    [[0, None, 1, ALIVE, None, DEAD], [1, None, None, 0, None, None], [0, 0, None, DEAD, None, None]],
)
def test_impute_equals_enumeration(everything, labels):
    model, centre = everything
    times, x = [0, 0.6, 1.5, 2.4, 3.0, 4.5], np.array([0.5, -1, np.nan, 2, np.nan, 0])
    held = pd.Series(x).ffill().to_numpy() - centre
    recorded = np.eye(3)
    recorded[0, :2] += model.misreadings()["probability"].item() * np.array([-1, 1])
    matrices = []
    for row in range(1, 6):
        matrix = carried(model, times[row - 1], times[row], held[row - 1])
        if labels[row] == DEAD:
            matrix = matrix[:, :2] @ rates_of(model, times[row], held[row - 1])[:2] * [0, 0, 1]
        seen = {None: np.ones(3), ALIVE: np.array([1, 1, 0])}.get(labels[row])
        matrices.append(matrix * (recorded[:, labels[row]] if seen is None else seen))
    true_states = np.zeros((6, 3))
    for later in itertools.product(range(3), repeat=5):
        path = [labels[0], *later]
        true_states[range(6), path] += np.prod(
            [one[path[row], path[row + 1]] for row, one in enumerate(matrices)]
        )
    expected = true_states / true_states[0].sum() @ recorded

    frame = pd.DataFrame({"id": 0, "time": times, "state": pd.Series(labels, dtype=object), "x": x})
    result = lw.impute(model, frame, draws=2000, details=True)
    holes = [label in (None, ALIVE) for label in labels]
    assert result.exact
    np.testing.assert_allclose(result.probabilities[holes], expected[holes], atol=1e-9)
    np.testing.assert_allclose(np.eye(3)[result._draws[:, 0]].mean(axis=0)[holes], expected[holes], atol=0.04)


def test_impute_names_a_move_that_cannot_happen():
    model = lw.ContinuousTimeChain.from_parameters({("a", "b"): 1.0, ("b", "c"): 1.0})
    with pytest.raises(lw.LagwiseError, match="step 3 of sequence 2"):
        lw.impute(model, [["a", "b"], ["b", None, "a"]])


def test_outcomes_of_competing_ends():
    model = lw.ContinuousTimeChain.from_parameters({("a", "b"): 1.0, ("a", "c"): 3.0, ("b", "d"): 0.5})
    table = lw.outcomes(model, ["a"])
    np.testing.assert_allclose(table.loc[["c", "d"]], [[0.75, 0.25], [0.25, 2.25]])
    assert table.columns.tolist() == ["probability", "mean_time"]
    by_time = lw.outcomes(model, [["a"], ["a", "b"]], times=[0.5], absorbing="b")
    np.testing.assert_allclose(by_time[["b", "c"]], [np.array([0.25, 0.75]) * (1 - np.exp(-2)), [1, 0]])
    axes = lw.plot_outcomes(model, ["a"], times=[3]).axes[0]
    assert (axes.get_xlim(), axes.get_xlabel()) == ((0, 3), "Time units")
    with pytest.raises(lw.LagwiseError, match="not both"):
        lw.outcomes(model, ["a"], steps=2, times=[1])
    with pytest.raises(lw.LagwiseError, match="counts steps"):
        lw.outcomes(lw.MarkovChain.from_parameters([[0.5, 0.5], [0, 1]]), [0], times=[1])


def test_outcomes_across_a_cut(everything):
    model, centre = everything
    history = pd.DataFrame({"id": [0], "time": [0.5], "state": [0], "x": [1.0]})
    before, after = (rates_of(model, time, 1 - centre)[:2, :2] for time in (0, 2))
    at_cut = expm(1.5 * before)
    alive = np.linalg.solve(before, at_cut - np.eye(2)) - at_cut @ np.linalg.inv(after)
    np.testing.assert_allclose(lw.outcomes(model, history).loc[DEAD], [1, alive[0].sum()])
    dead_by = lw.outcomes(model, history, times=[4])[DEAD].item()
    assert dead_by == pytest.approx(carried(model, 0.5, 4.5, 1 - centre)[0, DEAD])


def test_life_expectancy_and_the_report_on_cav(tmp_path):
    data = lw.Sequences.from_frame(shared_frame("cav.csv"), "state", id="PTNUM", time="years", gaps="visits")
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    model = lw.ContinuousTimeChain(moves, exact=[4]).fit(data)
    for history in ([1], None):  # everyone starts in state 1
        assert lw.outcomes(model, history).loc[4, "mean_time"] == pytest.approx(12.794, abs=0.005)
    np.testing.assert_allclose(
        lw.outcomes(model, [1], times=[1, 5, 10])[4], [0.0429, 0.2506, 0.5052], atol=2e-4
    )
    lw.report(model, data, tmp_path / "cav.html")
    page = (tmp_path / "cav.html").read_text("utf-8")
    assert "19.5 years, the longest that a sequence was followed" in page
    assert page.index("A stay in state 1 lasts 5.87 years") < page.index("takes every row as a planned visit")


def checked(n_people, logged, **departure):
    frame = histories(n_people, 0, logged=logged, **departure)
    data = lw.Sequences.from_frame(
        frame, "state", id="id", time="time", gaps="consecutive" if logged else "visits"
    )
    return lw.check(lw.ContinuousTimeChain(MOVES, exact=True if logged else [DEAD]).fit(data), data)


@pytest.mark.parametrize("logged", [False, True])
def test_check_passes_a_right_model(logged):
    checks = checked(1000, logged)
    assert checks.verdicts["result"].to_dict() == dict.fromkeys(
        ["calibration", "lags", "previous state", "time spent"], "pass"
    )
    checks.plot().savefig(io.BytesIO(), format="png", dpi=30)


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize(
    ("departure", "verdict"), [({"relapse": 4}, "previous state"), ({"shape": 2}, "time spent")]
)
def test_check_finds_what_the_markov_assumption_misses(logged, departure, verdict):
    assert checked(1000, logged, **departure).verdicts.loc[verdict, "result"] == "fail"


def test_effects_surprise_and_the_bootstrap():
    frame = histories(150, 0).assign(x=lambda table: table["id"] % 2)
    frame.loc[frame["id"].duplicated() & (frame["state"] != DEAD) & (frame.index % 3 == 0), "state"] = ALIVE
    data = as_visits(frame, static=["x"], missing=[])
    model = lw.ContinuousTimeChain(
        MOVES, exact=[DEAD], effects={"x": [(0, 1)]}, censored={ALIVE: [0, 1]}
    ).fit(data)
    np.testing.assert_allclose(lw.surprise(model, data)["surprise"], -model.score_samples(data))
    on_falling_ill = lw.covariate_effects(model, data).set_index("state").loc[1, "effect"]
    assert np.sign(on_falling_ill) == np.sign(model.coefficients()["estimate"].iloc[-1])
    # `n_obs_` counts the censored rows and `n_rows` does not, so this falls if a refit takes them for holes.
    refits = lw.bootstrap(model, data, 6, random_state=0, n_jobs=1).models
    shares = np.array([one.n_obs_ / one._result.n_rows for one in refits])
    np.testing.assert_allclose(shares, model.n_obs_ / model._result.n_rows, rtol=0.1)
    with pytest.raises(lw.LagwiseError, match="exact times of entry"):
        lw.bootstrap(model, data, 5, method="model")
