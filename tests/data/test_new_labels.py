"""`keep` and `unseen`: labels that are rare, or that a model has not met."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from tests.data.helpers import command, every_way_in, timeline, values, warned

PAGES = list("aabacbdabeab")
NEW = ["a", "z", "b", "c", "a"]


def chain(data):
    return lw.MarkovChain(1).fit(data)


@every_way_in
def test_the_commonest_states_are_kept(take):
    frame = pd.DataFrame({"page": PAGES, "n": range(12)})
    data = take(frame, state="page", keep=2)
    assert values(data) == [page if page in "ab" else "other" for page in PAGES]
    assert "The state 'other' of 'page' stands for 3 rarer labels, in 25.0% of the rows." in data.notes
    assert take(frame[::-1], state="page", keep=3).states == ["a", "b", "c", "other"]


def test_weights_ends_and_declared_states_count_in_what_is_kept():
    sequences = [list("aaab"), list("cb")]
    assert lw.Sequences(sequences, weights=[1, 5], keep=1).states == ["b", "other"]
    assert lw.Sequences(sequences, keep=1, absorbing=["b"], ends="end").states == ["a", "b", "end", "other"]
    assert timeline(lw.Sequences(sequences, keep=1, states=["c"]))[1] == ["c", "other"]
    assert values(lw.Sequences(["other", "other", "a", "a", "b"], keep=1)) == ["other"] * 2 + ["a"] * 2 + [
        "other"
    ]
    assert len(lw.Sequences(np.arange(300), keep=5).states) == 6
    with pytest.raises(lw.LagwiseError, match="keep must be a number"):
        lw.Sequences(sequences, keep=0)


@pytest.mark.filterwarnings("error")
def test_later_labels_become_other_however_they_come(tmp_path):
    chain(lw.Sequences.from_frame({"page": PAGES}, "page", keep=2)).save(tmp_path / "m.json")
    model = lw.load(tmp_path / "m.json")
    expected = model.predict_proba(["a", "other", "b", "other", "a"])
    # With keep=1 these data pool "b", which the model keeps.
    for later in (NEW, lw.Sequences(NEW), lw.Sequences(NEW, keep=1)[:5], pd.DataFrame({"page": NEW, "x": 0})):
        np.testing.assert_array_equal(model.predict_proba(later), expected)
    assert chain(lw.Sequences(PAGES, keep=50)).predict_proba(NEW).shape == (5, 6)


def test_an_unseen_label_is_a_hole_at_the_fit_or_later():
    model, tolerant = chain(PAGES), chain(lw.Sequences(PAGES, unseen="hole"))
    expected = model.predict_proba(["a", None, "b", "c", "a"])
    for fitted, later in (
        (tolerant, NEW),
        (tolerant, lw.Sequences(NEW)),
        (model, lw.Sequences(NEW, unseen="hole")),
    ):
        result, messages = warned(lambda: fitted.predict_proba(later))  # noqa: B023
        np.testing.assert_array_equal(result, expected)
        assert messages == ["Labels that the model has not met are holes, in 1 row: 'z'."]
    for later in (NEW, lw.Sequences(NEW)):
        with pytest.raises(lw.LagwiseError, match=r"'z'.*unseen='hole'.*keep=.*states="):
            model.predict_proba(later)


def test_the_advice_works_in_a_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"page": NEW}).to_csv("new.csv", index=False)
    chain(lw.Sequences.from_frame({"page": PAGES}, "page")).save("m.json")
    assert command(["predict", "m.json", "new.csv"]) == 2
    assert command(["predict", "m.json", "new.csv", "--unseen", "hole", "-o", "out.csv"]) == 0
    assert pd.read_csv("out.csv")["observed"].isna().tolist() == [False, True, False, False, False]
