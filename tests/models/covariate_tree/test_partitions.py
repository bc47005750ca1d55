"""Fits from more partitioned rows than are searched in memory."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.models.covariate_tree import partitions
from simulators.covariate_trees import true_model

pytest.importorskip("dask", reason="needs the 'dask' extra")


@pytest.mark.parametrize("arguments", [{}, {"method": "bic"}], ids=str)
def test_a_tree_chosen_on_a_sample_is_estimated_on_all_rows(arguments, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=24_000)
    frame = pd.DataFrame({"y": true_model(2).simulate(24_000, covariates=x, random_state=0), "x": x})
    frame.loc[rng.choice(24_000, 10), "y"] = np.nan
    frame.to_parquet(tmp_path / "all.parquet", row_group_size=8_000)
    monkeypatch.setattr(partitions, "SAMPLED_CELLS", 150_000)
    data = lw.Sequences.from_frame(frame, "y", ["x"])
    expected, found = (
        lw.CovariateContextTree(max_depth=3, **arguments).fit(one)
        for one in (data, lw.scan(tmp_path, "y", ["x"]))
    )
    assert found.covariate_lags_ == expected.covariate_lags_ == true_model(2).covariate_lags_
    assert (found.n_obs_, found.loglik_) == pytest.approx((expected.n_obs_, expected.loglik_), abs=1e-3)
    own, other = (model.coefficients(errors="model").select_dtypes(float) for model in (found, expected))
    np.testing.assert_allclose(own, other, atol=1e-4)
    assert np.abs(found.predict_proba(data) - expected.predict_proba(data)).mean() < 2e-3
    assert ("on a sample of" in " ".join(found.summary().notes)) == (not arguments)
