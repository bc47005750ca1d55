import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lagwise.numerics.counting import group_patterns


@given(st.integers(0, 99), st.sampled_from([2, 5, 100_000]), st.integers(1, 70))
def test_grouping_equals_numpy_unique(seed, n_states, width):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-1, n_states, size=(30, width), dtype=np.int32)[rng.integers(30, size=80)]
    patterns, index, counts = np.unique(matrix, axis=0, return_inverse=True, return_counts=True)
    found = group_patterns(matrix, np.full(80, 0.5))
    np.testing.assert_array_equal(found.patterns, patterns)
    np.testing.assert_array_equal(found.index, index.ravel())
    np.testing.assert_array_equal(found.weights, counts / 2)
