"""Rules, starts and predictions over partitions equal those in memory."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from simulators.journeys import patients

dd = pytest.importorskip("dask.dataframe", reason="needs the 'dask' extra")
RECORDS = [record + record[-1:] * (record[-1] == "dead") for record in patients(120)]
FRAME = pd.DataFrame(
    [
        (owner, step, state, 1 + owner % 3)
        for owner, one in enumerate(RECORDS)
        for step, state in enumerate(one)
    ],
    columns=["id", "t", "y", "w"],
)
KEYWORDS = {"id": "id", "time": "t", "step": 1, "weight": "w"}


def both(frame, **keywords):
    keywords |= KEYWORDS
    return lw.Sequences.from_frame(frame, "y", **keywords), lw.scan(dd.from_pandas(frame, 5), "y", **keywords)


def test_a_fit_learns_the_same_rules_and_starts():
    data, scan = both(FRAME, forbidden=[("well", "dead")])
    expected, model = (lw.MarkovChain(2).fit(one) for one in (data, scan))
    assert (model.absorbing_, model.n_obs_, model.n_params_) == (
        ["cured", "dead"],
        expected.n_obs_,
        expected.n_params_,
    )
    np.testing.assert_allclose(model.predict_proba(data), expected.predict_proba(data))
    with pytest.raises(lw.LagwiseError, match=r"'ill' to 'dead' in row \d+ of a partition \(id \d+\)"):
        lw.MarkovChain(2).fit(both(FRAME, forbidden=[("ill", "dead")])[1])


@pytest.mark.filterwarnings("ignore::lagwise.DataWarning")
def test_predictions_and_scores_cross_the_edges_of_partitions():
    data, scan = both(FRAME.drop(range(5, len(FRAME), 17)))
    model = lw.MarkovChain(3).fit(data)
    laws = model.predict_proba(scan)
    assert (laws.npartitions, list(laws.columns)) == (5, model.states_)
    np.testing.assert_allclose(laws.compute(), model.predict_proba(data))
    np.testing.assert_allclose(model.score_samples(scan).compute(), model.score_samples(data))
    assert model.score(scan) == pytest.approx(model.score(data))
    np.testing.assert_allclose(lw.surprise(model, scan).compute(), lw.surprise(model, data))
    pd.testing.assert_frame_equal(*(lw.surprise(model, one, by="sequence") for one in (scan, data)))
    with pytest.raises(lw.LagwiseError, match="names its own covariates"):
        model.score(scan, covariates=[1.0])


def test_partitions_may_lack_ends_that_the_fit_appends():
    frame = pd.DataFrame({"path": ["a > b > c", "b > a", "a > c", "b > b > a > c"] * 3})
    keywords = {"sequence": "path", "ends": "END"}
    model = lw.MarkovChain(1).fit(lw.Sequences.from_frame(frame, absorbing=[], **keywords))
    # Read with "c" as absorbing, the paths that finish there get their END only from the fitted model.
    whole = lw.Sequences.from_frame(frame, absorbing=["c"], **keywords)
    parts = lw.scan(dd.from_pandas(frame, 2), None, absorbing=["c"], **keywords)
    np.testing.assert_allclose(model.score_samples(parts).compute(), model.score_samples(whole))
    np.testing.assert_allclose(model.predict_proba(parts).compute(), model.predict_proba(whole))
    assert model.score(parts) == pytest.approx(model.score(whole))
    by_sequence = [lw.surprise(model, data, by="sequence") for data in (parts, whole)]
    np.testing.assert_allclose(*by_sequence)
