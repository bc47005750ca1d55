"""Random folds."""

import numpy as np

from lagwise.numerics.folds import assign_folds


def test_every_copy_falls_in_one_fold_and_single_units_are_spread_evenly():
    copies = np.array([1] * 10 + [0, 3000])
    counts = assign_folds(copies, 3, np.random.default_rng(0))
    assert counts.sum(axis=0).tolist() == copies.tolist()
    assert sorted(counts[:, :10].sum(axis=1)) == [3, 3, 4]
    assert np.abs(counts[:, -1] - 1000).max() < 100
