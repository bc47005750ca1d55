"""The ends and absorbing states of the training data hold for later data."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from tests.support import shared_frame

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.DataWarning")

# In the first part "home" always closes a case and "ward" does not. In the second it is the other way round.
FIRST = [["in", "test", "home"]] * 12 + [["in", "ward", "test"]] * 12 + [["in", "ward"], ["in", "test"]] * 6
SECOND = [["in", "test", "ward"]] * 12 + [["in", "test"]] * 12 + [["in", "home", "test"], ["in", "home"]]


def test_later_sequences_end_as_the_training_data_did():
    model = lw.MarkovChain(1).fit(lw.Sequences(FIRST, ends="END"))
    later = lw.Sequences(SECOND, ends="END")
    assert set(model.absorbing_) == {"home", "END"}
    assert set(lw.MarkovChain(1).fit(later).absorbing_) == {"ward", "END"}
    by_hand = [case if case[-1] == "home" else [*case, "END"] for case in SECOND]
    with pytest.warns(lw.DataWarning, match="took it as never left"):
        logs = pd.Series(model.score_samples(later), later.to_frame().index)
    assert model.score(later) == pytest.approx(np.mean(model.score_samples(by_hand)))
    assert model.score(SECOND) == pytest.approx(model.score(later))
    assert logs[0].tolist() == pytest.approx(model.score_samples(SECOND[0]))
    assert logs.index[logs.isna()].tolist() == [(25, 2)]  # the END after "home"


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_log_split_by_case_scores_alike_as_a_table_and_as_sequences(seed):
    log = shared_frame("sepsis_log.csv")
    is_training = log["case"].isin(np.random.default_rng(seed).permutation(log["case"].unique())[:735])
    training, later = (
        lw.Sequences.from_frame(part, state="activity", id="case", ends="END")
        for part in (log[is_training], log[~is_training])
    )
    model = lw.MarkovChain(1).fit(training)
    assert model.score(later) == pytest.approx(model.score(log[~is_training]))
    assert -1.4 < model.score(later) < -1.3
    assert len(model.predict_proba(later)) == len(later)
