"""`sequence` and `ends`, and the form of `absorbing` and `forbidden`."""

import json

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.models.base.inputs import contents_of
from tests.data.helpers import as_parquet, command, every_way_in, read, timeline, values
from tests.support import shared_frame, shared_path

pytestmark = pytest.mark.filterwarnings("error::lagwise.LagwiseWarning")
PATHS = pd.DataFrame(
    {"path": ["ad > mail", "mail", "ad > ad > shop"], "bought": [1, 0, 2], "left": [3, 4, 0]}
)
ENDS = {"buy": "bought", "quit": "left"}
STEPS = [["ad", "mail"], ["mail"], ["ad", "ad", "shop"]]


@pytest.mark.parametrize("mark", [" > ", ">", " -> ", "\u2192", ",", ";", "|", " ", "-"])
def test_the_mark_between_steps_is_found(mark):
    assert timeline(lw.Sequences.from_frame({"p": list(map(mark.join, STEPS))}, sequence="p")) == STEPS


def test_cells_may_be_lists_letters_or_labels_with_spaces():
    frame = pd.DataFrame({"p": [*STEPS, None]})
    for data in (
        lw.Sequences.from_frame(frame, sequence="p"),
        read(as_parquet(frame), sequence="p"),
        read(frame.to_csv(), sequence="p"),
        read(frame.to_json(orient="records"), sequence="p"),
    ):
        assert timeline(data) == STEPS
    assert timeline(read("n,p\n1,0110\n2,1011\n", sequence="p")) == [[0, 1, 1, 0], [1, 0, 1, 1]]
    assert timeline(read("n,p\n1,paid ad > e-mail\n2,paid ad\n", sequence="p")) == [
        ["paid ad", "e-mail"],
        ["paid ad"],
    ]
    with pytest.raises(lw.LagwiseError, match="sequence_separator="):
        read("n,p\n1,home\n2,cart\n", sequence="p")


@every_way_in
def test_counts_of_ends_make_weighted_sequences(take):
    data = take(PATHS, sequence="path", ends=ENDS)
    assert timeline(data) == [[*STEPS[0], "buy"], [*STEPS[0], "quit"], ["mail", "quit"], [*STEPS[2], "buy"]]
    contents = data._contents
    assert (contents.weights.tolist(), contents.weight_kind) == ([1, 3, 4, 2], "counts")
    assert contents.absorbing == ("buy", "quit")


def test_counted_ends_fit_as_their_copies():
    plain = lw.Sequences(STEPS, ends={"buy": [1, 0, 2], "quit": [3, 4, 0]})
    copies = [path for path, count in zip(timeline(plain), [1, 3, 4, 2], strict=True) for _ in range(count)]
    expected = lw.MarkovChain(1).fit(lw.Sequences(copies, absorbing=["buy", "quit"]))
    assert lw.MarkovChain(1).fit(plain).loglik_ == pytest.approx(expected.loglik_)


def test_an_end_goes_to_the_sequences_that_have_none():
    paths = [["cart", "buy"], ["cart"], ["home", "cart", "home", "cart", "buy"]] * 10 + [["home", "help"]]
    data = lw.Sequences(paths, ends="exit")
    assert [path[-1] for path in timeline(data)] == ["buy", "exit", "buy"] * 10 + ["exit"]
    assert data._contents.absorbing == ("buy", "exit")  # one sight of "help" shows nothing
    assert timeline(lw.Sequences(paths[:2], ends="exit", absorbing=[]))[0] == ["cart", "buy", "exit"]
    assert timeline(lw.Sequences(paths[:2], ends="exit", absorbing="buy"))[0] == ["cart", "buy"]
    few = lw.Sequences([["well", "ill", "dead"], ["well", "well"]] * 5, ends="lost")
    assert few._contents.absorbing == ("dead", "lost")
    with pytest.raises(lw.LagwiseError, match="'cart' is followed by 'buy'"):
        lw.Sequences(paths, ends="cart")


def test_an_end_follows_the_last_row_in_time_with_its_covariates():
    frame = pd.DataFrame({"id": [2, 1, 1, 1], "t": [5, 4, 2, 1], "s": list("baba"), "k": [9, 4, 2, 1]})
    data = lw.Sequences.from_frame(frame, "s", known="k", id="id", time="t", gaps="holes", ends="out")
    assert timeline(data) == [["a", "b", None, "a", "out"], ["b", "out"]]
    assert values(data, "k") == [1, 2, 4, 4, 9, 9]
    assert data._contents.timeline.clock.values.tolist() == [1, 2, 3, 4, 5, 5, 6]


def test_a_history_gets_no_end_and_needs_no_counts(tmp_path, capsys):
    PATHS.to_csv(tmp_path / "paths.csv", index=False)
    (tmp_path / "now.csv").write_text("path\nad > mail\n")
    saved = str(tmp_path / "m.json")
    fit = ["--sequence", "path", "--ends", "buy=bought,quit=left", "--model", "chain", "--order", "1"]
    command(["fit", str(tmp_path / "paths.csv"), *fit, "--save", saved])
    model = lw.load(saved)
    expected = model.forecast(["ad", "mail"]).to_numpy()
    assert 0.5 < expected[0, model.states_.index("quit")] < 1
    for history in ("ad > mail", "mail", PATHS[:1], PATHS[["path"]][:1]):
        np.testing.assert_allclose(model.forecast(history), expected)
    capsys.readouterr()
    command(["forecast", saved, str(tmp_path / "now.csv"), "--json"])
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["probabilities"], expected)
    whole = contents_of(PATHS, None, multivariate=False, schema=model._schema, finished=True)
    assert whole.weights.tolist() == [1, 3, 4, 2]


def test_the_real_journeys_keep_their_counts():
    frame, ends = shared_frame("journeys.csv"), {"buy": "total_conversions", "quit": "total_null"}
    data = lw.read(shared_path("journeys.csv"), sequence="path", ends=ends)
    steps = (frame["path"].str.count(">") + 2) @ (frame["total_conversions"] + frame["total_null"])
    assert data.lengths @ data._contents.weights == steps


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"forbidden": ["a", "b", "c"]}, "list of pairs"),
        ({"forbidden": [("a", None)]}, "none missing"),
        ({"absorbing": {"a": 1}}, "list of states"),
        ({"ends": ["a", "b"]}, "one state, or a dict"),
        ({"ends": {"buy": [1, 2]}}, "one per sequence"),
        ({"replace": "T"}, "must be a dict"),
    ],
)
def test_a_malformed_keyword_is_refused(keywords, message):
    with pytest.raises(lw.LagwiseError, match=message):
        lw.Sequences(["a", "b"], **keywords)


def test_sequences_with_no_state_get_no_end():
    assert lw.Sequences([[None], [None, None]], ends="exit").lengths.tolist() == [1, 2]
