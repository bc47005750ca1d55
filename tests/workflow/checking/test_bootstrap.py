import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from tests.contract.samples import LAW, chain, driven


@pytest.mark.parametrize("method", ["block", "sequence", "model"])
def test_intervals_have_the_binomial_width(method):
    panel = [chain(50, seed) for seed in range(60)]
    table = lw.bootstrap(lw.MarkovChain(order=1), panel, 200, method=method, random_state=0).probabilities
    visits = np.repeat([sum(piece[:-1].count(state) for piece in panel) for state in "abc"], 3)
    expected = 2 * 1.96 * np.sqrt(LAW.ravel() * (1 - LAW.ravel()) / visits)
    assert ((table["upper"] - table["lower"]) / expected).mean() == pytest.approx(1, abs=0.12)
    assert ((table["lower"] < table["probability"]) & (table["probability"] < table["upper"])).all()


def test_selection_is_repeated_and_effects_get_intervals():
    y, x, z = driven(800)
    data = lw.Sequences(y, {"x": x, "z": z, "kind": np.where(np.arange(800) % 2, "odd", "even")})
    result = lw.bootstrap(lw.CovariateContextTree(max_depth=2), data, 40, method="model", random_state=0)
    assert result.lags[1] == 1
    assert result.contexts[[("a",), ("b",)]].min() > 0.8
    effects = result.effects.query("state == 'b'").set_index("covariate")
    assert effects.loc["x", "lower"] > 0.15
    assert effects.loc["z", "lower"] < 0 < effects.loc["z", "upper"]
    lower, upper = result.predict_interval(data)
    assert lower.shape == (800, 2)
    assert (lower < upper).all()
    assert "Covariate effects" in str(result)


def test_blocks_invent_no_transition():
    result = lw.bootstrap(lw.MarkovChain(order=1), list("abc") * 100, 20, block_length=4, random_state=0)
    assert [model.loglik_ for model in result.models] == [0] * 20


def test_a_seed_gives_one_result_at_any_number_of_threads():
    one, two = (
        lw.bootstrap(lw.AutoChain(["chain"]), chain(300), 6, random_state=1, n_jobs=n) for n in (1, 2)
    )
    assert one.probabilities.equals(two.probabilities)
    assert (one.probabilities["lower"] < one.probabilities["upper"]).all()


@pytest.mark.parametrize("model", [lw.MarkovChain(), lw.ContextTree(), lw.CovariateContextTree()], ids=repr)
def test_no_lag_is_stable_in_noise(model):
    rng = np.random.default_rng(0)
    data = lw.Sequences(rng.integers(4, size=3000), rng.normal(size=3000))
    assert (lw.bootstrap(model, data, 20, random_state=0).lags < 0.3).all()


def test_weights_count_copies_also_in_a_raw_frame():
    panel = pd.DataFrame([chain(4, seed) for seed in range(2000)], columns=list("pqrs"))
    tables = []
    for frame in (panel.assign(count=1), panel.value_counts().reset_index()):
        model = lw.MarkovChain(order=1).fit(lw.Sequences.from_frame(frame, wide=list("pqrs"), weight="count"))
        tables.append(lw.bootstrap(model, frame, 100, random_state=0).probabilities[["lower", "upper"]])
    np.testing.assert_allclose(*tables, atol=0.012)


def test_a_refit_keeps_the_cut_points_and_can_be_saved(tmp_path):
    values = np.random.default_rng(0).normal(size=300)
    refit = lw.bootstrap(
        lw.AutoChain(["chain"]), lw.Sequences(values, quantiles=3), 2, random_state=0
    ).models[0]
    refit.save(tmp_path / "model.json")
    assert lw.load(tmp_path / "model.json").score(values) == refit.score(values)
