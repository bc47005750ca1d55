import io
import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from simulators.questions import ENDING, LAW, OTHER, panel, series, with_holes
from tests.contract.cases import only_series, over
from tests.contract.samples import driven
from tests.support import shared_frame

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")


def fillings(model, y, x=None):
    """Every way to fill the holes, and its probability, from the model's scores of whole sequences."""
    holes, states = [t for t, state in enumerate(y) if state is None], only_series(model.states_)
    filled = np.tile(np.array(y, dtype=object), (len(states) ** len(holes), 1))
    filled[:, holes] = list(itertools.product(states, repeat=len(holes)))
    data = lw.Sequences(filled.tolist(), None if x is None else {"x": np.tile(x, len(filled))})
    weights = np.exp(model.score_samples(data).reshape(filled.shape).sum(axis=1))
    return filled, weights / weights.sum()


def enumerated(model, y, x=None):
    filled, weights = fillings(model, y, x)
    return np.column_stack([weights @ (filled == state) for state in only_series(model.states_)])


def mixture():
    rng = np.random.default_rng(0)
    return lw.ChainMixture(2).fit(np.vstack([panel(LAW, 40, 20, rng), panel(OTHER, 40, 20, rng)]))


@over()
def test_every_family_equals_enumeration(case):
    y, x, _ = driven(300)
    model = case.make(2).fit(y, covariates={"x": x})
    holed = [None, "a", None, None, "b", "a", "a", "b", None, "b", None]
    result = lw.impute(model, holed, covariates={"x": x[:11]}, details=True)
    assert result.exact
    np.testing.assert_allclose(only_series(result.probabilities), enumerated(model, holed, x[:11]), atol=1e-9)


def test_a_panel_under_a_model_that_reads_the_whole_past_equals_enumeration():
    model, people = mixture(), [[0, None, 2, 1, 0, 2, 1], [1, 1], [None, 0, 0, 0, None, None, 1, 1, 1, 1]]
    expected = np.vstack([enumerated(model, one) if None in one else np.eye(3)[one] for one in people])
    np.testing.assert_allclose(lw.impute(model, people), expected, atol=1e-12)


def test_several_series_equal_enumeration():
    y = series([LAW], 400, np.random.default_rng(0)) % 2
    model = lw.MultivariateMarkovChain().fit({"u": y[1:], "v": np.where(np.arange(399) % 5, y[:-1], 0)})
    holed = {"u": [0, None, None, 1, 0], "v": [1, 0, None, 0, None]}
    u, v = np.zeros(5), np.zeros(5)
    for a, b, c, d in itertools.product((0, 1), repeat=4):
        filled = {"u": [0, a, b, 1, 0], "v": [1, 0, c, 0, d]}
        weight = np.exp(model.score_samples(filled).sum())
        u, v = u + weight * np.array(filled["u"]), v + weight * np.array(filled["v"])
    found = lw.impute(model, holed)
    np.testing.assert_allclose([found["u"][:, 1], found["v"][:, 1]], [u / u[3], v / v[0]], atol=1e-12)


def test_draws_follow_the_joint_distribution_of_the_holes():
    model, holed = lw.MarkovChain.from_parameters(LAW), [0, None, None, 2, None, 1]
    drawn = Counter(tuple(one._contents.series[0].codes) for one in lw.impute(model, holed, draws=4000))
    filled, weights = fillings(model, holed)
    np.testing.assert_allclose([drawn[tuple(one)] / 4000 for one in filled], weights, atol=0.02)


def long_memory():
    return lw.MTD(5).fit(series([LAW], 500, np.random.default_rng(0)))


# 128 is the fewest paths by default. The MTD has at most 81 pasts here, so it needs fewer to be sampled.
@pytest.mark.parametrize(("make", "n_paths"), [(mixture, 128), (long_memory, 40)])
def test_sampled_paths_come_close_to_the_exact_answer(make, n_paths):
    model, holed = make(), [0, None, None, 1, None, None, None, 2, *[0, 2, 1] * 5, None, 1, None, 0]
    exact, sampled = (
        lw.impute(model, [holed] * copies, n_paths=n, details=True)
        for copies, n in ((1, 3000), (100, n_paths))
    )
    assert (exact.exact, sampled.exact) == (True, False)
    np.testing.assert_allclose(sampled.probabilities.sum(axis=1), 1)
    np.testing.assert_allclose(
        sampled.probabilities.reshape(100, -1, 3).mean(axis=0), exact.probabilities, atol=0.03
    )


