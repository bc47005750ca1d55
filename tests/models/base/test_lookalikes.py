import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.models.base.lookalikes import CAVEAT
from simulators.lookalikes import draw, misread, regimes
from simulators.tensor_cases import draw_chain

NAMES = {
    "season": "a season",
    "drift": "slow drift",
    "individual": "differences between",
    "step": "the step",
    "spell length": "current spell",
}


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("model", [lw.MarkovChain(4), lw.MTD(4)], ids=repr)
def test_a_family_with_long_lags_names_the_lookalike(model, kind):
    caveats = [one for one in model.fit(draw(kind, 2, 1)).summary().findings if one.startswith(CAVEAT)]
    assert NAMES[kind] in caveats[0]
    assert "explain" in caveats[0]


@pytest.mark.parametrize("seed", range(4))
def test_true_lags_get_no_caveat(seed):
    assert CAVEAT not in str(lw.MarkovChain(4).fit(draw_chain(3, (1, 2, 4), 3000, seed)[0]).summary())


def test_a_short_panel_whose_lags_absorb_its_people_gets_the_caveat():
    rng = np.random.default_rng(0)
    y = rng.random((600, 8)) < rng.beta(0.5, 0.8, (600, 1))
    assert f"{CAVEAT} differences between the sequences" in str(lw.MarkovChain(7).fit(y).summary())


def seasonal_rain(effect):
    """Rain follows the year, as warmth does, and follows a noise `gauge` by `effect`."""
    rng, wave = np.random.default_rng(0), np.sin(2 * np.pi * np.arange(3000) / 365.25)
    frame = pd.DataFrame({"warmth": wave + rng.normal(0, 0.4, 3000), "gauge": rng.normal(size=3000)})
    frame["rain"] = wave + effect * np.roll(frame["gauge"], 1) + rng.logistic(size=3000) > 0
    return frame.assign(day=pd.date_range("2001-01-01", periods=3000))


COVARIATE_FAMILIES = [
    lw.CovariateContextTree(max_depth=1),
    lw.LagClassifier(1),
    lw.TensorMarkovChain(1, chains=1, iterations=400, burn_in=100, random_state=0),
]


@pytest.mark.parametrize("model", COVARIATE_FAMILIES, ids=lambda model: type(model).__name__)
def test_a_covariate_that_follows_the_season_gets_a_caveat_and_a_true_one_does_not(model):
    def caveats(effect, covariate):
        data = lw.Sequences.from_frame(seasonal_rain(effect), "rain", [covariate], time="day")
        findings = model.fit(data).summary().findings
        assert any(covariate in one for one in findings)
        return [one for one in findings if "stand in" in one]

    assert caveats(0, "warmth")[0].startswith("The covariate warmth may stand in for a season (year)")
    assert caveats(0.5, "gauge") == []


def test_hidden_states_are_named_among_the_lookalikes():
    assert "reporting error" in str(lw.MarkovChain(3).fit(misread(3, 0, 0.1)).summary())
    assert "regime" in str(lw.MarkovChain(3).fit(regimes(2, 0)).summary())
