import json

import numpy as np
import pytest

import lagwise as lw
from fuzz import model_files
from lagwise.models.base import documents
from tests.compatibility.samples import FOLDER, laws_of

SAVED = sorted(FOLDER.glob("*/*.model.json"))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_kept_model_opens_and_predicts_as_it_did(path):
    expected = json.loads(path.with_name(path.name.replace(".model.", ".expected.")).read_text())
    model = lw.load(path)
    np.testing.assert_allclose(laws_of(model, expected["input"]), expected["laws"], atol=1e-9)
    assert (repr(model.states_), model.lags_, model.loglik_) == (
        expected["states"],
        expected["lags"],
        expected["loglik"],
    )
    assert "Log-likelihood" in str(model.summary())


def test_every_estimator_has_a_kept_model_in_the_current_format():
    current = [path for path in SAVED if path.parent.name == f"format-{documents.FORMAT_VERSION}"]
    assert {type(lw.load(path)).__name__ for path in current} == {
        name for name in lw.__all__ if hasattr(getattr(lw, name), "fit")
    }


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: "[1]", "not a lagwise model"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "Upgrade lagwise"),
        (lambda text: text.replace('"level"', '"other"'), "changed after it was saved"),
    ],
)
def test_a_damaged_file_is_a_clear_error(edit, message, tmp_path):
    (tmp_path / "model.json").write_text(edit(SAVED[0].read_text()))
    with pytest.raises(lw.LagwiseError, match=message):
        lw.load(tmp_path / "model.json")


def test_a_reformatted_file_still_opens(tmp_path):
    (tmp_path / "model.json").write_text(
        json.dumps(json.loads(SAVED[0].read_text()), indent=2, sort_keys=True)
    )
    assert lw.load(tmp_path / "model.json").loglik_ == lw.load(SAVED[0]).loglik_


def test_an_array_cannot_claim_more_memory_than_the_limit():
    with pytest.raises(lw.LagwiseError, match="GB"):
        documents.unpack({"$array": "float64", "shape": [10**7, 10**7], "zlib": ""})


def test_mutated_files_load_or_are_refused(tmp_path):
    assert [found for seed in range(400) if (found := model_files.run_one(seed, tmp_path))] == []
