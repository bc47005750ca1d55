import io
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.cli import main
from lagwise.workflow.questions.explain import sentences
from simulators import arena
from simulators.lookalikes import KINDS, draw, misread, regimes, second_lag, sticky
from simulators.tensor_cases import draw_chain
from tests.contract.samples import chain, driven
from tests.support import shared_path


@pytest.mark.parametrize("kind", KINDS)
def test_a_lookalike_is_named_and_only_a_true_lag_beside_it(kind):
    expected = {"last state", kind} - {"none"}
    plain, with_lag = (lw.explain(draw(kind, 2, 101, effect)) for effect in (0, 0.5))
    assert (set(plain.sources), plain.lags) == (expected, [1])
    assert (set(with_lag.sources), with_lag.lags) == (expected | {"longer memory"}, [1, 7])


def test_far_lags_and_lags_that_act_only_together():
    rng, y = np.random.default_rng(0), [0, 1, 1, 0, 1]
    for flip in rng.random(1500) < 0.2:
        y.append(y[-2] ^ y[-5] ^ int(flip))
    found = lw.explain(y)
    assert (found.sources, found.lags) == (["longer memory"], [2, 5])
    far = lw.MTD.from_parameters([0, 1], [1, 130], [0.5, 0.5], [[[0.85, 0.15], [0.15, 0.85]]] * 2)
    assert lw.explain(far.simulate(2000, random_state=0)).lags == [1, 130]


def test_holes_make_no_stand_ins():
    y = draw_chain(2, (1, 2), 8000, seed=1)[0].astype(float)
    y[np.random.default_rng(0).random(len(y)) < 0.2] = np.nan
    found = lw.explain(y)
    assert (set(found.sources), found.lags) == ({"last state", "longer memory"}, [1, 2])


def test_noise_with_large_whole_weights_shows_nothing():
    rng = np.random.default_rng(0)
    found = lw.explain(lw.Sequences(rng.integers(2, size=(60, 8)), weights=rng.integers(200, 2000, 60)))
    assert (found.sources, found.lags) == ([], [])
    assert found.summary().findings[0].startswith("Nothing")


def test_the_gain_is_the_known_loss_of_information():
    y, x, z = driven(4000)
    found = lw.explain(y, covariates={"season": x, "z": z})
    assert set(found.sources) == {"last state", "season (covariate)"}
    chances = 1 / (
        1 + np.exp(1 - 1.5 * np.random.default_rng(0).normal(size=200_000))
    )  # after "b" it mirrors this
    entropy = [-(p * np.log(p) + (1 - p) * np.log1p(-p)).mean() for p in (chances.mean(), chances)]
    row = found.table.loc["season (covariate)"]
    assert abs(row["gain"] - (entropy[0] - entropy[1])) < 3 * row["standard_error"] < 0.04
    for figure in (found.plot(), found.plot_effects()):
        figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_sources_that_cannot_be_told_apart_are_said_to_be_so():
    table = lw.explain(draw("spell length", 2, 0, n_rows=3000)).table
    assert (
        "cannot tell spell length from drift" in sentences.doubts(table, [("spell length", ["drift"])], [])[0]
    )
    y, x, z = driven(1500)
    twins = lw.explain(y, covariates={"x": x, "near": x + 0.01 * z})
    assert len({"x", "near"} & set(twins.sources)) == 1
    assert "cannot tell" in " ".join(twins.summary().findings)


@pytest.mark.parametrize(("name", "source"), [("melbourne", "season"), ("pewee", "longer memory")])
def test_real_series(name, source):
    shared_path(f"arena/{name}.csv")
    assert source in lw.explain(arena.load(name)[1]).sources


@pytest.mark.parametrize(("part", "seed"), [(0, 0), (1, 2)])
def test_one_stretch_with_a_huge_gain_does_not_hide_the_song_s_memory(part, seed):
    shared_path("arena/pewee.csv")
    assert 2 in lw.explain(arena.load("pewee")[part], random_state=seed).lags


def test_unsuitable_data_get_a_clear_error():
    with pytest.raises(lw.LagwiseError, match="30 transitions"):
        lw.explain(chain(10))
    with pytest.raises(lw.LagwiseError, match="one series"):
        lw.explain({"a": chain(100), "b": chain(100, 1)})


def test_the_command(tmp_path, capsys):
    (tmp_path / "y.csv").write_text("\n".join(["y", *chain(400)]))
    with pytest.raises(SystemExit):
        main(
            ["explain", str(tmp_path / "y.csv"), "--state", "y", "--json", "--plot", str(tmp_path / "p.png")]
        )
    record = json.loads(capsys.readouterr().out)
    assert (record["sources"], record["lags"]) == (["last state"], [1])
    assert (tmp_path / "p.png").stat().st_size


def test_a_stack_gives_the_lags_and_the_opening_of_the_explanation(tmp_path):
    y = draw_chain(2, (1, 4), 1500, seed=3)[0]
    stack = lw.AutoChain(["chain", "additive"]).fit(y)
    stack.save(tmp_path / "stack.json")
    for model in (stack, lw.load(tmp_path / "stack.json")):
        assert model.lags_ == [1, 4]
        assert "4 steps back" in model.summary().findings[0]
        assert "longer memory" in model.sources_


