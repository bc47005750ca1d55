"""The saved form of an `Explanation`, which an `AutoChain` keeps. Its tables are written by hand, being DataFrames.

There are two tables, one by source and one by longer lag. A curve is the panel of one effect, whose `y` is (points,
states) and holds probabilities or differences between them. `fields.array(name, type, shape, lowest, highest)` reads
an array and checks it, where None in a shape is any length.
"""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.limits import MAX_LAG
from lagwise.display.figures.curve_record import Curves
from lagwise.display.summary import Summary
from lagwise.models.base.fields import Fields
from lagwise.workflow.questions.explain.explanation import Explanation, sections_of

_FIGURES = ["gain", "standard_error", "evidence"]


def _table_fields(table: pd.DataFrame) -> dict[str, Any]:
    return {"figures": table[_FIGURES].to_numpy(np.float64), "found": table["found"].to_numpy(bool)}


def explanation_fields(explanation: Explanation) -> dict[str, Any]:
    """Return the tables, the sentences and the curves as plain data."""
    summary = explanation.summary()
    return {
        "lags": np.array(explanation.lags, dtype=np.int64),
        "sources": _table_fields(explanation.table) | {"names": list(explanation.table.index)},
        "longer": _table_fields(explanation.lag_table)
        | {"lags": explanation.lag_table.index.to_numpy(np.int64)},
        "title": summary.title,
        "findings": summary.findings,
        "facts": [{"name": name, "text": text} for name, text in summary.facts.items()],
        "notes": summary.notes,
        "curves": [
            # The move serves the sentences, which are saved as text.
            one._asdict() | {"x": np.asarray(one.x, np.float64), "ticks": list(one.ticks), "move": None}
            for one in explanation._curves
        ],
    }


def _read_table(fields: Fields, index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(fields.array("figures", np.float64, (len(index), len(_FIGURES))), index, _FIGURES)
    return table.assign(found=fields.array("found", np.bool_, (len(index),)))


def _read_curves(fields: Fields, n_states: int) -> Curves:
    x, ticks = fields.array("x", np.float64, (None,), -1e300, 1e300), fields.texts("ticks")
    fields.require(len(ticks) in (0, len(x)), "should have a tick for each point")
    y = fields.array("y", np.float64, (len(x), n_states), -1.001, 1.001, nan=True)
    return Curves(fields.text("title"), fields.text("x_label"), fields.text("y_label"), x, y, ticks)


def read_explanation(fields: Fields, labels: tuple[Any, ...]) -> Explanation:
    """Read what `explanation_fields` wrote, for a series with these labels."""
    sources, longer = fields.child("sources"), fields.child("longer")
    table = _read_table(sources, pd.Index(sources.texts("names"), name="source"))
    lag_table = _read_table(longer, pd.Index(longer.array("lags", np.int64, (None,), 2, MAX_LAG), name="lag"))
    facts = {one.text("name"): one.text("text") for one in fields.children("facts")}
    return Explanation(
        list(table.index[table["found"]]),
        fields.array("lags", np.int64, (None,), 1, MAX_LAG).tolist(),
        table,
        lag_table,
        Summary(
            fields.text("title"),
            fields.texts("findings"),
            facts,
            sections_of(table, lag_table),
            fields.texts("notes"),
        ),
        tuple(_read_curves(one, len(labels)) for one in fields.children("curves")),
        labels,
    )
