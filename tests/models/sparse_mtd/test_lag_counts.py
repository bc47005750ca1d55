import numpy as np
import pytest

from lagwise.models.shared.mixtures.rows import observed_rows
from lagwise.models.sparse_mtd.fs_step import first_largest, influences
from lagwise.models.sparse_mtd.lag_counts import LagCounter
from tests.models.shared.mixtures import twins


def random_panel(seed):
    """Long and short sequences, with or without holes, and unit, whole or fractional weights."""
    rng = np.random.default_rng(seed)
    m, lengths = int(rng.integers(2, 5)), [int(rng.integers(60, 1500)), *rng.integers(1, 90, rng.integers(6))]
    sequences = [twins.with_holes(rng.integers(m, size=n), 0.1 * (seed % 2), rng) for n in lengths]
    sequences = [[0, *sequences[i], m - 1] for i in rng.permutation(len(lengths))]
    weights = [None, rng.integers(1, 2000, len(lengths)).tolist(), (rng.random(len(lengths)) + 0.1).tolist()]
    lags = np.arange(1, 61) if seed % 4 < 2 else np.unique(rng.integers(1, 120, 15))
    return sequences, weights[seed % 3], m, lags


@pytest.mark.parametrize("seed", range(24))
def test_fft_and_direct_routes_agree_with_the_formula(seed):
    sequences, weights, m, lags = random_panel(seed)
    data, given = twins.coded(sequences, weights), [[], [3], [1, 7]][seed // 8]
    found = {
        route: influences(LagCounter(data, observed_rows(data), lags, route=route), given)
        for route in ("direct", "fft", "auto")
    }
    if seed % 3 < 2:  # whole counts are exact, which leaves only the order of one sum
        np.testing.assert_allclose(found["fft"], found["direct"], rtol=1e-14, atol=0)
    for k in (0, len(lags) // 2, -1):
        expected = twins.influence(sequences, int(lags[k]), given, m, weights=weights)
        assert found["direct"][k] == pytest.approx(expected, abs=1e-12)
    np.testing.assert_allclose(found["fft"], found["direct"], rtol=0, atol=1e-12)
    np.testing.assert_allclose(found["auto"], found["direct"], rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 7])
def test_counts_by_fft_are_exact_integers(seed):
    sequences, weights, m, lags = random_panel(seed)
    data = twins.coded(sequences, weights)
    rows = observed_rows(data)
    counts = LagCounter(data, rows, lags).counts(rows)
    for k, lag in enumerate(lags):
        expected = twins.count_pasts(sequences, [int(lag)], weights=weights)
        assert counts[:, :, k].tolist() == [[expected[b, a] for b in range(m)] for a in range(m)]


def test_packed_counts_stay_exact_on_a_long_lopsided_series():
    y = (np.random.default_rng(0).random(500_000) < 0.999).astype(int)
    data, lags = twins.coded(y), np.array([1, 77, 124_999, 125_000])
    rows = np.arange(125_000, len(y))
    counts = LagCounter(data, rows, lags).counts(rows)
    for k, lag in enumerate(lags):
        assert (
            counts[:, :, k].ravel().tolist() == np.bincount(2 * y[rows] + y[rows - lag], minlength=4).tolist()
        )


@pytest.mark.parametrize("seed", range(6))
def test_sums_of_real_values_agree_between_routes(seed):
    sequences, weights, m, lags = random_panel(seed)
    data = twins.coded(sequences, weights)
    rows = observed_rows(data)
    values = np.random.default_rng(seed).normal(size=(len(rows), 2))
    expected = np.einsum("ia,ikb->abk", values, data.pasts(rows, lags)[:, :, None] == np.arange(m))
    for route in ("direct", "fft"):
        np.testing.assert_allclose(
            LagCounter(data, rows, lags, route=route).sums(rows, values), expected, atol=1e-10
        )


@pytest.mark.parametrize("route", ["direct", "fft"])
def test_threads_change_no_digit(route):
    data = twins.coded(np.random.default_rng(0).integers(3, size=40_000))
    one, two = (LagCounter(data, np.arange(300, 40_000), np.arange(1, 301), n, route) for n in (1, 2))
    np.testing.assert_array_equal(influences(one, [2, 9]), influences(two, [2, 9]))


def test_ties_go_to_the_most_recent_lag():
    assert first_largest(np.array([0.1, 0.3, 0.3 + 1e-16, 0.3])) == 1
    assert first_largest(np.array([0.1, 0.3, 0.3 + 1e-9])) == 2
    assert first_largest(np.zeros(3)) == 0
