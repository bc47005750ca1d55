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


def write(folder, n_rows):
    """Each partition is drawn afresh: repeated rows would pass for evidence of a huge tree."""
    rng = np.random.default_rng(0)
    for number in range(n_rows // PARTITION):
        x = rng.normal(size=PARTITION)
        y = true_model(1).simulate(PARTITION, covariates=x, random_state=rng).astype(np.int8)
        pd.DataFrame({"y": y, "x": x}).to_parquet(Path(folder) / f"part.{number}.parquet")


def growth():
    from distributed import Client

    chains = [lw.MarkovChain(order=6), lw.ContextTree(max_depth=10), lw.MTD(lags=[1, 2, 4])]
    tree = (lw.CovariateContextTree(), ["x"])
    jobs = {10_000_000: [tree], 100_000_000: [*((model, []) for model in chains), tree]}
    with Client(
        n_workers=2, threads_per_worker=1, memory_limit="1GB", host="127.0.0.1", dashboard_address=None
    ) as client:
        for n_rows, models in jobs.items():
            with tempfile.TemporaryDirectory() as folder:
                write(folder, n_rows)
                for model, covariates in models:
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
