"""Intervals and order tests against statsmodels, plain loops and their stated rates."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import hypergeom

import lagwise as lw
from lagwise.models.base.protocol import fitted_model
from lagwise.models.shared.chains import design_effects
from lagwise.models.shared.chains.order_tests import mean_deviances
from lagwise.numerics import windows
from simulators.messy_chains import copying_paths, messy, with_holes


def differing_people(seed, n_people=40, length=50):
    rng = np.random.default_rng(seed)
    return copying_paths(rng, n_people, length, {1: 0.3}, rng.dirichlet([1, 1], n_people))


def test_the_design_effect_of_a_transition_is_that_of_a_clustered_mean():
    paths = differing_people(0)
    chain = lw.MarkovChain(1).fit(paths.tolist())._chain
    people, steps = np.nonzero(paths[:, :-1] == 0)
    stays = (paths[people, steps + 1] == 0).astype(float)
    fit = sm.OLS(stays, np.ones(len(stays))).fit(
        cov_type="cluster", cov_kwds={"groups": people, "use_correction": False}
    )
    effect, n_clusters = chain.design_effects.effects[0], chain.design_effects.n_clusters[0]
    assert effect * (1 - 1 / n_clusters) == pytest.approx(fit.bse[0] ** 2 / (stays.var() / len(stays)))


def test_the_design_effect_of_a_test_equals_a_loop_over_clusters():
    paths = differing_people(1)
    data = fitted_model(lw.MarkovChain(0).fit(paths.tolist())).encode(paths.tolist())[0]
    found = design_effects.count_by_cluster(data, data.fitting_rows(1, "use").mask, [1])
    tables = np.array([np.bincount(2 * path[:-1] + path[1:], minlength=4).reshape(2, 2) for path in paths])
    total = tables.sum()
    lines, columns = tables.sum(axis=(0, 2)) / total, tables.sum(axis=(0, 1)) / total
    residuals = (
        (np.eye(2) - lines[:, None])
        @ tables
        @ (np.eye(2) - columns)
        / np.sqrt(total * np.outer(lines, columns))
    )
    expected = ((residuals - residuals.mean(axis=0)) ** 2).sum() * 40 / 39
    assert design_effects.effects_on_tests(found, 2) == pytest.approx([expected])


def test_robust_intervals_cover_where_people_differ_and_model_ones_do_not():
    truth = 0.3 + 0.7 * 2 / 3
    lines = {
        errors: [
            lw.MarkovChain(1, errors=errors).fit(differing_people(seed).tolist()).transitions().iloc[0]
            for seed in range(80)
        ]
        for errors in ("robust", "model")
    }
    robust, model = (
        np.mean([line["lower"] < truth < line["upper"] for line in one]) for one in lines.values()
    )
    assert robust >= 0.9
    assert model < 0.75


def test_whole_weights_give_the_errors_of_their_copies():
    paths, weights = differing_people(2, 12), np.arange(12) % 3 + 1
    weighted = lw.MarkovChain(2).fit(lw.Sequences(paths.tolist(), weights=weights))
    copied = lw.MarkovChain(2).fit(paths.repeat(weights, axis=0).tolist())
    np.testing.assert_allclose(weighted.transitions(), copied.transitions())
    np.testing.assert_allclose(weighted.order_table(), copied.order_table())


@pytest.mark.parametrize(
    ("line", "column", "total"), [(1, 1, 2), (3, 7, 9), (8, 8, 2000), (40, 30, 150), (300, 500, 900)]
)
def test_the_mean_deviance_is_that_of_the_hypergeometric(line, column, total):
    values = np.arange(1, min(line, column) + 1)
    exact = (
        2 * hypergeom.pmf(values, total, line, column) @ (values * np.log(values * total / (line * column)))
    )
    assert mean_deviances(*np.array([[line], [column], [total]], float))[0] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("condition", ["10% holes", "short panels", "sampling weights"])
def test_the_order_tests_keep_their_size_in_thin_tables(condition):
    tables = [lw.MarkovChain(4).fit(messy(condition, seed, {1: 0.4})).order_table() for seed in range(40)]
    assert np.mean([table["p_value"][2:] < 0.05 for table in tables]) <= 0.09


def test_an_order_is_tested_on_the_rows_that_have_its_lag():
    data = messy("10% holes", 0, {1: 0.4})
    used, whole = (
        lw.MarkovChain(2, initial=initial).fit(data).order_table().loc[2] for initial in ("use", "condition")
    )
    assert (used["statistic"], used["df"]) == pytest.approx((whole["statistic"], whole["df"]))
    assert used["rows_tested"] == lw.MarkovChain(2, initial="condition").fit(data).n_obs_


@pytest.mark.parametrize(("share", "n_paths"), list(itertools.product([0, 0.01, 0.2], [1, 30])))
def test_counting_in_a_table_changes_nothing(share, n_paths, monkeypatch):
    rng = np.random.default_rng(0)
    paths = with_holes(rng, copying_paths(rng, n_paths, 6000 // n_paths, {1: 0.3, 2: 0.3}, [0.6, 0.4]), share)
    data = lw.Sequences(paths, weights=np.arange(n_paths) + 0.5 if n_paths > 1 else None)
    plain = lw.MarkovChain(max_order=4).fit(data)
    monkeypatch.setattr(windows, "_ROWS_PER_PASS", 70)
    monkeypatch.setattr(design_effects, "_LONG_CLUSTER", 1)
    quick = lw.MarkovChain(max_order=4).fit(data)
    np.testing.assert_allclose(quick.order_table(), plain.order_table(), atol=1e-9)
    np.testing.assert_allclose(quick.transitions(), plain.transitions())


@pytest.mark.parametrize("order", [1, 2])
def test_tables_and_the_long_run_obey_the_rules(order):
    journeys = [["well", "ill", "ill", "dead"], ["well", "well", "dead"], ["well", "ill", "dead"]] * 30
    model = lw.MarkovChain(order).fit(lw.Sequences(journeys, forbidden=[("ill", "well")]))
    table, lines = model.transition_table(), model.transitions()
    assert table[table.index.get_level_values("lag 1") == "dead"]["dead"].tolist() == [1] * order
    assert lines[lines["lag 1"] == "dead"][["probability", "lower", "upper"]].min().tolist() == [1, 1, 1]
    assert lines[(lines["lag 1"] == "ill") & (lines["next"] == "well")]["upper"].max() == 0
    assert model.stationary().to_dict() == {"dead": 1, "ill": 0, "well": 0}
    assert model.order_table().loc[order, "n_params"] == model.n_params_
    assert "never leaves dead" in model.summary().findings[0]
    assert "Nothing follows" not in str(model.summary())
