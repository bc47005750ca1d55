import io
import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency
from statsmodels.stats.proportion import proportion_confint

import lagwise as lw
from lagwise.numerics import windows
from tests.contract.samples import LAW, chain
from tests.support import shared_frame

PEWEE = [-1349.44, -694.13, -368.62, -353.98, -315.84]


def random_chain(n_states, lags, seed, concentration=0.5):
    laws = np.random.default_rng(seed).dirichlet(np.full(n_states, concentration), n_states ** len(lags))
    return lw.MarkovChain.from_parameters(laws, lags=lags)


def slow_loglik(sequences, weights, lags):
    """Each past is cut where it meets a hole or the start, and is then a past of its own."""
    cells, totals = Counter(), Counter()
    for sequence, weight in zip(sequences, weights, strict=True):
        for t, state in enumerate(sequence):
            past = []
            for lag in lags:
                past.append("start" if lag > t else sequence[t - lag])
                if past[-1] in ("start", None):
                    break
            if state is not None:
                cells[(*past, state)] += weight
                totals[tuple(past)] += weight
    return sum(count * math.log(count / totals[cell[:-1]]) for cell, count in cells.items())


def test_pewee_reference_logliks():
    y = shared_frame("pewee.csv")["phrase"].to_numpy()
    assert [round(lw.MarkovChain(order).fit(y[4 - order :]).loglik_, 2) for order in range(5)] == PEWEE
    chosen = lw.MarkovChain("bic").fit(y)
    assert chosen.order_table()["loglik"].round(2).tolist() == PEWEE
    assert chosen.order_table()["n_params"].tolist() == [2, 6, 18, 54, 162]
    assert (chosen.order_, chosen.loglik_) == (2, lw.MarkovChain(2).fit(y).loglik_)


def test_aic_asks_less_of_a_higher_order_than_bic():
    y = random_chain(2, [1, 2], 0, 300).simulate(3000, random_state=0)
    fits = [lw.MarkovChain(order).fit(y[3 - order :]) for order in range(4)]
    aic, bic = (lw.MarkovChain(name, max_order=3).fit(y).order_ for name in ("aic", "bic"))
    assert np.argmin([fit.aic_ for fit in fits]) == aic > bic == np.argmin([fit.bic_ for fit in fits])


@pytest.mark.parametrize("lags", [[], [1], [1, 2, 3], [2, 5]])
def test_loglik_with_holes_starts_and_weights_equals_a_plain_count(lags, monkeypatch):
    monkeypatch.setattr(windows, "_CELLS_PER_CHUNK", 1)
    rng = np.random.default_rng(0)
    sequences = [
        ["a", *(None if rng.random() < 0.1 else state for state in chain(rng.integers(1, 30), seed)), "b"]
        for seed in range(300)
    ]
    weights = rng.random(300) * 3
    model = lw.MarkovChain(lags=lags, initial="use").fit(
        lw.Sequences(sequences, weights=weights, weight_kind="counts")
    )
    assert model.loglik_ == pytest.approx(slow_loglik(sequences, weights, lags))
    nested = [slow_loglik(sequences, weights, lags[:count]) for count in range(len(lags) + 1)]
    np.testing.assert_allclose(model.order_table()["loglik"], nested)


def test_the_order_test_is_the_sum_of_g_tests():
    y = np.array(chain(4000))
    tests = [
        chi2_contingency(
            pd.crosstab(y[:-2][y[1:-1] == last], y[2:][y[1:-1] == last]), lambda_="log-likelihood"
        )
        for last in "abc"
    ]
    line = lw.MarkovChain(2).fit(y).order_table().loc[2]
    assert line["statistic"] == pytest.approx(sum(test.statistic for test in tests))
    assert line["df"] == sum(test.dof for test in tests) == 12


def test_the_order_test_keeps_its_size():
    paths = lw.MarkovChain.from_parameters(LAW).simulate(200 * 1500, random_state=0).reshape(200, -1)
    p_values = np.array([lw.MarkovChain(2).fit(y).order_table().loc[2, "p_value"] for y in paths])
    assert 0.02 <= (p_values < 0.05).mean() <= 0.1
    assert 0.4 < (p_values < 0.5).mean() < 0.6


@pytest.mark.parametrize("criterion", ["auto", "bic"])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_the_order_is_found(criterion, order):
    y = random_chain(3, list(range(1, order + 1)), order, 1.0).simulate(5000, random_state=1)
    assert lw.MarkovChain(criterion).fit(y).order_ == order


