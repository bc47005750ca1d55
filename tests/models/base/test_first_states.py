"""First states depend on static covariates in the same way in every family."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lagwise as lw
from tests.data.helpers import command

STEPS = np.array([[0.7, 0.2, 0.1], [0.1, 0.7, 0.2], [0.2, 0.1, 0.7]])


@pytest.fixture(scope="module")
def frame():
    """One chain for all, and a site that decides only the first state."""
    rng, n = np.random.default_rng(0), 600
    site = rng.integers(3, size=n)
    states = [np.where(rng.random(n) < 0.9, site, rng.integers(3, size=n))]
    for _ in range(5):
        states.append((STEPS[states[-1]].cumsum(axis=1) < rng.random((n, 1))).sum(axis=1))
    people = pd.DataFrame({"id": range(n), "site": np.array(list("abc"))[site], "idle": rng.normal(size=n)})
    return people.loc[people.index.repeat(6)].assign(state=np.ravel(states, "F")).reset_index(drop=True)


@pytest.fixture(scope="module")
def data(frame):
    return lw.Sequences.from_frame(frame, state="state", id="id", static=["site", "idle"])


@pytest.fixture(scope="module")
def chain(data):
    return lw.MarkovChain(1).fit(data)


@pytest.mark.parametrize(
    "model",
    [lw.MTD(2), lw.LagClassifier(1), lw.ChainMixture(2), lw.AutoChain(["chain", "logit"], n_jobs=1)],
    ids=lambda model: type(model).__name__,
)
def test_every_family_predicts_first_rows_alike_and_saves_them(model, chain, data, tmp_path):
    model.fit(data).save(tmp_path / "m.json")
    loaded = lw.load(tmp_path / "m.json")
    np.testing.assert_allclose(loaded.predict_proba(data)[::6], chain.predict_proba(data)[::6])
    np.testing.assert_allclose(loaded.score_samples(data)[::6], chain.score_samples(data)[::6])


def test_first_rows_follow_their_covariate(chain, frame):
    firsts = frame[::6]
    expected = pd.crosstab(firsts["site"], firsts["state"], normalize="index").loc[firsts["site"]]
    np.testing.assert_allclose(chain.predict_proba(frame)[::6], expected, atol=0.02)
    assert "The first state of a sequence is predicted from site." in chain.summary().notes
    drawn = chain.simulate(2, covariates={"site": "c"}, n_sequences=500, random_state=0)
    assert (drawn[:, 0] == 2).mean() > 0.85


def test_a_chain_still_takes_data_without_the_covariate(chain, frame, tmp_path):
    bare = frame[["id", "state"]]
    plain = lw.MarkovChain(1).fit(lw.Sequences.from_frame(bare, state="state", id="id"))
    np.testing.assert_allclose(chain.predict_proba(bare), plain.predict_proba(bare))
    chain.save(tmp_path / "m.json")
    bare.to_csv(tmp_path / "bare.csv", index=False)
    assert not command(["predict", str(tmp_path / "m.json"), str(tmp_path / "bare.csv")])


def test_a_number_acts_through_a_logit():
    rng = np.random.default_rng(1)
    age = rng.normal(40, 10, 3000)
    first = (rng.random(3000) < expit(0.1 * (age - 40))).astype(int)
    data = lw.Sequences(np.column_stack([first, rng.integers(2, size=3000)]), static={"age": age})
    predicted = lw.MarkovChain(1).fit(data).predict_proba(data)[::2, 1]
    np.testing.assert_allclose(predicted, expit(0.1 * (age - 40)), atol=0.04)


def test_first_rows_decide_neither_ranks_nor_weights(data):
    mixture = lw.ChainMixture(3, lw.MarkovChain(1), n_starts=2)
    table = lw.compare(data, [mixture], splits=1, n_jobs=1).table
    assert table.loc["first-order", "difference"] < 0.002
    stack = lw.AutoChain(["chain", mixture], n_jobs=1).fit(data)
    assert stack.weights_.get("mixture", 0) < 0.5
