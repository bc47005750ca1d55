import json

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.cli import main
from tests.contract.samples import chain


def test_the_command_gives_the_table_of_the_function(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"y": chain(300)}).to_csv("y.csv", index=False)
    data = lw.read("y.csv", state="y")
    model = lw.ContextTree(max_depth=1).fit(data)
    model.save("m.json")
    command = "occupancy m.json y.csv --times 1:3,8 --data y.csv --n-draws 6 --plot o.svg -o o.csv --json"
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    record = json.loads(capsys.readouterr().out)
    expected = lw.occupancy(model, data, [1, 2, 3, 8], data=data, n_draws=6)
    assert (stop.value.code, record["limits"]) == (0, "refits")
    np.testing.assert_allclose(pd.DataFrame(record["table"])[expected.columns], expected)
    np.testing.assert_allclose(pd.read_csv("o.csv")[expected.columns], expected, rtol=1e-5)
    assert record["findings"][0].startswith("At time 8 the likeliest state is")
    assert "95% intervals" in (tmp_path / "o.svg").read_text()
