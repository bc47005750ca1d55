import numpy as np
import pytest
from scipy import stats

from lagwise.numerics.draws import normal_draws


@pytest.mark.parametrize("df", [np.inf, 5])
def test_any_combination_of_the_draws_has_the_stated_quantiles(df):
    root, direction = np.array([[1.0, 0], [2, 1], [3, 1]]), np.array([1.0, -2, 3])
    draws = normal_draws(root @ root.T, 20_000, np.random.default_rng(0), df)
    expected = stats.t.ppf([0.025, 0.975], min(df, 1e9)) * np.linalg.norm(direction @ root)
    np.testing.assert_allclose(np.quantile(draws @ direction, [0.025, 0.975]), expected, rtol=0.04)
