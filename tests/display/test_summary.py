import numpy as np
import pandas as pd

from lagwise.display.summary import Section, Summary, brief_text


def test_a_brief_table_keeps_the_commonest_pasts_and_the_likeliest_states():
    shares = np.tile(np.arange(1, 31) / 465, (40, 1))
    table = pd.DataFrame(shares, pd.RangeIndex(100, 140, name="past"), [f"state {one}" for one in range(30)])
    text = brief_text(Summary("Chain", sections=[Section("Table", table.assign(rows=np.arange(40.0)))]))
    lines = text.split("\n")
    assert max(map(len, lines)) <= 110
    assert lines[5].endswith("state 28  state 29  rows")
    assert [line[:4].strip() for line in lines[6:20]] == [str(past) for past in range(126, 140)]
    assert lines[-1] == "--full shows the rest of 'Table'."


def test_a_small_table_is_whole():
    summary = Summary(
        "Chain", ["One.", "Two."], sections=[Section("Table", pd.DataFrame({"p": [0.5, np.nan]}))]
    )
    assert brief_text(summary) == str(summary)
