"""Each kept file holds pickles made by its release. Format 1 has one after use too, as that cached more objects."""

import json
import lzma
import pickle
import pickletools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.ensemble import AdaBoostClassifier

import lagwise as lw
from lagwise.workflow.old_pickles import unpickle_without_fitted_trees
from tests.compatibility.samples import laws_of
from tests.contract.samples import chain, driven

KEPT = sorted((Path(__file__).parent / "pickles").glob("*/*.pickle.xz"))
kept = pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}-{path.name}")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def raw_pickles(path):
    return pickle.loads(lzma.decompress(path.read_bytes())).values()


def opened(path):
    """A forest of formats 1 and 2 holds scikit-learn's own trees, so it takes the documented route."""
    if path.name.startswith("stack") and path.parent.name == "format-1" and pd.__version__.startswith("2."):
        pytest.skip(
            "it holds a table that pandas 3 pickled, and pandas cannot read a later release's pickles"
        )
    if path.name.startswith("forest") and path.parent.name in ("format-1", "format-2"):
        return [loaded_from_file(raw) for raw in raw_pickles(path)]
    return [pickle.loads(raw) for raw in raw_pickles(path)]


def loaded_from_file(raw):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "model.pickle").write_bytes(raw)
        return lw.load(path, allow_pickle=True)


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


@pytest.mark.parametrize("name", ["format-1/forest", "format-2/forest", "format-2/boosting"])
def test_an_old_pickle_predicts_without_scikit_learn_s_fitted_trees(name):
    path = KEPT[0].parents[1] / f"{name}.pickle.xz"
    expected = json.loads(path.with_name(f"{Path(name).name}.expected.json").read_text())
    for raw in raw_pickles(path):
        model = unpickle_without_fitted_trees(raw)
        np.testing.assert_allclose(laws_of(model, expected["input"]), expected["laws"], atol=1e-9)
        assert model.classifier_ is None


def test_trees_that_a_model_predicts_through_are_never_dropped_in_silence():
    y, x, _ = driven(100)
    model = lw.LagClassifier(1, AdaBoostClassifier(n_estimators=2)).fit(y, covariates={"x": x})
    with pytest.raises(lw.LagwiseError, match="scikit-learn that wrote it"):
        unpickle_without_fitted_trees(pickle.dumps(model))


@pytest.mark.parametrize("classifier", ["forest", "boosting"])
def test_a_new_pickle_holds_no_scikit_learn_object_that_it_does_not_need(classifier):
    model = lw.LagClassifier(1, classifier).fit(chain(200))
    assert model.classifier_ is not None
    assert b"sklearn" not in pickle.dumps(model)


def test_a_pickle_is_loaded_only_where_that_is_allowed(tmp_path):
    (path := tmp_path / "model.pickle").write_bytes(pickle.dumps(lw.MTD(4)))
    with pytest.raises(lw.LagwiseError, match="allow_pickle=True"):
        lw.load(path)
    assert lw.load(path, allow_pickle=True).lags == 4
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(lw.LagwiseError, match="cannot be read"):
        lw.load(path, allow_pickle=True)


def test_a_classifier_gets_the_arguments_that_scikit_learn_has_added_since_it_was_pickled():
    old = AdaBoostClassifier()
    del old.learning_rate
    model = lw.LagClassifier()
    model.__setstate__({"classifier": old})
    assert clone(model).classifier.learning_rate == 1
