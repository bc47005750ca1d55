"""Outcomes and attribution against published values, closed forms and each other."""

import io

import numpy as np
import pytest

import lagwise as lw
from lagwise.workflow.questions.attribution import plot_attribution
from lagwise.workflow.questions.outcomes import plot_outcomes
from simulators.journeys import patients
from tests.support import shared_path

WALK = (np.eye(5, k=1) + np.eye(5, k=-1)) / 2
WALK[[0, 4]] = np.eye(5)[[0, 4]]


@pytest.fixture
def simulating(monkeypatch):
    def switch():
        monkeypatch.setattr("lagwise.models.base.paths.graph._MOST_MOVES", 0)

    return switch


def test_the_fair_walk_of_kemeny_and_snell():
    table = lw.outcomes(lw.MarkovChain.from_parameters(WALK), [[1], [2], [3], [3, 4]])
    assert table.attrs == {"exact": True, "standard_error": 0.0}
    np.testing.assert_allclose(table["probability"].unstack()[0], [0.75, 0.5, 0.25, 0])
    np.testing.assert_allclose(
        (table["probability"] * table["mean_steps"]).groupby("sequence").sum(), [3, 4, 3, 0]
    )
    np.testing.assert_allclose(table.loc[0, "mean_steps"], [7 / 3, 5])


def test_the_time_to_the_end_of_the_fair_walk():
    table = lw.outcomes(lw.MarkovChain.from_parameters(WALK), [[2], [0]], steps=4)
    np.testing.assert_allclose(table.loc[0], np.outer([0, 0.25, 0, 0.125], [1, 1]))
    assert not table.loc[1].to_numpy().any()


def test_paths_that_never_end_count_towards_no_end():
    matrix = [[0, 0.3, 0.7, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    table = lw.outcomes(lw.MarkovChain.from_parameters(matrix), [0])
    assert table.loc[1].tolist() == pytest.approx([0.3, 1])


def test_a_state_that_is_very_rarely_left_is_no_end():
    matrix = [[0.9999999999997, 1e-13, 2e-13], [0, 1, 0], [0, 0, 1]]
    table = lw.outcomes(lw.MarkovChain.from_parameters(matrix, ["normal", "x", "y"]), ["normal"])
    assert table["probability"].to_dict() == pytest.approx({"x": 1 / 3, "y": 2 / 3}, rel=1e-12)
    np.testing.assert_allclose(table["mean_steps"], 1e13 / 3, rtol=1e-12)


@pytest.mark.parametrize("rate", [1e-13, 1e-20])
def test_rare_exits_from_a_cycle_lose_no_digits(rate):
    matrix = [[0.5, 0.5, rate, 0], [0.5, 0.5, 0, 2 * rate], [0, 0, 1, 0], [0, 0, 0, 1]]
    table = lw.outcomes(lw.MarkovChain.from_parameters(matrix), [0])
    np.testing.assert_allclose(table, [[1 / 3, 2 / (3 * rate)], [2 / 3, 2 / (3 * rate)]], rtol=1e-11)


def test_any_state_can_be_taken_as_an_end():
    model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.5, 0.5]], ["dry", "wet"])
    with pytest.raises(lw.LagwiseError, match="no absorbing state"):
        lw.outcomes(model)
    assert lw.outcomes(model, ["dry"], absorbing="wet").loc["wet"].tolist() == pytest.approx([1, 10])


def test_covariates_are_held():
    rng = np.random.default_rng(0)
    dose = rng.integers(2, size=300)
    records = [["well"] * rng.geometric(0.5 if high else 0.1) + ["dead"] for high in dose]
    model = lw.LagClassifier(1).fit(lw.Sequences(records, static={"dose": dose}))
    with pytest.raises(lw.LagwiseError, match=r"needs 'dose'.*future="):
        lw.outcomes(model)
    own = lw.outcomes(model, lw.Sequences([["well"], ["well"]], static={"dose": [0, 1]}))["mean_steps"]
    lengths = np.array([len(record) - 1 for record in records])
    np.testing.assert_allclose(own, [lengths[dose == 0].mean(), lengths[dose == 1].mean()], rtol=0.05)
    held = lw.outcomes(model, lw.Sequences([["well"]], static={"dose": [0]}), future={"dose": 1})
    assert held["mean_steps"].item() == pytest.approx(own.iloc[1])


def test_simulated_outcomes_state_their_true_errors(simulating):
    model = lw.MarkovChain.from_parameters(WALK)
    exact = lw.outcomes(model, [1]).to_numpy()
    simulating()
    runs = np.array([lw.outcomes(model, [1], n_paths=400, random_state=seed) for seed in range(60)])
    z = (runs[:, :, :2] - exact) / runs[:, :, 2:]
    assert np.abs(z.mean(axis=0)).max() < 0.4
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.3)
    with pytest.warns(lw.LagwiseWarning, match="had not ended after 2 steps"):
        lw.outcomes(model, [1], max_steps=2)


