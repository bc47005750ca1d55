"""The ridge logit's two ways of holding its matrix."""

import numpy as np
import pytest

from lagwise.numerics import ridge_logit


def test_a_sparse_matrix_gives_the_fit_of_a_dense_one(monkeypatch):
    rng = np.random.default_rng(0)
    codes, x = rng.integers(12, size=(2, 900)), rng.normal(size=900) * (rng.random(900) < 0.8)
    matrix = np.column_stack([*np.eye(12)[codes], x])
    y = (matrix @ rng.normal(size=(25, 4)) + rng.gumbel(size=(900, 4))).argmax(axis=1)
    counts, edges = np.eye(4)[y] * rng.random((900, 1)), np.array([0, 12, 24, 25])
    assert isinstance(ridge_logit._likelihood_of(matrix, counts), ridge_logit._SparseLikelihood)
    sparse = ridge_logit.fit_ridge_logit(matrix, counts, edges)
    monkeypatch.setattr(ridge_logit, "_SPARSE_COST", np.inf)
    dense = ridge_logit.fit_ridge_logit(matrix, counts, edges)
    np.testing.assert_allclose(sparse.coefficients, dense.coefficients, atol=1e-8)
    np.testing.assert_allclose(sparse.log_bayes_factors, dense.log_bayes_factors, atol=1e-6)
    assert sparse.maximum()[0] == pytest.approx(dense.maximum()[0], abs=1e-4)


def test_a_block_that_rounding_made_indefinite_still_has_a_covariance():
    (root,) = ridge_logit._covariance_roots(np.array([[[1.0, 0.0], [0.0, -0.6]]]), np.array([1.0, 0.5]))
    np.testing.assert_allclose(root @ root.T, np.diag([0.5, 2.0]))
