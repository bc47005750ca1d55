import numpy as np
import pytest

import lagwise as lw
from lagwise.models.base.rivals import CAVEAT
from simulators.lookalikes import draw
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
def test_a_family_with_long_lags_names_the_rival(model, kind):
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