def test_counted_copies_are_evidence():
    paths = [
        list(path)
        for path in ("aaab", "bbba", "aabb", "bbaa", "abbb", "baaa", "aaaa", "bbbb", "abab", "baba", "abba")
    ]
    data = lw.Sequences(paths, weights=[50] * 6 + [4000, 20, 5, 5, 5], weight_kind="counts")
    assert "last state" in lw.explain(data, max_lag=1).sources


def test_own_shares_that_grow_surer_are_no_effect_of_the_step():
    assert set(lw.explain(draw("individual", 2, 15)).sources) == {"last state", "individual"}


def test_rows_after_an_end_explain_nothing():
    rng = np.random.default_rng(0)
    y = rng.choice(["a", "b", "dead"], (150, 12), p=[0.45, 0.45, 0.1])
    y[np.maximum.accumulate(y == "dead", axis=1)] = "dead"
    found = lw.explain(y)
    assert found.sources == []
    assert any("absorbing" in note for note in found.summary().notes)


@pytest.mark.parametrize(("n_states", "seed"), [(20, 1), (40, 0), (40, 3)])
def test_the_fitted_shares_of_many_states_are_no_drift(n_states, seed):
    generator = np.random.default_rng(seed)
    y = np.cumsum((generator.random(2000) > 0.7) * generator.integers(1, n_states, 2000)) % n_states
    assert lw.explain(y).sources == ["last state"]


def test_a_true_drift_shows_among_many_states():
    y = np.concatenate([sticky(14, 0, 1000), 6 + sticky(14, 1, 1000)])
    assert set(lw.explain(y, max_lag=2).sources) == {"last state", "drift"}


def test_the_seed_matters_only_to_a_sample_and_the_summary_says_so():
    data = draw("individual", 2, 0, n_rows=3000)
    first, second = (lw.explain(data, max_lag=2, random_state=seed) for seed in (0, 1))
    pd.testing.assert_frame_equal(first.table, second.table)
    assert "sample" not in " ".join(first.summary().notes)
    assert "max_rows=None" in " ".join(lw.explain(data, max_lag=2, max_rows=1000).summary().notes)


def test_a_close_verdict_is_called_borderline():
    y, x, z = driven(1500)
    found = lw.explain(y, covariates={"x": x, "z": z}, max_lag=1)
    assert found.borderline == []
    table = pd.DataFrame(
        [(9, 1, 50, True), (9, 1, 1, True), (1.5, 1, 8, True), (1, 1, 2, False), (0, 1, -3, False)],
        ["clear", "weak evidence", "weak gain", "unconfirmed", "idle"],
        ["gain", "standard_error", "evidence", "found"],
    )
    assert replace(found, table=table).borderline == ["weak evidence", "weak gain", "unconfirmed"]


def test_a_sample_does_not_take_a_state_that_a_few_leave_for_an_end():
    rng = np.random.default_rng(0)
    paths = [[*rng.choice(["a", "b"], 5), "rest"] for _ in range(400)] + [["a", "rest", "b"]]
    assert "absorbing" not in " ".join(lw.explain(paths, max_rows=300).summary().notes)


def test_visits_at_two_paces_show_elapsed_time_and_no_season():
    rng, visits = np.random.default_rng(0), []
    for person in range(150):
        waits = (4 if person % 2 else 40) * rng.uniform(0.7, 1.3, 20)
        states = (rng.random(20) < (1 - np.exp(-waits / 15)) / 2).cumsum() % 2
        days = pd.Timestamp("2020-01-01") + pd.to_timedelta(waits.cumsum(), "D")
        visits.append(pd.DataFrame({"id": person, "day": days, "state": states}))
    data = lw.Sequences.from_frame(
        pd.concat(visits, ignore_index=True), "state", id="id", time="day", gaps="visits"
    )
    assert set(lw.explain(data).sources) == {"last state", "elapsed time"}


@pytest.mark.parametrize(("wrong", "holes"), [(0.05, 0), (0.1, 0.1)])
def test_wrong_labels_are_reporting_error_and_their_share_is_given(wrong, holes):
    y = np.where(np.random.default_rng(1).random(2000) < holes, np.nan, misread(3, 0, wrong, 2000))
    found = lw.explain(y)
    assert (set(found.sources), found.lags) == ({"last state", "reporting error"}, [1])
    share = float(re.search(r"estimated ([\d.]+)%", found.summary().findings[1])[1]) / 100
    assert share == pytest.approx(wrong, abs=0.02)


def test_wrong_labels_show_in_a_panel_that_can_end():
    y = misread(3, 0, 0.1, 4800).reshape(400, 12).astype(str).astype(object)
    y[np.maximum.accumulate(np.random.default_rng(0).random(y.shape) < 0.02, axis=1)] = "dead"
    assert "reporting error" in lw.explain(y).sources


def test_two_chains_in_turn_are_a_regime_and_a_covariate_keeps_that_name():
    y = regimes(2, 0, 3000)
    found = lw.explain(y)
    assert (set(found.sources), found.lags) == ({"last state", "regime"}, [1])
    noise = np.random.default_rng(1).normal(size=len(y))
    assert set(lw.explain(y, covariates={"regime": noise}).sources) == {"last state", "regime (hidden)"}


def test_a_true_second_lag_is_not_taken_for_reporting_error():
    found = lw.explain(second_lag(3, 1))
    assert (set(found.sources), found.lags) == ({"last state", "longer memory"}, [1, 2])
