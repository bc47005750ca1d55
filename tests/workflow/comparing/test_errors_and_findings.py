import numpy as np
import pytest
from scipy import signal, stats
from statsmodels.api import WLS

import lagwise as lw
from lagwise.workflow.comparing.comparison import FIGURES, Comparison, ranked, run_comparison
from lagwise.workflow.comparing.held_out import mean_and_error
from lagwise.workflow.comparing.splitting import make_splits, sample_of
from tests.contract.samples import chain
from tests.workflow.samples import third_lag

CLOSE = "The lead over first-order is borderline: another seed or sample may change the order."


def noise_panel(weights, **keywords):
    return lw.Sequences(np.random.default_rng(0).integers(3, size=(60, 12)), weights=weights, **keywords)


def test_whole_weights_do_not_make_noise_predictable():
    comparison = lw.compare(noise_panel(np.random.default_rng(1).integers(200, 2000, 60)), ["chain"])
    assert comparison.table["log_loss"].min() == pytest.approx(np.log(3), abs=0.01)
    assert "clear gain" not in str(comparison)
    assert comparison.design.startswith("720 rows")
    assert "weight_kind='counts'" in comparison.design


@pytest.mark.parametrize(("kind", "shared"), [(None, False), ("sampling", False), ("counts", True)])
def test_only_counted_copies_fall_on_both_sides(kind, shared):
    contents = noise_panel([50] * 60, weight_kind=kind)._contents
    for split in make_splits(contents, 3, np.random.default_rng(0)):
        n_trained, n_tested = len(split.training.weights), len(split.test_rows) // 12
        assert n_trained + n_tested == (120 if shared else 60)


def test_a_part_keeps_the_kind_of_weight():
    contents = noise_panel([100.5] + [100] * 59)._contents
    parts = [split.training for split in make_splits(contents, 3, np.random.default_rng(0))]
    parts += [sample_of(contents, 200, np.random.default_rng(seed)) for seed in range(3)]
    assert all(part.has_sampling_weights for part in parts)


def test_the_scale_of_sampling_weights_does_not_matter():
    weights = np.random.default_rng(1).lognormal(size=60)
    (one, held_out), (other, _) = (
        run_comparison(
            noise_panel(scale * weights)._contents, [], 3, None, "auto", np.random.default_rng(0), 1
        )
        for scale in (1000, 1)
    )
    np.testing.assert_allclose(one.table[list(FIGURES[:-1])], other.table[list(FIGURES[:-1])])
    assert held_out.weights.sum() == pytest.approx(12 * weights.sum() ** 2 / (weights**2).sum())


def test_the_error_of_a_weighted_mean_is_the_clustered_one():
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(2000), 3)
    values, weights = (
        rng.normal(size=2000)[clusters] + rng.normal(size=6000),
        rng.uniform(1, 9, 2000)[clusters],
    )
    expected = WLS(values, np.ones(6000), weights).fit(cov_type="cluster", cov_kwds={"groups": clusters})
    assert mean_and_error(values, weights, clusters) == pytest.approx(
        (expected.params[0], expected.bse[0]), rel=0.003
    )


def test_the_errors_are_those_of_the_paired_losses_by_stretch():
    y = chain(1600)
    table = lw.compare(y, [], splits=1).table
    plain, first = (-lw.MarkovChain(order=order).fit(y[:1200]).score_samples(y)[1200:] for order in (0, 1))
    widening = stats.t.ppf(0.975, 19) / stats.norm.ppf(0.975)
    for losses, columns in ((plain, FIGURES[:2]), (plain - first, FIGURES[2:4])):
        expected = losses.mean(), widening * stats.sem(losses.reshape(20, 20).mean(axis=1))
        np.testing.assert_allclose(table.loc["independence", list(columns)].astype(float), expected)


@pytest.mark.parametrize("layout", ["people", "slow series"])
def test_dependent_rows_widen_the_error(layout):
    rng = np.random.default_rng(0)
    if layout == "people":
        y = rng.random((40, 100)) < rng.uniform(0, 0.5, size=(40, 1))
    else:
        y = signal.lfilter([1], [1, -0.99], rng.normal(size=8000)) > 5
    row = lw.compare(y, []).table.loc["independence"]
    naive = lw.MarkovChain(order=0).fit(y).score_samples(y).std() / np.sqrt(4000)
    assert row["std_error"] > 2.5 * naive


