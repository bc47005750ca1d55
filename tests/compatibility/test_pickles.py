"""Each kept file holds pickles made by its release. Format 1 has one after use too, as that cached more objects."""

import json
import lzma
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import lagwise as lw
from tests.compatibility.samples import laws_of

KEPT = sorted((Path(__file__).parent / "pickles").glob("*/*.pickle.xz"))
kept = pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}-{path.name}")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def opened(path):
    return [pickle.loads(raw) for raw in pickle.loads(lzma.decompress(path.read_bytes())).values()]


@kept
def test_a_kept_pickle_opens_whole_and_pickles_again(path):
    expected = json.loads(path.with_name(path.name.replace(".pickle.xz", ".expected.json")).read_text())
    for old in opened(path):
        for model in (old, pickle.loads(pickle.dumps(old))):
            np.testing.assert_allclose(laws_of(model, expected["input"]), expected["laws"], atol=1e-9)
            assert (repr(model.states_), model.lags_) == (expected["states"], expected["lags"])
            assert model.loglik_ == expected["loglik"]
            assert "Log-likelihood" in str(model.summary())
            assert repr(clone(model)) == repr(old)


@kept
def test_a_new_pickle_names_nothing_that_could_move(path):
    texts = {
        text for _, text, _ in pickletools.genops(pickle.dumps(opened(path)[0])) if isinstance(text, str)
    }
    named = {text for text in texts if text.startswith("lagwise.")}
    assert named == {"lagwise.models.base.pickling", "lagwise.models.base.documents"}


def test_a_pickle_keeps_what_a_file_cannot():
    model = opened(KEPT[0].with_name("naive-bayes.pickle.xz"))[0]
    model.project = "rain"
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(again.classifier_.theta_, model.classifier_.theta_)
    assert (type(again.classifier).__name__, again.project) == ("GaussianNB", "rain")
    assert pickle.loads(pickle.dumps(lw.MTD(4))).lags == 4
