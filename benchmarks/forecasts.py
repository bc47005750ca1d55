"""Forecasts for whole panels, long simulations, and attribution."""

import time
from functools import partial

import numpy as np

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds
from simulators.shared_data import SHARED_DATA

STEPS = 12


def source():
    """Four states, with lags 1, 2 and 4."""
    laws = np.random.default_rng(0).dirichlet(np.full(4, 0.7), size=(4, 4, 4))
    return lw.MarkovChain.from_parameters(laws, lags=[1, 2, 4])


def panel(n_sequences, length=10):
    return lw.Sequences(source().simulate(length, n_sequences=n_sequences, random_state=0))


def precision(result):
    return (
        "exact" if result.attrs["exact"] else f"standard error at most {result.attrs['standard_error']:.2g}"
    )


def timed(job, run):
    return Row(job, warm_seconds(run), note=precision(run()))


def million_seconds(model):
    data = panel(1_000_000, 6)
    model.forecast(panel(100), STEPS)
    start = time.perf_counter()
    model.forecast(data, STEPS)
    return time.perf_counter() - start


def real_rows():
    if (mvad := SHARED_DATA / "mvad.csv").exists():
        careers = lw.read(mvad, wide="Jul.93:Jun.99", id="id")
        yield timed(
            "Forecast 12 steps, mvad, `AutoChain`",
            partial(lw.AutoChain().fit(careers).forecast, careers, STEPS),
        )
    if (path := SHARED_DATA / "journeys.csv").exists():
        journeys = lw.read(path, sequence="path", ends={"buy": "total_conversions", "quit": "total_null"})
        for name, model in (("first-order chain", lw.MarkovChain(1)), ("context tree", lw.ContextTree())):
            yield timed(
                f"Attribution, 88,387 journeys, {name}", partial(lw.attribution, model.fit(journeys), "buy")
            )


def rows():
    data = panel(10_000)
    models = {"first-order chain": lw.MarkovChain(1).fit(data), "context tree": lw.ContextTree().fit(data)}
    for name, model in models.items():
        yield timed(f"Forecast 12 steps, 10,000 sequences, {name}", partial(model.forecast, data, STEPS))
    for name, model in models.items():
        yield Row(
            f"Forecast 12 steps, a million sequences, {name}", *in_fresh_process(million_seconds, model)
        )
    tree = lw.ContextTree().fit(source().simulate(100_000, random_state=0))
    yield Row(
        "Simulate 100,000 steps, context tree", warm_seconds(partial(tree.simulate, 100_000, random_state=0))
    )
    yield from real_rows()


if __name__ == "__main__":
    print_rows(rows())
