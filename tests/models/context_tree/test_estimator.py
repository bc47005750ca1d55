"""ContextTree as users meet it: given models, deep and wide trees, arguments and saved files."""

import copy
import io

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.base.fields import Fields
from tests.models.context_tree.twin import draw, ragged
from tests.support import shared_frame

METHODS = ["bayes", "bic", "lrt"]
LAWS = {("b",): [0.8, 0.2], ("b", "a"): [0.1, 0.9], ("a", "a", "a"): [0.3, 0.7], ("b", "a", "a"): [0.9, 0.1]}


def test_given_laws_are_the_predictions():
    model = lw.ContextTree.from_parameters(LAWS)
    np.testing.assert_allclose(
        model.predict_proba(list("baaab"))[1:], [[0.8, 0.2], [0.1, 0.9], [0.9, 0.1], [0.3, 0.7]]
    )
    assert (set(model.contexts_), model.lags_, model.n_params_) == (set(LAWS), [1, 2, 3], 4)


def test_a_past_takes_the_longest_given_context(tmp_path):
    laws = {(): {"a": 0.5, "c": 0.5}, ("a", "b"): {"b": 1}}
    lw.ContextTree.from_parameters(laws).save(tmp_path / "model.json")
    model = lw.load(tmp_path / "model.json")
    short, long = [0.5, 0, 0.5], [0, 1, 0]
    np.testing.assert_allclose(model.predict_proba(list("babbc")), [short, short, short, long, short])
    assert "b" not in model.simulate(200, random_state=0)
    assert "given" in str(model.summary())


@pytest.mark.parametrize(
    ("contexts", "message"),
    [
        ([], "must be a dict"),
        ({(): [1]}, "states="),
        ({"a": [0.5, 0.6], "b": [1, 0]}, "sum to 1"),
        ({"a": [1], "b": [1, 0]}, "sum to 1"),
        ({"a": [1.5, -0.5], "b": [1, 0]}, "sum to 1"),
        ({"a": "x", "b": [1, 0]}, "sum to 1"),
        ({"a": [1, 0], ("a", "b"): [1, 0]}, "match no context"),
        ({"a": [1, 0], ("a",): [1, 0], "b": [1, 0]}, "once"),
    ],
)
def test_bad_laws_are_refused(contexts, message):
    with pytest.raises(lw.LagwiseError, match=message):
        lw.ContextTree.from_parameters(contexts)


