"""MTD fits and lag selection, against hdMTD, mtdlearn and direct counting.

mtdlearn needs NumPy before 1.24, so it runs in its own interpreter: set LAGWISE_MTDLEARN_PYTHON to that.
hdMTD takes minutes on the Canberra case, so it gets a small one unless `--slow-peers` is passed, or
LAGWISE_SLOW_PEERS is set.
"""

import argparse
import json
import os
import subprocess

import numpy as np
import pandas as pd

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, run_r, warm_seconds
from lagwise.models.base.protocol import fitted_model
from lagwise.models.sparse_mtd.fs_step import influences
from lagwise.models.sparse_mtd.lag_counts import LagCounter
from simulators.shared_data import SHARED_DATA

_HDMTD = """
x <- rev(c({series}))  # hdMTD takes the newest state first
seconds <- system.time(lags <- hdMTD_FS(x, d = {depth}, l = {n_lags}))[["elapsed"]]
cat("\\n", seconds, lags, "\\n")
"""

_MTDLEARN = """
import json, sys, time
import numpy as np
from mtdlearn.mtd import MTD

job = json.load(sys.stdin)
rows = np.lib.stride_tricks.sliding_window_view(np.array(job["y"]), job["order"] + 1)
np.random.seed(0)
results = []
for n_jobs in (1, 1, -1, -1):  # its faster setting, once warm
    model = MTD(order=job["order"], verbose=0, n_jobs=n_jobs)
    start = time.perf_counter()
    model.fit(rows[:, :-1], rows[:, -1])
    results.append((time.perf_counter() - start, float(model.log_likelihood)))
print(json.dumps([min(seconds for seconds, _ in results), max(loglik for _, loglik in results)]))
"""


