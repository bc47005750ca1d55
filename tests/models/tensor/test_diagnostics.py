import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from lagwise.models.tensor.sampling.diagnostics import diagnose


def autoregression(correlation, shape):
    return lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_effective_size_matches_theory(correlation):
    found = diagnose(autoregression(correlation, (4, 200_000)))
    assert found.ess == pytest.approx(800_000 * (1 - correlation) / (1 + correlation), rel=0.1)
    assert found.mcse == pytest.approx(1 / (1 - correlation) / np.sqrt(800_000), rel=0.05)


def test_figures_match_arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arviz = pytest.importorskip("arviz")
    draws = autoregression(0.8, (4, 1001)) + np.array([[0], [0], [0.1], [0.3]])
    found = diagnose(draws)
    assert found.r_hat == pytest.approx(float(arviz.rhat(draws, method="split")))
    assert found.ess == pytest.approx(float(arviz.ess(draws, method="mean")), rel=0.02)


def test_drift_and_stuck_chains_are_seen():
    assert diagnose(autoregression(0, (1, 400)) + np.linspace(0, 3, 400)).r_hat > 1.2
    stuck = diagnose(np.repeat([[0], [1]], 100, axis=1))
    assert stuck.r_hat == np.inf
    assert stuck.mcse > 0.2
    assert diagnose(np.ones((2, 100))).mcse == 0