def test_no_one_dies_in_a_hole_and_comes_back():
    model = lw.ContextTree(max_depth=3, n_jobs=1).fit(panel(ENDING, 200, 30, np.random.default_rng(0)))
    holed = [0, *[None] * 150, 1, 0, None, 2, None, None]
    result = lw.impute(model, holed, draws=20, n_paths=8, details=True)
    assert result.probabilities[:153, 2].max() == 0 < result.probabilities[153, 2] < 1
    np.testing.assert_allclose(result.probabilities[-2:, 2], 1)
    assert all((np.diff(1 * (one.to_frame()["state"] == 2)) >= 0).all() for one in result.draws)


def test_a_state_that_the_model_rules_out_is_warned_of():
    model = lw.MarkovChain.from_parameters([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    with pytest.warns(lw.DataWarning, match="no probability"):
        np.testing.assert_array_equal(lw.impute(model, [0, None, 0]), np.eye(3)[[0, 1, 0]])


def test_rows_come_in_the_users_order_and_skipped_times_on_request():
    model = lw.MarkovChain.from_parameters(LAW)
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=12), "y": [0, 1, 2] * 4})
    data = lw.Sequences.from_frame(frame.drop(4)[::-1], "y", time="day", gaps="holes", step="1D")
    with pytest.warns(lw.DataWarning, match="every_step"):
        assert lw.impute(model, data).argmax(axis=1).tolist() == frame["y"].drop(4)[::-1].tolist()
    result = lw.impute(model, data, every_step=True, draws=1, details=True)
    np.testing.assert_allclose(result.probabilities[4], LAW[0] * LAW[:, 2] / (LAW @ LAW)[0, 2])
    assert result.table["time"].tolist() == [pd.Timestamp("2020-01-05")]
    assert lw.MarkovChain(1).fit(result.draws[0]).n_obs_ == 11
    assert "Filled 1 missing state" in str(result)
    result.plot().savefig(io.BytesIO(), format="png")


def test_mvad_beats_carrying_the_last_state_forward():
    careers = shared_frame("mvad.csv").loc[:, "Jul.93":"Jun.99"].to_numpy()
    holed = with_holes(careers, 0.1, np.random.default_rng(0), run=6)
    model, hidden = lw.MarkovChain(1).fit(holed.tolist()), pd.isna(holed)
    guessed = np.array(model.states_)[lw.impute(model, holed.tolist()).argmax(axis=1)].reshape(careers.shape)
    carried = pd.DataFrame(holed).ffill(axis=1).to_numpy()
    assert (guessed == careers)[hidden].mean() > (carried == careers)[hidden].mean() + 0.03


def test_no_holes_and_no_model():
    result = lw.impute(lw.MarkovChain.from_parameters(LAW), [0, 2], details=True)
    np.testing.assert_array_equal(result.probabilities, np.eye(3)[[0, 2]])
    assert "nothing to fill" in str(result)
    with pytest.raises(lw.LagwiseError, match="a lagwise estimator"):
        lw.impute([0, None, 1], None)


def two_noisy_copies(n_rows):
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.random(n_rows) < 0.15) % 2
    return {name: (truth ^ (rng.random(n_rows) < 0.15)).tolist() for name in "uv"}


@pytest.mark.parametrize(("order", "by_listing"), [(0, False), (1, False), (0, True)])
def test_linked_series_of_a_hidden_chain_equal_enumeration(order, by_listing, monkeypatch):
    model = lw.HiddenMarkovChain(2, order=order).fit(two_noisy_copies(300))
    if by_listing:
        monkeypatch.setattr(lw.HiddenMarkovChain, "_fillings", lambda self, data: None)
    holed, total, expected = {"u": [0, None, None, 1, 0], "v": [None, 1, None, 0, 0]}, 0, np.zeros((2, 5))
    for a, b, c, d in itertools.product((0, 1), repeat=4):
        filled = {"u": [0, a, b, 1, 0], "v": [c, 1, d, 0, 0]}
        weight = np.exp(model.score_samples(filled).sum())
        total, expected = total + weight, expected + weight * np.array(list(filled.values()))
    result = lw.impute(model, holed, draws=2000, details=True)
    np.testing.assert_allclose(
        [result.probabilities[name][:, 1] for name in "uv"], expected / total, atol=1e-9
    )
    np.testing.assert_allclose(result._draws.mean(axis=0), expected / total, atol=0.04)


def test_a_hidden_chain_is_exact_on_a_long_series():
    y = two_noisy_copies(400)["u"]
    model = lw.HiddenMarkovChain(2).fit(y)
    y[5] = y[7] = None
    result = lw.impute(model, y, details=True)
    assert result.exact
    assert "HiddenMarkovChain" in str(result)
    np.testing.assert_allclose(result.probabilities, enumerated(model, y), atol=1e-9)
