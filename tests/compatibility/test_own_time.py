"""Models of format 2 that were fitted on events, and took the season from the time of the row that they predict."""

import json
from pathlib import Path

import numpy as np
import pytest

import lagwise as lw

FOLDER = Path(__file__).parent / "own_time"


@pytest.mark.filterwarnings("ignore:.*skips")
@pytest.mark.parametrize("name", ["additive", "additive-auto"])
def test_such_a_model_warns_and_predicts_as_it_did(name, tmp_path):
    expected = json.loads((FOLDER / "expected.json").read_text())
    path = FOLDER / f"{name}.model.json"
    for _ in ("as released", "saved again"):
        with pytest.warns(lw.LagwiseWarning, match="not known ahead.*Fit it again"):
            model = lw.load(path)
        np.testing.assert_allclose(model.predict_proba(expected["input"]), expected[name], atol=1e-9)
        model.save(path := tmp_path / "again.json")
