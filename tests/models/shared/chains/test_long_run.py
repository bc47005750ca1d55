import numpy as np
import pytest
from scipy.special import entr

import lagwise as lw
from lagwise.models.shared.chains import long_run
from lagwise.numerics import absorbing

given = lw.MarkovChain.from_parameters


def gamblers_ruin(size):
    laws = (np.eye(size + 1, k=1) + np.eye(size + 1, k=-1)) / 2
    laws[[0, -1]] = np.eye(size + 1)[[0, -1]]
    return given(laws)


def test_the_land_of_oz_of_kemeny_and_snell():
    model = given([[0.5, 0.25, 0.25], [0.5, 0, 0.5], [0.25, 0.25, 0.5]], ["rain", "nice", "snow"])
    np.testing.assert_allclose(model.stationary(), [0.4, 0.2, 0.4])
    assert model.entropy_rate() == pytest.approx(1.4 * np.log(2))
    times = [[2.5, 4, 10 / 3], [8 / 3, 5, 8 / 3], [10 / 3, 4, 2.5]]
    np.testing.assert_allclose(model.first_passage_times(), times)
    assert model.first_passage_times(to="nice").columns.tolist() == ["nice"]


@pytest.mark.parametrize("most_dense", [2, 400])
@pytest.mark.parametrize("lags", [[1, 2, 3], [1, 3]])
def test_higher_orders_agree_with_the_matrix_on_windows(lags, most_dense, monkeypatch):
    for module in (long_run, absorbing):
        monkeypatch.setattr(module, "MOST_DENSE_STATES", most_dense)
    laws = np.random.default_rng(0).dirichlet(np.ones(3), (3,) * len(lags))
    full = laws if len(lags) == 3 else np.repeat(laws[:, None], 3, axis=1)
    moves = np.zeros((27, 27))
    for window, law in enumerate(full.reshape(27, 3)):
        moves[window, window % 9 * 3 : window % 9 * 3 + 3] = law
    limit, model = np.linalg.matrix_power(moves, 4096)[0], given(laws, lags=lags)
    np.testing.assert_allclose(model.stationary(), limit.reshape(9, 3).sum(axis=0))
    assert model.entropy_rate() == pytest.approx(limit @ entr(moves).sum(axis=1))
    not_yet = moves * (np.arange(27) % 3 != 1)
    np.testing.assert_allclose(
        model.first_passage_times()[1], np.linalg.inv(np.eye(27) - not_yet).sum(axis=1)
    )


def test_a_nearly_reducible_chain_loses_no_digits():
    model = given([[1, 1e-18], [3e-18, 1]])
    np.testing.assert_allclose(model.stationary(), [0.75, 0.25], rtol=1e-14)
    assert model.first_passage_times().loc[0, 1] == pytest.approx(1e18)


def test_a_long_cycle_which_never_mixes():
    model = given(np.roll(np.eye(1500), 1, axis=1))
    np.testing.assert_allclose(model.stationary(), 1 / 1500)
    assert model.entropy_rate() == 0
    np.testing.assert_allclose(model.first_passage_times(to=0)[0], 1500 - np.arange(1500))


def test_several_closed_classes_are_said_plainly():
    model = gamblers_ruin(4)
    np.testing.assert_array_equal(model.stationary(by_class=True), np.eye(5)[[0, 4]])
    with pytest.warns(lw.LagwiseWarning, match="2 closed classes"):
        np.testing.assert_allclose(model.stationary(), [0.5, 0, 0, 0, 0.5])
    assert "reducible" in model.summary().findings[0]
    assert model.first_passage_times()[0].tolist() == [1, np.inf, np.inf, np.inf, np.inf]


def test_the_chance_of_each_class_follows_the_pasts_of_the_fit():
    model = lw.MarkovChain(1, initial="condition").fit([list("sww")] * 3 + [list("sll")])
    table = model.stationary(by_class=True)
    assert dict(zip(table.idxmax(axis=1), table.attrs["chances"], strict=True)) == pytest.approx(
        {"l": 0.25, "w": 0.75}
    )


def test_one_absorbing_state_has_a_unique_law():
    model = given([[0.9, 0.1], [0, 1]], ["alive", "dead"])
    assert model.stationary().tolist() == [0, 1]
    np.testing.assert_allclose(model.first_passage_times(), [[np.inf, 10], [np.inf, 1]])
    assert "can leave alive for good" in model.summary().findings[0]


def test_no_finding_reaches_beyond_the_steps_observed():
    lives = [["single"] * 8 + ["married"] * 8] * 30 + [
        ["single"] * 6 + ["married"] * 7 + ["divorced"] * 3
    ] * 4
    findings = lw.MarkovChain(1).fit(lives).summary().findings
    assert findings == ["The chain is reducible: it never leaves divorced, once there."]


def test_order_0_and_a_past_that_was_never_followed():
    np.testing.assert_allclose(lw.MarkovChain(0).fit(list("aaab")).first_passage_times(), [[4 / 3, 4]] * 2)
    model = lw.MarkovChain(2, initial="condition").fit(list("abababb"))
    assert ("b", "b") not in model.transition_table().index
    assert model.first_passage_times().loc[("b", "b"), "b"] == pytest.approx(1 + 2 / 3)
