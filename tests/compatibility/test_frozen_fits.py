import json

import pytest

from tests.compatibility.frozen_fits import CASES, FIGURES, figures_of

FROZEN = json.loads(FIGURES.read_text())
# The optimisers stop when a step would gain about this much log-likelihood.
TOLERANCE = 0.01


@pytest.mark.parametrize("case", CASES)
def test_a_frozen_fit_has_not_moved(case):
    found, frozen = figures_of(case), FROZEN[case]
    assert (found["lags"], found["n_obs"]) == (frozen["lags"], frozen["n_obs"])
    assert found["loglik"] == pytest.approx(frozen["loglik"], abs=TOLERANCE)
