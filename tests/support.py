"""Helpers that tests share."""

import pandas as pd
import pytest

from simulators.shared_data import SHARED_DATA


def shared_path(name):
    """The path of a real data set. The test is skipped where the data are absent."""
    path = SHARED_DATA / name
    if not path.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not distributed with lagwise")
    return path


def shared_frame(name):
    return pd.read_csv(shared_path(name))


def case_path(name):
    """The path of a small file that shows one layout. The test is skipped where those are absent."""
    return shared_path(f"../cases/{name}")
