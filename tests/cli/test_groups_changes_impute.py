import json

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.cli import main
from simulators.questions import LAW, OTHER, panel, series


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.err if code else printed.out

    return run


def write_panel():
    rng = np.random.default_rng(0)
    states = np.vstack([panel(LAW, 30, 20, rng), panel(OTHER, 30, 20, rng)])
    frame = pd.DataFrame({"id": np.repeat(range(60), 20), "y": np.array(list("abc"))[states.ravel()]})
    frame.assign(arm=frame["id"] // 30, site=frame["id"] % 2).to_csv("panel.csv", index=False)
    return states


def test_groups(run, tmp_path):
    expected = lw.compare_groups(write_panel(), np.arange(60) // 30)
    record = json.loads(run("groups panel.csv --state y --id id --by arm --strata site --plot g.svg --json"))
    assert record["statistic"] == pytest.approx(expected.statistic)
    assert record["p_value"] < 0.01
    assert "<svg" in (tmp_path / "g.svg").read_text()


def test_changes(run):
    y = series([LAW, OTHER], 150, np.random.default_rng(0))
    pd.DataFrame({"day": pd.date_range("2020-01-01", periods=300), "y": y}).to_csv("y.csv", index=False)
    record = json.loads(run("changes y.csv --state y --time day --json"))
    assert record["points"] == lw.change_points(y).points != []
    assert record["table"][0]["time"].startswith("2020-0")


def test_a_mixture_is_fitted_and_fills_holes(run, tmp_path):
    write_panel()
    assert "2 groups" in run(
        "fit panel.csv --state y --id id --model mixture --group-model chain --save m.json"
    )
    holed = pd.read_csv("panel.csv").head(40)
    holed.loc[[3, 4, 25], "y"] = None
    holed.to_csv("holed.csv", index=False)
    assert "Filled 3 missing states" in run("impute m.json holed.csv --draws 2 -o out.csv --plot h.png")
    table, expected = pd.read_csv("out.csv"), lw.impute(lw.load("m.json"), holed)
    np.testing.assert_allclose(table[["p(a)", "p(b)", "p(c)"]], expected)
    assert table["draw 2"].where(table["observed"].notna()).equals(table["observed"])
    record = json.loads(run("impute m.json holed.csv --draws 2 --json"))
    assert record["draws"][1] == table["draw 2"].tolist()
    assert (tmp_path / "h.png").stat().st_size > 1000
