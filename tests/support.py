"""Helpers that tests share."""

from pathlib import Path

import pandas as pd
import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_path(name):
    """The path of a real data set. The test is skipped where the data are absent."""
    path = SHARED_DATA / name
    if not path.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not distributed with lagwise")
    return path


def shared_frame(name):
    return pd.read_csv(shared_path(name))
