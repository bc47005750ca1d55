import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lagwise as lw
from tests.contract.samples import driven
from tests.support import shared_frame

GIVEN = lw.CovariateContextTree.from_parameters({("a",): (-1, [1.5]), ("b",): (1, [1.5])})


def true_change(y, before, after):
    """Of each row but the first, under GIVEN."""
    base = np.where(np.array(y[:-1]) == "b", 1, -1)
    return expit(base + 1.5 * after) - expit(base + 1.5 * before)


def switched(values, seed=0):
    """States that are "b" with probability 0.9 after a positive value, and 0.11 after others."""
    chances = np.where(np.roll(values, 1) > 0, 0.9, 0.11)
    return np.where(np.random.default_rng(seed).random(len(values)) < chances, "b", "a")


def test_a_number_rises_from_its_own_value():
    y, x, _ = driven(300)
    expected = true_change(y, x[:-1], x[:-1] + 1).mean()
    table = lw.covariate_effects(GIVEN, y, covariates={"x": x})
    np.testing.assert_allclose(table["effect"], [-expected, expected])
    opposed = lw.CovariateContextTree.from_parameters({("a",): (-1, [1.5]), ("b",): (-1, [-1.5])})
    row = lw.covariate_effects(opposed, y, covariates={"x": x}).iloc[1]
    assert abs(row["effect"]) < 0.1 < 0.2 < row["mean_size"]


def test_the_rise_is_one_deviation_in_the_users_units():
    y, x, _ = driven(400)
    x = 50 + 7 * x
    model = lw.CovariateContextTree(max_depth=1).fit(y, covariates={"x": x})
    old, new = (model.predict_proba(y, covariates={"x": one})[1:] for one in (x, x + x.std()))
    table = lw.covariate_effects(model, y, covariates={"x": x})
    assert table["change"][0] == f"+{x.std():.3g}"
    np.testing.assert_allclose(table["effect"], (new - old).mean(axis=0))


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-2.5, 10)])
def test_two_values_are_set_against_each_other(low, high):
    x = np.where(np.random.default_rng(1).random(1500) < 0.2, high, low)
    data = lw.Sequences(switched(x), {"x": x})
    row = lw.covariate_effects(lw.CovariateContextTree(max_depth=1).fit(data), data).iloc[1]
    assert row["change"] == f"{high} against {low}"
    assert row["effect"] == pytest.approx(0.79, abs=0.04)


def test_a_switch_is_known_from_the_fit_and_a_category_gives_the_same():
    x = np.random.default_rng(1).integers(2, size=800)
    y, model = switched(x), lw.CovariateContextTree(max_depth=1)
    row = lw.covariate_effects(model.fit(y, covariates={"x": x}), y, covariates={"x": 0 * x}).iloc[1]
    named = lw.Sequences(y, {"x": np.array(["off", "on"])[x]})
    other = lw.covariate_effects(model.fit(named), named).iloc[1]
    assert (row["change"], other["change"]) == ("1 against 0", "on against off")
    assert row["effect"] == pytest.approx(other["effect"], abs=0.02)


@pytest.mark.parametrize("values", [[0, 1], [0, 1, 2]])
def test_a_model_that_bins_a_covariate_shows_its_effect(values):
    x = np.random.default_rng(1).choice([0] * 20 + values + [1], size=800)
    data = lw.Sequences(switched(x), {"x": x})
    table = lw.covariate_effects(lw.TensorMarkovChain(max_lag=1, random_state=0, n_jobs=1).fit(data), data)
    assert table["effect"][1] == pytest.approx(0.79 * (1 if len(values) == 2 else (x == 0).mean()), abs=0.1)


def test_rows_that_the_covariate_cannot_move_do_not_dilute_its_effect():
    y, x, _ = driven(300)
    x[::2] = np.nan
    expected = np.nanmean(true_change(y, x[:-1], x[:-1] + 1))
    assert lw.covariate_effects(GIVEN, y, covariates={"x": x})["effect"][1] == pytest.approx(expected)


def test_rows_after_an_end_do_not_dilute_it_and_weights_count():
    pieces = [driven(12, seed) for seed in range(60)]
    weights = np.random.default_rng(0).lognormal(size=60)

    def panel(tail):
        states = [[*y, *["end"] * tail] for y, _, _ in pieces]
        return lw.Sequences(states, [np.append(x, [0] * tail) for _, x, _ in pieces], weights=weights)

    model = lw.CovariateContextTree(max_depth=1).fit(panel(5))
    short, long = (lw.covariate_effects(model, panel(tail))["effect"] for tail in (1, 30))
    np.testing.assert_allclose(short, long, atol=1e-9)
    each = [true_change(y, x[:-1], x[:-1] + 1).mean() for y, x, _ in pieces]
    assert lw.covariate_effects(GIVEN, panel(0))["effect"][1] == pytest.approx(
        np.average(each, weights=weights)
    )


def test_the_effect_over_steps_is_that_of_the_matrix_powers_along_each_sequences_own_covariates():
    states, x, weights = [list("aab"), list("bbaba")], [[0.3, -1, 2], [1, 0, 0.5, np.nan, -2]], [1, 3]
    table = lw.covariate_effects(
        GIVEN, lw.Sequences(states, {"x": np.concatenate(x)}, weights=weights), steps=6
    ).iloc[1]

    def share_in_b(start, values):
        chances = [float(start == "b")]
        for value in values:
            chances.append(
                np.average(expit(np.array([-1, 1]) + 1.5 * value), weights=[1 - chances[-1], chances[-1]])
            )
        return np.mean(chances[1:])

    paths = np.array([[0.3, -1, 2, 2, 2, 2], [1, 0, 0.5, 0.5, -2, -2]])
    before, after = ([share_in_b(*pair) for pair in zip("ab", paths + rise, strict=True)] for rise in (0, 1))
    expected = np.average([before, after], axis=1, weights=weights)
    np.testing.assert_allclose(table[["before", "after", "effect"]].tolist(), [*expected, *np.diff(expected)])


def test_exam_results_matter_for_the_months_spent_in_higher_education():
    frame = shared_frame("mvad.csv")
    data = lw.Sequences.from_frame(frame, wide="Jul.93:Jun.99", static=["gcse5eq"])
    careers, good = frame.loc[:, "Jul.93":"Jun.99"].to_numpy(), (frame["gcse5eq"] == "yes").to_numpy()
    states = sorted(set(careers.ravel()))
    model = lw.CovariateContextTree("bic", contexts={(state,): 1 for state in states}).fit(data)

    def months_in_he(moving, starting):
        """By one group's counted transitions, from another's first months."""
        pairs = careers[moving, :-1].ravel(), careers[moving, 1:].ravel()
        matrix = pd.crosstab(*pairs, normalize="index").loc[states, states].to_numpy()
        start = (careers[starting, :1] == np.array(states)).mean(axis=0)
        return np.mean([start @ np.linalg.matrix_power(matrix, step) for step in range(1, 72)], axis=0)[
            states.index("HE")
        ]

    monthly, overall = (
        lw.covariate_effects(model, data, steps=steps).set_index("state").loc["HE"] for steps in (None, 71)
    )
    assert monthly["effect"] < 0.02
    everyone = np.ones(len(frame), dtype=bool)
    expected = [months_in_he(group, everyone) for group in (~good, good)]
    np.testing.assert_allclose(overall[["before", "after"]].tolist(), expected, atol=0.005)
