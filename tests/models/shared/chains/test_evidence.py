"""Holes, starts, weights and rare states are no evidence of memory, in any of the counting families."""

import numpy as np
import pytest

import lagwise as lw
from simulators.messy_chains import CONDITIONS, copying_paths, messy, with_holes

SELECTORS = {
    "chain": lw.MarkovChain(),
    "chain by BIC": lw.MarkovChain("bic"),
    "sparse chain": lw.SparseMarkovChain(),
    "tree": lw.ContextTree(n_jobs=1),
    "tree by BIC": lw.ContextTree("bic", n_jobs=1),
    "tree by tests": lw.ContextTree("lrt", n_jobs=1),
    "hierarchical tree": lw.ContextTree(prior="hierarchical", n_jobs=1),
    "sparse MTD": lw.SparseMTD(4, n_jobs=1),
}
selectors = pytest.mark.parametrize("model", SELECTORS.values(), ids=SELECTORS)
EVEN = np.full(3, 1 / 3)


def careers():
    """Everyone starts in school, to which nobody returns."""
    jobs = np.array(["work", "idle"])[copying_paths(np.random.default_rng(0), 300, 9, {1: 0.7}, [0.7, 0.3])]
    return [["school", *path] for path in jobs.tolist()]


@selectors
def test_a_first_state_of_its_own_is_no_memory(model):
    noise = np.random.default_rng(0).choice(["a", "b"], (200, 9)).tolist()
    model.fit([["start", *path] for path in noise])
    assert model.lags_ == []
    laws = model.predict_proba(["start", "a", "b"])[:, 2]
    assert laws[0] > 0.99
    assert laws[1:].max() < 0.01


@selectors
def test_a_hole_that_tells_of_the_next_state_is_no_lag(model):
    """A value goes missing more often two steps before a change, so rows with holed pasts differ."""
    rng = np.random.default_rng(0)
    path = copying_paths(rng, 1, 6000, {1: 0.6}, EVEN)[0]
    blank = rng.random(6000) < np.where(np.roll(path, -2) != np.roll(path, -1), 0.5, 0.03)
    fitted = model.fit([None if gone else state for state, gone in zip(path.tolist(), blank, strict=True)])
    assert fitted.lags_ == [1]


@selectors
@pytest.mark.parametrize("condition", [one for one in CONDITIONS if one != "people who differ"])
def test_a_true_second_lag_is_found_and_no_third(model, condition):
    assert model.fit(messy(condition, 0, {1: 0.4, 2: 0.3})).lags_ == [1, 2]


@pytest.mark.parametrize("model", [*SELECTORS.values(), lw.MTD(2)], ids=[*SELECTORS, "MTD"])
@pytest.mark.parametrize("share", [0, 0.1])
def test_a_hole_is_not_a_start(model, share, tmp_path):
    paths = with_holes(np.random.default_rng(1), np.array(careers(), dtype=object), share)
    model.fit(paths).save(tmp_path / "model.json")
    for one in (model, lw.load(tmp_path / "model.json")):
        school = one.predict_proba(["work"] * 5 + [None, "work"])[:, model.states_.index("school")]
        assert school[0] > 0.98
        assert school[-1] < 0.02


@pytest.mark.parametrize("model", [lw.MarkovChain(), lw.ContextTree(n_jobs=1)], ids=["chain", "tree"])
def test_heavy_sampling_weights_do_not_predict_themselves(model):
    rng = np.random.default_rng(0)
    data = lw.Sequences(rng.integers(6, size=(600, 6)).tolist(), weights=rng.lognormal(0, 1, 600))
    assert model.fit(data).lags_ == []


@pytest.mark.parametrize(
    "model", [lw.MarkovChain(), lw.SparseMarkovChain(), lw.ContextTree(n_jobs=1)], ids=str
)
def test_a_second_step_of_its_own_helps_predictions_but_is_no_lag(model, tmp_path):
    paths = copying_paths(np.random.default_rng(0), 500, 8, {1: 0.5}, EVEN)
    paths = np.column_stack([(paths[:, 0] + 1) % 3, paths])
    model.fit(paths.tolist()).save(tmp_path / "model.json")
    assert model.lags_ == [1]
    for one in (model, lw.load(tmp_path / "model.json")):
        assert one.predict_proba([1, 0])[1, 0] > 0.9
        assert one.predict_proba([1, 1, 0])[2, 0] < 0.25


@pytest.mark.parametrize("model", [lw.MarkovChain(), lw.SparseMarkovChain()], ids=str)
def test_a_state_that_is_never_left_makes_the_last_state_matter(model):
    assert model.fit([["cart", "buy", "buy"]] * 30 + [["cart", "quit", "quit"]] * 70).lags_ == [1]
