import copy
import io
import itertools
import math
import tracemalloc

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.base.documents import read_document, write_document
from tests.models.shared.mixtures import twins

METHODS = pytest.mark.parametrize("method", ["auto", "fs", "fsc", "pcp", "threshold"])


def interacting(n, seed=0):
    """A second-order chain that no MTD law fits."""
    rng, y = np.random.default_rng(seed), [0, 0]
    for uniform in rng.random(n - 2):
        y.append(int(uniform < [[0.1, 0.15], [0.2, 0.85]][y[-2]][y[-1]]))
    return y


def greedy(y, depth, m, go_on):
    path = []
    while True:
        scores = {k: twins.influence([y], k, path, m, depth) for k in range(1, depth + 1) if k not in path}
        best = max(scores, key=scores.get)
        if not go_on(path, scores[best]):
            return path
        path.append(best)


@pytest.mark.parametrize("seed", range(3))
def test_fs_is_the_greedy_search_of_algorithm_1(seed):
    y = twins.with_holes(
        twins.three_states().simulate(300, random_state=seed), 0.05, np.random.default_rng(seed)
    )
    assert lw.SparseMTD(9, method="fs", n_lags=3).fit(y).path_ == greedy(
        y, 9, 3, lambda path, _: len(path) < 3
    )


@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.3, 1])
def test_pcp_equals_comparing_every_pair(alpha):
    y = twins.with_holes(twins.three_states().simulate(2000, random_state=0), 0.02, np.random.default_rng(0))
    model = lw.SparseMTD(8, method="pcp", candidates=[1, 2, 5, 6], alpha=alpha, mu=0.8, epsilon=0.2).fit(y)
    assert model.lags_ == twins.pcp(y, [1, 2, 5, 6], 3, 8, alpha, 0.8, 0.2)


@pytest.mark.parametrize(("seed", "split"), [(0, 0.5), (1, 0.5), (2, 0.25)])
def test_fsc_picks_on_the_first_part_and_cuts_on_the_second(seed, split):
    y, cut = twins.experiment_1().simulate(2000, random_state=seed).tolist(), int(2000 * split)
    model = lw.SparseMTD(10, method="fsc", n_lags=4, alpha=0.3, split=split).fit(y)
    path = greedy(y[:cut], 10, 2, lambda path, _: len(path) < 4)
    assert (model.path_, model.lags_) == (path, twins.pcp(y[cut:], path, 2, 10, 0.3))


def test_the_threshold_algorithm_is_algorithm_2():
    model = lw.MTD.from_parameters([0, 1], [1, 3], [0.48, 0.48], np.eye(2), independent=[0.5, 0.5])
    y = model.simulate(6000, random_state=0).tolist()
    found = lw.SparseMTD(6, method="threshold", threshold=0.015).fit(y)
    path = greedy(y, 6, 2, lambda _, score: score > 0.015)
    kept = [k for k in path if twins.influence([y], k, [j for j in path if j != k], 2, 6) > 0.015]
    assert (found.path_, found.lags_) == (path, sorted(kept))
    assert found.lags_ == [1, 3]


@pytest.mark.parametrize("method", ["auto", "threshold"])
def test_a_lag_that_only_echoes_others_is_dropped(method):
    # The fourth state is the majority of the first three, and the last depends on those three alone.
    rng = np.random.default_rng(0)
    panel = rng.integers(2, size=(4000, 5))
    panel[:, 3] = panel[:, :3].sum(axis=1) >= 2
    panel[:, 4] = rng.random(4000) < 0.05 + 0.3 * panel[:, :3].sum(axis=1)
    model = lw.SparseMTD(4, method=method, initial="condition").fit(panel.tolist())
    assert (model.path_[0], model.lags_) == (1, [2, 3, 4])
    assert model.summary().table["kept"].tolist() == ["no", "yes", "yes", "yes"]