@pytest.mark.parametrize("method", METHODS)
def test_a_known_tree_is_recovered(method):
    truth = lw.ContextTree.from_parameters(LAWS)
    y = truth.simulate(20_000, random_state=0)
    model = lw.ContextTree(method).fit(y)
    assert set(model.contexts_) == set(LAWS)
    np.testing.assert_allclose(model.predict_proba(y)[3:], truth.predict_proba(y)[3:], atol=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_a_context_of_hundreds_of_steps(method, tmp_path):
    # Only the state 301 steps back tells whether the run of 0s ends in 1 or in 2.
    y = ([1] + [0] * 300 + [2] + [0] * 300) * 1500
    model = lw.ContextTree(method, max_depth=400).fit(np.array(y))
    assert model.lags_[-1] == 301
    model.save(tmp_path / "model.json")
    assert lw.load(tmp_path / "model.json").score_samples(y[:2000])[602:].min() > -0.01
    assert len(str(model.summary())) < 200_000
    model.plot().savefig(io.BytesIO(), format="png")


def test_two_threads_give_the_same_large_fit():
    y = np.tile(draw(0, 3, 3000), 100)
    y[::97] = np.random.default_rng(0).integers(3, size=len(y[::97]))
    for depth in (4, 12, 35):
        one, two = (lw.ContextTree(max_depth=depth, n_jobs=n).fit(y) for n in (1, 2))
        assert (one.log_evidence_, one.contexts_) == (two.log_evidence_, two.contexts_)


def test_the_tuned_cutoff_has_the_best_bic_and_can_be_given_back():
    y = draw(4, 3, 3000)
    tuned = lw.ContextTree("lrt").fit(y)
    assert lw.ContextTree("lrt", cutoff=tuned.cutoff_).fit(y).contexts_ == tuned.contexts_
    others = [lw.ContextTree("lrt", cutoff=cutoff).fit(y).bic_ for cutoff in np.geomspace(4.1, 500, 25)]
    assert tuned.bic_ <= min(others) + 1e-6 < max(others)


def test_alpha_is_the_level_of_a_chi_squared_test():
    assert lw.ContextTree("lrt", alpha=0.05).fit(draw(0, 4, 100)).cutoff_ == pytest.approx(7.814728 / 2)


def test_pruned_children_share_the_law_of_their_own_rows():
    y = list("ab" * 1500 + "acadad" * 50)
    model = lw.ContextTree("lrt", max_depth=1, cutoff=200).fit(y)
    assert set(model.contexts_) == {(), ("a",), ("b",)}
    assert model.forecast(["c"])["a"].item() > 0.98


def test_rows_that_run_out_at_a_full_split_take_its_law():
    model = lw.ContextTree("lrt", max_depth=1, cutoff=1, initial="use").fit(list("ab" * 50))
    assert (model.n_obs_, model.n_params_) == (100, 2)
    assert model.loglik_ == pytest.approx(np.log(0.5))
    assert "(no past)" in str(model.summary())


def test_the_prior_follows_the_evidence_for_many_states():
    rng = np.random.default_rng(0)
    sparse = np.cumsum(rng.choice([1, 2], size=3000)) % 30
    for y, name in ((sparse, "hierarchical"), (rng.integers(30, size=3000), "jeffreys")):
        evidence = {
            prior: lw.ContextTree(prior=prior).fit(y).log_evidence_ for prior in ("jeffreys", "hierarchical")
        }
        assert lw.ContextTree().fit(y).log_evidence_ == evidence[name] == max(evidence.values())


def test_wikispeedia_beats_a_chain_with_kneser_ney_smoothing():
    frame = shared_frame("wikispeedia.csv")
    frame["page"], pages = frame["page"].factorize()
    frame["before"] = frame["page"].shift(fill_value=0)
    train, test = frame[frame["id"] % 5 > 0], frame[frame["id"] % 5 == 0]
    read = {"state": "page", "id": "id", "states": list(range(len(pages)))}
    model = lw.ContextTree().fit(lw.Sequences.from_frame(train, **read))
    scores = model.score_samples(lw.Sequences.from_frame(test, **read))[test["t"] > 1]

    pairs, test = train[train["t"] > 1].value_counts(["before", "page"]), test[test["t"] > 1]
    count = pairs.reindex(list(zip(test["before"], test["page"], strict=True)), fill_value=0).to_numpy()
    size, variety = (
        pairs.groupby("before").agg(["sum", "size"]).reindex(test["before"], fill_value=0).to_numpy().T
    )
    base = np.bincount(pairs.index.get_level_values("page"), minlength=len(pages)) + 0.5
    base = (base / base.sum())[test["page"]]
    chain = max(
        np.log(
            (np.maximum(count - discount, 0) + (added + discount * variety) * base) / (size + added)
        ).mean()
        for discount in np.arange(0, 1, 0.1)
        for added in (0.01, 1, 2, 3, 5, 10)
    )
    print(f"Held-out log loss: tree {-scores.mean():.4f}, chain {-chain:.4f}")
    assert scores.mean() > chain


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "map"}, "method"),
        ({"method": "lrt", "alpha": 0.1, "cutoff": 3}, "only one"),
        ({"alpha": 1}, "alpha"),
        ({"cutoff": -1}, "cutoff"),
        ({"min_count": -1}, "min_count"),
        ({"prior": "flat"}, "prior"),
        ({"split_probability": 0.7}, "split_probability"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(lw.LagwiseError, match=message):
        lw.ContextTree(**settings).fit(draw(0, 2, 50))


def test_results_of_another_method_are_absent():
    model = lw.ContextTree("bic", cutoff=3).fit(draw(0, 2, 50))
    assert not any(hasattr(model, name) for name in ("posterior_", "log_evidence_", "cutoff_"))
    assert "ignored" in str(model.summary())
    with pytest.raises(lw.LagwiseError, match="bayes"):
        model.most_probable_trees()


def test_a_fit_over_the_memory_limit_is_refused(monkeypatch):
    y = lw.Sequences(np.random.default_rng(0).integers(4, size=100_000))
    monkeypatch.setenv("LAGWISE_MAX_MEMORY_GB", "0.001")
    with pytest.raises(lw.LagwiseError, match="max_depth"):
        lw.ContextTree(max_depth=30).fit(y)


def damaged(record, rng):
    """The record with one value or array changed."""
    record = copy.deepcopy(record)
    holder = record["parameters"]
    while isinstance(value := holder[name := rng.choice(list(holder))], dict) and value:
        holder = value
    if isinstance(value, np.ndarray):
        value[rng.integers(max(len(value), 1)) :][:1] = rng.choice([-1, 0, 1, 2, len(value) // 2, 10**15])
    else:
        holder[name] = [0, 1, 0.5, 1e-300, 1e300, None, "bayes", "bic", "lrt", "given"][rng.integers(10)]
    return record


@pytest.mark.parametrize("settings", [{}, {"prior": "hierarchical"}, {"method": "lrt", "cutoff": 2}])
def test_a_damaged_record_is_refused_or_works(settings):
    record = lw.ContextTree(max_depth=3, **settings).fit(ragged(0, 3, 300))._record()
    rng, loaded = np.random.default_rng(0), 0
    for _ in range(120):
        try:
            model = lw.ContextTree._from_record(Fields(damaged(record, rng)))
        except lw.LagwiseError:
            continue
        loaded += 1
        np.testing.assert_allclose(model.predict_proba(draw(0, 3, 40)).sum(axis=1), 1)
        assert str(model.summary())
        assert model.contexts_
        if hasattr(model, "posterior_"):
            assert len(model.most_probable_trees(3))
    assert 0 < loaded < 120
