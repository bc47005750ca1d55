import numpy as np
import pytest
from scipy import sparse

from lagwise.numerics import absorbing


@pytest.mark.parametrize("transposed", [False, True])
def test_elimination_without_subtraction_equals_the_inverse(monkeypatch, transposed):
    monkeypatch.setattr(absorbing, "_LONGEST_SAFE_TIME", 0)
    rng = np.random.default_rng(0)
    moves, inside, right = rng.dirichlet(np.ones(7), 7), np.array([0, 2, 3, 6]), rng.random(4)
    fundamental = np.linalg.inv(np.eye(4) - moves[np.ix_(inside, inside)])
    solution = absorbing.solve_transient(sparse.csr_array(moves), inside, right, transposed=transposed)
    np.testing.assert_allclose(solution, right @ fundamental if transposed else fundamental @ right)