@METHODS
@pytest.mark.parametrize("shape", ["series", "holes", "panel"])
def test_every_method_finds_clear_lags_with_its_defaults(method, shape):
    y = twins.three_states((1, 3)).simulate(12_000, random_state=1)
    data = {
        "series": y,
        "holes": twins.with_holes(y, 0.03, np.random.default_rng(0)),
        "panel": y.reshape(-1, 6).tolist(),
    }[shape]
    model = lw.SparseMTD(method=method, n_lags=2 if method == "fs" else None, max_lag=4).fit(data)
    assert model.lags_ == [1, 3]


def test_far_lags_are_found_through_holes():
    y = twins.three_states((1, 30, 365), (0.3, 0.25, 0.25)).simulate(3650, random_state=0)
    y = twins.with_holes(y, 0.03, np.random.default_rng(0))
    for initial in ("auto", "condition", "use"):
        assert lw.SparseMTD(1000, initial=initial).fit(y).lags_ == [1, 30, 365]
    assert lw.SparseMTD().fit(y).lags_ == [1, 30, 365]


def test_auto_finds_the_lags_of_experiment_1():
    samples = twins.experiment_1().simulate(100 * 5000, random_state=0).reshape(100, -1)
    assert np.mean([lw.SparseMTD(8).fit(y).lags_ == [1, 8] for y in samples]) >= 0.78


@pytest.mark.parametrize("m", [2, 3, 4, 5])
def test_auto_finds_nothing_in_noise(m):
    rng = np.random.default_rng(m)
    assert np.mean([not lw.SparseMTD(500).fit(rng.integers(m, size=2000)).lags_ for _ in range(60)]) >= 0.95


def test_interactions_bring_the_table_and_no_extra_lags():
    y = interacting(20_000)
    model = lw.SparseMTD(50).fit(y[:15_000])
    assert (model.lags_, model.predictor_, model.n_params_) == ([1, 2], "table", 4)
    additive = lw.SparseMTD(50, predictor="mtd").fit(y[:15_000])
    assert model.score(y[15_000:]) > additive.score(y[15_000:]) + 0.01
    assert model.predict_proba([1, 1, 0])[-1, 1] == pytest.approx(0.85, abs=0.03)
    expected = np.zeros(2)
    for path in itertools.product(range(2), repeat=3):
        expected[path[-1]] += np.exp(model.score_samples([0, 1, *path])[2:].sum())
    np.testing.assert_allclose(model.forecast([0, 1], 3).iloc[-1], expected)


def test_additive_data_bring_the_mtd_fit_on_the_chosen_lags():
    y = twins.three_states().simulate(3000, random_state=0)
    model, direct = lw.SparseMTD().fit(y), lw.MTD([2, 5]).fit(y)
    assert (model.predictor_, model.loglik_) == ("mtd", pytest.approx(direct.loglik_))
    np.testing.assert_allclose(model.oscillation_, direct.oscillation_, atol=1e-9)
    np.testing.assert_allclose(model.predict_proba(y), direct.predict_proba(y), atol=1e-9)


def test_the_table_has_the_counts_and_the_bounds_of_theorem_17():
    truth = twins.three_states()
    y = truth.simulate(20_000, random_state=0)
    table = lw.SparseMTD(6).fit(y).transition_table(0.9)
    counts, alpha, slack = twins.count_pasts([y], [5, 2]), table.attrs["alpha"], 0.5 - (math.exp(0.5) - 1.5)
    assert len(table) == 27
    for old, new, state, count, probability, lower, upper in table.itertuples(index=False):
        n = sum(counts[old, new, a] for a in range(3))
        radius = math.sqrt(2 * alpha * 1.1 * (0.5 / slack * count / n + alpha / (slack * n)) / n) + alpha / (
            3 * n
        )
        assert (count, probability) == (counts[old, new, state], pytest.approx(count / n))
        assert (lower, upper) == pytest.approx((max(count / n - radius, 0), min(count / n + radius, 1)))
        assert lower < twins.law_of(truth, [old, 0, 0, new, 0])[state] < upper
    failure = 4 * 3 * 9 * math.ceil(math.log(0.5 * 19_995 / alpha + 2) / math.log(1.1)) * math.exp(-alpha)
    assert 0.08 < failure <= 0.1


