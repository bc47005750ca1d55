"""`compare`, `AutoChain`, the report and the start of the command line."""

import itertools
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds
from simulators.covariate_trees import true_model
from simulators.shared_data import SHARED_DATA


def sample(n):
    x = np.random.default_rng(0).normal(size=(n, 3))
    return lw.Sequences(true_model(2).simulate(n, covariates=x[:, 0], random_state=0), x)


def command_seconds(*arguments):
    command = [sys.executable, "-m", "lagwise", *arguments]
    return warm_seconds(lambda: subprocess.run(command, check=True, capture_output=True), budget=4, most=9)


def stack_seconds(n):
    data = sample(n)
    return warm_seconds(lambda: lw.AutoChain().fit(data))


def rows():
    data = sample(5_000)
    yield Row("`compare`, 5,000 rows, 3 covariates", warm_seconds(lambda: lw.compare(data), budget=6))
    yield Row("`lagwise --help`", command_seconds("--help"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "weather.csv"
        lw.datasets.load_seattle_weather(as_frame=True).to_csv(path, index=False)
        options = ("--state", "rain", "--covariates", "wind,temp_max", "--time", "date", "--model", "tree")
        yield Row("`lagwise fit --model tree`, 1,461 rows", command_seconds("fit", str(path), *options))
    yield Row("`lagwise demo`", command_seconds("demo"))


def reports():
    """A stack holds its explanation. After a single family, the report has to compute one."""
    sets = {"Seattle, 1,461 rows": lw.datasets.load_seattle_weather()}
    if (sepsis := SHARED_DATA / "arena" / "sepsis.csv").exists():
        sets["sepsis, 15,214 rows of 16 states"] = lw.read(sepsis, state="state", id="id")
    for (name, data), family in itertools.product(sets.items(), (lw.AutoChain, lw.ContextTree)):
        seconds = warm_seconds(partial(lw.report, family().fit(data), data), budget=4, most=3)
        yield Row(f"`report` after `{family.__name__}`, {name}", seconds, note="target: 3 s")


def growth():
    for n in (5_000, 50_000, 500_000):
        yield Row(f"`AutoChain`, n = {n:,}, 3 covariates", *in_fresh_process(stack_seconds, n))


if __name__ == "__main__":
    print_rows(reports() if "reports" in sys.argv else itertools.chain(rows(), reports(), growth()))
