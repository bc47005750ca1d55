import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.models.base.given_probabilities import given_probabilities

STATES = ["a", "b", "c"]
MATRIX = np.array([[0.7, 0.2, 0.1], [0.1, 0.5, 0.4], [0.3, 0.1, 0.6]])
SHUFFLED = pd.DataFrame(MATRIX, STATES, STATES).loc[["c", "a", "b"], ["b", "c", "a"]]
BUILDERS = {
    "chain": lambda matrix: lw.MarkovChain.from_parameters(matrix, STATES),
    "mtd": lambda matrix: lw.MTD.from_parameters(STATES, [1], [1.0], matrix),
    "per lag": lambda matrix: lw.SparseMTD.from_parameters(STATES, [1], [1.0], [matrix]),
}
builders = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def matrix_of(model):
    return model.predict_proba(["a", "b", "c", "a"])[1:]


@builders
@pytest.mark.parametrize(
    "given", [SHUFFLED, SHUFFLED.to_dict("index"), (MATRIX * [[10], [20], [50]]).round()], ids=type
)
def test_labels_are_aligned_and_counts_are_taken(build, given):
    np.testing.assert_allclose(matrix_of(build(given)), MATRIX)


@builders
@pytest.mark.parametrize("third", [0.33, 0.33333])
def test_rounding_is_taken(build, third):
    np.testing.assert_allclose(matrix_of(build(np.full((3, 3), third))), 1 / 3)


@builders
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MATRIX.T, "Transpose"),
        (MATRIX * 0.9, "sums to 0.9"),
        ([[5, 1, 0], [0, 0, 0], [1, 1, 1]], "never left"),
        (SHUFFLED.rename(columns={"a": "z"}), "the states are"),
    ],
)
def test_a_slip_is_named(build, given, message):
    with pytest.raises(lw.LagwiseError, match=message):
        build(given)


def test_trees_and_classes_take_the_same_forms():
    tree = lw.ContextTree.from_parameters({(): pd.Series({"c": 6, "a": 2, "b": 2})}, states=STATES)
    classes = lw.SparseMarkovChain.from_parameters(
        [[("a",), ("b",), ("c",)]], [{"c": 3, "a": 1, "b": 1}], STATES
    )
    for model in (tree, classes):
        np.testing.assert_allclose(matrix_of(model), [[0.2, 0.2, 0.6]] * 3)


def test_a_table_without_labels_is_read_by_position():
    np.testing.assert_allclose(given_probabilities("it", pd.DataFrame(MATRIX), (2, 1, 0), (2, 1, 0)), MATRIX)
