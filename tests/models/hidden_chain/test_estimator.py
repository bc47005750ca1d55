"""Fits of each kind of hidden chain: reference values, recovery, errors, identification and the public edge."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import lagwise as lw
from simulators.hidden import misread, switching, with_covariate
from tests.data.helpers import command
from tests.support import shared_frame

pytestmark = pytest.mark.filterwarnings("error::lagwise.ConvergenceWarning")


@pytest.fixture(scope="module")
def health():
    return lw.Sequences.from_frame(shared_frame("health_300.csv"), "srhs", id="id", time="t")


def test_every_seed_reaches_the_best_optimum_with_the_same_states(health):
    one, other = (lw.HiddenMarkovChain(3, random_state=seed).fit(health) for seed in (1, 2))
    assert (one.loglik_, one.n_params_, one.n_obs_) == (pytest.approx(-2796.989, abs=1e-3), 20, 2400)
    assert one.hidden_states_ == other.hidden_states_ == ["1 or 2", "2 or 3", "4 or 5"]
    pd.testing.assert_frame_equal(one.hidden_transitions_, other.hidden_transitions_, atol=1e-4)
    assert any("of 16 starts reached the best" in note for note in one.summary().notes)
    assert one.score_samples(health).sum() == pytest.approx(one.loglik_)


def test_poor_health_lasts_far_longer_than_a_chain_of_the_answers_says(health):
    model = lw.HiddenMarkovChain("states", n_starts=3).fit(health)
    assert model.n_params_ == 44
    assert model.forecast([5], 7).loc[7, 5] == pytest.approx(0.38, abs=0.03)


def test_the_likelihood_is_that_of_hmmlearn(health):
    peer = pytest.importorskip("hmmlearn.hmm").CategoricalHMM(2)
    model = lw.HiddenMarkovChain(2, n_starts=3).fit(health)
    tables = (model.first_hidden_, model.hidden_transitions_, model.emissions_)
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (table.to_numpy() for table in tables)
    assert model.loglik_ == pytest.approx(peer.score(health.to_frame().to_numpy() - 1, health.lengths))


def test_wrong_labels_are_estimated_and_corrected():
    recorded, true = misread(4000, 0.1, np.random.default_rng(0))
    model = lw.HiddenMarkovChain("states", n_starts=3).fit(recorded)
    np.testing.assert_allclose(np.diag(model.emissions_), 0.9, atol=0.03)
    np.testing.assert_allclose(np.diag(model.hidden_transitions_), 0.9, atol=0.03)
    assert (model.decode(recorded) != true).mean() < 0.6 * (recorded != true).mean()
    assert "of the labels are recorded wrongly" in model.summary().findings[0]


def test_one_series_does_not_fix_how_the_next_one_starts():
    recorded = misread(2000, 0.1, np.random.default_rng(0))[0]
    model = lw.HiddenMarkovChain("states", n_starts=1).fit(recorded)
    assert [model.decode([label] * 2).tolist() for label in range(3)] == [[0, 0], [1, 1], [2, 2]]
    assert model.loglik_ == pytest.approx(model.score_samples(recorded).sum())


def test_rules_bind_the_true_states():
    rng = np.random.default_rng(0)
    stages = np.minimum((rng.random((300, 10)) < 0.25).cumsum(axis=1), 3)
    recorded = np.where((stages == 1) & (rng.random(stages.shape) < 0.2), 0, stages)
    model = lw.HiddenMarkovChain("states", n_starts=3).fit(lw.Sequences(recorded, forbidden=[(0, 3), (2, 0)]))
    moves, emits = model.hidden_transitions_, model.emissions_
    assert (moves.loc[0, 3], moves.loc[2, 0], moves.loc[3, 3], emits.loc[3, 3], emits.loc[2, 3]) == (
        0,
        0,
        1,
        1,
        0,
    )
    assert emits.loc[1, 0] == pytest.approx(0.2, abs=0.07)
    assert model.memberships([0, 1, 2, 3, None, 3]).iloc[3:, 3].tolist() == pytest.approx([1, 1, 1])


def test_regimes_are_counted_and_recovered_through_holes():
    rng = np.random.default_rng(0)
    labels, regimes = switching(4000, rng)
    holed = np.where(rng.random(4000) < 0.1, None, labels).tolist()
    model = lw.HiddenMarkovChain(order=1, n_starts=4).fit(holed)
    assert model.n_hidden_ == 2
    repeats = [np.diag(model.emissions_.loc[name]).mean() for name in model.hidden_states_]
    assert sorted(repeats) == pytest.approx([0.3, 0.9], abs=0.04)
    assert ((model.decode(holed) == model.hidden_states_[np.argmin(repeats)]) == regimes).mean() > 0.85
    model.plot().savefig(io.BytesIO(), format="png")


def test_a_hidden_chain_of_second_order_is_recovered():
    moves = [[0.8, 0.2], [0.2, 0.8], [0.4, 0.6], [0.6, 0.4]]
    truth = lw.HiddenMarkovChain.from_parameters(moves, [[0.96, 0.03, 0.01], [0.01, 0.03, 0.96]], list("abc"))
    model = lw.HiddenMarkovChain(2, hidden_order=2, n_starts=4).fit(
        truth.simulate(30, n_sequences=200, random_state=0)
    )
    np.testing.assert_allclose(model.hidden_transitions_, moves, atol=0.05)
    assert model.lags_ == [1, 2]


def test_several_series_share_the_hidden_state_of_each_row(tmp_path):
    emissions = {"u": [[0.9, 0.1], [0.1, 0.9]], "v": [[0.8, 0.15, 0.05], [0.05, 0.15, 0.8]]}
    truth = lw.HiddenMarkovChain.from_parameters([[0.7, 0.3], [0.3, 0.7]], emissions)
    drawn = truth.simulate(3000, random_state=0)
    assert np.mean((drawn["u"] == 0) & (drawn["v"] == 0)) == pytest.approx(0.3625, abs=0.03)
    model = lw.HiddenMarkovChain(n_starts=3).fit(drawn)
    np.testing.assert_allclose(model.emissions_["v"], emissions["v"], atol=0.05)
    assert model.score_samples(drawn).sum() == pytest.approx(model.loglik_)
    model.save(tmp_path / "m.json")
    for twin in (lw.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(twin.memberships(drawn), model.memberships(drawn))
        assert len(twin.plot(drawn).axes) == len(twin.plot().axes) + 1


def test_errors_are_those_of_the_likelihood_written_out():
    numdiff = pytest.importorskip("statsmodels.tools.numdiff")
    labels, x = with_covariate(800, 5, np.random.default_rng(0))
    x = 50 + 10 * x
    model = lw.HiddenMarkovChain(2, n_starts=3).fit(lw.Sequences(labels, known={"x": x.ravel()}))
    paths = np.array(list(itertools.product(range(2), repeat=5)))

    def logliks(theta):
        moves, odds = theta[:4].reshape(2, 2), np.exp(np.pad(theta[5:].reshape(2, 2), ((0, 0), (1, 0))))
        leaving = expit(moves[paths[:, :-1], 0] + moves[paths[:, :-1], 1] * (x[:, None, 1:] - 50))
        hidden = np.where(np.diff(paths) != 0, leaving, 1 - leaving).prod(axis=2)
        shown = (odds / odds.sum(axis=1, keepdims=True))[paths, labels[:, None]].prod(axis=2)
        return np.log((hidden * shown) @ expit(theta[4] * (2 * paths[:, 0] - 1)))

    table, emits = model.coefficients(), model.emissions_.to_numpy()
    moves = table["estimate"].to_numpy().reshape(2, 2) @ [[1, 0], [50, 1]]
    theta = np.r_[
        moves.ravel(), logit(model.first_hidden_.iloc[1]), np.log(emits[:, 1:] / emits[:, :1]).ravel()
    ]
    assert logliks(theta).sum() == pytest.approx(model.loglik_)
    covariance = np.linalg.inv(-numdiff.approx_hess(theta, lambda theta: logliks(theta).sum()))
    influences = numdiff.approx_fprime(theta, logliks, centered=True) @ covariance
    sandwich = np.linalg.norm(influences, axis=0)
    assert (np.abs(influences.sum(axis=0)) < 0.01 * sandwich).all()  # a Newton step would move nothing
    slopes = table[table["term"] == "x"]
    expected = np.maximum(np.sqrt(covariance.diagonal()), sandwich)[[1, 3]]
    np.testing.assert_allclose(slopes["std_error"], expected, rtol=0.06)
    np.testing.assert_allclose(
        np.log(slopes["ratio_upper"]), slopes["estimate"] + 1.97 * slopes["std_error"], atol=1e-3
    )
    assert "The hidden transitions depend on x." in model.summary().findings


@pytest.mark.filterwarnings("ignore:1 of 3 starts")
@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ([list("aa")] * 40 + [list("ab"), list("ba")] * 10 + [list("bb")] * 40, "more parameters than"),
        (np.random.default_rng(0).integers(2, size=500), "one hidden state|equally well"),
    ],
    ids=["two waves", "independent rows"],
)
def test_a_model_that_is_not_identified_says_so(data, reason):
    with pytest.warns(lw.ConvergenceWarning, match=f"not identified: .*({reason})"):
        model = lw.HiddenMarkovChain(2, n_starts=3).fit(data)
    assert "not identified" in model.summary().findings[0]


def test_a_flat_likelihood_is_noticed_where_counting_parameters_cannot_tell():
    """Two waves of five labels have more patterns than two hidden states have parameters, yet do not fix them."""
    emissions = [[0.5, 0.25, 0.12, 0.08, 0.05], [0.05, 0.08, 0.12, 0.25, 0.5]]
    truth = lw.HiddenMarkovChain.from_parameters([[0.85, 0.15], [0.15, 0.85]], emissions)
    with pytest.warns(lw.ConvergenceWarning, match="equally well"):
        lw.HiddenMarkovChain(2, n_starts=3).fit(truth.simulate(2, n_sequences=3000, random_state=0))


def test_given_tables_come_back_and_bad_ones_are_refused():
    moves = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], ["calm", "wild"], ["calm", "wild"])
    model = lw.HiddenMarkovChain.from_parameters(moves, [[1, 0], [0.5, 0.5]], ["up", "down"])
    assert model.first_hidden_.to_dict() == pytest.approx({"calm": 0.75, "wild": 0.25})
    again = lw.HiddenMarkovChain.from_parameters(model.hidden_transitions_, model.emissions_)
    np.testing.assert_allclose(again.predict_proba(["down", "up"]), [[0.875, 0.125], [0.65, 0.35]])
    assert "calm" in str(again.summary())
    with pytest.raises(lw.LagwiseError, match="wrong number of rows"):
        lw.HiddenMarkovChain.from_parameters(moves, [[0.5, 0.5]] * 3)
    with pytest.raises(lw.LagwiseError, match="step 2 of sequence 1"):
        lw.HiddenMarkovChain.from_parameters(np.eye(2), np.eye(2)).decode([0, 1])


def test_the_command_line_the_report_and_compare_take_it(tmp_path, capsys):
    recorded = misread(600, 0.1, np.random.default_rng(1))[0]
    pd.DataFrame({"y": recorded}).to_csv(data := str(tmp_path / "y.csv"), index=False)
    options = [
        "--model",
        "hidden",
        "--n-hidden",
        "states",
        "--n-starts",
        "3",
        "--save",
        saved := str(tmp_path / "m.json"),
    ]
    assert not command(["fit", data, "--state", "y", *options])
    assert "recorded wrongly" in capsys.readouterr().out
    assert "recorded wrongly" in str(lw.report(lw.load(saved), recorded))
    assert lw.compare(recorded, ["hidden"], splits=1).best == "hidden"
