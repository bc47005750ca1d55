"""Print a command's result: as a summary in text, as one JSON object, or as a CSV table.

Every command calls these. `streams` makes sure that what they print is either written whole or reported as an
error.
"""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import NUMBER
from lagwise.data.writing import write_atomically
from lagwise.display.summary import Summary, brief_text, printable


def _plain(value: Any) -> Any:
    """Turn tables, arrays and NumPy numbers into lists and dicts. Strict JSON has no NaN or infinity, so they
    become null.
    """
    if isinstance(value, pd.DataFrame):
        named = any(name is not None for name in value.index.names)
        table = value.reset_index(allow_duplicates=True) if named else value
        return [_plain(dict(zip(table.columns, row, strict=True))) for row in table.astype(object).to_numpy()]
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


def print_json(record: dict[str, Any]) -> None:
    """Print a record on one line. Dates and other objects become text."""
    print(json.dumps(_plain(record), allow_nan=False, default=str))


def print_summary(summary: Summary, as_json: bool, full: bool = True, **record: Any) -> None:
    """Print a summary as text, which is cut to a screen or two unless `full`. As JSON, it follows the entries of
    `record`.
    """
    if not as_json:
        print(summary if full else brief_text(summary))
        return
    tables = {section.title: section.body for section in summary.sections}
    print_json(
        record
        | {"findings": summary.findings, "facts": summary.facts, "tables": tables, "notes": summary.notes}
    )


def print_model(model: Any, as_json: bool, full: bool = True) -> None:
    """Print a model's summary. As JSON, it also has those of the usual fitted attributes that the model has."""
    names = ("states", "lags", "loglik", "n_obs", "n_params", "aic", "bic", "contexts", "sources")
    record = {name: getattr(model, f"{name}_") for name in names if as_json and hasattr(model, f"{name}_")}
    print_summary(model.summary(), as_json, full, model=type(model).__name__, **record)


def spreadsheet_text(cell: Any) -> Any:
    """Make a cell safe to open. A spreadsheet would run text that starts like a formula, so that gets an
    apostrophe.
    """
    if not isinstance(cell, str):
        return cell
    formula = len(cell) > 1 and cell.startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(cell)
    return ("'" if formula else "") + printable(cell)


def write_table(table: pd.DataFrame, output: str | None) -> None:
    """Write a table as CSV to the file `output`, or if that is None to standard output."""
    safe = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(
                position, pd.array([spreadsheet_text(cell) for cell in table.iloc[:, position]], dtype=object)
            )
    safe.columns = [spreadsheet_text(name) for name in table.columns]
    text = safe.to_csv(index=False, lineterminator="\n")
    if output is None:
        print(text, end="")
    else:
        write_atomically(output, text)