def binary_series(n):
    """Experiment 1 of the paper, with lags 1 and n/5."""
    matrices = [[[0.3, 0.7], [0.6, 0.4]], [[0.5, 0.5], [0.9, 0.1]]]
    model = lw.MTD.from_parameters([0, 1], [1, n // 5], [0.2, 0.4], matrices, independent=[0.5, 0.5])
    return model.simulate(n, random_state=0)


def four_state_series(n):
    matrices = np.random.default_rng(0).dirichlet(np.full(4, 0.5), (3, 4))
    model = lw.MTD.from_parameters(range(4), [1, 3, 5], [0.4, 0.25, 0.2], matrices, np.full(4, 0.25))
    return model.simulate(n, random_state=0)


def against_hdmtd(name, y, depth, n_lags, with_peer):
    model = lw.SparseMTD(depth, method="fs", n_lags=n_lags)
    row = Row(f"FS, {name}, n = {len(y):,}, d = {depth}, {n_lags} lags", warm_seconds(lambda: model.fit(y)))
    series = ",\n".join(map(str, y))
    peer = run_r("hdMTD", _HDMTD.format(series=series, depth=depth, n_lags=n_lags)) if with_peer else None
    row.note = f"lags {model.path_}; "
    if peer is None:
        row.note += "hdMTD is not installed" if with_peer else "--slow-peers runs hdMTD"
    else:
        row.against, row.against_seconds = "hdMTD", peer[0]
        row.note += f"hdMTD {[int(lag) for lag in peer[1:]]}"
    return row


def against_mtdlearn(name, y, order):
    model = lw.MTD(order, initial="condition")
    row = Row(f"MTD, {name}, n = {len(y):,}, order {order}", warm_seconds(lambda: model.fit(y)))
    row.note = f"log-likelihood {model.loglik_:.3f}; "
    if python := os.environ.get("LAGWISE_MTDLEARN_PYTHON"):
        job = json.dumps({"y": y.tolist(), "order": order})
        done = subprocess.run(
            [python, "-c", _MTDLEARN], input=job, capture_output=True, text=True, check=True
        )
        row.against, (row.against_seconds, loglik) = "mtdlearn", json.loads(done.stdout.splitlines()[-1])
        row.note += f"mtdlearn {loglik:.3f}"
    else:
        row.note += "set LAGWISE_MTDLEARN_PYTHON to run mtdlearn"
    return row


def selection_seconds(y, method):
    model = lw.SparseMTD(len(y) // 4, method=method, n_lags=5 if method == "fs" else None)
    return warm_seconds(lambda: model.fit(y)), model.path_


def fit_seconds(n, matrices):
    """The time of a fit, and of scoring its rows once."""
    y, model = four_state_series(n), lw.MTD(5, matrices=matrices)
    return warm_seconds(lambda: model.fit(y), 0.3), warm_seconds(lambda: model.score(y), 0.3)


def fft_against_direct(n):
    y = binary_series(n)
    data = fitted_model(lw.MTD(0).fit(y)).encode(y)[0]

    def seconds(route):
        rows, lags = np.arange(n // 4, n), np.arange(1, n // 4 + 1)
        return warm_seconds(lambda: influences(LagCounter(data, rows, lags, route=route), [1]), 0.3)

    job = f"Influence of every lag given one, n = {n:,}, d = {n // 4:,}"
    return Row(job, seconds("fft"), None, "direct counting", seconds("direct"))


def genome():
    bases = "".join((SHARED_DATA / "sars_cov_2.fasta").read_text().splitlines()[1:])
    model = lw.SparseMTD()
    seconds = warm_seconds(lambda: model.fit(bases))
    floor = warm_seconds(lambda: lw.MTD(model.lags_).fit(bases))
    job = f"auto, SARS-CoV-2, n = {len(bases):,}, d = 1,000"
    return Row(job, seconds, None, "one MTD fit on the lags found", floor, f"{len(model.lags_)} lags")


def rows(slow_peers=False):
    if (SHARED_DATA / "canberra.csv").exists():
        rain = (pd.read_csv(SHARED_DATA / "canberra.csv")["RainToday"][:1000] == "Yes").to_numpy(int)
        yield against_hdmtd("Canberra", rain[:200], 10, 2, True)
        yield against_hdmtd(
            "Canberra", rain, 400, 3, slow_peers or bool(os.environ.get("LAGWISE_SLOW_PEERS"))
        )
        yield against_mtdlearn("pewee", pd.read_csv(SHARED_DATA / "pewee.csv")["phrase"].to_numpy() - 1, 4)
        yield against_mtdlearn(
            "seizures", pd.read_csv(SHARED_DATA / "seizures.csv")["seizure"].to_numpy()[6:], 8
        )
    yield against_mtdlearn("4 states", four_state_series(10_000), 5)
    if (SHARED_DATA / "sars_cov_2.fasta").exists():
        yield genome()
    yield fft_against_direct(50_000)
    (small, _), _ = in_fresh_process(selection_seconds, binary_series(50_000), "fs")
    (large, path), peak = in_fresh_process(selection_seconds, binary_series(500_000), "fs")
    note = f"{large / small:.1f} times as long; lags {path}"
    yield Row("FS, n = 500,000, d = 125,000, 5 lags", large, peak, "a tenth of both", small, note)


def growth():
    for n in (5_000, 50_000, 500_000):
        y = binary_series(n)
        (seconds, path), peak = in_fresh_process(selection_seconds, y, "auto")
        floor = warm_seconds(lambda y=y: np.fft.irfft(np.abs(np.fft.rfft(y)) ** 2), 0.2)
        yield Row(
            f"auto, n = {n:,}, d = {n // 4:,}", seconds, peak, "one autocorrelation", floor, f"lags {path}"
        )
    for n in (10_000, 100_000, 1_000_000):
        (seconds, floor), peak = in_fresh_process(fit_seconds, n, "per-lag")
        yield Row(f"MTD, 4 states, order 5, n = {n:,}", seconds, peak, "scoring the rows once", floor)
    seconds, floor = fit_seconds(100_000, "shared")
    yield Row(
        "MTD, shared matrix, 4 states, order 5, n = 100,000", seconds, None, "scoring the rows once", floor
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slow-peers", action="store_true", help="run hdMTD on the whole Canberra case")
    print_rows(rows(parser.parse_args().slow_peers))
    print()
    print_rows(growth())
