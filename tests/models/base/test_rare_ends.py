import pytest

import lagwise as lw


def test_an_end_that_few_of_many_sequences_reach_may_be_left_at_a_modest_loss():
    model = lw.MarkovChain(1).fit([["a", "b", "common"]] * 400 + [["a", "rare"]] * 4)
    with pytest.warns(lw.DataWarning, match="never left"):
        rare, common = (model.score_samples([end, "a"])[1] for end in ("rare", "common"))
    assert common < -25 < -7 < rare
    assert model.forecast(["a", "rare"], 3).loc[3, "rare"] == 1
