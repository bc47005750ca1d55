"""Missing states and missing covariates."""

import numpy as np
import pytest

import lagwise as lw
from simulators import covariate_trees as designs

Tree = lw.CovariateContextTree
pytestmark = pytest.mark.parametrize(
    "arguments", [{}, {"selection": "block"}, {"method": "bic"}, {"method": "lrt"}], ids=str
)


def test_a_hole_is_not_a_start(arguments):
    rng = np.random.default_rng(0)
    careers = [["school"] * years + ["work"] * (12 - years) for years in rng.integers(2, 7, 300)]
    found, history = Tree(**arguments).fit(careers), ["school"] * 3 + ["work"] * 5 + [None]
    assert found.predict_proba([*history, "work"])[[0, -1], 0] == pytest.approx([1, 0], abs=0.02)
    assert found.forecast(history).iloc[0]["school"] < 0.02


def test_a_prediction_sums_over_the_missing_state(arguments):
    data = designs.simulate(designs.true_model(2), 2000, np.random.default_rng(0))
    found, x = Tree(**arguments).fit(data), np.random.default_rng(1).normal(size=10)

    def laws(state):
        return found.predict_proba([0, 1, 1, 0, 1, 0, 0, 0, state, 0], covariates={"x": x})

    np.testing.assert_allclose(laws(None)[9], laws(0)[8] @ [laws(0)[9], laws(1)[9]])


@pytest.mark.parametrize("role", ["covariates", "known"])
def test_a_wage_that_is_blank_while_jobless_removes_no_state(arguments, role):
    rng = np.random.default_rng(0)
    jobless = np.zeros(4000, dtype=bool)
    for t in range(1, 4000):
        jobless[t] = rng.random() < (0.85 if jobless[t - 1] else 0.026)
    wage = np.where(jobless, np.nan, rng.lognormal(3, 0.3, 4000))
    data = lw.Sequences(np.where(jobless, "jobless", "work"), **{role: {"wage": wage}})
    found = Tree(**arguments).fit(data)
    stays = found.predict_proba(data)[1:, 0][jobless[:-1]].mean()
    assert stays == pytest.approx(jobless[1:][jobless[:-1]].mean(), abs=0.02)
    assert (found.lags_, found.covariate_memory_) == ([1], {})
    assert "missing mostly in some states" in " ".join(found.summary().notes)


def test_a_covariate_that_stands_in_for_a_missing_state_is_not_said_to_matter(arguments):
    found = Tree(**arguments).fit(designs.with_holes(np.random.default_rng(0), n=8000))
    assert found.lags_ == [1]
    assert found.summary().findings[-1].startswith("No covariate was found to matter")
