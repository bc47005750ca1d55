"""`from_parameters` reads every layout of transitions, and makes up no row."""

import io
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import lagwise as lw

MATRIX = np.array([[0, 1, 0], [0, 0.25, 0.75], [0.6, 0, 0.4]])
COUNTS = {(0, 1): 7, (1, 1): 1, (1, 2): 3, (2, 0): 6, (2, 2): 4}
TRIPLES = [(*pair, float(MATRIX[pair])) for pair in COUNTS]
MOVES = pd.DataFrame(Counter(COUNTS).elements(), columns=["from", "to"])
RATINGS = "from,strong,weak,default\nstrong,90,9,1\nweak,10,70,20\n"
LAYOUTS = {
    "triples": TRIPLES,
    "triples of counts": [(*pair, count) for pair, count in COUNTS.items()],
    "array of triples": np.array(TRIPLES),
    "named table": pd.DataFrame(TRIPLES, columns=["from", "to", "p"])[["to", "p", "from"]],
    "table with other names": pd.DataFrame(TRIPLES, columns=["i", "j", "p"]),
    "dict of pairs": COUNTS,
    "series of pairs": MOVES.value_counts(),
    "crosstab": pd.crosstab(MOVES["from"], MOVES["to"]),
    "transitions": lw.MarkovChain.from_parameters(MATRIX).transitions(),
    "matrix from a file": pd.read_csv(io.StringIO(pd.DataFrame(MATRIX).to_csv())),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_matrix(layout):
    model = lw.MarkovChain.from_parameters(LAYOUTS[layout])
    assert list(map(str, model.states_)) == ["0", "1", "2"]
    np.testing.assert_allclose(model.transition_table(), MATRIX)


def test_three_rows_of_three_are_a_matrix_unless_only_triples_make_sense():
    assert lw.MarkovChain.from_parameters([(0, 1, 1), (1, 0, 0.5), (1, 1, 0.5)]).states_ == [0, 1]
    assert (
        lw.MarkovChain.from_parameters([(0, 1, 1), (1, 0, 1), (2, 1, 1)]).transition_table().iloc[0, 1] == 0.5
    )


@pytest.mark.parametrize(
    "given",
    [
        pd.read_csv(io.StringIO(RATINGS)),
        pd.read_csv(io.StringIO(RATINGS), index_col=0),
        pd.read_csv(io.StringIO(RATINGS), index_col=0).stack(),
        pd.read_csv(io.StringIO(RATINGS), index_col=0).to_dict("index") | {"default": {}},
    ],
)
def test_a_state_without_a_row_absorbs(given, tmp_path):
    lw.MarkovChain.from_parameters(given).save(tmp_path / "chain.json")
    model = lw.load(tmp_path / "chain.json")
    assert model.forecast(["weak"], 5)["default"].iloc[-1] == pytest.approx(0.5736, abs=5e-5)
    assert model.transition_table().loc["default", "default"] == 1
    assert model.summary().notes == ["Taken as absorbing (never left), as no row was given: default."]
    assert np.isinf(model.first_passage_times("weak").loc["default", "weak"])


def test_missing_rows_at_a_higher_order_and_in_a_sparse_chain():
    with pytest.warns(lw.DataWarning, match="No row was given for 1 past"):
        model = lw.MarkovChain.from_parameters({("a", "a", "b"): 1, ("a", "b", "a"): 1, ("a", "b", "end"): 1})
    assert model.forecast(["b", "end"], 2)["end"].tolist() == [1, 1]
    assert lw.SparseMarkovChain.from_parameters([["a"]], [[0.5, 0.5]], ["a", "end"]).absorbing_ == ["end"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([[90, 9, 1], [10, 70, 20]], "2 rows for 3 states"),
        ([("a", "b", -1), ("b", "a", 1)], "at least 0"),
        ([("a", "b", 0.5), ("b", "a", 1)], "sums to 0.5"),
        (MOVES, "one column of probabilities or counts"),
        ({"a": {}}, "must hold probabilities"),
    ],
)
def test_anything_else_is_a_clear_error(given, message):
    with pytest.raises(lw.LagwiseError, match=message):
        lw.MarkovChain.from_parameters(given)
