import numpy as np
import pytest
import statsmodels.api as sm

from lagwise.models.covariate_tree.joint.regression import JointLogit, JointPosterior, LeafRows
from simulators.covariate_trees import range_design


def test_a_context_whose_slope_runs_off_holds_back_no_other():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=300), np.tile([-0.01, 0.01], 10))
    y = x + np.append(rng.logistic(size=300), np.zeros(20)) > 0
    rows = LeafRows(range_design(x[None], y), np.array([[0, 300], [300, 320]]), None, None)
    start = JointLogit.of(np.tile([0, 1], (2, 1)), 2, np.zeros((2, 2, 1)), np.full((2, 2), 1e-12))
    joint, curvature, converged = JointPosterior(rows.apply, start).find_mode(1e-7)
    assert converged
    expected = sm.Logit(y[:300], sm.add_constant(x[:300])).fit(disp=0)
    np.testing.assert_allclose(joint.theta[0, :, 0], expected.params, atol=1e-6)
    assert curvature.loglik == pytest.approx(expected.llf, abs=1e-4)
