"""Fits from a folder of Parquet files, on two workers capped at 1 GB each. It needs the 'dask' extra."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import lagwise as lw
from benchmarks.harness import Row, peak_mb, print_rows
from simulators.covariate_trees import true_model

PARTITION = 1_000_000


def write(folder, n_rows, with_covariate):
    """Copies of one simulated partition, each rolled by another amount."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=PARTITION)
    columns = {"y": true_model(1).simulate(PARTITION, covariates=x, random_state=0).astype(np.int8)}
    if with_covariate:
        columns["x"] = x
    for number in range(n_rows // PARTITION):
        part = pd.DataFrame({name: np.roll(values, 1000 * number) for name, values in columns.items()})
        part.to_parquet(Path(folder) / f"part.{number}.parquet")


def growth():
    from distributed import Client

    jobs = [
        (100_000_000, (), [lw.MarkovChain(order=6), lw.ContextTree(max_depth=10), lw.MTD(lags=[1, 2, 4])]),
        (10_000_000, ("x",), [lw.CovariateContextTree()]),
        (100_000_000, ("x",), [lw.CovariateContextTree()]),
    ]
    with Client(
        n_workers=2, threads_per_worker=1, memory_limit="1GB", host="127.0.0.1", dashboard_address=None
    ) as client:
        for n_rows, covariates, models in jobs:
            with tempfile.TemporaryDirectory() as folder:
                write(folder, n_rows, bool(covariates))
                for model in models:
                    start = time.perf_counter()
                    model.fit(lw.scan(folder, "y", covariates))
                    seconds, peak = time.perf_counter() - start, max(client.run(peak_mb).values())
                    yield Row(
                        f"`{model!r}` from Parquet, n = {n_rows:,}",
                        seconds,
                        peak,
                        note="memory of the larger worker",
                    )


def rows():
    """Everything here is large, so it runs with --growth only."""
    return ()


if __name__ == "__main__":
    print_rows(growth())