def test_removal_effects_of_a_small_funnel():
    paths = [["ad", "buy"], ["ad", "mail", "buy"], ["mail", "quit"], ["ad", "quit"]]
    model = lw.MarkovChain(1).fit(lw.Sequences(paths, weights=[100_000] * 4))
    # Of the success of 3/4 (1/3 + 1/3 1/2) + 1/4 1/2 = 1/2, 1/8 avoids the ad and 1/4 the mail.
    table = lw.attribution(model, "buy")
    assert table["removal_effect"].to_dict() == pytest.approx({"ad": 0.75, "mail": 0.5}, abs=1e-4)
    assert table["share"].tolist() == pytest.approx([0.6, 0.4], abs=1e-4)
    assert lw.attribution(model, ["buy", "quit"]).attrs["probability"] == pytest.approx(1)
    with pytest.raises(lw.LagwiseError, match="Did you mean 'buy'"):
        lw.attribution(model, "by")


def small_sales():
    paths = ["seo > mail", "mail", "seo", "print", "print > radio", "ad > seo"]
    table = {"path": paths, "won": [12, 5, 3, 0, 0, 2], "lost": [40, 60, 90, 4, 2, 30]}
    return lw.Sequences.from_frame(table, sequence="path", ends={"won": "won", "lost": "lost"})


def test_attribution_follows_the_printed_table(tmp_path):
    lw.MarkovChain(1).fit(small_sales()).save(tmp_path / "model.json")
    effects = lw.attribution(lw.load(tmp_path / "model.json"), "won")["removal_effect"]
    expected = {"ad": 0.1032, "mail": 0.7727, "seo": 0.5707, "print": 0, "radio": 0}
    assert effects.to_dict() == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("model", [lw.SparseMarkovChain(1), lw.ContextTree(max_depth=1)], ids=repr)
def test_a_channel_that_never_converts_gets_no_credit(model):
    paths = [["ad", "buy"], ["ad", "quit"], ["print", "quit"], ["print", "print", "quit"]] * 20
    effects = lw.attribution(model.fit(paths), "buy")["removal_effect"]
    assert effects.to_dict() == pytest.approx({"ad": 1, "print": 0}, abs=1e-12)


def test_outcomes_and_first_passage_times_agree():
    lives = [["well"] * well + ["ill"] * (well % 3) + ["dead"] for well in range(1, 9)]
    model = lw.MarkovChain(1).fit(lives)
    expected = model.first_passage_times().loc["well", "dead"]
    assert lw.outcomes(model, ["well"])["mean_steps"].item() == pytest.approx(expected, rel=1e-12)


def test_simulated_attribution_agrees_with_the_solve(simulating):
    model = lw.MarkovChain(2).fit(patients(300))
    exact = lw.attribution(model, "cured")
    simulating()
    rough = lw.attribution(model, "cured", n_paths=20_000)
    assert (exact.attrs["exact"], rough.attrs["exact"]) == (True, False)
    assert (abs(rough - exact)["removal_effect"] < 4 * rough["removal_effect_se"]).all()
    assert rough.attrs["standard_error"] < 0.006


def test_the_reference_values_of_the_customer_journeys():
    ends = {"buy": "total_conversions", "quit": "total_null"}
    table = lw.attribution(
        lw.MarkovChain(1).fit(lw.read(shared_path("journeys.csv"), sequence="path", ends=ends)), "buy"
    )
    assert table.attrs["probability"] == pytest.approx(0.223845, abs=1e-5)
    expected = {"alpha": 0.5584, "iota": 0.4058, "eta": 0.3490, "beta": 0.2640}
    assert table["removal_effect"][:4].to_dict() == pytest.approx(expected, abs=6e-5)


def test_the_pictures_show_the_tables():
    model = lw.MarkovChain.from_parameters(WALK, ["$x{", "a", "b", "c", "_end"])
    figure = plot_outcomes(model, [["a"], ["$x{"]], steps=60)
    curve = figure.axes[0].lines[0].get_ydata()
    assert (curve[0], curve[-1]) == pytest.approx((0.5, 0.875))
    table = lw.attribution(model, "_end")
    bars = plot_attribution(table)
    assert [bar.get_width() for bar in bars.axes[0].patches] == table["removal_effect"].tolist()
    for one in (figure, bars):
        one.savefig(io.BytesIO(), format="png")