def test_auto_finds_dependence_in_a_table_too_sparse_for_bic():
    rng = np.random.default_rng(0)
    links, y = rng.integers(300, size=(300, 3)), [0]
    for choice in rng.integers(3, size=5000):
        y.append(int(links[y[-1], choice]))
    data = lw.Sequences(y, states=list(range(300)))
    assert (lw.MarkovChain("bic").fit(data).order_, lw.MarkovChain().fit(data).order_) == (0, 1)


def test_tables_are_oldest_first_and_intervals_are_wilsons():
    y = chain(500)
    model = lw.MarkovChain(lags=[1, 3], errors="model").fit(y)
    after = [y[t] for t in range(3, 500) if (y[t - 3], y[t - 1]) == ("a", "b")]
    assert model.transition_table().loc[("a", "b"), "c"] == pytest.approx(after.count("c") / len(after))
    lines = model.transitions(level=0.9)
    totals = lines.groupby(["lag 3", "lag 1"])["count"].transform("sum")
    expected = proportion_confint(lines["count"], totals, alpha=0.1, method="wilson")
    np.testing.assert_allclose([lines["lower"], lines["upper"]], expected, atol=1e-12)


def test_a_first_order_table_is_square_even_if_a_state_is_never_left():
    model = lw.MarkovChain(1, initial="condition").fit(lw.Sequences(list("abaabc"), states=list("abcd")))
    assert model.transition_table().shape == (4, 4)
    np.testing.assert_allclose(model.transition_table().loc["c"], [0.4, 0.4, 0.2, 0])
    assert "Nothing follows c and d" in str(model.summary())


def test_a_panel_learns_how_sequences_start():
    model = lw.MarkovChain(1).fit([["c", *chain(4, seed)] for seed in range(300)])
    laws = model.predict_proba(["a", None, "a"])
    assert laws[0, 2] > 0.98
    assert laws[2, 2] < 0.5


def test_every_form_of_given_parameters_is_the_same_chain():
    laws = np.random.default_rng(0).dirichlet([1, 1], (2, 2))
    by_past = {("ab"[old], "ab"[new]): laws[old, new] for old, new in itertools.product((1, 0), repeat=2)}
    named = {past: {"b": law[1], "a": law[0]} for past, law in by_past.items()}
    first = lw.MarkovChain.from_parameters(laws, ["a", "b"])
    forms = [(laws.reshape(4, 2), ["a", "b"]), (by_past,), (named,), (first.transition_table(),)]
    for model in [first, *(lw.MarkovChain.from_parameters(*form) for form in forms)]:
        np.testing.assert_allclose(model.predict_proba(list("abba"))[2:], [laws[0, 1], laws[1, 1]])
        assert (model.lags_, model.n_params_) == ([1, 2], 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lw.MarkovChain.from_parameters([[0.5, 0.6], [1, 0]]), "sums to 1.1"),
        (lambda: lw.MarkovChain.from_parameters([[0.5, 0.5]] * 3), "3 rows for 2 states"),
        (lambda: lw.MarkovChain.from_parameters(LAW, ["a", "b"]), "3 labels"),
        (lambda: lw.MarkovChain.from_parameters(LAW, lags=[1, 2]), "lags must list"),
        (lambda: lw.MarkovChain.from_parameters({"z": [1, 0]}, ["a", "b"]), "'z'"),
        (lambda: lw.MarkovChain.from_parameters(LAW).order_table(), "given parameters"),
        (lambda: lw.MarkovChain.from_parameters(LAW).first_passage_times("z"), "'z'"),
        (lambda: lw.MarkovChain(2, lags=[1]).fit(chain(50)), "not both"),
        (lambda: lw.MarkovChain("hqc").fit(chain(50)), "'bic'"),
        (lambda: lw.MarkovChain(1).fit(chain(50)).transitions(95), "level"),
        (lambda: lw.MarkovChain(lags=[1, 40]).fit(chain(900)).stationary(), "simulate"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(lw.LagwiseError, match=message):
        call()


def test_wikispeedia_gains_from_each_of_two_orders():
    frame = shared_frame("wikispeedia.csv")
    pages = sorted(frame["page"].unique())
    fitted, held_out = (
        lw.Sequences.from_frame(part, "page", id="id", time="t", states=pages)
        for part in (frame[frame["id"] % 5 > 0], frame[frame["id"] % 5 == 0])
    )
    models = [lw.MarkovChain(order).fit(fitted) for order in range(3)]
    assert np.diff([model.score(held_out) for model in models]).min() > 0.05
    assert len(models[2].transitions()) < len(frame)
    models[2].plot().savefig(io.BytesIO(), format="png")
