import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.data.coding.schema import Schema
from lagwise.models.covariate_tree.pasts import equal_pasts
from lagwise.models.covariate_tree.pasts.growth import grow_maximal_tree


@pytest.mark.parametrize("n_needed", [1, 2])
def test_a_tree_grown_on_groups_equals_that_grown_on_rows(n_needed, monkeypatch):
    rng = np.random.default_rng(0)
    ids = np.sort(rng.integers(150, size=3000))
    y = rng.choice([0, 1, 2, np.nan], 3000, p=[0.6, 0.3, 0.06, 0.04])
    frame = pd.DataFrame({"id": ids, "y": y, "weight": 1 + ids % 3})
    contents = lw.Sequences.from_frame(frame, "y", id="id", weight="weight")._contents
    data = Schema.learn(contents, False)[0].encode(contents)
    rows = np.flatnonzero(data.y >= 0)
    plain = grow_maximal_tree(data, rows, np.full(5, 30.0), n_needed)
    monkeypatch.setattr(equal_pasts, "_FEWEST_ROWS", 0)
    assert len(equal_pasts.EqualPasts.of(data, rows, 4).examples) <= 4**4
    grouped = grow_maximal_tree(data, rows, np.full(5, 30.0), n_needed)
    np.testing.assert_equal(grouped.tree.record(), plain.tree.record())
    np.testing.assert_array_equal(grouped.spans, plain.spans)
    np.testing.assert_array_equal(grouped.weight, plain.weight)
    for start, stop in plain.spans:
        assert sorted(grouped.rows[start:stop]) == sorted(plain.rows[start:stop])
