import numpy as np

import lagwise as lw
from lagwise.models.lag_classifier import boosting
from lagwise.registry import model_named
from simulators.lookalikes import draw


def test_boosting_finds_a_special_step_and_is_saved_without_pickle(tmp_path):
    training, test = (draw("step", 2, 0, n_rows=9000)[part] for part in (slice(6000), slice(6000, None)))
    model = model_named("boosting", False).fit(training)
    assert model.score(test) > lw.MarkovChain(1).fit(training).score(test) + 0.003
    assert model.importance().loc["step", "loss_rise"] > model.importance().loc["state[t-5]", "loss_rise"]
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(
        lw.load(tmp_path / "model.json").predict_proba(test), model.predict_proba(test)
    )


def test_joined_trees_average_the_scores_of_scikit_learn():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(400, 3))
    y = (matrix + rng.normal(size=matrix.shape)).argmax(axis=1)
    fits = [boosting._boost(matrix, y, np.ones(400), np.arange(400) % 4 == fold, 0) for fold in range(3)]
    joined = boosting._averaged(fits, matrix)
    np.testing.assert_allclose(
        joined.scores(matrix), np.mean([one.decision_function(matrix) for one in fits], axis=0), atol=1e-9
    )


def test_thinning_keeps_the_weight_of_every_transition():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.random(60_000) < 0.03) % 2
    last = np.roll(y, 1)
    weights = boosting._thinned_weights(last, y, np.ones(len(y)), rng)
    assert np.count_nonzero(weights) < len(y) / 3
    np.testing.assert_allclose(np.bincount(2 * last + y, weights), np.bincount(2 * last + y), rtol=0.04)
