import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from lagwise.arrays import offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.numerics.dependence import (
    ClusteredSum,
    Clusters,
    clusters_of,
    is_panel,
    t_p_value,
    t_quantile,
)


def coded(lengths, weights=None):
    n_rows = sum(lengths)
    return Coded(np.zeros((1, n_rows), np.int32), (2,), offsets_of(lengths), weights, np.zeros((0, n_rows)))


def test_the_sandwich_of_even_clusters_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(20), 15)
    x = sm.add_constant(rng.normal(size=300) + rng.normal(size=20)[ids])
    y = rng.random(300) < rng.random(20)[ids]
    plain = sm.Logit(y, x).fit(disp=0)
    robust = sm.Logit(y, x).fit(disp=0, cov_type="cluster", cov_kwds={"groups": ids, "use_correction": False})
    summed = Clusters(ids, np.ones(20), True).sum_of(x * plain.resid_response[:, None])
    assert summed.df == pytest.approx(19)
    np.testing.assert_allclose(
        summed.sandwich(plain.cov_params(), floor=False), robust.cov_params() * 20 / 19
    )
    cancelling = summed._replace(deviations=summed.deviations / 100)
    np.testing.assert_allclose(cancelling.sandwich(plain.cov_params()).diagonal(), plain.bse**2)


def test_the_variance_is_unbiased_for_uneven_clusters():
    sizes = np.array([200.0, 50, 20, 10, 10, 5])
    # The variance is a quadratic form, so one column for each independent source gives its mean exactly.
    summed = ClusteredSum.of(np.diag(np.sqrt(sizes)), sizes, np.ones(6))
    assert summed.variances().sum() == pytest.approx(sizes.sum())


def test_counted_copies_equal_the_copies_written_out():
    rng = np.random.default_rng(1)
    totals, sizes, copies = rng.normal(size=(6, 3)), rng.uniform(1, 5, 6), np.array([1, 4, 2, 1, 3, 1])
    counted = ClusteredSum.of(totals * copies[:, None], sizes * copies, copies.astype(float))
    apart = ClusteredSum.of(totals.repeat(copies, axis=0), sizes.repeat(copies), np.ones(12))
    np.testing.assert_allclose(counted.covariance(), apart.covariance())
    assert (counted.df, counted.p_value(40.0)) == pytest.approx((apart.df, apart.p_value(40.0)))


def test_tests_reduce_to_students():
    values = np.random.default_rng(2).normal(0.5, size=(12, 1))
    one = ClusteredSum.of(values, np.ones(12), np.ones(12))
    total, expected = values.sum(axis=0), stats.ttest_1samp(values[:, 0], 0).pvalue
    assert one.p_value(total[0] ** 2) == pytest.approx(expected)
    assert t_p_value(total[0] / np.sqrt(one.variances()[0]), one.df) == pytest.approx(expected)
    assert t_quantile(0.95, np.inf) == pytest.approx(stats.norm.ppf(0.975))


def test_one_cluster_gives_no_variance():
    summed = ClusteredSum.of(np.ones((1, 2)), np.ones(1), np.ones(1))
    assert np.isnan(summed.covariance()).all()
    assert np.isnan(summed.p_value(3.0))


def test_a_series_with_fragments_is_cut_into_blocks_whatever_the_order_of_rows():
    data, rows = coded([1600, *[2] * 20]), np.arange(1640)
    clusters = clusters_of(data, rows)
    assert not is_panel(data)
    assert np.bincount(clusters.ids).tolist() == [100] * 16 + [2] * 20
    shuffled = np.random.default_rng(3).permutation(rows)
    np.testing.assert_array_equal(clusters_of(data, shuffled).ids, clusters.ids[shuffled])
    assert is_panel(coded([5, 5], np.array([6.0, 6.0])))


def test_pooling_keeps_the_variance_of_counted_clusters():
    rng = np.random.default_rng(4)
    copies = rng.choice([1.0, 2.0, 30.0], 5000)
    clusters, scores = Clusters(np.arange(5000), copies, True), rng.normal(size=(5000, 40)) * copies[:, None]
    pooled = clusters.pooled(200)
    assert len(pooled.copies) <= 202
    np.testing.assert_array_equal(pooled.copies[pooled.ids], copies)
    assert pooled.sum_of(scores).variances().mean() == pytest.approx(copies.sum(), rel=0.1)
