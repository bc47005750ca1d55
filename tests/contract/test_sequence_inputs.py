"""Each kind of real sequence gives the right result in every estimator."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lagwise as lw
from tests.contract.cases import only_series, over
from tests.contract.samples import assert_laws, assert_same, chain, laws

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")


def has_nan(model):
    return re.search(r"\bnan\b", str(model.summary()), re.IGNORECASE) is not None


@over()
@pytest.mark.parametrize("joint", ["sequences", "holes"])
def test_no_transition_crosses_an_end_or_a_hole(case, joint):
    # Joined up, a third of the steps after "a" would go to "b".
    pieces = [list("aaa"), list("bbb")] * 60
    data = pieces if joint == "sequences" else [label for piece in pieces for label in [*piece, None]]
    model = case.make(1).set_params(initial="condition").fit(data)
    assert model.n_obs_ == 240
    assert laws(model, list("aa"))[1, 0] > 0.9


@over()
def test_a_hole_keeps_its_place_in_predictions(case):
    model = case.make(2).fit(chain(400))
    probabilities = laws(model, ["a", None, "b", "a"])
    assert_laws(probabilities, (4, 3))
    np.testing.assert_allclose(probabilities[1], laws(model, ["a", "b"])[1])
    assert np.abs(probabilities[2] - probabilities[1]).max() > 0.1
    assert np.isnan(model.score_samples(["a", None, "b", "a"])).tolist() == [False, True, False, False]


@over()
def test_skipped_dates_are_holes(case):
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=300), "y": chain(300)})
    with pytest.warns(lw.DataWarning, match="30 steps") as caught:
        skipped = lw.Sequences.from_frame(frame.drop(range(100, 130)), "y", time="day")
    assert len(caught) == 1
    holed = [None if 100 <= t < 130 else label for t, label in enumerate(frame["y"])]
    expected = np.delete(laws(case.make(2).fit(holed), holed), range(100, 130), axis=0)
    assert_same(case, laws(case.make(2).fit(skipped), skipped), expected)


@over()
def test_padding_in_a_wide_panel_is_not_data(case):
    pieces = [chain(2 + seed % 5, seed) for seed in range(150)]
    wide = lw.Sequences.from_frame(
        pd.DataFrame([piece + [None] * (6 - len(piece)) for piece in pieces]), wide=list(range(6))
    )
    assert_same(case, laws(case.make(2).fit(wide), wide), laws(case.make(2).fit(pieces), pieces))


@over()
def test_short_sequences_all_count(case):
    pieces = [chain(2 + seed % 5, seed) for seed in range(500)] * 100
    model = case.make(5).fit(pieces)
    assert model.n_obs_ >= sum(len(piece) - 1 for piece in pieces)
    assert laws(model, ["a", "b"])[1, 0] == pytest.approx(0.7, abs=0.1)


@over()
def test_shuffled_rows_give_the_sorted_fit_in_the_users_order(case):
    frame = pd.DataFrame({"id": np.repeat(list("pqr"), 100), "t": np.tile(range(100), 3), "y": chain(300)})
    shuffled = frame.sample(frac=1, random_state=0)
    ordered, mixed = (lw.Sequences.from_frame(one, "y", id="id", time="t") for one in (frame, shuffled))
    assert_same(
        case, laws(case.make(2).fit(mixed), mixed), laws(case.make(2).fit(ordered), ordered)[shuffled.index]
    )


@over()
def test_a_state_seen_only_at_the_end(case):
    model = case.make(1).fit(list("abaabc"))
    assert_laws(laws(model, list("abaabcca")), (8, 3))
    assert not has_nan(model)


@over()
def test_a_declared_state_that_never_occurs_has_a_column(case):
    model = case.make(2).fit(lw.Sequences(chain(200, labels="aba"), states=["c", "a", "b"]))
    assert only_series(model.states_) == ["c", "a", "b"]
    assert_laws(laws(model, list("abca")), (4, 3))
    assert list(only_series(model.forecast(list("ab"), 2)).columns) == ["c", "a", "b"]
    assert not has_nan(model)


@over()
def test_an_unknown_state_is_an_error_that_names_it(case):
    model = case.make(2).fit(chain(200))
    for data in (list("abf"), lw.Sequences(list("abf"))):
        with pytest.raises(lw.LagwiseError, match=r"'f'.*states="):
            model.predict_proba(data)


@over()
def test_an_unseen_transition_has_a_small_positive_probability(case):
    model = case.make(1).fit(list("abc") * 100)
    assert 0 < laws(model, list("aa"))[1, 0] < 0.05
    assert np.isfinite(model.score(list("aacb")))


@over()
@pytest.mark.parametrize("labels", [["10", 10, "007"], [True, 1, "NA"], ["home", "cart", 2.5]])
def test_labels_keep_their_type_and_spelling(case, labels, tmp_path):
    y = chain(200, labels=labels)
    case.make(1).fit(lw.Sequences(y, states=labels)).save(tmp_path / "model.json")
    model = lw.load(tmp_path / "model.json")
    assert repr(only_series(model.states_)) == repr(labels)
    assert set(map(repr, only_series(model.simulate(200, random_state=0)))) == set(map(repr, labels))
    assert_same(case, laws(model, y), laws(case.make(1).fit(chain(200)), chain(200)))


@over()
def test_thousands_of_states_fit_or_are_refused(case):
    rng = np.random.default_rng(0)
    y = np.concatenate([np.arange(4169), rng.integers(4169, size=6000)])
    if case.large_alphabet:
        assert_laws(laws(case.make(2).fit(y), y[:20]), (20, 4169))
    else:
        with pytest.raises(lw.LagwiseError, match="states"):
            case.make(2).fit(y)


@over()
@pytest.mark.parametrize(
    "data", [[], [None, None], ["a"], ["a"] * 30, ["a", "b"], [["a"], [], ["b"]]], ids=repr
)
def test_degenerate_data_give_the_trivial_model_or_a_clear_error(case, data):
    try:
        model = case.make(3).fit(data)
    except lw.LagwiseError:
        return
    assert_laws(laws(model, ["a", "a"]), (2, len(only_series(model.states_))))
    assert len(only_series(model.simulate(3))) == 3
    assert not has_nan(model)


@over()
def test_a_simulation_shorter_than_the_order(case):
    model = case.make(3).fit(chain(300))
    assert [len(only_series(model.simulate(n))) for n in (0, 2)] == [0, 2]


@over()
def test_a_weight_counts_copies(case):
    one, other, ignored = chain(150, 1), chain(150, 2), list("ccccccbbbbbb")
    weighted = case.make(2).fit(lw.Sequences([one, other, ignored], weights=[3, 1, 0]))
    repeated = case.make(2).fit([one, one, one, other])
    assert weighted.n_obs_ == repeated.n_obs_
    assert weighted.loglik_ == pytest.approx(repeated.loglik_, rel=case.tolerance)
    assert_same(case, laws(weighted, one), laws(repeated, one))


@over()
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), names=st.permutations("abc"), order=st.permutations(range(4)))
def test_renaming_states_and_reordering_sequences_change_nothing(case, seed, names, order):
    original = case.make(2).fit([chain(150, seed + part) for part in range(4)])
    renamed = case.make(2).fit([chain(150, seed + part, names) for part in order])
    columns = ["abc".index(name) for name in names]
    assert_same(case, laws(renamed, chain(60, 7, names))[:, columns], laws(original, chain(60, 7)))
