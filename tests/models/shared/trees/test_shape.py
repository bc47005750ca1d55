import numpy as np
import pytest

from lagwise.arrays import HOLE
from lagwise.data.coding.coded import Coded
from lagwise.models.shared.trees import shape
from lagwise.models.shared.trees.subtree_passes import reach_of

PATHS = [(0, 1, 1), (0, HOLE), (1,), (2, 2, 0, 1), (HOLE,)]


def plain_walk(y, start, row, stop_at_holes):
    path = ()
    while True:
        place = row - len(path) - 1
        longer = (*path, y[place] if place >= start else HOLE)
        stopped = stop_at_holes and place >= start and y[place] == HOLE
        if stopped or not any(one[: len(longer)] == longer for one in PATHS):
            return path
        path = longer


@pytest.mark.parametrize("largest_table", [0, 1000])
@pytest.mark.parametrize("stop_at_holes", [False, True])
def test_every_walk_ends_where_a_plain_one_does(largest_table, stop_at_holes, monkeypatch):
    monkeypatch.setattr(shape, "_LARGEST_TABLE", largest_table)
    y, rows = np.random.default_rng(0).integers(-1, 3, 600, dtype=np.int32), np.arange(600)
    data = Coded(y[None], (3,), np.arange(0, 601, 12), None, np.zeros((0, 600)))
    expected = [plain_walk(y, row - row % 12, row, stop_at_holes) for row in rows]
    tree, ends = shape.Tree.from_paths(3, PATHS + expected)
    found = np.zeros(600, dtype=int)
    for active, nodes in tree.descend(data, rows, stop_at_holes=stop_at_holes):
        found[active] = nodes
    assert found.tolist() == ends[len(PATHS) :]
    np.testing.assert_array_equal(tree.nodes_by_depth(data, rows, stop_at_holes=stop_at_holes).max(0), found)
    if not stop_at_holes:
        np.testing.assert_array_equal(tree.locate(data.pasts(rows, [1, 2, 3, 4])), found)


def test_reach_is_the_product_over_ancestors():
    rng = np.random.default_rng(0)
    parent, onward = np.append(-1, np.maximum(np.arange(99) - rng.integers(3, size=99), 0)), rng.random(100)
    expected = np.ones(100)
    for node in range(1, 100):
        expected[node] = expected[parent[node]] * onward[parent[node]]
    np.testing.assert_allclose(reach_of(parent, onward), expected)
