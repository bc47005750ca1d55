import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import lagwise as lw
from lagwise.workflow.comparing.held_out import mean_and_error
from lagwise.workflow.ensembles.auto_chain.stacking import stacking_weights
from tests.contract.samples import chain, driven

QUICK = ["chain", "tree"]


def test_scores_equal_a_manual_holdout():
    y = chain(400)
    row = lw.compare(y, QUICK, splits=1).table.loc["tree"]
    laws = lw.ContextTree().fit(y[:300]).predict_proba(y)[300:]
    truth = np.array(y[300:])[:, None] == np.array(list("abc"))
    assert row["log_loss"] == pytest.approx(-np.log(laws[truth]).mean())
    assert row["brier"] == pytest.approx(((laws - truth) ** 2).sum(axis=1).mean())
    assert row["accuracy"] == pytest.approx(truth[np.arange(100), laws.argmax(axis=1)].mean())


def test_changing_the_test_rows_changes_no_fitted_model(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"y": rng.normal(size=400).cumsum() % 5, "x": rng.normal(size=400), "kind": list("pq") * 200}
    )
    changed = frame.copy()
    changed.loc[300:, ["y", "x"]] = 50 + 9 * rng.normal(size=(100, 2))
    changed.loc[300:, "kind"] = "new"
    saved = []
    for table in (frame, changed):
        data = lw.Sequences.from_frame(table, "y", ["x", "kind"], quantiles=3)
        comparison = lw.compare(data, splits=1, max_lag=2)
        assert len(comparison.models) >= 10
        for name, model in comparison.models.items():
            model.save(tmp_path / f"{name}.json")
        saved.append({path.name: path.read_text() for path in tmp_path.iterdir()})
    assert saved[0] == saved[1]


def test_a_panel_is_split_by_whole_sequence():
    panel = [chain(20, seed) for seed in range(30)]
    comparison = lw.compare(panel, QUICK, initial="use")
    assert comparison.design == "600 rows, by whole sequence, in 3 splits"
    assert comparison.models["first-order"].n_obs_ == 400
    assert "in 20 sequences" in str(comparison.models["first-order"].summary())


def test_weights_count_copies():
    panel = np.array([chain(4, seed) for seed in range(3000)])
    distinct, counts = np.unique(panel, axis=0, return_counts=True)
    expanded, weighted = (
        lw.compare(data, ["tree"]).table.loc["tree"]
        for data in (panel, lw.Sequences(distinct, weights=counts, weight_kind="counts"))
    )
    assert weighted["log_loss"] == pytest.approx(expanded["log_loss"], abs=0.003)
    assert weighted["std_error"] == pytest.approx(expanded["std_error"], rel=0.05)


def test_one_long_series_with_fragments_is_split_forward_in_time():
    assert "forward" in lw.compare([chain(2000), *(chain(3, seed) for seed in range(20))], ["chain"]).design


def test_a_stack_of_one_state_can_be_saved(tmp_path):
    lw.AutoChain().fit(["a"] * 40).save(tmp_path / "model.json")
    assert lw.load(tmp_path / "model.json").score(["a"]) == pytest.approx(0)


class Broken(lw.MarkovChain):
    def _fit(self, data):
        raise ZeroDivisionError("broken on purpose")


def test_a_family_that_fails_or_does_not_apply_is_listed_with_its_reason():
    comparison = lw.compare(
        chain(200), {"bad order": lw.MarkovChain(order=-1), "bug": Broken(), "fine": "tree"}
    )
    table = comparison.table
    assert "-1" in table.loc["bad order", "note"]
    assert "broken on purpose" in table.loc["bug", "note"]
    assert table["log_loss"].notna().tolist() == [True] * 3 + [False] * 2
    assert "broken on purpose" in str(comparison)
    with pytest.raises(lw.LagwiseError, match="Did you mean 'tree'"):
        lw.compare(chain(200), ["tre"])


def test_the_standard_error_allows_for_dependence():
    rng = np.random.default_rng(0)
    series = np.array([np.convolve(rng.normal(size=2509), np.ones(10), "valid") for _ in range(200)])
    errors = [mean_and_error(values, np.ones(2500), np.arange(2500) // 50)[1] for values in series]
    assert np.mean(errors) == pytest.approx(10 / np.sqrt(2500), rel=0.06)


def test_stacking_weights_equal_a_general_optimiser():
    rng = np.random.default_rng(0)
    probabilities, counts = rng.beta(2, 2, size=(3, 500)), rng.integers(1, 4, 500) * 1.0

    def loss(logits):
        weights = np.exp(logits) / np.exp(logits).sum()
        return -(counts @ np.log(weights @ probabilities) + 2 / 3 * np.log(weights).sum())

    expected = np.exp(optimize.minimize(loss, np.zeros(3), tol=1e-10).x)
    np.testing.assert_allclose(stacking_weights(probabilities, counts), expected / expected.sum(), atol=1e-5)
    assert stacking_weights(np.vstack([probabilities, probabilities[0] / 5]), counts)[3] == 0


def test_the_stack_predicts_the_weighted_mean_of_its_members():
    y, x, _ = driven(600)
    data = lw.Sequences(y, {"x": x})
    stack = lw.AutoChain(QUICK).fit(data)
    assert stack.weights_.sum() == pytest.approx(1)
    assert stack.weights_.index[0] == stack.comparison_.best == "tree"
    expected = sum(
        weight * stack.models_[name].predict_proba(data) for name, weight in stack.weights_.items()
    )
    np.testing.assert_allclose(stack.predict_proba(data), expected)
    given = lw.AutoChain.from_parameters(
        {name: stack.models_[name] for name in stack.weights_.index}, dict(stack.weights_)
    )
    np.testing.assert_allclose(given.predict_proba(data), expected)


def test_several_series_are_compared_and_stacked(tmp_path):
    leader = chain(501)
    data = lw.Sequences({"leader": leader[1:], "follower": leader[:-1]})
    stack = lw.AutoChain(["chain", "multivariate"]).fit(data)
    assert stack.comparison_.best == "multivariate"
    assert (stack.predict(data)["follower"][1:] == leader[1:-1]).all()
    alone = lw.AutoChain(["chain"]).fit(data)
    alone.save(tmp_path / "model.json")
    assert lw.load(tmp_path / "model.json").score(data) == alone.score(data) < stack.score(data)