def test_the_best_model_is_the_one_with_the_least_loss():
    comparison = lw.compare(
        third_lag(600), {"third": lw.MarkovChain(lags=[3]), "all": lw.MarkovChain(order=3)}
    )
    table = comparison.table
    assert comparison.best == comparison.simplest == table["log_loss"].idxmin() == "third"
    np.testing.assert_allclose(table["difference"], table["log_loss"] - table["log_loss"].min(), atol=1e-12)
    assert table["log_loss"].is_monotonic_increasing
    assert comparison.models["first-order"].n_obs_ == 502
    shown = comparison.summary().table
    np.testing.assert_allclose(shown.iloc[:, :4], table[list(FIGURES[:4])], atol=5.1e-5)
    assert comparison.summary().findings[1].endswith("below a first-order chain, a clear gain.")


def comparison_of(**models):
    """From each model's loss, the error of its gap, and its size."""
    least = min(loss for loss, _, _ in models.values())
    rows = {
        name.replace("_", "-"): {"log_loss": loss, "std_error": 0.5, "difference": loss - least}
        | {"difference_error": error, "n_params": size}
        for name, (loss, error, size) in models.items()
    }
    return Comparison(ranked(rows), {}, "")


@pytest.mark.parametrize(
    ("models", "expected"),
    [
        (
            {"independence": (1, 0.01, 1), "first_order": (0.8, 0.09, 2), "tree": (0.6, 0, 9)},
            ["That is 25.0% below a first-order chain, a borderline gain.", CLOSE],
        ),
        (
            {"independence": (1, 0.01, 1), "first_order": (0.8, 0.06, 2), "tree": (0.6, 0, 9)},
            ["That is 25.0% below a first-order chain, a clear gain."],
        ),
        (
            {"independence": (1, 0.01, 1), "first_order": (0.8, 0.11, 2), "tree": (0.6, 0, 9)},
            ["That is 25.0% below a first-order chain, which may be chance.", CLOSE],
        ),
        (
            {"independence": (1, 0.01, 1), "first_order": (0.8, 0.21, 2), "tree": (0.6, 0, 9)},
            [
                "That is 25.0% below a first-order chain, which may be chance.",
                "The simpler first-order model is within one standard error of it.",
                CLOSE,
            ],
        ),
        (
            {"independence": (1, 0.01, 1), "first_order": (0.6, 0, 2)},
            ["That is 40.0% below independence, a clear gain."],
        ),
        (
            {"independence": (1, 0.3, 1), "first_order": (0.6, 0, 2)},
            [
                "That is 40.0% below independence, which may be chance.",
                "These rows do not show that any of the models predicts better than independence.",
            ],
        ),
        (
            {"independence": (1, np.nan, 1), "first_order": (0.6, np.nan, 2)},
            ["That is 40.0% below independence, on too few rows to tell a gain from chance."],
        ),
    ],
)
def test_each_finding_follows_from_the_table(models, expected):
    best = min(models, key=lambda name: models[name][0]).replace("_", "-")
    first, *others = comparison_of(**models).summary().findings
    assert first == f"The {best} model predicts held-out rows best, with a log loss of 0.6000."
    assert others == expected


def test_a_race_drops_only_the_hopeless():
    rng, y = np.random.default_rng(0), [0, 1, 0, 1, 1]
    for lag in rng.choice([3, 5], p=[0.7, 0.3], size=4000):
        y.append(y[-lag] if rng.random() < 0.95 else 1 - y[-lag])
    models = {f"lag {lag}": lw.MarkovChain(lags=[lag]) for lag in (3, 5)}
    models |= {"twin": lw.MarkovChain(lags=[3]), "useless": lw.MarkovChain(lags=[200])}
    (raced, held_out), (full, _) = (
        run_comparison(lw.Sequences(y)._contents, models, 3, None, "auto", rng, 1, race=race)
        for race in (True, False)
    )
    assert "clearly behind lag 3" in raced.table.loc["useless", "note"]
    assert full.table.loc["lag 5", "difference"] > 5 * full.table.loc["lag 5", "difference_error"]
    assert set(held_out.probabilities) == set(full.table.index) - {"useless"}
    kept = raced.table["log_loss"].dropna()
    assert kept.equals(full.table["log_loss"][kept.index])
