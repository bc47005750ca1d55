"""Reading files and coding labels: `python -m benchmarks.reading`."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds

STEPS = 1000  # of each sequence in a panel
PANEL = {"state": "weather", "id": "id", "time": "t"}
# The columns of each file, and the keywords that read it.
FILES = {
    "one column of integers": (["level"], {"state": "level"}),
    "state and covariate": (["weather", "x"], {"state": "weather", "covariates": ["x"]}),
    "id, time and state": (["id", "t", "weather"], PANEL),
    "text id, date, state and covariate": (
        ["name", "date", "weather", "x"],
        {"state": "weather", "id": "name", "time": "date", "covariates": ["x"]},
    ),
    "state and covariate, with a missing code": (
        ["weather", "x"],
        {"state": "weather", "covariates": ["x"], "missing": [-999]},
    ),
    "text id and state, beside an unused date": (
        ["name", "date", "weather"],
        {"state": "weather", "id": "name"},
    ),
    "time stamps with gaps": (["stamp", "weather"], {"state": "weather", "time": "stamp", "gaps": "holes"}),
    "id, time and state, shuffled": (["id", "t", "weather"], PANEL),
}


def write_file(path, name, n_rows):
    rng = np.random.default_rng(0)
    row = rng.permutation(n_rows) if "shuffled" in name else np.arange(n_rows)
    makers = {
        "level": lambda: rng.integers(5, size=n_rows),
        "weather": lambda: pa.array(["dry", "wet", "snow"]).take(rng.integers(3, size=n_rows)),
        "x": lambda: rng.normal(size=n_rows).round(3),
        "id": lambda: row // STEPS,
        "name": lambda: pa.array([f"user{i}" for i in range(n_rows // STEPS + 1)]).take(row // STEPS),
        "t": lambda: row % STEPS,
        "date": lambda: np.datetime64("2020-01-01") + row % STEPS,
        "stamp": lambda: np.datetime64("2000-01-01T00:00:00") + 60 * (row + row // STEPS),
    }
    table = pa.table({column: makers[column]() for column in FILES[name][0]})
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))


def least_seconds(job):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def keep_to(cores):
    """Both readers use every core that the process may run on."""
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def time_read(path, name, cores):
    keep_to(cores)
    return least_seconds(lambda: lw.read(path, **FILES[name][1]))


def time_pandas(path, cores):
    keep_to(cores)
    return least_seconds(lambda: pd.read_csv(path))


def time_pandas_in_order(path, name, cores):
    """`read_csv` leaves dates as text and rows as they come. This does the rest of the job too."""
    keep_to(cores)
    columns, keywords = FILES[name]
    dates = [column for column in columns if column in ("date", "stamp")]
    keys = [keywords[role] for role in ("id", "time") if role in keywords]
    return least_seconds(lambda: pd.read_csv(path, parse_dates=dates).sort_values(keys))


def file_row(name, n_rows, threads=None):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        write_file(path, name, n_rows)
        seconds, peak = in_fresh_process(time_read, path, name, threads)
        against, its_peak = in_fresh_process(time_pandas, path, threads)
        note = f"pandas peaks at {its_peak:,.0f} MB"
        if "time" in FILES[name][1]:
            ordered = in_fresh_process(time_pandas_in_order, path, name, threads)[0]
            note += f", and takes {ordered:.2f} s to parse the times and sort too"
    job = f"read, {n_rows:,} rows: {name}" + (f", {threads} thread{'s' * (threads > 1)}" if threads else "")
    return Row(job, seconds, peak, "pandas.read_csv", against, note)


def time_integers(n_rows):
    y = np.random.default_rng(0).integers(4, size=n_rows, dtype=np.int8)
    return warm_seconds(lambda: lw.Sequences(y)), warm_seconds(lambda: y.astype(np.int32))


def integers_row(n_rows):
    (seconds, floor), peak = in_fresh_process(time_integers, n_rows)
    return Row(f"Sequences of {n_rows:,} integers", seconds, peak, "one copy of the array", floor)


def rows():
    for name in FILES:
        yield file_row(name, 10_000_000)
    words = np.random.default_rng(0).choice(["dry", "wet"], 1000).tolist()
    seconds = warm_seconds(lambda: lw.Sequences(words))
    floor = warm_seconds(lambda: np.unique(words, return_inverse=True))
    yield Row("Sequences of 1,000 words", seconds, None, "numpy.unique", floor)


def growth():
    for n_rows in (100_000, 1_000_000):
        yield file_row("id, time and state", n_rows)
    for threads in (1, 2) if hasattr(os, "sched_setaffinity") else (None,):
        yield file_row("id, time and state", 10_000_000, threads)
    for n_rows in (1_000_000, 10_000_000, 100_000_000):
        yield integers_row(n_rows)


if __name__ == "__main__":
    print_rows(rows())
    print()
    print_rows(growth())