def test_memory_does_not_grow_with_rows_times_lags():
    rng = np.random.default_rng(0)
    panel = [rng.integers(2, size=40_000), *rng.integers(2, size=(3000, 4))]
    model = lw.SparseMTD(10_000, method="fs", n_lags=2, initial="use")
    model.fit(panel)
    tracemalloc.start()
    model.fit(panel)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * (52_000 + 10_000)


def test_ties_go_to_the_most_recent_lag():
    assert lw.SparseMTD(12, method="fs", n_lags=2).fit(list("abc") * 104).path_ == [1, 2]


@METHODS
@pytest.mark.parametrize(
    "data",
    [["a"], ["a"] * 30, ["a", "b"], [["a"], ["b"]], ["a", None, "b", None, "a"], list("abcabd")],
    ids=repr,
)
def test_tiny_data_give_a_model_that_works(method, data, tmp_path):
    lw.SparseMTD(method=method).fit(data).save(tmp_path / "model.json")
    model = lw.load(tmp_path / "model.json")
    assert (model.predict_proba(data) > 0).all()
    assert "nan" not in str(model.summary())
    assert model.transition_table()["probability"].between(0, 1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "cut"}, "method"),
        ({"mu": 2}, "mu"),
        ({"max_lag": 5, "candidates": [9]}, "beyond max_lag"),
        ({"max_lag": 2, "method": "fs", "n_lags": 3}, "n_lags=3"),
        ({"max_lag": 99, "method": "pcp"}, "candidates="),
        ({"max_lag": 150, "method": "fsc", "initial": "condition"}, "split sample"),
    ],
)
def test_bad_arguments_name_their_remedy(arguments, message):
    with pytest.raises(lw.LagwiseError, match=message):
        lw.SparseMTD(**arguments).fit(interacting(200))


def test_given_parameters_survive_saving(tmp_path):
    lw.SparseMTD.from_parameters([0, 1], [90], [0.5], np.eye(2), [0.5, 0.5]).save(tmp_path / "model.json")
    model = lw.load(tmp_path / "model.json")
    assert model.summary().table["oscillation"].tolist() == [0.5]
    assert not hasattr(model, "influence_")
    model.plot().savefig(io.BytesIO(), format="png")


def test_the_plot_marks_the_chosen_lags():
    axes = lw.SparseMTD(2000).fit(twins.three_states((2, 700)).simulate(5000, random_state=0)).plot().axes[0]
    assert sorted(line.get_xdata()[0] for line in axes.lines) == [2, 700]


def leaves(record, path=()):
    for name, value in record.items():
        yield from leaves(value, (*path, name)) if isinstance(value, dict) else [((*path, name), value)]


def test_an_edited_file_is_refused_or_still_works(tmp_path):
    y, path, refused = interacting(2000), tmp_path / "model.json", 0
    lw.SparseMTD(5).fit(y).save(path)
    record = read_document(path)
    for names, value in leaves(record["parameters"]):
        edits = [value[:0], value[::-1], value * 0, value - 2, value + 7] if np.ndim(value) else [None, -1, 0]
        for edit in edits:
            edited = holder = copy.deepcopy(record)
            for name in ("parameters", *names[:-1]):
                holder = holder[name]
            holder[names[-1]] = edit
            write_document(path, edited)
            try:
                model = lw.load(path)
            except lw.LagwiseError:
                refused += 1
                continue
            np.testing.assert_allclose(model.predict_proba(y[:20]).sum(axis=1), 1)
            assert len(model.summary().table) == len(model.simulate(2))
    assert refused > 80
