"""The manual's recipes for rarer layouts, run on files of those layouts."""

import re
from pathlib import Path

import pandas as pd
import pytest

import lagwise as lw
from tests.support import case_path

MANUAL = Path(__file__).parents[3] / "docs" / "data.md"


def by_recipe(table, frame):
    """The `data` of the recipe that makes up a table of this name, with `frame` in its place."""
    (recipe,) = (block for block in MANUAL.read_text().split("```")[1::2] if f"\n{table} = " in block)
    steps = re.split(rf"\n{table} = .*?\n(?=\w)", recipe, maxsplit=1, flags=re.DOTALL)[1]
    names = {"lw": lw, "pd": pd, table: frame}
    exec(steps, names)
    return names["data"]


def test_starts_and_stops():
    frame = pd.read_csv(case_path("start_stop_rows.tsv"), sep="\t").set_axis(
        ["t", "hen", "act", "mark"], axis=1
    )
    assert len(by_recipe("bouts", frame)) == 14


def test_a_calendar():
    model = lw.MarkovChain(1).fit(by_recipe("grid", pd.read_csv(case_path("calendar_grid.csv"))))
    assert model.transition_table().loc["wet", "wet"] == pytest.approx(0.7692, abs=5e-5)


def test_a_status_and_a_time_for_each_event():
    model = lw.MarkovChain(1).fit(by_recipe("people", pd.read_csv(case_path("event_time_columns.csv"))))
    assert model.transition_table().loc["start", "ill"] == pytest.approx(0.15)
